"""What second derivatives tell the corrector: the Newton step, and the softest direction.

The dense path forms the Hessian and the matrix-free path multiplies by it. Both answer alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.system import Effort
from jaxpareto._path import face as faces
from jaxpareto._path import model as models
from jaxpareto._path.family import Family, Point, norm
from jaxpareto._path.model import Model, Survey
from jaxpareto._path.newton import Step, newton_step
from jaxpareto._path.settings import Settings, counts

_SLOW_SOLVE = 40  # After more products than this, the preconditioner is worth refreshing.


class Insight(NamedTuple):
    model: Model
    step: Step
    # The direction of least curvature, in the metric, by inverse iteration along the path.
    # Its length is the norm of the inverse Hessian.
    soft: Array
    doubt: Array  # How far an inexact step may be from the true one, relative to x.
    examined: Array  # Whether curvature near here has been found positive.
    counts: Array


class Context(NamedTuple):
    """What the corrector knows of how it reached the point."""

    theta: Array
    origin: Array  # The last solved x.
    previous: Point
    full_step: Array  # Whether an undamped Newton step led here from `previous`.
    short_step: Array  # Whether that step was cut to less than half.
    pioneer: Array  # Whether no point has been solved yet.
    size: Array
    softness: Array


def blank_insight(family: Family, survey: Survey, x: Array, y: Array, soft: Array) -> Insight:
    model = models.blank_model(survey, y)
    # A little of every direction, since inverse iteration cannot find one that it has lost.
    soft = unit(soft) + 0.1 * unit(models.irregular(len(x), x.dtype))
    step = Step(x, y, faces.blank_face(family, model))
    return Insight(model, step, soft, jnp.zeros((), x.dtype), jnp.array(False), counts())


def examine(
    family: Family, settings: Settings, point: Point, context: Context, last: Insight
) -> Insight:
    return (_by_products if settings.matrix_free else _by_matrix)(
        family, settings, point, context, last
    )


def unit(vector: Array) -> Array:
    length = norm(vector)
    return jnp.where((length > 0) & jnp.isfinite(length), vector / length, 0)


def _by_matrix(
    family: Family, settings: Settings, point: Point, context: Context, last: Insight
) -> Insight:
    def fresh() -> Model:
        return models.dense_model(family, point, context.theta, context.size)

    reuse = _model_still_holds(family, point, context, last) if settings.tuned else None
    model = fresh() if reuse is None else lax.cond(reuse, lambda: last.model, fresh)
    step, _, _ = newton_step(
        family, model, point, last.step.face, context.size, context.softness,
        wary=context.short_step, reuse=reuse,
    )  # fmt: skip
    root = jnp.sqrt(model.metric)
    soft = root * faces.solve(model, step.face, -root * unit(last.soft), 0 * point.y).move
    done = counts(hessians=1 if reuse is None else ~reuse)
    return Insight(model, step, soft, last.doubt, last.examined, done)


def _model_still_holds(family: Family, point: Point, context: Context, last: Insight) -> Array:
    """Whether the last factor gave fast progress, and was taken close enough to vouch for x."""
    model = last.model
    drift = (point.x - model.survey.x) ** 2 - 1e-3 * (point.x - context.origin) ** 2
    before = family.free_gradient(context.previous) ** 2
    now = family.free_gradient(point) ** 2 - model.rounding**2
    fast = jnp.sum((now - 1e-4 * before) / model.metric) <= 0
    # The metric hides a tiny, stiff variable, whose curvature may have changed many times over.
    fast &= jnp.sum(now - 0.1 * before) <= 0
    close = jnp.sum(drift * model.metric) <= 0
    return context.full_step & fast & close & (last.step.face.shift == 0)


def _by_products(
    family: Family, settings: Settings, point: Point, context: Context, last: Insight
) -> Insight:
    theta, n = context.theta, len(point.x)

    def fresh() -> Insight:
        product = models.hessian_product(family, point, theta)
        survey, surveyed = lax.cond(
            _survey_is_stale(settings, point, theta, last),
            lambda: models.take_survey(family, point, theta, product, last.model.survey),
            lambda: (last.model.survey, jnp.int32(0)),
        )
        model = models.matrix_free_model(family, survey, point, theta, context.size)
        forcing = _forcing(family, settings, model, point)
        step, left, stepped = newton_step(
            family, model, point, last.step.face, context.size, context.softness,
            wary=context.short_step, product=product, effort=forcing,
        )  # fmt: skip
        root = jnp.sqrt(model.metric)
        extent = norm(root * point.x)
        near = norm(root * (step.x - point.x)) <= 1e-2 * extent

        # The gradient may have no part along a direction of negative curvature, so a second
        # solve looks for one. It goes on from point to point, and needs few steps at each.
        budget = jnp.where(context.pioneer | (n <= 64), 200, 50 if settings.tol is None else 2)
        budget = jnp.where(near & ~last.examined | step.face.indefinite & near, budget, 0)
        effort = Effort(jnp.where(context.pioneer | (n <= 64), 1e-3, 0.1) / n**0.25, 0.0, budget)
        probe = faces.solve(model, step.face, -root * unit(last.soft), 0 * point.y, product, effort)
        soft = jnp.where(
            probe.products > (family.constraint_count > 0), root * probe.move, last.soft
        )
        concave = ~probe.positive & _is_concave(model, probe.move, product, ~probe.positive)
        face = step.face._replace(indefinite=step.face.indefinite | concave)
        doubt = jnp.where(left > 0, jnp.maximum(norm(soft), 1) * left / extent, 0)
        products = surveyed + stepped + probe.products + ~probe.positive
        done = counts(gradients=1 + family.constraint_count, hessian_products=products)
        return Insight(model, step._replace(face=face), soft, doubt, near & ~face.indefinite, done)

    if settings.tol is None or not settings.tuned:
        return fresh()
    # A short, sound step that met the tolerance needs no further look.
    residual = family.residual(point)
    arrived = (residual <= settings.tol) & (residual <= 0.2 * family.residual(context.previous))
    arrived &= context.full_step & last.examined & (last.step.face.shift == 0)
    stay = last._replace(step=Step(point.x, point.y, last.step.face), counts=counts())
    return lax.cond(arrived, lambda: stay._replace(doubt=0 * last.doubt), fresh)


def _is_concave(model: Model, direction: Array, product: faces.Product, needed: Array) -> Array:
    """Whether curvature along `direction` is negative, and not just flat."""
    assert product is not None
    flat = faces.flat_shift(direction.dtype) * jnp.vdot(direction, model.metric * direction)
    return lax.cond(needed, lambda: jnp.vdot(direction, product(direction)) < -flat, lambda: False)


def _survey_is_stale(settings: Settings, point: Point, theta: Array, last: Insight) -> Array:
    survey = last.model.survey
    # Under a tolerance the survey only preconditions, and takes no part in the verdict.
    drift = 0.1 if settings.tol is None else 0.6
    moved = jnp.sum(survey.hessian * ((point.x - survey.x) ** 2 - drift * point.x**2)) >= 0
    turned = jnp.any(
        jnp.abs(theta - survey.theta) > 0.9 * jnp.maximum(jnp.abs(theta), jnp.abs(survey.theta))
    )
    return moved | turned | (last.counts[2] > _SLOW_SOLVE)


def _forcing(family: Family, settings: Settings, model: Model, point: Point) -> Effort:
    """Solve loosely far from the solution, and no more exactly than the tolerance can use."""
    root = jnp.sqrt(model.metric)
    error = norm(family.free_gradient(point) / root)
    error /= norm(model.force / root) + error + jnp.finfo(root.dtype).tiny
    enough = jnp.finfo(root.dtype).eps ** (3 / 4)
    relative = jnp.clip(jnp.maximum(0.3 * error, jnp.minimum(enough / error, 1e-2)), 1e-4, 0.1)
    absolute = 0.0 if settings.tol is None else 0.1 / family.in_user_units(point, 1 / settings.tol)
    return Effort(relative, absolute, min(20 + 10 * len(root), 2000))


def tangent(
    family: Family, settings: Settings, theta: Array, point: Point, last: Insight
) -> tuple[Array, Array]:
    """∂(x, y)/∂θ by the implicit function theorem: equation (7) of the paper, with constraints.

    Has a row for each θᵢ. Also returns the counts of work done.
    """
    model, face = last.model, last.step.face
    rates = model.survey.gradient_rate, model.constraint_rate
    if not settings.matrix_free:
        rows = jax.vmap(lambda *rate: faces.solve(model, face, *rate))(*rates)
        return jnp.concatenate([rows.move, rows.change], axis=1), counts()
    product = models.hessian_product(family, point, theta)
    survey, surveyed = models.take_survey(family, point, theta, product, model.survey)
    effort = Effort(1e-4, 0.0, min(20 + 10 * len(point.x), 2000))
    rows = lax.map(
        lambda rate: faces.solve(model, face, rate[0], rate[1], product, effort),
        (survey.gradient_rate, model.constraint_rate),
    )
    joined = jnp.where(rows.positive[:, None], jnp.concatenate([rows.move, rows.change], axis=1), 0)
    return joined, counts(gradients=1, hessian_products=surveyed + jnp.sum(rows.products))
