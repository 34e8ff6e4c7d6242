"""Estimate a Hessian's diagonal scaling from a few products: Ruiz's method with random probes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.vectors import totals

PROBES = 4  # Products in a round: enough to get a row's length within the dead zone.
# Chance alone moves a row's estimate by about this much, in logarithm. Such moves are ignored,
# because a noisy diagonal is a worse preconditioner than a constant one.
_DEAD_ZONE = 1.5
_JITTER = 0.1  # Probes are this far from ±1 at most, or the terms of a row could cancel exactly.


def equilibrate(product: Callable[[Array], Array], diagonal: Array, seed: Array) -> Array:
    """Improve `diagonal`, so that it scales each row of the Hessian to about unit length.

    A row of zeros gets 0.
    """
    diagonal = jnp.where(diagonal > 0, diagonal, _geometric_mean(diagonal))
    root = jnp.sqrt(diagonal)

    def add_probe(number: Array, total: Array) -> Array:
        signs = _signs(len(root), seed * PROBES + number, root.dtype)
        return jnp.hypot(total, product(signs / root) / root)

    lengths = (
        lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add_probe, jnp.zeros_like(root))
        / PROBES**0.5
    )
    lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
    typical = _geometric_mean(lengths)
    excess = jnp.log(lengths / typical)
    return diagonal * typical * jnp.exp(excess - jnp.clip(excess, -_DEAD_ZONE, _DEAD_ZONE))


def _geometric_mean(values: Array) -> Array:
    logarithms = jnp.log(jnp.where(values > 0, values, 1))
    total, count = totals([logarithms, (values > 0).astype(values.dtype)])
    return jnp.exp(total / jnp.maximum(count, 1))


def _signs(n: int, seed: Array, dtype: jnp.dtype) -> Array:
    """Scrambled numbers near ±1. `jax.random` would take longer to compile than the solver."""
    bits = jnp.arange(n, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * (seed + 1).astype(jnp.uint32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return jnp.where(uniform < 0, _JITTER - 1, 1 - _JITTER) + 4 * _JITTER * uniform
