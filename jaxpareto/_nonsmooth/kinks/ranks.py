"""`sort` and `top_k`, as differences between sums of the largest entries; and running maxima.

Each such sum is one kink. A run of ranks that is only ever added up needs one at each end.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._nonsmooth.kinks.sets import Simplex
from jaxpareto._nonsmooth.kinks.site import Kink, Site, as_columns, finite

MOST_ENTRIES = 2**18  # Of all the sums of one axis. It lets 512 entries each have their own weight.


def ranking_site(node: Node) -> Site | None:
    operand, given = node.inputs[0], node.eqn.params
    if node.name not in ("sort", "top_k") or len(node.inputs) > 1:
        return None
    axis = given.get("dimension", given.get("axis", -1)) % operand.aval.ndim
    length, shape = operand.aval.shape[axis], node.out.aval.shape
    ranks = np.arange(shape[axis])[:: -1 if node.name == "sort" else 1]  # Rank 0 is the largest.
    cuts = np.array(sorted(_cuts(node.out, axis, ranks) - {0, length}), int)
    if not 0 < len(cuts) * length <= max(MOST_ENTRIES, 2 * length):
        return None
    columns, edges = operand.aval.size // length, np.array([0, *cuts, length])
    runs = np.searchsorted(edges, ranks, side="right") - 1

    def apply(read: Read, kink: Kink) -> Array:
        z = as_columns(finite(read(operand)), [axis])
        sums = kink(jnp.tile(z, (1, len(cuts)))).reshape(len(cuts), columns)
        total = jnp.sum(z, axis=0, keepdims=True)
        sums = jnp.concatenate([jnp.zeros_like(total), sums, total])
        means = jnp.diff(sums, axis=0) / np.diff(edges)[:, None].astype(z.dtype)
        return jnp.moveaxis(
            means[runs].reshape(len(ranks), *shape[:axis], *shape[axis + 1 :]), 0, axis
        )

    return Site(Simplex(np.repeat(cuts, columns)), length, len(cuts) * columns, apply)


def running_site(node: Node) -> Site | None:
    """`cummax` or `cummin`, as one maximum for each place."""
    if node.name not in ("cummax", "cummin"):
        return None
    axis = node.eqn.params["axis"]
    shape = node.out.aval.shape
    sign = 1 if node.name == "cummax" else -1
    length = shape[axis]
    if length**2 > MOST_ENTRIES:
        return None
    is_before = np.tri(length, dtype=bool)  # Entries by places, if it runs backward.
    is_before = is_before if node.eqn.params["reverse"] else is_before.T

    def apply(read: Read, kink: Kink) -> Array:
        z = as_columns(sign * read(node.inputs[0]), [axis])
        maxima = kink(
            finite(jnp.where(is_before[:, :, None], z[:, None], -np.inf)).reshape(length, -1)
        )
        return sign * jnp.moveaxis(
            maxima.reshape(length, *shape[:axis], *shape[axis + 1 :]), 0, axis
        )

    return Site(Simplex(np.ones(node.out.aval.size)), length, node.out.aval.size, apply)


def _cuts(value: Value, axis: int, ranks: np.ndarray) -> set[int]:
    """The places between ranks that some user of `value` treats differently."""
    every, cuts = {*ranks.tolist(), *(ranks + 1).tolist()}, set()
    for user in value.users:
        given = getattr(user.eqn, "params", {})
        others = [each for each in user.inputs if each is not value]
        is_scaled = len(others) == 1 and not others[0].aval.shape
        if user.name == "reduce_sum" and axis in given["axes"]:
            cuts |= set(ranks.tolist()) ^ set((ranks + 1).tolist())
        elif user.name == "slice":
            stride = given["strides"][axis] if given["strides"] else 1
            kept = ranks[given["start_indices"][axis] : given["limit_indices"][axis] : stride]
            cuts |= _cuts(user.out, axis, kept)
        elif user.name == "rev":
            cuts |= _cuts(user.out, axis, ranks[:: -1 if axis in given["dimensions"] else 1])
        elif user.name in ("neg", "convert_element_type") or (
            is_scaled
            and (
                user.name in ("mul", "add", "sub")
                or (user.name == "div" and user.inputs[0] is value)
            )
        ):
            cuts |= _cuts(user.out, axis, ranks)
        else:
            return every
    return cuts
