"""The one test that may call a point converged.

A point that has a Newton step of its own is judged by that step, which estimates its error. A point
near such points is judged by its gradient, against an allowance that their curvature sets.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._linalg.vectors import everywhere, largest, norm, totals
from jaxpareto._path.curvature import Insight
from jaxpareto._path.face import flat_shift
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.settings import Settings

MARGIN = 0.1  # A step only estimates the error, so it must be this share of what is promised.
_BORROWED = 1e-2  # A variable near zero is measured against this share of the largest.
_VANISHED = 1e-5  # A variable this far below its accuracy, at its largest on the path, is zero.
SHRINKING = 0.9  # Steps that shrink by less than this ratio are not converging.
_CANCELLED = 1e-3  # A gradient this small beside its terms shows that they balance.
_CLEAR_OF_BOUND = 0.1  # Curvature holds for this share of the way to a bound.
# In tolerances. Noise may keep the step from ever passing, though x is as good as can be: when
# the gradient is all rounding error; when steps go back and forth; and how long those may be.
_AT_ROUNDING, _AT_REST, _WAVERING = 1e3, 1e2, 1e4
PATIENCE = 3  # So many fruitless steps are no accident.
_FORGETTING = 0.9  # A fruitful step forgives little, since noise makes some look so.
_NEAR = 1e-3  # Under a tolerance, a longer step than this beside x may be down an endless slope.
_CREEPING, _MANY_STEPS = 0.3, 8  # Steps shrink this slowly, this late, only if curvature vanishes.
_UNBALANCED = 1e-2  # The most gradient beside its terms, whatever the Newton step says.
_ACTS = 1e3  # A multiplier acts on a variable if its force is this many times the rounding error.
_OWN_PULL = 10  # A variable's own objectives count this much more than those of the others.


def promised_accuracy(dtype: Any) -> float:
    """The relative accuracy of x when no tolerance is given."""
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 1e-4


def variable_tolerance(x: Array, metric: Array) -> Array:
    """How far off each variable may be. One that is near zero borrows the others' size."""
    root = jnp.sqrt(metric)
    weighted, plain = totals(largest=[x * root, x])
    others = _BORROWED * jnp.minimum(weighted / root, plain)
    return MARGIN * promised_accuracy(x.dtype) * (jnp.abs(x) + others) + jnp.finfo(x.dtype).tiny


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
    pulled = gradient > _CANCELLED * model.force + model.rounding
    squeezed = jnp.zeros_like(pulled)
    if family.bounds is not None:
        room = jnp.where(move > 0, x - family.bounds[0], family.bounds[1] - x)
        squeezed = pulled & (
            jnp.abs(move) > _CLEAR_OF_BOUND * room + ROUNDING / 2 * eps * jnp.abs(x)
        )
    lagging = gradient > MARGIN * accuracy * model.force + model.rounding
    overlap, error, length, last_length, size, is_present, is_pulled, is_squeezed, is_felt, lags = totals(
        [move * trend.move * model.metric],
        [
            jnp.where(vanished, 0, move / tolerance), move, trend.move, jnp.maximum(jnp.abs(x), seen),
            ~vanished, pulled & ~vanished, squeezed, ~(gradient <= model.rounding),
            lagging & (model.force > 2 * gradient),
        ],
    )  # fmt: skip
    if settings.matrix_free:
        error = jnp.maximum(error, jnp.where(is_present, insight.doubt / accuracy, 0))
    at_rounding, balanced, pull = ~is_felt, jnp.array(True), trend.pull
    if family.constraint_count:
        tolerance = jnp.where(vanished, jnp.maximum(tolerance, jnp.abs(x)), tolerance)
        slack_error, is_slack = _constraint_errors(family, point, insight, tolerance)
        error, at_rounding = jnp.maximum(error, slack_error), at_rounding & ~is_slack
        balanced, pull = _balance(family, model, point, pull, vanished)

    # A short step proves nothing next to a singularity, where steps grow instead of shrinking.
    shrinking = length < SHRINKING * last_length
    trusted = (shrinking | ~is_pulled) & ~is_squeezed
    stuck = ~shrinking & (overlap <= 0) & (error < _WAVERING) | ~moved | at_rounding
    least = trend.residual
    if settings.tol is not None:  # A tiny variable may still gain while the others are at rest.
        residual = family.residual(point)
        stuck, least = stuck & (residual >= SHRINKING * least), jnp.minimum(residual, least)
    stagnant = jnp.where(stuck, trend.stagnant + 1, _FORGETTING * trend.stagnant)
    stalled = stagnant >= PATIENCE

    damped = (face.shift > flat_shift(x.dtype)) & ~face.indefinite
    is_noise = at_rounding & ((face.shift > 0) | (error < _AT_ROUNDING)) | stalled & (
        error < _AT_REST
    )
    stationary = settled = ((error <= 1) & trusted & ~damped | is_noise) & balanced
    if settings.tol is not None:
        near = (length <= _NEAR * size) & ~damped
        stationary = (residual <= settings.tol) & (near | stalled | settled)
    elif family.bend is not None:
        # Where the weights in force change far faster than x, the gradient needs one more step.
        stationary &= ~lags | trend.settled | (steps >= settings.max_steps)
    creeping = (length > _CREEPING * last_length) & (overlap > 0) & (steps > _MANY_STEPS)
    trend = Trend(move, stagnant, pull, least, settled)
    return Verdict(stationary, (face.shift > 0) | creeping, trend, tolerance, at_rounding)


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
    allowed = MARGIN * promised_accuracy(slack.dtype) * model.force + model.metric * tolerance
    return jnp.maximum(error, largest(unbalanced / (allowed + model.rounding))), is_slack


def _balance(
    family: Family, model: Model, point: Point, pull: Array, vanished: Array
) -> tuple[Array, Array]:
    """Whether the gradient is as small as a solution's must be, and the objectives' `pull`.

    Where a constraint's gradient vanishes its multiplier grows without limit. So does the Hessian,
    which then excuses any gradient. So rounding counts only if each multiplier acts far above it.
    """
    slopes = model.slopes if family.bend is None else point.weights[:, None] * model.slopes
    pull, gradient = (
        jnp.maximum(pull, jnp.sum(jnp.abs(slopes), axis=0)),
        family.free_gradient(point),
    )
    # A variable that no objective feels, such as a slack, borrows the others' scale.
    felt = _OWN_PULL * pull + largest(pull * model.size) / model.size
    threshold = jnp.where(gradient == point.gradient, _ACTS * model.rounding, jnp.inf)
    acts = largest(jnp.abs(point.y[:, None] * model.jacobian) > threshold[None])
    is_idle, is_active = totals(largest=[~acts & (point.y != 0), point.y != 0])
    enough = _UNBALANCED * model.force + promised_accuracy(pull.dtype) * felt
    enough += jnp.where(is_idle, 0, model.rounding)
    return everywhere((jnp.abs(gradient) <= enough) | vanished) | ~is_active, pull


class Allowance(NamedTuple):
    """The errors that a point near a certified one may have, and be as accurate as promised."""

    gradient: Array
    constraints: Array


def allowance_near(settings: Settings, insight: Insight) -> Allowance | None:
    """None under a tolerance, which is its own allowance."""
    if settings.tol is not None:
        return None
    model, x = insight.model, insight.step.x
    root = jnp.sqrt(model.metric)
    gain, size = totals([insight.soft**2], [x * root])
    budget = promised_accuracy(x.dtype) * size / jnp.maximum(jnp.sqrt(gain), 1)
    # The budget follows the largest variable, which must not hide the error of a small one.
    own = variable_tolerance(x, model.metric) / MARGIN / 2 * model.metric + model.rounding
    return Allowance(jnp.minimum(budget * root, own), MARGIN * budget * model.constraint_norms)


def excess(family: Family, settings: Settings, point: Point, allowance: Allowance | None) -> Array:
    """The error at `point` over the error allowed. At most 1 certifies it."""
    flaw = 0 * point.value  # NaN unless the objectives are finite.
    if allowance is None:
        assert settings.tol is not None
        return family.residual(point) / settings.tol + flaw
    errors, allowed = family.free_gradient(point), allowance.gradient
    if family.constraint_count:
        errors = jnp.concatenate([errors, family.slack_error(point)])
        allowed = jnp.concatenate([allowed, allowance.constraints])
    return norm(jnp.where(errors == 0, 0, errors / allowed)) + flaw
