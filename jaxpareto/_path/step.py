"""The Newton step: minimise the quadratic model, made convex if need be, under the constraints.

Constraints are linearised and enter through a stiff proximal penalty, and variables on a bound
drop out. That leaves a positive definite system even when constraints are redundant or
inconsistent. The loop below changes the active set and the Hessian's shift until both hold.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.sparse import Sparse
from jaxpareto._linalg.system import Effort, Solution
from jaxpareto._linalg.unformed import Unformed
from jaxpareto._numerics.vectors import everywhere, largest, once_if, select, totals
from jaxpareto._path import face as faces
from jaxpareto._path.face import Face
from jaxpareto._path.family import Family, Point
from jaxpareto._path.interior import guess_face
from jaxpareto._path.keeping import Arrival
from jaxpareto._path.model import ROUNDING, Model
from jaxpareto._path.survey import Product

_FLAT_REACH = 10  # The first shift lets a step along a flat direction be this many times x.
# On a curved set of minimisers, a penalty's rounding error over the least shift makes steps that
# leave the set. After a step that was cut short, a shift is at least this power of the precision.
_CALM = 1 / 3
_SHIFT_GROWTH = 4  # Overshooting the shift that is needed by more would shorten steps much.
_HOPELESS_SHIFT = 1e30  # A matrix that this does not cure is not finite.
# Changing many constraints at once is quick but can cycle. After this many rounds the loop
# turns to the primal active-set method, which descends and so must end.
_BOLD_ROUNDS = 12
# A sparse problem can have thousands of changes to make. After this many rounds they are guessed
# from the inside, starting at least this share of x away from the limits.
_ROUNDS_BEFORE_INTERIOR, _LEAST_LENGTH = 4, 1e-4
# So are those of any problem with this many limits, but later, as its solves then cost more.
_INTERIOR_FROM, _ROUNDS_BEFORE_DEAR_INTERIOR = 200, 7
_SPARE_SOLVES = 80  # Enough for the bold rounds, and for the shift to cross its whole range.
_SOLVES_A_CONSTRAINT = 4  # The primal method may add and drop each a few times.
_MOST_CONSTRAINTS = 10_000  # More than this cannot be settled one at a time.
_MOST_AFTER_INTERIOR = 50  # That guess leaves few to settle, unless rounding keeps them cycling.
# Inexact solves cannot settle thousands of bounds one at a time either, and any descent direction
# will do. So with bounds alone, the matrix-free path takes only this many primal rounds.
_FEW_ROUNDS = 4
# Multipliers mean nothing until the active constraints can all hold, so with those it takes as
# many rounds as it needs, or past _MANY_LIMITS this many.
_MANY_ROUNDS, _MANY_LIMITS = 100, 2000


class Step(NamedTuple):
    x: Array  # Where the step ends. Kept as a point so that it lands on bounds exactly.
    y: Array
    face: Face


class Search(NamedTuple):
    step: Step
    rounds: Array  # Of changes to the active set.
    solves: Array
    done: Array
    residual: Array  # Of the last linear solve.
    products: Array


def newton_step(
    family: Family,
    model: Model,
    point: Point,
    last: Face,
    arrival: Arrival,
    reuse: Array | None,
    product: Product = None,
    effort: Effort | None = None,
) -> Search:
    """The step from `point`. It uses the factor in `last` if `reuse` and the active set allow."""
    dtype, metric = point.x.dtype, model.metric
    descent = family.within_reach(point.x, point.gradient / metric)
    extent, pull = totals([metric * model.size**2, metric * descent**2])
    floor: Any = faces.flat_shift(dtype)
    if family.constraint_count:
        floor = jnp.where(arrival.was_cut_short, jnp.finfo(dtype).eps ** _CALM, floor)
    least_shift = jnp.clip(jnp.sqrt(pull / extent) / _FLAT_REACH, floor, 1 / _FLAT_REACH)
    penalty = faces.penalty(model, point, arrival.softness, jnp.sqrt(extent))
    side, stiffness = _initial_active_set(family, model, point, penalty, arrival.was_cut_short)
    turn_inward, bold_rounds, limit = _plan_rounds(family, model, len(side))

    if reuse is not None and family.is_constrained:
        reuse &= everywhere(jnp.concatenate([side == last.side, stiffness == last.stiffness]))

    def from_inside(search: Search) -> Search:
        length = largest(
            jnp.sqrt(metric) * (jnp.abs(search.step.x - point.x) + _LEAST_LENGTH * model.size)
        )
        x, y, face, is_convex = guess_face(family, model, point, search.step.face, penalty, length)
        return search._replace(step=select(is_convex, Step(x, y, face), search.step))

    def improve(search: Search) -> Search:
        if turn_inward is not None:
            search = once_if(search.rounds == turn_inward, from_inside, search)
        step, face = search.step, search.step.face
        if reuse is None:
            factor, positive = faces.factorise(model, face)
        else:
            factor, positive = lax.cond(
                reuse & (search.solves == 0),
                lambda: (face.factor, jnp.array(True)),
                lambda: faces.factorise(model, face),
            )
        face = face._replace(factor=factor)
        target, solution = _minimise_on_face(family, model, point, step.x, face, product, effort)
        done = positive = positive & solution.positive
        if not model.is_whole:
            products = search.products + solution.products + 2 * (family.bounds is not None)
            search = search._replace(residual=solution.residual, products=products)
        if family.is_constrained:
            step, settled = _change_active_set(
                family, model, point, step, target, penalty, product,
                valid=positive, bold=search.rounds < bold_rounds,
            )  # fmt: skip
            if not model.is_whole:
                rounds = limit if len(side) + len(penalty) <= _MANY_LIMITS else _MANY_ROUNDS
                settled |= search.rounds >= bold_rounds + (rounds if len(penalty) else _FEW_ROUNDS)
            done &= settled
            search = search._replace(rounds=search.rounds + positive.astype(jnp.int32))
        else:
            step = target._replace(x=jnp.where(positive, target.x, point.x))
        # Start near the shift that worked last time, but below it, so that it can fade.
        recalled = jnp.where(last.indefinite, last.shift / (_SHIFT_GROWTH - 1), 0)
        raised = jnp.maximum(_SHIFT_GROWTH * face.shift, recalled)
        shift = jnp.where(positive, face.shift, jnp.where(face.shift > 0, raised, least_shift))
        step = step._replace(face=step.face._replace(shift=shift))
        return search._replace(step=step, done=done, solves=search.solves + 1)

    def unfinished(search: Search) -> Array:
        return ~search.done & (search.solves < limit) & (search.step.face.shift < _HOPELESS_SHIFT)

    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    first = Step(point.x, point.y, Face(last.factor, zero, no, side, stiffness))
    search = lax.while_loop(unfinished, improve, Search(first, none, none, no, zero, none))
    if family.constraint_count:  # The penalty's own rounding error can call for one more notch.
        least_shift = jnp.maximum(least_shift, _SHIFT_GROWTH * faces.flat_shift(dtype))
    # An unfinished search proves nothing about the point, so it must not pass for a minimum.
    indefinite = (search.step.face.shift > least_shift) | ~search.done
    face = search.step.face._replace(indefinite=indefinite)
    return search._replace(step=search.step._replace(face=face))


def _plan_rounds(family: Family, model: Model, bounded: int) -> tuple[int | None, int, int]:
    """The round for a guess from the inside, if any; the bold rounds; and the most solves."""
    limits, is_sparse = bounded + family.problem.inequalities, isinstance(model.hessian, Sparse)
    most = _MOST_AFTER_INTERIOR if is_sparse else _MOST_CONSTRAINTS
    solves = _SPARE_SOLVES + _SOLVES_A_CONSTRAINT * min(bounded + family.constraint_count, most)
    if is_sparse and limits:
        return _ROUNDS_BEFORE_INTERIOR, _BOLD_ROUNDS, solves
    if model.is_whole and limits >= _INTERIOR_FROM:
        delay = _ROUNDS_BEFORE_DEAR_INTERIOR - _ROUNDS_BEFORE_INTERIOR
        return _ROUNDS_BEFORE_DEAR_INTERIOR, _BOLD_ROUNDS + delay, solves
    # Under the soft penalty of an unformed Jacobian, bold rounds seldom cycle.
    return None, _MANY_ROUNDS if isinstance(model.jacobian, Unformed) else _BOLD_ROUNDS, solves


def _initial_active_set(
    family: Family, model: Model, point: Point, penalty: Array, wary: Array
) -> tuple[Array, Array]:
    """If `wary`, no constraint is presumed active for its multiplier alone.

    A distant one can hide negative curvature on the way to it, and the step then leads uphill.
    """
    stiffness = penalty
    if family.problem.inequalities:
        presumed = (point.y > 0) & (~wary | (point.y + penalty * point.constraints > 0))
        stiffness = jnp.where(family.is_equality | presumed | (point.constraints > 0), penalty, 0)
    if family.bounds is None:
        return jnp.zeros(0, point.x.dtype), stiffness
    lower, upper = family.bounds
    # A bound that bears no load is left free, so that curvature along it gets examined.
    at_lower = (point.x == lower) & ((point.gradient > model.rounding) | (lower == upper))
    at_upper = (point.x == upper) & (point.gradient < -model.rounding)
    return jnp.where(at_lower, -1, at_upper.astype(point.x.dtype)), stiffness


def _minimise_on_face(
    family: Family, model: Model, point: Point, latest: Array, face: Face, product: Product,
    effort: Effort | None,
) -> tuple[Step, Solution]:  # fmt: skip
    """The model's minimiser if the active set is right. `latest` is that of the round before."""
    x, y, gradient, constraints = point.x, point.y, point.gradient, point.constraints
    # A penalty magnifies an inexact solve's error, which would change the active set for ever.
    if resumes := isinstance(model.jacobian, Unformed) and family.problem.inequalities > 0:
        x = latest
    if family.bounds is not None:
        x = jnp.where(face.side == 0, x, jnp.where(face.side < 0, *family.bounds))
    if family.bounds is not None or resumes:
        gradient += faces.matrix(model, face, product).times(x - point.x)
        constraints += model.jacobian @ (x - point.x)
    if family.problem.inequalities:
        y = jnp.where(face.stiffness > 0, y, 0)
        gradient += (y - point.y) @ model.jacobian
    solution = faces.solve(model, face, gradient, constraints, product, effort)
    return Step(x + solution.move, y + solution.change, face), solution


def _change_active_set(
    family: Family,
    model: Model,
    point: Point,
    current: Step,
    target: Step,
    penalty: Array,
    product: Product,
    *,
    valid: Array,
    bold: Array,
) -> tuple[Step, Array]:
    """Move from `current` toward the face's minimiser; add what blocks, drop what pulls."""
    face, move = target.face, target.x - point.x
    noise = ROUNDING * jnp.finfo(move.dtype).eps * (jnp.abs(move) + jnp.abs(point.x))
    inside, y = family.project(target.x), family.project_multipliers(target.y)

    def room(before: Array, after: Array, crossed: Array) -> Array:
        """The share of the way that is left where a limit is crossed, plus one. Else zero."""
        share = before / (before - after)
        return jnp.where(crossed, 2 - jnp.where(share > 0, jnp.minimum(share, 1), 0), 0)

    rooms, leaving = {}, {}
    if family.problem.inequalities:
        active, blur = face.stiffness > 0, penalty * (abs(model.jacobian) @ noise)
        loads = [
            point.y + penalty * (point.constraints + model.jacobian @ (x - point.x))
            for x in (current.x, target.x)
        ]
        rooms["ineq"] = room(jnp.minimum(loads[0], 0), loads[1], ~active & (loads[1] > blur))
        leaving["ineq"] = active & ~family.is_equality & (target.y < -blur)
    if family.bounds is not None:
        gradient = point.gradient + faces.matrix(model, face, product).times(move)
        gradient += (target.y - point.y) @ model.jacobian
        outside = jnp.abs(target.x - inside) > noise
        rooms["bounds"] = room(current.x - inside, target.x - inside, outside)
        leaving["bounds"] = (face.side * gradient > model.rounding) & jnp.less(*family.bounds)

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
        face = face._replace(stiffness=jnp.where(held, penalty, 0))
    if "bounds" in rooms:
        side = jnp.where(adding["bounds"], jnp.sign(target.x - inside), face.side)
        face = face._replace(side=jnp.where(dropping["bounds"], 0, side))
        x = family.project(jnp.where(adding["bounds"], inside, x))
    return Step(jnp.where(valid, x, current.x), jnp.where(valid, y, current.y), face), settled
