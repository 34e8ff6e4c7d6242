"""Solve the system by eliminating the multipliers, and factorising what is left block by block.

Dense terms uuᵀ enter the border as extra unknowns, each with a pivot of -1. So the matrix is
positive definite if the bordered one has just as many negative pivots as there are such terms.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._linalg.cholesky import LEAST_PIVOT
from jaxpareto._linalg.sparse import take
from jaxpareto._linalg.system import Matrix
from jaxpareto._numerics.vectors import everywhere

if TYPE_CHECKING:  # SciPy's sparse module is slow to import.
    from jaxpareto._linalg.plan import Plan


class Band(NamedTuple):
    """Of L·diag(signs)·Lᵀ. For each block row: the inverse of L's own block, and the one before."""

    inverses: Array
    before: Array  # Times the inverse, and with its signs.
    signs: Array


class Factor(NamedTuple):
    band: Band
    reach: Array  # For each unknown of the border, the band's response to it.
    corner: Array  # The inverse of the border's Schur complement.


def blank(plan: "Plan", outer: int, dtype: Any, xp: Any) -> Factor:
    """Shaped like the factor of a Hessian with `outer` dense terms."""
    (blocks, size, _), border = plan.band.shape, len(plan.border) + len(plan.dense_rows) + outer
    shapes = (
        (blocks, size, size),
        (blocks, size, size),
        (blocks, size),
        (border, blocks * size),
        (border, border),
    )
    inverses, before, signs, reach, corner = (xp.zeros(shape, dtype) for shape in shapes)
    return Factor(Band(inverses, before, signs), reach, corner)


def factorise(plan: "Plan", matrix: Matrix) -> tuple[Factor, Array]:
    """The factor, and whether the matrix is positive definite."""
    entries, terms = _assemble(plan, matrix)
    band, is_clear = _factorise_band(take(entries, plan.band), may_be_indefinite=len(terms) > 0)
    inner, variables, dtype = len(plan.ordering.band), len(plan.border), entries.dtype
    if not variables + len(terms):
        return blank(plan, 0, dtype, jnp)._replace(band=band), is_clear

    rows = jnp.concatenate([take(entries, plan.border), terms[:, _order(plan)]])
    corner = jnp.hstack([rows[:, inner:], -np.eye(len(rows), dtype=dtype)[:, variables:]])
    corner += jnp.tril(corner, -1).T
    edges = jnp.pad(rows[:, :inner], ((0, 0), (0, band.signs.size - inner)))
    reach = jax.vmap(lambda edge: _solve_band(band, edge))(edges)
    scale = (jnp.abs(jnp.diagonal(corner)) + jnp.sum(jnp.abs(edges * reach), axis=1)) ** (-1 / 2)
    pivots, axes = jnp.linalg.eigh(scale[:, None] * (corner - edges @ reach.T) * scale[None])
    is_clear &= everywhere(jnp.abs(pivots) > LEAST_PIVOT * np.finfo(dtype).eps)
    axes, negative = scale[:, None] * axes, jnp.sum(pivots < 0) + jnp.sum(band.signs < 0)
    return Factor(band, reach, (axes / pivots[None]) @ axes.T), is_clear & (negative == len(terms))


def solve(plan: "Plan", factor: Factor, rhs: Array) -> Array:
    inner, ordered = len(plan.ordering.band), take(rhs, _order(plan))
    padded = jnp.pad(ordered[:inner], (0, factor.band.signs.size - inner))
    found = _solve_band(factor.band, padded)
    if not len(factor.corner):
        return take(found, plan.rank)
    border = factor.corner @ (
        jnp.pad(ordered[inner:], (0, len(factor.corner) - len(plan.border))) - factor.reach @ padded
    )
    return take(jnp.concatenate([(found - border @ factor.reach)[:inner], border]), plan.rank)


def _order(plan: "Plan") -> np.ndarray:
    return np.concatenate([plan.ordering.band, plan.ordering.border]).astype(np.int32)


def _assemble(plan: "Plan", matrix: Matrix) -> tuple[Array, Array]:
    """The entries of the lower triangle, then a zero and a one; and the dense terms, as rows."""
    hessian, jacobian, (row, column) = matrix.hessian, matrix.jacobian, plan.entries
    scaled = jacobian.values * take(jnp.sqrt(matrix.stiffness), plan.jacobian.rows)
    products = take(scaled, plan.pairs[0]) * take(scaled, plan.pairs[1])
    entries = plan.sums(jnp.concatenate([take(hessian.values, plan.lower), products]))
    entries += jnp.where(row == column, take(matrix.damping, row), 0)
    tail = np.arange(2, dtype=entries.dtype)
    terms = take(jnp.append(scaled, tail[0]), plan.dense_rows)
    terms = terms if hessian.outer is None else jnp.concatenate([terms, hessian.outer])
    if matrix.free is not None:
        is_free = take(matrix.free, row) & take(matrix.free, column)
        entries = jnp.where(is_free, entries, (row == column).astype(entries.dtype))
        terms = jnp.where(matrix.free[None], terms, 0)
    return jnp.concatenate([entries, tail]), terms


def _factorise_band(rows: Array, may_be_indefinite: bool) -> tuple[Band, Array]:
    """Each of `rows` holds the block before the diagonal, and the lower half of the one on it."""
    size, eps = rows.shape[1], np.finfo(rows.dtype).eps
    identity, ones = jnp.eye(size, dtype=rows.dtype), jnp.ones(size, rows.dtype)
    before, own = rows[:, :, :size], rows[:, :, size:]
    own = jnp.where(np.tri(size, dtype=bool)[None], own, own.swapaxes(1, 2))

    sizes = jnp.abs(jnp.diagonal(own, axis1=1, axis2=2))
    if may_be_indefinite:  # A diagonal entry may then cancel to nothing, though its row does not.
        sizes = jnp.max(jnp.abs(jnp.concatenate([before, own], axis=2)), axis=2)

    def by_eigenvalues(block: Array, sizes: Array) -> tuple[Array, Array]:
        scale = (sizes + jnp.abs(jnp.diagonal(block)) + np.finfo(rows.dtype).tiny) ** (-1 / 2)
        pivots, axes = jnp.linalg.eigh(scale[:, None] * block * scale[None], symmetrize_input=False)
        return axes.T * scale[None] / jnp.sqrt(jnp.abs(pivots))[:, None], jnp.sign(pivots)

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        link = row[0] @ last[0].T
        signed = link * last[1][None] if may_be_indefinite else link
        block = row[1] - signed @ link.T
        lower = lax.linalg.cholesky(block.T, symmetrize_input=False)
        found = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True), ones
        if may_be_indefinite:
            found = lax.cond(
                jnp.isfinite(found[0][-1, -1]),
                lambda: found,
                lambda: by_eigenvalues(block, row[2]),
            )
        return found, (*found, found[0] @ signed)

    _, (inverses, signs, links) = lax.scan(eliminate, (0 * identity, ones), (before, own, sizes))
    # The inverse's columns tell how little is left of each diagonal entry.
    growth = jnp.sum(inverses**2, axis=1) * sizes
    return Band(inverses, links, signs), everywhere(growth.ravel() < 1 / (LEAST_PIVOT * eps))


def _solve_band(band: Band, rhs: Array) -> Array:
    def recur(links: Array, rows: Array, reverse: bool) -> Array:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            link, own = row
            if reverse:  # The link belongs to the block row after.
                found = own - last
                return jnp.sum(link * found[:, None], axis=0), found
            found = own - jnp.sum(link * last[None], axis=1)
            return found, found

        return lax.scan(step, jnp.zeros_like(rows[0]), (links, rows), reverse=reverse)[1]

    rows = jnp.einsum("bij,bj->bi", band.inverses, rhs.reshape(band.signs.shape))
    rows = recur(band.before, band.signs * recur(band.before, rows, False), True)
    return jnp.einsum("bij,bi->bj", band.inverses, rows).ravel()
