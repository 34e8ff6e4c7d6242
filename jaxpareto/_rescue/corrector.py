"""The corrector for rows that the plain path hands back: its Newton loop, with every tactic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.vectors import largest, select
from jaxpareto._path import line_search, newton, survey
from jaxpareto._path.face import flat_shift
from jaxpareto._path.family import Family, Point
from jaxpareto._path.line_search import Trial
from jaxpareto._path.newton import RUNNING, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._rescue import bend, diagnosis, flatness, nudge, penalty, probe, soften, stretch
from jaxpareto._result.status import Status

_REAL_MOVE = 64  # In ulps. A shortened step that changes x by less has got nowhere.


class _State(NamedTuple):
    now: Iterate
    signs: diagnosis.Signs
    softness: Array  # The inverse of the constraints' penalty.
    bend: Array | None
    stretch: Array  # The last move, as a multiple of its Newton step.
    probes: Array
    is_probing: Array
    has_fallen: Array  # Whether a probe has found a lower point.
    has_softened: Array
    is_determined: Array


def rescue(family: Family, settings: Settings, task: Task) -> Iterate:
    """Any status that this gives is final."""
    task, dtype = nudge.beside_start(family, task), task.guess.dtype

    def turn(state: _State) -> _State:
        now = state.now
        x, y = line_search.along(family, now.point, now.ray, state.bend)
        point, product = survey.evaluate(family, settings, x, y, task.theta)
        trial = line_search.judge_trial(family, now.insight.model, now.ray, point)
        return lax.cond(
            trial.passed,
            lambda: _go_on(family, settings, task, state, point, product),
            lambda: _back_off(family, state, point, trial),
        )

    state = _State(
        newton.begin(family, settings, task),
        diagnosis.no_signs(dtype),
        jnp.asarray(newton.first_softness(dtype), dtype),
        jnp.zeros_like(task.anchor.x)
        if survey.has_curved_constraints(family.problem, settings)
        else None,
        jnp.ones((), dtype),
        jnp.int32(0),
        *[jnp.array(False)] * 4,
    )
    state = lax.while_loop(lambda state: state.now.status == RUNNING, turn, state)

    now, face = state.now, state.now.insight.step.face
    is_held_back = (face.shift == flat_shift(dtype)) & (now.status != Status.INFEASIBLE.value)
    is_doubtful = (now.is_usable | is_held_back) & ~state.is_determined
    is_soft = lax.cond(
        is_doubtful,
        lambda: flatness.is_soft(family, settings, task.theta, now),
        lambda: is_doubtful,
    )
    status = jnp.where(is_soft, Status.IMPRECISE.value, now.status)
    status = jnp.where(
        (status == Status.SADDLE.value) & ~state.has_fallen, Status.STALLED.value, status
    )
    return now._replace(status=status, is_usable=now.is_usable & ~is_soft)


def _back_off(family: Family, state: _State, point: Point, trial: Trial) -> _State:
    if state.bend is not None:
        repair, helps = bend.onto_constraints(state.now, point)
        helps &= trial.is_finite & (largest(state.bend) == 0) & ~state.is_probing
        state = state._replace(bend=jnp.where(helps, repair, state.bend))
        trial = trial._replace(next_share=jnp.where(helps, 1, trial.next_share))
    return state._replace(now=newton.back_off(state.now, trial))


def _go_on(
    family: Family,
    settings: Settings,
    task: Task,
    state: _State,
    point: Point,
    product: survey.Product,
) -> _State:
    last, eps = state.now, jnp.finfo(point.x.dtype).eps
    moved = largest(jnp.abs(point.x - last.point.x) > _REAL_MOVE * eps * jnp.abs(point.x))
    moved |= (last.ray.share == 1) | state.is_probing | (last.steps < 0)
    now, verdict = newton.go_on(
        family, settings, task, last, point, product, state.softness, ~state.is_probing, moved
    )
    softness, cornered = penalty.stiffen(family, settings, now, state.softness)
    now, signs = diagnosis.diagnose(
        family, settings, task, last, now, verdict, state.signs, moved, cornered
    )

    softens = soften.is_due(now, softness) & ~verdict.is_determined & ~state.has_softened
    softens &= (now.status == RUNNING) | now.is_usable & (now.steps < settings.max_steps)
    # Negative curvature across the constraints needs the stiff penalty after all.
    stiff = jnp.minimum(softness, newton.first_softness(softness.dtype))
    softness = jnp.where(
        softens, soften.SOFT, jnp.where(now.insight.step.face.indefinite, stiff, softness)
    )
    now = now._replace(status=jnp.where(softens, RUNNING, now.status))

    ray, longer = now.ray, state.stretch
    if not family.constraint_count:
        is_full_step = (last.ray.share == 1) & (last.steps >= 0) & ~state.is_probing
        longer = jnp.where(is_full_step, stretch.factor(now, last.trend.move, longer), 1)
        ray = stretch.lengthen(family, now, longer)

    escapes = (now.status == Status.SADDLE.value) & (now.steps < settings.max_steps)
    is_probing = probe.is_due(
        escapes, now.converged & (verdict.is_flat | state.is_probing), state.probes
    )
    ray = select(is_probing, probe.sideways(family, now, state.probes, escapes), ray)
    now = now._replace(ray=ray, status=jnp.where(is_probing, RUNNING, now.status))
    straight = None if state.bend is None else jnp.zeros_like(state.bend)
    probes = state.probes + is_probing.astype(jnp.int32)
    has_fallen = state.has_fallen | state.is_probing & (
        point.value < last.point.value - last.ray.noise
    )
    return _State(
        now,
        signs,
        softness,
        straight,
        longer,
        probes,
        is_probing,
        has_fallen,
        state.has_softened | softens,
        verdict.is_determined,
    )
