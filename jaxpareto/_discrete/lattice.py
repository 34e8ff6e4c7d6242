"""The values that the discrete variables may take, and the steps between them.

The search knows a discrete variable by its rank among its values: 0, 1, 2, ... A row of x with
ranks in those columns is *ranked*. Its ranks are its *assignment*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpareto._problem.problem import Problem

# Of so few values each is a step away, as the rows of a table need be in no order.
_FEW_VALUES = 16
_EDGE = 0.499  # Samples reach this far past the last rank, so that it is as likely as the others.


@dataclass(frozen=True, eq=False)
class Lattice:
    width: int  # Of x.
    columns: np.ndarray  # Of the discrete variables, in order.
    counts: np.ndarray  # Of each one's values.
    least: np.ndarray  # Each one's first value. An integer's follow in steps of one.
    catalogues: dict[int, np.ndarray]  # Rising values, by column.

    @cached_property
    def continuous(self) -> np.ndarray:
        return np.delete(np.arange(self.width), self.columns)

    @property
    def size(self) -> int:
        """The number of assignments."""
        return math.prod(self.counts.tolist())

    def ranked(self, x: np.ndarray) -> np.ndarray:
        """Rows of the user's values. One between two allowed values gets a rank between theirs."""
        ranks = np.array(x, np.float64)
        ranks[:, self.columns] = np.clip(ranks[:, self.columns] - self.least, 0, self.counts - 1)
        for column, values in self.catalogues.items():
            ranks[:, column] = np.interp(x[:, column], values, range(len(values)))
        return ranks

    def assignments(self, x: np.ndarray) -> np.ndarray:
        return np.rint(x[:, self.columns]).clip(0, self.counts - 1)

    def assigned(self, x: np.ndarray, assignments: np.ndarray | float) -> np.ndarray:
        x = np.array(x, np.float64)
        x[:, self.columns] = assignments
        return x

    def snapped(self, x: np.ndarray) -> np.ndarray:
        return self.assigned(x, self.assignments(x))

    def both_ways(self, x: np.ndarray) -> np.ndarray:
        """Each row at its nearest assignment. Then those between two, rounded up and down."""
        between = x[np.any(x != self.snapped(x), axis=1)]
        ranks = between[:, self.columns]
        rounded = (self.assigned(between, way(ranks)) for way in (np.ceil, np.floor))
        return np.vstack([self.snapped(x), *rounded])

    def values(self, x: np.ndarray) -> np.ndarray:
        """Ranked rows as the user's functions take them."""
        x = self.snapped(x)
        found = self.assigned(x, x[:, self.columns] + self.least)
        for column, values in self.catalogues.items():
            found[:, column] = values[x[:, column].astype(int)]
        return found

    def keys(self, x: np.ndarray) -> np.ndarray:
        """A hash of each row's assignment. That of a sum is the sum of the hashes."""
        return x[:, self.columns].astype(np.int64) @ self.multipliers

    @cached_property
    def multipliers(self) -> np.ndarray:
        limits = np.iinfo(np.int64)
        return np.random.default_rng(0).integers(limits.min, limits.max, len(self.columns))

    def in_ranks(self, problem: Problem) -> Problem:
        """With the start and the bounds of ranked rows, for those who read only these."""
        sides = problem.bounds or (-np.inf, np.inf)
        low, high = (np.broadcast_to(side, (1, self.width)) for side in sides)
        low, high = self.assigned(low, -_EDGE), self.assigned(high, self.counts - 1 + _EDGE)
        start = self.snapped(self.ranked(np.asarray(problem.start)[None])).clip(low, high)
        start, low, high = (a[0].astype(problem.start.dtype) for a in (start, low, high))
        return replace(problem, start=start, bounds=(low, high))

    def every(self, most: int) -> Iterator[np.ndarray]:
        """All assignments, in blocks of at most so many."""
        inner = int(np.searchsorted(np.cumprod(self.counts, dtype=float), most, side="right"))
        block = _counted(np.arange(math.prod(self.counts[:inner].tolist())), self.counts[:inner])
        rest, step = self.size // len(block), most // len(block)
        for first in range(0, rest, step):
            outer = _counted(np.arange(first, min(first + step, rest)), self.counts[inner:])
            yield np.hstack([np.tile(block, (len(outer), 1)), np.repeat(outer, len(block), axis=0)])

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = [
            np.arange(1, count)
            if count <= _FEW_VALUES
            else 2 ** np.arange(math.log2(count - 1) + 1)
            for count in self.counts
        ]
        variables = np.repeat(np.arange(len(lengths)), list(map(len, lengths)))
        return np.tile(variables, 2), np.concatenate([*lengths, *(-a for a in lengths)]).astype(int)

    def moves(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ways to change one variable of a ranked row: which, and by how many steps.

        Among many values the lengths double, so that any is reached in a few moves.
        """
        variables, lengths = self._moves
        ranks = x[self.columns[variables]] + lengths
        is_allowed = (ranks >= 0) & (ranks < self.counts[variables])
        return variables[is_allowed], lengths[is_allowed]

    def moved(self, x: np.ndarray, variables: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """A row for each move. x is one row for all, or one for each."""
        rows = np.array(np.broadcast_to(x, (len(variables), self.width)))
        rows[np.arange(len(rows)), self.columns[variables]] += lengths
        return rows

    def crosses(self, x: np.ndarray, mates: np.ndarray) -> np.ndarray:
        """Rows like x, with a mate's assignment but for one variable. None is a move from x."""
        steps = np.unique(self.assignments(mates), axis=0) - x[self.columns]
        steps = steps[np.count_nonzero(steps, axis=1) > 2]
        which, kept = np.nonzero(steps)
        rows = self.assigned(np.tile(x, (len(which), 1)), x[self.columns] + steps[which])
        return self.moved(rows, kept, -steps[which, kept])


def first_of_each(keys: np.ndarray) -> np.ndarray:
    """The rows at which each key first appears, in order."""
    return np.sort(np.unique(keys, return_index=True)[1])


def _counted(numbers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Their digits, where each place has its own base."""
    return numbers[:, None] // (np.cumprod(counts) // counts) % counts
