"""From the pattern of a problem's derivatives: how to find their entries, and how to factorise.

A few dense variables, such as a free final time, and a few dense constraints, such as a budget,
go in a border. The other variables are ordered so that the Newton matrix is a band. Where that is
wide, leaves are taken out of it: variables, such as controls, that are in one constraint only.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxpareto._kkt.bands import Band, Blocks, kind_of_band
from jaxpareto._kkt.sparse import Places, Sums

_MOST_DENSE = 16  # Of variables, and of constraints. Each costs a solve in every factorisation.
_LEAST_DENSE, _OUTLIER = 32, 5  # A dense one has so many entries, and this many times the usual.
_MOST_PAIRS = 2000  # For each variable, of entries that share a constraint. More would fill memory.
_LEAST_WIDTHS = 6  # In a band's length. With fewer, a dense factor is as quick.


class Plan:
    """Compares by identity."""

    def __init__(
        self, jacobian: sparse.csr_array, hessian: sparse.csr_array, ordering: "Ordering"
    ) -> None:
        self.jacobian, self.hessian, self.ordering = Places(jacobian), Places(hessian), ordering
        self._plan_probes(jacobian, hessian)
        self._plan_assembly(jacobian)
        self._plan_factor()

    def _plan_probes(self, jacobian: sparse.csr_array, hessian: sparse.csr_array) -> None:
        """Variables of one colour share no row, so one product gives all their columns."""
        n, k, order = hessian.shape[0], jacobian.shape[0], self.ordering
        is_border = np.isin(np.arange(n), order.border)
        is_dense = np.isin(np.arange(k), order.dense_rows)
        rows = sparse.vstack([hessian[order.inner], jacobian[np.flatnonzero(~is_dense)]], "csc")
        self.colours = np.zeros(n, np.int32)
        self.colours[order.inner] = _colour(rows[:, order.inner])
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
        self.order = np.concatenate([order.inner, order.border]).astype(np.int32)
        self.rank = rank = np.argsort(self.order).astype(np.int32)
        kept = np.flatnonzero(~np.isin(places.rows, order.dense_rows))
        self.pairs = _pairs(kept, places.rows, rank[places.columns])
        self.lower = np.flatnonzero(rank[self.hessian.rows] >= rank[self.hessian.columns])
        row = np.concatenate([self.hessian.rows[self.lower], places.columns[self.pairs[0]]])
        column = np.concatenate([self.hessian.columns[self.lower], places.columns[self.pairs[1]]])
        keys, groups = np.unique(row.astype(np.int64) * n + column, return_inverse=True)
        self.entries, self.sums = np.divmod(keys, n), Sums(groups, len(keys))

        is_dense = np.isin(places.rows, order.dense_rows)
        self.dense_rows = np.full((len(order.dense_rows), n), len(places.rows), np.int32)
        dense = np.searchsorted(order.dense_rows, places.rows[is_dense])
        self.dense_rows[dense, places.columns[is_dense]] = np.flatnonzero(is_dense)

    def _plan_factor(self) -> None:
        """Places among the entries, which are followed by a zero and a one."""
        order, n = self.ordering, len(self.rank)
        row, column = (self.rank[each] for each in self.entries)
        first, inner, numbers = len(order.leaves), len(order.inner), np.arange(len(row))
        numbered = sparse.csr_array((numbers, (row, column)), (n, n))
        self.diagonal = numbered.diagonal()[:inner].astype(np.int32)

        own = numbers[(row < inner) & (column >= first)]
        table = order.kind.table(row[own] - first, column[own] - first, inner - first, order.width)
        self.band = np.append(own, [len(row) + 1, len(row)]).astype(np.int32)[table]
        self.border = np.full((len(order.border), n), len(row), np.int32)
        self.border[row[row >= inner] - inner, column[row >= inner]] = numbers[row >= inner]

        links = sparse.csr_array(numbered[first:inner, :first].T)
        self.links, self.leaves = links.data.astype(np.int32), Places(links)
        # To eliminate a leaf changes only entries that its constraint has made already.
        self.twins = _pairs(np.arange(links.nnz), self.leaves.rows, self.leaves.columns)
        changed = tuple(first + self.leaves.columns[each] for each in self.twins)
        self.fill = Sums(numbered[changed] if first else numbers[:0], len(row) + 2)


def _pairs(entries: np.ndarray, rows: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the `entries` that share a row, with the higher rank first."""
    shape = len(rows), rows.max(initial=0) + 1
    in_row = sparse.csr_array((np.ones(len(entries), bool), (entries, rows[entries])), shape)
    pairs = (in_row @ in_row.T).tocoo()
    is_lower = ranks[pairs.row] >= ranks[pairs.col]
    return pairs.row[is_lower].astype(np.int32), pairs.col[is_lower].astype(np.int32)


class Ordering:
    """`inner` holds the `leaves`, and then the band. There, two that meet are within `width`."""

    def __init__(self, jacobian: sparse.csr_array, hessian: sparse.csr_array) -> None:
        n = hessian.shape[0]
        self.dense_rows = _outliers(np.diff(jacobian.indptr))
        rows = jacobian[np.setdiff1d(np.arange(jacobian.shape[0]), self.dense_rows)]
        self.is_sparse = np.sum(np.diff(rows.indptr).astype(float) ** 2) <= _MOST_PAIRS * n
        meets = sparse.csr_array(hessian + rows.T @ rows) if self.is_sparse else hessian
        self.border = _outliers(np.diff(meets.indptr))
        inner, self.leaves = np.setdiff1d(np.arange(n), self.border), np.zeros(0, int)
        band, self.width = _narrowest(meets, inner)
        if self.is_sparse and self.kind is Blocks:
            self.leaves = np.intersect1d(_leaves(rows, hessian), inner)
            band, self.width = _narrowest(meets, np.setdiff1d(inner, self.leaves))
        self.inner = np.concatenate([self.leaves, band])
        self.is_sparse &= len(band) >= _LEAST_WIDTHS * self.width

    @property
    def kind(self) -> type[Band]:
        return kind_of_band(self.width)


def _narrowest(meets: sparse.csr_array, variables: np.ndarray) -> tuple[np.ndarray, int]:
    """The variables in their own order or in Cuthill and McKee's, and the width of their band."""
    meets = meets[variables][:, variables]
    entries, orders = meets.tocoo(), [np.arange(len(variables)), reverse_cuthill_mckee(meets, True)]
    widths = [np.abs(r[entries.row] - r[entries.col]).max() for r in map(np.argsort, orders)]
    return variables[orders[np.argmin(widths)]], max(int(min(widths)), 1)


def _leaves(rows: sparse.csr_array, hessian: sparse.csr_array) -> np.ndarray:
    """At most one for each row, so that no two meet."""
    columns = rows.tocsc()
    alone = np.flatnonzero((np.diff(columns.indptr) == 1) & (np.diff(hessian.indptr) == 1))
    return alone[np.unique(columns.indices[columns.indptr[alone]], return_index=True)[1]]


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
