"""What every sweep takes and gives: a route, and a record of the rows solved so far.

A sweep is a few stages. Each works for as long as it is due and its effort is under a limit, and
goes on from the record when run again. The result does not depend on where it paused.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.job import Settings
from jaxpareto._corrector.allowance import Allowance, forward_error, status_within
from jaxpareto._corrector.interface import Solutions, Warm
from jaxpareto._numerics.arrays import Namespace, PyTree, Values
from jaxpareto._numerics.vectors import largest
from jaxpareto._numerics.work import Work
from jaxpareto._result.status import Status
from jaxpareto._scalarisation.subproblem import Point, Subproblem

Table = TypeVar("Table")
PENDING = -1  # The status of a row that is still to be solved.
_WINDOW = 4096  # Rows to search at once. A longer search would cost more than a small solve.
# The numbers in a batch's largest value: enough to hide each kernel's overhead, and the most that
# a CPU's cache holds. An accelerator takes this many times more.
_AMPLE, _CACHED, _ACCELERATED = 2**15, 2**20, 64
_MATRIX_ROWS = 32  # With fewer rows, a product of matrices runs far below its peak.


class Route(NamedTuple):
    """Rows of θ in the order of their visit, as runs along which they form a smooth curve."""

    thetas: Array
    length: Values  # Rows past this are padding.
    positions: Values = None  # A coordinate along each run that never decreases.
    run_ends: Array | None = None  # For each row, the last row of its run. None if there is one.
    # Coordinates in which a distance d changes the Hessian by a factor of about eᵈ.
    places: Values = None
    # Each row's x and multipliers on an earlier front. Only the change from it is predicted.
    baseline: Array | None = None

    def above_baseline(self, row: Array, values: Array, sign: int = 1) -> Array:
        """With a `sign` of -1, the inverse."""
        return values if self.baseline is None else values - sign * rows_at(self.baseline, row)

    def run_end(self, row: Array) -> Array:
        return self.length - 1 if self.run_ends is None else self.run_ends[row]


class Progress(NamedTuple):
    solutions: Solutions
    warm: Warm
    work: Work
    row: Values  # To visit next.
    is_hard: Values  # Whether that row is the rescue's.
    notes: PyTree = None  # What else a sweep needs in order to go on.


class Stage(NamedTuple):
    is_due: Callable[[Route, Progress], Values]  # Works on the host too.
    run: Callable[[Subproblem, Settings, Route, Progress, Array], Progress]
    is_usual: bool = True  # Whether to compile it before it is due.


def no_progress(
    family: Subproblem, settings: Settings, route: Route, start: Values, xp: Namespace
) -> Progress:
    warm = settings.corrector.init(family.at(route.thetas[0]), start, xp)
    (p, m), n = route.thetas.shape, len(start)
    shapes = (p, n), (p, len(warm.y)), (p, m), p, p, (p, n * (family.bounds is not None))
    x, y, f, residual, error, gradient = (xp.zeros(shape, start.dtype) for shape in shapes)
    values = xp.zeros((p, family.problem.constraint_count), start.dtype)
    rows = Solutions(x, y, f, residual, error, xp.full(p, PENDING, np.int32), gradient, values)
    return Progress(rows, warm, Work.none(), np.int32(0), np.False_)


def rows_at(tree: Table, row: Array, size: int | None = None) -> Table:
    """One row of each array, or a block of `size` rows."""
    if size is None:
        return jax.tree.map(
            lambda a: lax.dynamic_index_in_dim(a, row, 0, False, allow_negative_indices=False), tree
        )
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, row, size, allow_negative_indices=False), tree
    )


def with_rows(table: Table, row: Values, new: PyTree) -> Table:
    """`table` with `new`, which is one row or a block of them, at `row`."""
    update = partial(
        lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, table, new)


def checked_row(
    subproblem: Subproblem, point: Point, allowance: Allowance, tol: Array | None,
    rounding: Array | float = 0.0,
) -> Solutions:  # fmt: skip
    """Pending, unless the judge passes it within the `allowance`."""
    forward, residual = forward_error(subproblem, point, allowance), subproblem.residual(point)
    status, error = status_within(forward, residual, tol, rounding)
    row = Solutions.of(subproblem, point, error, status, residual)
    return row._replace(status=jnp.where(status == Status.CONVERGED.value, status, PENDING))


def next_pending(status: Array, row: Values, stop: Array) -> Array:
    """The first pending row from `row` on, or one at or past `stop`."""
    width = min(_WINDOW, len(status))

    def look(row: Array) -> Array:
        corner = jnp.minimum(row, len(status) - width)
        offsets = jnp.arange(width, dtype=jnp.int32)
        pending = (rows_at(status, corner, width) == PENDING) & (corner + offsets >= row)
        return corner + width - largest(jnp.where(pending, width - offsets, 0))

    if width == len(status):
        return look(row)
    return lax.while_loop(lambda row: (row < stop) & (status[row] != PENDING), look, row)


def batch_size(family: Subproblem, rows: int, most: int) -> int:
    """How many points to evaluate at once."""
    room = 1 if jax.default_backend() == "cpu" else _ACCELERATED
    footprint = family.problem.program.footprint
    wanted = room * min(max(_AMPLE // footprint, _MATRIX_ROWS), most)
    return max(1, min(rows, wanted, room * _CACHED // footprint))
