"""Safeguards that steer Newton's method past a difficulty. Each names the one that it answers."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._corrector.diagnosis import Divergence, Flatness, Infeasibility, OutOfRange
from jaxpareto._corrector.errors import SHRINKING
from jaxpareto._corrector.interface import Context, Iterate, Safeguard
from jaxpareto._corrector.line_search import BESIDE, Ray, beside, jump
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import ROUNDING, WORST, epsilon, flat_shift
from jaxpareto._numerics.vectors import finite, largest, select, totals
from jaxpareto._scalarisation.subproblem import Point, Region

_CREEPING = 0.4  # Steps that keep this share of their length are not converging quadratically.
_MOST_GROWTH = 4  # Of a step's length from one to the next. More overshoots more than it gains.
_SLIVER = 1e-3  # Of a step. At this pace, no budget of steps would bring its other parts about.
_SOFT = 0.03  # Such a penalty adds little rounding, and a step still gains the multipliers a digit.
_ULPS = 256  # Of the penalty: the shift that its rounding can call for, with two notches to spare.
_MOST_ESCAPES = 6  # A point that returns to its saddle this often is reported.


@dataclass(frozen=True)
class Nudge(Safeguard):
    """A place where derivatives say nothing: try a point just beside it, once.

    At the start the functions may not be finite, like a norm's gradient at zero. Or a violation may
    be at a maximum or on a plateau, like that of x·x = 1 at zero.
    """

    def init(self, context: Context) -> Array:
        return jnp.array(False)  # Whether it has been tried.

    def rejected(
        self, context: Context, last: Iterate, ray: Ray, trial: Point, memory: Array
    ) -> tuple[Ray, Array]:
        nudges = context.task.is_hard & (last.steps < 0) & (last.ray.share == 0) & ~memory
        return select(nudges, _beside(context, last, last.point.y), ray), memory | nudges

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: Array
    ) -> tuple[Iterate, Array]:
        if context.subproblem.local_degrees.constraints <= 1:
            return now, memory
        assert now.findings is not None
        at, violation = now.linearisation, context.subproblem.violation(now.point.constraints)
        is_blind = largest((violation > 0) & (at.model.constraint_norms == 0))
        nudges = now.findings.is_infeasible & (is_blind | at.step.working.indefinite) & ~memory
        nudges &= ~now.estimate.trend.is_spent
        ray = select(nudges, _beside(context, now, 0 * now.point.y), now.ray)
        now = now.with_trend(stagnant=jnp.where(nudges, 0, now.estimate.trend.stagnant))
        return now._replace(ray=ray, insists=now.insists | nudges), memory | nudges


def _beside(context: Context, now: Iterate, y: Array) -> Ray:
    return jump(beside(context.subproblem, now.point.x), y, jnp.inf)._replace(memory=now.ray.memory)


@dataclass(frozen=True)
class SecondOrderCorrection(Safeguard):
    """The Maratos effect: curved constraints make a good step look bad, and steps crawl."""

    def init(self, context: Context) -> Array | None:
        is_curved = context.subproblem.degrees.constraints > 1
        return jnp.zeros_like(context.task.warm.x) if is_curved else None

    def bend(self, memory: Array | None) -> Array | None:
        return memory

    def rejected(
        self, context: Context, last: Iterate, ray: Ray, trial: Point, memory: Array | None
    ) -> tuple[Ray, Array | None]:
        if memory is None:
            return ray, None
        model, start = context.model(last), last.point
        move, root = last.ray.x - start.x, jnp.sqrt(model.metric)
        missed = trial.constraints - start.constraints - model.jacobian @ move
        working = last.linearisation.step.working
        repair = context.kkt.solve_on(model, working, jnp.zeros_like(move), missed).move
        bend, length, tried = totals(largest=[repair * root, move * root, memory])
        helps = (last.ray.share == 1) & (last.steps >= 0) & (bend > 0) & (bend < length)
        helps &= context.task.is_hard & jnp.isfinite(trial.value) & (tried == 0)
        return select(helps, (last.ray, repair), (ray, memory))

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: Array | None
    ) -> tuple[Iterate, Array | None]:
        return now, self.init(context)


@dataclass(frozen=True)
class Extrapolation(Safeguard):
    """Steps that creep: down an exponential, toward a singular solution, or over a ridge.

    The secant rule finds where such steps would end. It remembers the last move's multiple.
    """

    def init(self, context: Context) -> Array:
        return jnp.ones((), context.task.guess.dtype)

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: Array
    ) -> tuple[Iterate, Array]:
        if context.subproblem.constraint_count:
            return now, memory
        old, move, at = last.estimate.history.move, now.estimate.history.move, now.linearisation
        before, overlap, length, outward = totals(
            [at.model.metric * v for v in (old**2, old * move, move**2, now.point.x * move)]
        )
        ratio = overlap / before
        # Steps that lead outward and never shrink may have no end. They must keep their pace.
        has_end = (ratio < SHRINKING) | at.step.working.indefinite | (outward < 0)
        is_aligned = overlap * ratio > SHRINKING * length
        creeps = (
            (ratio > _CREEPING) & is_aligned & has_end & last.ray.is_step & (last.ray.share == 1)
        )
        factor = jnp.minimum(memory / jnp.maximum(1 - ratio, 1 / _MOST_GROWTH), _MOST_GROWTH**2)
        factor = jnp.where(creeps, factor, 1)
        x = jnp.where(
            factor > 1, context.subproblem.project(now.point.x + factor * move), now.ray.x
        )
        # A leap may land so near a singular point that the next step no longer shows it.
        curvature = now.estimate.errors.curvature
        now = now.with_errors(curvature=jnp.where(memory > 1, jnp.minimum(curvature, 0), curvature))
        return now._replace(ray=now.ray._replace(x=x, slope=factor * now.ray.slope)), factor


@dataclass(frozen=True)
class LevenbergMarquardt(Safeguard):
    """A nearly singular Hessian: a step is so long one way that its cut leaves none of the rest.

    A shift shortens that part alone. The step from here is already made, so the next one gets it.
    """

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: None
    ) -> tuple[Iterate, None]:
        is_long = largest(last.estimate.history.move / last.linearisation.model.size) > 1
        was_cut = last.ray.is_step & (last.ray.share < _SLIVER)
        return now._replace(is_damped=is_long & was_cut), memory


@dataclass(frozen=True)
class SoftPenalty(Safeguard):
    """Slight curvature that the rounding of the constraints' stiff penalty has drowned."""

    def init(self, context: Context) -> Array:
        return jnp.array(False)  # Whether it has been tried.

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: Array
    ) -> tuple[Iterate, Array]:
        if not context.subproblem.constraint_count:
            return now, memory
        working, verdict = now.linearisation.step.working, now.judged(context.stop.tol)
        dtype, softness = now.point.x.dtype, now.softness
        is_drowned = (working.shift <= flat_shift(dtype)) & ~working.indefinite
        is_drowned &= ~(now.estimate.errors.rounding <= WORST)
        # That rounding can also pass for negative curvature.
        is_drowned |= working.indefinite & (working.shift * softness <= _ULPS * epsilon(dtype))
        is_drowned &= jnp.any(working.stiffness > 0)
        may_go_on = (~verdict.is_over | verdict.is_critical) & ~now.estimate.trend.is_spent
        softens = is_drowned & may_go_on & ~memory & (softness < _SOFT)
        # Negative curvature across the constraints needs the stiff penalty after all.
        stiff = jnp.minimum(softness, context.kkt.softness(dtype)[0])
        softness = jnp.where(softens, _SOFT, jnp.where(working.indefinite, stiff, softness))
        return now._replace(softness=softness, insists=now.insists | softens), memory | softens


@dataclass(frozen=True)
class Rebalance(Safeguard):
    """Multipliers that grow without end, as at a cusp of the feasible set, always lag behind x.

    Once x has arrived, it scales them alone to balance the objective's gradient.
    """

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: None
    ) -> tuple[Iterate, None]:
        if context.subproblem.degrees.constraints <= 1:
            return now, memory
        point, model, trend = now.point, context.model(now), now.estimate.trend
        gradient = context.subproblem.free_gradient(point)
        pull = jnp.where(gradient != 0, point.y @ model.jacobian, 0)
        error, overlap, length = totals(
            [each / model.metric for each in (gradient**2, gradient * pull, pull**2)]
        )
        change = -overlap / length
        helps = (-change * overlap > SHRINKING * error) & (change > -1) & last.ray.is_step
        helps &= (now.estimate.errors.forward <= 1) & ~trend.is_spent
        helps &= ~(last.estimate.errors.backward <= 1) & (last.estimate.errors.forward <= 1)
        still = jump(point.x, (1 + change) * point.y, jnp.inf)._replace(memory=now.ray.memory)
        return now._replace(ray=select(helps, still, now.ray), insists=now.insists | helps), memory


class _Looks(NamedTuple):
    made: Array
    is_looking: Array
    is_behind: Array  # Sides alternate, as a lower point on one may only have left the constraints.


@dataclass(frozen=True)
class LookSideways(Safeguard):
    """A stationary point that is not clearly a minimum: look along its least eigenvector.

    From a saddle the move is forced. Second derivatives cannot tell a flat minimum from a flat
    saddle, so there it looks to either side, and moves only if the merit falls.
    """

    def init(self, context: Context) -> _Looks:
        return _Looks(jnp.int32(0), jnp.array(False), jnp.array(False))

    def escapes(self, now: Iterate, count: Array) -> Array | None:
        is_saddle = now.estimate.errors.curvature < 0
        return is_saddle & ~now.estimate.trend.is_spent & (count < _MOST_ESCAPES)

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: _Looks
    ) -> tuple[Iterate, _Looks]:
        # Back from a look, the step is the same as before, which is no sign that steps creep.
        is_back = memory.is_looking & (last.ray.share == 0) & last.estimate.trend.is_converging
        now = now.with_trend(is_converging=now.estimate.trend.is_converging | is_back)
        verdict, (errors, trend, *_) = now.judged(context.stop.tol), now.estimate
        has_stopped = verdict.is_critical & verdict.is_over & ~now.insists
        fell = memory.is_looking & (now.point.value < last.point.value - last.ray.noise)
        # A lower point may lead to another saddle. Each costs steps, so this cannot go on for ever.
        count = jnp.where(fell & ~verdict.is_over, 0, memory.made)
        is_flat = (errors.curvature == 0) & ~trend.is_level | memory.is_looking
        is_flat &= has_stopped & (errors.curvature >= 0)
        x, most = _sideways(context.subproblem, now, count, memory.is_behind)
        looks = is_flat & (count < most)
        ray, ceiling = now.ray, now.ray.ceiling - (1 + ROUNDING) * now.ray.noise
        ceiling -= jnp.finfo(ceiling.dtype).tiny
        if (escapes := self.escapes(now, count)) is not None:
            looks, ceiling = looks | has_stopped & escapes, jnp.where(escapes, jnp.inf, ceiling)
            assert now.findings is not None
            now = now.with_findings(has_lower_point=now.findings.has_lower_point | fell)

        zero = jnp.zeros_like(ceiling)
        sideways = ray._replace(
            x=x, y=now.point.y, share=zero + 1, least=zero + 1, slope=zero, error=zero,
            ceiling=ceiling, is_step=jnp.array(False),
        )  # fmt: skip
        now = now._replace(ray=select(looks, sideways, ray), insists=now.insists | looks)
        now = now.with_trend(is_level=trend.is_level | is_flat & ~looks)
        return now, _Looks(count + looks.astype(jnp.int32), looks, memory.is_behind ^ looks)


def _sideways(region: Region, now: Iterate, count: Array, is_behind: Array) -> tuple[Array, Values]:
    """Where to look after so many looks, and how many there are to be.

    Bounds cut a look short, which in a corner leaves a product at zero. So they reflect a third.
    """
    model, x = now.linearisation.model, now.point.x
    direction = now.linearisation.eigenvector / jnp.sqrt(model.metric)
    move = finite(direction / largest(direction / model.size))
    move *= jnp.where(is_behind, -BESIDE, BESIDE)
    if region.bounds is None:
        return x + move, 2
    is_cornered = largest((move != 0) & ((x == region.bounds[0]) | (x == region.bounds[1])))
    place = jnp.where(count == 2, region.probe(x, move), region.project(x + move))
    return place, 2 + is_cornered.astype(count.dtype)


@dataclass(frozen=True)
class FlatMinimum(LookSideways):
    """Only the looks from a flat point, for a small part of the rescue's time to compile.

    The ends of a front in a box are often flat, as the one objective there ignores some variables.
    Outside a box, a flat point may lie on an endless tail, which only the whole rescue can tell.
    """

    is_routine: ClassVar[bool] = True

    def escapes(self, now: Iterate, count: Array) -> None:
        return None


# Findings come first, since those that steer ask what the judge would say.
RESCUE = (
    Infeasibility(), Divergence(), Nudge(), SoftPenalty(), SecondOrderCorrection(), Extrapolation(),
    LevenbergMarquardt(), Rebalance(), LookSideways(), Flatness(), OutOfRange(),
)  # fmt: skip
