"""Stretches of a graph that are affine in x, entry by entry."""

from collections.abc import Callable, Iterable, KeysView

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._jaxpr.structure import GATHERS, MOVES


def is_affine(node: Node | None) -> bool:
    """In each entry of the operands that depend on x."""
    if node is None:
        return False
    depends = [value.depends for value in node.inputs]
    match node.name:
        case "add" | "sub" | "neg" | "optimization_barrier":
            return len(node.outputs) == 1
        case "convert_element_type":
            return jnp.issubdtype(node.out.aval.dtype, jnp.floating)
        case "mul":
            return not all(depends)
        case "div":
            return not depends[1]
    return False


def roots(
    values: Iterable[Value], passes: Callable[[Node], bool], conditions: bool = False
) -> KeysView[Value]:
    """What `values` are made of, back through the nodes that `passes` lets by. An ordered set."""
    found: dict[Value, None] = {}
    seen, waiting = set(), [value for value in values if value.depends]
    while waiting:
        if (value := waiting.pop()) in seen:
            continue
        seen.add(value)
        if value.node is None or not passes(value.node):
            found[value] = None
        else:  # A `where` is affine on each side of its condition.
            inputs = value.node.inputs[value.source == "select_n" and not conditions :]
            waiting += [each for each in inputs if each.depends]
    return found.keys()


def reading(given: dict[Value, Array], read: Read, passes: Callable[[Node], bool]) -> Read:
    """`read`, as if the `given` values had been others."""
    found = dict(given)

    def reread(value: Value) -> Array:
        node = value.node
        if value not in found and node and value.depends and passes(node):
            found.update(zip(node.outputs, node.apply(*map(reread, node.inputs)), strict=True))
        return found[value] if value in found else read(value)

    return reread


def is_entrywise(node: Node) -> bool:
    """Whether each entry of the result is affine in one entry of one operand."""
    if is_affine(node):
        return len(roots(node.inputs, is_affine)) == 1
    has_fixed_indices = all(value.varies or not value.depends for value in node.inputs)
    return node.name in MOVES or (node.name in GATHERS and has_fixed_indices)


def zeros_of(function: Callable[[Read], Array], x: Value, read: Read) -> tuple[Array, Array, Array]:
    """Each entry is affine in one variable. Gives that, its zero or NaN, and its slope."""
    zero = jnp.zeros_like(read(x))
    offset, change = jax.linearize(lambda at: function(reading({x: at}, read, is_entrywise)), zero)
    slope, numbered = change(zero + 1), change(jnp.arange(len(zero), dtype=zero.dtype))
    variable = jnp.where(slope != 0, jnp.round(numbered / slope), 0).astype(np.int32)
    place = jnp.where(slope != 0, 0 - offset / slope, jnp.nan)
    return variable, place.astype(zero.dtype), slope.astype(zero.dtype)
