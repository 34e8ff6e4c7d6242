"""From a start to an evenly spread front, which is placed again while a contest has news."""

from collections.abc import Callable

import moocore
import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.again import solve_again
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.contest import Contest, only_weakly_optimal
from jaxpareto._placement.even.cover import REPEAT, thin
from jaxpareto._placement.even.decades import over_decades
from jaxpareto._placement.even.ends import find_ends
from jaxpareto._placement.even.feasible import inside_constraints, without_violations
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.layout import Layout, Spread, lay_out
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.even.window import frame
from jaxpareto._result.analysis import scaled
from jaxpareto._result.status import Status
from jaxpareto._search.news import MARGIN, beats
from jaxpareto._search.sampler import Samples

_ROUNDS = 16  # Of a contest, at the usual effort. It ends one whose branches never run out.
_SKETCH = 20  # Points over a whole convex front, of which only a part is wanted.


def spread(
    solver: Solver, count: int, axes: Axes, contest: Contest | None, earlier: Earlier | None
) -> Spread:
    with np.errstate(all="ignore"):  # Failed solves hold NaN.
        whole = Axes.plain(len(axes.logs))._replace(logs=axes.logs)
        known = None if earlier is None else solve_again(solver, earlier, count, whole)
        solver.is_frugal = _scout_ahead(contest, is_warm=known is not None)
        is_sketch = axes.has_limits and not solver.is_frugal

        def chart(known: Found | None) -> Layout:
            ends = find_ends(solver, known, contest.leads() if contest else None)
            if axes.logs.any() and ends.points.usable.any():
                ends = over_decades(solver, ends, whole)
            return lay_out(
                solver, ends, min(count, _SKETCH) if is_sketch else count, whole, earlier
            )

        layout = chart(known)
        result = layout.place()
        if contest is not None:
            layout, result = _contest(contest, layout, result, chart)
        solver.is_frugal, contested = False, layout.pool
        if axes.has_limits and len(layout.pool.nondominated()):
            layout = lay_out(solver, frame(layout.pool, layout.ends, axes), count, axes, earlier)
            result = layout.place()._replace(is_unfinished=result.is_unfinished)
        points = inside_constraints(layout.pool, result.points)
        if contest is None:
            return result._replace(points=points)
        if contest.leads() is not None:  # Feasible samples show that there is room inside.
            points = without_violations(solver, points, contest.scout.sampler.usual)
        samples = contest.unsolved(contested, layout.pool)
        return _with_samples(result._replace(points=points), layout.pool, samples, contest, count)


def best_of(found: Found, count: int, axes: Axes) -> Found:
    """For a run that was stopped: at most `count` distinct nondominated points, well spread."""
    if not len(found):
        return found
    found = found.take(moocore.is_nondominated(found.f))
    f = scaled(axes.chart(found.f))
    rows = _thinned(f, count, REPEAT)
    return found.take(rows[np.argsort(f[rows, 0], kind="stable")])


def _thinned(f: np.ndarray, count: int, least: float = 0) -> np.ndarray:
    """The ends first."""
    return thin(f, count, np.unique(np.argmin(f, axis=0))[:count], least)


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


def _contest(
    contest: Contest, layout: Layout, result: Spread, chart: Callable[[Found | None], Layout]
) -> tuple[Layout, Spread]:
    scout, solver = contest.scout, layout.pool.solver
    if np.all(result.points.status == Status.NOT_FINITE) and not scout.box.is_given:
        return layout, result  # The start is at fault, and nothing says where else to look.
    is_pruned = False
    for _ in range(int(_ROUNDS * solver.effort)):
        ends, pool = layout.ends, layout.pool
        has_gap = result.piece is not None and result.piece.any()
        scout.is_rugged |= bool(has_gap or result.failures or not ends.points.usable.all())
        news = contest.round(pool, ends)
        # Placing the points again can make new weak ones, so that alone is done only once.
        weak = only_weakly_optimal(pool) if scout.has_bulge and not is_pruned else news[:0]
        is_pruned = not len(news) and (is_pruned or len(weak) > 0)
        pool.discard(weak)
        if len(news) or len(weak):
            is_unreached = np.any(ends.cut & (ends.status != Status.UNBOUNDED))
            needs_ends = bool(is_unreached and scout.has_evolved) or _moves_an_end(pool, news, weak)
        elif solver.is_frugal and _needs_the_rescue(contest, pool, result):
            solver.is_frugal, needs_ends = False, True
        elif scout.is_gaining and scout.can_evolve:
            continue
        else:
            return layout, result._replace(is_unfinished=scout.is_gaining and scout.has_bulge)
        if needs_ends:
            layout = chart(pool.points.take(pool.nondominated()) or None)
        result = layout.place()
        if solver.is_tired:
            break
    return layout, result._replace(is_unfinished=contest.is_improving)


def _needs_the_rescue(contest: Contest, pool: Pool, result: Spread) -> bool:
    return bool(result.cuts or not result.points.usable.all() or contest.unmatched(pool).size)


def _moves_an_end(pool: Pool, news: np.ndarray, weak: np.ndarray) -> bool:
    m = len(pool.scale)
    if len(pool) - len(news) < m or not pool.points.usable[:m].all() or np.any(weak < m):
        return True
    ends, f = pool.scaled(np.arange(m)), pool.scaled(news)
    return bool(np.any(f < ends.diagonal() - MARGIN) or beats(ends, f).any())


def _with_samples(
    result: Spread, pool: Pool, samples: Samples, contest: Contest, count: int
) -> Spread:
    """Samples that no solve could match take the place of the points that they dominate.

    Where samples find nothing either, a failed solve has left no hole, and is left out.
    """
    points = result.points
    is_searched = contest.scout.has_evolved and points.usable.any()
    if not samples.size and (points.usable.all() or not is_searched):
        return result._replace(failures=result.failures * (not is_searched))
    is_beaten = beats(pool.scale_down(points.f), pool.scale_down(samples.f)).any(axis=0)
    is_kept = points.usable & ~is_beaten
    piece = np.zeros(len(points), np.int32) if result.piece is None else result.piece
    piece = (piece + np.cumsum(~is_kept, dtype=np.int32))[is_kept]
    both = points.take(is_kept).then(points.unsolved(samples.x, samples.f))
    rows = _thinned(pool.scale_down(both.f), count)
    rows = rows[np.argsort(both.f[rows, 0], kind="stable")]
    piece = np.append(piece, np.full(samples.size, -1, np.int32))[rows]
    return result._replace(
        points=both.take(rows),
        piece=None if result.piece is None else piece,
        samples=int(np.sum(~both.usable[rows])),
        failures=0,
    )
