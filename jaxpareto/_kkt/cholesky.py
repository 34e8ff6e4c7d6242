"""Solve with a symmetric matrix, and learn on the way whether it is positive definite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._kkt.operators import diagonal
from jaxpareto._numerics.vectors import largest

# Up to this size, plain arithmetic beats a LAPACK call and lets XLA fuse the loop around it.
UNROLLED_SIZE = 3
_ONE_THREAD = 1000  # For a larger solve BLAS wakes its threads, which takes longer than the work.
LEAST_PIVOT = 16  # In ulps of its diagonal entry. A smaller one may be all rounding error.


def factorise(matrix: Array) -> tuple[Array, Array]:
    """The upper Cholesky factor, and whether every pivot stands clear of rounding error."""
    if len(matrix) <= UNROLLED_SIZE:
        factor = _factorise_unrolled(matrix)
    else:  # LAPACK stores by columns, so the transposes need no copy.
        factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    rounding = LEAST_PIVOT * jnp.finfo(matrix.dtype).eps * diagonal(matrix)
    return factor, ~largest(~(diagonal(factor) ** 2 > rounding))


class Inverse(NamedTuple):
    """Stands in for a factor that serves many solves, which then become one product."""

    matrix: Array


def invert(factor: Array) -> Inverse:
    n = len(factor)
    width = min(max(_ONE_THREAD // n, 1), n)
    blocks = jnp.eye(-(-n // width) * width, n, dtype=factor.dtype).reshape(-1, width, n)
    half = lax.map(lambda b: lax.linalg.triangular_solve(factor.T, b, lower=True), blocks).reshape(
        -1, n
    )
    return Inverse(half.T @ half)


def solve(factor: Array | Inverse, rhs: Array) -> Array:
    """Solve UᵀU x = rhs."""
    if isinstance(factor, Inverse):
        return rhs @ factor.matrix
    if len(factor) <= UNROLLED_SIZE:
        return _solve_unrolled(factor.T, rhs)
    half = lax.linalg.triangular_solve(factor.T, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor.T, half, left_side=True, lower=True, transpose_a=True)


def _factorise_unrolled(matrix: Array) -> Array:
    n = len(matrix)
    factor = [[jnp.zeros((), matrix.dtype)] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.array(factor).T


def _solve_unrolled(factor: Array, rhs: Array) -> Array:
    n = len(factor)
    x = list(rhs)
    for i in range(n):
        x[i] = (x[i] - sum(factor[i, k] * x[k] for k in range(i))) / factor[i, i]
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(factor[k, i] * x[k] for k in range(i + 1, n))) / factor[i, i]
    return jnp.stack(x)
