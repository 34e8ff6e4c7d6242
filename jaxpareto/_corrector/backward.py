"""The backward error: each part of the KKT residual, against the size of the terms that cancel.

Those terms can vanish together, as at an end of the front, and a constraint's are hidden inside it.
The size of the function then stands in: how much it changes over a move that is a fair share of x.
For a quadratic, the model tells that. Any other is probed, since its local curvature and slope can
be of any size, near a pole or a hidden kink.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._corrector.errors import CANCELLED, ratio
from jaxpareto._kkt.model import Model
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import WORST, promised_accuracy
from jaxpareto._numerics.vectors import finite, irregular_signs, largest
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_AFIELD = 0.1  # A move of this share of x leaves the reach of a pole, and mostly not the domain.
_PROBES = 6  # To both sides, at three lengths: a long one may overflow, and any may cancel.
_LEEWAY = 3  # A constraint's size is only estimated, so it gets this many times the accuracy.


class Sizes(NamedTuple):
    gradient: Array  # Of the objective, a little way off.
    value: Array  # How much it changes on the way, which a narrow valley hides from the gradient.
    constraints: Array  # How much each changes over a move as large as x.
    probes: Array


def no_sizes(x: Array, y: Array) -> Sizes:
    return Sizes(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros_like(y), jnp.int32(0))


def from_model(subproblem: Subproblem, model: Model, size: Array, sizes: Sizes) -> Sizes:
    if subproblem.is_modelled:
        sizes = sizes._replace(gradient=_AFIELD * model.metric * size)
    if subproblem.constraint_count and subproblem.local_degrees.constraints <= 2:
        spans = abs(model.jacobian) @ model.size
        is_known = subproblem.local_degrees.constraints <= 1  # Else the slope may vanish here.
        sizes = sizes._replace(
            constraints=spans if is_known else jnp.fmax(spans, sizes.constraints)
        )
    return sizes


def wants_probe(subproblem: Subproblem, point: Point, sizes: Sizes, error: Array) -> Array:
    """An active constraint is sized even if it holds exactly, for the sake of its neighbours."""
    is_open = ~(error <= 1)
    if subproblem.local_degrees.constraints > 2:
        is_open |= (sizes.probes == 0) & largest(point.y != 0)
    return is_open & (sizes.probes < _PROBES)


def probe_point(subproblem: Subproblem, x: Array, size: Array, sizes: Sizes) -> Array:
    lengths = np.outer(_AFIELD ** np.arange(1, _PROBES // 2 + 1), [1, -1]).ravel().astype(x.dtype)
    length = lax.dynamic_index_in_dim(lengths, sizes.probes, 0, False, allow_negative_indices=False)
    move = length * size * irregular_signs(len(x), x.dtype)
    return subproblem.probe(x, move)


def with_probe(sizes: Sizes, point: Point, probe: Point) -> Sizes:
    """`probe` was evaluated with no multipliers, which can be of any size."""
    gradient = jnp.maximum(sizes.gradient, jnp.abs(finite(probe.gradient)))
    value = jnp.maximum(sizes.value, jnp.abs(finite(probe.value - point.value)))
    sizes = sizes._replace(gradient=gradient, value=value, probes=sizes.probes + 1)
    if not len(point.y):
        return sizes
    change = finite(probe.constraints - point.constraints) / _AFIELD
    return sizes._replace(constraints=jnp.maximum(sizes.constraints, jnp.abs(change)))


def leeway(sizes: Sizes) -> Array:
    """The most violation of each constraint, however steep it is here."""
    return _LEEWAY * promised_accuracy(sizes.constraints.dtype) * sizes.constraints


def backward_error(
    subproblem: Subproblem, point: Point, gradient: Array, model: Model, sizes: Sizes
) -> tuple[Array, Values]:
    """Of stationarity and of the constraints, each over what is allowed."""
    terms = model.force + sizes.gradient
    # A variable that the objective does not feel, such as a slack, borrows the others' scale.
    borrowed = jnp.maximum(largest(terms * model.size), sizes.value) / model.size
    # Rounding is in proportion to local curvature, so it excuses no more than is ever allowed.
    excused = jnp.minimum(model.rounding, WORST * terms + CANCELLED * borrowed)
    allowed = CANCELLED * terms + excused + promised_accuracy(terms.dtype) * borrowed
    stationarity = largest(ratio(gradient, allowed))
    if not subproblem.constraint_count:
        return stationarity, np.zeros((), terms.dtype)
    # Where the objective has no slope at all, multipliers of zero balance it exactly.
    is_pulled = largest(point.weights[:, None] * model.gradients != 0).any()
    if subproblem.hidden is not None:
        is_pulled |= largest(subproblem.hidden.force > 0)
    feasibility = largest(ratio(subproblem.slack_error(point), leeway(sizes)))
    return jnp.where(is_pulled, stationarity, 0), feasibility
