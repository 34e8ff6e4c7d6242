"""The Newton step: minimise the quadratic model, made convex if need be, under the constraints.

Constraints are linearised and enter through a stiff proximal penalty, and variables on a bound
drop out. That leaves a positive definite system even when constraints are redundant or
inconsistent. The loop below changes the working set and the Hessian's shift until both hold. It
first changes many limits at once, and then turns to the primal active-set method, which must end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._corrector.interior_point import guess_working_set
from jaxpareto._kkt.interface import Effort, KKTSolver, Solution, Step, System, WorkingSet
from jaxpareto._kkt.model import NEAR_ZERO, Model
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import MARGIN, ROUNDING, epsilon, flat_shift, promised_accuracy
from jaxpareto._numerics.vectors import everywhere, largest, once_if, select, totals
from jaxpareto._scalarisation.subproblem import Point, Region

_FLAT_REACH = 10  # The first shift lets a step along a flat direction be this many times x.
_SHIFT_GROWTH = 4  # Overshooting the shift that is needed by more would shorten steps much.
_HOPELESS_SHIFT = 1e30  # A matrix that this does not cure is not finite.
_SPARE_SOLVES = 80  # Enough for the bold rounds, and for the shift to cross its whole range.
_SOLVES_A_LIMIT = 4  # The primal method may add and drop each a few times.


class Options(NamedTuple):
    softness: Values  # The inverse of the constraints' penalty.
    share: Values = 0.0  # Of the last Newton step that the line search took. Zero if none.
    keeps_factor: Array | None = None  # Whether the last factor may serve again.
    effort: Effort | None = None
    is_damped: Array | None = None  # Whether to shift the Hessian even if it is positive definite.
    previous: Point | None = None  # Where that step began.


class _Search(NamedTuple):
    step: Step
    rounds: Array  # Of changes to the working set.
    solves: Array
    is_done: Array


def penalty_of(model: Model, point: Point, softness: Values, extent: Array) -> Array:
    """Scaled by each constraint's gradient, so that a constraint's units do not matter."""
    lengths = model.constraint_norms
    if not len(lengths):
        return lengths
    lengths = jnp.where(lengths > 0, lengths, jnp.abs(point.constraints) / extent)
    return 1 / (softness * jnp.where(lengths > 0, lengths, 1) ** 2)


def newton_step(
    region: Region, kkt: KKTSolver, model: Model, point: Point, last: WorkingSet, options: Options
) -> Step:
    dtype, metric, reuse = point.x.dtype, model.metric, options.keeps_factor
    descent = region.within_reach(point.x, point.gradient / metric)
    extent, pull = totals([metric * model.size**2, metric * descent**2])
    floor: Values = flat_shift(dtype)
    was_misled = (options.share > 0) & (options.share < 1 / 2) if region.constraint_count else None
    if was_misled is not None:
        # On a curved set of minimisers, a penalty's rounding error over the least shift makes
        # steps that leave the set.
        floor = jnp.where(was_misled, epsilon(dtype) ** (1 / 3), floor)
    least_shift = jnp.clip(jnp.sqrt(pull / extent) / _FLAT_REACH, floor, 1 / _FLAT_REACH)
    penalty = penalty_of(model, point, options.softness, jnp.sqrt(extent))
    side, stiffness = _first_working_set(
        region, model, point, options.previous or point, penalty, was_misled, jnp.sqrt(extent)
    )
    plan = kkt.rounds(len(side), region.inequalities, len(penalty))
    limit = _SPARE_SOLVES + _SOLVES_A_LIMIT * min(len(side) + len(penalty), plan.changes)
    if reuse is not None and region.is_constrained:
        reuse &= everywhere(jnp.concatenate([side == last.side, stiffness == last.stiffness]))
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    damping = zero
    if options.is_damped is not None:  # The last factor has no such shift.
        damping = jnp.where(options.is_damped, least_shift, 0)
        reuse = None if reuse is None else reuse & ~options.is_damped

    def from_inside(search: _Search) -> _Search:
        move = jnp.abs(search.step.x - point.x) + NEAR_ZERO * model.size
        length, working = largest(jnp.sqrt(metric) * move), search.step.working
        step, is_convex = guess_working_set(region, kkt, model, point, working, penalty, length)
        return search._replace(step=select(is_convex, step, search.step))

    def improve(search: _Search) -> _Search:
        if plan.interior is not None:
            search = once_if(search.rounds == plan.interior, from_inside, search)
        step, working = search.step, search.step.working
        system = System.of(model, working)
        if reuse is None:
            factor, positive = kkt.factor(system, working.factor)
        else:
            factor, positive = lax.cond(
                reuse & (search.solves == 0),
                lambda: (working.factor, jnp.array(True)),
                lambda: kkt.factor(system, working.factor),
            )
        step = step._replace(working=working._replace(factor=factor))
        start = step.x if plan.resumes else None
        target, found = _minimise(region, kkt, system, point, step.working, start, options.effort)
        is_done = positive = positive & found.positive

        if region.is_constrained:
            rules = positive, search.rounds < plan.bold
            step, is_settled = _change_working_set(
                region, model, point, step, target, penalty, rules
            )
            if plan.primal is not None:
                # Bold rounds may end uphill. With constraints, a good step may lead there too.
                descends = region.constraint_count > 0 or point.gradient @ (step.x - point.x) < 0
                is_settled |= descends & (search.rounds >= plan.bold + plan.primal)
            is_done &= is_settled
            search = search._replace(rounds=search.rounds + positive.astype(jnp.int32))
        else:
            step = target._replace(x=jnp.where(positive, target.x, point.x))
        if not kkt.is_exact:  # Under bounds, the two helpers above each take a product too.
            products = search.step.products + found.products + 2 * (region.bounds is not None)
            step = step._replace(residual=found.residual, products=products)

        # Start near the shift that worked last time, but below it, so that it can fade.
        shift = working.shift
        recalled = jnp.where(last.indefinite, last.shift / (_SHIFT_GROWTH - 1), 0)
        raised = jnp.where(shift > 0, jnp.maximum(_SHIFT_GROWTH * shift, recalled), least_shift)
        step = step._replace(
            working=step.working._replace(shift=jnp.where(positive, shift, raised))
        )
        return _Search(step, search.rounds, search.solves + 1, is_done)

    def is_open(search: _Search) -> Array:
        is_hopeful = (search.solves < limit) & (search.step.working.shift < _HOPELESS_SHIFT)
        return ~search.is_done & is_hopeful

    first = Step(point.x, point.y, WorkingSet(last.factor, damping, no, side, stiffness))
    first = first if kkt.is_exact else first._replace(residual=zero, products=none)
    step, _, _, is_done = lax.while_loop(is_open, improve, _Search(first, none, none, no))
    if region.constraint_count:  # The penalty's own rounding error can call for one more notch.
        least_shift = jnp.maximum(least_shift, _SHIFT_GROWTH * flat_shift(dtype))
    # An unfinished search proves nothing about the point, so it must not pass for a minimum.
    indefinite = (step.working.shift > least_shift) | ~is_done
    return step._replace(working=step.working._replace(indefinite=indefinite))


def _first_working_set(
    region: Region, model: Model, point: Point, previous: Point, penalty: Array, is_wary: Values,
    extent: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """A limit that bears no load is left out, so that curvature across it gets examined.

    So is one whose load the last step cut to what the error in x can explain. If it `is_wary`, no
    constraint is presumed active for its multiplier alone: a distant one can hide negative
    curvature on the way to it, and the step then leads uphill.
    """
    stiffness, accuracy = penalty, promised_accuracy(point.x.dtype)
    faded, error = accuracy ** (1 / 2), MARGIN * accuracy * extent
    if region.inequalities:
        lengths, noise = model.constraint_norms, epsilon(point.x.dtype) * extent
        presumed = point.y * lengths > lax.clamp(noise, faded * previous.y * lengths, error)
        presumed &= ~is_wary | (point.y + penalty * point.constraints > 0)
        is_passed = point.constraints > noise * lengths
        stiffness = jnp.where(region.is_equality | presumed | is_passed, penalty, 0)
    if region.bounds is None:
        return jnp.zeros(0, point.x.dtype), stiffness
    least = jnp.minimum(faded * jnp.abs(previous.gradient), error * jnp.sqrt(model.metric))
    (lower, upper), least = region.bounds, least + model.rounding
    at_lower = (point.x == lower) & ((point.gradient > least) | (lower == upper))
    at_upper = (point.x == upper) & (point.gradient < -least)
    return jnp.where(at_lower, -1, at_upper.astype(point.x.dtype)), stiffness


def _minimise(
    region: Region, kkt: KKTSolver, system: System, point: Point, working: WorkingSet,
    start: Array | None, effort: Effort | None,
) -> tuple[Step, Solution]:  # fmt: skip
    """The model's minimiser if the working set is right, as a move from `start` or the point."""
    x, y = point.x if start is None else start, point.y
    gradient, constraints = point.gradient, point.constraints
    if region.bounds is not None:
        x = jnp.where(working.side == 0, x, jnp.where(working.side < 0, *region.bounds))
    if x is not point.x:
        gradient += system.times(x - point.x)
        constraints += system.jacobian @ (x - point.x)
    if region.inequalities:
        y = jnp.where(working.stiffness > 0, y, 0)
        gradient += (y - point.y) @ system.jacobian
    found = kkt.solve(system, working.factor, gradient, constraints, effort)
    return Step(x + found.move, y + found.change, working), found


def _change_working_set(
    region: Region, model: Model, point: Point, current: Step, target: Step, penalty: Array,
    rules: tuple[Array, Array],
) -> tuple[Step, Array]:  # fmt: skip
    """Move from `current` toward the `target`; add what blocks, and drop what pulls.

    The `rules` say whether the target is valid, and whether to make all changes at once.
    """
    valid, bold = rules
    working, move = target.working, target.x - point.x
    noise = ROUNDING * jnp.finfo(move.dtype).eps * (jnp.abs(move) + jnp.abs(point.x))
    inside, y = region.project(target.x), region.project_multipliers(target.y)

    def room(before: Array, after: Array, crossed: Array) -> Array:
        """The share of the way that is left where a limit is crossed, plus one. Else zero."""
        share = before / (before - after)
        return jnp.where(crossed, 2 - jnp.where(share > 0, jnp.minimum(share, 1), 0), 0)

    rooms, leaving = {}, {}
    if region.inequalities:
        active, blur = working.stiffness > 0, penalty * (abs(model.jacobian) @ noise)
        loads = [
            point.y + penalty * (point.constraints + model.jacobian @ (x - point.x))
            for x in (current.x, target.x)
        ]
        rooms["ineq"] = room(jnp.minimum(loads[0], 0), loads[1], ~active & (loads[1] > blur))
        leaving["ineq"] = active & ~region.is_equality & (target.y < -blur)
    if region.bounds is not None:
        gradient = point.gradient + System.of(model, working).times(move)
        gradient += (target.y - point.y) @ model.jacobian
        outside = jnp.abs(target.x - inside) > noise
        rooms["bounds"] = room(current.x - inside, target.x - inside, outside)
        leaving["bounds"] = (working.side * gradient > model.rounding) & jnp.less(*region.bounds)

    x, settled = inside, jnp.array(True)
    if rooms:
        found = [totals(largest=[rooms[kind], leaving[kind]]) for kind in rooms]
        first, released = (jnp.max(jnp.stack(each)) for each in zip(*found, strict=True))
        blocked, settled = first > 0, (first == 0) & ~released
        adding = {
            kind: valid & (rooms[kind] >= jnp.where(bold | ~blocked, 1, first)) for kind in rooms
        }
        dropping = {kind: valid & leaving[kind] & (bold | ~blocked) for kind in rooms}
        x = jnp.where(blocked & ~bold, current.x + (2 - first) * (target.x - current.x), inside)
    if "ineq" in rooms:
        held = (active | adding["ineq"]) & ~dropping["ineq"]
        working = working._replace(stiffness=jnp.where(held, penalty, 0))
    if "bounds" in rooms:
        side = jnp.where(adding["bounds"], jnp.sign(target.x - inside), working.side)
        working = working._replace(side=jnp.where(dropping["bounds"], 0, side))
        x = region.project(jnp.where(adding["bounds"], inside, x))
    return Step(jnp.where(valid, x, current.x), jnp.where(valid, y, current.y), working), settled
