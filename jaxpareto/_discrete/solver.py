"""The solver of `points=`, for aims and points whose x is ranked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.aims import layouts, point_columns, solve_aims
from jaxpareto._continuation.job import Job
from jaxpareto._corrector.interface import Safeguard
from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._discrete.fixing import at_assignment
from jaxpareto._jaxpr.structure import output_degrees
from jaxpareto._numerics.arrays import PyTree
from jaxpareto._numerics.table import width_of
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.points import Aims, Points
from jaxpareto._placement.even.solver import STEP_OVERHEAD, Solver
from jaxpareto._problem.problem import Problem
from jaxpareto._runtime.executor import Executor, Run

# Newton steps after which a search winds down: some seconds' worth of a tiny problem's, and the
# fewest that bring a costly one's front near to its place.
_STEPS, _LEAST_STEPS = 25_000, 2000


def _solve_each(
    safeguards: tuple[Safeguard, ...], job: Job, seen: Array, part: tuple[Array, Array]
) -> tuple[Array, Work]:
    """`solve_aims` for rows that end in what `at_assignment` takes."""
    (rows, count), (given, wanted), eq = part, layouts(job), job.problem.equalities

    def assigned(heeds: Array, held: Array) -> Job:
        return job._replace(problem=at_assignment(job.problem, held, heeds), constants=None)

    def constants(held: Array) -> PyTree:
        own = assigned(heeds, held)
        return own.take_constants() if job.settings.corrector.kkt.has_constants else None

    # Derivatives that never change with x may still do so with the assignment.
    heeds, first = jnp.split(rows[0, width_of(given) :], [eq])
    are_shared = not any(output_degrees(jax.make_jaxpr(constants)(first).jaxpr, [1]))
    shared = constants(first) if are_shared else None

    def solve(index: Array, state: tuple[Array, Work]) -> tuple[Array, Work]:
        row = lax.dynamic_slice_in_dim(rows, index, 1)
        aim, held = row[:, : width_of(given)], row[0, width_of(given) + eq :]
        own = assigned(heeds, held)._replace(constants=shared if are_shared else constants(held))
        found, work = solve_aims(safeguards, own, seen, (aim, jnp.int32(1)))
        work = work.add(state[1])
        work = work if are_shared else work.add(job.constant_work)
        return state[0].at[index].set(found[0]), work

    table = jnp.zeros((len(rows), width_of(wanted)), seen.dtype)
    return lax.fori_loop(jnp.int32(0), count, solve, (table, Work.none()))


class _WithAssignments(Solver):
    def _program(self, safeguards: tuple[Safeguard, ...]) -> Callable[..., object]:
        return partial(_solve_each, safeguards)

    def _row_width(self, job: Job) -> int:
        return super()._row_width(job) + sum(map(len, job.problem.constants[-2:]))


def no_points(whole: Problem, job: Job) -> Points:
    k, constraints = whole.constraint_count + job.settings.corrector.extra, whole.constraint_count
    sizes = len(whole.names), len(whole.start), k, whole.inequalities
    return Points.of(point_columns(*sizes, True, constraints), 0)


class AssignedSolver:
    """A `Solve` for the `job` of a fixed problem. Each aim keeps the assignment of its origin.

    So a guess may mix points of several, as the placers' do.
    """

    lends = False  # A neighbour's factor may be that of another assignment.

    def __init__(
        self, whole: Problem, evaluator: Evaluator, job: Job, run: Run, effort: float
    ) -> None:
        self.evaluator, lattice = evaluator, evaluator.lattice
        job = job._replace(settings=replace(job.settings, tuned=False))
        self._executor, self._lattice = Executor(job, run, "assignments"), lattice
        self.inner = _WithAssignments(job, self._executor, lambda _: None, effort)
        ranked, self._columns = evaluator.ranked, layouts(job)[0]
        self.start, self.dtype = np.asarray(ranked.start), self.inner.dtype
        self.bounds: tuple[np.ndarray, np.ndarray] | None = ranked.bounds  # type: ignore[assignment]
        self.none, self.heeds = no_points(whole, job), np.ones(whole.equalities)
        self.has_tolerance, self.descends = job.settings.tol is not None, bool(job.first_guess)
        n, k = len(lattice.continuous), whole.constraint_count
        # Of a Newton step, beside that of a tiny problem: the functions, and a few factorisations.
        self.expense = 1 + (job.problem.program.cost + n * n * (n + k) / 2) / STEP_OVERHEAD
        self._steps = effort * max(_STEPS / self.expense, _LEAST_STEPS)
        end = width_of(self._columns)
        width = len(self.heeds) + len(lattice.columns)
        self._columns = self._columns | {"assignment": slice(end, end + width)}

    @property
    def is_tired(self) -> bool:
        return self.inner.is_tired or bool(self.inner.work.newton_steps > self._steps)

    def survey(self) -> None:
        """Comes before any solve. No step could mend the rounding of a fixed equality."""
        self.evaluator.survey(np.random.default_rng(0))
        self.heeds = 1.0 - self.evaluator.is_fixed[: len(self.heeds)]

    def first_guess(self, weights: np.ndarray) -> np.ndarray:
        """Where the user's optimiser gets to from x0, if it `descends`."""
        x = self.start.astype(np.float64)
        x[self._lattice.continuous], work = self._executor.first_guess(weights.astype(self.dtype))
        self.inner.work = self.inner.work.add(work)
        return x

    def __call__(self, aims: Aims) -> Points:
        lattice, free = self._lattice, self._lattice.continuous
        held = lattice.values(aims.origin)[:, lattice.columns]
        given = {name: getattr(aims, name) for name in aims.columns}
        given |= {"x": aims.x[:, free], "origin": aims.origin[:, free]}
        given["assignment"] = np.hstack([np.tile(self.heeds, (len(aims), 1)), held])
        found = self.inner(Aims.of(self._columns, len(aims), **given))

        x, gradient = lattice.snapped(aims.origin), np.zeros(aims.x.shape)
        x[:, free], gradient[:, free[: found.gradient.shape[1]]] = found.x, found.gradient
        known = {name: getattr(found, name) for name in found.columns}
        return Points.of(self.none.columns, len(aims), **known | {"x": x, "gradient": gradient})

    finish = __call__
