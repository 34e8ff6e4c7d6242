"""How far the skeleton strides: like an Adams integrator, by the error of its last prediction."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import totals
from jaxpareto._path.sweeps.progress import Route, rows_at

CLOSEST = 1e-5  # Closer nodes would only magnify rounding errors.
SHORTEST = 2 * CLOSEST  # So that the shortest stride still reaches a node.
# Curvature is examined at nodes only, so they stay close even where the path is straight.
_LONGEST = 0.5
_WIDEST_MARGIN = 30  # Each row that fails costs a node, so long strides aim this far below 1.
WORST_MISS = 30  # After a worse one, most rows stepped over would fail, so the node is dropped.
_RETREAT = 3  # A dropped node's stride is divided by this.
_GROWTH_LIMITS = 0.5, 1.5  # Strides that change faster make the polynomial swing.
_CATCH_UP = 2  # On a grid the stride taken falls short of the one planned, by up to this factor.
_COUNTABLE = 4096  # Up to this many rows, counting is quicker than a binary search.


def next_stride(
    planned: Array, taken: Array, rows: Array, miss: Array, order: Array, smooth: Array,
    dropped: Array,
) -> Array:  # fmt: skip
    """After a stride over `rows` rows, whose errors are `miss` times those allowed."""
    margin = jnp.clip(rows.astype(miss.dtype) / 2, 1, _WIDEST_MARGIN)
    growth = jnp.clip((margin * miss) ** (-1 / (order + 1)), *_GROWTH_LIMITS)
    stride = jnp.where(growth > 1, jnp.clip(planned, taken, _CATCH_UP * taken), taken) * growth
    stride = jnp.where(dropped, taken / _RETREAT, jnp.where(smooth, stride, 0))
    return jnp.clip(stride, SHORTEST, _LONGEST)


def row_ahead(route: Route, row: Array, stride: Array, limit: Array) -> Array:
    """The last row within `stride` of `row`, or else the first one that differs from it."""
    end = route.run_end(row)
    here, there = rows_at(route.positions, row), rows_at(route.positions, end)
    # Share what is left of the run evenly, so that no two nodes end up side by side.
    reach = jnp.where(there - here < 2 * stride, (there - here) / 2, stride)
    within, distinct = _rows_up_to(route.positions, [here + reach, here + CLOSEST])
    ahead = jnp.where(there - here <= stride, end, jnp.maximum(within - 1, distinct))
    return jnp.maximum(jnp.minimum(ahead, jnp.minimum(end, limit)), row + 1)


def _rows_up_to(positions: Any, limits: list[Array]) -> Any:
    if len(positions) > _COUNTABLE:
        return jnp.searchsorted(positions, jnp.stack(limits), side="right").astype(jnp.int32)
    return totals([(positions <= limit).astype(jnp.int32) for limit in limits])
