"""Two objectives: choose places at equal distances along the stretches of a front."""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.pieces import Graph, Stretch

_NARROWEST_GAP = 0.5  # In spacings. A narrower one would not show between the points.
_LEAST_INTERVALS = 16  # Few points are aimed as sharply as if there were this many intervals.
_POINT = 1e-3  # A part that is shorter is one point.
_FINEST_DETAIL = 50  # Gaps are told apart as if there were at least this many points.
_MOST_EVENINGS, _EQUAL = 40, 1.002  # Places move until their distances' ratio is too small to see.


class Part(NamedTuple):
    """Stretches with no gap between them, as a line through places and heights."""

    stretches: list[Stretch]
    places: np.ndarray
    heights: np.ndarray

    @staticmethod
    def of(stretches: list[Stretch]) -> "Part":
        places, heights = [], []
        for graph, low, high, _ in stretches:
            places.append(
                np.hstack([low, graph.fine[(graph.fine > low) & (graph.fine < high)], high])
            )
            heights.append(graph.height(places[-1]))
        return Part(stretches, np.concatenate(places), np.concatenate(heights))

    @property
    def length(self) -> float:
        return float(np.hypot(np.diff(self.places), np.diff(self.heights)).sum())

    def even_places(self, count: int) -> np.ndarray:
        """With its ends, and equal straight distances, even across a corner."""
        arc = np.append(0, np.cumsum(np.hypot(np.diff(self.places), np.diff(self.heights))))
        places, shares = self.places, np.linspace(0, 1, count)
        for _ in range(_MOST_EVENINGS):
            places = np.interp(arc[-1] * shares, arc, places)
            heights = np.interp(places, self.places, self.heights)
            distances = np.hypot(np.diff(places), np.diff(heights))
            if distances.max() <= _EQUAL * distances.min():
                break
            arc = np.append(0, np.cumsum(distances))
        return places


def connected_parts(stretches: list[Stretch], count: int) -> list[Part]:
    if len(parts := [Part.of([each]) for each in stretches]) < 2:
        return parts
    narrowest = _NARROWEST_GAP * sum(part.length for part in parts) / max(count, _FINEST_DETAIL)
    groups = [[stretches[0]]]
    for before, after in pairwise(parts):
        gap = np.hypot(after.places[0] - before.places[-1], after.heights[0] - before.heights[-1])
        if gap > narrowest:
            groups.append([])
        groups[-1] += after.stretches
    return parts if len(groups) == len(parts) else [Part.of(group) for group in groups]


class Plan(NamedTuple):
    parts: list[Part]
    spacing: float  # Of the places.
    # For each point: its place, the number of its part, and the identity of its graph.
    places: np.ndarray
    labels: np.ndarray
    graphs: np.ndarray

    def is_on(self, graph: Graph) -> np.ndarray:
        return self.graphs == id(graph)


def plan_places(parts: list[Part], count: int) -> Plan:
    lengths, places, graphs = np.array([part.length for part in parts]), [], []
    counts = _counts(np.where(lengths > _POINT, lengths, 0), count)
    for index, (part, number) in enumerate(zip(parts, counts, strict=True)):
        if number > 1:
            own = part.even_places(number)
        else:  # A lone point goes to the front's own end, or else to the part's middle.
            own = part.even_places(3)[[1 + (index == len(parts) - 1) - (index == 0)] * number]
        low, high = np.transpose([(stretch.low, stretch.high) for stretch in part.stretches])
        which = np.searchsorted((high[:-1] + low[1:]) / 2, own)
        places.append(own.clip(low[which], high[which]))
        graphs.append(np.array([id(stretch.graph) for stretch in part.stretches])[which])
    spacing = sum(np.ptp(part.places) for part in parts) / max(count - 1, _LEAST_INTERVALS)
    labels = np.repeat(np.arange(len(parts)), counts)
    return Plan(parts, spacing, np.concatenate(places), labels, np.concatenate(graphs))


def _counts(lengths: np.ndarray, count: int) -> np.ndarray:
    """Each next point goes where they lie farthest apart."""
    counts, priority = np.zeros(len(lengths), int), lengths.copy()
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
