"""What a curve and a surface both do for `spread`."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.ends import Loss
from jaxpareto._placement.even.points import Points

_NEIGHBOURS = (
    3  # The most, per objective. It is fixed, so that fronts of one length have one shape.
)


class Placed(NamedTuple):
    points: Points
    piece: np.ndarray  # For each point, the connected part of the front that it lies on, or -1.
    pairs: np.ndarray  # Of rows between which the front runs, on one branch.
    losses: list[Loss]

    @property
    def neighbours(self) -> np.ndarray:
        """For each point, the rows that it is paired with, and then -1."""
        own, other = np.unique(np.vstack([self.pairs, self.pairs[:, ::-1]]), axis=0).T
        ranks = np.arange(len(own)) - np.searchsorted(own, own)
        table = np.full((len(self.points), _NEIGHBOURS * self.points.f.shape[1]), -1, np.int32)
        fits = ranks < table.shape[1]
        table[own[fits], ranks[fits]] = other[fits]
        return table

    def take(self, rows: np.ndarray) -> "Placed":
        """`rows` are distinct."""
        numbers = np.full(len(self.points), -1)
        numbers[rows] = np.arange(len(numbers[rows]))
        pairs = numbers[self.pairs]
        pairs = pairs[np.all(pairs >= 0, axis=1)]
        return Placed(self.points.take(rows), self.piece[rows], pairs, self.losses)

    @staticmethod
    def apart(points: Points) -> "Placed":
        return Placed(points, np.full(len(points), -1), np.zeros((0, 2), int), [])


class EmptyWindowError(Exception):
    """Holds the objectives of the whole front, and whether some of it was out of reach."""


class Placer(Protocol):
    chart: Chart

    @property
    def known(self) -> Points:
        """The solved points that are on the front, as far as it can tell."""

    @property
    def is_convex(self) -> bool:
        """Whether all that it has seen is one whole convex front."""

    def add(self, seeds: Points, runs: np.ndarray | None = None) -> None:
        """Follow the front from solved points. Those with the same number in `runs` are joined."""

    def is_news(self, f: np.ndarray, margin: float) -> np.ndarray:
        """Whether each row beats or extends the front by more than the `margin`."""

    def place(self, count: int) -> Placed: ...

    def narrow(self) -> None:
        """Keep only what lies within the limits, once the whole front has been placed."""
