"""What the engine asks of a scalarisation. Only `blend` has no default."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.arrays import Values, namespace

_LEAST_WEIGHT = 1e-30  # Stands for zero, in a logarithm.


class Prices(NamedTuple):
    """Rows in the user's terms."""

    weights: Values  # At which each point is stationary. They sum to one.
    multipliers: Values  # Of the user's constraints.
    gradient: Values


class Scalarisation(ABC):
    """One objective out of several, for each value of a parameter θ with an entry for each."""

    is_linear: ClassVar[bool] = True  # In the objectives. If not, it gives its `curvature`.
    limited: tuple[int, ...] = ()  # The objectives that `constrain` adds as inequalities.

    @abstractmethod
    def blend(self, f: Array, theta: Array) -> tuple[Array, Array]:
        """The value to minimise, and the weights in force: its derivative by each objective."""

    def constrain(self, f: list[Array], constraints: Array, theta: Array) -> Array:
        """The user's constraints, followed by any of its own."""
        return constraints

    def curvature(self, weights: Array, gradients: Array) -> tuple[Array, Array]:
        """Rows r and shares s, where the blend adds Σ sᵢ rᵢ rᵢᵀ to the Hessian."""
        return gradients[:0], weights[:0]

    def weights_by_values(self, weights: Array) -> Array:
        """The derivative of the weights in force by the objectives."""
        return jnp.zeros((len(weights), len(weights)), weights.dtype)

    def turn(self, changes: Array) -> Values:
        """About the most that these changes of the objectives do to the log of a weight."""
        return 0.0

    @property
    def roughness(self) -> Array | float:
        """The rounding error of the weights in force, in ulps."""
        return 0.0

    def in_user_units(self, weights: Array, values: Array) -> Array:
        """Gradients or multipliers, as they are for weights that sum to one."""
        return values

    # What helps to follow a path in θ.

    def tangent(self, step: Array, gradients: Array, count: int) -> tuple[Array, Array | None]:
        """How a `step` in θ changes the gradient, and the `count` constraints."""
        return jnp.zeros_like(gradients[0]), None

    def ceiling(self, f: Array, theta: Array) -> Array | float:
        """The value at θ of a neighbour with objectives f, which a prediction must not pass."""
        return jnp.inf

    def softening(self, before: Array, theta: Array) -> Array | float:
        """The most by which the least curvature of a convex problem falls, from θ = `before`."""
        return jnp.inf

    def as_weights(self, thetas: Values) -> Values:
        """Weights that lie as the rows do, to order and space them by."""
        return thetas

    def order(self, thetas: Values) -> Values | None:
        """The order in which to visit the rows, if it has one of its own."""
        return None

    # Between its own terms and those of a `Front`.

    def report(self, thetas: Values, y: Values, gradient: Values) -> Prices:
        return Prices(thetas, y, gradient)

    def locate(self, f: Values, prices: Prices, thetas: Values) -> tuple[Values, Values, Values]:
        """Coordinates of a front's points and of `thetas`, and those points' multipliers."""
        xp = namespace((f, thetas))
        old, new = (xp.log(a + _LEAST_WEIGHT) for a in (prices.weights, thetas))
        return old, new, prices.multipliers
