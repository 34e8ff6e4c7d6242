"""Follow sorted values to their users, to learn which of them are told apart.

A sum over a run of ranks needs only that run's sum. A maximum, or a limit on all of them, needs
only an end: the rest are implied by it.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpareto._jaxpr.graph import Node, Value
from jaxpareto._jaxpr.moves import places_in, sources
from jaxpareto._jaxpr.structure import MOVES

_REARRANGING = {*MOVES, "concatenate", "stack", "split", "unstack"}
_RISING = {"exp", "expm1", "log", "log1p", "sqrt", "tanh", "logistic"}
_SMOOTH = {*_RISING, "add", "sub", "mul", "div", "neg", "rsqrt", "pow", "integer_pow", "square"}
_SMOOTH |= {"convert_element_type"}
_FIRST, _LAST = frozenset([0]), frozenset([-1])


class _Copy(NamedTuple):
    """A value each of whose entries is a function of one sorted value, the same for every rank."""

    value: Value
    places: np.ndarray  # 1 + line × length + rank, where rank 0 is the largest. 0 for others.
    # The ends of a line at which its largest and its least entry may lie. Empty if anywhere.
    largest: frozenset[int] = _FIRST
    least: frozenset[int] = _LAST
    is_linear: bool = True


class Readers:
    """Of `value`, which has `ranks` along an axis. `limits` are the results that are ≤ 0."""

    def __init__(
        self, value: Value, axis: int, ranks: np.ndarray, limits: Collection[Value],
        skipped: Collection[Node] = (),
    ) -> None:  # fmt: skip
        self.cuts: set[int] = set()  # The places between ranks that some user needs.
        # For a maximum or a minimum, and for a limit, the entries that never decide it.
        self.implied: dict[Node | Value, np.ndarray] = {}
        self._limits, self._skipped, self._length = limits, skipped, len(ranks) + 1
        shape = np.moveaxis(np.empty(value.aval.shape, bool), axis, -1).shape
        lines = np.arange(value.aval.size // len(ranks)).reshape(*shape[:-1], 1)
        self._follow(_Copy(value, np.moveaxis(1 + lines * self._length + ranks, -1, axis)))

    def _follow(self, copy: _Copy) -> None:
        if not copy.places.any():
            return
        for user in dict.fromkeys(copy.value.users):
            if user in self._skipped:
                continue
            if user.name == "reduce_sum" and copy.is_linear:
                self._sum(copy.places, _cells(user))
            elif user.name == "reduce_max" and copy.largest:
                self._extreme(user, copy.places, _cells(user), copy.largest)
            elif user.name == "reduce_min" and copy.least:
                self._extreme(user, copy.places, _cells(user), copy.least)
            elif user.name == "result" and copy.value in self._limits and copy.largest:
                self._extreme(copy.value, copy.places, 0 * copy.places, copy.largest)
            elif user.name in _REARRANGING:
                given = {v: np.zeros(v.aval.shape, int) for v in user.inputs}
                moved = sources(user, given | {copy.value: copy.places}, lambda v: v.known)
                for value, places in zip(user.outputs, moved, strict=True):
                    self._follow(copy._replace(value=value, places=places))
            elif (mapped := self._mapped(copy, user) or self._sorted(copy, user)) is not None:
                self._follow(mapped)
            else:
                self._each(copy.places)

    def _mapped(self, copy: _Copy, user: Node) -> _Copy | None:
        """Through an operation on each entry that keeps what is known of their order."""
        name, others = user.name, [v for v in user.inputs if v is not copy.value]
        is_square = name == "square" or (name == "integer_pow" and user.eqn.params["y"] == 2)
        is_unary = is_square or name in (*_RISING, "abs", "neg", "convert_element_type")
        is_divided = name == "div" and user.inputs[0] is copy.value
        if not (is_unary or (len(others) == 1 and (is_divided or name in ("add", "sub", "mul")))):
            return None
        places = np.broadcast_to(copy.places, user.out.aval.shape)
        is_real = jnp.issubdtype(user.out.aval.dtype, jnp.floating)
        if not is_real or not all(self._is_even(other, places) for other in others):
            return None
        copy = copy._replace(value=user.out, places=places)
        either = copy.largest | copy.least if copy.largest and copy.least else frozenset()
        if name == "neg" or (name == "sub" and user.inputs[0] in others):
            return copy._replace(largest=copy.least, least=copy.largest)
        if name in ("mul", "div"):  # The factor is an argument, and may have either sign.
            return copy._replace(largest=either, least=either)
        if is_square or name == "abs":
            return copy._replace(largest=either, least=frozenset(), is_linear=False)
        return copy._replace(is_linear=copy.is_linear and name not in _RISING)

    def _sorted(self, copy: _Copy, user: Node) -> _Copy | None:
        """Through a second sort of each line, which only puts it in a known order."""
        if user.name not in ("sort", "top_k") or len(user.inputs) > 1 or not copy.places.all():
            return None
        axis = ranked_axis(user)
        if len(copy.largest) != 1 or np.ptp((copy.places - 1) // self._length, axis).any():
            return None
        places = np.sort(copy.places, axis)
        places = (
            np.flip(places, axis) if (copy.largest == _FIRST) == (user.name == "sort") else places
        )
        kept = places.take(range(user.out.aval.shape[axis]), axis)
        return copy._replace(value=user.out, places=kept)

    def _is_even(self, other: Value, places: np.ndarray) -> bool:
        """Whether it has one value for all the ranks of a line."""
        numbers = places_in(other)
        if other.node and other.source == "broadcast_in_dim":
            small = other.node.inputs[0]
            (numbers,) = sources(other.node, {small: places_in(small)}, lambda v: v.known)
        numbers, lines = np.broadcast_to(numbers, places.shape)[places > 0], self._split(places)[0]
        return len(np.unique(lines)) == len(np.unique(lines * other.aval.size + numbers))

    def _split(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lines and the ranks of the entries that have any."""
        return np.divmod(places[places > 0] - 1, self._length)

    def _each(self, places: np.ndarray) -> None:
        ranks = np.unique(self._split(places)[1])
        self.cuts |= {*ranks.tolist(), *(ranks + 1).tolist()}

    def _sum(self, places: np.ndarray, cells: np.ndarray) -> None:
        """A cut lies wherever a rank is counted more or less often than the one before."""
        keys = (cells * (places.max() // self._length + 1) * self._length + places - 1)[places > 0]
        edges, index = np.unique([keys, keys + 1], return_inverse=True)
        steps = np.bincount(index.ravel(), np.repeat([1, -1], len(keys)))
        self.cuts |= set((edges[steps != 0] % self._length).tolist())

    def _extreme(
        self, key: Node | Value, places: np.ndarray, cells: np.ndarray, ends: frozenset[int]
    ) -> None:
        lines, ranks = self._split(places)
        groups = np.unique(cells[places > 0] * (lines.max() + 1) + lines, return_inverse=True)[1]
        order = np.lexsort([ranks, groups])
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        is_end = np.zeros(len(ranks), bool)
        for end in ends:
            is_end[order[starts + end]] = True
        implied = np.zeros(places.shape, bool)
        implied[places > 0] = ~is_end
        self._each(np.where(implied, 0, places))
        if implied.any():
            self.implied[key] = implied | self.implied.get(key, False)


def ranked_axis(node: Node) -> int:
    """Of `sort` or `top_k`."""
    given = node.eqn.params
    return given.get("dimension", given.get("axis", -1)) % node.out.aval.ndim


def _cells(reduction: Node) -> np.ndarray:
    """For each entry of the operand, that of the result."""
    spread = np.expand_dims(places_in(reduction.out), tuple(reduction.eqn.params["axes"]))
    return np.broadcast_to(spread, reduction.inputs[0].aval.shape)


def symmetric_users(value: Value) -> list[Node]:
    """Those that begin a sum or product of one smooth function of all its last axis's entries.

    Such a function has no kink where two are equal.
    """
    shape, alike = value.aval.shape, {value}

    def is_alike(other: Value) -> bool:
        is_entrywise = other.node is not None and other.source in _SMOOTH
        if other in alike or other.aval.shape[-1:] in ((), (1,)):
            return True
        return is_entrywise and other.node is not None and all(map(is_alike, other.node.inputs))

    def is_symmetric(user: Node) -> bool:
        if user.name in ("reduce_sum", "reduce_prod"):
            return len(shape) - 1 in user.eqn.params["axes"]
        if user.name not in _SMOOTH or user.out.aval.shape != shape:
            return False
        alike.add(user.out)
        return all(map(is_alike, user.inputs)) and all(map(is_symmetric, user.out.users))

    return [user for user in dict.fromkeys(value.users) if is_symmetric(user)]
