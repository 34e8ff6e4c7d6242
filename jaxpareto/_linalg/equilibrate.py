"""Estimate a Hessian's diagonal scaling from a few products: Ruiz's method with random probes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.unformed import signs
from jaxpareto._numerics.vectors import totals

PROBES = 4  # Products in a round: enough to get a row's length within the dead zone.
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
        probe = signs(len(root), seed * PROBES + number, root.dtype)
        return jnp.hypot(total, product(probe / root) / root)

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
