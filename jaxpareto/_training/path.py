"""`points=`: spend a budget of steps on even points. `Path.run` reads from the top as a call runs.

A network gets better for as long as it trains, so its front moves. One model, the trunk, is
therefore trained for all until the front has slowed down. Only then do points branch off from it.
"""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np

from jaxpareto._placement.even.chart import Axes
from jaxpareto._training.archive import SPARE, Archive, Target, among
from jaxpareto._training.corrector import LEAST_WEIGHT, Aim, Model
from jaxpareto._training.scales import Scales
from jaxpareto._training.trainer import Trainer

# Each share is of the steps that are left when its stage begins.
_TRUNK = 0.055, 0.06, 0.15, 0.4, 0.7  # Its runs grow, since the front moves ever more slowly.
_WALKS = 0.16, 0.4  # A coarse one finds the front's shape, so that the fine one can be even.
_TRUNK_ENDS, _WALK_ENDS = 0.06, 0.1  # For the runs to the ends that follow each of those.
_WORTH = 0.5  # The trunk gets a share if its last run gained this times as much of the ranges.
_SETTLING = 0.15  # Of the step size: enough to move along the front, too little to add noise.
_NEAR_END = 0.05  # A run to an end starts short of any flatter tail, where models are often stale.
_MARGIN = 0.01  # Of the ranges. Aims keep so far inside a limit, as noise would carry them over.
_RETREAT = 0.1  # Of the way back, from where a run to an end met NaN.


class Path:
    """The `starts` are one model, or those of an earlier front, which count as points."""

    def __init__(self, trainer: Trainer, starts: list[Model], axes: Axes, wanted: int) -> None:
        self._trainer, self._wanted, self._is_done = trainer, wanted, False
        self._pace = 1.0  # It multiplies the step size.
        self._trunk = start = starts[len(starts) // 2]
        self._m, self._count = len(start.f), max(wanted, len(start.f) + 1)
        self.archive = Archive(starts * (len(starts) > 1), Scales.at(start), axes, self._count)

    def run(self) -> None:
        archive = self.archive
        archive.models += self._trainer.probe(self._trunk, archive.scales)
        archive.scales = archive.scales.over([self._trunk, *archive.models])
        gain = np.inf
        for share in _TRUNK:
            if gain < _WORTH * share:
                break
            before = self._trunk
            self._deepen(self._steps(share))
            self._reach_ends(self._steps(_TRUNK_ENDS))
            fall = (before.f - self._trunk.f) / archive.scales.ranges
            gain = archive.scales.shares(self._trunk.weights) @ fall
        few = min(max(self._count // 2, 2 * self._m + 1), self._count)
        for count, share in zip((few, self._count), _WALKS, strict=True):
            for_ends = self._steps(_WALK_ENDS)
            self._walk(count, self._steps(share))
            self._reach_ends(for_ends)
        self._pace *= _SETTLING
        self._settle()
        self._is_done = True

    def finished(self) -> list[Model]:
        """Those within the limits that best fill even places. A failure marks each one lost."""
        archive, count = self.archive, self._wanted
        models = archive.models if self._is_done else archive.best()
        inside = list(compress(models, archive.excess(models) == 0))
        if len(inside) > count:
            # Fewer points than there are ends go to those, but a single one to the middle.
            middle = archive.plan(self._m + 1)[1] if count == 1 else []
            inside, _ = archive.match((middle or self._places())[:count], inside)
        lost = min(count - len(inside), self._trainer.failures)
        return sorted(inside, key=lambda each: each.f[0]) + [self._trainer.failed] * lost

    # The stages.

    def _deepen(self, steps: int) -> None:
        """Train the trunk for the middle of the front, along the way that it has come so far."""
        middle = np.mean([each.f for each in self.archive.ends() or [self._trunk]], axis=0)
        levels, travel = self._levels(middle, self._trunk), self.archive.scales.travel
        aim = Aim(np.ones(self._m), travel, True, levels, is_relative=True)
        self._trunk = self._train(self._trunk, aim, steps) or self._trunk

    def _reach_ends(self, budget: int) -> None:
        steps = budget // self._m
        for j, start in enumerate(self.archive.ends(_NEAR_END) or [self._trunk] * self._m):
            self._reach(j, start, steps)
        if self._m > 2:  # A surface also reaches out where one objective is given up.
            for row in np.maximum(1 - np.eye(self._m), LEAST_WEIGHT):
                self._train(self._trunk, Aim(row, self.archive.scales.batch), steps // 2)
        self.archive.rescale()

    def _walk(self, count: int, budget: int) -> None:
        """Through the places between the ends, each from the nearest model of this walk."""
        archive, walked = self.archive, list[Model]()
        ends, targets = archive.plan(count)
        steps = budget // max(len(targets), 1)
        while targets:
            walked = list(compress(walked, among(walked, archive.models)))
            apart = archive.apart(starts := walked or [self._trunk], targets)
            nearest, row = np.unravel_index(np.argmin(apart), apart.shape)
            target, start = targets.pop(row), starts[nearest]
            model = self._move(start, target, steps)
            # One that fell into an end may have collapsed or saturated there.
            if model and np.argmin(archive.apart([model], [target, *ends])) == 0:
                self._trunk = model
                walked.append(model)
        archive.rescale()

    def _settle(self) -> None:
        """Train again, each time for the place that is filled worst for the tries it has had."""
        archive, targets = self.archive, self._places()
        tries = np.ones(len(targets))
        for runs in range(min(self._count + SPARE, self._steps(1)), 0, -1):
            # A curve has one even plan, which each run refines. A surface has many.
            if self._m == 2:
                archive.rescale()
                targets = self._places()
            kept, misses = archive.match(targets, archive.models)
            tries[worst := np.argmax(misses / tries)] += 1
            steps, ends = self._steps(1) // runs, archive.ends()
            room = archive.apart(archive.models, ends).min(axis=1, initial=np.inf)
            starts = [self._trunk, *compress(archive.models, room > 0)]
            shortfalls = np.max(archive.z(starts) - archive.z([targets[worst]]), axis=1)
            self._move(starts[np.argmin(shortfalls)], targets[worst], steps, kept)

    def _places(self) -> list[Target]:
        return list(chain(*self.archive.plan(self._count)))

    # Single runs.

    def _reach(self, j: int, start: Model, steps: int) -> None:
        """Minimise objective j. The others get weight only to keep it within the limits."""
        scales, axes, is_own = self.archive.scales, self.archive.axes, np.arange(self._m) == j
        margin, stop = _MARGIN * scales.ranges, self._steps(1) - steps
        high = scales.in_batches(np.where(is_own, np.inf, axes.high - margin), start)
        low = scales.in_batches(np.where(is_own, axes.low + margin, -np.inf), start)
        known = scales.shares(start.weights)
        known = np.clip(known / max(known[j], LEAST_WEIGHT * known.max()), LEAST_WEIGHT, 1)

        def aim(low: np.ndarray) -> Aim:
            is_steered = ~is_own & (np.isfinite(high) | np.isfinite(low[j]))
            weights = np.where(is_own, 1, np.where(is_steered, known, LEAST_WEIGHT))
            return Aim(weights, scales.batch, is_steered, high, low)

        has_failed = steps and not self._train(start, aim(low), steps)
        # The objective may not be defined out there, so the steps that are left stop short of it.
        if has_failed and (way := self._trainer.failed.mean[j] - start.mean[j]) < 0:
            short = np.where(is_own, np.maximum(start.mean + (1 - _RETREAT) * way, low), low)
            self._train(start, aim(short), self._steps(1) - stop)

    def _move(
        self, start: Model, target: Target, steps: int, kept: Sequence[Model] = ()
    ) -> Model | None:
        """To the front in line with the target: the Pascoletti–Serafini problem."""
        scales = self.archive.scales
        weights = np.maximum(scales.shares(target.weights), LEAST_WEIGHT)
        aim = Aim(weights, scales.batch, True, self._levels(target.f, start), is_relative=True)
        if model := self._train(start, aim, steps, kept):
            # A run that strays has steps too long for this front, as they are for a narrow one.
            before, after = self.archive.apart([start, model], [target])[:, 0]
            self._pace /= 2 if after > before + 1 / self._count else 1
        return model

    def _levels(self, f: np.ndarray, start: Model) -> np.ndarray:
        """Inside the limits, and in the units of a batch."""
        scales, axes = self.archive.scales, self.archive.axes
        margin = _MARGIN * scales.ranges
        return scales.in_batches(np.clip(f, axes.low + margin, axes.high - margin), start)

    def _train(
        self, start: Model, aim: Aim, steps: int, kept: Sequence[Model] = ()
    ) -> Model | None:
        """None if there are no steps, or the run diverged."""
        if not steps:
            return None
        model = self._trainer.run(start, aim, steps, self.archive.scales, self._pace)
        if model.has_diverged:
            return None
        self.archive.add(model, kept)
        return model

    def _steps(self, share: float) -> int:
        return int(share * self._trainer.corrector.steps_left)
