"""The model restricted to one active set, and linear solves with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._linalg import direct, matrix_free
from jaxpareto._linalg.sparse import Sparse
from jaxpareto._linalg.system import Effort, Matrix, Solution
from jaxpareto._path.family import Point
from jaxpareto._path.model import Model
from jaxpareto._path.survey import Product

_MOST_ITERATIONS = 2000  # Of conjugate gradients. Past this, a new Newton step is the better buy.
_ITERATIONS_A_VARIABLE = 10  # Exact arithmetic would need one.


class Face(NamedTuple):
    factor: Any  # Or its `Inverse`.
    shift: Array  # The multiple of the metric that makes the Hessian positive definite.
    indefinite: Array  # Whether the shift hides negative curvature, and not just flatness.
    side: Array  # For each variable: -1 if held at its lower bound, 1 at its upper, 0 if free.
    stiffness: Array  # For each constraint: its penalty if active, else 0.


def flat_shift(dtype: Any) -> float:
    """Curvature below this share of the metric counts as none: it is too near rounding error."""
    return 4 * float(jnp.finfo(dtype).eps) ** (2 / 3)


def iteration_limit(n: int) -> int:
    return min(_ITERATIONS_A_VARIABLE * (n + 2), _MOST_ITERATIONS)


def penalty(model: Model, point: Point, softness: Any, extent: Array) -> Array:
    """Scaled by each constraint's gradient, so that a constraint's units do not matter."""
    lengths = model.constraint_norms
    lengths = jnp.where(lengths > 0, lengths, jnp.abs(point.constraints) / extent)
    return 1 / (softness * jnp.where(lengths > 0, lengths, 1) ** 2)


def matrix(model: Model, face: Face, product: Product = None) -> Matrix:
    hessian = model.hessian
    if not model.is_whole:
        is_curved = hessian > flat_shift(hessian.dtype) * model.metric
        hessian = jnp.where(is_curved, hessian, model.metric)
    plan = hessian.places.plan if isinstance(hessian, Sparse) else None
    free = face.side == 0 if len(face.side) else None
    return Matrix(
        hessian, product, face.shift * model.metric, model.jacobian, face.stiffness, free, plan
    )


def factorise(model: Model, face: Face) -> tuple[Array, Array]:
    return (direct if model.is_whole else matrix_free).factorise(matrix(model, face), face.factor)


def solve(
    model: Model,
    face: Face,
    gradient: Array,
    constraints: Array | None = None,
    product: Product = None,
    effort: Effort | None = None,
) -> Solution:
    """The move that cancels `gradient` and `constraints`. Variables held at a bound stay."""
    solver = direct if model.is_whole else matrix_free
    constraints = jnp.zeros_like(face.stiffness) if constraints is None else constraints
    return solver.solve(matrix(model, face, product), face.factor, gradient, constraints, effort)
