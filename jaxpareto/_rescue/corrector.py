"""The corrector for rows that the plain path hands back: its Newton loop, with every tactic.

The tactics act on a hard task only, so under a transformation one loop serves both speeds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._numerics.vectors import largest, once_if, select
from jaxpareto._path import newton, survey
from jaxpareto._path.certificate import Verdict
from jaxpareto._path.face import flat_shift
from jaxpareto._path.family import Family, Point
from jaxpareto._path.line_search import Ray, Trial
from jaxpareto._path.newton import ROUGH, RUNNING, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._rescue import bend, diagnosis, flatness, nudge, penalty, probe, soften, stretch
from jaxpareto._result.status import Status

_REAL_MOVE = 64  # In ulps. A shortened step that changes x by less has got nowhere.


class _Tactics(NamedTuple):
    """What has been tried and seen, besides plain Newton steps."""

    signs: diagnosis.Signs
    softness: Array  # The inverse of the constraints' penalty.
    bend: Array | None
    stretch: Array  # The last move, as a multiple of its Newton step.
    probes: Array
    is_probing: Array
    has_fallen: Array  # Whether a probe has found a lower point.
    has_softened: Array
    is_determined: Array


_State = tuple[Iterate, _Tactics]


def rescue(family: Family, settings: Settings, task: Task) -> Iterate:
    """Any status that this gives a hard task is final."""
    task, dtype, no = nudge.beside_start(family, task), task.guess.dtype, jnp.array(False)

    def turn(state: _State) -> _State:
        now, tactics = state
        point, product, trial = newton.attempt(family, settings, task, now, tactics.bend)
        return lax.cond(
            trial.passed,
            lambda: _go_on(family, settings, task, now, tactics, point, product),
            lambda: _back_off(family, task, now, tactics, point, trial),
        )

    is_curved = family.problem.degrees.constraints > 1
    tactics = _Tactics(
        diagnosis.no_signs(dtype), jnp.asarray(newton.first_softness(settings, dtype), dtype),
        jnp.zeros_like(task.anchor.x) if is_curved else None, jnp.ones((), dtype), jnp.int32(0),
        is_probing=no, has_fallen=no, has_softened=no, is_determined=~no,
    )  # fmt: skip
    first = newton.begin(family, settings, task), tactics
    now, tactics = lax.while_loop(lambda state: state[0].status == RUNNING, turn, first)

    status, face = now.status, now.insight.step.face
    is_held_back = (face.shift == flat_shift(dtype)) & (status != Status.INFEASIBLE.value)
    is_doubtful = (now.is_usable | is_held_back) & ~tactics.is_determined & (status != ROUGH)
    is_soft = once_if(
        is_doubtful,
        lambda _: flatness.is_soft(
            family.holding(now.point), settings, task.theta, now.with_products(family)
        ),
        no,
    )
    is_unproven = (status == Status.SADDLE.value) & ~tactics.has_fallen
    status = jnp.where(
        is_soft, Status.IMPRECISE.value, jnp.where(is_unproven, Status.STALLED.value, status)
    )
    return now._replace(status=status, is_usable=now.is_usable & ~is_soft)


def _back_off(
    family: Family, task: Task, now: Iterate, tactics: _Tactics, point: Point, trial: Trial
) -> _State:
    shorter = newton.back_off(family, task, now, point, trial)
    if tactics.bend is not None:
        repair, helps = bend.onto_constraints(now.with_products(family), point)
        helps &= task.is_hard & trial.is_finite & (largest(tactics.bend) == 0) & ~tactics.is_probing
        tactics = tactics._replace(bend=jnp.where(helps, repair, tactics.bend))
        shorter = shorter._replace(
            ray=shorter.ray._replace(share=jnp.where(helps, 1, shorter.ray.share))
        )
    return shorter, tactics


def _go_on(
    family: Family, settings: Settings, task: Task, last: Iterate, tactics: _Tactics, point: Point,
    product: survey.Product,
) -> _State:  # fmt: skip
    eps = jnp.finfo(point.x.dtype).eps
    moved = largest(jnp.abs(point.x - last.point.x) > _REAL_MOVE * eps * jnp.abs(point.x))
    moved = jnp.where(task.is_hard, moved | (last.ray.share == 1), last.ray.share > 0)
    moved |= tactics.is_probing | (last.steps < 0)
    now, verdict = newton.go_on(
        family, settings, task, last, point, product, tactics.softness, ~tactics.is_probing, moved
    )
    ray, status, is_usable, tactics = lax.cond(
        task.is_hard,
        lambda: _apply_tactics(family, settings, task, last, now, verdict, tactics, moved),
        lambda: (now.ray, now.status, now.is_usable, tactics),
    )
    return now._replace(ray=ray, status=status, is_usable=is_usable), tactics


def _apply_tactics(
    family: Family, settings: Settings, task: Task, last: Iterate, now: Iterate, verdict: Verdict,
    tactics: _Tactics, moved: Array,
) -> tuple[Ray, Array, Array, _Tactics]:  # fmt: skip
    """The ray to search next, the status, whether x is usable, and the tactics' new state."""
    now = now.with_products(family)
    softness, cornered = penalty.stiffen(family, settings, now, tactics.softness)
    now, signs = diagnosis.diagnose(
        family, settings, task, last, now, verdict, tactics.signs, moved, cornered
    )
    has_steps, was_probe = now.steps < settings.max_steps, tactics.is_probing

    softens = ~verdict.is_determined & ~tactics.has_softened & has_steps
    softness, softens = soften.uncover(
        settings, now, softness, softens & ((now.status == RUNNING) | now.is_usable)
    )

    ray, longer = now.ray, tactics.stretch
    if not family.constraint_count:
        is_full_step = (last.ray.share == 1) & (last.steps >= 0) & ~was_probe
        longer = jnp.where(is_full_step, stretch.factor(now, last.trend.move, longer), 1)
        ray = stretch.lengthen(family, now, longer)

    escapes = (now.status == Status.SADDLE.value) & has_steps
    is_flat = now.converged & (verdict.is_flat | was_probe)
    fell = was_probe & (now.point.value < last.point.value - last.ray.noise)
    # A lower point may lead to another saddle. Each costs steps, so this cannot go on for ever.
    probes = jnp.where(fell & (now.status == RUNNING), 0, tactics.probes)
    is_probing = probe.is_due(escapes, is_flat, probes) & ~softens
    tactics = _Tactics(
        signs, softness, None if tactics.bend is None else jnp.zeros_like(tactics.bend), longer,
        probes=probes + is_probing.astype(jnp.int32),
        is_probing=is_probing,
        has_fallen=tactics.has_fallen | fell,
        has_softened=tactics.has_softened | softens,
        is_determined=verdict.is_determined,
    )  # fmt: skip
    ray = select(is_probing, probe.sideways(family, now, probes, escapes), ray)
    return ray, jnp.where(is_probing | softens, RUNNING, now.status), now.is_usable, tactics
