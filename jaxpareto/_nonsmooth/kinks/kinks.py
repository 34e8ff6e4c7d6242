"""The user's functions with their kinks rounded off, or held at given slopes.

All kinks' entries lie end to end in one vector, and so do their slopes and their widths.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpareto._jaxpr.graph import Graph, Node, Read, Value
from jaxpareto._jaxpr.lifting import scan_like
from jaxpareto._jaxpr.probe import Guard
from jaxpareto._jaxpr.structure import touches_ref
from jaxpareto._nonsmooth.kinks import affine
from jaxpareto._nonsmooth.kinks.find import Found
from jaxpareto._nonsmooth.kinks.sets import Pair, envelope, linear, over_entries
from jaxpareto._nonsmooth.kinks.site import Site
from jaxpareto._numerics.arrays import PyTree

# (site, z, the pair of which z is the difference, the site's inputs) -> values, and what to report.
_Rule = Callable[..., tuple[Array, tuple[Array, ...]]]
_Parts = dict[Node, tuple[Array, ...]]


class Corners(NamedTuple):
    """For each entry: the variable that it is made of alone, and its value at the kink, or NaN."""

    variable: Array
    place: Array


class Kinks:
    """Of one program. `guard` adapts a function of the graph as the program's own had to be."""

    def __init__(self, graph: Graph, found: Found, guard: Guard) -> None:
        sites, rewrites, self._implied = found
        self._graph, self._sites, self._rewrites = graph, sites, rewrites
        self._bypassed = {user: node for node, site in sites.items() for user in site.bypassing}
        self._preparations = [s.prepared for n in graph.nodes if (s := sites.get(n)) and s.prepared]
        self._shapes = dict(_shapes(graph, sites, ()))
        self._exact = _deciding_by_rank(graph, sites)
        self.has_rewrites = bool(rewrites)
        self.size = sum(map(math.prod, self._shapes.values()))
        # Each is traced many times in one program.
        self._smoothed, self._held = (
            jax.jit(guard(partial(self._evaluate, rule)), inline=True)
            for rule in (_round_off, _hold)
        )

    def prepare(self, constants: Sequence[Array]) -> list[Array]:
        """What `smoothed` and `held` take before x: all that sites find from them, and these."""
        found = dict(zip(self._graph.inputs, constants, strict=False))

        def read(value: Value) -> PyTree:
            if value not in found and (node := value.node):
                found.update(zip(node.outputs, node.apply(*map(read, node.inputs)), strict=True))
            return found.get(value, value.known)

        return [*(a for _, compute in self._preparations for a in compute(read)), *constants]

    def as_written(self, *arrays: Array) -> list[Array]:
        return self._run(self._graph, arrays, {}, _hold, {}, {})

    def smoothed(
        self, arrays: Sequence[Array], slopes: Array, widths: Array
    ) -> tuple[list[Array], Array]:
        """The values with each kink's envelope in its place, and the envelopes' slopes."""
        *outputs, found = self._smoothed(slopes, widths, *arrays)
        return self.without_implied(outputs), found

    def without_implied(self, outputs: list[Array]) -> list[Array]:
        """Limits that others imply would only share out their multipliers, so they get room."""
        return self._on_implied(outputs, lambda *_: -1)

    def held(
        self, arrays: Sequence[Array], slopes: Array, taps: Array
    ) -> tuple[list[Array], Array, Array]:
        """The true values, whose derivatives take the given slopes; z; and the size of its terms.

        Each tap, a zero, is added to its kink's value. A derivative by it is the kink's weight.
        A limit that another really implies is excused with that one.
        """

        def excused(values: Array, implied: np.ndarray) -> Array:
            worst = jnp.max(values, where=~implied, initial=0)
            return jnp.where(values <= worst, jnp.minimum(values, 0), values)

        *outputs, z, terms = self._held(slopes, taps, *arrays)
        return self._on_implied(outputs, excused), z, terms

    def _on_implied(
        self, outputs: list[Array], function: Callable[[Array, np.ndarray], ArrayLike]
    ) -> list[Array]:
        masks = map(self._implied.get, self._graph.outputs)
        return [
            a if mask is None else jnp.where(mask, function(a, mask), a)
            for a, mask in zip(outputs, masks, strict=True)
        ]

    def nearest(self, z: Array, slopes: Array, widths: Array) -> Array:
        return self._map(
            lambda site, z, u, w: site.slopes.nearest(z, u, w[..., :1, :]), z, slopes, widths
        )

    def is_inside(self, slopes: Array) -> Array:
        """Marks the entries whose slopes say that they are on their kink."""
        return self._map(lambda site, u: site.slopes.is_inside(u), slopes)

    def largest(self, values: Array) -> Array:
        """For each entry, the largest over its kink."""
        return self._map(lambda _, a: jnp.max(a, axis=-2, keepdims=True), values)

    def length(self, sizes: Array) -> Array:
        """For each entry, that of a change in its kink's slope."""
        return self._map(lambda site, a: site.slopes.length(a), sizes)

    def is_turned(self, changes: Array) -> Array:
        """For each entry, whether its kink's slope has changed to that of another side."""
        return self._map(lambda _, a: over_entries(a**2), changes) > 1 / 4

    def rivals(self, z: Array) -> Array:
        return self._map(lambda site, z: site.slopes.rivals(z), z)

    def typical(self, values: Array, slopes: Array) -> Array:
        return self._map(lambda site, a, u: site.slopes.typical(a, u), values, slopes)

    def in_play(self, made_up: Array, slopes: Array) -> Array:
        return self._map(lambda site, a, u: site.slopes.in_play(a, u), made_up, slopes)

    @cached_property
    def _on_variables(self) -> list[Node]:
        """The sites whose every entry is affine in one variable."""
        x = {self._graph.inputs[-1]}
        return [
            node
            for node in self._graph.nodes
            if node in self._sites
            and affine.roots(self._sites[node].terms, affine.is_entrywise) == x
        ]

    def corners(self, arrays: Sequence[Array]) -> Corners | None:
        if not self._on_variables:
            return None
        x, read = self._graph.inputs[-1], self._graph.values(arrays)
        found = {
            node: Corners(*affine.zeros_of(combine, x, read)[:2])
            for node in self._on_variables
            if (combine := self._sites[node].combine)
        }
        none = Corners(jnp.int32(0), jnp.asarray(np.nan, arrays[-1].dtype))
        return Corners(*(
            self._join({node: found.get(node, none)[part] for node in self._shapes})
            for part in range(len(none))
        ))  # fmt: skip

    def _split(self, vector: Array) -> dict[Node, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = jnp.split(vector, ends[:-1]) if len(ends) > 1 else [vector]
        return {n: a.reshape(s) for (n, s), a in zip(self._shapes.items(), parts, strict=True)}

    def _join(self, parts: dict[Node, Array]) -> Array:
        return jnp.concatenate(
            [jnp.broadcast_to(parts[node], shape).ravel() for node, shape in self._shapes.items()]
        )

    def _map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        parts = list(map(self._split, vectors))
        found = {n: function(self._sites[n], *(p[n] for p in parts)) for n in self._shapes}
        return vectors[0] if all(found[n] is parts[0][n] for n in found) else self._join(found)

    def _evaluate(self, rule: _Rule, slopes: Array, others: Array, *arrays: Array) -> list[Array]:
        given = zip(self._split(slopes).values(), self._split(others).values(), strict=True)
        reports: _Parts = {}
        values = [value for values, _ in self._preparations for value in values]
        outputs = self._run(
            self._graph, arrays[len(values) :], dict(zip(self._shapes, given, strict=True)), rule,
            reports, dict(zip(values, arrays, strict=False)),
        )  # fmt: skip
        kinds = zip(*(reports[node] for node in self._shapes), strict=True)
        return [
            *outputs,
            *(self._join(dict(zip(self._shapes, kind, strict=True))) for kind in kinds),
        ]

    def _run(
        self, graph: Graph, inputs: Sequence[Array], given: _Parts, rule: _Rule,
        reports: _Parts, prepared: dict[Value, Array],
    ) -> list[Array]:  # fmt: skip
        exact: dict[Value, Array] = {}

        def replace(node: Node, read: Read) -> list[Array] | None:
            if given and node in self._exact:
                results = node.apply(
                    *(exact[v] if v in exact else lax.stop_gradient(read(v)) for v in node.inputs)
                )
                exact.update(zip(node.outputs, results, strict=True))
                if not node.is_live:
                    return results
            if node in self._rewrites:
                return [self._rewrites[node](read)]
            if node.body and any(n in given or n in self._rewrites for n in node.body.walk()):
                return self._scan(node, list(map(read, node.inputs)), given, rule, reports)
            if (source := self._bypassed.get(node)) and source in given:
                written = source.apply(*map(read, source.inputs))[source.outputs.index(source.out)]
                return node.apply(*(written if v is source.out else read(v) for v in node.inputs))
            if node in given:
                return self._at_site(node, read, given, rule, reports, prepared)
            return None

        return graph.run(inputs, replace)

    def _at_site(
        self, node: Node, plain: Read, given: _Parts, rule: _Rule, reports: _Parts,
        prepared: dict[Value, Array],
    ) -> list[Array]:  # fmt: skip
        """The node's results by the `rule`. It adds to `reports` and to `prepared`."""
        site, like = self._sites[node], node.out.aval

        def kink(z: Array, pair: Pair = None) -> Array:
            cast = jax.tree.map(lambda a: a.astype(given[node][0].dtype), (z, pair))
            value, reports[node] = rule(site, *cast, *given[node])
            return value.astype(z.dtype)

        def read(value: Value) -> Array:
            if site.prepared and value in site.prepared[0] and value not in prepared:
                prepared.update(zip(site.prepared[0], site.prepared[1](plain), strict=True))
            return prepared[value] if value in prepared else plain(value)

        def still(value: Value) -> Array:
            return lax.stop_gradient(read(value))

        value = site.apply(read, kink).reshape(like.shape).astype(like.dtype)
        if rule is _round_off and len(node.outputs) == 1:
            return [value]
        is_shared = any(other.is_live for other in node.outputs if other is not node.out)
        results = list(node.apply(*map(read if is_shared else still, node.inputs)))
        place = node.outputs.index(node.out)
        if rule is _hold:
            true = site.exactly(still) if site.exactly else lax.stop_gradient(results[place])
            value = true + (value - lax.stop_gradient(value))
        results[place] = value
        return results

    def _scan(
        self, node: Node, operands: list[Array], given: _Parts, rule: _Rule,
        reports: _Parts,
    ) -> list[Array]:  # fmt: skip
        """Each turn has kinks of its own."""
        body = node.body
        assert body is not None
        inner = [each for each in body.walk() if each in given]

        def turn(
            inputs: list[Array], own: list[tuple[Array, ...]]
        ) -> tuple[list[Array], list[tuple[Array, ...]]]:
            found: _Parts = {}
            results = self._run(body, inputs, dict(zip(inner, own, strict=True)), rule, found, {})
            return results, [found[each] for each in inner]

        results, found = scan_like(node.eqn, operands, turn, [given[each] for each in inner])
        reports.update(zip(inner, found, strict=True))
        return results


def _deciding_by_rank(graph: Graph, sites: dict[Node, Site]) -> set[Node]:
    """The nodes from a maximum or a sort to what reads it with no derivative, as a threshold does.

    Those must see the very entry that was picked, not an envelope or the mean of a run of ranks.
    """
    after: dict[Node | None, None] = {}
    for node in graph.walk():
        picks = node in sites and sites[node].slopes.picks
        is_pure = not (node.eqn.effects or touches_ref(node.eqn))
        if is_pure and (picks or any(value.node in after for value in node.inputs)):
            after[node] = None
    needed: set[Node] = set()
    for each in reversed(after):
        if each and (each in needed or not each.is_live):
            needed |= {each, *(v.node for v in each.inputs if v.node and v.node in after)}
    return needed


def _shapes(
    graph: Graph, sites: dict[Node, Site], turns: tuple[int, ...]
) -> Iterator[tuple[Node, tuple[int, ...]]]:
    for node in graph.nodes:
        if node in sites:
            yield node, (*turns, sites[node].entries, sites[node].columns)
        elif node.body:
            yield from _shapes(node.body, sites, (*turns, node.eqn.params["length"]))


def _round_off(
    site: Site, z: Array, pair: Pair, u: Array, widths: Array
) -> tuple[Array, tuple[Array, ...]]:
    width = lax.stop_gradient(widths[:1])
    slope = site.slopes.nearest(z, u, width)
    return envelope(z, u, width, slope, pair), (slope,)


def _hold(
    site: Site, z: Array, pair: Pair, u: Array, taps: Array
) -> tuple[Array, tuple[Array, ...]]:
    terms = site.slopes.terms(z) if pair is None else jnp.minimum(*map(jnp.abs, pair))
    return linear(z, u, pair) + over_entries(taps), (z, terms)
