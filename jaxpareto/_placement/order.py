"""Put any rows of weights into an order that the path can follow.

Distances are in Hilbert's projective metric, which is log(w₁/w₂) for two objectives. Scaling an
objective only shifts them, and solutions vary evenly along them. Weights that are known are
ordered on the host, where nothing needs compiling.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpareto._continuation.progress import Route
from jaxpareto._numerics.arrays import Namespace, Values, namespace

_KEY_BITS = 30  # What an int32 holds.
_MAX_AXES = _MAX_BITS = 10  # More axes would leave each too few bits, and more bits add nothing.
_DETOUR = 1.5  # The caller's order may have straight runs, so it is kept unless this much longer.
_BEYOND = 20  # A weight of zero is placed as if it were this many times below the least other.


def visiting_order(weights: Values, in_patches: bool) -> Values:
    """The row to visit at each stop, or None if the caller's order is known to serve."""
    p, m = weights.shape
    xp = namespace(weights)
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
    return xp.where(_length(weights, xp) <= _DETOUR * _length(weights[curve], xp), rows, curve)


def route_through(
    route: Route, weights: Values, room: int, along_curves: bool, in_patches: bool, xp: Namespace
) -> Route:
    """For rows that are in order, and lie as `weights` do. The last pads it to `room` rows."""
    if in_patches:
        route = route._replace(places=_places(weights, xp))
    elif along_curves and weights.shape[1] == 2:
        positions = _log_ratio(weights, xp)
        route = route._replace(
            positions=xp.where(positions[-1] < positions[0], -positions, positions)
        )
    elif along_curves:
        logs = xp.log(weights + _floor(weights))
        distances = xp.ptp(xp.diff(logs, axis=0, prepend=logs[:1]), axis=1)
        route = route._replace(positions=xp.cumsum(distances), run_ends=_run_ends(weights, xp))
    if room == len(weights):
        return route
    rows = np.minimum(np.arange(room), len(weights) - 1)
    return jax.tree.map(lambda column: column.take(rows, axis=0) if column.ndim else column, route)


def _floor(weights: Values) -> float:
    return float(np.finfo(weights.dtype).eps) ** 2


def _log_ratio(weights: Values, xp: Namespace) -> Values:
    return xp.log((weights[:, 0] + _floor(weights)) / (weights[:, 1] + _floor(weights)))


def _places(weights: Values, xp: Namespace) -> Values:
    """Logarithms, with zero a short way beyond the smallest weight, so that it spoils no scale."""
    least = xp.min(xp.where(weights > 0, weights, 1))
    return xp.log(xp.where(weights > 0, weights, least / _BEYOND))


def _length(weights: Values, xp: Namespace) -> Values:
    return xp.sum(xp.abs(xp.diff(weights, axis=0)))


def _hilbert_key(places: Values, xp: Namespace) -> Values:
    """Each row's place along Hilbert's space-filling curve, by Skilling's method."""
    axes = min(places.shape[1] - 1, _MAX_AXES)
    # An orthonormal basis of the plane in which the weights' ratios lie.
    basis = np.linalg.qr(np.eye(places.shape[1])[:, :axes] - 1 / places.shape[1])[0]
    plane = places @ basis.astype(places.dtype)
    plane -= xp.min(plane, axis=0, keepdims=True)
    bits = min(_KEY_BITS // axes, _MAX_BITS)
    cells = (plane * (2**bits - 1) / (xp.max(plane) + _floor(places))).astype(np.int32)

    def descend(
        level: Values, state: tuple[list[Values], Values, Values]
    ) -> tuple[list[Values], Values, Values]:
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


def _run_ends(weights: Values, xp: Namespace) -> Values:
    """For each row, the last row of the straight line that starts there."""
    p = len(weights)
    steps = xp.diff(weights, axis=0, append=weights[-1:])
    directions = steps / (xp.sum(xp.abs(steps), axis=1, keepdims=True) + _floor(weights))
    turn = xp.sum(xp.abs(directions - xp.roll(directions, 1, axis=0)), axis=1)
    rows = xp.arange(p, dtype=np.int32)
    straight = (turn < np.finfo(weights.dtype).eps ** (1 / 2)) & (rows < p - 1)
    marked = xp.where(straight, p - 1, rows)
    corners = (
        np.minimum.accumulate(marked[::-1])[::-1] if xp is np else lax.cummin(marked, reverse=True)
    )
    return xp.append(corners[1:], corners[-1:])
