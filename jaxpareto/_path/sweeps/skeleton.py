"""The tuned sweep along a curve: solve a skeleton of nodes, and fill in the rest.

It strides along the route like an Adams integrator, with a stride that keeps the prediction's
error in check. Once the rows that it stepped over are filled, it visits those that failed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._linalg.vectors import largest, select, totals
from jaxpareto._path import keeping
from jaxpareto._path.accuracy import excess
from jaxpareto._path.family import Family
from jaxpareto._path.newton import Anchor, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._path.sweeps.fill import Nodes, fill, no_nodes
from jaxpareto._path.sweeps.polynomial import History, extrapolate, no_history, remember
from jaxpareto._path.sweeps.progress import (
    PENDING,
    Progress,
    Route,
    Stage,
    next_pending,
    no_progress,
    rows_at,
)
from jaxpareto._path.sweeps.rows import EachRow
from jaxpareto._result.status import Status

FEW_ROWS = 64  # With no more than this, nearly every row would be a node anyway.
_CLOSEST = 1e-5  # Closer nodes would only magnify rounding errors.
# Curvature is examined at nodes only, so they stay close even where the path is straight.
_LONGEST_STRIDE = 0.5
_LONGEST_TRUST = 3.0  # The farthest that a kept Hessian may serve: a factor of 20 in the weights.
_WIDEST_MARGIN = (
    30  # Each row that fails costs a node, so long strides aim this far below the limit.
)
_WORST_MISS = 30  # After a worse one, most rows stepped over would fail, so the node is dropped.
_RETREAT = 3  # A dropped node's stride is divided by this.
_GROWTH_LIMITS = 0.5, 1.5  # Strides that change faster make the polynomial swing.


class _Notes(NamedTuple):
    history: History
    stride: Array
    last: Array  # The row of the newest node.
    nodes: Nodes | None  # None if no row is ever stepped over.
    count: Array  # Of nodes.
    filled: Array  # The row that the fill has got to.
    is_repairing: Array
    # Nodes solved with a kept Hessian stand only once a later one has its curvature examined.
    # These are the row of the last such node, and the count then.
    vouched: Array
    vouched_count: Array
    is_wary: Array  # Whether that has once failed, so that every node is examined.


def _is_full(state: Progress) -> Any:
    nodes = state.notes.nodes
    return np.False_ if nodes is None else state.notes.count >= nodes.rows.shape[-1]


def _has_gaps(route: Route, state: Progress) -> Any:
    return (state.notes.count > 0) & ((state.row >= route.length) | _is_full(state))


def _fill_gaps(
    family: Family, settings: Settings, route: Route, state: Progress, limit: Array
) -> Progress:
    notes, is_due = state.notes, _has_gaps(route, state)
    limit = jnp.where(is_due, limit, 0)
    state, row = fill(family, settings, route, state, notes.nodes, notes.count, notes.filled, limit)
    is_over = is_due & (row >= notes.last)
    is_last = is_over & (state.row >= route.length)
    to_repair = next_pending(
        state.solutions.status, np.int32(0), jnp.where(is_last, route.length, 0)
    )
    notes = notes._replace(
        count=jnp.where(is_over, 0, notes.count),
        vouched_count=jnp.where(is_over, 0, notes.vouched_count),
        filled=jnp.where(is_over, notes.last + 1, jnp.where(is_due, row, notes.filled)),
        is_repairing=notes.is_repairing | is_last,
    )
    return state._replace(row=jnp.where(is_last, to_repair, state.row), notes=notes)


class Skeleton(EachRow):
    @classmethod
    def stages(cls, rows: int) -> dict[str, Stage]:
        fills = {"fill": Stage(_has_gaps, _fill_gaps)} if rows > FEW_ROWS else {}
        return super().stages(rows) | fills

    @staticmethod
    def begin(family: Family, settings: Settings, route: Route, start: Any, xp: Any) -> Progress:
        state, zero = no_progress(family, settings, route, start, xp), np.int32(0)
        nodes = no_nodes(state.solutions, xp) if len(route.thetas) > FEW_ROWS else None
        history = no_history(len(start) + family.constraint_count, start.dtype, xp)
        stride, no = np.zeros((), start.dtype), np.False_
        return state._replace(
            notes=_Notes(history, stride, zero, nodes, zero, zero, no, zero, zero, no)
        )

    @staticmethod
    def has_row(route: Route, state: Progress) -> Any:
        return (state.row < route.length) & ~_is_full(state)

    @staticmethod
    def finished(state: Progress) -> Any:
        status, notes = state.solutions.status, state.notes
        is_vouched = np.arange(status.shape[-1]) <= np.expand_dims(notes.vouched, -1)
        return (status != PENDING) & (is_vouched | np.expand_dims(notes.is_repairing, -1))

    def predict(self, state: Progress) -> Task:
        route, notes, row, anchor = self.route, state.notes, state.row, state.anchor
        theta, position = rows_at((route.thetas, route.positions), row)
        history = notes.history
        if notes.nodes is not None or keeping.keeps_hessian(self.family, self.settings):
            # After a leap to a row to repair, or back to one in doubt, go on from the row before.
            before = rows_at(state.solutions, jnp.maximum(row - 1, 0))
            leapt = (history.length == 0) & (before.status == Status.CONVERGED.value) & (row > 0)
            x, y, f = select(leapt, (before.x, before.y, before.f), (anchor.x, anchor.y, anchor.f))
            anchor = anchor._replace(x=x, y=y, f=f)
        change, _ = extrapolate(history, anchor.insight.model.metric, position)
        must_examine: Any = np.True_
        if keeping.keeps_hessian(self.family, self.settings):
            must_examine = (
                state.is_hard | notes.is_wary | notes.is_repairing | (history.length == 0)
            )
            must_examine |= position - rows_at(route.positions, notes.vouched) > _LONGEST_TRUST
            must_examine |= (row >= route.run_end(row - 1)) | _is_full(
                state._replace(notes=notes._replace(count=notes.count + 1))
            )
        return Task(
            anchor,
            theta,
            jnp.concatenate([anchor.x, anchor.y]) + change,
            state.work,
            state.is_hard,
            must_examine,
        )

    def record(self, state: Progress, task: Task, result: Iterate) -> Progress:
        family, route, notes, row = self.family, self.route, state.notes, state.row
        history, position = notes.history, rows_at(route.positions, row)
        taken, is_final = position - history.positions[0], self.is_final(task, result)
        smooth = (history.length > 0) & result.converged & (taken >= _CLOSEST)
        smooth &= _same_face(family, task.anchor, result)

        dropped, stride = jnp.array(False), notes.stride
        if notes.nodes is not None:
            allowance = result.insight.allowance(self.settings)
            dropped, stride = self._stride(state, task, result, smooth)
        doubted = jnp.array(False)
        if keeping.keeps_hessian(family, self.settings):
            doubted = (result.was_shifted | ~result.converged) & (notes.vouched < notes.last)
        kept = is_final & ~dropped & ~doubted
        state = self.keep(state, task, result, kept)
        state = state._replace(is_hard=state.is_hard & ~dropped & ~doubted)

        value = jnp.concatenate([state.anchor.x, state.anchor.y])
        length = jnp.where(smooth, history.length + 1, result.converged.astype(jnp.int32))
        history = select(kept, remember(history, position, value, length), history)
        notes = notes._replace(stride=stride, last=jnp.where(kept, row, notes.last))
        if notes.nodes is not None:
            node = Nodes(row, notes.count - jnp.maximum(length - 1, 0), value, allowance)
            nodes = jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, notes.count, 0, allow_negative_indices=False),
                notes.nodes, node,
            )  # fmt: skip
            notes = notes._replace(
                nodes=nodes, count=notes.count + (kept & ~notes.is_repairing).astype(jnp.int32)
            )
        notes = self._vouch(notes, kept & (result.insight.examined | task.must_examine), doubted)

        state = state._replace(notes=notes)
        ends = doubted | kept & (smooth & (row >= route.run_end(row - 1)) | _is_full(state))
        length = jnp.where(ends, 0, history.length)
        ahead = notes.last + 1
        if notes.nodes is not None:
            strode = _row_ahead(
                route, notes.last, stride, jnp.where(dropped, row - 1, route.length)
            )
            to_repair = next_pending(
                state.solutions.status, row, jnp.where(notes.is_repairing, route.length, 0)
            )
            ahead = jnp.where(notes.is_repairing, to_repair, jnp.where(length > 0, strode, ahead))
            length = jnp.where(notes.is_repairing & (ahead > row + 1), 0, length)
        row = jnp.where(kept | dropped | doubted, ahead, row)
        return state._replace(
            row=row, notes=notes._replace(history=history._replace(length=length))
        )

    def _stride(
        self, state: Progress, task: Task, result: Iterate, smooth: Array
    ) -> tuple[Array, Array]:
        """Whether the stride just taken was too long, and the next one."""
        route, notes, row = self.route, state.notes, state.row
        history, (position, before) = (
            notes.history,
            (rows_at(route.positions, r) for r in (row, jnp.maximum(row - 1, 0))),
        )
        _, order = extrapolate(history, task.anchor.insight.model.metric, position)
        order, taken = order.astype(position.dtype), position - history.positions[0]
        # Interpolation is about 2^order times as accurate as the prediction was.
        allowance = result.insight.allowance(self.settings)
        miss = excess(self.family, self.settings, result.predicted, allowance) / 2**order
        miss = jnp.where(jnp.isnan(miss), 0, miss)
        skipped = (
            (history.length > 0)
            & (before > history.positions[0] + _CLOSEST)
            & (taken > 4 * _CLOSEST)
        )
        dropped = skipped & (~smooth | (miss > _WORST_MISS))

        margin = jnp.clip((row - notes.last).astype(miss.dtype) / 2, 1, _WIDEST_MARGIN)
        growth = jnp.clip((margin * miss) ** (-1 / (order + 1)), *_GROWTH_LIMITS)
        # On a grid the stride taken falls short of the one planned, which must still grow.
        stride = jnp.where(growth > 1, jnp.clip(notes.stride, taken, 2 * taken), taken) * growth
        stride = jnp.where(
            dropped, taken / _RETREAT, jnp.where(smooth & (route.length > FEW_ROWS), stride, 0)
        )
        return dropped, jnp.clip(stride, 2 * _CLOSEST, _LONGEST_STRIDE)

    def _vouch(self, notes: _Notes, is_examined: Array, doubted: Array) -> _Notes:
        """Go back to the last examined node if those since are `doubted`."""
        if not keeping.keeps_hessian(self.family, self.settings):
            return notes._replace(vouched=notes.last)
        now, then = (notes.last, notes.count), (notes.vouched, notes.vouched_count)
        (last, count), (vouched, vouched_count) = (
            select(doubted, then, now),
            select(is_examined, now, then),
        )
        return notes._replace(
            last=last,
            count=count,
            vouched=vouched,
            vouched_count=vouched_count,
            is_wary=notes.is_wary | doubted,
        )


def _same_face(family: Family, anchor: Anchor, result: Iterate) -> Any:
    """Whether the same constraints are active as at the anchor."""
    point = result.point
    changes = [((point.y > 0) != (anchor.y > 0))[family.problem.equalities :]]
    changes += [(point.x == bound) != (anchor.x == bound) for bound in family.bounds or ()]
    return ~largest(jnp.concatenate(changes)) if family.is_constrained else np.True_


def _row_ahead(route: Route, row: Array, stride: Array, limit: Array) -> Array:
    """The last row within `stride` of `row`, or else the first one that differs from it."""
    assert route.positions is not None
    end = route.run_end(row)
    here, there = rows_at(route.positions, row), rows_at(route.positions, end)
    # Share what is left of the run evenly, so that no two nodes end up side by side.
    reach = jnp.where(there - here < 2 * stride, (there - here) / 2, stride)
    within, distinct = _rows_up_to(route.positions, [here + reach, here + _CLOSEST])
    ahead = jnp.where(there - here <= stride, end, jnp.maximum(within - 1, distinct))
    return jnp.maximum(jnp.minimum(ahead, jnp.minimum(end, limit)), row + 1)


def _rows_up_to(positions: Array, limits: list[Array]) -> Any:
    """How many rows lie at or before each limit. A short list is quickest to count."""
    if len(positions) > 4096:
        return jnp.searchsorted(positions, jnp.stack(limits), side="right").astype(jnp.int32)
    return totals([(positions <= limit).astype(jnp.int32) for limit in limits])
