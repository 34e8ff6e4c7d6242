"""The ε-constraint method: minimise one objective, with each of the others at most its target.

θ holds the targets, and 1 for the objective that has none.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import Values, namespace
from jaxpareto._scalarisation.interface import Prices, Scalarisation

_SPAN = 10.0  # The targets' range counts as this change in the log of a weight: a usual path's.
_LEAST_WEIGHT = 1e-15  # A smaller one is zero but for rounding.


@dataclass(frozen=True)
class EpsilonConstraint(Scalarisation):
    limited: tuple[int, ...]

    @property
    def _is_free(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.limited) + 1), self.limited)

    def blend(self, f: Array, theta: Array) -> tuple[Array, Array]:
        weights = jnp.asarray(self._is_free, f.dtype)
        return jnp.sum(weights * f), weights

    def constrain(self, f: list[Array], constraints: Array, theta: Array) -> Array:
        return jnp.concatenate([constraints, *((f[i] - theta[i])[None] for i in self.limited)])

    def tangent(self, step: Array, gradients: Array, count: int) -> tuple[Array, Array]:
        push = jnp.pad(-step[np.array(self.limited)], (count - len(self.limited), 0))
        return jnp.zeros_like(gradients[0]), push

    def as_weights(self, thetas: Values) -> Values:
        """A tighter target gets a larger weight."""
        xp = namespace(thetas)
        low, high = (side(thetas, axis=0, keepdims=True) for side in (xp.min, xp.max))
        return xp.exp(_SPAN * (low - thetas) / xp.where(high > low, high - low, 1))

    def order(self, thetas: Values) -> Values | None:
        """From loose to tight, so that a target pushes x past where the rest would leave it."""
        if len(self.limited) > 1:
            return None
        return namespace(thetas).argsort(-thetas[:, self.limited[0]], stable=True).astype(np.int32)

    def report(self, thetas: Values, y: Values, gradient: Values) -> Prices:
        """A target's multiplier is its objective's weight, beside 1 for the one that has none."""
        xp, given = namespace(y), y.shape[1] - len(self.limited)
        prices = iter(y[:, given:].T)
        columns = [xp.ones_like(y[:, 0]) if free else next(prices) for free in self._is_free]
        weights = xp.stack(columns, 1)
        total = xp.sum(weights, axis=1, keepdims=True)
        return Prices(weights / total, y[:, :given] / total, gradient / total)

    def locate(self, f: Values, prices: Prices, thetas: Values) -> tuple[Values, Values, Values]:
        """An end of the front, where the free objective has no weight, gets zero multipliers."""
        xp, limited = namespace((f, thetas)), np.array(self.limited)
        ranges = xp.ptp(f[:, limited], axis=0, keepdims=True)
        old, new = (a[:, limited] / xp.where(ranges > 0, ranges, 1) for a in (f, thetas))
        y = xp.hstack([prices.multipliers, prices.weights[:, limited]])
        own = prices.weights[:, self._is_free]
        is_felt = own > _LEAST_WEIGHT
        return old, new, xp.where(is_felt, y / xp.where(is_felt, own, 1), 0)
