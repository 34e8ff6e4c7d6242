"""Find the function at fault when nothing could be evaluated."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._problem.args import with_tables
from jaxpareto._problem.functions import Objectives, constraint_values
from jaxpareto._problem.problem import Problem

_ADVICE = (
    "Look for a log, root or power of a negative number, a division by zero, an overflow, or NaN "
    "in the data. Start where it is defined, and add bounds that keep x there."
)


def refuse_bad_start(
    problem: Problem,
    objectives: object,
    args: tuple[object, ...],
    eq: object = None,
    ineq: object = None,
) -> None:
    """Name the first function whose value, or else whose gradient, is not finite at the start."""
    start = problem.start if problem.bounds is None else np.clip(problem.start, *problem.bounds)
    x, args = problem.layout.unflatten(jnp.asarray(start)), with_tables(args)

    def objective(index: int, x: PyTree) -> Array:
        return Objectives(objectives).values(x, args)[index]

    def joined(constraints: object, kind: str, x: PyTree) -> Array:
        return jnp.concatenate([start[:0], *constraint_values(constraints, kind, x, args)])

    functions: dict[str, Callable[[PyTree], Array]] = {
        f"Objective {name!r}": partial(objective, index) for index, name in enumerate(problem.names)
    }
    for kind, constraints in (("eq", eq), ("ineq", ineq)):
        functions[f"A constraint in {kind}"] = partial(joined, constraints, kind)
    for who, function in functions.items():
        values = np.ravel(function(x))
        if not np.isfinite(values).all():
            found = "NaN" if np.isnan(values).any() else "infinite"
            raise ValueError(f"{who} is not finite at x0: it is {found}. {_ADVICE}")
    for who, function in functions.items():
        outputs, pull = jax.vjp(function, x)
        if not np.isfinite(problem.layout.flatten(pull(jnp.ones_like(outputs)))).all():
            raise ValueError(
                f"{who} has a gradient that is not finite at or near x0. {_ADVICE} "
                "Both branches of a jnp.where must have finite gradients."
            )
