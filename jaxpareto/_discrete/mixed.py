"""The front of a problem with both kinds of variable.

The rivals supply seeds, the placer of `points=` follows their pieces and spreads the points, and
the rivals then have the last word on each point.
"""

import numpy as np

from jaxpareto._discrete import targets
from jaxpareto._discrete.archive import evenly, is_proper
from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._discrete.rivals import Rivals
from jaxpareto._discrete.search import Wanted
from jaxpareto._discrete.seeds import Seeder
from jaxpareto._discrete.solver import AssignedSolver
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.curve import Curve
from jaxpareto._placement.even.feasible import inside_constraints
from jaxpareto._placement.even.placer import EmptyWindowError, Placed, Placer
from jaxpareto._placement.even.points import Points
from jaxpareto._placement.even.spread import SKETCH, Spread, best_of, within_limits
from jaxpareto._placement.even.surface import REPEAT, Surface
from jaxpareto._result.status import Status
from jaxpareto._search.news import MARGIN, gains
from jaxpareto._search.sampler import Samples

_CURVE_SPACING, _SURFACE_SPACING = 0.04, 0.1  # Of the seeds, in the chart.
_MOST_PIECES = 12
_CHOICES = 3  # Solved points for each that is chosen, where the pieces are too many to follow.
_PLACINGS = 3  # The points are placed again if rivals beat them by much, but not for ever.


class Mixed:
    """A `Search`."""

    def __init__(self, solve: AssignedSolver, evaluator: Evaluator, wanted: Wanted) -> None:
        self._solve, self._evaluator, self._wanted = solve, evaluator, wanted
        self._keys, self._axes, self._is_curve = (
            evaluator.lattice.keys,
            wanted.axes,
            evaluator.m == 2,
        )
        self._rivals = Rivals(solve, evaluator, wanted)
        self._noise = promised_accuracy(solve.dtype) / 10

    @property
    def is_exhaustive(self) -> bool:
        return self._rivals.is_exhaustive

    @property
    def work(self) -> Work:
        return self._solve.inner.work

    @np.errstate(all="ignore")  # Failed solves hold NaN.
    def run(self) -> Spread:
        rivals, evaluator = self._rivals, self._evaluator
        self._survey()
        rivals.chart = Chart.rough(self._axes, evaluator.spreads, self._solve.dtype)
        if len(failures := Seeder(self._solve, evaluator, rivals, self._wanted).run()):
            return Spread(Placed.apart(failures))
        placed = self._unbeaten_by_steps(self._inside(self._place(self._wanted.points)))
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
        self._survey()
        self._rivals.chart = chart
        placed = self._unbeaten_by_steps(self._inside(self._unbeaten(Placed.apart(points))))
        return placed.points.usable

    def _survey(self) -> None:
        evaluator, eq = self._evaluator, self._evaluator.ranked.equalities
        evaluator.survey(np.random.default_rng(0))
        # No Newton step could mend the rounding error of an equality with no continuous variable.
        self._solve.heeds = 1.0 - evaluator.is_fixed[:eq]
        self._solve.inner.allow_rounding(evaluator.usual[eq:])

    def _place(self, count: int) -> Placed:
        rivals, spacing = self._rivals, _CURVE_SPACING if self._is_curve else _SURFACE_SPACING
        rivals.improve(lambda: self._targets(spacing, False), REPEAT)
        if self._axes.has_limits:
            rivals.improve(lambda: self._targets(spacing, True), REPEAT)
        wanted = rivals.best.take(self._axes.contains(rivals.best.f))
        if self._is_curve and len(np.unique(self._keys(wanted.x))) > _MOST_PIECES:
            placed = self._chosen(count)
        else:
            placed = self._followed(count)
        return placed

    def _targets(
        self, spacing: float, is_narrowed: bool, challenges: bool = True
    ) -> targets.Targets:
        """Sets the chart to the part of the front that they cover."""
        rivals, axes, points = self._rivals, self._axes, self._rivals.best
        pairs = targets.links(rivals.chart(points.f), spacing)
        is_wanted = axes.contains(points.f) | (not is_narrowed)
        if is_narrowed:
            f = points.f[pairs]
            pairs = pairs[
                np.all((f.max(axis=1) >= axes.low) & (f.min(axis=1) <= axes.high), axis=1)
            ]
        shown = np.vstack([points.f[is_wanted], points.f[pairs.ravel()]])
        chart = rivals.chart = rivals.chart.around(shown)
        z, wanted = chart(points.f), points.take(is_wanted)
        pairs = pairs[np.linalg.norm(z[pairs[:, 0]] - z[pairs[:, 1]], axis=1) > spacing]
        gaps = targets.in_gaps(points, self._keys(points.x), pairs, chart)
        if not challenges:
            return gaps._replace(has_rivals=np.zeros(len(gaps.f), bool))
        some = wanted.take(targets.sketch(z[is_wanted], spacing))
        return gaps.then(targets.at_points(some, chart), targets.past_ends(points, chart))

    def _followed(self, count: int) -> Placed:
        rivals, solve = self._rivals, self._solve
        front: Placer = (Curve if self._is_curve else Surface)(solve, rivals.chart, solve.none.f)
        for _ in range(_PLACINGS):
            front.add(rivals.best)
            placed = front.place(SKETCH if self._axes.has_limits else count)
            if self._axes.has_limits:
                placed = within_limits(front, count, Samples.none(0, 0))
            rivals.chart = front.chart
            unbeaten = self._unbeaten(placed)
            if not front.is_news(rivals.best.f, MARGIN).any() or solve.is_tired:
                break
        return unbeaten

    def _chosen(self, count: int) -> Placed:
        rivals = self._rivals
        spacing = 1.5 / (_CHOICES * count)
        rivals.improve(lambda: self._targets(spacing, True, False), np.inf)
        wanted = rivals.best.take(self._axes.contains(rivals.best.f))
        if not len(wanted):
            raise EmptyWindowError(rivals.best.f, False)
        chosen = wanted.take(evenly(rivals.chart(wanted.f), count))
        return self._unbeaten(Placed(chosen, one := np.zeros(len(chosen), int), one, []))

    def _unbeaten(self, placed: Placed) -> Placed:
        """Each point that a rival dominates gives way to the one that beats it most evenly."""
        rivals, noise = self._rivals, self._noise
        points, rows = placed.points, np.flatnonzero(placed.points.is_usable)
        rivals.keep(points)

        def replaced() -> targets.Targets:
            nonlocal points
            least, most = gains(rivals.chart(points.f[rows]), rivals.chart(rivals.best.f))
            is_better = (least >= -noise) & (most > 10 * noise)
            is_beaten = is_better.any(axis=0)
            winners = np.argmin(np.where(is_better, most - least, np.inf), axis=0)[is_beaten]
            points = points.put(rows[is_beaten], rivals.best.take(winners))
            return targets.at_points(points.take(rows), rivals.chart)

        if len(rows):
            rivals.improve(replaced, noise)
            replaced()
        is_kept = ~points.is_usable
        is_kept[rows] = is_proper(rivals.chart(points.f[rows]), noise)
        is_kept &= self._axes.contains(points.f) | ~points.is_usable
        return placed._replace(points=points).take(np.flatnonzero(is_kept))

    def _inside(self, placed: Placed) -> Placed:
        if self._solve.has_tolerance:  # It bounds the violation, and a margin would spoil that.
            return placed
        return placed._replace(
            points=inside_constraints(self._solve, placed.points, self._rivals.chart)
        )

    def _unbeaten_by_steps(self, placed: Placed) -> Placed:
        """If a step dominates a point as it stands, its solve has failed. It is shown as a sample."""
        points, chart = placed.points, self._rivals.chart
        for row in np.flatnonzero(points.is_usable):
            f = points.f[row]
            if (
                step := self._evaluator.better_step(
                    points.x[row], f, 100 * self._noise * chart.units(f)
                )
            ).size:
                points = points.put([row], points.unsolved(step.x, step.f))
        return placed._replace(points=points)
