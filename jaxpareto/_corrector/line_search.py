"""Damping: back off along a move until the functions are finite and the merit falls."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._kkt.interface import Step
from jaxpareto._kkt.model import Model, typical_size
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.precision import ROUNDING
from jaxpareto._numerics.vectors import irregular, largest, totals
from jaxpareto._scalarisation.subproblem import Point, Region, Subproblem

BESIDE = 1e-2  # Of the size of x: far above rounding error, and still in the same basin.
_LEAST_SHRINK = 0.1  # A parabola's guess at the best share is trusted from this up to a half.
# A step is very short if its square, beside x's, is below this power of the precision. It must
# then leave no more than this share of the error, or if a shift holds it back, this larger one.
_VERY_SHORT, _HALVED, _LESSENED = 0.5, 0.5, 0.95
_HAIR = 1e3  # In ulps. Rounding could carry a shortened move of less than this all the way.
_LEAST_SHARE = 1e-30  # Where curvature has all but vanished, a step can be this much too long.
_LEAST_PREDICTION = 0.05  # A smaller share of a prediction is no better than none.
MARKUP = 1.5  # Prices lie this far above the multipliers, so that the penalty is exact.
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
    is_step: Array  # Whether it is a Newton step, and not a prediction or a look to the side.
    memory: PyTree = None  # The line search's own.


def jump(x: Array, y: Array, ceiling: Values) -> Ray:
    """Go to a prediction, or as near as the functions are finite and the value below `ceiling`."""
    zero, one, least, top = (jnp.asarray(a, x.dtype) for a in (0, 1, _LEAST_PREDICTION, ceiling))
    none = jnp.zeros_like(y)
    return Ray(x, y, one, least, none, none, top, zero, zero, zero, jnp.array(False))


def beside(region: Region, x: Array) -> Array:
    """A point near x that shares no symmetry and no bound with it."""
    uneven = 1 + irregular(len(x), x.dtype) / 2
    return region.probe(x, BESIDE * typical_size(region, jnp.abs(x)) * uneven)


def newton_ray(region: Region, model: Model, point: Point, step: Step, prices: Array) -> Ray:
    """The ray along a Newton step. `prices` are those of the step before."""
    move, eps = step.x - point.x, jnp.finfo(point.x.dtype).eps
    slope, terms, length, error = totals([
        point.gradient * move,
        model.force * jnp.abs(point.x),
        model.metric * (move**2 - eps**_VERY_SHORT * point.x**2),
        _squared_gradient(region, model, point),
    ])  # fmt: skip
    share, merit, leftover = jnp.ones_like(slope), point.value, prices
    if region.constraint_count:
        change, lengths = model.jacobian @ move, model.constraint_norms
        after = point.constraints + change
        leftover = jnp.where(step.y != 0, after, region.project_multipliers(after))
        violation = region.violation(point.constraints - leftover)
        needed = MARKUP * jnp.abs(step.y)
        energy, size = totals(largest=[move * jnp.sqrt(model.metric), model.size])
        # A constraint that the step means to leave keeps a price, as the model may be wrong.
        most = _MOST_MARKUP * jnp.where(needed > 0, needed, jnp.abs(point.y))
        prices = jnp.maximum(needed, jnp.minimum(prices / 2, most))
        prices = jnp.maximum(prices, jnp.where(lengths > 0, _LEAST_PRICE * energy / lengths, 0))
        gain, work, more_terms, slack = totals([
            prices * violation,
            point.y * change,
            prices * (abs(model.jacobian) @ jnp.abs(point.x)),
            _squared_slack(region, model, point),
        ])  # fmt: skip
        markup = jnp.where(gain > 0, jnp.maximum(1, _DESCENT_MARGIN * (slope - work) / gain), 1)
        merit, slope = merit + markup * gain, slope - work - markup * gain
        terms, error = terms + markup * more_terms, error + slack
        share = jnp.minimum(1, _FARTHEST * size / largest(move))
        prices *= markup
    noise = ROUNDING * eps * (jnp.abs(point.value) + terms)
    progress = jnp.where(step.working.shift > 0, _LESSENED**2, _HALVED**2)
    return Ray(
        step.x, step.y, share, jnp.full_like(slope, _LEAST_SHARE), prices, leftover, merit + noise,
        noise, jnp.minimum(slope, 0), jnp.where(length <= 0, error * progress, 0), jnp.array(True),
    )  # fmt: skip


class Trial(NamedTuple):
    passed: Array
    is_finite: Array
    next_share: Array


@dataclass(frozen=True)
class Backtracking:
    """Armijo's rule, with a parabola's guess at each shorter move. The base of other searches."""

    def begin(self, ray: Ray) -> Ray:
        """With its memory."""
        return ray

    def aim(self, region: Region, model: Model, point: Point, step: Step, last: Ray) -> Ray:
        """Along a Newton step from `point`, which the `last` ray led to."""
        return self.begin(newton_ray(region, model, point, step, last.prices))

    def sufficient_decrease(self, ray: Ray) -> Values:
        """The share of what the slope promises that a trial must gain."""
        return 1e-4

    def along(
        self, subproblem: Subproblem, start: Point, ray: Ray, bend: Array | None
    ) -> tuple[Array, Array]:
        """The x and y to try. `bend` is the second-order term of a curved path."""
        share, move, limits = ray.share, ray.x - start.x, jnp.finfo(ray.x.dtype)
        is_full = share == 1
        x = jnp.where(is_full, ray.x, start.x + share * move)
        if bend is not None:
            x += share**2 * bend
        if subproblem.bounds is not None:  # A variable that stops short must stay off its bound.
            hair = _HAIR * limits.eps * jnp.abs(x) + limits.tiny**0.5
            x = subproblem.project(jnp.where((share < 1) & (jnp.abs(move) < hair), start.x, x))
        y = jnp.where(is_full, ray.y, start.y + share * (ray.y - start.y)) if len(ray.y) else ray.y
        return subproblem.slopes.stop(start.x, x, is_full), y

    def test(self, region: Region, model: Model, start: Point, ray: Ray, trial: Point) -> Trial:
        gradient = region.free_gradient(trial)
        # Zero times a NaN or an infinity is NaN.
        error, flaw = totals([gradient**2 / model.metric, 0 * gradient])
        merit = trial.value
        if region.constraint_count:
            violation = region.violation(trial.constraints - ray.leftover)
            terms = ray.prices * violation, _squared_slack(region, model, trial)
            cost, slack, more = totals([*terms, 0 * trial.constraints])
            merit, error, flaw = merit + cost, error + slack, flaw + more
        # A weight of zero cannot hide an objective that is not finite: it makes the value NaN.
        is_finite, share = jnp.isfinite(trial.value + flaw), ray.share
        if region.passes_pole is not None:
            is_finite &= ~region.passes_pole(start.x, trial.x)
        rise, promised = merit - ray.ceiling, share * ray.slope
        passed = (rise <= self.sufficient_decrease(ray) * promised) | (error < ray.error)

        parabola = -promised / (rise - promised) / 2
        shrink = jnp.where(parabola > _LEAST_SHRINK, jnp.minimum(parabola, 1 / 2), _LEAST_SHRINK)
        # A function is often undefined at the move's very end alone, as x log x is on x = 0.
        shorter = share * jnp.where(is_finite, shrink, jnp.where(share == 1, 0.99, 0.25))
        next_share = jnp.where(shorter >= ray.least, shorter, 0)
        return Trial((passed | (share == 0)) & is_finite, is_finite, next_share)

    def shorten(
        self, region: Region, model: Model, start: Point, ray: Ray, failed: Point, trial: Trial
    ) -> Ray:
        return ray._replace(share=trial.next_share)


def squared_error(region: Region, model: Model, point: Point) -> Array:
    """Alone. Elsewhere its terms join other sums, as each reduction takes time to compile."""
    (error,) = totals([_squared_gradient(region, model, point)])
    if region.constraint_count:
        error += jnp.sum(_squared_slack(region, model, point))
    return error


def _squared_gradient(region: Region, model: Model, point: Point) -> Array:
    return region.free_gradient(point) ** 2 / model.metric


def _squared_slack(region: Region, model: Model, point: Point) -> Array:
    lengths = model.constraint_norms
    return jnp.where(lengths > 0, region.slack_error(point) / lengths, 0) ** 2
