"""Step 1 of Algorithm 1: guess the next solution from those already found."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.corrector import Anchor


def euler(anchor: Anchor, theta: Array) -> Array:
    """Follow the tangent: equation (10) of the paper. Returns x and y end to end.

    For a weighted sum this is x - H⁻¹ Σ (w'ᵢ - wᵢ) ∇fᵢ(x). Equation (5) prints the wrong sign.
    """
    change = jnp.sum(anchor.tangent * (theta - anchor.theta), axis=1)
    return jnp.concatenate([anchor.x, anchor.y]) + change


def difference_weights(positions: Array, known: Array) -> Array:
    """Row r gives the divided difference over the first r + 1 nodes, as weights on their values."""
    count = len(positions)
    gaps = positions[None, :] - positions[:, None]
    gaps = jnp.where(jnp.eye(count, dtype=bool) | ~known[:, None], 1, gaps)
    upto = jnp.tri(count, dtype=bool)
    products = jnp.prod(jnp.where(upto[:, :, None], gaps[None], 1), axis=1)
    return jnp.where(upto & known[None, :], 1 / products, 0)


def extrapolate(
    positions: Array, values: Array, known: Array, weights: Array, position: Array, scale: Array
) -> tuple[Array, Array]:
    """Newton's series through the latest nodes, newest first, and how many terms it used.

    The series is cut at its smallest term. So a kink, a coarse grid or noise in the nodes
    lowers the order by itself.
    """
    count = len(positions)
    before = jnp.tri(count, k=-1, dtype=bool)
    basis = jnp.prod(jnp.where(before, (position - positions)[None, :], 1), axis=1)
    terms = (basis[:, None] * weights) @ jnp.where(known[:, None], values - values[0], 0)
    sizes = jnp.sum((terms[:, : len(scale)] / scale) ** 2, axis=1)
    order = jnp.arange(count)
    # One term can be small by chance, so each is judged with the one before it.
    sizes = jnp.where(known & (order > 1), sizes + 0.01 * jnp.roll(sizes, 1), jnp.inf)
    last = jnp.argmin(jnp.nan_to_num(sizes, nan=jnp.inf, posinf=jnp.inf))
    return values[0] + jnp.sum(jnp.where((order <= last)[:, None], terms, 0), axis=0), last
