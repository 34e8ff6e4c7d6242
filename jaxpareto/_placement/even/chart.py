"""The coordinates in which points are spaced evenly, and the part of the front that is wanted."""

from typing import NamedTuple

import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import VALUE_ROUNDING
from jaxpareto._placement.even.points import Aims, Points, Solve, normalised
from jaxpareto._result.mixtures import Mesh
from jaxpareto._result.record import Cuts

# An aim's sharpness, times the distance to its neighbours. More holds a point closer to its
# target and reaches tighter concave bends, but narrows the basin of Newton's method.
GRIP = 8.0
HOLDING = 0.08  # An aim from this far holds a point within a few spacings of where it is.
_LEAST_WEIGHT = 0.7  # As a power of the precision. Zero would drop an objective from the aim.
_TILT = 0.4  # As a power of the precision: a weight that is still felt beside the others.
_SOFTER = 8  # A failed aim tries again this much softer, which is better conditioned.
_CORRECTIONS = 3  # Each can change the weights by e to the `GRIP`, so these pass any corner.


class Axes(NamedTuple):
    """For objectives that are all minimised."""

    logs: np.ndarray  # 0 for a linear axis. Else the sign of the objective's values.
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def plain(m: int) -> "Axes":
        return Axes(np.zeros(m), np.full(m, -np.inf), np.full(m, np.inf))

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @property
    def cuts(self) -> Cuts:
        low, high = (np.flatnonzero(np.isfinite(side) & (len(side) > 2)) for side in self[1:])
        return tuple(low.tolist()), tuple(high.tolist())

    def lengths(self, f: np.ndarray) -> np.ndarray:
        """The values, or their logarithms."""
        if not self.logs.any():
            return f
        return np.where(self.logs == 0, f, self.logs * np.log(self.logs * f))

    def shows(self, f: np.ndarray) -> np.ndarray:
        return np.isfinite(self.lengths(f)).all(axis=-1)

    def contains(self, f: np.ndarray) -> np.ndarray:
        return np.all((f >= self.low) & (f <= self.high), axis=-1) & self.shows(f)


class Chart(NamedTuple):
    """Maps objectives f to coordinates z, in which the known front spans about [0, 1]."""

    axes: Axes
    origin: np.ndarray
    scale: np.ndarray
    eps: float

    @staticmethod
    def rough(axes: Axes, scale: np.ndarray, dtype: np.dtype) -> "Chart":
        scale = np.where(axes.logs == 0, scale, 1)
        return Chart(axes, np.zeros_like(scale), scale, float(np.finfo(dtype).eps))

    @staticmethod
    def of(mesh: Mesh, dtype: np.dtype) -> "Chart":
        return Chart(Axes.plain(len(mesh.low)), mesh.low, mesh.span, float(np.finfo(dtype).eps))

    def around(self, f: np.ndarray, solved: Points | None = None) -> "Chart":
        """An objective that varies by rounding only keeps its scale.

        On a surface, a scale shrinks only to a range that a `solved` point shows to be no error.
        """
        if not len(f):
            return self
        low, high = self.axes.lengths(f.min(axis=0)), self.axes.lengths(f.max(axis=0))
        noise = VALUE_ROUNDING * self.eps * np.where(self.axes.logs == 0, np.abs(low), 1)
        varies = high - low > noise
        if solved is not None and len(varies) > 2:
            costs = solved.weights * (solved.f - f.min(axis=0))
            is_real = np.any(costs > solved.blur[:, None], axis=0)
            varies &= is_real | ~is_real.any() | (high - low > self.scale)
        return Chart(self.axes, low, np.where(varies, high - low, self.scale), self.eps)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        return (self.axes.lengths(f) - self.origin) / self.scale

    def values(self, z: np.ndarray) -> np.ndarray:
        lengths, logs = self.origin + z * self.scale, self.axes.logs
        return (
            np.where(logs == 0, lengths, logs * np.exp(logs * lengths)) if logs.any() else lengths
        )

    def units(self, f: np.ndarray) -> np.ndarray:
        """The change of each objective for a unit of its coordinate."""
        return self.scale * np.where(self.axes.logs == 0, 1, np.abs(f))

    def weights(self, points: Points) -> np.ndarray:
        """Those of the coordinates: the front's normal."""
        return normalised(points.weights * self.units(points.f))

    @property
    def tilt(self) -> float:
        """The least weight in an aim that may pass the front's edge, so that ties are broken."""
        return self.eps**_TILT

    def aims(
        self, near: Points, z: np.ndarray, weights: Values, distance: Values, **options: Values
    ) -> Aims:
        """At the front in line with z, where the `weights` are expected.

        In line means along (1, ..., 1). `distance` is that from z to what is known.
        """
        target, weights = self.values(z), np.maximum(weights, self.eps**_LEAST_WEIGHT)
        tilt = self.tilt * (len(self.scale) > 2)  # Any place on a surface may lie beyond its rim.
        usual = {"target": target, "sharpness": GRIP / np.asarray(distance), "tilt": tilt}
        return Aims.beside(near, weights, self.units(target), **usual | options)

    def misses(self, aims: Aims, found: Points) -> np.ndarray:
        """How far each point is out of line, as a share of its aim's distance."""
        apart = np.linalg.norm(flattened(self(found.f) - self(aims.target)), axis=1)
        return apart * aims.sharpness / GRIP

    def reach(self, solve: Solve, aims: Aims, leeway: Values, is_patient: bool) -> Points:
        """Solve good guesses. A point that misses by more than the `leeway` is aimed again.

        A wrong guess at the weights moves a point aside, so it then gets its own. That is the
        exponential method of multipliers, which converges wherever the front is in line.
        """
        found = solve.finish(aims.replace(is_needed=False))
        if (rows := ~found.is_usable).any():
            again = aims.replace(x=aims.origin, sharpness=aims.sharpness / _SOFTER)
            found = found.put(rows, solve(again.take(rows)))
        rows = found.is_usable
        for turn in range(1 + _CORRECTIONS * is_patient):
            if not (rows := rows & (self.misses(aims, found) > leeway)).any():
                break
            near, aim = found.take(rows), aims.take(rows)
            own = normalised(near.weights * aim.scale)
            again = self.aims(near, self(aim.target), own, GRIP / aim.sharpness, is_needed=False)
            moved = solve(again) if turn else solve.finish(again)
            found = found.put(rows, near.unless(moved.is_usable, moved))
            rows[rows] = moved.is_usable
        return found


def flattened(z: np.ndarray) -> np.ndarray:
    """The view along (1, ..., 1), in which no two nondominated points overlap."""
    return z - z.sum(axis=-1, keepdims=True) / z.shape[-1]
