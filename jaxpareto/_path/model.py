"""The quadratic model of a subproblem around a point, and the scales that it reveals."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics import vectors
from jaxpareto._numerics.vectors import combine, gram, largest, totals
from jaxpareto._path.family import Family, Point
from jaxpareto._path.settings import Settings
from jaxpareto._path.survey import Survey, jacobian_products, varying

ROUNDING = 8  # A sum's rounding error, in ulps of the size of its terms, with room to spare.
_FELT = 100  # An effect of fewer ulps than this, beside the other variables', is none.
_SOFTEST = 1e-6  # A constraint may tie a soft variable to a stiff one, so none is softer than this.
_AFIELD = 0.1  # A move of this share of x leaves the reach of a pole, and mostly not the domain.
_NEAR_ZERO = 1e-4  # A variable below this share of the others' size has no size of its own.


class Model(NamedTuple):
    hessian: Any  # Dense or sparse, or an estimate of its diagonal.
    slopes: Array  # The objectives' gradients, as rows.
    jacobian: Any  # None stands for an unformed one: see `with_products`.
    size: Array  # Typical of each variable.
    force: Array  # The size of the terms that cancel in each entry of the gradient at a solution.
    rounding: Array  # The gradient's rounding error.
    # A positive stand-in for the Hessian's diagonal. Norms weighted by it are free of units.
    metric: Array
    constraint_norms: Array  # The length of each constraint's gradient, in the metric.
    constraint_sizes: Array  # Their usual sizes, which the slope next to a pole overstates.

    @property
    def is_whole(self) -> bool:
        return self.hessian.ndim == 2

    def with_products(self, family: Family, x: Array) -> "Model":
        """Ready to multiply by the Jacobian at x, where the model was built."""
        is_formed = self.jacobian is not None
        return self if is_formed else self._replace(jacobian=jacobian_products(family, x))


def build_model(
    family: Family, settings: Settings, survey: Survey, point: Point, seen: Array
) -> Model:
    """`seen` holds the largest size of each variable so far on the path."""
    hessian, slopes, jacobian = _derivatives(family, settings, survey, point)
    x, eps = jnp.abs(point.x), jnp.finfo(point.x.dtype).eps
    force = combine(point.weights, jnp.abs(slopes))
    if family.constraint_count:
        force += combine(jnp.abs(point.y), abs(jacobian))
    if family.problem.bands is not None:  # Slopes cancel within an objective.
        force = force + family.problem.bands.force
        seen = jnp.maximum(seen, family.problem.bands.size)
    diagonal = jnp.abs(vectors.diagonal(hessian)) if hessian.ndim == 2 else hessian
    magnitude = abs(hessian) @ x if hessian.ndim == 2 else diagonal * x
    rounding = ROUNDING * eps * (magnitude + (1 + family.roughness) * force)

    size = room = typical_size(family, jnp.maximum(seen, x))
    if family.bounds is not None:
        # Curvature may grow without limit toward a bound, as for x log x, and hold only that far.
        room = jnp.minimum(
            size, jnp.minimum(point.x - family.bounds[0], family.bounds[1] - point.x)
        )
    stiffness = diagonal + force / size
    effect, nearby, energy = totals(
        largest=[(force + diagonal * x) * x, (diagonal * room + force) * size, stiffness * size**2]
    )
    # A variable that the subproblem does not feel borrows the stiffest one's scale.
    borrowed = jnp.where(nearby > 0, nearby, jnp.where(energy > 0, energy, 1)) / size**2
    least = _SOFTEST * borrowed if family.constraint_count else 0
    is_felt = stiffness * size**2 > _FELT * eps * effect
    metric = jnp.where(is_felt, jnp.maximum(stiffness, least), borrowed)
    squares, is_formed = jacobian**2, settings.algebra.forms_jacobian
    is_dense = is_formed and not settings.plan
    norms = jnp.sqrt(jnp.sum(squares / metric[None], 1) if is_dense else squares @ (1 / metric))
    return Model(
        hessian,
        slopes,
        jacobian if is_formed else None,
        size,
        force,
        rounding,
        metric,
        norms,
        _constraint_sizes(family, point, size),
    )


def _derivatives(
    family: Family, settings: Settings, survey: Survey, point: Point
) -> tuple[Any, Array, Any]:
    """Add what is constant, and what the blend contributes, to what the survey found."""
    hessian, slopes, jacobian, fixed = survey.hessian, survey.slopes, survey.jacobian, family.fixed
    if fixed is not None and len(fixed.hessians):
        chosen = np.flatnonzero(~varying(family.problem, settings))
        constant = combine([point.weights[index] for index in chosen], fixed.hessians)
        hessian = hessian + constant if len(hessian) else constant
        change = (fixed.hessians.reshape(-1, len(point.x)) @ (point.x - fixed.origin)).reshape(
            len(chosen), -1
        )
        found = dict(zip(chosen, fixed.slopes + change, strict=True))
        slopes = jnp.stack([found[i] if i in found else slopes[i] for i in range(len(slopes))])
    if fixed is not None and fixed.jacobian is not None:
        jacobian = fixed.jacobian
    if not settings.algebra.forms_jacobian:
        jacobian = jacobian_products(family, point.x)
    if family.bend is not None and settings.plan:
        rows, shares = family.bend(point.weights, slopes)
        hessian = replace(hessian, outer=jnp.sqrt(shares)[:, None] * rows)
    elif family.bend is not None and settings.is_dense:
        hessian += gram(*family.bend(point.weights, slopes))
    return hessian, slopes, jacobian


def _constraint_sizes(family: Family, point: Point, size: Array) -> Array:
    """How much each changes over a move as large as x. Infinite where the slope is a fair guide."""
    if family.problem.degrees.constraints <= 2:
        return jnp.full_like(point.y, jnp.inf)
    signs = vectors.irregular(2 * len(size), size.dtype).reshape(2, -1)
    moves = _AFIELD * size[None] * jnp.concatenate([signs, -signs])
    values = jax.vmap(lambda move: family.problem.evaluate(family.project(point.x + move))[1])(
        moves
    )
    changes = jnp.abs(values - point.constraints[None]) / _AFIELD
    usual = jnp.max(jnp.where(changes < jnp.inf, changes, 0), axis=0)
    return jnp.where(usual > 0, usual, jnp.inf)


def typical_size(family: Family, seen: Array) -> Array:
    """A positive size for each variable, from the largest value `seen` of each."""
    scale = largest(seen)
    fallback = jnp.where(scale > 0, scale, 1)
    if family.bounds is not None:
        width = family.bounds[1] - family.bounds[0]
        fallback = jnp.where((width < jnp.inf) & (width > 0), width, fallback)
    return jnp.where(seen > _NEAR_ZERO * fallback, seen, fallback)
