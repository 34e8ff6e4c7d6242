"""Derivatives of solutions, by the implicit function theorem with the active set held fixed.

The iterations that found a solution are never differentiated. The rule below calls itself for
the solution, which gives derivatives of every order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._derivatives import on_kinks
from jaxpareto._jaxpr.derivatives import linearize
from jaxpareto._linalg.system import Effort
from jaxpareto._numerics.vectors import norm, select
from jaxpareto._path import face as faces
from jaxpareto._path import survey
from jaxpareto._path.family import Family, Point
from jaxpareto._path.kinks.view import smoothed
from jaxpareto._path.model import build_model
from jaxpareto._path.newton import first_anchor, first_softness
from jaxpareto._path.settings import Algebra, Settings
from jaxpareto._path.sweeps.progress import Solutions
from jaxpareto._result.status import Status

_MAX_REFINEMENTS, _GAIN = 30, 0.9  # Refinement stops when a round leaves more than this share.
_FIRST_ROUNDS = 2  # The first may only trade one part of the residual for another.
_SHIFT_GROWTH = 1e3  # Refinement undoes the shift, so a few coarse tries will do.
# As powers of the precision: the penalty's softness and an iterative solve's residual, which one
# round of refinement squares; the residual aimed at; and the most that is a solution.
_SOFTNESS, _ITERATED, _REFINED, _SOLVED = 0.45, 0.4, 0.7, 0.3


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    formulate: Callable[[Any], Family],
    algebra: Algebra,
    problem: Any,
    thetas: Array,
    solutions: Solutions,
) -> Solutions:
    """`solutions`, now as functions of the problem's arrays and of θ."""
    return solutions


@differentiable.defjvp
def _differentiate(
    formulate: Callable[[Any], Family], algebra: Algebra, primals: tuple, tangents: tuple
) -> tuple[Solutions, Solutions]:
    problem, thetas, _ = primals
    solutions = differentiable(formulate, algebra, *primals)
    leaves, structure = jax.tree.flatten(problem)
    real = [
        i for i, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    ]

    def family_of(arrays: list[Array]) -> Family:
        given = dict(zip(real, arrays, strict=True))
        filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        return formulate(jax.tree.unflatten(structure, filled))

    arrays, changes = ([jax.tree.leaves(tree)[i] for i in real] for tree in (problem, tangents[0]))

    # A failed row may hold NaN, which would reach every row's cotangent. Let a good one stand in.
    good = solutions.status == Status.CONVERGED.value
    rows = thetas, solutions.x, solutions.y
    rows = select(good, rows, jax.tree.map(lambda a: a[jnp.argmax(good)][None], rows))

    def differentiate_row(row: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        theta, x, y, theta_change = row
        held = _holding(family_of, arrays, theta, x, y)
        return _tangent(held, algebra, (arrays, theta), (changes, theta_change), x, y)

    # The checkpoint keeps the reverse pass from storing each row's intermediate values.
    moves = lax.map(jax.checkpoint(differentiate_row), (*rows, tangents[1]))
    x, y, f, gradient = (_spoil(~good[:, None], move) for move in moves)
    no_status: Any = np.zeros(good.shape, jax.dtypes.float0)
    gradient = gradient[:, : solutions.gradient.shape[1]]
    return solutions, Solutions(x, y, f, jnp.zeros_like(solutions.residual), no_status, gradient)


def _holding(
    family_of: Callable[[list[Array]], Family],
    arrays: list[Array],
    theta: Array,
    x: Array,
    y: Array,
) -> Callable[[list[Array]], Family]:
    """Without the variables that an infinite slope holds at this solution."""
    arrays, theta, x, y = lax.stop_gradient((arrays, theta, x, y))
    family = family_of(arrays).at(theta)
    if not family.problem.may_be_steep:
        return family_of
    if family.problem.kinks:
        family = smoothed(family, on_kinks.bands_at(family, x, y, theta)[0])
    point = family.evaluate(x, y[: family.constraint_count], theta)
    return lambda arrays: family_of(arrays).holding(point)


def _spoil(failed: Array, tangent: Array) -> Array:
    """NaN in the failed rows; in a reverse pass, only where the caller makes use of them."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(failed, jnp.nan, v),
        transpose_solve=lambda _, v: jnp.where(failed & (v != 0), jnp.nan, v),
    )


def _tangent(
    family_of: Callable[[list[Array]], Family],
    algebra: Algebra,
    inputs: tuple[list[Array], Array],
    changes: tuple[list[Array], Array],
    x: Array,
    y: Array,
) -> tuple[Array, ...]:
    """How x, y, the objectives and the gradient move as the inputs do."""
    family = family_of(inputs[0])
    mode, k = family.problem.program.mode, family.constraint_count
    arrays, frozen_theta = lax.stop_gradient(inputs)
    frozen, (at_x, at_y) = family_of(arrays).at(frozen_theta), lax.stop_gradient((x, y))
    bands, give = None, jnp.zeros(0, x.dtype)
    if frozen.problem.kinks:
        bands, give = on_kinks.bands_at(frozen, at_x, at_y, frozen_theta)
        frozen = smoothed(frozen, bands)

    def conditions(at: tuple[Any, Array, Array]) -> tuple[Array, Array, Array]:
        (arrays, theta), x, y = at
        if bands is not None:
            return on_kinks.conditions(family_of(arrays).at(theta), bands, x, y, theta)
        point = family_of(arrays).evaluate(x, y, theta)
        return point.gradient, point.constraints, point.f

    _, respond = linearize(conditions, (inputs, x, y), mode)
    point = frozen.evaluate(at_x, at_y if bands is None else at_y[:k], frozen_theta)
    active = family.is_equality | (point.y > 0)
    side, carried = jnp.zeros(0, x.dtype), jnp.zeros_like(x)
    free = jnp.ones(len(x), bool)
    if frozen.bounds is not None:
        at_lower = (point.x == frozen.bounds[0]) & (point.gradient >= 0)
        at_upper = (point.x == frozen.bounds[1]) & ~at_lower & (point.gradient <= 0)
        side, free = jnp.where(at_lower, -1, at_upper.astype(x.dtype)), ~at_lower & ~at_upper
        lower, upper = jax.jvp(lambda a: family_of(a).bounds, (inputs[0],), (changes[0],))[1]
        carried = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))

    # x and y go end to end: JAX can transpose a solve only if all of its right side is linear.
    n, movable = len(x), jnp.concatenate([free, active, give > 0])

    def optimality(joint: Array) -> Array:
        return jnp.concatenate(conditions((inputs, joint[:n], joint[n:]))[:2])

    _, bend = linearize(optimality, jnp.concatenate([x, y]), mode)

    def apply(joint: Array) -> Array:
        return jnp.where(movable, bend(jnp.where(movable, joint, 0)), joint)

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        moving = jnp.where(movable, rhs, 0)
        found = _solve(frozen, algebra, point, frozen_theta, side, active, give, apply, moving)
        return jnp.where(movable, found, rhs)

    push = jnp.concatenate(respond((changes, carried, jnp.zeros_like(y)))[:2])
    joint = lax.custom_linear_solve(apply, jnp.where(movable, -push, 0), solve, symmetric=True)
    gradient, _, f = respond((changes, carried + joint[:n], joint[n:]))
    return carried + joint[:n], joint[n:], f, gradient


class _Refinement(NamedTuple):
    found: Array
    left: Array  # Of the right side.
    rounds: Array
    gained: Array


def _solve(
    family: Family,
    algebra: Algebra,
    point: Point,
    theta: Array,
    side: Array,
    active: Array,
    give: Array,
    apply: Callable[[Array], Array],
    rhs: Array,
) -> Array:
    """Solve the optimality conditions' linear system by refining the engine's own solve.

    Gives NaN if it has no solution, as then there is no derivative. `give` is for the kinks.
    """
    dtype = point.x.dtype
    eps = float(jnp.finfo(dtype).eps)
    settings = Settings(None, np.int32(0), tuned=False, algebra=algebra)
    blank = first_anchor(family, settings, point.x, theta, jnp).insight
    _, product = survey.evaluate(family, settings, point.x, point.y, theta)
    effort = Effort(eps**_ITERATED, 0.0, faces.iteration_limit(len(point.x)))
    if algebra.matrix_free:
        found, _ = survey.take_diagonal(family, point, product, blank.survey)
        if algebra.forms_jacobian:
            found = found._replace(jacobian=survey.jacobian_of(family, 1, point.x))
    else:
        found = survey.take_matrices(family, settings, point)
    model = build_model(family, settings, found, point, jnp.abs(point.x))
    model = model.with_products(family, point.x)
    softness = eps**_SOFTNESS if algebra.forms_jacobian else first_softness(settings, dtype)
    root = jnp.sqrt(model.metric)
    penalty = faces.penalty(model, point, softness, norm(model.size * root))
    face = blank.step.face._replace(side=side, stiffness=jnp.where(active, penalty, 0))

    def factorise(state: tuple[faces.Face, Array, Array]) -> tuple[faces.Face, Array, Array]:
        face, _, shift = state
        factor, positive = faces.factorise(model, face._replace(shift=shift))
        return (
            face._replace(factor=factor, shift=shift),
            positive,
            _SHIFT_GROWTH * shift + faces.flat_shift(dtype),
        )

    unfactorised = face, jnp.array(False), jnp.zeros((), dtype)
    face = lax.while_loop(lambda s: ~s[1] & (s[2] < 1), factorise, unfactorised)[0]
    lengths = jnp.where(model.constraint_norms > 0, model.constraint_norms, 1)

    n, k, give = len(root), len(lengths), jnp.where(give > 0, give, 1)
    scales = jnp.concatenate([root, lengths, jnp.sqrt(give)])

    def refine(state: _Refinement) -> _Refinement:
        better, left = state.found, state.left
        if len(give):  # As in the rounds that found them, the slopes move first, and x follows.
            better = better.at[n + k :].add(-left[n + k :] / give)
            left = rhs - apply(better)
        step = faces.solve(
            model, face, -left[:n], -left[n : n + k] if k else lengths, product, effort
        )
        better += jnp.concatenate([step.move, step.change, 0 * give])
        still = rhs - apply(better)
        gained = norm(still / scales) < _GAIN * norm(state.left / scales)
        found, left = select(
            gained | (state.rounds == 0), (better, still), (state.found, state.left)
        )
        return _Refinement(found, left, state.rounds + 1, gained)

    def unfinished(state: _Refinement) -> Array:
        hopeful = (state.gained | (state.rounds < _FIRST_ROUNDS)) & (
            state.rounds < _MAX_REFINEMENTS
        )
        return hopeful & (norm(state.left / scales) > eps**_REFINED * norm(rhs / scales))

    first = _Refinement(jnp.zeros_like(rhs), rhs, jnp.int32(0), jnp.array(True))
    last = lax.while_loop(unfinished, refine, first)
    solved = (norm(last.left / scales) <= eps**_SOLVED * norm(rhs / scales)) | jnp.all(rhs == 0)
    return jnp.where(solved, last.found, jnp.nan)
