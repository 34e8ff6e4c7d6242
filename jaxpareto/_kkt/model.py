"""The quadratic model of a subproblem around a point, and the scales that it reveals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._jaxpr.derivatives import Mode, linearize, on_each_axis
from jaxpareto._jaxpr.program import Program
from jaxpareto._kkt.operators import Matrix, diagonal, row_sums
from jaxpareto._numerics.precision import ROUNDING, epsilon
from jaxpareto._numerics.vectors import combine, largest, totals
from jaxpareto._scalarisation.subproblem import Point, Region, Subproblem

_FELT = 100  # An effect of fewer ulps than this, beside the other variables', is none.
_SOFTEST = 1e-6  # A constraint may tie a soft variable to a stiff one, so none is softer than this.
NEAR_ZERO = 1e-4  # A variable below this share of another size has no size of its own.
_TALL = 4  # With this many rows a column, a Jacobian is cheaper by forward mode.


class Derivatives(NamedTuple):
    """Entries that are not finite are zero: x^1.5 has infinite curvature where its slope is 0."""

    hessian: Matrix  # Of the Lagrangian.
    gradients: Array  # Of the objectives, as rows.
    jacobian: Matrix


class Model(NamedTuple):
    hessian: Matrix
    gradients: Array
    jacobian: Matrix
    size: Array  # Typical of each variable.
    force: Array  # The size of the terms that cancel in each entry of the gradient at a solution.
    rounding: Array  # The gradient's rounding error.
    # A positive stand-in for the Hessian's diagonal. Norms weighted by it are free of units.
    metric: Array
    constraint_norms: Array  # The length of each constraint's gradient, in the metric.


def build_model(subproblem: Subproblem, found: Derivatives, point: Point, seen: Array) -> Model:
    """`seen` holds the size that each variable is known to reach."""
    x, eps, bounds = jnp.abs(point.x), epsilon(point.x.dtype), subproblem.bounds
    force = combine(point.weights, jnp.abs(found.gradients))
    if subproblem.constraint_count:
        force += combine(jnp.abs(point.y), abs(found.jacobian))
    if subproblem.hidden is not None:
        force, seen = force + subproblem.hidden.force, jnp.maximum(seen, subproblem.hidden.size)
    curvature = jnp.abs(diagonal(found.hessian))
    rounding = ROUNDING * eps * (abs(found.hessian) @ x + force)
    if not subproblem.scalarisation.is_linear:
        rounding += rounding_by_weights(subproblem, force)

    own = jnp.maximum(seen, x)
    if subproblem.constraint_count:
        # A start that is lost beside the move that the constraints need, as 1e-17 is, has no size.
        reach = abs(found.jacobian) @ lax.broadcast(largest(own), own.shape)
        is_lost = (subproblem.violation(point.constraints) > reach / NEAR_ZERO) & (reach > 0)
        own = jnp.where(largest(is_lost) & ~largest(seen > 0), seen, own)
    scale, effect = totals(largest=[own, (force + curvature * own) * own])
    # The inverse of the move that matters as much as the other variables' own sizes do.
    rate = (force + jnp.sqrt(curvature * effect)) / effect
    if subproblem.constraint_count:
        spans = abs(found.jacobian) @ own + jnp.abs(point.constraints)
        rate += combine(jnp.where(spans > 0, 1 / spans, 0), abs(found.jacobian))
    fallback = _fallback(subproblem, jnp.fmin(scale, 1 / rate))
    size = _size(own, fallback)
    stiffness = curvature + force / size
    energies = [stiffness * size**2]
    if bounds is not None:
        # Curvature may grow without limit toward a bound, as for x log x, and hold only that far.
        room = jnp.minimum(size, jnp.minimum(point.x - bounds[0], bounds[1] - point.x))
        energies.append((curvature * room + force) * size)
    # A variable that the subproblem does not feel borrows the stiffest one's scale.
    energy: Array | float = 1.0
    for each in totals(largest=energies):
        energy = jnp.where(each > 0, each, energy)
    borrowed = energy / size**2
    if subproblem.constraint_count:
        stiffness = jnp.maximum(stiffness, _SOFTEST * borrowed)
    reach = jnp.maximum(size, fallback)  # One that merely passes near zero is still felt.
    is_felt = (curvature * reach + force) * reach > _FELT * eps * effect
    metric = jnp.where(is_felt, stiffness, borrowed)
    norms = point.y
    if subproblem.constraint_count:
        norms = jnp.sqrt(row_sums(found.jacobian**2, 1 / metric))
    return Model(*found, size, force, rounding, metric, norms)


def rounding_by_weights(subproblem: Subproblem, force: Array) -> Array:
    """The part of the gradient's rounding error that a blend's weights bring with them."""
    return ROUNDING * epsilon(force.dtype) * subproblem.scalarisation.roughness * force


def typical_size(region: Region, seen: Array) -> Array:
    """Where there is no model to convert between the variables' units."""
    return _size(seen, _fallback(region, largest(seen)))


def _size(own: Array, fallback: Array) -> Array:
    return jnp.where(own > NEAR_ZERO * fallback, own, fallback)


def _fallback(region: Region, others: Array) -> Array:
    """The size of a variable with none of its own: its bounds' width, else that of the `others`.

    If all are zero and unbounded, 1 is a first guess, which the first step replaces.
    """
    fallback = jnp.where(others > 0, others, 1)
    if region.bounds is None:
        return fallback
    width = region.bounds[1] - region.bounds[0]
    return jnp.where((width < jnp.inf) & (width > 0), width, fallback)


def jacobian_of(program: Program, function: Callable[[Array], Array], x: Array) -> Array:
    """Row by row, unless the columns are far fewer."""
    values, pull = jax.vjp(function, x)
    if len(values) > _TALL * len(x) and program.mode is not Mode.DIFFERENCES:
        return on_each_axis(linearize(function, x, program.mode)[1], x, program.footprint).T
    return on_each_axis(pull, values, program.footprint)[0]
