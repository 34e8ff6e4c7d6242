"""Dense output: interpolate the rows between solved nodes, and check their gradients in batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.job import Settings
from jaxpareto._continuation.polynomial import ORDER
from jaxpareto._continuation.progress import (
    Progress,
    Route,
    batch_size,
    checked_row,
    rows_at,
    with_rows,
)
from jaxpareto._corrector.allowance import Allowance
from jaxpareto._corrector.interface import Solutions
from jaxpareto._numerics.arrays import Namespace
from jaxpareto._numerics.vectors import finite, select, totals
from jaxpareto._scalarisation.subproblem import Subproblem

_MOST_NODES = 128  # Between two fills. Each row is compared with them all.
_LARGEST_BATCH = 256  # Past this, a cheap row's cost no longer falls.


class Nodes(NamedTuple):
    """The solved rows, in pieces over which the solution is smooth."""

    rows: Array
    first: Array  # For each node, the first node of its piece.
    values: Array  # x and y end to end, less any baseline.
    allowances: Allowance


def no_nodes(solutions: Solutions, xp: Namespace) -> Nodes:
    x, y = (
        xp.zeros((min(len(a), _MOST_NODES), a.shape[1]), a.dtype)
        for a in (solutions.x, solutions.y)
    )
    index = xp.zeros(len(x), np.int32)
    return Nodes(index, index, xp.hstack([x, y]), Allowance(x, y))


def fill(
    family: Subproblem, settings: Settings, route: Route, state: Progress, nodes: Nodes,
    count: Array, row: Array, limit: Array,
) -> tuple[Progress, Array]:  # fmt: skip
    """Fill from `row` up to the last of `count` nodes. Also returns the row that it got to."""
    assert route.positions is not None
    (p, n), numbers = state.solutions.x.shape, jnp.arange(len(nodes.rows), dtype=jnp.int32)
    size, last = batch_size(family, p, _LARGEST_BATCH), nodes.rows[count - 1]
    node_rows = jnp.where(numbers < count, nodes.rows, p)

    # Each gap's polynomial goes through the nodes of its piece that lie around it.
    same_piece = (nodes.first[:, None] == nodes.first[None]) & (numbers < count)[None]
    (ends,) = totals(largest=[jnp.where(same_piece, numbers[None], 0)])
    newest = jnp.minimum(jnp.maximum(numbers + ORDER // 2, nodes.first + ORDER - 1), ends)
    stencils = newest[:, None] - np.arange(ORDER, dtype=np.int32)[None]
    is_known = stencils >= nodes.first[:, None]
    stencils = jnp.maximum(stencils, nodes.first[:, None])
    knots = route.positions[nodes.rows[stencils]]
    counted = is_known[:, None, :] & ~np.eye(ORDER, dtype=bool)[None]
    spans = jnp.prod(jnp.where(counted, knots[:, :, None] - knots[:, None, :], 1), axis=2)
    barycentric = jnp.where(is_known, 1 / spans, 0)

    def check(row: Array, theta: Array, position: Array, node: Array) -> Solutions:
        gaps = position - knots[node]
        shares = barycentric[node] / jnp.where(gaps == 0, jnp.finfo(gaps.dtype).eps ** 2, gaps)
        # As changes from the node, so that variables held at a bound stay exactly there.
        changes = nodes.values[stencils[node]] - nodes.values[node][None]
        # In one pass: XLA hands a lone sum to a library, which is slow on so short an axis.
        moved, total = totals([shares[None] * changes.T, jnp.broadcast_to(shares, changes.T.shape)])
        value = nodes.values[node] + finite(moved / total)
        value = route.above_baseline(row, value, -1)
        subproblem = family.at(theta)
        point = subproblem.evaluate(
            family.project(value[:n]), family.project_multipliers(value[n:])
        )
        allowance = jax.tree.map(lambda a: jnp.minimum(a[node], a[node + 1]), nodes.allowances)
        return checked_row(subproblem, point, allowance, settings.tol)

    def fill_batch(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        state, row = carry
        corner = jnp.minimum(row, p - size)
        rows = corner + jnp.arange(size, dtype=jnp.int32)
        reached, is_node = totals(
            [(node_rows[None] <= rows[:, None]).astype(jnp.int32)],
            [node_rows[None] == rows[:, None]],
        )
        thetas, positions = rows_at((route.thetas, route.positions), corner, size)
        new = jax.vmap(check)(rows, thetas, positions, jnp.maximum(reached - 1, 0))
        wanted = (rows >= row) & (rows < last) & ~is_node
        solutions = with_rows(
            state.solutions, corner, select(wanted, new, rows_at(state.solutions, corner, size))
        )
        work = state.work.plus(gradients=np.int32(size))
        return state._replace(solutions=solutions, work=work), corner + size

    # If the nodes are all the rows that there are, nothing is left to fill.
    row = jnp.where(last - nodes.rows[0] < count, last, row)
    return lax.while_loop(
        lambda carry: (carry[1] < last) & (carry[0].work.effort < limit), fill_batch, (state, row)
    )
