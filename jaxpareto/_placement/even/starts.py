"""The first seeds of a front: from x0, or from an earlier front."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.chart import HOLDING, Axes, Chart
from jaxpareto._placement.even.cover import ends_first, thin
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.minima import minimum
from jaxpareto._placement.even.points import Aims, Points, Solve, normalised, run_together
from jaxpareto._result.mixtures import without_idle
from jaxpareto._result.status import Status

_FALLING_SHARPNESS = 4.0  # Enough to hold the centre in line with x0 where the sum has no minimum.
# Objectives that grow at different rates have another ratio at a far start. If it is off by this
# factor, the centre is as good as an end, and ties are broken in units that hide the whole front.
_MISJUDGED = 1e3
_OLD_NODES = 16  # Of an earlier front. Enough to interpolate a small change between them.

Descent = Callable[[np.ndarray], np.ndarray]  # From weights to where the user's optimiser gets.


def centre(
    solve: Solve, scale: np.ndarray | None, descend: Descent | None, is_needed: bool
) -> tuple[Points, np.ndarray]:
    """The minimiser of the scaled objectives' sum, and a rough scale of each around it."""
    start = solve.none.unsolved(solve.start[None])
    m = start.f.shape[1]
    is_guessed = scale is None
    scale = _swings(solve, solve.start, np.ones(m)) if scale is None else scale
    if descend is not None:
        start = start.replace(x=descend(normalised(1 / scale)))
    aims = Aims.beside(start, np.ones(m), scale, is_needed=is_needed)
    found, own = solve(aims), np.full(m, np.inf)
    if found.status[0] == Status.UNBOUNDED:  # A maximum is bounded unless all objectives fall.
        at_start = solve(aims.replace(budget=0))
        found = solve(aims.replace(target=at_start.f, sharpness=_FALLING_SHARPNESS))
    elif is_guessed and np.isfinite(found.f).all():  # It may have failed for the very scales.
        own = _swings(solve, found.x[0], scale)
        if np.ptp(np.log(own / scale)) > np.log(_MISJUDGED):
            again = solve(Aims.beside(found, np.ones(m), own, is_needed=False))
            found = found.unless(again.is_usable, again)
            scale = own if found.is_usable[0] else scale
    swing = min(found.swing[0], found.weights[0] @ own)  # A sum swings no more than its terms.
    is_sized = found.is_usable[0] and 0 < swing < np.inf and found.weights.all()
    return found, swing / found.weights[0] if is_sized else scale


def _swings(solve: Solve, x: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """How much each objective changes over a move as large as x.

    x counts as unsolved: on a kink, a solved point has the huge curvature of a narrow band.
    """
    m = len(otherwise)
    rows = solve.none.unsolved(np.tile(x, (m, 1)))
    swings = solve(Aims.beside(rows, np.eye(m), 1, budget=0)).swing
    return np.where(np.isfinite(swings) & (swings > 0), swings, otherwise)


def each_alone(solve: Solve, chart: Chart, is_needed: bool) -> Points:
    """Each objective's minimum from x0, which may lie on a branch of its own."""
    start, m = solve.none.unsolved(solve.start[None]), len(chart.scale)
    scale = np.where(chart.axes.logs == 0, chart.scale, chart.units(chart.values(np.zeros(m))))
    searches = [
        minimum(start, gains, scale, chart.eps, solve.bounds, is_needed)
        for gains in np.eye(m, dtype=bool)
    ]
    return Points.then(*run_together(solve, searches))


def between(solve: Solve, minima: Points, chart: Chart) -> Points:
    """A seed for log axes, where all the `minima` have a zero. None if they are one point."""
    linear = Chart.rough(Axes.plain(len(chart.scale)), chart.scale, solve.dtype).around(minima.f)
    if not np.any(np.sum(minima.weights * (minima.f.max(axis=0) - minima.f), 1) > minima.blur):
        return solve.none
    z, x = (np.mean(table, axis=0, keepdims=True) for table in (linear(minima.f), minima.x))
    found = solve(linear.aims(minima.take([0]), z, np.ones_like(z), HOLDING, x=x))
    for index in np.flatnonzero(~np.isfinite(chart.axes.lengths(found.f[0])) & found.is_usable):
        raise NotPositiveError(index, chart.axes.logs[index] * found.f[0, index])
    return found.usable


def solve_again(
    solve: Solve, earlier: Earlier, axes: Axes, count: int
) -> tuple[Points, np.ndarray, Chart]:
    """An earlier front's points, the run that each lies on, and a chart.

    Where each takes a whole solve, a few will do for a curve.
    """
    earlier, m = earlier.take(np.lexsort(earlier.f.T[::-1])), len(axes.logs)
    sizes = np.abs(earlier.f).max(axis=0)
    shown = axes if axes.shows(earlier.f).all() else Axes.plain(m)
    chart = Chart.rough(shown, np.where(sizes > 0, sizes, 1), solve.dtype).around(earlier.f)
    weights = earlier.weights * chart.units(earlier.f) / chart.scale
    excess = chart(earlier.f) * chart.scale
    chart = chart._replace(scale=without_idle(excess, chart.scale, weights, solve.dtype)[0])
    z, runs = chart(earlier.f), np.cumsum(np.append(False, earlier.breaks()))
    old = solve.none.unsolved(earlier.x, earlier.f).replace(y=earlier.y, weights=earlier.weights)
    old = old.replace(is_usable=True)

    rows = thin(z, _OLD_NODES, earlier.branch_ends()) if m == 2 else ends_first(z, _OLD_NODES)
    aims = chart.aims(old, z, chart.weights(old), HOLDING, is_needed=False)
    # An objective's own minimum needs nothing to hold it in place.
    is_held = np.count_nonzero(old.weights, axis=1) > 1
    aims = aims.replace(sharpness=aims.sharpness * is_held, tilt=aims.tilt * is_held[:, None])
    # An aim at where the old x now lies does not mind by how much the whole front has moved.
    shifts = np.nan_to_num(solve(aims.take(rows).replace(budget=0)).f - old.f[rows], posinf=0)
    nearest = KDTree(z[rows]).query(z)[1]
    if solve.lends or m > 2:
        rows = np.sort(thin(z, count, rows))
    found = solve.finish(aims.replace(target=old.f + shifts[nearest]).take(rows))
    is_kept = found.is_usable & axes.shows(found.f)
    scale = chart.units(earlier.f[len(earlier.f) // 2])
    return found.take(is_kept), runs[rows][is_kept], Chart.rough(axes, scale, solve.dtype)
