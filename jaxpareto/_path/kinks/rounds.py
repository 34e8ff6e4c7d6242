"""The corrector for a problem with kinks: rounds of the smooth one, each on narrow envelopes.

After a round each kink's slope becomes its envelope's. When the slopes no longer change, the
envelopes touch the kinks at x, and x solves the problem as written, whatever their widths.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._nonsmooth.kinks.kinks import Corners
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._numerics.vectors import everywhere, largest, measure, norm, once_if, select
from jaxpareto._path import newton
from jaxpareto._path.accuracy import MARGIN, SHORT
from jaxpareto._path.algorithm_1 import Corrector
from jaxpareto._path.family import Family, OnKinks, Point
from jaxpareto._path.kinks import schedule as schedules
from jaxpareto._path.kinks import view as views
from jaxpareto._path.kinks.schedule import Outcome, Schedule
from jaxpareto._path.kinks.view import View
from jaxpareto._path.model import ROUNDING
from jaxpareto._path.newton import ROUGH, RUNNING, Iterate, Task
from jaxpareto._path.settings import ONE, Settings
from jaxpareto._problem.problem import Bands
from jaxpareto._result.status import Status

_LOOKS = 4  # On concave kinks: to both sides, in two patterns.
_AT_REST = 1e2  # In tolerances. A gap this small will do, if closing it no longer moves x.
_OUTGROWN = 2  # Bands may end this much narrower than the least that a round begins with.
_SHARE_OF_TOL = 0.5  # For a round's own residual. The rest is for the gap.
_CRAMPED = 10  # With this much headroom, the size of x says little of the problem's scale.


class _Round(NamedTuple):
    """Where the last round led."""

    result: Iterate
    x: Array  # With variables put on their kinks.
    slopes: Array
    widths: Array
    gap: Array  # For each entry: how far z may be from where its slope is a subgradient.
    change: Array  # The most that it changed a slope which is still on its kink.
    is_still: Array  # Whether it left x where it was.
    is_snug: Array  # Whether no variable was farther from its kink than its tolerance.
    seen: Array


class _State(NamedTuple):
    last: _Round
    point: Point  # Of the problem as written.
    schedule: Schedule
    reach: Array  # The least size of each variable for the bands. Zero until they have failed.
    looks: Array
    blur: Array  # How far off the value may be.
    status: Array


def through_kinks(correct: Corrector) -> Corrector:
    """`correct` itself for a smooth problem, and rounds of it for one with kinks."""

    def chosen(family: Family, settings: Settings, task: Task) -> Iterate:
        family = family.at(task.theta)
        if family.problem.kinks is None:
            return correct(family, settings, task)
        return _rounds(correct, family, settings, task)

    return chosen


def _rounds(correct: Corrector, family: Family, settings: Settings, task: Task) -> Iterate:
    kinks, schedule, no = views.kinks_of(family), schedules.begin(task.anchor), jnp.array(False)
    guess, slopes = task.guess[: -kinks.size], jnp.clip(task.guess[-kinks.size :], -1, 1)
    task = task._replace(guess=guess, anchor=task.anchor._replace(kinks=None))
    corners = kinks.corners([*family.problem.constants, task.anchor.x])
    result = newton.begin(family, settings, task)
    before = jnp.maximum(task.anchor.seen, jnp.abs(result.ray.x))

    def turn(state: _State) -> _State:
        last = state.last
        size = views.sizes(last.x, last.seen, before, last.result.insight.model.force)
        size = size._replace(
            roomy=jnp.maximum(size.roomy, state.reach),
            typical=jnp.maximum(size.typical, state.reach),
        )
        view = views.view_at(family, last.x, last.result.point.y, last.slopes, task.theta, size)
        headroom = view.headroom
        can_widen = (headroom > _CRAMPED) & (largest(state.reach) == 0)
        widens = can_widen & state.schedule.is_widest & ~schedules.is_solved(last.result)
        growth = jnp.where(widens & (state.schedule.rounds > 0), headroom, 1)
        state, slopes = _judge(family, settings, task, state, view, can_widen)

        softnesses = state.schedule.softnesses(np.False_ if corners is None else corners.place == 0)
        bands = view.bands(slopes, growth * kinks.largest(softnesses))
        onward = _onward(task, state)
        tol = None if settings.tol is None else _SHARE_OF_TOL * settings.tol
        own = replace(settings, tol=tol, max_steps=state.schedule.budget(settings, can_widen))
        solve = partial(_solve, correct, family, own, onward, bands, corners, view.side > 0)
        return state._replace(
            last=once_if(state.status == RUNNING, solve, state.last),
            reach=jnp.where(growth > 1, growth * size.roomy, state.reach),
        )

    zero, result = result.ray.noise, result._replace(point=result.point._replace(y=result.ray.y))
    unsolved = _Round(
        result, result.ray.x, slopes, 0 * slopes, jnp.inf + slopes, zero, no, no, before
    )
    first = _State(
        unsolved, result.point, schedule, 0 * before, jnp.int32(0), zero, jnp.int32(RUNNING)
    )
    state = lax.while_loop(lambda state: state.status == RUNNING, turn, first)

    last, result, insight = state.last, state.last.result, state.last.result.insight
    is_final = (state.status == Status.CONVERGED.value) | (state.status == Status.IMPRECISE.value)
    return result._replace(
        point=state.point._replace(
            kinks=OnKinks(last.slopes, norm(last.gap), state.schedule.next_start)
        ),
        insight=insight._replace(step=insight.step._replace(x=last.x, y=state.point.y)),
        ray=result.ray._replace(noise=state.blur),
        status=state.status,
        is_usable=is_final & result.is_usable,
        steps=state.schedule.steps,
    )


def _judge(
    family: Family, settings: Settings, task: Task, state: _State, view: View, can_widen: Array
) -> tuple[_State, Array]:
    """Give the point its status, or plan the next round. Also returns the slopes for that."""
    last, side, tolerance = state.last, view.side, view.tolerance
    found = measure(
        sums={"blur": jnp.abs(view.load * last.slopes) * tolerance},
        largest={
            "gap": last.gap / tolerance,
            # If x has outgrown the bands, their rounding error would excuse any gradient.
            "is_outgrown": (last.widths > 0) & (_OUTGROWN * last.widths < view.narrowest),
            "is_concave": side < 0,
            "is_adrift": (side == 0) & (last.gap > tolerance),
        },
    )
    is_closed = ((found.gap <= 1) | (found.gap <= _AT_REST) & last.is_still) & last.is_snug
    meets_tol: Any = np.True_
    if settings.tol is not None:
        point = view.point._replace(kinks=OnKinks(last.slopes, norm(last.gap), state.blur))
        meets_tol = schedules.is_solved(last.result) & (family.residual(point) <= settings.tol)
        is_near = found.gap <= MARGIN * SHORT / promised_accuracy(tolerance.dtype)
        is_closed = jnp.where(meets_tol, is_near | is_closed, is_closed & last.is_still)
    is_closed &= ~found.is_outgrown & jnp.isfinite(view.point.value)

    # Only a convex kink under load needs a slope between those of its sides.
    def take_sides(_: Any) -> tuple[Array, Array]:
        slopes, is_tied = views.sides(views.kinks_of(family), view, state.looks)
        # Once x is still, an unloaded kink keeps its envelope's slope, or the two could alternate.
        is_sided = (side < 0) | (side == 0) & ~last.is_still | is_cold
        return jnp.where(is_sided, slopes, last.slopes), largest(is_tied & (side < 0))

    is_cold = (state.schedule.rounds == 0) & ~task.anchor.solved
    slopes, is_on_ridge = once_if(
        found.is_concave | found.is_adrift | is_cold, take_sides, (last.slopes, jnp.array(False))
    )
    # On a concave kink, x is a minimiser only if it stays put whichever side's slope is taken.
    looks = jnp.where(
        is_closed & is_on_ridge & (last.is_still | (state.looks == 0)), state.looks + 1, 0
    )
    is_closed &= ~is_on_ridge | (looks > _LOOKS)

    outcome = Outcome(
        last.result,
        last.gap / tolerance,
        last.change,
        is_closed,
        meets_tol,
        ~found.is_concave,
        can_widen,
    )
    schedule, status = schedules.advance(state.schedule, settings, task.is_hard, outcome)
    last = last._replace(result=last.result._replace(work=last.result.work.plus(gradients=ONE)))
    return _State(last, view.point, schedule, state.reach, looks, found.blur, status), slopes


def _onward(task: Task, state: _State) -> Task:
    """The next round's task. A later one has no prediction to doubt, so any value may start it."""
    x, result = state.last.x, state.last.result
    anchor = task.anchor._replace(
        theta=task.theta, x=result.point.x, y=result.point.y, insight=result.insight,
        f=jnp.full_like(result.point.f, np.finfo(x.dtype).max / 2), is_regular=jnp.array(False),
    )  # fmt: skip
    return task._replace(
        anchor=select(state.schedule.rounds == 1, task.anchor, anchor)._replace(
            seen=state.last.seen
        ),
        guess=jnp.concatenate([x, result.point.y]),
        work=result.work,
        enough=state.schedule.enough,
    )


def _solve(
    correct: Corrector, family: Family, settings: Settings, task: Task, bands: Bands,
    corners: Corners | None, is_convex: Array, last: _Round,
) -> _Round:  # fmt: skip
    kinks, result = views.kinks_of(family), correct(views.smoothed(family, bands), settings, task)
    x, model, is_solved = result.point.x, result.insight.model, schedules.is_solved(result)
    slopes = jnp.where(is_solved, views.slopes_at(family, bands, x), bands.slopes)
    changes = jnp.maximum(jnp.abs(slopes - bands.slopes) - ROUNDING * np.finfo(x.dtype).eps, 0)
    is_inside = kinks.is_inside(slopes)
    seen = jnp.where(is_solved, jnp.maximum(last.seen, jnp.abs(x)), last.seen)
    tolerance = MARGIN * promised_accuracy(x.dtype) * views.sizes(x, seen, seen, model.force).own

    # An x of which only rounding error is left would set the next point's scale.
    is_dust = (jnp.abs(x) <= _AT_REST * tolerance) | (
        model.metric * jnp.abs(x) <= ROUNDING * model.rounding
    )
    is_nothing = everywhere(is_dust) & is_solved & (result.status != ROUGH)
    x = found = jnp.where(is_nothing, family.project(jnp.zeros_like(x)), x)
    if corners is not None:
        held = is_inside & is_convex & (bands.widths > 0)
        x = jnp.where(is_solved, views.onto_corners(family, corners, x, held, tolerance), x)
    moved = measure(
        {},
        {"by_round": jnp.abs(x - last.x) > tolerance, "by_corners": jnp.abs(x - found) > tolerance},
    )
    return _Round(
        result, x, slopes, bands.widths, kinks.largest(bands.widths * changes),
        largest(jnp.where(is_inside, changes, 0)),
        is_solved & ~moved.by_round, is_solved & ~moved.by_corners, seen,
    )  # fmt: skip
