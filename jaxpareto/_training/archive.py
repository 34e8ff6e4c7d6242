"""The models trained so far, and the front that they sketch, which spans about 1 in each z."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxpareto._placement.even.chart import Axes
from jaxpareto._training.corrector import Model
from jaxpareto._training.places import along_curve, distances, over_surface
from jaxpareto._training.scales import Scales

_FLAT = 5e-3  # A tail of the front that gains less than this share of what it costs is left out.
_OUTSIDE = 3  # The cost of passing a limit, against the gain in an objective.
SPARE = 2  # Models beyond the count, so that a place is not given up for one poor run.


class Target(NamedTuple):
    f: np.ndarray
    weights: np.ndarray


class Archive:
    """It keeps `count` models, and a few to spare."""

    def __init__(self, models: list[Model], scales: Scales, axes: Axes, count: int) -> None:
        self.models, self.scales, self.axes, self._count = models, scales, axes, count
        self._m = len(scales.ranges)

    def add(self, model: Model, needed: Sequence[Model] = ()) -> None:
        """To bound memory, drop the worst idle model, or else the older of the closest two."""
        self.models.append(model)
        while len(self.models) > self._count + SPARE:
            z, is_idle = self.z(self.models), self._is_idle(self.models)
            room = np.where(np.tri(len(z), dtype=bool), np.inf, distances(z, z)).min(axis=1)
            is_needed = np.array(among(self.models, [model, *needed, *self.ends()]))
            order = np.lexsort([np.where(is_idle, -z.sum(axis=1), room), ~is_idle, is_needed])
            del self.models[order[0]]

    def rescale(self) -> None:
        self.scales = self.scales.over(self._front())

    def z(self, points: Sequence[Model | Target]) -> np.ndarray:
        return np.reshape([each.f for each in points], (-1, self._m)) / self.scales.ranges

    def apart(self, a: Sequence[Model | Target], b: Sequence[Model | Target]) -> np.ndarray:
        return distances(self.z(a), self.z(b))

    def excess(self, models: Sequence[Model]) -> np.ndarray:
        """How far each lies outside the limits."""
        z, ranges = self.z(models), self.scales.ranges
        return abs(z - z.clip(self.axes.low / ranges, self.axes.high / ranges)).sum(axis=1)

    def ends(self, flat: float = _FLAT) -> list[Model]:
        """The best for each objective, if there is any model."""
        rows = np.argmin(self._merits(self.models, flat), axis=0) if self.models else []
        return [self.models[row] for row in rows]

    def best(self) -> list[Model]:
        return list(compress(self.models, ~self._is_idle(self.models)))

    def plan(self, count: int) -> tuple[list[Target], list[Target]]:
        """The ends, and even places between them."""
        front: list[Model | Target] = list(self._front())
        ranges, batch = self.scales.ranges, self.scales.batch
        if len(np.unique(self.z(front), axis=0)) < 2:  # Only the scales are known.
            middle = front[0].f if front else self.scales.start
            ways = 1 / self._m - np.eye(self._m)
            front = [Target(middle + way * ranges, (1 - way) / batch) for way in ways]
        z, shares = self.z(front), self.scales.shares(np.array([each.weights for each in front]))
        ends = np.argmin(z + _FLAT * z.sum(axis=1, keepdims=True), axis=0)
        parts = along_curve(z, count) if self._m == 2 else over_surface(z, ends, count)
        outer, inner = (list(map(Target, a @ z * ranges, a @ shares / batch)) for a in parts)
        return outer, inner

    def match(self, targets: list[Target], models: list[Model]) -> tuple[list[Model], np.ndarray]:
        """The models that fill the targets best, and each one's miss: infinite if it has none."""
        costs = self.apart(targets, models)
        costs += self._is_idle(models) / self._count + (self.excess(models) > 0)
        filled, rows = linear_sum_assignment(costs**2)
        misses = np.full(len(targets), np.inf)
        misses[filled] = costs[filled, rows]
        return [models[row] for row in rows], misses

    def _merits(self, models: list[Model], flat: float) -> np.ndarray:
        z = self.z(models)
        return z + (flat * z.sum(axis=1) + _OUTSIDE * self.excess(models))[:, None]

    def _is_idle(self, models: list[Model]) -> np.ndarray:
        """Marks those that are dominated, lie on a flat tail, or are well outside the limits."""
        merits = self._merits(models, _FLAT)
        gains = merits[:, None] - merits[None]
        return np.any(np.all(gains >= 0, axis=2) & np.any(gains > 0, axis=2), axis=1)

    def _front(self) -> list[Model]:
        """While one model beats all the rest, only the next best show the front's shape."""
        if len(front := self.best()) > 1:
            return front
        return sorted(self.models, key=lambda each: self.z([each]).sum())[: self._m + 1]


def among(models: Sequence[Model], others: Sequence[Model]) -> list[bool]:
    return [any(model is each for each in others) for model in models]
