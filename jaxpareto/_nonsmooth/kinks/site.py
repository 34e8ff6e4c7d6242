"""What the search gives for each operation that has kinks."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._nonsmooth.kinks.sets import Slopes, farthest

MOST_ENTRIES = 2**18  # Of kinks that repeat entries. It lets 512 ranks each have their own weight.


class Kink(Protocol):
    """Evaluates a site's kinks, whose entries run down `z`, and gives one value for each."""

    def __call__(self, z: Array, pair: tuple[Array, Array] | None = None) -> Array: ...


class Site(NamedTuple):
    slopes: Slopes
    entries: int  # Of each kink.
    columns: int  # One for each kink.
    apply: Callable[[Read, Kink], Array]  # Gives the operation's result.
    # The values that z is made of, entry by entry, and how. Empty if it is not made so.
    terms: tuple[Value, ...] = ()
    combine: Callable[[Read], Array] | None = None
    jumps: Callable[[Read], Array] | None = None  # Whether the numbers make it no such kink.
    is_zero_there: bool = False  # Whether its value is zero on the kink.
    # For a maximum or a limit of its result, the entries that others imply.
    implied: Mapping[Node | Value, np.ndarray] = {}
    bypassing: Sequence[Node] = ()  # Smooth users, which read its result as written.
    # Values that `apply` may read, and how to compute them, once for all x.
    prepared: tuple[Sequence[Value], Callable[[Read], Sequence[Array]]] | None = None
    exactly: Callable[[Read], Array] | None = None  # Its result, if the operation loses digits.


def clamped(array: ArrayLike) -> Array:
    """Without infinities, which mark an absent limit or a masked entry."""
    limit = farthest(jnp.result_type(array))
    return jnp.where(jnp.isinf(array), jnp.copysign(limit, array), array)


def as_columns(array: Array, axes: Sequence[int]) -> Array:
    """`axes` down the columns, and the others across."""
    moved = jnp.moveaxis(array, tuple(axes), tuple(range(len(axes))))
    return moved.reshape(-1, max(jnp.size(moved[(0,) * len(axes)]), 1))


def larger(a: Array, b: Array, kink: Kink) -> Array:
    pair = a.reshape(1, -1), b.reshape(1, -1)
    return kink(pair[0] - pair[1], pair)
