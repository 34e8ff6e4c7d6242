"""The smooth Chebyshev scalarisation, which reaches the concave parts of a front.

    minimise  (1/β) log Σ θᵢ exp(β eᵢ) + Σ ρᵢ eᵢ,   where eᵢ = (fᵢ(x) - targetᵢ) / scaleᵢ

Its gradient is that of a weighted sum, so each solution is exactly stationary for weights that can
be reported. With β = 0 it is the weighted sum itself. θ holds the weights expected at the target,
for the scaled objectives, and sums to one. A small ρ breaks ties (Steuer and Choo's augmentation).
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.vectors import largest
from jaxpareto._scalarisation.interface import Scalarisation


@dataclass(frozen=True)
class SmoothChebyshev(Scalarisation):
    target: Values = 0.0
    scale: Values = 1.0
    beta: Values = 0.0
    rho: Values = 0.0
    margins: Array | None = None  # By which the last constraints must hold.

    is_linear: ClassVar[bool] = False

    @property
    def _offset(self) -> Array:
        return jnp.abs(self.target) / self.scale

    def blend(self, f: Array, theta: Array) -> tuple[Array, Array]:
        excess = (f - self.target) / self.scale
        exponents = jnp.log(theta) + self.beta * excess
        top = lax.stop_gradient(jnp.max(exponents))
        shares = jnp.exp(exponents - top)
        total = jnp.sum(shares)
        value = lax.select(self.beta > 0, (top + jnp.log(total)) / self.beta, theta @ excess)
        # The constant gives the value the size that its rounding error has.
        value += theta @ self._offset + self.rho @ excess
        return value, (shares / total + self.rho) / self.scale

    def constrain(self, f: list[Array], constraints: Array, theta: Array) -> Array:
        if self.margins is None:
            return constraints
        return constraints + jnp.pad(self.margins, (len(constraints) - len(self.margins), 0))

    def curvature(self, weights: Array, gradients: Array) -> tuple[Array, Array]:
        shares, scaled = weights * self.scale - self.rho, gradients / self.scale[:, None]
        return scaled - (shares @ scaled)[None], self.beta * shares

    def weights_by_values(self, weights: Array) -> Array:
        shares = weights * self.scale - self.rho
        own = shares / self.scale
        spread = np.eye(len(weights), dtype=weights.dtype) / self.scale[None] - own[None]
        return self.beta * own[:, None] * spread

    def turn(self, changes: Array) -> Array:
        return self.beta * largest(changes / self.scale)

    @property
    def roughness(self) -> Array:
        return self.beta * jnp.max(self._offset)

    def in_user_units(self, weights: Array, values: Array) -> Array:
        return values / jnp.sum(weights)
