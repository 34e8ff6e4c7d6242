"""From the pattern of a problem's derivatives: how to find their entries, and how to factorise.

A few dense variables, such as a free final time, and a few dense constraints, such as a budget,
go in a border. The other variables are ordered so that the Newton matrix is block tridiagonal.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxpareto._kkt.sparse import Places, Sums

_MOST_DENSE = 16  # Of variables, and of constraints. Each costs a solve in every factorisation.
_LEAST_DENSE, _OUTLIER = 32, 5  # A dense one has so many entries, and this many times the usual.
_LEAST_BLOCK = 8  # A smaller block takes as long, which is mostly the cost of calling LAPACK.
_MOST_PAIRS = 2000  # For each variable, of entries that share a constraint. More would fill memory.
_LEAST_BLOCKS = 6  # With fewer, a dense factor is as quick.


class Plan:
    """Compares by identity."""

    def __init__(
        self, jacobian: sparse.csr_array, hessian: sparse.csr_array, ordering: "Ordering"
    ) -> None:
        self.jacobian, self.hessian, self.ordering = Places(jacobian), Places(hessian), ordering
        self._plan_probes(jacobian, hessian)
        self._plan_assembly(jacobian)

    def _plan_probes(self, jacobian: sparse.csr_array, hessian: sparse.csr_array) -> None:
        """Variables of one colour share no row, so one product gives all their columns."""
        n, k, order = hessian.shape[0], jacobian.shape[0], self.ordering
        is_border = np.isin(np.arange(n), order.border)
        is_dense = np.isin(np.arange(k), order.dense_rows)
        rows = sparse.vstack([hessian[order.band], jacobian[np.flatnonzero(~is_dense)]], "csc")
        self.colours = np.zeros(n, np.int32)
        self.colours[order.band] = _colour(rows[:, order.band])
        self.colours[order.border] = self.colours.max() + 1 + np.arange(len(order.border))
        # Places in the products, laid end to end. A border variable's row is its column.
        row, column = self.hessian.rows, self.hessian.columns
        row, column = np.where(is_border[row], (column, row), (row, column))
        self.hessian_sources = self.colours[column] * n + row
        # The dense rows come from reverse mode, and follow the products.
        row, column = self.jacobian.rows, self.jacobian.columns
        behind = (self.colours.max() + 1) * k + (np.cumsum(is_dense)[row] - 1) * n + column
        self.jacobian_sources = np.where(is_dense[row], behind, self.colours[column] * k + row)

    def _plan_assembly(self, jacobian: sparse.csr_array) -> None:
        """The Newton matrix's entries are the Hessian's, plus products within each row of J."""
        order, n, places = self.ordering, jacobian.shape[1], self.jacobian
        rank = np.argsort(np.concatenate([order.band, order.border]))
        kept = np.flatnonzero(~np.isin(places.rows, order.dense_rows))
        in_row = sparse.csr_array(
            (np.ones(len(kept), bool), (kept, places.rows[kept])),
            (len(places.rows), jacobian.shape[0]),
        )
        pairs = (in_row @ in_row.T).tocoo()
        is_lower = rank[places.columns[pairs.row]] >= rank[places.columns[pairs.col]]
        self.pairs = pairs.row[is_lower].astype(np.int32), pairs.col[is_lower].astype(np.int32)
        self.lower = np.flatnonzero(rank[self.hessian.rows] >= rank[self.hessian.columns])
        row = np.concatenate([self.hessian.rows[self.lower], places.columns[self.pairs[0]]])
        column = np.concatenate([self.hessian.columns[self.lower], places.columns[self.pairs[1]]])
        keys, groups = np.unique(row.astype(np.int64) * n + column, return_inverse=True)
        self.entries, self.sums = np.divmod(keys, n), Sums(groups, len(keys))

        # Places among those entries, which are followed by a zero and a one.
        row, column = (rank[each] for each in self.entries)
        size, inner, zero = order.block, len(order.band), len(keys)
        blocks, numbers = -(-inner // size), np.arange(len(keys), dtype=np.int32)
        band = np.full((blocks * size, 2 * size), zero, np.int32)
        is_inner = row < inner
        # In its block row: the block before, then its own.
        offset = column - (row // size - 1) * size
        band[row[is_inner], offset[is_inner]] = numbers[is_inner]
        padding = np.arange(inner, blocks * size)
        band[padding, size + padding % size] = zero + 1
        self.band = band.reshape(blocks, size, 2 * size)
        self.border = np.full((len(order.border), n), zero, np.int32)
        self.border[row[~is_inner] - inner, column[~is_inner]] = numbers[~is_inner]
        self.rank = rank.astype(np.int32)

        is_dense = np.isin(places.rows, order.dense_rows)
        self.dense_rows = np.full((len(order.dense_rows), n), len(places.rows), np.int32)
        dense = np.searchsorted(order.dense_rows, places.rows[is_dense])
        self.dense_rows[dense, places.columns[is_dense]] = np.flatnonzero(is_dense)


class Ordering:
    """`band` holds the other variables in order. No two that meet are more than `block` apart."""

    def __init__(self, jacobian: sparse.csr_array, hessian: sparse.csr_array) -> None:
        n = hessian.shape[0]
        self.dense_rows = _outliers(np.diff(jacobian.indptr))
        rows = jacobian[np.setdiff1d(np.arange(jacobian.shape[0]), self.dense_rows)]
        self.is_sparse = np.sum(np.diff(rows.indptr).astype(float) ** 2) <= _MOST_PAIRS * n
        meets = sparse.csr_array(hessian + rows.T @ rows) if self.is_sparse else hessian
        self.border = _outliers(np.diff(meets.indptr))
        inner = np.setdiff1d(np.arange(n), self.border)
        meets = meets[inner][:, inner]
        entries, orders = meets.tocoo(), [np.arange(len(inner)), reverse_cuthill_mckee(meets, True)]
        widths = [np.abs(r[entries.row] - r[entries.col]).max() for r in map(np.argsort, orders)]
        self.band = inner[orders[np.argmin(widths)]]
        self.block = max(int(min(widths)), _LEAST_BLOCK)
        self.is_sparse &= len(inner) >= _LEAST_BLOCKS * self.block


def _outliers(counts: np.ndarray) -> np.ndarray:
    """Those few that stand far above the rest. If they are many, they are the rest."""
    usual = np.sort(counts)[-_MOST_DENSE - 1] if len(counts) > _MOST_DENSE else 0
    return np.flatnonzero(counts > max(_OUTLIER * usual, _LEAST_DENSE))


def _colour(rows: sparse.csr_array) -> list[int]:
    """Each column gets the first colour that none of its rows has yet."""
    taken, colours = [0] * rows.shape[0], []
    indices, starts = rows.indices.tolist(), rows.indptr.tolist()
    for column in range(rows.shape[1]):
        own, used = indices[starts[column] : starts[column + 1]], 0
        for row in own:
            used |= taken[row]
        first = ~used & (used + 1)
        for row in own:
            taken[row] |= first
        colours.append(first.bit_length() - 1)
    return colours
