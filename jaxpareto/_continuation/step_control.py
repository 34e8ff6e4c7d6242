"""The tuned sweep along a curve: solve nodes under step-size control, and interpolate the rest.

Like an Adams integrator, it strides by the error of its last prediction. Once the rows that it
stepped over are filled, it goes back to repair those that failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation import progress
from jaxpareto._continuation.dense_output import Nodes, fill, no_nodes
from jaxpareto._continuation.each_row import EachRow
from jaxpareto._continuation.job import Job, Settings
from jaxpareto._continuation.polynomial import History, extrapolate, no_history, remember
from jaxpareto._continuation.progress import PENDING, Progress, Route, Stage, next_pending, rows_at
from jaxpareto._corrector.allowance import excess
from jaxpareto._corrector.interface import Result, Task
from jaxpareto._numerics.arrays import Namespace, Values
from jaxpareto._numerics.vectors import largest, select, totals
from jaxpareto._result.status import Status
from jaxpareto._scalarisation.subproblem import Subproblem

FEW_ROWS = 64  # With no more than this, nearly every row would be a node anyway.
_FEW_WITH_BASELINE = 12  # The change from a baseline is small, so a coarse grid resolves it too.
_LONGEST_TRUST = 3.0  # The farthest that a kept Hessian may serve: a factor of 20 in the weights.
_CLOSEST = 1e-5  # Closer nodes would only magnify rounding errors.
_SHORTEST = 2 * _CLOSEST  # So that the shortest stride still reaches a node.
# Curvature is examined at nodes only, so they stay close even where the path is straight.
_LONGEST = 0.5
_LEAST_NODES = 12  # And where the rows are crowded, a stride passes over at most one in so many.
# Each row that fails costs a node, so long strides aim this far below what is allowed. After a miss
# by as much, most rows stepped over would fail, and the node is dropped.
_WORST_MISS = 30
_COUNTABLE = 4096  # Up to this many rows, counting is quicker than a binary search.


class _Mark(NamedTuple):
    """A node: its row, and how many nodes there are up to it since the last fill."""

    row: Values = np.int32(0)
    total: Values = np.int32(0)


class _Notes(NamedTuple):
    history: History
    stride: Values
    nodes: Nodes | None  # None if no row is ever stepped over.
    newest: _Mark = _Mark()
    # Nodes solved with a kept Hessian stand only once a later one has its curvature examined.
    vouched: _Mark = _Mark()
    is_wary: Values = np.False_  # Whether that has once failed, so that every node is examined.
    filled: Values = np.int32(0)  # The row that the fill has got to.
    is_repairing: Values = np.False_
    order: Values = np.int32(0)  # Of the last prediction.

    def is_full(self, more: int = 0) -> Values:
        return (
            np.False_
            if self.nodes is None
            else self.newest.total + more >= self.nodes.rows.shape[-1]
        )


def _few_rows(settings: Settings) -> int:
    return _FEW_WITH_BASELINE if settings.has_baseline else FEW_ROWS


def _steps_over(settings: Settings, rows: int) -> bool:
    """Only a solve can check a row that has extra multipliers."""
    return rows > _few_rows(settings) and not settings.corrector.extra


def _has_gaps(route: Route, state: Progress) -> Values:
    return (state.notes.newest.total > 0) & ((state.row >= route.length) | state.notes.is_full())


def _fill_gaps(
    family: Subproblem, settings: Settings, route: Route, state: Progress, limit: Array
) -> Progress:
    notes, newest, is_due = state.notes, state.notes.newest, _has_gaps(route, state)
    limit = jnp.where(is_due, limit, 0)
    state, row = fill(
        family, settings, route, state, notes.nodes, newest.total, notes.filled, limit
    )
    is_over = is_due & (row >= newest.row)
    is_last, emptied = is_over & (state.row >= route.length), newest._replace(total=np.int32(0))
    notes = notes._replace(
        newest=select(is_over, emptied, newest),
        vouched=select(is_over, emptied, notes.vouched),
        filled=jnp.where(is_over, newest.row + 1, jnp.where(is_due, row, notes.filled)),
        is_repairing=notes.is_repairing | is_last,
        history=notes.history._replace(length=jnp.where(is_last, 0, notes.history.length)),
    )
    stop = jnp.where(is_last, route.length, 0)
    to_repair = next_pending(state.solutions.status, np.int32(0), stop)
    return state._replace(row=jnp.where(is_last, to_repair, state.row), notes=notes)


class StepControl(EachRow):
    @classmethod
    def stages(cls, job: Job, rows: int) -> dict[str, Stage]:
        fills = {"fill": Stage(_has_gaps, _fill_gaps)} if _steps_over(job.settings, rows) else {}
        return super().stages(job, rows) | fills

    @staticmethod
    def begin(
        family: Subproblem, settings: Settings, route: Route, start: Values, xp: Namespace
    ) -> Progress:
        state = progress.no_progress(family, settings, route, start, xp)
        nodes = no_nodes(state.solutions, xp) if _steps_over(settings, len(route.thetas)) else None
        history = no_history(len(start) + len(state.warm.y), start.dtype, xp)
        return state._replace(notes=_Notes(history, np.zeros((), start.dtype), nodes))

    @staticmethod
    def has_row(route: Route, state: Progress) -> Values:
        return (state.row < route.length) & ~state.notes.is_full()

    @staticmethod
    def finished(state: Progress) -> Values:
        status, notes = state.solutions.status, state.notes
        is_vouched = np.arange(status.shape[-1]) <= np.expand_dims(notes.vouched.row, -1)
        return (status != PENDING) & (is_vouched | np.expand_dims(notes.is_repairing, -1))

    def predict(self, state: Progress) -> tuple[Progress, Task]:
        route, notes, row, warm = self.route, state.notes, state.row, state.warm
        theta, position = rows_at((route.thetas, route.positions), row)
        is_first, is_keeping = notes.history.length == 0, self.settings.corrector.kkt.lags
        if notes.nodes is not None or is_keeping:
            # After a leap to a row to repair, or back to one in doubt, go on from the row before.
            before = rows_at(state.solutions, jnp.maximum(row - 1, 0))
            leapt = is_first & (before.status == Status.CONVERGED.value) & (row > 0)
            leapt = leapt & warm.is_solved if self.may_start_over else leapt
            x, y, f = select(leapt, (before.x, before.y, before.f), (warm.x, warm.y, warm.f))
            warm = warm._replace(x=x, y=y, f=f)
        change, order = extrapolate(notes.history, warm.linearisation.model.metric, position)
        guess = warm.values + change
        if route.baseline is not None:
            change = jnp.where(is_first, 0, notes.history.differences[0] + change)
            guess = route.above_baseline(row, change, -1)
        if self.may_start_over:
            guess = jnp.where(warm.is_solved | is_first, guess, warm.values)
        task = self.task(state, warm, theta, guess)
        state = state._replace(notes=notes._replace(order=order))
        if not is_keeping:
            return state, task
        is_last = (row >= route.run_end(row - 1)) | notes.is_full(more=1)
        is_far = position - rows_at(route.positions, notes.vouched.row) > _LONGEST_TRUST
        is_careful = state.is_hard | notes.is_wary | notes.is_repairing
        return state, task._replace(must_examine=is_first | is_last | is_far | is_careful)

    def record(self, state: Progress, task: Task, result: Result) -> Progress:
        notes, history, row = state.notes, state.notes.history, state.row
        position = rows_at(self.route.positions, row)
        smooth = (history.length > 0) & (position - history.positions[0] >= _CLOSEST)
        smooth &= result.converged
        if len(changes := self.settings.corrector.changes(self.family, task.warm, result.row)):
            smooth &= ~largest(changes)

        # A node is dropped after too long a stride, and doubted if a kept Hessian led to trouble.
        dropped, stride = self._judge_stride(state, task, result, smooth)
        doubted: Values = np.False_
        if self.settings.corrector.kkt.lags:
            has_trouble = result.last.was_shifted | ~result.converged
            doubted = has_trouble & (notes.vouched.row < notes.newest.row)
        goes_back = dropped | doubted
        kept = self.is_final(task, result) & ~goes_back
        state = self.keep(state, task, result, kept)

        value = self.route.above_baseline(row, state.warm.values)
        length = jnp.where(smooth, history.length + 1, result.converged.astype(jnp.int32))
        history = select(kept, remember(history, position, value, length), history)
        nodes, total = notes.nodes, notes.newest.total
        if nodes is not None:  # Unless it is kept, the next node takes its place.
            first = total - jnp.maximum(length - 1, 0)
            allowance = result.last.allowance(self.settings.tol)
            nodes = progress.with_rows(nodes, total, Nodes(row, first, value, allowance))
            total += (~notes.is_repairing).astype(jnp.int32)
        newest = select(kept, _Mark(row, total), select(doubted, notes.vouched, notes.newest))
        vouched = select(
            kept & (result.last.linearisation.is_examined | task.must_examine),
            newest,
            notes.vouched,
        )
        notes = notes._replace(
            stride=stride,
            nodes=nodes,
            newest=newest,
            vouched=vouched,
            is_wary=notes.is_wary | doubted,
        )

        at_corner = smooth & (row >= self.route.run_end(row - 1))
        length = jnp.where(doubted | kept & (at_corner | notes.is_full()), 0, history.length)
        ahead, length = self._next_row(state._replace(notes=notes), length, dropped)
        return state._replace(
            row=jnp.where(kept | goes_back, ahead, row),
            is_hard=state.is_hard & ~goes_back,
            notes=notes._replace(history=history._replace(length=length)),
        )

    def _judge_stride(
        self, state: Progress, task: Task, result: Result, smooth: Array
    ) -> tuple[Values, Array]:
        """Whether the stride just taken was too long, and the next one."""
        route, notes, history, row = self.route, state.notes, state.notes.history, state.row
        if notes.nodes is None:
            return np.False_, notes.stride
        position, last = rows_at(route.positions, row), history.positions[0]
        order = notes.order.astype(last.dtype)
        # Interpolation is about 2^order times as accurate as the prediction was.
        allowance = result.last.allowance(self.settings.tol)
        miss = excess(self.family, result.last.predicted, allowance, self.settings.tol) / 2**order
        miss, taken = jnp.where(jnp.isnan(miss), 0, miss), position - last
        # The shortest stride passes over rows too close to be nodes, so it cannot be too long.
        skipped = rows_at(route.positions, jnp.maximum(row - 1, 0)) > last + _CLOSEST
        dropped = (
            (history.length > 0)
            & skipped
            & (taken > 2 * _SHORTEST)
            & (~smooth | (miss > _WORST_MISS))
        )
        smooth &= route.length > _few_rows(self.settings)
        return dropped, _next_stride(
            notes.stride, taken, row - notes.newest.row, miss, order, smooth, dropped
        )

    def _next_row(self, state: Progress, length: Array, dropped: Array) -> tuple[Array, Array]:
        """The row to visit next, and the `length` of the history that holds for it."""
        route, notes, row = self.route, state.notes, state.row
        if notes.nodes is None:
            return notes.newest.row + 1, length
        ahead = _row_ahead(
            route, notes.newest.row, notes.stride, jnp.where(dropped, row - 1, route.length)
        )
        ahead = jnp.where(length > 0, ahead, notes.newest.row + 1)
        stop = jnp.where(notes.is_repairing, route.length, 0)
        ahead = jnp.where(
            notes.is_repairing, next_pending(state.solutions.status, row, stop), ahead
        )
        return ahead, jnp.where(notes.is_repairing & (ahead > row + 1), 0, length)


def _next_stride(
    planned: Array, taken: Array, rows: Array, miss: Array, order: Array, smooth: Array,
    dropped: Array,
) -> Array:  # fmt: skip
    """After a stride over `rows` rows, whose errors are `miss` times those allowed."""
    margin = jnp.clip(rows.astype(miss.dtype) / 2, 1, _WORST_MISS)
    # Strides that change faster make the polynomial swing.
    growth = jnp.clip((margin * miss) ** (-1 / (order + 1)), 0.5, 1.5)
    # On a grid the stride taken falls short of the one planned, by up to half.
    stride = jnp.where(growth > 1, jnp.clip(planned, taken, 2 * taken), taken) * growth
    stride = jnp.where(dropped, taken / 3, jnp.where(smooth, stride, 0))
    return jnp.clip(stride, _SHORTEST, _LONGEST)


def _row_ahead(route: Route, row: Array, stride: Array, limit: Array) -> Array:
    """The last row within `stride` of `row`, or else the first one that differs from it."""
    end = route.run_end(row)
    here, there = rows_at(route.positions, row), rows_at(route.positions, end)
    # Share what is left of the run evenly, so that no two nodes end up side by side.
    reach = jnp.where(there - here < 2 * stride, (there - here) / 2, stride)
    within, distinct = _rows_up_to(route.positions, [here + reach, here + _CLOSEST])
    ahead = jnp.where(there - here <= stride, end, within - 1)
    ahead = jnp.maximum(
        jnp.minimum(ahead, row + 1 + lax.div(route.length, np.int32(_LEAST_NODES))), distinct
    )
    return jnp.maximum(jnp.minimum(ahead, jnp.minimum(end, limit)), row + 1)


def _rows_up_to(positions: Values, limits: list[Array]) -> Values:
    if len(positions) > _COUNTABLE:
        return jnp.searchsorted(positions, jnp.stack(limits), side="right").astype(jnp.int32)
    return totals([(positions <= limit).astype(jnp.int32) for limit in limits])
