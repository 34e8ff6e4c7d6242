"""Where a Hessian costs many gradients, keep it from step to step and from point to point.

Its constant part follows the weights exactly, and BFGS updates make the rest follow x.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpareto._linalg.vectors import totals
from jaxpareto._path.family import Family, Point
from jaxpareto._path.settings import Settings
from jaxpareto._path.survey import Survey, is_quadratic_programme, varying

_DEAR = 2**13  # A Hessian that computes fewer numbers costs less than the rest of a Newton step.
_VARIABLES_A_GRADIENT = 5  # Batching makes this many of a Hessian's rows cost about one gradient.
_SLOW = 0.3  # A step that leaves more of the gradient than this shows that the Hessian is off.
_SLOW_UNDER_CONSTRAINTS = 1e-2  # There it gets no updates, so it will not improve.
_CLOSE = 0.03  # A Hessian this near, as a share of the way from the last point, is this point's.
_CLEAR = 10  # A change of gradient must be this many times its rounding error to teach anything.


def is_worthwhile(family: Family, settings: Settings) -> bool:
    is_dear = family.problem.layout.size * family.problem.program.footprint >= _DEAR
    is_taken = not (settings.matrix_free or is_quadratic_programme(family.problem, settings))
    return settings.tuned and is_taken and is_dear


def spans_points(family: Family, settings: Settings) -> bool:
    """Under constraints, the directions that matter change from point to point."""
    return is_worthwhile(family, settings) and not family.is_constrained


def update(
    family: Family, settings: Settings, point: Point, arrival: Any, last: Any
) -> tuple[Callable[[], Survey], Array, Array]:
    """What gives the kept survey, whether a new one is needed, and whether it is close to x."""
    survey, model, previous = last.survey, last.model, arrival.previous
    before, now = family.free_gradient(previous), family.free_gradient(point)
    move, change = point.x - previous.x, now - before
    left = now**2 - model.rounding**2
    slow = _SLOW_UNDER_CONSTRAINTS if family.is_constrained else _SLOW
    lag, plain_lag, drift, length, way, bend, slope, noise = totals([
        (left - slow**2 * before**2) / model.metric,
        # The metric hides a tiny, stiff variable, whose curvature may have changed many times over.
        left - _SLOW**2 * before**2,
        *(model.metric * v**2 for v in (point.x - survey.x, move, point.x - arrival.origin)),
        change * move, before * move, model.rounding * jnp.abs(move),
    ])  # fmt: skip
    marks = varying(family.problem, settings).astype(move.dtype)
    growth = (marks @ point.weights) / (marks @ survey.weights) if marks.any() else 1.0

    is_close = (drift <= _CLOSE**2 * way) & ~arrival.is_first
    is_fast = (arrival.share == 1) & (lag <= 0) & (plain_lag <= 0)
    price = len(move) // _VARIABLES_A_GRADIENT
    is_stale = jnp.where(arrival.is_first, arrival.must_examine | (survey.debt > price), ~is_fast)
    # A new Hessian is best taken once the steps are short, when it is sure to stay close.
    is_stale |= arrival.must_examine & ~is_close & (length <= _CLOSE**2 * way)
    is_stale |= (last.step.face.shift > 0) | ~jnp.isfinite(growth)

    def kept() -> Survey:
        hessian, teaches = growth * survey.hessian, ~arrival.is_first & (bend > _CLEAR * noise)
        if not family.is_constrained and family.bend is None:
            lesson = jnp.outer(change, change / bend) + jnp.outer(before, before / slope)
            hessian += jnp.where(teaches, lesson, 0)
        is_extra = arrival.steps > 1
        return survey._replace(
            weights=point.weights, hessian=hessian, debt=survey.debt + is_extra.astype(jnp.int32)
        )

    return kept, is_stale, is_close
