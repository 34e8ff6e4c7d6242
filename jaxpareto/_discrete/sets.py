"""The front of a problem with no continuous variable: by enumeration, or by Pareto local search.

That search tries the neighbours of every nondominated point, until they bring no new one. Here the
next few layers are kept too, and breed between the passes.
"""

import itertools

import moocore
import numpy as np

from jaxpareto._corrector.judge import Errors, Trend, judge
from jaxpareto._discrete.archive import evenly, is_proper
from jaxpareto._discrete.descent import descend
from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._discrete.lattice import first_of_each
from jaxpareto._discrete.search import Wanted
from jaxpareto._numerics.precision import VALUE_ROUNDING
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.goal import CUT
from jaxpareto._placement.even.placer import EmptyWindowError, Placed
from jaxpareto._placement.even.points import Points, normalised
from jaxpareto._placement.even.spread import Spread
from jaxpareto._placement.even.trail import NO_LOSS
from jaxpareto._result.analysis import scaled
from jaxpareto._search.breeding import breed
from jaxpareto._search.news import gains
from jaxpareto._search.sampler import Samples

# In the sampler's usual batches, or as many rows: all assignments are tried if that takes fewer,
# and a search ends after so many.
_ENUMERATED, _SEARCHED = 1500, 500
_DIRECTIONS = 10  # Weighted sums that are minimised before it, besides the objectives alone.
_BATCHES_A_PASS = 4
_LAYERS, _LEAST_POOL = 3, 400  # A better point is often a step from a slightly worse one.
_LEAST_VIOLATED = 50  # Infeasible points in the pool. They lead across infeasible ground.
_SHORTLIST = 1000  # They are chosen from so many, as most are repeats or dominated.
# Pairs of moves that are tried at one point, from among so many times more. The shortest go first.
_MOST_PAIRS, _LISTED = 2000, 20
_PATIENCE = 8  # Passes with no news, once every nondominated point has been looked around.
_MOST_DESCENTS, _HURRIED_DESCENTS = 1000, 5  # Moves of a chosen point: as a rule, and once stopped.
# Points kept, for up to three objectives and for more. More take longer to sort than to find.
_MOST_BEST = 10_000, 2000
_SIEVE = 8  # Known points that strike out most of a batch, before the rest are sorted.
# A search is unfinished if it gained this share of the ranges after this share of its budget.
_PROGRESS, _LATE = 0.01, 0.9
_PARENTS, _LEAST_BROOD = 50, 6  # For each end. A smaller brood would lack some kind of child.
_COMPARED = 400  # Points that stand for a large front, where all pairs would take too long.


class SetSearch:
    """A `Search`. `none` has the columns of its points."""

    def __init__(self, none: Points, evaluator: Evaluator, wanted: Wanted) -> None:
        self._none, self._evaluator, self._lattice = none, evaluator, evaluator.lattice
        self._wanted, self._rng = wanted, np.random.default_rng(0)
        self._batch = wanted.effort * max(evaluator.size / evaluator.expense, 1)
        self.best = self._near = self.closest = Samples.none(self._lattice.width, evaluator.m)
        self._pairs = min(_MOST_PAIRS, _BATCHES_A_PASS * evaluator.size)
        self._room = _MOST_BEST[evaluator.m > 3] + wanted.points
        self._explored, self._has_dropped = np.zeros(0, np.int64), False
        self.is_exhaustive = wanted.roams and self._lattice.size <= _ENUMERATED * self._batch

    @property
    def work(self) -> Work:
        return Work.none().plus(gradients=min(self._evaluator.spent, 2**31 - 1))

    @np.errstate(all="ignore")  # Functions may be undefined at some assignments.
    def run(self) -> Spread:
        evaluator, lattice, starts = self._evaluator, self._lattice, self._wanted.starts
        evaluator.survey(self._rng)
        is_unfinished = False
        if self.is_exhaustive:
            for block in lattice.every(_BATCHES_A_PASS * evaluator.size):
                self._keep(evaluator.samples(block))
                evaluator.watch.bar.share = min(evaluator.spent / lattice.size, 1)
        else:
            self._keep(evaluator.samples(np.vstack([starts, evaluator.repaired(starts[0])])))
            self._descend_by_weights()
            is_unfinished = self._search()
        if not self.best.size:
            closest = self.closest.then(evaluator.samples(starts)).x[:1]
            return Spread(Placed.apart(evaluator.failures(self._none, closest)))
        for row, column in np.argwhere((signed := self._wanted.axes.logs * self.best.f) < 0)[:1]:
            raise NotPositiveError(column, signed[row, column])
        if not (chosen := self._chosen()).size:
            raise EmptyWindowError(self.best.f, False)
        if not self.is_exhaustive:
            chosen = self._descended(chosen, self._pairs, _MOST_DESCENTS)
        return Spread(self._placed(chosen), self._is_drowned(), is_unfinished=is_unfinished)

    @np.errstate(all="ignore")
    def so_far(self) -> Placed:
        return self._placed(self._descended(self._chosen(), 0, _HURRIED_DESCENTS))

    def _proper(self, points: Samples) -> Samples:
        """Those that are wanted, and nondominated beyond rounding."""
        points = points.take(is_proper(points.f, self._rounding(points.f)))
        return points.take(self._wanted.axes.contains(points.f))

    def _rounding(self, f: np.ndarray) -> np.ndarray:
        return VALUE_ROUNDING * np.finfo(self._evaluator.ranked.start.dtype).eps * np.abs(f)

    def _is_drowned(self) -> bool:
        """Whether points were taken for ties, in an objective whose rounding would show."""
        f = self.best.f
        is_rough = self._rounding(f).max(axis=0) > NO_LOSS * self._evaluator.spreads
        is_rough &= np.ptp(f, axis=0) > 0
        return bool(is_rough.any() and not is_proper(f, self._rounding(f) * is_rough).all())

    def _chosen(self) -> Samples:
        if not (best := self._proper(self.best)).size:
            return best
        return best.take(evenly(scaled(self._wanted.axes.lengths(best.f)), self._wanted.points))

    def _placed(self, chosen: Samples) -> Placed:
        """With nothing to solve for there is no error, and any weights will do."""
        points = Points.of(
            self._none.columns, chosen.size, x=chosen.x, f=chosen.f, is_usable=True,
            status=judge(Errors(), Trend(), None, None).status,
            weights=normalised(1 / _ranges(chosen.f)),
            constraints=self._evaluator.values(chosen.x)[:, self._evaluator.m :],
        )  # fmt: skip
        return Placed(points, labels := np.arange(chosen.size), labels, [])

    def _descended(self, points: Samples, pairs: int, most: int) -> Samples:
        """Each gives way to neighbours that dominate it. One that never settles is left out."""
        is_settled = np.isin(self._lattice.keys(points.x), self._explored) & (not self._has_dropped)
        settled, weights = points.take(is_settled), 1 / _ranges(points.f)
        for row in np.flatnonzero(~is_settled):
            point = points.take([row])
            for _ in range(most):
                found = self._evaluator.samples(self._around(point.x[0], pairs))
                is_better = np.all(found.f <= point.f, axis=1) & np.any(found.f < point.f, axis=1)
                if not (found := found.take(is_better & (found.violation == 0))).size:
                    settled = settled.then(point)
                    break
                point = found.take([np.argmin(found.f @ weights)])
        settled = self._proper(settled)
        return settled.take(np.lexsort(settled.f.T[::-1]))

    def _descend_by_weights(self) -> None:
        """Toward each end, and then toward places between them, from the best point for each."""
        m, scale = self._evaluator.m, self._evaluator.spreads
        between = self._rng.dirichlet(np.ones(m), int(self._wanted.effort * _DIRECTIONS))
        for weights in np.vstack([np.eye(m) + CUT, between]) if self.best.size else []:
            start = self.best.x[np.argmin(self.best.f @ (weights / scale))]
            for found in descend(self._evaluator, start, weights / scale):
                self._keep(found.take(found.violation == 0))

    def _search(self) -> bool:
        """Says whether it ended while it was still gaining."""
        evaluator, quiet, mark, last_leap = self._evaluator, 0, self._chosen().f, 0
        budget = evaluator.spent + _SEARCHED * self._batch
        while evaluator.spent < budget and quiet < self._wanted.effort * _PATIENCE:
            before = self._lattice.keys(self.best.x)
            least = self.closest.violation.min(initial=np.inf)
            pool = self.best.then(self._near).then(self.closest)
            chosen = self._chosen()
            rows, keys = self._neighbours(pool, chosen)
            rows += [self._children(pool, chosen)] if self._wanted.roams else []
            self._keep(evaluator.samples(np.vstack([pool.x[:0], *rows])))
            self._explored = np.append(self._explored, keys)
            is_quiet = np.isin(self._lattice.keys(self.best.x), before).all() and (
                np.isin(before, self._explored).all()
                if len(before)
                else not self.closest.violation.min(initial=np.inf) < least
            )
            quiet = quiet + 1 if is_quiet else 0
            if chosen.size and (not len(mark) or _lead(chosen.f, mark) > _PROGRESS):
                mark, last_leap = chosen.f, evaluator.spent
            evaluator.watch.bar.share = min(evaluator.spent / budget, 1)
        return evaluator.spent >= budget and last_leap > _LATE * budget

    def _neighbours(self, pool: Samples, chosen: Samples) -> tuple[list[np.ndarray], np.ndarray]:
        """Of the points that are still to be looked around: first those that would be returned."""
        keys, rows, room = self._lattice.keys(pool.x), [], _BATCHES_A_PASS * self._evaluator.size
        is_behind = np.arange(pool.size) >= self.best.size
        is_spare = ~np.isin(keys, self._lattice.keys(chosen.x))
        order = np.lexsort((self._rng.random(pool.size), is_spare, is_behind))
        order = order[~np.isin(keys[order], self._explored)]
        for row in order:
            if room <= 0:
                break
            rows.append(self._around(pool.x[row], self._pairs))
            room -= len(rows[-1])
        return rows, keys[order[: len(rows)]]

    def _around(self, x: np.ndarray, pairs: int) -> np.ndarray:
        """Each move, and up to so many pairs of equally long ones, as the swaps that keep a sum."""
        variables, lengths = self._lattice.moves(x)
        if len(lengths) ** 2 <= _LISTED * pairs:
            first, second = np.triu_indices(len(lengths), 1)
        else:
            first, second = self._rng.integers(max(len(lengths), 1), size=(2, _LISTED * pairs))
        sizes = np.abs(lengths)
        is_pair = (variables[first] != variables[second]) & (sizes[first] == sizes[second])
        order = self._rng.permutation(np.flatnonzero(is_pair))
        order = order[np.argsort(sizes[first[order]], kind="stable")[:pairs]]
        rows, second = self._lattice.moved(x, variables, lengths), second[order]
        both = self._lattice.moved(rows[first[order]], variables[second], lengths[second])
        return np.vstack([rows, both])

    def _children(self, pool: Samples, chosen: Samples) -> np.ndarray:
        """Bred as samples are, or moved by the difference of two points that lie side by side.

        Such a move keeps linear equalities, and has paid on this part of the front.
        """
        box, count, rng = self._evaluator.box, max(self._evaluator.size, _LEAST_BROOD), self._rng
        if not chosen.size:
            return breed(pool.x, box, 2 * count, rng) if pool.size else box.draw(rng, count)
        # An end has neighbours on one side only, and mostly lies on constraints. It needs more.
        broods = []
        for column in (pool.f - chosen.f.min(axis=0)).T:
            rows = np.argsort(np.abs(column), kind="stable")[:_PARENTS]
            broods.append(
                breed(pool.x[rows], box, max(count // self._evaluator.m, _LEAST_BROOD), rng)
            )
        parents = chosen.then(self.closest).x
        best = self.best.x[np.argsort(self.best.f[:, 0])]
        reach = len(best) ** rng.random((2, count)) * rng.uniform(-1, 1, (2, count))
        own = rng.integers(len(best), size=count)
        first, second = best[np.rint(own + reach).astype(int).clip(0, len(best) - 1)]
        return np.vstack([*broods, breed(parents, box, count, rng), best[own] + first - second])

    def _keep(self, found: Samples) -> None:
        is_searching = not self.is_exhaustive
        if is_searching or not self.best.size:
            self.closest = self._least_violated(self.closest.then(found.take(found.violation > 0)))
        rows = np.flatnonzero(found.violation == 0)
        sieve = self._near if is_searching else self.best
        step = sieve.size // _SIEVE + 1
        for f in sieve.f[np.argsort(sieve.f[:, 0])[step // 2 :: step]]:
            rows = rows[(found.f[rows] < f) @ np.ones(len(f)) > 0]
        if not len(rows):
            return
        rest = self.best.then(self._near).then(found.take(rows))
        if is_searching:
            rest = rest.take(first_of_each(self._lattice.keys(rest.x)))
        self.best = rest.take(is_best := moocore.is_nondominated(rest.f))
        if is_searching:
            self._near = self._next_layers(rest.take(~is_best))
            if self.best.size > self._room:
                self._drop_crowded()

    def _next_layers(self, rest: Samples) -> Samples:
        """A front of few points has thin layers, and needs more of them."""
        near = rest.take(slice(0))
        for layer in itertools.count(1):
            size = self.best.size + near.size
            if not rest.size or size > self._room or (layer >= _LAYERS and size > _LEAST_POOL):
                break
            near = near.then(rest.take(is_next := moocore.is_nondominated(rest.f)))
            rest = rest.take(~is_next)
        return near

    def _drop_crowded(self) -> None:
        """Half of them, at random, but for those that would be returned."""
        is_kept = np.isin(self._lattice.keys(self.best.x), self._lattice.keys(self._chosen().x))
        is_kept |= self._rng.random(self.best.size) < 1 / 2
        self.best, self._has_dropped = self.best.take(is_kept), True

    def _least_violated(self, outside: Samples) -> Samples:
        """Once there is a front, only those that it does not dominate."""
        order = np.argsort(outside.violation, kind="stable")[:_SHORTLIST]
        outside = outside.take(order)
        rows = first_of_each(self._lattice.keys(outside.x))
        some = self.best.f[:: self.best.size // _LEAST_VIOLATED + 1]
        rows = rows[~np.all(some[None] <= outside.f[rows, None], axis=2).any(axis=1)]
        return outside.take(rows[:_LEAST_VIOLATED])


def _ranges(f: np.ndarray) -> np.ndarray:
    """Of each objective, or 1 where it has none."""
    ranges = np.ptp(f, axis=0) if len(f) else np.zeros(f.shape[1])
    return np.where(ranges > 0, ranges, 1)


def _lead(f: np.ndarray, before: np.ndarray) -> float:
    """The most by which they extend those `before`, or beat one in every objective, in ranges."""
    ranges = _ranges(np.vstack([f, before]))
    f, before = (a[:: len(a) // _COMPARED + 1] / ranges for a in (f, before))
    return max(gains(before, f)[0].max(), np.max(before.min(axis=0) - f.min(axis=0)))
