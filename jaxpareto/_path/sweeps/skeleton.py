"""The tuned sweep along a curve: solve a skeleton of nodes, and fill in the rest.

Once the rows that it stepped over are filled, it goes back to repair those that failed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.vectors import largest, select
from jaxpareto._path.accuracy import excess
from jaxpareto._path.family import Family
from jaxpareto._path.keeping import keeps_hessian
from jaxpareto._path.newton import Anchor, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._path.sweeps import progress
from jaxpareto._path.sweeps.fill import Nodes, fill, no_nodes
from jaxpareto._path.sweeps.polynomial import History, extrapolate, no_history, remember
from jaxpareto._path.sweeps.progress import PENDING, Progress, Route, Stage, next_pending, rows_at
from jaxpareto._path.sweeps.rows import EachRow
from jaxpareto._path.sweeps.stride import CLOSEST, SHORTEST, WORST_MISS, next_stride, row_ahead
from jaxpareto._problem.problem import Problem
from jaxpareto._result.status import Status

FEW_ROWS = 64  # With no more than this, nearly every row would be a node anyway.
_FEW_WITH_BASELINE = 12  # The change from a baseline is small, so a coarse grid resolves it too.
_LONGEST_TRUST = 3.0  # The farthest that a kept Hessian may serve: a factor of 20 in the weights.


class _Mark(NamedTuple):
    """A node: its row, and how many nodes there are up to it since the last fill."""

    row: Any = np.int32(0)
    total: Any = np.int32(0)


class _Notes(NamedTuple):
    history: History
    stride: Any
    nodes: Nodes | None  # None if no row is ever stepped over.
    newest: _Mark = _Mark()
    # Nodes solved with a kept Hessian stand only once a later one has its curvature examined.
    vouched: _Mark = _Mark()
    is_wary: Any = np.False_  # Whether that has once failed, so that every node is examined.
    filled: Any = np.int32(0)  # The row that the fill has got to.
    is_repairing: Any = np.False_

    def is_full(self, more: int = 0) -> Any:
        return (
            np.False_
            if self.nodes is None
            else self.newest.total + more >= self.nodes.rows.shape[-1]
        )


def _few_rows(settings: Settings) -> int:
    return _FEW_WITH_BASELINE if settings.has_baseline else FEW_ROWS


def _steps_over(problem: Problem, settings: Settings, rows: int) -> bool:
    """A row on kinks has no gradient of its own to check."""
    return rows > _few_rows(settings) and not problem.kinks


def _has_gaps(route: Route, state: Progress) -> Any:
    return (state.notes.newest.total > 0) & ((state.row >= route.length) | state.notes.is_full())


def _fill_gaps(
    family: Family, settings: Settings, route: Route, state: Progress, limit: Array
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


class Skeleton(EachRow):
    @classmethod
    def stages(cls, problem: Problem, settings: Settings, rows: int) -> dict[str, Stage]:
        fills = (
            {"fill": Stage(_has_gaps, _fill_gaps)} if _steps_over(problem, settings, rows) else {}
        )
        return super().stages(problem, settings, rows) | fills

    @staticmethod
    def begin(family: Family, settings: Settings, route: Route, start: Any, xp: Any) -> Progress:
        state = progress.no_progress(family, settings, route, start, xp)
        nodes = (
            no_nodes(state.solutions, xp)
            if _steps_over(family.problem, settings, len(route.thetas))
            else None
        )
        history = no_history(len(start) + family.multiplier_count, start.dtype, xp)
        return state._replace(notes=_Notes(history, np.zeros((), start.dtype), nodes))

    @staticmethod
    def has_row(route: Route, state: Progress) -> Any:
        return (state.row < route.length) & ~state.notes.is_full()

    @staticmethod
    def finished(state: Progress) -> Any:
        status, notes = state.solutions.status, state.notes
        is_vouched = np.arange(status.shape[-1]) <= np.expand_dims(notes.vouched.row, -1)
        return (status != PENDING) & (is_vouched | np.expand_dims(notes.is_repairing, -1))

    def predict(self, state: Progress) -> Task:
        route, notes, row, anchor = self.route, state.notes, state.row, state.anchor
        theta, position = rows_at((route.thetas, route.positions), row)
        is_first, is_keeping = notes.history.length == 0, keeps_hessian(self.family, self.settings)
        if notes.nodes is not None or is_keeping:
            # After a leap to a row to repair, or back to one in doubt, go on from the row before.
            before = rows_at(state.solutions, jnp.maximum(row - 1, 0))
            leapt = is_first & (before.status == Status.CONVERGED.value) & (row > 0)
            leapt = leapt & anchor.solved if self.family.problem.limited else leapt
            x, y, f = select(leapt, (before.x, before.y, before.f), (anchor.x, anchor.y, anchor.f))
            anchor = anchor._replace(x=x, y=y, f=f)
        change, _ = extrapolate(notes.history, anchor.insight.model.metric, position)
        guess = anchor.values + change
        if route.baseline is not None:
            change = jnp.where(is_first, 0, notes.history.differences[0] + change)
            guess = route.above_baseline(row, change, -1)
        if self.family.problem.limited:  # It may have started over.
            guess = jnp.where(anchor.solved | is_first, guess, anchor.values)
        task = Task(anchor, theta, guess, state.work, state.is_hard)
        if not is_keeping:
            return task
        is_last = (row >= route.run_end(row - 1)) | notes.is_full(more=1)
        is_far = position - rows_at(route.positions, notes.vouched.row) > _LONGEST_TRUST
        is_careful = state.is_hard | notes.is_wary | notes.is_repairing
        return task._replace(must_examine=is_first | is_last | is_far | is_careful)

    def record(self, state: Progress, task: Task, result: Iterate) -> Progress:
        notes, history, row = state.notes, state.notes.history, state.row
        position = rows_at(self.route.positions, row)
        smooth = (history.length > 0) & (position - history.positions[0] >= CLOSEST)
        smooth &= result.converged & _same_face(self.family, task.anchor, result)

        # A node is dropped after too long a stride, and doubted if a kept Hessian led to trouble.
        dropped, stride = self._judge_stride(state, task, result, smooth)
        doubted: Any = np.False_
        if keeps_hessian(self.family, self.settings):
            has_trouble = result.was_shifted | ~result.converged
            doubted = has_trouble & (notes.vouched.row < notes.newest.row)
        goes_back = dropped | doubted
        kept = self.is_final(task, result) & ~goes_back
        state = self.keep(state, task, result, kept)

        value = self.route.above_baseline(row, state.anchor.values)
        length = jnp.where(smooth, history.length + 1, result.converged.astype(jnp.int32))
        history = select(kept, remember(history, position, value, length), history)
        nodes, total = notes.nodes, notes.newest.total
        if nodes is not None:  # Unless it is kept, the next node takes its place.
            first = total - jnp.maximum(length - 1, 0)
            allowance = result.insight.allowance(self.settings)
            nodes = progress.with_rows(nodes, total, Nodes(row, first, value, allowance))
            total += (~notes.is_repairing).astype(jnp.int32)
        newest = select(kept, _Mark(row, total), select(doubted, notes.vouched, notes.newest))
        vouched = select(
            kept & (result.insight.examined | task.must_examine), newest, notes.vouched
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
        self, state: Progress, task: Task, result: Iterate, smooth: Array
    ) -> tuple[Any, Array]:
        """Whether the stride just taken was too long, and the next one."""
        route, notes, history, row = self.route, state.notes, state.notes.history, state.row
        if notes.nodes is None:
            return np.False_, notes.stride
        position, last = rows_at(route.positions, row), history.positions[0]
        order = extrapolate(history, task.anchor.insight.model.metric, position)[1].astype(
            last.dtype
        )
        # Interpolation is about 2^order times as accurate as the prediction was.
        allowance = result.insight.allowance(self.settings)
        miss = excess(self.family, self.settings, result.predicted, allowance) / 2**order
        miss, taken = jnp.where(jnp.isnan(miss), 0, miss), position - last
        # The shortest stride passes over rows too close to be nodes, so it cannot be too long.
        skipped = rows_at(route.positions, jnp.maximum(row - 1, 0)) > last + CLOSEST
        dropped = (
            (history.length > 0)
            & skipped
            & (taken > 2 * SHORTEST)
            & (~smooth | (miss > WORST_MISS))
        )
        smooth &= route.length > _few_rows(self.settings)
        return dropped, next_stride(
            notes.stride, taken, row - notes.newest.row, miss, order, smooth, dropped
        )

    def _next_row(self, state: Progress, length: Array, dropped: Array) -> tuple[Array, Array]:
        """The row to visit next, and the `length` of the history that holds for it."""
        route, notes, row = self.route, state.notes, state.row
        if notes.nodes is None:
            return notes.newest.row + 1, length
        ahead = row_ahead(
            route, notes.newest.row, notes.stride, jnp.where(dropped, row - 1, route.length)
        )
        ahead = jnp.where(length > 0, ahead, notes.newest.row + 1)
        stop = jnp.where(notes.is_repairing, route.length, 0)
        ahead = jnp.where(
            notes.is_repairing, next_pending(state.solutions.status, row, stop), ahead
        )
        return ahead, jnp.where(notes.is_repairing & (ahead > row + 1), 0, length)


def _same_face(family: Family, anchor: Anchor, result: Iterate) -> Any:
    """Whether the same constraints are active as at the anchor."""
    point = result.point
    changes = [((point.y > 0) != (anchor.y > 0))[family.problem.equalities :]]
    changes += [(point.x == bound) != (anchor.x == bound) for bound in family.bounds or ()]
    if point.kinks and anchor.kinks:  # Off its kink, a slope is a whole number.
        changes.append(jnp.trunc(point.kinks.slopes) != jnp.trunc(anchor.kinks.slopes))
    return ~largest(jnp.concatenate(changes)) if family.is_constrained or point.kinks else np.True_
