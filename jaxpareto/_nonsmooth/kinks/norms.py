"""Recognise a 2-norm in the root of a sum of squares, however that is written."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._jaxpr.library import hypot_places
from jaxpareto._jaxpr.moves import places_in
from jaxpareto._nonsmooth.kinks.sets import Ball
from jaxpareto._nonsmooth.kinks.site import Kink, Site, as_columns

_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim", "transpose"}


class _Squares(NamedTuple):
    """A value that is the sum of the squares of `parts`, over their first axis."""

    parts: Callable[[Read], Array]
    length: int
    bases: tuple[Value, ...]
    provisos: tuple[Callable[[Read], Array], ...] = ()  # It is that only if these hold everywhere.


def squared(node: Node | None) -> Value | None:
    """The value that `node` squares, if it does."""
    if node is None or node.eqn is None or not node.inputs:
        return None
    first, last = node.inputs[0], node.inputs[-1]
    is_square = {
        "square": True,
        "integer_pow": node.eqn.params.get("y") == 2,
        "pow": last.equals(2),
        "mul": first is last,
    }
    return first if is_square.get(node.name) else None


def is_square_root(node: Node) -> bool:
    return node.name == "sqrt" or (node.name == "pow" and node.inputs[1].equals(1 / 2))


def norm_site(node: Node) -> Site | None:
    shape, sum_ = node.out.aval.shape, node.inputs[0]
    if is_square_root(node):
        squares = _as_squares(sum_)
    elif places := hypot_places(node.eqn):
        squares = _joined(list(map(_taken, node.inputs, places)), shape)
    elif node.name == "abs" and jnp.issubdtype(sum_.aval.dtype, jnp.complexfloating):
        squares = _of(sum_)
    else:
        return None
    if squares is None:
        return None

    def combine(read: Read) -> Array:
        return squares.parts(read).astype(node.out.aval.dtype).reshape(squares.length, -1)

    def apply(read: Read, kink: Kink) -> Array:
        length = kink(combine(read)).reshape(shape)
        if not squares.provisos:
            return length
        is_norm = jnp.all(jnp.stack([jnp.all(holds(read)) for holds in squares.provisos]))
        return jnp.where(is_norm, length, jnp.sqrt(jnp.where(is_norm, 1, read(sum_))))

    columns = math.prod(shape)
    return Site(Ball(), squares.length, columns, apply, squares.bases, combine, is_zero_there=True)


def is_positive(value: Value) -> bool:
    """Whether it is a sum of squares and of a known number above zero."""
    if value.known is not None:
        return bool(np.all(np.asarray(value.known) > 0))
    terms = _summands(value) if value.source == "add" else []
    return any(map(is_positive, terms)) and all(is_positive(v) or _as_squares(v) for v in terms)


def _summands(total: Value) -> list[Value]:
    """In their order. Python's `sum` makes a chain too long for recursion."""
    found, waiting = [], [total]
    while waiting:
        value = waiting.pop()
        if value.node and value.source == "add":
            waiting += reversed(value.node.inputs)
        else:
            found.append(value)
    return found


def _of(base: Value) -> _Squares:
    if jnp.issubdtype(base.aval.dtype, jnp.complexfloating):
        return _Squares(lambda read: jnp.stack([read(base).real, read(base).imag]), 2, (base,))
    return _Squares(lambda read: jnp.asarray(read(base))[None], 1, (base,))


def _taken(base: Value, places: np.ndarray) -> _Squares:
    """The squares of the entries at `places`. Broadcasting is cheaper, where it does the same."""
    if base.aval.shape in ((), places.shape) and np.all(places == places_in(base)):
        return _of(base)
    return _Squares(lambda read: jnp.ravel(read(base))[places][None], 1, (base,))


def _as_squares(value: Value) -> _Squares | None:
    node, shape = value.node, value.aval.shape
    if node is None or not value.varies:
        return None
    if base := squared(node):
        return _of(base.node.inputs[0] if base.node and base.source == "abs" else base)
    inputs, given = node.inputs, node.eqn.params
    if node.name == "add":
        return _joined(
            [_as_squares(each) for each in _summands(value) if not each.equals(0)], shape
        )
    if node.name == "dot_general":
        (left, right), batches = given["dimension_numbers"]
        is_whole = len(left) + len(batches[0]) == inputs[0].aval.ndim
        is_own = inputs[0] is inputs[1] and left == right and batches[0] == batches[1]
        is_in_order = list(batches[0]) == sorted(batches[0])
        return (
            _summed(_of(inputs[0]), left, inputs[0])
            if is_whole and is_own and is_in_order
            else None
        )
    varying = [each for each in inputs if each.depends]
    if len(varying) != 1 or (inner := _as_squares(varying[0])) is None:
        return None
    if node.name == "reduce_sum":
        return _summed(inner, given["axes"], inputs[0])
    if node.name == "select_n" and varying[0].varies:  # JAX's variance is NaN without enough rows.
        branch = inputs.index(varying[0]) - 1
        return inner._replace(
            provisos=(*inner.provisos, lambda read: jnp.asarray(read(inputs[0]), int) == branch)
        )
    if node.name in _RESHAPES:
        move = jax.vmap(lambda part: node.apply(part)[0])
        return inner._replace(parts=lambda read: move(inner.parts(read)))
    if node.name == "mul" or (node.name == "div" and inputs[0].depends):
        return _scaled(inner, next(each for each in inputs if not each.depends), node)
    return inner if node.name == "convert_element_type" else None


def _spread(parts: Array, shape: tuple[int, ...]) -> Array:
    return jax.vmap(lambda part: jnp.broadcast_to(part, shape))(parts)


def _joined(found: list[_Squares | None], shape: tuple[int, ...]) -> _Squares | None:
    if len(terms := [term for term in found if term]) < len(found):
        return None
    return _Squares(
        lambda read: jnp.concatenate([_spread(term.parts(read), shape) for term in terms]),
        sum(term.length for term in terms),
        sum((term.bases for term in terms), ()),
        sum((term.provisos for term in terms), ()),
    )


def _summed(inner: _Squares, axes: Sequence[int], operand: Value) -> _Squares:
    count = inner.length * math.prod(operand.aval.shape[axis] for axis in axes)
    shape, down = np.delete(operand.aval.shape, axes), [0, *(axis + 1 for axis in axes)]
    return inner._replace(
        parts=lambda read: as_columns(inner.parts(read), down).reshape(count, *map(int, shape)),
        length=count,
    )


def _scaled(inner: _Squares, factor: Value, node: Node) -> _Squares:
    def parts(read: Read) -> Array:
        shape, size = node.out.aval.shape, jnp.abs(read(factor))
        # The root of a weight of zero has no derivative.
        root = jnp.where(size > 0, jnp.sqrt(jnp.where(size > 0, size, 1)), 0)
        root = jnp.broadcast_to(root if node.name == "mul" else 1 / root, shape)
        return _spread(inner.parts(read), shape) * root[None]

    return inner._replace(parts=parts, provisos=(*inner.provisos, lambda read: read(factor) >= 0))
