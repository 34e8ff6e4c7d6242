"""Algorithm 1 in a point's place: walk along the front, while some objectives gain on the rest.

With two objectives the place is t = z₁ - z₂. It only rises along the front, through flats, corners
and concave parts alike. Each step predicts from the latest nodes, and the corrector solves for the
point in line with the prediction. The prediction's error sets the next step's length.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._placement.even import ends
from jaxpareto._placement.even.chart import GRIP, Chart
from jaxpareto._placement.even.cubics import STENCIL, extrapolate
from jaxpareto._placement.even.ends import End, Reason
from jaxpareto._placement.even.minima import minimum
from jaxpareto._placement.even.points import Points, Solve, Steps, normalised, run_together
from jaxpareto._result.status import Status

# Lengths of steps in t, of which the known front spans 2.
_FIRST, _LONGEST, _OUTWARD = 0.1, 0.35, 2.0  # The last is for a front whose extent is not known.
# A prediction's error asks for no shorter step than this, as few points would lie within it. It
# depends on whether chord steps will finish those, which need nearer nodes than Newton's do.
_SHORT = {True: 0.04, False: 0.1}
_FINEST = 0.01  # A gap or a jump within this would not show between the points.
_SHORTEST = 2e-3  # Where a step this short fails, the piece ends.
_SHRINK, _GROWTH = 3, 2.5  # After a step that is refused, and the most after one that is not.
_REACH, _ASTRAY = 1.4, 2.0  # In steps: how far off the goal is taken for the next, and a landing.
_ERROR, _OFF_COURSE = 0.1, 0.15  # A prediction's, as a share of its step: wanted, and the most.
_SOFT_GRIP = 2.0  # So a weight that is off by a tenth moves a point by a twentieth of its step.
_JUMP = 3  # An x that is off by this many times its predicted move is on another branch.
_MOST_STEPS = 500  # Ends a walk whose detail never does.
_MOST_STALLS = 4  # Each changes the weights by e to the `GRIP`, so these pass any corner.
_FEW_STEPS = 25  # Of Newton's. A step that needs more is better shortened, if samples watch.
_LEAST_PUSH = 1e-4  # The weight of the gain on leaving an end, where it is zero.
_MOST_TURN = 4.0  # In logarithms. A weight is not predicted to change by more in a step.
_RESCALED = 10  # Ties are broken again if the ratio of the ranges has moved by this factor.
_NO_LOSS = 1e-2  # In ranges. To stop this near to a minimum that failed loses nothing to report.
CUT = 1e-3  # The trade-off, in the chart, at which a front with no end in reach is cut.
_ABOUT = 1.1  # That trade-off is met to within this factor.
_BOTTOMLESS = 1e6  # An objective that fell by this many ranges has no lower bound.
_FAR = 4  # It is followed for this many times the size of x at x0 and at the seed.


@dataclass
class Terrain:
    """What walks share. Its chart spans the `known` values and all that they have seen."""

    solve: Solve
    chart: Chart
    known: np.ndarray
    witnesses: np.ndarray  # The values of the best samples, if those have searched everywhere.
    covers: Callable[[np.ndarray], bool] | None = None  # Whether other pieces are as good as f.
    walks: list["Walk"] = field(default_factory=list)

    @property
    def is_needed(self) -> bool:
        """Whether a solve that resists is worth the rescue. Samples would show what it has cost."""
        return not len(self.witnesses)

    def run(self) -> list[End]:
        self.survey()
        run_together(self.solve, [walk.look_ahead() for walk in self.walks])
        return run_together(self.solve, [walk.run() for walk in self.walks])

    def survey(self) -> None:
        seen = [f for walk in self.walks for f in walk.extremes]
        chart = self.chart.around(np.concatenate([self.known, *seen]))
        self.chart = chart._replace(scale=np.maximum(chart.scale, chart.axes.logs != 0))


class Walk:
    """Goes on from the last of its `nodes`. It may not pass the place of a `barrier`."""

    def __init__(
        self, terrain: Terrain, nodes: Points, gains: np.ndarray, barrier: Values = None
    ) -> None:
        self._terrain, self._dtype = terrain, terrain.solve.dtype
        self.nodes, self.gains, self._barrier = nodes, gains, barrier
        self.strays = nodes.take(slice(0))  # Solved points that it could not join to its own.
        self._seed = self._last = self._goal = nodes.take(slice(-1, None))
        self._has_goal, self._asked = False, (0, terrain.chart.scale)
        self._direction = np.mean(gains) - gains  # Its place is 1, and its height 0.
        self._length, self._heading = _FIRST, None  # The latter is unscaled, for a place of 1.
        self._pushed: Points | None = None  # The last node, with weights from beyond its corner.
        self._stalls, self._fault = 0, Status.CONVERGED
        terrain.walks.append(self)

    @property
    def extremes(self) -> list[np.ndarray]:
        return [self.nodes.f, *[self._goal.f] * self._has_goal]

    def look_ahead(self) -> Steps[None]:
        if self._is_outermost:
            yield from self._ask(self._terrain.is_needed)

    def run(self) -> Steps[End]:
        for _ in range(_MOST_STEPS):
            end = (yield from self._arrive()) or (yield from self._cut())
            if end := end or (yield from self._step()):
                self._drop_goal()
                return end
        return End(Reason.FAILURE, Status.MAX_STEPS)

    # The goal is the minimum that the walk leads to. It tells how far there is to go.

    def _ask(self, is_needed: bool) -> Steps[None]:
        self._drop_goal()
        terrain, last, chart = self._terrain, self._last, self._terrain.chart
        scale, bounds = chart.units(last.f[0]), terrain.solve.bounds
        goal = yield from minimum(last, self.gains, scale, chart.eps, bounds, is_needed)
        self._goal, self._asked = goal, (len(self.nodes), chart.scale)
        self._has_goal = bool(goal.is_usable[0]) and self._is_shown(goal) and self._gains(goal)
        if self._has_goal and terrain.covers is not None and self._advance(goal) > _LONGEST:
            self._has_goal = not terrain.covers(goal.f)
        terrain.survey()

    def _drop_goal(self) -> None:
        if self._has_goal and self._goal is not self._last:
            self.strays = self.strays.then(self._goal)
        self._has_goal = False

    @property
    def _is_outermost(self) -> bool:
        """Whether nothing known lies ahead, so that only the goal can tell how far to go."""
        chart = self._terrain.chart
        return not np.any((chart(self._terrain.known) - chart(self._last.f)) @ self.gains < -_NO_LOSS)

    @property
    def _is_fresh(self) -> bool:
        return self._asked[0] == len(self.nodes)

    def _arrive(self) -> Steps[End | None]:
        """End at the goal, if that is within a step."""
        reach = _REACH * self._step_length()
        is_due = self._is_in_doubt(reach) if self._has_goal else self._is_nearly_out(reach)
        if not self._is_fresh and (self._stalls or is_due):
            yield from self._ask(self._terrain.is_needed)
        goal, last = self._goal, self._last
        if self._has_goal and self._advance(goal) <= reach and self._joins(goal, reach):
            return self._accept(goal) or End(Reason.MINIMUM)
        if self._is_fresh and goal.is_usable[0] and self._is_shown(goal) and not self._gains(goal):
            change = (self._terrain.chart(goal.f) - self._terrain.chart(last.f))[0]
            if np.abs(change).max() < _SHORTEST and change[self.gains].sum() <= 0:
                self.nodes = self.nodes.put(slice(-1, None), goal)
            return End(Reason.MINIMUM)
        return None

    def _is_nearly_out(self, reach: float) -> bool:
        """Whether a walk that has not asked yet may be within a step of an end."""
        if self._asked[0]:
            return False
        chart, nodes = self._terrain.chart, self.nodes.take(slice(-2, None))
        shares, places = chart.weights(nodes) @ ~self.gains, self._place(chart(nodes.f))
        is_levelling = (shares[0] - shares[-1]) * reach > shares[-1] * np.ptp(places)
        return bool(is_levelling or self._place(chart(self._terrain.known)).max() < places[-1] + reach)

    def _is_in_doubt(self, reach: float) -> bool:
        """Whether a goal that is now near may be on another branch, or only weakly optimal."""
        if self._advance(self._goal) > reach:
            return False
        change = np.ptp(np.log(self._terrain.chart.scale / self._asked[1]))
        return not (self._gains(self._goal) and (self._goal.is_sole[0] or change < np.log(_RESCALED)))

    def _cut(self) -> Steps[End | None]:
        """End a walk that has no goal."""
        chart, last, goal = self._terrain.chart, self._last, self._goal
        if self._has_goal or not self._asked[0]:
            return None
        if ends.has_passed(last.f[0], self.gains, chart.axes):
            return End(Reason.LIMIT)
        if not self._is_cut_short or len(self.nodes) == 1 or not self._is_outermost:
            return None
        fall = ((last.f - goal.f) / chart.scale)[0, self.gains].max()
        size = max(np.linalg.norm(x) for x in (self._terrain.solve.start, *self.nodes.x[:2]))
        is_far = fall > _BOTTOMLESS and np.linalg.norm(last.x - self._seed.x) > _FAR * size
        # A tail may flatten too slowly for the ranges, which grow with it. The first then serve.
        is_slow = self._trade_off(self._asked[1]) < CUT**2 and self._trade_off() > _NO_LOSS
        if not (is_far or is_slow or self._trade_off() <= _ABOUT * CUT):
            return None
        if goal.status[0] != Status.UNBOUNDED:
            yield from self._ask(is_needed=True)
        return self._failure(self._goal.status[0]) if self._is_cut_short else None

    @property
    def _is_cut_short(self) -> bool:
        """Whether the minimum failed far away, and nothing else will end the walk."""
        axes, goal = self._terrain.chart.axes, self._goal
        if goal.is_usable[0] or axes.logs.any() or self._is_beside_goal:
            return False
        return not ends.has_limit_ahead(self._last.f[0], self.gains, axes)

    @property
    def _is_beside_goal(self) -> bool:
        """Or as good as it. A solve that fails among equal minimisers may drift far."""
        change = ((self._goal.f - self._last.f) / self._terrain.chart.units(self._last.f))[0]
        is_tied = np.abs(change[self.gains]).max() < promised_accuracy(self._dtype)
        is_near = is_tied or np.abs(change).max() < _NO_LOSS
        return bool(is_near and self._goal.status[0] != Status.UNBOUNDED)

    @property
    def _is_at_failed_goal(self) -> bool:
        """A solve that fails where it began shows an end only if the front is level there."""
        return self._is_beside_goal and (not self._is_fresh or self._trade_off() < _NO_LOSS)

    def _failure(self, status: int) -> End:
        is_endless = self._goal.status[0] == Status.UNBOUNDED
        return End(Reason.ENDLESS if is_endless else Reason.FAILURE, Status(int(status)))

    # Steps.

    def _step(self) -> Steps[End | None]:
        terrain, last, length = self._terrain, self._last, self._step_length()
        chart = terrain.chart
        if self._barrier is not None and (length := min(length, self._room())) < _SHORTEST:
            return End(Reason.FOLD)
        z, weights, x, y = self._predict(length)
        if self._is_cut_short:  # It is to land on the cut.
            before, after = self._trade_off(), self._ratio(weights)
            if after < CUT < before:
                length *= np.log(before / CUT) / np.log(before / after)
                z, weights, x, y = self._predict(length)
        heading = (z - chart(last.f[0])) * chart.scale / length
        # A soft aim is nearly a weighted sum, and takes few steps. It must outweigh a concave bend,
        # and the error of a predicted one.
        bend = np.log(self._ratio(weights)) - np.log(self._trade_off())
        grip = GRIP if self._stalls else np.fmin(_SOFT_GRIP + abs(bend) + np.fmax(bend, 0), GRIP)
        distance = length * GRIP / grip
        aims = chart.aims(last, z, weights, distance, x=x, y=y)
        found = yield aims if terrain.is_needed else aims.replace(is_needed=0, budget=_FEW_STEPS)

        self._heading, self._length = heading, length * self._place(heading / terrain.chart.scale)
        length, self._fault = self._length, Status(int(found.status[0]))
        if found.is_usable[0] and not terrain.chart.axes.shows(found.f[0]):
            ends.has_logarithms(found, self._seed, chart, self._dtype)
        elif found.is_usable[0]:
            if not (self._gains(found) and self._advance(found) > 0):
                self._pushed, self._stalls = found, self._stalls + 1
                return (yield from self._give_up()) if self._stalls > _MOST_STALLS else None
            is_open = chart.axes.logs.any() and self._asked[0] and not self._has_goal
            if is_open and not ends.is_resolved(found, self.gains, chart, self._dtype):
                self._fault = Status.IMPRECISE
            elif self._joins(found, _ASTRAY * length, errors := self._errors(found)):
                self._length *= _growth(max(errors), _SHORT[terrain.solve.lends] / length)
                return self._accept(found)
            else:
                self.strays = self.strays.then(found)
                if np.all(found.f <= last.f):
                    return End(Reason.COVERED)
        self._length /= _SHRINK
        shortest = _SHORT[True] if chart.axes.logs.any() and self._fault == Status.IMPRECISE else _SHORTEST
        return (yield from self._give_up()) if self._length < shortest else None

    def _step_length(self) -> float:
        scale, m = self._terrain.chart.scale, len(self.gains)
        length = self._length * (1 if self._heading is None else self._place(self._heading / scale))
        is_outward = self._asked[0] and not self._has_goal and self._is_outermost
        return min(length, _OUTWARD if is_outward else _LONGEST * min(m - 1, 2))

    def _predict(self, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The coordinates, weights, x and y at that distance from the last node."""
        chart, last, m = self._terrain.chart, self._last, len(self.gains)
        z = chart(last.f[0]) + length * self._direction
        if len(self.nodes) == 1 or self._pushed is not None:
            near = last if self._pushed is None else self._pushed
            weights = chart.weights(near)[0]
            if self._stalls or not weights[self.gains].any():
                weights = normalised(weights + _LEAST_PUSH * self.gains)
            return z - length * weights @ self._direction, weights, near.x[0], near.y[0]
        nodes = self.nodes.take(slice(-STENCIL, None))
        known, logs = chart(nodes.f), np.log(chart.weights(nodes) + np.finfo(float).tiny)
        table = np.hstack([known.mean(axis=1, keepdims=True), logs, nodes.x, nodes.y])
        split = 1 + m + nodes.x.shape[1]
        ahead = extrapolate(self._place(known), table, self._place(z), slice(1 + m, split))
        rise = np.clip(ahead[0] - table[-1, 0], -length / 2, length / 2)
        weights = np.exp(logs[-1] + np.clip(ahead[1 : 1 + m] - logs[-1], -_MOST_TURN, _MOST_TURN))
        return z + rise, normalised(weights), ahead[1 + m : split], ahead[split:]

    def _errors(self, found: Points) -> tuple[float, float]:
        """Of the prediction for its place: in height over the step, and in x over the move."""
        if len(self.gains) > 2:  # No interpolant needs these nodes.
            return 0.0, 0.0
        advance, last = self._advance(found), self._last
        z, _, x, _ = self._predict(advance)
        moves = np.linalg.norm(found.x[0] - x), np.linalg.norm(x - last.x[0])
        is_moved = len(self.nodes) > 1 and self._pushed is None and moves[1] > 0
        rise = abs(np.mean(self._terrain.chart(found.f[0]) - z))
        return rise / advance, moves[0] / moves[1] if is_moved else 0.0

    def _joins(self, found: Points, reach: float, errors: Values = None) -> bool:
        """Whether the front runs from the last node to it. A surface needs no connected path."""
        if len(self.gains) > 2:
            return True
        advance = self._advance(found)
        if self._barrier is not None and advance > self._room() + _SHORTEST:
            return False
        chart, last = self._terrain.chart, self._last
        if np.abs(chart(found.f) - chart(last.f)).sum() <= _FINEST:
            return True
        if not 0 < advance <= reach or np.all(found.f <= last.f):
            return False
        if ends.supports(last, found)[0]:
            return True
        height, move = errors or self._errors(found)
        return height <= _OFF_COURSE and move <= _JUMP

    def _accept(self, found: Points) -> End | None:
        self.nodes, self._last = self.nodes.then(found), found
        self._pushed, self._stalls = None, 0
        self._terrain.survey()
        covers = self._terrain.covers
        return End(Reason.COVERED) if covers is not None and covers(found.f) else None

    def _give_up(self) -> Steps[End]:
        """No step gets any farther."""
        terrain = self._terrain
        has_failed, chart = self._fault != Status.CONVERGED, terrain.chart
        leads = (chart(terrain.witnesses) - chart(self._last.f)) @ self.gains
        if has_failed and abs(leads.min(initial=np.inf)) < _NO_LOSS:
            return End(Reason.WITNESSED)
        is_last_hope = has_failed and self._is_outermost and not self._is_at_failed_goal
        if is_last_hope or not self._is_fresh:
            yield from self._ask(terrain.is_needed or is_last_hope)
        if end := (yield from self._arrive()):
            return end
        # Points between the two may yet be solved, and will show it if they cannot.
        is_alone = terrain.covers is None and self._barrier is None
        if self._has_goal and is_alone and ends.supports(self._last, self._goal)[0]:
            return self._accept(self._goal) or End(Reason.MINIMUM)
        if chart.axes.logs.any() and not self._has_goal and len(self.nodes) > 1:
            is_asked_on = ends.has_limit_ahead(self._last.f[0], self.gains, chart.axes)
            if is_asked_on or self._goal.status[0] == Status.UNBOUNDED:
                return self._failure(self._fault or Status.IMPRECISE)
            if self._fault in (Status.CONVERGED, Status.IMPRECISE) or self._goal.is_usable[0]:
                return End(Reason.RESOLUTION)
        if not has_failed or self._is_at_failed_goal:
            return End(Reason.MINIMUM if self._trade_off() < _NO_LOSS else Reason.FOLD)
        return self._failure(self._fault)

    # Measures, in the present chart.

    def _place(self, z: np.ndarray) -> Values:
        return z @ self._direction / (self._direction @ self._direction)

    def _advance(self, point: Points) -> float:
        chart = self._terrain.chart
        return float(self._place(chart(point.f[0]) - chart(self._last.f[0])))

    def _room(self) -> float:
        chart = self._terrain.chart
        return float(self._place(chart(self._barrier) - chart(self._last.f[0])))

    def _gains(self, point: Points) -> bool:
        return ends.gains_on(self._last, point, self.gains, self._dtype)

    def _is_shown(self, point: Points) -> bool:
        return ends.has_logarithms(point, self._seed, self._terrain.chart, self._dtype)

    def _trade_off(self, scale: Values = None) -> float:
        """What a unit of loss would gain."""
        chart = self._terrain.chart if scale is None else self._terrain.chart._replace(scale=scale)
        return self._ratio(chart.weights(self._last if self._pushed is None else self._pushed)[0])

    def _ratio(self, weights: np.ndarray) -> float:
        return weights[~self.gains].sum() / weights[self.gains].sum()


def _growth(error: float, least: float) -> float:
    """Of the next step. A prediction's error grows as its square."""
    wanted = (_ERROR / max(error, _ERROR / _GROWTH**2)) ** (1 / 2)
    return max(wanted, 1 / 2, min(least, _GROWTH))
