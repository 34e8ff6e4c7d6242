"""On a log axis, follow the front toward each end for as long as the precision resolves it."""

import numpy as np

from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.ends import Ends
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.levels import positive_weights, stride
from jaxpareto._placement.even.ranges import resolution
from jaxpareto._placement.even.solver import Solver
from jaxpareto._result.status import Status

_RUNG = 10.0  # The factor by which a stride tries to change an objective.
_MOST_RUNGS = 120  # Enough for the decades that float64 can resolve.
_RESOLVED = 1e-3  # A value's own error may be this share of it.
_AT_THE_END = 1e-2  # A point whose logarithms are all this near to the end's has reached it.


class NotPositiveError(Exception):
    """Holds the index of an objective on a log axis, and a value of it that has no logarithm."""


def over_decades(solver: Solver, ends: Ends, axes: Axes) -> Ends:
    """Ends that have logarithms, and the rungs on the way to them."""
    known, m = ends.points.then(ends.others), len(axes.logs)
    signed = np.where(axes.logs == 0, np.inf, axes.logs * known.f)
    noise = resolution(solver, ends.points) + promised_accuracy(solver.dtype) * solver.scale
    is_positive = np.all(signed > 0, axis=1)
    if (wrong := (signed.min(axis=0) < -noise) | (signed.max(axis=0) <= 0)).any():
        index = int(np.argmax(wrong))
        raise NotPositiveError(index, float(signed[:, index].min()))
    if not is_positive.any():
        return ends
    inner = known.take(is_positive)
    middle = inner.take([np.argmin(np.max((inner.f - ends.points.f.diagonal()) / solver.scale, 1))])

    points, others = ends.points, ends.others.take(axes.contains(ends.others.f))
    cut, is_open = ends.cut.copy(), ends.cut.copy()
    for objective in range(m):
        end = ends.points.take([objective])
        is_sound = not cut[objective] and _is_resolved(solver, end, middle, axes)
        starts = middle.then(others.take(_is_distinct(solver, others, objective, axes)))
        start = starts.take([np.argmin(starts.f[:, objective])])
        climbed = _climb(solver, start, objective, axes, end if is_sound else None)
        others = others.then(climbed)
        if not is_sound:
            points = points.put(np.arange(m) == objective, climbed.take([-1]))
            is_open[objective] = True
            # To stop where the precision does is what was asked for.
            is_stuck = climbed.f[-1, objective] == middle.f[0, objective]
            is_stuck &= ends.status[objective] != Status.IMPRECISE
            cut[objective] &= is_stuck or ends.status[objective] == Status.UNBOUNDED
    return ends._replace(points=points, others=others, cut=cut, is_open=is_open)


def _is_resolved(solver: Solver, end: Found, middle: Found, axes: Axes) -> bool:
    """Whether its values are clear of the zero that an error in x would leave.

    At a smooth minimum that error counts as its square.
    """
    accuracy = promised_accuracy(solver.dtype) ** (1 if solver.has_kinks else 2)
    floors = accuracy * np.abs(middle.f)
    return bool(np.all((axes.logs * end.f > floors) | (axes.logs == 0)))


def _is_distinct(solver: Solver, points: Found, objective: int, axes: Axes) -> np.ndarray:
    """Whether each point's value of `objective` stands clear of its error, and costs something."""
    stakes = points.weights * np.where(axes.logs == 0, solver.scale, np.abs(points.f))
    is_sharp = points.blur < _RESOLVED * stakes[:, objective]
    costs = np.delete(stakes, objective, axis=1).max(axis=1)
    is_dear = _RUNG * stakes[:, objective] > promised_accuracy(solver.dtype) * costs
    return is_sharp & is_dear & (points.status == Status.CONVERGED)


def _climb(solver: Solver, point: Found, objective: int, axes: Axes, end: Found | None) -> Found:
    """Strides that lower `objective`, each by a rung of the axis that changes fastest."""
    rungs, is_own = point, np.arange(len(axes.logs)) == objective
    for _ in range(_MOST_RUNGS):
        f, sizes = point.f[0], np.where(axes.logs == 0, solver.scale, np.abs(point.f[0]))
        moves = _next_rung(axes, f, sizes, positive_weights(solver, point)[0], objective)
        point = stride(solver, point, moves[None], np.zeros_like(point.f))
        changes = (point.f[0] - f) / sizes
        is_felt = min(-changes[objective], changes[~is_own].max()) > promised_accuracy(solver.dtype)
        is_felt &= _is_distinct(solver, point, objective, axes)[0]
        span = np.abs(axes.chart(point.f) - axes.chart(rungs.f[:1]))[0, axes.logs != 0].max()
        if not (is_felt and span < -2 * np.log(solver.eps)):
            break
        rungs = rungs.then(point)
        if end is not None and np.all(np.abs(point.f - end.f) < _AT_THE_END * sizes):
            break
    return rungs


def _next_rung(
    axes: Axes, f: np.ndarray, sizes: np.ndarray, weights: np.ndarray, objective: int
) -> np.ndarray:
    """The moves for a stride. Of two objectives, the one with less at stake changes faster."""
    is_own, stakes = np.arange(len(f)) == objective, weights * sizes
    other = np.argmax(np.where(is_own, 0, stakes))
    pace, sign = (objective, -1) if stakes[objective] < stakes[other] else (other, 1)
    log = axes.logs[pace]
    move = f[pace] * (_RUNG ** (sign * log) - 1) if log else sign * sizes[pace] / 2
    if len(f) > 2:  # The others may share the loss as they like.
        return np.where(is_own, -abs(move) * weights[pace] / weights[objective], np.nan)
    return np.where(np.arange(2) == pace, move, np.nan)
