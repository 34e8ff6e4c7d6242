"""The paper's baseline, Multi-GD: every weighted sum solved afresh from the same start."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._jaxpr.program import Staged
from jaxpareto._path.accuracy import MARGIN, variable_tolerance
from jaxpareto._path.family import Point
from jaxpareto._path.newton import Task, first_anchor
from jaxpareto._path.settings import Settings, Work
from jaxpareto._path.sweeps.progress import Solutions, point_row
from jaxpareto._problem.problem import Problem
from jaxpareto._rescue.corrector import rescue
from jaxpareto._result.status import Status
from jaxpareto._sensitivity.implicit import differentiable

_CHECK_STEPS = np.int32(3)  # From a point that is right, Newton's method needs no more.


def descend_each(
    descent: Staged, problem: Problem, settings: Settings, weights: Array
) -> tuple[Solutions, Work]:
    frozen, settings, thetas = lax.stop_gradient((problem, settings, weights))
    family, none = weighted_sum(frozen), frozen.start[:0]

    def solve(work: Work, theta: Array) -> tuple[Work, Solutions]:
        at = descent(frozen, settings.tol, settings.max_steps, theta)
        point = Point(at.x, none, at.f, at.value, theta, none, at.gradient)
        work = work.plus(gradients=at.gradients)
        if settings.tol is None:
            # Only second derivatives can tell, free of units, how far x is from the minimiser.
            anchor = first_anchor(family, settings, frozen.start, theta, jnp)
            result = rescue(
                family,
                replace(settings, max_steps=_CHECK_STEPS),
                Task(anchor, theta, at.x, work, np.True_),
            )
            exact = result.insight.step.x
            work = result.work
            exact = jnp.where(result.insight.step.face.shift == 0, exact, result.point.x)
            allowed = variable_tolerance(exact, result.insight.model.metric) / MARGIN
            passed = result.converged & jnp.all(jnp.abs(exact - at.x) <= allowed)
        else:
            passed = family.residual(point) <= settings.tol
        has_steps = at.steps.astype(jnp.int32) < settings.max_steps
        status = jnp.where(has_steps, Status.STALLED.value, Status.MAX_STEPS.value)
        status = jnp.where(passed, Status.CONVERGED.value, status)
        status = jnp.where(
            jnp.isfinite(at.value + jnp.sum(0 * at.gradient)), status, Status.NOT_FINITE.value
        )
        return work, point_row(family, point, status.astype(jnp.int32))

    work, solutions = lax.scan(solve, Work.none(), thetas)
    return differentiable(weighted_sum, settings.algebra, problem, weights, solutions), work
