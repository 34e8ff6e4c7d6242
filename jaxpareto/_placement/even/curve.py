"""Two objectives: points at equal distances along each piece of the front."""

import heapq
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.explore import Chart, Explorer
from jaxpareto._placement.even.pool import Pool
from jaxpareto._placement.even.rivals import contest

_MAX_PASSES = 6
_EVEN_ENOUGH = 1.08  # The longest distance between neighbours over the shortest.
_CHART_SPACING = 5.0  # The first chart's edges, in units of the points' spacing.
_STENCIL = 4
_TWINS = 0.02  # Points closer than this share of the spacing are the same point.


def spread_along_curve(pool: Pool, count: int, is_rugged: bool) -> tuple[np.ndarray, np.ndarray]:
    """The pool's rows that make up the front, in order, and the piece that each lies on."""
    explorer, best = Explorer(pool, count), None
    if explorer.chart(_CHART_SPACING).gaps.any() or is_rugged:
        contest(pool, np.random.default_rng(0), lambda: explorer.chart(_CHART_SPACING))
    for attempt in range(_MAX_PASSES):
        chart = explorer.chart(1.5 if attempt else _CHART_SPACING)
        pieces = _pieces(pool, chart)
        counts = _share_out(count, np.array([piece.length for piece in pieces]))
        last = len(pieces) - 1
        placed = [piece.place(counts[i], i == 0, i == last) for i, piece in enumerate(pieces)]
        placed = [pool.or_twins(each, _TWINS / count) for each in placed]
        rows, labels = np.concatenate(placed), np.repeat(np.arange(len(pieces)), counts)
        flaw = max(_unevenness(pool, each) for each in placed)
        sound = np.isin(rows, pool.nondominated())
        flaw += 10 * np.mean(~sound) + (not sound.all())
        if best is None or flaw < best[0] or not np.isin(best[1], pool.nondominated()).all():
            best = flaw, rows, labels
        if flaw <= _EVEN_ENOUGH:
            break
    assert best is not None
    _, rows, labels = best
    kept = np.isin(rows, pool.nondominated()) | ~pool.points.usable[rows]
    kept[np.setdiff1d(np.arange(len(rows)), np.unique(rows, return_index=True)[1])] = False
    rows, labels = rows[kept], labels[kept]
    solved = np.flatnonzero(pool.points.usable[rows])
    order = solved[np.argsort(pool.points.f[rows[solved], 0], kind="stable")]
    rows[solved], labels[solved] = rows[order], labels[order]
    return rows, labels


def _unevenness(pool: Pool, rows: np.ndarray) -> float:
    distances = np.linalg.norm(np.diff(pool.scaled(rows[pool.points.usable[rows]]), axis=0), axis=1)
    return min(distances.max() / (distances.min() + 1e-300), 10) if len(distances) else 1.0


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


class _Piece(NamedTuple):
    """A connected stretch, as cubics in a point's place f₁ - f₂."""

    pool: Pool
    rows: np.ndarray
    f: np.ndarray
    places: np.ndarray

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.diff(self.f, axis=0), axis=1).sum())

    def place(self, count: int, is_first: bool, is_last: bool) -> np.ndarray:
        """Solve `count` points, ends included, and return their rows."""
        if count == 1 and is_first != is_last:
            return self.rows[[0 if is_first else -1]]
        if count == 0 or len(self.rows) == 1:
            return self.rows[:count]
        places = self._even_places(3)[1:2] if count == 1 else self._even_places(count)
        spacing = (self.places[-1] - self.places[0]) / max(count - 1, 16)
        nearest = np.rint(np.interp(places, self.places, np.arange(len(self.rows)))).astype(int)
        rows, new = self.rows[nearest], np.abs(self.places[nearest] - places) > 0.005 * spacing
        nodes, shares = self._stencils(places[new])
        weights = self._weights()
        around = weights[nodes[:, :2]]
        expected = np.einsum("pk,pkm->pm", shares, weights[nodes])
        expected = np.clip(expected, around.min(axis=1) / 2, 2 * around.max(axis=1))
        targets = np.einsum("pk,pkm->pm", shares, self.f[nodes])
        rows[new] = self.pool.aim(targets, expected, spacing, self.rows[nodes], shares)
        return rows

    def _weights(self) -> np.ndarray:
        """At an end, many weights may be stationary. Take those that continue the curve."""
        weights = self.pool.weights(self.rows)
        for end, inner in ((0, 1), (-1, -2)):
            chord = np.abs(self.f[end] - self.f[inner])[::-1]
            chord /= chord.sum()
            weights[end] = np.clip(2 * chord - weights[inner], 0, 1) if len(weights) > 2 else chord
        return weights

    def _stencils(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around each place, its own edge's two first, and their Lagrange weights."""
        size = min(_STENCIL, len(self.rows))
        edge = np.clip(np.searchsorted(self.places, places) - 1, 0, len(self.rows) - 2)
        window = np.clip(edge - 1, 0, len(self.rows) - size)[:, None] + np.arange(size)
        nodes = np.take_along_axis(
            window, np.argsort(np.abs(window - edge[:, None] - 0.5), axis=1), 1
        )
        at = self.places[nodes]
        others = ~np.eye(size, dtype=bool)
        spans = np.where(others, at[:, :, None] - at[:, None, :], 1)
        shares = np.prod(np.where(others, (places[:, None] - at)[:, None, :] / spans, 1), axis=2)
        # Bunched nodes would magnify any kink between them. A straight line is safe.
        linear = np.zeros_like(shares)
        linear[:, 1] = (places - at[:, 0]) / (at[:, 1] - at[:, 0])
        linear[:, 0] = 1 - linear[:, 1]
        return nodes, np.where(np.abs(shares).sum(axis=1, keepdims=True) < 5, shares, linear)

    def _even_places(self, count: int) -> np.ndarray:
        """Places whose straight distances are equal, even across a corner."""
        fine = np.interp(
            np.arange(8 * len(self.rows) - 7) / 8, np.arange(len(self.rows)), self.places
        )
        nodes, shares = self._stencils(fine)
        heights = np.sum(shares * self.f.sum(axis=1)[nodes], axis=1)
        places, shares = np.linspace(fine[0], fine[-1], count), np.linspace(0, 1, count)
        for _ in range(40):
            distances = np.hypot(np.diff(places), np.diff(np.interp(places, fine, heights)))
            if distances.max() < 1.001 * distances.min():
                break
            arc = np.append(0, np.cumsum(distances))
            places = np.interp(arc[-1] * shares, arc, places)
        return places


def _pieces(pool: Pool, chart: Chart) -> list[_Piece]:
    stretches = np.split(chart.rows, np.flatnonzero(chart.gaps) + 1)
    return [
        _Piece(pool, rows, pool.scaled(rows), pool.scaled(rows) @ [1, -1]) for rows in stretches
    ]
