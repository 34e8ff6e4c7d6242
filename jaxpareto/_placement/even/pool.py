"""The points found so far, and new solves aimed between them."""

import moocore
import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver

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


def _mix(column: np.ndarray, parents: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """As changes from the first parent, so that a variable on its bound stays exactly there."""
    first = column[parents[:, 0]]
    mixed = first.copy()
    for others, share in zip(parents.T[1:], shares.T[1:], strict=True):
        mixed += share[:, None].astype(column.dtype) * (column[others] - first)
    return mixed


class Pool:
    """Rows are only ever added, so a row's number names its point. The ends come first."""

    def __init__(self, solver: Solver, points: Found) -> None:
        self.solver, self.points = solver, points
        self.origin = points.f.min(axis=0)
        self.failures = 0

    def __len__(self) -> int:
        return len(self.points)

    def scaled(self, rows: np.ndarray | int) -> np.ndarray:
        return (self.points.f[rows] - self.origin) / self.solver.scale

    def weights(self, rows: np.ndarray | int) -> np.ndarray:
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
        sharpness = np.maximum(_GRIP / distances, LEAST_SHARPNESS)
        least = solver.eps**0.5  # A weight of zero would drop its objective from the aim.
        weights, neighbours = np.maximum(weights, least), points.take(parents[:, 0])
        x, y = _mix(points.x, parents, shares), _mix(points.y, parents, shares)
        found = solver.solve(weights, x, y=y, near=neighbours, target=goals, sharpness=sharpness)

        def retry(rows: np.ndarray, weights: np.ndarray, near: Found, softer: float) -> Found:
            again = solver.solve(
                weights, near.x, near=near, target=goals[rows], sharpness=sharpness[rows] / softer
            )
            return found.put(rows, found.take(rows).unless(again.usable, again))

        if 0 < np.mean(failed := ~found.usable) < _RARE_FAILURE:
            found = retry(failed, weights[failed], neighbours.take(failed), _SOFTER)
        misses = np.linalg.norm(flattened((found.f - goals) / solver.scale), axis=1)
        if (astray := insist & found.usable & (misses > _ASTRAY * distances)).any():
            own = np.maximum(solver.scaled_weights(found.weights[astray]), least)
            found = retry(astray, own, found.take(astray), 1)
        return self.add(found)

    def add(self, found: Found) -> np.ndarray:
        self.points = self.points.then(found)
        self.failures += int(np.sum(~found.usable))
        return np.arange(len(self) - len(found), len(self))
