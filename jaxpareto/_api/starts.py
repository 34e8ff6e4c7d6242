"""Check the starts besides a plain x0: an earlier `Front`, and `starts`."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._api.arguments import check_count
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._placement.earlier import Earlier
from jaxpareto._problem.layout import flatten_start
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front, FrontPoint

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


def plain_start(x0: Any) -> Any:
    """x0 itself, or the variables of a point that stands for it."""
    if isinstance(x0, str | os.PathLike):
        raise TypeError(f"x0 must hold real numbers, not {x0!r:.60}. For a file, pass load(path).")
    if isinstance(x0, FrontPoint):
        return x0.x
    return _start_in(x0) if isinstance(x0, Front) else x0


def _start_in(front: Front) -> Any:
    if front.status.ndim != 1:
        raise ValueError("x0 is a batch of fronts. Pick one first, as in fronts[0].")
    if is_traced(front):
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(front.converged)], front.x)
    rows = np.flatnonzero(front.converged)
    if not len(rows):
        raise ValueError("x0 is a front with no converged point to start from. Pass a plain start.")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows[len(rows) // 2]], front.x)


def as_earlier(front: Front, problem: Problem, slopes: int) -> Earlier:
    """Multipliers that do not fit the problem, as after a change of its constraints, are zero."""
    if len(front.names) != len(problem.names):
        raise ValueError(
            f"x0 is a front of {len(front.names)} objectives, but there are {len(problem.names)}. "
            "To start from one of its points, pass front[i].x."
        )
    xp: Any = jnp if is_traced(front) else np
    count, dtype = len(front), problem.start.dtype if xp is jnp else np.float64

    def table(array: Any, width: int | None = None) -> Any:
        fits = array is not None and width in (None, array.shape[-1])
        return xp.asarray(array, dtype) if fits else xp.zeros((count, width), dtype)

    y = [
        table(front.multipliers.eq, problem.equalities),
        table(front.multipliers.ineq, problem.inequalities),
        table(front._slopes, slopes),
    ]
    earlier = Earlier(
        xp.hstack([table(leaf).reshape(count, -1) for leaf in jax.tree.leaves(front.x)]),
        xp.hstack(y),
        table(front.f) * front._signs.astype(dtype)[None],
        table(front.weights),
        xp.asarray(front._piece),
    )
    if xp is np:
        return earlier.take(np.asarray(front.converged))
    stand_ins = jnp.where(front.converged, np.arange(count), jnp.argmax(front.converged))
    return jax.lax.stop_gradient(earlier.take(stand_ins))
