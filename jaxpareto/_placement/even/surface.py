"""Three or more objectives: even out points on a model of the front, and solve for them."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.cover import Mixes, Voids, grow, members, neighbours
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.rivals import contest

_LEAST_COVER = 40
_SAMPLES_PER_POINT = 30
_RELAXATIONS = 24
_SWAP_EVERY = 4


def spread_over_surface(pool: Pool, count: int, is_cut: bool, is_rugged: bool) -> np.ndarray:
    """The pool's rows that make up the front."""
    rng = np.random.default_rng(0)
    voids = Voids(pool)
    develop = partial(grow, pool, voids, max(count, _LEAST_COVER), is_cut, rng)
    develop()
    if is_rugged:
        contest(pool, rng, develop)
    cover = members(pool, is_cut)
    f = pool.scaled(cover)
    ends = _ends(f)
    if len(cover) < 2 or count <= len(ends):
        return cover[ends[:count]]

    mixes = _samples(f, voids, rng, _SAMPLES_PER_POINT * max(count, 100) // len(f) + 1)
    samples = mixes.of(f)
    start = f[_thin(f, count, ends)]
    targets, chosen, outward, spacing = _relax(start, len(ends), samples)
    mixes, pushed = mixes.take(chosen), np.asarray(outward.any(axis=1) & (not is_cut))
    targets[pushed] += outward[pushed]
    weights = mixes.of(pool.weights(cover))
    new = pool.aim(targets, weights, spacing, cover[mixes.parents], mixes.shares, ~pushed)
    rows = _fill_up(pool, np.append(cover[ends], new), count, spacing, is_cut)
    return rows[np.lexsort(pool.points.f[rows].T[::-1])]


def _ends(f: np.ndarray) -> np.ndarray:
    """The rows at which an objective is least or greatest, of a cover that lists the ends first."""
    rounded = np.round(f, 4)
    spacing = neighbours(f, 1)[0].mean() if len(f) > 1 else 0
    least = list(dict.fromkeys(np.argmin(rounded, axis=0)))
    for row in np.argmax(rounded, axis=0):
        if np.linalg.norm(f[least] - f[row], axis=1).min() > spacing:
            least.append(row)
    return np.array(least)


def _samples(f: np.ndarray, voids: Voids, rng: np.random.Generator, each: int) -> Mixes:
    """A dense model of the front: points on edges and in triangles between neighbours."""
    distances, near = neighbours(f, 3 * f.shape[1])
    own = np.repeat(np.arange(len(f)), each)[:, None]
    # An edge far longer than the usual ones may span a gap.
    usual = np.quantile(distances[:, min(1, near.shape[1] - 1)], 0.75)
    reach = np.maximum(np.sum(distances <= 3 * usual, axis=1), 1)[own]
    parents = np.hstack([own, near[own, (rng.random((len(own), 2)) * reach).astype(int)]])
    shares = rng.exponential(size=(len(own), 3))
    shares[::3, 2] = 0
    shares[::each, 1:] = 0
    mixes = Mixes(parents, shares / shares.sum(axis=1, keepdims=True))
    return mixes.take((voids.clearance(mixes.of(f)) >= 0) | (shares[:, 1] == 0))


def _thin(f: np.ndarray, count: int, first: np.ndarray) -> np.ndarray:
    """`first`, and then the row farthest from those chosen, up to `count` rows."""
    chosen, room = list(first), KDTree(f[first]).query(f)[0]
    while len(chosen) < count and room.max() > 0:
        chosen.append(int(np.argmax(room)))
        room = np.minimum(room, np.linalg.norm(f - f[chosen[-1]], axis=1))
    return np.array(chosen)


def _relax(
    points: np.ndarray, fixed: int, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Let all but the first `fixed` points repel each other, while they keep to the samples.

    Returns them, each one's sample, a push outward for those pressed against the rim, and the
    spacing.
    """
    tree = KDTree(samples, balanced_tree=False)
    for turn in range(_RELAXATIONS):
        if turn % _SWAP_EVERY == 0:
            points = _move_into_holes(points, fixed, samples[turn // _SWAP_EVERY % 3 :: 3])
        distances, near = neighbours(points, 2 * points.shape[1])
        spacing = float(distances[:, 0].mean())
        distances, near = np.maximum(distances[fixed:], 1e-3 * spacing), near[fixed:]
        away = (points[fixed:, None] - points[near]) / distances[:, :, None]
        strengths = (spacing / distances) ** 4
        force = np.einsum("pk,pkm->pm", strengths, away) / strengths.sum(axis=1, keepdims=True)
        moved = points[fixed:] + 0.2 * spacing * force
        off, chosen = tree.query(moved)
        # Small moves add up, where snapping each time would undo them.
        slack = np.minimum(0.12 * spacing / (off + 1e-300), 1)[:, None]
        points = np.vstack([points[:fixed], samples[chosen] + slack * (moved - samples[chosen])])
    pressed = np.linalg.norm(force, axis=1, keepdims=True) > 0.35
    return points[fixed:], chosen, np.where(pressed, 0.5 * spacing * force, 0), spacing


def _move_into_holes(points: np.ndarray, fixed: int, samples: np.ndarray) -> np.ndarray:
    """Repulsion evens out distant parts too slowly. Move the most crowded points at a leap."""
    points = points.copy()
    room = KDTree(points).query(samples)[0]
    distances, near = neighbours(points, 2)
    crowding = distances.mean(axis=1)
    crowding[:fixed] = np.inf
    for _ in range(len(points) // 8 + 1):
        row, hole = np.argmin(crowding), np.argmax(room)
        if room[hole] <= 0.9 * crowding[row]:
            break
        points[row] = samples[hole]
        crowding[[row, *near[row]]] = np.inf
        room = np.minimum(room, np.linalg.norm(samples - samples[hole], axis=1))
    return points


def _fill_up(pool: Pool, rows: np.ndarray, count: int, spacing: float, is_cut: bool) -> np.ndarray:
    """Replace the rows that failed, are dominated or crowd another by the best of the rest."""
    rows = rows[np.isin(rows, pool.nondominated())]
    crowded = KDTree(pool.scaled(rows)).query_pairs(spacing / 2, output_type="ndarray")[:, 1]
    rows = np.delete(rows, crowded)
    candidates = np.append(rows, np.setdiff1d(members(pool, is_cut), rows))
    return candidates[_thin(pool.scaled(candidates), count, np.arange(len(rows)))]
