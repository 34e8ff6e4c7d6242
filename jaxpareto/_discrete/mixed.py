"""The front of a problem with both kinds of variable.

The rivals supply seeds, the placer of `points=` follows their pieces and spreads the points, and
the rivals then have the last word on each point.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._corrector.judge import Findings
from jaxpareto._discrete import targets
from jaxpareto._discrete.archive import evenly, is_proper
from jaxpareto._discrete.rivals import Rivals
from jaxpareto._discrete.rounding import within_inequalities
from jaxpareto._discrete.search import Wanted
from jaxpareto._discrete.seeds import Seeder
from jaxpareto._discrete.solver import AssignedSolver
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.cover import ends_first, thin
from jaxpareto._placement.even.curve import Curve
from jaxpareto._placement.even.ends import Loss, has_passed, supports
from jaxpareto._placement.even.feasible import inside_constraints
from jaxpareto._placement.even.limits import onto_limits
from jaxpareto._placement.even.placer import EmptyWindowError, Placed, Placer
from jaxpareto._placement.even.points import Points
from jaxpareto._placement.even.spread import SKETCH, Spread, best_of, within_limits
from jaxpareto._placement.even.surface import REPEAT, Surface
from jaxpareto._placement.even.trail import Terrain, Trail
from jaxpareto._placement.even.walk import walk_all
from jaxpareto._result.status import Status
from jaxpareto._search.news import MARGIN, gains
from jaxpareto._search.sampler import Samples

# Of the targets, in the chart. A coarse search first moves the whole front near to its place.
_CURVE_SPACINGS, _SURFACE_SPACINGS = (0.3, 0.06), (0.4, 0.15)
# Each piece takes a walk of its own, and more would leave only a few points on each.
_MOST_PIECES = 16
_CROWDED = 0.02  # In spacings. Nodes so close would spoil an interpolant.
_FINER = 8  # The model of a curve, beside the spacing of its points.
_CLEARLY = 10  # In errors of the values. A smaller gain on a point does not dominate it.
_PLACINGS = 3  # The points are placed again if rivals beat them by much, but not for ever.


class Mixed:
    """A `Search`."""

    def __init__(self, solve: AssignedSolver, wanted: Wanted) -> None:
        evaluator = solve.evaluator
        self._solve, self._evaluator, self._wanted = solve, evaluator, wanted
        self._lattice, self._axes = evaluator.lattice, wanted.axes
        self._keys, self._is_curve = self._lattice.keys, evaluator.m == 2
        self._rivals = Rivals(solve, wanted)
        self._noise = self._rivals.noise

    @property
    def is_exhaustive(self) -> bool:
        return self._rivals.is_exhaustive

    @property
    def work(self) -> Work:
        return self._solve.inner.work

    @np.errstate(all="ignore")  # Failed solves hold NaN.
    def run(self) -> Spread:
        rivals, evaluator = self._rivals, self._evaluator
        self._solve.survey()
        rivals.chart = Chart.rough(self._axes, evaluator.spreads, self._solve.dtype)
        if len(failures := Seeder(self._solve, rivals, self._wanted).run()):
            return Spread(Placed.apart(failures))
        placed = self._unbeaten_by_steps(self._inside(self._place(self._wanted.points)))
        rivals.refuse_negatives()
        placed = placed.take(np.lexsort(placed.points.f.T[::-1]))
        samples = int(np.sum(~np.isfinite(placed.points.weights).all(axis=1)))
        return Spread(placed, samples=samples, is_unfinished=rivals.is_unfinished)

    @np.errstate(all="ignore")
    def so_far(self) -> Placed:
        best = self._rivals.best
        best = best.take((best.status == Status.CONVERGED) & self._axes.contains(best.f))
        placed = self._unbeaten_by_steps(best_of(best, self._wanted.points, self._axes))
        return placed.take(np.flatnonzero(placed.points.is_usable))

    def checked(self, points: Points, chart: Chart) -> Points:
        """Points that were solved elsewhere, once the rivals have had their turn."""
        self._rivals.chart = chart
        placed = self._unbeaten_by_steps(self._inside(self._unbeaten(Placed.apart(points), False)))
        return placed.points.usable

    def beating(self, point: Points, f: np.ndarray, chart: Chart) -> Points:
        """Of its own assignment or a rival: the point that beats the row f by most, or none."""
        rivals, target = self._rivals, targets.Targets.of(f, point, np.ones_like(f))
        rivals.chart = chart
        rivals.keep(point)
        rivals.improve(lambda: target)
        leads = np.min(chart(f) - chart(rivals.best.f), axis=1)
        return rivals.best.take(np.argsort(-leads)[: int(np.any(leads > _CLEARLY * self._noise))])

    def _place(self, count: int) -> Placed:
        spacings = _CURVE_SPACINGS if self._is_curve else _SURFACE_SPACINGS
        for is_narrowed in range(1 + self._axes.has_limits):
            for spacing in spacings:
                self._rivals.improve(partial(self._targets, spacing, bool(is_narrowed)))
        if self._is_curve and len(np.unique(self._keys(self._rivals.best.x))) > _MOST_PIECES:
            return self._chosen(count, spacings[-1])
        return self._followed(count, spacings[-1])

    def _links(self, spacing: float, is_narrowed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of neighbours among the best points, and their distances.

        It sets the chart to the part of the front that they cover.
        """
        rivals, axes, f = self._rivals, self._axes, self._rivals.best.f
        pairs = targets.links(rivals.chart(f), spacing)
        if is_narrowed:
            low, high = f[pairs].min(axis=1), f[pairs].max(axis=1)
            pairs = pairs[np.all((high >= axes.low) & (low <= axes.high), axis=1)]
        shown = f[axes.contains(f) | (not is_narrowed)]
        rivals.chart = rivals.chart.around(np.vstack([shown, f[pairs.ravel()]]))
        return pairs, np.linalg.norm(np.ptp(rivals.chart(f)[pairs], axis=1), axis=1)

    def _middles(self, spacing: float, is_narrowed: bool) -> tuple[targets.Targets, np.ndarray]:
        pairs, lengths = self._links(spacing, is_narrowed)
        pairs, rivals = pairs[lengths > spacing], self._rivals
        halves = np.full(len(pairs), 1 / 2)
        return targets.along(self._lattice, rivals.best, pairs, halves, rivals.chart), pairs

    def _targets(self, spacing: float, is_narrowed: bool) -> targets.Targets:
        middles, pairs = self._middles(spacing, is_narrowed)
        best, chart = self._rivals.best, self._rivals.chart
        some = best.take(self._axes.contains(best.f) | (not is_narrowed))
        return middles.then(
            targets.past_ends(best, chart), targets.in_gaps(best, pairs, chart),
            targets.sketch(some, chart, spacing),
        )  # fmt: skip

    def _followed(self, count: int, spacing: float) -> Placed:
        rivals, solve, axes = self._rivals, self._solve, self._axes
        front: Placer = (Curve if self._is_curve else Surface)(solve, rivals.chart, solve.none.f)
        front.add(*self._in_runs(rivals.best, spacing))
        for _ in range(_PLACINGS):
            placed = front.place(SKETCH if axes.has_limits else count)
            if axes.has_limits:
                placed = within_limits(front, count, Samples.none(0, 0))
            rivals.chart = front.chart
            placed, best = self._unbeaten(placed), rivals.best
            news = best.take(front.is_news(best.f, MARGIN) & axes.contains(best.f))
            news = news.take(~np.isin(self._keys(news.x), self._keys(front.known.x)))
            if not len(news) or solve.is_tired:
                break
            front.add(*self._in_runs(news, spacing))
        return placed

    def _in_runs(self, seeds: Points, spacing: float) -> tuple[Points, np.ndarray]:
        """Those of one piece become its nodes. As seeds they could lie below its interpolant."""
        z = self._rivals.chart(seeds.f)
        seeds = seeds.take(ends_first(z, len(z), _CROWDED * spacing))
        seeds = seeds.take(np.lexsort((seeds.f[:, 0], self._keys(seeds.x))))
        steps = np.linalg.norm(np.diff(self._rivals.chart(seeds.f), axis=0), axis=1)
        is_convex = supports(seeds.take(slice(-1)), seeds.take(slice(1, None)))
        is_joined = is_convex | (steps < 2 * spacing)
        runs = np.cumsum(np.append(0, ~is_joined | (np.diff(self._keys(seeds.x)) != 0)))
        # The longest go first, and may end the walks of the others early.
        return seeds, np.argsort(np.argsort(-np.bincount(runs), kind="stable"))[runs]

    def _chosen(self, count: int, spacing: float) -> Placed:
        """A curve of many pieces: solve at even places on the line through its points."""
        rivals, losses = self._rivals, self._reach_ends()
        if rivals.is_cheap:
            spacing = min(spacing, 1 / count)
            rivals.improve(lambda: self._middles(spacing, True)[0])
        pairs, lengths = self._links(spacing, True)
        places = np.zeros((0, 2))
        if len(pairs):
            pairs, shares, places = _even_places(
                rivals.chart(rivals.best.f), pairs, lengths, spacing, count
            )
            pairs, shares = pairs[shares > 0], shares[shares > 0]
            new = targets.along(self._lattice, rivals.best, pairs, shares, rivals.chart)
            rivals.improve(lambda: new if rivals.is_cheap else new.take(np.arange(len(pairs))))
        if not len(wanted := rivals.best.take(self._axes.contains(rivals.best.f))):
            raise EmptyWindowError(rivals.best.f, bool(losses))
        z = rivals.chart(wanted.f)
        nearest = np.unique(KDTree(z).query(places if len(places) else z[:1])[1])
        chosen = wanted.take(thin(z, count, nearest, REPEAT))
        return self._unbeaten(Placed(chosen, one := np.zeros(len(chosen), int), one, losses))

    def _reach_ends(self) -> list[Loss]:
        """Walk to the least of each objective, and solve for the points on the limits."""
        rivals, solve, best = self._rivals, self._solve, self._rivals.best
        terrain = Terrain(solve, rivals.chart, best.f, solve.none.f)
        for row, alone in zip(np.argmin(best.f, axis=0), np.eye(2, dtype=bool), strict=True):
            if not has_passed(best.f[row], alone, self._axes):
                Trail(terrain, best.take([row]), alone)
        losses = []
        for trail, end in zip(terrain.trails, walk_all(terrain), strict=True):
            rivals.keep(trail.nodes.then(trail.strays, trail.ahead))
            if end.is_loss:
                index = int(np.argmax(trail.gains))
                losses.append(Loss(end, index, trail.last.f[0, index], is_outer=True))
        pairs = self._links(0, True)[0]
        pairs = pairs[~self._axes.contains(rivals.best.f)[pairs].all(axis=1)].ravel()
        rivals.keep(onto_limits(solve, rivals.best.take(pairs), rivals.chart))
        return losses

    def _unbeaten(self, placed: Placed, is_whole: bool = True) -> Placed:
        """Let the rivals try each point, and then each that takes the place of one."""
        rivals, count = self._rivals, len(placed.points)
        rivals.keep(placed.points)

        def challenged() -> targets.Targets:
            nonlocal placed
            placed = self._replaced(placed, count, is_whole)
            return targets.at_points(placed.points.usable, rivals.chart)

        if not placed.points.is_usable.any() or not len(rivals.best):
            return placed
        rivals.improve(challenged)
        return self._replaced(placed, count, is_whole)

    def _replaced(self, placed: Placed, count: int, is_whole: bool) -> Placed:
        """A dominated point gives way to the one that beats it most evenly.

        On a whole front, an end gives way to a farther one too, and repeats are made up for.
        """
        best, chart, noise = self._rivals.best, self._rivals.chart, self._noise
        points, rows = placed.points, np.flatnonzero(placed.points.is_usable)
        least, most = gains(chart(points.f[rows]), chart(best.f))
        is_better = (least >= -noise) & (most > _CLEARLY * noise)
        if is_whole and len(rows) > 1 and (is_wanted := self._axes.contains(best.f)).any():
            for own, theirs in zip(chart(points.f[rows]).T, chart(best.f).T, strict=True):
                row = np.flatnonzero(is_wanted)[np.argmin(theirs[is_wanted])]
                # Another assignment that reaches farther at all may dominate it on the way.
                is_own = self._keys(best.x[[row]]) == self._keys(points.x[rows[[own.argmin()]]])
                if theirs[row] < own.min() - (REPEAT if is_own[0] else _CLEARLY * noise):
                    is_better[:, np.argmin(own)] = np.arange(len(best)) == row
        if not (is_beaten := is_better.any(axis=0)).any():
            return placed
        winners = np.argmin(np.where(is_better, most - least, np.inf), axis=0)[is_beaten]
        points = points.put(rows[is_beaten], best.take(winners))
        is_kept, f = ~points.is_usable, points.f[rows]
        is_kept[rows] = is_proper(chart(f), noise) & self._axes.contains(f)
        placed = placed._replace(points=points).take(np.flatnonzero(is_kept))
        kept, missing = placed.points.usable, count - len(placed.points)
        if is_whole and len(kept) and missing:
            both = kept.then(best.take(self._axes.contains(best.f)))
            rows = thin(chart(both.f), len(kept) + missing, np.arange(len(kept)), MARGIN)
            placed = placed.then(both.take(rows[len(kept) :]))
        return placed

    def _inside(self, placed: Placed) -> Placed:
        if self._solve.has_tolerance:  # It bounds the violation, and a margin would spoil that.
            return placed
        chart = self._rivals.chart
        points = inside_constraints(self._solve, placed.points, chart)
        return placed._replace(points=within_inequalities(self._evaluator, points, chart))

    def _unbeaten_by_steps(self, placed: Placed) -> Placed:
        """A step that dominates a point as it stands has failed to solve. It comes as a sample."""
        points, chart, evaluator = placed.points, self._rivals.chart, self._evaluator
        # An equality may have looked fixed in the survey, and yet move with x at this assignment.
        violations = evaluator.violations(evaluator.values(points.x)[:, evaluator.m :])
        is_outside = violations[:, : len(self._solve.heeds)] @ (1 - self._solve.heeds) > 0
        failed = points.failed(Findings(is_stuck=np.True_))
        points = points.unless(is_outside & points.is_usable, failed)
        for row in np.flatnonzero(points.is_usable):
            noise = _CLEARLY * self._noise * chart.units(points.f[row])
            if (step := evaluator.better_step(points.x[row], points.f[row], noise)).size:
                points = points.put([row], points.unsolved(step.x, step.f))
        return placed._replace(points=points)


def _even_places(
    z: np.ndarray, pairs: np.ndarray, lengths: np.ndarray, widest: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On a chain of pairs, of which those longer than the `widest` are gaps.

    For each place: its pair, with the nearer point first; its share of the way; and the place.
    """
    parts = np.where(lengths > widest, 1, np.ceil(lengths * _FINER * count / lengths.sum()))
    rows = np.append(np.repeat(np.arange(len(pairs)), parts.astype(int)), len(pairs) - 1)
    shares = np.concatenate([*(np.arange(each) / each for each in parts), [1]])
    line = z[pairs[rows, 0]] + shares[:, None] * (z[pairs[rows, 1]] - z[pairs[rows, 0]])
    picks = evenly(line, count)
    pairs, shares = pairs[rows[picks]], shares[picks]
    pairs = np.where(shares[:, None] > 1 / 2, pairs[:, ::-1], pairs)
    return pairs, np.minimum(shares, 1 - shares), line[picks]
