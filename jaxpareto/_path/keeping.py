"""Spend gradients rather than Hessians: keep a factor while it serves, and a dear Hessian longer.

From point to point, a kept Hessian's constant part follows the weights exactly, and BFGS updates
make the rest follow x.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import totals
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import Model
from jaxpareto._path.settings import Settings
from jaxpareto._path.survey import Survey, is_quadratic_programme, varying
from jaxpareto._problem.problem import Problem

_DEAR = 2**13  # A Hessian that computes fewer numbers costs less than the rest of a Newton step.
_LARGE = 40  # A factor of fewer variables costs less than the rest of a Newton step.
_VARIABLES_A_GRADIENT = 3  # Batching makes this many of a Hessian's rows cost about one gradient.
_FAST = 1e-2  # A factor whose step leaves at most this share of the gradient is worth reusing.
_SLOW = 0.3  # A step that leaves more than this shows that the Hessian is past mending.
_CLOSE = 0.03  # A Hessian this near, as a share of the way from the last point, is this point's.
_CUT_SHORT = 0.5  # A step cut to less than this share shows that the model misled.
_CLEAR = 10  # A change of gradient must be this many times its rounding error to teach anything.


class Arrival(NamedTuple):
    """What the corrector knows of how it reached a point."""

    origin: Array  # The last solved x.
    previous: Point
    share: Array  # Of the Newton step from `previous` that led here. Zero if no step did.
    steps: Array
    is_first: Array  # Whether this is the prediction.
    pioneer: Array  # Whether no point has been solved yet.
    must_examine: Array  # Whether curvature from earlier points will not do.
    seen: Array
    softness: Array | float
    enough: Any = None  # The share of its error that a round among kinks may leave.

    @property
    def was_cut_short(self) -> Array:
        return (self.share > 0) & (self.share < _CUT_SHORT)


def _is_dear(problem: Problem) -> bool:
    """Whether its Hessian is."""
    return problem.layout.size * problem.program.footprint >= _DEAR


def keeps_hessian(family: Family, settings: Settings) -> bool:
    """From point to point. Under constraints, the directions that matter change on the way."""
    is_plain = settings.is_dense and not (family.is_constrained or family.bend)
    is_plain &= not (family.is_smoothed or family.problem.kinks)
    is_worth = _is_dear(family.problem) and not is_quadratic_programme(family.problem, settings)
    return settings.tuned and is_plain and is_worth


def keeps_factor(family: Family, settings: Settings) -> bool:
    """From step to step, if that saves a large factor or a dear Hessian."""
    saves_hessian = _is_dear(family.problem) and not keeps_hessian(family, settings)
    return settings.tuned and (saves_hessian or family.problem.layout.size >= _LARGE)


class Assessment(NamedTuple):
    holds: Array  # Whether the last model and factor still serve.
    is_stale: Array  # If not, whether the Hessian must be taken anew.
    is_close: Array  # Whether it was taken next to this point.
    teaches: Array  # Whether the last step tells something of curvature.


def assess(
    family: Family, settings: Settings, point: Point, arrival: Arrival, survey: Survey, model: Model
) -> Assessment:
    before, now = family.free_gradient(arrival.previous), family.free_gradient(point)
    move, left = point.x - arrival.previous.x, now**2 - model.rounding**2
    error, last_error, plain_lag, drift, length, way, bend, noise = totals([
        left / model.metric, before**2 / model.metric,
        # The metric hides a tiny, stiff variable, whose curvature may have changed many times over.
        left - _SLOW**2 * before**2,
        *(model.metric * v**2 for v in (point.x - survey.x, move, point.x - arrival.origin)),
        (now - before) * move, model.rounding * jnp.abs(move),
    ])  # fmt: skip
    is_close = (drift <= _CLOSE**2 * way) & ~arrival.is_first
    if is_quadratic_programme(family.problem, settings) and family.bend is None:
        is_close = ~arrival.pioneer | is_close  # Only the scales can be out of date.
    is_sound = (arrival.share == 1) & (plain_lag <= 0)
    holds = is_sound & (error <= _FAST**2 * last_error) & (is_close | ~arrival.must_examine)

    is_worn = arrival.must_examine | (survey.debt > len(move) // _VARIABLES_A_GRADIENT)
    is_stale = jnp.where(arrival.is_first, is_worn, ~is_sound | (error > _SLOW**2 * last_error))
    # A new Hessian is best taken once the steps are short, when it is sure to stay close.
    is_stale |= arrival.must_examine & ~is_close & (length <= _CLOSE**2 * way)
    return Assessment(holds, is_stale, is_close, ~arrival.is_first & (bend > _CLEAR * noise))


def growth(family: Family, settings: Settings, point: Point, survey: Survey) -> Array:
    """Of the weight on the objectives whose Hessian is kept."""
    marks = varying(family.problem, settings)
    return jnp.sum(point.weights, where=marks) / jnp.sum(survey.weights, where=marks)


def updated(
    survey: Survey, point: Point, arrival: Arrival, growth: Array, teaches: Array
) -> Survey:
    before, move = arrival.previous.gradient, point.x - arrival.previous.x
    change = point.gradient - before
    bend, slope = totals([change * move, before * move])
    lesson = jnp.outer(change, change / bend) + jnp.outer(before, before / slope)
    hessian = growth * survey.hessian + jnp.where(teaches, lesson, 0)
    debt = survey.debt + (arrival.steps > 0).astype(jnp.int32)
    return survey._replace(weights=point.weights, hessian=hessian, debt=debt)
