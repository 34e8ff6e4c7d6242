"""Three objectives: place points by Lloyd's method on a mesh of triangles over the cover."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from jaxpareto._placement.even.cover import Mixes, Voids, thin

_VIEW = np.array([[1, -1, 0], [3**-0.5, 3**-0.5, -2 * 3**-0.5]]).T / 2**0.5  # Along (1, 1, 1).
_LONGEST_EDGE = 2.5  # In usual edges. A longer one may span a gap or a bay.
_SUSPECT_EDGE = 1.5  # So may one this long, if an aim there has missed.
_SOLID = 0.8  # The share of the cover that must be in triangles. With less, part of it is a curve.
_THIN = 0.1  # A mesh with less area than this for each squared edge is a band about a curve.
_SAMPLES_PER_POINT, _LEAST_SAMPLES = 40, 2000  # The model must be much finer than the spacing.
_RIM_SPACING = 2.3  # In spacings. A point on the rim covers half the area, but bounds the front.
_TURNS, _OVERSHOOT = 24, 1.7  # Moves past the middle of each cell settle in far fewer turns.
_ON_AN_EDGE = 4  # Samples on each edge of the rim.
_PUSH = 0.25  # In spacings: how far beyond the mesh's rim to aim, so as to land on the true one.
_PLASTIC = 1.324717957244746  # Its powers give the most even sequence of points in a square.


class Plan(NamedTuple):
    """Where to aim."""

    targets: np.ndarray
    mixes: Mixes  # Of the cover, at or next to each target.
    outward: np.ndarray  # A push for those on the rim.
    spacing: float
    samples: np.ndarray  # A dense model of the front.
    normals: np.ndarray | None = None  # Where known, the weights to expect. NaN elsewhere.


def plan_on_mesh(f: np.ndarray, ends: np.ndarray, count: int, voids: Voids) -> Plan | None:
    """For `count` points, less the `ends`. None if the cover `f` is not a surface."""
    if (triangles := _triangles(f, voids)) is None:
        return None
    areas = _areas(f[triangles])
    spacing = float(np.sqrt(2 * areas.sum() / (3**0.5 * count)))
    inner = _samples(triangles, areas, max(_SAMPLES_PER_POINT * count, _LEAST_SAMPLES))
    edge, normals = _rim(f, triangles)
    length = np.sum(np.linalg.norm(np.subtract(*f[edge.parents[:, :2].T]), axis=1)) / _ON_AN_EDGE
    on_rim = min(int(length / (_RIM_SPACING * spacing)), count // 2) - len(ends)

    samples, first = inner.of(f), np.arange(len(ends))
    rim = thin(np.vstack([f[ends], edge.of(f)]), len(ends) + on_rim, first)[len(ends) :] - len(ends)
    fixed = np.vstack([f[ends], edge.of(f)[rim]])
    some = samples[::3]
    points = np.vstack([fixed, some])[thin(np.vstack([fixed, some]), count, np.arange(len(fixed)))]
    for _ in range(_TURNS):
        nearest = KDTree(points).query(samples)[1]
        number, *sums = (np.bincount(nearest, each, len(points)) for each in (None, *samples.T))
        moves = (
            np.column_stack(sums) / np.maximum(number, 1)[:, None] - points * (number > 0)[:, None]
        )
        points[len(fixed) :] += _OVERSHOOT * moves[len(fixed) :]
    mixes = edge.take(rim).then(inner.take(KDTree(samples).query(points[len(fixed) :])[1]))
    outward = np.zeros_like(points[len(ends) :])
    outward[: len(rim)] = _PUSH * spacing * normals[rim]
    # A solved point on the rim has many weights, and may report any, so a mix of them misleads.
    sides = f[mixes.parents[:, 1:]] - f[mixes.parents[:, :1]]
    facing = np.abs(np.cross(sides[:, 0], sides[:, 1]))
    is_beside = np.isin(mixes.parents, edge.parents[:, :2]).any(axis=1, keepdims=True)
    facing = np.where(is_beside, facing / facing.sum(axis=1, keepdims=True), np.nan)
    return Plan(points[len(ends) :], mixes, outward, spacing, samples, facing)


def _triangles(f: np.ndarray, voids: Voids) -> np.ndarray | None:
    try:
        triangles = Delaunay(f @ _VIEW).simplices
    except QhullError:
        return None
    corners = f[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    usual = np.median(longest)
    is_void = (voids.clearance(corners.mean(axis=1)) < 0) & (longest > _SUSPECT_EDGE * usual)
    kept = (longest <= _LONGEST_EDGE * usual) & ~is_void
    is_thin = _areas(corners[kept]).sum() < _THIN * np.sum(longest[kept] ** 2)
    return None if is_thin or len(np.unique(triangles[kept])) < _SOLID * len(f) else triangles[kept]


def _areas(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def _samples(triangles: np.ndarray, areas: np.ndarray, count: int) -> Mixes:
    """Even by area."""
    steps = np.arange(count) + 1 / 2
    chosen = np.searchsorted(np.cumsum(areas), steps / count * areas.sum())
    pairs = steps[:, None] / [_PLASTIC, _PLASTIC**2] % 1
    pairs = np.where(pairs.sum(axis=1, keepdims=True) > 1, 1 - pairs, pairs)
    return Mixes(triangles[chosen], np.column_stack([1 - pairs.sum(axis=1), pairs]))


def _rim(f: np.ndarray, triangles: np.ndarray) -> tuple[Mixes, np.ndarray]:
    """Points on the edges that only one triangle has, and the way out from each."""
    turned = np.vstack([np.roll(triangles, turn, axis=1) for turn in range(3)])
    keys = np.sort(turned[:, :2], axis=1) @ [len(f), 1]
    _, rows, uses = np.unique(keys, return_index=True, return_counts=True)
    parents = np.repeat(turned[rows[uses == 1]], _ON_AN_EDGE, axis=0)
    along, away = (f[parents[:, 0]] - f[parents[:, other]] for other in (1, 2))
    away -= along * (np.sum(away * along, axis=1) / np.sum(along**2, axis=1))[:, None]
    share = (np.arange(len(parents)) % _ON_AN_EDGE + 1 / 2) / _ON_AN_EDGE
    mixes = Mixes(parents, np.column_stack([share, 1 - share, 0 * share]))
    return mixes, np.nan_to_num(away / np.linalg.norm(away, axis=1, keepdims=True))
