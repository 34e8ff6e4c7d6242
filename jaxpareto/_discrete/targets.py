"""Where other assignments could better a front: at its points, in gaps, and past its ends."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from jaxpareto._discrete.lattice import Lattice
from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import GRIP, Chart
from jaxpareto._placement.even.goal import CUT
from jaxpareto._placement.even.points import Points, normalised
from jaxpareto._placement.even.surface import REPEAT
from jaxpareto._result.mixtures import groups

_MOST_POINTS = 100  # Of a sketch, that are targets at one time.
_COARSER = 1.5  # Its cells grow by this factor until they are so few.
_INSIDE = 0.02  # Of a gap's sides. What lies nearer to its rims than this fills nothing.
_DOUBT = 0.02  # Added to the weights at a gap, whose rims have extreme ones.
_LEAST_SHARPNESS = 1e-3  # As good as a weighted sum.


class Targets(NamedTuple):
    f: np.ndarray
    near: Points  # The known point that each is approached from.
    weights: np.ndarray  # Expected there, in the chart.
    sharpness: np.ndarray  # Of the one aim, if it `is_once`.
    names: np.ndarray  # Hashes, to count the tries by.
    gaps: np.ndarray  # The same for those that belong together.
    is_once: np.ndarray  # Whether one solve of an assignment does all that can be done.
    is_beyond: np.ndarray  # Whether the assignment of that point may itself better it.
    has_rivals: np.ndarray

    @staticmethod
    def of(f: np.ndarray, near: Points, weights: np.ndarray, **options: Values) -> "Targets":
        names = _hashes(f)
        given: dict[str, Values] = {"sharpness": 0.0, "names": names, "gaps": names}
        given |= {"is_once": False, "is_beyond": True, "has_rivals": True} | options
        columns = {name: np.broadcast_to(a, len(f)) for name, a in given.items()}
        return Targets(f, near, normalised(weights), **columns)

    def take(self, rows: np.ndarray) -> "Targets":
        return Targets(self.f[rows], self.near.take(rows), *(a[rows] for a in self[2:]))

    def then(self, *others: "Targets") -> "Targets":
        f, near, *rest = zip(self, *others, strict=True)
        return Targets(np.vstack(f), Points.then(*near), *map(np.concatenate, rest))


def _hashes(f: np.ndarray) -> np.ndarray:
    return np.array([hash(tuple(row)) for row in f.tolist()], np.int64)


def at_points(points: Points, chart: Chart) -> Targets:
    return Targets.of(points.f, points, chart.weights(points), is_beyond=False)


def past_ends(points: Points, chart: Chart) -> Targets:
    """Each objective's least, with the tilt at which an endless front is cut."""
    m = points.f.shape[1]
    weights = np.eye(m) + CUT
    ends = points.take(np.argmin(chart(points.f) @ (np.eye(m) + CUT**2), axis=0))
    options = {"names": np.arange(m), "gaps": _hashes(ends.f) + 1 + np.arange(m), "is_once": True}
    return Targets.of(ends.f, ends, weights, sharpness=_LEAST_SHARPNESS, **options)


def links(z: np.ndarray, spacing: float) -> np.ndarray:
    """Pairs of rows that join all points by the shortest ways."""
    if z.shape[1] == 2:
        order = np.argsort(z[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    rows = np.array([cell[0] for cell in _cells(z, spacing)])
    return rows[np.column_stack(minimum_spanning_tree(cdist(z[rows], z[rows])).nonzero())]


def _cells(z: np.ndarray, spacing: float) -> list[np.ndarray]:
    """The rows in each cell of a grid, which is coarser if those would be too many."""
    while True:
        labels = np.unique(z // spacing, axis=0, return_inverse=True)[1].ravel()
        if labels.max() < _MOST_POINTS:
            return groups(labels)
        spacing *= _COARSER


def sketch(points: Points, chart: Chart, spacing: float) -> Targets:
    """One point in each cell: that which the others beat least at its own weights.

    The rest may be left from poor assignments. Of equals it is the oldest, which seldom changes.
    """
    z, weights, rows = chart(points.f), chart.weights(points), []
    for cell in _cells(z, spacing) if len(z) else []:
        sums = weights[cell] @ z[cell].T
        rows.append(cell[np.argmin(np.round((np.diag(sums) - sums.min(axis=1)) / REPEAT))])
    return at_points(points.take(np.array(rows, int)), chart)


def along(
    lattice: Lattice, points: Points, pairs: np.ndarray, shares: np.ndarray, chart: Chart
) -> Targets:
    """At a share of the way from one of each pair to the other, for the assignments of both.

    If other assignments lie between theirs, the one at that share comes first.
    """
    z, weights = chart(points.f)[pairs], chart.weights(points)[pairs]
    ways = np.column_stack([1 - shares, shares])[:, :, None]
    f, weights = chart.values(np.sum(ways * z, axis=1)), np.sum(ways * weights, axis=1) + CUT
    options = {"sharpness": GRIP / np.linalg.norm(z[:, 0] - z[:, 1], axis=1), "is_once": True}
    options |= {"gaps": _hashes(points.f[pairs].sum(axis=1)), "has_rivals": False}
    first, last = points.take(pairs[:, 0]), points.take(pairs[:, 1])
    is_far = np.abs(first.x - last.x)[:, lattice.columns].max(axis=1) > 1
    mixed = first.replace(
        x=lattice.snapped(np.sum(ways * points.x[pairs], axis=1)), is_usable=False
    )
    nearest, own, other = (
        Targets.of(f, near, weights, **options)
        for near in (first.unless(is_far, mixed), first, last)
    )
    return nearest.then(own.take(is_far), other)


def in_gaps(points: Points, pairs: np.ndarray, chart: Chart) -> Targets:
    """The corner of each pair's box, from both sides. A point that dominates it fills the gap."""
    z = chart(points.f)[pairs]
    corners = chart.values(z.max(axis=1) - _INSIDE * np.ptp(z, axis=1))
    is_open = ~np.all(points.f[None] <= corners[:, None], axis=2).any(axis=1)
    f, pairs = corners[is_open], pairs[is_open]
    weights = chart.weights(points)[pairs].mean(axis=1) + _DOUBT
    options = {"gaps": _hashes(points.f[pairs].sum(axis=1)), "is_beyond": False}
    first, last = (Targets.of(f, points.take(rows), weights, **options) for rows in pairs.T)
    return first.then(last)
