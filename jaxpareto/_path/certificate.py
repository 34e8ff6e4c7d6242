"""The one test that may call a point converged.

A point is judged by its Newton step, which estimates its error, and by the error that rounding
could hide along its softest direction. A point between such points is judged by its gradient,
against the allowance that their curvature sets: see `accuracy.excess`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg.vectors import everywhere, largest, totals
from jaxpareto._path.accuracy import (
    MARGIN,
    WORST,
    attainable,
    leeway,
    promised_accuracy,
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
_OWN_PULL = 10  # A variable's own objectives count this much more than those of the others.


class Trend(NamedTuple):
    """What the certificate remembers of a point's steps so far."""

    move: Array  # The last Newton step.
    stagnant: Array  # How many went back and forth, or nowhere, without shrinking.
    pull: Array  # The strongest that the objectives have had on each variable, under constraints.
    residual: Array  # The least so far, under a tolerance.
    settled: Array  # Whether x is as good as this precision allows, whatever the tolerance.


def no_trend(family: Family, x: Array) -> Trend:
    zero, pull = jnp.zeros((), x.dtype), jnp.zeros_like(x if family.constraint_count else x[:0])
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
    x, model, face = point.x, insight.model, insight.step.face
    move, gradient = insight.step.x - x, jnp.abs(family.free_gradient(point))
    accuracy, eps = promised_accuracy(x.dtype), jnp.finfo(x.dtype).eps
    tolerance = variable_tolerance(x, model.metric)
    # Where the solution is exactly zero, no relative accuracy is ever reached.
    vanished = jnp.abs(x) + jnp.abs(move) <= _VANISHED * accuracy * seen
    # Nor is it if terms cancel inside a function, to leave noise. Those may be as large as this.
    dust = jnp.abs(x) + jnp.abs(move) <= ROUNDING * eps * jnp.sqrt(
        jnp.abs(point.value) / model.metric
    )
    if family.bounds is not None:  # A function may be undefined on a bound that x all but touches.
        is_there = (face.side * point.gradient < 0) & (vanished | (jnp.abs(move) <= tolerance))
        gradient = jnp.where(is_there, 0, gradient)
    pulled = gradient > _CANCELLED * model.force + model.rounding
    squeezed = jnp.zeros_like(pulled)
    if family.bounds is not None:
        room = jnp.where(move > 0, x - family.bounds[0], family.bounds[1] - x)
        squeezed = pulled & (
            jnp.abs(move) > _CLEAR_OF_BOUND * room + ROUNDING / 2 * eps * jnp.abs(x)
        )
    lagging = gradient > MARGIN * accuracy * model.force + model.rounding
    overlap, error, length, last_length, size, is_present, is_pulled, is_squeezed, is_felt, lags, is_solid = totals(
        [move * trend.move * model.metric],
        [
            jnp.where(vanished, 0, move / tolerance), move, trend.move, jnp.maximum(jnp.abs(x), seen),
            ~vanished, pulled & ~vanished, squeezed, ~(gradient <= model.rounding),
            lagging & (model.force > 2 * gradient), ~(dust | vanished),
        ],
    )  # fmt: skip
    if settings.matrix_free:
        error = jnp.maximum(error, jnp.where(is_present, insight.doubt / accuracy, 0))
    at_rounding, balanced, pull, is_slack = ~is_felt, np.True_, trend.pull, np.False_
    if family.constraint_count:
        tolerance = jnp.where(vanished, jnp.maximum(tolerance, jnp.abs(x)), tolerance)
        slack_error, is_slack = _constraint_errors(family, point, insight, tolerance)
        error, at_rounding = jnp.maximum(error, slack_error), at_rounding & ~is_slack
        balanced, pull = _balance(family, model, point, gradient, pull, vanished)
        holds = everywhere(family.violation(point.constraints) <= leeway(model))
        balanced, at_rounding = balanced & holds, at_rounding & holds

    # A short step proves nothing next to a singularity, where steps grow instead of shrinking.
    shrinking = length < SHRINKING * last_length
    trusted = (shrinking | ~is_pulled) & ~is_squeezed
    blur, step, is_bare = attainable(model, x, move, insight.soft, face.stiffness)
    step += insight.doubt
    is_blur = step <= jnp.minimum(_HIDDEN_NOISE * blur, MARGIN * WORST)
    stuck = ~shrinking & (overlap <= 0) & ((error < _WAVERING) | is_blur) | ~moved | at_rounding
    stuck |= ~shrinking & ~is_solid
    least = trend.residual
    if settings.tol is not None:  # A tiny variable may still gain while the others are at rest.
        residual = family.residual(point)
        stuck, least = stuck & (residual >= SHRINKING * least), jnp.minimum(residual, least)
    stagnant = jnp.where(stuck, trend.stagnant + 1, _FORGETTING * trend.stagnant)
    stalled = stagnant >= PATIENCE

    damped = (face.shift > flat_shift(x.dtype)) & ~face.indefinite
    # Next to a singular Hessian, the rescue may yet show that every x along it is optimal.
    is_determined = jnp.where(face.shift > 0, is_bare, blur <= WORST)
    is_short = (step <= WORST / 2) & (~is_slack | (error < _AT_REST))
    is_noise = at_rounding & (is_short | (face.shift > 0) | ~is_determined)
    is_noise |= stalled & ((error < _AT_REST) | is_blur & is_short | ~is_solid & ~is_squeezed)
    stationary = settled = ((error <= 1) & trusted & ~damped | is_noise) & balanced
    if settings.tol is not None:
        near = (length <= _NEAR * size) & (step <= WORST / 2) & ~damped
        stationary = (residual <= settings.tol) & (near | stalled & is_short | settled)
    elif family.bend is not None:
        # Where the weights in force change far faster than x, the gradient needs one more step.
        stationary &= ~lags | trend.settled | (steps >= settings.max_steps)
    creeping = (length > _CREEPING * last_length) & (overlap > 0) & (steps > _MANY_STEPS)
    trend = Trend(move, stagnant, pull, least, settled)
    return Verdict(
        stationary, (face.shift > 0) | creeping, is_determined, trend, tolerance, at_rounding
    )


def _constraint_errors(
    family: Family, point: Point, insight: Insight, tolerance: Array
) -> tuple[Array, Array]:
    """The error of the constraints and multipliers, and whether the first is above rounding."""
    model, slack, limits = insight.model, family.slack_error(point), jnp.finfo(tolerance.dtype)
    reach = jnp.abs(model.jacobian)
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
    acts = largest(jnp.abs(point.y[:, None] * model.jacobian) > threshold[None])
    is_idle, is_active = totals(largest=[~acts & (point.y != 0), point.y != 0])
    enough = _UNBALANCED * model.force + promised_accuracy(pull.dtype) * felt
    enough += jnp.where(is_idle, 0, model.rounding)
    return everywhere((gradient <= enough) | vanished) | ~is_active, pull
