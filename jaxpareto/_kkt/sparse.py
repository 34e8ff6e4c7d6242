"""A matrix with a fixed pattern. It gathers and never scatters, which is slow on a CPU."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:  # It is slow to import.
    from scipy.sparse import csr_array

_PADDING = 2  # Sums are split in two tables if one would be padded to this many times its terms.


class Sums:
    """Adds up terms by their group. Short sums and long ones each have a table, padded alike."""

    def __init__(self, groups: np.ndarray, count: int) -> None:
        lengths, order = np.bincount(groups, minlength=count), np.argsort(groups, kind="stable")
        starts, sizes = np.cumsum(lengths) - lengths, np.unique(lengths)
        shorter = np.searchsorted(np.sort(lengths), sizes, side="right")
        cost = shorter * sizes + (count - shorter) * lengths.max(initial=0)
        is_short = np.ones(count, bool)
        if count and cost[-1] > _PADDING * cost.min():
            is_short = lengths <= sizes[np.argmin(cost)]

        def table(rows: np.ndarray) -> np.ndarray:
            ranks = np.arange(max(lengths[rows].max(initial=0), 1))[:, None]
            terms = np.append(order, len(order))
            return terms[np.where(ranks < lengths[rows], starts[rows] + ranks, -1)].astype(np.int32)

        parts = [rows for rows in map(np.flatnonzero, (is_short, ~is_short)) if len(rows)]
        self._tables = list(map(table, parts or [np.zeros(0, int)]))
        self._order = np.argsort(np.concatenate(parts)).astype(np.int32) if len(parts) > 1 else None

    def __call__(self, terms: Array) -> Array:
        padded = jnp.append(terms, np.zeros((), terms.dtype))
        sums = jnp.concatenate([jnp.sum(take(padded, table), axis=0) for table in self._tables])
        return sums if self._order is None else take(sums, self._order)


def take(vector: Array, places: np.ndarray) -> Array:
    if not places.size:
        return jnp.zeros(places.shape, vector.dtype)
    return jnp.asarray(vector).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Places:
    """The row and column of each entry. Compares by identity."""

    def __init__(self, marks: "csr_array") -> None:
        entries = marks.tocoo()
        self.rows, self.columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
        self.shape: tuple[int, int] = marks.shape

    @cached_property
    def by_row(self) -> Sums:
        return Sums(self.rows, self.shape[0])

    @cached_property
    def by_column(self) -> Sums:
        return Sums(self.columns, self.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """The entries, plus `outer`ᵀ·`outer` for a square matrix with a few dense terms."""

    values: Array
    places: Places = field(metadata={"static": True})
    outer: Array | None = None

    __array_ufunc__: ClassVar[None] = None  # So that a NumPy vector leaves the product to it.

    def __len__(self) -> int:
        return self.places.shape[0]

    def __matmul__(self, vector: Array) -> Array:
        product = self.places.by_row(self.values * take(vector, self.places.columns))
        return product if self.outer is None else product + (self.outer @ vector) @ self.outer

    def __rmatmul__(self, vector: Array) -> Array:
        assert self.outer is None
        return self.places.by_column(self.values * take(vector, self.places.rows))

    def __abs__(self) -> "Sparse":
        return jax.tree.map(jnp.abs, self)

    def __pow__(self, power: int) -> "Sparse":
        assert self.outer is None
        return replace(self, values=self.values**power)

    def diagonal(self) -> Array:
        """Every entry of it must be in the pattern."""
        own = take(self.values, np.flatnonzero(self.places.rows == self.places.columns))
        return own if self.outer is None else own + jnp.sum(self.outer**2, axis=0)
