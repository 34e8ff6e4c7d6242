"""Solve the system by eliminating the multipliers and factorising what is left."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._linalg import banded, cholesky
from jaxpareto._linalg.system import Effort, Matrix, Solution
from jaxpareto._numerics.vectors import combine, gram, once_if

_CONSTANT = 128  # Up to this size, a mask is cheaper to hold as a constant than to compute.
# From this size, a factor on a fifth of the variables is worth having.
_COMPACT_FROM, _FEW = 200, 5
_SOLVES = 3  # Beside the least shift, each leaves about the cube root of the precision.


class Compact(NamedTuple):
    """For a large matrix under bounds, which often leave few variables free."""

    few: Array  # The factor on the `chosen` variables alone, if those hold all that are free.
    chosen: Array
    whole: Array  # Otherwise this one.
    is_few: Array


def blank(n: int, is_bounded: bool, dtype: Any, xp: Any) -> Any:
    """Shaped like a dense factor."""
    whole, few = xp.zeros((n, n), dtype), n // _FEW
    if not is_bounded or n < _COMPACT_FROM:
        return whole
    return Compact(xp.zeros((few, few), dtype), xp.zeros(few, np.int32), whole, xp.zeros((), bool))


def factorise(matrix: Matrix, last: Any) -> tuple[Any, Array]:
    """The factor, shaped like the `last`, and whether the matrix is positive definite."""
    if matrix.plan is not None:
        return banded.factorise(matrix.plan, matrix)
    if not isinstance(last, Compact):
        return _factorise_dense(matrix)
    assert matrix.free is not None
    is_few = jnp.count_nonzero(matrix.free) <= len(last.chosen)
    chosen = jnp.argsort(~matrix.free)[: len(last.chosen)].astype(np.int32)
    part = matrix._replace(
        hessian=matrix.hessian[chosen][:, chosen],
        damping=matrix.damping[chosen],
        jacobian=matrix.jacobian[:, chosen],
        free=matrix.free[chosen],
    )
    few, positive = _factorise_dense(part)
    whole, positive = once_if(~is_few, lambda _: _factorise_dense(matrix), (last.whole, positive))
    return Compact(few, chosen, whole, is_few), positive


def _factorise_dense(matrix: Matrix) -> tuple[Array, Array]:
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
    move = -(_solve_sparse(matrix, factor, rhs) if matrix.plan else _solve_dense(factor, rhs))
    if matrix.has_constraints:
        change += matrix.stiffness * (matrix.jacobian @ move)
    return Solution(move, change)


def invert(factor: Any) -> Any:
    """A stand-in for a dense factor that is to serve many solves."""
    return factor if isinstance(factor, Compact) else cholesky.invert(factor)


def _solve_dense(factor: Any, rhs: Array) -> Array:
    if not isinstance(factor, Compact):
        return cholesky.solve(factor, rhs)
    return lax.cond(
        factor.is_few,
        lambda: (0 * rhs).at[factor.chosen].set(cholesky.solve(factor.few, rhs[factor.chosen])),
        lambda: cholesky.solve(factor.whole, rhs),
    )


def _solve_sparse(matrix: Matrix, factor: banded.Factor, rhs: Array) -> Array:
    """The band may be nearly singular without its dense terms. Refinement mends what that loses."""
    if len(factor.corner) == len(matrix.plan.border):
        return banded.solve(matrix.plan, factor, rhs)

    def refine(_: Array, found: Array) -> Array:
        penalty = (matrix.stiffness * (matrix.jacobian @ found)) @ matrix.jacobian
        left = rhs - matrix.on_free(matrix.times(found) + penalty)
        return found + banded.solve(matrix.plan, factor, left)

    return lax.fori_loop(0, _SOLVES, refine, jnp.zeros_like(rhs))
