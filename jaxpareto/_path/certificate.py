"""The one test that may call a point converged.

A point is judged by its Newton step, which estimates its error, and by the error that rounding
could hide along its softest direction. A point between such points is judged by its gradient,
against the allowance that their curvature sets: see `accuracy.excess`.
"""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg.sparse import Sparse
from jaxpareto._linalg.unformed import Unformed
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._numerics.vectors import everywhere, largest, measure, totals
from jaxpareto._path.accuracy import (
    MARGIN,
    SHORT,
    WORST,
    attainable,
    leeway,
    variable_tolerance,
)
from jaxpareto._path.curvature import Insight
from jaxpareto._path.face import flat_shift, matrix
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.settings import Settings

_VANISHED = 1e-5  # A variable this far below its accuracy, at its largest on the path, is zero.
SHRINKING = 0.9  # Steps that shrink by less than this ratio are not converging.
_CANCELLED = 1e-3  # A gradient this small beside its terms shows that they balance.
_OPPOSED = 2  # Terms this much larger than their sum pull against each other.
_CLEAR_OF_BOUND = 0.1  # Curvature holds for this share of the way to a bound.
# In tolerances. Steps that go back and forth leave x as good as can be; and how long they may be.
_AT_REST, _WAVERING = 1e2, 1e4
_HIDDEN_NOISE = 30  # Terms that cancel inside a function can make its noise this much larger.
PATIENCE = 3  # So many fruitless steps are no accident.
_FORGETTING = 0.9  # A fruitful step forgives little, since noise makes some look so.
_NEAR = 1e-3  # Under a tolerance, a longer step than this beside x may be down an endless slope.
_CREEPING, _MANY_STEPS = 0.3, 8  # Steps shrink this slowly, this late, only if curvature vanishes.
_UNBALANCED = 1e-2  # The most gradient beside its terms, whatever the Newton step says.
_ACTS = 1e3  # A multiplier acts on a variable if its force is this many times the rounding error.
_NEAR_ZERO = 1e-2  # A variable at zero may be off by the accuracy of this share of its size.
_OWN_PULL = 10  # A variable's own objectives count this much more than those of the others.


class Trend(NamedTuple):
    """What the certificate remembers of a point's steps so far."""

    move: Array  # The last Newton step.
    stagnant: Array  # How many went back and forth, or nowhere, without shrinking.
    pull: Array  # The strongest that the objectives have had on each variable, under constraints.
    residual: Array  # The least so far, under a tolerance.
    settled: Array  # Whether x is as good as this precision allows, whatever the tolerance.


def no_trend(family: Family, x: Array) -> Trend:
    zero, pull = jnp.zeros((), x.dtype), jnp.zeros(len(x) * (family.constraint_count > 0), x.dtype)
    return Trend(jnp.zeros_like(x), zero, pull, zero + jnp.inf, jnp.array(False))


class Verdict(NamedTuple):
    stationary: Array  # As nearly as was asked.
    is_flat: Array  # Whether second derivatives cannot tell a minimum here from a saddle.
    is_determined: Array  # Whether rounding hides no error that matters.
    trend: Trend
    tolerance: Array
    at_rounding: Array


def certify(
    family: Family, settings: Settings, point: Point, insight: Insight, trend: Trend,
    seen: Array, moved: Array, steps: Array,
) -> Verdict:  # fmt: skip
    """`seen` holds the largest size of each variable on the path; `moved`, whether x just did."""
    model, face, move = insight.model, insight.step.face, insight.step.x - point.x
    found = _inspect(family, settings, point, insight, trend, seen)
    blur, step, is_bare = attainable(model, point.x, move, insight.soft, face.stiffness)
    error, step, is_shifted = found.error, step + insight.doubt, face.shift > 0
    # Next to a singular Hessian, the rescue may yet show that every x along it is optimal.
    is_determined = jnp.where(is_shifted, is_bare, blur <= WORST)

    shrinking = found.length < SHRINKING * found.last_length
    is_blur = step <= jnp.minimum(_HIDDEN_NOISE * blur, MARGIN * WORST)
    wavers = (found.overlap <= 0) & ((error < _WAVERING) | is_blur) | ~found.is_solid
    stuck, least = ~shrinking & wavers | ~moved | found.at_rounding, trend.residual
    if settings.tol is not None:  # A tiny variable may still gain while the others are at rest.
        residual = family.residual(point)
        stuck, least = stuck & (residual >= SHRINKING * least), jnp.minimum(residual, least)
    stagnant = jnp.where(stuck, trend.stagnant + 1, _FORGETTING * trend.stagnant)
    stalled = stagnant >= PATIENCE

    # A short step proves nothing next to a singularity, where steps grow instead of shrinking.
    damped = (face.shift > flat_shift(move.dtype)) & ~face.indefinite
    is_accurate = (error <= 1) & (shrinking | ~found.is_pulled) & ~found.is_squeezed & ~damped
    # Noise may keep the step from ever passing, though x is as good as can be.
    is_short = (step <= SHORT) & (~found.is_slack | (error < _AT_REST))
    is_spent = found.at_rounding & (is_short | is_shifted | ~is_determined)
    is_dust = ~found.is_solid & ~found.is_squeezed
    is_at_rest = stalled & ((error < _AT_REST) | is_blur & is_short | is_dust)
    stationary = settled = (is_accurate | is_spent | is_at_rest) & found.is_balanced
    if settings.tol is not None:
        near = (found.length <= _NEAR * found.size) & (step <= SHORT) & ~damped
        stationary = (residual <= settings.tol) & (near | stalled & is_short | settled)
    elif family.bend is not None:
        # Where the weights in force change far faster than x, the gradient needs one more step.
        stationary &= ~found.lags | trend.settled | (steps >= settings.max_steps)

    if family.is_smoothed:
        stationary, settled = (
            holds & _bears(family, model, point, stalled) for holds in (stationary, settled)
        )

    creeping = (found.length > _CREEPING * found.last_length) & (found.overlap > 0)
    is_flat = is_shifted | creeping & (steps > _MANY_STEPS)
    trend = Trend(move, stagnant, found.pull, least, settled)
    return Verdict(stationary, is_flat, is_determined, trend, found.tolerance, found.at_rounding)


def _bears(family: Family, model: Model, point: Point, stalled: Array) -> Array:
    """Whether the kinks' slopes balance the gradient.

    Inside a narrow band every Newton step is short, even from a kink that x ought to leave.
    """
    accuracy = promised_accuracy(point.x.dtype)
    share = jnp.where(stalled, accuracy ** (1 / 2), MARGIN * accuracy)  # Noise may hide in z.
    balances = jnp.abs(family.free_gradient(point)) <= share * model.force + model.rounding
    assert family.problem.bands is not None
    return everywhere(balances | (family.problem.bands.force == 0))


def _inspect(
    family: Family, settings: Settings, point: Point, insight: Insight, trend: Trend, seen: Array
) -> SimpleNamespace:
    """What the variables and constraints show, each summed up in one number."""
    x, model, move = point.x, insight.model, insight.step.x - point.x
    accuracy, noise = promised_accuracy(x.dtype), ROUNDING * jnp.finfo(x.dtype).eps
    gradient, tolerance = jnp.abs(family.free_gradient(point)), variable_tolerance(x, model.metric)
    # Where the solution is exactly zero, no relative accuracy is ever reached. Terms that cancel
    # inside a function may even hold x at their rounding error, and they are about as large as it.
    reach = jnp.abs(x) + jnp.abs(move)
    vanished = reach <= _VANISHED * accuracy * seen
    dust = reach <= noise * jnp.sqrt(jnp.abs(point.value) / model.metric)
    is_near_bound = jnp.zeros_like(dust)
    if family.bounds is not None:
        # A function may be undefined on a bound that x all but touches.
        is_pressed = insight.step.face.side * point.gradient < 0
        gradient = jnp.where(is_pressed & (vanished | (jnp.abs(move) <= tolerance)), 0, gradient)
        room = jnp.where(move > 0, x - family.bounds[0], family.bounds[1] - x)
        is_near_bound = jnp.abs(move) > _CLEAR_OF_BOUND * room + noise / 2 * jnp.abs(x)
    pulled = gradient > _CANCELLED * model.force + model.rounding
    lagging = gradient > MARGIN * accuracy * model.force + model.rounding
    found = measure(
        sums={"overlap": move * trend.move * model.metric},
        largest={
            "error": jnp.where(vanished, 0, move / tolerance),
            "length": move,
            "last_length": trend.move,
            "size": jnp.maximum(jnp.abs(x), seen),
            "is_present": ~vanished,
            "is_solid": ~(dust | vanished),
            "is_pulled": pulled & ~vanished,
            "is_squeezed": pulled & is_near_bound,
            "is_felt": ~(gradient <= model.rounding),
            "lags": lagging & (model.force > _OPPOSED * gradient),
        },
    )
    if settings.matrix_free:
        doubt = jnp.where(found.is_present, insight.doubt / accuracy, 0)
        found.error = jnp.maximum(found.error, doubt)
    found.at_rounding, found.is_balanced, found.is_slack = ~found.is_felt, np.True_, np.False_
    found.pull, found.tolerance = trend.pull, tolerance
    if family.constraint_count:
        found.tolerance = jnp.where(vanished, jnp.maximum(tolerance, jnp.abs(x)), tolerance)
        slack_error, found.is_slack = _constraint_errors(family, point, insight, found.tolerance)
        is_balanced, found.pull = _balance(family, model, point, gradient, trend.pull, vanished)
        holds = _are_met(family, model, point, move)
        found.error, found.is_balanced = jnp.maximum(found.error, slack_error), is_balanced & holds
        found.at_rounding &= ~found.is_slack & holds
    return found


def _are_met(family: Family, model: Model, point: Point, move: Array) -> Array:
    """Noise may excuse a violation, but not one that the Newton step makes no attempt to remove."""
    left = family.violation(point.constraints + model.jacobian @ move)
    reach = abs(model.jacobian) @ (jnp.abs(point.x) + _NEAR_ZERO * model.size)
    is_removable = left <= promised_accuracy(move.dtype) * reach
    return everywhere(is_removable & (family.violation(point.constraints) <= leeway(model)))


def _constraint_errors(
    family: Family, point: Point, insight: Insight, tolerance: Array
) -> tuple[Array, Array]:
    """The error of the constraints and multipliers, and whether the first is above rounding."""
    model, slack, limits = insight.model, family.slack_error(point), jnp.finfo(tolerance.dtype)
    reach = abs(model.jacobian)
    error, is_slack = totals(largest=[
        slack / (reach @ tolerance + limits.tiny),
        slack > ROUNDING * limits.eps * (reach @ jnp.abs(point.x)),
    ])  # fmt: skip
    unbalanced = (insight.step.y - point.y) @ model.jacobian
    unbalanced = matrix(model, insight.step.face).on_free(unbalanced)  # A bound bears the rest.
    allowed = MARGIN * promised_accuracy(slack.dtype) * model.force + model.metric * tolerance
    return jnp.maximum(error, largest(unbalanced / (allowed + model.rounding))), is_slack


def _balance(
    family: Family, model: Model, point: Point, gradient: Array, pull: Array, vanished: Array
) -> tuple[Array, Array]:
    """Whether the gradient is as small as a solution's must be, and the objectives' `pull`.

    Where a constraint's gradient vanishes its multiplier grows without limit. So does the Hessian,
    which then excuses any gradient. So rounding counts only if each multiplier acts far above it.
    """
    slopes = model.slopes if family.bend is None else point.weights[:, None] * model.slopes
    pull = jnp.maximum(pull, jnp.sum(jnp.abs(slopes), axis=0))
    # A variable that no objective feels, such as a slack, borrows the others' scale.
    felt = _OWN_PULL * pull + largest(pull * model.size) / model.size
    threshold = jnp.where(gradient == jnp.abs(point.gradient), _ACTS * model.rounding, jnp.inf)
    if isinstance(model.jacobian, Sparse | Unformed):
        acts = model.jacobian.passes(point.y, threshold)
    else:
        acts = largest(jnp.abs(point.y[:, None] * model.jacobian) > threshold[None])
    is_idle, is_active = totals(largest=[~acts & (point.y != 0), point.y != 0])
    enough = _UNBALANCED * model.force + promised_accuracy(pull.dtype) * felt
    enough += jnp.where(is_idle, 0, model.rounding)
    return everywhere((gradient <= enough) | vanished) | ~is_active, pull
