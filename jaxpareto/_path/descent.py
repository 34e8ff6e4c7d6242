"""Run an optax optimiser on one subproblem."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.family import Family, norm, select

if TYPE_CHECKING:
    from optax import GradientTransformation


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    outputs: Array
    gradients: Array  # Evaluated so far, those of a line search included.
    steps: Array


def descend(
    family: Family,
    optimizer: "GradientTransformation",
    layout: Any,
    theta: Array,
    start: Array,
    tol: Array | None,
    max_steps: Array | int,
    *,
    keep_best: bool,
) -> Descent:
    """Step until the gradient meets `tol`, or with no `tol` until x or the gradient is spent.

    The optimiser sees the user's own pytree, so that masks and rules for each leaf apply.
    Constraints enter as a quadratic penalty.
    """
    import optax  # Slow to import, and most calls never need it.

    update = optax.with_extra_args_support(optimizer).update
    eps = jnp.finfo(start.dtype).eps

    def penalised(x: Array) -> tuple[Array, Array]:
        value, constraints, outputs = family.terms(x, theta)
        if family.constraint_count:
            value += jnp.sum(family.project_multipliers(constraints) ** 2)
        return value, outputs

    def evaluate(x: Array, gradients: Array, steps: Array) -> Descent:
        (value, outputs), gradient = jax.value_and_grad(penalised, has_aux=True)(x)
        return Descent(x, value, gradient, outputs, gradients + 1, steps)

    def step(state: tuple[Descent, Any, Any]) -> tuple[Descent, Any, Any]:
        at, memory, best = state
        gradient = layout.unflatten(at.gradient)
        updates, memory = update(
            gradient, memory, layout.unflatten(at.x), value=at.value, grad=gradient,
            value_fn=lambda x: penalised(family.project(layout.flatten(x)))[0],
        )  # fmt: skip
        searched = optax.tree_utils.tree_get(memory, "num_linesearch_steps", default=0)
        x = family.project(at.x + layout.flatten(updates).astype(at.x.dtype))
        at = evaluate(x, at.gradients + searched, at.steps + 1)
        if keep_best:
            best = select(at.value <= best[1] + eps * jnp.abs(best[1]), (at.x, at.value), best)
        return at, memory, best

    none = jnp.zeros((), int)
    first = evaluate(family.project(start), none, none)
    goal = eps ** (2 / 3) * norm(first.gradient) if tol is None else tol

    def unfinished(state: tuple[Descent, Any, Any]) -> Array:
        at = state[0]
        gradient = (
            at.gradient if family.bounds is None else at.x - family.project(at.x - at.gradient)
        )
        return (norm(gradient) > goal) & (at.steps < max_steps)

    best = (first.x, first.value) if keep_best else None
    state = first, optimizer.init(layout.unflatten(first.x)), best
    last, _, best = lax.while_loop(unfinished, step, state)
    return last if best is None else last._replace(x=best[0])
