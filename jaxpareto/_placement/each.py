"""The paper's baseline, Multi-GD: every weighted sum solved afresh from the same start."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._path.corrector import correct
from jaxpareto._path.descent import Descent, descend
from jaxpareto._path.family import Point
from jaxpareto._path.implicit import differentiable
from jaxpareto._path.progress import Solutions, first_anchor, point_row
from jaxpareto._path.settings import Settings, counts
from jaxpareto._problem.problem import Problem
from jaxpareto._problem.program import Staged, stage
from jaxpareto._result.status import Status

_CHECK_STEPS = 3


def _descend(optimizer: Any, problem: Problem, settings: Settings, theta: Array) -> Descent:
    return descend(
        weighted_sum(problem), optimizer, problem.layout, theta, problem.start, settings.tol,
        settings.max_steps, keep_best=False,
    )  # fmt: skip


def descend_each(
    optimizer: Any, problem: Problem, settings: Settings, weights: Array
) -> tuple[Solutions, Array]:
    descent = stage(_descend, optimizer, problem, settings, weights[0])
    return _descend_each(descent, problem, settings, weights)


@jax.jit
def _descend_each(
    descent: Staged, problem: Problem, settings: Settings, weights: Array
) -> tuple[Solutions, Array]:
    frozen, settings, thetas = lax.stop_gradient((problem, settings, weights))
    family, start = weighted_sum(frozen), frozen.start

    def solve(theta: Array) -> tuple[Solutions, Array]:
        at = descent(frozen, settings, theta)
        point = Point(at.x, start[:0], at.value, start[:0], at.gradient, at.outputs)
        done = counts(gradients=at.gradients)
        if settings.tol is None:
            # Only second derivatives can tell, free of units, how far x is from the minimiser.
            anchor = first_anchor(family, settings, start, theta)._replace(tangent=None)
            result = correct(
                family, settings, anchor, theta, point[:2], jnp.int32(_CHECK_STEPS), jnp.array(True)
            )
            passed = jnp.all(jnp.abs(result.anchor.x - at.x) <= 10 * result.tolerance)
            passed &= result.status == Status.CONVERGED.value
            done += result.counts
        else:
            passed = family.residual(point) <= settings.tol
        status = jnp.where(
            at.steps < settings.max_steps, Status.STALLED.value, Status.MAX_STEPS.value
        )
        status = jnp.where(passed, Status.CONVERGED.value, status)
        status = jnp.where(point.is_finite, status, Status.NOT_FINITE.value)
        return point_row(family, point, status.astype(jnp.int32)), done

    solutions, done = lax.map(solve, thetas)
    solutions = differentiable(weighted_sum, settings.matrix_free, problem, weights, solutions)
    return solutions, jnp.sum(done, axis=0)
