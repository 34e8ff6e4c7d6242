"""Maxima and minima of many entries: over axes, lists, windows and segments, and running ones."""

import math
from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._jaxpr.moves import traced_destinations
from jaxpareto._nonsmooth.kinks.sets import Simplex
from jaxpareto._nonsmooth.kinks.site import MOST_ENTRIES, Kink, Site, as_columns, clamped

_LEAST_CHAIN = 3  # Two make a kink of one entry, which is cheaper.


def sign_of(node: Node) -> int:
    """Times this, it is a maximum."""
    return 1 if node.name.endswith("max") else -1


def _site(node: Node, entries: int, columns: Callable[[Read], Array]) -> Site:
    """`columns` gives the candidates of a maximum, with -∞ for none."""
    count, sign = node.out.aval.size, sign_of(node)

    def apply(read: Read, kink: Kink) -> Array:
        is_empty = jnp.all((z := columns(read)) == -np.inf, axis=0, keepdims=True)
        return sign * jnp.where(is_empty, clamped(z[:1]), kink(jnp.where(is_empty, 0, clamped(z))))

    return Site(Simplex(np.ones(count)), entries, count, apply)


def _table_site(node: Node, table: np.ndarray) -> Site:
    """The table has the candidates' places in the operand, a column for each result. -1 is none."""

    def columns(read: Read) -> Array:
        return jnp.where(table < 0, -np.inf, sign_of(node) * read(node.inputs[0]).ravel()[table])

    return _site(node, len(table), columns)


def deciding(node: Node, implied: np.ndarray) -> np.ndarray:
    """The table of a reduction's candidates, without those that others imply."""
    axes, places = node.eqn.params["axes"], np.arange(implied.size).reshape(implied.shape)
    table = np.moveaxis(np.where(implied, -1, places), axes, range(len(axes)))
    table = np.sort(table.reshape(-1, node.out.aval.size), axis=0)
    return table[(table >= 0).any(axis=1)]


def reduction_site(node: Node, implied: np.ndarray | None) -> Site | None:
    operand, count, sign = node.inputs[0], node.out.aval.size, sign_of(node)
    if node.name not in ("reduce_max", "reduce_min") or operand.aval.size <= count:
        return None
    if implied is not None:
        return _table_site(node, deciding(node, implied))

    def apply(read: Read, kink: Kink) -> Array:
        return sign * kink(as_columns(sign * clamped(read(operand)), node.eqn.params["axes"]))

    return Site(Simplex(np.ones(count)), operand.aval.size // count, count, apply)


def is_link(node: Node) -> bool:
    """Whether it is an inner maximum of a chain, which the last one stands for."""
    while _continues(node.out):
        node = node.out.users[0]
        if not _continues(node.out):
            return chain_site(node) is not None
    return False


def _continues(value: Value) -> bool:
    is_pair = value.source in ("max", "min") and value.varies
    return is_pair and [user.name for user in value.users] == [value.source]


def chain_site(node: Node) -> Site | None:
    """maximum(maximum(a, b), c), and so on."""
    if node.name not in ("max", "min") or _continues(node.out):
        return None
    leaves, waiting = [], list(node.inputs)
    while waiting:
        if _continues(value := waiting.pop()) and value.node:
            waiting += value.node.inputs
        else:
            leaves.append(value)
    if sum(leaf.depends for leaf in leaves) < _LEAST_CHAIN:
        return None

    def columns(read: Read) -> Array:
        rows = [jnp.broadcast_to(read(leaf), node.out.aval.shape) for leaf in leaves]
        return sign_of(node) * jnp.stack(rows).reshape(len(rows), -1)

    return _site(node, len(leaves), columns)


def window_site(node: Node) -> Site | None:
    """Pooling."""
    if node.name not in ("reduce_window_max", "reduce_window_min"):
        return None
    given, shape = node.eqn.params, node.inputs[0].aval.shape
    sizes, ndim = given["window_dimensions"], len(shape)
    if (entries := math.prod(sizes)) == 1 or entries * node.out.aval.size > max(
        MOST_ENTRIES, 2 * math.prod(shape)
    ):
        return None
    places, is_real = [], []
    for axis, grid in enumerate(np.indices(node.out.aval.shape, sparse=True)):
        steps = np.indices(sizes)[axis].reshape(-1, *[1] * ndim) * given["window_dilation"][axis]
        padded = grid[None] * given["window_strides"][axis] + steps - given["padding"][axis][0]
        place, between = np.divmod(padded, given["base_dilation"][axis])
        places.append(place * math.prod(shape[axis + 1 :]))
        is_real.append((between == 0) & (place >= 0) & (place < shape[axis]))
    table = np.where(reduce(np.logical_and, is_real), sum(places), -1)
    return _table_site(node, table.reshape(entries, -1))


def segment_site(node: Node) -> Site | None:
    """`segment_max` and `.at[].max`. The indices are arguments, so any entry may be in any."""
    if node.name not in ("scatter-max", "scatter-min"):
        return None
    (base, indices, updates), count = node.inputs, node.out.aval.size
    if indices.depends or updates.aval.size * count > MOST_ENTRIES:
        return None

    def columns(read: Read) -> Array:
        labels = np.arange(1, count + 1, dtype=np.float32)
        is_in = traced_destinations(node, read(indices)).reshape(-1, 1) == labels[None]
        own, others = (sign_of(node) * jnp.ravel(read(value)) for value in (base, updates))
        return jnp.vstack([own[None], jnp.where(is_in, others[:, None], -np.inf)])

    return _site(node, updates.aval.size + 1, columns)


def running_site(node: Node) -> Site | None:
    """`cummax` or `cummin`, as one maximum for each place."""
    if node.name not in ("cummax", "cummin"):
        return None
    axis, shape, sign = node.eqn.params["axis"], node.out.aval.shape, sign_of(node)
    length = shape[axis]
    if length**2 > MOST_ENTRIES:
        return None
    is_before = np.tri(length, dtype=bool)  # Entries by places, if it runs backward.
    is_before = is_before if node.eqn.params["reverse"] else is_before.T

    def apply(read: Read, kink: Kink) -> Array:
        z = as_columns(sign * read(node.inputs[0]), [axis])
        maxima = kink(
            clamped(jnp.where(is_before[:, :, None], z[:, None], -np.inf)).reshape(length, -1)
        )
        return sign * jnp.moveaxis(
            maxima.reshape(length, *shape[:axis], *shape[axis + 1 :]), 0, axis
        )

    return Site(Simplex(np.ones(node.out.aval.size)), length, node.out.aval.size, apply)
