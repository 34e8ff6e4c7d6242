"""Find the assignments whose fronts beat the points known, where some variables are continuous.

A *target* is a known point, the corner of a gap, or an end. Its *rivals* are the assignments near
its own. A rival is solved for a target unless its cuts show that it cannot dominate that.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._discrete.archive import is_proper
from jaxpareto._discrete.cuts import Cuts
from jaxpareto._discrete.lattice import first_of_each
from jaxpareto._discrete.neighbours import earlier_repeats, neighbours
from jaxpareto._discrete.search import Wanted
from jaxpareto._discrete.solver import AssignedSolver
from jaxpareto._discrete.targets import Targets
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.points import TRIAL_STEPS, Aims, Points
from jaxpareto._search.news import MARGIN, gains

# For each try at a target. A soft aim rules a rival out over a wide stretch of a convex front, and
# a sharp one settles a near tie. Beside an end, the weights need more tries to settle.
_SHARPNESS = np.array([0.5, 50, 1000, 10_000, 10_000, 10_000])
_FAILURES = 2  # An assignment with no solved point is given up after so many.
_BATCH, _LEAST_QUOTA = 192, 2  # Solves in a round: in all, and at first for each target.
_USUAL_SOLVES, _ALMOST = 2000, 0.99  # The bar nears its end ever more slowly.
# A target is left alone after so many rivals. Where solves are dear, the targets share a number.
_MOST_PATIENCE, _LEAST_PATIENCE, _SHARED_PATIENCE = 64, 1, 1200
_CHEAP = 2  # The expense of a solve, up to which rivals with no promise are worth one too.
_OVERTIME = 30  # Rounds that a tired solver still runs, as long as each brings a clear gain.
_CLOSE = 0.1  # In the chart.
_CLEARLY = 5 * MARGIN
_INCUMBENTS = 8  # The assignments of up to so many nearest points are rivals too.
_NEARLY_FEASIBLE = 1e-4  # In usual sizes. A solve that fails here may be worth the rescue.


class Candidates(NamedTuple):
    keys: np.ndarray
    promise: np.ndarray  # The gain that each may bring, in the chart.
    is_due: np.ndarray  # Whether it is tried however many others have been.


class Rivals:
    """`best` holds the nondominated points. With `every` assignment given, all are rivals."""

    def __init__(self, solve: AssignedSolver, wanted: Wanted) -> None:
        evaluator = solve.evaluator
        self._solve, self._evaluator, self._lattice = solve, evaluator, evaluator.lattice
        self.chart = Chart.rough(wanted.axes, evaluator.spreads, solve.dtype)
        self.best, self.failed, self.every = solve.none, solve.none, np.zeros(0, np.int64)
        self.effort, self.is_exhaustive, self.is_unfinished = wanted.effort, False, False
        self.noise = promised_accuracy(solve.dtype) / 10  # The error of a value, in the chart.
        self._cuts, self._zeros = Cuts(solve.none), solve.none.f
        self._tries, self._efforts, self._failures = self.every, self.every, Counter[int]()
        self._assignments: dict[int, np.ndarray] = {}
        self._around: dict[tuple[int, bytes], Candidates] = {}

    def is_tried(self, x: np.ndarray) -> np.ndarray:
        return np.isin(self._lattice.keys(x), [*self._failures, *self._cuts.keys])

    def note(self, x: np.ndarray) -> np.ndarray:
        """The keys of these rows, by which their assignments can be had again."""
        keys, small = self._lattice.keys(x), np.min_scalar_type(self._lattice.counts.max())
        assignments = x[:, self._lattice.columns].astype(small)
        self._assignments.update(zip(keys.tolist(), assignments, strict=True))
        return keys

    def keep(self, points: Points) -> float:
        """The most by which one of them beats or extends what was known."""
        points, before = self._on_axes(points.usable), self.best
        if not len(points):
            return 0.0
        both = before.then(points)
        is_kept = is_proper(self.chart(both.f), self.noise)
        self.best, news = both.take(is_kept), points.take(is_kept[len(before) :])
        self.note(news.x)
        if not len(before):
            return np.inf
        least, most = gains(self.chart(before.f), self.chart(news.f))
        is_other = ~np.isin(self._lattice.keys(news.x), self._lattice.keys(before.x))
        return float(max(least.max(initial=0), most.min(axis=1)[is_other].max(initial=0)))

    def _on_axes(self, points: Points) -> Points:
        """A log axis shows no value that is zero but for its error, nor what such a point beats."""
        logs, spreads = self.chart.axes.logs, self._evaluator.spreads
        signed = np.where(logs == 0, np.inf, logs * points.f)
        is_zero = np.any(signed <= self.noise**2 * spreads, axis=1)
        is_hopeless = is_zero.all() and not len(self.best)
        # A maximised objective may be negative at a point that is merely bad.
        if np.any((signed < -MARGIN * spreads) & (logs > 0)) or (is_hopeless and len(points)):
            raise _not_positive(signed, spreads)
        self._zeros = np.vstack([self._zeros, points.f[is_zero]])
        return points.take(~is_zero & np.all(gains(self._zeros, points.f)[1] > 0, axis=1))

    def refuse_negatives(self) -> None:
        """Raises if a point that a log axis cannot show has turned out to be on the front."""
        signed = self.chart.axes.logs * self._zeros
        signed = signed[np.all(gains(self.best.f, self._zeros)[1] > 0, axis=1)]
        if np.any(signed < -MARGIN * self._evaluator.spreads):
            raise _not_positive(signed, self._evaluator.spreads)

    def attempt(self, aims: Aims) -> float:
        """Solve them, and `keep` the points. A failure that would be news gets the rescue."""
        if self._evaluator.is_fixed.any():  # The solver could not mend these, or not see them.
            aims = aims.take(self._evaluator.fixed_violation(self._evaluator.values(aims.x)) == 0)
        found = self._solve(aims)
        violation = self._evaluator.violations(found.constraints).sum(axis=1)
        is_worth = ~found.is_usable & ~aims.is_needed & (violation < _NEARLY_FEASIBLE)
        is_worth[is_worth] = gains(self.best.f, found.f[is_worth])[1].min(axis=1, initial=1) > 0
        if is_worth.any():
            again = aims.take(is_worth).replace(is_needed=True, budget=np.inf)
            found = found.put(is_worth, self._solve(again))
        keys, is_usable = self._lattice.keys(found.x), found.is_usable
        self._cuts.add(found.usable, keys[is_usable], aims.take(is_usable))
        self._failures.update(keys[~is_usable].tolist())
        if not len(self.best):
            self.failed = self.failed.then(found.take(~is_usable))
        gain = self.keep(found)
        self._evaluator.watch.bar.share = _ALMOST * np.tanh(len(self._cuts.keys) / _USUAL_SOLVES)
        return gain

    @property
    def is_cheap(self) -> bool:
        return self._solve.expense <= _CHEAP * self.effort

    def _patience(self, targets: Targets) -> int:
        share = _SHARED_PATIENCE / self._solve.expense / max(targets.has_rivals.sum(), 1)
        least = _MOST_PATIENCE if self.is_cheap else _LEAST_PATIENCE
        return int(self.effort * np.clip(share, least, _MOST_PATIENCE))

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
        tries, spent = _counts(self._tries, names), _counts(self._efforts, targets.gaps)[rows]
        is_open = np.where(is_own, targets.is_beyond[rows], keys != keys[rows])
        is_open &= tries < np.where(is_once, 1, len(_SHARPNESS))
        is_open &= rivals.is_due | (spent < self._patience(targets)) | (tries > 0)
        # A gap is first for the assignments beside it to close.
        is_open &= is_own | ~np.isin(targets.gaps[rows], targets.gaps[rows[is_open & is_own]])

        pairs = np.flatnonzero(is_open)
        room, shown, counts = self._cuts.room(keys[pairs], targets.f[rows[pairs]])
        room[is_once[pairs]] = np.inf
        hopeless = [key for key, count in self._failures.items() if count >= _FAILURES]
        is_open = (room > self.noise) & ((counts > 0) | ~np.isin(keys[pairs], hopeless))
        order = np.flatnonzero(is_open | is_own[pairs])
        order = order[np.argsort(-np.fmin(rivals.promise[pairs], room)[order], kind="stable")]
        order = order[first_of_each(names[pairs[order]])]
        # One solve may settle many of an assignment's targets, or beat a target and so end it.
        # So the solves of each only double from round to round.
        is_taken = earlier_repeats(keys[pairs[order]]) <= counts[order]
        order = order[is_taken | is_own[pairs[order]]]
        turns = earlier_repeats(rows[pairs[order]])
        is_taken = turns < np.maximum(spent[pairs[order]], _LEAST_QUOTA)
        order = order[is_taken][np.argsort(turns[is_taken], kind="stable")[:_BATCH]]

        chosen, asked = pairs[order], targets.take(rows[pairs[order]])
        self._tries = np.sort(np.append(self._tries, names[chosen]))
        self._efforts = np.sort(np.append(self._efforts, asked.gaps))
        return self._aims(asked, keys[chosen], tries[chosen], shown[order], is_own[chosen])

    def _aims(
        self, targets: Targets, keys: np.ndarray, tries: np.ndarray, shown: np.ndarray,
        is_own: np.ndarray,
    ) -> Aims:  # fmt: skip
        """From the target's point at first, and then from the rival's own."""
        assignments = np.reshape(
            [self._assignments[key] for key in keys.tolist()], (-1, len(self._lattice.columns))
        )
        x = self._lattice.assigned(targets.near.x, assignments)
        near = targets.near.replace(x=x, is_usable=is_own & targets.near.is_usable)
        is_again = (tries > 0) & (shown >= 0)
        near = near.put(is_again, self._cuts.points(shown[is_again]))
        weights = np.where((tries > 1)[:, None], self.chart.weights(near), targets.weights)
        aims = self.chart.aims(near, self.chart(targets.f), weights, 1, is_needed=False)
        sharpness = np.where(targets.is_once, targets.sharpness, _SHARPNESS[tries])
        # A tilt would keep a sharp aim's cut from ruling out an assignment that has any slack.
        return aims.replace(sharpness=sharpness, budget=TRIAL_STEPS, tilt=0)

    def _pairs(self, targets: Targets) -> tuple[np.ndarray, Candidates]:
        """Rows of the targets, and a rival for each. Their own assignments come first."""
        near, z, count = targets.near, self.chart(targets.f), len(targets.f)
        others = np.tile(self.every, (count, 1))
        if not self.is_exhaustive:
            ranks = np.arange(min(_INCUMBENTS, self._patience(targets) + 1, len(self.best))) + 1
            nearest = KDTree(self.chart(self.best.f)).query(z, ranks)[1]
            others = self._lattice.keys(self.best.x)[nearest]
        others[~targets.has_rivals] = (own := self.note(near.x))[~targets.has_rivals, None]
        keys = np.append(own, others)
        rows = [np.arange(count), np.repeat(np.arange(count), others.shape[1])]
        found = [Candidates(keys, np.full(len(keys), np.inf), np.ones(len(keys), bool))]
        leads = np.sum(targets.weights * (z - self.chart(near.f)), axis=1)
        for row in np.flatnonzero(targets.has_rivals & (not self.is_exhaustive)):
            # Where solves are dear, so are these, and close points of one assignment share them.
            place = near.x[row] if self.is_cheap else z[row] // _CLOSE
            if (name := (own[row], place.tobytes())) not in self._around:
                self._around[name] = self._neighbours(near.take([row]), self.best.x[nearest[row]])
            around = self._around[name]
            found.append(around._replace(promise=around.promise + leads[row]))
            rows.append(np.full(len(around.keys), row))
        return np.concatenate(rows), Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def _neighbours(self, point: Points, incumbents: np.ndarray) -> Candidates:
        """Where solves are dear, only those that promise a gain, and no crosses.

        A far assignment's promise is the least sure, and would take a target's few solves.
        """
        most = int(2 * self.effort * _MOST_PATIENCE) // (1 if self.is_cheap else 4)
        mates = incumbents if self.is_cheap else incumbents[:0]
        rows, promise, is_step = neighbours(self._evaluator, point, mates, self.chart, most)
        is_due = is_step & self.is_cheap
        places = np.where(is_step, np.cumsum(is_step), np.cumsum(~is_step))
        is_kept = is_due | (places <= most) & (self.is_cheap | (promise > self.noise))
        return Candidates(self.note(rows[is_kept]), promise[is_kept], is_due[is_kept])


def _not_positive(signed: np.ndarray, spreads: np.ndarray) -> NotPositiveError:
    row, column = np.unravel_index(np.argmin(signed / spreads), signed.shape)
    return NotPositiveError(int(column), signed[row, column])


def _counts(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, wanted, "right") - np.searchsorted(ordered, wanted)
