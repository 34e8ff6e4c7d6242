"""The first solved points of a problem with both kinds of variable."""

import numpy as np

from jaxpareto._discrete.rivals import Rivals
from jaxpareto._discrete.search import Wanted
from jaxpareto._discrete.solver import AssignedSolver
from jaxpareto._placement.even.chart import GRIP, HOLDING
from jaxpareto._placement.even.cover import ends_first
from jaxpareto._placement.even.points import TRIAL_STEPS, Aims, Points, normalised
from jaxpareto._search.box import OFF_THE_BOUNDS
from jaxpareto._search.sampler import Samples
from jaxpareto._search.scout import Scout

_LISTED, _FEW = 2**14, 256  # Of so many assignments, if so few can be feasible, all are tried.
_DRAWN, _LEADS = 8, 48  # Starts at random, and from the best samples.
_SOFT = 0.5  # The sharpness for any start.
_PARENTS, _CHILDREN = 2, 16  # In a round of the search for a feasible assignment.
_PATIENCE, _LESS_VIOLATED = 6, 0.99  # Its rounds that do not cut the violation to this share.
_RESCUED = 4  # Failures that are solved with all safeguards, before there is said to be no front.


class Seeder:
    def __init__(self, solve: AssignedSolver, rivals: Rivals, wanted: Wanted) -> None:
        evaluator = solve.evaluator
        self._solve, self._evaluator, self._rivals, self._wanted = solve, evaluator, rivals, wanted
        self._lattice, self._rng = evaluator.lattice, np.random.default_rng(0)

    def run(self) -> Points:
        """Give the rivals their first points. If there are none, returns the nearest failure."""
        evaluator, rivals, lattice = self._evaluator, self._rivals, self._lattice
        starts = np.vstack([self._wanted.starts, evaluator.repaired(self._wanted.starts[0])])
        if self._solve.descends:
            weights = normalised(1 / rivals.chart.scale)
            starts = np.vstack([starts, self._solve.first_guess(weights)])
        if self._wanted.roams:
            self._from_samples()
            drawn = evaluator.box.draw_evenly(self._rng, _DRAWN + self._wanted.extra)
            repaired = map(evaluator.repaired, lattice.snapped(drawn))
            starts = np.vstack([starts, self._listed(starts[0]), *repaired])
        rivals.attempt(self._aims(self._allowed(np.unique(starts, axis=0)), GRIP / _SOFT))
        if not rivals.is_exhaustive:
            self._toward_feasible()
        if not len(rivals.best):
            closest, rivals.failed = self._closest(rivals.failed.x, _RESCUED), self._solve.none
            rivals.attempt(self._aims(closest, GRIP / _SOFT).replace(is_needed=True, budget=np.inf))
        if len(rivals.best):
            return self._solve.none
        if len(rivals.failed):
            return rivals.failed.take([0])
        return evaluator.failures(self._solve.none, self._closest(starts, 1).x)

    def _closest(self, x: np.ndarray, count: int) -> Samples:
        samples = self._evaluator.samples(x)
        return samples.take(np.argsort(samples.violation, kind="stable")[:count])

    def _allowed(self, x: np.ndarray) -> Samples:
        values = self._evaluator.values(x)
        return self._evaluator.samples(x, values).take(self._evaluator.fixed_violation(values) == 0)

    def _listed(self, start: np.ndarray) -> np.ndarray:
        """Every assignment that its own constraints allow, if those are few."""
        lattice, effort = self._lattice, self._rivals.effort
        if lattice.size <= effort * _LISTED / self._evaluator.expense:
            rows = np.tile(start, (lattice.size, 1))
            rows = self._allowed(lattice.assigned(rows, next(lattice.every(lattice.size)))).x
            if len(rows) <= effort * _FEW:
                self._rivals.every, self._rivals.is_exhaustive = self._rivals.note(rows), True
                return rows
        return start[None][:0]

    def _from_samples(self) -> None:
        """The search of `points=`, which also finds the branches within an assignment."""
        evaluator, rivals = self._evaluator, self._rivals
        scout = Scout(evaluator.ranked, evaluator, rivals.effort, lambda _: None)
        scout.is_rugged = True
        scout.evolve(is_wary=False)
        if (leads := scout.leads.take(rivals.chart.axes.shows(scout.leads.f))).size:
            rivals.chart = rivals.chart.around(leads.f)
            leads = leads.take(ends_first(rivals.chart(leads.f), _LEADS))
            inside = evaluator.box.clip(leads.x, OFF_THE_BOUNDS)
            x = self._lattice.assigned(inside, self._lattice.assignments(leads.x))
            rivals.attempt(self._aims(leads._replace(x=x), HOLDING))

    def _aims(self, samples: Samples, distance: float) -> Aims:
        chart, near = self._rivals.chart, self._solve.none.unsolved(samples.x)
        z = np.nan_to_num(chart(samples.f), posinf=0, neginf=0)
        return chart.aims(near, z, np.ones_like(z), distance, is_needed=False, budget=TRIAL_STEPS)

    def _toward_feasible(self) -> None:
        """A failed solve ends where it is least violated. Try the moves that help most there."""
        evaluator, rivals, lattice = self._evaluator, self._rivals, self._lattice
        quiet, least, used = 0, np.inf, np.zeros(0, int)
        while len(rivals.failed) and not len(rivals.best) and not self._solve.is_tired:
            failed = evaluator.samples(rivals.failed.x)
            quiet = 0 if failed.violation.min() < _LESS_VIOLATED * least else quiet + 1
            least, order = failed.violation.min(), np.argsort(failed.violation, kind="stable")
            parents = order[~np.isin(order, used)][:_PARENTS]
            if quiet > rivals.effort * _PATIENCE or not len(parents):
                return
            used = np.append(used, parents)
            rows = np.vstack([lattice.moved(x, *lattice.moves(x)) for x in failed.x[parents]])
            rows = rows[np.argsort(evaluator.samples(rows).violation, kind="stable")]
            rows = rows[~rivals.is_tried(rows)][:_CHILDREN]
            rows = np.vstack([rows[:0], *map(evaluator.repaired, rows)])
            rivals.attempt(self._aims(self._allowed(rows), GRIP / _SOFT))
