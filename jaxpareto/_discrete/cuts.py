"""What each solve shows of its assignment's whole front, as a cut does in outer approximation.

At the least q of a smooth maximum, no point f of that assignment has a smaller one:

    Σ wᵢ exp(β (fᵢ - qᵢ) / scaleᵢ) ≥ 1,   where w holds the scaled weights in force at q

That needs no convexity, only that the least is not merely local.
"""

from functools import reduce

import numpy as np

from jaxpareto._numerics.table import Table, columns_of
from jaxpareto._placement.even.points import Aims, Points, normalised


class Cuts:
    def __init__(self, none: Points) -> None:
        m = none.f.shape[1]
        self._none, self._points = none, list[np.ndarray]()
        self._cuts = Table.of(columns_of(row=None, beta=None, f=m, scale=m, logs=m), 0)
        self.keys = np.zeros(0, np.int64)  # Of each one's assignment. They are kept in this order.

    def add(self, points: Points, keys: np.ndarray, aims: Aims) -> None:
        new = Table.of(
            self._cuts.columns, len(keys), row=len(self.keys) + np.arange(len(keys)), f=points.f,
            beta=aims.sharpness, scale=aims.scale,
            logs=np.log(normalised(points.weights * aims.scale)),
        )  # fmt: skip
        order = np.argsort(keys := np.append(self.keys, keys), kind="stable")
        self.keys, self._cuts = keys[order], self._cuts.then(new).take(order)
        self._points += list(points.array)

    def points(self, rows: np.ndarray) -> Points:
        array = np.vstack([self._none.array, *(self._points[row] for row in rows)])
        return Points(array, self._none.columns)

    def room(self, keys: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The most by which each assignment can beat its row of f in every objective at once.

        Also the row of the point that shows it, or -1, and how many of its points there are.
        """
        first = np.searchsorted(self.keys, keys)
        counts = np.searchsorted(self.keys, keys, "right") - first
        pairs, starts = np.repeat(np.arange(len(keys)), counts), np.cumsum(counts) - counts
        cuts = self._cuts.take(first[pairs] + np.arange(len(pairs)) - starts[pairs])
        exponents = cuts.logs + cuts.beta[:, None] * (f[pairs] - cuts.f) / cuts.scale
        bounds = reduce(np.logaddexp, exponents.T) / cuts.beta
        room, shown = np.full(len(keys), np.inf), np.full(len(keys), -1)
        room[counts > 0] = np.minimum.reduceat(bounds, starts[counts > 0])
        is_least = bounds == room[pairs]
        shown[pairs[is_least]] = cuts.row[is_least]
        return room, shown, counts
