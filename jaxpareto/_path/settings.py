"""What the caller asks of the engine, and the counts that it reports back."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Array | None  # None asks for the test that is free of units.
    max_steps: Array
    # Off, the engine is Algorithm 1: Euler prediction, and a new Hessian at every Newton step.
    tuned: bool = field(metadata={"static": True})
    matrix_free: bool = field(metadata={"static": True})
    first_guess: Any = None  # The user's first solver, staged.


NEWTON_STEPS = 3  # Their place in `counts`.


def counts(
    gradients: Array | int = 0,
    hessians: Array | int = 0,
    hessian_products: Array | int = 0,
    newton_steps: Array | int = 0,
) -> Array:
    """Work done, as one vector that can be added up."""
    return jnp.array([gradients, hessians, hessian_products, newton_steps], int)


def work(done: Any) -> Any:
    """One number that grows about as time does. A sweep pauses when it reaches a limit."""
    return done[..., 0] + 16 * done[..., 1] + done[..., 2]
