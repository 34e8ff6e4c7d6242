"""The tuned sweep for tiny quadratics: one Newton step solves each row, so all go at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._continuation.each_row import EachRow
from jaxpareto._continuation.job import Job, Settings
from jaxpareto._continuation.progress import Progress, Route, Stage, checked_row, next_pending
from jaxpareto._corrector.allowance import allowance_near
from jaxpareto._corrector.backward import no_sizes
from jaxpareto._corrector.errors import attainable
from jaxpareto._corrector.interface import Solutions
from jaxpareto._kkt import cholesky
from jaxpareto._kkt.model import Derivatives, build_model
from jaxpareto._numerics.vectors import combine, irregular, unit
from jaxpareto._scalarisation.subproblem import Subproblem

_TINY = 64  # The most numbers that one evaluation may hold, as all rows are in memory together.


def applies(job: Job) -> bool:
    """Larger matrices are factorised one by one, which costs more than following the path."""
    problem, quadratic = job.problem, job.settings.corrector.kkt.constant_hessians
    is_tiny = problem.layout.size <= cholesky.UNROLLED_SIZE and problem.program.footprint <= _TINY
    is_quadratic = len(quadratic) == len(problem.names) and job.settings.scalarisation.is_linear
    return is_tiny and is_quadratic and not job.family.is_constrained


def _solve_all(
    family: Subproblem, settings: Settings, route: Route, state: Progress, limit: Array
) -> Progress:
    constants, blank = family.constant_derivatives, state.warm.linearisation

    def solve(theta: Array) -> Solutions:
        weights = family.scalarisation.blend(theta, theta)[1]  # The same at any objectives.
        hessian, gradient = (combine(weights, a) for a in (constants.hessians, constants.gradients))
        factor, positive = cholesky.factorise(hessian)
        move, subproblem = -cholesky.solve(factor, gradient), family.at(theta)
        point = subproblem.evaluate(constants.origin + move, theta[:0])
        gradients = constants.gradients + combine(move, constants.hessians.swapaxes(0, 1))
        model = build_model(
            family, Derivatives(hessian, gradients, gradients[:0]), point, state.warm.seen
        )
        root = jnp.sqrt(model.metric)
        vector = irregular(len(root), root.dtype)
        for _ in range(2):  # The first direction may hold little of the least eigenvector.
            vector = root * cholesky.solve(factor, root * unit(vector))
        at = blank._replace(model=model, step=blank.step._replace(x=point.x), eigenvector=vector)
        rounding = attainable(settings.corrector.kkt, point.x, at)[1]
        rounding = jnp.where(positive & (settings.max_steps > 0), rounding, jnp.inf)
        allowance = allowance_near(at, no_sizes(point.x, point.y), settings.tol)
        return checked_row(subproblem, point, allowance, settings.tol, rounding)

    solutions = jax.vmap(solve)(route.thetas)
    return state._replace(
        solutions=solutions,
        work=state.work.plus(gradients=route.length, newton_steps=route.length),
        row=next_pending(solutions.status, np.int32(0), route.length),
    )


class AllAtOnce(EachRow):
    """Algorithm 1 then visits the rows that failed, if there are any."""

    @classmethod
    def stages(cls, job: Job, rows: int) -> dict[str, Stage]:
        opening = Stage(lambda route, state: state.work.newton_steps == 0, _solve_all)
        return {"open": opening, "follow": cls.visits()._replace(is_usual=False)}
