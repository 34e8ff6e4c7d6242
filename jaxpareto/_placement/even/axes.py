"""The coordinates in which points are spaced evenly, and the part of the front that is wanted."""

from typing import NamedTuple

import numpy as np


class Axes(NamedTuple):
    """For objectives that are all minimised."""

    logs: np.ndarray  # 0 for a linear axis. Else the sign of the objective's values.
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def plain(m: int) -> "Axes":
        return Axes(np.zeros(m), np.full(m, -np.inf), np.full(m, np.inf))

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def chart(self, f: np.ndarray) -> np.ndarray:
        if not self.logs.any():
            return f
        return np.where(self.logs == 0, f, self.logs * np.log(self.logs * f))

    def values(self, chart: np.ndarray) -> np.ndarray:
        return np.where(self.logs == 0, chart, self.logs * np.exp(self.logs * chart))

    def slopes(self, f: np.ndarray) -> np.ndarray:
        """Of each objective, by its coordinate."""
        return np.where(self.logs == 0, 1, np.abs(f))

    def contains(self, f: np.ndarray) -> np.ndarray:
        return np.all((f >= self.low) & (f <= self.high) & np.isfinite(self.chart(f)), axis=-1)
