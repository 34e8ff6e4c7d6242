"""The forms that a matrix can take. Each has `@`, `abs` and `**`, as an array does."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._numerics.arrays import Namespace, Values

# An array, a `Sparse`, a `Diagonal` or an `Unformed`: each solver knows which it holds.
Matrix: TypeAlias = Any

# A size only sets a tolerance. Squares scale the penalty, whose noise would cost iterations.
_PROBES = {1: 4, 2: 16}
_JITTER = 0.1  # Probes are this far from ±1 at most, or the terms of a row could cancel exactly.


def diagonal(matrix: Matrix) -> Array:
    if not isinstance(matrix, Array):
        return matrix.diagonal()
    n = len(matrix)
    return lax.slice(matrix.reshape(-1), (0,), (n * n,), (n + 1,))


def row_sums(matrix: Matrix, weights: Array) -> Array:
    """`matrix @ weights`. For an array, a sum fuses with what computes it."""
    return jnp.sum(matrix * weights[None], 1) if isinstance(matrix, Array) else matrix @ weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagonal:
    """A Hessian known by an estimate of its diagonal, and once bound by its true products."""

    estimate: Array
    times: Callable[[Array], Array] | None = field(default=None, metadata={"static": True})

    def __matmul__(self, vector: Array) -> Array:
        return self.estimate * vector if self.times is None else self.times(vector)

    def __abs__(self) -> "Diagonal":
        return Diagonal(self.estimate)

    def diagonal(self) -> Array:
        return self.estimate


@jax.tree_util.register_static
@dataclass(frozen=True)
class Unformed:
    """A Jacobian known only by its products, once bound. Probes estimate its entries' sizes."""

    rows: int
    times: Callable[[Array], Array] | None = None
    transposed: Callable[[Array], Array] | None = None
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

    def _apply(self, product: Callable[[Array], Array] | None, vector: Array) -> Array:
        """With scrambled signs, the square of a sum is on average the sum of the squares."""
        assert product is not None
        if not self.power:
            return product(vector)
        terms = vector if self.power == 1 else jnp.sqrt(vector)
        seeds = np.arange(_PROBES[self.power], dtype=np.int32)
        images = jax.vmap(lambda seed: product(terms * signs(len(terms), seed, terms.dtype)))(seeds)
        squares = jnp.mean(images**2, axis=0)
        return jnp.sqrt(squares) if self.power == 1 else squares


def signs(n: int, seed: Values, dtype: jnp.dtype, xp: Namespace = jnp) -> Array:
    """Scrambled numbers near ±1. `jax.random` would take longer to compile than the solver."""
    offset = xp.uint32(0x9E3779B9) * (seed + 1).astype(xp.uint32)
    bits = xp.arange(n, dtype=xp.uint32).reshape(*[1] * (np.ndim(seed) - 1), n) + offset
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * xp.uint32(multiplier)
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    sides = xp.where(uniform < 0, _JITTER - 1, 1 - _JITTER).astype(dtype)
    return sides + 4 * _JITTER * uniform
