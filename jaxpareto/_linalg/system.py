"""The linear system behind every Newton step, tangent and derivative.

    (H + diag(damping)) move + Jᵀ change = -gradient      for each free variable
    J move - change / stiffness          = -constraints   for each active constraint

A finite stiffness keeps it solvable when constraints are redundant or inconsistent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Matrix(NamedTuple):
    hessian: Any  # Dense or sparse; or for the matrix-free solver, an estimate of its diagonal.
    product: Callable[[Array], Array] | None  # v -> Hv, for the matrix-free solver.
    damping: Array
    jacobian: Any
    stiffness: Array  # 0 for a constraint that is not active.
    free: Array | None  # None if every variable is.
    plan: Any = None  # Of a sparse system.

    @property
    def has_constraints(self) -> bool:
        return len(self.jacobian) > 0

    def times(self, vector: Array) -> Array:
        """The damped Hessian's product with `vector`."""
        product = self.hessian @ vector if self.product is None else self.product(vector)
        return product + self.damping * vector

    def on_free(self, vector: Array) -> Array:
        return vector if self.free is None else jnp.where(self.free, vector, 0)


class Effort(NamedTuple):
    """An iterative solve stops at the first of these that it meets."""

    relative: Array | float  # Residual, as a share of the first.
    absolute: Array | float
    iterations: Array | int


class Solution(NamedTuple):
    move: Array  # If not `positive`, a direction of negative or no curvature.
    change: Array
    positive: Any = np.True_
    curvature: Any = 0.0  # Along such a direction.
    residual: Any = 0.0  # What an iterative solve left, in the preconditioner's norm.
    products: Any = np.int32(0)
