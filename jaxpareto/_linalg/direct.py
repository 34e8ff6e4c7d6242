"""Solve the system by eliminating the multipliers and factorising what is left."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg import banded, cholesky
from jaxpareto._linalg.system import Effort, Matrix, Solution
from jaxpareto._linalg.vectors import combine, gram

_CONSTANT = 128  # Up to this size, a mask is cheaper to hold as a constant than to compute.


def factorise(matrix: Matrix) -> tuple[Any, Array]:
    """The factor, and whether the matrix is positive definite."""
    if matrix.plan is not None:
        return banded.factorise(matrix.plan, matrix)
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
    matrix: Matrix, factor: Any, gradient: Array, constraints: Array, effort: Effort | None
) -> Solution:
    change = matrix.stiffness * constraints
    if matrix.has_constraints:
        gradient += combine(change, matrix.jacobian)
    rhs = matrix.on_free(gradient)
    move = -(banded.solve(matrix.plan, factor, rhs) if matrix.plan else cholesky.solve(factor, rhs))
    if matrix.has_constraints:
        change += matrix.stiffness * (matrix.jacobian @ move)
    return Solution(move, change)
