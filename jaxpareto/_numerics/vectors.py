"""Reductions that compile to few kernels. A first call waits for about 10 ms a kernel."""

from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpareto._numerics.arrays import Namespace, PyTree, Values

State = TypeVar("State")


# Past this length, XLA's own reductions save more time by vectorising than they cost to compile.
_LONG = 4096
_FEW = 4  # More terms than this take longer to trace than a kernel does to compile.


def totals(sums: Sequence[Array] = (), largest: Sequence[Array] = ()) -> Sequence[Array]:
    """The sum of each of `sums`, then the largest size in each of `largest`, in one pass.

    The largest of some truth values says whether any is true.
    """
    vectors = [*sums, *(v if v.dtype == bool else lax.abs(v) for v in largest)]
    if not 0 < vectors[0].shape[-1] <= _LONG:
        added = [jnp.sum(vector, axis=-1, dtype=vector.dtype) for vector in sums]
        return added + [jnp.max(v, axis=-1, initial=v.dtype.type(0)) for v in vectors[len(sums) :]]
    zeros = [np.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(vectors, zeros, _reducer(len(sums)), [vectors[0].ndim - 1])


@cache  # A program is known by its reducers' identity, among the rest.
def _reducer(sums: int) -> Callable[[list[Array], list[Array]], list[Array]]:
    def reduce(left: list[Array], right: list[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [(lax.add if index < sums else lax.max)(*pair) for index, pair in pairs]

    return reduce


def measure(sums: dict[str, Array], largest: dict[str, Array] | None = None) -> SimpleNamespace:
    """`totals`, by name."""
    found = totals(list(sums.values()), list((largest or {}).values()))
    return SimpleNamespace(**dict(zip([*sums, *(largest or {})], found, strict=True)))


def once_if(condition: Array, function: Callable[[State], State], state: State) -> State:
    """A loop of one turn or none. Unlike `cond`, it copies no state, and `vmap` can skip it too."""
    turn = condition, state
    return lax.while_loop(lambda t: t[0], lambda t: (jnp.array(False), function(t[1])), turn)[1]


def combine(shares: Values, rows: Values) -> Array:
    """Σ sharesᵢ rowsᵢ. A few are added one by one, which needs no kernel of its own."""
    if not isinstance(rows, Array | np.ndarray):  # An operator has its own product.
        return shares @ rows
    if not 0 < len(rows) <= _FEW:
        return jnp.tensordot(jnp.asarray(shares), rows, 1)
    return sum((shares[i] * rows[i] for i in range(1, len(rows))), shares[0] * rows[0])


def gram(rows: Array, shares: Values) -> Array:
    """Σ sharesᵢ rowsᵢ rowsᵢᵀ."""
    if len(rows) > _FEW:
        return (rows.T * shares[None]) @ rows
    return combine(shares, rows[:, :, None] * rows[:, None, :])


def norm(vector: Array) -> Array:
    return lax.sqrt(totals([vector * vector])[0])


def largest(vector: Array) -> Array:
    return totals(largest=[vector])[0]


def everywhere(holds: Array) -> Array:
    return ~largest(~holds)


def unit(vector: Array) -> Array:
    length = norm(vector)
    return jnp.where((length > 0) & (length < jnp.inf), vector / length, 0)


def select(condition: Values, if_true: State, if_false: PyTree) -> State:
    """Between two pytrees. A condition with an axis chooses row by row."""

    def one(a: Array, b: Array) -> Array:
        shape = (*np.shape(condition), *[1] * (np.ndim(a) - np.ndim(condition)))
        return a if a is b or not np.size(a) else jnp.where(jnp.reshape(condition, shape), a, b)

    return jax.tree.map(one, if_true, if_false)


def cheapest(n: int) -> Namespace:
    """For `n` fixed numbers. A few are cheaper to hold as constants than to compute."""
    return np if n <= _LONG else jnp


def irregular(n: int, dtype: DTypeLike, xp: Namespace | None = None) -> Array:
    """Fixed numbers in (-1, 1) that share no symmetry with any problem."""
    xp = xp or cheapest(n)
    index = xp.arange(1, n + 1, dtype=dtype)
    return xp.sin(index * xp.sqrt(index + 1))


def irregular_signs(n: int, dtype: DTypeLike) -> Array:
    """The same between a half and one in size."""
    numbers = irregular(n, dtype)
    return (numbers + cheapest(n).sign(numbers)) / 2


def finite(values: Array) -> Array:
    """With zeros for NaN and infinity."""
    return jnp.where(jnp.isfinite(values), values, 0)
