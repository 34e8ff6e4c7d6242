"""Check the starts besides a plain x0: an earlier `Front`, and `starts`."""

import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._api.arguments import check_count
from jaxpareto._numerics.arrays import Namespace, PyTree, is_traced
from jaxpareto._placement.earlier import Earlier
from jaxpareto._problem.layout import flatten_start
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front, FrontPoint
from jaxpareto._result.record import Rows
from jaxpareto._result.status import USABLE

MAX_STARTS = 100_000
_STARTS_AN_EFFORT = 100  # So many extra starts add the usual effort to the rest of the search.


class Starts(NamedTuple):
    given: np.ndarray
    extra: int  # To be drawn.

    @property
    def effort(self) -> float:
        return 1 + self.extra / _STARTS_AN_EFFORT


def check_starts(problem: Problem, starts: Any) -> Starts | None:
    """None asks for no search."""
    none = np.zeros((0, problem.layout.size))
    if starts is None:
        return Starts(none, 0)
    if not isinstance(starts, list | tuple) and np.ndim(starts) == 0:
        if not hasattr(starts, "__index__") or isinstance(starts, bool):
            raise TypeError(
                f"starts must be None, a count, or a list of starts, not {starts!r:.60}. For one "
                "start, write starts=[x]."
            )
        count = check_count(starts, "starts", 0, MAX_STARTS)
        return Starts(none, count) if count else None
    check_count(len(starts), "The number of starts", 0, MAX_STARTS)
    rows = []
    for index, start in enumerate(starts):
        layout, flat = flatten_start(start, f"starts[{index}]")
        if layout != problem.layout:
            raise ValueError(
                f"starts[{index}] must be shaped like x0, {problem.layout.unflatten_shapes()}, not "
                f"{layout.unflatten_shapes()}. For one start, write starts=[x]."
            )
        rows.append(np.clip(flat, *problem.bounds) if problem.bounds else flat)
    return Starts(np.array(rows, np.float64), 0) if rows else None


def plain_start(x0: PyTree) -> PyTree:
    """x0 itself, or the variables of a point that stands for it."""
    if isinstance(x0, str | os.PathLike):
        raise TypeError(f"x0 must hold real numbers, not {x0!r:.60}. For a file, pass load(path).")
    if isinstance(x0, FrontPoint):
        return x0.x
    return _start_in(x0) if isinstance(x0, Front) else x0


def _start_in(front: Front) -> PyTree:
    if front.status.ndim != 1:
        raise ValueError("x0 is a batch of fronts. Pick one first, as in fronts[0].")
    if is_traced(front):
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(_sound(front))], front._x)
    rows = np.flatnonzero(_sound(front))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows[len(rows) // 2]], front._x)


def _sound(front: Rows) -> np.ndarray:
    """Marks the points to start from. A front may have been edited since it was traced."""
    xp: Namespace = jnp if is_traced(front) else np
    x, f, weights = _flat(front, xp), xp.asarray(front.f), xp.asarray(front.weights)
    is_sound = xp.isin(xp.asarray(front.status), np.array(USABLE, np.int32))
    tests = {
        "no converged point to start from": is_sound,
        "NaN or infinity in x at every converged point": xp.isfinite(x).all(axis=1),
        "NaN or infinity in f at every converged point": xp.isfinite(f).all(axis=1),
        "weights that are not finite, or none positive, at every converged point": (
            xp.isfinite(weights).all(axis=1) & (weights > 0).any(axis=1)
        ),
    }
    for fault, passes in tests.items():
        is_sound = is_sound & passes
        if xp is np and not is_sound.any():
            raise ValueError(f"x0 is a front with {fault}. Pass a plain start.")
    return is_sound


def _flat(front: Rows, xp: Namespace) -> np.ndarray:
    leaves = map(xp.asarray, jax.tree.leaves(front._x))
    return xp.hstack([leaf.reshape(len(front), math.prod(leaf.shape[1:])) for leaf in leaves])


def as_earlier(front: Rows, problem: Problem, slopes: int) -> Earlier:
    """Multipliers that are not finite, or do not fit the problem's constraints, are zero."""
    if len(front.names) != len(problem.names):
        raise ValueError(
            f"x0 is a front of {len(front.names)} objectives, but there are {len(problem.names)}. "
            "To start from one of its points, pass front[i].x."
        )
    xp: Namespace = jnp if is_traced(front) else np
    count, dtype = len(front), problem.start.dtype if xp is jnp else np.float64

    def table(array: Any, width: int | None = None) -> Any:
        fits = array is not None and width in (None, array.shape[-1])
        return xp.asarray(array, dtype) if fits else xp.zeros((count, width), dtype)

    y = [
        table(front.multipliers.eq, problem.equalities),
        table(front.multipliers.ineq, problem.inequalities),
        table(front._slopes, slopes),
    ]
    multipliers = xp.hstack(y)
    earlier = Earlier(
        table(_flat(front, xp)),
        xp.where(xp.isfinite(multipliers), multipliers, 0),
        table(front.f) * front._signs.astype(dtype)[None],
        xp.maximum(table(front.weights), 0),
        xp.asarray(front._piece),
    )
    is_sound = _sound(front)
    if xp is np:
        return earlier.take(is_sound)
    stand_ins = jnp.where(is_sound, np.arange(count), jnp.argmax(is_sound))
    return jax.lax.stop_gradient(earlier.take(stand_ins))
