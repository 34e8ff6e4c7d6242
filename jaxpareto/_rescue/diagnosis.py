"""When to give up on a point, and which status says why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._linalg.vectors import largest, totals
from jaxpareto._path.certificate import PATIENCE, SHRINKING, Verdict
from jaxpareto._path.family import Family
from jaxpareto._path.newton import RUNNING, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._result.status import Status

_RUNAWAY_STEPS = 8  # So many outward steps that never shrink are more than a far start explains.
_ESCAPED = 1e15  # x has grown by this factor, which leaves no digit of where it began.
_GROWN = 1.5  # A variable has left the range seen so far by this factor.
_SHARE = 0.1  # A part of a step that is this large, beside the whole, counts.
_UNDERFLOW = 1e8  # A gradient within this factor of the least number is about to vanish.
_VIOLATED = 1e4  # Beyond this many tolerances, a violation is not just inaccuracy.


class Signs(NamedTuple):
    outward: Array  # How many steps led outward without shrinking.
    cornered: Array  # How many could not lessen the violation of the constraints.


def no_signs(dtype: Any) -> Signs:
    return Signs(jnp.zeros((), dtype), jnp.int32(0))


def diagnose(
    family: Family, settings: Settings, task: Task, last: Iterate, now: Iterate, verdict: Verdict,
    signs: Signs, moved: Array, cornered: Array,
) -> tuple[Iterate, Signs]:  # fmt: skip
    """`now` with its status. It can withhold the certificate's approval, but never give it."""
    point, step, seen, move = now.point, now.insight.step, task.anchor.seen, now.trend.move
    gradient = jnp.abs(family.free_gradient(point))
    length, last_length, size, next_size, known_size, underflow = totals(largest=[
        move, last.trend.move, point.x, step.x, seen,
        (gradient > 0) & (gradient < _UNDERFLOW * jnp.finfo(move.dtype).tiny),
    ])  # fmt: skip
    outward = ~(length < SHRINKING * last_length) & moved & (next_size > size + _SHARE * length)
    signs = Signs(
        jnp.where(outward, signs.outward + 1, signs.outward / 2),
        jnp.where(cornered, signs.cornered + 1, 0),
    )
    running_away, cornered = signs.outward >= _RUNAWAY_STEPS, signs.cornered >= PATIENCE
    stalled, out_of_steps = now.trend.stagnant >= PATIENCE, now.steps >= settings.max_steps
    stationary = verdict.stationary & ~running_away

    room = jnp.abs(now.insight.model.jacobian) @ verdict.tolerance
    violated = largest(family.violation(point.constraints) > _VIOLATED * room)
    escaped = size > _ESCAPED * jnp.maximum(known_size, 1)
    grown = largest((jnp.abs(point.x) > _GROWN * seen) & (jnp.abs(move) > _SHARE * length))
    reasons = {
        Status.CONVERGED: stationary & ~step.face.indefinite,
        Status.SADDLE: stationary,
        # Once a point is solved, the constraints are known to be satisfiable.
        Status.INFEASIBLE: (cornered | stalled & violated & ~running_away) & ~task.anchor.solved,
        Status.UNBOUNDED: running_away
        & (escaped | verdict.at_rounding | underflow | (out_of_steps | stalled) & grown),
        Status.STALLED: stalled | cornered,
        Status.MAX_STEPS: out_of_steps,
    }
    status = jnp.int32(RUNNING)
    for code, holds in reversed(reasons.items()):
        status = jnp.where(holds, code.value, status)
    is_usable = (stationary | now.trend.settled & ~running_away) & ~step.face.indefinite
    return now._replace(status=status, is_usable=is_usable), signs
