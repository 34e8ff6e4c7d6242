"""Derivatives that work on any JAX function, within a budget of memory."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# The most numbers that one batched intermediate value should hold.
_MEMORY_BUDGET = 2**25


class Mode(Enum):
    """How a gradient can be differentiated."""

    FORWARD_OVER_REVERSE = auto()
    REVERSE_TWICE = auto()  # A `custom_vjp` has no forward mode.


def linearize(
    function: Callable[[Any], Any], at: Any, mode: Mode
) -> tuple[Any, Callable[[Any], Any]]:
    """The value of `function`, which computes a gradient, and its derivative as a linear map."""
    if mode is Mode.FORWARD_OVER_REVERSE:
        return jax.linearize(function, at)
    value, pull = jax.vjp(function, at)
    push = jax.vjp(lambda cotangent: pull(cotangent)[0], value)[1]
    return value, lambda tangent: push(tangent)[0]


def fits_in_memory(batch: int, footprint: int) -> bool:
    return batch * footprint <= _MEMORY_BUDGET


def on_each_axis(linear: Callable[[Array], Any], like: Array, footprint: int) -> Any:
    """The images of all unit vectors, as rows, in batches that fit in memory."""
    n = len(like)

    def image(axis: Array) -> Any:
        return linear((jnp.arange(n) == axis).astype(like.dtype))

    if fits_in_memory(n, footprint):
        return jax.vmap(image)(jnp.arange(n))
    batches = -(-n // max(1, _MEMORY_BUDGET // footprint))
    axes = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
    images = lax.map(jax.vmap(image), axes)
    return jax.tree.map(lambda rows: rows.reshape(axes.size, *rows.shape[2:])[:n], images)
