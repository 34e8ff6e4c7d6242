"""Move solved points along the front, onto the limits of `within` that they pass.

Each stride is an aim in units for which the point's weights are equal. So it works alike at any
place on a front that spans many decades.
"""

from itertools import product

import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import VALUE_ROUNDING
from jaxpareto._placement.even.chart import Axes, Chart
from jaxpareto._placement.even.ends import STUCK, End, Reason
from jaxpareto._placement.even.pieces import Piece, in_order
from jaxpareto._placement.even.points import Aims, Points, Solve

_GRIP = 4.0  # Sharpness times a stride's length. It bounds the change in the log of the weights.
_LEAST_WEIGHT = 0.4  # As a power of the precision. No stride could start from a weight of zero.
_MOST_STRIDES = 80  # Each can cover about half a decade.
_THERE = 1e-2  # Of the range. A point that stops farther inside has not reached the limit.
# A move may be too small for the corrector to act on. After a stride that makes under this share of
# it, the next asks for more, by this factor.
_SLOW, _HARDER = 0.1, 4
_LOOSER = 30.0  # After one that makes none, it asks for this much more, and allows it as a miss.
_FRUITLESS = 4  # So many strides in a row that hardly move the point show that the front ends here.
# As powers of the precision, times a level's size: the miss that is allowed, and the shortest
# stride that sets the sharpness. A sharper aim would be ill-conditioned.
_EXACT, _SHORTEST = 0.65, 0.25


def within_limits(solve: Solve, piece: Piece, chart: Chart) -> Piece:
    """The part of a curve's piece that is, with exact ends. It may have no nodes."""
    nodes, ends = piece.nodes, list(piece.ends)
    for objective, is_high in product(range(2), (False, True)):
        axes = Axes.plain(2)._replace(logs=chart.axes.logs)
        limit = (chart.axes.high if is_high else chart.axes.low)[objective]
        (axes.high if is_high else axes.low)[objective] = limit
        excess = (nodes.f[:, objective] - limit) * (1 if is_high else -1)
        inside = nodes.take(excess <= 0)
        if 0 < len(inside) < len(nodes):
            nearest = nodes.take([np.argmin(np.where(excess > 0, excess, np.inf))])
            moved = onto_limits(solve, nearest, chart._replace(axes=axes))
            is_there = np.abs(moved.f[:, objective] - limit) <= _THERE * np.ptp(excess)
            is_there &= axes.contains(moved.f) & moved.is_usable
            end = End(Reason.LIMIT) if is_there[0] else End(Reason.FAILURE, STUCK)
            inside, ends[objective ^ is_high] = in_order(moved.take(is_there).then(inside)), end
        nodes = inside
    return Piece(nodes, (ends[0], ends[1]))


def corners(solve: Solve, rims: Points, f: np.ndarray, chart: Chart) -> Points:
    """Where a surface's `rims` meet the limits that its points f pass.

    A stride keeps a weight of zero near zero, so a point moves along its rim.
    """
    axes, is_own = chart.axes, np.eye(f.shape[1], dtype=bool)
    lows = np.where(is_own, axes.low, np.nan)[f.min(axis=0) < axes.low]
    highs = np.where(is_own, axes.high, np.nan)[f.max(axis=0) > axes.high]
    levels = np.vstack([lows, highs])
    rows, limits = np.indices((len(rims), len(levels))).reshape(2, -1)
    return onto_limits(solve, rims.take(rows), chart, levels[limits])


def onto_limits(solve: Solve, points: Points, chart: Chart, levels: Values = np.nan) -> Points:
    """And onto the limits in `levels`.

    One that does not get there stays at its nearest inside, or else is its last solve's result.
    """
    axes, eps, best, last = chart.axes, chart.eps, points, points
    fruitless, leeway = np.where(points.is_usable, 0, _FRUITLESS), np.ones((len(points), 1))
    push = np.ones_like(leeway)
    for _ in range(_MOST_STRIDES):
        passed = np.where(points.f > axes.high, axes.high, axes.low)
        is_outside = (points.f > axes.high) | (points.f < axes.low)
        levels = np.where(is_outside & np.isnan(levels), passed, levels)
        size = np.fmin(np.where(levels == 0, np.inf, np.abs(levels)), chart.units(levels))
        size = np.fmin(size, axes.high - axes.low)
        slack = eps**_EXACT * size + VALUE_ROUNDING * eps * np.abs(levels)
        # It aims just inside, so that no point is outside by its miss.
        moves = levels + np.where(levels == axes.high, -slack, slack) - points.f
        allowed = np.clip(_THERE / 2 * size, slack, leeway * slack)
        rows = np.any(is_outside | (np.abs(moves) > allowed), axis=1) & (fruitless < _FRUITLESS)
        if not rows.any():
            break
        before = points.take(rows)
        after = solve(_stride(before, (push * moves)[rows], eps**_SHORTEST * size[rows], chart))
        moved = before.unless(after.is_usable, after)
        change, whole = np.abs(moved.f - before.f), np.minimum(abs(moves[rows]), abs(before.f))
        has_moved, is_brisk = (np.any(change > a * whole, axis=1) for a in (eps**0.5, _SLOW))
        harder = push[rows] * np.where(has_moved, _HARDER, _LOOSER)[:, None]
        push[rows] = np.where(is_brisk[:, None], 1, np.minimum(harder, _LOOSER**_FRUITLESS))
        fruitless[rows] = np.where(has_moved, 0, fruitless[rows] + 1)
        leeway[rows] *= np.where(has_moved, 1, _LOOSER)[:, None]
        # After a failure, only a point that has never been inside tries again.
        fruitless[np.flatnonzero(rows)[~after.is_usable & axes.contains(best.f[rows])]] = _FRUITLESS
        points, last = points.put(rows, moved), last.put(rows, after)
        old, new = (np.nansum(abs(each.f - levels) / size, axis=1) for each in (best, points))
        best = best.unless(~axes.contains(best.f) | axes.contains(points.f) & (new <= old), points)
    return best.unless(~axes.contains(best.f), last)


def _stride(points: Points, moves: np.ndarray, shortest: np.ndarray, chart: Chart) -> Aims:
    """To change the objectives by `moves`. Those that are NaN there make up for it."""
    is_free, weights = np.isnan(moves), chart.weights(points)
    weights = np.where(weights > 0, weights, chart.eps**_LEAST_WEIGHT) / chart.units(points.f)
    moves, lengths = np.where(is_free, 0, moves), np.fmax(np.abs(moves), shortest)
    scale = np.max(np.where(is_free, 0, weights * lengths), axis=1, keepdims=True) / weights
    owed = np.sum(moves / scale, 1, keepdims=True) / np.maximum(is_free.sum(1, keepdims=True), 1)
    target = points.f + np.where(is_free, -owed * scale, moves)
    return Aims.beside(points, np.ones_like(scale), scale, target=target, sharpness=_GRIP)
