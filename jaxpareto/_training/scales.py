"""The sizes of the objectives, which make their units irrelevant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpareto._training.corrector import Model


class Scales(NamedTuple):
    """Those of batches differ from those of f for a loss that is no mean over rows."""

    ranges: np.ndarray  # Of f, on the front.
    batch: np.ndarray  # Of the batches' means, on the front.
    travel: np.ndarray  # The same, with the way there from the start.
    start: np.ndarray  # The batches' mean there.

    @staticmethod
    def at(start: Model) -> "Scales":
        """Before any training, only the values themselves tell."""
        ranges, batch = (np.where(a == 0, 1, abs(a)) for a in (start.f, start.mean))
        return Scales(ranges, batch, batch, start.mean)

    def over(self, models: Sequence[Model]) -> "Scales":
        """An objective that does not vary among the models keeps its scale."""
        if not models:
            return self
        found = np.ptp([[each.f, each.mean] for each in models], axis=0)
        ranges, batch = np.where(found.all(axis=0), found, [self.ranges, self.batch])
        travel = np.ptp([self.start, *(each.mean for each in models)], axis=0)
        return Scales(ranges, batch, np.maximum(travel, batch), self.start)

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Weights of the objectives as written, as weights of the scaled ones."""
        return weights * self.batch / (weights @ self.batch)[..., None]

    def in_batches(self, f: np.ndarray, near: Model) -> np.ndarray:
        return near.mean + (f - near.f) * self.batch / self.ranges
