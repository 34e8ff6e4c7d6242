"""Damping: back off along a move until the functions are finite and the merit falls."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.vectors import largest, totals
from jaxpareto._path import steep
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.step import Step

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant.
# A Newton step gains half of what its slope promises. One that gains less has leapt over a kink.
_ACROSS_KINKS = 0.25
_SHRINK_LIMITS = 0.1, 0.5  # A parabola's guess at the best share is trusted between these.
# A function is often undefined at the move's very end alone, as x log x is on the bound x = 0.
_JUST_SHORT, _WELL_SHORT = 0.99, 0.25
# A step is very short if its square, beside x's, is below this power of the precision. It must
# then leave no more than this share of the error, or if a shift holds it back, this larger one.
_VERY_SHORT, _HALVED, _LESSENED = 0.5, 0.5, 0.95
_HAIR = 1e3  # In ulps. Rounding could carry a shortened move of less than this all the way.
_LEAST_SHARE = 1e-30  # Where curvature has all but vanished, a step can be this much too long.
_LEAST_PREDICTION = 0.05  # A smaller share of a prediction is no better than none.
_MARKUP = 1.5  # Prices lie this far above the multipliers, so that the penalty is exact.
_MOST_MARKUP = 1e3  # They fall by half a step, against cycles, but from no higher than this.
_LEAST_PRICE = 1e-3  # Even with no multiplier, a violation costs this share of the step's energy.
_DESCENT_MARGIN = 1.2  # Prices rise until they outweigh a climbing objective by this factor.
_FARTHEST = 100  # In sizes of x. Farther away, an exact penalty need not be bounded below.


class Ray(NamedTuple):
    """A move from a point to (x, y), and what it must achieve."""

    x: Array
    y: Array
    share: Array  # Of the move, to try next.
    least: Array  # Below this share, it stays where it is.
    # The merit is value + prices·violation(constraints - leftover), an exact penalty function.
    prices: Array
    leftover: Array  # The violation that the step does not try to remove.
    ceiling: Array  # The merit at the start, plus its rounding error.
    noise: Array  # That rounding error.
    slope: Array  # Of the merit along the move.
    # Values are too noisy to judge a very short step, so a squared error below this passes it.
    error: Array


def jump(x: Array, y: Array, ceiling: Any) -> Ray:
    """Go to a prediction, or as near as the functions are finite and the value below `ceiling`."""
    zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(y)
    return Ray(
        x, y, zero + 1, zero + _LEAST_PREDICTION, none, none, zero + ceiling, zero, zero, zero
    )


def newton_ray(family: Family, model: Model, point: Point, step: Step, prices: Array) -> Ray:
    """The ray along a Newton step. `prices` are those of the step before."""
    move, eps = step.x - point.x, jnp.finfo(point.x.dtype).eps
    slope, terms, length, error = totals([
        point.gradient * move,
        model.force * jnp.abs(point.x),
        model.metric * (move**2 - eps**_VERY_SHORT * point.x**2),
        _squared_gradient(family, model, point),
    ])  # fmt: skip
    ray, merit = jump(step.x, step.y, 0), point.value
    if family.constraint_count:
        change, lengths = model.jacobian @ move, model.constraint_norms
        after = point.constraints + change
        leftover = jnp.where(step.y != 0, after, family.project_multipliers(after))
        violation = family.violation(point.constraints - leftover)
        needed = _MARKUP * jnp.abs(step.y)
        energy, size = totals(largest=[move * jnp.sqrt(model.metric), model.size])
        prices = jnp.maximum(needed, jnp.minimum(prices / 2, _MOST_MARKUP * needed))
        prices = jnp.maximum(prices, jnp.where(lengths > 0, _LEAST_PRICE * energy / lengths, 0))
        gain, work, more_terms, slack = totals([
            prices * violation,
            point.y * change,
            prices * (abs(model.jacobian) @ jnp.abs(point.x)),
            _squared_slack(family, model, point),
        ])  # fmt: skip
        markup = jnp.where(gain > 0, jnp.maximum(1, _DESCENT_MARGIN * (slope - work) / gain), 1)
        merit, slope = merit + markup * gain, slope - work - markup * gain
        terms, error = terms + markup * more_terms, error + slack
        share = jnp.minimum(1, _FARTHEST * size / largest(move))
        ray = ray._replace(share=share, prices=markup * prices, leftover=leftover)
    noise = ROUNDING * eps * (jnp.abs(point.value) + terms)
    return ray._replace(
        least=jnp.full_like(slope, _LEAST_SHARE),
        ceiling=merit + noise,
        noise=noise,
        slope=jnp.minimum(slope, 0),
        error=jnp.where(
            length <= 0, error * jnp.where(step.face.shift > 0, _LESSENED, _HALVED) ** 2, 0
        ),
    )


def along(family: Family, start: Point, ray: Ray, bend: Any = None) -> tuple[Array, Array]:
    """The x and y to try. `bend` is the second-order term of a curved path."""
    share, move, limits = ray.share, ray.x - start.x, jnp.finfo(ray.x.dtype)
    x = jnp.where(share == 1, ray.x, start.x + share * move)
    if bend is not None:
        x += share**2 * bend
    if family.bounds is not None:  # A variable that stops short must stay off its bound.
        hair = _HAIR * limits.eps * jnp.abs(x) + limits.tiny**0.5
        x = family.project(jnp.where((share < 1) & (jnp.abs(move) < hair), start.x, x))
    if family.problem.cusps:  # If they do not hold x, the shorter move that follows passes them.
        x = jnp.where(share == 1, steep.stop_at_cusps(family.problem, start.x, x), x)
    return x, jnp.where(share == 1, ray.y, start.y + share * (ray.y - start.y))


class Trial(NamedTuple):
    passed: Array
    is_finite: Array
    next_share: Array
    is_enough: Any = np.False_  # Whether it ends a round that need not be exact.


def judge_trial(family: Family, model: Model, ray: Ray, trial: Point) -> Trial:
    gradient = family.free_gradient(trial)
    # Zero times a NaN or an infinity is NaN.
    error, flaw = totals([gradient**2 / model.metric, 0 * gradient])
    merit = trial.value
    if family.constraint_count:
        violation = family.violation(trial.constraints - ray.leftover)
        cost, slack, more = totals(
            [ray.prices * violation, _squared_slack(family, model, trial), 0 * trial.constraints]
        )
        merit, error, flaw = merit + cost, error + slack, flaw + more
    # A weight of zero cannot hide an objective that is not finite: it makes the value NaN.
    is_finite, share = jnp.isfinite(trial.value + flaw), ray.share
    rise = merit - ray.ceiling
    enough = (
        jnp.where(share == 1, _ACROSS_KINKS, _SUFFICIENT_DECREASE)
        if family.is_smoothed
        else _SUFFICIENT_DECREASE
    )
    passed = (rise <= enough * share * ray.slope) | (error < ray.error) | (share == 0)
    parabola = -ray.slope * share / (rise - ray.slope * share) / 2
    shrink = jnp.clip(jnp.where(parabola > 0, parabola, 0), *_SHRINK_LIMITS)
    shorter = share * jnp.where(is_finite, shrink, jnp.where(share == 1, _JUST_SHORT, _WELL_SHORT))
    return Trial(passed & is_finite, is_finite, jnp.where(shorter >= ray.least, shorter, 0))


def squared_error(family: Family, model: Model, point: Point) -> Array:
    """Alone. Elsewhere its terms join other sums, as each reduction takes time to compile."""
    (error,) = totals([_squared_gradient(family, model, point)])
    if family.constraint_count:
        error += jnp.sum(_squared_slack(family, model, point))
    return error


def _squared_gradient(family: Family, model: Model, point: Point) -> Array:
    return family.free_gradient(point) ** 2 / model.metric


def _squared_slack(family: Family, model: Model, point: Point) -> Array:
    lengths = model.constraint_norms
    return jnp.where(lengths > 0, family.slack_error(point) / lengths, 0) ** 2
