"""Kinks that are spelled with a comparison, as in where(r > 0, r, 0) or r * (0.9 - (r < 0)).

If both sides are affine, and meet where the comparison turns, the result is the larger or the
smaller of the two. The numbers in them can change, so whether they meet is found out at run time.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._jaxpr.structure import MOVES
from jaxpareto._nonsmooth.kinks.affine import is_affine, reading, roots
from jaxpareto._nonsmooth.kinks.sets import Interval
from jaxpareto._nonsmooth.kinks.site import Kink, Site, larger

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # The sign of left - right where each holds.
_SAMPLES = 4  # Points at which the sides are compared: zero, and enough others to rule out chance.
_ROUNDING = 16  # In ulps of their terms, the most by which sides that meet may seem to miss.


def _passes(node: Node) -> bool:
    return is_affine(node) or node.name in MOVES


def _passes_or_selects(node: Node) -> bool:
    return _passes(node) or (node.name == "select_n" and len(node.inputs) == 3)


def _scrambled(like: Value, seed: Array) -> Array:
    """Zeros for a seed of zero. Otherwise no two entries are alike, as they may be compared."""
    places = jnp.arange(1, like.aval.size + 1, dtype=like.aval.dtype)
    return jnp.sin(seed.astype(places.dtype) * places * jnp.sqrt(places + 1)).reshape(
        like.aval.shape
    )


def spelled_site(node: Node) -> Site | None:
    if node.name == "select_n" and len(node.inputs) == 3:
        switch, *sides = node.inputs
    elif node.name == "mul" and sum(value.varies for value in node.inputs) == 1:
        switch, *sides = sorted(node.inputs, key=lambda value: value.varies)
    else:
        return None
    tests = list(roots([switch], _passes))
    if len(tests) != 1 or (test := tests[0].node) is None or test.name not in COMPARISONS:
        return None
    bases = roots(test.inputs, _passes_or_selects)
    if bases != roots(sides, _passes_or_selects) or not all(value.varies for value in bases):
        return None
    shape, dtype = node.out.aval.shape, node.out.aval.dtype
    if test.out.aval.shape not in (shape, ()):
        return None

    def both_sides(read: Read) -> list[Array]:
        def side(holds: bool) -> Array:
            forced = reading({test.out: jnp.full(test.out.aval.shape, holds)}, read, _passes)
            return node.apply(*(forced(v) if v is switch else read(v) for v in node.inputs))[0]

        return [side(True), side(False)]

    def orientation(read: Read) -> Array:
        """1 where the result is the larger side, -1 where the smaller, and 0 at a jump."""

        def sample(seed: Any) -> list[Any]:
            given = {
                value: _scrambled(value, seed * (1 + np.sqrt(2.0 + i).item()))
                for i, value in enumerate(bases)
            }
            moved = reading(given, read, _passes_or_selects)
            (a, b), (left, right) = both_sides(moved), map(moved, test.inputs)
            parts = a - b, abs(a) + abs(b), left - right, abs(left) + abs(right)
            return [jnp.broadcast_to(part, shape).astype(dtype) for part in parts]

        gap, gap_terms, turn, turn_terms = jax.vmap(sample)(np.arange(_SAMPLES, dtype=dtype))
        next_gap, next_turn, next_gap_terms, next_turn_terms = (
            jnp.roll(a, 1, axis=0) for a in (gap, turn, gap_terms, turn_terms)
        )
        noise = (
            _ROUNDING
            * np.finfo(dtype).eps
            * (gap_terms * next_turn_terms + next_gap_terms * turn_terms)
        )
        meets = jnp.all(jnp.abs(gap * next_turn - next_gap * turn) <= noise, axis=0)
        return jnp.where(meets, COMPARISONS[test.name] * jnp.sign(jnp.sum(gap * turn, axis=0)), 0)

    def signed(read: Read) -> tuple[Array, Array, Array]:
        sign = lax.stop_gradient(orientation(lambda value: lax.stop_gradient(read(value))))
        a, b = both_sides(read)
        return sign, jnp.where(sign == 0, 1, sign * a), jnp.where(sign == 0, 0, sign * b)

    def apply(read: Read, kink: Kink) -> Array:
        sign, a, b = signed(read)
        as_written = node.apply(*map(read, node.inputs))[0]
        return jnp.where(sign == 0, as_written, sign * larger(a, b, kink).reshape(shape))

    def combine(read: Read) -> Array:
        return jnp.subtract(*signed(read)[1:]).reshape(1, -1)

    is_plain = len(roots([*sides, *test.inputs], is_affine)) == 1
    terms = tuple(value for value in sides if value.depends)[:1] if is_plain else ()
    return Site(Interval(0), 1, math.prod(shape), apply, terms, combine)
