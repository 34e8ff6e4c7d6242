"""Put any rows of weights into an order that the path can follow."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.fill import Route


def plan_route(weights: Array) -> tuple[Route, Array, Array]:
    """The route, the caller's row at each of its stops, and whether that order is the caller's.

    Positions are distances in Hilbert's projective metric, which is log(w₁/w₂) for two
    objectives. Scaling an objective only shifts them, and solutions vary evenly along them.
    """
    p, m = weights.shape
    rows = jnp.arange(p, dtype=jnp.int32)
    floor = jnp.finfo(weights.dtype).eps ** 2
    if m == 2:
        positions = jnp.log((weights[:, 0] + floor) / (weights[:, 1] + floor))
        positions *= jnp.where(positions[-1] < positions[0], -1, 1)
        in_order = jnp.all(positions[1:] >= positions[:-1])

        def sort() -> tuple[Array, Array, Array]:
            ordered, order = lax.sort((positions, rows), num_keys=1)
            return weights[order], ordered, order

        weights, positions, order = lax.cond(in_order, lambda: (weights, positions, rows), sort)
        return Route(weights, positions, None), order, in_order

    snake = jnp.argsort(_snake_key(weights)).astype(jnp.int32)
    in_order = _length(weights) <= 1.5 * _length(weights[snake])
    order = jnp.where(in_order, rows, snake)
    weights = weights[order]
    changes = jnp.diff(jnp.log(weights + floor), axis=0, prepend=jnp.log(weights[:1] + floor))
    positions = jnp.cumsum(jnp.nan_to_num(jnp.max(changes, axis=1) - jnp.min(changes, axis=1)))
    return Route(weights, positions, _run_ends(weights)), order, in_order


def _length(weights: Array) -> Array:
    return jnp.sum(jnp.abs(jnp.diff(weights, axis=0)))


def _snake_key(weights: Array) -> Array:
    """Sorting by this visits a lattice of cells back and forth, so that neighbours stay close."""
    p, m = weights.shape
    axes = min(m - 1, int(math.log2(p)) + 1)
    if axes == 0:
        return weights[:, 0]
    cells = max(2, round(p ** (1 / axes)))
    low, high = jnp.min(weights[:, :axes], axis=0), jnp.max(weights[:, :axes], axis=0)
    scaled = 0.999 * (weights[:, :axes] - low) / jnp.where(high > low, high - low, 1)
    key = jnp.zeros(p, weights.dtype)
    for axis in range(axes):
        along = jnp.where(key % 2 == 1, 0.999 - scaled[:, axis], scaled[:, axis]) * cells
        key = key * cells + (jnp.floor(along) if axis < axes - 1 else along)
    return key


def _run_ends(weights: Array) -> Array:
    """For each row, the last row of the straight line that starts there."""
    p = len(weights)
    steps = jnp.diff(weights, axis=0, append=weights[-1:])
    directions = steps / jnp.sum(jnp.abs(steps), axis=1, keepdims=True)
    turn = jnp.sum(jnp.abs(directions - jnp.roll(directions, 1, axis=0)), axis=1)
    straight = (turn < jnp.finfo(weights.dtype).eps ** (1 / 2)) & (jnp.arange(p) < p - 1)
    return lax.cummin(jnp.where(straight, p - 1, jnp.arange(p, dtype=jnp.int32)), reverse=True)
