"""What a curve and a surface both do for `spread`."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.ends import Loss
from jaxpareto._placement.even.points import Points


class Placed(NamedTuple):
    points: Points
    piece: np.ndarray  # For each point, the connected part of the front that it lies on, or -1.
    branch: np.ndarray  # The same for parts along which x does not jump.
    losses: list[Loss]

    def take(self, rows: np.ndarray) -> "Placed":
        return Placed(self.points.take(rows), self.piece[rows], self.branch[rows], self.losses)

    def then(self, points: Points) -> "Placed":
        """With more points, of which nothing else is known."""
        piece, branch = (np.append(a, np.full(len(points), -1)) for a in (self.piece, self.branch))
        return Placed(self.points.then(points), piece, branch, self.losses)

    @staticmethod
    def apart(points: Points) -> "Placed":
        return Placed(points, np.full(len(points), -1), np.full(len(points), -1), [])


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
