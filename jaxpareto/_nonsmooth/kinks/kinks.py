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

from jaxpareto._jaxpr.graph import Graph, Node, Read, Value
from jaxpareto._jaxpr.lifting import scan_like
from jaxpareto._jaxpr.probe import Guard
from jaxpareto._jaxpr.structure import touches_ref
from jaxpareto._nonsmooth.kinks import affine
from jaxpareto._nonsmooth.kinks.find import Rewrite
from jaxpareto._nonsmooth.kinks.sets import Pair, envelope, linear, over_entries
from jaxpareto._nonsmooth.kinks.site import Site

# (site, z, the pair of which z is the difference, the site's inputs) -> values, and what to report.
_Rule = Callable[..., tuple[Array, tuple[Array, ...]]]
_Parts = dict[Node, tuple[Array, ...]]


class Corners(NamedTuple):
    """For each entry: the variable that it is made of alone, and its value at the kink, or NaN."""

    variable: Array
    place: Array


class Kinks:
    """Of one program. `guard` adapts a function of the graph as the program's own had to be."""

    def __init__(
        self, graph: Graph, sites: dict[Node, Site], rewrites: dict[Node, Rewrite],
        guard: Guard,
    ) -> None:  # fmt: skip
        self._graph, self._sites, self._rewrites = graph, sites, rewrites
        self._shapes = dict(_shapes(graph, sites, ()))
        self._exact = _deciding_by_rank(graph, sites)
        self.has_rewrites = bool(rewrites)
        self.size = sum(map(math.prod, self._shapes.values()))
        # Each is traced many times in one program.
        self._smoothed, self._held = (
            jax.jit(guard(partial(self._evaluate, rule)), inline=True)
            for rule in (_round_off, _hold)
        )

    def as_written(self, *arrays: Array) -> list[Array]:
        return self._run(self._graph, arrays, {}, _hold, {})

    def smoothed(
        self, arrays: Sequence[Array], slopes: Array, widths: Array
    ) -> tuple[list[Array], Array]:
        """The values with each kink's envelope in its place, and the envelopes' slopes."""
        *outputs, found = self._smoothed(slopes, widths, *arrays)
        return outputs, found

    def held(
        self, arrays: Sequence[Array], slopes: Array, taps: Array
    ) -> tuple[list[Array], Array, Array]:
        """The true values, whose derivatives take the given slopes; z; and the size of its terms.

        Each tap, a zero, is added to its kink's value. A derivative by it is the kink's weight.
        """
        *outputs, z, terms = self._held(slopes, taps, *arrays)
        return outputs, z, terms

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

    def typical(self, values: Array, slopes: Array) -> Array:
        """For each entry, the mean over its kink. Of a maximum, only the entries in play count."""

        def one(site: Site, a: Array, u: Array) -> Array:
            if not site.slopes.picks:
                return over_entries(a) / site.entries
            total = over_entries(jnp.abs(u))
            in_play = over_entries(jnp.where(u != 0, jnp.abs(u) * a, 0)) / total
            return jnp.where(in_play > 0, in_play, jnp.mean(a, axis=-2, keepdims=True))

        return self._map(one, values, slopes)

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
        x, found = self._graph.inputs[-1], {}

        def note(node: Node, read: Read) -> None:
            if node in self._on_variables and (combine := self._sites[node].combine):
                found[node] = Corners(*affine.zeros_of(combine, x, read)[:2])

        self._graph.run(arrays, note)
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
        return self._join(
            {n: function(self._sites[n], *(p[n] for p in parts)) for n in self._shapes}
        )

    def _evaluate(self, rule: _Rule, slopes: Array, others: Array, *arrays: Array) -> list[Array]:
        given = zip(self._split(slopes).values(), self._split(others).values(), strict=True)
        reports: _Parts = {}
        outputs = self._run(
            self._graph, arrays, dict(zip(self._shapes, given, strict=True)), rule, reports
        )
        kinds = zip(*(reports[node] for node in self._shapes), strict=True)
        return [
            *outputs,
            *(self._join(dict(zip(self._shapes, kind, strict=True))) for kind in kinds),
        ]

    def _run(
        self, graph: Graph, inputs: Sequence[Array], given: _Parts, rule: _Rule,
        reports: _Parts,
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
            if node not in given:
                return None
            site, like = self._sites[node], node.out.aval

            def kink(z: Array, pair: Pair = None) -> Array:
                cast = jax.tree.map(lambda a: a.astype(given[node][0].dtype), (z, pair))
                value, reports[node] = rule(site, *cast, *given[node])
                return value.astype(z.dtype)

            value = site.apply(read, kink).reshape(like.shape).astype(like.dtype)
            if rule is _round_off and len(node.outputs) == 1:
                return [value]
            true, *indices = node.apply(*(lax.stop_gradient(read(each)) for each in node.inputs))
            return [
                value if rule is _round_off else true + (value - lax.stop_gradient(value)),
                *indices,
            ]

        return graph.run(inputs, replace)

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
            results = self._run(body, inputs, dict(zip(inner, own, strict=True)), rule, found)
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
    terms = jnp.abs(z) if site.slopes.picks else jnp.zeros_like(z)
    terms = terms if pair is None else jnp.minimum(*map(jnp.abs, pair))
    return linear(z, u, pair) + over_entries(taps), (z, terms)
