"""Interpolate the points between solved nodes, and check each one's own gradient in batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.convergence import Allowance, excess
from jaxpareto._path.family import Family
from jaxpareto._path.settings import Settings, counts
from jaxpareto._path.sweep import Solutions
from jaxpareto._result.status import Status

ORDER = 10  # Nodes in each polynomial.
PENDING = -1


class Route(NamedTuple):
    """Parameters in the order of their visit, as runs along which θ is a smooth curve."""

    thetas: Array
    positions: Array  # A coordinate along each run that never decreases.
    run_ends: Array | None  # For each row, the last row of its run. None if there is one run.

    def run_end(self, row: Array) -> Array:
        return jnp.int32(len(self.thetas) - 1) if self.run_ends is None else self.run_ends[row]


class Nodes(NamedTuple):
    """The solved rows, in pieces over which the solution is smooth."""

    rows: Array
    positions: Array
    values: Array  # x and y end to end.
    weights: Array  # Barycentric, for the polynomial through each node and those before it.
    allowances: Allowance
    first: Array  # For each node, the first node of its piece.
    last: Array  # For the first node of each piece, its last.
    differences: Array  # The divided-difference weights of the newest nodes.
    count: Array
    open: Array  # Whether the newest piece may go on.


def blank_nodes(x: Array, y: Array, capacity: int) -> Nodes:
    def table(*shape: int) -> Array:
        return jnp.zeros((capacity, *shape), x.dtype)

    index = jnp.zeros(capacity, jnp.int32)
    return Nodes(
        index, table(), table(len(x) + len(y)), table(ORDER), Allowance(table(len(x)), table(len(y))),
        index, index, jnp.zeros((ORDER, ORDER), x.dtype), jnp.int32(0), jnp.array(False),
    )  # fmt: skip


def fill(
    family: Family,
    settings: Settings,
    route: Route,
    nodes: Nodes,
    solutions: Solutions,
    begin: Array,
    end: Array,
) -> tuple[Solutions, Array]:
    """Give each pending row in [begin, end) a value, and mark it converged if it passes."""
    p, n = solutions.x.shape
    size = min(p, 1024 if p > 20000 else 64)
    span = 1 if p > 20000 else size

    def check(row: Array, node: Array) -> Solutions:
        first = nodes.first[node]
        newest = jnp.minimum(jnp.maximum(node + ORDER // 2, first + ORDER - 1), nodes.last[first])
        stencil = jnp.maximum(newest - jnp.arange(ORDER, dtype=jnp.int32), first)
        gaps = route.positions[row] - nodes.positions[stencil]
        shares = nodes.weights[newest] / jnp.where(gaps == 0, jnp.finfo(gaps.dtype).eps ** 2, gaps)
        # As changes from a node, so that variables held at a bound stay exactly there.
        changes = nodes.values[stencil] - nodes.values[node]
        value = nodes.values[node] + (shares @ changes) / jnp.sum(shares)
        value = jnp.where(jnp.isfinite(value), value, nodes.values[node])
        x, y = family.project(value[:n]), family.project_multipliers(value[n:])
        point = family.evaluate(x, y, route.thetas[row])
        allowance = jax.tree.map(lambda a: jnp.minimum(a[node], a[node + 1]), nodes.allowances)
        passed = (excess(family, settings, point, allowance) <= 1) & point.is_finite
        passed &= node < nodes.last[first]
        status = jnp.where(passed, Status.CONVERGED.value, PENDING).astype(jnp.int32)
        gradient = point.gradient if family.bounds is not None else point.gradient[:0]
        return Solutions(x, y, point.outputs, family.residual(point), status, gradient)

    def batch(state: tuple[Solutions, Array, Array, Array]) -> tuple[Solutions, Array, Array, Array]:
        solutions, row, node, work = state
        corner = jnp.minimum(row, p - size)
        rows = corner + jnp.arange(size, dtype=jnp.int32)
        coming = node + 1 + jnp.arange(span, dtype=jnp.int32)
        coming = jnp.where(coming < nodes.count, nodes.rows[coming], end)
        stop = jnp.minimum(corner + size, coming[-1])
        if span == 1:
            new = jax.vmap(check, (0, None))(rows, node)
        else:
            new = jax.vmap(check)(rows, node + jnp.sum(coming[None, :] <= rows[:, None], axis=1, dtype=jnp.int32))
        wanted = (rows >= row) & (rows < stop) & (lax.dynamic_slice_in_dim(solutions.status, corner, size) == PENDING)

        def write(table: Array, block: Array) -> Array:
            old = lax.dynamic_slice_in_dim(table, corner, size)
            block = jnp.where(wanted.reshape((-1,) + (1,) * (block.ndim - 1)), block, old)
            return lax.dynamic_update_slice_in_dim(table, block, corner, 0)

        node += jnp.sum(coming <= stop, dtype=jnp.int32)
        return jax.tree.map(write, solutions, new), stop, node, work + counts(gradients=size)

    # With no rows between the nodes there is nothing to do.
    row = jnp.where(nodes.count < end - begin, begin, end)
    solutions, _, _, work = lax.while_loop(
        lambda state: state[1] < end, batch, (solutions, row, jnp.int32(0), counts())
    )
    return solutions, work
