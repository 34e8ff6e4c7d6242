"""The quadratic model of a subproblem around a point, and the scales that it reveals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._linalg.equilibrate import PROBES, equilibrate
from jaxpareto._path.family import Family, Point, largest
from jaxpareto._problem.derivatives import Mode, fits_in_memory, linearize, on_each_axis


class Survey(NamedTuple):
    """Second derivatives. The matrix-free path keeps them for as long as they serve as scales."""

    x: Array
    theta: Array
    hessian: Array  # Whole, or an estimate of its diagonal.
    gradient_rate: Array  # ∂(gradient)/∂θ, a row for each θᵢ. For a weighted sum, the ∇fᵢ.


class Model(NamedTuple):
    survey: Survey
    jacobian: Array
    constraint_rate: Array  # ∂(constraints)/∂θ, a row for each θᵢ.
    # The size of the terms that cancel in each entry of the gradient at a solution.
    force: Array
    # The size of all terms in that entry, which sets its rounding error.
    magnitude: Array
    # A positive stand-in for the Hessian's diagonal. Norms weighted by it are free of units.
    metric: Array

    @property
    def is_dense(self) -> bool:
        return self.survey.hessian.ndim == 2

    @property
    def rounding(self) -> Array:
        return 8 * jnp.finfo(self.magnitude.dtype).eps * self.magnitude

    @property
    def constraint_norms(self) -> Array:
        """The length of each constraint's gradient, in the metric."""
        return jnp.sqrt(jnp.sum(self.jacobian**2 / self.metric, axis=1))


def blank_survey(x: Array, theta: Array, matrix_free: bool) -> Survey:
    hessian = jnp.zeros_like(x) if matrix_free else jnp.zeros((len(x), len(x)), x.dtype)
    return Survey(x, theta, hessian, jnp.zeros((len(theta), len(x)), x.dtype))


def blank_model(survey: Survey, y: Array) -> Model:
    x, (q, n), k = survey.x, survey.gradient_rate.shape, len(y)
    jacobian, rate, zero = (jnp.zeros(shape, x.dtype) for shape in [(k, n), (q, k), (n,)])
    return Model(survey, jacobian, rate, zero, zero, jnp.ones_like(x))


def dense_model(family: Family, point: Point, theta: Array, size: Array) -> Model:
    """Take all second derivatives at `point`. `size` is each variable's typical size."""
    n, q, k = len(point.x), len(theta), family.constraint_count

    def first_order(joint: Array) -> tuple[Array, Array]:
        at = family.evaluate(joint[:n], point.y, joint[n:])
        return at.gradient, at.constraints

    if (
        not k
        and family.mode is Mode.FORWARD_OVER_REVERSE
        and fits_in_memory(n + q, family.footprint)
    ):
        blocks, _ = jax.hessian(family.lagrangian, (0, 2), has_aux=True)(point.x, point.y, theta)
        hessian, rate, bottom = blocks[0][0].T, blocks[0][1].T, jnp.zeros((n + q, 0), theta.dtype)
    else:
        joint = jnp.concatenate([point.x, theta])
        linear = linearize(first_order, joint, family.mode)
        top, bottom = on_each_axis(linear, joint, family.footprint)
        hessian, rate, bottom = top[:n], top[n:], _finite(bottom)
    survey = Survey(point.x, theta, _finite(hessian), _finite(rate))
    return _with_scales(family, survey, bottom[:n].T, bottom[n:], point, theta, size)


def hessian_product(family: Family, point: Point, theta: Array) -> Callable[[Array], Array]:
    linear = linearize(lambda x: family.evaluate(x, point.y, theta).gradient, point.x, family.mode)
    return lambda vector: _finite(linear(vector))


def take_survey(
    family: Family, point: Point, theta: Array, product: Callable[[Array], Array], last: Survey
) -> tuple[Survey, Array]:
    """Refresh the matrix-free path's scales. Also returns the number of products taken."""
    rounds = jnp.where(jnp.any(last.hessian > 0), 1, 3).astype(jnp.int32)
    diagonal = lax.fori_loop(
        0, rounds, lambda seed, diagonal: equilibrate(product, diagonal, seed), last.hessian
    )
    linear = linearize(
        lambda theta: family.evaluate(point.x, point.y, theta).gradient,
        theta,
        family.mode,
    )
    rate = _finite(on_each_axis(linear, theta, 16 * family.footprint))
    return Survey(point.x, theta, diagonal, rate), PROBES * rounds + len(theta)


def matrix_free_model(
    family: Family, survey: Survey, point: Point, theta: Array, size: Array
) -> Model:
    jacobian, rate = blank_model(survey, point.y)[1:3]
    if family.constraint_count:
        _, pull = jax.vjp(lambda x, theta: family.terms(x, theta)[1], point.x, theta)
        jacobian, rate = map(_finite, on_each_axis(pull, point.y, family.footprint))
        rate = rate.T
    return _with_scales(family, survey, jacobian, rate, point, theta, size)


def _finite(block: Array) -> Array:
    """Curvature may be infinite where the gradient is not, as for x^1.5 at 0."""
    return jnp.where(jnp.isfinite(block), block, 0)


def _with_scales(
    family: Family,
    survey: Survey,
    jacobian: Array,
    constraint_rate: Array,
    point: Point,
    theta: Array,
    size: Array,
) -> Model:
    force = jnp.sum(jnp.abs(theta[:, None] * survey.gradient_rate), axis=0)
    if family.constraint_count:
        force += jnp.abs(point.y) @ jnp.abs(jacobian)
    if survey.hessian.ndim == 2:
        diagonal = jnp.abs(jnp.diagonal(survey.hessian))
        magnitude = force + jnp.abs(survey.hessian) @ jnp.abs(point.x)
    else:
        diagonal = survey.hessian
        magnitude = force + diagonal * jnp.abs(point.x)
    magnitude += family.roughness * force
    stiffness = diagonal + force / size
    # A variable whose whole effect is below the rounding error of the others' has none.
    felt = (
        100 * jnp.finfo(size.dtype).eps * largest((force + diagonal * jnp.abs(point.x)) * point.x)
    )
    stiffness = jnp.where(stiffness * size**2 > felt, stiffness, 0)
    energy = largest(stiffness * size**2)
    if family.bounds is not None:
        # Curvature may grow without limit toward a bound, as for x log x, and hold only that far.
        room = jnp.minimum(
            size, jnp.minimum(point.x - family.bounds[0], family.bounds[1] - point.x)
        )
        nearby = largest((diagonal * room + force) * size)
        energy = jnp.where(nearby > 0, nearby, energy)
    metric = _metric(family, stiffness, jnp.where(energy > 0, energy, 1) / size**2)
    return Model(survey, jacobian, constraint_rate, force, magnitude, metric)


def _metric(family: Family, stiffness: Array, borrowed: Array) -> Array:
    """Lend the stiffest variable's scale to those that the subproblem does not feel."""
    if family.constraint_count:  # A constraint may tie a soft variable to a stiff one.
        stiffness = jnp.where(stiffness > 0, jnp.maximum(stiffness, 1e-6 * borrowed), 0)
    return jnp.where(stiffness > 0, stiffness, borrowed)


def typical_size(family: Family, seen: Array) -> Array:
    """A positive size for each variable, from the largest value `seen` of each."""
    scale = largest(seen)
    fallback = jnp.where(scale > 0, scale, 1)
    if family.bounds is not None:
        width = family.bounds[1] - family.bounds[0]
        fallback = jnp.where(jnp.isfinite(width) & (width > 0), width, fallback)
    return jnp.where(seen > 1e-4 * fallback, seen, fallback)


def irregular(n: int, dtype: np.dtype) -> Array:
    """Fixed numbers in (-1, 1) that share no symmetry with any problem."""
    index = jnp.arange(1, n + 1, dtype=dtype)
    return jnp.sin(index * jnp.sqrt(index + 1))
