"""Bring a point that passes a steep inequality by its own tiny error back inside."""

import numpy as np

from jaxpareto._corrector.judge import Findings
from jaxpareto._placement.even.chart import HOLDING, Chart
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._result.status import Status

# As a power of the precision, in the constraint's own units. Users test feasibility in those.
_VISIBLE = 0.45
# A margin within the error that is allowed moves nothing, so it grows by this factor a try. Such a
# try does not count. There can be this many more of them, as a constraint's units may be huge.
_GROWTH, _TRIES, _IDLE_TRIES = 4, 6, 20
# A point this many times past what is visible is given up, unless more than this share are.
_PLAINLY, _FEW = 10, 0.1


def inside_constraints(solve: Solve, points: Points, chart: Chart) -> Points:
    margins, tries, eps = np.zeros_like(points.ineq), np.zeros(len(points), int), chart.eps
    for _ in range(_TRIES + _IDLE_TRIES):
        is_visible = points.ineq > eps**_VISIBLE
        rows = is_visible.any(axis=1) & (points.status == Status.CONVERGED) & (tries < _TRIES)
        if not rows.any():
            break
        margins = np.where(is_visible, _GROWTH * np.maximum(margins, points.ineq), margins)
        near = points.take(rows)
        aims = chart.aims(near, chart(near.f), chart.weights(near), HOLDING, is_needed=False)
        moved = solve(aims.replace(margins=margins[rows], tilt=0))
        is_better = (moved.status == Status.CONVERGED) & chart.axes.contains(moved.f)
        is_idle = is_better & np.all(np.abs(moved.x - near.x) <= eps * np.abs(near.x), axis=1)
        tries[rows] += ~is_idle
        points = points.put(rows, near.unless(is_better, moved))
    return points


def without_violations(points: Points, usual: np.ndarray, eps: float) -> Points:
    """Fail the few points that no margin brought inside, as beside a constraint's pole.

    A violation must be plain beside the constraint's `usual` size too, or its units would decide.
    """
    plain = _PLAINLY * eps**_VISIBLE * np.maximum(usual, 1)
    is_outside = np.any(points.ineq > plain, axis=1) & points.is_usable
    failed = points.failed(Findings(is_imprecise=np.True_))
    return points.unless(is_outside & (is_outside.sum() <= max(_FEW * len(points), 1)), failed)
