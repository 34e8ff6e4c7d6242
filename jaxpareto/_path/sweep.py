"""Algorithm 1: visit the parameters in order, predicting and then correcting at each."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.corrector import ABANDONED, Anchor, Correction, blank_correction, correct
from jaxpareto._path.family import Family
from jaxpareto._path.predictor import (
    History,
    blank_history,
    continues_piece,
    euler,
    extrapolate,
    remember,
)
from jaxpareto._path.progress import (
    PENDING,
    Progress,
    Route,
    Solutions,
    corrected_row,
    no_progress,
    share_done,
)
from jaxpareto._path.settings import NEWTON_STEPS, Settings, work
from jaxpareto._result.status import Status

_SHORTEST_STRIDE = 1 / 8

_State = tuple[Anchor, Array, History | None]


def begin(family: Family, settings: Settings, route: Route) -> Progress:
    progress = no_progress(family, settings, route)
    return progress._replace(notes=blank_history(progress.anchor) if settings.tuned else None)


def resume(
    family: Family, settings: Settings, route: Route, progress: Progress, limit: Array
) -> Progress:
    """Solve the pending rows, until the work done reaches `limit`."""

    def solve(state: _State, row: Array) -> tuple[_State, Solutions]:
        anchor, done, history = state
        theta = route.thetas[row]
        if history is None:
            guess = euler(anchor, theta)
        else:
            guess, _ = extrapolate(history, anchor, theta, route.position(row))
        result = advance(family, settings, anchor, theta, guess, route.start)
        if history is not None:
            history = note(family, route, history, row, result)
        return (result.anchor, done + result.counts, history), corrected_row(family, result)

    def visit(state: _State, row: Array) -> tuple[_State, Solutions]:
        solution = jax.tree.map(lambda a: a[row], progress.solutions)
        due = (solution.status == PENDING) & (work(state[1]) < limit)
        # A loop of one turn or none: unlike `cond`, it passes over a row without copying the state.
        return lax.while_loop(
            lambda turn: turn[0],
            lambda turn: (jnp.array(False), *solve(turn[1], row)),
            (due, state, solution),
        )[1:]

    rows = jnp.arange(len(route.thetas), dtype=jnp.int32)
    state = progress.anchor, progress.counts, progress.notes
    (anchor, done, history), solutions = lax.scan(visit, state, rows)
    share = share_done(jnp.sum(solutions.status != PENDING), len(rows))
    return Progress(solutions, anchor, done, share, history)


def note(family: Family, route: Route, history: History, row: Array, result: Correction) -> History:
    position = route.position(row)
    smooth = continues_piece(family, history, position, result) & route.goes_straight_to(row)
    return remember(history, position, result, smooth)


def advance(
    family: Family, settings: Settings, anchor: Anchor, theta: Array, guess: Array, start: Array
) -> Correction:
    """Go from `anchor` to θ, in shorter strides if `guess` proves too poor.

    The last resort makes no prediction, and starts from the last solved point.
    """
    n = len(start)

    def attempt(state: tuple[Correction, Array, Array]) -> tuple[Correction, Array, Array]:
        so_far, reached, stride = state
        here = so_far.anchor
        share = jnp.minimum(reached + stride, 1)
        goal = jnp.where(share == 1, theta, anchor.theta + share * (theta - anchor.theta))
        predicted = jnp.where(stride == 1, guess, euler(here, goal))
        patient = ~here.solved | (stride <= _SHORTEST_STRIDE) | (stride > 1)
        usable = ~patient & jnp.all(jnp.isfinite(predicted))
        x = jnp.where(usable, predicted[:n], jnp.where(here.solved, here.x, start))
        y = family.project_multipliers(jnp.where(usable, predicted[n:], here.y))
        budget = settings.max_steps - so_far.counts[NEWTON_STEPS]
        result = correct(family, settings, here, goal, (family.project(x), y), budget, patient)
        result = result._replace(counts=so_far.counts + result.counts)
        # After a failure on the way, make straight for θ: that is the point to report on.
        abandoned, failed = result.status == ABANDONED, result.status != Status.CONVERGED.value
        stride = jnp.where(abandoned, stride / 2, jnp.where(failed, 2, stride))
        stuck = (result.status == Status.STALLED.value) & ~result.settled & ~patient
        return result, jnp.where(abandoned | stuck, reached, share), stride

    one = jnp.ones((), theta.dtype)
    first = blank_correction(family, anchor), 0 * one, one
    return lax.while_loop(lambda state: state[1] < 1, attempt, first)[0]
