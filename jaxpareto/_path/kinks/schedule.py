"""How wide each round's bands are, and when to give up.

Narrow bands make the slopes converge in a round or two. Wide ones let Newton's method pass many
kinks in a step, and keep its matrix well conditioned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.newton import ROUGH, RUNNING, Anchor, Iterate, Task
from jaxpareto._path.settings import Settings
from jaxpareto._result.status import Status

import os
K=lambda n,d: type(d)(float(os.environ.get(n,d)))
SOFTEST = K("SOFTEST",0.1)  # As a share of how much z varies. Wider bands would blur the problem away.
_UNTRIED = 1e-3  # For a start from a solved point, when nothing tells how far the solution is.
_EASY, _HARD = K("EASY",3), K("HARD",8)  # A round of no more steps, or of more.
_BRISK, _STEADY = 100, 10  # Bands narrow by these factors after an easy round, and after others.
_FIRST_PATIENCE = K("PAT",10)  # Steps after which wider bands are the better buy. It doubles each time.
_SLOW = 0.25  # A gap that keeps this share of its size needs a narrower band than the others.
_TIGHTEST = 1e-20  # Short of underflow.
_ALLOWANCE = 4  # All rounds together may take this many times the steps that one may.
_MOST_ROUNDS = 80  # Slopes that have not settled by then are cycling.


def usual(dtype: Any) -> float:
    """The softness that rounds settle at: a band of some hundred times the accuracy of x."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 3e-3


class Schedule(NamedTuple):
    softness: Array  # Zero for the last resort: the functions as written, with no bands at all.
    floor: Array  # Below this, the rounds were beyond the precision.
    tightening: Array  # For each entry, the share of the softness that it gets.
    gaps: Array  # Those of the round before, in tolerances.
    start: Array  # The softness that would have suited the first round.
    patience: Array
    enough: Array
    has_widened: Array  # Past `SOFTEST`.
    is_last_hope: Array
    rounds: Array
    steps: Array

    def softnesses(self, is_at_zero: Any) -> Array:
        """A variable's own kink at zero has no rounding error, and so bears a narrower band."""
        is_narrower = is_at_zero & (self.softness <= self.floor)
        return self.softness * jnp.where(is_narrower, 1 / _BRISK, 1) * self.tightening


def begin(anchor: Anchor) -> Schedule:
    assert anchor.kinks is not None
    ones, known, none = jnp.ones_like(anchor.kinks.slopes), anchor.kinks.softness, jnp.int32(0)
    floor = jnp.asarray(usual(ones.dtype), ones.dtype)
    start = jnp.where(known > 0, known, jnp.maximum(_UNTRIED, floor))
    start = jnp.where(anchor.solved, start, SOFTEST)
    return Schedule(start, floor, ones, jnp.inf * ones, start, none + _FIRST_PATIENCE, jnp.where(start > _STEADY * floor, K("EN",0.05), 0).astype(ones.dtype), jnp.array(False), jnp.array(False), none, none)


def next_start(schedule: Schedule) -> Array:
    return jnp.clip(schedule.start, schedule.floor, SOFTEST)


def budget(schedule: Schedule, settings: Settings) -> Array:
    """Of steps for the next round."""
    return jnp.where(schedule.is_last_hope, settings.max_steps, jnp.minimum(schedule.patience, settings.max_steps))


def is_solved(result: Iterate) -> Array:
    """Whether a round reached its minimiser, even if it could not certify that."""
    is_settled = result.is_usable | result.trend.settled & ~result.insight.step.face.indefinite
    return is_settled & (result.status != Status.UNBOUNDED.value) | (result.status == ROUGH)


def advance(
    last: Schedule, settings: Settings, task: Task, result: Iterate, is_closed: Array,
    meets_tol: Any, gaps: Array, change: Array, headroom: Array,
) -> tuple[Schedule, Array]:  # fmt: skip
    """After a round: the next one's schedule, and the point's status if there is to be none."""
    is_first, solved, softness = last.rounds == 0, is_solved(result), last.softness
    steps = last.steps + jnp.maximum(result.steps, 0)
    is_done = is_closed & result.converged & meets_tol
    # Bands follow the size of x, which may be far below the problem's own scale.
    widest = jnp.where(last.has_widened, softness, SOFTEST * headroom)
    is_widest, is_bare = softness >= widest / _STEADY, softness == 0
    is_widest &= softness >= SOFTEST
    wider = jnp.where(softness >= SOFTEST, jnp.maximum(widest, softness), jnp.minimum(_BRISK * softness, SOFTEST))

    # Once the slopes are right any width will do, so a point in doubt is judged on wider bands.
    is_doubted = is_closed & ~is_done & (settings.matrix_free | (result.status != ROUGH))
    floor = jnp.where(is_doubted, wider, last.floor)
    narrower = softness * jnp.clip(K("C",4.0) * change, K("LO",0.01), K("HI",0.7))
    narrower = jnp.where(is_bare, 0, jnp.maximum(narrower, floor))
    is_slow = (gaps > _SLOW * last.gaps) & (gaps > 1) & (softness <= floor)
    tightening = jnp.where(is_slow, jnp.maximum(last.tightening / _STEADY, _TIGHTEST), last.tightening)
    tightening = jnp.where(solved & ~is_doubted, tightening, 1)

    start = last.start * jnp.where(solved & (result.steps <= _HARD), 1, _STEADY).astype(softness.dtype)
    start = jnp.where(solved & (result.steps <= _EASY), start / _STEADY, start)
    following = jnp.where(solved, narrower, jnp.where(is_widest, 0, wider))
    schedule = Schedule(
        following, floor, tightening,
        jnp.where(solved, gaps, jnp.inf), jnp.where(last.rounds == 1, start, last.start),
        jnp.where(solved, last.patience, 2 * last.patience),
        jnp.where(is_closed | solved & (jnp.max(gaps) < (1 if settings.matrix_free else K("G",30.))), 0, K("EN",0.05)).astype(gaps.dtype),
 last.has_widened | (following > SOFTEST), (following == 0) | (following >= SOFTEST) & (last.has_widened | (following >= widest / _STEADY)), last.rounds + 1, steps,
    )  # fmt: skip

    is_spent = (steps // _ALLOWANCE >= settings.max_steps) | (last.rounds >= _MOST_ROUNDS)
    is_endless = result.status == Status.UNBOUNDED.value
    failure = jnp.where(result.converged, Status.IMPRECISE.value, result.status)
    reasons = [
        (is_first, RUNNING),
        (is_done, Status.CONVERGED.value),
        (is_doubted & (is_widest | is_bare) & (result.status != ROUGH), failure),
        (~solved & (is_bare | is_endless | is_widest & ~task.is_hard), result.status),
        (is_spent, jnp.where(solved, Status.MAX_STEPS.value, result.status)),
    ]
    status = jnp.int32(RUNNING)
    for holds, code in reversed(reasons):
        status = jnp.where(holds, code, status)
    first = last._replace(rounds=last.rounds + 1, is_last_hope=is_widest)
    return Schedule._make(jnp.where(is_first, a, b) for a, b in zip(first, schedule, strict=True)), status
