"""Two objectives: map the front by halving the edges between known points.

An edge that cannot be halved is a gap. From each side of it, shorter and shorter steps then find
how far the front reaches. A point's place along the front is f₁ - f₂, scaled.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxpareto._placement.even.cubics import places_of
from jaxpareto._placement.even.pool import Pool

_MAX_ROUNDS = 60  # Ends the halving on a front whose detail never ends.
_FINEST_DETAIL = 50  # Gaps and bends are resolved as if for at least this many points.
_LEAST_EDGES = 16  # However few points are wanted, so that a long edge hides no gap.
_LEAST_LENGTH = 0.05  # Share of the chart taken as front, so that the spacing never falls to zero.
_REPEAT = 2e-3  # Places closer than this share of an interval are one.
_SHARP_TURN = 0.25  # Radians. An edge beside such a turn is halved down to the spacing.
_JUMP = 8  # An edge along which x moves this much faster than beside it joins two branches.
_OVERLAP = 3  # Spacings by which each of those branches is followed past the other.
_NARROWEST_GAP = 0.5  # In spacings. A narrower one would not show between the points.
_SHRINK = 3  # A step into a gap is this much shorter than the gap, or than the last that failed.
_FINEST_STEP = 6  # Steps end at the spacing over this: the rim is then known well enough.
_ADVANCE, _FULL_ADVANCE = 0.05, 0.5  # Of a step. Less is no gain, or met the rim on the way.
_AFTER_SHORT, _AFTER_FULL = 10, 1.5  # The next step shrinks by much only if it met the rim.
_PROBE_EVERY, _PROBE_PARTS = 6, (2, 6)  # Spacings a probe, within limits: most gaps are empty.
_DOUBT = 0.01  # Added to a step's weights, as one of them may be zero at a rim.
_ACROSS = np.array([0.5, -0.5])  # Moves a point's place by one.


class Chart(NamedTuple):
    rows: np.ndarray  # Of the pool, in order along the front.
    gaps: np.ndarray  # For each edge between them.


class _Probe(NamedTuple):
    target: np.ndarray
    weights: np.ndarray
    distance: float
    parents: tuple[int, int]
    share: float  # Of the second parent in the guess.
    side: int = 0  # For a step out from one parent, its direction.


class Explorer:
    def __init__(self, pool: Pool, count: int) -> None:
        self._pool, self._intervals = pool, max(count - 1, _FINEST_DETAIL)
        self._tries: dict[tuple[int, int], int] = defaultdict(int)
        # For a row and a side of it that faces a gap, the length of the next step to try.
        self._reach: dict[tuple[int, int], float] = {}
        self._challenged: set[tuple[int, int]] = set()

    def chart(self, longest: float) -> Chart:
        """Refine until no edge but a gap is `longest` times the spacing of the points."""
        pool = self._pool
        for _ in range(_MAX_ROUNDS):
            chart, probes = self._survey(longest)
            if not probes:
                return chart
            batch: Any = _Probe._make(map(np.array, zip(*probes, strict=True)))
            distances, parents, sides = batch.distance, batch.parents, batch.side
            shares = np.column_stack([1 - batch.share, batch.share])
            rows = pool.aim(batch.target, batch.weights, distances, parents, shares)
            advances = sides * places_of(pool.scaled(rows) - pool.scaled(parents[:, 0]))
            gained = np.isin(rows, pool.nondominated()) & (advances > _ADVANCE * distances)
            for index in np.flatnonzero(gained):  # The new point now faces the gap.
                side, distance = sides[index], distances[index]
                shrink = _AFTER_SHORT if advances[index] < _FULL_ADVANCE * distance else _AFTER_FULL
                self._reach.pop((parents[index, 0], side), None)
                self._reach[rows[index], side] = distance / shrink
        return self._survey(longest)[0]

    def _survey(self, longest: float) -> tuple[Chart, list[_Probe]]:
        rows = self._in_order()
        f, edges = self._pool.scaled(rows), list(pairwise(rows.tolist()))
        steps = np.diff(f, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        gaps = np.array([self._resists(edge) for edge in edges], bool)
        spacing = max(lengths[~gaps].sum(), _LEAST_LENGTH * lengths.sum()) / self._intervals
        gaps &= lengths > _NARROWEST_GAP * spacing

        turns = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0])))
        turns = np.pad(np.where(gaps[1:] | gaps[:-1], 0, turns), 1)
        bent = (np.maximum(turns[1:], turns[:-1]) > _SHARP_TURN)[: len(edges)] & (lengths > spacing)
        if self._pool.prior is None:
            longest = min(longest, self._intervals / _LEAST_EDGES)
        coarse = bent | (lengths > longest * spacing)
        jumps = self._jumps(rows, lengths, gaps)

        probes: list[_Probe] = []
        for index in np.flatnonzero(gaps | coarse | jumps):
            edge, (left, right) = edges[index], f[index : index + 2]
            if self._pool.solver.is_tired and (gaps[index] or not coarse[index]):
                continue
            if gaps[index]:
                probes += self._bridge(edge, left, right, spacing)
            elif coarse[index] or lengths[index] > spacing:
                probes += self._split(edge, left, right, [0.5])
            else:
                probes += self._challenge(edge, spacing)
        return Chart(rows, gaps), probes

    def _in_order(self) -> np.ndarray:
        """The nondominated rows, less those that nearly repeat a neighbour."""
        rows = self._pool.nondominated()
        places = places_of(self._pool.scaled(rows))
        rows, places = rows[np.argsort(places)], np.sort(places)
        groups = np.cumsum(np.diff(places, prepend=-np.inf) > _REPEAT / self._intervals)
        return np.minimum.reduceat(rows, np.flatnonzero(np.diff(groups, prepend=0)))

    def _resists(self, edge: tuple[int, int]) -> bool:
        return self._tries[edge] > 0 or (edge[0], 1) in self._reach or (edge[1], -1) in self._reach

    def _jumps(self, rows: np.ndarray, lengths: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        x = self._pool.points.x
        moves = np.array([np.linalg.norm(x[a] - x[b]) for a, b in pairwise(rows)])
        speeds = np.pad(np.where(gaps, 0, moves / lengths), 1)
        beside = np.maximum(speeds[:-2], speeds[2:])
        return (speeds[1:-1] > _JUMP * beside) & (beside > 0)

    def _split(
        self, edge: tuple[int, int], left: np.ndarray, right: np.ndarray, shares: list[float]
    ) -> list[_Probe]:
        self._tries[edge] += 1
        normal = np.abs(right - left)[::-1]
        distance = normal.sum() / (1 + len(shares))
        return [
            _Probe(left + share * (right - left), normal / normal.sum(), distance, edge, share)
            for share in shares
        ]

    def _bridge(
        self, edge: tuple[int, int], left: np.ndarray, right: np.ndarray, spacing: float
    ) -> list[_Probe]:
        """Step out from both sides of a gap. Once that is done, look for pieces within it."""
        width, probes = np.sum(np.abs(right - left)), []
        for row, side in zip(edge, (1, -1), strict=True):
            distance = min(self._reach.get((row, side), np.inf), max(width / _SHRINK, spacing))
            self._reach[row, side] = distance / _SHRINK
            if distance > spacing / _FINEST_STEP:
                probes.append(self._step(row, side, distance))
        if not probes and edge not in self._challenged:
            self._challenged.add(edge)
            pieces = int(np.clip(width / spacing / _PROBE_EVERY, *_PROBE_PARTS))
            probes = self._split(edge, left, right, list(np.arange(1, pieces) / pieces))
        return probes

    def _challenge(self, edge: tuple[int, int], spacing: float) -> list[_Probe]:
        """Where two branches meet, follow each past the other, which it may dominate."""
        if edge in self._challenged:
            return []
        self._challenged.add(edge)
        return [
            self._step(row, side, _OVERLAP * spacing)._replace(side=0)
            for row, side in zip(edge, (1, -1), strict=True)
        ]

    def _step(self, row: int, side: int, distance: float) -> _Probe:
        target = self._pool.scaled(row) + side * distance * _ACROSS
        weights = self._pool.weights(row) + _DOUBT
        return _Probe(target, weights, distance, (row, row), share=0.0, side=side)
