"""What the two searches, with continuous variables and without, both do for a call."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.chart import Axes
from jaxpareto._placement.even.placer import Placed
from jaxpareto._placement.even.spread import Spread


class Wanted(NamedTuple):
    points: int
    axes: Axes
    starts: np.ndarray  # Ranked. The first is x0.
    roams: bool  # Whether to look everywhere, or only take steps from the starts.
    extra: int = 0  # Starts to draw.
    effort: float = 1.0  # As a multiple of the usual.


class Search(Protocol):
    @property
    def is_exhaustive(self) -> bool:
        """Whether it tries every assignment."""

    @property
    def work(self) -> Work: ...

    def run(self) -> Spread:
        """If no assignment is feasible, its points are the failures that came nearest."""

    def so_far(self) -> Placed:
        """For a run that was stopped: some of the best points, which no single step dominates."""
