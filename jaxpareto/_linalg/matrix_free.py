"""Solve the system by conjugate gradients, from products with the Hessian alone.

The preconditioner is the same system with a diagonal in the Hessian's place. Woodbury's identity
inverts it exactly, so stiff constraints cost no iterations. An unformed Jacobian stays out of it,
and its penalty must then be soft.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg import cholesky
from jaxpareto._linalg.system import Effort, Matrix, Solution
from jaxpareto._linalg.unformed import Unformed
from jaxpareto._numerics.vectors import largest, totals

_NOISE = 64  # In ulps. A pivot, a curvature or a residual below this is rounding error.
_UNDER_PENALTY = 0.1  # A penalty magnifies a solve's error, so that must be this much less.


def factorise(matrix: Matrix, last: Array) -> tuple[Array, Array]:
    """The factor of the constraints' Schur complement under the preconditioner."""
    if not _absorbs_constraints(matrix):
        return last, jnp.array(True)
    active = matrix.stiffness > 0
    rows = jnp.where(active[:, None], matrix.jacobian, 0)
    complement = (rows * _inverse_diagonal(matrix)[None]) @ rows.T
    rounding = _NOISE * jnp.finfo(rows.dtype).eps * jnp.diagonal(complement)
    give = 1 / jnp.where(active, matrix.stiffness, 1) + rounding
    return cholesky.factorise(complement + jnp.diag(give))


def solve(
    matrix: Matrix, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    """With no `effort`, only restore the constraints, and take no product."""
    inverse, jacobian = _inverse_diagonal(matrix), matrix.jacobian
    if not matrix.has_constraints:
        assert effort is not None
        return _conjugate_gradients(matrix, factor, -matrix.on_free(gradient), effort)[0]

    if not _absorbs_constraints(matrix):
        return _solve_with_penalty(matrix, factor, gradient, constraints, effort)

    # Restore the constraints first: their stiff term would swamp the rest of the residual.
    change = _multipliers(matrix, factor, constraints)
    normal = -inverse * (change @ jacobian)
    if effort is None:
        return Solution(normal, change)
    rhs = -matrix.on_free(gradient + matrix.times(normal) + change @ jacobian)
    along, left = _conjugate_gradients(matrix, factor, rhs, effort)
    change += matrix.stiffness * (jacobian @ along.move)
    change += _multipliers(matrix, factor, jacobian @ (inverse * left))
    return along._replace(move=normal + along.move, change=change, products=along.products + 1)


def _solve_with_penalty(
    matrix: Matrix, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    change = matrix.stiffness * constraints
    if effort is None:
        return Solution(jnp.zeros_like(gradient), change)
    rhs = -matrix.on_free(gradient + change @ matrix.jacobian)
    effort = effort._replace(relative=_UNDER_PENALTY * effort.relative)
    found = _conjugate_gradients(matrix, factor, rhs, effort)[0]
    return found._replace(change=change + matrix.stiffness * (matrix.jacobian @ found.move))


def _absorbs_constraints(matrix: Matrix) -> bool:
    return matrix.has_constraints and not isinstance(matrix.jacobian, Unformed)


def _inverse_diagonal(matrix: Matrix) -> Array:
    return matrix.on_free(1 / (matrix.hessian + matrix.damping))


def _multipliers(matrix: Matrix, factor: Array, constraints: Array) -> Array:
    return cholesky.solve(factor, jnp.where(matrix.stiffness > 0, constraints, 0))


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
    matrix: Matrix, factor: Array, rhs: Array, effort: Effort
) -> tuple[Solution, Array]:
    """The solution and its residual."""
    inverse, jacobian = _inverse_diagonal(matrix), matrix.jacobian
    eps = float(jnp.finfo(rhs.dtype).eps)

    def precondition(residual: Array) -> tuple[Array, Array, Array]:
        unabsorbed = residual
        if _absorbs_constraints(matrix):
            absorbed = _multipliers(matrix, factor, jacobian @ (inverse * residual)) @ jacobian
            unabsorbed = matrix.on_free(residual - absorbed)
        scaled = inverse * unabsorbed
        energy, plain = totals([residual * scaled, unabsorbed**2])
        return scaled, energy, plain

    def iterate(state: _Iterate) -> _Iterate:
        direction = state.direction
        image = matrix.times(direction)
        if matrix.has_constraints:
            image += (matrix.stiffness * (jacobian @ direction)) @ jacobian
        image = matrix.on_free(image)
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

    def unfinished(state: _Iterate) -> Array:
        # One step is always taken: it shows a slope that a small gradient would hide.
        wanted = (state.plain > (effort.absolute / scale) ** 2) | (state.steps == 0)
        wanted &= state.energy > jnp.maximum(effort.relative**2 * energy, (_NOISE * eps) ** 2)
        return wanted & state.positive & (state.steps < effort.iterations)

    first = _Iterate(
        jnp.zeros_like(rhs),
        rhs / scale,
        scaled,
        energy,
        energy,
        plain,
        jnp.array(True),
        energy,
        jnp.int32(0),
    )
    last = lax.while_loop(unfinished, iterate, first)
    move = scale * jnp.where(last.positive, last.x, last.direction)
    left = scale * jnp.sqrt(jnp.abs(last.energy))
    change, curvature = jnp.zeros_like(matrix.stiffness), scale**2 * last.curvature
    solution = Solution(move, change, last.positive, curvature, left, last.steps)
    return solution, scale * last.residual
