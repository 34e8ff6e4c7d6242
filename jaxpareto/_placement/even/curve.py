"""Two objectives: points at equal distances along each piece of the front."""

import heapq
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.cubics import continued, mix, places_of, stencils
from jaxpareto._placement.even.explore import Explorer
from jaxpareto._placement.even.pool import TINY, Pool

_MAX_PASSES = 6  # Each solves all the points again, so settle for the best of these.
_EVEN_ENOUGH = 1.08  # The longest distance between neighbours over the shortest.
_MOST_UNEVEN = 10  # That ratio's cap, and the cost of all points being unsound, which is worse.
_CHART_SPACING = 5.0  # The first chart's edges, in units of the points' spacing.
_SPACING_WITH_PRIOR = 10.0  # The same, when an earlier front supplies the detail.
_FINE_SPACING = 1.5  # Those of later charts, as the first did not place the points well.
_EVEN_AS_BEFORE = 1.05  # An earlier front's places are kept up to this, which leaves room to miss.
_TWINS = 0.02  # Points closer than this share of the spacing are the same point.
_IN_PLACE = 0.005  # A known point this share of the spacing from its place needs no new solve.
_LEAST_INTERVALS = 16  # Few points are aimed as sharply as if there were this many intervals.
_WEIGHT_SLACK = 2  # An interpolated weight may overshoot its neighbours' by this factor at most.
_SUBDIVISIONS = 8  # Straight bits that stand for each cubic when distances are measured.
_MAX_EVENINGS, _EQUAL = 40, 1.001  # Places move until their distances' ratio is too small to see.


class _Pass(NamedTuple):
    flaw: float
    rows: np.ndarray
    labels: np.ndarray


def spread_along_curve(pool: Pool, explorer: Explorer, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The pool's rows that make up the front, in order, and the piece that each lies on."""
    best = None
    for attempt in range(_MAX_PASSES):
        first = _CHART_SPACING if pool.prior is None else _SPACING_WITH_PRIOR
        chart = explorer.chart(_FINE_SPACING if attempt else first)
        pool.edges = np.column_stack([chart.rows[:-1], chart.rows[1:]])[~chart.gaps]
        stretches = np.split(chart.rows, np.flatnonzero(chart.gaps) + 1)
        pieces = [_Piece(pool, rows) for rows in stretches]
        counts = _share_out(count, np.array([piece.length for piece in pieces]))
        last = len(pieces) - 1
        placed = [piece.place(counts[i], i == 0, i == last) for i, piece in enumerate(pieces)]
        placed = [pool.or_twins(each, _TWINS / count) for each in placed]
        rows, labels = np.concatenate(placed), np.repeat(np.arange(len(pieces)), counts)
        flaw = max(_unevenness(pool, each) for each in placed)
        sound = np.isin(rows, pool.nondominated())
        flaw += _MOST_UNEVEN * np.mean(~sound) + (not sound.all())
        if best is None or flaw < best.flaw or not np.isin(best.rows, pool.nondominated()).all():
            best = _Pass(flaw, rows, labels)
        if flaw <= _EVEN_ENOUGH or (pool.solver.is_tired and attempt):
            break
    assert best is not None
    kept = np.isin(best.rows, pool.nondominated()) | ~pool.points.usable[best.rows]
    kept[np.setdiff1d(np.arange(len(kept)), np.unique(best.rows, return_index=True)[1])] = False
    rows, labels = best.rows[kept], best.labels[kept]
    solved = np.flatnonzero(pool.points.usable[rows])
    order = solved[np.argsort(pool.points.f[rows[solved], 0], kind="stable")]
    rows[solved], labels[solved] = rows[order], labels[order]
    return rows, labels


def _unevenness(pool: Pool, rows: np.ndarray) -> float:
    distances = np.linalg.norm(np.diff(pool.scaled(rows[pool.points.usable[rows]]), axis=0), axis=1)
    return min(distances.max() / (distances.min() + TINY), _MOST_UNEVEN) if len(distances) else 1.0


def _share_out(count: int, lengths: np.ndarray) -> np.ndarray:
    """How many points each piece gets. Each next one goes where they lie farthest apart."""
    counts = np.zeros(len(lengths), int)
    priority = lengths.copy()
    priority[[0, -1]] += lengths.sum() + 1
    counts[np.argsort(-priority, kind="stable")[:count]] = 1
    if len(lengths) == 1:
        return counts * (count if lengths[0] > 0 else 1)
    queue = [(-2 * length, index) for index, length in enumerate(lengths) if length > 0]
    heapq.heapify(queue)
    for _ in range(count - counts.sum() if queue else 0):
        index = heapq.heappop(queue)[1]
        counts[index] += 1
        heapq.heappush(queue, (-lengths[index] / (counts[index] - 0.5), index))
    return counts


class _Piece:
    """A connected stretch, as cubics in a point's place f₁ - f₂."""

    def __init__(self, pool: Pool, rows: np.ndarray) -> None:
        self.pool, self.rows, self.f = pool, rows, pool.scaled(rows)
        self.places = places_of(self.f)
        self.length = float(np.linalg.norm(np.diff(self.f, axis=0), axis=1).sum())

    def place(self, count: int, is_first: bool, is_last: bool) -> np.ndarray:
        """Solve `count` points, ends included, and return their rows."""
        if count == 1 and is_first != is_last:
            return self.rows[[0 if is_first else -1]]
        if count == 0 or len(self.rows) == 1:
            return self.rows[:count]
        places = self._even_places(3)[1:2] if count == 1 else self._even_places(count)
        spacing = (self.places[-1] - self.places[0]) / max(count - 1, _LEAST_INTERVALS)
        nearest = np.rint(np.interp(places, self.places, np.arange(len(self.rows)))).astype(int)
        rows, new = self.rows[nearest], np.abs(self.places[nearest] - places) > _IN_PLACE * spacing
        nodes, shares = stencils(self.places, places[new])
        weights = continued(self.f, self.pool.weights(self.rows))
        around = weights[nodes[:, :2]]
        expected = mix(weights, nodes, shares)
        expected = expected.clip(around.min(1) / _WEIGHT_SLACK, _WEIGHT_SLACK * around.max(1))
        targets = mix(self.f, nodes, shares)
        rows[new] = self.pool.aim(targets, expected, spacing, self.rows[nodes], shares)
        return rows

    def _even_places(self, count: int) -> np.ndarray:
        """Places whose straight distances are equal, even across a corner."""
        steps = np.arange(_SUBDIVISIONS * (len(self.rows) - 1) + 1) / _SUBDIVISIONS
        fine = np.interp(steps, np.arange(len(self.rows)), self.places)
        nodes, shares = stencils(self.places, fine)
        heights, prior = np.sum(shares * self.f.sum(axis=1)[nodes], axis=1), self.pool.prior
        if prior is not None:
            heights += prior.missed(prior.heights, fine, self.places, nodes, shares)[:, 0]

        def distances(places: np.ndarray) -> np.ndarray:
            return np.hypot(np.diff(places), np.diff(np.interp(places, fine, heights)))

        places, shares = np.linspace(fine[0], fine[-1], count), np.linspace(0, 1, count)
        for _ in range(_MAX_EVENINGS):
            if _are_even(lengths := distances(places), _EQUAL):
                break
            arc = np.append(0, np.cumsum(lengths))
            places = np.interp(arc[-1] * shares, arc, places)
        if prior is None:
            return places
        before = np.hstack([fine[0], prior.nearest(places[1:-1]), fine[-1]])
        return before if _are_even(distances(before), _EVEN_AS_BEFORE) else places


def _are_even(distances: np.ndarray, ratio: float) -> bool:
    return bool(distances.max() < ratio * distances.min())
