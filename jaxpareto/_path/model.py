"""The quadratic model of a subproblem around a point, and the scales that it reveals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._path.family import Family, Point, largest


class Model(NamedTuple):
    x: Array  # Where the derivatives were taken.
    hessian: Array
    jacobian: Array
    gradient_rate: Array  # ∂(gradient)/∂θ. For a weighted sum its columns are the ∇fᵢ.
    constraint_rate: Array  # ∂(constraints)/∂θ.
    # The size of the terms that cancel in each entry of the gradient at a solution.
    force: Array
    # The size of all terms in that entry, which sets its rounding error.
    magnitude: Array
    # A positive stand-in for the Hessian's diagonal. Norms weighted by it are free of units.
    metric: Array


def linearise(family: Family, point: Point, theta: Array, size: Array) -> Model:
    """Take second derivatives at `point`. `size` is each variable's typical size."""
    hessian, jacobian, gradient_rate, constraint_rate = map(
        # Curvature may be infinite where the gradient is not, as for x^1.5 at 0.
        lambda block: jnp.where(jnp.isfinite(block), block, 0),
        _second_derivatives(family, point, theta),
    )
    force = jnp.sum(jnp.abs(gradient_rate * theta), axis=1)
    if family.constraint_count:
        force += jnp.sum(jnp.abs(jacobian.T * point.y), axis=1)
    magnitude = force + jnp.sum(jnp.abs(hessian * point.x), axis=1)
    metric = _metric(family, jnp.abs(jnp.diagonal(hessian)) + force / size, size)
    return Model(
        point.x, hessian, jacobian, gradient_rate, constraint_rate, force, magnitude, metric
    )


def blank_model(x: Array, y: Array, theta: Array) -> Model:
    n, k, q = len(x), len(y), len(theta)
    blocks = (jnp.zeros(shape, x.dtype) for shape in [(n, n), (k, n), (n, q), (k, q), n, n])
    return Model(x, *blocks, jnp.ones_like(x))


def _second_derivatives(family: Family, point: Point, theta: Array) -> tuple[Array, ...]:
    n = len(point.x)

    def lagrangian(joint: Array) -> Array:
        return family.lagrangian(joint[:n], point.y, joint[n:])[0]

    def first_order(joint: Array) -> tuple[Array, Array]:
        at = family.evaluate(joint[:n], point.y, joint[n:])
        return at.gradient, at.constraints

    joint = jnp.concatenate([point.x, theta])
    if family.constraint_count or family.reverse_mode_only:
        jacobian = jax.jacrev if family.reverse_mode_only else jax.jacfwd
        top, bottom = jacobian(first_order)(joint)
    else:
        top, bottom = jax.hessian(lagrangian)(joint)[:n], jnp.zeros((0, len(joint)), joint.dtype)
    return top[:, :n], bottom[:, :n], top[:, n:], bottom[:, n:]


def _metric(family: Family, stiffness: Array, size: Array) -> Array:
    """Lend the stiffest variable's scale to those that the subproblem does not feel."""
    energy = largest(stiffness * size**2)
    borrowed = jnp.where(energy > 0, energy, 1) / size**2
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
