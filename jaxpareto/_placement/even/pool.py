"""The points found so far, and new solves aimed between them."""

import moocore
import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver

# An aim's sharpness, times the distance to its neighbours. More holds a point closer to its
# target and reaches tighter concave bends, but narrows the basin of Newton's method.
GRIP = 8.0
_LEAST_SHARPNESS = 16.0


def flattened(f: np.ndarray) -> np.ndarray:
    """The view along (1, ..., 1)."""
    return f - f.mean(axis=1, keepdims=True)


class Pool:
    """Rows are only ever added, so a row's number names its point. The ends come first."""

    def __init__(self, solver: Solver, points: Found) -> None:
        self.solver, self.points = solver, points
        self.origin = points.f.min(axis=0)
        self.failures = 0

    def __len__(self) -> int:
        return len(self.points.f)

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        return (self.points.f[rows] - self.origin) / self.solver.scale

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return self.solver.scaled_weights(self.points.weights[rows])

    def nondominated(self) -> np.ndarray:
        """The usable rows that no other dominates. Of equal ones, the oldest."""
        rows = np.flatnonzero(self.points.usable)
        rows = rows[np.sort(np.unique(self.points.f[rows], axis=0, return_index=True)[1])]
        return rows[moocore.is_nondominated(self.points.f[rows])]

    def or_twins(self, rows: np.ndarray, radius: float) -> np.ndarray:
        """`rows`, but one that rounding left dominated gives way to a sound one within `radius`."""
        sound = self.nondominated()
        beaten, rows = ~np.isin(rows, sound) & self.points.usable[rows], rows.copy()
        if beaten.any():
            distances, twins = KDTree(self.scaled(sound)).query(self.scaled(rows[beaten]))
            rows[beaten] = np.where(distances <= radius, sound[twins], rows[beaten])
        return rows

    def mix(self, column: np.ndarray, parents: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """As changes from the first parent, so that a variable on its bound stays exactly there."""
        first = column[parents[:, 0]]
        mixed = first.copy()
        for others, share in zip(parents.T[1:], shares.T[1:], strict=True):
            mixed += share[:, None].astype(column.dtype) * (column[others] - first)
        return mixed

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
        goals = self.origin + targets * solver.scale
        sharpness = np.maximum(GRIP / distances, _LEAST_SHARPNESS)
        weights, neighbours = np.maximum(weights, solver.eps**0.5), points.take(parents[:, 0])
        x, y = self.mix(points.x, parents, shares), self.mix(points.y, parents, shares)
        found = solver.solve(weights, x, y=y, near=neighbours, target=goals, sharpness=sharpness)

        def retry(rows: np.ndarray, weights: np.ndarray, near: Found, softer: float) -> Found:
            again = solver.solve(
                weights, near.x, near=near, target=goals[rows], sharpness=sharpness[rows] / softer
            )
            return found.put(rows, found.take(rows).unless(again.usable, again))

        # A softer aim is better conditioned. That cannot help if failure is the rule.
        if 0 < np.mean(failed := ~found.usable) < 0.2:
            found = retry(failed, weights[failed], neighbours.take(failed), 8)
        misses = np.linalg.norm(flattened((found.f - goals) / solver.scale), axis=1)
        if (astray := insist & found.usable & (misses > 0.2 * distances)).any():
            own = np.maximum(solver.scaled_weights(found.weights[astray]), solver.eps**0.5)
            found = retry(astray, own, found.take(astray), 1)
        return self.add(found)

    def add(self, found: Found) -> np.ndarray:
        self.points = self.points.then(found)
        self.failures += int(np.sum(~found.usable))
        return np.arange(len(self) - len(found.f), len(self))
