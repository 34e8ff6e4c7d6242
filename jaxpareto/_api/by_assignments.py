"""Run a call with `integrality=` or `choices=`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpareto._api import choices, notes
from jaxpareto._api.assemble import assemble_placed
from jaxpareto._api.by_points import check_points
from jaxpareto._api.origin import Traced
from jaxpareto._api.report import Outcome
from jaxpareto._api.starts import check_starts
from jaxpareto._continuation.job import Job
from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._discrete.fixing import fixed_problem
from jaxpareto._discrete.lattice import Lattice
from jaxpareto._discrete.mixed import Mixed
from jaxpareto._discrete.search import Search, Wanted
from jaxpareto._discrete.sets import SetSearch
from jaxpareto._discrete.solver import AssignedSolver, no_points
from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.placer import Placed
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front
from jaxpareto._result.mixtures import Mesh
from jaxpareto._result.near import Mixture, Wish
from jaxpareto._result.record import Rows, map_rows
from jaxpareto._runtime.devices import Devices
from jaxpareto._runtime.executor import Run
from jaxpareto._runtime.watch import OutOfTimeError

_MOST_RIVALS = 5  # That take the place of `near`'s design in turn. The first is nearly always last.


class Discrete:
    """A problem with discrete variables. The engine is given only the `fixed` one."""

    def __init__(self, whole: Problem, lattice: Lattice) -> None:
        self.whole, self.lattice, self.fixed = whole, lattice, fixed_problem(whole, lattice)

    @property
    def functions(self) -> tuple[Problem, object, tuple[()], None, object]:
        """As `name_jumps` takes them, with no discrete variable to be blamed for a jump."""
        fixed = self.fixed
        return fixed, lambda x: fixed.evaluate(x)[0], (), None, lambda x: fixed.evaluate(x)[1]

    def spread(
        self, points: Values, starts: Values, within: Values, log: Values, job: Job,
        earlier: Earlier | None, run: Run,
    ) -> Outcome:  # fmt: skip
        whole, lattice, watch = self.whole, self.lattice, run.watch
        count = check_points(points, whole)
        axes, given = choices.check_axes(whole, within, log), check_starts(whole, starts)
        rows = [np.asarray(whole.start)[None], *([given.given] if given else [])]
        ranked = lattice.ranked(np.vstack([*rows, *([earlier.x] if earlier else [])]))
        wanted = Wanted(count, axes, lattice.both_ways(ranked), given is not None)
        wanted = wanted._replace(extra=given.extra, effort=given.effort) if given else wanted

        evaluator = Evaluator(whole, lattice, watch)
        try:
            search: Search = (
                Mixed(AssignedSolver(whole, evaluator, job, run, wanted.effort), wanted)
                if len(lattice.continuous)
                else SetSearch(no_points(whole, job), evaluator, wanted)
            )
        except OutOfTimeError:  # There is no solver yet, and so no point.
            search = SetSearch(no_points(whole, job), evaluator, wanted)

        def so_far() -> Front:
            evaluator.check = lambda: None
            return self.assemble(job, search.so_far(), search.work)

        watch.finished = so_far
        result = search.run()
        sentences = notes.on_extent(whole, result, wanted.extra)
        if not result.placed.points.is_usable.any():
            sentences.insert(0, notes.no_assignment(lattice.size, search.is_exhaustive))
        front = replace(self.assemble(job, result.placed, search.work), _cuts=axes.cuts)
        return Outcome(front, job.settings, sentences)

    def assemble(self, job: Job, placed: Placed, work: Values) -> Front:
        points = placed.points.replace(x=self.lattice.values(placed.points.x))
        front = assemble_placed(
            job._replace(problem=self.whole), placed._replace(points=points), work
        )
        return replace(front, _discrete=tuple(self.lattice.columns.tolist()))


class TracedDiscrete(Traced):
    """`near` solves within each assignment that may hold the best design, and lets rivals try."""

    def __init__(
        self, problem: Discrete, job: Job, options: tuple[Any, ...], devices: Devices
    ) -> None:
        super().__init__(job, options, devices)
        self._discrete, self._written = problem, problem.whole

    def nearest(self, host: Rows, mesh: Mesh, wish: Wish, guesses: list[Mixture]) -> Rows:
        if len(self._discrete.lattice.continuous):
            return super().nearest(host, mesh, wish, guesses)
        return map_rows(lambda column: column[mesh.rows[[wish.best(mesh.z)]]], host)

    def _solved(
        self, solver: Any, chart: Chart, mesh: Mesh, wish: Wish, starts: list[Points]
    ) -> tuple[Points, bool]:
        """Where a design has room to spare, an assignment that does not dominate it may be better.

        The points need not show that one, so all try for the worst design of the same rank.
        """
        points, is_exact = super()._solved(solver, chart, mesh, wish, starts)
        for _ in range(_MOST_RIVALS if len(points) else 0):
            z = chart((best := points.take([wish.best(chart(points.f))])).f)
            if np.all((worst := wish.targets(wish.rank(z))) - z <= mesh.noise):
                break
            rival = _search(solver, best, chart).beating(best, mesh.low + mesh.span * worst, chart)
            if not len(rival):
                break
            points = points.then(super()._solved(solver, chart, mesh, wish, [rival])[0])
        return points, is_exact

    def _solver(self, run: Run, known: np.ndarray) -> AssignedSolver:
        evaluator = Evaluator(self._written, self._discrete.lattice, run.watch)
        solver = AssignedSolver(self._written, evaluator, self._job, run, 1)
        solver.inner.has_seen(known[:, self._discrete.lattice.continuous])
        solver.survey()
        return solver

    def _start(self, solver: Solve, mixed: Rows) -> Points:
        start = super()._start(solver, mixed)
        return start.replace(x=self._discrete.lattice.ranked(start.x))

    def _checked(self, solver: Any, points: Points, chart: Chart) -> Points:
        return _search(solver, points, chart).checked(points, chart)

    def _assembled(self, solver: Any, point: Points) -> Rows:
        return self._discrete.assemble(self._job, Placed.apart(point), solver.inner.work)


def _search(solver: AssignedSolver, points: Points, chart: Chart) -> Mixed:
    return Mixed(solver, Wanted(len(points), chart.axes, points.x, True))
