"""The paper's sweep, which visits every row with Euler's predictor, and the base of the others."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpareto._continuation import algorithm_1
from jaxpareto._continuation.job import Job, Settings
from jaxpareto._continuation.progress import (
    PENDING,
    Progress,
    Route,
    Stage,
    next_pending,
    no_progress,
    rows_at,
    with_rows,
)
from jaxpareto._corrector.interface import Result, Safeguard, Task, Warm
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.vectors import select
from jaxpareto._scalarisation.subproblem import Subproblem


@dataclass(frozen=True)
class EachRow:
    """Guides Algorithm 1, with the plain corrector or with one that can rescue."""

    family: Subproblem
    settings: Settings
    route: Route
    limit: Array
    can_rescue: bool

    begin = staticmethod(no_progress)

    @classmethod
    def stages(cls, job: Job, rows: int) -> dict[str, Stage]:
        return {"follow": cls.visits()}

    @classmethod
    def visits(cls, safeguards: tuple[Safeguard, ...] = ()) -> Stage:
        rescues = bool(safeguards)

        def run(
            family: Subproblem, settings: Settings, route: Route, state: Progress, limit: Array
        ) -> Progress:
            guide = cls(family, settings, route, limit, rescues)
            corrector = settings.corrector.guarded(safeguards)
            return algorithm_1.follow(family, corrector, settings.stop, guide, state)

        def is_due(route: Route, state: Progress) -> Values:
            return cls.has_row(route, state) & (state.is_hard == rescues)

        return Stage(is_due, run, not rescues)

    @staticmethod
    def has_row(route: Route, state: Progress) -> Values:
        return state.row < route.length

    @staticmethod
    def finished(state: Progress) -> Values:
        """Marks the rows that may be shown if the run is stopped here. On the host."""
        return state.solutions.status != PENDING

    def is_due(self, state: Progress) -> Array:
        is_ours = self.has_row(self.route, state) & (self.can_rescue | ~state.is_hard)
        return is_ours & (state.work.effort < self.limit)

    def predict(self, state: Progress) -> tuple[Progress, Task]:
        theta = rows_at(self.route.thetas, state.row)
        if self.route.baseline is None:
            guess = algorithm_1.predict(self.family, self.settings.corrector.kkt, state.warm, theta)
        else:
            guess = rows_at(self.route.baseline, state.row)
        return state, self.task(state, state.warm, theta, guess)

    def task(self, state: Progress, warm: Warm, theta: Array, guess: Array) -> Task:
        ceiling = self.family.scalarisation.ceiling(warm.f, theta)
        return Task(warm, theta, guess, state.work, state.is_hard, ceiling)

    def record(self, state: Progress, task: Task, result: Result) -> Progress:
        state = self.keep(state, task, result, self.is_final(task, result))
        return state._replace(
            row=next_pending(state.solutions.status, state.row, self.route.length)
        )

    def is_final(self, task: Task, result: Result) -> Array:
        """The plain path hands back any row that resists, unless no step is allowed at all."""
        is_final = task.is_hard | result.converged | (self.settings.max_steps == 0)
        return is_final & ~self._starts_over(task, result) if self.may_start_over else is_final

    @property
    def may_start_over(self) -> bool:
        """If θ moves the constraints, a row may be out of reach from its neighbour alone."""
        return self.can_rescue and bool(self.family.scalarisation.limited)

    def _starts_over(self, task: Task, result: Result) -> Array:
        has_failed = task.is_hard & ~result.last.verdict.is_usable
        return has_failed & task.warm.is_solved & (self.settings.max_steps > 0)

    def keep(
        self, state: Progress, task: Task, result: Result, is_final: Array, corner: Values = 0
    ) -> Progress:
        """Write the row if it is final, and go on from it if it is solved.

        The solutions may be just a block of them, from `corner` on.
        """
        is_hard, warm = ~is_final, result.onward(task, is_final)
        if self.can_rescue:  # After a point like this, the plain path would hand back the next too.
            is_singular = ~result.warm.is_regular | (result.last.estimate.errors.curvature == 0)
            is_hard |= task.is_hard & (~result.converged | is_singular)
        if self.may_start_over:
            start = self.settings.corrector.init(
                self.family.at(task.theta), self.family.problem.start, jnp
            )
            start = start._replace(linearisation=warm.linearisation)
            warm = select(self._starts_over(task, result), start, warm)
        row = result.row._replace(status=jnp.where(is_final, result.row.status, PENDING))
        solutions = with_rows(state.solutions, state.row - corner, row)
        return state._replace(
            solutions=solutions, warm=warm, work=result.last.work, is_hard=is_hard
        )
