"""Two objectives: each piece of the front is a graph, and the front is their lower envelope.

The graph is of the height s = z₁ + z₂ over the place t = z₁ - z₂. Beyond its ends, a piece goes on
as the edge of the cone that they dominate, whose slope is 1. Where a cone is lowest lies a gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.cubics import doubts, stencils
from jaxpareto._placement.even.ends import End, Reason
from jaxpareto._placement.even.points import Points

_SUBDIVISIONS, _FINE_ENOUGH = 8, 200  # Straight bits for each cubic, until there are so many.
SAME = 2e-4  # Heights that differ by less are those of one piece.


def places_of(z: np.ndarray) -> np.ndarray:
    return z[..., 0] - z[..., 1]


def values_at(chart: Chart, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return chart.values(np.column_stack([heights + places, heights - places]) / 2)


class Piece(NamedTuple):
    nodes: Points  # In order of place.
    ends: tuple[End, End]


class Fragment(NamedTuple):
    """Nodes of a piece. Each side is an `End`, or values whose place it may not pass, or None."""

    nodes: Points
    sides: Sequence[Values] = (None, None)

    @property
    def is_whole(self) -> bool:
        return all(isinstance(side, End) for side in self.sides)

    @property
    def piece(self) -> Piece:
        return Piece(self.nodes, (self.sides[0], self.sides[1]))


def in_order(nodes: Points) -> Points:
    """Of equal nodes the first stays, and none that is dominated."""
    nodes = nodes.take(moocore.is_nondominated(nodes.f))
    return nodes.take(np.argsort(nodes.f[:, 0]))


class Graph:
    def __init__(self, piece: Piece, chart: Chart) -> None:
        z = chart(piece.nodes.f)
        # Rounding can give two nodes one place.
        self.places, rows = np.unique(places_of(z), return_index=True)
        self.piece, self.nodes, self.z = piece, piece.nodes.take(rows), z[rows]
        self.fine, self.heights = self.places, self.z.sum(axis=1)
        self._doubts = np.append(doubts(self.places, self.heights), 0)
        if (edges := len(rows) - 1) and (
            parts := min(_SUBDIVISIONS, _FINE_ENOUGH // edges + 1)
        ) > 1:
            self.fine = np.interp(
                np.arange(parts * edges + 1) / parts, range(edges + 1), self.places
            )
            nodes, shares = stencils(self.places, self.fine)
            self.heights = np.sum(shares * self.heights[nodes], axis=1)

    def beyond(self, places: np.ndarray) -> np.ndarray:
        """How far each lies past the first node, if negative, or past the last."""
        return places - np.clip(places, self.places[0], self.places[-1])

    def height(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, self.fine, self.heights) + np.abs(self.beyond(places))

    def doubt(self, places: np.ndarray) -> np.ndarray:
        """By how much the true height may differ."""
        doubt = self._doubts[np.searchsorted(self.places, places, side="right") - 1] + SAME
        return np.where(self.beyond(places) == 0, doubt, 0)


class Stretch(NamedTuple):
    """A part of a piece that is on the front."""

    graph: Graph
    low: float
    high: float
    ends: tuple[End, End]

    def node_near(self, place: float) -> Points:
        return self.graph.nodes.take([np.argmin(np.abs(self.graph.places - place))])

    @property
    def holds(self) -> np.ndarray:
        """Marks its nodes among the graph's."""
        return (self.graph.places >= self.low) & (self.graph.places <= self.high)

    @property
    def nodes(self) -> Points:
        return self.graph.nodes.take(self.holds)


def as_pieces(stretches: list[Stretch]) -> list[Piece]:
    """Each with the node beyond a rim, where it crosses another or where none dominates that."""
    known, pieces = np.vstack([stretch.nodes.f for stretch in stretches]), []
    for index, stretch in enumerate(stretches):
        graph, is_kept = stretch.graph, stretch.holds
        beyond = sum(graph.places < stretch.low) - 1, sum(graph.places <= stretch.high)
        for row, first in zip(beyond, (index - 1, index), strict=True):
            if 0 <= row < len(is_kept):
                pair = stretches[max(first, 0) : first + 2]
                crosses = len(pair) == 2 and pair[1].low - pair[0].high < SAME
                is_kept[row] = crosses or not np.all(known <= graph.nodes.f[row], axis=1).any()
        pieces.append(Piece(graph.nodes.take(is_kept), stretch.ends))
    return pieces


def _lowest(graphs: list[Graph], places: np.ndarray) -> np.ndarray:
    """The least height that they may truly have."""
    heights = [graph.height(places) - graph.doubt(places) for graph in graphs]
    return np.min([np.full(len(places), np.inf), *heights], axis=0)


class Envelope:
    def __init__(self, pieces: list[Piece], chart: Chart) -> None:
        """A piece that is nowhere clearly the lowest is left out. The shortest go first."""
        self.chart, self.graphs = chart, [Graph(piece, chart) for piece in pieces]
        for graph in sorted(self.graphs, key=lambda graph: np.ptp(graph.places)):
            others = [other for other in self.graphs if other is not graph]
            if np.all(graph.heights >= _lowest(others, graph.fine) - SAME):
                self.graphs = others

    @property
    def pieces(self) -> list[Piece]:
        return [graph.piece for graph in self.graphs]

    def depth(self, f: np.ndarray) -> np.ndarray:
        """By how much each row surely lies below the front, in both coordinates."""
        z = self.chart(f)
        return (_lowest(self.graphs, places_of(z)) - z.sum(axis=1)) / 2

    def stretches(self) -> list[Stretch]:
        """In order of place."""
        places = np.unique(np.concatenate([graph.fine for graph in self.graphs]))
        heights = np.array([graph.height(places) for graph in self.graphs])
        is_inside = np.array([graph.beyond(places) == 0 for graph in self.graphs])
        # Where pieces join, the cone of one must not cut a gap into the other.
        for row, graph in enumerate(self.graphs):
            is_joined = np.array([end.reason == Reason.COVERED for end in graph.piece.ends])
            is_lifted = ~is_inside[row] & is_joined[(places > graph.places[0]).astype(int)]
            heights[row] += is_lifted * (SAME + graph.doubt(graph.places[[0, -1]]).max())
        lowest = np.lexsort((~is_inside, heights), axis=0)[0]
        owners = np.where(is_inside[lowest, np.arange(len(places))], lowest, -1)

        def rim(row: int, side: int) -> tuple[float, End]:
            """Where the stretch that holds `row` ends, on the way to the next."""
            own, after = owners[row], row + 2 * side - 1
            graph, end = self.graphs[own], End(Reason.COVERED)
            if not (0 <= after < len(places) and is_inside[own, after]):
                return places[row], graph.piece.ends[side]
            lead, lag = heights[lowest[after], [row, after]] - heights[own, [row, after]]
            # A point on the edge of a cone is dominated, so a stretch stops just short of one.
            margin = graph.doubt(places[[row, after]]).max() if owners[after] < 0 else 0
            share = np.nan_to_num((lead - margin) / (lead - lag)).clip(-1, 1)
            return places[row] + share * (places[after] - places[row]), end

        firsts = np.flatnonzero(np.diff(owners, prepend=-2)).tolist()
        stretches = []
        for first, last in zip(
            firsts, [after - 1 for after in [*firsts[1:], len(places)]], strict=True
        ):
            if owners[first] >= 0:
                (low, left), (high, right) = rim(first, 0), rim(last, 1)
                low = min(low, places[last])
                stretches.append(
                    Stretch(self.graphs[owners[first]], low, max(high, low), (left, right))
                )
        return stretches
