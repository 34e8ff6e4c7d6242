"""The points found so far, and new solves aimed between them."""

from typing import Any

import moocore
import numpy as np
from scipy.spatial import KDTree

from jaxpareto._corrector.judge import Findings
from jaxpareto._placement.even.axes import Axes
from jaxpareto._placement.even.cubics import mix
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.levels import onto_limits
from jaxpareto._placement.even.prior import Prior
from jaxpareto._placement.even.solver import Solver, normalised

# An aim's sharpness, times the distance to its neighbours. More holds a point closer to its
# target and reaches tighter concave bends, but narrows the basin of Newton's method.
_GRIP = 8.0
LEAST_SHARPNESS = 16.0  # For aims from afar. A softer one would slide off concave parts.
_SOFTER = 8  # A failed aim tries again this much softer, which is better conditioned.
_RARE_FAILURE = 0.2  # That cannot help if failure is the rule: more than this share of the aims.
_ASTRAY = 0.2  # A miss by this share of the distance to the neighbours would spoil the spacing.
TINY = 1e-300  # Keeps a division by a distance of zero finite.


def flattened(f: np.ndarray) -> np.ndarray:
    """The view along (1, ..., 1)."""
    return f - f.mean(axis=1, keepdims=True)


class Pool:
    """Rows are only ever added, so a row's number names its point. The ends come first."""

    def __init__(self, solver: Solver, points: Found, axes: Axes) -> None:
        self.solver, self.points, self.axes = solver, points, axes
        chart = axes.chart(points.f[points.usable])
        self.origin = chart.min(axis=0) if len(chart) else np.zeros_like(solver.scale)
        self.scale = solver.scale
        if len(chart) and (axes.logs.any() or axes.has_limits):
            ranges = np.ptp(chart, axis=0)
            self.scale = np.where(ranges > 0, ranges, np.where(axes.logs == 0, solver.scale, 1))
        self.prior: Prior | None = None
        self.edges = np.zeros((0, 2), int)  # For two objectives: rows that the front joins.
        self.failures = 0
        self._nondominated: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    def scale_down(self, f: np.ndarray) -> np.ndarray:
        return (self.axes.chart(f) - self.origin) / self.scale

    def scale_up(self, scaled: np.ndarray) -> np.ndarray:
        return self.axes.values(self.origin + scaled * self.scale)

    def scaled(self, rows: np.ndarray | int) -> np.ndarray:
        return self.scale_down(self.points.f[rows])

    def weights(self, rows: np.ndarray | int) -> np.ndarray:
        return self.scaled_weights(self.points.f[rows], self.points.weights[rows])

    def scaled_weights(self, f: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return normalised(weights * self.scale * self.axes.slopes(f))

    def nondominated(self) -> np.ndarray:
        """The usable rows within the limits that no other dominates. Of equal ones, the oldest."""
        if self._nondominated is None:
            f, rows = self.points.f, np.flatnonzero(self.points.usable)
            rows = rows[np.sort(np.unique(f[rows], axis=0, return_index=True)[1])]
            rows = rows[moocore.is_nondominated(f[rows])] if len(rows) else rows
            self._nondominated = rows[self.axes.contains(f[rows])]
        return self._nondominated

    def along_edges(self, spacing: float) -> np.ndarray:
        """Scaled places on the straight lines between joined rows."""
        left, right = (self.scaled(rows) for rows in self.edges.T)
        arc = np.append(0, np.cumsum(np.abs(right - left).max(axis=1, initial=0)))
        places = np.interp(np.arange(0, arc[-1], spacing), arc, np.arange(len(arc)))
        edge = places.astype(int)
        return left[edge] + (places - edge)[:, None] * (right - left)[edge]

    def discard(self, rows: np.ndarray) -> None:
        if len(rows):
            self.points, self._nondominated = (
                self.points.failed(rows, Findings(is_stuck=np.True_)),
                None,
            )

    def solve(self, weights: np.ndarray, x: np.ndarray, goals: np.ndarray, **options: Any) -> Found:
        """Aim at `goals`, in the user's units, with weights for the scaled objectives."""
        scale = self.scale * self.axes.slopes(goals)
        return self.solver.solve(weights, x, target=goals, scale=scale, **options)

    def or_twins(self, rows: np.ndarray, radius: float) -> np.ndarray:
        """`rows`, but one that rounding left dominated gives way to a sound one within `radius`."""
        sound = self.nondominated()
        beaten, rows = ~np.isin(rows, sound) & self.points.usable[rows], rows.copy()
        if beaten.any():
            distances, twins = KDTree(self.scaled(sound)).query(self.scaled(rows[beaten]))
            rows[beaten] = np.where(distances <= radius, sound[twins], rows[beaten])
        return rows

    def aim(
        self,
        targets: np.ndarray,
        weights: np.ndarray,
        distances: np.ndarray | float,
        parents: np.ndarray,
        shares: np.ndarray,
        insist: np.ndarray | bool = False,
    ) -> np.ndarray:
        """Solve for scaled `targets`, each from a mix of its `parents`. Returns the new rows.

        `distances` says how far each target lies from its neighbours. A wrong guess at the weights
        moves a point aside. Where told to `insist`, such a point tries again with its own.
        """
        if len(targets) == 0:
            return np.zeros(0, int)
        points, solver = self.points, self.solver
        distances = np.broadcast_to(distances, len(targets))
        goals = self.scale_up(targets)
        sharpness = np.maximum(_GRIP / distances, LEAST_SHARPNESS)
        least = solver.eps**0.5  # A weight of zero would drop its objective from the aim.
        x, y = mix(points.x, parents, shares), mix(points.y, parents, shares)
        is_convex = np.zeros(len(x), bool)
        if self.prior is not None:
            known = self.scaled(rows := np.unique(parents)), self.weights(rows)
            advice = self.prior.advise(targets, *known, np.searchsorted(rows, parents), shares)
            weights = np.where(advice.is_given[:, None], advice.weights, weights)
            x, y = x + advice.missed[:, : x.shape[1]], y + advice.missed[:, x.shape[1] :]
            is_convex = advice.is_convex
        weights, neighbours = np.maximum(weights, least), points.take(parents[:, 0])
        found = solver.solve_in_place(
            weights, x, is_convex, _ASTRAY * distances, y=y, near=neighbours, target=goals,
            scale=self.scale * self.axes.slopes(goals), sharpness=sharpness,
        )  # fmt: skip

        def retry(rows: np.ndarray, weights: np.ndarray, near: Found, softer: float) -> Found:
            again = self.solve(
                weights, near.x, goals[rows], near=near, sharpness=sharpness[rows] / softer
            )
            return found.put(rows, found.take(rows).unless(again.usable, again))

        if 0 < np.mean(failed := ~found.usable) < _RARE_FAILURE:
            found = retry(failed, weights[failed], neighbours.take(failed), _SOFTER)
        misses = np.linalg.norm(flattened(self.scale_down(found.f) - targets), axis=1)
        if (astray := insist & found.usable & (misses > _ASTRAY * distances)).any():
            own = np.maximum(self.scaled_weights(found.f, found.weights)[astray], least)
            found = retry(astray, own, found.take(astray), 1)
        return self.add(onto_limits(solver, found, self.axes) if self.axes.has_limits else found)

    def add(self, found: Found) -> np.ndarray:
        self.points, self._nondominated = self.points.then(found), None
        self.failures += int(np.sum(~found.usable))
        return np.arange(len(self) - len(found), len(self))
