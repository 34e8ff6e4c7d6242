"""Interpolate the points between solved nodes, and check each one's own gradient in batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.batches import batch_size
from jaxpareto._path.convergence import Allowance, excess
from jaxpareto._path.corrector import Anchor, Correction
from jaxpareto._path.family import Family
from jaxpareto._path.predictor import ORDER, History, difference_weights
from jaxpareto._path.progress import PENDING, Route, Solutions, checked_row, select_rows
from jaxpareto._path.settings import Settings, counts

# With this many rows, each gap between nodes fills batches of its own, which share a polynomial.
_CROWDED = 20_000


class Nodes(NamedTuple):
    """The solved rows, in pieces over which the solution is smooth."""

    rows: Array
    positions: Array
    values: Array  # x and y end to end.
    weights: Array  # Barycentric, for the polynomial through each node and those before it.
    allowances: Allowance | None  # None under a tolerance.
    first: Array  # For each node, the first node of its piece.
    last: Array  # For the first node of each piece, its last.
    length: Array

    @property
    def newest_row(self) -> Array:
        return self.rows[self.length - 1]


class Cursor(NamedTuple):
    row: Array  # To fill next.
    node: Array  # The last one at or before that row.


def blank_nodes(settings: Settings, anchor: Anchor, capacity: int) -> Nodes:
    def table(*shape: int) -> Array:
        return jnp.zeros((capacity, *shape), anchor.x.dtype)

    n, k, index = len(anchor.x), len(anchor.y), jnp.zeros(capacity, jnp.int32)
    allowances = Allowance(table(n), table(k)) if settings.tol is None else None
    return Nodes(index, table(), table(n + k), table(ORDER), allowances, index, index, jnp.int32(0))


def add_node(
    nodes: Nodes, wanted: Array, row: Array, history: History, result: Correction
) -> Nodes:
    """Append the newest node of `history`, if it is `wanted`."""
    nowhere = len(nodes.rows)  # Writes past the end are dropped.
    slot = jnp.where(wanted, nodes.length, nowhere)
    first = nodes.length - jnp.maximum(history.length - 1, 0)
    allowance = None if nodes.allowances is None else result.allowance
    node = row, history.positions[0], history.values[0], history.differences[-1], allowance, first
    columns = jax.tree.map(lambda column, entry: column.at[slot].set(entry), nodes[:6], node)
    last = nodes.last.at[jnp.where(wanted, first, nowhere)].set(nodes.length)
    return Nodes._make([*columns, last, nodes.length + wanted])


def fill_batch(
    family: Family,
    settings: Settings,
    route: Route,
    nodes: Nodes,
    solutions: Solutions,
    cursor: Cursor,
) -> tuple[Solutions, Cursor, Array]:
    """Give the next pending rows a value, and mark those that pass their check as converged."""
    p, n = solutions.x.shape
    size = batch_size(family, p, 256)
    span = 1 if p > _CROWDED else min(size, 64)  # The most gaps that a batch may reach into.
    corner = jnp.minimum(cursor.row, p - size)
    rows = corner + jnp.arange(size, dtype=jnp.int32)
    coming = cursor.node + 1 + jnp.arange(span, dtype=jnp.int32)
    coming = jnp.where(coming < nodes.length, nodes.rows[coming], nodes.newest_row + 1)
    stop = jnp.minimum(corner + size, coming[-1])
    old = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, corner, size), solutions)
    wanted = (rows >= cursor.row) & (rows < stop) & (old.status == PENDING)

    assert route.positions is not None
    positions = lax.dynamic_slice_in_dim(route.positions, corner, size)
    # Outside the `cond`, or XLA would interpolate again for each use of x.
    if span == 1:
        node, values = cursor.node, _by_horner(nodes, cursor.node, positions)
    else:
        node = cursor.node + jnp.sum(coming[None, :] <= rows[:, None], axis=1, dtype=jnp.int32)
        values = jax.vmap(_barycentric, (None, 0, 0))(nodes, node, positions)

    def check(theta: Array, value: Array, node: Array) -> Solutions:
        x, y = family.project(value[:n]), family.project_multipliers(value[n:])
        point = family.evaluate(x, y, theta)
        allowance = jax.tree.map(lambda a: jnp.minimum(a[node], a[node + 1]), nodes.allowances)
        return checked_row(family, point, excess(family, settings, point, allowance))

    def check_all() -> Solutions:
        thetas = lax.dynamic_slice_in_dim(route.thetas, corner, size)
        checked = jax.vmap(check, (0, 1, None) if span == 1 else 0)(thetas, values, node)
        return select_rows(wanted, checked, old)

    needed = jnp.any(wanted)
    new = lax.cond(needed, check_all, lambda: old)
    solutions = jax.tree.map(
        lambda column, block: lax.dynamic_update_slice_in_dim(column, block, corner, 0),
        solutions,
        new,
    )
    cursor = Cursor(stop, cursor.node + jnp.sum(coming <= stop, dtype=jnp.int32))
    return solutions, cursor, counts(gradients=size * needed)


def _stencil(nodes: Nodes, node: Array) -> tuple[Array, Array, Array]:
    """The nodes of `node`'s piece that lie around it, which of them count, and their values.

    The values are changes from `node`, so that variables held at a bound stay exactly there.
    """
    first = nodes.first[node]
    newest = jnp.minimum(jnp.maximum(node + ORDER // 2, first + ORDER - 1), nodes.last[first])
    wanted = newest - jnp.arange(ORDER, dtype=jnp.int32)
    stencil = jnp.maximum(wanted, first)
    return stencil, wanted >= first, nodes.values[stencil] - nodes.values[node]


def _barycentric(nodes: Nodes, node: Array, position: Array) -> Array:
    """The stencil's polynomial, in the form that is cheapest for one row."""
    stencil, _, changes = _stencil(nodes, node)
    gaps = position - nodes.positions[stencil]
    shares = nodes.weights[stencil[0]] / jnp.where(gaps == 0, jnp.finfo(gaps.dtype).eps ** 2, gaps)
    change = shares @ changes / jnp.sum(shares)
    return nodes.values[node] + jnp.where(jnp.isfinite(change), change, 0)


def _by_horner(nodes: Nodes, node: Array, positions: Array) -> Array:
    """The same for many rows that share it, with a column for each: that vectorises for any n."""
    stencil, known, changes = _stencil(nodes, node)
    knots = nodes.positions[stencil]
    terms = jnp.sum(difference_weights(knots, known)[:, :, None] * changes, axis=1)[:, :, None]
    change = terms[-1]
    for order in reversed(range(ORDER - 1)):
        change = terms[order] + (positions - knots[order]) * change
    return nodes.values[node][:, None] + jnp.where(jnp.isfinite(change), change, 0)
