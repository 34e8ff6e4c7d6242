"""Two objectives: solve the points at planned places, and learn from where they land."""

from typing import NamedTuple

import moocore
import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.cubics import mix, stencils
from jaxpareto._placement.even.ends import supports
from jaxpareto._placement.even.pieces import Fragment, Graph, in_order, places_of, values_at
from jaxpareto._placement.even.placer import Placed
from jaxpareto._placement.even.points import Aims, Points, Solve
from jaxpareto._placement.even.spacing import Part, Plan

_EVEN_ENOUGH = 1.06  # The longest distance between neighbours over the shortest.
# In spacings. A node this near a place needs no solve; a point this far off is aimed again; one
# that stays this far off shows a gap; and a new node this near an old one replaces it.
_IN_PLACE, _ASTRAY, _UNREACHED, _CROWDED = 0.005, 0.02, 0.25, 0.2
_OFF_THE_PIECE = 4  # In doubts. A point whose height is farther off is on another branch.
_WEIGHT_SLACK = 2  # An interpolated weight may overshoot its neighbours' by this factor at most.


class Filled(NamedTuple):
    plan: Plan
    chart: Chart
    points: Points
    is_off: np.ndarray  # Whether each shows that its piece is not whole at its place.

    @property
    def is_sound(self) -> np.ndarray:
        """Rounding or a poor interpolant may leave a point dominated, or the twin of another."""
        f = np.nan_to_num(np.where(self.points.is_usable[:, None], self.points.f, np.inf))
        return moocore.is_nondominated(f) | ~self.points.is_usable

    def fragments(self, graph: Graph, splits: bool) -> list[Fragment]:
        """The piece with its points for nodes. It may split where one is off it."""
        plan, chart, is_own = self.plan, self.chart, self.plan.is_on(graph)
        new = self.points.take(is_own & self.points.is_usable & ~self.is_off)
        places = np.sort(np.append(places_of(chart(new.f)), [-np.inf, np.inf]))
        after = np.searchsorted(places, graph.places)
        room = np.minimum(places[after] - graph.places, graph.places - places[after - 1])
        room[[0, -1]] = np.inf
        nodes = in_order(graph.nodes.take(room > _CROWDED * plan.spacing).then(new))

        voids = plan.places[is_own & self.is_off & splits]
        sides = [graph.piece.ends[0], *values_at(chart, voids, graph.height(voids))]
        sides.append(graph.piece.ends[1])
        cuts = np.searchsorted(voids, places_of(chart(nodes.f)))
        return [Fragment(nodes.take(cuts == cut), sides[cut : cut + 2]) for cut in np.unique(cuts)]

    def is_settled(self, parts: list[Part], chart: Chart) -> bool:
        """Whether the points are even and sound, and the planned parts are still these."""
        plan = self.plan
        if len(parts) != len(plan.parts) or not self.is_sound.all():
            return False
        for label, (now, before) in enumerate(zip(parts, plan.parts, strict=True)):
            rims = values_at(self.chart, before.places[[0, -1]], before.heights[[0, -1]])
            if np.abs(places_of(chart(rims)) - now.places[[0, -1]]).max() > _CROWDED * plan.spacing:
                return False
            own = self.points.take(plan.labels == label)
            distances = np.linalg.norm(np.diff(chart(own.f), axis=0), axis=1)
            distances = distances[own.is_usable[1:] & own.is_usable[:-1]]
            if len(distances) and distances.max() > _EVEN_ENOUGH * distances.min():
                return False
        return True

    def placed(self) -> Placed:
        plan, points = self.plan, self.points
        is_joined = (np.diff(plan.labels) == 0) & (np.diff(plan.graphs) == 0)
        branch = np.cumsum(np.append(False, ~is_joined | self.is_off[1:] | self.is_off[:-1]))
        rows = np.flatnonzero(self.is_sound)
        solved = rows[points.is_usable[rows]]
        rows[points.is_usable[rows]] = solved[np.argsort(points.f[solved, 0], kind="stable")]
        return Placed(points, plan.labels, branch, []).take(rows)


def fill(solve: Solve, chart: Chart, graphs: list[Graph], plan: Plan, is_needed: bool) -> Filled:
    points = solve.none.unsolved(np.zeros((len(plan.places), len(solve.start))))
    aims, order, doubts, is_off = [], [], [], np.zeros(len(points), bool)
    for graph in graphs:
        places = plan.places[rows := np.flatnonzero(plan.is_on(graph))]
        nearest = np.rint(np.interp(places, graph.places, range(len(graph.places)))).astype(int)
        points = points.put(rows, graph.nodes.take(nearest))
        if (is_new := np.abs(graph.places[nearest] - places) > _IN_PLACE * plan.spacing).any():
            aims.append(_aims(chart, graph, places[is_new], plan.spacing))
            order.append(rows[is_new])
            doubts.append(graph.doubt(places[is_new]))
    if not aims:
        return Filled(plan, chart, points, is_off)

    wanted, rows = Aims.then(*aims).replace(is_needed=is_needed), np.concatenate(order)
    found = chart.reach(solve, wanted, _ASTRAY, is_patient=True)
    rise = np.abs(np.sum(chart(found.f) - chart(wanted.target), axis=1))
    is_apart = rise > _OFF_THE_PIECE * np.concatenate(doubts) + _UNREACHED * plan.spacing
    is_apart &= ~supports(points.take(rows), found)
    is_off[rows] = found.is_usable & (is_apart | (chart.misses(wanted, found) > _UNREACHED))
    return Filled(plan, chart, points.put(rows, found), is_off)


def _aims(chart: Chart, graph: Graph, places: np.ndarray, spacing: float) -> Aims:
    nodes, shares = stencils(graph.places, places)
    weights, known = chart.weights(graph.nodes), graph.nodes
    for end, inner in ((0, 1), (-1, -2)):  # An end has many weights. These continue the curve.
        chord = np.abs(graph.z[end] - graph.z[inner])[::-1]
        chord /= chord.sum()
        weights[end] = np.clip(2 * chord - weights[inner], 0, 1) if len(weights) > 2 else chord
    around, expected = weights[nodes[:, :2]], mix(weights, nodes, shares)
    expected = expected.clip(around.min(1) / _WEIGHT_SLACK, _WEIGHT_SLACK * around.max(1))
    z, x, y = (mix(table, nodes, shares) for table in (graph.z, known.x, known.y))
    return chart.aims(known.take(nodes[:, 0]), z, expected, spacing, x=x, y=y)
