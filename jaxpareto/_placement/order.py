"""Put any rows of weights into an order that the path can follow.

Distances are in Hilbert's projective metric, which is log(w₁/w₂) for two objectives. Scaling an
objective only shifts them, and solutions vary evenly along them. Weights that are known are
ordered on the host, where nothing needs compiling.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._path.progress import Route
from jaxpareto._problem.layout import is_traced

_KEY_BITS = 30
_MAX_AXES = 10


def visiting_order(weights: Any, in_patches: bool) -> Any:
    """The row to visit at each stop, or None if the caller's order is known to serve."""
    p, m = weights.shape
    xp = jnp if is_traced(weights) else np
    if p < 3 or m < 2:
        return None
    rows = xp.arange(p, dtype=np.int32)
    if m == 2:
        turns = weights[1:, 0] * weights[:-1, 1] - weights[:-1, 0] * weights[1:, 1]
        in_order = xp.all(turns >= 0) | xp.all(turns <= 0)
        if xp is np:
            return None if in_order else np.argsort(_log_ratio(weights, np)).astype(np.int32)
        return lax.cond(
            in_order,
            lambda: rows,
            lambda: lax.sort((_log_ratio(weights, jnp), rows), num_keys=1)[1],
        )
    curve = xp.argsort(_hilbert_key(_places(weights, xp), xp)).astype(np.int32)
    if in_patches:
        return curve
    return xp.where(_length(weights, xp) <= 1.5 * _length(weights[curve], xp), rows, curve)


def route_through(weights: Array, start: Array, in_patches: bool) -> Route:
    """The route through rows that are already in order."""
    if in_patches:
        return Route(weights, start, places=_places(weights, jnp))
    if weights.shape[1] == 2:
        positions = _log_ratio(weights, jnp)
        return Route(weights, start, jnp.where(positions[-1] < positions[0], -positions, positions))
    logs = jnp.log(weights + _floor(weights))
    distances = jnp.ptp(jnp.diff(logs, axis=0, prepend=logs[:1]), axis=1)
    return Route(weights, start, jnp.cumsum(jnp.nan_to_num(distances)), _run_ends(weights))


def _floor(weights: Any) -> float:
    return float(np.finfo(weights.dtype).eps) ** 2


def _log_ratio(weights: Any, xp: Any) -> Any:
    return xp.log((weights[:, 0] + _floor(weights)) / (weights[:, 1] + _floor(weights)))


def _places(weights: Any, xp: Any) -> Any:
    """Logarithms, with zero a short way beyond the smallest weight, so that it spoils no scale."""
    least = xp.min(xp.where(weights > 0, weights, 1))
    return xp.log(xp.where(weights > 0, weights, least / 20))


def _length(weights: Any, xp: Any) -> Any:
    return xp.sum(xp.abs(xp.diff(weights, axis=0)))


def _hilbert_key(places: Any, xp: Any) -> Any:
    """Each row's place along Hilbert's space-filling curve, by Skilling's method."""
    axes = min(places.shape[1] - 1, _MAX_AXES)
    # An orthonormal basis of the plane in which the weights' ratios lie.
    basis = np.linalg.qr(np.eye(places.shape[1])[:, :axes] - 1 / places.shape[1])[0]
    plane = places @ basis.astype(places.dtype)
    plane -= xp.min(plane, axis=0)
    bits = min(_KEY_BITS // axes, 10)
    cells = (plane * (2**bits - 1) / (xp.max(plane) + 1e-30)).astype(np.int32)

    def descend(level: Any, state: tuple[list[Any], Any, Any]) -> tuple[list[Any], Any, Any]:
        coordinates, key, parity = state
        coordinates, bit = list(coordinates), bits - 1 - level
        below = (1 << bit) - 1
        for axis in range(axes):
            high = (coordinates[axis] >> bit) & 1
            parity = parity ^ high
            key = 2 * key + parity
            swap = (coordinates[0] ^ coordinates[axis]) & below * (1 - high)
            coordinates[axis] = coordinates[axis] ^ swap
            coordinates[0] = coordinates[0] ^ swap ^ below * high
        return coordinates, key, parity

    state = list(cells.T), 0 * cells[:, 0], 0 * cells[:, 0]
    if xp is jnp:
        return lax.fori_loop(jnp.int32(0), jnp.int32(bits), descend, state)[1]
    for level in range(bits):
        state = descend(level, state)
    return state[1]


def _run_ends(weights: Array) -> Array:
    """For each row, the last row of the straight line that starts there."""
    p = len(weights)
    steps = jnp.diff(weights, axis=0, append=weights[-1:])
    directions = steps / jnp.sum(jnp.abs(steps), axis=1, keepdims=True)
    turn = jnp.sum(jnp.abs(directions - jnp.roll(directions, 1, axis=0)), axis=1)
    rows = jnp.arange(p, dtype=jnp.int32)
    straight = (turn < jnp.finfo(weights.dtype).eps ** (1 / 2)) & (rows < p - 1)
    corners = lax.cummin(jnp.where(straight, p - 1, rows), reverse=True)
    return jnp.append(corners[1:], corners[-1:])
