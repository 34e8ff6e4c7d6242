"""Place the points of a front between given ends."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.cover import Voids
from jaxpareto._placement.even.curve import spread_along_curve
from jaxpareto._placement.even.ends import Ends, seeds
from jaxpareto._placement.even.explore import Explorer
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.prior import Prior
from jaxpareto._placement.even.ranges import resolution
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
    samples: int = 0  # Among the points: those that are better than any that could be solved.
    is_unfinished: bool = False  # Whether the search was still finding better points.


class Layout(NamedTuple):
    ends: Ends
    pool: Pool
    place: Callable[[], Spread]  # Call it again once the pool has grown.


def lay_out(solver: Solver, ends: Ends, count: int, axes: Axes, earlier: Earlier | None) -> Layout:
    pool = Pool(solver, ends.points, axes)
    if not ends.points.usable.any():
        return Layout(ends, pool, partial(Spread, ends.points.take(slice(count)), cuts={}))
    cuts = {int(i): Status(int(ends.status[i])) for i in np.flatnonzero(ends.cut)}
    known = ends.points.then(ends.others)
    ties = 0 if axes.has_limits else resolution(solver, known)  # A range may be very narrow.
    if len(ideal := np.flatnonzero(np.all(known.f - known.f.min(axis=0) <= ties, axis=1))):
        point = known.take(ideal[:1])  # It minimises every objective.
        apart = np.ptp(ends.points.x, axis=0) > _APART * np.abs(ends.points.x).max()
        is_drowned = bool(apart.any() and np.all(solver.eps**0.5 * np.abs(point.f) > point.swing))
        alone = partial(Spread, point, cuts, is_drowned=is_drowned)
        return Layout(ends, Pool(solver, point, axes), alone)
    pool.add(seeds(solver, ends, with_corners=not axes.has_limits))
    if len(solver.scale) > 2:
        carried = 0 if earlier is None else len(pool)
        return Layout(ends, pool, partial(_over_surface, pool, Voids(pool), count, cuts, carried))
    pool.prior = Prior.of(earlier, axes, pool.scale)
    return Layout(ends, pool, partial(_along_curve, pool, Explorer(pool, count), count, cuts))


def _along_curve(pool: Pool, explorer: Explorer, count: int, cuts: dict[int, Status]) -> Spread:
    rows, piece = spread_along_curve(pool, explorer, count)
    failures = pool.failures if piece.any() else 0
    return Spread(pool.points.take(rows), cuts, piece.astype(np.int32), failures)


def _over_surface(
    pool: Pool, voids: Voids, count: int, cuts: dict[int, Status], carried: int
) -> Spread:
    rows = spread_over_surface(pool, voids, count, bool(cuts), carried)
    failures = pool.failures if pool.failures > _MANY_FAILURES * len(pool) else 0
    return Spread(pool.points.take(rows), cuts, failures=failures)
