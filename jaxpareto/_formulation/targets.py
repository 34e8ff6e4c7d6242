"""The ε-constraint method: minimise one objective, with each of the others at most its target.

θ holds the targets, and 1 for the objective that has none.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._path.family import Family, Fixed
from jaxpareto._problem.problem import Problem

_SPAN = 10.0  # The targets' range counts as this change in the log of a weight: a usual path's.
_LEAST_WEIGHT = 1e-15  # A smaller one is zero but for rounding.


def under_targets(problem: Problem, fixed: Fixed | None = None) -> Family:
    def blend(f: Array, theta: Array) -> tuple[Array, Array]:
        weights = jnp.asarray(_own(problem), f.dtype)
        return jnp.sum(weights * f), weights

    return Family(problem, blend, fixed)


def as_weights(thetas: Any, xp: Any) -> Any:
    """Weights that lie as the targets do, to order them by. A tighter target gets a larger one."""
    low, high = (side(thetas, axis=0, keepdims=True) for side in (xp.min, xp.max))
    return xp.exp(_SPAN * (low - thetas) / xp.where(high > low, high - low, 1))


def weights_in_force(problem: Problem, y: Any, xp: Any) -> Any:
    """A target's multiplier is its objective's weight, beside 1 for the objective that has none."""
    prices = iter(y[:, problem.given_constraint_count : problem.constraint_count].T)
    return xp.stack([xp.ones_like(y[:, 0]) if own else next(prices) for own in _own(problem)], 1)


def as_prices(problem: Problem, weights: Any, y: Any, xp: Any) -> Any:
    """The reverse: multipliers for the targets, from `weights` and those of the user's constraints.

    An end of the front, where the free objective has no weight, gets zeros.
    """
    own, given = weights[:, _own(problem)], problem.given_constraint_count
    prices = xp.hstack([y[:, :given], weights[:, np.array(problem.limited)]])
    is_felt = own > _LEAST_WEIGHT
    return xp.hstack([xp.where(is_felt, prices / xp.where(is_felt, own, 1), 0), y[:, given:]])


def _own(problem: Problem) -> np.ndarray:
    return ~np.isin(np.arange(len(problem.names)), problem.limited)
