"""On a log axis, follow the front toward each end for as long as the precision resolves it."""

import numpy as np

from jaxpareto._path.accuracy import promised_accuracy
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.ends import Ends, resolution
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.levels import positive_weights, stride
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

    points, rungs, cut = (
        ends.points,
        [ends.others.take(axes.contains(ends.others.f))],
        ends.cut.copy(),
    )
    is_open = cut.copy()
    for objective in range(m):
        end = ends.points.take([objective])
        is_sound = not cut[objective] and _is_resolved(solver, end, axes, noise)
        climbed = _climb(solver, middle, objective, axes, end if is_sound else None)
        rungs.append(climbed)
        if not is_sound:
            points = points.put(np.arange(m) == objective, climbed.take([-1]))
            is_open[objective] = True
            # To stop where the precision does is what was asked for.
            cut[objective] &= ends.status[objective] not in (Status.IMPRECISE, Status.CONVERGED)
            cut[objective] &= ends.status[objective] == Status.UNBOUNDED or len(climbed) == 1
    return ends._replace(points=points, others=rungs[0].then(*rungs[1:]), cut=cut, is_open=is_open)


def _is_resolved(solver: Solver, point: Found, axes: Axes, noise: np.ndarray) -> bool:
    """An end's own value is told from zero by the weighted sum's error there."""
    is_own = point.weights[0] > 1 / 2
    least = np.where(is_own, point.blur[0] / _RESOLVED + solver.eps**2 * point.swing[0], 0)
    return bool(np.all((axes.logs * point.f[0] > least) | (axes.logs == 0)))


def _climb(solver: Solver, point: Found, objective: int, axes: Axes, end: Found | None) -> Found:
    """Strides that lower `objective`, each by a rung of the axis that changes fastest."""
    rungs, is_log = point, axes.logs != 0
    falls = np.where(np.arange(len(is_log)) == objective, -1, 1)
    for _ in range(_MOST_RUNGS):
        f, sizes = point.f[0], np.where(is_log, np.abs(point.f[0]), solver.scale)
        stakes = positive_weights(solver, point)[0] * sizes
        other = np.argmax(np.where(falls > 0, stakes, 0))
        pace = objective if stakes[objective] < stakes[other] else other
        moves = np.full_like(point.f, np.nan)
        grown = f[pace] * _RUNG ** (falls[pace] * axes.logs[pace]) - f[pace]
        moves[0, pace] = grown if is_log[pace] else falls[pace] * sizes[pace] / 2
        if pace != objective and len(f) > 2:  # With more objectives, only this one must fall.
            moves[0] = np.where(
                falls < 0,
                -np.abs(moves[0, pace]) * stakes[pace] / sizes[pace] * sizes / stakes,
                np.nan,
            )
        point = stride(solver, point, moves, np.zeros_like(moves))
        changes = falls * (point.f[0] - f) / sizes
        is_felt = min(changes[objective], np.max(changes[falls > 0])) > promised_accuracy(
            solver.dtype
        )
        span = np.abs(axes.chart(point.f) - axes.chart(rungs.f[:1]))[0, is_log].max()
        if not (point.status[0] == Status.CONVERGED and is_felt and span < -2 * np.log(solver.eps)):
            break
        rungs = rungs.then(point)
        if end is not None and np.all(np.abs(point.f - end.f) < _AT_THE_END * sizes):
            break
    return rungs
