"""The tuned sweep for tiny quadratics: one Newton step solves each row, so all go at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg import cholesky
from jaxpareto._numerics.vectors import combine, irregular, unit
from jaxpareto._path.accuracy import WORST, allowance_near, attainable, excess
from jaxpareto._path.family import Family
from jaxpareto._path.model import build_model
from jaxpareto._path.settings import Settings
from jaxpareto._path.survey import is_quadratic_programme
from jaxpareto._path.sweeps.progress import (
    Progress,
    Route,
    Solutions,
    Stage,
    checked_row,
    next_pending,
)
from jaxpareto._path.sweeps.rows import EachRow
from jaxpareto._problem.problem import Problem

_TINY = 64  # The most numbers that one evaluation may hold, as all rows are in memory together.


def applies(problem: Problem, settings: Settings) -> bool:
    """Larger matrices are factorised one by one, which costs more than following the path."""
    is_tiny = problem.layout.size <= cholesky.UNROLLED_SIZE and problem.program.footprint <= _TINY
    return is_tiny and not problem.is_constrained and is_quadratic_programme(problem, settings)


def _solve_all(
    family: Family, settings: Settings, route: Route, state: Progress, limit: Array
) -> Progress:
    fixed, blank = family.fixed, state.anchor.insight
    assert fixed is not None

    def solve(theta: Array) -> Solutions:
        hessian, gradient = combine(theta, fixed.hessians), combine(theta, fixed.slopes)
        factor, positive = cholesky.factorise(hessian)
        point = family.evaluate(fixed.origin - cholesky.solve(factor, gradient), theta[:0], theta)
        model = build_model(family, settings, blank.survey, point, state.anchor.seen)
        root = jnp.sqrt(model.metric)
        soft = irregular(len(root), root.dtype)
        for _ in range(2):  # The first direction may hold little of the softest.
            soft = root * cholesky.solve(factor, root * unit(soft))
        error = excess(family, settings, point, allowance_near(settings, model, point.x, soft))
        positive &= attainable(model, point.x, point.x, soft).blur <= WORST
        return checked_row(
            family, point, jnp.where(positive & (settings.max_steps > 0), error, jnp.inf)
        )

    solutions = jax.vmap(solve)(route.thetas)
    return state._replace(
        solutions=solutions,
        work=state.work.plus(gradients=route.length, newton_steps=route.length),
        row=next_pending(solutions.status, np.int32(0), route.length),
    )


class AllAtOnce(EachRow):
    """Algorithm 1 then visits the rows that failed, if there are any."""

    @classmethod
    def stages(cls, problem: Problem, settings: Settings, rows: int) -> dict[str, Stage]:
        opening = Stage(lambda route, state: state.work.newton_steps == 0, _solve_all)
        return {"open": opening, "follow": cls.visits()._replace(is_usual=False)}
