"""The solver for sparse problems, which factorises a block tridiagonal matrix with a border.

Dense terms uuᵀ enter the border as extra unknowns, each with a pivot of -1. So the matrix is
positive definite if the bordered one has just as many negative pivots as there are such terms.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpareto._jaxpr.derivatives import linearize, on_each_axis
from jaxpareto._kkt.cholesky import LEAST_PIVOT
from jaxpareto._kkt.direct import Direct
from jaxpareto._kkt.interface import Rounds, System
from jaxpareto._kkt.model import Derivatives
from jaxpareto._kkt.operators import Matrix
from jaxpareto._kkt.sparse import Sparse, take
from jaxpareto._numerics.arrays import Namespace, PyTree
from jaxpareto._numerics.precision import epsilon
from jaxpareto._numerics.vectors import everywhere, finite
from jaxpareto._scalarisation.subproblem import Point, Subproblem

if TYPE_CHECKING:  # SciPy's sparse module is slow to import.
    from jaxpareto._kkt.plan import Plan

_SOLVES = 3  # Beside the least shift, each leaves about the cube root of the precision.


class Band(NamedTuple):
    """Of L·diag(signs)·Lᵀ. For each block row: the inverse of L's own block, and the one before."""

    inverses: Array
    before: Array  # Times the inverse, and with its signs.
    signs: Array


class Factor(NamedTuple):
    band: Band
    reach: Array  # For each unknown of the border, the band's response to it.
    # The eigenvectors and eigenvalues of the border's Schur complement. Its inverse, if formed,
    # would lose every digit to dense constraints that repeat each other.
    axes: Array
    pivots: Array


@dataclass(frozen=True)
class Banded(Direct):
    plan: "Plan"

    def blank(self, subproblem: Subproblem, xp: Namespace) -> tuple[Array, Matrix, Matrix, Factor]:
        plan, start = self.plan, subproblem.problem.start
        terms = 0 if subproblem.scalarisation.is_linear else len(subproblem.theta)
        outer = xp.zeros((terms, len(start)), start.dtype) if terms else None
        return (
            xp.zeros(len(start), start.dtype),
            Sparse(xp.zeros(len(plan.hessian.rows), start.dtype), plan.hessian, outer),
            Sparse(xp.zeros(len(plan.jacobian.rows), start.dtype), plan.jacobian),
            _blank_factor(plan, terms, start.dtype, xp),
        )

    def differentiate(self, subproblem: Subproblem, point: Point) -> Derivatives:
        """One product for each colour of variables, and one gradient for each dense row."""
        plan, program = self.plan, subproblem.problem.program

        def gradient(x: Array) -> tuple[Array, Array]:
            (_, constraints), pull = jax.vjp(subproblem.values, x)
            return pull((point.weights, point.y))[0], constraints

        def dense_rows(x: Array) -> Array:
            f, constraints = subproblem.values(x)
            return jnp.concatenate([f, take(constraints, plan.ordering.dense_rows)])

        linear = linearize(gradient, point.x, program.mode)[1]
        colours = jnp.zeros(plan.colours.max() + 1, point.x.dtype)
        bends, changes = on_each_axis(
            lambda colour: linear(take(colour, plan.colours)), colours, program.footprint
        )
        values, pull = jax.vjp(dense_rows, point.x)
        rows = on_each_axis(pull, values, program.footprint)[0]
        gradients, rows = finite(rows[: len(point.f)]), rows[len(point.f) :]
        hessian = Sparse(finite(take(bends.ravel(), plan.hessian_sources)), plan.hessian)
        jacobian = finite(take(jnp.append(changes, rows), plan.jacobian_sources))
        if not subproblem.scalarisation.is_linear:
            rows, shares = subproblem.scalarisation.curvature(point.weights, gradients)
            hessian = replace(hessian, outer=jnp.sqrt(jnp.abs(shares))[:, None] * rows)
        return Derivatives(hessian, gradients, Sparse(jacobian, plan.jacobian))

    def factor(self, system: System, last: PyTree) -> tuple[Factor, Array]:
        return factorise(self.plan, system)

    def substitute(self, system: System, factor: Factor, rhs: Array) -> Array:
        """The band may be nearly singular without its dense terms. Refinement mends that."""
        if len(factor.pivots) == len(self.plan.border):
            return _solve(self.plan, factor, rhs)

        def refine(_: Array, found: Array) -> Array:
            penalty = (system.stiffness * (system.jacobian @ found)) @ system.jacobian
            left = rhs - system.on_free(system.times(found) + penalty)
            return found + _solve(self.plan, factor, left)

        return lax.fori_loop(0, _SOLVES, refine, jnp.zeros_like(rhs))

    def rounds(self, bounds: int, inequalities: int, constraints: int) -> Rounds:
        """There can be thousands of changes to make. The guess from the inside leaves few."""
        return Rounds(interior=4 if bounds + inequalities else None, changes=50)

    def softness(self, dtype: DTypeLike) -> tuple[float, float, float]:
        """A long chain of constraints is nearly dependent, and needs a stiffer penalty."""
        return epsilon(dtype) ** (1 / 2), *super().softness(dtype)[1:]

    def cost(self, n: int) -> tuple[float, float]:
        return self.plan.colours.max() + 1, super().cost(n)[1]


def _blank_factor(plan: "Plan", outer: int, dtype: DTypeLike, xp: Namespace) -> Factor:
    """Shaped like the factor of a Hessian with `outer` dense terms."""
    (blocks, size, _), border = plan.band.shape, len(plan.border) + len(plan.dense_rows) + outer
    shapes = (
        (blocks, size, size),
        (blocks, size, size),
        (blocks, size),
        (border, blocks * size),
        (border, border),
        (border,),
    )
    inverses, before, signs, *rest = (xp.zeros(shape, dtype) for shape in shapes)
    return Factor(Band(inverses, before, signs), *rest)


def factorise(plan: "Plan", system: System) -> tuple[Factor, Array]:
    """The factor, and whether the matrix is positive definite."""
    entries, terms = _assemble(plan, system)
    band, is_clear = _factorise_band(take(entries, plan.band), may_be_indefinite=len(terms) > 0)
    inner, variables, dtype = len(plan.ordering.band), len(plan.border), entries.dtype
    if not variables + len(terms):
        return _blank_factor(plan, 0, dtype, jnp)._replace(band=band), is_clear

    rows = jnp.concatenate([take(entries, plan.border), terms[:, _order(plan)]])
    corner = jnp.hstack([rows[:, inner:], -np.eye(len(rows), dtype=dtype)[:, variables:]])
    corner += jnp.tril(corner, -1).T
    edges = jnp.pad(rows[:, :inner], ((0, 0), (0, band.signs.size - inner)))
    reach = jax.vmap(lambda edge: _solve_band(band, edge))(edges)
    scale = (jnp.abs(jnp.diagonal(corner)) + jnp.sum(jnp.abs(edges * reach), axis=1)) ** (-1 / 2)
    pivots, axes = jnp.linalg.eigh(scale[:, None] * (corner - edges @ reach.T) * scale[None])
    is_clear &= everywhere(jnp.abs(pivots) > LEAST_PIVOT * np.finfo(dtype).eps)
    axes, negative = scale[:, None] * axes, jnp.sum(pivots < 0) + jnp.sum(band.signs < 0)
    return Factor(band, reach, axes, pivots), is_clear & (negative == len(terms))


def _solve(plan: "Plan", factor: Factor, rhs: Array) -> Array:
    inner, ordered = len(plan.ordering.band), take(rhs, _order(plan))
    padded = jnp.pad(ordered[:inner], (0, factor.band.signs.size - inner))
    found = _solve_band(factor.band, padded)
    if not len(factor.pivots):
        return take(found, plan.rank)
    left = jnp.pad(ordered[inner:], (0, len(factor.pivots) - len(plan.border)))
    border = factor.axes @ ((left - factor.reach @ padded) @ factor.axes / factor.pivots)
    return take(jnp.concatenate([(found - border @ factor.reach)[:inner], border]), plan.rank)


def _order(plan: "Plan") -> np.ndarray:
    return np.concatenate([plan.ordering.band, plan.ordering.border]).astype(np.int32)


def _assemble(plan: "Plan", system: System) -> tuple[Array, Array]:
    """The entries of the lower triangle, then a zero and a one; and the dense terms, as rows."""
    hessian, jacobian, (row, column) = system.hessian, system.jacobian, plan.entries
    scaled = jacobian.values * take(jnp.sqrt(system.stiffness), plan.jacobian.rows)
    products = take(scaled, plan.pairs[0]) * take(scaled, plan.pairs[1])
    entries = plan.sums(jnp.concatenate([take(hessian.values, plan.lower), products]))
    entries += jnp.where(row == column, take(system.damping, row), 0)
    tail = np.arange(2, dtype=entries.dtype)
    terms = take(jnp.append(scaled, tail[0]), plan.dense_rows)
    terms = terms if hessian.outer is None else jnp.concatenate([terms, hessian.outer])
    if system.free is not None:
        is_free = take(system.free, row) & take(system.free, column)
        entries = jnp.where(is_free, entries, (row == column).astype(entries.dtype))
        terms = jnp.where(system.free[None], terms, 0)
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

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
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
