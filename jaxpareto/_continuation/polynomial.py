"""A predictor of higher order than Euler's: Newton's series through the latest nodes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpareto._numerics.arrays import Namespace
from jaxpareto._numerics.vectors import totals

ORDER = 10  # Nodes in each polynomial. More would mostly magnify their errors.
_CHANCE = 0.01  # One term can be small by chance, so this share of the square before it counts too.
_REACH = 4  # The series is trusted this many times as far ahead as its nodes reach back.
_BEFORE = np.tri(ORDER, k=-1, dtype=bool)


class History(NamedTuple):
    """The latest nodes of a piece over which the solution is smooth, newest first."""

    positions: Array
    differences: Array  # Divided differences of x and y, end to end. Row 0 is the newest node.
    length: Array  # The piece's number of nodes, which may be more than are kept.


def no_history(width: int, dtype: DTypeLike, xp: Namespace) -> History:
    return History(xp.zeros(ORDER, dtype), xp.zeros((ORDER, width), dtype), xp.zeros((), np.int32))


def _basis(history: History, position: Array) -> Array:
    return jnp.prod(jnp.where(_BEFORE, (position - history.positions)[None], 1), axis=1)


def extrapolate(history: History, metric: Array, position: Array) -> tuple[Array, Array]:
    """The change from the newest node, and the order of its series.

    The series is cut at its smallest term. So a kink, a coarse grid or noise in the nodes
    lowers the order by itself.
    """
    orders, positions = np.arange(ORDER, dtype=np.int32), history.positions
    terms = _basis(history, position)[:, None] * history.differences
    (sizes,) = totals([metric[None] * terms[:, : len(metric)] ** 2])
    is_known = (orders < history.length) & (
        position - positions[0] <= _REACH * (positions[0] - positions)
    )
    sizes += _CHANCE * jnp.concatenate([sizes[:1], sizes[:-1]])
    sizes = jnp.where(is_known & (orders > 1) & (sizes < jnp.inf), sizes, jnp.inf)
    order = jnp.maximum(jnp.argmin(sizes).astype(jnp.int32), is_known[1].astype(jnp.int32))
    return jnp.sum(jnp.where(((orders > 0) & (orders <= order))[:, None], terms, 0), axis=0), order


def remember(history: History, position: Array, value: Array, length: Array) -> History:
    """Each new difference is the error of the series of one order less, over its basis."""
    basis = _basis(history, position)[:, None]
    differences = (
        value[None] - _BEFORE.astype(value.dtype) @ (basis * history.differences)
    ) / basis
    is_known = (np.arange(ORDER, dtype=np.int32) < length)[:, None] & jnp.isfinite(differences)
    positions = jnp.concatenate([position[None], history.positions[:-1]])
    return History(positions, jnp.where(is_known, differences, 0), length)
