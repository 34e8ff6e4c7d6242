"""Find the assignments whose fronts beat the points known, where some variables are continuous.

A *target* is a known point, the corner of a gap, or an end. Its *rivals* are the assignments near
its own. A rival is solved for a target unless its earlier solves show that it cannot dominate that.
Each solve does show something, as in outer approximation: at the least of a smooth maximum, no
other point of that assignment has a smaller one.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpareto._discrete.archive import is_proper
from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._discrete.search import Wanted
from jaxpareto._discrete.solver import AssignedSolver
from jaxpareto._discrete.targets import Targets
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.points import TRIAL_STEPS, Aims, Points, normalised
from jaxpareto._search.news import MARGIN, gains

# For each try at a target. A soft aim rules a rival out over a wide stretch of a convex front, and
# a sharp one settles a near tie.
_SHARPNESS = np.array([0.5, 50, 1000, 10_000])
_FAILURES = 2  # An assignment with no solved point is given up after so many.
_BATCH, _LEAST_QUOTA = 192, 2  # Solves in a round: in all, and at first for each target.
_USUAL_SOLVES, _ALMOST = 2000, 0.99  # The bar nears its end ever more slowly.
# Rivals that are tried for one target before it is left alone: where solves are cheap, and dear.
_MOST_PATIENCE, _LEAST_PATIENCE = 64, 4
_OVERTIME = 30  # Rounds that a tired solver still runs, as long as each brings a clear gain.
_CLEARLY = 5 * MARGIN
_INCUMBENTS = 8  # The assignments of up to so many nearest points are rivals too.
_PENALTY = 1e-2  # On squared violations, in a rival's promise. It orders those that prices cannot.
_NEARLY_FEASIBLE = 1e-4  # In usual sizes. A solve that fails here may be worth the rescue.


class Solved(NamedTuple):
    """Usable points, with what their aims were, in the order of their assignments' keys."""

    points: Points
    keys: np.ndarray
    sharpness: np.ndarray
    scale: np.ndarray

    def then(self, points: Points, keys: np.ndarray, aims: Aims) -> "Solved":
        order = np.argsort(np.append(self.keys, keys), kind="stable")
        pairs = zip(self[1:], (keys, aims.sharpness, aims.scale), strict=True)
        return Solved(
            self.points.then(points).take(order), *(np.concatenate(a)[order] for a in pairs)
        )

    def room(self, keys: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The most by which each assignment can beat its row of f in every objective.

        Also the point that shows it, or -1, and how many of its points there are.
        """
        first, last = (np.searchsorted(self.keys, keys, side) for side in ("left", "right"))
        counts, room, shown = last - first, np.full(len(keys), np.inf), np.full(len(keys), -1)
        pairs, starts = np.repeat(np.arange(len(keys)), counts), np.cumsum(counts) - counts
        rows = first[pairs] + np.arange(len(pairs)) - starts[pairs]
        beta, shares = self.sharpness[rows], normalised(self.points.weights * self.scale)[rows]
        exponents = (
            np.log(shares) + beta[:, None] * (f[pairs] - self.points.f[rows]) / self.scale[rows]
        )
        bounds = np.logaddexp.reduce(exponents, axis=1) / beta
        room[counts > 0] = np.minimum.reduceat(bounds, starts[counts > 0])
        is_least = bounds == room[pairs]
        shown[pairs[is_least]] = rows[is_least]
        return room, shown, counts


class Candidates(NamedTuple):
    keys: np.ndarray
    promise: np.ndarray  # The gain that each may bring, in the chart.
    is_due: np.ndarray  # Whether it is tried however many others have been.


class Rivals:
    """`best` holds the nondominated points. With `every` assignment given, all are rivals."""

    def __init__(self, solve: AssignedSolver, evaluator: Evaluator, wanted: Wanted) -> None:
        self._solve, self._evaluator, self._lattice = solve, evaluator, evaluator.lattice
        self.chart = Chart.rough(wanted.axes, evaluator.spreads, solve.dtype)
        self.best, self.failed, self.every = solve.none, solve.none, np.zeros(0, np.int64)
        self.effort, self.is_exhaustive, self.is_unfinished = wanted.effort, False, False
        self._noise = promised_accuracy(solve.dtype) / 10
        self._solved = Solved(solve.none, self.every, np.zeros(0), solve.none.f)
        self._tries, self._efforts, self._failures = self.every, self.every, Counter[int]()
        self._assignments: dict[int, np.ndarray] = {}
        self._around: dict[bytes, Candidates] = {}

    def is_tried(self, x: np.ndarray) -> np.ndarray:
        return np.isin(self._lattice.keys(x), [*self._failures, *self._solved.keys])

    def note(self, x: np.ndarray) -> np.ndarray:
        """The keys of these rows, by which their assignments can be had again."""
        keys, small = self._lattice.keys(x), np.min_scalar_type(self._lattice.counts.max())
        assignments = x[:, self._lattice.columns].astype(small)
        self._assignments.update(zip(keys.tolist(), assignments, strict=True))
        return keys

    def keep(self, points: Points) -> float:
        """The most by which one of them beats or extends what was known."""
        points, before = points.usable, self.best
        for row, column in np.argwhere(self.chart.axes.logs * points.f < 0):
            if abs(points.f[row, column]) > MARGIN * self._evaluator.spreads[column]:
                raise NotPositiveError(column, self.chart.axes.logs[column] * points.f[row, column])
        if not len(points := points.take(self.chart.axes.shows(points.f))):
            return 0.0
        both = before.then(points)
        is_kept = is_proper(self.chart(both.f), self._noise)
        self.best, news = both.take(is_kept), points.take(is_kept[len(before) :])
        self.note(news.x)
        if not len(before):
            return np.inf
        least, most = gains(self.chart(before.f), self.chart(news.f))
        is_other = ~np.isin(self._lattice.keys(news.x), self._lattice.keys(before.x))
        return float(max(least.max(initial=0), most.min(axis=1)[is_other].max(initial=0)))

    def attempt(self, aims: Aims) -> float:
        """Solve them, and `keep` the points. A failure that would be news gets the rescue."""
        found = self._solve(aims)
        violation = self._evaluator.violations(found.constraints).sum(axis=1)
        is_worth = ~found.is_usable & ~aims.is_needed & (violation < _NEARLY_FEASIBLE)
        if len(self.best):
            is_worth &= gains(self.chart(self.best.f), self.chart(found.f))[1].min(axis=1) > 0
        again = aims.take(is_worth).replace(is_needed=True, budget=np.inf)
        found = found.put(is_worth, self._solve(again))
        keys, is_usable = self._lattice.keys(found.x), found.is_usable
        self._solved = self._solved.then(found.usable, keys[is_usable], aims.take(is_usable))
        self._failures.update(keys[~is_usable].tolist())
        if not len(self.best):
            self.failed = self.failed.then(found.take(~is_usable))
        gain = self.keep(found)
        self._evaluator.watch.bar.share = _ALMOST * np.tanh(len(self._solved.keys) / _USUAL_SOLVES)
        return gain

    @property
    def is_cheap(self) -> bool:
        """Whether a solve costs so little that rivals with no promise are worth one too."""
        return self._patience >= _MOST_PATIENCE / 2

    @property
    def _patience(self) -> int:
        return int(self.effort * max(_MOST_PATIENCE / self._solve.expense, _LEAST_PATIENCE))

    def improve(self, choose: Callable[[], Targets]) -> None:
        """Try rivals for the targets, which are chosen anew each round, until none is left."""
        overtime = 0
        while len(aims := self._next_aims(choose())):
            gain = self.attempt(aims)
            overtime += self._solve.is_tired
            if overtime > (_OVERTIME if gain > _CLEARLY else 1):
                self.is_unfinished |= gain > _CLEARLY
                return

    def _next_aims(self, targets: Targets) -> Aims:
        rows, rivals = self._pairs(targets)
        keys, is_own = rivals.keys, np.arange(len(rows)) < len(targets.f)
        is_once, names = targets.is_once[rows], keys + targets.names[rows]
        tries, spent = _counts(self._tries, names), _counts(self._efforts, targets.names)[rows]
        is_open = np.where(is_own, targets.is_beyond[rows], keys != keys[rows])
        is_open &= tries < np.where(is_once, 1, len(_SHARPNESS))
        is_open &= rivals.is_due | (spent < self._patience) | (tries > 0)
        # A gap is first for the assignments beside it to close.
        is_open &= is_own | ~np.isin(targets.gaps[rows], targets.gaps[rows[is_open & is_own]])

        pairs = np.flatnonzero(is_open)
        room, shown, counts = self._solved.room(keys[pairs], targets.f[rows[pairs]])
        room[is_once[pairs]] = np.inf
        hopeless = [key for key, count in self._failures.items() if count >= _FAILURES]
        is_open = (room > self._noise) & ((counts > 0) | ~np.isin(keys[pairs], hopeless))
        order = np.flatnonzero(is_open | is_own[pairs])
        order = order[np.argsort(-np.fmin(rivals.promise[pairs], room)[order], kind="stable")]
        order = order[np.sort(np.unique(names[pairs[order]], return_index=True)[1])]
        # One solve may settle many of an assignment's targets, or beat a target and so end it.
        # So the solves of each only double from round to round.
        is_taken = _earlier_repeats(keys[pairs[order]]) <= counts[order]
        order = order[is_taken | is_own[pairs[order]]]
        turns = _earlier_repeats(rows[pairs[order]])
        is_taken = turns < np.maximum(spent[pairs[order]], _LEAST_QUOTA)
        order = order[is_taken][np.argsort(turns[is_taken], kind="stable")[:_BATCH]]

        chosen, asked = pairs[order], targets.take(rows[pairs[order]])
        self._tries = np.sort(np.append(self._tries, names[chosen]))
        self._efforts = np.sort(np.append(self._efforts, asked.names))
        return self._aims(asked, keys[chosen], tries[chosen], shown[order], is_own[chosen])

    def _aims(
        self, targets: Targets, keys: np.ndarray, tries: np.ndarray, shown: np.ndarray,
        is_own: np.ndarray,
    ) -> Aims:  # fmt: skip
        """From the target's point at first, and then from the rival's own."""
        assignments = np.array([self._assignments[key] for key in keys.tolist()])
        x = self._lattice.assigned(
            targets.near.x, assignments.reshape(len(keys), -1) if len(keys) else 0
        )
        near = targets.near.replace(x=x, is_usable=is_own)
        is_again = (tries > 0) & (shown >= 0)
        near = near.put(is_again, self._solved.points.take(shown[is_again]))
        weights = np.where((tries > 1)[:, None], self.chart.weights(near), targets.weights)
        aims = self.chart.aims(near, self.chart(targets.f), weights, 1, is_needed=False)
        sharpness = np.where(targets.is_once, targets.sharpness, _SHARPNESS[tries])
        return aims.replace(sharpness=sharpness, budget=TRIAL_STEPS)

    def _pairs(self, targets: Targets) -> tuple[np.ndarray, Candidates]:
        """Rows of the targets, and a rival for each. Their own assignments come first."""
        from scipy.spatial import KDTree  # Slow to import.

        near, z, count = targets.near, self.chart(targets.f), len(targets.f)
        others = np.tile(self.every, (count, 1))
        if not self.is_exhaustive:
            ranks = np.arange(min(_INCUMBENTS, self._patience // 2, len(self.best))) + 1
            others = self._lattice.keys(self.best.x)[
                KDTree(self.chart(self.best.f)).query(z, ranks)[1]
            ]
        others[~targets.has_rivals] = (own := self.note(near.x))[~targets.has_rivals, None]
        keys = np.append(own, others)
        rows = [np.arange(count), np.repeat(np.arange(count), others.shape[1])]
        found = [Candidates(keys, np.full(len(keys), np.inf), np.ones(len(keys), bool))]
        leads = np.sum(targets.weights * (z - self.chart(near.f)), axis=1)
        for row in np.flatnonzero(targets.has_rivals & (not self.is_exhaustive)):
            if (name := near.x[row].tobytes()) not in self._around:
                self._around[name] = self._neighbours(near.take([row]))
            around = self._around[name]
            found.append(around._replace(promise=around.promise + leads[row]))
            rows.append(np.full(len(around.keys), row))
        return np.concatenate(rows), Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def _neighbours(self, point: Points) -> Candidates:
        """Every single step, and the best of the longer moves and of the pairs of steps.

        Their promise is the fall of the Lagrangian at the point's continuous values. That is Benders'
        estimate of what a solve would gain, and needs no derivative in the discrete variables.
        """
        evaluator, lattice, x, m = self._evaluator, self._lattice, point.x[0], self._evaluator.m
        prices = np.append(point.weights, point.y[0, : len(evaluator.usual)] * ~evaluator.is_fixed)
        prices /= point.weights[0] @ self.chart.units(point.f[0])

        def promise(values: np.ndarray) -> np.ndarray:
            penalty = np.sum(
                evaluator.violations(values[:, m:])[:, ~evaluator.is_fixed] ** 2, axis=1
            )
            return np.nan_to_num(
                (here - values) @ prices - _PENALTY * penalty, nan=-1e9, neginf=-1e9
            )

        variables, lengths = lattice.moves(x)
        rows, is_step = lattice.moved(x, variables, lengths), np.abs(lengths) == 1
        here, values = np.vsplit(evaluator.values(np.vstack([x, rows])), [1])
        # The effects of two steps are taken to add up, until the best pairs are evaluated.
        steps = np.flatnonzero(is_step)
        first, second = steps[np.array(np.triu_indices(len(steps), 1))]
        alone, is_held = promise(values), variables[first] != variables[second]
        for column in m + np.flatnonzero(evaluator.is_fixed):
            total = (
                values[first, column] + values[second, column] - here[0, column]
            ) / evaluator.usual[column - m]
            is_equality = column - m < evaluator.ranked.equalities
            is_held &= ~((np.abs(total) if is_equality else total) > self._noise)
        first, second = first[is_held], second[is_held]
        best = np.argsort(-(alone[first] + alone[second]), kind="stable")[: 2 * self._patience]
        pairs = lattice.moved(rows[first[best]], variables[second[best]], lengths[second[best]])

        rows, values = np.vstack([rows, pairs]), np.vstack([values, evaluator.values(pairs)])
        gain, is_step = promise(values), np.append(is_step, np.zeros(len(pairs), bool))
        order = np.lexsort((-gain, ~is_step))
        order = order[evaluator.fixed_violation(values)[order] == 0]
        order = order[self.is_cheap | (gain[order] > self._noise)]
        is_due = is_step[order] & (self.is_cheap | (np.arange(len(order)) < self._patience))
        is_kept = is_due | ~is_step[order] & (np.cumsum(~is_step[order]) <= 2 * self._patience)
        return Candidates(self.note(rows[order[is_kept]]), gain[order[is_kept]], is_due[is_kept])


def _counts(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, wanted, "right") - np.searchsorted(ordered, wanted)


def _earlier_repeats(keys: np.ndarray) -> np.ndarray:
    order, found = np.argsort(keys, kind="stable"), np.zeros(len(keys), int)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found
