"""The paper's subproblems: minimise Σ wᵢ fᵢ(x), with the weights as θ."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.precision import ROUNDING, epsilon
from jaxpareto._scalarisation.interface import Scalarisation


@dataclass(frozen=True)
class WeightedSum(Scalarisation):
    def blend(self, f: Array, theta: Array) -> tuple[Array, Array]:
        return jnp.sum(theta * f), theta

    def tangent(self, step: Array, gradients: Array, count: int) -> tuple[Array, None]:
        return step @ gradients, None

    def ceiling(self, f: Array, theta: Array) -> Array:
        terms = theta * f
        return jnp.sum(terms + ROUNDING * epsilon(f.dtype) * jnp.abs(terms))

    def softening(self, before: Array, theta: Array) -> Array:
        return jnp.max(jnp.where(before > 0, before / theta, 1))
