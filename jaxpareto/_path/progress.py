"""What every sweep takes and gives: a route, and a record of the rows solved so far.

A sweep pauses when its work reaches a limit, and goes on from its record when called again.
The result does not depend on where it paused.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.corrector import Anchor, Correction
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import blank_survey, irregular, typical_size
from jaxpareto._path.settings import Settings, counts
from jaxpareto._result.status import Status

PENDING = -1  # The status of a row that is still to be solved.


class Route(NamedTuple):
    """Parameters in the order of their visit, as runs along which θ is a smooth curve."""

    thetas: Array
    start: Array
    positions: Array | None = None  # A coordinate along each run that never decreases.
    run_ends: Array | None = None  # For each row, the last row of its run. None if there is one.
    # Coordinates in which a distance d changes the Hessian by a factor of about eᵈ.
    places: Array | None = None

    def position(self, row: Array) -> Array:
        assert self.positions is not None
        return self.positions[row]

    def rows_up_to(self, position: Array) -> Array:
        """How many rows lie at or before `position`.

        It searches blocks, and then one block. The loop of a binary search can cost more than a
        small problem's solve.
        """
        assert self.positions is not None
        p, width = len(self.positions), math.isqrt(len(self.positions))
        blocks = jnp.sum(self.positions[width - 1 :: width] <= position, dtype=jnp.int32)
        corner = jnp.minimum(blocks * width, p - width)
        block = lax.dynamic_slice(self.positions, (corner,), (width,))
        return corner + jnp.sum(block <= position, dtype=jnp.int32)

    def goes_straight_to(self, row: Array) -> Array:
        """Whether the two rows before `row` lie in line with it."""
        return self.run_end(jnp.maximum(row - 2, 0)) >= row

    def run_end(self, row: Array) -> Array:
        return jnp.int32(len(self.thetas) - 1) if self.run_ends is None else self.run_ends[row]


class Solutions(NamedTuple):
    """One row for each θ."""

    x: Array
    y: Array
    outputs: Array
    residual: Array
    status: Array
    gradient: Array  # Kept under bounds only, where it gives their multipliers.


class Progress(NamedTuple):
    solutions: Solutions
    anchor: Anchor
    counts: Array
    share: Array  # Of the sweep that is done. Exactly 1 at its end.
    notes: Any = None  # What else a sweep needs in order to go on.


def no_progress(family: Family, settings: Settings, route: Route) -> Progress:
    anchor = first_anchor(family, settings, route.start, route.thetas[0])
    point = family.blank_point(0 * anchor.x, anchor.y, anchor.theta)
    row = point_row(family, point, jnp.int32(PENDING))._replace(residual=point.value)
    rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(route.thetas), *a.shape)), row)
    return Progress(rows, anchor, counts(), jnp.zeros((), jnp.float32))


def share_done(done: Array, total: int) -> Array:
    return jnp.where(done >= total, 1, jnp.minimum(done.astype(jnp.float32) / total, 0.999))


def first_anchor(family: Family, settings: Settings, start: Array, theta: Array) -> Anchor:
    """An anchor just beside `start`, to fall back toward if the functions are not finite there."""
    start = family.project(start)
    n, k = len(start), family.constraint_count
    noise = irregular(n, start.dtype)
    nudge = 1e-2 * typical_size(family, jnp.abs(start)) * (1 + noise / 2)
    if family.bounds is not None:
        below, above = start - family.bounds[0], family.bounds[1] - start
        nudge = jnp.where(
            above >= below, jnp.minimum(nudge, above / 2), -jnp.minimum(nudge, below / 2)
        )
    has_tangent = not (settings.matrix_free and settings.tuned)
    return Anchor(
        theta,
        start + nudge,
        jnp.zeros(k, start.dtype),
        jnp.zeros((len(theta), n + k), start.dtype) if has_tangent else None,
        jnp.abs(start),
        noise,
        blank_survey(start, theta, matrix_free=True) if settings.matrix_free else None,
        jnp.array(False),
    )


def point_row(family: Family, point: Point, status: Array) -> Solutions:
    gradient = point.gradient if family.bounds is not None else point.gradient[:0]
    return Solutions(point.x, point.y, point.outputs, family.residual(point), status, gradient)


def checked_row(family: Family, point: Point, excess: Array) -> Solutions:
    """Converged if its error over the error allowed is at most 1, and otherwise pending."""
    # Only a bound can hide a gradient that is not finite from `excess`.
    shown = point if family.bounds is not None else point._replace(gradient=point.gradient[:0])
    status = jnp.where((excess <= 1) & shown.is_finite, Status.CONVERGED.value, PENDING)
    return point_row(family, point, status.astype(jnp.int32))


def corrected_row(family: Family, result: Correction) -> Solutions:
    row = point_row(family, result.point, result.status)
    lost = result.status == Status.NOT_FINITE.value
    return row._replace(
        outputs=jnp.where(lost, jnp.nan, row.outputs),
        residual=jnp.where(lost, jnp.nan, row.residual),
    )


def select_rows(wanted: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where(wanted.reshape((-1,) + (1,) * (a.ndim - 1)), a, b), new, old
    )
