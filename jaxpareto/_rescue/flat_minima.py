"""Answers a flat minimum alone, for a small part of the whole rescue's time to compile.

The ends of a front in a box are often flat, as the one objective there ignores some variables.
Outside a box, a flat point may lie on an endless tail, which only the whole rescue can tell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._numerics.vectors import select
from jaxpareto._path import newton, survey
from jaxpareto._path.family import Family, Point
from jaxpareto._path.newton import RUNNING, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._rescue import probe
from jaxpareto._result.status import Status


class _State(NamedTuple):
    now: Iterate
    probes: Array  # In a row, up to the ray that is being searched.


def correct_with_probes(family: Family, settings: Settings, task: Task) -> Iterate:
    """The plain corrector. Any status but CONVERGED hands the row back."""

    def turn(state: _State) -> _State:
        point, product, trial = newton.attempt(family, settings, task, state.now)
        return lax.cond(
            trial.passed,
            lambda: go_on(state, point, product),
            lambda: state._replace(now=newton.back_off(family, task, state.now, point, trial)),
        )

    def go_on(state: _State, point: Point, product: survey.Product) -> _State:
        last, was_probe = state.now, state.probes > 0
        moved = was_probe | (last.steps < 0) | (last.ray.share > 0)
        now, verdict = newton.go_on(
            family, settings, task, last, point, product, None, ~was_probe, moved
        )
        is_minimum = verdict.stationary & verdict.is_determined & ~now.insight.step.face.indefinite
        has_fallen, probes = was_probe & (last.ray.share > 0), state.probes
        is_flat = is_minimum & (was_probe | ~now.converged) & ~has_fallen
        is_due = probe.is_due(jnp.array(False), is_flat, probes)
        status = jnp.where(is_flat, Status.CONVERGED.value, now.status)
        status = jnp.where(has_fallen, Status.STALLED.value, status)
        now = now._replace(
            ray=select(is_due, probe.sideways(family, now, probes, jnp.array(False)), now.ray),
            status=jnp.where(is_due, RUNNING, status),
            is_usable=(now.is_usable | is_flat) & ~has_fallen,
        )
        return _State(now, jnp.where(is_due, probes + 1, 0))

    first = _State(newton.begin(family, settings, task), jnp.int32(0))
    return lax.while_loop(lambda state: state.now.status == RUNNING, turn, first).now
