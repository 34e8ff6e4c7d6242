"""From the ends of a front to its evenly spread points."""

from typing import Any, NamedTuple

import numpy as np

from jaxpareto._placement.even import ends as corners
from jaxpareto._placement.even.curve import spread_along_curve
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.even.surface import spread_over_surface
from jaxpareto._result.status import Status


class Spread(NamedTuple):
    points: Found
    piece: np.ndarray | None
    cuts: dict[int, Status]  # For each objective whose end was cut, why it has no minimiser.
    failures: int  # Of solves that may have left a hole in the front.
    is_drowned: bool = False  # Whether the objectives' rounding error hides a front that exists.


def spread(solver: Solver, count: int, first_solver: Any) -> Spread:
    with np.errstate(invalid="ignore", over="ignore"):  # Failed solves hold NaN.
        ends = corners.find_ends(solver, first_solver)
        if not ends.points.usable.any():
            return Spread(ends.points.take(slice(count)), None, {}, 0)
        cuts = {int(i): Status(int(ends.status[i])) for i in np.flatnonzero(ends.cut)}
        known = ends.points.then(ends.others)
        if (ideal := _ideal_point(solver, known)) is not None:
            apart = np.ptp(ends.points.x, axis=0) > 1e-2 * np.abs(ends.points.x).max()
            return Spread(known.take([ideal]), None, cuts, 0, bool(apart.any()))
        pool = Pool(solver, ends.points)
        _add_seeds(pool, ends)
        if len(solver.scale) == 2:
            rows, piece = spread_along_curve(pool, count, ends.is_rugged)
            failures = pool.failures if piece.any() else 0
            return Spread(pool.points.take(rows), piece.astype(np.int32), cuts, failures)
        rows = spread_over_surface(pool, count, bool(cuts), ends.is_rugged)
        failures = pool.failures if pool.failures > 0.1 * len(pool) else 0
        return Spread(pool.points.take(rows), None, cuts, failures)


def _ideal_point(solver: Solver, known: Found) -> int | None:
    """A row that minimises every objective at once."""
    for row in range(len(known.f)):
        excess = known.f[row] - known.f.min(axis=0)
        if np.all(excess <= corners.resolution(solver, known)):
            return row
    return None


def _add_seeds(pool: Pool, ends: corners.Ends) -> None:
    """Other local minima, and past two objectives the corners where one objective is ignored."""
    solver, m, seeds = pool.solver, len(ends.cut), ends.others
    shares = [corners.CUT] if ends.cut.any() else corners.tie_breaks(solver)
    if ends.is_rugged:  # A minimiser of one objective alone may be only weakly optimal.
        favoured = solver.scaled_weights(seeds.weights) > 0
        seeds = corners.descend_ladder(solver, favoured, seeds, shares)
    if m > 2:
        favoured = ~np.eye(m, dtype=bool)
        for start in (np.asarray(solver.problem.start), ends.points.x.mean(axis=0)):
            found = solver.solve(favoured + shares[0], start)
            if found.usable.any():
                rows = found.usable
                seeds = seeds.then(
                    corners.descend_ladder(solver, favoured[rows], found.take(rows), shares[1:])
                )
    beyond_cut = np.any(seeds.f[:, ends.cut] < ends.points.f.diagonal()[ends.cut], axis=1)
    pool.add(seeds.take(~beyond_cut))
