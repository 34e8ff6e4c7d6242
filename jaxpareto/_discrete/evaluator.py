"""Evaluate ranked rows, with no derivative, and tell which are feasible."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from jaxpareto._corrector.judge import Findings, status_of
from jaxpareto._discrete.lattice import Lattice, first_of_each
from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.points import Points
from jaxpareto._problem.problem import Problem
from jaxpareto._runtime.cache import compile_soon
from jaxpareto._runtime.watch import Watch
from jaxpareto._search.box import box_around
from jaxpareto._search.sampler import MOST_POINTS, Sampler, Samples

_LARGEST_BATCH = 8190  # With no continuous variable to solve for, all the work is here.
_SURVEYED = 256  # Rows that show the usual size of each function.
# An equality holds to this power of the precision, times its usual size. That is its rounding, with
# room to spare. The promised accuracy could let a large sum of integers be off by one. So could
# wide bounds, so a miss may also be no more than this share of what a step changes.
_ROUNDED, _OF_A_STEP = 0.75, 0.01
_SLACK = 1e-6  # In usual sizes: the rounding of a sum of two effects.


class Evaluator(Sampler):
    """Its values are the objectives, the equalities and the inequalities.

    After `survey`, `is_fixed` marks the constraints that the assignment alone decides.
    """

    def __init__(self, whole: Problem, lattice: Lattice, watch: Watch) -> None:
        self.lattice, self.ranked, self.watch = lattice, lattice.in_ranks(whole), watch
        self.box = box_around(self.ranked, np.asarray(self.ranked.start)[None])
        self.m, self.spent = len(whole.names), 0  # It counts rows.
        self.is_fixed, self.spreads = np.zeros(whole.constraint_count, bool), np.ones(self.m)
        self._rounding: Values = np.finfo(whole.start.dtype).eps ** _ROUNDED  # In usual sizes.
        self.check: Callable[[], None] = watch.check

        def compile(*args: Problem) -> Callable[[], object]:
            with watch.compiling():
                return cache(partial(watch.wait, compile_soon(*args)))  # type: ignore[arg-type]

        most = MOST_POINTS if len(lattice.continuous) else _LARGEST_BATCH
        every = replace(whole, equalities=0, inequalities=whole.constraint_count)
        super().__init__(every, compile, most)

    def survey(self, rng: np.random.Generator) -> None:
        x = self.box.draw(rng, _SURVEYED)
        twins = self.lattice.assigned(self.box.draw(rng, _SURVEYED), x[:, self.lattice.columns])
        values, others = self.values(x), self.values(twins)
        self.usual = _usual(np.abs(values[:, self.m :]))
        self.spreads = _usual(np.abs(values - np.roll(others, 1, axis=0))[:, : self.m])
        is_same = np.isclose(values, others, 0, 0, equal_nan=True).all(axis=0)
        self.is_fixed = (is_same & np.isfinite(values).any(axis=0))[self.m :]
        if (is_fixed := self.is_fixed[: self.ranked.equalities]).any():
            most = np.where(is_fixed, _OF_A_STEP * self._least_steps(), np.inf)
            self._rounding = np.minimum(self._rounding, most)

    def _least_steps(self) -> np.ndarray:
        """The least change of each equality by one move, in its usual size, where x is smallest."""
        lattice, start = self.lattice, np.asarray(self.ranked.start)[None]
        (x,) = lattice.assigned(start, lattice.assignments(lattice.ranked(0 * start)))
        values = self.values(np.vstack([x, lattice.moved(x, *lattice.moves(x))]))[:, self.m :]
        changes = (np.abs(values - values[0]) / self.usual)[:, : self.ranked.equalities]
        return changes.min(axis=0, where=changes > 0, initial=np.inf)

    def values(self, x: np.ndarray) -> np.ndarray:
        found = [np.zeros((0, self.m + len(self.is_fixed)))]
        for start in range(0, len(x), self.size):
            self.check()
            found.append(self._batch(self.lattice.values(x[start : start + self.size])))
        self.spent += len(x)
        return np.vstack(found)

    def _batch(self, rows: np.ndarray) -> np.ndarray:
        """A function that raises at one assignment must not hide the others, so it is halved."""
        padding = np.broadcast_to(rows[0], (self.size - len(rows), rows.shape[1]))
        if (values := self.try_batch(np.vstack([rows, padding]))) is not None:
            return values[: len(rows)]
        if len(rows) > 1:
            return np.vstack([self._batch(half) for half in np.array_split(rows, 2)])
        return np.full((1, self.m + len(self.is_fixed)), np.nan)

    def slopes(
        self, x: np.ndarray, columns: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at a row, and their rough slopes by some variables of these sizes, as rows."""
        steps = float(np.finfo(self.ranked.start.dtype).eps) ** (1 / 2) * sizes
        steps = np.where(x[columns] + steps > self.box.high[columns], -steps, steps)
        rows = np.tile(x, (1 + len(columns), 1))
        rows[1 + np.arange(len(columns)), columns] += steps
        values = self.values(rows)
        return values[0], np.nan_to_num(
            (values[1:] - values[0]) / steps[:, None], posinf=0, neginf=0
        )

    def violations(self, constraints: np.ndarray) -> np.ndarray:
        """Of each constraint, in its usual size. Infinite if it is undefined."""
        shares, eq = constraints / self.usual, slice(self.ranked.equalities)
        shares[:, eq] = np.abs(shares[:, eq]) - self._rounding
        return np.where(np.isnan(shares), np.inf, np.maximum(shares, 0))

    def samples(self, x: np.ndarray, values: np.ndarray | None = None) -> Samples:
        values = self.values(x) if values is None else values
        f, violation = values[:, : self.m], self.violations(values[:, self.m :]).sum(axis=1)
        violation[~np.isfinite(f @ np.zeros(self.m))] = np.inf
        return Samples(self.lattice.snapped(x), f, violation)

    def failures(self, none: Points, x: np.ndarray) -> Points:
        """Rows that no solve could help, with the status of what they are."""
        values = self.values(x)
        points = none.unsolved(x, values[:, : self.m]).replace(constraints=values[:, self.m :])
        is_finite = np.isfinite(values).all(axis=1)
        return points.replace(status=status_of(Findings(is_infeasible=np.True_), is_finite))

    def fixed_violation(self, values: np.ndarray) -> np.ndarray:
        """The part that no continuous variable can mend."""
        return self.violations(values[:, self.m :])[:, self.is_fixed].sum(axis=1)

    def may_hold(
        self, here: np.ndarray, effects: np.ndarray, pairs: np.ndarray, heeded: Values = True
    ) -> np.ndarray:
        """The rows of the pairs of moves that keep the `heeded` constraints, if effects add up."""
        rows, eq = np.arange(len(pairs)), np.arange(len(self.usual)) < self.ranked.equalities
        here, effects = here[self.m :] / self.usual, effects[:, self.m :] / self.usual
        is_near = eq | ~(here + 2 * effects.max(axis=0, initial=0) <= 0)
        for index in np.flatnonzero(heeded & is_near):
            total = here[index] + effects[pairs[rows, 0], index] + effects[pairs[rows, 1], index]
            rows = rows[~((np.abs(total) if eq[index] else total) > _SLACK)]
        return rows

    def repaired(self, x: np.ndarray) -> np.ndarray:
        """A row moved until the constraints on its assignment hold, or no move helps.

        Each pass tries the best move, the best two of different variables, and so on.
        """
        lattice, (least,) = self.lattice, self.fixed_violation(self.values(x[None]))
        while least > 0 and len((moves := lattice.moves(x))[0]):
            order = np.argsort(self.fixed_violation(self.values(lattice.moved(x, *moves))))
            order = order[first_of_each(moves[0][order])]
            rows = x + np.cumsum(lattice.moved(0 * x, moves[0][order], moves[1][order]), axis=0)
            left = self.fixed_violation(self.values(rows))
            if not left.min() < least:
                break
            x, least = rows[np.argmin(left)], left.min()
        return x

    def better_step(self, x: np.ndarray, f: np.ndarray, noise: np.ndarray) -> Samples:
        """A feasible single step from a row that dominates f by more than the `noise`, if any."""
        variables, lengths = self.lattice.moves(x)
        is_step = np.abs(lengths) == 1
        steps = self.samples(self.lattice.moved(x, variables[is_step], lengths[is_step]))
        is_better = np.all(steps.f <= f, axis=1) & np.any(steps.f < f - noise, axis=1)
        return steps.take(np.flatnonzero(is_better & (steps.violation == 0))[:1])


def _usual(sizes: np.ndarray) -> np.ndarray:
    """Each column's median, of the entries that are finite and not zero. Else 1."""
    counts = np.sum(is_known := np.isfinite(sizes) & (sizes > 0), axis=0)
    ordered = np.sort(np.where(is_known, sizes, np.inf), axis=0)
    return np.where(counts > 0, ordered[counts // 2, np.arange(sizes.shape[1])], 1)
