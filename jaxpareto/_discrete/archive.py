"""Which points are nondominated beyond doubt, and an even choice among them."""

from bisect import bisect_left

import moocore
import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.cover import ends_first, thin

_BISECTIONS = 14  # For the spacing along a curve.


def is_proper(f: np.ndarray, noise: Values) -> np.ndarray:
    """Marks the nondominated rows, and of repeats the first. Values within the `noise` are tied.

    Two assignments often share one objective's value exactly, and rounding must not save the worse.
    """
    if not len(f):
        return np.zeros(0, bool)
    order, ranks = np.argsort(f, axis=0), np.zeros(f.shape)
    rising, noise = (np.take_along_axis(a, order, 0) for a in (f, np.broadcast_to(noise, f.shape)))
    is_apart = np.diff(rising, axis=0, prepend=-np.inf) > noise
    # Ties must not chain, or a long run of short steps would be one value.
    firsts = np.maximum.accumulate(np.where(is_apart, rising, -np.inf), axis=0)
    steps = np.floor((rising - firsts) / np.where(noise > 0, noise, np.inf) / 2)
    is_apart |= np.diff(steps, axis=0, prepend=0) > 0
    np.put_along_axis(ranks, order, np.cumsum(is_apart, axis=0), 0)
    return moocore.is_nondominated(f) & moocore.is_nondominated(ranks, keep_weakly=True)


def evenly(z: np.ndarray, count: int) -> np.ndarray:
    """The rows of `count` nondominated points that lie far apart, with the ends, in order."""
    order = np.lexsort(z.T[::-1])
    if len(z) <= count:
        return order
    z = z[order]
    if z.shape[1] != 2 or count <= 2:
        return order[np.sort(ends_first(z, count))]
    # Halving the largest holes would leave some twice as wide as others. So walk in equal strides.
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(z, axis=0), axis=1))).tolist()
    short, long = 0.0, 2 * arc[-1] / (count - 1)
    for _ in range(_BISECTIONS):
        middle = (short + long) / 2
        short, long = (
            (middle, long) if len(_strides(arc, middle, count)) > count else (short, middle)
        )
    rows = [*_strides(arc, long, count)[:-1][: count - 1], len(arc) - 1]
    return order[np.sort(thin(z, count, np.array(rows)))]


def _strides(arc: list[float], length: float, most: int) -> list[int]:
    """Each ends at the point nearest to its length, so that a gap's near rim is not skipped."""
    rows = [0]
    while rows[-1] < len(arc) - 1 and len(rows) <= most:
        goal = arc[rows[-1]] + length
        row = bisect_left(arc, goal, rows[-1] + 1, len(arc) - 1)
        rows.append(row - (row - 1 > rows[-1] and goal - arc[row - 1] < arc[row] - goal))
    return rows
