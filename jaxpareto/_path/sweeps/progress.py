"""What every sweep takes and gives: a route, and a record of the rows solved so far.

A sweep is a few stages. Each works for as long as it is due and its effort is under a limit, and
goes on from the record when run again. The result does not depend on where it paused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._numerics.vectors import largest
from jaxpareto._path.family import Family, Point, multipliers
from jaxpareto._path.newton import Anchor, Iterate, first_anchor
from jaxpareto._path.settings import Settings, Work
from jaxpareto._result.status import Status

PENDING = -1  # The status of a row that is still to be solved.
_WINDOW = 4096  # Rows to search at once. A longer search would cost more than a small solve.
# The numbers in a batch's largest value: enough to hide each kernel's overhead, and the most that
# a CPU's cache holds. An accelerator takes this many times more.
_AMPLE, _CACHED, _ACCELERATED = 2**15, 2**20, 64
_MATRIX_ROWS = 32  # With fewer rows, a product of matrices runs far below its peak.


class Route(NamedTuple):
    """Rows of θ in the order of their visit, as runs along which they form a smooth curve."""

    thetas: Array
    length: Any  # Rows past this are padding.
    positions: Array | None = None  # A coordinate along each run that never decreases.
    run_ends: Array | None = None  # For each row, the last row of its run. None if there is one.
    # Coordinates in which a distance d changes the Hessian by a factor of about eᵈ.
    places: Array | None = None
    # Each row's x and multipliers on an earlier front. Only the change from it is predicted.
    baseline: Array | None = None

    def above_baseline(self, row: Array, values: Array, sign: int = 1) -> Array:
        """With a `sign` of -1, the inverse."""
        return values if self.baseline is None else values - sign * rows_at(self.baseline, row)

    def run_end(self, row: Array) -> Array:
        return self.length - 1 if self.run_ends is None else self.run_ends[row]


class Solutions(NamedTuple):
    """One row for each θ."""

    x: Array
    y: Array
    f: Array
    residual: Array
    status: Any
    gradient: Array  # Kept under bounds only, where it gives their multipliers.


class Progress(NamedTuple):
    solutions: Solutions
    anchor: Anchor
    work: Work
    row: Any  # To visit next.
    is_hard: Any  # Whether that row is the rescue's.
    notes: Any = None  # What else a sweep needs in order to go on.


class Stage(NamedTuple):
    is_due: Callable[[Route, Progress], Any]  # Works on the host too.
    run: Callable[[Family, Settings, Route, Progress, Array], Progress]
    is_usual: bool = True  # Whether to compile it before it is due.


def no_progress(family: Family, settings: Settings, route: Route, start: Any, xp: Any) -> Progress:
    (p, m), n, k = route.thetas.shape, len(start), family.multiplier_count
    x, y, f, gradient = (
        xp.zeros((p, width), start.dtype) for width in (n, k, m, n * (family.bounds is not None))
    )
    rows = Solutions(x, y, f, xp.zeros(p, start.dtype), xp.full(p, PENDING, np.int32), gradient)
    anchor = first_anchor(family, settings, start, route.thetas[0], xp)
    return Progress(rows, anchor, Work.none(), np.int32(0), np.False_)


def rows_at(tree: Any, row: Array, size: int | None = None) -> Any:
    """One row of each array, or a block of `size` rows."""
    if size is None:
        return jax.tree.map(
            lambda a: lax.dynamic_index_in_dim(a, row, 0, False, allow_negative_indices=False), tree
        )
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, row, size, allow_negative_indices=False), tree
    )


def with_rows(table: Any, row: Any, new: Any) -> Any:
    """`table` with `new`, which is one row or a block of them, at `row`."""
    update = partial(
        lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, table, new)


def point_row(family: Family, point: Point, status: Array) -> Solutions:
    gradient = point.gradient if family.bounds is not None else point.gradient[:0]
    return Solutions(
        point.x,
        multipliers(point.y, point.kinks),
        point.f,
        family.residual(point),
        status,
        gradient,
    )


def checked_row(family: Family, point: Point, excess: Array) -> Solutions:
    """Converged if the certificate's `excess` is at most 1, and otherwise pending."""
    status = jnp.where(excess <= 1, Status.CONVERGED.value, PENDING)
    return point_row(family, point, status.astype(jnp.int32))


def corrected_row(family: Family, result: Iterate, is_final: Any = np.True_) -> Solutions:
    row = point_row(family, result.point, jnp.where(is_final, result.status, PENDING))
    lost = result.status == Status.NOT_FINITE.value
    return row._replace(
        f=jnp.where(lost, jnp.nan, row.f), residual=jnp.where(lost, jnp.nan, row.residual)
    )


def next_pending(status: Array, row: Any, stop: Array) -> Array:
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


def batch_size(family: Family, rows: int, most: int) -> int:
    """How many points to evaluate at once."""
    room = 1 if jax.default_backend() == "cpu" else _ACCELERATED
    footprint = family.problem.program.footprint
    wanted = room * min(max(_AMPLE // footprint, _MATRIX_ROWS), most)
    return max(1, min(rows, wanted, room * _CACHED // footprint))
