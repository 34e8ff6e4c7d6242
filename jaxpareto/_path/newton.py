"""The Newton step: minimise the quadratic model, made convex if need be, under the constraints.

Constraints are linearised and enter through a stiff proximal penalty, and variables on a bound
drop out. That leaves a positive definite system even when constraints are redundant or
inconsistent. The loop below changes the active set and the Hessian's shift until both hold.
It calls none of the user's functions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._linalg import cholesky
from jaxpareto._path.family import Family, Point, norm
from jaxpareto._path.model import Model

# Changing many constraints at once is quick but can cycle. After this many rounds the loop
# turns to the primal active-set method, which descends and so must end.
_BOLD_ROUNDS = 8


class System(NamedTuple):
    """Hessian + shift·metric + Jᵀ·stiffness·J on the free variables, factorised."""

    factor: Array
    shift: Array
    indefinite: Array  # Whether the shift hides negative curvature, and not just flatness.
    side: Array  # For each variable: -1 if held at its lower bound, 1 at its upper, 0 if free.
    stiffness: Array  # For each constraint: its penalty if active, else 0.


class Step(NamedTuple):
    x: Array  # Where the step ends. Kept as a point so that it lands on bounds exactly.
    y: Array
    system: System


def flat_shift(dtype: jnp.dtype) -> float:
    """Curvature below this share of the metric counts as none."""
    return 4 * float(jnp.finfo(dtype).eps) ** (2 / 3)


def blank_system(family: Family, x: Array, y: Array) -> System:
    zero = jnp.zeros((), x.dtype)
    side = jnp.zeros(0 if family.bounds is None else len(x), x.dtype)
    return System(jnp.zeros((len(x), len(x)), x.dtype), zero, jnp.array(False), side, 0 * y)


def solve(family: Family, system: System, rhs: Array) -> Array:
    """Solve for a vector or for columns. Variables held at a bound do not move."""
    if family.bounds is not None:
        rhs = jnp.where((system.side == 0).reshape((-1,) + (1,) * (rhs.ndim - 1)), rhs, 0)
    return cholesky.solve(system.factor, rhs)


def constraint_norms(model: Model) -> Array:
    """The length of each constraint's gradient, in the metric."""
    return jnp.sqrt(jnp.sum(model.jacobian**2 / model.metric, axis=1))


class _Search(NamedTuple):
    step: Step
    factorised: Array
    rounds: Array
    done: Array


def newton_step(
    family: Family,
    model: Model,
    point: Point,
    last: System,
    reuse: Array,
    size: Array,
    softness: Array,
) -> Step:
    """The step from `point`, with the factor in `last` if `reuse` and the active set allow."""
    dtype = point.x.dtype
    extent = norm(size * jnp.sqrt(model.metric))
    # Along a flat direction, this shift gives a step of about ten times the size of x.
    pull = norm(family.free_gradient(point) / jnp.sqrt(model.metric))
    least_shift = jnp.clip(0.1 * pull / extent, flat_shift(dtype), 0.1)
    penalty = _penalty(model, point, softness, extent)
    side, stiffness = _initial_active_set(family, model, point, penalty)

    def improve(search: _Search) -> _Search:
        step, system = search.step, search.step.system
        factor, positive = lax.cond(
            search.factorised,
            lambda: (system.factor, jnp.array(True)),
            lambda: cholesky.factorise(_matrix(family, model, system)),
        )
        system = system._replace(factor=factor)
        x, y = _minimise_on_face(family, model, point, system)
        done = positive
        if family.is_constrained:
            step, settled = _change_active_set(
                family, model, point, step, Step(x, y, system), penalty, positive,
                search.rounds < _BOLD_ROUNDS,
            )  # fmt: skip
            done &= settled
        else:
            step = Step(jnp.where(positive, x, step.x), y, system)
        # Start near the shift that worked last time, but below it, so that it can fade.
        raised = jnp.maximum(4 * system.shift, jnp.where(last.indefinite, last.shift / 3, 0))
        system = step.system._replace(
            shift=jnp.where(positive, system.shift, jnp.where(system.shift > 0, raised, least_shift)),
            indefinite=system.indefinite | (~positive & (system.shift > 0)),
        )
        return _Search(step._replace(system=system), jnp.array(False), search.rounds + 1, done)

    if family.is_constrained:
        reuse &= jnp.all(jnp.concatenate([side == last.side, stiffness == last.stiffness]))
    system = System(last.factor, jnp.zeros((), dtype), jnp.array(False), side, stiffness)
    limit = 80 + (4 * (len(side) + len(stiffness)) if family.is_constrained else 0)
    search = lax.while_loop(
        lambda search: ~search.done & (search.rounds < limit),
        improve,
        _Search(Step(point.x, point.y, system), reuse, jnp.int32(0), jnp.array(False)),
    )
    # An unfinished search proves nothing about the point, so it must not pass for a minimum.
    system = search.step.system
    return search.step._replace(system=system._replace(indefinite=system.indefinite | ~search.done))


def _penalty(model: Model, point: Point, softness: Array, extent: Array) -> Array:
    """Scaled by each constraint's gradient, so that a constraint's units do not matter."""
    lengths = constraint_norms(model)
    lengths = jnp.where(lengths > 0, lengths, jnp.abs(point.constraints) / extent)
    return 1 / (softness * jnp.where(lengths > 0, lengths, 1) ** 2)


def _rounding(model: Model) -> Array:
    return 8 * jnp.finfo(model.x.dtype).eps * model.magnitude


def _initial_active_set(
    family: Family, model: Model, point: Point, penalty: Array
) -> tuple[Array, Array]:
    active = family.is_equality | (point.y > 0) | (point.constraints > 0)
    stiffness = jnp.where(active, penalty, 0)
    if family.bounds is None:
        return jnp.zeros(0, point.x.dtype), stiffness
    lower, upper = family.bounds
    # A bound that bears no load is left free, so that curvature along it gets examined.
    at_lower = (point.x == lower) & ((point.gradient > _rounding(model)) | (lower == upper))
    at_upper = (point.x == upper) & (point.gradient < -_rounding(model))
    return jnp.where(at_lower, -1, jnp.where(at_upper, 1, jnp.zeros_like(point.x))), stiffness


def _matrix(family: Family, model: Model, system: System) -> Array:
    matrix = model.hessian + jnp.diag(system.shift * model.metric)
    if family.constraint_count:
        matrix += (model.jacobian.T * system.stiffness) @ model.jacobian
    if family.bounds is not None:
        free = system.side == 0
        matrix = jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=matrix.dtype))
    return matrix


def _model_gradient(model: Model, point: Point, system: System, x: Array, change: Array) -> Array:
    """The gradient of the model's Lagrangian at x, once the multipliers move by `change`."""
    move = x - point.x
    curvature = model.hessian @ move + system.shift * model.metric * move
    return point.gradient + curvature + change @ model.jacobian


def _minimise_on_face(
    family: Family, model: Model, point: Point, system: System
) -> tuple[Array, Array]:
    """The model's minimiser if the active set is right."""
    if not family.is_constrained:
        return point.x - solve(family, system, point.gradient), point.y
    x = point.x
    if family.bounds is not None:
        x = jnp.where(system.side == 0, x, jnp.where(system.side < 0, *family.bounds))
    linearised = point.constraints + model.jacobian @ (x - point.x)
    change = jnp.where(system.stiffness > 0, system.stiffness * linearised, -point.y)
    move = -solve(family, system, _model_gradient(model, point, system, x, change))
    # From `move` itself: the penalty would magnify the rounding in x + move.
    return x + move, point.y + (change + system.stiffness * (model.jacobian @ move))


def _change_active_set(
    family: Family,
    model: Model,
    point: Point,
    current: Step,
    face: Step,
    penalty: Array,
    valid: Array,
    bold: Array,
) -> tuple[Step, Array]:
    """Move from `current` toward the face's minimiser; add what blocks, drop what pulls."""
    system = face.system
    eps = jnp.finfo(point.x.dtype).eps

    def load(x: Array) -> Array:
        return point.y + penalty * (point.constraints + model.jacobian @ (x - point.x))

    def reach(inside: Array, outside: Array, crossed: Array) -> Array:
        return jnp.where(crossed, jnp.clip(jnp.nan_to_num(inside / (inside - outside)), 0, 1), 2)

    active = system.stiffness > 0
    span = jnp.abs(face.x - point.x) + jnp.abs(point.x)
    noise = 8 * eps * penalty * jnp.sum(jnp.abs(model.jacobian) * span, axis=1)
    entering = ~active & (load(face.x) > noise)
    leaving = active & ~family.is_equality & (face.y < -noise)
    reaches = reach(jnp.minimum(load(current.x), 0), load(face.x), entering)
    inside = family.project(face.x)
    if family.bounds is not None:
        outside = jnp.abs(face.x - inside) > 8 * eps * span
        gradient = _model_gradient(model, point, system, face.x, face.y - point.y)
        released = (system.side * gradient > _rounding(model)) & (family.bounds[0] < family.bounds[1])
        reaches = jnp.concatenate([reaches, reach(current.x - inside, face.x - inside, outside)])
        leaving = jnp.concatenate([leaving, released])

    nearest = jnp.min(reaches)
    blocked = nearest <= 1
    add = valid & (reaches <= jnp.where(bold, 1, jnp.minimum(nearest, 1)))
    drop = valid & leaving & (bold | ~blocked)
    k = family.constraint_count
    system = system._replace(stiffness=jnp.where((active | add[:k]) & ~drop[:k], penalty, 0))
    x = jnp.where(blocked & ~bold, current.x + nearest * (face.x - current.x), inside)
    if family.bounds is not None:
        side = jnp.where(add[k:], jnp.sign(face.x - inside), system.side)
        system = system._replace(side=jnp.where(drop[k:], 0, side))
        x = jnp.where(add[k:], inside, x)
    x = jnp.where(valid, family.project(x), current.x)
    y = jnp.where(valid, family.project_multipliers(face.y), current.y)
    return Step(x, y, system), ~blocked & ~jnp.any(leaving)
