"""Bounds, as the user gives them, as two flat vectors."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree, is_traced
from jaxpareto._problem.layout import Layout, is_list_of_numbers, join, real_array


def flatten_bounds(bounds: object, layout: Layout) -> tuple[Array, Array] | None:
    """(lower, upper) with infinities for what is absent, or None if nothing is bounded."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each None, a number or shaped like x0. "
            "For one pair a variable, as SciPy takes them, write tuple(zip(*pairs))."
        )
    if type(bounds) is list and layout.size == 2 and all(type(side) is tuple for side in bounds):
        warnings.warn(
            f"bounds={bounds} is read as [lower, upper], not as one pair a variable. For SciPy's "
            "meaning write tuple(zip(*pairs)). To confirm this one, write (lower, upper).",
            stacklevel=4,
        )
    lower = _flatten_side(bounds[0], "The lower bound", -np.inf, layout)
    upper = _flatten_side(bounds[1], "The upper bound", np.inf, layout)
    if is_traced((lower, upper)):
        return lower, upper
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = int(np.argmax(empty))
        raise ValueError(
            f"No value of {layout.label(index)} lies within its bounds: the lower is "
            f"{lower[index]} and the upper is {upper[index]}."
        )
    return (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def _flatten_side(side: PyTree, what: str, absent: float, layout: Layout) -> Any:
    if side is None or (jax.tree_util.all_leaves([side]) and np.ndim(side) == 0):
        leaves = [side] * len(layout.shapes)
    else:
        leaves = _leaves_like_x0(side, what, layout)
    arrays = []
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        filled = jax.tree.map(lambda part: absent if part is None else part, leaf, is_leaf=_is_none)
        array = real_array(filled, what)
        try:
            arrays.append((jnp if is_traced(array) else np).broadcast_to(array, shape))
        except ValueError:
            raise ValueError(f"{what} has shape {array.shape} where x0 has {shape}.") from None
    return join(arrays)


def _leaves_like_x0(side: PyTree, what: str, layout: Layout) -> list[PyTree]:
    try:
        return layout.parts_like_x(side)
    except (ValueError, TypeError):
        numbers = jax.tree.map(lambda part: 0 if part is None else part, side, is_leaf=_is_none)
        if is_list_of_numbers(numbers) and len(side) == len(layout.shapes):
            return list(side)
        raise ValueError(
            f"{what} must be None, a number, or shaped like x0, which is {layout.structure}. "
            "Write None for each part that has no bound."
        ) from None


def _is_none(value: object) -> bool:
    return value is None
