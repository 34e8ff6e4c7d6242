"""Two objectives: map the front by halving the edges between known points.

An edge that cannot be halved is a gap. From each side of it, shorter and shorter steps then find
how far the front reaches. A point's place along the front is f₁ - f₂, scaled, which grows
strictly along any set of nondominated points.
"""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.pool import Pool

_MAX_ROUNDS = 60
_FINEST_DETAIL = 50  # Gaps and bends are resolved as if for at least this many points.
_SHARP_TURN = 0.25
_JUMP = 8  # An edge along which x moves this much faster than beside it joins two branches.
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
            targets, weights, distances, parents, shares, sides = map(
                np.array, zip(*probes, strict=True)
            )
            rows = pool.aim(
                targets, weights, distances, parents, np.column_stack([1 - shares, shares])
            )
            advances = sides * ((pool.scaled(rows) - pool.scaled(parents[:, 0])) @ [1, -1])
            gained = np.isin(rows, pool.nondominated()) & (advances > 0.05 * distances)
            for index in np.flatnonzero(gained):  # The new point now faces the gap.
                side, fell_short = sides[index], advances[index] < distances[index] / 2
                self._reach.pop((parents[index, 0], side), None)
                self._reach[rows[index], side] = distances[index] / (10 if fell_short else 1.5)
        return self._survey(longest)[0]

    def _survey(self, longest: float) -> tuple[Chart, list[_Probe]]:
        rows = self._in_order()
        f, edges = (
            self._pool.scaled(rows),
            list(pairwise(rows.tolist())),
        )
        steps = np.diff(f, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        gaps = np.array([self._resists(edge) for edge in edges], bool)
        spacing = max(lengths[~gaps].sum(), 0.05 * lengths.sum()) / self._intervals
        gaps &= lengths > spacing / 2

        turns = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0])))
        turns = np.pad(np.where(gaps[1:] | gaps[:-1], 0, turns), 1)
        bent = (np.maximum(turns[1:], turns[:-1]) > _SHARP_TURN)[: len(edges)] & (lengths > spacing)
        coarse = bent | (lengths > min(longest, self._intervals / 16) * spacing)
        jumps = self._jumps(rows, lengths, gaps)

        probes: list[_Probe] = []
        for index in np.flatnonzero(gaps | coarse | jumps):
            edge, (left, right) = edges[index], f[index : index + 2]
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
        places = self._pool.scaled(rows) @ [1, -1]
        rows, places = rows[np.argsort(places)], np.sort(places)
        groups = np.cumsum(np.diff(places, prepend=-np.inf) > 2e-3 / self._intervals)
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
        normal, distance = (
            np.abs(right - left)[::-1],
            np.sum(np.abs(right - left)) / (1 + len(shares)),
        )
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
            distance = min(self._reach.get((row, side), np.inf), max(width / 3, spacing))
            self._reach[row, side] = distance / 3
            if distance > spacing / 6:
                probes.append(self._step(row, side, distance))
        if not probes and edge not in self._challenged:
            self._challenged.add(edge)
            pieces = int(np.clip(width / spacing / 6, 2, 6))
            probes = self._split(edge, left, right, list(np.arange(1, pieces) / pieces))
        return probes

    def _challenge(self, edge: tuple[int, int], spacing: float) -> list[_Probe]:
        """Where two branches meet, follow each past the other, which it may dominate."""
        if edge in self._challenged:
            return []
        self._challenged.add(edge)
        return [
            self._step(row, side, 3 * spacing)._replace(side=0)
            for row, side in zip(edge, (1, -1), strict=True)
        ]

    def _step(self, row: int, side: int, distance: float) -> _Probe:
        here = np.array([row])
        target = self._pool.scaled(here)[0] + side * distance * _ACROSS
        return _Probe(target, self._pool.weights(here)[0] + 0.01, distance, (row, row), 0.0, side)
