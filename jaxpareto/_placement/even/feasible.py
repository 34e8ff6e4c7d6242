"""Bring a point that passes a steep inequality by its own tiny error back inside."""

import numpy as np

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, Solver
from jaxpareto._result.status import Status

# As a power of the precision, in the constraint's own units. Users test feasibility in those.
_VISIBLE = 0.45
# A margin within the error that is allowed moves nothing, so it grows by this factor a try.
_GROWTH, _TRIES = 4, 6
# A point this many times past what is visible is given up, unless more than this share are.
_PLAINLY, _FEW = 10, 0.1


def inside_constraints(pool: Pool, points: Found) -> Found:
    """Under a tolerance the residual bounds the violation, and a margin would spoil that."""
    solver, margins = pool.solver, np.zeros_like(points.ineq)
    for _ in range(_TRIES * (solver.job.settings.tol is None)):
        is_visible = points.ineq > solver.eps**_VISIBLE
        if not (rows := is_visible.any(axis=1) & (points.status == Status.CONVERGED)).any():
            break
        margins = np.where(is_visible, _GROWTH * np.maximum(margins, points.ineq), margins)
        near = points.take(rows)
        moved = pool.solve(
            pool.scaled_weights(near.f, near.weights), near.x, near.f, near=near,
            sharpness=LEAD_SHARPNESS, margins=margins[rows], is_long_shot=True,
        )  # fmt: skip
        is_better = (moved.status == Status.CONVERGED) & pool.axes.contains(moved.f)
        points = points.put(rows, near.unless(is_better, moved))
    return points


def without_violations(solver: Solver, points: Found) -> Found:
    """Fail the few points that no margin brought inside, as beside a constraint's pole."""
    is_outside = np.any(points.ineq > _PLAINLY * solver.eps**_VISIBLE, axis=1) & points.usable
    is_open = solver.job.settings.tol is None and is_outside.mean() <= _FEW
    return points.failed(is_outside & is_open, Status.IMPRECISE)
