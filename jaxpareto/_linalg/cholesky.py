"""Solve with a symmetric matrix, and learn on the way whether it is positive definite."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.vectors import diagonal, largest

# Up to this size, plain arithmetic beats a LAPACK call and lets XLA fuse the loop around it.
UNROLLED_SIZE = 3
_LEAST_PIVOT = 16  # In ulps of its diagonal entry. A smaller one may be all rounding error.


def factorise(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor, and whether every pivot stands clear of rounding error."""
    if len(matrix) <= UNROLLED_SIZE:
        factor = _factorise_unrolled(matrix)
    else:  # LAPACK stores by columns, so the transpose needs no copy.
        factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    rounding = _LEAST_PIVOT * jnp.finfo(matrix.dtype).eps * diagonal(matrix)
    return factor, ~largest(~(diagonal(factor) ** 2 > rounding))


def solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs."""
    if len(factor) <= UNROLLED_SIZE:
        return _solve_unrolled(factor, rhs)
    half = lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def _factorise_unrolled(matrix: Array) -> Array:
    n = len(matrix)
    factor = [[jnp.zeros((), matrix.dtype)] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.array(factor)


def _solve_unrolled(factor: Array, rhs: Array) -> Array:
    n = len(factor)
    x = list(rhs)
    for i in range(n):
        x[i] = (x[i] - sum(factor[i, k] * x[k] for k in range(i))) / factor[i, i]
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(factor[k, i] * x[k] for k in range(i + 1, n))) / factor[i, i]
    return jnp.stack(x)
