"""Solve points of an earlier front again, as seeds of the new one."""

import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.cover import thin
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, Solver, normalised

_SEEDS_ON_A_CURVE = 12  # Enough to interpolate a small change, as the old points supply the detail.
_STRAY = 0.03  # In ranges. A seed that moves farther has lost its place among the others.


def solve_again(solver: Solver, earlier: Earlier, count: int, axes: Axes) -> Found | None:
    """A surface's points, or a few of a curve's with the ends of its branches. None if all fail."""
    ranges = np.ptp(earlier.f, axis=0)
    solver.scale = np.where(ranges > 0, ranges, np.abs(earlier.f).max(axis=0) + (ranges == 0))
    solver.seen = np.abs(earlier.x).max(axis=0)
    if not axes.contains(earlier.f).all():
        axes = Axes.plain(len(ranges))
    spans = np.ptp(chart := axes.chart(earlier.f), axis=0)
    spans = np.where(spans > 0, spans, solver.scale / axes.slopes(earlier.f[0]))
    first = np.unique(np.argmin(earlier.f, axis=0))
    if len(ranges) == 2:
        count, first = _SEEDS_ON_A_CURVE, earlier.branch_ends()
    rows = thin(chart / spans, count, first)
    old, scale = earlier.take(rows), spans * axes.slopes(earlier.f[rows])
    weights = normalised(old.weights * scale)
    weights = np.where(weights > solver.eps, weights, solver.eps**0.5)  # So that ties are broken.
    # An aim at where the old x now lies does not mind by how much the whole front has moved.
    target = solver.solve(weights, old.x, y=old.y, scale=scale, budget=0).f
    target = np.where(np.isfinite(target), target, old.f)
    found = solver.solve_in_place(
        weights, old.x, earlier.is_supported(rows), _STRAY, y=old.y, target=target, scale=scale,
        sharpness=LEAD_SHARPNESS,
    )  # fmt: skip
    return found.take(found.usable) if found.usable.any() else None
