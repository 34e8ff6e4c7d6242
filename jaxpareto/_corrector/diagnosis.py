"""Safeguards that find out why a point fails, so that its status gives a true reason."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._corrector.errors import SHRINKING
from jaxpareto._corrector.interface import Context, Iterate, Safeguard
from jaxpareto._corrector.judge import AT_REST, PATIENCE
from jaxpareto._jaxpr.derivatives import linearize
from jaxpareto._kkt.interface import Effort, System
from jaxpareto._numerics.precision import WORST, epsilon, flat_shift, variable_tolerance
from jaxpareto._numerics.vectors import (
    combine,
    everywhere,
    finite,
    irregular,
    largest,
    norm,
    once_if,
    select,
    totals,
    unit,
)
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_SHARE = 0.1  # A part of a step or of a violation that is this large, beside the whole, counts.
_STIFFER = 100  # So that the penalty's whole range takes a few steps.
_LONG_MOVE = 30  # In sizes of x. A convex violation that outlasts it is not due to the start.
_RUNAWAY_STEPS = 8  # So many outward steps that never shrink are more than a far start explains.
_LONG_RUN = 50  # To follow a tail for so many shows that it has no end nearby.
_ESCAPED = 1e15  # x has grown by this factor, which leaves no digit of where it began.
_SOARED = 1e4  # Steps that a shift holds back cannot grow x by this factor, unless nothing resists.
_FAR = 1e3  # In sizes of x: where to look for a rise. Farther on, the heading's own error shows.
_PURGES = 8  # Each divides a stiff part of a direction by its curvature over the shift.
_CLEAR = 5  # Curvature or a violation is real if it is this many times its error.


@dataclass(frozen=True)
class Infeasibility(Safeguard):
    """Steps that leave constraints violated, as when those are nearly parallel or inconsistent.

    It stiffens the penalty, and counts the steps that even the stiffest cannot help.
    """

    def init(self, context: Context) -> Array:
        return jnp.int32(0)

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: Array
    ) -> tuple[Iterate, Array]:
        subproblem, point, step = context.subproblem, now.point, now.linearisation.step
        if not subproblem.constraint_count:
            return now, memory
        model, eps = context.model(now), epsilon(point.x.dtype)
        lengths, reach = model.constraint_norms, abs(model.jacobian)
        lengths = jnp.where(lengths > 0, lengths, eps * jnp.abs(point.constraints))
        ends = point.constraints, point.constraints + model.jacobian @ (step.x - point.x)
        violations = list(map(subproblem.violation, ends))
        noise = AT_REST * eps * (reach @ jnp.abs(point.x))
        before, after = (norm(jnp.where(v > noise, v / lengths, 0)) for v in violations)
        left = jnp.where(before > 0, after / before, 0)

        least: Array | float = context.kkt.softness(point.x.dtype)[2]
        # Only what acts on free variables swamps their curvature.
        if subproblem.bounds is not None:
            free = jnp.where(step.working.side == 0, 1 / model.metric, 0)
            shares = jnp.where(step.working.stiffness > 0, model.jacobian**2 @ free / lengths**2, 0)
            least *= jnp.where(jnp.max(shares) > 0, jnp.maximum(jnp.max(shares), eps ** (1 / 2)), 1)
        is_vain = (left > 0.999) & (now.softness <= least) & ~step.working.indefinite
        softness = jnp.where(
            left > _SHARE, jnp.maximum(now.softness / _STIFFER, least), now.softness
        )
        tolerance = reach @ variable_tolerance(point.x, model.metric)
        is_clear = largest(violations[0] > jnp.where(left > 1 / 2, _CLEAR, AT_REST**2) * tolerance)
        is_farkas = _is_farkas_point(context, last, now)
        if subproblem.degrees.constraints <= 1:  # The model is then true, however long its step.
            is_farkas &= left > _SHARE
        is_vain |= is_clear & is_farkas
        count = jnp.where(is_vain, memory + 1, 0)
        is_cornered = count >= PATIENCE
        # A stall shows it too, if the step or the multipliers say that no move would help.
        is_stalled = (now.estimate.trend.stagnant >= PATIENCE) & is_clear
        is_infeasible = is_cornered | is_stalled & ((left > 1 / 2) | is_farkas)
        # The step itself may have failed, as on a singular model. A plain projection tells.
        pull = (subproblem.project_multipliers(point.constraints) / lengths**2) @ model.jacobian
        descent = subproblem.free_gradient(point._replace(gradient=finite(pull))) / model.metric
        move = subproblem.within_reach(point.x, before**2 / (pull @ descent) * descent)
        eased = subproblem.violation(point.constraints - model.jacobian @ move)
        is_infeasible &= is_farkas | ~(
            norm(jnp.where(eased > noise, eased / lengths, 0)) < before / 2
        )
        # A solved point shows that they can all hold, and a jump hides what a step could do.
        is_infeasible &= ~context.task.warm.is_solved & subproblem.is_smooth
        # Multipliers whose squares overflow have drowned the model that all this is read from,
        # and so has a shift that is stiffer than the penalty.
        is_infeasible &= jnp.isfinite(largest(point.y) ** 2) & (step.working.shift * least < 1)
        now = now.with_findings(is_stuck=is_cornered, is_infeasible=is_infeasible)
        return now._replace(softness=softness), count


def _is_farkas_point(context: Context, last: Iterate, now: Iterate) -> Array:
    """Whether x is at rest, with a violation y·constraints that no long move could remove.

    Between curved constraints that cannot all hold, each linear model still has a solution, and
    only the multipliers show it: they grow until their forces cancel each other.
    """
    point, model = now.point, context.model(now)
    pull = context.subproblem.free_gradient(point._replace(gradient=point.y @ model.jacobian))
    is_at_rest = everywhere(jnp.abs(point.x - last.point.x) <= _SHARE * model.size)
    return is_at_rest & (_LONG_MOVE * jnp.abs(pull) @ model.size < point.y @ point.constraints)


class _Run(NamedTuple):
    steps: Array  # That led outward without shrinking.
    size: Array  # Of x when they began.
    first: Array  # Of x after the first Newton step.


@dataclass(frozen=True)
class Divergence(Safeguard):
    """Steps that lead outward and never shrink: is there no minimiser, or only a far one?"""

    def init(self, context: Context) -> _Run:
        return _Run._make([jnp.zeros((), context.task.guess.dtype)] * 3)

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: _Run
    ) -> tuple[Iterate, _Run]:
        (errors, trend, history, gradient, *_), x = now.estimate, now.point.x
        # A gradient this near the least number is about to vanish.
        fades = (gradient > 0) & (gradient < 1e8 * jnp.finfo(x.dtype).tiny)
        moves = history.move, last.estimate.history.move, x - last.point.x
        length, last_length, moved, size, next_size, seen, underflows = totals(
            largest=[*moves, x, now.linearisation.step.x, context.task.warm.seen, fades]
        )
        is_outward = ~(length < SHRINKING * last_length) & (next_size > size + _SHARE * length)
        is_outward &= (moved > 0) | ~last.ray.is_step
        run = _Run(
            jnp.where(is_outward, memory.steps + 1, memory.steps / 2),
            jnp.where(memory.steps < 1, next_size, memory.size),
            jnp.where(memory.first > 0, memory.first, next_size),
        )
        is_diverging, is_noise = run.steps >= _RUNAWAY_STEPS, errors.noise <= 1
        has_soared = (size > _ESCAPED * jnp.maximum(jnp.maximum(seen, run.first), 1)) | is_noise & (
            size > _SOARED * run.size
        )
        has_stopped = trend.is_spent | (trend.stagnant >= PATIENCE)
        is_tail = underflows | has_stopped & (run.steps >= _LONG_RUN)
        is_endless = is_diverging & (has_soared | is_tail)
        is_endless = once_if(is_endless, lambda _: _goes_on(context, now, has_soared), is_endless)
        assert now.findings is not None
        is_cornered = now.findings.is_stuck if context.subproblem.constraint_count else np.False_
        return now.with_findings(
            is_stuck=is_cornered | is_diverging & (is_noise | underflows),
            is_diverging=is_diverging,
            is_endless=is_endless,
            is_infeasible=now.findings.is_infeasible & (is_cornered | ~is_diverging),
        ), run


def _goes_on(context: Context, now: Iterate, has_soared: Array) -> Array:
    """Whether no bound lies in the way of x, and nothing rises far ahead.

    If x has soared, it is far enough itself. But it may have got there by leaving the constraints.
    """
    subproblem, point, move = context.subproblem, now.point, now.estimate.history.move
    model = context.model(now)
    is_real = jnp.abs(move) > variable_tolerance(point.x, model.metric)
    heading, is_open = jnp.where(is_real, move, 0) / largest(move), jnp.array(True)
    if subproblem.bounds is not None:
        is_walled = jnp.isfinite(jnp.where(heading > 0, *subproblem.bounds[::-1]))
        is_open = largest(~is_walled & (jnp.abs(heading) > _SHARE))
    far = subproblem.project(point.x + _FAR * largest(point.x) * heading)
    f, constraints = subproblem.values(far)
    # An objective with no weight may overflow there.
    f = jnp.where(point.weights > 0, f, point.f)
    value, _ = subproblem.scalarisation.blend(f, subproblem.theta)
    noise = epsilon(move.dtype) ** (1 / 2) * jnp.abs(point.value) + now.ray.noise
    constraints, way = select(
        has_soared, (point.constraints, model.size), (constraints, far - point.x)
    )
    holds = everywhere(
        subproblem.violation(constraints) <= abs(model.jacobian) @ jnp.abs(way) / _FAR
    )
    return is_open & holds & (has_soared | (value <= point.value + noise) & largest(is_real))


@dataclass(frozen=True)
class OutOfRange(Safeguard):
    """Units or multipliers so extreme that the model overflows, whatever the functions are."""

    def finish(self, context: Context, now: Iterate) -> Iterate:
        assert now.findings is not None
        model, limits = now.linearisation.model, jnp.finfo(now.point.x.dtype)
        findings, trend = now.findings, now.estimate.trend
        # The functions are finite at a point that was accepted, so it is the step that is not.
        has_burst = ~trend.is_finite & (now.steps >= 0) & context.task.is_hard
        # Beyond this, a square leaves no room for the penalty's stiffness.
        most = limits.max ** (1 / 2) * limits.eps ** (1 / 4)
        force = model.force
        if context.subproblem.constraint_count:
            # Runaway multipliers are not the units' fault, nor is a pole that they press x against.
            own = combine(now.point.weights, jnp.abs(model.gradients))
            force = jnp.where(largest(own) < limits.eps * largest(force), 0, own)
        overflows = ~everywhere((force <= most) & (model.size <= most))
        is_lost = overflows & ~now.verdict.is_usable & ~findings.is_diverging
        is_lost &= context.task.is_hard & (trend.stagnant >= PATIENCE) | has_burst
        return now.with_trend(is_finite=trend.is_finite | has_burst).with_findings(
            is_stuck=findings.is_stuck | has_burst, is_imprecise=findings.is_imprecise | is_lost
        )


@dataclass(frozen=True)
class Flatness(Safeguard):
    """A Hessian that rounding leaves singular: is it truly flat there, or only very soft?

    Along a flat direction every x is optimal. Along a soft one, x may be far from the minimiser.
    Products with each objective's own Hessian show curvature far below what their sum can hold.
    """

    def finish(self, context: Context, now: Iterate) -> Iterate:
        assert now.findings is not None
        errors, working = now.estimate.errors, now.linearisation.step.working
        is_critical = now.verdict.is_critical & ~working.indefinite
        is_held_back = working.shift == flat_shift(working.shift.dtype)
        is_held_back &= ~now.findings.is_infeasible & (now.estimate.unmet <= 1)
        is_doubtful = (
            context.task.is_hard & (is_critical | is_held_back) & ~(errors.rounding <= WORST)
        )
        if now.is_rough is not None:
            is_doubtful &= ~now.is_rough
        is_soft = once_if(is_doubtful, lambda _: _is_soft(context, now, is_critical), is_doubtful)
        is_flat, trend = is_doubtful & ~is_soft & is_critical, now.estimate.trend
        rounding, curvature = select(is_flat, (WORST, 0.0), (errors.rounding, errors.curvature))
        now = now.with_errors(rounding=rounding, curvature=curvature)
        is_level = trend.is_level | is_flat & (errors.curvature > 0)
        return now.with_findings(is_imprecise=is_soft).with_trend(is_level=is_level)


def _is_soft(context: Context, now: Iterate, is_critical: Array) -> Array:
    """Whether the direction of least curvature has any that is real.

    Away from a stationary point only a quadratic's counts, as another's may fade, like a tail's.
    """
    point, kkt, was = now.point, context.kkt, now.linearisation.step.working
    subproblem, dtype = context.subproblem.holding(point), point.x.dtype
    _, product = linearize(
        lambda x: subproblem.evaluate(x, point.y).gradient, point.x, subproblem.problem.program.mode
    )
    model = kkt.bind(subproblem, now.linearisation.model, point.x, product)
    root, eps = jnp.sqrt(model.metric), epsilon(dtype)
    working = was._replace(shift=jnp.full_like(was.shift, flat_shift(dtype)))
    system = System.of(model, working)
    working = working._replace(factor=kkt.factor(system, working.factor)[0])

    def purge(_: Array, direction: Array) -> Array:
        """The next one removes what an inexact solve leaves."""
        pushes = product(direction), model.jacobian @ direction
        return (
            unit(root * (direction + kkt.solve_on(model, working, *pushes, Effort(1e-3)).move))
            / root
        )

    generic = unit(system.on_free(irregular(len(root), dtype))) / root
    softest = lax.fori_loop(0, _PURGES, purge, generic)
    lengths = np.array([1.0, 1.37, 0.73, 1.19], dtype)  # Each rounds in its own way.
    directions = jnp.stack([generic, *(length * softest for length in lengths)])
    # A multiplier that the next step would all but remove is zero, and lends no curvature.
    y = jnp.where(jnp.abs(now.linearisation.step.y) > _SHARE * jnp.abs(point.y), point.y, 0)
    bends = _curvatures(subproblem, point._replace(y=y), directions)
    usual, bends = jnp.abs(bends[0]), bends[1:] / lengths[:, None] ** 2

    # A flat direction's own rounding meets a few squared ulps of curvature. A set of minimisers
    # may also be curved, and then x's error shows as some tens of times as much.
    degrees = np.array([*subproblem.degrees.objectives, subproblem.degrees.constraints])
    error = norm(subproblem.free_gradient(point) / root) / norm(root * model.size)
    least = jnp.where(degrees <= 2, 10 * eps**2, 30 * (eps + error))
    is_real = jnp.abs(bends[0]) > least * usual + _CLEAR * jnp.ptp(bends, axis=0)
    real = jnp.where(is_real & (is_critical | (degrees <= 2)), bends[0], 0)
    is_unknown = ~jnp.all(jnp.isfinite(bends)) | jnp.all(softest == 0)
    # The shift may be left from a smaller working set, and this one allows no direction at all.
    crosses = jnp.abs(model.jacobian @ softest) > _SHARE * model.constraint_norms
    is_pinned = jnp.any(crosses & (working.stiffness > 0)) & (was.shift > 0)
    # Real curvatures may still cancel, as on a ring of minimisers.
    is_curved = (jnp.sum(real) > jnp.sum(jnp.abs(real)) / 2) & ~is_pinned
    return is_curved | is_unknown & is_critical


def _curvatures(subproblem: Subproblem, point: Point, directions: Array) -> Array:
    """For each direction, a row: that of each weighted objective, and of y·constraints."""

    def along_each(part: Array) -> Array:
        def gradient(x: Array) -> Array:
            shares = part[:-1] * point.weights, part[-1] * point.y
            return jax.vjp(subproblem.values, x)[1](shares)[0]

        _, linear = linearize(gradient, point.x, subproblem.problem.program.mode)
        return lax.map(lambda v: jnp.vdot(v, finite(linear(v))), directions)

    return lax.map(along_each, jnp.eye(len(point.f) + 1, dtype=point.x.dtype)).T
