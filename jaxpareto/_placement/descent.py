"""Run an optax optimiser on one subproblem."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.program import Staged, stage
from jaxpareto._nonsmooth.formulate import formulate
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.vectors import norm, select
from jaxpareto._numerics.work import Work
from jaxpareto._problem.problem import Problem
from jaxpareto._scalarisation.interface import Scalarisation

if TYPE_CHECKING:  # It is slow to import, and most calls never need it.
    from optax import GradientTransformation

Method = tuple["GradientTransformation", Scalarisation]
_FIRST_SOLVER_STEPS = 10_000  # Newton's method finishes the job, so this need only get near.
_SPENT = 2 / 3  # With no tolerance, the gradient must fall by this power of the precision.


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    f: Array
    gradients: Array  # Evaluated so far, those of a line search included.
    steps: Array


def stage_first_guess(method: Method, problem: Problem, tol: Array | None) -> Staged:
    """A function of (problem, tol, θ): the best x that the optimiser meets, and its work."""
    return stage(_first_guess, method, problem, tol, np.ones_like(problem.signs))


def _first_guess(
    method: Method, problem: Problem, tol: Array | None, theta: Array
) -> tuple[Array, Work]:
    best = descend(method, problem, tol, _FIRST_SOLVER_STEPS, theta, keep_best=True)
    return best.x, Work.none().plus(gradients=best.gradients)


def descend(
    method: Method, problem: Problem, tol: Array | None, max_steps: Values, theta: Array,
    keep_best: bool = False,
) -> Descent:  # fmt: skip
    """Step until the gradient meets `tol`, or with no `tol` until it is spent.

    The optimiser sees the user's own pytree, so that masks and rules for each leaf apply.
    Constraints enter as a quadratic penalty.
    """
    import optax

    optimizer, scalarisation = method
    update, eps = optax.with_extra_args_support(optimizer).update, jnp.finfo(theta.dtype).eps
    family, layout = formulate(problem, scalarisation).at(theta), problem.layout

    def penalised(x: Array) -> tuple[Array, Array]:
        f, constraints = family.values(x)
        return scalarisation.blend(f, theta)[0] + jnp.sum(
            family.project_multipliers(constraints) ** 2
        ), f

    def evaluate(x: Array, gradients: Array, steps: Array) -> Descent:
        (value, f), gradient = jax.value_and_grad(penalised, has_aux=True)(x)
        return Descent(x, value, gradient, f, gradients + 1, steps)

    def step(state: tuple[Descent, PyTree, Descent]) -> tuple[Descent, PyTree, Descent]:
        at, memory, best = state
        gradient = layout.unflatten(at.gradient)
        with jax.numpy_dtype_promotion("standard"):  # Adam, for one, is not written for less.
            updates, memory = update(
                gradient, memory, layout.unflatten(at.x), value=at.value, grad=gradient,
                value_fn=lambda x: penalised(family.project(layout.flatten(x)))[0],
            )  # fmt: skip
        searched = optax.tree_utils.tree_get(memory, "num_linesearch_steps", default=0)
        x = family.project(at.x + layout.flatten(updates).astype(at.x.dtype))
        at = evaluate(x, at.gradients + jnp.asarray(searched, int), at.steps + 1)
        return at, memory, select(at.value <= best.value + eps * jnp.abs(best.value), at, best)

    none = jnp.zeros((), int)
    first = evaluate(family.project(problem.start), none, none)
    goal = eps**_SPENT * norm(first.gradient) if tol is None else tol

    def unfinished(state: tuple[Descent, PyTree, Descent]) -> Array:
        at = state[0]
        is_steep = norm(family.within_reach(at.x, at.gradient)) > goal
        return is_steep & (at.steps < jnp.asarray(max_steps, int))

    last, _, best = lax.while_loop(
        unfinished, step, (first, optimizer.init(layout.unflatten(first.x)), first)
    )
    return best._replace(gradients=last.gradients) if keep_best else last
