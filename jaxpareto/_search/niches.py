"""Keep the best sample in each direction from the ideal point, dominated or not.

A dominated sample may be the only one near a piece of the front that is still to be found.
"""

import moocore
import numpy as np

from jaxpareto._search.sampler import Samples

_NICHES = 128  # About one for each point of a front.
_BEHIND = 0.05  # Directions are seen from this far behind the ideal, in ranges.
_TILT = 1e-3  # A sample that gains less than this for each unit it loses sets no end or range.
_COLLAPSED = 1e-2  # One turn shrinks a range by no more than this, as one sample may beat them all.


class Niches:
    def __init__(self, m: int) -> None:
        self._divisions = max(round(_NICHES ** (1 / max(m - 1, 1))), 2)
        self._key = np.sqrt(np.arange(m) + np.pi)
        self.scale: np.ndarray | None = None

    def best(self, samples: Samples, heeds_constraints: bool = True) -> np.ndarray:
        """The rows to keep. Those that no other feasible row dominates come twice."""
        rows = np.flatnonzero(samples.violation < np.inf)
        if not len(rows):
            return rows
        f, violation = samples.f[rows], samples.violation[rows] * heeds_constraints
        feasible = np.flatnonzero(violation == 0)
        leading = feasible if len(feasible) else np.arange(len(rows))
        leading = leading[moocore.is_nondominated(f[leading])]
        z = (f - f[leading].min(axis=0)) / self._rescale(f, leading)
        seen = np.maximum(z, 0) + _BEHIND
        niche = np.floor(self._divisions * seen / (seen @ np.ones(z.shape[1]))[:, None]) @ self._key
        is_behind = np.ones(len(rows), bool)
        is_behind[leading] = False
        order = np.lexsort((z @ np.ones(z.shape[1]), is_behind, violation, niche))
        kept = order[np.diff(niche[order], prepend=-1) != 0]
        ends = leading[best_for_each(z[leading])]
        return rows[np.concatenate([kept, ends, kept[~is_behind[kept]]])]

    def _rescale(self, f: np.ndarray, leading: np.ndarray) -> np.ndarray:
        if self.scale is None:
            spread = np.median(f, axis=0) - f.min(axis=0)
            self.scale = np.where(spread > 0, spread, 1)
        ranges = ranges_of(f[leading])
        self.scale = np.where(ranges > 0, np.maximum(ranges, _COLLAPSED * self.scale), self.scale)
        return self.scale


def tilted(scaled: np.ndarray, tilt: float = _TILT) -> np.ndarray:
    return scaled + tilt * scaled.sum(axis=1, keepdims=True)


def best_for_each(scaled: np.ndarray) -> np.ndarray:
    """The row that is best in each objective, with near ties decided by the others."""
    return np.argmin(tilted(scaled), axis=0)


def ranges_of(f: np.ndarray) -> np.ndarray:
    """Of the points that are not dominated, or nearly so."""
    for _ in range(2):  # The first ranges may be those of the very points to leave out.
        ranges = np.ptp(f, axis=0)
        f = f[moocore.is_nondominated(tilted((f - f[0]) / np.where(ranges > 0, ranges, 1)))]
    return np.ptp(f, axis=0)
