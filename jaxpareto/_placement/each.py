"""The paper's baseline, Multi-GD: every weighted sum solved afresh from the same start."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.job import Job
from jaxpareto._corrector.errors import relative_error
from jaxpareto._corrector.interface import Solutions, Stop, Task
from jaxpareto._corrector.judge import PATIENCE, Errors, Trend, judge
from jaxpareto._corrector.safeguards import RESCUE
from jaxpareto._jaxpr.program import Staged
from jaxpareto._numerics.precision import MARGIN, variable_tolerance
from jaxpareto._numerics.vectors import largest
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Point
from jaxpareto._sensitivity.implicit import differentiable

_CHECK = Stop(None, np.int32(3))  # From a point that is right, Newton's method needs no more steps.


def descend_each(descent: Staged, job: Job, weights: Array) -> tuple[Solutions, Work]:
    frozen, thetas = lax.stop_gradient((job, weights))
    family, settings, none = frozen.family, frozen.settings, frozen.problem.start[:0]
    corrector = settings.corrector.guarded(RESCUE)

    def solve(work: Work, theta: Array) -> tuple[Work, Solutions]:
        at = descent(frozen.problem, settings.tol, settings.max_steps, theta)
        point = Point(at.x, none, at.f, at.value, theta, none, at.gradient)
        work, residual = work.plus(gradients=at.gradients), family.residual(point)
        errors, error = Errors(residual=residual), jnp.full_like(residual, jnp.nan)
        if settings.tol is None:
            # Only second derivatives can tell, free of units, how far x is from the minimiser.
            warm = corrector.init(family.at(theta), frozen.problem.start, jnp)
            warm = warm._replace(seen=jnp.abs(at.x - warm.x))
            result = corrector.correct(family, Task(warm, theta, at.x, work, np.True_), _CHECK)
            exact, work = result.warm.x, result.last.work
            allowed = variable_tolerance(exact, result.last.linearisation.model.metric)
            forward = jnp.where(result.converged, largest((exact - at.x) / allowed), jnp.inf)
            errors = Errors(MARGIN * forward, step=jnp.inf, backward=MARGIN * forward)
            error = relative_error(errors._replace(forward=forward))
        is_spent = at.steps.astype(jnp.int32) >= settings.max_steps
        is_finite = jnp.isfinite(at.value + jnp.sum(0 * at.gradient))
        if settings.tol is not None:  # The gradient is all that the user asked about.
            errors = errors._replace(backward=residual / settings.tol)
        trend = Trend(jnp.where(is_spent, 0, PATIENCE), is_spent=is_spent, is_finite=is_finite)
        status = judge(errors, trend, None, settings.tol).status
        return work, Solutions.of(family, point, error, status, residual)

    work, solutions = lax.scan(solve, Work.none(), thetas)
    method = settings.scalarisation, settings.corrector
    return differentiable(*method, job.problem, weights, solutions), work
