"""The kinds of `data`, behind one interface.

The host makes a `Feed` of many steps at once, and a compiled loop turns each entry into a batch.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from itertools import groupby, islice, repeat
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._training.network import on_device, stacked

_MOST_STEPS, _MOST_BYTES = 1024, 2**24  # In a feed: enough to hide the cost of a call from Python.
_ROW_BYTES = 64  # Allowed for each row number in a feed, with the copies that shuffling makes.
_MOST_STACKED = 32  # Batches of a loader in a feed. A short feed is padded to this.
_SAMPLE_ROWS = 2**14  # A mean over so many is good to 1% of one row's deviation.
_SAMPLE_BATCHES = 16, 256  # Enough to tell their noise, and few beside the steps of a run.
_MOST_KEPT, _ENDLESS = 2**28, 2048  # Bytes of a loader, and batches of one that has no length.


class Feed(NamedTuple):
    entries: PyTree  # Along a leading axis, the first `used` are batches, and the rest padding.
    used: int
    rows: int = 1  # In each batch.


class Batches:
    """This base has the same arguments at each step: none, or all the data."""

    room = _MOST_STEPS

    def __init__(self, *batch: PyTree) -> None:
        self._batch = batch
        self.sample = [Feed(None, 1)]  # Fixed batches, like those of the steps.

    def fetch(self, entry: PyTree) -> tuple[PyTree, ...]:
        """The objectives' arguments, inside the compiled loop."""
        return self._batch

    def take(self, steps: int) -> Iterator[Feed]:
        for done in range(0, steps, self.room):
            yield self._feed(min(self.room, steps - done))

    def whole(self, fits: Callable[[PyTree], bool]) -> tuple["Batches", Iterable[Feed]] | None:
        """All the data, unless `sample` stands for it. `fits` tells if a batch can be evaluated."""
        return None

    def _feed(self, count: int) -> Feed:
        return Feed(None, count)


class Rows(Batches):
    """A pytree of arrays, shuffled anew for each pass."""

    def __init__(self, data: PyTree, size: int, rng: np.random.Generator) -> None:
        self._data, self._size, self._rng = data, size, rng
        self._length, self._order = rows_of(data), np.zeros(0, int)
        self.room = int(np.clip(_MOST_BYTES // (_ROW_BYTES * size), 1, _MOST_STEPS))
        # Whole passes, if there is room for one, leave no error of sampling.
        count = _sample_count(size) // 4
        passes = count * size // self._length
        self.sample = list(self.take(math.ceil(passes * self._length / size) or count))
        self._order = self._order[:0]

    def fetch(self, entry: Array) -> tuple[PyTree, ...]:
        return (jax.tree.map(lambda column: _gather(column, entry), self._data),)

    def whole(self, fits: Callable[[PyTree], bool]) -> tuple[Batches, Iterable[Feed]]:
        if fits(self._data):
            return (everything := Batches(self._data)), everything.sample
        rows = np.arange(self._length, dtype=np.int32)
        full, rest = np.split(rows, [len(rows) - len(rows) % self._size])
        parts = full.reshape(-1, self._size), rest[None]
        return self, [Feed(part, *part.shape) for part in parts if part.size]

    def _feed(self, count: int) -> Feed:
        needed = count * self._size
        if (passes := math.ceil((needed - len(self._order)) / self._length)) > 0:
            rows = np.tile(np.arange(self._length), (passes, 1))  # int32 shuffles half as fast.
            self._order = np.append(self._order, self._rng.permuted(rows, axis=1, out=rows))
        entries = np.zeros((self.room, self._size), np.int32)
        entries.ravel()[:needed], self._order = self._order[:needed], self._order[needed:]
        return Feed(entries, count, self._size)


class Stream(Batches):
    """A JAX function from a PRNG key to a batch."""

    def __init__(self, draw: Callable[[Array], PyTree], rng: np.random.Generator) -> None:
        self._draw, self._rng = draw, rng
        self.sample = list(self.take(_sample_count(rows_of(jax.eval_shape(self.fetch, 0)))))

    def fetch(self, entry: Array) -> tuple[PyTree, ...]:
        return (self._draw(jax.random.key(entry)),)

    def _feed(self, count: int) -> Feed:
        entries = np.zeros(self.room, np.uint32)
        entries[:count] = self._rng.integers(2**32, size=count)
        return Feed(entries, count)


class Loader(Batches):
    """Anything that gives batches each time that it is iterated, with or without an end."""

    def __init__(self, loader: Iterable[PyTree], endless: int = _ENDLESS) -> None:
        self._loader, self._kept, self._is_kept_whole, size = loader, [], False, 0
        for batch in map(as_arrays, loader):
            self._kept.append(jax.tree.map(_own, batch))
            size += _bytes(batch)
            if size > _MOST_KEPT or (len(self._kept) >= endless and not isinstance(loader, Sized)):
                break
        else:
            self._is_kept_whole = True
        if not self._kept:
            raise ValueError("data gives no batches.")
        self.room = int(np.clip(_MOST_BYTES * len(self._kept) // max(size, 1), 1, _MOST_STACKED))
        every = math.ceil(len(self._kept) / _sample_count(rows_of(self._kept[0])))
        self.sample, self._batches = list(self._feeds(self._kept[::every])), self._for_ever()

    def fetch(self, entry: PyTree) -> tuple[PyTree, ...]:
        return (entry,)

    def take(self, steps: int) -> Iterator[Feed]:
        return self._feeds(islice(self._batches, steps))

    def whole(self, fits: Callable[[PyTree], bool]) -> tuple[Batches, Iterable[Feed]] | None:
        kept, self._kept = self._kept, []
        if not self._is_kept_whole:
            return (self, self) if isinstance(self._loader, Sized) else None
        if _can_join(kept) and fits(data := jax.tree.map(_joined, *kept)):
            return (everything := Batches(data)), everything.sample
        return self, list(self._feeds(kept))

    def __iter__(self) -> Iterator[Feed]:
        """One pass."""
        return self._feeds(map(as_arrays, self._loader))

    def _for_ever(self) -> Iterator[PyTree]:
        while True:
            batch = None
            for batch in self._loader:
                yield as_arrays(batch)
            if batch is None:
                raise ValueError("data gave no batches when it was iterated again.")

    def _feeds(self, batches: Iterable[PyTree]) -> Iterator[Feed]:
        """A loader may fill the same memory again, so each batch is copied as it comes."""
        for _, alike in groupby((jax.tree.map(_own, each) for each in batches), shapes_of):
            while some := list(islice(alike, self.room)):
                padded = some + some[-1:] * (self.room - len(some))
                entries = jax.tree.map(lambda *column: stacked(list(column)), *padded)
                yield Feed(entries, len(some), rows_of(some[0]))


def drawn_by(draw: Callable[[Array], PyTree], rng: np.random.Generator) -> Batches:
    """A function that draws with NumPy runs in Python. Traced, it would give one batch for ever."""
    with suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        traced = jax.make_jaxpr(draw)(jax.random.key(0)).jaxpr
        read = [*traced.outvars, *(var for eqn in traced.eqns for var in eqn.invars)]
        if any(var is traced.invars[0] for var in read):
            return Stream(draw, rng)
    return Loader(
        (draw(jax.random.key(rng.integers(2**31))) for _ in repeat(0)), _SAMPLE_BATCHES[1]
    )


def as_arrays(data: PyTree) -> PyTree:
    """Tables and other libraries' tensors become NumPy's arrays."""

    def convert(leaf: object) -> Any:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if isinstance(array, np.ndarray) and array.dtype.kind in "OSUMm":
            raise TypeError(f"data must hold arrays of numbers, not {leaf!r:.60}.")
        return array

    return jax.tree.map(convert, data)


def shapes_of(tree: PyTree) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def rows_of(batch: PyTree) -> int:
    return max([1, *(leaf.shape[0] for leaf in jax.tree.leaves(batch) if leaf.shape)])


def _sample_count(rows: int) -> int:
    return int(np.clip(_SAMPLE_ROWS // rows, *_SAMPLE_BATCHES))


def _bytes(batch: PyTree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(batch))


def _own(leaf: Any) -> Any:
    return leaf if isinstance(leaf, Array) else leaf.copy()


def _can_join(batches: list[PyTree]) -> bool:
    """Whether all are rows of the same columns."""
    columns = set()
    for leaves, structure in map(jax.tree.flatten, batches):
        if {leaf.shape[:1] for leaf in leaves} != {(rows_of(leaves),)}:
            return False
        columns.add((structure, *(leaf.shape[1:] for leaf in leaves)))
    return len(columns) == 1


def _joined(*parts: Any) -> Array:
    if getattr(parts[0], "committed", False):
        return jax.numpy.concatenate(parts)
    return on_device(np.concatenate(parts))


def _gather(column: Array, rows: Array) -> Array:
    """The batch is sharded as the data is, if its rows can be shared out."""
    sharding = column.sharding
    if not isinstance(sharding, jax.NamedSharding):
        return column.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if len(rows) % (len(column) // sharding.shard_shape(column.shape)[0]):
        sharding = sharding.update(spec=jax.P(None, *sharding.spec[1:]))
    if sharding.mesh.explicit_axes:
        return column.at[rows].get(out_sharding=sharding)
    return jax.lax.with_sharding_constraint(column[rows], sharding)
