"""Bring a point that passes a steep inequality by its own tiny error back inside."""

import numpy as np

from jaxpareto._corrector.judge import Findings
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, Solver
from jaxpareto._result.status import Status

# As a power of the precision, in the constraint's own units. Users test feasibility in those.
_VISIBLE = 0.45
# A margin within the error that is allowed moves nothing, so it grows by this factor a try. Such a
# try does not count. There can be this many more of them, as a constraint's units may be huge.
_GROWTH, _TRIES, _IDLE_TRIES = 4, 6, 20
# A point this many times past what is visible is given up, unless more than this share are.
_PLAINLY, _FEW = 10, 0.1


def inside_constraints(pool: Pool, points: Found) -> Found:
    """Under a tolerance the residual bounds the violation, and a margin would spoil that."""
    solver, margins = pool.solver, np.zeros_like(points.ineq)
    tries = np.zeros(len(points), int)
    for _ in range((_TRIES + _IDLE_TRIES) * (solver.job.settings.tol is None)):
        is_visible = points.ineq > solver.eps**_VISIBLE
        rows = is_visible.any(axis=1) & (points.status == Status.CONVERGED) & (tries < _TRIES)
        if not rows.any():
            break
        margins = np.where(is_visible, _GROWTH * np.maximum(margins, points.ineq), margins)
        near = points.take(rows)
        moved = pool.solve(
            pool.scaled_weights(near.f, near.weights), near.x, near.f, near=near,
            sharpness=LEAD_SHARPNESS, margins=margins[rows], is_long_shot=True,
        )  # fmt: skip
        is_better = (moved.status == Status.CONVERGED) & pool.axes.contains(moved.f)
        is_idle = is_better & np.all(np.abs(moved.x - near.x) <= solver.eps * np.abs(near.x), 1)
        tries[rows] += ~is_idle
        points = points.put(rows, near.unless(is_better, moved))
    return points


def without_violations(solver: Solver, points: Found, usual: np.ndarray) -> Found:
    """Fail the few points that no margin brought inside, as beside a constraint's pole.

    A violation must be plain beside the constraint's `usual` size too, or its units would decide.
    """
    plain = _PLAINLY * solver.eps**_VISIBLE * np.maximum(usual, 1)
    is_outside = np.any(points.ineq > plain, axis=1) & points.usable
    is_open = solver.job.settings.tol is None and is_outside.mean() <= _FEW
    return points.failed(is_outside & is_open, Findings(is_imprecise=np.True_))
