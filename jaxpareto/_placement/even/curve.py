"""Two objectives: follow each piece from a seed, and place points on the lower envelope."""

from itertools import pairwise
from typing import NamedTuple

import moocore
import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import Axes, Chart
from jaxpareto._placement.even.cubics import STENCIL, mix, stencils
from jaxpareto._placement.even.ends import STUCK, End, Loss, Reason, supports
from jaxpareto._placement.even.limits import onto_limits
from jaxpareto._placement.even.pieces import (
    SAME,
    Envelope,
    Graph,
    Piece,
    Stretch,
    in_order,
    places_of,
)
from jaxpareto._placement.even.placer import EmptyWindowError, Placed
from jaxpareto._placement.even.points import TRIAL_STEPS, Aims, Points, Solve
from jaxpareto._placement.even.spacing import Part, connected_parts, share_out
from jaxpareto._placement.even.trail import Terrain, Trail
from jaxpareto._placement.even.walk import walk_all

_GAINS = np.eye(2, dtype=bool)  # Toward a piece's first end, and toward its last.
_OPEN = None, None
_MOST_PIECES = 200  # From one list of seeds. It ends a front whose branches never run out.
_PROBES = np.arange(1, 6) / 6  # Across a gap, where a piece may hide.
_MOST_PASSES = 6  # Each places all the points again, on an interpolant through the last.
_EVEN_ENOUGH = 1.06  # The longest distance between neighbours over the shortest.
_LEAST_INTERVALS = 16  # Few points are aimed as sharply as if there were this many intervals.
# In spacings. A node this near a place needs no solve; a point this far off is aimed again; one
# that stays this far off shows a gap; and a new node this near an old one replaces it.
_IN_PLACE, _ASTRAY, _UNREACHED, _CROWDED = 0.005, 0.02, 0.25, 0.2
_OFF_THE_PIECE = 4  # In doubts. A point whose height is farther off is on another branch.
_WEIGHT_SLACK = 2  # An interpolated weight may overshoot its neighbours' by this factor at most.
_THERE = 1e-2  # A point with less than this share of its move left has reached its limit.


class _Plan(NamedTuple):
    """For each point."""

    places: np.ndarray
    graphs: np.ndarray  # Its number in the envelope.
    parts: np.ndarray
    spacing: float


class Curve:
    def __init__(self, solve: Solve, chart: Chart, witnesses: np.ndarray) -> None:
        self._solve, self.chart, self._witnesses = solve, chart, witnesses
        self._envelope, self._is_narrowed = Envelope([], chart), False
        self._stretches: list[Stretch] = []
        self._probed: set[bytes] = set()

    @property
    def _pieces(self) -> list[Piece]:
        return [graph.piece for graph in self._envelope.graphs]

    @property
    def known(self) -> Points:
        return self._solve.none.then(*(stretch.nodes for stretch in self._stretches))

    @property
    def is_convex(self) -> bool:
        if len(self._stretches) != 1 or len(nodes := self.known) == 1:
            return False
        is_whole = all(
            end.reason not in (Reason.FOLD, Reason.FAILURE) for end in self._pieces[0].ends
        )
        return is_whole and bool(supports(nodes.take(slice(-1)), nodes.take(slice(1, None))).all())

    def is_news(self, f: np.ndarray, margin: float) -> np.ndarray:
        is_new = self._envelope.depth(f) > margin
        # Beyond a cut lies more of the same piece, which is not wanted.
        for side in range(2 * bool(self._stretches)):
            stretch = self._stretches[-side]
            if stretch.ends[side].is_open:
                is_new &= f[:, 1 - side] <= stretch.graph.nodes.f[-side, 1 - side]
        return is_new

    # Following.

    def add(self, seeds: Points, runs: np.ndarray | None = None) -> None:
        if runs is not None:
            lines = [in_order(seeds.take(runs == run)) for run in np.unique(runs)]
            seeds = Points.then(*[self._follow(line, _OPEN, _OPEN, seeds.f) for line in lines])
        for _ in range(_MOST_PIECES):
            seeds = seeds.take(self.is_news(seeds.f, SAME))
            if not len(seeds) and not len(seeds := self._probe_gaps()):
                return
            is_best = moocore.is_nondominated(seeds.f)
            row = np.argmax(np.where(is_best, self._envelope.depth(seeds.f), -np.inf))
            others = seeds.take(np.arange(len(seeds)) != row)
            seeds = others.then(self._follow(seeds.take([row]), _OPEN, _OPEN, seeds.f))

    def _follow(self, nodes: Points, ends: Values, barriers: Values, others: np.ndarray) -> Points:
        """Walk on from each end that is None, and keep the piece. Returns the strays."""
        envelope, known = self._envelope, np.vstack([self.known.f, others])
        covers = (lambda f: not envelope.depth(f)[0] > 0) if envelope.graphs else None
        known = known[moocore.is_nondominated(known)]
        terrain = Terrain(self._solve, self.chart, known, self._witnesses, covers)
        ends, sides = list(ends), [side for side in range(2) if ends[side] is None]
        for side in sides:
            last = nodes.take(slice(-STENCIL, None) if side else slice(STENCIL - 1, None, -1))
            Trail(terrain, last, _GAINS[side], barriers[side])
        inner = nodes.take(slice(1, -1))  # A walk may replace the node that it began at.
        kept = [nodes.take([-side]) for side in range(2)]
        for side, trail, end in zip(sides, terrain.trails, walk_all(terrain), strict=True):
            kept[side], ends[side] = trail.nodes, end
        self._keep([*self._pieces, Piece(in_order(inner.then(*kept)), tuple(ends))], terrain.chart)
        return Points.then(*(trail.strays.then(trail.ahead) for trail in terrain.trails))

    def _keep(self, pieces: list[Piece], chart: Chart) -> None:
        f = np.vstack([np.zeros((0, 2)), *(piece.nodes.f for piece in pieces)])
        self.chart = chart.around(f[moocore.is_nondominated(f)] if pieces else f)
        self._envelope = Envelope(pieces, self.chart)
        self._stretches = self._envelope.stretches() if pieces else []
        if len(self._envelope.graphs) < len(pieces):  # What is gone may have set a range.
            self._keep(self._pieces, self.chart)

    def _probe_gaps(self) -> Points:
        """The news from a few solves across each gap that has had none."""
        found = self._solve.none
        for before, after in pairwise(connected_parts(self._stretches, 0)):
            left, right = before.stretches[-1], after.stretches[0]
            rims = left.node_near(left.high).then(right.node_near(right.low))
            if (
                self._solve.is_tired
                or (key := np.round(self.chart(rims.f), 2).tobytes()) in self._probed
            ):
                continue
            self._probed.add(key)
            shares, z = np.column_stack([1 - _PROBES, _PROBES]), self.chart(rims.f)
            aims = self.chart.aims(
                rims.take(np.rint(_PROBES).astype(int)), shares @ z, np.ones_like(shares),
                _PROBES[0] * np.abs(z[1] - z[0]).max(), x=shares @ rims.x, budget=TRIAL_STEPS,
                is_needed=False,
            )  # fmt: skip
            found = found.then(self._solve(aims).usable)
        return found.take(self.is_news(found.f, SAME))

    # Placing.

    def place(self, count: int) -> Placed:
        for attempt in range(_MOST_PASSES):
            parts = connected_parts(self._stretches, count)
            plan = self._plan(parts, count)
            points, is_off = self._solve_at(plan)
            is_last = attempt == _MOST_PASSES - 1 or (attempt and self._solve.is_tired)
            extent = [self.chart.values(_coordinates(part)) for part in parts]
            self._learn(plan, points, is_off, splits=not is_last)
            if is_last or self._is_settled(plan, points, extent, count):
                break
        # Rounding or a poor interpolant may leave a point dominated, or the twin of another.
        is_kept = ~points.is_usable | _is_sound(points)
        is_joined = (np.diff(plan.parts) == 0) & points.is_usable[1:] & points.is_usable[:-1]
        first = np.flatnonzero(is_joined & (np.diff(plan.graphs) == 0))
        placed = Placed(
            points, plan.parts, np.column_stack([first, first + 1]), self._losses(parts)
        )
        rows = np.flatnonzero(is_kept)
        solved = rows[points.is_usable[rows]]
        rows[points.is_usable[rows]] = solved[np.argsort(points.f[solved, 0], kind="stable")]
        return placed.take(rows)

    def _plan(self, parts: list[Part], count: int) -> _Plan:
        numbers = {id(graph): number for number, graph in enumerate(self._envelope.graphs)}
        places, graphs, labels = [], [], []
        for label, (part, own) in enumerate(zip(parts, share_out(parts, count), strict=True)):
            low, high = np.transpose([stretch[1:3] for stretch in part.stretches])
            which = np.searchsorted((high[:-1] + low[1:]) / 2, own)
            places.append(own.clip(low[which], high[which]))
            graphs.append(np.array([numbers[id(each.graph)] for each in part.stretches])[which])
            labels.append(np.full(len(own), label))
        spacing = sum(np.ptp(part.places) for part in parts) / max(count - 1, _LEAST_INTERVALS)
        return _Plan(*map(np.concatenate, (places, graphs, labels)), spacing)  # type: ignore[call-arg]

    def _solve_at(self, plan: _Plan) -> tuple[Points, np.ndarray]:
        """The points, and which of them show that their piece is not whole there."""
        points = self._solve.none.unsolved(np.zeros((len(plan.places), len(self._solve.start))))
        aims, order, doubts = [], [], []
        for number, graph in enumerate(self._envelope.graphs):
            places = plan.places[rows := np.flatnonzero(plan.graphs == number)]
            nearest = np.rint(np.interp(places, graph.places, range(len(graph.places)))).astype(int)
            points = points.put(rows, graph.nodes.take(nearest))
            if (is_new := np.abs(graph.places[nearest] - places) > _IN_PLACE * plan.spacing).any():
                aims.append(self._aims(graph, places[is_new], plan.spacing))
                order.append(rows[is_new])
                doubts.append(graph.doubt(places[is_new]))
        is_off = np.zeros(len(points), bool)
        if aims:
            wanted, rows = Aims.then(*aims), np.concatenate(order)
            found = self.chart.reach(self._solve, wanted, _ASTRAY, is_patient=True)
            rise = np.abs(np.sum(self.chart(found.f) - self.chart(wanted.target), axis=1))
            is_apart = rise > _OFF_THE_PIECE * np.concatenate(doubts) + _UNREACHED * plan.spacing
            is_apart &= ~supports(points.take(rows), found)
            is_off[rows] = found.is_usable & (
                is_apart | (self.chart.misses(wanted, found) > _UNREACHED)
            )
            points = points.put(rows, found)
        return points, is_off

    def _aims(self, graph: Graph, places: np.ndarray, spacing: float) -> Aims:
        nodes, shares = stencils(graph.places, places)
        weights, known = self.chart.weights(graph.nodes), graph.nodes
        for end, inner in ((0, 1), (-1, -2)):  # An end has many weights. These continue the curve.
            chord = np.abs(graph.z[end] - graph.z[inner])[::-1]
            chord /= chord.sum()
            weights[end] = np.clip(2 * chord - weights[inner], 0, 1) if len(weights) > 2 else chord
        around, expected = weights[nodes[:, :2]], mix(weights, nodes, shares)
        expected = expected.clip(around.min(1) / _WEIGHT_SLACK, _WEIGHT_SLACK * around.max(1))
        z, x, y = (mix(table, nodes, shares) for table in (graph.z, known.x, known.y))
        near = known.take(nodes[:, 0])
        return self.chart.aims(
            near, z, expected, spacing, x=x, y=y, is_needed=not len(self._witnesses)
        )

    def _learn(self, plan: _Plan, points: Points, is_off: np.ndarray, splits: bool) -> None:
        """The points become nodes. Where one is off its piece, both sides are followed anew."""
        pieces, broken, chart = [], [], self.chart
        for number, graph in enumerate(self._envelope.graphs):
            new = points.take((plan.graphs == number) & points.is_usable & ~is_off)
            places = np.sort(np.append(places_of(chart(new.f)), [-np.inf, np.inf]))
            after = np.searchsorted(places, graph.places)
            room = np.minimum(places[after] - graph.places, graph.places - places[after - 1])
            room[[0, -1]] = np.inf
            nodes = graph.nodes.take(room > _CROWDED * plan.spacing).then(new)
            pieces.append(Piece(in_order(nodes), graph.piece.ends))
            if splits and (voids := plan.places[(plan.graphs == number) & is_off]).size:
                broken += _fragments(pieces.pop(), voids, graph, chart)
        known, strays = self.known.f, points.take(is_off)
        self._keep(pieces, chart)
        for fragment in broken:
            strays = strays.then(self._follow(*fragment, known))
        if broken:
            self.add(strays)
            if self._is_narrowed:
                self.narrow()

    def _is_settled(
        self, plan: _Plan, points: Points, extent: list[np.ndarray], count: int
    ) -> bool:
        """Whether the points are even and sound, and the parts have stayed as they were."""
        parts = connected_parts(self._stretches, count)
        if len(parts) != len(extent) or np.any(points.is_usable & ~_is_sound(points)):
            return False
        for label, (part, before) in enumerate(zip(parts, extent, strict=True)):
            if (
                np.abs(places_of(self.chart(before)) - part.places[[0, -1]]).max()
                > _CROWDED * plan.spacing
            ):
                return False
            own = points.take(plan.parts == label)
            distances = np.linalg.norm(np.diff(self.chart(own.f), axis=0), axis=1)
            distances = distances[own.is_usable[1:] & own.is_usable[:-1]]
            if len(distances) and distances.max() > _EVEN_ENOUGH * distances.min():
                return False
        return True

    def _losses(self, parts: list[Part]) -> list[Loss]:
        losses = []
        for index, part in enumerate(parts):
            for side in range(2):
                stretch = part.stretches[-side]
                if stretch.ends[side].is_loss:
                    value, is_outer = (
                        stretch.graph.nodes.f[-side, side],
                        index == side * (len(parts) - 1),
                    )
                    losses.append(Loss(stretch.ends[side], side, value, is_outer))
        return losses

    def narrow(self) -> None:
        chart, pieces, whole, self._is_narrowed = self.chart, [], self.known, True
        for stretch in self._stretches:
            nodes, ends = stretch.nodes, list(stretch.ends)
            for side, objective, is_low in [
                (0, 0, True),
                (0, 1, False),
                (1, 1, True),
                (1, 0, False),
            ]:
                nodes, ends[side] = self._trim(nodes, ends[side], side, objective, is_low)
            if len(nodes):
                pieces.append(Piece(nodes, (ends[0], ends[1])))
        if not pieces:
            is_cut = any(
                end.reason == Reason.FAILURE for each in self._stretches for end in each.ends
            )
            raise EmptyWindowError(whole.f, is_cut)
        self._keep(pieces, chart)

    def _trim(
        self, nodes: Points, end: End, side: int, objective: int, is_low: bool
    ) -> tuple[Points, End]:
        """Cut nodes in order of place at one limit, which lies toward that `side`."""
        axes, plain = self.chart.axes, Axes.plain(2)
        limit = (axes.low if is_low else axes.high)[objective]
        excess = (nodes.f[:, objective] - limit) * (-1 if is_low else 1)
        if np.all(is_outside := excess > 0) or not is_outside.any():
            return nodes.take(~is_outside), end
        (plain.low if is_low else plain.high)[objective] = limit
        nearest = np.argmin(np.where(is_outside, excess, np.inf))
        chart = self.chart._replace(axes=plain._replace(logs=axes.logs))
        moved = onto_limits(self._solve, nodes.take([nearest]), chart)
        is_there = chart.axes.contains(moved.f)
        is_there &= np.abs(moved.f[:, objective] - limit) <= _THERE * np.ptp(excess)
        end = End(Reason.LIMIT) if is_there[0] else End(Reason.FAILURE, STUCK)
        return in_order(moved.take(is_there).then(nodes.take(~is_outside))), end


def _is_sound(points: Points) -> np.ndarray:
    f = np.nan_to_num(np.where(points.is_usable[:, None], points.f, np.inf))
    return moocore.is_nondominated(f) & points.is_usable


def _fragments(piece: Piece, voids: np.ndarray, graph: Graph, chart: Chart) -> list[Values]:
    """The nodes between the `voids`, with their ends, and the voids that lie next beyond them."""
    heights = graph.height(voids)
    barriers = [None, *chart.values(np.column_stack([heights + voids, heights - voids]) / 2), None]
    cuts, fragments = np.searchsorted(voids, places_of(chart(piece.nodes.f))), []
    for cut in np.unique(cuts):
        sides = barriers[cut : cut + 2]
        ends = [end if side is None else None for end, side in zip(piece.ends, sides, strict=True)]
        fragments.append((piece.nodes.take(cuts == cut), ends, sides))
    return fragments


def _coordinates(part: Part) -> np.ndarray:
    """Of its two ends."""
    places, heights = part.places[[0, -1]], part.heights[[0, -1]]
    return np.column_stack([heights + places, heights - places]) / 2
