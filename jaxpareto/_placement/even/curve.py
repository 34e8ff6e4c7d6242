"""Two objectives: follow each piece from a seed, and place points on the lower envelope."""

from itertools import pairwise

import moocore
import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.cubics import STENCIL
from jaxpareto._placement.even.ends import End, Loss, Reason, gains_on, has_limit_ahead, supports
from jaxpareto._placement.even.fill import Filled, fill
from jaxpareto._placement.even.limits import within_limits
from jaxpareto._placement.even.pieces import (
    SAME,
    Envelope,
    Fragment,
    Piece,
    Stretch,
    as_pieces,
    in_order,
)
from jaxpareto._placement.even.placer import EmptyWindowError, Placed
from jaxpareto._placement.even.points import TRIAL_STEPS, Points, Solve
from jaxpareto._placement.even.spacing import Part, connected_parts, plan_places
from jaxpareto._placement.even.trail import Terrain, Trail
from jaxpareto._placement.even.walk import walk_all

_GAINS = np.eye(2, dtype=bool)  # Toward a piece's first end, and toward its last.
_MOST_PIECES = 200  # From one list of seeds. It ends a front whose branches never run out.
_PROBES = np.arange(1, 6) / 6  # Across a gap, where a piece may hide.
_MOST_PASSES = 6  # Each places all the points again, on an interpolant through the last.


class Curve:
    """A `Placer`."""

    def __init__(self, solve: Solve, chart: Chart, witnesses: np.ndarray) -> None:
        self._solve, self.chart, self._witnesses = solve, chart, witnesses
        self._envelope, self._is_narrowed = Envelope([], chart), False
        self._stretches: list[Stretch] = []
        self._probed: set[bytes] = set()

    @property
    def known(self) -> Points:
        return self._solve.none.then(*(stretch.nodes for stretch in self._stretches))

    @property
    def is_convex(self) -> bool:
        if len(self._stretches) != 1 or len(nodes := self.known) == 1:
            return False
        if any(end.reason in (Reason.FOLD, Reason.FAILURE) for end in self._stretches[0].ends):
            return False
        return bool(supports(nodes.take(slice(-1)), nodes.take(slice(1, None))).all())

    def is_news(self, f: np.ndarray, margin: float) -> np.ndarray:
        is_new = self.chart.axes.shows(f) & (self._envelope.depth(f) > margin)
        for side in range(2 * bool(self._stretches)):
            if (stretch := self._stretches[-side]).ends[side].is_open:
                is_new &= f[:, 1 - side] <= stretch.graph.nodes.f[-side, 1 - side]
        return is_new

    def add(self, seeds: Points, runs: np.ndarray | None = None) -> None:
        """The seed that lies deepest under the envelope goes first, and may cover the others."""
        if runs is not None:
            lines = [Fragment(in_order(seeds.take(runs == run))) for run in np.unique(runs)]
            seeds = Points.then(*[self._follow(line, seeds.f) for line in lines])
        for _ in range(_MOST_PIECES):
            seeds = seeds.take(self.is_news(seeds.f, SAME))
            if not len(seeds) and not len(seeds := self._probe_gaps()):
                return
            is_best = moocore.is_nondominated(seeds.f)
            row = np.argmax(np.where(is_best, self._envelope.depth(seeds.f), -np.inf))
            strays = self._follow(Fragment(seeds.take([row])), seeds.f)
            seeds = seeds.take(np.arange(len(seeds)) != row).then(strays)

    def _follow(self, fragment: Fragment, others: np.ndarray) -> Points:
        """Walk on from each side that has no end yet, and keep the piece. Returns the strays."""
        envelope, known, nodes = self._envelope, np.vstack([self.known.f, others]), fragment.nodes
        covers = (lambda f: not envelope.depth(f)[0] > 0) if envelope.graphs else None
        known = known[moocore.is_nondominated(known)]
        terrain = Terrain(self._solve, self.chart, known, self._witnesses, covers)
        ends, kept = list(fragment.sides), [nodes.take([0]), nodes.take([-1])]
        sides = [side for side in range(2) if not isinstance(ends[side], End)]
        for side in sides:
            last = nodes.take(slice(-STENCIL, None) if side else slice(STENCIL - 1, None, -1))
            Trail(terrain, last, _GAINS[side], barrier=ends[side])
        for side, trail, end in zip(sides, terrain.trails, walk_all(terrain), strict=True):
            kept[side], ends[side] = trail.nodes, end
        nodes = in_order(nodes.take(slice(1, -1)).then(*kept))
        first, last, dtype = nodes.take([0]), nodes.take([-1]), self._solve.dtype
        if not (gains_on(last, first, _GAINS[0], dtype) or gains_on(first, last, _GAINS[1], dtype)):
            nodes = first  # They are one point, but for its errors.
        piece = Piece(nodes, (ends[0], ends[1]))
        self._keep([*envelope.pieces, piece], terrain.chart)
        return Points.then(*(trail.strays.then(trail.ahead) for trail in terrain.trails))

    def _keep(self, pieces: list[Piece], chart: Chart) -> None:
        f = np.vstack([np.zeros((0, 2)), *(piece.nodes.f for piece in pieces)])
        self.chart = chart.around(f[moocore.is_nondominated(f)] if pieces else f)
        self._envelope = Envelope(pieces, self.chart)
        if len(self._envelope.pieces) < len(pieces):  # What is gone may have set a range.
            self._keep(self._envelope.pieces, self.chart)
        else:
            self._stretches = self._envelope.stretches() if pieces else []

    def _probe_gaps(self) -> Points:
        """The news from a few solves across each gap that has had none."""
        found, shares = self._solve.none, np.column_stack([1 - _PROBES, _PROBES])
        for before, after in pairwise(connected_parts(self._stretches, 0)):
            left, right = before.stretches[-1], after.stretches[0]
            rims = left.node_near(left.high).then(right.node_near(right.low))
            key = np.round(z := self.chart(rims.f), 2).tobytes()
            if self._solve.is_tired or key in self._probed:
                continue
            self._probed.add(key)
            aims = self.chart.aims(
                rims.take(np.rint(_PROBES).astype(int)), shares @ z, np.ones_like(shares),
                _PROBES[0] * np.abs(z[1] - z[0]).max(), x=shares @ rims.x, budget=TRIAL_STEPS,
                is_needed=False,
            )  # fmt: skip
            found = found.then(self._solve(aims).usable)
        return found.take(self.is_news(found.f, SAME))

    def place(self, count: int) -> Placed:
        parts, is_needed = connected_parts(self._stretches, count), not len(self._witnesses)
        for attempt in range(_MOST_PASSES):
            plan = plan_places(parts, count)
            filled = fill(self._solve, self.chart, self._envelope.graphs, plan, is_needed)
            is_last = attempt == _MOST_PASSES - 1 or (attempt > 0 and self._solve.is_tired)
            self._learn(filled, splits=not is_last)
            parts = connected_parts(self._stretches, count)
            if is_last or filled.is_settled(parts, self.chart):
                break
        return filled.placed()._replace(losses=_losses(plan.parts))

    def _learn(self, filled: Filled, splits: bool) -> None:
        """The points become nodes. Where one is off its piece, both sides are followed anew."""
        each = [part for graph in self._envelope.graphs for part in filled.fragments(graph, splits)]
        known, strays = self.known.f, filled.points.take(filled.is_off)
        self._keep([part.piece for part in each if part.is_whole], self.chart)
        if broken := [part for part in each if not part.is_whole]:
            self.add(strays.then(*(self._follow(part, known) for part in broken)))
            if self._is_narrowed:
                self.narrow()

    def narrow(self) -> None:
        whole = as_pieces(self._stretches)
        pieces = [within_limits(self._solve, piece, self.chart) for piece in whole]
        rows = [row for row, piece in enumerate(pieces) if len(piece.nodes)]
        if not rows:
            is_cut = any(end.reason == Reason.FAILURE for piece in pieces for end in piece.ends)
            is_cut |= any(  # On the way to an endless end, only a failure stops short of a limit.
                end.is_loss and has_limit_ahead(piece.nodes.f[-side], _GAINS[side], self.chart.axes)
                for piece in whole
                for side, end in enumerate(piece.ends)
            )
            raise EmptyWindowError(self.known.f, is_cut)
        # A piece outside may have failed on its way in.
        for side, row, outer in [(0, rows[0], rows[0] - 1), (1, rows[-1], rows[-1] + 1)]:
            ends = list(pieces[row].ends)
            is_open = 0 <= outer < len(pieces) and ends[side].reason != Reason.LIMIT
            if is_open and (facing := pieces[outer].ends[1 - side]).is_loss:
                ends[side] = facing
                pieces[row] = Piece(pieces[row].nodes, (ends[0], ends[1]))
        self._is_narrowed = True
        self._keep([pieces[row] for row in rows], self.chart)


def _losses(parts: list[Part]) -> list[Loss]:
    rims = [(side, part.stretches[-side]) for part in parts for side in range(2)]
    return [
        Loss(rim.ends[side], side, rim.graph.nodes.f[-side, side], index in (0, len(rims) - 1))
        for index, (side, rim) in enumerate(rims)
        if rim.ends[side].is_loss
    ]
