"""Step 1 of Algorithm 1: guess the next solution from those already found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.corrector import Anchor, Correction
from jaxpareto._path.family import Family
from jaxpareto._result.status import Status

ORDER = 10  # Nodes in each polynomial.
CLOSEST = 1e-5  # Closer nodes would only magnify rounding errors.


def euler(anchor: Anchor, theta: Array) -> Array:
    """Follow the tangent: equation (10) of the paper. Returns x and y end to end.

    For a weighted sum this is x - H⁻¹ Σ (w'ᵢ - wᵢ) ∇fᵢ(x). Equation (5) prints the wrong sign.
    """
    here = jnp.concatenate([anchor.x, anchor.y])
    if anchor.tangent is None:
        return here
    return here + jnp.sum((theta - anchor.theta)[:, None] * anchor.tangent, axis=0)


class History(NamedTuple):
    """The latest nodes of a piece over which the solution is smooth, newest first."""

    positions: Array
    values: Array  # x and y end to end.
    length: Array  # The piece's number of nodes, which may be more than are kept.
    differences: Array  # Divided differences, as weights on the values.
    scale: Array  # Each variable's tolerance at the newest node.


def blank_history(anchor: Anchor) -> History:
    def table(*shape: int) -> Array:
        return jnp.zeros((ORDER, *shape), anchor.x.dtype)

    width = len(anchor.x) + len(anchor.y)
    return History(table(), table(width), jnp.int32(0), table(ORDER), jnp.ones_like(anchor.x))


def extrapolate(
    history: History, anchor: Anchor, theta: Array, position: Array
) -> tuple[Array, Array]:
    """Newton's series through the latest nodes, and its order; or else Euler's prediction.

    The series is cut at its smallest term. So a kink, a coarse grid or noise in the nodes
    lowers the order by itself.
    """
    positions, values, orders = history.positions, history.values, jnp.arange(ORDER)
    known = orders < history.length
    before = jnp.tri(ORDER, k=-1, dtype=bool)
    basis = jnp.prod(jnp.where(before, (position - positions)[None, :], 1), axis=1)
    weights = jnp.where(known[:, None], basis[:, None] * history.differences, 0)
    terms = weights @ (values - values[0])
    sizes = jnp.sum((terms[:, : len(anchor.x)] / history.scale) ** 2, axis=1)
    # One term can be small by chance, so each is judged with the one before it.
    sizes = jnp.where(known & (orders > 1), sizes + 0.01 * jnp.roll(sizes, 1), jnp.inf)
    order = jnp.maximum(jnp.argmin(jnp.where(sizes < jnp.inf, sizes, jnp.inf)), known[1])
    series = values[0] + jnp.sum(jnp.where((orders <= order)[:, None], terms, 0), axis=0)
    useful = order >= (1 if anchor.tangent is None else 3)
    useful &= position - positions[0] <= 4 * (positions[0] - positions[order])
    return jnp.where(useful, series, euler(anchor, theta)), jnp.where(useful, order, 1)


def continues_piece(family: Family, history: History, position: Array, result: Correction) -> Array:
    """Whether the solution is smooth from the newest node to `result`."""
    smooth = (history.length > 0) & (result.status == Status.CONVERGED.value)
    smooth &= position - history.positions[0] >= CLOSEST
    if not family.is_constrained:
        return smooth

    def active(x: Array, y: Array) -> Array:
        held = [x == bound for bound in family.bounds or ()]
        return jnp.concatenate([y[family.equalities :] > 0, *held])

    anchor = result.anchor
    before = jnp.split(history.values[0], [len(anchor.x)])
    return smooth & jnp.all(active(anchor.x, anchor.y) == active(*before))


def remember(history: History, position: Array, result: Correction, smooth: Array) -> History:
    value = jnp.concatenate([result.anchor.x, result.anchor.y])
    positions = jnp.concatenate([position[None], history.positions[:-1]])
    count = jnp.where(smooth, history.length + 1, result.status == Status.CONVERGED.value)
    return History(
        positions,
        jnp.concatenate([value[None], history.values[:-1]]),
        count,
        difference_weights(positions, jnp.arange(ORDER) < count),
        result.tolerance + jnp.finfo(value.dtype).tiny,
    )


def difference_weights(positions: Array, known: Array) -> Array:
    """Row r gives the divided difference over the first r + 1 positions."""
    gaps = positions[None, :] - positions[:, None]
    gaps = jnp.where(jnp.eye(ORDER, dtype=bool) | ~known[:, None], 1, gaps)
    upto = jnp.tri(ORDER, dtype=bool)
    products = jnp.prod(jnp.where(upto[:, :, None], gaps[None], 1), axis=1)
    return jnp.where(upto & known[None, :], 1 / products, 0)
