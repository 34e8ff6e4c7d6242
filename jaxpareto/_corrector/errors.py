"""Estimate a point's errors, as numbers for the judge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._corrector.judge import AT_REST, HIDDEN_NOISE, PATIENCE, Errors, Trend
from jaxpareto._kkt.interface import Arrival, KKTSolver, Linearisation, System
from jaxpareto._kkt.model import rounding_by_weights
from jaxpareto._kkt.operators import diagonal
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import (
    MARGIN,
    ROUNDING,
    WORST,
    epsilon,
    flat_shift,
    promised_accuracy,
    variable_tolerance,
)
from jaxpareto._numerics.vectors import largest, measure, totals
from jaxpareto._scalarisation.subproblem import Point, Subproblem

SHRINKING = 0.9  # Steps that shrink by less than this ratio are not converging.
CANCELLED = 1e-3  # A gradient this small beside its terms shows that they balance.
_VANISHED = 1e-5  # A variable this far below its accuracy, at its largest so far, is zero.
_TYPICAL = 0.25  # Rounding errors seldom pass this share of their bound, and never all at once.
_REAL_MOVE = 64  # In ulps. A shortened step that changes x by less has got nowhere.
_TURNING = 0.25  # A step that changes the log of a weight by more is far from the solution.
_CREEPING, _MANY_STEPS = 0.3, 8  # Steps shrink this slowly, this late, only if curvature vanishes.


class History(NamedTuple):
    """What the estimates remember of a point's steps."""

    move: Array  # The last Newton step.
    travel: Array  # How far each variable went in its first.
    residual: Array  # The least so far.


class Estimate(NamedTuple):
    errors: Errors  # Its backward error is still to be found, from the last three.
    trend: Trend
    history: History
    gradient: Array  # The size of the Lagrangian's, less what bounds bear.
    size: Array  # Of each variable. If it is mere rounding error, that which the value suggests.
    unmet: Array  # The violation that the Newton step would leave, over what is allowed.


def estimate(
    subproblem: Subproblem, kkt: KKTSolver, point: Point, at: Linearisation, arrival: Arrival,
    last: Estimate, is_whole_move: Array,
) -> Estimate:  # fmt: skip
    """At the `point` that the model is of. `is_whole_move` says that no line search cut it."""
    x, model, working, history = point.x, at.model, at.step.working, last.history
    move, accuracy, eps = at.step.x - x, promised_accuracy(x.dtype), epsilon(x.dtype)
    size, length = jnp.abs(x), jnp.abs(move)
    gradient = jnp.abs(subproblem.free_gradient(point))
    tolerance = variable_tolerance(x, model.metric)
    # Where the solution is exactly zero, no relative accuracy is ever reached. Terms that cancel
    # inside a function may even hold x at their rounding error, and they are about as large as it.
    # So a variable counts as zero if it has been tiny for two steps, and is still far from settled.
    reach, scale = size + length, jnp.maximum(arrival.seen, history.travel)
    vanished = reach + jnp.abs(arrival.previous.x) <= _VANISHED * accuracy * scale
    is_unsettled, ulps = length >= (1 - SHRINKING) * size, ROUNDING * eps
    # The start may be what makes it look tiny. So its step must gain nothing, or the whole value.
    value, (gain,) = jnp.abs(point.value), totals([gradient * length])
    vanished &= is_unsettled & ((gain <= accuracy * value) | (gain >= value / 2))
    # It is noise if all of it changes the value by no more than an error of some ulps would.
    natural = jnp.sqrt(value / model.metric)
    is_noise = reach <= ulps * natural
    own_size = jnp.where(is_noise, natural + model.size, model.size)
    if not subproblem.constraint_count:  # The metric may be borrowed, but the gradient is not.
        is_noise |= is_unsettled & (gradient * reach <= ulps**2 * value)
    if subproblem.bounds is not None:
        # A function may be undefined on a bound that x all but meets.
        is_pressed = working.side * point.gradient < 0
        gradient = jnp.where(is_pressed & (vanished | (length <= tolerance)), 0, gradient)
    is_present = ~vanished
    worst = {
        "forward": jnp.where(vanished, 0, move / tolerance),
        "noise": ratio(gradient, model.rounding),
        "length": move,
        "last_length": history.move,
        "is_solid": ~(is_noise | vanished),
        "is_pulled": (gradient > CANCELLED * model.force + model.rounding) & is_present,
        "has_moved": jnp.abs(x - arrival.previous.x) > _REAL_MOVE * eps * size,
    }
    if not kkt.is_exact:
        worst["is_present"] = is_present
    if arrival.tol is not None:
        worst["size"] = jnp.maximum(size, arrival.seen)
    is_blended = not subproblem.scalarisation.is_linear and arrival.tol is None
    if is_blended:  # The weights in force can change far faster than x.
        lagging = gradient > MARGIN * accuracy * model.force + model.rounding
        worst["lags"] = lagging & (model.force > 2 * gradient)
    found = measure({"overlap": move * history.move * model.metric}, worst)

    forward, noise, unmet = found.forward, found.noise, last.unmet
    if not kkt.is_exact:
        forward = jnp.maximum(forward, jnp.where(found.is_present, at.doubt / accuracy, 0))
    if subproblem.constraint_count:
        tolerance = jnp.where(vanished, jnp.maximum(tolerance, size), tolerance)
        more, slack_noise, unmet = _constraint_errors(subproblem, point, at, tolerance)
        forward, noise = jnp.maximum(forward, more), jnp.maximum(noise, slack_noise)
    step, rounding = attainable(kkt, x, _at_fixed_weights(subproblem, at))
    if subproblem.is_abrupt and not kkt.is_exact:
        # An estimated diagonal misses much of a band's rounding, as a step of a few ulps shows.
        noise = jnp.where(step <= _REAL_MOVE * eps, noise / HIDDEN_NOISE, noise)
    is_blurred = noise <= HIDDEN_NOISE
    is_shifted, shrinks = working.shift > 0, found.length < SHRINKING * found.last_length
    creeps = (found.length > _CREEPING * found.last_length) & (found.overlap > 0)
    is_telling = arrival.steps > _MANY_STEPS
    if kkt.is_exact and not subproblem.is_abrupt:  # One true step tells, by Kantorovich's theorem.
        is_true = (arrival.share == 1) & ~is_blurred
        is_telling |= is_true & at.is_examined if kkt.lags else is_true
    is_flat = is_shifted | creeps & is_telling
    is_level = _is_quadratic_here(subproblem, point)
    if subproblem.is_on_switch is not None:  # Only values can tell a minimum there.
        is_on_one = subproblem.is_on_switch(x)
        is_flat, is_level = is_flat | is_on_one, is_level & ~is_on_one
    curvature = jnp.where(working.indefinite, -1, (~is_flat).astype(x.dtype))
    if _blends_a_linear_programme(subproblem):
        curvature, rounding = jnp.maximum(curvature, 0), jnp.fmin(rounding, WORST)
    residual = history.residual if arrival.tol is None else subproblem.residual(point)
    errors = Errors(forward, step + at.doubt, unmet, noise, rounding, curvature, residual)

    wavers = (found.overlap <= 0) & ((forward < AT_REST**2) | errors.is_noise) | ~found.is_solid
    wavers |= is_blurred
    is_stuck = ~shrinks & wavers | ~(is_whole_move | found.has_moved) | (noise <= 1)
    if arrival.tol is not None:  # A tiny variable may still gain while the others are at rest.
        is_stuck &= residual >= SHRINKING * history.residual
        history = history._replace(residual=jnp.minimum(residual, history.residual))
    # A fruitful step forgives little, since noise makes some look so.
    stagnant = jnp.where(is_stuck, last.trend.stagnant + 1, SHRINKING * last.trend.stagnant)
    # Next to a singularity, steps are short but grow. A large shift shortens them too.
    is_free = (working.shift <= flat_shift(x.dtype)) | working.indefinite
    is_converging = (shrinks | ~found.is_pulled) & is_free
    if is_blended:
        is_converging &= ~found.lags | (last.errors.forward <= 1)
        # Down the side of a sharp blend, as beside a pole, each short step changes a weight by e.
        is_converging &= subproblem.scalarisation.turn(model.gradients @ move) < _TURNING
    trend = last.trend._replace(stagnant=stagnant, is_converging=is_converging, is_level=is_level)
    if arrival.tol is not None:
        trend = trend._replace(is_near=is_free & (found.length <= MARGIN * WORST * found.size))
    # An x of which only rounding error is left can get no better.
    is_dust = ~found.is_solid & (stagnant >= PATIENCE)
    errors = errors._replace(forward=jnp.where(is_dust, 0, forward))
    if kkt.lags:  # A step from an old Hessian proves nothing where curvature must be examined.
        is_proof = at.is_examined | ~arrival.must_examine
        void = {name: jnp.where(is_proof, getattr(errors, name), jnp.inf) for name in _BY_THE_STEP}
        errors = errors._replace(**void)
    return Estimate(errors, trend, history._replace(move=move), gradient, own_size, unmet)


_BY_THE_STEP = "forward", "step", "noise"


def ratio(error: Array, allowed: Array) -> Array:
    """No error at all passes, even where none is allowed."""
    return jnp.where(error == 0, 0, error / allowed)


def _constraint_errors(
    subproblem: Subproblem, point: Point, at: Linearisation, tolerance: Array
) -> tuple[Array, Array, Array]:
    """The forward error of the constraints and multipliers, their noise, and a backward error.

    Noise may excuse a violation, but not one that the Newton step makes no attempt to remove.
    """
    model, x, slack = at.model, jnp.abs(point.x), subproblem.slack_error(point)
    reach, accuracy = abs(model.jacobian), promised_accuracy(x.dtype)
    left = subproblem.violation(point.constraints + model.jacobian @ (at.step.x - point.x))
    terms = reach @ x
    forward, noise, backward = totals(largest=[
        ratio(slack, reach @ tolerance),
        ratio(slack, ROUNDING * epsilon(x.dtype) * terms),
        ratio(left, accuracy * (terms + WORST * (reach @ model.size))),
    ])  # fmt: skip
    unbalanced = (at.step.y - point.y) @ model.jacobian
    unbalanced = System.of(model, at.step.working).on_free(unbalanced)  # A bound bears the rest.
    allowed = MARGIN * accuracy * model.force + model.metric * tolerance + model.rounding
    return jnp.maximum(forward, largest(unbalanced / allowed)), noise, backward


def _at_fixed_weights(subproblem: Subproblem, at: Linearisation) -> Linearisation:
    """Rounding in a blend's weights moves x along the front, and those weights are reported."""
    if subproblem.scalarisation.is_linear:
        return at
    rounding = at.model.rounding - rounding_by_weights(subproblem, at.model.force)
    return at._replace(model=at.model._replace(rounding=rounding))


def attainable(kkt: KKTSolver, x: Array, at: Linearisation) -> tuple[Array, Array]:
    """The Newton step, and the gradient's rounding error over the least curvature.

    Each is a share of x: the larger of that in the user's units and that in the metric.
    """
    model, vector, move, tiny = at.model, at.eigenvector, at.step.x - x, jnp.finfo(x.dtype).tiny
    entries, longest = kkt.resolution(model, at.step.working)
    # An x near zero is measured against a share of the way to where the forces on it end.
    root, scale = jnp.sqrt(model.metric), jnp.abs(x) + MARGIN * model.force / model.metric
    vectors = {
        "gain": vector,
        "noise": vector * (_TYPICAL * model.rounding / root),
        "entries": vector * jnp.sqrt(entries / model.metric),
        "curved": jnp.where(diagonal(model.hessian) != 0, vector, 0),
        "step": root * move,
        "size": root * scale,
        "plain_vector": vector / root,
        "plain_step": move,
        "plain_size": scale,
    }
    squared = measure({name: each * each for name, each in vectors.items()})
    size, plain_size, gain = squared.size + tiny, squared.plain_size + tiny, jnp.sqrt(squared.gain)
    step = jnp.sqrt(jnp.maximum(squared.step / size, squared.plain_step / plain_size))
    plain_noise = squared.noise * (squared.plain_vector / squared.gain)
    hidden = jnp.maximum(squared.noise / size, plain_noise / plain_size)
    hidden = jnp.where(gain > 0, jnp.sqrt(hidden), 0)
    # Curvature is known only if it stands clear of the matrix's own rounding.
    is_known = (ROUNDING * epsilon(x.dtype) * squared.entries <= gain) & (gain < longest)
    # Under a shift, x is determined only along variables that have no curvature at all. Any x is
    # optimal there. Next to any other singular Hessian, a safeguard may yet show the same.
    is_bare, is_shifted = squared.curved <= CANCELLED * squared.gain, at.step.working.shift > 0
    hidden = jnp.where(is_shifted & ~(hidden <= WORST), WORST, hidden)
    return step, jnp.where(jnp.where(is_shifted, is_bare, is_known), hidden, jnp.inf)


def _blends_a_linear_programme(subproblem: Subproblem) -> bool:
    """Every stationary point is then optimal for its weights. All curvature is the blend's own."""
    degrees = subproblem.local_degrees
    is_linear = max(*degrees.objectives, degrees.constraints) <= 1 and subproblem.hidden is None
    return is_linear and not subproblem.scalarisation.is_linear


def _is_quadratic_here(subproblem: Subproblem, point: Point) -> Array:
    """Whether all that acts is at most quadratic, so that no curvature means none nearby."""
    degrees = subproblem.local_degrees
    if min(degrees.objectives) > 2:
        return jnp.array(False)
    is_weighted = point.weights > 0
    is_curved: Values = np.array(degrees.objectives) > 2
    if not subproblem.scalarisation.is_linear:
        # A blend of several quadratics need not be convex.
        is_curved = is_curved | (np.array(degrees.objectives) > 1) & (
            jnp.count_nonzero(is_weighted) > 1
        )
    is_curved = jnp.any(is_weighted & is_curved)
    if degrees.constraints > 1:
        is_curved |= jnp.any(subproblem.is_equality | (point.y != 0))
    return ~is_curved


def relative_error(errors: Errors) -> Array:
    """Of x, in one number that is free of units."""
    accuracy = promised_accuracy(errors.forward.dtype)
    return jnp.fmin(MARGIN * accuracy * errors.forward, errors.step)


def unknown(x: Array) -> Estimate:
    """Before the first step."""
    zero, none, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.array(False)
    errors = Errors._make([jnp.full_like(zero, jnp.inf)] * len(Errors._fields))
    trend = Trend(zero, no, no, no, no, ~no)
    return Estimate(errors, trend, History(none, none, errors.step), none, none, zero)
