"""The assignments around a solved point, and what a solve of each promises to gain.

The promise is the fall of the Lagrangian, with the continuous variables held. That is the estimate
of generalised Benders decomposition, and it needs no derivative in the discrete variables.
"""

import numpy as np

from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.points import Points

_PENALTY = 0.3  # On squared violations. A constraint that is slack here has no price, but may bind.
_HOPELESS = -1e9  # The promise where a function is undefined, as it may not be at other values.
_MOST_STEPS = 300  # Of which all pairs are considered. Of more, the most promising each way.


def neighbours(
    evaluator: Evaluator, point: Points, mates: np.ndarray, chart: Chart, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows for every move, the `most` best pairs of moves, and crosses with the rows `mates`.

    The greatest promise is first. Also returns the promises, in the chart, and which rows are
    single steps. All meet the fixed constraints.
    """
    lattice, x, m = evaluator.lattice, point.x[0], evaluator.m
    variables, lengths = lattice.moves(x)
    rows, is_step = lattice.moved(x, variables, lengths), np.abs(lengths) == 1
    here, values = np.vsplit(evaluator.values(np.vstack([x, rows])), [1])
    prices = np.append(point.weights, _least_multipliers(evaluator, point))
    prices /= point.weights[0] @ chart.units(point.f[0])

    def promise(values: np.ndarray) -> np.ndarray:
        violations = evaluator.violations(values[:, m:])[:, ~evaluator.is_fixed]
        gain = (here - values) @ prices - _PENALTY * np.sum(violations**2, axis=1)
        return np.where(np.isfinite(gain), gain, _HOPELESS)

    # The effects of two steps are taken to add up, until the best pairs are evaluated.
    alone = promise(values)
    order = np.argsort(-alone, kind="stable")
    # A fixed constraint may block each long move alone, and single steps would take thousands.
    order = order[is_step[order] | evaluator.is_fixed.any()]
    some = np.concatenate([order[way * lengths[order] > 0][: _MOST_STEPS // 2] for way in (1, -1)])
    pairs = some[np.column_stack(np.triu_indices(len(some), 1))]
    pairs = pairs[np.not_equal(*variables[pairs].T)]
    first, second = pairs[evaluator.may_hold(here[0], values - here, pairs, evaluator.is_fixed)].T
    best = np.argsort(-(alone[first] + alone[second]), kind="stable")
    # A promise may be far too high, so one step must not be in all the pairs that are tried.
    repeats = np.maximum(earlier_repeats(first[best]), earlier_repeats(second[best]))
    sums = (alone[first] + alone[second])[best]
    kept = np.argsort(-np.minimum(sums, sums / (1 + repeats)), kind="stable")[:most]
    best, repeats = best[kept], repeats[kept]
    pairs = lattice.moved(rows[first[best]], variables[second[best]], lengths[second[best]])
    far = np.vstack([crosses := lattice.crosses(x, mates), pairs])

    values = np.vstack([values, evaluator.values(far)])
    gains, shares = promise(values), np.append(np.ones(len(rows) + len(crosses)), 1 / (1 + repeats))
    order = np.argsort(-(gains := np.minimum(gains, shares * gains)), kind="stable")
    order = order[evaluator.fixed_violation(values)[order] == 0]
    is_step = np.append(is_step, np.zeros(len(far), bool))
    return np.vstack([rows, far])[order], gains[order], is_step[order]


def _least_multipliers(evaluator: Evaluator, point: Points) -> np.ndarray:
    """A switch such as 0 ≤ x ≤ z holds x from both sides at z = 0, so any large price would do.

    Only the least tells what switching on is worth. It leaves the bound without load.
    """
    x, gradient, free = point.x[0], point.gradient[0], evaluator.lattice.continuous
    y = point.y[0, : len(evaluator.usual)] * ~evaluator.is_fixed
    low, high = (np.asarray(side, np.float64) for side in evaluator.ranked.bounds or ())
    side = (x == low) * 1.0 - (x == high)
    limits = evaluator.ranked.equalities + np.flatnonzero(y[evaluator.ranked.equalities :] > 0)
    if not (len(limits) and side[free].any()):
        return y
    slopes = evaluator.slopes(x, free, evaluator.box.width[free])[1][:, evaluator.m + limits]
    # Each limit may shed load until a bound has none left. Those on one variable share its room.
    pushes = slopes * side[free, None]
    room = np.abs(gradient[free, None]) / (pushes * np.sum(pushes > 0, axis=1, keepdims=True))
    room = np.where(pushes > 0, room, np.where((pushes == 0) & (slopes != 0), 0, np.inf))
    y[limits] -= np.minimum(y[limits], room.min(axis=0)) * slopes.any(axis=0)
    return y


def earlier_repeats(keys: np.ndarray) -> np.ndarray:
    """For each entry, how many before it are the same."""
    order, found = np.argsort(keys, kind="stable"), np.zeros(len(keys), int)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found
