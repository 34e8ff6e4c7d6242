"""An earlier curve as a model of the new one: a mix of points errs as it would have on that."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.cubics import continued, mix, places_of, stencils
from jaxpareto._placement.even.solver import normalised

_ALIKE = 0.25  # If its ranges differ by more than this in logarithm, it is another front.
_LEAST_POINTS = 8  # Fewer know no more of the shape than a first chart does.
# In its own spacings. Between its points, solved ones that are closer than this know better.
_LEAST_SPAN = 3


class Advice(NamedTuple):
    """For each target."""

    is_given: np.ndarray
    weights: np.ndarray
    missed: np.ndarray  # To add to the mix of x and y.
    is_convex: np.ndarray


@dataclass(frozen=True)
class Prior:
    """In its own ranges, and in order of place."""

    earlier: Earlier
    places: np.ndarray
    branches: list[np.ndarray]  # The rows of each.
    heights: np.ndarray  # f₁ + f₂, as a column.
    weights: np.ndarray
    values: np.ndarray  # x and y, end to end.

    @staticmethod
    def of(earlier: Earlier | None, axes: Axes, scale: np.ndarray) -> "Prior | None":
        if earlier is None:
            return None
        earlier = earlier.take(np.isfinite(axes.chart(earlier.f)).all(axis=1))
        chart = axes.chart(earlier.f)
        if len(chart) < _LEAST_POINTS:
            return None
        ranges = np.ptp(chart, axis=0)
        if not np.all(np.abs(np.log(ranges / scale)) < _ALIKE):
            return None
        scaled = (chart - chart.min(axis=0)) / ranges
        places, rows = np.unique(places_of(scaled), return_index=True)
        earlier, scaled = earlier.take(rows), scaled[rows]
        weights = normalised(earlier.weights * ranges * axes.slopes(earlier.f))
        branches = np.split(np.arange(len(rows)), np.flatnonzero(earlier.breaks()) + 1)
        return Prior(
            earlier,
            places,
            branches,
            scaled.sum(axis=1, keepdims=True),
            continued(scaled, weights),
            np.hstack([earlier.x, earlier.y]),
        )

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """The places of its own points, where it is exact."""
        return self.places[self._nearest_rows(places)]

    def advise(
        self, targets: np.ndarray, known: np.ndarray, weights: np.ndarray, parents: np.ndarray,
        shares: np.ndarray,
    ) -> Advice:  # fmt: skip
        """On `targets` that are mixes of the `known` points, which have those `weights`."""
        places, known = places_of(targets), places_of(known)
        spans = np.abs(known[parents[:, 0]] - known[parents[:, 1]])
        is_given = spans > _LEAST_SPAN * np.median(np.diff(self.places))
        is_given |= np.isclose(places, self.nearest(places))
        # An end's weights say nothing of the curve beside it.
        changes = (weights - self._at(self.weights, known)) * ~np.isclose(np.abs(known), 1)[:, None]
        return Advice(
            is_given,
            self._at(self.weights, places) + mix(changes, parents, shares),
            self.missed(self.values, places, known, parents, shares) * is_given[:, None],
            self.earlier.is_supported(self._nearest_rows(places)) & is_given,
        )

    def missed(
        self, table: np.ndarray, places: np.ndarray, known: np.ndarray, parents: np.ndarray,
        shares: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """What a mix of one of its tables, taken at the `known` places, lacks at `places`."""
        return self._at(table, places) - mix(self._at(table, known), parents, shares)

    def _at(self, table: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Within a branch by interpolation, and in a gap as at the nearest point."""
        found = table[self._nearest_rows(places)]
        for rows in self.branches:
            known = self.places[rows]
            is_inside = (places > known[0]) & (places < known[-1])
            if is_inside.any():
                found[is_inside] = mix(table[rows], *stencils(known, places[is_inside]))
        return found

    def _nearest_rows(self, places: np.ndarray) -> np.ndarray:
        return np.rint(np.interp(places, self.places, np.arange(len(self.places)))).astype(int)
