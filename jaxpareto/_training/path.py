"""Spend a budget of steps on a front. `Path.spread` reads from the top as a call runs.

A network gets better for as long as it trains, so its front moves. The ends and the places between
them are therefore found several times, each more finely, and last of all with small steps.
"""

import math
from collections.abc import Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxpareto._placement.even.chart import Axes
from jaxpareto._training.corrector import LEAST_WEIGHT, Aim, Corrector, Model
from jaxpareto._training.places import along_curve, distances, over_surface

# Shares of the budget, and then shares of what those leave. The rest goes to settling.
_PROBE, _CENTRE, _FIRST_ENDS, _DEEPER = 0.012, 0.05, 0.06, (0.05, 0.1, 0.2)
_CATCH_UP, _COARSE, _FINE, _ENDS = 0.25, 0.16, 0.35, 0.1
_MOVING = 0.08  # Of the ranges. While a run gains more, one model is trained on for all.
_SETTLING = 0.15  # Of the step size: enough to move along the front, too little to move the front.
_PATIENCE = 0.5  # Each try for a place lowers its claim to another by this factor.
_SPARE = 2  # Models beyond those to return, and runs beyond one for each when settling.
_FIRST_RATE, _RUNG, _MOST_RUNGS = 3e-3, 3.0, 8  # The step sizes tried for the default optimiser.
_WORTH = 0.005  # A rung must gain this share of the objectives' spread.
_FLAT = 5e-3  # A tail of the front that gains less than this share of what it costs is left out.
_NEAR_END = 0.05  # The same for the start of a run to an end, for which a newer model is better.
_MARGIN = 0.01  # Of the ranges. Aims keep so far inside a limit, as noise would carry them over.
_OUTSIDE = 3  # The cost of passing a limit, against the gain in an objective.
_BLOWN_UP = 1e3  # A run that raises its loss by so many spreads has diverged, though it is finite.
_AT_END = 0.3  # In spacings. A model so near an end is no start for another place.
_RETREAT = 0.1  # Of the way back, from where a run to an end met NaN.


class Target(NamedTuple):
    f: np.ndarray
    weights: np.ndarray


class Path:
    """The `starts` are one model, or those of an earlier front, which count as points.

    `has_rate` says that the optimiser is the user's, whose step size is not to be searched for.
    """

    def __init__(
        self, corrector: Corrector, starts: list[Model], axes: Axes, has_rate: bool
    ) -> None:
        self._corrector, self._axes, self._has_rate = corrector, axes, has_rate
        self._rate = 1.0 if has_rate else _FIRST_RATE
        # A walk goes on from the head, which is never an end.
        self._start = self._head = self._failed = start = starts[len(starts) // 2]
        self.models, self.failures = starts if len(starts) > 1 else [], 0
        self._m, self._wanted, self._count = len(start.f), 0, 0
        self._by_row: dict[int, Model] | None = None
        self._floor, self._falls = axes.low.copy(), np.zeros(self._m)
        self._settled: list[Target] = []
        # The ranges of f, those of the batches' means, and the latter with the start's way there.
        self._range, self._scale = (np.where(a == 0, 1, abs(a)) for a in (start.f, start.mean))
        self._spread = self._scale

    def spread(self, count: int) -> None:
        """Train for `count` even points, which `chosen` then gives."""
        m, budget = self._m, self._corrector.steps_left
        self._wanted, self._count = count, max(count, m + 1)
        self._probe()
        self._centre(int(_CENTRE * budget))
        self._reach_ends(_FIRST_ENDS * budget, _FLAT)
        left = self._corrector.steps_left
        for share in _DEEPER:
            if self._centre(int(share * budget)) < _MOVING:
                break
        if share > _DEEPER[0]:  # The ends have fallen behind.
            self._rate *= math.sqrt(self._corrector.steps_left / left)
            self._reach_ends(_CATCH_UP * self._corrector.steps_left, _NEAR_END)
        left = self._corrector.steps_left
        for points, share in (max(self._count // 2, 2 * m + 1), _COARSE), (self._count, _FINE):
            self._walk(min(points, self._count), share * left)
            self._reach_ends(_ENDS * left, _NEAR_END)
        self._rate *= _SETTLING
        self._settled = self._places() if m > 2 else []
        tries = np.zeros(self._count)
        for runs in range(min(self._count + _SPARE, self._corrector.steps_left), 0, -1):
            tries[self._settle(self._corrector.steps_left // runs, tries)] += 1

    def follow(self, rows: np.ndarray) -> None:
        """Train a model for each row of weights.

        The way is outward from the centre, as a network that has collapsed at an end stays so.
        """
        budget, earlier = self._corrector.steps_left, list(self.models)
        self._by_row = found = {}
        self._count = len(earlier) + self._m
        if budget * (1 - _CENTRE - _PROBE * (_MOST_RUNGS + 1)) > len(rows):
            self._probe()
            self._centre(int(_CENTRE * budget) * (len(rows) > 1 and not earlier))
        places, starts, self.models = self._shares(rows), earlier or [self._head], []
        for runs in range(len(rows), 0, -1):
            apart = distances(self._shares(np.array([each.weights for each in starts])), places)
            apart[:, list(found)] = np.inf
            start, row = map(int, np.unravel_index(np.argmin(apart), apart.shape))
            # An optimiser that the user has tuned sees the very sum that the row names.
            unit = rows[row] @ self._scale if self._has_rate else None
            steps = self._corrector.steps_left // runs
            model = self._train(starts[start], Aim(places[row], self._scale), steps, unit)
            found[row] = (model or self._failed)._replace(weights=rows[row])
            starts += [model] if model else []

    def finished(self) -> list[Model]:
        """Those within the limits that best fill even places. A failure stands for each one lost."""
        if self._by_row is not None:
            return [self._by_row[row] for row in sorted(self._by_row)]
        count, inside = self._wanted, list(compress(self.models, self._excess(self.models) == 0))
        if len(inside) > count:
            # Fewer points than there are ends go to those, but a single one to the middle.
            targets = (self._plan(self._m + 1)[1] * (count == 1) or self._places())[:count]
            inside = [inside[row] for row in self._match(targets, inside)[1]]
        lost = min(count - len(inside), self.failures)
        return sorted(inside, key=lambda each: each.f[0]) + [self._failed] * lost

    # The stages.

    def _probe(self) -> None:
        """Train each objective alone, briefly. That shows their scales, and a good step size."""
        steps = int(_PROBE * self._corrector.steps_left / self._m)
        if not steps:
            return
        start = self._corrector.measure(self._start.arrays, self._start.weights, is_rough=True)

        def probes(rate: float) -> list[Model]:
            # An objective may start near zero, so the user's optimiser sees none enlarged.
            units = np.minimum(self._unit, self._scale if self._has_rate else [np.inf] * self._m)
            return [
                self._corrector.correct(start, Aim(row, self._scale), steps, rate, unit, True)[0]
                for row, unit in zip(np.eye(self._m), units, strict=True)
            ]

        def gain(old: list[Model], new: list[Model]) -> float:
            before, after = (np.diag([each.f for each in some]) for some in (old, new))
            spread = np.ptp([start.f, after, *(each.f for each in old)], axis=0)
            return np.nan_to_num((before - after) / np.where(spread > 0, spread, 1), nan=-1).sum()

        best = probes(self._rate)
        for j, model in enumerate(best):
            if not np.isfinite(model.f).all():
                self._falls[j] += 1
                self.failures += 1; self._failed = model._replace(has_diverged=True)
        if not self._has_rate:
            factor = _RUNG
            for rung in range(_MOST_RUNGS):
                if gain(best, tried := probes(self._rate * factor)) > _WORTH:
                    best, self._rate = tried, self._rate * factor
                elif rung:
                    break
                else:
                    factor = 1 / _RUNG
            self._rate /= _RUNG  # Short runs favour larger steps than long ones do.
        best = [each for each in best if self._is_sound(each, start)]
        self.models += [self._corrector.measure(each.arrays, each.weights) for each in best]
        self._rescale([self._start, *self.models])

    def _centre(self, steps: int) -> float:
        """Train the head for the middle of the front. Returns its gain, as a share of the ranges."""
        ends = self._ends() if self.models else [self._start]
        middle = Target(np.mean([each.f for each in ends], axis=0), 1 / self._scale)
        old, self._head = self._head, self._aim_at(middle, self._head, steps, ()) or self._head
        return self._shares(self._head.weights) @ ((old.f - self._head.f) / self._range)

    def _reach_ends(self, budget: float, flat: float) -> None:
        steps = int(budget * min(1 / 2, 1.25 / self._m))
        for j, start in enumerate(self._ends(flat) if self.models else [self._start] * self._m):
            self._reach(j, start, steps)
        if self._m > 2:  # A surface also reaches out where one objective is given up.
            for row in np.maximum(1 - np.eye(self._m), LEAST_WEIGHT):
                self._keep(self._train(self._head, Aim(row, self._scale), steps // 2), ())
        self._rescale(self._front())

    def _walk(self, count: int, budget: float) -> None:
        """Through the places between the ends, each from the nearest model that is new."""
        (ends, targets), new = self._plan(count), list[Model]()
        steps = int(budget / max(len(targets), 1))
        while targets and steps:
            new = [each for each in new if _is_among(each, self.models)]
            apart = distances(self._z(starts := new or [self._head]), self._z(targets))
            start, row = np.unravel_index(np.argmin(apart), apart.shape)
            model = self._aim_at(target := targets.pop(row), starts[start], steps, ())
            # One that fell into an end may have collapsed or saturated there.
            if model and np.argmin(distances(self._z([model]), self._z([target, *ends]))) == 0:
                self._head = model
                new.append(model)
        self._rescale(self._front())

    def _settle(self, steps: int, tries: np.ndarray) -> int:
        """Train again for the place that is filled worst."""
        self._rescale(self._front())
        targets = self._places()
        filled, rows, misses = self._match(targets, self.models)
        costs = np.full(len(targets), np.inf)
        costs[filled] = misses * _PATIENCE ** tries[filled]
        worst, kept = int(np.argmax(costs)), [self.models[row] for row in rows]
        ends, target = self._ends() if self.models else [], targets[worst]
        for j, end in enumerate(ends):
            if self._excess([end]).any() and np.allclose(self._z([end]), self._z([target])):
                self._reach(j, end, steps, kept)
                return worst
        room = distances(self._z(self.models), self._z(ends)).min(axis=1, initial=np.inf)
        starts = [self._head, *compress(self.models, room > _AT_END / self._count)]
        start = starts[np.argmin(np.max(self._z(starts) - self._z([target]), axis=1))]
        self._aim_at(target, start, steps, kept)
        return worst

    # Single runs.

    def _reach(self, j: int, start: Model, steps: int, kept: Sequence[Model] = ()) -> None:
        """Minimise objective j. The others get weight only to keep it within the limits."""
        is_own, margin = np.arange(self._m) == j, _MARGIN * self._range
        high = self._in_batches(np.where(is_own, np.inf, self._axes.high - margin), start)
        floor = self._in_batches(np.where(is_own, self._floor + margin, -np.inf), start)
        is_steered = ~is_own & (np.isfinite(high) | np.isfinite(floor[j]))
        known = start.weights * self._scale
        known = np.clip(known / max(known[j], LEAST_WEIGHT * known.max()), LEAST_WEIGHT, 1)
        weights = np.where(is_own, 1, np.where(is_steered, known, LEAST_WEIGHT))
        model = self._train(start, Aim(weights, self._scale, is_steered, high, floor), steps)
        self._keep(model, kept)
        if steps and not model:
            self._falls[j] += 1
            # Once may be chance. Twice, the objective is not defined out there, so stop short.
            if self._falls[j] > 1 and (way := self._failed.mean[j] - start.mean[j]) < 0:
                self._floor[j] = start.f[j] + (1 - _RETREAT) * way * self._range[j] / self._scale[j]

    def _aim_at(
        self, target: Target, start: Model, steps: int, kept: Sequence[Model]
    ) -> Model | None:
        """For the front in line with the target: the Pascoletti–Serafini problem."""
        margin = _MARGIN * self._range
        f = np.clip(target.f, self._floor + margin, self._axes.high - margin)
        weights = np.maximum(self._shares(target.weights), LEAST_WEIGHT)
        aim = Aim(weights, self._scale, True, self._in_batches(f, start), is_relative=True)
        self._keep(model := self._train(start, aim, steps), kept)
        return model

    def _train(self, start: Model, aim: Aim, steps: int, unit: float | None = None) -> Model | None:
        if not steps:
            return None
        model, level = self._corrector.correct(start, aim, steps, self._rate, unit or self._unit)
        if self._is_sound(model, start):
            return model
        self.failures, self._failed = (
            self.failures + 1,
            model._replace(mean=level, has_diverged=True),
        )
        if not self._has_rate and not model.weights @ (level - start.mean) < 0:
            self._rate /= _RUNG
        return None

    def _is_sound(self, model: Model, start: Model) -> bool:
        rise = self._shares(model.weights) @ ((model.mean - start.mean) / self._spread)
        return bool(np.isfinite(model.f).all() and rise < _BLOWN_UP)

    def _keep(self, model: Model | None, kept: Sequence[Model]) -> None:
        """To bound memory, drop models that are dominated, or else the older of the closest two."""
        if model is None:
            return
        self.models.append(model)
        while len(self.models) > self._count + _SPARE:
            z, needed = self._z(self.models), [model, *kept, *self._ends()]
            room = np.where(np.tri(len(z), dtype=bool), np.inf, distances(z, z)).min(axis=1)
            is_idle, is_needed = (
                self._is_idle(self.models),
                [_is_among(a, needed) for a in self.models],
            )
            del self.models[
                np.lexsort([np.where(is_idle, -z.sum(axis=1), room), ~is_idle, is_needed])[0]
            ]

    # The geometry, in which the front spans about 1 in each objective.

    def _rescale(self, models: list[Model]) -> None:
        if models:
            ranges, scales = np.ptp([[each.f, each.mean] for each in models], axis=0)
            varies = (ranges > 0) & (scales > 0)
            self._range = np.where(varies, ranges, self._range)
            self._scale = np.where(varies, scales, self._scale)
            spread = np.ptp([each.mean for each in (self._start, *models)], axis=0)
            self._spread = np.maximum(spread, self._scale)

    @property
    def _unit(self) -> float:
        """Of the loss. The user's step size suits the objectives as written, or those of size 1."""
        size = np.clip(1, self._spread.min(), self._spread.max()) if self._has_rate else 1
        return size * np.min(self._scale / self._spread)

    def _z(self, points: Sequence[Model | Target]) -> np.ndarray:
        return np.reshape([each.f for each in points], (-1, self._m)) / self._range

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        return weights * self._scale / (weights @ self._scale)[..., None]

    def _in_batches(self, f: np.ndarray, near: Model) -> np.ndarray:
        return near.mean + (f - near.f) * self._scale / self._range

    def _excess(self, models: list[Model]) -> np.ndarray:
        """How far each lies outside the limits."""
        f = np.reshape([each.f for each in models], (-1, self._m))
        return np.sum(abs(f - np.clip(f, self._axes.low, self._axes.high)) / self._range, axis=1)

    def _merits(self, models: list[Model], flat: float) -> np.ndarray:
        z = self._z(models)
        return z + (flat * z.sum(axis=1) + _OUTSIDE * self._excess(models))[:, None]

    def _ends(self, flat: float = _FLAT) -> list[Model]:
        return [self.models[row] for row in np.argmin(self._merits(self.models, flat), axis=0)]

    def _is_idle(self, models: list[Model]) -> np.ndarray:
        """Marks those that are dominated, lie on a flat tail, or are well outside the limits."""
        merits = self._merits(models, _FLAT)
        gains = merits[:, None] - merits[None]
        return np.any(np.all(gains >= 0, axis=2) & np.any(gains > 0, axis=2), axis=1)

    def _front(self) -> list[Model]:
        """While one model beats all the rest, the next best are the only sign of the front's shape."""
        is_idle = self._is_idle(self.models)
        front = [each for each, mark in zip(self.models, is_idle, strict=True) if not mark]
        if len(front) > 1:
            return front
        return sorted(self.models, key=lambda each: self._z([each]).sum())[: self._m + 1]

    def _plan(self, count: int, is_near: bool = False) -> tuple[list[Target], list[Target]]:
        """The ends, and even places between them. Those of a surface may be near its models."""
        front: list[Model | Target] = list(self._front())
        if len(np.unique(self._z(front), axis=0)) < 2:  # Only the scales are known.
            ways = 1 / self._m - np.eye(self._m)
            front = [Target(self._head.f + w * self._range, (1 - w) / self._scale) for w in ways]
        z, weights = self._z(front), self._shares(np.array([each.weights for each in front]))
        ends = np.argmin(z + _FLAT * z.sum(axis=1, keepdims=True), axis=0)
        parts = along_curve(z, count) if self._m == 2 else over_surface(z, ends, count, is_near)
        outer, inner = (
            list(map(Target, mixes @ z * self._range, mixes @ weights / self._scale))
            for mixes in parts
        )
        return outer, inner

    def _places(self) -> list[Target]:
        """A surface has many even plans, so it keeps to one."""
        return self._settled or list(chain(*self._plan(self._count, is_near=True)))

    def _match(self, targets: list[Target], models: list[Model]) -> tuple[np.ndarray, ...]:
        """Rows of the targets, rows of their models, and the misses. An idle model counts as far."""
        misses = distances(self._z(targets), self._z(models))
        misses += self._is_idle(models) / self._count + (self._excess(models) > 0)
        filled, rows = linear_sum_assignment(misses**2)
        return filled, rows, misses[filled, rows]


def _is_among(model: object, models: Sequence[object]) -> bool:
    return any(model is each for each in models)
