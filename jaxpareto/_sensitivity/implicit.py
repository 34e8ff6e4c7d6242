"""Derivatives of solutions, by the implicit function theorem with the active set held fixed.

The iterations that found a solution are never differentiated. The rule below calls itself for
the solution, which gives derivatives of every order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._corrector.interface import Conditions, Corrector, Solutions
from jaxpareto._corrector.qp import penalty_of
from jaxpareto._jaxpr.derivatives import linearize
from jaxpareto._kkt.interface import Arrival, Effort, KKTSolver, System, WorkingSet
from jaxpareto._kkt.model import Model
from jaxpareto._nonsmooth.formulate import formulate
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import epsilon, flat_shift
from jaxpareto._numerics.vectors import norm, select
from jaxpareto._numerics.work import Work
from jaxpareto._problem.problem import Problem
from jaxpareto._result.status import Status
from jaxpareto._scalarisation.interface import Scalarisation
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_MAX_REFINEMENTS, _GAIN = 30, 0.9  # Refinement stops when a round leaves more than this share.
_FIRST_ROUNDS = 2  # The first may only trade one part of the residual for another.
_SHIFT_GROWTH = 1e3  # Refinement undoes the shift, so a few coarse tries will do.
# As powers of the precision: an inexact solve's residual, which one round of refinement squares;
# the residual aimed at; and the most that is a solution.
_ITERATED, _REFINED, _SOLVED = 0.4, 0.7, 0.3
_Inputs = tuple[list[Array], Array]  # The problem's real arrays, and θ.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    scalarisation: Scalarisation,
    corrector: Corrector,
    problem: Problem,
    thetas: Array,
    solutions: Solutions,
) -> Solutions:
    """`solutions`, now as functions of the problem's arrays and of θ."""
    return solutions


@differentiable.defjvp
def _differentiate(
    scalarisation: Scalarisation, corrector: Corrector, primals: tuple, tangents: tuple
) -> tuple[Solutions, Solutions]:
    problem, thetas, _ = primals
    solutions = differentiable(scalarisation, corrector, *primals)
    leaves, structure = jax.tree.flatten(problem)
    real = [
        i for i, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    ]

    def subproblem_of(inputs: _Inputs) -> Subproblem:
        given = dict(zip(real, inputs[0], strict=True))
        filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        return formulate(jax.tree.unflatten(structure, filled), scalarisation).at(inputs[1])

    arrays, changes = ([jax.tree.leaves(tree)[i] for i in real] for tree in (problem, tangents[0]))

    # A failed row may hold NaN, which would reach every row's cotangent. Let a good one stand in.
    good = solutions.status == Status.CONVERGED.value
    rows = thetas, solutions.x, solutions.y
    rows = select(good, rows, jax.tree.map(lambda a: a[jnp.argmax(good)][None], rows))

    def differentiate_row(row: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        theta, x, y, theta_change = row
        return _tangent(subproblem_of, corrector, (arrays, theta), (changes, theta_change), x, y)

    # The checkpoint keeps the reverse pass from storing each row's intermediate values.
    moves = lax.map(jax.checkpoint(differentiate_row), (*rows, tangents[1]))
    x, y, f, gradient, constraints = (_spoil(~good[:, None], move) for move in moves)
    no_status: Values = np.zeros(good.shape, jax.dtypes.float0)
    gradient = gradient[:, : solutions.gradient.shape[1]]
    none = jnp.zeros_like(solutions.residual)
    constraints = constraints[:, : problem.constraint_count]
    return solutions, Solutions(x, y, f, none, none, no_status, gradient, constraints)


def _spoil(failed: Array, tangent: Array) -> Array:
    """NaN in the failed rows; in a reverse pass, only where the caller makes use of them."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(failed, jnp.nan, v),
        transpose_solve=lambda _, v: jnp.where(failed & (v != 0), jnp.nan, v),
    )


def _tangent(
    subproblem_of: Callable[[_Inputs], Subproblem], corrector: Corrector, inputs: _Inputs,
    changes: _Inputs, x: Array, y: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """How x, y, the objectives, the gradient and the constraints move as the inputs do."""
    still, at_x, at_y = lax.stop_gradient((inputs, x, y))
    found = corrector.conditions(subproblem_of(still), at_x, at_y)
    mode, k, give = found.smooth.problem.program.mode, found.smooth.constraint_count, found.give
    first = found.smooth.evaluate(at_x, at_y[:k] if len(give) else at_y)
    # The variables that an infinite slope holds are constants.
    frozen = found.smooth.holding(first)
    point = first if frozen is found.smooth else frozen.evaluate(first.x, first.y)

    def conditions(at: tuple[_Inputs, Array, Array]) -> tuple[Array, Array, Array]:
        return found.evaluate(subproblem_of(at[0]).holding(first), *at[1:])

    _, respond = linearize(conditions, (inputs, x, y), mode)
    active = frozen.is_equality | (point.y > 0)
    side, carried = jnp.zeros(0, x.dtype), jnp.zeros_like(x)
    free = jnp.ones(len(x), bool)
    if frozen.bounds is not None:
        at_lower = (point.x == frozen.bounds[0]) & (point.gradient >= 0)
        at_upper = (point.x == frozen.bounds[1]) & ~at_lower & (point.gradient <= 0)
        side, free = jnp.where(at_lower, -1, at_upper.astype(x.dtype)), ~at_lower & ~at_upper
        lower, upper = jax.jvp(
            lambda a: subproblem_of(a).holding(first).bounds, (inputs,), (changes,)
        )[1]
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
        own = found._replace(smooth=frozen)
        return jnp.where(
            movable, _solve(own, corrector.kkt.afresh(), point, (side, active), apply, moving), rhs
        )

    push = jnp.concatenate(respond((changes, carried, jnp.zeros_like(y)))[:2])
    joint = lax.custom_linear_solve(apply, jnp.where(movable, -push, 0), solve, symmetric=True)
    gradient, constraints, f = respond((changes, carried + joint[:n], joint[n:]))
    return carried + joint[:n], joint[n:], f, gradient, constraints


def _factorised(
    subproblem: Subproblem, kkt: KKTSolver, point: Point, held: tuple[Array, Array]
) -> tuple[Model, Array, WorkingSet]:
    """The model at a solution, the root of its metric, and a factor, shifted if it must be."""
    dtype = point.x.dtype
    zero, yes = jnp.zeros((), dtype), jnp.array(True)
    _, product = kkt.evaluate(subproblem, point.x, point.y)
    arrival = Arrival(
        point.x, point, zero, jnp.int32(0), yes, yes, yes, jnp.abs(point.x), None, None
    )
    blank = kkt.init(subproblem, point.x, jnp)
    model = kkt.linearise(
        subproblem, point, product, arrival, blank, Work.none()
    ).linearisation.model
    model, root = kkt.bind(subproblem, model, point.x, product), jnp.sqrt(model.metric)
    penalty = penalty_of(model, point, kkt.softness(dtype)[1], norm(model.size * root))
    working = blank.step.working._replace(side=held[0], stiffness=jnp.where(held[1], penalty, 0))

    def factorise(state: tuple[WorkingSet, Array, Array]) -> tuple[WorkingSet, Array, Array]:
        working = state[0]._replace(shift=state[2])
        factor, positive = kkt.factor(System.of(model, working), working.factor)
        next_shift = _SHIFT_GROWTH * working.shift + flat_shift(dtype)
        return working._replace(factor=factor), positive, next_shift

    working = lax.while_loop(lambda s: ~s[1] & (s[2] < 1), factorise, (working, ~yes, zero))[0]
    return model, root, working


class _Refinement(NamedTuple):
    found: Array
    left: Array  # Of the right side.
    rounds: Array
    gained: Array


def _solve(
    conditions: Conditions, kkt: KKTSolver, point: Point, held: tuple[Array, Array],
    apply: Callable[[Array], Array], rhs: Array,
) -> Array:  # fmt: skip
    """Solve the optimality conditions' linear system by refining the engine's own solve.

    `held` gives the bounds' sides and the active constraints. The result is NaN if the system has
    no solution, as then there is no derivative.
    """
    give, eps = conditions.give, epsilon(point.x.dtype)
    model, root, working = _factorised(conditions.smooth, kkt, point, held)
    lengths = jnp.where(model.constraint_norms > 0, model.constraint_norms, 1)
    n, k, give = len(root), len(lengths), jnp.where(give > 0, give, 1)
    scales = jnp.concatenate([root, lengths, jnp.sqrt(give)])

    def refine(state: _Refinement) -> _Refinement:
        better, left = state.found, state.left
        # As in the rounds that found them, those multipliers move first, and x follows.
        if len(give):
            better = better.at[n + k :].add(-left[n + k :] / give)
            left = rhs - apply(better)
        pushes = -left[:n], -left[n : n + k] if k else lengths
        step = kkt.solve_on(model, working, *pushes, Effort(eps**_ITERATED))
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
