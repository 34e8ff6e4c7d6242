"""Factorise a symmetric band as L·D·Lᵀ: a narrow one column by column, and a wide one in blocks.

Each `of` takes the band's `table`, and the `sizes` against which a pivot may be rounding error. It
also tells whether every pivot stands clear of that, and is positive. Given the variables' `metric`,
it allows negative pivots too, and lowers one that vanishes. That makes no matrix look positive
definite, and refinement undoes it.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpareto._kkt.cholesky import LEAST_PIVOT
from jaxpareto._numerics.arrays import Namespace, PyTree
from jaxpareto._numerics.precision import flat_shift
from jaxpareto._numerics.vectors import everywhere

# Up to this width XLA makes one tight loop of the columns. Past it, calls to LAPACK pay.
_NARROW = 16
_VANISHING = 1 / 4  # Of the least shift, so that no pivot of a shifted, flat matrix is lowered.


class Columns(NamedTuple):
    below: Array  # For each column of L, the entries under its diagonal of ones.
    pivots: Array

    @staticmethod
    def table(row: np.ndarray, column: np.ndarray, n: int, width: int) -> np.ndarray:
        """Which entry of the lower half each place holds: -1 for a zero, and -2 for a one."""
        table = np.full((n, width + 1), -1)
        table[column, row - column] = np.arange(len(row))
        return table

    @classmethod
    def blank(cls, shape: tuple[int, ...], dtype: DTypeLike, xp: Namespace) -> Self:
        return cls(xp.zeros((shape[0], shape[1] - 1), dtype), xp.zeros(shape[0], dtype))

    @classmethod
    def of(cls, table: Array, sizes: Array, metric: Array | None) -> tuple[Self, Array]:
        """Rows are never exchanged. So a pivot that would swamp the next ones is lowered too."""
        width, eps, least = table.shape[1] - 1, np.finfo(table.dtype).eps, None
        if metric is not None:
            own = np.sqrt(eps) / jnp.maximum(sizes, metric)
            others = [jnp.pad(own[k:], (0, k)) for k in range(1, width + 1)]
            least = jnp.stack([_VANISHING * flat_shift(table.dtype) * metric, *others], axis=1)

        def eliminate(owed: Array, given: tuple[Array, Array | None]) -> tuple[Array, Array]:
            """`owed` is what the columns so far take from the next few."""
            column = given[0] - jnp.pad(owed[0], (0, 1))
            if given[1] is not None:
                floor = jnp.max(given[1] * column.at[0].set(1) ** 2)
                pivot = jnp.where(jnp.abs(column[0]) < floor, -floor, column[0])
                column = jnp.append(pivot, column[1:])
            update = (column[1:] / column[0])[:, None] * column[None, 1:]
            return jnp.pad(owed[1:, 1:], (0, 1)) + update, column

        columns = lax.scan(eliminate, jnp.zeros((width, width), table.dtype), (table, least))[1]
        pivots = clear = columns[:, 0]
        below = columns[:, 1:] / pivots[:, None]
        if metric is not None:  # What was taken from a pivot may then be far more than its entry.
            taken, clear = jnp.abs(below * columns[:, 1:]), jnp.abs(pivots)
            parts = (jnp.pad(taken[: -k - 1, k], (k + 1, 0)) for k in range(width))
            sizes = jnp.maximum(sizes, sum(parts))
        return cls(below, pivots), everywhere(clear > LEAST_PIVOT * eps * sizes)

    @property
    def negatives(self) -> Array:
        return jnp.sum(self.pivots < 0)

    def solve(self, rhs: Array) -> Array:
        def forward(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            found = row[1] - owed[0]
            return jnp.pad(owed[1:], (0, 1)) + row[0] * found, found

        def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            found = row[1] - jnp.sum(row[0] * later)
            return jnp.append(found, later[:-1]), found

        none = jnp.zeros_like(self.below[0])
        half = lax.scan(forward, none, (self.below, rhs))[1] / self.pivots
        return lax.scan(backward, none, (self.below, half), reverse=True)[1]


class Blocks(NamedTuple):
    """D holds only signs. For each block row: the inverse of L's own block, and the one before."""

    inverses: Array
    before: Array  # Times the inverse, and with its signs.
    signs: Array

    @staticmethod
    def table(row: np.ndarray, column: np.ndarray, n: int, width: int) -> np.ndarray:
        """Each block row holds the block before the diagonal, and then its own."""
        table = np.full((-(-n // width) * width, 2 * width), -1)
        table[row, column - (row // width - 1) * width] = np.arange(len(row))
        padding = np.arange(n, len(table))
        table[padding, width + padding % width] = -2
        return table.reshape(-1, width, 2 * width)

    @classmethod
    def blank(cls, shape: tuple[int, ...], dtype: DTypeLike, xp: Namespace) -> Self:
        squares = xp.zeros((*shape[:2], shape[1]), dtype)
        return cls(squares, squares, xp.zeros(shape[:2], dtype))

    @classmethod
    def of(cls, table: Array, sizes: Array, metric: Array | None) -> tuple[Self, Array]:
        may_be_indefinite = metric is not None
        (blocks, size, _), limits = table.shape, np.finfo(table.dtype)
        identity, ones = jnp.eye(size, dtype=table.dtype), jnp.ones(size, table.dtype)
        before, own = table[:, :, :size], table[:, :, size:]
        own = jnp.where(np.tri(size, dtype=bool)[None], own, own.swapaxes(1, 2))
        sizes = jnp.pad(sizes, (0, blocks * size - len(sizes))).reshape(blocks, size)
        least = None
        if metric is not None:  # A diagonal entry may then cancel to nothing, but not its row.
            sizes = jnp.maximum(sizes, jnp.abs(jnp.concatenate([before, own], axis=2)).max(axis=2))
            least = jnp.pad(metric, (0, sizes.size - len(metric))).reshape(sizes.shape)
            least *= _VANISHING * flat_shift(table.dtype)

        def by_eigenvalues(block: Array, sizes: Array, least: Array) -> tuple[Array, Array]:
            scale = (sizes + jnp.abs(jnp.diagonal(block)) + limits.tiny) ** (-1 / 2)
            scaled = scale[:, None] * block * scale[None]
            pivots, axes = jnp.linalg.eigh(scaled, symmetrize_input=False)
            floor = (least * scale**2) @ axes**2
            pivots = jnp.where(jnp.abs(pivots) < floor, -floor, pivots)
            return axes.T * scale[None] / jnp.sqrt(jnp.abs(pivots))[:, None], jnp.sign(pivots)

        def eliminate(last: tuple[Array, Array], row: PyTree) -> tuple[PyTree, PyTree]:
            link = row[0] @ last[0].T
            signed = link * last[1][None] if may_be_indefinite else link
            block = row[1] - signed @ link.T
            lower = lax.linalg.cholesky(block.T, symmetrize_input=False)
            found = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True), ones
            if may_be_indefinite:
                is_clear = everywhere(jnp.diagonal(lower) ** 2 > row[3])
                found = lax.cond(is_clear, lambda: found, lambda: by_eigenvalues(block, *row[2:]))
            return found, (*found, found[0] @ signed)

        rows = before, own, sizes, least
        inverses, signs, links = lax.scan(eliminate, (0 * identity, ones), rows)[1]
        # The inverse's columns tell how little is left of each diagonal entry.
        growth = jnp.sum(inverses**2, axis=1) * sizes
        return cls(inverses, links, signs), everywhere(
            growth.ravel() < 1 / LEAST_PIVOT / limits.eps
        )

    @property
    def negatives(self) -> Array:
        return jnp.sum(self.signs < 0)

    def solve(self, rhs: Array) -> Array:
        def recur(rows: Array, reverse: bool) -> Array:
            def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                link, own = row
                if reverse:  # The link belongs to the block row after.
                    found = own - last
                    return jnp.sum(link * found[:, None], axis=0), found
                found = own - jnp.sum(link * last[None], axis=1)
                return found, found

            return lax.scan(step, jnp.zeros_like(rows[0]), (self.before, rows), reverse=reverse)[1]

        rows = jnp.pad(rhs, (0, self.signs.size - len(rhs))).reshape(self.signs.shape)
        rows = self.signs * recur(jnp.einsum("bij,bj->bi", self.inverses, rows), False)
        return jnp.einsum("bij,bi->bj", self.inverses, recur(rows, True)).ravel()[: len(rhs)]


Band = Columns | Blocks


def kind_of_band(width: int) -> type[Band]:
    return Columns if width <= _NARROW else Blocks
