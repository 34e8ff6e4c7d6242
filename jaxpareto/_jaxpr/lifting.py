"""Rewrite a jaxpr to take its captured arrays and its numbers as arguments."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core, source_info_util

from jaxpareto._jaxpr.key import is_lifted, lifted_bodies, summarise
from jaxpareto._numerics.arrays import PyTree

# For each value, its argument, and for a number its place in that vector.
Slots = tuple[tuple[int, int | None], ...]


def pack(values: list[Any]) -> tuple[list[Any], Slots]:
    """Each array once, and the numbers as one host vector a dtype."""
    groups: dict[str | int, list[Any]] = {}
    places: dict[str | int, int] = {}
    slots = []
    for value in values:
        is_number = isinstance(value, core.Literal)
        label = str(value.aval.dtype) if is_number else id(value)
        group = groups.setdefault(label, [])
        slots.append((places.setdefault(label, len(places)), len(group) if is_number else None))
        group.append(value.val if is_number else value)
    packed = [np.array(g, label) if isinstance(label, str) else g[0] for label, g in groups.items()]
    return packed, tuple(slots)


def lift(closed: core.ClosedJaxpr, packed: list[Array], slots: Slots) -> core.Jaxpr:
    """The same computation as a function of (*packed, *inputs), which holds none of the values."""

    def run(packed: list[Array], inputs: list[Array]) -> list[Array]:
        values = [
            packed[index] if place is None else _number(packed[index], place, value.aval)
            for value, (index, place) in zip(summarise(closed, True).values, slots, strict=True)
        ]
        return _run(closed, values, *inputs)

    return jax.make_jaxpr(run)(packed, closed.in_avals).jaxpr


def _number(vector: Array, place: int, like: jax.core.ShapedArray) -> Array:
    # A zero tangent is not harmless: times an infinite slope it is NaN.
    number = lax.stop_gradient(lax.index_in_dim(vector, place, keepdims=False))
    return core.primitives.convert_element_type_p.bind(
        number, new_dtype=like.dtype, weak_type=like.weak_type, sharding=None
    )


def _run(
    closed: core.ClosedJaxpr | core.Jaxpr, values: Sequence[Array], *inputs: Array
) -> list[Array]:
    """Evaluate `closed` on other values, given in the order of its summary."""
    jaxpr, unused = getattr(closed, "jaxpr", closed), iter(values)
    known = {var: next(unused) for var in jaxpr.constvars}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any, user: core.JaxprEqn | None = None) -> Any:
        if is_lifted(atom, user):
            return next(unused)
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom, eqn) for atom in eqn.invars]
        bodies = [
            partial(_run, body, list(islice(unused, len(summarise(body, True).values))))
            for body in lifted_bodies(eqn)
        ]
        if bodies:
            with _as_written(eqn):
                results = _apply(eqn, operands, *bodies)
        else:
            results = bind(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(
    eqn: core.JaxprEqn, operands: list[Array], *bodies: Callable[..., list[Array]]
) -> list[Array]:
    given = eqn.params
    match eqn.primitive.name:
        case "jit":
            return bodies[0](*operands)
        case "remat2":
            guard = bool(np.any(given["prevent_cse"]))
            return jax.checkpoint(bodies[0], prevent_cse=guard, policy=given["policy"])(*operands)
        case "cond":
            return lax.switch(operands[0], bodies, *operands[1:])
        case "while":
            i, j = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
            return lax.while_loop(
                lambda carry: bodies[0](*operands[:i], *carry)[0],
                lambda carry: bodies[1](*operands[i:j], *carry),
                operands[j:],
            )
    return scan_like(eqn, operands, lambda inputs, _: (bodies[0](*inputs), None))[0]


@contextmanager
def _as_written(eqn: core.JaxprEqn) -> Iterator[None]:
    """With its place in the user's code, and the settings that held there."""
    source = eqn.source_info
    context = source_info_util.user_context(source.traceback, name_stack=source.name_stack)
    with context, eqn.ctx.manager:
        yield


def bind(eqn: core.JaxprEqn, operands: Sequence[object]) -> list[Array]:
    """Apply an equation as it was written, to other operands."""
    primitive = eqn.primitive
    with _as_written(eqn):
        results = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
    return results if primitive.multiple_results else [results]


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """Where a scan's carried operands begin and end."""

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(outer, inner, strict=True))

    # JAX's versions record the counts differently, but the shapes tell them.
    end = unstacked(eqn.invars, eqn.params["jaxpr"].in_avals)
    return end - unstacked(eqn.outvars, eqn.params["jaxpr"].out_avals), end


def scan_like(
    eqn: core.JaxprEqn,
    operands: list[Array],
    body: Callable[..., tuple[list[Array], PyTree]],
    extra: PyTree = None,
) -> tuple[list[Array], PyTree]:
    """Its results and stacked extras. `body(inputs, row of extra)` gives results and extras."""
    first, end = scan_counts(eqn)

    def step(carry: list[Array], rows: tuple[list[Array], PyTree]) -> tuple[list[Array], PyTree]:
        results, more = body([*operands[:first], *carry, *rows[0]], rows[1])
        return results[: end - first], (results[end - first :], more)

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, (stacked, more) = lax.scan(step, operands[first:end], (operands[end:], extra), **options)
    return [*carry, *stacked], more
