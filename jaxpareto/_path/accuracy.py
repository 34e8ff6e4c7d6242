"""How accurate x must be, and how accurate rounding lets it be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._numerics.vectors import combine, diagonal, measure, norm, totals
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.settings import Settings

MARGIN = 0.1  # A step only estimates the error, so it must be this share of what is promised.
WORST = 1e-2  # No converged point may be off by more than this share of x, whatever else holds.
SHORT = WORST / 2  # The share of that which a step may take. The rest is for what rounding hides.
_BORROWED = 1e-2  # A variable near zero is measured against this share of the largest.
_BETWEEN = 0.1  # An x near zero is measured against this share of the way to where its pulls end.
_TYPICAL = 0.25  # Rounding errors seldom pass this share of their bound, and never all at once.
_RESOLVED = 0.25  # Curvature is known only if the Hessian's rounding is under this share of it.
_LEEWAY = 3  # A constraint's usual size is only estimated, so it gets this many times the accuracy.
_BARE = 1e-3  # A direction with less of its weight on curved variables lies along uncurved ones.


def unknown_gain(dtype: Any) -> float:
    """Stands for the norm of an inverse Hessian that no probe has bounded."""
    return float(jnp.finfo(dtype).eps) ** -2


def variable_tolerance(x: Array, metric: Array, accuracy: float | None = None) -> Array:
    """How far off each variable may be. One that is near zero borrows the others' size."""
    root = jnp.sqrt(metric)
    weighted, plain = totals(largest=[x * root, x])
    size = jnp.abs(x) + _BORROWED * jnp.minimum(weighted / root, plain)
    return MARGIN * (accuracy or promised_accuracy(x.dtype)) * size + jnp.finfo(x.dtype).tiny


class Attainable(NamedTuple):
    """Lengths as shares of x: the larger of those in the user's units and in the metric."""

    blur: Array  # The gradient's rounding error over the least curvature. Infinite if that is lost.
    step: Array
    is_bare: Array  # Whether the softest direction moves only variables that have no curvature.


def attainable(
    model: Model, x: Array, move: Array, soft: Array, stiffness: Any = None
) -> Attainable:
    """`soft` is the softest direction in the metric, over its curvature.

    The constraints' `stiffness` adds to the rounding error of a matrix that holds it.
    """
    metric, limits = model.metric, jnp.finfo(x.dtype)
    curved = jnp.abs(diagonal(model.hessian) if model.is_whole else model.hessian) / metric
    held = curved
    if stiffness is not None and len(stiffness) and model.is_whole:
        held += combine(stiffness, model.jacobian**2) / metric
    root, scale = jnp.sqrt(metric), jnp.abs(x) + _BETWEEN * model.force / metric
    vectors = {
        "gain": soft,
        "noise": soft * (_TYPICAL * model.rounding / root),
        "held": soft * jnp.sqrt(held),
        "curved": jnp.where(curved > 0, soft, 0),
        "step": root * move,
        "size": root * scale,
        "plain_soft": soft / root,
        "plain_step": move,
        "plain_size": scale,
    }
    squared = measure({name: vector**2 for name, vector in vectors.items()})
    gain = squared.gain
    size = squared.size + limits.tiny
    plain_size = squared.plain_size + limits.tiny
    blur = jnp.maximum(
        squared.noise / size, squared.noise * (squared.plain_soft / gain) / plain_size
    )
    is_lost = _TYPICAL * ROUNDING * limits.eps * squared.held > _RESOLVED * jnp.sqrt(gain)
    is_lost |= ~(jnp.sqrt(gain) < (jnp.inf if model.is_whole else unknown_gain(x.dtype) / 2))
    blur = jnp.where(is_lost, jnp.inf, jnp.where(gain > 0, jnp.sqrt(blur), 0))
    step = jnp.sqrt(jnp.maximum(squared.step / size, squared.plain_step / plain_size))
    return Attainable(blur, step, squared.curved <= _BARE * gain)


class Allowance(NamedTuple):
    """The errors that a point near a certified one may have, and be as accurate as promised."""

    gradient: Array
    constraints: Array


def allowance_near(settings: Settings, model: Model, x: Array, soft: Array) -> Allowance:
    accuracy = promised_accuracy(x.dtype) if settings.tol is None else SHORT
    root = jnp.sqrt(model.metric)
    gain, size = totals([soft**2], [x * root])
    budget = accuracy * size / jnp.maximum(jnp.sqrt(gain), 1)
    # The budget follows the largest variable, which must not hide the error of a small one.
    own = variable_tolerance(x, model.metric, accuracy / MARGIN / 2) * model.metric + model.rounding
    slack = jnp.minimum(MARGIN * budget * model.constraint_norms, leeway(model))
    return Allowance(jnp.minimum(budget * root, own), slack)


def leeway(model: Model) -> Array:
    """The most violation of each constraint, however steep it is here."""
    return _LEEWAY * promised_accuracy(model.size.dtype) * model.constraint_sizes


def excess(family: Family, settings: Settings, point: Point, allowance: Allowance) -> Array:
    """The error at `point` over the error allowed. At most 1 certifies it."""
    errors, allowed = family.free_gradient(point), allowance.gradient
    if family.constraint_count:
        errors = jnp.concatenate([errors, family.slack_error(point)])
        allowed = jnp.concatenate([allowed, allowance.constraints])
    error = norm(jnp.where(errors == 0, 0, errors / allowed))
    error += 0 * point.value  # NaN unless finite.
    return (
        error if settings.tol is None else jnp.maximum(error, family.residual(point) / settings.tol)
    )
