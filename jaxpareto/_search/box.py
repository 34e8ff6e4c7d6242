"""Where to sample: within the bounds, and where there are none, around what has been seen."""

from typing import NamedTuple

import numpy as np

from jaxpareto._problem.problem import Problem

OFF_THE_BOUNDS = 1e-5  # Of the box. A slope may be infinite on a bound, so no solve starts there.
_AS_INFINITE = 1e8  # A bound this many times the size of x stands for none.
_AROUND = 2  # Without a bound, the box reaches this many times as far as the points have ranged.
_UNMOVED = 1e-3  # A variable that has ranged this little beside the others borrows their range.


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    is_given: bool  # Whether it is just the bounds.

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.low + self.width * rng.random((count, len(self.low)))

    def draw_evenly(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """A Latin hypercube. `scipy.stats` would take longer to import than a whole search."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self.low), 1)), axis=1).T
        return self.low + self.width * (strata + rng.random(strata.shape)) / count

    def clip(self, x: np.ndarray, margin: float = 0.0) -> np.ndarray:
        return np.minimum(
            np.maximum(x, self.low + margin * self.width), self.high - margin * self.width
        )


def box_around(problem: Problem, seen: np.ndarray) -> Box:
    lower, upper = np.asarray(problem.bounds or [[-np.inf], [np.inf]], np.float64)
    seen = np.clip(seen, lower, upper)
    low, high = seen.min(axis=0), seen.max(axis=0)
    reach = np.maximum(high - low, np.maximum(high, -low))
    reach = _AROUND * np.where(reach > _UNMOVED * reach.max(), reach, reach.max() or 1)
    is_given = upper - lower < _AS_INFINITE * max(reach.max(), 1)
    margin = np.where(is_given, np.inf, reach)
    return Box(
        np.maximum(low - margin, lower), np.minimum(high + margin, upper), bool(is_given.all())
    )
