"""The paper's sweep, which visits every row with Euler's predictor, and the base of the others."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._numerics.vectors import select
from jaxpareto._path import algorithm_1
from jaxpareto._path.algorithm_1 import Corrector
from jaxpareto._path.family import Family
from jaxpareto._path.kinks.rounds import through_kinks
from jaxpareto._path.newton import Iterate, Task, first_anchor, move_anchor
from jaxpareto._path.settings import Settings
from jaxpareto._path.sweeps.progress import (
    PENDING,
    Progress,
    Route,
    Stage,
    corrected_row,
    next_pending,
    no_progress,
    rows_at,
    with_rows,
)
from jaxpareto._problem.problem import Problem

_VISITS = 4  # In one scan. Those that find no row due still cost a little.


@dataclass(frozen=True)
class EachRow:
    """Guides Algorithm 1, with the plain corrector or with one that can rescue."""

    family: Family
    settings: Settings
    route: Route
    limit: Array
    can_rescue: bool

    begin = staticmethod(no_progress)

    @classmethod
    def stages(cls, problem: Problem, settings: Settings, rows: int) -> dict[str, Stage]:
        return {"follow": cls.visits()}

    @classmethod
    def visits(cls, rescue: Corrector | None = None) -> Stage:
        def run(
            family: Family, settings: Settings, route: Route, state: Progress, limit: Array
        ) -> Progress:
            guide = cls(family, settings, route, limit, bool(rescue))
            correct = through_kinks(rescue or algorithm_1.correct)
            return lax.while_loop(
                guide.is_due,
                lambda state: algorithm_1.follow(family, settings, guide, state, _VISITS, correct),
                state,
            )

        return Stage(
            lambda route, state: cls.has_row(route, state) & (state.is_hard == bool(rescue)),
            run,
            not rescue,
        )

    @staticmethod
    def has_row(route: Route, state: Progress) -> Any:
        return state.row < route.length

    @staticmethod
    def finished(state: Progress) -> Any:
        """Marks the rows that may be shown if the run is stopped here. On the host."""
        return state.solutions.status != PENDING

    def is_due(self, state: Progress) -> Array:
        is_ours = self.has_row(self.route, state) & (self.can_rescue | ~state.is_hard)
        return is_ours & (state.work.effort < self.limit)

    def predict(self, state: Progress) -> Task:
        theta = rows_at(self.route.thetas, state.row)
        if self.route.baseline is None:
            guess = algorithm_1.predict(self.family, self.settings, state.anchor, theta)
        else:
            guess = rows_at(self.route.baseline, state.row)
        return Task(state.anchor, theta, guess, state.work, state.is_hard)

    def record(self, state: Progress, task: Task, result: Iterate) -> Progress:
        is_final = self.is_final(task, result)
        state = self.keep(state, task, result, is_final)
        ahead = next_pending(state.solutions.status, state.row, self.route.length)
        return state._replace(row=ahead)

    def is_final(self, task: Task, result: Iterate) -> Array:
        """The plain path hands back any row that resists, unless no step is allowed at all."""
        is_final = task.is_hard | result.converged | (self.settings.max_steps == 0)
        return is_final & ~self._starts_over(task, result) if self._may_start_over else is_final

    @property
    def _may_start_over(self) -> bool:
        return self.can_rescue and bool(self.family.problem.limited)

    def _starts_over(self, task: Task, result: Iterate) -> Array:
        """A target may be out of reach from its neighbour alone, so it gets a try from x0 too."""
        return task.is_hard & ~result.is_usable & task.anchor.solved & (self.settings.max_steps > 0)

    def keep(
        self, state: Progress, task: Task, result: Iterate, is_final: Array, corner: Any = 0
    ) -> Progress:
        """Write the row if it is final, and go on from it if it is solved.

        The solutions may be just a block of them, from `corner` on.
        """
        is_hard = ~is_final
        if self.can_rescue:  # After a point like this, the plain path would hand back the next too.
            is_hard |= task.is_hard & (~result.converged | (result.insight.step.face.shift > 0))
        anchor = move_anchor(self.family, task, result, is_final)
        if self._may_start_over:
            start = first_anchor(
                self.family, self.settings, self.family.problem.start, task.theta, jnp
            )
            anchor = select(
                self._starts_over(task, result), start._replace(insight=anchor.insight), anchor
            )
        return state._replace(
            solutions=with_rows(
                state.solutions, state.row - corner, corrected_row(self.family, result, is_final)
            ),
            anchor=anchor,
            work=result.work,
            is_hard=is_hard,
        )
