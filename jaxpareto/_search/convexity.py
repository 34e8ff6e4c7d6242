"""Tell from a few segments that a problem is not convex. A convex one has no other branch."""

import numpy as np

from jaxpareto._search.box import Box
from jaxpareto._search.sampler import Sampler, Samples

_SHORTEST = 1e-3  # Of a segment, as a share of the box. A long one would step over ripples.
# A bulge counts if it passes this power of the precision, as a share of the values about it.
_NOISE = 0.6


def look_along_segments(
    sampler: Sampler, box: Box, rng: np.random.Generator, eps: float
) -> tuple[Samples, bool]:
    """One batch of samples, and whether a function lies above a chord among them."""
    count, n = sampler.size // 3, len(box.low)
    first = box.draw(rng, count)
    move = (box.draw(rng, count) - first) * _SHORTEST ** (rng.random((count, 1)) ** 2)
    # Along one variable, the others' curvature can hide nothing.
    move[::2] *= np.arange(n) == rng.integers(n, size=(len(move[::2]), 1))
    x = np.vstack([first, first + move / 2, first + move])
    values = sampler.values(x)
    start, middle, end = values.reshape(3, count, -1)
    size = np.abs(start) + np.abs(end)
    size += np.sort(np.where(np.isfinite(size), size, 0), axis=0)[count // 2]  # Terms may cancel.
    bulges = 2 * middle - start - end > eps**_NOISE * size
    has_hole = np.isfinite(start + end) & ~np.isfinite(middle)
    return sampler.samples(x, values), bool(np.any(bulges | has_hole))
