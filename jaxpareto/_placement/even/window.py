"""The ends of the part of a front that lies within limits."""

import numpy as np

from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.cover import thin
from jaxpareto._placement.even.ends import Ends
from jaxpareto._placement.even.levels import onto_limits
from jaxpareto._placement.even.pool import Pool
from jaxpareto._result.status import Status

_CARRIED = 6  # Points for each objective past the second that are brought onto the limits.
_THERE = 1e-2  # An end with less than this share of its move left has reached its limit.


class EmptyWindowError(Exception):
    """Holds the objectives of the whole front, and whether one of its ends was out of reach."""


def frame(whole: Pool, ends: Ends, axes: Axes) -> Ends:
    """From the `whole` front, whose `ends` those are."""
    solver, m, rows = whole.solver, len(axes.low), whole.nondominated()
    known, scale = whole.points.take(rows), whole.solver.scale
    outside = np.linalg.norm((np.clip(known.f, axes.low, axes.high) - known.f) / scale, axis=1)
    carried = []
    for excess in np.hstack([axes.low - known.f, known.f - axes.high]).T:
        carried.append(np.argsort(np.where(excess > 0, excess, np.inf))[: int((excess > 0).any())])
    if m > 2 and len(beyond := np.flatnonzero(outside > 0)):
        nearest = np.argmin(outside[beyond], keepdims=True)
        carried.append(beyond[thin(whole.scaled(rows[beyond]), _CARRIED * (m - 2), nearest)])
        carried.append(np.intersect1d(beyond, np.argmin(known.f, axis=0)))
    moved = onto_limits(solver, known.take(np.unique(np.concatenate(carried))), axes)

    # Where the front was cut short, it goes on to the limit that ends it.
    is_past = ends.points.f > axes.high
    np.fill_diagonal(is_past, ends.points.f.diagonal() < axes.low)
    is_unreached = ends.is_open & ~np.isin(ends.status, [Status.CONVERGED, Status.UNBOUNDED])
    falls_short = np.zeros(m, bool)
    for objective in np.flatnonzero(ends.is_open & ~is_past.any(axis=1)):
        end, is_own = ends.points.take([objective]), np.arange(m) == objective
        levels = np.where(is_own, axes.low, axes.high)
        if len(finite := np.flatnonzero(np.isfinite(levels))):
            pinned = np.where(np.arange(m) == finite[0], levels, np.nan)
            start, end = end.f[0], onto_limits(solver, end, axes, pinned[None])
            moved = moved.then(end)
            is_there = np.any(np.abs(end.f[0] - levels) <= _THERE * np.abs(end.f[0] - start))
            falls_short[objective] = is_unreached[objective] and not is_there

    known = known.then(moved)
    inside = known.take(Pool(solver, known, axes).nondominated())
    if not len(inside):
        raise EmptyWindowError(known.f[known.usable], bool(is_unreached.any()))
    points = inside.take(np.argmin(inside.f, axis=0))
    is_same = np.all(points.f == ends.points.f, axis=1)
    cut = ends.cut & is_same | falls_short
    return Ends(points, inside, cut, ends.status, ends.is_open & is_same)
