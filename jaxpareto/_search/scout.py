"""Evolve samples for as long as they gain on what is known, and offer the best as leads."""

from collections.abc import Callable

import moocore
import numpy as np

from jaxpareto._problem.problem import Problem
from jaxpareto._search.box import Box, box_around
from jaxpareto._search.breeding import breed
from jaxpareto._search.convexity import look_along_segments
from jaxpareto._search.news import is_news
from jaxpareto._search.niches import Niches
from jaxpareto._search.sampler import Sampler, Samples

_BATCHES_AN_ERA = 10  # Progress is judged this often.
_ERAS = 100  # For a cheap problem, in all: about half a million samples.
_LONGEST_RUN = 15  # Eras without Newton's method, which is the quicker way down a basin.
# Quiet eras that end a run. Where one branch was missed, others may well be.
_PATIENCE, _PATIENCE_AFTER_NEWS = 2, 6
_PROGRESS = 0.01  # Of the ranges, in an era. Less is a crawl down a basin that is already found.
_LESS_VIOLATED = 0.9  # Until a sample is feasible, progress is to cut the violation to this share.


class Scout:
    """`effort` multiplies its patience and its budget. `tick` is told the share that is spent."""

    def __init__(
        self, problem: Problem, sampler: Sampler, effort: float, tick: Callable[[float], None]
    ) -> None:
        m, n = len(problem.names), len(problem.start)
        self._problem, self.sampler, self._effort, self._tick = problem, sampler, effort, tick
        self._rng, self._niches = np.random.default_rng(0), (Niches(m), Niches(m))
        self._elite = Samples.none(n, m)
        self._parents = np.zeros(0, int)
        self._eras, self._budget = 0, int(effort * _ERAS / sampler.expense)
        self.box = self.box_around(self._elite.x)
        self.is_rugged = False  # Whether anything suggests that the problem is not convex.
        self.has_looked = self.has_bulge = self.is_gaining = False

    @property
    def can_evolve(self) -> bool:
        """No sample meets an equality."""
        return self.is_rugged and not self._problem.equalities and self._eras < self._budget

    @property
    def has_evolved(self) -> bool:
        return self._eras > 0

    @property
    def leads(self) -> Samples:
        """The feasible samples that no other dominates."""
        feasible = self._elite.take((self._elite.violation == 0) & (not self._problem.equalities))
        return feasible.take(moocore.is_nondominated(feasible.f)) if feasible.size else feasible

    def box_around(self, x: np.ndarray) -> Box:
        return box_around(self._problem, np.vstack([self._problem.start, x]))

    def look(self) -> None:
        eps = float(np.finfo(self._problem.start.dtype).eps)
        samples, bulges = look_along_segments(self.sampler, self.box, self._rng, eps)
        is_curved = self._problem.equalities > 0 and self._problem.degrees.constraints > 1
        self.has_bulge = bulges or is_curved
        self.is_rugged |= self.has_bulge
        self._elite, self.has_looked = self._elite.then(samples), True

    def adopt(self, x: np.ndarray, f: np.ndarray) -> None:
        """Breed from these solved points too."""
        self._elite = Samples(x, f, np.zeros(len(x))).then(self._elite)

    def evolve(
        self, is_wary: bool, matters: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        """`matters` marks the values that are news to the solved points, if there are any."""
        if not self.can_evolve:
            return
        patience = self._effort * (_PATIENCE_AFTER_NEWS if is_wary else _PATIENCE)
        self._keep(self._elite)
        quiet, mark, violation = 0, self.leads, self._least_violation
        for _ in range(int(self._effort * _LONGEST_RUN)):
            self._run_era()
            if self._gains_on(mark, matters) or self._least_violation < _LESS_VIOLATED * violation:
                quiet, mark, violation = 0, self.leads, self._least_violation
            else:
                quiet += 1
            self.is_gaining = quiet == 0
            if quiet >= (patience if mark.size else _LONGEST_RUN) or not self.can_evolve:
                return

    @property
    def _least_violation(self) -> float:
        return float(self._elite.violation.min(initial=np.inf))

    def _gains_on(self, mark: Samples, matters: Callable[[np.ndarray], np.ndarray] | None) -> bool:
        f, scale = self.leads.f, self._niches[0].scale
        f = f if matters is None else f[matters(f)]
        return len(f) > 0 and bool(is_news(mark.f / scale, f / scale, _PROGRESS).any())

    def _run_era(self) -> None:
        size = self.sampler.size
        for _ in range(_BATCHES_AN_ERA):
            parents = self._elite.x[self._parents]
            if len(parents):
                x = breed(parents, self.box, size, self._rng)
            else:
                x = self.box.draw(self._rng, size)
            self._keep(self._elite.then(self.sampler.samples(x)))
        self._eras += 1
        self._tick(self._eras / self._budget)

    def _keep(self, samples: Samples) -> None:
        """The best that ignore the constraints lead the others across infeasible ground."""
        rows = self._niches[0].best(samples)
        if self._problem.inequalities:
            rows = np.append(rows, np.unique(self._niches[1].best(samples, False)))
        kept, self._parents = np.unique(rows, return_inverse=True)
        self._elite = samples.take(kept)
