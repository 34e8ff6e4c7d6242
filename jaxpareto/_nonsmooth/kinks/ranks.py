"""Sorted values, as differences between sums of the largest: `sort`, `top_k`, `eigh` and `svd`.

Each such sum is one kink. A run of ranks that is only ever added up needs one at each end.
"""

import math
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._nonsmooth.kinks.norms import squared
from jaxpareto._nonsmooth.kinks.readers import Readers, ranked_axis, symmetric_users
from jaxpareto._nonsmooth.kinks.sets import Simplex
from jaxpareto._nonsmooth.kinks.site import MOST_ENTRIES, Kink, Site, as_columns, clamped
from jaxpareto._nonsmooth.kinks.spectral import Fantope, KyFan, product

_MOST_CUTS = 8  # Of a matrix's values. Each costs a decomposition of its own.


def ranking_site(node: Node, limits: Collection[Value]) -> Site | None:
    if node.name not in ("sort", "top_k") or len(node.inputs) > 1:
        return None
    operand, axis = node.inputs[0], ranked_axis(node)
    length, shape = operand.aval.shape[axis], node.out.aval.shape
    ranks = np.arange(shape[axis])[:: -1 if node.name == "sort" else 1]
    readers = Readers(node.out, axis, ranks, limits)
    cuts = np.array(sorted(readers.cuts - {0, length}), int)
    if not 0 < len(cuts) * length <= max(MOST_ENTRIES, 2 * length):
        return None
    columns, edges = operand.aval.size // length, np.array([0, *cuts, length])
    runs = np.searchsorted(edges, ranks, side="right") - 1

    def apply(read: Read, kink: Kink) -> Array:
        z = as_columns(clamped(read(operand)), [axis])
        sums = kink(jnp.tile(z, (1, len(cuts)))).reshape(len(cuts), columns)
        total = jnp.sum(z, axis=0, keepdims=True)
        sums = jnp.concatenate([jnp.zeros_like(total), sums, total])
        means = jnp.diff(sums, axis=0) / np.diff(edges)[:, None].astype(z.dtype)
        return jnp.moveaxis(
            means[runs].reshape(len(ranks), *shape[:axis], *shape[axis + 1 :]), 0, axis
        )

    slopes = Simplex(np.repeat(cuts, columns))
    return Site(slopes, length, len(cuts) * columns, apply, implied=readers.implied)


def eigenvalue_site(node: Node, limits: Collection[Value]) -> Site | None:
    if node.name != "eigh" or not node.eqn.params["sort_eigenvalues"] or not _is_whole(node):
        return None
    length, smooth = node.out.aval.shape[-1], symmetric_users(node.out)
    ranks = np.arange(length)[::-1]
    apart = [*smooth, *filter(_is_nuclear, node.out.users)]
    readers = Readers(node.out, node.out.aval.ndim - 1, ranks, limits, apart)
    cuts = np.array(sorted(readers.cuts - {0, length}), int)
    if not _is_affordable(node, cuts):
        return None
    # A cut in the lower half sums the least values, lest they be rounded away in the trace.
    is_low = 2 * cuts > length
    signs, counts = np.where(is_low, -1, 1), np.where(is_low, length - cuts, cuts)
    sums = np.eye(len(cuts) + 1)  # From the kinks and the trace to the sums above each edge.
    sums[:-1, -1] = is_low

    def terms(read: Read, kink: Kink) -> Array:
        matrices = _symmetric(node, read)
        z = as_columns(matrices, [-2, -1])
        found = kink(jnp.hstack([z if sign > 0 else -z for sign in signs]))
        trace = jnp.trace(matrices, axis1=-2, axis2=-1).reshape(1, -1)
        return jnp.vstack([found.reshape(len(cuts), -1), trace])

    size, columns = _copies(node) * length, node.out.aval.size // length
    mix = _to_means(np.array([0, *cuts, length]), ranks) @ sums / _copies(node)
    return Site(
        Fantope(_copies(node) * np.repeat(counts, columns), (size, size)), size**2,
        len(cuts) * columns, lambda read, kink: _mixed(mix, terms(read, kink)),
        implied=readers.implied, bypassing=smooth,
    )  # fmt: skip


def nuclear_site(node: Node) -> Site | None:
    """The sizes of a symmetric matrix's eigenvalues, where they are only added up."""
    if not _is_nuclear(node) or (source := node.inputs[0].node) is None:
        return None
    *batch, length = shape = node.out.aval.shape
    size, columns = _copies(source) * length, math.prod(batch)

    def apply(read: Read, kink: Kink) -> Array:
        total = kink(as_columns(_symmetric(source, read), [-2, -1]))
        return jnp.broadcast_to(total.reshape(*batch, 1) / size, shape)

    return Site(KyFan(np.full(columns, size), (size, size)), size**2, columns, apply)


def _is_nuclear(node: Node) -> bool:
    operand = node.inputs[0]
    if node.name != "abs" or not operand.node or operand.source != "eigh":
        return False
    last = operand.aval.ndim - 1
    is_summed = all(u.name == "reduce_sum" and last in u.eqn.params["axes"] for u in node.out.users)
    return is_summed and operand is operand.node.out and _is_whole(operand.node)


def _symmetric(node: Node, read: Read) -> Array:
    """The real matrices that `eigh` sees. It reads one triangle."""
    given = read(node.inputs[0])
    half = jnp.tril(given if node.eqn.params["lower"] else given.conj().mT, -1)
    is_diagonal = np.broadcast_to(np.eye(given.shape[-1], dtype=bool), given.shape)
    return _as_real(half + half.conj().mT + jnp.where(is_diagonal, given, 0))


def singular_value_site(node: Node, limits: Collection[Value]) -> Site | None:
    if node.name != "svd" or not _is_whole(node):
        return None
    # At zero a singular value turns back, which a sum feels unless it is one of squares.
    smooth = list(filter(squared, symmetric_users(node.out)))
    ranks = np.arange(node.out.aval.shape[-1])
    readers = Readers(node.out, node.out.aval.ndim - 1, ranks, limits, smooth)
    cuts = np.array(sorted(readers.cuts - {0}), int)
    if not _is_affordable(node, cuts):
        return None
    rows, across = (_copies(node) * size for size in node.inputs[0].aval.shape[-2:])

    def terms(read: Read, kink: Kink) -> Array:
        z = as_columns(_as_real(read(node.inputs[0])), [-2, -1] if rows >= across else [-1, -2])
        return kink(jnp.tile(z, (1, len(cuts)))).reshape(len(cuts), -1) / _copies(node)

    # Nothing depends on the values below the last cut, so they may repeat the run above.
    mix = _to_means(np.array([0, *cuts]), np.minimum(ranks, cuts[-1] - 1))
    columns, shape = node.out.aval.size // len(ranks), (max(rows, across), min(rows, across))
    return Site(
        KyFan(_copies(node) * np.repeat(cuts, columns), shape), math.prod(shape),
        len(cuts) * columns, lambda read, kink: _mixed(mix, terms(read, kink)),
        implied=readers.implied, bypassing=smooth,
    )  # fmt: skip


def _is_whole(node: Node) -> bool:
    return node.out.aval.shape[-1] == min(node.inputs[0].aval.shape[-2:])


def _is_affordable(node: Node, cuts: np.ndarray) -> bool:
    """Where vectors go with each value, as in a function of the matrix, they must stay a pair."""
    has_vectors = any(value.is_live for value in node.outputs if value is not node.out)
    is_paired = has_vectors and len(cuts) >= node.out.aval.shape[-1] - 1
    return 0 < len(cuts) <= _MOST_CUTS and not is_paired


def _copies(node: Node) -> int:
    """How often the real form of its matrix has each value."""
    return 2 if jnp.issubdtype(node.inputs[0].aval.dtype, jnp.complexfloating) else 1


def _as_real(a: Array) -> Array:
    return jnp.block([[a.real, -a.imag], [a.imag, a.real]]) if jnp.iscomplexobj(a) else a


def _to_means(edges: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """From the sums above each edge but the first, to the mean of each rank's run."""
    means = np.diff(np.eye(len(edges)), axis=0)[:, 1:] / np.diff(edges)[:, None]
    return means[np.searchsorted(edges, ranks, side="right") - 1]


def _mixed(mix: np.ndarray, terms: Array) -> Array:
    return product(terms.T, jnp.asarray(mix.T, terms.dtype))
