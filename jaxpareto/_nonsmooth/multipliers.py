"""The corrector for a problem with kinks: the proximal method of multipliers (Rockafellar, 1976).

Each round runs the smooth corrector, with narrow Moreau envelopes in the kinks' place. Then each
kink's slope becomes its envelope's. When the slopes no longer change, the envelopes touch the kinks
at x, and x solves the problem as written, whatever their widths. The judge is then shown the
errors of that problem, and not of the envelopes.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._corrector import backward
from jaxpareto._corrector.errors import Estimate, ratio
from jaxpareto._corrector.interface import (
    Conditions,
    Context,
    Iterate,
    Result,
    Safeguard,
    Solutions,
    Stop,
    Task,
    Warm,
)
from jaxpareto._corrector.judge import AT_REST, PATIENCE
from jaxpareto._corrector.line_search import squared_error
from jaxpareto._corrector.newton import Newton, conclude
from jaxpareto._kkt.interface import KKTSolver
from jaxpareto._kkt.model import Model
from jaxpareto._nonsmooth import schedule as schedules
from jaxpareto._nonsmooth import view as views
from jaxpareto._nonsmooth.kinks.kinks import Corners
from jaxpareto._nonsmooth.schedule import Outcome, Schedule
from jaxpareto._nonsmooth.view import Bands, View
from jaxpareto._numerics.arrays import Namespace, Values
from jaxpareto._numerics.precision import (
    MARGIN,
    ROUNDING,
    SHORT,
    promised_accuracy,
    variable_tolerance,
)
from jaxpareto._numerics.vectors import everywhere, largest, measure, norm, once_if, select
from jaxpareto._result.status import Status
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_LOOKS = 4  # On concave kinks: to both sides, in two patterns.
_CRAMPED = 10  # With this much headroom, the size of x says little of the problem's scale.


@dataclass(frozen=True)
class _RoundStop(Stop):
    """All but the last round may leave a share of their first error."""

    def suffices(self, subproblem: Subproblem, last: Iterate, trial: Point) -> Array:
        assert self.forcing is not None
        model = last.linearisation.model
        error, first = (squared_error(subproblem, model, each) for each in (trial, last.predicted))
        return (last.steps >= 0) & (error < self.forcing**2 * first)

    def imbalance(self, subproblem: Subproblem, model: Model, now: Estimate) -> Array:
        """Inside a narrow band every Newton step is short, even from a kink that x ought to leave.

        So the slopes must balance the gradient to the accuracy of x, unless noise hides in z.
        """
        assert subproblem.hidden is not None
        accuracy = promised_accuracy(model.force.dtype)
        share = jnp.where(now.trend.stagnant >= PATIENCE, accuracy ** (1 / 2), MARGIN * accuracy)
        gradient = jnp.where(subproblem.hidden.force > 0, now.gradient, 0)
        return largest(ratio(gradient, share * model.force + model.rounding))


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


class _Written(NamedTuple):
    """The last round's x, on the functions as written."""

    point: Point
    backward: Array  # The judge's errors of these names.
    residual: Array
    gap: Array  # The largest, in tolerances.
    value_error: Array


class _State(NamedTuple):
    last: _Round
    written: _Written
    schedule: Schedule
    reach: Array  # The least size of each variable for the bands. Zero until they have failed.
    looks: Array
    is_blind: Array  # Whether the slopes are still the zeros of a cold start.
    is_over: Array


@dataclass(frozen=True)
class MethodOfMultipliers:
    newton: Newton
    extra: int  # The kinks' slopes.

    @property
    def kkt(self) -> KKTSolver:
        return self.newton.kkt

    @property
    def lends_factor(self) -> bool:
        """Chord steps would leave the slopes as they are."""
        return False

    def guarded(self, safeguards: tuple[Safeguard, ...]) -> "MethodOfMultipliers":
        return replace(self, newton=self.newton.guarded(safeguards))

    def prepare(self, subproblem: Subproblem) -> Subproblem:
        return replace(subproblem, prepared=views.prepared(subproblem))

    def init(self, subproblem: Subproblem, start: Values, xp: Namespace) -> Warm:
        """It remembers the softness with which to begin at the next point."""
        warm = self.newton.init(subproblem, start, xp)
        y = xp.zeros(len(warm.y) + self.extra, start.dtype)
        return warm._replace(y=y, memory=xp.zeros((), start.dtype))

    def changes(self, subproblem: Subproblem, before: Warm, now: Solutions) -> Array:
        """Off its kink, a slope is a whole number."""
        old, new = (jnp.trunc(y[-self.extra :]) for y in (before.y, now.y))
        return jnp.append(self.newton.changes(subproblem, before, now), old != new)

    def conditions(self, subproblem: Subproblem, x: Array, y: Array) -> Conditions:
        """The smoothed Lagrangian is stationary in the slopes too, whatever the bands' widths."""
        k, softness = subproblem.constraint_count, jnp.asarray(schedules.usual(x.dtype), x.dtype)
        view = views.view_at(
            subproblem, x, y[:k], y[k:], lambda _, force: views.sizes(x, abs(x), force)
        )
        bands = view.bands(y[k:], jnp.where(view.side > 0, softness, 0))

        def evaluate(subproblem: Subproblem, x: Array, y: Array) -> tuple[Array, Array, Array]:
            def values(x: Array, slopes: Array) -> tuple[Array, Array]:
                return views.smoothed(subproblem, bands._replace(slopes=slopes)).values(x)

            (f, constraints), pull = jax.vjp(values, x, y[k:])
            weights = subproblem.scalarisation.blend(f, subproblem.theta)[1]
            gradient, by_slopes = pull((weights, y[:k] if k else constraints))
            return gradient, jnp.concatenate([constraints, by_slopes]), f

        return Conditions(views.smoothed(subproblem, bands), evaluate, view.load * bands.widths)

    def correct(self, subproblem: Subproblem, task: Task, stop: Stop) -> Result:
        subproblem, warm, k = subproblem.at(task.theta), task.warm, subproblem.constraint_count
        schedule = schedules.begin(warm, self.extra)
        slopes = jnp.clip(task.guess[-self.extra :], -1, 1)
        task = task._replace(guess=task.guess[: -self.extra], warm=warm._replace(y=warm.y[:k]))
        context = Context(subproblem, self.kkt, task, replace(stop, forcing=schedule.enough))
        corners = views.kinks_of(subproblem).corners([*subproblem.problem.constants, warm.x])

        result, no = self.newton.begin(context), jnp.array(False)
        result = result._replace(point=result.point._replace(y=result.ray.y))
        zero = result.ray.noise
        seen = jnp.where(warm.is_solved, jnp.maximum(warm.seen, jnp.abs(result.ray.x)), warm.seen)
        last = _Round(
            result, result.ray.x, slopes, 0 * slopes, jnp.inf + slopes, zero, no, no, seen
        )
        written = _Written(result.point, zero, zero, zero, zero)
        first = _State(last, written, schedule, 0 * seen, jnp.int32(0), ~warm.is_solved, no)
        state = lax.while_loop(lambda s: ~s.is_over, partial(self._turn, context, corners), first)

        last, written = state.last, state.written
        result = _as_written(last.result, written, stop.tol)._replace(steps=state.schedule.steps)
        found, y = conclude(subproblem, task, result), jnp.append(written.point.y, last.slopes)
        accuracy = MARGIN * promised_accuracy(y.dtype)
        residual = written.residual + 0 * found.row.residual
        row = found.row._replace(
            y=y, residual=residual, error=jnp.fmax(found.row.error, accuracy * written.gap)
        )
        seen = jnp.maximum(warm.seen, jnp.abs(last.x))
        warm = found.warm._replace(x=last.x, y=y, seen=seen, memory=state.schedule.next_start)
        return Result(row, result, warm, written.value_error)

    def _turn(self, context: Context, corners: Corners | None, state: _State) -> _State:
        """Review the last round, and unless that ends it, run the next."""
        (subproblem, _, task, stop), last = context, state.last

        def size_from(point: Point, terms: Array) -> views.Sizes:
            force = last.result.linearisation.model.force
            # At a cold start there is no model, or only that of a solve that failed.
            is_cold = (state.schedule.rounds == 0) & ~task.warm.is_solved
            force = jnp.where((force > 0) & ~is_cold, force, terms)
            guess = views.first_guess(subproblem, point, force)
            guess = jnp.where(largest(task.warm.seen) > 0, 0, guess)
            own, *others = views.sizes(last.x, last.seen, force, guess)
            return views.Sizes(own, *(jnp.maximum(each, state.reach) for each in others))

        view = views.view_at(subproblem, last.x, last.result.point.y, last.slopes, size_from)
        headroom = view.headroom
        can_widen = (headroom > _CRAMPED) & (largest(state.reach) == 0)
        widens = can_widen & state.schedule.is_widest & ~schedules.is_solved(last.result)
        growth = jnp.where(widens & (state.schedule.rounds > 0), headroom, 1)
        state, slopes = _review(context, state, view, can_widen)

        schedule = state.schedule
        softnesses = schedule.softnesses(np.False_ if corners is None else corners.place == 0)
        bands = view.bands(slopes, growth * views.kinks_of(subproblem).largest(softnesses))
        tol = None if stop.tol is None else stop.tol / 2  # The other half is for the gap.
        own = _RoundStop(tol, schedule.budget(stop.max_steps, can_widen), schedule.enough)

        def solve(last: _Round) -> _Round:
            result = self.newton.iterate(
                views.smoothed(subproblem, bands), _onward(task, state), own
            )
            return _update(subproblem, result, bands, corners, view.side > 0, last)

        # Slopes of zero hide what acts through one kink on another, so their view sizes no band.
        last = state.last._replace(slopes=jnp.where(state.is_blind, slopes, state.last.slopes))
        return state._replace(
            last=once_if(~state.is_over & ~state.is_blind, solve, last),
            schedule=schedule._replace(rounds=jnp.where(state.is_blind, 0, schedule.rounds)),
            is_blind=jnp.array(False),
            reach=jnp.where(growth > 1, growth * view.size.roomy, state.reach),
        )


def _as_written(result: Iterate, written: _Written, tol: Array | None) -> Iterate:
    """A round's result, judged by the errors of the functions as written."""
    is_solved, is_open = schedules.is_solved(result), ~(written.backward <= 1)
    # If the round was solved, only the rounds themselves can have run out, or stalled.
    stagnant = jnp.where(is_open, 0, jnp.full_like(written.gap, PATIENCE))
    stagnant = jnp.where(is_solved, stagnant, result.estimate.trend.stagnant)
    error = jnp.maximum(result.estimate.errors.backward, jnp.where(is_solved, written.backward, 0))
    result = result.with_errors(backward=error, residual=written.residual).with_trend(
        stagnant=stagnant
    )
    if (findings := result.findings) is not None:
        # Envelopes may fall for ever where the functions rise.
        has_fallen = written.point.value <= jnp.abs(result.predicted.value) + result.predicted.value
        result = result.with_findings(is_endless=findings.is_endless & has_fallen)
        if len(y := written.point.y):  # Multipliers that a round left may overflow in the next.
            trend = result.estimate.trend
            has_burst = ~trend.is_finite & (largest(y) > jnp.finfo(y.dtype).max ** (1 / 2))
            result = result.with_findings(is_stuck=findings.is_stuck | has_burst)
            result = result.with_trend(is_finite=trend.is_finite | has_burst)
    return result._replace(point=written.point, verdict=result.judged(tol))


def _review(context: Context, state: _State, view: View, can_widen: Array) -> tuple[_State, Array]:
    """Whether the point is done, and if not the next round's plan. Also returns its slopes."""
    (subproblem, _, task, stop), last = context, state.last
    result, point, side, tolerance = last.result, view.point, view.side, view.tolerance
    found = measure(
        sums={
            "value_error": jnp.abs(view.load * last.slopes) * tolerance,
            "apart": jnp.abs(view.load) * (AT_REST * tolerance + 2 * last.gap),
        },
        largest={
            "gap": last.gap / tolerance,
            # If x has outgrown the bands, their rounding error would excuse any gradient.
            "is_outgrown": (last.widths > 0) & (2 * last.widths < view.narrowest),
            "is_concave": side < 0,
            "is_adrift": (side == 0) & (last.gap > tolerance),
        },
    )
    # A larger gap will do if closing it no longer moves x, and not just because a band's rounding
    # excused a long step.
    is_at_rest = last.is_still & (result.estimate.errors.forward <= AT_REST)
    is_closed = ((found.gap <= 1) | (found.gap <= AT_REST) & is_at_rest) & last.is_snug
    residual = jnp.hypot(subproblem.residual(point), norm(last.gap))
    # The envelopes must have the values of the functions themselves, and the constraints must hold.
    moved = 2 * result.linearisation.model.force @ jnp.abs(point.x - result.point.x)
    is_faithful = (
        jnp.abs(point.value - result.point.value)
        <= found.apart + moved + AT_REST * result.ray.noise
    )
    holds = everywhere(subproblem.slack_error(point) <= _leeway(context, last))
    if stop.tol is not None:
        meets_tol = schedules.is_solved(result) & (residual <= stop.tol)
        is_near = found.gap <= MARGIN * SHORT / promised_accuracy(tolerance.dtype)
        is_closed = jnp.where(meets_tol, is_near | is_closed, is_closed & last.is_still)
        holds |= meets_tol
    is_closed &= ~found.is_outgrown & (is_faithful | result.is_rough) & holds
    # Early rounds lie as far out as the start does. That must not be what x is measured against.
    seen, force = jnp.maximum(task.warm.seen, jnp.abs(last.x)), result.linearisation.model.force
    forgets = views.is_dwarfed(subproblem, point, force, seen, last.seen)
    forgets &= is_closed & ~result.is_rough  # A rough x may be a zero that is not yet exact.
    last, is_closed = last._replace(seen=jnp.where(forgets, seen, last.seen)), is_closed & ~forgets

    # Only a convex kink under load needs a slope between those of its sides.
    def take_sides(_: object) -> tuple[Array, Array]:
        slopes, is_tied = views.sides(views.kinks_of(subproblem), view, state.looks)
        # Once x is still, an unloaded kink keeps its envelope's slope, or the two could alternate.
        is_sided = (side < 0) | (side == 0) & ~last.is_still | state.is_blind
        return jnp.where(is_sided, slopes, last.slopes), largest(is_tied & (side < 0))

    needs_sides = found.is_concave | found.is_adrift | state.is_blind
    slopes, is_on_ridge = once_if(needs_sides, take_sides, (last.slopes, jnp.array(False)))
    # On a concave kink, x is a minimiser only if it stays put whichever side's slope is taken.
    looks_again = is_closed & is_on_ridge & (last.is_still | (state.looks == 0))
    looks = jnp.where(looks_again, state.looks + 1, 0)
    is_closed &= ~is_on_ridge | (looks > _LOOKS)

    error = jnp.where(is_closed & ~result.is_rough, 0, jnp.full_like(residual, jnp.inf))
    written = _Written(point, error, residual, found.gap, found.value_error)
    is_done = _as_written(result, written, stop.tol).verdict.status == Status.CONVERGED.value
    outcome = Outcome(
        result, last.gap / tolerance, last.change, is_closed, is_done, ~found.is_concave, can_widen
    )
    schedule, is_over = schedules.advance(state.schedule, context, outcome)
    last = last._replace(result=result._replace(work=result.work.plus(gradients=1)))
    state = state._replace(last=last, written=written, schedule=schedule)
    return state._replace(looks=looks, is_over=is_over), slopes


def _leeway(context: Context, last: _Round) -> Array:
    """Of each constraint as written, less the part that it owes to sizes which are only borrowed.

    A kink that bears no load cannot convert units, so it may lend a variable far too large a one.
    """
    leeway = backward.leeway(last.result.sizes)
    if not len(leeway):
        return leeway
    model = context.model(last.result)
    sizes = jnp.maximum(jnp.abs(last.x), last.seen), model.size
    own, whole = (abs(model.jacobian) @ size for size in sizes)
    return leeway * jnp.where((own > 0) & (own < whole), own / whole, 1)


def _onward(task: Task, state: _State) -> Task:
    """The next round's task. A later one has no prediction to doubt, so any value may start it."""
    result, is_first = state.last.result, state.schedule.rounds == 1
    warm = task.warm._replace(
        theta=task.theta, x=result.point.x, y=result.point.y, linearisation=result.linearisation,
        is_regular=jnp.array(False),
    )  # fmt: skip
    return task._replace(
        warm=select(is_first, task.warm, warm)._replace(seen=state.last.seen),
        guess=jnp.concatenate([state.last.x, result.point.y]),
        ceiling=jnp.where(is_first, task.ceiling, jnp.inf),
        work=result.work,
    )


def _update(
    subproblem: Subproblem, result: Iterate, bands: Bands, corners: Corners | None,
    is_convex: Array, last: _Round,
) -> _Round:  # fmt: skip
    """The multipliers' step: take the envelopes' slopes, and put variables on their own kinks."""
    kinks, is_solved = views.kinks_of(subproblem), schedules.is_solved(result)
    x, model = result.point.x, result.linearisation.model
    slopes = jnp.where(is_solved, views.slopes_at(subproblem, bands, x), bands.slopes)
    changes = jnp.maximum(jnp.abs(slopes - bands.slopes) - ROUNDING * np.finfo(x.dtype).eps, 0)
    is_inside = kinks.is_inside(slopes)
    seen = jnp.where(is_solved, jnp.maximum(last.seen, jnp.abs(x)), last.seen)
    size = views.sizes(x, seen, model.force).own
    tolerance = MARGIN * promised_accuracy(x.dtype) * size
    # An x of which only rounding error is left would set the next point's scale.
    is_dust = jnp.abs(x) <= jnp.maximum(
        AT_REST * tolerance, ROUNDING * model.rounding / model.metric
    )
    is_nothing = everywhere(is_dust) & is_solved & ~result.is_rough
    x = found = jnp.where(is_nothing, subproblem.project(jnp.zeros_like(x)), x)
    if corners is not None:
        held = is_inside & is_convex & (bands.widths > 0)
        # Where no force acts on a variable, only its curvature tells its unit from the others'.
        near = jnp.minimum(tolerance, variable_tolerance(x, model.metric))
        x = jnp.where(is_solved, views.onto_corners(subproblem, corners, x, held, near), x)
    moves = {"by_round": x - last.x, "by_corners": x - found}
    moved = measure({}, {name: jnp.abs(move) > tolerance for name, move in moves.items()})
    return _Round(
        result, x, slopes, bands.widths, kinks.length(bands.widths * changes),
        largest(jnp.where(is_inside, changes, 0)),
        is_solved & ~moved.by_round, is_solved & ~moved.by_corners,
        jnp.where(is_nothing, last.seen, seen),
    )  # fmt: skip
