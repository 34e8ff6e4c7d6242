"""One turn of the corrector: try a point, and either back off or take the Newton step from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg import banded, direct
from jaxpareto._linalg.sparse import Sparse
from jaxpareto._numerics.vectors import irregular, norm, select, unit
from jaxpareto._path import keeping, line_search, steep, survey
from jaxpareto._path.accuracy import unknown_gain
from jaxpareto._path.certificate import PATIENCE, Trend, Verdict, certify, no_trend
from jaxpareto._path.curvature import Insight, examine
from jaxpareto._path.face import Face
from jaxpareto._path.family import Family, OnKinks, Point, multipliers
from jaxpareto._path.keeping import Arrival
from jaxpareto._path.kinks import exact_search
from jaxpareto._path.line_search import Ray, Trial
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.settings import ONE, Settings, Work
from jaxpareto._path.step import Step
from jaxpareto._path.survey import Product, Survey, has_curved_constraints
from jaxpareto._result.status import Status

RUNNING, ROUGH = -1, -2  # Statuses that no row keeps. The second ends a round that was not judged.
_PLAIN_STEPS = 50  # Damped Newton that needs more steps than this is creeping, and needs help.
_UNFORMED_SOFTNESS = 1e-2  # Conjugate gradients feel this penalty, and slow down as it stiffens.


class Anchor(NamedTuple):
    """The last solved point of the path, or the user's start until there is one."""

    theta: Array
    x: Array
    y: Array
    f: Array
    seen: Array  # The largest size of each variable so far.
    solved: Array
    insight: Insight  # From the latest point that was tried.
    is_regular: Array  # Whether that is this point, and its Hessian needed no shift.
    kinks: OnKinks | None = None

    @property
    def values(self) -> Array:
        """What a predictor predicts: x and the multipliers, end to end."""
        return jnp.concatenate([self.x, multipliers(self.y, self.kinks)])


class Task(NamedTuple):
    anchor: Anchor
    theta: Array
    guess: Array  # Like the anchor's `values`.
    work: Work  # Done before.
    is_hard: Any  # Whether the plain path has handed it back.
    must_examine: Any = np.True_  # Whether curvature from earlier points will not do.
    enough: Any = None  # For a round among kinks: the share of its first error that it may leave.


class Iterate(NamedTuple):
    point: Point  # The last that was accepted.
    insight: Insight
    trend: Trend
    ray: Ray  # From that point.
    predicted: Point  # The first that was accepted.
    status: Array
    is_usable: (
        Array  # Whether x is a minimiser, even if it misses a tolerance that is out of reach.
    )
    steps: Array  # Newton steps. -1 until the prediction is accepted.
    was_shifted: Array  # Whether any Hessian on the way needed a shift.
    work: Work

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def with_products(self, family: Family) -> "Iterate":
        return self._replace(insight=self.insight.with_products(family, self.point.x))


def first_anchor(family: Family, settings: Settings, start: Any, theta: Any, xp: Any) -> Anchor:
    """With NumPy as `xp`, this compiles nothing."""
    n, m, k = len(start), len(theta), family.constraint_count

    def zeros(*shape: int) -> Any:
        return xp.zeros(shape, start.dtype)

    start = start if family.bounds is None else xp.clip(start, *family.bounds)
    no = xp.zeros((), bool)
    ones = xp.ones(n, start.dtype)
    curved = has_curved_constraints(family.problem, settings)
    hessian, jacobian, factor = _blank_matrices(family, settings, start.dtype, xp)
    is_kept = settings.matrix_free or keeping.keeps_hessian(family, settings)
    blank = Survey(
        zeros(n), zeros(m), hessian if is_kept else zeros(0), zeros(m, n),
        zeros(k * (curved and not settings.plan), n), xp.zeros((), np.int32),
    )  # fmt: skip
    model = Model(
        hessian, zeros(m, n), jacobian, ones, zeros(n), zeros(n), ones, zeros(k), zeros(k)
    )
    face = Face(factor, zeros(), no, zeros(n * (family.bounds is not None)), zeros(k))
    soft = irregular(n, start.dtype, xp)
    insight = Insight(blank, model, Step(start, zeros(k), face), soft, zeros(), no)
    slopes = family.problem.slope_count
    kinks = OnKinks(zeros(slopes), zeros(), zeros()) if slopes else None
    return Anchor(theta, start, zeros(k), zeros(m), xp.abs(start), no, insight, no, kinks)


def _blank_matrices(
    family: Family, settings: Settings, dtype: Any, xp: Any
) -> tuple[Any, Any, Any]:
    """Zeros shaped like a Hessian, a Jacobian and a factor."""
    n, k, plan = family.problem.layout.size, family.constraint_count, settings.plan
    if settings.is_dense:
        factor = direct.blank(n, family.bounds is not None, dtype, xp)
        return xp.zeros((n, n), dtype), xp.zeros((k, n), dtype), factor
    if plan is None:
        is_formed = settings.algebra.forms_jacobian
        jacobian = xp.zeros((k, n), dtype) if is_formed else None
        return xp.zeros(n, dtype), jacobian, xp.zeros((k * is_formed,) * 2, dtype)
    terms = len(family.problem.names) if family.bend else 0
    outer = xp.zeros((terms, n), dtype) if terms else None
    return (
        Sparse(xp.zeros(len(plan.hessian.rows), dtype), plan.hessian, outer),
        Sparse(xp.zeros(len(plan.jacobian.rows), dtype), plan.jacobian),
        banded.blank(plan, terms, dtype, xp),
    )


def begin(family: Family, settings: Settings, task: Task) -> Iterate:
    """Aim from the anchor at the guess."""
    anchor, n, dtype = task.anchor, len(task.anchor.x), task.guess.dtype
    zero = jnp.zeros((), dtype)
    ceiling = zero + jnp.inf
    if family.is_sum:  # A prediction must be no worse than the anchor itself.
        terms = task.theta * anchor.f
        bound = jnp.sum(terms + ROUNDING * jnp.finfo(dtype).eps * jnp.abs(terms))
        ceiling = jnp.where(anchor.solved, bound, jnp.inf)
    point = Point(anchor.x, anchor.y, anchor.f, zero, task.theta, anchor.y, jnp.zeros(n, dtype))
    # An empty slice of a concatenation makes XLA lose the program's callbacks and LAPACK calls.
    y = family.project_multipliers(task.guess[n:]) if family.constraint_count else anchor.y
    x = family.project(task.guess[:n])
    if family.problem.cusps:
        x = jnp.where(anchor.solved, x, family.project(steep.beside_cusps(family.problem, x)))
    ray, soft = line_search.jump(x, y, ceiling), anchor.insight.soft
    if settings.matrix_free:  # No curvature of convex objectives falls faster than the weights do.
        fall = jnp.max(jnp.where(anchor.theta > 0, anchor.theta / task.theta, 1))
        gain = jnp.where(
            anchor.is_regular & (not family.problem.limited), fall * norm(soft), jnp.inf
        )
        soft = unit(soft) * jnp.clip(gain, 1, unknown_gain(dtype))
    return Iterate(
        point, anchor.insight._replace(soft=soft), no_trend(family, x), ray,
        point, jnp.int32(RUNNING), jnp.array(False), jnp.int32(-1), jnp.array(False), task.work,
    )  # fmt: skip


def attempt(
    family: Family, settings: Settings, task: Task, state: Iterate, bend: Any = None
) -> tuple[Point, Product, Trial]:
    """The next point on the ray, its Hessian's product, and whether it is good enough."""
    x, y = line_search.along(family, state.point, state.ray, bend)
    point, product = survey.evaluate(family, settings, x, y, task.theta)
    return point, product, _judge(family, task, state, point)


def _judge(family: Family, task: Task, state: Iterate, point: Point) -> Trial:
    model = state.insight.model
    trial = line_search.judge_trial(family, model, state.ray, point)
    if task.enough is None:
        return trial
    if not family.constraint_count:
        trial = trial._replace(
            passed=trial.passed & ~exact_search.has_leapt(state.point, state.ray, point)
        )
    error, first = (line_search.squared_error(family, model, p) for p in (point, state.predicted))
    is_enough = trial.passed & (state.steps >= 0) & (error < task.enough**2 * first)
    return trial._replace(passed=trial.passed & ~is_enough, is_enough=is_enough)


def back_off(family: Family, task: Task, state: Iterate, point: Point, trial: Trial) -> Iterate:
    """From a `point` on the ray that did not pass, or that needs no Newton step of its own."""
    status = jnp.where(state.ray.share == 0, Status.NOT_FINITE.value, state.status)
    if family.is_smoothed:
        trial, tries = exact_search.shorten(
            family, task.theta, state.insight.model, state.point, state.ray, point, trial
        )
        state = state._replace(
            point=select(trial.is_enough, point, state.point),
            steps=state.steps + trial.is_enough.astype(jnp.int32),
            work=state.work.plus(gradients=tries, newton_steps=trial.is_enough),
        )
        status = jnp.where(trial.is_enough, ROUGH, status)
    ray, work = state.ray._replace(share=trial.next_share), state.work.plus(gradients=ONE)
    return state._replace(ray=ray, status=status, work=work)


def go_on(
    family: Family, settings: Settings, task: Task, state: Iterate, point: Point, product: Product,
    softness: Any = None, is_step: Any = np.True_, moved: Any = None,
) -> tuple[Iterate, Verdict]:  # fmt: skip
    """Accept `point`, judge it, and aim along its Newton step. The status is the plain path's."""
    anchor, is_first, family = task.anchor, state.steps < 0, family.holding(point)
    steps = state.steps + (is_first | is_step).astype(jnp.int32)
    arrival = Arrival(
        anchor.x, state.point, jnp.where(is_step & ~is_first, state.ray.share, 0), steps, is_first,
        ~anchor.solved, task.must_examine, anchor.seen,
        first_softness(settings, point.x.dtype) if softness is None else softness, task.enough,
    )  # fmt: skip
    work = state.work.plus(gradients=ONE, newton_steps=is_step & ~is_first)
    insight, work = examine(family, settings, point, product, arrival, state.insight, work)
    moved = is_first | (state.ray.share > 0) if moved is None else moved
    ready = insight.with_products(family, point.x)
    verdict = certify(family, settings, point, ready, state.trend, anchor.seen, moved, steps)
    if keeping.keeps_hessian(family, settings):
        verdict = verdict._replace(
            stationary=verdict.stationary & (insight.examined | ~task.must_examine)
        )

    face = insight.step.face
    is_minimum = verdict.is_determined & ~face.indefinite
    is_minimum &= ~verdict.is_flat | _is_quadratic_here(family, point)
    status = jnp.where(
        steps >= jnp.minimum(settings.max_steps, _PLAIN_STEPS), Status.MAX_STEPS.value, RUNNING
    )
    status = jnp.where(
        verdict.stationary | (verdict.trend.stagnant >= PATIENCE), Status.STALLED.value, status
    )
    status = jnp.where(verdict.stationary & is_minimum, Status.CONVERGED.value, status)
    return Iterate(
        point, insight, verdict.trend,
        line_search.newton_ray(family, ready.model, point, insight.step, state.ray.prices),
        select(is_first, point, state.predicted), status.astype(jnp.int32),
        (verdict.stationary | verdict.trend.settled) & is_minimum, steps,
        state.was_shifted | (face.shift > 0), work,
    ), verdict  # fmt: skip


def first_softness(settings: Settings, dtype: Any) -> float:
    """Stiff enough for multipliers to converge in a step or two, and far from rounding error.

    A long chain of constraints is nearly dependent, and needs a stiffer one.
    """
    if not settings.algebra.forms_jacobian:
        return _UNFORMED_SOFTNESS
    return float(jnp.finfo(dtype).eps) ** (1 / 2 if settings.plan else 1 / 3)


def _is_quadratic_here(family: Family, point: Point) -> Any:
    """Whether all that acts is at most quadratic, so that no curvature means none nearby."""
    degrees = family.problem.local_degrees
    # A smooth maximum of convex quadratics is convex, but of others it need not be.
    limit = jnp.where((family.bend is None) | (jnp.count_nonzero(point.weights) == 1), 2, 1)
    acts = np.minimum(degrees.objectives, 3).astype(np.int32) > limit.astype(jnp.int32)
    is_curved = jnp.any(acts & (point.weights > 0))
    if degrees.constraints > 1:
        is_curved |= jnp.any(family.is_equality | (point.y != 0))
    return ~is_curved


def move_anchor(family: Family, task: Task, result: Iterate, wanted: Any = np.True_) -> Anchor:
    """Make the point the one to go on from, if it was solved."""
    anchor, point, step = task.anchor, result.point, result.insight.step
    is_solved = wanted & result.is_usable
    # The Newton step not yet taken improves it. Where the Hessian is singular, it has no meaning.
    is_regular = is_solved & (step.face.shift == 0)
    x, y = select(is_regular, (step.x, step.y), (point.x, point.y))
    if family.bounds is not None:  # A function may be undefined on a bound not yet touched.
        x = jnp.where((x == family.bounds[0]) | (x == family.bounds[1]), point.x, x)
    moved = anchor._replace(
        theta=task.theta,
        x=x,
        y=y,
        f=point.f,
        seen=jnp.maximum(anchor.seen, jnp.abs(x)),
        kinks=point.kinks,
    )
    return select(is_solved, moved, anchor)._replace(
        solved=anchor.solved | is_solved, insight=result.insight, is_regular=is_regular
    )
