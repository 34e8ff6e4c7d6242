"""Damping: backtrack along a step until the functions are finite and the merit falls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path import face as faces
from jaxpareto._path.face import Face
from jaxpareto._path.family import Family, Point, largest, select
from jaxpareto._path.model import Model
from jaxpareto._path.newton import Step

_MAX_TRIALS = 40
_SUFFICIENT_DECREASE = 1e-4
# A function is often undefined at the step's very end alone: x log x on the bound x = 0.
_JUST_SHORT = 0.99


class Ray(NamedTuple):
    """A move from a point, and what it must achieve."""

    x: Array
    y: Array
    # The merit is value + prices·violation(constraints - leftover), an exact penalty function.
    prices: Array
    leftover: Array  # The violation that the step does not try to remove.
    slope: Array  # Of the merit along the move.
    allowance: Array  # By how much the merit may rise. Infinite accepts any finite point.
    longest: Array  # The share of the move to try first.
    trials: Array

    @property
    def is_probe(self) -> Array:
        return self.trials == 1


class Outcome(NamedTuple):
    point: Point
    share: Array  # Of the move that was taken; 0 if no trial passed.
    trials: Array


def jump(x: Array, y: Array) -> Ray:
    """Go to (x, y), or as near as the functions are finite."""
    zero = jnp.zeros((), x.dtype)
    return Ray(x, y, 0 * y, 0 * y, zero, zero + jnp.inf, zero + 1, jnp.int32(_MAX_TRIALS))


def newton_ray(
    family: Family, model: Model, point: Point, step: Step, prices: Array, size: Array
) -> Ray:
    """The ray along a Newton step. `prices` are those of the step before."""
    move = step.x - point.x
    eps = jnp.finfo(move.dtype).eps
    slope = jnp.sum(point.gradient * move)
    rounding = jnp.abs(point.value) + jnp.sum(model.force * jnp.abs(point.x))
    leftover, longest = 0 * point.y, jnp.ones_like(slope)
    if family.constraint_count:
        change = model.jacobian @ move
        slope -= jnp.sum(point.y * change)
        leftover = family.project_multipliers(point.constraints + change)
        leftover = jnp.where(step.y != 0, point.constraints + change, leftover)
        violation = family.violation(point.constraints - leftover)
        # Above the multipliers, so that the penalty is exact, and slow to fall, against cycles.
        needed = 1.5 * jnp.abs(step.y)
        prices = jnp.maximum(needed, jnp.minimum(0.5 * prices, 1e3 * needed))
        lengths = model.constraint_norms
        least = 1e-3 * largest(move * jnp.sqrt(model.metric)) / lengths
        prices = jnp.maximum(prices, jnp.where(lengths > 0, least, 0))
        gain = jnp.sum(prices * violation)
        markup = jnp.where(gain > 0, jnp.maximum(1, 1.2 * slope / gain), 1)
        prices, slope = markup * prices, slope - markup * gain
        rounding += jnp.sum(prices * jnp.sum(jnp.abs(model.jacobian * point.x), axis=1))
        # Far away, an exact penalty need not be bounded below.
        longest = jnp.minimum(1, 100 / largest(move / jnp.maximum(size, largest(size))))
    return Ray(
        step.x, step.y, prices, leftover, jnp.minimum(slope, 0), 8 * eps * rounding, longest,
        jnp.int32(_MAX_TRIALS),
    )  # fmt: skip


def stretch_for(
    model: Model, point: Point, step: Step, move: Array, last_move: Array, last: Array
) -> Array:
    """How far to lengthen a step that goes the same way as the last one, and is not much shorter.

    Newton's method creeps like this toward a singular solution, down an exponential, or when damped
    by negative curvature. The secant rule finds where the steps would end.
    """
    before, overlap, now = (
        jnp.sum(model.metric * a * b)
        for a, b in [(last_move, last_move), (last_move, move), (move, move)]
    )
    ratio = overlap / before
    # Steps that lead outward and never shrink may have no end. They must keep their pace.
    has_end = (ratio < 0.9) | step.face.indefinite | (jnp.sum(model.metric * point.x * move) < 0)
    creeping = (ratio > 0.4) & (overlap * ratio > 0.9 * now) & has_end
    return jnp.where(creeping, jnp.minimum(last / jnp.maximum(1 - ratio, 0.25), 16), 1)


def probe_ray(
    family: Family,
    point: Point,
    ray: Ray,
    direction: Array,
    size: Array,
    number: Array,
    escape: Array,
) -> Ray:
    """A short move along `direction`: forced from a saddle, else only if it lowers the merit."""
    move = jnp.where(number % 2 == 0, 1e-2, -1e-2) * direction / largest(direction / size)
    return ray._replace(
        x=family.project(point.x + jnp.where(jnp.isfinite(move), move, 0)),
        y=point.y,
        slope=jnp.zeros_like(ray.slope),
        allowance=jnp.where(escape, jnp.inf, -8 * ray.allowance - jnp.finfo(move.dtype).tiny),
        longest=jnp.ones_like(ray.longest),
        trials=jnp.int32(1),
    )


class _Search(NamedTuple):
    trial: Point
    share: Array
    bend: Array  # The second-order term of a path that follows curved constraints.
    trials: Array
    passed: Array


def line_search(
    family: Family, theta: Array, point: Point, ray: Ray, model: Model, face: Face
) -> Outcome:
    move = ray.x - point.x
    eps = jnp.finfo(move.dtype).eps

    def merit(at: Point) -> Array:
        if not family.constraint_count:
            return at.value
        return at.value + jnp.sum(ray.prices * family.violation(at.constraints - ray.leftover))

    def attempt(search: _Search) -> _Search:
        share = search.share
        x = jnp.where(share == 1, ray.x, point.x + share * move)
        if family.constraint_count:
            x += share**2 * search.bend
        if family.bounds is not None:
            # Rounding must not carry a variable that stopped short onto its bound after all.
            hair = 1e3 * eps * jnp.abs(x) + jnp.sqrt(jnp.finfo(x.dtype).tiny)
            x = family.project(jnp.where((share < 1) & (jnp.abs(move) < hair), point.x, x))
        trial = family.evaluate(
            x, jnp.where(share == 1, ray.y, point.y + share * (ray.y - point.y)), theta
        )

        rise = merit(trial) - merit(point)
        passed = rise <= _SUFFICIENT_DECREASE * share * ray.slope + ray.allowance
        passed |= _gradient_vouches(family, model, point, trial) & (ray.allowance >= 0)
        passed &= trial.is_finite

        parabola = -0.5 * ray.slope * share / (rise - ray.slope * share)
        shrink = jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
        shrink = jnp.where(trial.is_finite, shrink, jnp.where(share == 1, _JUST_SHORT, 0.25))
        bend = search.bend
        if family.constraint_count:
            missed = trial.constraints - point.constraints - model.jacobian @ move
            repair = faces.solve(model, face, 0 * move, missed).move
            weight = jnp.sqrt(model.metric)
            # Curved constraints can make a good step look bad. Try it once more, bent back.
            retry = (search.trials == 0) & (share == 1) & trial.is_finite
            retry &= largest(repair * weight) < largest(move * weight)
            bend, shrink = jnp.where(retry, repair, bend), jnp.where(retry, 1, shrink)
        return _Search(
            trial, jnp.where(passed, share, shrink * share), bend, search.trials + 1, passed
        )

    bend = jnp.zeros(len(move) if family.constraint_count else 0, move.dtype)
    search = lax.while_loop(
        lambda search: ~search.passed & (search.trials < ray.trials),
        attempt,
        _Search(point, ray.longest, bend, jnp.int32(0), jnp.array(False)),
    )
    reached = select(search.passed, search.trial, point)
    return Outcome(reached, jnp.where(search.passed, search.share, 0), search.trials)


def _gradient_vouches(family: Family, model: Model, point: Point, trial: Point) -> Array:
    """Whether a very short step halved the error. Values are too noisy to judge such steps."""

    def squared_error(at: Point) -> Array:
        error = jnp.sum(family.free_gradient(at) ** 2 / model.metric)
        if family.constraint_count:
            lengths = model.constraint_norms
            error += jnp.sum(jnp.where(lengths > 0, family.slack_error(at) / lengths, 0) ** 2)
        return error

    eps = jnp.finfo(point.x.dtype).eps
    short = jnp.sum(model.metric * ((trial.x - point.x) ** 2 - jnp.sqrt(eps) * point.x**2)) <= 0
    return short & (squared_error(trial) < 0.25 * squared_error(point))
