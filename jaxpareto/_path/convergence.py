"""When a point counts as converged, and when the corrector gives up on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.curvature import Insight
from jaxpareto._path.face import flat_shift
from jaxpareto._path.family import Family, Point, largest, norm
from jaxpareto._path.model import Model, typical_size
from jaxpareto._path.newton import Step
from jaxpareto._path.settings import Settings
from jaxpareto._result.status import Status

RUNNING = -1
_RUNAWAY_STEPS = 8
_STAGNANT_STEPS = 3
_RUNAWAY_GROWTH = 1e15


def promised_accuracy(dtype: jnp.dtype) -> float:
    """The relative accuracy of x when no tolerance is given."""
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 1e-4


class Trend(NamedTuple):
    """What the corrector remembers of its steps so far."""

    move: Array  # The last Newton step.
    outward: Array  # How many steps led outward without shrinking.
    stagnant: Array  # How many went back and forth, or nowhere, without shrinking.
    cornered: Array  # How many could not lessen the violation of the constraints.
    pull: Array  # The strongest that any objective has had on each variable, under constraints.
    residual: Array  # The least so far, under a tolerance.


def blank_trend(family: Family, x: Array) -> Trend:
    zero = jnp.zeros((), x.dtype)
    pull = jnp.zeros_like(x if family.constraint_count else x[:0])
    return Trend(jnp.zeros_like(x), zero, zero, zero, pull, zero + jnp.inf)


class Verdict(NamedTuple):
    status: Array  # RUNNING if the corrector should go on.
    settled: Array  # Whether x is as good as this precision allows, whatever the tolerance.
    trend: Trend


def variable_tolerance(x: Array, metric: Array) -> Array:
    """How far off each variable may be. One that is near zero borrows the others' size."""
    root = jnp.sqrt(metric)
    others = jnp.minimum(largest(x * root) / root, largest(x))
    return 0.1 * promised_accuracy(x.dtype) * (jnp.abs(x) + 1e-2 * others)


def judge(
    family: Family,
    settings: Settings,
    point: Point,
    insight: Insight,
    trend: Trend,
    *,
    seen: Array,
    moved: Array,
    cornered: Array,
    pioneer: Array,
    out_of_steps: Array,
) -> Verdict:
    """Judge `point` by its gradient and by the Newton step from it, which estimates its error.

    `seen` holds the largest size of each variable so far on the path. `pioneer` says that no
    point has been solved yet, so that the constraints are not known to be satisfiable.
    """
    x, model, step, face = point.x, insight.model, insight.step, insight.step.face
    limits = jnp.finfo(x.dtype)
    move = step.x - x
    gradient = jnp.abs(family.free_gradient(point))
    rounding = model.rounding

    # Where the solution is exactly zero, no relative accuracy is ever reached.
    vanished = jnp.abs(x) + jnp.abs(move) <= 1e-5 * promised_accuracy(x.dtype) * seen
    tolerance = variable_tolerance(x, model.metric) + limits.tiny
    error = largest(jnp.where(vanished, 0, move / tolerance))
    if settings.matrix_free:
        doubt = insight.doubt / promised_accuracy(x.dtype)
        error = jnp.maximum(error, jnp.where(jnp.all(vanished), 0, doubt))
    at_rounding = jnp.all(gradient <= rounding)
    violated, balanced, pull = jnp.array(False), jnp.array(True), trend.pull
    cancelled = gradient <= 1e-3 * model.force + rounding
    if family.constraint_count:
        reach = jnp.abs(model.jacobian)
        slack = family.slack_error(point)
        tolerance = jnp.where(vanished, jnp.maximum(tolerance, jnp.abs(x)), tolerance)
        unbalanced = (step.y - point.y) @ model.jacobian
        balance = 0.1 * promised_accuracy(x.dtype) * model.force + model.metric * tolerance
        errors = [slack / (reach @ tolerance + limits.tiny), unbalanced / (balance + rounding)]
        error = jnp.maximum(error, largest(jnp.concatenate(errors)))
        violated = jnp.any(family.violation(point.constraints) > 1e4 * (reach @ tolerance))
        at_rounding &= jnp.all(slack <= 8 * limits.eps * (reach @ jnp.abs(x)))
        pull = jnp.maximum(pull, jnp.sum(jnp.abs(model.survey.gradient_rate), axis=0))
        enough = _balance_needed(family, model, point, pull, seen)
        balanced = jnp.all((gradient <= enough) | vanished) | jnp.all(point.y == 0)

    # A short step proves nothing next to a singularity, where steps grow instead of shrinking.
    length, last_length = largest(move), largest(trend.move)
    shrinking = length < 0.9 * last_length
    trusted = shrinking | jnp.all(cancelled | vanished)
    if family.bounds is not None:
        room = jnp.where(move > 0, x - family.bounds[0], family.bounds[1] - x)
        trusted &= jnp.all(cancelled | (jnp.abs(move) <= 0.1 * room + 4 * limits.eps * jnp.abs(x)))

    outward = ~shrinking & moved & (largest(step.x) > largest(x) + 0.1 * length)
    wavering = ~shrinking & ((jnp.sum(move * trend.move * model.metric) <= 0) | ~moved)
    stuck = (wavering & (error < 1e4)) | ~moved | at_rounding
    residual = trend.residual
    if settings.tol is not None:  # A tiny variable may still gain while the others are at rest.
        residual = jnp.minimum(family.residual(point), residual)
        stuck &= residual >= 0.9 * trend.residual
    trend = Trend(
        move,
        jnp.where(outward, trend.outward + 1, trend.outward / 2),
        jnp.where(stuck, trend.stagnant + 1, trend.stagnant * 0.9),
        jnp.where(cornered, trend.cornered + 1, 0),
        pull,
        residual,
    )
    stalled = trend.stagnant >= _STAGNANT_STEPS
    cornered = trend.cornered >= _STAGNANT_STEPS
    running_away = trend.outward >= _RUNAWAY_STEPS

    # Conditioning may keep the step from ever passing the test, though x is as good as can be.
    noise_limited = at_rounding & ((face.shift > 0) | (error < 1e3)) | stalled & (error < 1e2)
    damped = (face.shift > flat_shift(x.dtype)) & ~face.indefinite
    settled = ((error <= 1) & trusted & ~damped | noise_limited) & balanced & ~running_away
    if settings.tol is None:
        stationary = settled
    else:
        # A small gradient alone would also accept a point far down an endless slope.
        near = length <= 1e-3 * largest(jnp.maximum(jnp.abs(x), seen))
        stationary = (family.residual(point) <= settings.tol) & (
            (near & ~damped | stalled | out_of_steps) & ~running_away | settled
        )

    underflow = jnp.any((gradient > 0) & (gradient < 1e8 * limits.tiny))
    escaped = largest(x) > _RUNAWAY_GROWTH * jnp.maximum(largest(seen), 1)
    grown = jnp.any((jnp.abs(x) > 1.5 * seen) & (jnp.abs(move) > 0.1 * length))
    status = jnp.select(
        [
            stationary & ~face.indefinite,
            stationary,
            (cornered | stalled & violated & ~running_away) & pioneer,
            running_away & (escaped | at_rounding | underflow | (out_of_steps | stalled) & grown),
            stalled | cornered,
            out_of_steps,
        ],
        [
            Status.CONVERGED.value,
            Status.SADDLE.value,
            Status.INFEASIBLE.value,
            Status.UNBOUNDED.value,
            Status.STALLED.value,
            Status.MAX_STEPS.value,
        ],
        RUNNING,
    ).astype(jnp.int32)
    return Verdict(status, (settled | stationary) & ~face.indefinite, trend)


def _balance_needed(family: Family, model: Model, point: Point, pull: Array, seen: Array) -> Array:
    """The most gradient that a solution under constraints may have, whatever its Newton step.

    Where a constraint's gradient vanishes its multiplier grows without limit. So does the Hessian,
    which then excuses any gradient. So rounding counts only if each multiplier acts far above it.
    """
    # A variable that no objective feels, such as a slack, borrows the others' scale.
    size = typical_size(family, jnp.maximum(seen, jnp.abs(point.x)))
    felt = 10 * pull + largest(pull * size) / size
    acts = jnp.abs(point.y[:, None] * model.jacobian) > 1e3 * model.rounding
    acts &= family.free_gradient(point) == point.gradient
    regular = jnp.all(jnp.any(acts, axis=1) | (point.y == 0))
    return 1e-2 * model.force + promised_accuracy(size.dtype) * felt + regular * model.rounding


def lags_behind_x(family: Family, model: Model, point: Point) -> Array:
    """Whether the gradient of a converged point is less accurate than x is promised to be."""
    allowed = 0.1 * promised_accuracy(point.x.dtype) * model.force + model.rounding
    has_cancelled = model.force > 2 * jnp.abs(point.gradient)
    return jnp.any((jnp.abs(family.free_gradient(point)) > allowed) & has_cancelled)


def share_of_violation_left(family: Family, model: Model, point: Point, step: Step) -> Array:
    """By the linearised constraints, after the step. 0 if there is no violation to speak of."""
    eps = jnp.finfo(point.x.dtype).eps
    lengths = model.constraint_norms
    lengths = jnp.where(lengths > 0, lengths, eps * jnp.abs(point.constraints))
    after = family.violation(point.constraints + model.jacobian @ (step.x - point.x))
    before = family.violation(point.constraints)
    noise = 100 * eps * (jnp.abs(model.jacobian) @ jnp.abs(point.x))
    after, before = (norm(jnp.where(v > noise, v / lengths, 0)) for v in (after, before))
    return jnp.where(before > 0, after / before, 0)


class Allowance(NamedTuple):
    """The errors that a point near a solved one may have, and still be as accurate as promised."""

    gradient: Array
    constraints: Array


def allowance_near(model: Model, x: Array, gain: Array) -> Allowance:
    """`gain` is the norm of the inverse Hessian, in the metric."""
    root = jnp.sqrt(model.metric)
    budget = promised_accuracy(x.dtype) * largest(x * root) / jnp.maximum(gain, 1)
    # The budget follows the largest variable, which must not hide the error of a small one.
    own = 5 * variable_tolerance(x, model.metric) * model.metric + model.rounding
    return Allowance(jnp.minimum(budget * root, own), 0.1 * budget * model.constraint_norms)


def excess(family: Family, settings: Settings, point: Point, allowance: Allowance | None) -> Array:
    """The error at `point` over the error allowed, judged without a Hessian of its own."""
    if settings.tol is not None:
        return family.residual(point) / settings.tol
    assert allowance is not None
    errors, allowed = family.free_gradient(point), allowance.gradient
    if family.constraint_count:
        errors = jnp.concatenate([errors, family.slack_error(point)])
        allowed = jnp.concatenate([allowed, allowance.constraints])
    return norm(jnp.where(errors == 0, 0, errors / allowed))
