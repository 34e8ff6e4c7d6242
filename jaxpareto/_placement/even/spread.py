"""From the ends of a front to its evenly spread points."""

from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even import ends as corners
from jaxpareto._placement.even.curve import spread_along_curve
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.even.surface import spread_over_surface
from jaxpareto._result.status import Status

_APART = 1e-2  # Ends that differ by this share of x's size are different minimisers.
_MANY_FAILURES = 0.1  # A surface makes up for fewer than this share of failed solves.


class Spread(NamedTuple):
    points: Found
    cuts: dict[int, Status]  # For each objective whose end was cut, why it has no minimiser.
    piece: np.ndarray | None = None
    failures: int = 0  # Of solves that may have left a hole in the front.
    is_drowned: bool = False  # Whether the objectives' rounding error hides a front that exists.


def spread(solver: Solver, count: int) -> Spread:
    with np.errstate(invalid="ignore", over="ignore"):  # Failed solves hold NaN.
        ends = corners.find_ends(solver)
        if not ends.points.usable.any():
            return Spread(ends.points.take(slice(count)), cuts={})
        cuts = {int(i): Status(int(ends.status[i])) for i in np.flatnonzero(ends.cut)}
        known = ends.points.then(ends.others)
        is_least = known.f - known.f.min(axis=0) <= corners.resolution(solver, known)
        if len(ideal := np.flatnonzero(is_least.all(axis=1))):  # It minimises every objective.
            apart = np.ptp(ends.points.x, axis=0) > _APART * np.abs(ends.points.x).max()
            return Spread(known.take(ideal[:1]), cuts, is_drowned=bool(apart.any()))
        pool = Pool(solver, ends.points)
        _add_seeds(pool, ends)
        if len(solver.scale) == 2:
            rows, piece = spread_along_curve(pool, count, ends.is_rugged)
            failures = pool.failures if piece.any() else 0
            return Spread(pool.points.take(rows), cuts, piece.astype(np.int32), failures)
        rows = spread_over_surface(pool, count, bool(cuts), ends.is_rugged)
        failures = pool.failures if pool.failures > _MANY_FAILURES * len(pool) else 0
        return Spread(pool.points.take(rows), cuts, failures=failures)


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
            if (rows := found.usable).any():
                found = corners.descend_ladder(solver, favoured[rows], found.take(rows), shares[1:])
                seeds = seeds.then(found)
    beyond_cut = np.any(seeds.f[:, ends.cut] < ends.points.f.diagonal()[ends.cut], axis=1)
    pool.add(seeds.take(~beyond_cut))
