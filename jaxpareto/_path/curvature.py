"""What second derivatives tell the corrector: the Newton step, and the softest direction.

The dense path forms the Hessian and the matrix-free path multiplies by it. Both answer alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.system import Effort
from jaxpareto._numerics.vectors import irregular, largest, norm, select, totals, unit
from jaxpareto._path import face as faces
from jaxpareto._path import keeping
from jaxpareto._path import survey as surveys
from jaxpareto._path.accuracy import MARGIN, WORST, Allowance, allowance_near, excess, unknown_gain
from jaxpareto._path.family import Family, Point
from jaxpareto._path.keeping import Arrival
from jaxpareto._path.model import ROUNDING, Model, build_model
from jaxpareto._path.settings import ONE, Settings, Work
from jaxpareto._path.step import Step, newton_step
from jaxpareto._path.survey import Product, Survey

_SLOW_SOLVE = 40  # After more products than this, the preconditioner is worth refreshing.
# How far x may move, squared and relative, before the scales are taken anew. Under a tolerance
# they only precondition, and take no part in the verdict.
_STALE_SCALES, _STALE_PRECONDITIONER = 0.1, 0.6
_STALE_WEIGHTS = 10  # The same, as the factor by which a weight may change.
_NEAR = 1e-2  # After a step this short beside x, curvature there tells of the solution's.
_SEED = 0.1  # As large as a later probe's residual, so that the probe must deal with it.
_SMALL = 64  # Up to this many variables, a thorough probe costs little.
# The residual at which a probe stops. A first one starts from nothing, and later ones refine it.
# It falls with the fourth root of n, as each direction has less of the whole.
_FIRST_PROBE, _LATER_PROBE = 1e-3, 0.1
# Under a tolerance, a point may be far more accurate than it must be, even if curvature has fallen
# as fast as the weights allow. With an error under this, a few steps seek saddles only.
_AMPLE, _SADDLE_STEPS = MARGIN * WORST, 2
# A solve leaves this share of the relative error, within the limits: that keeps Newton's pace.
_FORCING, _FORCING_LIMITS = 0.3, (1e-4, 0.1)
# A solve need not take the error below this power of the precision, or by more than this factor.
_NEAR_ROUNDING, _LAST_FORCING = 3 / 4, 1e-2
_SPARE = 0.1  # A solve aims at this share of the tolerance, as the model is not exact.


class Insight(NamedTuple):
    survey: Survey
    model: Model
    step: Step
    # The direction of least curvature, in the metric, by inverse iteration along the path.
    # Its length is the norm of the inverse Hessian.
    soft: Array
    doubt: Array  # How far an inexact step may be from the true one, relative to x.
    examined: Array  # Whether curvature has been measured at or next to this point.

    def allowance(self, settings: Settings) -> Allowance:
        return allowance_near(settings, self.model, self.step.x, self.soft)

    def with_products(self, family: Family, x: Array) -> "Insight":
        return self._replace(model=self.model.with_products(family, x))


def examine(
    family: Family, settings: Settings, point: Point, product: Product, arrival: Arrival,
    last: Insight, work: Work,
) -> tuple[Insight, Work]:  # fmt: skip
    if settings.matrix_free:
        return _by_products(family, settings, point, product, arrival, last, work)
    # Unless something is kept, the compiler drops this.
    found = keeping.assess(family, settings, point, arrival, last.survey, last.model)
    is_regular, keeps_factor = last.step.face.shift == 0, keeping.keeps_factor(family, settings)

    def take() -> tuple[Survey, Array, Work]:
        if surveys.is_quadratic_programme(family.problem, settings):
            return last.survey._replace(x=point.x), jnp.array(True), work
        return (
            surveys.take_matrices(family, settings, point),
            jnp.array(True),
            work.plus(hessians=ONE),
        )

    def remodel() -> tuple[Model, Survey, Array, Work]:
        if keeping.keeps_hessian(family, settings):
            growth = keeping.growth(family, settings, point, last.survey)
            survey, examined, done = lax.cond(
                found.is_stale | ~is_regular | ~jnp.isfinite(growth),
                take,
                lambda: (
                    keeping.updated(last.survey, point, arrival, growth, found.teaches),
                    found.is_close,
                    work,
                ),
            )
            return (
                build_model(family, settings, survey, point, arrival.seen),
                survey,
                examined,
                done,
            )
        survey, examined, done = take()
        model = build_model(family, settings, survey, point, arrival.seen)
        return (
            model,
            last.survey._replace(x=point.x) if keeps_factor else last.survey,
            examined,
            done,
        )

    holds = found.holds & is_regular if keeps_factor else None
    if holds is None:
        model, survey, examined, work = remodel()
    else:
        kept = last.model, last.survey, found.is_close, work
        model, survey, examined, work = lax.cond(holds, lambda: kept, remodel)
    step = newton_step(family, model, point, last.step.face, arrival, holds).step
    root = jnp.sqrt(model.metric)
    soft = root * faces.solve(model, step.face, -root * _seeded(last.soft)).move
    return Insight(survey, model, step, soft, last.doubt, examined), work


def _by_products(
    family: Family, settings: Settings, point: Point, product: Product, arrival: Arrival,
    last: Insight, work: Work,
) -> tuple[Insight, Work]:  # fmt: skip
    n, examined = len(point.x), last.examined & ~arrival.is_first

    def fresh() -> tuple[Insight, Work]:
        survey, surveyed = lax.cond(
            # Next to kinks, any step can change a variable's curvature a millionfold.
            family.is_smoothed or _scales_are_stale(settings, point, last.survey),
            lambda: surveys.take_diagonal(family, point, product, last.survey),
            lambda: (last.survey, jnp.int32(0)),
        )
        if surveys.has_curved_constraints(family.problem, settings):
            survey = survey._replace(jacobian=surveys.jacobian_of(family, 1, point.x))
        built = build_model(family, settings, survey, point, arrival.seen)
        model = built.with_products(family, point.x)
        forcing = _forcing(family, settings, model, point, last.doubt)
        if family.is_smoothed:
            forcing = forcing._replace(relative=_among_kinks(family, forcing.relative, arrival))
        search = newton_step(family, model, point, last.step.face, arrival, None, product, forcing)
        step, root = search.step, jnp.sqrt(model.metric)
        sizes = point.x, step.x - point.x, model.size
        extent, length, size = map(jnp.sqrt, totals([model.metric * v**2 for v in sizes]))
        # Toward a solution at zero no step is short beside x, only beside x's size so far or noise.
        eps = jnp.finfo(root.dtype).eps
        least = jnp.maximum(jnp.sqrt(eps) * size, ROUNDING * eps * jnp.sqrt(jnp.abs(point.value)))
        near = length <= jnp.maximum(_NEAR * extent, least)
        if arrival.enough is not None:  # A rough round ends before its verdict.
            near &= arrival.enough == 0

        # The gradient may have no part along a direction of negative curvature, so a second
        # solve looks for one. It goes on from point to point, and needs few steps at each.
        share = jnp.where(arrival.pioneer | (n <= _SMALL), _FIRST_PROBE, _LATER_PROBE) / n**0.25
        steps, known = faces.iteration_limit(n), norm(last.soft)
        is_brief = known * (search.residual + norm(model.rounding / root)) < _AMPLE * extent
        is_brief &= (settings.tol is not None) & (n > _SMALL)
        is_due = near & (~examined | step.face.indefinite)
        effort = Effort(share, 0.0, jnp.where(is_due, jnp.where(is_brief, _SADDLE_STEPS, steps), 0))
        probe = faces.solve(model, step.face, -root * _seeded(last.soft), None, product, effort)
        gain = norm(root * probe.move)
        concave = ~probe.positive & (probe.curvature < -faces.flat_shift(root.dtype) * gain**2)
        # A probe that does not end gives no bound on how soft the Hessian is.
        is_bound = probe.positive & (probe.products < steps)
        bound = jnp.where(
            is_bound, jnp.where(is_brief, jnp.maximum(gain, known), gain), unknown_gain(root.dtype)
        )
        found = jnp.where(gain == 0, 0, bound / gain * root * probe.move)
        soft, gain = select(is_due, (found, bound), (last.soft, known))
        face = step.face._replace(indefinite=step.face.indefinite | concave)
        doubt = jnp.where(search.residual > 0, jnp.maximum(gain, 1) * search.residual / extent, 0)
        # What a shifted Hessian shows is no bound on the true one.
        is_shifted = face.shift > 0
        soft = jnp.where(is_shifted, unknown_gain(root.dtype) * unit(soft), soft)
        survey = survey._replace(debt=search.products + probe.products)
        is_examined = near & ~face.indefinite & ~is_shifted
        insight = Insight(survey, built, step._replace(face=face), soft, doubt, is_examined)
        return insight, work.plus(hessian_products=surveyed + survey.debt)

    if settings.tol is None or not settings.tuned or family.is_smoothed:
        return fresh()
    # A short, sound step that met the tolerance needs no further look.
    arrived = excess(family, settings, point, last.allowance(settings)) <= 1
    arrived &= (arrival.share == 1) & examined & (last.step.face.shift == 0)
    stay = last._replace(step=Step(point.x, point.y, last.step.face), doubt=0 * last.doubt)
    return lax.cond(arrived, lambda: (stay, work), fresh)


def _among_kinks(family: Family, relative: Any, arrival: Arrival) -> Any:
    if family.is_constrained:  # A change of the active set strains the bands, and swamps the rest.
        return float(jnp.finfo(arrival.seen.dtype).eps) ** (1 / 2)
    return jnp.maximum(relative, arrival.enough / 2)


def _seeded(soft: Array) -> Array:
    """With a little of every direction, as inverse iteration cannot find one that it has lost."""
    return unit(soft) + _SEED * (2 / len(soft)) ** (1 / 2) * irregular(len(soft), soft.dtype)


def _scales_are_stale(settings: Settings, point: Point, survey: Survey) -> Array:
    drift = _STALE_SCALES if settings.tol is None else _STALE_PRECONDITIONER
    (moved,) = totals([survey.hessian * ((point.x - survey.x) ** 2 - drift * point.x**2)])
    now, then = point.weights, survey.weights
    turned = largest(jnp.maximum(now, then) > _STALE_WEIGHTS * jnp.minimum(now, then))
    return (moved >= 0) | turned | (survey.debt > _SLOW_SOLVE)


def _forcing(
    family: Family, settings: Settings, model: Model, point: Point, doubt: Array
) -> Effort:
    """Solve loosely far from the solution, and no more exactly than the tolerance can use."""
    limits = jnp.finfo(point.x.dtype)
    squares = [v**2 / model.metric for v in (family.free_gradient(point), model.force)]
    error, force = map(jnp.sqrt, totals(squares))
    error /= force + error + limits.tiny
    enough = jnp.minimum(limits.eps**_NEAR_ROUNDING / error, _LAST_FORCING)
    relative = jnp.clip(jnp.maximum(_FORCING * error, enough), *_FORCING_LIMITS)
    tol = 0.0 if settings.tol is None else 1 / family.in_user_units(point, 1 / settings.tol)
    return Effort(
        relative, jnp.where(doubt < _AMPLE, _SPARE * tol, 0), faces.iteration_limit(len(point.x))
    )
