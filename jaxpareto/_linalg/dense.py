"""Solve the system by eliminating the multipliers and factorising what is left."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg import cholesky
from jaxpareto._linalg.system import Effort, Matrix, Solution
from jaxpareto._linalg.vectors import combine, gram

_CONSTANT = 128  # Up to this size, a mask is cheaper to hold as a constant than to compute.


def factorise(matrix: Matrix) -> tuple[Array, Array]:
    """The factor, and whether the matrix is positive definite."""
    n = len(matrix.damping)
    identity = (np if n <= _CONSTANT else jnp).eye(n, dtype=bool)
    whole = jnp.where(identity, matrix.hessian + matrix.damping[None], matrix.hessian)
    if matrix.has_constraints:
        whole += gram(matrix.jacobian, matrix.stiffness)
    if matrix.free is not None:
        whole = jnp.where(
            matrix.free[:, None] & matrix.free[None, :], whole, identity.astype(whole.dtype)
        )
    return cholesky.factorise(whole)


def solve(
    matrix: Matrix, factor: Array, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    change = matrix.stiffness * constraints
    if matrix.has_constraints:
        gradient += combine(change, matrix.jacobian)
    move = -cholesky.solve(factor, matrix.on_free(gradient))
    if matrix.has_constraints:
        change += matrix.stiffness * (matrix.jacobian @ move)
    return Solution(move, change)
