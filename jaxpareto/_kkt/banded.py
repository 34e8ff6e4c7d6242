"""The solver for sparse problems, which factorises a band with leaves and a border.

Dense terms uuᵀ enter the border as extra unknowns, each with a pivot of -1. So the matrix is
positive definite if the bordered one has just as many negative pivots as there are such terms.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpareto._jaxpr.derivatives import linearize, on_each_axis
from jaxpareto._kkt.bands import Band
from jaxpareto._kkt.cholesky import LEAST_PIVOT
from jaxpareto._kkt.direct import Direct
from jaxpareto._kkt.interface import Effort, Rounds, Solution, System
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


class Inner(NamedTuple):
    """The factor of all but the border. The leaves are eliminated first."""

    pivots: Array  # The leaves'.
    links: Array  # Their entries in the band's rows, over those.
    band: Band


class Factor(NamedTuple):
    inner: Inner
    reach: Array  # For each unknown of the border, the others' response to it.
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
        return _solve(self.plan, factor, rhs, rhs[:0])[0]

    def solve(
        self, system: System, factor: Factor, gradient: Array, constraints: Array,
        effort: Effort | None,
    ) -> Solution:  # fmt: skip
        """The band may be nearly singular without its dense terms. Refinement mends that.

        It refines the bordered system: in the plain one, a stiff term would multiply each error.
        """
        terms, rows = _dense_terms(self.plan, system), self.plan.ordering.dense_rows
        if not len(terms):
            return super().solve(system, factor, gradient, constraints, effort)
        roots = jnp.sqrt(take(system.stiffness, rows))
        offsets = jnp.pad(roots * take(constraints, rows), (0, len(terms) - len(rows)))
        stiffness = jnp.where(np.isin(np.arange(len(constraints)), rows), 0, system.stiffness)
        band = system._replace(hessian=replace(system.hessian, outer=None))

        def change_for(move: Array) -> Array:
            return stiffness * (constraints + system.jacobian @ move)

        def refine(_: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            move, unknowns = known
            left = gradient + band.times(move) + change_for(move) @ system.jacobian
            left = system.on_free(left) + unknowns @ terms
            errors = _solve(self.plan, factor, left, offsets + terms @ move - unknowns)
            return move - errors[0], unknowns - errors[1]

        zeros = jnp.zeros_like(gradient), jnp.zeros_like(offsets)
        move, unknowns = lax.fori_loop(0, _SOLVES, refine, zeros)
        return Solution(move, change_for(move).at[rows].set(roots * unknowns[: len(rows)]))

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
    order, border = plan.ordering, len(plan.border) + len(plan.dense_rows) + outer
    shapes = [len(order.leaves), len(plan.links), (border, len(order.inner)), (border,) * 2, border]
    pivots, links, *rest = (xp.zeros(shape, dtype) for shape in shapes)
    return Factor(Inner(pivots, links, order.kind.blank(plan.band.shape, dtype, xp)), *rest)


def factorise(plan: "Plan", system: System) -> tuple[Factor, Array]:
    """The factor, and whether the matrix is positive definite."""
    entries, terms = _assemble(plan, system), _dense_terms(plan, system)
    metric = system.on_free(system.metric)  # A held variable's pivot is one, whatever its units.
    found, is_clear = _factorise_inner(plan, entries, metric if len(terms) else None)
    inner, variables, dtype = len(plan.ordering.inner), len(plan.border), entries.dtype
    if not variables + len(terms):
        return _blank_factor(plan, 0, dtype, jnp)._replace(inner=found), is_clear

    rows = jnp.concatenate([take(entries, plan.border), terms[:, plan.order]])
    corner = jnp.hstack([rows[:, inner:], -np.eye(len(rows), dtype=dtype)[:, variables:]])
    corner += jnp.tril(corner, -1).T
    edges = rows[:, :inner]
    reach = jax.vmap(partial(_solve_inner, plan, found))(edges)
    scale = (jnp.abs(jnp.diagonal(corner)) + jnp.sum(jnp.abs(edges * reach), axis=1)) ** (-1 / 2)
    pivots, axes = jnp.linalg.eigh(scale[:, None] * (corner - edges @ reach.T) * scale[None])
    is_clear &= everywhere(jnp.abs(pivots) > LEAST_PIVOT * np.finfo(dtype).eps)
    negatives = jnp.sum(jnp.append(pivots, found.pivots) < 0) + found.band.negatives
    return Factor(found, reach, scale[:, None] * axes, pivots), is_clear & (negatives == len(terms))


def _solve(plan: "Plan", factor: Factor, rhs: Array, for_terms: Array) -> tuple[Array, Array]:
    """The variables, and the dense terms' unknowns."""
    inner, outer = jnp.split(take(rhs, plan.order), [len(plan.ordering.inner)])
    found = _solve_inner(plan, factor.inner, inner)
    if not len(factor.pivots):
        return take(found, plan.rank), for_terms
    left = jnp.concatenate([outer, for_terms])
    border = factor.axes @ ((left - factor.reach @ inner) @ factor.axes / factor.pivots)
    found = jnp.concatenate([found - border @ factor.reach, border])
    return take(found, plan.rank), border[len(outer) :]


def _factorise_inner(plan: "Plan", entries: Array, metric: Array | None) -> tuple[Inner, Array]:
    """Given a `metric`, it may be indefinite."""
    pivots, sizes = jnp.split(take(entries, plan.diagonal), [len(plan.ordering.leaves)])
    links = take(entries, plan.links)
    shares, is_clear = links / take(pivots, plan.leaves.rows), jnp.array(True)
    if len(pivots):
        entries -= plan.fill(take(links, plan.twins[0]) * take(shares, plan.twins[1]))
        is_clear = everywhere((pivots if metric is None else jnp.abs(pivots)) > 0)
    table = take(entries, plan.band)
    metric = None if metric is None else take(metric, plan.ordering.inner[len(pivots) :])
    band, is_band_clear = plan.ordering.kind.of(table, jnp.abs(sizes), metric)
    return Inner(pivots, shares, band), is_clear & is_band_clear


def _solve_inner(plan: "Plan", factor: Inner, rhs: Array) -> Array:
    if not len(factor.pivots):
        return factor.band.solve(rhs)
    (own, rest), links = jnp.split(rhs, [len(factor.pivots)]), Sparse(factor.links, plan.leaves)
    found = factor.band.solve(rest - own @ links)
    return jnp.concatenate([own / factor.pivots - links @ found, found])


def _assemble(plan: "Plan", system: System) -> Array:
    """The entries of the lower triangle, then a zero and a one."""
    scaled, (row, column) = _scaled_jacobian(plan, system), plan.entries
    products = take(scaled, plan.pairs[0]) * take(scaled, plan.pairs[1])
    entries = plan.sums(jnp.concatenate([take(system.hessian.values, plan.lower), products]))
    entries += jnp.where(row == column, take(system.damping, row), 0)
    if system.free is not None:
        is_free = take(system.free, row) & take(system.free, column)
        entries = jnp.where(is_free, entries, (row == column).astype(entries.dtype))
    return jnp.concatenate([entries, np.arange(2, dtype=entries.dtype)])


def _dense_terms(plan: "Plan", system: System) -> Array:
    """As rows."""
    terms = take(jnp.pad(_scaled_jacobian(plan, system), (0, 1)), plan.dense_rows)
    if system.hessian.outer is not None:
        terms = jnp.concatenate([terms, system.hessian.outer])
    return terms if system.free is None else jnp.where(system.free[None], terms, 0)


def _scaled_jacobian(plan: "Plan", system: System) -> Array:
    return system.jacobian.values * take(jnp.sqrt(system.stiffness), plan.jacobian.rows)
