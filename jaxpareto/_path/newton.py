"""The Newton step: minimise the quadratic model, made convex if need be, under the constraints.

Constraints are linearised and enter through a stiff proximal penalty, and variables on a bound
drop out. That leaves a positive definite system even when constraints are redundant or
inconsistent. The loop below changes the active set and the Hessian's shift until both hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg.system import Effort, Solution
from jaxpareto._path import face as faces
from jaxpareto._path.face import Face, Product
from jaxpareto._path.family import Family, Point, norm
from jaxpareto._path.model import Model

# Changing many constraints at once is quick but can cycle. After this many rounds the loop
# turns to the primal active-set method, which descends and so must end.
_BOLD_ROUNDS = 12


class Step(NamedTuple):
    x: Array  # Where the step ends. Kept as a point so that it lands on bounds exactly.
    y: Array
    face: Face


class _Search(NamedTuple):
    step: Step
    factorised: Array
    rounds: Array  # Since the shift last changed.
    solves: Array
    done: Array
    residual: Array
    products: Array


def newton_step(
    family: Family,
    model: Model,
    point: Point,
    last: Face,
    size: Array,
    softness: Array,
    *,
    wary: Array,
    reuse: Array | None = None,
    product: Product = None,
    effort: Effort | None = None,
) -> tuple[Step, Array, Array]:
    """The step from `point`, the residual of its linear solve, and the products that it took.

    It uses the factor in `last` if `reuse` and the active set allow. If `wary`, no constraint is
    presumed active for its multiplier alone: a distant one can hide negative curvature on the
    way to it, and the step then leads uphill.
    """
    dtype = point.x.dtype
    extent = norm(size * jnp.sqrt(model.metric))
    # Along a flat direction, this shift gives a step of about ten times the size of x.
    pull = norm(
        family.within_reach(point.x, point.gradient / model.metric) * jnp.sqrt(model.metric)
    )
    least_shift = jnp.clip(0.1 * pull / extent, faces.flat_shift(dtype), 0.1)
    penalty = faces.penalty(model, point, softness, extent)
    side, stiffness = _initial_active_set(family, model, point, penalty, wary)

    limit = 80 + 4 * min(len(side) + len(stiffness), 10_000)

    def improve(search: _Search) -> _Search:
        step, face = search.step, search.step.face
        if reuse is None:
            factor, positive = faces.factorise(model, face)
        else:
            factor, positive = lax.cond(
                search.factorised,
                lambda: (face.factor, jnp.array(True)),
                lambda: faces.factorise(model, face),
            )
        face = face._replace(factor=factor)
        target, solution = _minimise_on_face(family, model, point, face, product, effort)
        done = positive = positive & solution.positive
        products = search.products + solution.products
        if family.is_constrained:
            step, settled = _change_active_set(
                family, model, point, step, target, penalty, product,
                valid=positive, bold=search.rounds < _BOLD_ROUNDS,
            )  # fmt: skip
            done &= settled
            if not model.is_dense and family.bounds is not None:
                # Inexact solves cannot settle thousands of bounds one at a time. Any descent
                # direction will do: the next Newton step goes on from there. But multipliers
                # mean nothing until the active constraints can all hold, which takes longer.
                patience = (limit if len(side) <= 2000 else 100) if family.constraint_count else 4
                done |= positive & (search.rounds >= _BOLD_ROUNDS + patience)
                products += 2
        else:
            step = target._replace(x=jnp.where(positive, target.x, step.x))
        # Start near the shift that worked last time, but below it, so that it can fade.
        raised = jnp.maximum(4 * face.shift, jnp.where(last.indefinite, last.shift / 3, 0))
        face = step.face._replace(
            shift=jnp.where(positive, face.shift, jnp.where(face.shift > 0, raised, least_shift)),
            indefinite=face.indefinite | (~positive & (face.shift > 0)),
        )
        return _Search(
            step._replace(face=face), jnp.array(False), search.rounds + positive,
            search.solves + 1, done, solution.residual, products,
        )  # fmt: skip

    factorised = jnp.array(False) if reuse is None else reuse
    if family.is_constrained:
        factorised &= jnp.all(jnp.concatenate([side == last.side, stiffness == last.stiffness]))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    first = Step(point.x, point.y, Face(last.factor, zero, jnp.array(False), side, stiffness))
    search = lax.while_loop(
        lambda search: ~search.done & (search.solves < limit) & (search.step.face.shift < 1e30),
        improve,
        _Search(first, factorised, none, none, jnp.array(False), zero, none),
    )
    # An unfinished search proves nothing about the point, so it must not pass for a minimum.
    face = search.step.face._replace(indefinite=search.step.face.indefinite | ~search.done)
    return search.step._replace(face=face), search.residual, search.products


def _initial_active_set(
    family: Family, model: Model, point: Point, penalty: Array, wary: Array
) -> tuple[Array, Array]:
    presumed = (point.y > 0) & (~wary | (point.y + penalty * point.constraints > 0))
    active = family.is_equality | presumed | (point.constraints > 0)
    stiffness = jnp.where(active, penalty, 0)
    if family.bounds is None:
        return jnp.zeros(0, point.x.dtype), stiffness
    lower, upper = family.bounds
    # A bound that bears no load is left free, so that curvature along it gets examined.
    at_lower = (point.x == lower) & ((point.gradient > model.rounding) | (lower == upper))
    at_upper = (point.x == upper) & (point.gradient < -model.rounding)
    return jnp.where(at_lower, -1, jnp.where(at_upper, 1, jnp.zeros_like(point.x))), stiffness


def _minimise_on_face(
    family: Family, model: Model, point: Point, face: Face, product: Product, effort: Effort | None
) -> tuple[Step, Solution]:
    """The model's minimiser if the active set is right."""
    x, y, gradient, constraints = point.x, point.y, point.gradient, point.constraints
    if family.bounds is not None:
        x = jnp.where(face.side == 0, x, jnp.where(face.side < 0, *family.bounds))
        gradient += faces.matrix(model, face, product).times(x - point.x)
        constraints += model.jacobian @ (x - point.x)
    if family.inequalities:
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
    face, k = target.face, family.constraint_count
    eps = jnp.finfo(point.x.dtype).eps

    def load(x: Array) -> Array:
        return point.y + penalty * (point.constraints + model.jacobian @ (x - point.x))

    def reach(inside: Array, outside: Array, crossed: Array) -> Array:
        share = inside / (inside - outside)
        return jnp.where(crossed, jnp.where(share > 0, jnp.minimum(share, 1), 0), 2)

    active = face.stiffness > 0
    span = jnp.abs(target.x - point.x) + jnp.abs(point.x)
    noise = 8 * eps * penalty * (jnp.abs(model.jacobian) @ span)
    entering = ~active & (load(target.x) > noise)
    leaving = active & ~family.is_equality & (target.y < -noise)
    reaches = reach(jnp.minimum(load(current.x), 0), load(target.x), entering)
    inside = family.project(target.x)
    if family.bounds is not None:
        outside = jnp.abs(target.x - inside) > 8 * eps * span
        gradient = point.gradient + faces.matrix(model, face, product).times(target.x - point.x)
        gradient += (target.y - point.y) @ model.jacobian
        released = (face.side * gradient > model.rounding) & (family.bounds[0] < family.bounds[1])
        reaches = jnp.concatenate([reaches, reach(current.x - inside, target.x - inside, outside)])
        leaving = jnp.concatenate([leaving, released])

    nearest = jnp.min(reaches)
    blocked = nearest <= 1
    add = valid & (reaches <= jnp.where(bold, 1, jnp.minimum(nearest, 1)))
    drop = valid & leaving & (bold | ~blocked)
    face = face._replace(stiffness=jnp.where((active | add[:k]) & ~drop[:k], penalty, 0))
    x = jnp.where(blocked & ~bold, current.x + nearest * (target.x - current.x), inside)
    if family.bounds is not None:
        side = jnp.where(add[k:], jnp.sign(target.x - inside), face.side)
        face = face._replace(side=jnp.where(drop[k:], 0, side))
        x = jnp.where(add[k:], inside, x)
    x = jnp.where(valid, family.project(x), current.x)
    y = jnp.where(valid, family.project_multipliers(target.y), current.y)
    return Step(x, y, face), ~blocked & ~jnp.any(leaving)
