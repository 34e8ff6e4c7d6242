"""When to give up on a point, and which status says why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.vectors import everywhere, largest, once_if, totals
from jaxpareto._path.certificate import PATIENCE, SHRINKING, Verdict
from jaxpareto._path.family import Family
from jaxpareto._path.newton import RUNNING, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._result.status import Status

_RUNAWAY_STEPS = 8  # So many outward steps that never shrink are more than a far start explains.
_LONG_RUN = 50  # To follow a tail for so many shows that it has no end nearby.
_ESCAPED = 1e15  # x has grown by this factor, which leaves no digit of where it began.
_SOARED = 1e4  # Steps that a shift holds back cannot grow x by this factor, unless nothing resists.
_FAR = 1e3  # In sizes of x: where to look for a rise. Farther on, the heading's own error shows.
_SHARE = 0.1  # A part of a step that is this large, beside the whole, counts.
_UNDERFLOW = 1e8  # A gradient within this factor of the least number is about to vanish.
_VIOLATED = 1e4  # Beyond this many tolerances, a violation is not just inaccuracy.
_MISSED = 5  # The same under targets, which users often set just out of reach.


class Signs(NamedTuple):
    outward: Array  # How many steps led outward without shrinking.
    first_size: Array  # Of x when they began.
    cornered: Array  # How many could not lessen the violation of the constraints.


def no_signs(dtype: Any) -> Signs:
    return Signs(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.int32(0))


def diagnose(
    family: Family, settings: Settings, task: Task, last: Iterate, now: Iterate, verdict: Verdict,
    signs: Signs, moved: Array, cornered: Array,
) -> tuple[Iterate, Signs]:  # fmt: skip
    """`now` with its status. CONVERGED needs the certificate, and the looks that it asks for."""
    point, step, seen, move = now.point, now.insight.step, task.anchor.seen, now.trend.move
    gradient = jnp.abs(family.free_gradient(point))
    length, last_length, size, next_size, known_size, underflow = totals(largest=[
        move, last.trend.move, point.x, step.x, seen,
        (gradient > 0) & (gradient < _UNDERFLOW * jnp.finfo(move.dtype).tiny),
    ])  # fmt: skip
    outward = ~(length < SHRINKING * last_length) & moved & (next_size > size + _SHARE * length)
    signs = Signs(
        jnp.where(outward, signs.outward + 1, signs.outward / 2),
        jnp.where(signs.outward < 1, next_size, signs.first_size),
        jnp.where(cornered, signs.cornered + 1, 0),
    )
    running_away, cornered = signs.outward >= _RUNAWAY_STEPS, signs.cornered >= PATIENCE
    stalled, out_of_steps = now.trend.stagnant >= PATIENCE, now.steps >= settings.max_steps
    stationary = verdict.stationary & ~running_away

    room = abs(now.insight.model.jacobian) @ verdict.tolerance
    clearly = _MISSED if family.problem.limited else _VIOLATED
    violated = largest(family.violation(point.constraints) > clearly * room)
    escaped = size > _ESCAPED * jnp.maximum(known_size, 1)
    is_tail = underflow | (out_of_steps | stalled) & (signs.outward >= _LONG_RUN)
    is_lost = running_away & (verdict.at_rounding | underflow)
    has_soared = escaped | verdict.at_rounding & (size > _SOARED * signs.first_size)
    is_endless = running_away & (has_soared | is_tail)
    is_endless = once_if(
        is_endless, lambda _: _goes_on(family, task, now, verdict, has_soared), is_endless
    )
    reasons = {
        Status.CONVERGED: stationary & ~step.face.indefinite,
        Status.SADDLE: stationary,
        # Once a point is solved, the constraints are known to be satisfiable.
        Status.INFEASIBLE: (cornered | stalled & violated & ~running_away) & ~task.anchor.solved,
        Status.UNBOUNDED: is_endless,
        Status.IMPRECISE: stalled & now.trend.settled & ~running_away & ~step.face.indefinite,
        Status.STALLED: stalled | cornered | is_lost,
        Status.MAX_STEPS: out_of_steps,
    }
    status = jnp.int32(RUNNING)
    for code, holds in reversed(reasons.items()):
        status = jnp.where(holds, code.value, status)
    is_usable = (stationary | now.trend.settled & ~running_away) & ~step.face.indefinite
    return now._replace(status=status, is_usable=is_usable), signs


def _goes_on(
    family: Family, task: Task, now: Iterate, verdict: Verdict, has_soared: Array
) -> Array:
    """Whether no bound lies in the way of x and, unless it has soared, nothing rises far ahead."""
    point, move = now.point, now.trend.move
    heading = jnp.where(jnp.abs(move) > verdict.tolerance, move, 0) / largest(move)
    is_open: Any = np.True_
    if family.bounds is not None:
        is_walled = jnp.isfinite(jnp.where(heading > 0, family.bounds[1], family.bounds[0]))
        is_open = largest(~is_walled & (jnp.abs(heading) > _SHARE))
    reach = _FAR * largest(point.x)
    far = family.project(point.x + reach * heading)
    f, constraints = family.problem.evaluate(far)
    # An objective with no weight may overflow there.
    value, _ = family.blend(jnp.where(task.theta > 0, f, point.f), task.theta)
    falls = (
        value
        <= point.value + jnp.finfo(move.dtype).eps ** (1 / 2) * jnp.abs(point.value) + now.ray.noise
    )
    room = abs(now.insight.model.jacobian) @ jnp.abs(far - point.x) / _FAR
    return is_open & (has_soared | falls & everywhere(family.violation(constraints) <= room))
