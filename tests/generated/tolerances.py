"""What the accuracy in docs/statuses.md allows, in the plain variables and functions."""

import numpy as np

from tests.generated import oracle

_ACCURACY = {"float64": 1e-7, "float32": 1e-4}  # x is good to "about" this, relative.
_ABOUT = 10
_ROUNDING = {"float64": 1e-12, "float32": 1e-5}  # Of one evaluation, with much to spare.
_FARTHEST = 1e5  # A point cannot earn more tolerance by running off beyond any start.


class Tolerances:
    """For one point z that `trace` returned. Arrays have an entry for each function."""

    def __init__(self, instance, z):
        self._oracle, self._z, dtype = instance.oracle, z, instance.structure.dtype
        # Accuracy is relative to x, which includes its shift.
        shifted = z + instance.disguise.origin / instance.disguise.units
        self._length = np.clip(np.abs(shifted).max(), 1, _FARTHEST)
        self._accuracy, self._rounding = _ACCURACY[dtype], _ROUNDING[dtype]
        self.step = _ABOUT * self._accuracy * self._length

    def evaluation(self, values):
        """Between two evaluations at the same x."""
        sizes = np.abs(values) + self._length * self._oracle.sizes
        moved = self._oracle.changes(self._z, self._rounding * self._length)
        # Terms may also cancel within a function, and leave their rounding in a small value.
        constants = np.pad(self._oracle.data.constants, (0, len(values) - self._oracle.m))
        return self._rounding * (sizes + np.abs(constants)) + moved

    def violation(self, limits=0):
        """What the error in x can cause, but next to a pole the slope must not excuse all."""
        sizes = self._oracle.sizes + np.abs(limits)
        moved = self._oracle.changes(self._z, self.step)
        return np.minimum(moved, 10 * self.step * sizes) + self._accuracy * sizes

    def excess(self, answer):
        """Of each objective over the oracle's. Slopes are taken there, not at a doubtful point."""
        m = self._oracle.m
        sizes = self._oracle.sizes[:m] + np.abs(answer.f)
        moved = self._oracle.changes(answer.z, self.step)[:m]
        return moved + (oracle.ERROR + self._accuracy / 10) * sizes


def edge(instance):
    """With less room than this share of their sizes, constraints may be called either way."""
    return max(1e-5, _ABOUT * _ACCURACY[instance.structure.dtype] * (1 + instance.shift))
