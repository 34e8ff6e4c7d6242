"""Step 2 of Algorithm 1: Newton's method from the predicted point, made safe."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path import convergence, curvature
from jaxpareto._path.convergence import RUNNING, Allowance, Trend
from jaxpareto._path.curvature import Context, Insight
from jaxpareto._path.family import Family, Point, largest, norm, select
from jaxpareto._path.line_search import Ray, jump, line_search, newton_ray, probe_ray, stretch_for
from jaxpareto._path.model import Survey, blank_survey, typical_size
from jaxpareto._path.settings import NEWTON_STEPS, Settings, counts
from jaxpareto._result.status import Status

ABANDONED = -2  # The status of a correction that found its prediction too poor.
_MAX_PROBES = 6


class Anchor(NamedTuple):
    """The last solved point of the path, or a point beside the user's start until there is one."""

    theta: Array
    x: Array
    y: Array
    tangent: Array | None  # ∂(x, y)/∂θ. None where it would cost as much as a Newton step.
    seen: Array  # The largest size of each variable so far.
    soft: Array  # The direction of least curvature.
    survey: Survey | None  # The matrix-free path's preconditioner and scales.
    solved: Array


class Correction(NamedTuple):
    point: Point
    status: Array
    settled: Array  # Whether x is as good as this precision allows, whatever the tolerance.
    anchor: Anchor  # To go on from. Its x and y include the Newton step not yet taken.
    predicted: Point  # The first point evaluated.
    insight: Insight
    counts: Array

    @property
    def allowance(self) -> Allowance:
        return convergence.allowance_near(
            self.insight.model, self.anchor.x, norm(self.insight.soft)
        )

    @property
    def tolerance(self) -> Array:
        return convergence.variable_tolerance(self.anchor.x, self.insight.model.metric)


def blank_correction(family: Family, anchor: Anchor) -> Correction:
    point = family.blank_point(anchor.x, anchor.y, anchor.theta)
    survey = anchor.survey or blank_survey(anchor.x, anchor.theta, matrix_free=False)
    insight = curvature.blank_insight(family, survey, anchor.x, anchor.y, anchor.soft)
    return Correction(point, jnp.int32(RUNNING), jnp.array(False), anchor, point, insight, counts())


class _Tactics(NamedTuple):
    """What the corrector has tried, besides plain Newton steps."""

    stretch: Array  # The last move, as a multiple of its Newton step.
    probes: Array
    polished: Array


class _State(NamedTuple):
    so_far: Correction
    ray: Ray
    trend: Trend
    softness: Array  # The inverse of the constraints' penalty.
    tactics: _Tactics
    iterations: Array


def correct(
    family: Family,
    settings: Settings,
    anchor: Anchor,
    theta: Array,
    guess: tuple[Array, Array],
    budget: Array,
    patient: Array,
) -> Correction:
    """Minimise the subproblem at θ from `guess`, in at most `budget` steps.

    Unless `patient`, give up as soon as the guess proves to lie outside Newton's reach.
    """
    dtype = anchor.x.dtype
    eps = float(jnp.finfo(dtype).eps)

    def iterate(state: _State) -> _State:
        """Move along the ray, find the Newton step from there, and judge the point by it."""
        last, first = state.so_far, state.iterations == 0
        point, share, trials = line_search(
            family, theta, last.point, state.ray, last.insight.model, last.insight.step.face
        )
        stepped = ~first & ~state.ray.is_probe
        done = last.counts + counts(gradients=trials, newton_steps=stepped)

        context = Context(
            theta,
            origin=anchor.x,
            previous=last.point,
            full_step=stepped & (share == 1),
            short_step=stepped & (share < 0.5),
            pioneer=~anchor.solved,
            size=typical_size(family, jnp.maximum(anchor.seen, jnp.abs(point.x))),
            softness=state.softness,
        )
        insight = curvature.examine(family, settings, point, context, last.insight)
        softness, cornered = _stiffen(family, settings, point, insight, state.softness)

        shifted = jnp.any(jnp.abs(point.x - last.point.x) > 64 * eps * jnp.abs(point.x))
        out_of_steps = done[NEWTON_STEPS] >= budget
        status, settled, trend = convergence.judge(
            family,
            settings,
            point,
            insight,
            state.trend,
            seen=anchor.seen,
            moved=(share == 1) | shifted | state.ray.is_probe,
            cornered=cornered,
            pioneer=context.pioneer,
            out_of_steps=out_of_steps,
        )
        predicted = select(first, point, last.predicted)
        now = Correction(point, status, settled, anchor, predicted, insight, done + insight.counts)
        ray, tactics, go_on = _next_ray(family, settings, state, now, trend, context, out_of_steps)

        # Far up an exponential, full steps succeed and yet get nowhere.
        length = largest(trend.move)
        creeping = (length > 0.8 * largest(state.trend.move)) & context.full_step
        creeping &= largest(point.x - anchor.x) < largest(last.point.x - anchor.x) - length / 2
        astray = ~patient & ((share < 0.25) | creeping) & (state.iterations <= 1) & ~settled
        status = jnp.where(astray, ABANDONED, jnp.where(go_on, RUNNING, status))
        status = jnp.where(first & (share == 0), Status.NOT_FINITE.value, status)
        return _State(
            now._replace(status=status), ray, trend, softness, tactics, state.iterations + 1
        )

    state = _State(
        blank_correction(family, anchor),
        jump(*guess),
        convergence.blank_trend(family, anchor.x),
        jnp.asarray(eps ** (1 / 3), dtype),
        _Tactics(jnp.ones((), dtype), jnp.int32(0), jnp.array(False)),
        jnp.int32(0),
    )
    state = lax.while_loop(lambda state: state.so_far.status == RUNNING, iterate, state)
    return _move_anchor(family, settings, theta, state.so_far._replace(anchor=anchor))


def _stiffen(
    family: Family, settings: Settings, point: Point, insight: Insight, softness: Array
) -> tuple[Array, Array]:
    """Raise the penalty while steps leave constraints violated. Also says if that is in vain."""
    if not family.constraint_count:
        return softness, jnp.array(False)
    least = float(jnp.finfo(softness.dtype).eps) ** (0.6 if settings.matrix_free else 0.8)
    left = convergence.share_of_violation_left(family, insight.model, point, insight.step)
    cornered = (left > 0.999) & (softness <= least) & ~insight.step.face.indefinite
    return jnp.where(left > 0.1, jnp.maximum(softness / 100, least), softness), cornered


def _next_ray(
    family: Family,
    settings: Settings,
    before: _State,
    now: Correction,
    trend: Trend,
    context: Context,
    out_of_steps: Array,
) -> tuple[Ray, _Tactics, Array]:
    """Where to search next, and whether to do so even though the point has its verdict."""
    point, model, step = now.point, now.insight.model, now.insight.step
    stretch, probes, polished = before.tactics
    converged = now.status == Status.CONVERGED.value
    if not family.constraint_count:
        stretch = stretch_for(model, point, step, trend.move, before.trend.move, stretch)
        stretch = jnp.where(context.full_step, stretch, 1)
        longer = family.project(point.x + stretch * trend.move)
        step = step._replace(x=jnp.where(stretch > 1, longer, step.x))
    ray = newton_ray(family, model, point, step, before.ray.prices, context.size)

    # Second derivatives cannot tell a flat minimum from a flat saddle: look to either side.
    slow = (largest(trend.move) > 0.3 * largest(before.trend.move)) & (now.counts[NEWTON_STEPS] > 8)
    flat = (step.face.shift > 0) | before.ray.is_probe | slow
    escape = (now.status == Status.SADDLE.value) & (probes < _MAX_PROBES) & ~out_of_steps
    probe = escape | converged & flat & (probes < 2)
    softest = now.insight.soft / jnp.sqrt(model.metric)
    ray = select(probe, probe_ray(family, point, ray, softest, context.size, probes, escape), ray)

    # Where the weights in force change far faster than x, the gradient needs one more step.
    polish = jnp.array(False)
    if family.gauge is not None and settings.tol is None:
        polish = converged & ~probe & ~polished & ~out_of_steps
        polish &= convergence.lags_behind_x(family, model, point)
    return ray, _Tactics(stretch, probes + probe, polished | polish), probe | polish


def _move_anchor(
    family: Family, settings: Settings, theta: Array, result: Correction
) -> Correction:
    """Make the point the one to go on from, if it was solved."""
    anchor, point, insight, done = result.anchor, result.point, result.insight, result.counts
    # Where the Hessian is singular the path has no tangent, and the step no meaning.
    regular = insight.step.face.shift == 0
    x, y = select(regular, (insight.step.x, insight.step.y), (point.x, point.y))
    if family.bounds is not None:  # A function may be undefined on a bound not yet touched.
        x = jnp.where((x == family.bounds[0]) | (x == family.bounds[1]), point.x, x)
    tangent = None
    if anchor.tangent is not None:
        tangent, spent = curvature.tangent(family, settings, theta, point, insight)
        tangent, done = jnp.where(regular & jnp.isfinite(tangent), tangent, 0), done + spent
    survey = insight.model.survey if settings.matrix_free else None
    seen = jnp.maximum(anchor.seen, jnp.abs(x))
    solved = Anchor(theta, x, y, tangent, seen, insight.soft, survey, jnp.array(True))
    settled = result.settled & (result.status != Status.NOT_FINITE.value)
    return result._replace(settled=settled, anchor=select(settled, solved, anchor), counts=done)
