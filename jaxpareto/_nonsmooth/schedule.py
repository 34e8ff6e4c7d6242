"""How wide each round's bands are, how exactly it is solved, and when to give up.

Narrow bands make the slopes converge in a round or two. Wide ones let Newton's method pass many
kinks in a step, and keep its matrix well conditioned. A band's width is a share, the softness, of
how much its kink's argument varies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpareto._corrector.interface import Context, Iterate, Warm
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.vectors import largest, select
from jaxpareto._result.status import Status

_SOFTEST = 0.1  # Wider bands would blur the problem away.
_UNTRIED = 1e-3  # For a start from a solved point, when nothing tells how far the solution is.
_NOTCH, _LEAP = 10, 100  # The factors by which a softness changes, by little and by much.
_EASY, _HARD = 2, 8  # Steps of a first round after which the next point starts narrower, or wider.
# A round leaves z at its band's width times the change of its slope. The next band must be this
# many times as wide as that: where a kink is curved, as at tied eigenvalues, Newton's model holds
# only well inside it. Yet it narrows by at least this factor.
_ROOM, _LEAST_NARROWING = 100, 0.7
_SLOW = 0.25  # A gap that keeps this share of its size needs a narrower band than the others.
_TIGHTEST = 1e-20  # Of such a band beside the others: short of underflow.
_ENOUGH = 0.01  # The share of its error that a round may leave, unless it could be the last.
_NEARLY_CLOSED = 30  # In tolerances. After such a gap, a round with exact solves could be.
_FIRST_PATIENCE = 10  # Steps after which wider bands are the better buy. It doubles each time.
_ALLOWANCE = 4  # All rounds together may take this many times the steps that one may.
_MOST_ROUNDS = 80  # Slopes that have not settled by then are cycling.


def usual(dtype: DTypeLike) -> float:
    """The softness that rounds settle at: a band of some hundred times the accuracy of x."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 3e-3


class Schedule(NamedTuple):
    softness: Array  # Zero for the last resort: the functions as written, with no bands at all.
    floor: Array  # Below this, the rounds could not be certified.
    tightening: Array  # For each entry, the share of the softness that it gets.
    gaps: Array  # Those of the round before, in tolerances.
    start: Array  # The softness that would have suited the first round.
    enough: Array  # The share of its error that the round may leave.
    patience: Array
    rounds: Array
    steps: Array

    def softnesses(self, is_at_zero: Values) -> Array:
        """A variable's own kink at zero has no rounding error, and so bears a narrower band."""
        is_narrower = is_at_zero & (self.softness <= self.floor)
        return self.softness * jnp.where(is_narrower, self.tightening / _LEAP, self.tightening)

    @property
    def is_widest(self) -> Array:
        return self.softness >= _SOFTEST

    @property
    def next_start(self) -> Array:
        return jnp.clip(self.start, self.floor, _SOFTEST)

    def budget(self, max_steps: Values, can_widen: Array) -> Array:
        """Of steps for the round."""
        is_last_hope = self.is_widest & ~can_widen | (self.softness == 0)
        return jnp.where(is_last_hope, max_steps, jnp.minimum(self.patience, max_steps))


class Outcome(NamedTuple):
    """What a round came to."""

    result: Iterate
    gaps: Array  # For each entry, in tolerances.
    change: Array  # The most that it changed a slope which is still on its kink.
    is_closed: Array  # Whether the slopes have settled.
    is_done: Array  # Whether the judge passes the point, on the functions as written.
    is_convex: Array  # Whether no kink enters concavely, so that the bands only relax a constraint.
    can_widen: Array  # Whether bands wider than the size of x suggests are still to be tried.


def begin(warm: Warm, entries: int) -> Schedule:
    ones, known, none = jnp.ones(entries, warm.x.dtype), warm.memory, jnp.int32(0)
    floor = jnp.asarray(usual(ones.dtype), ones.dtype)
    start = jnp.where(known > 0, known, jnp.maximum(_UNTRIED, floor))
    start = jnp.where(warm.is_solved, start, _SOFTEST)
    enough = jnp.where(start > _NOTCH * floor, _ENOUGH, 0 * floor)
    patience = none + _FIRST_PATIENCE
    return Schedule(start, floor, ones, jnp.inf * ones, start, enough, patience, none, none)


def is_solved(result: Iterate) -> Array:
    """Whether a round came as near to its minimiser as it had to, converged or not."""
    return result.verdict.is_critical & (result.estimate.errors.curvature >= 0) | result.is_rough


def advance(last: Schedule, context: Context, outcome: Outcome) -> tuple[Schedule, Array]:
    """The next round's schedule, and whether there is to be none."""
    result, solved, softness = outcome.result, is_solved(outcome.result), last.softness
    is_done, has_cheap_solves = outcome.is_done, context.kkt.is_exact
    # Once the slopes are right any width will do, so a point in doubt is judged on wider bands.
    is_doubted = outcome.is_closed & ~is_done & (last.enough == 0)
    wider = jnp.minimum(_LEAP * softness, _SOFTEST)
    floor = jnp.where(is_doubted, wider, last.floor)
    if not has_cheap_solves:  # Wider bands also spare the last solves most of their work.
        floor = jnp.maximum(floor, jnp.where(outcome.is_closed, _LEAP * usual(floor.dtype), 0))
        floor = jnp.minimum(floor, _SOFTEST)

    narrower = softness * jnp.clip(_ROOM * outcome.change, 1 / _LEAP, _LEAST_NARROWING)
    narrower = jnp.where(softness == 0, 0, jnp.maximum(narrower, floor))
    # A round that only ran out of patience has not shown that its bands fail.
    was_hurried = result.estimate.trend.is_spent & (result.steps == last.patience)
    has_no_room = last.is_widest & ~outcome.can_widen & ~was_hurried
    is_slow = (outcome.gaps > jnp.maximum(_SLOW * last.gaps, 1)) & (softness <= floor)
    tightening = jnp.maximum(
        jnp.where(is_slow, last.tightening / _NOTCH, last.tightening), _TIGHTEST
    )
    could_end = outcome.is_closed | solved & (
        largest(outcome.gaps) < (_NEARLY_CLOSED if has_cheap_solves else 1)
    )
    start = jnp.where(solved & (result.steps <= _EASY), last.start / _NOTCH, last.start)
    start = jnp.where(solved & (result.steps <= _HARD), start, start * _NOTCH)
    schedule = Schedule(
        softness=jnp.where(solved, narrower, jnp.where(has_no_room, 0, wider)),
        floor=floor,
        tightening=jnp.where(solved & (floor == last.floor), tightening, 1),
        gaps=jnp.where(solved, outcome.gaps, jnp.inf),
        start=jnp.where(last.rounds == 1, start, last.start),
        enough=jnp.where(could_end, 0, jnp.full_like(floor, _ENOUGH)),
        patience=jnp.where(solved, last.patience, 2 * last.patience),
        rounds=last.rounds,
        steps=last.steps + jnp.maximum(result.steps, 0),
    )

    is_spent = (schedule.steps // _ALLOWANCE >= context.stop.max_steps) | (
        last.rounds >= _MOST_ROUNDS
    )
    status = result.verdict.status
    is_hopeless = (softness == 0) | has_no_room & ~context.task.is_hard
    is_hopeless |= (status == Status.UNBOUNDED.value) | (
        status == Status.INFEASIBLE.value
    ) & outcome.is_convex
    is_over = is_done | is_doubted & (last.is_widest | (softness == 0)) | ~solved & is_hopeless
    is_first = last.rounds == 0
    schedule = select(is_first, last, schedule)._replace(rounds=last.rounds + 1)
    return schedule, (is_over | is_spent) & ~is_first
