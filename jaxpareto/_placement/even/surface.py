"""Three or more objectives: walk to the ends, grow a cover between them, and place points on it."""

from typing import NamedTuple

import moocore
import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.chart import Chart, flattened
from jaxpareto._placement.even.cover import Mixes, Voids, along_rims, nearest_others, sparsest, thin
from jaxpareto._placement.even.cubics import mix
from jaxpareto._placement.even.ends import End, Loss, Reason, supports
from jaxpareto._placement.even.limits import corners, onto_limits
from jaxpareto._placement.even.lloyd import Plan, plan_points
from jaxpareto._placement.even.placer import EmptyWindowError, Placed
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._placement.even.trail import NO_LOSS, Terrain, Trail
from jaxpareto._placement.even.walk import walk_all
from jaxpareto._result.mixtures import components
from jaxpareto._search.news import MARGIN, is_news
from jaxpareto._search.niches import best_for_each, tilted

REPEAT = 1e-4  # In the chart. Points closer than this are one.
# A gain of less than this for each unit of loss is a tie: for a strict minimum, and for any other.
_TIES = 1e-7, 1e-4
_PAST_CUT = 0.2  # A point this far past the ends of a cut front is not part of it.
_LEAST_COVER = 40  # Fewer points would not show the front's shape.
_MOST_ROUNDS = 40  # Ends the growth if holes never close.
_TRIES_PER_POINT = 5  # Ends it if most solves bring nothing new.
_GROWTH, _GROWTH_EXTRA = 2 / 3, 2  # A round's limit by the points known, so that aims stay near.
_FILL, _FILL_EXTRA = 0.8, 4  # A round asks for less than is missing, as other kinds add theirs.
_LEAST_ROUND = 5  # But for one in this many of all points, so that holes still get filled.
_HOLE = 1.1  # Room for a point, as a multiple of the spacing.
_DOUBT = 0.02  # Added to the expected weights, as too small a guess pushes a point far aside.
_FARTHEST = 0.5  # No aim is as soft as one from farther away, or it would slide off concave parts.
_ASTRAY = 0.2  # A miss by this share of the distance to the neighbours would spoil the spacing.
_CROWDED = 0.5  # In spacings. Of two solved points this close, one is replaced.
_CARRIED = 20  # Per objective: the points beyond the limits that are brought onto them.
_NEIGHBOURS, _APART = 2, 2.0  # Per objective, and within this many spacings. So no gap is crossed.


class _Tip(NamedTuple):
    """Where a walk ended."""

    end: End
    f: np.ndarray
    stride: np.ndarray  # The last change of f.


class Surface:
    """A `Placer`."""

    def __init__(self, solve: Solve, chart: Chart, witnesses: np.ndarray) -> None:
        self._solve, self.chart, self._witnesses = solve, chart, witnesses
        m = len(chart.scale)
        self.known, self._is_narrowed, self._finest = solve.none, False, 0.0
        self._targets, self._landings = np.zeros((0, m)), np.zeros((0, m))  # Of all aims so far.
        self._outside = self._targets  # The values of those that `narrow` left out.
        self._failed = solve.none  # With their targets for f.
        self._ways = np.vstack([np.eye(m, dtype=bool), ~np.eye(m, dtype=bool)])[: 2 * m * (m > 1)]
        self._ends: dict[int, _Tip] = {}  # For each of those.
        self._unreached: dict[int, End] = {}  # Objectives whose way onto a limit failed.

    @property
    def is_convex(self) -> bool:
        known, turned = self.known, self.known.take(np.roll(np.arange(len(self.known)), 1))
        return not self._has_failed and len(known) > 1 and bool(supports(known, turned).all())

    @property
    def _has_failed(self) -> bool:
        return any(tip.end.reason == Reason.FAILURE for tip in self._ends.values())

    def is_news(self, f: np.ndarray, margin: float) -> np.ndarray:
        is_new = is_news(self.chart(self.known.f), self.chart(f), margin, self._finest)
        return is_new & self._is_wanted(f)

    def add(self, seeds: Points, runs: np.ndarray | None = None) -> None:
        """Walks lead to the least of each objective, and to the corner where it is ignored."""
        self._keep(seeds)
        if not len(self.known):
            return
        z, ways = self.chart(self.known.f), []
        terrain = Terrain(self._solve, self.chart, self.known.f, self._witnesses)
        for way, row in enumerate(best_for_each(z @ self._ways.T)):
            if way in self._ends:
                gains = self.chart(self._ends[way].f) - z[row]
                if max(gains @ self._ways[way], gains.max() * np.all(gains >= 0)) < MARGIN:
                    continue
            Trail(terrain, self.known.take([row]), self._ways[way])
            ways.append(way)
        for way, trail, end in zip(ways, terrain.trails, walk_all(terrain), strict=True):
            last = trail.nodes.f[-2:]
            self._ends[way] = _Tip(end, last[-1], last[-1] - last[0])
        # The ends come first, so that they stay where others repeat them.
        ends = [trail.nodes.take([-1]) for trail in terrain.trails]
        self.chart, self.known = terrain.chart, self._solve.none.then(*ends, self.known)
        self._keep(self._solve.none.then(*(trail.nodes for trail in terrain.trails)))

    def _is_wanted(self, f: np.ndarray) -> np.ndarray:
        axes = self.chart.axes
        if self._is_narrowed:
            return axes.contains(f) & ~np.all(self._outside[None] <= f[:, None], axis=2).any(axis=1)
        is_wanted = axes.shows(f)
        if any(tip.end.is_open for tip in self._ends.values()):
            ends = self.chart(np.array([tip.f for tip in self._ends.values()]))
            is_wanted &= np.all(self.chart(f) <= ends.max(axis=0) + _PAST_CUT, axis=1)
        return is_wanted

    def _keep(self, found: Points) -> None:
        """Of repeats, the oldest stays."""
        points = self.known.then(found.usable)
        if not len(points := points.take(self._is_wanted(points.f))):
            self.known = points
            return
        points = points.take(_is_proper(self.chart(points.f), points.is_sole))
        self.chart = self.chart.around(points.f, points)
        repeats = KDTree(self.chart(points.f)).query_pairs(REPEAT, output_type="ndarray")[:, 1]
        self.known = points.take(np.delete(np.arange(len(points)), repeats))

    def _aim(self, cover: Points, plan: Plan, doubt: float = 0) -> Points:
        chart, (mixes, z, is_outward, distances) = self.chart, plan
        weights = mixes.normals(chart(cover.f), chart.weights(cover)) + doubt
        x, y = (mix(table, *mixes) for table in (cover.x, cover.y))
        aims = chart.aims(
            cover.take(mixes.parents[:, 0]), z, weights, np.minimum(distances, _FARTHEST), x=x, y=y,
            is_needed=not len(self._witnesses),
        )  # fmt: skip
        found = chart.reach(self._solve, aims, np.where(is_outward, np.inf, _ASTRAY), False)
        # An outward aim is not corrected, so wrong weights may explain its miss.
        landings = np.where((found.is_usable & ~is_outward)[:, None], found.f, np.nan)
        self._targets = np.vstack([self._targets, aims.target])
        self._landings = np.vstack([self._landings, landings])
        failed = found.replace(f=aims.target).take(~found.is_usable & ~is_outward)
        self._failed = self._failed.then(failed)
        return onto_limits(self._solve, found, chart) if self._is_narrowed else found

    @property
    def _voids(self) -> Voids:
        return Voids(self.chart(self._targets), self.chart(self._landings))

    def _cover(self, count: int) -> Points:
        """The known points, less those that crowd others. Sets the spacing of `count` of them."""
        z = self.chart(self.known.f)
        rows = thin(z, count, _ends(z))
        self._finest = KDTree(z[rows[:-1]]).query(z[rows[-1]])[0] if len(z) > count else 0
        return self.known.take(thin(z, len(z), rows, _CROWDED * self._finest))

    def _grow(self, count: int, rng: np.random.Generator) -> Points:
        """Add points where the known ones are sparsest, until there are `count` and no hole."""
        allowed, is_gaining = len(self._targets) + _TRIES_PER_POINT * count, True
        for _ in range(_MOST_ROUNDS):
            z = self.chart((cover := self._cover(count)).f)
            missing, hole = count - len(z), _HOLE * self._finest
            is_spent = len(self._targets) > allowed or (self._solve.is_tired and missing <= 0)
            if len(z) < 2 or is_spent or not is_gaining:
                break
            if missing <= 0 and not len(self._targets):  # An earlier front has its own spacing.
                hole = max(hole, float(np.median(nearest_others(z, 1)[0])))
            wanted = max(int(_FILL * missing) + _FILL_EXTRA, count // _LEAST_ROUND)
            wanted = min(wanted, int(_GROWTH * len(z)) + _GROWTH_EXTRA)
            if not len((mixes := sparsest(z, self._voids, wanted, hole, rng)).parents):
                break
            plan = _plan(z, mixes, np.any(mixes.shares < 0, axis=1))
            self._keep(self._aim(cover, plan, _DOUBT))
            gains = KDTree(self.chart(cover.f)).query(self.chart(self.known.f))[0]
            is_gaining = missing > 0 or gains.max() > hole
        return self._cover(count)

    def _walk_to_outliers(self) -> bool:
        """With four objectives or more, the front may run far on a way that no walk took.

        On that way, those gain that are low at its farthest point. Says whether there was one.
        """
        if not self._ends or not len(z := self.chart(self.known.f)):
            return False
        tips = self.chart(np.array([tip.f for tip in self._ends.values()]))
        outliers = z[np.argmax(z, axis=0)[z.max(axis=0) - tips.max(axis=0) > 1 / 2]]
        known = {way.tobytes() for way in self._ways}
        new = [
            w for w in np.unique(outliers < 1 / 2, axis=0) if w.any() and w.tobytes() not in known
        ]
        if new:
            self._ways = np.vstack([self._ways, *new])
            self.add(self._solve.none)
        return bool(new)

    def place(self, count: int) -> Placed:
        rng = np.random.default_rng(0)
        cover = self._grow(max(count, _LEAST_COVER), rng)
        if not self._is_narrowed and self._walk_to_outliers():
            cover = self._grow(max(count, _LEAST_COVER), rng)
        ends = _ends(z := self.chart(cover.f))
        if len(z) < 2 or count <= len(ends):
            return self._placed(cover.take(ends[:count]), self._finest)
        plan = plan_points(z, ends, count, self._voids, rng)
        points = self._aim(cover, plan).usable
        # Those that failed, are dominated or crowd another give way to the best of the cover.
        points = cover.take(ends).then(points.take(self._is_wanted(points.f)))
        chosen, both = len(points), points.then(self.known)
        rows = np.flatnonzero(_is_proper(z := self.chart(both.f), both.is_sole))
        first = rows[rows < chosen]
        crowded = _crowding(z[first], plan.spacing)
        first = np.delete(np.arange(len(first)), crowded[first[crowded] >= len(ends)])
        self._keep(points)
        return self._placed(both.take(rows[thin(z[rows], count, first, REPEAT)]), plan.spacing)

    def _placed(self, points: Points, spacing: float) -> Placed:
        points, m = points.take(np.lexsort(points.f.T[::-1])), len(self.chart.scale)
        distances, near = nearest_others(self.chart(points.f), _NEIGHBOURS * m)
        rows, columns = np.nonzero(distances <= _APART * spacing)
        piece = components(len(points), np.column_stack([rows, near[rows, columns]]))
        piece *= not self.is_convex  # Its outlying corners belong to it too.
        return Placed(points, piece, piece, self._losses(spacing))

    def _losses(self, spacing: float) -> list[Loss]:
        """Ends that were cut, and a place far from all points where a solve failed."""
        m, least = len(self.chart.scale), self.known.f.min(axis=0)
        tips = {way: tip for way, tip in self._ends.items() if not self._meets_limit(tip)}
        losses = [
            Loss(end, way, least[way], is_outer=True)
            for way, (end, f, _) in tips.items()
            if way < m and end.is_loss and self._is_wanted(f[None])[0]
        ]
        losses += [Loss(end, way, least[way], True) for way, end in self._unreached.items()]
        losses = losses or [loss for tip in tips.values() for loss in self._tail(tip)][:1]
        failed = self._failed.take(self._is_wanted(self._failed.f))
        room = KDTree(flattened(self.chart(self.known.f))).query(flattened(self.chart(failed.f)))[0]
        if spacing and np.any(room > _APART * spacing):
            worst = failed.take(np.argmax(room))
            losses.append(Loss(End(Reason.FAILURE, int(worst.status)), 0, worst.f[0], False))
        return losses

    def _runaway(self, tip: _Tip) -> tuple[int, int, float]:
        """The objective that moved most at the end, its direction, and its farthest known value."""
        index = int(np.argmax(np.abs(tip.stride) / self.chart.units(tip.f)))
        sign = 1 if tip.stride[index] > 0 else -1
        return index, sign, sign * np.max(sign * self.known.f[:, index])

    def _meets_limit(self, tip: _Tip) -> bool:
        """Whether the walk was cut, but the cover has gone on to a limit that ends its tail."""
        (index, sign, farthest), axes = self._runaway(tip), self.chart.axes
        left = abs((axes.high if sign > 0 else axes.low)[index] - farthest)
        is_there = left < NO_LOSS * np.ptp(self.known.f[:, index])
        return tip.end.reason == Reason.ENDLESS and bool(is_there)

    def _tail(self, tip: _Tip) -> list[Loss]:
        """A cut toward a corner, or outside the limits, if the wanted part runs away with it."""
        index, sign, farthest = self._runaway(tip)
        is_reached = sign * (farthest - tip.f[index] + tip.stride[index] / 2) > 0
        is_cut = tip.end.reason == Reason.ENDLESS and is_reached
        return [Loss(tip.end, index, farthest, is_outer=True, rises=sign > 0)] * bool(is_cut)

    def narrow(self) -> None:
        whole, chart, found = self.known, self.chart, self._solve.none
        if len(beyond := whole.take(~chart.axes.contains(whole.f))):
            z = chart(beyond.f)
            outside = np.linalg.norm(
                chart(beyond.f.clip(chart.axes.low, chart.axes.high)) - z, axis=1
            )
            least = np.argmin(z, axis=0)
            rows = thin(z, _CARRIED * z.shape[1], np.union1d(np.argmin(outside), least))
            rims = whole.take(np.argmin(chart(whole.f) @ self._ways[z.shape[1] :].T, axis=0))
            carried = onto_limits(self._solve, beyond.take(rows), chart)
            found = corners(self._solve, rims, whole.f, chart).then(carried)
            # An objective's least value within the limits is in doubt if the way there failed.
            for way in np.flatnonzero(beyond.f.min(axis=0) == whole.f.min(axis=0)):
                if not (end := carried.take(np.flatnonzero(rows == least[way]))).is_usable.all():
                    self._unreached[int(way)] = End(Reason.FAILURE, int(end.status[0]))
        self._is_narrowed, self._outside = True, np.vstack([self._outside, beyond.f])
        # A miss that was slight for the whole front would be a wide void in a part of it.
        self._targets, self._landings = self._targets[:0], self._landings[:0]
        self._keep(found)
        if not len(self.known):
            raise EmptyWindowError(whole.f, self._has_failed)
        # A rim is steep, so a cover that grows from the inside may stop well short of it.
        z = self.chart((known := self.known).f)
        if len((mixes := along_rims(z, self.chart.weights(known))).parents):
            self._keep(self._aim(known, _plan(z, mixes, np.ones(len(mixes.parents), bool))))


def _plan(z: np.ndarray, mixes: Mixes, is_outward: np.ndarray) -> Plan:
    targets = mixes.of(z)
    return Plan(mixes, targets, is_outward, KDTree(z).query(targets)[0] + REPEAT)


def _crowding(z: np.ndarray, spacing: float) -> np.ndarray:
    """The later row of each pair that is too close. Many objectives let a slope hide that."""
    flat = flattened(z)
    across = np.median(nearest_others(flat, 1)[0]) if len(z) > 1 else 0
    pairs = [
        KDTree(places).query_pairs(_CROWDED * usual, output_type="ndarray")
        for places, usual in [(z, spacing), (flat, across)]
    ]
    return np.vstack(pairs)[:, 1]


def _is_proper(z: np.ndarray, is_sole: np.ndarray) -> np.ndarray:
    """Marks the points that no other dominates, or would but for a tie."""
    strict, loose = (moocore.is_nondominated(tilted(z, tilt)) for tilt in _TIES)
    return strict & (is_sole | loose)


def _ends(z: np.ndarray) -> np.ndarray:
    """The rows at which an objective is least or greatest. Of near ties, the farthest out."""
    order = np.argsort(-np.round(z.max(axis=1) / REPEAT), kind="stable")
    is_least = z[order] <= z.min(axis=0) + REPEAT
    spacing = nearest_others(z, 1)[0].mean() if len(z) > 1 else 0
    rows = list(dict.fromkeys(order[np.argmax(is_least, axis=0)]))
    for row in np.argmax(z, axis=0):
        if np.linalg.norm(z[rows] - z[row], axis=1).min() > spacing:
            rows.append(row)
    return np.array(rows)
