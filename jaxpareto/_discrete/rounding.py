"""Move solved points by less than their error, so that the inequalities hold as evaluated.

A share that is switched off must be 0, and not 1e-14: users count the ones that are not.
"""

import numpy as np

from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._numerics.precision import ROUNDING, promised_accuracy
from jaxpareto._placement.even.points import Points

_TRIES, _GROWTH = 6, 4  # The margin starts at the constraint's rounding error, and grows so.
_DUST = 0.1  # Of the accuracy. A variable this near to a bound is put on it.


def within_inequalities(evaluator: Evaluator, points: Points) -> Points:
    """One that cannot be moved so stays as it is, within the promised accuracy."""
    m, eq, free = evaluator.m, evaluator.ranked.equalities, evaluator.lattice.continuous
    if not len(rows := np.flatnonzero(points.is_usable & np.any(points.ineq > 0, axis=1))):
        return points
    dtype, x = evaluator.ranked.start.dtype, points.x[rows]
    sizes = np.abs(points.usable.x).max(axis=0)
    sizes = np.where(sizes > promised_accuracy(dtype) * sizes[free].max(), sizes, sizes[free].max())
    for side in evaluator.ranked.bounds or ():
        is_dust = np.abs(x - np.asarray(side)) <= _DUST * promised_accuracy(dtype) * sizes
        x[:, free] = np.where(is_dust, side, x)[:, free]
    x = np.array(
        [
            _projected(evaluator, each, points.ineq[row], sizes)
            for each, row in zip(x, rows, strict=True)
        ]
    )
    values = evaluator.values(x)
    moved = points.take(rows).replace(x=x, f=values[:, :m], constraints=values[:, m:])
    is_inside = np.all(values[:, m + eq :] <= 0, axis=1) & np.isfinite(values).all(axis=1)
    is_inside &= np.all(np.abs(x - points.x[rows]) <= promised_accuracy(dtype) * sizes, axis=1)
    return points.put(rows[is_inside], moved.take(is_inside))


def _projected(
    evaluator: Evaluator, x: np.ndarray, highest: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The least move that keeps the equalities. It leaves variables on bounds and zeros alone."""
    m, eq, dtype = evaluator.m, evaluator.ranked.equalities, evaluator.ranked.start.dtype
    low, high = evaluator.ranked.bounds or ()
    free = evaluator.lattice.continuous
    free = free[(x > low)[free] & (x < high)[free] & (x[free] != 0)]
    values, slopes = evaluator.slopes(x, free, sizes[free])
    values, slopes = values[m:], (slopes * sizes[free, None]).T[m:]
    lengths = np.abs(slopes).sum(axis=1)
    margins = ROUNDING * np.finfo(dtype).eps * lengths * (np.arange(len(values)) >= eq)
    is_held = np.append(np.ones(eq, bool), highest > -promised_accuracy(dtype) * lengths[eq:] / 10)
    is_held &= lengths > 0
    for _ in range(_TRIES):
        if not np.any((values + margins / 2)[eq:][is_held[eq:]] > 0):
            break
        excess = np.where(np.arange(len(values)) < eq, 0, np.maximum(values + margins, 0))
        step = np.linalg.lstsq((slopes / lengths[:, None])[is_held], (excess / lengths)[is_held])[0]
        x = x.copy()
        x[free] = np.clip(x[free] - step * sizes[free], low[free], high[free]).astype(dtype)
        values = evaluator.values(x[None])[0, m:]
        margins *= np.where(values > 0, _GROWTH, 1)
    return x
