"""A matrix that is known only by its products. The sizes of its entries are estimated by probes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A size only sets a tolerance. Squares scale the penalty, whose noise would cost iterations.
_PROBES = {1: 4, 2: 16}
_JITTER = 0.1  # Probes are this far from ±1 at most, or the terms of a row could cancel exactly.


@dataclass(frozen=True)
class Unformed:
    """It holds functions, so no loop can carry it."""

    times: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    rows: int
    power: int = 0  # 1 stands for the sizes of the entries, and 2 for their squares.

    __array_ufunc__: ClassVar[None] = None  # So that a NumPy vector leaves the product to it.

    def __len__(self) -> int:
        return self.rows

    def __matmul__(self, vector: Array) -> Array:
        return self._apply(self.times, vector)

    def __rmatmul__(self, vector: Array) -> Array:
        return self._apply(self.transposed, vector)

    def __abs__(self) -> "Unformed":
        return replace(self, power=1)

    def __pow__(self, power: int) -> "Unformed":
        return replace(self, power=power)

    def passes(self, shares: Array, limits: Array) -> Array:
        """For each row, whether its entries times its share pass their columns' limits, in size."""
        return jnp.abs(shares) * (abs(self) @ jnp.where(limits > 0, 1 / limits, 0)) > 1

    def _apply(self, product: Callable[[Array], Array], vector: Array) -> Array:
        """With scrambled signs, the square of a sum is on average the sum of the squares."""
        if not self.power:
            return product(vector)
        terms = vector if self.power == 1 else jnp.sqrt(vector)
        seeds = np.arange(_PROBES[self.power], dtype=np.int32)
        images = jax.vmap(lambda seed: product(terms * signs(len(terms), seed, terms.dtype)))(seeds)
        squares = jnp.mean(images**2, axis=0)
        return jnp.sqrt(squares) if self.power == 1 else squares


def signs(n: int, seed: Array, dtype: jnp.dtype) -> Array:
    """Scrambled numbers near ±1. `jax.random` would take longer to compile than the solver."""
    bits = jnp.arange(n, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * (seed + 1).astype(jnp.uint32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return jnp.where(uniform < 0, _JITTER - 1, 1 - _JITTER) + 4 * _JITTER * uniform
