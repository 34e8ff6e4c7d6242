"""Three or more objectives: grow a rough cover of the front, from its ends.

Nothing here assumes the front's dimension. Targets are mixes of known points, so they stay in the
space that those span. Seen along (1, ..., 1), no two nondominated points overlap, and a solve
lands in line with its target if the front reaches there. So room is measured in that view.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.pool import Pool, flattened

_MAX_ROUNDS = 40  # Ends the growth if holes never close.
_TRIES_PER_POINT = 5  # Ends it if most solves bring nothing new.
_DOUBT = 0.02  # Added to the expected weights, as too small a guess pushes a point far aside.
_PAST_CUT = 0.2  # Scaled. A point this far past the ends of a cut front is not part of it.
REPEAT = 1e-4  # Scaled. Points closer than this are one.
_FLAT = 1e-3  # A range below this share of its scale is too small to be the next scale.
_LEAST_DISTANCE = 1e-9  # A target on top of a known point still needs a finite sharpness.
_VOID_SHARE, _WIDEST_VOID = 0.5, 0.15  # A void's radius: this share of the miss, up to a limit.
_NEARBY_VOIDS = 4  # Only the nearest are looked at, to keep the search cheap.
_HOLE = 1.1  # Room for a point, as a multiple of the usual distance between neighbours.
USUAL = 0.75  # The quantile that counts as the usual distance: long, but not that of a gap.
_GROWTH, _GROWTH_EXTRA = 2 / 3, 2  # A round's limit by the points known, so that aims stay near.
_FILL, _FILL_EXTRA = 0.8, 4  # A round asks for less than is missing, as other kinds add theirs.
_LEAST_ROUND = 5  # But for one in this many of all points, so that holes still get filled.
_PER_DISTANT, _PER_OUTWARD = 5, 2  # Refining mixes for each one of the more speculative kinds.
_NEAR = 2  # Neighbours to mix with, per objective: about one on each side.
_BEYOND = [1.5, -0.25, -0.25]  # A step out, of half the distance from two neighbours' middle.
_DISTANT_BIAS = [2, 1, 0.3]  # Distant mixes lie mostly near one point, on the way to a second.
_REACH, _REACH_GAIN = 0.3, 3  # A step away from a distant point is gain·U(0, reach)²: mostly short.
_SHORTLIST = 30  # Candidates per place that are checked against the voids, which costs more.
_ROOMY = 0.5  # No mix is worth a solve with less than this share of the refining ones' room.


class Mixes(NamedTuple):
    """Combinations of points. A negative share reaches beyond them."""

    parents: np.ndarray
    shares: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkm->pm", self.shares, values[self.parents])

    def take(self, rows: np.ndarray) -> "Mixes":
        return Mixes(self.parents[rows], self.shares[rows])

    def then(self, other: "Mixes") -> "Mixes":
        return Mixes(*map(np.vstack, zip(self, other, strict=True)))


def neighbours(f: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distances to its nearest others, and their rows."""
    distances, rows = KDTree(f).query(f, min(count + 1, len(f)))
    return distances[:, 1:], rows[:, 1:]


def thin(f: np.ndarray, count: int, first: np.ndarray, least: float = 0) -> np.ndarray:
    """`first`, and then the row farthest from those chosen, up to `count` rows `least` apart."""
    chosen, room = list(first), KDTree(f[first]).query(f)[0]
    while len(chosen) < count and room.max() > least:
        chosen.append(int(np.argmax(room)))
        room = np.minimum(room, np.linalg.norm(f - f[chosen[-1]], axis=1))
    return np.array(chosen)


def members(pool: Pool, is_cut: bool) -> np.ndarray:
    """The nondominated rows, less those beyond a cut or on top of an older one."""
    rows = pool.nondominated()
    if is_cut:
        farthest = pool.scaled(np.arange(len(pool.origin))).max(axis=0)
        rows = rows[np.all(pool.scaled(rows) <= farthest + _PAST_CUT, axis=1)]
    repeats = KDTree(pool.scaled(rows)).query_pairs(REPEAT, output_type="ndarray")[:, 1]
    return np.delete(rows, repeats)


class Voids:
    """Targets already tried. Around one that its solve missed, the front has no point."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._targets = np.zeros((0, len(pool.origin)))  # Unscaled, as the scale may change.
        self._landings = np.zeros(0, int)

    def __len__(self) -> int:
        return len(self._targets)

    def add(self, targets: np.ndarray, landings: np.ndarray) -> None:
        self._targets = np.vstack([self._targets, targets * self._pool.scale])
        self._landings = np.append(self._landings, landings)

    def clearance(self, f: np.ndarray) -> np.ndarray:
        """How far each of `f` lies outside all voids."""
        if not len(self):
            return np.full(len(f), np.inf)
        pool, centres = self._pool, flattened(self._targets / self._pool.scale)
        misses = np.linalg.norm(centres - flattened(pool.scaled(self._landings)), axis=1)
        radii = np.minimum(_VOID_SHARE * misses, _WIDEST_VOID)
        # A solve that went astray on another branch proves little.
        radii = np.where(pool.points.usable[self._landings], radii, 0)
        nearby = np.arange(min(_NEARBY_VOIDS, len(self))) + 1
        distances, rows = KDTree(centres).query(flattened(f), nearby)
        return np.min(distances - radii[rows], axis=1)


def grow(pool: Pool, voids: Voids, count: int, is_cut: bool, rng: np.random.Generator) -> None:
    """Add points where the known ones are sparsest, until there are `count` and no hole is left."""
    allowed = len(voids) + _TRIES_PER_POINT * count
    for _ in range(_MAX_ROUNDS):
        rows = members(pool, is_cut)
        ranges = np.ptp(pool.scaled(rows), axis=0) * pool.scale
        if not (pool.axes.logs.any() or pool.axes.has_limits):
            ranges = np.maximum(ranges, pool.solver.least_scale)
        pool.scale = np.where(ranges > _FLAT * pool.scale, ranges, pool.scale)
        if len(rows) < 2 or len(voids) > allowed or (pool.solver.is_tired and len(rows) >= count):
            break
        f, missing = pool.scaled(rows), count - len(rows)
        wanted = max(int(_FILL * missing) + _FILL_EXTRA, count // _LEAST_ROUND)
        wanted = min(wanted, int(_GROWTH * len(rows)) + _GROWTH_EXTRA)
        hole = 0 if missing > 0 else _HOLE * np.quantile(neighbours(flattened(f), 1)[0], USUAL)
        quotas = [wanted, wanted // _PER_DISTANT + 1, wanted // _PER_OUTWARD + 1]
        mixes = _sparsest(_candidates(f, rng), quotas, f, voids, hole)
        if not len(mixes.parents):
            break
        targets = mixes.of(f)
        weights = mixes._replace(shares=np.clip(mixes.shares, 0, 1)).of(pool.weights(rows))
        distances = KDTree(f).query(targets)[0] + _LEAST_DISTANCE
        parents = rows[mixes.parents]
        landings = pool.aim(
            targets, weights + _DOUBT, distances, parents, mixes.shares, insist=True
        )
        voids.add(targets, landings)
        gained = pool.scaled(np.intersect1d(landings, members(pool, is_cut)))
        if missing <= 0 and not np.any(KDTree(f).query(gained)[0] > hole):
            break


def _candidates(f: np.ndarray, rng: np.random.Generator) -> list[Mixes]:
    """Mixes that refine the cover, mixes of distant points that find its holes, and steps out."""
    near = neighbours(f, _NEAR * f.shape[1])[1]
    own = np.repeat(np.arange(len(f)), near.shape[1])
    close = np.column_stack([own, near.ravel(), rng.permuted(near, axis=1).ravel()])
    halves, thirds, beyond = (
        Mixes(close, np.tile(shares, (len(close), 1)))
        for shares in ([0.5, 0.5, 0], [1 / 3] * 3, _BEYOND)
    )
    shares = rng.dirichlet(_DISTANT_BIAS, len(own))
    distant = Mixes(np.column_stack([own, rng.integers(len(f), size=(len(own), 2))]), shares)
    reaches = rng.uniform(0, _REACH, (len(own), 1)) ** 2 * [_REACH_GAIN, -_REACH_GAIN, 0]
    away = distant._replace(shares=np.eye(3)[0] + reaches)
    return [halves.then(thirds), distant, beyond.then(away)]


def _sparsest(
    kinds: list[Mixes], quotas: list[int], f: np.ndarray, voids: Voids, least: float
) -> Mixes:
    """Up to a quota of each kind of mix, far from the known points and from each other."""
    chosen, roomy = kinds[0].take(np.zeros(0, int)), None
    for mixes, quota in zip(kinds, quotas, strict=True):
        candidates = flattened(mixes.of(f))
        room = KDTree(flattened(np.vstack([f, chosen.of(f)]))).query(candidates)[0]
        rows = np.argsort(-room, kind="stable")[: _SHORTLIST * quota]
        room[rows] = np.minimum(room[rows], voids.clearance(candidates[rows]))
        rows = rows[np.argsort(-room[rows], kind="stable")]
        roomy = room[rows[min(quota, len(rows)) - 1]] if roomy is None else roomy
        rows = rows[room[rows] > max(_ROOMY * roomy, least)]
        tree, is_open = KDTree(candidates[rows]), np.ones(len(rows), bool)
        picked: list[int] = []
        while len(picked) < quota and is_open.any():
            picked.append(row := rows[np.argmax(is_open)])
            is_open[tree.query_ball_point(candidates[row], room[row])] = False
        chosen = chosen.then(mixes.take(np.array(picked, int)))
    return chosen
