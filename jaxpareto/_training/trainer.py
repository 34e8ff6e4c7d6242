"""Single runs: their step size, what they aim at, and whether they diverged."""

import numpy as np

from jaxpareto._training.corrector import Aim, Corrector, Model
from jaxpareto._training.scales import Scales

_PROBE = 0.008  # Of the budget, for one trial of all the objectives.
_FIRST_RATE, _RUNG, _MOST_RUNGS = 3e-3, 3.0, 8  # The step sizes tried for the default optimiser.
MOST_PROBING = _PROBE * (_MOST_RUNGS + 1)
_WORTH = 0.005  # A rung must gain this share of the objectives' spread.
_SIDE = 0.05  # What the other objectives count in a probe. A wrecked network may win on one alone.
_BLOWN_UP = 1e3  # A run that raises its loss by so many travels has diverged, though it is finite.


class Trainer:
    """`is_tuned` says that the optimiser is the user's, whose step size is left alone."""

    def __init__(self, corrector: Corrector, start: Model, is_tuned: bool) -> None:
        self.corrector, self.is_tuned = corrector, is_tuned
        self._rate = 1.0 if is_tuned else _FIRST_RATE
        self.failures, self.failed = 0, start  # The count of runs that diverged, and the last one.

    def probe(self, start: Model, scales: Scales) -> list[Model]:
        """Train each objective alone, briefly. That shows their scales, and a good step size."""
        corrector, m = self.corrector, len(start.f)
        if not (steps := int(_PROBE * corrector.steps_left / m)):
            return []
        start = corrector.measure(start.arrays, start.weights, is_rough=True)
        # An objective may start near zero, so the user's optimiser sees none enlarged.
        units = np.minimum(self._unit(scales), scales.batch) if self.is_tuned else np.ones(m)

        def trial(rate: float) -> list[Model]:
            return [
                corrector.correct(start, Aim(row, scales.batch), steps, rate, unit, is_rough=True)
                for row, unit in zip(np.eye(m), units, strict=True)
            ]

        best, factor = trial(self._rate), _RUNG
        for rung in range(0 if self.is_tuned else _MOST_RUNGS):
            if _gain(start, best, tried := trial(self._rate * factor)) > _WORTH:
                best, self._rate = tried, self._rate * factor
            elif rung:
                break
            else:
                factor = 1 / _RUNG
        if not self.is_tuned:  # Short runs favour larger steps than long ones.
            self._rate /= _RUNG
        sound = [each for each in best if not self._checked(each, start, scales).has_diverged]
        return [corrector.measure(each.arrays, each.weights) for each in sound]

    def run(
        self, start: Model, aim: Aim, steps: int, scales: Scales, pace: float = 1,
        unit: float | None = None,
    ) -> Model:  # fmt: skip
        """`pace` multiplies the step size, and `unit` the scaled loss."""
        unit = unit or self._unit(scales)
        model = self.corrector.correct(start, aim, steps, self._rate * pace, unit)
        model = self._checked(model, start, scales)
        # A run that met NaN while falling left the objectives' domain: its steps are not to blame.
        if model.has_diverged and not self.is_tuned and not _rise(start, model, scales) < 0:
            self._rate /= _RUNG
        return model

    def _checked(self, model: Model, start: Model, scales: Scales) -> Model:
        if np.isfinite(model.f).all() and _rise(start, model, scales) < _BLOWN_UP:
            return model
        self.failures, self.failed = self.failures + 1, model._replace(has_diverged=True)
        return self.failed

    def _unit(self, scales: Scales) -> float:
        """The user's step size suits the objectives as written, or those of size 1."""
        size = np.clip(1, scales.travel.min(), scales.travel.max()) if self.is_tuned else 1
        return size * np.min(scales.batch / scales.travel)


def _rise(start: Model, model: Model, scales: Scales) -> float:
    return scales.shares(model.weights) @ ((model.mean - start.mean) / scales.travel)


def _gain(start: Model, old: list[Model], new: list[Model]) -> float:
    """Of one trial over another, in shares of the spread. A probe that met NaN loses one."""
    before, after = (np.array([each.f for each in some]) for some in (old, new))
    known = np.vstack([start.f, before, after])
    spread = np.nanmax(known, axis=0) - np.nanmin(known, axis=0)
    weights = np.maximum(np.eye(len(old)), _SIDE) / np.where(spread > 0, spread, 1)
    gains = np.nan_to_num(np.sum(weights * (before - after), axis=1), nan=1)
    return np.where(np.isfinite(after).all(axis=1), gains, -1).sum()
