"""Step 2 of Algorithm 1: Newton's method from the predicted point, made safe."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path import convergence, newton
from jaxpareto._path.convergence import RUNNING, Allowance, Trend
from jaxpareto._path.family import Family, Point, largest, norm
from jaxpareto._path.line_search import Ray, jump, line_search, newton_ray
from jaxpareto._path.model import Model, blank_model, irregular, linearise, typical_size
from jaxpareto._path.settings import Settings, counts
from jaxpareto._result.status import Status

_MAX_PROBES = 6


class Anchor(NamedTuple):
    """The last solved point of the path, or the user's start until there is one."""

    theta: Array
    x: Array
    y: Array
    tangent: Array  # ∂(x, y)/∂θ.
    seen: Array  # The largest size of each variable so far.
    # The direction of least curvature, in the metric, by inverse iteration along the path.
    soft: Array
    solved: Array


class Correction(NamedTuple):
    point: Point
    status: Array
    anchor: Anchor  # To go on from. Its x and y include the Newton step not yet taken.
    predicted: Point  # The first point evaluated.
    allowance: Allowance
    tolerance: Array  # For each variable.
    abandoned: Array  # Whether an impatient corrector found the prediction too poor.
    counts: Array


class _State(NamedTuple):
    point: Point
    predicted: Point
    model: Model
    step: newton.Step
    ray: Ray
    trend: Trend
    soft: Array
    softness: Array  # The inverse of the constraints' penalty.
    probes: Array
    status: Array
    settled: Array
    iterations: Array
    counts: Array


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
        first = state.iterations == 0
        last = state.step.system
        point, share, trials = line_search(family, theta, state.point, state.ray, state.model, last)
        probed = state.ray.trials == 1
        steps = state.counts[3] + (~first & ~probed)
        size = typical_size(family, jnp.maximum(anchor.seen, jnp.abs(point.x)))

        reuse = ~first & (share == 1) & _model_still_holds(family, anchor, state, point)
        reuse &= settings.tuned
        model = lax.cond(reuse, lambda: state.model, lambda: linearise(family, point, theta, size))
        step = newton.newton_step(family, model, point, last, reuse, size, state.softness)
        root = jnp.sqrt(model.metric)
        soft = root * newton.solve(family, step.system, root * _unit(state.soft))

        softness, cornered = state.softness, jnp.array(False)
        if family.constraint_count:
            left = _share_of_violation_left(family, model, point, step)
            cornered = (left > 0.999) & (softness <= eps**0.8) & ~step.system.indefinite
            softness = jnp.where(left > 0.1, jnp.maximum(softness / 100, eps**0.8), softness)
        status, settled, trend = convergence.judge(
            family, settings, model, point, step, state.trend,
            seen=anchor.seen, moved=(share > 0) | probed, cornered=cornered,
            out_of_steps=steps >= budget,
        )  # fmt: skip

        # Second derivatives cannot tell a flat minimum from a flat saddle: look to either side.
        slow = largest(trend.move) > 0.3 * largest(state.trend.move)
        flat = (step.system.shift > 0) | probed | (slow & (steps > 8))
        escape = (status == Status.SADDLE) & (state.probes < _MAX_PROBES) & (steps < budget)
        probe = escape | (status == Status.CONVERGED) & flat & (state.probes < 2)
        ray = newton_ray(family, model, point, step, state.ray.prices, size)
        ray = select(probe, _probe_ray(family, point, ray, soft / root, size, state.probes, escape), ray)

        status = jnp.where(probe, RUNNING, status)
        status = jnp.where(~patient & (share < 0.25) & (state.iterations <= 1) & ~settled, _ABANDONED, status)
        status = jnp.where(first & (share == 0), Status.NOT_FINITE.value, status)
        return _State(
            point, select(first, point, state.predicted), model, step, ray, trend, soft, softness,
            state.probes + probe, status, settled, state.iterations + 1,
            (state.counts + counts(gradients=trials, hessians=~reuse)).at[3].set(steps),
        )  # fmt: skip

    point = family.blank_point(anchor.x, anchor.y, theta)
    state = _State(
        point, point, blank_model(anchor.x, anchor.y, theta),
        newton.Step(anchor.x, anchor.y, newton.blank_system(family, anchor.x, anchor.y)),
        jump(*guess), convergence.blank_trend(anchor.x),
        # A little of every direction, since inverse iteration cannot find one that it has lost.
        _unit(anchor.soft) + 0.1 * _unit(irregular(len(anchor.x), dtype)),
        jnp.asarray(eps ** (1 / 3), dtype), jnp.int32(0), jnp.int32(RUNNING), jnp.array(False),
        jnp.int32(0), counts(),
    )  # fmt: skip
    state = lax.while_loop(lambda state: state.status == RUNNING, iterate, state)
    return _conclude(family, anchor, theta, state)


_ABANDONED = -2


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _unit(vector: Array) -> Array:
    length = norm(vector)
    return jnp.where((length > 0) & jnp.isfinite(length), vector / length, 0)


def _model_still_holds(family: Family, anchor: Anchor, state: _State, point: Point) -> Array:
    """Whether the last factor gave fast progress, and was taken close enough to vouch for x."""
    metric = state.model.metric
    drift = jnp.sum(metric * ((point.x - state.model.x) ** 2 - 1e-3 * (point.x - anchor.x) ** 2))
    noise = 8 * jnp.finfo(metric.dtype).eps * state.model.magnitude
    before = 1e-4 * family.free_gradient(state.point) ** 2 + noise**2
    progress = jnp.sum((family.free_gradient(point) ** 2 - before) / metric)
    return (drift <= 0) & (progress <= 0) & (state.step.system.shift == 0)


def _share_of_violation_left(family: Family, model: Model, point: Point, step: newton.Step) -> Array:
    """By the linearised constraints, after the step. 0 if there is no violation to speak of."""
    lengths = newton.constraint_norms(model)
    lengths = jnp.where(lengths > 0, lengths, jnp.finfo(lengths.dtype).eps * jnp.abs(point.constraints))
    after = family.violation(point.constraints + model.jacobian @ (step.x - point.x))
    before = family.violation(point.constraints)
    noise = 100 * jnp.finfo(after.dtype).eps * (jnp.abs(model.jacobian) @ jnp.abs(point.x))
    after, before = (norm(jnp.where(v > noise, v / lengths, 0)) for v in (after, before))
    return jnp.where(before > 0, after / before, 0)


def _probe_ray(
    family: Family, point: Point, ray: Ray, direction: Array, size: Array, number: Array, escape: Array
) -> Ray:
    """A short move along `direction`: forced from a saddle, else only if it lowers the merit."""
    sign = jnp.where(number % 2 == 0, 1, -1)
    move = jnp.nan_to_num(1e-2 * sign * direction / largest(direction / size))
    return ray._replace(
        x=family.project(point.x + move),
        y=point.y,
        slope=jnp.zeros_like(ray.slope),
        allowance=jnp.where(escape, jnp.inf, -8 * ray.allowance - jnp.finfo(move.dtype).tiny),
        longest=jnp.ones_like(ray.longest),
        trials=jnp.int32(1),
    )


def _conclude(family: Family, anchor: Anchor, theta: Array, state: _State) -> Correction:
    model, system = state.model, state.step.system
    # The implicit function theorem: equation (7) of the paper, with active constraints.
    rate = model.gradient_rate
    if family.constraint_count:
        rate += (model.jacobian.T * system.stiffness) @ model.constraint_rate
    tangent = -newton.solve(family, system, rate)
    if family.constraint_count:
        linearised = model.jacobian @ tangent + model.constraint_rate
        tangent = jnp.concatenate([tangent, system.stiffness[:, None] * linearised])
    # Where the Hessian is singular the path has no tangent, and the step no meaning.
    regular = system.shift == 0
    x, y = select(regular, (state.step.x, state.step.y), (state.point.x, state.point.y))
    tangent = jnp.where(regular & jnp.isfinite(tangent), tangent, 0)
    seen = jnp.maximum(anchor.seen, jnp.abs(x))
    solved = Anchor(theta, x, y, tangent, seen, state.soft, jnp.array(True))
    return Correction(
        state.point,
        state.status,
        select(state.settled & (state.status != Status.NOT_FINITE), solved, anchor),
        state.predicted,
        convergence.allowance_near(model, x, norm(state.soft)),
        convergence.variable_tolerance(x, model.metric),
        state.status == _ABANDONED,
        state.counts,
    )
