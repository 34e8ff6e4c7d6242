"""Three or more objectives: grow a cover of the front, even it out on a model, and solve again.

Nothing here assumes the front's dimension. New points are mixes of known neighbours, so they
stay in the space that those span.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.pool import Pool

_MAX_ROUNDS = 40
_LEAST_COVER = 24
_SAMPLES_PER_POINT = 40
_RELAXATIONS = 30


class _Mixes(NamedTuple):
    """Combinations of the pool's points. A negative share reaches beyond them."""

    parents: np.ndarray
    shares: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkm->pm", self.shares, values[self.parents])

    def take(self, rows: np.ndarray) -> "_Mixes":
        return _Mixes(self.parents[rows], self.shares[rows])


def spread_over_surface(pool: Pool, count: int, is_cut: bool) -> np.ndarray:
    """The pool's rows that make up the front."""
    rng = np.random.default_rng(0)
    cover = _grow(pool, max(count, _LEAST_COVER), is_cut, rng)
    f = pool.scaled(cover)
    ends = _ends(f)
    if len(cover) < 2 or count <= len(ends):
        return cover[ends[:count]]

    mixes = _samples(f, rng, _SAMPLES_PER_POINT * max(count, 100) // len(f) + 1)
    samples = mixes.of(f)
    start = f[_thin(f, count, ends)]
    chosen, outward, spacing = _relax(start, len(ends), samples)
    mixes = mixes.take(chosen)
    targets, weights = samples[chosen] + (not is_cut) * outward, mixes.of(pool.weights(cover))
    new = pool.aim(targets, weights, spacing, cover[mixes.parents], mixes.shares)
    rows = _fill_up(pool, np.append(cover[ends], new), count, spacing, is_cut)
    return rows[np.lexsort(pool.points.f[rows].T[::-1])]


def _ends(f: np.ndarray) -> np.ndarray:
    """The rows at which an objective is least or greatest, of a cover that lists the ends first."""
    rounded = np.round(f, 4)
    least = list(dict.fromkeys(np.argmin(rounded, axis=0)))
    spacing = KDTree(f).query(f, 2)[0][:, 1].mean() if len(f) > 1 else 0
    for row in np.argmax(rounded, axis=0):
        if np.linalg.norm(f[least] - f[row], axis=1).min() > spacing:
            least.append(row)
    return np.array(least)


def _members(pool: Pool, is_cut: bool) -> np.ndarray:
    """The nondominated rows, less those beyond a cut or on top of an older one."""
    rows = pool.nondominated()
    if is_cut:
        m = len(pool.origin)
        rows = rows[
            np.all(pool.scaled(rows) <= pool.scaled(np.arange(m)).max(axis=0) + 0.2, axis=1)
        ]
    repeats = KDTree(pool.scaled(rows)).query_pairs(1e-4, output_type="ndarray")[:, 1]
    return np.delete(rows, repeats)


def _grow(pool: Pool, count: int, is_cut: bool, rng: np.random.Generator) -> np.ndarray:
    """Add points where the known ones are sparsest, between them and beyond them."""
    m = len(pool.origin)
    tried = np.zeros((0, m))  # In the user's units, as the scale may still change.
    for _ in range(_MAX_ROUNDS):
        rows = _members(pool, is_cut)
        ranges = np.ptp(pool.points.f[rows], axis=0)
        pool.solver.scale = np.where(ranges > 1e-3 * pool.solver.scale, ranges, pool.solver.scale)
        f = pool.scaled(rows)
        if len(rows) >= count or len(rows) < 2 or len(tried) > 4 * count:
            break
        known = KDTree(np.vstack([f, (tried - pool.origin) / pool.solver.scale]))
        wanted = min(len(rows) * 2 // 3 + 2, int(1.1 * (count - len(rows))) + 4)
        between, beyond = _candidates(f, rng)
        inner = _sparsest(between.of(f), known, wanted)
        outer = _sparsest(beyond.of(f), known, wanted // 2 + 1)
        mixes = _Mixes(*map(np.vstack, zip(between.take(inner), beyond.take(outer), strict=True)))
        targets = mixes.of(f)
        weights = mixes._replace(shares=np.clip(mixes.shares, 0, 1)).of(pool.weights(rows))
        distances = np.linalg.norm(targets - f[mixes.parents[:, 0]], axis=1)
        pool.aim(targets, weights, distances + 1e-9, rows[mixes.parents], mixes.shares)
        tried = np.vstack([tried, pool.origin + targets * pool.solver.scale])
    return _members(pool, is_cut)


def _neighbours(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distances to its nearest others, and their rows."""
    distances, rows = KDTree(f).query(f, min(2 * f.shape[1] + 1, len(f)))
    return distances[:, 1:], rows[:, 1:]


def _candidates(f: np.ndarray, rng: np.random.Generator) -> tuple[_Mixes, _Mixes]:
    near = _neighbours(f)[1]
    own = np.repeat(np.arange(len(f)), near.shape[1])
    pairs = np.column_stack([own, near.ravel(), rng.permuted(near, axis=1).ravel()])
    halves, thirds, beyond = (
        np.tile(s, (len(pairs), 1)) for s in ([0.5, 0.5, 0], [1 / 3] * 3, [1.5, -0.25, -0.25])
    )
    return _Mixes(np.vstack([pairs, pairs]), np.vstack([halves, thirds])), _Mixes(pairs, beyond)


def _sparsest(candidates: np.ndarray, known: KDTree, count: int) -> np.ndarray:
    """Up to `count` candidates that lie far from the known points and from each other."""
    room = known.query(candidates)[0]
    rows = np.argsort(-room, kind="stable")[: 20 * count]
    rows = rows[room[rows] > 0.4 * room[rows[min(count, len(rows)) - 1]]]
    tree, is_open = KDTree(candidates[rows]), np.ones(len(rows), bool)
    chosen: list[int] = []
    for index, row in enumerate(rows):
        if is_open[index] and len(chosen) < count:
            chosen.append(row)
            is_open[tree.query_ball_point(candidates[row], room[row])] = False
    return np.array(chosen, int)


def _samples(f: np.ndarray, rng: np.random.Generator, each: int) -> _Mixes:
    """A dense model of the front: points on edges and in triangles between neighbours."""
    distances, near = _neighbours(f)
    own = np.repeat(np.arange(len(f)), each)[:, None]
    # An edge far longer than the usual ones may span a gap.
    usual = np.median(distances[:, min(1, near.shape[1] - 1)])
    reach = np.maximum(np.sum(distances <= 2.5 * usual, axis=1), 1)[own]
    parents = np.hstack([own, near[own, (rng.random((len(own), 2)) * reach).astype(int)]])
    shares = rng.exponential(size=(len(own), 3))
    shares[::3, 2] = 0
    shares[::each, 1:] = 0
    return _Mixes(parents, shares / shares.sum(axis=1, keepdims=True))


def _thin(f: np.ndarray, count: int, first: np.ndarray) -> np.ndarray:
    """`first`, and then the row farthest from those chosen, up to `count` rows."""
    chosen, room = list(first), KDTree(f[first]).query(f)[0]
    while len(chosen) < count and room.max() > 0:
        chosen.append(int(np.argmax(room)))
        room = np.minimum(room, np.linalg.norm(f - f[chosen[-1]], axis=1))
    return np.array(chosen)


def _relax(
    points: np.ndarray, fixed: int, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Let all but the first `fixed` points repel each other, while they keep to the samples.

    Returns each one's sample, a push outward for those pressed against the rim, and the spacing.
    """
    tree = KDTree(samples, balanced_tree=False)
    for _ in range(_RELAXATIONS):
        distances, near = _neighbours(points)
        spacing = float(distances[:, 0].mean())
        distances, near = np.maximum(distances[fixed:], 1e-3 * spacing), near[fixed:]
        away = (points[fixed:, None] - points[near]) / distances[:, :, None]
        strengths = (spacing / distances) ** 6
        force = np.einsum("pk,pkm->pm", strengths, away) / strengths.sum(axis=1, keepdims=True)
        moved = points[fixed:] + 0.25 * spacing * force
        off, chosen = tree.query(moved)
        # Small moves add up, where snapping each time would undo them.
        slack = np.minimum(0.05 * spacing / (off + 1e-300), 1)[:, None]
        points = np.vstack([points[:fixed], samples[chosen] + slack * (moved - samples[chosen])])
    pressed = np.linalg.norm(force, axis=1, keepdims=True) > 0.35
    return chosen, np.where(pressed, 0.5 * spacing * force, 0), spacing


def _fill_up(pool: Pool, rows: np.ndarray, count: int, spacing: float, is_cut: bool) -> np.ndarray:
    """Replace the rows that failed, are dominated or crowd another by the best of the rest."""
    sound = pool.nondominated()
    rows = rows[np.isin(rows, sound)]
    rows = np.delete(
        rows, KDTree(pool.scaled(rows)).query_pairs(spacing / 2, output_type="ndarray")[:, 1]
    )
    candidates = np.append(rows, np.setdiff1d(_members(pool, is_cut), rows))
    return candidates[_thin(pool.scaled(candidates), count, np.arange(len(rows)))]
