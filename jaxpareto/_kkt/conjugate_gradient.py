"""Solve the system by conjugate gradients, from products with the Hessian alone.

The preconditioner is the same system with a diagonal in the Hessian's place. Woodbury's identity
inverts it exactly, so stiff constraints cost no iterations. An unformed Jacobian stays out of it,
and its penalty must then be soft.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._kkt import cholesky
from jaxpareto._kkt.interface import Effort, Solution, System
from jaxpareto._kkt.operators import Unformed
from jaxpareto._numerics.precision import flat_shift
from jaxpareto._numerics.vectors import largest, totals

_NOISE = 64  # In ulps. A pivot, a curvature or a residual below this is rounding error.
_UNDER_PENALTY = 0.1  # A penalty magnifies a solve's error, so that must be this much less.
_MOST_ITERATIONS = 2000  # Past this, a new Newton step is the better buy.


def iteration_limit(n: int) -> int:
    """Exact arithmetic would need one for each variable, and rounding up to ten."""
    return min(10 * (n + 2), _MOST_ITERATIONS)


def factorise(system: System, last: Array) -> tuple[Array, Array]:
    """The factor of the constraints' Schur complement under the preconditioner."""
    if not _absorbs_constraints(system):
        return last, jnp.array(True)
    active = system.stiffness > 0
    rows = jnp.where(active[:, None], system.jacobian, 0)
    complement = (rows * _inverse_diagonal(system)[None]) @ rows.T
    rounding = _NOISE * jnp.finfo(rows.dtype).eps * jnp.diagonal(complement)
    give = 1 / jnp.where(active, system.stiffness, 1) + rounding
    return cholesky.factorise(complement + jnp.diag(give))


def solve(
    system: System, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    """With no `effort`, only restore the constraints, and take no product."""
    if not system.has_constraints:
        assert effort is not None
        return _conjugate_gradients(system, factor, -system.on_free(gradient), effort)[0]

    if not _absorbs_constraints(system):
        return _solve_with_penalty(system, factor, gradient, constraints, effort)

    inverse, jacobian = _inverse_diagonal(system), system.jacobian
    # Restore the constraints first: their stiff term would swamp the rest of the residual.
    change = _multipliers(system, factor, constraints)
    normal = -inverse * (change @ jacobian)
    if effort is None:
        return Solution(normal, change)
    rhs = -system.on_free(gradient + system.times(normal) + change @ jacobian)
    along, left = _conjugate_gradients(system, factor, rhs, effort)
    change += system.stiffness * (jacobian @ along.move)
    change += _multipliers(system, factor, jacobian @ (inverse * left))
    return along._replace(move=normal + along.move, change=change, products=along.products + 1)


def _solve_with_penalty(
    system: System, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    change = system.stiffness * constraints
    if effort is None:
        return Solution(jnp.zeros_like(gradient), change)
    rhs = -system.on_free(gradient + change @ system.jacobian)
    effort = effort._replace(relative=_UNDER_PENALTY * effort.relative)
    found = _conjugate_gradients(system, factor, rhs, effort)[0]
    return found._replace(change=change + system.stiffness * (system.jacobian @ found.move))


def _absorbs_constraints(system: System) -> bool:
    return system.has_constraints and not isinstance(system.jacobian, Unformed)


def _inverse_diagonal(system: System) -> Array:
    estimate = system.hessian.diagonal()
    is_curved = estimate > flat_shift(estimate.dtype) * system.metric
    return system.on_free(1 / (jnp.where(is_curved, estimate, system.metric) + system.damping))


def _multipliers(system: System, factor: Array, constraints: Array) -> Array:
    return cholesky.solve(factor, jnp.where(system.stiffness > 0, constraints, 0))


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # The residual's squared norm under the preconditioner.
    span: Array  # The direction's squared length, in the same metric.
    plain: Array  # Its squared 2-norm, without the part that multipliers can absorb.
    positive: Array
    curvature: Array  # Along the last direction.
    steps: Array


def _conjugate_gradients(
    system: System, factor: Array, rhs: Array, effort: Effort
) -> tuple[Solution, Array]:
    """The solution and its residual."""
    inverse, jacobian = _inverse_diagonal(system), system.jacobian
    eps = float(jnp.finfo(rhs.dtype).eps)

    def precondition(residual: Array) -> tuple[Array, Array, Array]:
        unabsorbed = residual
        if _absorbs_constraints(system):
            absorbed = _multipliers(system, factor, jacobian @ (inverse * residual)) @ jacobian
            unabsorbed = system.on_free(residual - absorbed)
        scaled = inverse * unabsorbed
        energy, plain = totals([residual * scaled, unabsorbed**2])
        return scaled, energy, plain

    def iterate(state: _Iterate) -> _Iterate:
        direction = state.direction
        image = system.times(direction)
        if system.has_constraints:
            image += (system.stiffness * (jacobian @ direction)) @ jacobian
        image = system.on_free(image)
        (curvature,) = totals([direction * image])
        # On a singular system the directions grow without limit, so judge by their own length.
        positive = curvature > _NOISE / 2 * eps * state.span
        length = jnp.where(positive, state.energy / curvature, 0)
        residual = state.residual - length * image
        scaled, energy, plain = precondition(residual)
        turned = jnp.where(positive, scaled + energy / state.energy * direction, direction)
        x = state.x + length * direction
        span = energy + (energy / state.energy) ** 2 * state.span
        return _Iterate(
            x, residual, turned, energy, span, plain, positive, curvature, state.steps + 1
        )

    # Squares of a tiny or huge right-hand side would leave the floating-point range.
    scale = largest(rhs * jnp.sqrt(inverse))
    scale = jnp.where(scale > 0, scale, 1)
    scaled, energy, plain = precondition(rhs / scale)

    least = jnp.maximum(effort.relative**2 * energy, (_NOISE * eps) ** 2)
    limit = iteration_limit(len(rhs)) if effort.iterations is None else effort.iterations

    def unfinished(state: _Iterate) -> Array:
        wanted = state.energy > least
        if effort.absolute is not None:  # One step shows a slope that a small gradient would hide.
            wanted &= (state.plain > (effort.absolute / scale) ** 2) | (state.steps == 0)
        return wanted & state.positive & (state.steps < limit)

    x, yes = jnp.zeros_like(rhs), jnp.array(True)
    first = _Iterate(x, rhs / scale, scaled, energy, energy, plain, yes, energy, jnp.int32(0))
    last = lax.while_loop(unfinished, iterate, first)
    move = scale * jnp.where(last.positive, last.x, last.direction)
    left = scale * jnp.sqrt(jnp.abs(last.energy))
    change, curvature = jnp.zeros_like(system.stiffness), scale**2 * last.curvature
    solution = Solution(move, change, last.positive, curvature, left, last.steps)
    return solution, scale * last.residual
