"""Solve the system by eliminating the multipliers and factorising what is left."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._linalg import cholesky
from jaxpareto._linalg.system import Effort, Matrix, Solution


def factorise(matrix: Matrix) -> tuple[Array, Array]:
    """The factor, and whether the matrix is positive definite."""
    identity = jnp.eye(len(matrix.damping), dtype=matrix.damping.dtype)
    whole = matrix.hessian + identity * matrix.damping[None]
    if matrix.has_constraints:
        whole += (matrix.jacobian.T * matrix.stiffness[None]) @ matrix.jacobian
    if matrix.free is not None:
        whole = jnp.where(matrix.free[:, None] & matrix.free[None, :], whole, identity)
    return cholesky.factorise(whole)


def solve(
    matrix: Matrix, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    change = matrix.stiffness * constraints
    if matrix.has_constraints:
        gradient += change @ matrix.jacobian
    move = -cholesky.solve(factor, matrix.on_free(gradient))
    if matrix.has_constraints:
        change += matrix.stiffness * (matrix.jacobian @ move)
    return Solution(move, change)
