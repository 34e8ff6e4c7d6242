"""Three or more objectives: even out points on a model of the front, by Lloyd's method.

The model is samples on triangles between neighbours in the cover, so it has whatever dimension the
front has. The ends and a few points of the rim stay fixed, as they bound the front.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import flattened
from jaxpareto._placement.even.cover import USUAL, Mixes, Voids, nearest_others, thin

_SAMPLES_PER_POINT, _LEAST_POINTS = 32, 60  # The model must be much finer than the spacing.
_MODEL_NEIGHBOURS = 3  # Per objective: enough for triangles on every side of a point.
_LONGEST_EDGE = 3  # In usual edges. A longer one may span a gap.
_EDGE_EVERY = 5  # One sample in this many lies on an edge, so that the rim has some.
_PEERS = 12  # A sample stands for the volume out to so many others.
_ONE_SIDED = 0.18  # In spacings. On the rim, the model nearby has its middle this far to one side.
_RIM_CELL = 4  # In cells. A point on the rim covers half a cell, so fewer go there.
_PUSH = 0.25  # In spacings: how far beyond the model's rim to aim, so as to land on the true one.
_TURNS, _OVERSHOOT = 16, 1.7  # Moves past the middle of each cell settle in far fewer turns.


class Plan(NamedTuple):
    mixes: Mixes  # Of the cover, at or next to each target.
    targets: np.ndarray
    is_outward: np.ndarray  # Whether each may well lie beyond the front.
    spacing: Values  # For all, or for each.


def plan_points(
    z: np.ndarray, ends: np.ndarray, count: int, voids: Voids, rng: np.random.Generator
) -> Plan:
    """For `count` points on the cover z, less the `ends`."""
    each = _SAMPLES_PER_POINT * max(count, _LEAST_POINTS) // len(z) + 1
    model = _samples(z, voids, each, rng)
    samples = model.of(z)
    tree = KDTree(samples, balanced_tree=False)
    some = np.vstack([z[ends], samples[:: _EDGE_EVERY - 1]])
    spread = some[thin(some, count, np.arange(len(ends)))]
    spacing, apart = (_spacing(spread[: max(count // cells, 2)]) for cells in (1, _RIM_CELL))
    # A sample stands for a patch of a triangle, or of a line if the front is a curve.
    dimension = 2 if apart < _RIM_CELL ** (3 / 4) * spacing else 1
    volumes = (tree.query(samples, [_PEERS])[0][:, 0] + np.finfo(float).tiny) ** dimension

    outward = _outward(z, samples, volumes, tree, spacing)
    edge = np.union1d(ends, np.flatnonzero(np.linalg.norm(outward, axis=1) > _ONE_SIDED * spacing))
    rim = edge[thin(z[edge], count // 2, np.searchsorted(edge, ends), apart)][len(ends) :]
    some, edge_tree = np.vstack([z[ends], z[rim], some]), KDTree(z[edge])
    points = some[thin(some, count, np.arange(first := len(ends) + len(rim)))]
    inner = slice(first, None)
    for _ in range(_TURNS):
        cells = KDTree(points).query(samples)[1]
        total, *sums = (np.bincount(cells, a, len(points)) for a in (volumes, *samples.T * volumes))
        moved = points + _OVERSHOOT * np.nan_to_num(np.column_stack(sums) / total[:, None] - points)
        rim = edge[edge_tree.query(moved[len(ends) : first])[1]]
        points = np.vstack([z[ends], z[rim], moved[inner]])

    pushes = (
        _PUSH
        * spacing
        * np.nan_to_num(outward[rim] / np.linalg.norm(outward[rim], axis=1, keepdims=True))
    )
    own = Mixes(np.repeat(rim[:, None], 3, axis=1), np.tile(np.eye(3)[0], (len(rim), 1)))
    mixes = own.then(model.take(tree.query(points[inner])[1]))
    targets = np.vstack([z[rim] + pushes, points[inner]])
    return Plan(mixes, targets, np.arange(len(targets)) < len(rim), spacing)


def _samples(z: np.ndarray, voids: Voids, each: int, rng: np.random.Generator) -> Mixes:
    distances, near = nearest_others(z, _MODEL_NEIGHBOURS * z.shape[1])
    own = np.repeat(np.arange(len(z)), each)[:, None]
    usual = np.quantile(distances[:, min(1, near.shape[1] - 1)], USUAL)
    reach = np.maximum(np.sum(distances <= _LONGEST_EDGE * usual, axis=1), 1)[own]
    parents = np.hstack([own, near[own, (rng.random((len(own), 2)) * reach).astype(int)]])
    shares = rng.exponential(size=(len(own), 3))
    shares[::_EDGE_EVERY, 2] = 0
    shares[::each, 1:] = 0
    mixes = Mixes(parents, shares / shares.sum(axis=1, keepdims=True))
    return mixes.take((voids.clearance(mixes.of(z)) >= 0) | (shares[:, 1] == 0))


def _spacing(points: np.ndarray) -> float:
    return float(nearest_others(points, 1)[0].mean())


def _outward(
    z: np.ndarray, samples: np.ndarray, volumes: np.ndarray, tree: KDTree, spacing: float
) -> np.ndarray:
    """For each point of the cover, the way to it from the middle of the model nearby."""
    near = KDTree(z).sparse_distance_matrix(tree, spacing, output_type="ndarray")
    rows, weights = near["i"], volumes[near["j"]]
    total, *sums = (
        np.bincount(rows, a, len(z)) for a in (weights, *samples[near["j"]].T * weights)
    )
    return flattened(np.nan_to_num(z - np.column_stack(sums) / total[:, None]))
