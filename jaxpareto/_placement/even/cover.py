"""Three or more objectives: where to aim next, so that a rough cover of the front grows.

Nothing here assumes the front's dimension. Targets are mixes of known points, so they stay in the
space that those span. A solve lands in line with its target if the front reaches there, so room is
measured in the `flattened` view.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxpareto._placement.even.chart import flattened

_VOID_SHARE, _WIDEST_VOID = 0.5, 0.15  # A void's radius: this share of the miss, up to a limit.
_NEARBY_VOIDS = 4  # Only the nearest are looked at, to keep the search cheap.
USUAL = 0.75  # The quantile that counts as the usual distance: long, but not that of a gap.
_PER_DISTANT, _PER_OUTWARD = 5, 2  # Refining mixes for each one of the more speculative kinds.
_NEAR = 2  # Neighbours to mix with, per objective: about one on each side.
_BEYOND = [1.5, -0.25, -0.25]  # A step out, of half the distance from two neighbours' middle.
_DISTANT_BIAS = [2, 1, 0.3]  # Distant mixes lie mostly near one point, on the way to a second.
_REACH, _REACH_GAIN = 0.3, 3  # A step away from a distant point is gain·U(0, reach)²: mostly short.
_SHORTLIST = 30  # Candidates per place that are checked against the voids, which costs more.
_ASKEW = 0.15  # Radians. A triangle of the cover is a better guide than weights that lean more.
_THIN = 0.05  # A triangle with less height for its length is only a line.
_ROOMY = 0.5  # No mix is worth a solve with less than this share of the refining ones' room.
_NO_WEIGHT = 1e-2  # A point that gives an objective less is as good as on the rim.
_RIM_SHARES = np.arange(1, 6) / 6  # About as far apart as the points of a sketch.


class Mixes(NamedTuple):
    """Combinations of three points each. A negative share reaches beyond them."""

    parents: np.ndarray
    shares: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkm->pm", self.shares, values[self.parents])

    def normals(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights to expect. A point on the rim has many, and may report any.

        So a mix that is far from normal to its parents' triangle is made so.
        """
        mixed = self._replace(shares=self.shares.clip(0, 1)).of(weights)
        sides = z[self.parents[:, 1:]] - z[self.parents[:, :1]]
        along = np.einsum("pmk,pkn,pn->pm", np.linalg.pinv(sides, _THIN), sides, mixed)
        is_askew = np.linalg.norm(along, axis=1) > _ASKEW * np.linalg.norm(mixed, axis=1)
        return np.maximum(mixed - along * is_askew[:, None], _THIN * mixed)

    def take(self, rows: np.ndarray) -> "Mixes":
        return Mixes(self.parents[rows], self.shares[rows])

    def then(self, other: "Mixes") -> "Mixes":
        return Mixes(*map(np.vstack, zip(self, other, strict=True)))


class Voids(NamedTuple):
    """Targets already tried. Around one that its solve missed, the front has no point."""

    targets: np.ndarray
    landings: np.ndarray

    def clearance(self, z: np.ndarray) -> np.ndarray:
        """How far each row lies outside all voids."""
        if not len(self.targets):
            return np.full(len(z), np.inf)
        misses = np.linalg.norm(flattened(self.targets - self.landings), axis=1)
        radii = np.minimum(_VOID_SHARE * np.nan_to_num(misses), _WIDEST_VOID)
        nearby = np.arange(min(_NEARBY_VOIDS, len(radii))) + 1
        distances, rows = KDTree(flattened(self.targets)).query(flattened(z), nearby)
        return np.min(distances - radii[rows], axis=1)


def nearest_others(z: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distances to them, and their rows."""
    distances, rows = KDTree(z).query(z, np.arange(1, min(count + 1, len(z)) + 1))
    return distances[:, 1:], rows[:, 1:]


def thin(z: np.ndarray, count: int, first: np.ndarray, least: float = 0) -> np.ndarray:
    """`first`, and then the row farthest from those chosen, up to `count` rows `least` apart."""
    chosen, room = list(first), KDTree(z[first]).query(z)[0] ** 2
    while len(chosen) < count and room.max() > least**2:
        chosen.append(int(np.argmax(room)))
        room = np.minimum(room, np.einsum("pm,pm->p", *[z - z[chosen[-1]]] * 2))
    return np.array(chosen)


def ends_first(z: np.ndarray, count: int, least: float = 0) -> np.ndarray:
    return thin(z, count, np.unique(np.argmin(z, axis=0))[:count], least)


def sparsest(
    z: np.ndarray, voids: Voids, count: int, least: float, rng: np.random.Generator
) -> Mixes:
    """About `count` mixes of the cover z, with at least `least` room around each."""
    kinds, roomy = _candidates(z, rng), None
    chosen = kinds[0].take(np.zeros(0, int))
    quotas = count, count // _PER_DISTANT + 1, count // _PER_OUTWARD + 1
    for mixes, quota in zip(kinds, quotas, strict=True):
        candidates = flattened(mixes.of(z))
        room = KDTree(flattened(np.vstack([z, chosen.of(z)]))).query(candidates)[0]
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


def along_rims(z: np.ndarray, weights: np.ndarray) -> Mixes:
    """For each objective, mixes between the two farthest points that give it no weight."""
    parents = np.zeros((0, 3), int)
    for rows in map(np.flatnonzero, weights.T < _NO_WEIGHT):
        if len(rows) > 1:
            first, last = rows[list(divmod(cdist(z[rows], z[rows]).argmax(), len(rows)))]
            parents = np.vstack([parents, [first, last, last]])
    shares = np.column_stack([1 - _RIM_SHARES, _RIM_SHARES, 0 * _RIM_SHARES])
    return Mixes(np.repeat(parents, len(shares), axis=0), np.tile(shares, (len(parents), 1)))


def _candidates(z: np.ndarray, rng: np.random.Generator) -> list[Mixes]:
    """Mixes that refine the cover, mixes of distant points that find its holes, and steps out."""
    near = nearest_others(z, _NEAR * z.shape[1])[1]
    own = np.repeat(np.arange(len(z)), near.shape[1])
    close = np.column_stack([own, near.ravel(), rng.permuted(near, axis=1).ravel()])
    halves, thirds, beyond = (
        Mixes(close, np.tile(shares, (len(close), 1)))
        for shares in ([0.5, 0.5, 0], [1 / 3] * 3, _BEYOND)
    )
    shares = rng.dirichlet(_DISTANT_BIAS, len(own))
    distant = Mixes(np.column_stack([own, rng.integers(len(z), size=(len(own), 2))]), shares)
    reaches = rng.uniform(0, _REACH, (len(own), 1)) ** 2 * [_REACH_GAIN, -_REACH_GAIN, 0]
    away = distant._replace(shares=np.eye(3)[0] + reaches)
    return [halves.then(thirds), distant, beyond.then(away)]
