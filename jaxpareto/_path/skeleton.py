"""The tuned sweep: solve a skeleton of nodes, interpolate the rest, and check them in batches.

It goes in rounds. A marching round strides along the route like an Adams integrator, with a
stride that keeps the prediction's error in check, and then fills in what it stepped over.
A repair round then hands each point that failed its check to the corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path import fill
from jaxpareto._path.convergence import excess
from jaxpareto._path.corrector import Anchor, Correction
from jaxpareto._path.family import Family, largest, select
from jaxpareto._path.predictor import (
    CLOSEST,
    History,
    blank_history,
    continues_piece,
    extrapolate,
    remember,
)
from jaxpareto._path.progress import (
    PENDING,
    Progress,
    Route,
    corrected_row,
    no_progress,
    share_done,
)
from jaxpareto._path.settings import Settings, work
from jaxpareto._path.sweep import advance
from jaxpareto._result.status import Status

_MAX_NODES = 2048  # For each round.
# Curvature is examined at nodes only, so they stay close even where the path is straight.
_LONGEST_STRIDE = 0.5
_WIDEST_MARGIN = 30
_SEARCH_WINDOW = 1024


class _Notes(NamedTuple):
    nodes: fill.Nodes
    history: History
    stride: Array
    round: Array
    row: Array  # To solve next.
    begin: Array  # The first row of the latest marching round.
    filled: fill.Cursor


def begin(family: Family, settings: Settings, route: Route) -> Progress:
    progress = no_progress(family, settings, route)
    anchor, zero = progress.anchor, jnp.int32(0)
    nodes = fill.blank_nodes(settings, anchor, min(len(route.thetas), _MAX_NODES))
    stride = jnp.zeros((), anchor.x.dtype)
    notes = _Notes(nodes, blank_history(anchor), stride, zero, zero, zero, fill.Cursor(zero, zero))
    return progress._replace(notes=notes)


def resume(
    family: Family, settings: Settings, route: Route, progress: Progress, limit: Array
) -> Progress:
    """Go on with the rounds, until the work done reaches `limit`."""
    p, capacity = len(route.thetas), len(progress.notes.nodes.rows)

    def play(state: Progress, number: Array) -> tuple[Progress, None]:
        repairing = number % 2 == 1

        def may_work(state: Progress) -> Array:
            return (state.notes.round == number) & (work(state.counts) < limit)

        def has_rows(notes: _Notes) -> Array:
            stop = jnp.where(repairing, notes.filled.row, p)
            return (notes.row < stop) & (notes.nodes.length < capacity)

        def has_gaps(notes: _Notes) -> Array:
            return (notes.nodes.length > 0) & (notes.filled.row <= notes.nodes.newest_row)

        def fill_batch(state: Progress) -> Progress:
            notes = state.notes
            solutions, filled, done = fill.fill_batch(
                family, settings, route, notes.nodes, state.solutions, notes.filled
            )
            notes = notes._replace(filled=filled)
            return state._replace(solutions=solutions, counts=state.counts + done, notes=notes)

        state = lax.while_loop(
            lambda state: may_work(state) & has_rows(state.notes),
            lambda state: _visit(family, settings, route, state, repairing),
            state,
        )
        state = lax.while_loop(lambda s: may_work(s) & has_gaps(s.notes), fill_batch, state)
        over = (state.notes.round == number) & ~has_rows(state.notes) & ~has_gaps(state.notes)
        return state._replace(notes=_next_round(state, over, repairing)), None

    rounds = 2 * -(-p // capacity)
    progress, _ = lax.scan(play, progress, jnp.arange(rounds, dtype=jnp.int32))
    notes = progress.notes
    marched = jnp.where(notes.round % 2 == 1, notes.filled.row, notes.row)
    repaired = jnp.where(notes.round % 2 == 1, jnp.minimum(notes.row, marched), notes.begin)
    steps = 6.0 * marched + 3.0 * notes.filled.row + repaired
    share = share_done(
        jnp.where(notes.round == rounds, 10 * p, jnp.minimum(steps, 9.9 * p)), 10 * p
    )
    return progress._replace(share=share)


def _next_round(state: Progress, over: Array, repaired: Array) -> _Notes:
    """Repair the rows of a marching round that is `over`, or march on after a repair."""
    notes, end = state.notes, state.notes.filled.row
    to_repair = _next_pending(
        state.solutions.status, notes.begin, jnp.where(over & ~repaired, end, 0)
    )
    return notes._replace(
        nodes=notes.nodes._replace(length=jnp.where(over, 0, notes.nodes.length)),
        history=notes.history._replace(length=jnp.where(over, 0, notes.history.length)),
        round=notes.round + over,
        row=jnp.where(over, jnp.where(repaired, end, to_repair), notes.row),
        begin=jnp.where(over & repaired, end, notes.begin),
        filled=notes.filled._replace(node=jnp.where(over, 0, notes.filled.node)),
    )


def _visit(
    family: Family, settings: Settings, route: Route, state: Progress, repairing: Array
) -> Progress:
    """Solve one row with the corrector: a node of the skeleton, or a row to repair."""
    notes, solutions = state.notes, state.solutions
    history, row, last_row = notes.history, notes.row, notes.nodes.newest_row
    theta, position = route.thetas[row], route.position(row)
    guess, order = extrapolate(history, state.anchor, theta, position)
    guess = jnp.where(repairing, jnp.concatenate([solutions.x[row], solutions.y[row]]), guess)
    anchor = select(repairing, _anchor_before(state, route), state.anchor)
    result = advance(family, settings, anchor, theta, guess, route.start)

    # Interpolation is about 2^order times as accurate as the prediction was. The more rows a
    # stride passes over, the more a margin is worth: each that fails costs as much as a node.
    miss = _miss(family, settings, result) / 2 ** order.astype(position.dtype)
    margin = jnp.clip((row - last_row).astype(miss.dtype) / 2, 1, _WIDEST_MARGIN)
    smooth = continues_piece(family, history, position, result)
    taken = position - history.positions[0]
    skipped = (history.length > 0) & (route.position(row - 1) > history.positions[0] + CLOSEST)
    rejected = skipped & (taken > 4 * CLOSEST) & (~smooth | (miss > 30))
    kept = ~repairing & ~rejected

    growth = jnp.clip((margin * miss) ** (-1 / (order + 1).astype(miss.dtype)), 0.5, 1.5)
    # On a grid the stride taken falls short of the one planned, which must still grow.
    stride = jnp.where(growth > 1, jnp.clip(notes.stride, taken, 2 * taken), taken) * growth
    stride = jnp.where(rejected, taken / 3, jnp.where(smooth, stride, 0))
    stride = jnp.clip(stride, 2 * CLOSEST, _LONGEST_STRIDE)

    longer = remember(history, position, result, smooth)
    nodes = fill.add_node(notes.nodes, kept, row, longer, result)
    at_corner = smooth & (row >= route.run_end(row - 1))
    history = select(kept, longer._replace(length=jnp.where(at_corner, 0, longer.length)), history)
    target = jnp.where(rejected, len(route.thetas), row)  # Writes past the end are dropped.
    solutions = jax.tree.map(
        lambda a, b: a.at[target].set(b), solutions, corrected_row(family, result)
    )

    base = jnp.where(rejected, last_row, row)
    ahead = _row_ahead(route, base, stride, jnp.where(rejected, row - 1, len(route.thetas)))
    to_repair = _next_pending(solutions.status, row + 1, jnp.where(repairing, notes.filled.row, 0))
    row = jnp.where(history.length > 0, ahead, to_repair)
    return Progress(
        solutions,
        select(rejected, state.anchor, result.anchor),
        state.counts + result.counts,
        state.share,
        notes._replace(nodes=nodes, history=history, stride=stride, row=row),
    )


def _miss(family: Family, settings: Settings, result: Correction) -> Array:
    """The error of the prediction, over the error that a point may have."""
    miss = excess(family, settings, result.predicted, result.allowance)
    if settings.tol is None:
        distance = (result.predicted.x - result.anchor.x) / result.tolerance
        miss = jnp.maximum(miss, 0.1 * largest(distance))
    return jnp.where(jnp.isnan(miss), 0, miss)


def _anchor_before(state: Progress, route: Route) -> Anchor:
    """The row before the one to repair, if it converged."""
    row, anchor, solutions = state.notes.row - 1, state.anchor, state.solutions
    before = anchor._replace(
        theta=route.thetas[row],
        x=solutions.x[row],
        y=solutions.y[row],
        tangent=jax.tree.map(jnp.zeros_like, anchor.tangent),
    )
    return select(solutions.status[row] == Status.CONVERGED.value, before, anchor)


def _row_ahead(route: Route, row: Array, stride: Array, limit: Array) -> Array:
    """The last row within `stride` of `row`, or else the first one that differs from it."""
    assert route.positions is not None
    here, end = route.positions[row], route.run_end(row)
    # Share what is left of the run evenly, so that no two nodes end up side by side.
    left = route.positions[end] - here
    reach = jnp.where(left < 2 * stride, left / 2, stride)
    within, distinct = route.rows_up_to(here + reach), route.rows_up_to(here + CLOSEST)
    ahead = jnp.where(left <= stride, end, jnp.maximum(within - 1, distinct))
    return jnp.maximum(jnp.minimum(ahead, jnp.minimum(end, limit)), row + 1)


def _next_pending(status: Array, row: Array, stop: Array) -> Array:
    """The first pending row from `row` on, or one at or past `stop`."""
    width = min(_SEARCH_WINDOW, len(status))

    def look(row: Array) -> Array:
        corner = jnp.minimum(row, len(status) - width)
        rows = corner + jnp.arange(width, dtype=jnp.int32)
        pending = (lax.dynamic_slice(status, (corner,), (width,)) == PENDING) & (rows >= row)
        return jnp.min(jnp.where(pending, rows, corner + width))

    return lax.while_loop(lambda row: (row < stop) & (status[row] != PENDING), look, row)
