"""The tuned sweep where θ fills an area: solve the middle of each patch, and lend its factor.

The other rows of the patch take chord steps together, which cost a gradient each and no Hessian.
Those that do not converge that way go to the corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path import face as faces
from jaxpareto._path.batches import batch_size
from jaxpareto._path.convergence import excess
from jaxpareto._path.corrector import Anchor, Correction
from jaxpareto._path.family import Family
from jaxpareto._path.model import irregular
from jaxpareto._path.predictor import euler
from jaxpareto._path.progress import (
    PENDING,
    Progress,
    Route,
    Solutions,
    checked_row,
    corrected_row,
    no_progress,
    select_rows,
    share_done,
)
from jaxpareto._path.settings import Settings, counts, work
from jaxpareto._path.sweep import advance
from jaxpareto._result.status import Status

_REACH = 1.2  # How far, in `Route.places`, a factor is worth lending.
_MAX_CHORD_STEPS = 30

begin = no_progress


class _Patch(NamedTuple):
    solutions: Solutions
    anchor: Anchor
    counts: Array
    lending: Array  # Whether chord steps have paid in this patch so far.


def resume(
    family: Family, settings: Settings, route: Route, progress: Progress, limit: Array
) -> Progress:
    """Solve the patches that have pending rows, until the work done reaches `limit`."""
    p = len(route.thetas)
    size = batch_size(family, p, 48)

    def solve_patch(state: Progress, corner: Array) -> tuple[Progress, None]:
        thetas, places, rows = jax.tree.map(
            lambda column: lax.dynamic_slice_in_dim(column, corner, size),
            (route.thetas, route.places, state.solutions),
        )
        due = work(state.counts) < limit
        patch = lax.while_loop(
            lambda patch: due & jnp.any(patch.solutions.status == PENDING),
            lambda patch: _solve_middle(family, settings, thetas, places, route.start, patch),
            _Patch(rows, state.anchor, state.counts, jnp.array(True)),
        )
        solutions = jax.tree.map(
            lambda column, block: lax.dynamic_update_slice_in_dim(column, block, corner, 0),
            state.solutions,
            patch.solutions,
        )
        return Progress(solutions, patch.anchor, patch.counts, state.share), None

    corners = jnp.minimum(jnp.arange(0, p, size, dtype=jnp.int32), p - size)
    progress, _ = lax.scan(solve_patch, progress, corners)
    return progress._replace(share=share_done(jnp.sum(progress.solutions.status != PENDING), p))


def _solve_middle(
    family: Family, settings: Settings, thetas: Array, places: Array, start: Array, patch: _Patch
) -> _Patch:
    pending = patch.solutions.status == PENDING
    middle = jnp.mean(places, axis=0, where=pending[:, None])
    off_centre = jnp.where(pending, jnp.sum((places - middle) ** 2, axis=1), jnp.inf)
    row = jnp.where(patch.lending, jnp.argmin(off_centre), jnp.argmax(pending))
    row = jnp.where(pending[row], row, jnp.argmax(pending))
    theta = thetas[row]
    result = advance(family, settings, patch.anchor, theta, euler(patch.anchor, theta), start)
    solutions = jax.tree.map(
        lambda a, b: a.at[row].set(b), patch.solutions, corrected_row(family, result)
    )

    near = (jnp.ptp(places - places[row], axis=1) <= _REACH) & (solutions.status == PENDING)
    sound = (result.status == Status.CONVERGED.value) & (result.insight.step.face.shift == 0)
    few = max(1, len(thetas) // 8)
    near &= patch.lending & sound & (jnp.sum(near) >= few)
    solutions, steps = _chord_steps(family, settings, result, thetas, near, solutions)
    gained = jnp.sum(near & (solutions.status != PENDING))
    done = patch.counts + result.counts + counts(gradients=steps * len(thetas))
    return _Patch(solutions, result.anchor, done, patch.lending & ((steps == 0) | (gained >= few)))


class _Lane(NamedTuple):
    x: Array
    y: Array
    move: Array  # The last chord step, before it was scaled by `length`.
    slope: Array  # Along that step.
    length: Array
    least_error: Array
    setbacks: Array


def _chord_steps(
    family: Family,
    settings: Settings,
    middle: Correction,
    thetas: Array,
    wanted: Array,
    solutions: Solutions,
) -> tuple[Solutions, Array]:
    """Step the `wanted` rows with the middle's factor. Also returns the number of steps."""
    model, face, anchor = middle.insight.model, middle.insight.step.face, middle.anchor
    n, allowance = len(anchor.x), middle.allowance
    # Steps downhill cannot remove an error along negative curvature. So with a little error in
    # every direction, no row converges to a saddle.
    noise = 1e3 * middle.tolerance * irregular(n, anchor.x.dtype)
    noise = faces.matrix(model, face).on_free(noise)

    def predict(theta: Array) -> _Lane:
        guess, zero = euler(anchor, theta), jnp.zeros((), noise.dtype)
        x, y = family.project(guess[:n] + noise), family.project_multipliers(guess[n:])
        return _Lane(x, y, 0 * x, zero, zero + 1, zero + jnp.inf, zero)

    def step(lane: _Lane, theta: Array) -> tuple[_Lane, Solutions]:
        point = family.evaluate(lane.x, lane.y, theta)
        error = excess(family, settings, point, allowance)
        chord = faces.solve(model, face, point.gradient, point.constraints)
        length = lane.length
        if not family.constraint_count:  # Barzilai and Borwein's length.
            ratio = lane.slope / (lane.slope - jnp.vdot(point.gradient, lane.move))
            length = jnp.where(ratio > 0, jnp.clip(length * ratio, 0.3, 3), 1)
        lane = _Lane(
            family.project(lane.x + length * chord.move),
            family.project_multipliers(lane.y + chord.change),
            chord.move,
            jnp.vdot(point.gradient, chord.move),
            length,
            jnp.minimum(error, lane.least_error),
            lane.setbacks + ~(error < 0.7 * lane.least_error),
        )
        return lane, checked_row(family, point, error)

    def step_all(
        state: tuple[_Lane, Array, Solutions, Array],
    ) -> tuple[_Lane, Array, Solutions, Array]:
        lanes, going, solutions, steps = state
        lanes, rows = jax.vmap(step)(lanes, thetas)
        passed = going & (rows.status != PENDING)
        going &= ~passed & (lanes.setbacks < 3)
        return lanes, going, select_rows(passed, rows, solutions), steps + 1

    _, _, solutions, steps = lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[3] < _MAX_CHORD_STEPS),
        step_all,
        (jax.vmap(predict)(thetas), wanted, solutions, jnp.int32(0)),
    )
    return solutions, steps
