"""Estimate a Hessian's diagonal scaling from a few products: Ruiz's method with random probes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

PROBES = 4
# Chance alone moves a row's estimate by about this much, in logarithm. Such moves are ignored,
# because a noisy diagonal is a worse preconditioner than a constant one.
_DEAD_ZONE = 1.5


def equilibrate(product: Callable[[Array], Array], diagonal: Array, seed: Array) -> Array:
    """Improve `diagonal`, so that it scales each row of the Hessian to about unit length.

    A row of zeros gets 0.
    """
    diagonal = jnp.where(diagonal > 0, diagonal, _geometric_mean(diagonal))
    root = jnp.sqrt(diagonal)

    def add_probe(number: Array, total: Array) -> Array:
        signs = _signs(len(root), seed * PROBES + number, root.dtype)
        return jnp.hypot(total, product(signs / root) / root)

    lengths = lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(root)) / PROBES**0.5
    lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
    typical = _geometric_mean(lengths)
    excess = jnp.log(lengths / typical)
    return diagonal * typical * jnp.exp(excess - jnp.clip(excess, -_DEAD_ZONE, _DEAD_ZONE))


def _geometric_mean(values: Array) -> Array:
    logarithms = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(jnp.sum(logarithms) / jnp.maximum(jnp.sum(values > 0, dtype=values.dtype), 1))


def _signs(n: int, seed: Array, dtype: jnp.dtype) -> Array:
    """Scrambled numbers near ±1. `jax.random` would take longer to compile than the solver."""
    bits = jnp.arange(n, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * (seed + 1).astype(jnp.uint32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    # Not exactly ±1, or the terms of a row could cancel exactly.
    return jnp.where(uniform < 0, -0.9, 0.9) + 0.4 * uniform
