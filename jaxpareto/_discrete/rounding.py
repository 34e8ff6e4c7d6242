"""Move solved points by less than their error, so that the inequalities hold as evaluated.

A share that is switched off must be 0, and not 1e-14: users count the ones that are not.
"""

import numpy as np

from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._numerics.precision import ROUNDING, promised_accuracy
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.points import Points

_TRIES, _GROWTH = 6, 4  # The margin starts at the constraint's rounding error, and grows so.
_DUST = 0.1  # Of the accuracy. A variable this near to zero or a bound is put there.


def within_inequalities(evaluator: Evaluator, points: Points, chart: Chart) -> Points:
    """One that cannot be moved so stays as it is, within the promised accuracy."""
    m, eq, free = evaluator.m, evaluator.ranked.equalities, evaluator.lattice.continuous
    if not len(rows := np.flatnonzero(points.is_usable & np.any(points.ineq > 0, axis=1))):
        return points
    before, accuracy = points.take(rows), promised_accuracy(evaluator.ranked.start.dtype)
    x, sizes = before.x.copy(), np.abs(points.usable.x).max(axis=0)
    # A variable that is nowhere more than dust has no size of its own.
    others = np.minimum(evaluator.box.width, sizes[free].max())
    sizes = np.where(sizes > accuracy * others, sizes, others)
    for place in (0.0, *(evaluator.ranked.bounds or ())):
        is_dust = np.abs(x - np.asarray(place)) <= _DUST * accuracy * sizes
        x[:, free] = np.where(is_dust, place, x)[:, free]
    x = np.array([_projected(evaluator, *each, sizes) for each in zip(x, before.ineq, strict=True)])

    values = evaluator.values(x)
    after = before.replace(x=x, f=values[:, :m], constraints=values[:, m:])
    changes = np.hstack([
        (x - before.x)[:, free] / sizes[free].clip(np.finfo(float).tiny),
        (after.f - before.f) / (chart.units(before.f) + np.abs(before.f)),
        (after.constraints - before.constraints)[:, :eq] / evaluator.usual[:eq],
    ])  # fmt: skip
    is_good = np.all(after.constraints[:, eq:] <= 0, axis=1) & chart.axes.contains(after.f)
    is_good &= np.all(np.abs(changes) <= accuracy, axis=1)
    return points.put(rows[is_good], after.take(is_good))


def _projected(
    evaluator: Evaluator, x: np.ndarray, highest: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The least move that keeps the equalities. It leaves variables on bounds and zeros alone."""
    m, eq, dtype = evaluator.m, evaluator.ranked.equalities, evaluator.ranked.start.dtype
    low, high = np.asarray(evaluator.ranked.bounds)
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
