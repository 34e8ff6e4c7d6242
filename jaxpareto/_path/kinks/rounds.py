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

from jaxpareto._linalg.vectors import everywhere, largest, measure, once_if, select
from jaxpareto._path import newton
from jaxpareto._path.accuracy import MARGIN, SHORT, promised_accuracy
from jaxpareto._path.algorithm_1 import Corrector
from jaxpareto._path.family import Family, OnKinks, Point
from jaxpareto._path.kinks import schedule as schedules
from jaxpareto._path.kinks import view as views
from jaxpareto._path.kinks.schedule import Schedule
from jaxpareto._path.model import ROUNDING
from jaxpareto._path.newton import RUNNING, Iterate, Task
from jaxpareto._path.settings import ONE, Settings
from jaxpareto._problem.kinks.kinks import Corners
from jaxpareto._problem.problem import Bands
from jaxpareto._result.status import Status

_LOOKS = 4  # On concave kinks: to both sides, in two patterns.
_AT_REST = 1e2  # In tolerances. A gap this small will do, if closing it no longer moves x.
_OUTGROWN = 2  # Bands may end this much narrower than the least that a round begins with.
_SHARE_OF_TOL = 0.5  # For a round's own residual. The rest is for the gap.


class _Round(NamedTuple):
    result: Iterate  # Of the last round.
    point: Point  # Of the problem as written, where that round led.
    x: Array  # The same x, before it is evaluated.
    slopes: Array
    widths: Array  # Of the last round.
    gap: Array  # For each entry: how far z may be from where its slope is a subgradient.
    change: Array  # The most that the last round changed a slope which is still on its kink.
    is_still: Array  # Whether the last round left x where it was.
    is_snug: Array  # Whether to put variables on their kinks changed none by more than it may.
    seen: Array
    schedule: Schedule
    looks: Array
    status: Array
    blur: Array  # How far off the value may be.


def through_kinks(correct: Corrector) -> Corrector:
    def chosen(family: Family, settings: Settings, task: Task) -> Iterate:
        return (partial(_rounds, correct) if family.problem.kinks else correct)(family, settings, task)

    return chosen


def _rounds(correct: Corrector, family: Family, settings: Settings, task: Task) -> Iterate:
    anchor, kinks = task.anchor, views.kinks_of(family)
    assert anchor.kinks is not None
    smooth = len(task.guess) - kinks.size
    slopes, schedule = jnp.clip(task.guess[smooth:], -1, 1), schedules.begin(anchor)
    task = task._replace(guess=task.guess[:smooth], anchor=anchor._replace(kinks=None))
    before = jnp.maximum(anchor.seen, jnp.abs(task.guess[: len(anchor.x)]))
    corners = kinks.corners([*family.problem.constants, anchor.x])
    result, no = newton.begin(family, settings, task), jnp.array(False)
    result = result._replace(point=result.point._replace(y=result.ray.y))

    def turn(state: _Round) -> _Round:
        force = state.result.insight.model.force
        size = views.sizes(state.x, state.seen, before, force)
        view = views.view_at(family, state.x, state.result.point.y, state.slopes, task.theta, size)
        state, slopes = _judge(family, settings, task, state, view, view.headroom(size))
        softnesses = state.schedule.softnesses(np.False_ if corners is None else corners.place == 0)
        bands = view.bands(slopes, kinks.largest(softnesses))
        inner = task._replace(anchor=task.anchor._replace(seen=jnp.maximum(state.seen, size.roomy)))
        solve = partial(_solve, correct, family, settings, inner, corners, bands, view.side > 0)
        return once_if(state.status == RUNNING, solve, state)

    first = _Round(
        result, result.point, result.ray.x, slopes, 0 * slopes, jnp.full_like(slopes, jnp.inf), result.ray.share, no, no,
        before, schedule, jnp.int32(0), jnp.int32(RUNNING), result.ray.noise,
    )  # fmt: skip
    last = lax.while_loop(lambda state: state.status == RUNNING, turn, first)
    result, insight = last.result, last.result.insight
    on_kinks = OnKinks(last.slopes, jnp.linalg.norm(last.gap), schedules.next_start(last.schedule))
    is_final = (last.status == Status.CONVERGED.value) | (last.status == Status.IMPRECISE.value)
    return result._replace(
        point=last.point._replace(kinks=on_kinks),
        insight=insight._replace(step=insight.step._replace(x=last.x, y=last.point.y)),
        ray=result.ray._replace(noise=last.blur),
        status=last.status,
        is_usable=is_final & result.is_usable,
        steps=last.schedule.steps,
    )


def _judge(
    family: Family, settings: Settings, task: Task, state: _Round, view: views.View, headroom: Array
) -> tuple[_Round, Array]:
    """Give the point its status, or plan the next round."""
    kinks, result, side = views.kinks_of(family), state.result, view.side
    is_first, tolerance = state.schedule.rounds == 0, view.tolerance
    gaps = measure({"blur": jnp.abs(view.load * state.slopes) * tolerance}, {
        "size": state.gap / tolerance,
        # If x has outgrown the bands, their rounding error would excuse any gradient.
        "is_outgrown": (state.widths > 0) & (_OUTGROWN * state.widths < view.narrowest),
        "is_sided": (side < 0) | (side == 0) & (state.gap > tolerance),
    })  # fmt: skip
    is_closed = (gaps.size <= 1) | (gaps.size <= _AT_REST) & state.is_still
    is_closed &= state.is_snug
    meets_tol: Any = np.True_
    if settings.tol is not None:
        on_kinks = OnKinks(state.slopes, jnp.linalg.norm(state.gap), state.blur)
        meets_tol = family.residual(view.point._replace(kinks=on_kinks)) <= settings.tol
        is_near = gaps.size <= MARGIN * SHORT / promised_accuracy(tolerance.dtype)
        is_closed = jnp.where(meets_tol, is_near | is_closed, is_closed & state.is_still)

    is_closed &= ~gaps.is_outgrown

    # Only a convex kink under load needs a slope between those of its sides.
    def take_sides(_: Any) -> tuple[Array, Array]:
        slopes, is_tied = views.sides(kinks, view, state.looks)
        is_cold = is_first & ~task.anchor.solved
        return jnp.where((side <= 0) | is_cold, slopes, state.slopes), largest(is_tied & (side < 0))

    wanted = gaps.is_sided | is_first & ~task.anchor.solved
    slopes, is_on_ridge = once_if(wanted, take_sides, (state.slopes, jnp.array(False)))
    # On a concave kink, x is a minimiser only if it stays put whichever side's slope is taken.
    looks = jnp.where(is_closed & is_on_ridge & (state.is_still | (state.looks == 0)), state.looks + 1, 0)
    is_closed &= ~is_on_ridge | (looks > _LOOKS)

    schedule, status = schedules.advance(
        state.schedule, settings, task, result, is_closed, meets_tol, state.gap / tolerance, state.change, headroom
    )
    state = state._replace(
        result=result._replace(work=result.work.plus(gradients=ONE)),
        point=view.point,
        schedule=schedule,
        looks=looks,
        status=status,
        blur=gaps.blur,
    )
    return state, slopes


def _solve(
    correct: Corrector, family: Family, settings: Settings, task: Task, corners: Corners | None,
    bands: Bands, is_convex: Array, state: _Round,
) -> _Round:  # fmt: skip
    """One round."""
    kinks, last, schedule = views.kinks_of(family), state.result, state.schedule
    # A later round has no prediction to doubt, so no value is too high for its start.
    onward = task.anchor._replace(
        theta=task.theta, x=last.point.x, y=last.point.y, insight=last.insight,
        f=jnp.full_like(last.point.f, np.finfo(state.x.dtype).max / 2), is_regular=jnp.array(False),
    )  # fmt: skip
    task = task._replace(
        anchor=select(schedule.rounds == 0, task.anchor, onward),
        guess=jnp.concatenate([state.x, last.point.y]),
        work=last.work,
        enough=schedule.enough,
    )
    tol = None if settings.tol is None else _SHARE_OF_TOL * settings.tol
    settings = replace(settings, tol=tol, max_steps=schedules.budget(schedule, settings))
    result = correct(views.smoothed(family, bands), settings, task)

    x, is_solved = result.point.x, schedules.is_solved(result)
    slopes = jnp.where(is_solved, views.slopes_at(family, bands, x), bands.slopes)
    gap = jnp.maximum(jnp.abs(slopes - bands.slopes) - ROUNDING * np.finfo(x.dtype).eps, 0)
    gap = kinks.largest(bands.widths * gap)
    change = largest(jnp.where(kinks.is_inside(slopes), slopes - bands.slopes, 0))
    seen = jnp.where(is_solved, jnp.maximum(state.seen, jnp.abs(x)), state.seen)
    tolerance = MARGIN * promised_accuracy(x.dtype) * views.sizes(x, seen, seen, result.insight.model.force).own
    # With nothing left of x, it has no relative accuracy but at zero.
    model = result.insight.model
    is_nothing = everywhere((jnp.abs(x) <= tolerance) | (model.metric * jnp.abs(x) <= ROUNDING * model.rounding))
    is_nothing &= is_solved & (result.status != newton.ROUGH)
    x = solved = jnp.where(is_nothing, family.project(jnp.zeros_like(x)), x)
    if corners is not None:
        held = kinks.is_inside(slopes) & is_convex & (bands.widths > 0)
        x = jnp.where(is_solved, views.onto_corners(family, corners, x, held, tolerance), x)
    moves = measure({}, {
        "round": jnp.abs(x - state.x) > tolerance, "snap": jnp.abs(x - solved) > tolerance
    })  # fmt: skip
    return state._replace(
        result=result, x=x, slopes=slopes, widths=bands.widths, gap=gap, seen=seen, change=change,
        is_still=is_solved & ~moves.round, is_snug=is_solved & ~moves.snap,
    )  # fmt: skip
