"""Start from an earlier front: its branches are seeds, and its shape improves every guess."""

from dataclasses import dataclass

import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.cover import thin
from jaxpareto._placement.even.curve import stencils
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, Solver, normalised

_ALIKE = 0.25  # If its ranges differ by more than this in logarithm, it is another front.
_LEAST_POINTS = 8  # Fewer know no more of the shape than a first chart does.


def solve_again(solver: Solver, earlier: Earlier, count: int) -> Found | None:
    """A surface's points, or those at which a curve's branches end. None if all fail."""
    ranges = np.ptp(earlier.f, axis=0)
    solver.scale = np.where(ranges > 0, ranges, np.abs(earlier.f).max(axis=0) + (ranges == 0))
    solver.seen = np.abs(earlier.x).max(axis=0)
    if len(ranges) == 2:
        rows = earlier.branch_ends()
    else:
        rows = thin(earlier.f / solver.scale, count, np.unique(np.argmin(earlier.f, axis=0)))
    old = earlier.take(rows)
    weights = np.maximum(solver.scaled_weights(old.weights), solver.eps**0.5)
    found = solver.solve(weights, old.x, y=old.y, target=old.f, sharpness=LEAD_SHARPNESS)
    return found.take(found.usable) if found.usable.any() else None


@dataclass(frozen=True)
class Prior:
    """An earlier curve, by each point's place f₁ - f₂ in its own ranges."""

    places: np.ndarray
    values: np.ndarray  # The scaled weights, x and y, end to end.

    @staticmethod
    def of(earlier: Earlier | None, pool: Pool) -> "Prior | None":
        if earlier is None:
            return None
        earlier = earlier.take(np.isfinite(pool.axes.chart(earlier.f)).all(axis=1))
        chart = pool.axes.chart(earlier.f)
        if len(chart) < _LEAST_POINTS:
            return None
        ranges = np.ptp(chart, axis=0)
        if not np.all(np.abs(np.log(ranges / pool.scale)) < _ALIKE):
            return None
        places, rows = np.unique((chart - chart.min(axis=0)) / ranges @ [1, -1], return_index=True)
        weights = normalised(earlier.weights * ranges * pool.axes.slopes(earlier.f))
        return Prior(places, np.hstack([weights, earlier.x, earlier.y])[rows])

    def __call__(self, f: np.ndarray) -> np.ndarray:
        nodes, shares = stencils(self.places, np.clip(f @ [1, -1], -1, 1))
        first = self.values[nodes[:, 0]]
        return first + np.einsum("pk,pkv->pv", shares, self.values[nodes] - first[:, None])
