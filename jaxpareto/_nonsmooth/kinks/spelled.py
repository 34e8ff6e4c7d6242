"""Kinks that are spelled with a comparison, as in where(r > 0, r, 0) or r * sign(r).

If both sides are affine, and meet where the comparison turns, the result is the larger or the
smaller of the two. The numbers in them can change, so whether they meet is found out at run time.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.graph import Node, Read, Value, only_passes_nan
from jaxpareto._jaxpr.structure import MOVES
from jaxpareto._nonsmooth.kinks.affine import is_affine, reading, roots
from jaxpareto._nonsmooth.kinks.sets import Interval
from jaxpareto._nonsmooth.kinks.site import Kink, Site, larger

# What each gives where its left side is the larger, and where the smaller.
COMPARISONS = {"gt": (1, 0), "ge": (1, 0), "lt": (0, 1), "le": (0, 1), "sign": (1, -1)}
_SAMPLES = 4  # Points at which the sides are compared: zero, and enough others to rule out chance.
_ROUNDING = 16  # In ulps of their terms, the most by which sides that meet may seem to miss.


class _Test(NamedTuple):
    out: Value
    left: Value
    right: Value | None  # None stands for zero.
    results: tuple[int, int]

    def sides(self, read: Read) -> tuple[Array, Array]:
        left = jnp.asarray(read(self.left))
        return left, read(self.right) if self.right else jnp.zeros_like(left)


def as_test(node: Node) -> _Test | None:
    if node.name in COMPARISONS and any(value.varies for value in node.inputs):
        right = node.inputs[1] if node.name != "sign" else None
        return _Test(node.out, node.inputs[0], right, COMPARISONS[node.name])
    if node.name == "shift_right_arithmetic" and (bits := node.inputs[0].node):  # As in `signbit`.
        is_sign = node.inputs[1].equals(8 * bits.out.aval.dtype.itemsize - 1)
        if is_sign and bits.name == "bitcast_convert_type" and bits.inputs[0].varies:
            return _Test(node.out, bits.inputs[0], None, (0, -1))
    return None


def _relays(node: Node) -> bool:
    """Whether it only turns the results of tests into other numbers, entry by entry."""
    is_entrywise = _passes(node) or node.name in ("select_n", "convert_element_type", "not", "or")
    return is_entrywise and not any(value.varies for value in node.inputs)


def _is_for_nan(node: Node) -> bool:
    """As in `fmax` and `heaviside`."""
    return only_passes_nan(node) or (node.name == "ne" and node.inputs[0] is node.inputs[1])


def _tests(switch: Value) -> list[_Test]:
    """All that `switch` is made of, if that is tests of one value, as in (r > 0) - (r < 0)."""
    nodes = [value.node for value in roots([switch], _relays, conditions=True)]
    tests = [node and as_test(node) for node in nodes if not (node and _is_for_nan(node))]
    found = [test for test in tests if test]
    is_alike = len({t.left for t in found}) == 1 and not any(
        t.right and t.right.depends for t in found
    )
    return found if len(found) == len(tests) and (len(found) == 1 or is_alike) else []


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


class _Choice(NamedTuple):
    """A node that takes one of two sides by its `switch`, which is made of `tests`."""

    node: Node
    switch: Value
    tests: list[_Test]
    bases: Collection[Value]  # The sides and what is compared are both made of these.

    def both_sides(self, read: Read) -> list[Array]:
        node, switch, tests, _ = self

        def side(which: int) -> Array:
            given = {
                t.out: jnp.full(t.out.aval.shape, t.results[which], t.out.aval.dtype) for t in tests
            }
            forced = reading(given, read, _relays)
            return node.apply(*(forced(v) if v is switch else read(v) for v in node.inputs))[0]

        return [side(0), side(1)]

    def orientation(self, read: Read) -> Array:
        """1 where the result is the larger side, -1 where the smaller, and 0 at a jump."""
        test, *others = self.tests
        shape, dtype = self.node.out.aval.shape, self.node.out.aval.dtype

        def sample(seed: Array) -> list[Array]:
            given = {
                value: _scrambled(value, seed * (1 + np.sqrt(2.0 + i).item()))
                for i, value in enumerate(self.bases)
            }
            moved = reading(given, read, _passes_or_selects)
            (a, b), (left, right) = self.both_sides(moved), test.sides(moved)
            parts = a - b, abs(a) + abs(b), left - right, abs(left) + abs(right)
            return [jnp.broadcast_to(part, shape).astype(dtype) for part in parts]

        gap, gap_terms, turn, turn_terms = jax.vmap(sample)(jnp.arange(_SAMPLES, dtype=dtype))
        next_gap, next_turn, next_gap_terms, next_turn_terms = (
            jnp.roll(a, 1, axis=0) for a in (gap, turn, gap_terms, turn_terms)
        )
        noise = (
            _ROUNDING
            * np.finfo(dtype).eps
            * (gap_terms * next_turn_terms + next_gap_terms * turn_terms)
        )
        meets = jnp.all(jnp.abs(gap * next_turn - next_gap * turn) <= noise, axis=0)
        for other in others:
            meets &= other.sides(read)[1] == test.sides(read)[1]
        return jnp.where(meets, jnp.sign(jnp.sum(gap * turn, axis=0)), 0)


def spelled_site(node: Node) -> Site | None:
    if node.name == "select_n" and len(node.inputs) == 3:
        switch, *sides = node.inputs
    elif node.name == "mul" and sum(value.varies for value in node.inputs) == 1:
        switch, *sides = sorted(node.inputs, key=lambda value: value.varies)
    else:
        return None
    if not (tests := _tests(switch)):
        return None
    test, shape = tests[0], node.out.aval.shape
    compared = [value for value in (test.left, test.right) if value]
    bases = roots(compared, _passes_or_selects)
    if bases != roots(sides, _passes_or_selects) or not all(value.varies for value in bases):
        return None
    if any(each.out.aval.shape not in (shape, ()) for each in tests):
        return None
    choice = _Choice(node, switch, tests, bases)

    def signed(read: Read) -> tuple[Array, Array, Array]:
        sign = lax.stop_gradient(choice.orientation(lambda value: lax.stop_gradient(read(value))))
        a, b = choice.both_sides(read)
        return sign, jnp.where(sign == 0, 1, sign * a), jnp.where(sign == 0, 0, sign * b)

    def apply(read: Read, kink: Kink) -> Array:
        sign, a, b = signed(read)
        as_written = node.apply(*map(read, node.inputs))[0]
        return jnp.where(sign == 0, as_written, sign * larger(a, b, kink).reshape(shape))

    def combine(read: Read) -> Array:
        return jnp.subtract(*signed(read)[1:]).reshape(1, -1)

    def jumps(read: Read) -> Array:
        return jnp.any(choice.orientation(read) == 0)

    is_plain = len(roots([*sides, *compared], is_affine)) == 1
    terms = tuple(value for value in sides if value.depends)[:1] if is_plain else ()
    return Site(Interval(0), 1, math.prod(shape), apply, terms, combine, jumps, is_zero_there=True)
