"""The tuned sweep where θ fills an area: solve the middle of each patch, and lend its factor.

The other rows of the patch take chord steps together, which cost a gradient each and no Hessian.
Those that do not converge that way are the middles of later patches.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation import algorithm_1
from jaxpareto._continuation.each_row import EachRow
from jaxpareto._continuation.job import Settings
from jaxpareto._continuation.progress import (
    PENDING,
    Progress,
    Route,
    batch_size,
    checked_row,
    next_pending,
    no_progress,
    rows_at,
    with_rows,
)
from jaxpareto._corrector.allowance import Allowance, excess
from jaxpareto._corrector.interface import Result, Solutions, Task
from jaxpareto._kkt.interface import Linearisation, System
from jaxpareto._numerics.arrays import Namespace, Values
from jaxpareto._numerics.precision import variable_tolerance
from jaxpareto._numerics.vectors import finite, irregular_signs, largest, select, totals
from jaxpareto._scalarisation.subproblem import Point, Region, Subproblem

_PATCH = 48  # Rows. A larger patch needs more chord steps, and a smaller one more Hessians.
_REACH = 1.2  # How far, in `Route.places`, a factor is worth lending.
_FEW = 8  # Chord steps pay only for at least one in this many of the patch's rows.
MOST_STEPS = 30  # By then a Newton solve would have been cheaper.
_SEED = 1e3  # In tolerances: the error that each row must be seen to lose, in every direction.
_LEAN = 0.4  # Of that, along the least eigenvector. It cancels no entry, as each is over a half.
SETBACK, MOST_SETBACKS = 0.7, 3  # A row is left after so many steps that keep this much error.
_LENGTH_LIMITS = 0.3, 3.0  # Within the reach, curvature changes by no more than this.


class _Notes(NamedTuple):
    corner: Values  # The patch's first row.
    is_lending: Values  # Whether chord steps have paid in this patch so far.


class _Lane(NamedTuple):
    x: Array
    y: Array
    move: Array  # The last chord step, before it was scaled by `length`.
    slope: Array  # Along that step.
    length: Array
    least_error: Array
    setbacks: Array


class Chord(EachRow):
    @staticmethod
    def begin(
        family: Subproblem, settings: Settings, route: Route, start: Values, xp: Namespace
    ) -> Progress:
        return no_progress(family, settings, route, start, xp)._replace(
            notes=_Notes(np.int32(0), np.True_)
        )

    def record(self, state: Progress, task: Task, result: Result) -> Progress:
        route, is_final, p = self.route, self.is_final(task, result), len(self.route.thetas)
        size = batch_size(self.family, p, _PATCH)
        table = state.solutions
        corner, is_lending = state.notes

        def pending(status: Array, corner: Array) -> Array:
            return (status == PENDING) & (corner + jnp.arange(size, dtype=jnp.int32) < route.length)

        # The table is written once, or XLA would copy it.
        thetas, places, rows = rows_at((route.thetas, route.places, table), corner, size)
        state = self.keep(state._replace(solutions=rows), task, result, is_final, corner)
        rows, work = state.solutions, state.work
        near = jnp.ptp(places - rows_at(route.places, state.row)[None], axis=1) <= _REACH
        near &= pending(rows.status, corner) & is_lending & state.warm.is_regular & result.converged
        near &= jnp.sum(near) * _FEW >= size
        before = None
        if route.baseline is not None:
            change = route.above_baseline(state.row, state.warm.values)
            before = rows_at(route.baseline, corner, size) + change[None]
        rows, steps = _chord_steps(self.family, self.settings, result, thetas, near, rows, before)
        is_lending &= (steps == 0) | (jnp.sum(near & (rows.status != PENDING)) * _FEW >= size)
        work = work.plus(gradients=steps * size)
        state = state._replace(solutions=with_rows(table, corner, rows), work=work)

        first = next_pending(state.solutions.status, corner, route.length)
        is_new = first >= corner + size
        corner = jnp.where(is_new, jnp.minimum(first, p - size), corner)
        is_lending = is_lending | is_new
        places, status = rows_at((route.places, state.solutions.status), corner, size)
        is_open = pending(status, corner)
        middle = jnp.mean(places, axis=0, where=is_open[:, None])
        off_centre = jnp.where(is_open, jnp.sum((places - middle[None]) ** 2, axis=1), jnp.inf)
        row = corner + jnp.argmin(off_centre).astype(jnp.int32)
        row = jnp.where(is_lending & (first < route.length), row, first)
        return state._replace(
            row=jnp.where(is_final, row, state.row), notes=_Notes(corner, is_lending)
        )


def seed_error(at: Linearisation) -> Array:
    """To add to each guess near a solved point. A bound must reflect it, and not cut it off.

    Steps downhill cannot remove an error along negative curvature. So with a little error in every
    variable, and along the direction that is nearest to having such, no row converges to a saddle.
    """
    x, metric, softest = at.step.x, at.model.metric, at.eigenvector
    sizes, signs = _SEED * variable_tolerance(x, metric), irregular_signs(len(x), x.dtype)
    overlap, peak = totals([jnp.sqrt(metric) * sizes * signs * softest], [softest])
    lean = finite(jnp.where(overlap < 0, -_LEAN, _LEAN) * softest / peak)
    return System.of(at.model, at.step.working).on_free(sizes * (signs + lean))


def has_lost_seed(region: Region, point: Point, allowance: Allowance) -> Values:
    """Whether a step was cut off at a bound that bears no load. Nothing then tries curvature."""
    if region.bounds is None:
        return np.False_
    is_on_one = (point.x == region.bounds[0]) != (point.x == region.bounds[1])
    return largest(is_on_one & (jnp.abs(point.gradient) <= allowance.gradient))


def _chord_steps(
    family: Subproblem, settings: Settings, solved: Result, thetas: Array, wanted: Array,
    solutions: Solutions, before: Array | None,
) -> tuple[Solutions, Array]:  # fmt: skip
    """Step the `wanted` rows with the middle's factor. Also returns the number of steps.

    `before` holds the guesses that an earlier front gives, if there is one.
    """
    kkt, at, n = settings.corrector.kkt, solved.warm.linearisation, len(solved.warm.x)
    model, allowance = at.model, solved.last.allowance(None)  # No `tol` may excuse the seed.
    working = at.step.working._replace(factor=kkt.for_batches(at.step.working.factor))
    middle = solved.warm._replace(linearisation=at._replace(step=at.step._replace(working=working)))
    seed = seed_error(at)

    guesses = jax.vmap(partial(algorithm_1.predict, family, kkt, middle))(thetas)
    if before is not None:  # The middle's curvature says nothing of another branch.
        moves = before - guesses, guesses - middle.values[None]
        apart, reach = (move[:, :n] ** 2 @ model.metric for move in moves)
        guesses, wanted = before, wanted & (apart <= reach)

    def begin(guess: Array) -> _Lane:
        zero = jnp.zeros((), seed.dtype)
        x, y = family.probe(family.project(guess[:n]), seed), family.project_multipliers(guess[n:])
        return _Lane(x, y, jnp.zeros_like(x), zero, zero + 1, zero + jnp.inf, zero)

    def step(lane: _Lane, theta: Array) -> tuple[_Lane, Solutions]:
        point = family.at(theta).evaluate(lane.x, lane.y)
        error = excess(family, point, allowance, settings.tol)
        chord, length = kkt.solve_on(model, working, point.gradient, point.constraints), lane.length
        left, slope = totals([point.gradient * lane.move, point.gradient * chord.move])
        if not family.constraint_count:  # Barzilai and Borwein's length.
            ratio = lane.slope / (lane.slope - left)
            length = jnp.where(ratio > 0, jnp.clip(length * ratio, *_LENGTH_LIMITS), 1)
        setbacks = jnp.where(error < SETBACK * lane.least_error, lane.setbacks, lane.setbacks + 1)
        x = family.advance(lane.x, length * chord.move)
        y = family.project_multipliers(lane.y + chord.change)
        lane = _Lane(
            x, y, chord.move, slope, length, jnp.minimum(error, lane.least_error), setbacks
        )
        row = checked_row(family, point, allowance, settings.tol)
        is_untried = has_lost_seed(family, point, allowance)
        return lane, row._replace(status=jnp.where(is_untried, PENDING, row.status))

    def step_all(
        state: tuple[_Lane, Array, Solutions, Array],
    ) -> tuple[_Lane, Array, Solutions, Array]:
        lanes, going, solutions, steps = state
        lanes, rows = jax.vmap(step)(lanes, thetas)
        passed = going & (rows.status != PENDING)
        going &= ~passed & (lanes.setbacks < MOST_SETBACKS)
        return lanes, going, select(passed, rows, solutions), steps + 1

    _, _, solutions, steps = lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[3] < MOST_STEPS),
        step_all,
        (jax.vmap(begin)(guesses), wanted, solutions, jnp.int32(0)),
    )
    return solutions, steps
