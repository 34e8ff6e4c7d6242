"""Move solved points along the front until some objectives take given values.

Each stride is an aim in units for which the point's weights are equal. So it works alike at any
place on a front that spans many decades.
"""

import numpy as np

from jaxpareto._numerics.precision import VALUE_ROUNDING
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver

_GRIP = 4.0  # Sharpness times a stride's length. It bounds the change in the log of the weights.
_LEAST_WEIGHT = 1e-6  # Scaled. It stands in for a weight of zero, from which no stride could start.
_MOST_STRIDES = 80  # Each can cover about half a decade.
_LOOSER = 30  # A miss may be too small for the corrector to act on, so then more is allowed.
_FRUITLESS = 4  # So many strides in a row that hardly move the point show that the front ends here.
# As powers of the precision, times a level's size: the miss that is allowed, and the shortest
# stride that sets the sharpness. A sharper aim would be ill-conditioned.
_EXACT, _SHORTEST = 0.65, 0.25


def stride(solver: Solver, points: Found, moves: np.ndarray, units: np.ndarray) -> Found:
    """Try to change the objectives by `moves`. Those that are NaN there make up for it.

    `units` holds the least length that a move counts as.
    """
    is_free, weights = np.isnan(moves), positive_weights(solver, points)
    moves, lengths = np.where(is_free, 0, moves), np.fmax(np.abs(moves), units)
    scale = np.max(np.where(is_free, 0, weights * lengths), axis=1, keepdims=True) / weights
    owed = np.sum(moves / scale, 1, keepdims=True) / np.maximum(is_free.sum(1, keepdims=True), 1)
    target = points.f + np.where(is_free, -owed * scale, moves)
    return solver.solve(
        np.ones_like(scale), points.x, near=points, target=target, sharpness=_GRIP, scale=scale
    )


def positive_weights(solver: Solver, points: Found) -> np.ndarray:
    scaled = solver.scaled_weights(points.weights)
    return np.where(scaled > 0, scaled, _LEAST_WEIGHT) / solver.scale


def onto_limits(
    solver: Solver, points: Found, axes: Axes, levels: np.ndarray | None = None
) -> Found:
    """Bring each point to the limits that it passes, and to any `levels` that are not NaN.

    One that does not get there stays as near as it came.
    """
    levels = np.full(points.f.shape, np.nan) if levels is None else levels
    fruitless = np.where(points.usable, 0, _FRUITLESS)
    leeway = np.ones((len(points), 1))
    for _ in range(_MOST_STRIDES):
        passed = np.where(points.f > axes.high, axes.high, axes.low)
        is_outside = (points.f > axes.high) | (points.f < axes.low)
        levels = np.where(is_outside & np.isnan(levels), passed, levels)
        size = np.fmin(np.where(levels == 0, np.inf, np.abs(levels)), solver.scale)
        size = np.fmin(size, np.where(axes.high > axes.low, axes.high - axes.low, np.inf))
        slack = leeway * (solver.eps**_EXACT * size + VALUE_ROUNDING * solver.eps * np.abs(levels))
        # It aims just inside, so that no point is outside by its miss.
        moves = levels + np.where(levels == axes.high, -slack, slack) - points.f
        rows = np.any(np.abs(moves) > slack, axis=1) & (fruitless < _FRUITLESS)
        if not rows.any():
            break
        before = points.take(rows)
        after = stride(solver, before, moves[rows], solver.eps**_SHORTEST * size[rows])
        change = np.where(np.isnan(moves), 0, 1)[rows] * np.abs(after.f - before.f)
        least = solver.eps**0.5 * np.fmin(np.abs(moves[rows]), np.abs(before.f))
        has_moved = np.any(change > least, axis=1)
        fruitless[rows] = np.where(has_moved, 0, fruitless[rows] + 1)
        leeway[rows] *= np.where(has_moved, 1, _LOOSER)[:, None]
        fruitless[np.flatnonzero(rows)[~after.usable]] = _FRUITLESS
        points = points.put(rows, before.unless(after.usable, after))
    return points
