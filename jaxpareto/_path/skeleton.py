"""The tuned sweep: solve a skeleton of nodes, interpolate the rest, and check them in batches.

It goes in rounds. A marching round strides along the route like an Adams integrator, with a
stride that keeps the prediction's error in check, and then fills in what it stepped over.
A repair round then hands each point that failed its check to the corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.convergence import excess
from jaxpareto._path.corrector import Anchor, select
from jaxpareto._path.family import Family, largest
from jaxpareto._path.fill import ORDER, PENDING, Nodes, Route, blank_nodes, fill
from jaxpareto._path.predictor import difference_weights, euler, extrapolate
from jaxpareto._path.settings import Settings, counts
from jaxpareto._path.sweep import Solutions, advance, first_anchor, solution_row
from jaxpareto._result.status import Status

_MAX_NODES = 2048  # For each round.
# Curvature is examined at nodes only, so they stay close even where the path is straight.
_LONGEST_STRIDE = 0.5
_SHORTEST_STRIDE = 1e-5  # Closer nodes would only magnify rounding errors.
_SEARCH_WINDOW = 1024


class _March(NamedTuple):
    solutions: Solutions
    nodes: Nodes
    anchor: Anchor
    row: Array  # To solve next.
    stride: Array
    scale: Array  # Each variable's tolerance at the last node.
    counts: Array


def sweep(family: Family, settings: Settings, route: Route, start: Array) -> tuple[Solutions, Array]:
    """Solve the subproblem at each row of the route. Also returns the counts of work done."""
    p, n = len(route.thetas), len(start)
    capacity = min(p, _MAX_NODES)

    def visit(state: _March, repairing: Array, stop: Array) -> _March:
        nodes, row = state.nodes, state.row
        theta, position = route.thetas[row], route.positions[row]
        last = jnp.maximum(nodes.count - 1, 0)
        recent = jnp.maximum(last - jnp.arange(ORDER, dtype=jnp.int32), 0)
        in_piece = nodes.open & (last - jnp.arange(ORDER) >= nodes.first[last])
        series, order = extrapolate(
            nodes.positions[recent], nodes.values[recent], in_piece, nodes.differences, position,
            state.scale,
        )  # fmt: skip
        anchor = select(repairing, _anchor_before(state, route), state.anchor)
        guess = jnp.where(order >= 3, series, euler(anchor, theta))
        filled = jnp.concatenate([state.solutions.x[row], state.solutions.y[row]])
        result = advance(family, settings, anchor, theta, jnp.where(repairing, filled, guess), start)

        # Interpolation is about 2^order times more accurate than the prediction was.
        miss = excess(family, settings, result.predicted, result.allowance)
        if settings.tol is None:
            miss = jnp.maximum(miss, 0.1 * largest((result.predicted.x - result.anchor.x) / result.tolerance))
        order = jnp.where(order >= 3, order, 1)
        miss = jnp.nan_to_num(miss / 2.0**order, nan=0)
        value = jnp.concatenate([result.anchor.x, result.anchor.y])
        converged = result.status == Status.CONVERGED
        smooth = nodes.open & converged & _same_active_set(family, value, nodes.values[last], n)
        taken = position - nodes.positions[last]
        skipped = nodes.open & (row > nodes.rows[last] + 1) & (taken > 4 * _SHORTEST_STRIDE)
        skipped &= route.positions[row - 1] > nodes.positions[last] + _SHORTEST_STRIDE
        rejected = ~repairing & skipped & (~smooth | (miss > 30))
        push = ~repairing & ~rejected

        growth = jnp.clip(miss ** (-1 / (order + 1).astype(miss.dtype)), 0.5, 1.5)
        # On a grid the stride taken falls short of the one planned, which must still grow.
        stride = jnp.where(growth > 1, jnp.clip(state.stride, taken, 2 * taken), taken) * growth
        stride = jnp.where(rejected, taken / 3, jnp.where(smooth, stride, 0))
        stride = jnp.clip(stride, _SHORTEST_STRIDE, _LONGEST_STRIDE)

        slot = jnp.where(push, nodes.count, capacity)  # Writes past the end are dropped.
        first = jnp.where(smooth, nodes.first[last], nodes.count)
        window = jnp.concatenate([position[None], nodes.positions[recent[:-1]]])
        differences = difference_weights(window, nodes.count - jnp.arange(ORDER) >= first)
        nodes = Nodes(
            rows=nodes.rows.at[slot].set(row),
            positions=nodes.positions.at[slot].set(position),
            values=nodes.values.at[slot].set(value),
            weights=nodes.weights.at[slot].set(differences[-1]),
            allowances=jax.tree.map(lambda a, b: a.at[slot].set(b), nodes.allowances, result.allowance),
            first=nodes.first.at[slot].set(first),
            last=nodes.last.at[jnp.where(push, first, capacity)].set(nodes.count),
            differences=jnp.where(push, differences, nodes.differences),
            count=nodes.count + push,
            open=jnp.where(push, converged & (row < route.run_end(row)), nodes.open),
        )
        target = jnp.where(rejected, p, row)
        solutions = jax.tree.map(
            lambda rows, new: rows.at[target].set(new), state.solutions, solution_row(family, result)
        )
        base = jnp.where(rejected, state.nodes.rows[last], row)
        ahead = jnp.where(nodes.open, _row_ahead(route, base, stride, jnp.where(rejected, row - 1, p)), row + 1)
        return _March(
            solutions, nodes, select(rejected, state.anchor, result.anchor),
            jnp.where(repairing, _next_pending(solutions.status, row + 1, jnp.where(repairing, stop, 0)), ahead),
            stride, jnp.where(push, result.tolerance + jnp.finfo(stride.dtype).tiny, state.scale),
            state.counts + result.counts,
        )  # fmt: skip

    def play_round(carry: tuple[_March, Array, Array], repairing: Array) -> tuple[tuple[_March, Array, Array], None]:
        state, begin, end = carry  # The last marching round covered these rows.
        nodes = state.nodes._replace(count=jnp.int32(0), open=jnp.array(False))
        pending = _next_pending(state.solutions.status, begin, jnp.where(repairing, end, 0))
        stop = jnp.where(repairing, end, p)
        state = lax.while_loop(
            lambda state: (state.row < stop) & (state.nodes.count < capacity),
            lambda state: visit(state, repairing, stop),
            state._replace(nodes=nodes, row=jnp.where(repairing, pending, end)),
        )
        begin = end
        count = state.nodes.count
        end = jnp.where(count > 0, state.nodes.rows[count - 1] + 1, end)
        solutions, work = fill(family, settings, route, state.nodes, state.solutions, begin, end)
        return (state._replace(solutions=solutions, counts=state.counts + work), begin, end), None

    anchor = first_anchor(family, start, route.thetas[0])
    state = _March(
        _blank_solutions(family, anchor, p), blank_nodes(anchor.x, anchor.y, capacity), anchor,
        jnp.int32(0), jnp.zeros((), start.dtype), jnp.ones_like(start), counts(),
    )  # fmt: skip
    rounds = jnp.arange(2 * -(-p // capacity)) % 2 == 1
    (state, _, _), _ = lax.scan(play_round, (state, jnp.int32(0), jnp.int32(0)), rounds)
    return state.solutions, state.counts


def _blank_solutions(family: Family, anchor: Anchor, p: int) -> Solutions:
    point = family.blank_point(anchor.x, anchor.y, anchor.theta)
    gradient = point.gradient if family.bounds is not None else point.gradient[:0]
    row = Solutions(0 * point.x, point.y, point.outputs, point.value, jnp.int32(PENDING), gradient)
    return jax.tree.map(lambda entry: jnp.broadcast_to(entry, (p, *entry.shape)), row)


def _anchor_before(state: _March, route: Route) -> Anchor:
    """The row before the one to repair, if it converged."""
    row, anchor = state.row - 1, state.anchor
    before = anchor._replace(
        theta=route.thetas[row], x=state.solutions.x[row], y=state.solutions.y[row],
        tangent=jnp.zeros_like(anchor.tangent),
    )  # fmt: skip
    return select(state.solutions.status[row] == Status.CONVERGED, before, anchor)


def _same_active_set(family: Family, value: Array, other: Array, n: int) -> Array:
    if not family.is_constrained:
        return jnp.array(True)

    def active(value: Array) -> Array:
        parts = [value[n + family.equalities :] > 0]
        return jnp.concatenate(parts + [value[:n] == bound for bound in family.bounds or ()])

    return jnp.all(active(value) == active(other))


def _row_ahead(route: Route, row: Array, stride: Array, limit: Array) -> Array:
    """The last row within `stride` of `row`, or else the first one that differs from it."""
    here, end = route.positions[row], route.run_end(row)
    # Share what is left of the run evenly, so that no two nodes end up side by side.
    left = route.positions[end] - here
    reach = jnp.where(left < 2 * stride, jnp.where(left <= stride, left, left / 2), stride)
    goals = here + jnp.array([reach, jnp.asarray(_SHORTEST_STRIDE, reach.dtype)])
    within, distinct = jnp.searchsorted(route.positions, goals, side="right").astype(jnp.int32)
    ahead = jnp.where(left <= stride, end, jnp.maximum(within - 1, distinct))
    return jnp.maximum(jnp.minimum(ahead, jnp.minimum(end, limit)), row + 1)


def _next_pending(status: Array, row: Array, stop: Array) -> Array:
    """The first pending row from `row` on, or one at or past `stop`."""
    width = min(_SEARCH_WINDOW, len(status))

    def look(row: Array) -> Array:
        begin = jnp.minimum(row, len(status) - width)
        rows = begin + jnp.arange(width, dtype=jnp.int32)
        pending = (lax.dynamic_slice(status, (begin,), (width,)) == PENDING) & (rows >= row)
        return jnp.min(jnp.where(pending, rows, begin + width))

    return lax.while_loop(lambda row: (row < stop) & (status[row] != PENDING), look, row)
