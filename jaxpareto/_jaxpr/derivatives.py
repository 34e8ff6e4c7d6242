"""Derivatives that work on any JAX function, within a budget of memory."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.numpy.linalg import norm

from jaxpareto._numerics.arrays import PyTree

# The most numbers that one batched intermediate value should hold.
_MEMORY_BUDGET = 2**25
# Ahead, behind, and a check on both: a symmetric well makes those two agree at any length.
_STEPS = 1.0, -1.0, 0.37
# One-sided slopes that differ by more than this share show a step too long or too short.
_AGREEMENT = 1e-2


class Mode(Enum):
    """How a gradient can be differentiated."""

    FORWARD_OVER_REVERSE = auto()
    REVERSE_TWICE = auto()  # A `custom_vjp` has no forward mode.
    DIFFERENCES = auto()  # A gradient from outside JAX has no derivative at all.


def linearize(
    function: Callable[[PyTree], PyTree], at: PyTree, mode: Mode
) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The value of `function`, which computes a gradient, and its derivative as a linear map."""
    if mode is Mode.FORWARD_OVER_REVERSE:
        return jax.linearize(function, at)
    if mode is Mode.DIFFERENCES:
        value = function(at)
        return value, _by_differences(function, at, value)
    value, pull = jax.vjp(function, at)
    push = jax.vjp(lambda cotangent: pull(cotangent)[0], value)[1]
    return value, lambda tangent: push(tangent)[0]


def _by_differences(
    function: Callable[[PyTree], PyTree], at: PyTree, value: PyTree
) -> Callable[[PyTree], PyTree]:
    flat, unflatten = ravel_pytree(at)
    centre, restore = ravel_pytree(value)
    slope = partial(_slope, lambda x: ravel_pytree(function(unflatten(x)))[0], flat, centre)
    if not fits_in_memory(len(flat), len(centre)):
        return lambda tangent: restore(slope(ravel_pytree(tangent)[0]))
    # A matrix gives each variable its own step, is exactly linear, and can be transposed.
    axes = jnp.arange(len(flat))
    rows = lax.map(lambda axis: slope((axes == axis).astype(flat.dtype)), axes)
    return lambda tangent: restore(jnp.matmul(ravel_pytree(tangent)[0], rows, precision="highest"))


def _slope(function: Callable[[Array], Array], x: Array, centre: Array, direction: Array) -> Array:
    """A central difference. Its scale is the size of x or 1: the larger, unless that fails."""
    length = norm(direction)
    unit = direction / jnp.where(length > 0, length, 1)
    finite = jnp.where(jnp.isfinite(x), x, 0)
    share = float(jnp.finfo(x.dtype).eps) ** (1 / 3)  # Balances rounding against truncation.
    size = jnp.sum(jnp.abs(finite * unit))

    def one_sided(step: Array) -> Array:
        taken = jnp.sum((finite + step * unit - finite) * unit)  # The step, as it was rounded.
        return (function(x + step * unit) - centre) / jnp.where(taken == 0, 1, taken)

    def estimate(scale: Array) -> tuple[Array, Array]:
        ahead, behind, near = lax.map(one_sided, share * scale * jnp.array(_STEPS, x.dtype))
        doubt = (norm(ahead - behind) + norm(ahead - near)) / norm(ahead + behind)
        # At the edge of the function's domain, one side stands for both.
        ahead = jnp.where(jnp.isfinite(ahead), ahead, behind)
        behind = jnp.where(jnp.isfinite(behind), behind, ahead)
        return (ahead + behind) / 2, jnp.where(jnp.isnan(doubt), jnp.inf, doubt)

    def second_opinion() -> Array:
        narrow, other = estimate(jnp.where(size > 0, jnp.minimum(size, 1), share))
        return jnp.where(other < doubt, narrow, wide)

    wide, doubt = estimate(jnp.maximum(size, 1))
    return length * lax.cond(doubt > _AGREEMENT, second_opinion, lambda: wide)


def fits_in_memory(batch: int, footprint: int) -> bool:
    return batch * footprint <= _MEMORY_BUDGET


def on_each_axis(linear: Callable[[Array], PyTree], like: Array, footprint: int) -> PyTree:
    """The images of all unit vectors, as rows, in batches that fit in memory."""
    n = len(like)

    def image(axis: Array) -> PyTree:
        return linear((jnp.arange(n) == axis).astype(like.dtype))

    if fits_in_memory(n, footprint):
        return jax.vmap(image)(jnp.arange(n))
    batches = -(-n // max(1, _MEMORY_BUDGET // footprint))
    axes = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
    images = lax.map(jax.vmap(image), axes)
    return jax.tree.map(lambda rows: rows.reshape(axes.size, *rows.shape[2:])[:n], images)
