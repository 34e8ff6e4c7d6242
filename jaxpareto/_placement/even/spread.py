"""From the ends of a front to its evenly spread points, again while a contest has news."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even import ends as corners
from jaxpareto._placement.even.again import Prior, solve_again
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.contest import Contest, only_weakly_optimal
from jaxpareto._placement.even.cover import Voids, thin
from jaxpareto._placement.even.curve import spread_along_curve
from jaxpareto._placement.even.decades import over_decades
from jaxpareto._placement.even.explore import Explorer
from jaxpareto._placement.even.feasible import inside_constraints
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.even.surface import spread_over_surface
from jaxpareto._placement.even.window import frame
from jaxpareto._placement.search.news import MARGIN, beats
from jaxpareto._result.status import Status

_APART = 1e-2  # Ends that differ by this share of x's size are different minimisers.
_MANY_FAILURES = 0.1  # A surface makes up for fewer than this share of failed solves.
_ROUNDS = 16  # Of a contest, at the usual effort. It ends one whose branches never run out.
_SKETCH = 20  # Points over a whole convex front, of which only a part is wanted.


class Spread(NamedTuple):
    points: Found
    cuts: dict[int, Status]  # For each objective whose end was cut, why it has no minimiser.
    piece: np.ndarray | None = None
    failures: int = 0  # Of solves that may have left a hole in the front.
    is_drowned: bool = False  # Whether the objectives' rounding error hides a front that exists.
    samples: int = 0  # Among the points: those that are better than any that could be solved.
    is_unfinished: bool = False  # Whether the search was still finding better points.


class _Map(NamedTuple):
    """A front from one set of ends."""

    ends: corners.Ends
    pool: Pool
    place: Callable[[], Spread]


def spread(
    solver: Solver, count: int, axes: Axes, contest: Contest | None, earlier: Earlier | None
) -> Spread:
    with np.errstate(all="ignore"):  # Failed solves hold NaN.
        whole = Axes.plain(len(axes.logs))._replace(logs=axes.logs)
        known = None if earlier is None else solve_again(solver, earlier, whole, count)
        solver.is_frugal = _scout_ahead(contest, is_warm=known is not None)
        is_sketch = axes.has_limits and not solver.is_frugal

        def chart(known: Found | None) -> _Map:
            ends = corners.find_ends(solver, known, contest.leads() if contest else None)
            if axes.logs.any() and ends.points.usable.any():
                ends = over_decades(solver, ends, whole)
            return _map(solver, ends, min(count, _SKETCH) if is_sketch else count, whole, earlier)

        found = chart(known)
        result = found.place()
        if contest is not None:
            found, result = _contest(contest, found, result, chart)
        solver.is_frugal = False
        if axes.has_limits and len(found.pool.nondominated()):
            found = _map(solver, frame(found.pool, found.ends, axes), count, axes, earlier)
            result = found.place()._replace(is_unfinished=result.is_unfinished)
        result = result if contest is None else _with_samples(result, found.pool, contest, count)
        return result._replace(points=inside_constraints(found.pool, result.points))


def _scout_ahead(contest: Contest | None, is_warm: bool) -> bool:
    """Within bounds, sampling needs no solved point, so it runs while the corrector compiles.

    Says whether there are samples to show what doing without the rescue has cost.
    """
    if contest is None or not contest.scout.box.is_given:
        return False
    contest.scout.look()
    if not is_warm:
        contest.scout.evolve(is_wary=False)
    return contest.leads() is not None


def _map(
    solver: Solver, ends: corners.Ends, count: int, axes: Axes, earlier: Earlier | None
) -> _Map:
    pool = Pool(solver, ends.points, axes)
    if not ends.points.usable.any():
        return _Map(ends, pool, partial(Spread, ends.points.take(slice(count)), cuts={}))
    cuts = {int(i): Status(int(ends.status[i])) for i in np.flatnonzero(ends.cut)}
    known = ends.points.then(ends.others)
    is_least = known.f - known.f.min(axis=0) <= corners.resolution(solver, known) * (
        not axes.has_limits
    )
    if len(ideal := np.flatnonzero(is_least.all(axis=1))):  # It minimises every objective.
        apart = np.ptp(ends.points.x, axis=0) > _APART * np.abs(ends.points.x).max()
        point = known.take(ideal[:1])
        is_drowned = bool(apart.any() and np.all(solver.eps**0.5 * np.abs(point.f) > point.swing))
        return _Map(
            ends, Pool(solver, point, axes), partial(Spread, point, cuts, is_drowned=is_drowned)
        )
    pool.add(corners.seeds(solver, ends, with_corners=not axes.has_limits))
    if len(solver.scale) > 2:
        return _Map(ends, pool, partial(_over_surface, pool, Voids(pool), count, cuts))
    pool.prior = Prior.of(earlier, pool)
    return _Map(ends, pool, partial(_along_curve, pool, Explorer(pool, count), count, cuts))


def _along_curve(pool: Pool, explorer: Explorer, count: int, cuts: dict[int, Status]) -> Spread:
    rows, piece = spread_along_curve(pool, explorer, count)
    return Spread(
        pool.points.take(rows), cuts, piece.astype(np.int32), pool.failures * bool(piece.any())
    )


def _over_surface(pool: Pool, voids: Voids, count: int, cuts: dict[int, Status]) -> Spread:
    rows = spread_over_surface(pool, voids, count, bool(cuts))
    failures = pool.failures if pool.failures > _MANY_FAILURES * len(pool) else 0
    return Spread(pool.points.take(rows), cuts, failures=failures)


def _contest(
    contest: Contest, found: _Map, result: Spread, chart: Callable[[Found | None], _Map]
) -> tuple[_Map, Spread]:
    scout, solver = contest.scout, found.pool.solver
    if np.all(result.points.status == Status.NOT_FINITE) and not scout.box.is_given:
        return found, result  # The start is at fault, and nothing says where else to look.
    for _ in range(int(_ROUNDS * solver.effort)):
        ends, pool = found.ends, found.pool
        is_endless = ends.is_open & np.isin(ends.status, [Status.UNBOUNDED, Status.CONVERGED])
        contest.floor = np.where(is_endless, ends.points.f.diagonal(), -np.inf)
        has_gap = result.piece is not None and result.piece.any()
        scout.is_rugged |= bool(has_gap or result.failures or not ends.points.usable.all())
        news = contest.round(pool)
        rows = np.zeros(0, int) if news is None else pool.add(news)
        weak = only_weakly_optimal(pool) if scout.is_rugged else rows[:0]
        pool.discard(weak)
        is_flawed = result.cuts or not result.points.usable.all()
        if (
            not len(rows) + len(weak)
            and solver.is_frugal
            and (is_flawed or contest.unmatched(pool).size)
        ):
            solver.is_frugal = False
            found = chart(pool.points.take(pool.nondominated()) or None)
        elif not len(rows) + len(weak):
            if scout.is_gaining and scout.can_evolve:
                continue
            return found, result._replace(is_unfinished=scout.is_gaining)
        elif _moves_an_end(pool, rows, weak):
            found = chart(pool.points.take(pool.nondominated()))
        result = found.place()
        if solver.is_tired:
            break
    return found, result._replace(is_unfinished=True)


def _moves_an_end(pool: Pool, news: np.ndarray, weak: np.ndarray) -> bool:
    m = len(pool.scale)
    if len(pool) - len(news) < m or not pool.points.usable[:m].all() or np.any(weak < m):
        return True
    ends, f = pool.scaled(np.arange(m)), pool.scaled(news)
    return bool(np.any(f < ends.diagonal() - MARGIN) or beats(ends, f).any())


def _with_samples(result: Spread, pool: Pool, contest: Contest, count: int) -> Spread:
    """Samples that no solve could match take the place of the points that they dominate.

    Where samples find nothing either, a failed solve has left no hole, and is left out.
    """
    samples, points = contest.unmatched(pool), result.points
    samples = samples.take(pool.axes.contains(samples.f))
    is_searched = contest.scout.has_evolved and points.usable.any()
    if not samples.size and (points.usable.all() or not is_searched):
        return result._replace(failures=result.failures * (not is_searched))
    is_kept = points.usable & ~beats(pool.scale_down(points.f), pool.scale_down(samples.f)).any(
        axis=0
    )
    piece = np.zeros(len(points), np.int32) if result.piece is None else result.piece
    piece = (piece + np.cumsum(~is_kept, dtype=np.int32))[is_kept]
    both = points.take(is_kept).then(points.unsolved(samples.x, samples.f))
    scaled = pool.scale_down(both.f)
    rows = thin(scaled, count, np.unique(np.argmin(scaled, axis=0))[:count])
    rows = rows[np.argsort(both.f[rows, 0], kind="stable")]
    piece = np.append(piece, np.full(samples.size, -1, np.int32))[rows]
    return result._replace(
        points=both.take(rows),
        piece=None if result.piece is None else piece,
        samples=int(np.sum(~both.usable[rows])),
        failures=0,
    )
