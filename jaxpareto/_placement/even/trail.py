"""The nodes that a walk has left behind, and what they predict of the next. Nothing here solves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.cubics import STENCIL, extrapolate
from jaxpareto._placement.even.ends import gains_on, supports
from jaxpareto._placement.even.points import Points, Solve, normalised

NO_LOSS = 1e-2  # In ranges. To stop this near to an end loses nothing to report.
_FINEST = 0.01  # A gap or a jump within this would not show between the points.
_OFF_COURSE = 0.15  # A height that is off by this share of the step may lie across a gap.
_JUMP = 3  # An x that is off by this many times its predicted move is on another branch.
_UNTESTED = 0.05  # Stands for the error of an x that was not predicted to move.
_LEAST_PUSH = 1e-4  # The weight of the gain on leaving an end or a corner, where it may be zero.
_MOST_TURN = 4.0  # In logarithms. A weight is not predicted to change by more in a step.


@dataclass
class Terrain:
    """What walks share. Its chart spans the `known` values and all that they have seen."""

    solve: Solve
    chart: Chart
    known: np.ndarray
    witnesses: np.ndarray  # The values of the best samples, if those have searched everywhere.
    covers: Callable[[np.ndarray], bool] | None = None  # Whether other pieces are as good as f.
    trails: list["Trail"] = field(default_factory=list)

    @property
    def is_needed(self) -> bool:
        """Whether a solve that resists is worth the rescue. Samples would show what it has cost."""
        return not len(self.witnesses)

    def survey(self) -> None:
        seen = [points for trail in self.trails for points in (trail.nodes, trail.ahead)]
        solved = self.solve.none.then(*seen)
        chart = self.chart.around(np.concatenate([self.known, solved.f]), solved)
        self.chart = chart._replace(scale=np.maximum(chart.scale, chart.axes.logs != 0))


class Prediction(NamedTuple):
    z: np.ndarray
    weights: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Trail:
    """It leads on from the last of its `nodes`, while the objectives in `gains` gain on the rest.

    It may not pass the place of the values `barrier`.
    """

    def __init__(
        self, terrain: Terrain, nodes: Points, gains: np.ndarray, barrier: Values = None
    ) -> None:
        self.terrain, self.nodes, self.gains, self.barrier = terrain, nodes, gains, barrier
        self.seed = self.last = nodes.take(slice(-1, None))
        self.ahead = self.strays = terrain.solve.none  # Its goal, and points that did not join it.
        self.corner: Points | None = None  # The last node, with the weights from beyond it.
        self._direction = np.mean(gains) - gains  # Its place is 1, and its height 0.
        terrain.trails.append(self)

    @property
    def chart(self) -> Chart:
        return self.terrain.chart

    def extend(self, node: Points) -> None:
        self.nodes, self.last, self.corner = self.nodes.then(node), node, None
        self.terrain.survey()

    def place(self, z: np.ndarray) -> Values:
        return z @ self._direction / (self._direction @ self._direction)

    def offset(self, f: np.ndarray) -> np.ndarray:
        """From the last node, in the chart."""
        return self.chart(f) - self.chart(self.last.f[0])

    def advance(self, point: Points) -> float:
        return float(self.place(self.offset(point.f[0])))

    @property
    def room(self) -> float:
        return np.inf if self.barrier is None else float(self.place(self.offset(self.barrier)))

    def is_beaten_by(self, point: Points) -> bool:
        return gains_on(self.last, point, self.gains, self.terrain.solve.dtype)

    def is_far_from(self, end: np.ndarray) -> bool:
        """Whether even a linear axis would show what is left to gain, down to a row of values."""
        f = np.vstack([self.terrain.known, self.nodes.f])
        left, whole = (np.vstack([self.last.f, f.max(axis=0)]) - end) @ self.gains
        return bool(left > NO_LOSS * whole > 0)

    @property
    def is_outermost(self) -> bool:
        """Whether nothing known lies ahead."""
        return not np.any(self.offset(self.terrain.known) @ self.gains < -NO_LOSS)

    @property
    def is_witnessed(self) -> bool:
        """Whether the best samples end here too."""
        return abs((self.offset(self.terrain.witnesses) @ self.gains).min(initial=np.inf)) < NO_LOSS

    @property
    def is_covered(self) -> bool:
        return self.terrain.covers is not None and self.terrain.covers(self.last.f)

    def trade_off(self, weights: np.ndarray | None = None, chart: Chart | None = None) -> Values:
        """What a unit of loss would gain, at the last node or under other `weights`."""
        if weights is None:
            weights = (chart or self.chart).weights(self.corner or self.last)[0]
        return weights[~self.gains].sum() / weights[self.gains].sum()

    def predict(self, length: float) -> Prediction:
        """Along the tangent from one node or a corner, and else by a polynomial in the place."""
        chart, m = self.chart, len(self.gains)
        z = chart(self.last.f[0]) + length * self._direction
        if len(self.nodes) == 1 or self.corner:
            near = self.corner or self.last
            weights = chart.weights(near)[0]
            if self.corner or not weights[self.gains].any():
                weights = normalised(weights + _LEAST_PUSH * self.gains)
            return Prediction(z - length * weights @ self._direction, weights, *near.x, *near.y)
        nodes = self.nodes.take(slice(-STENCIL, None))
        known, logs = chart(nodes.f), np.log(chart.weights(nodes) + np.finfo(float).tiny)
        table = np.hstack([known.sum(axis=1, keepdims=True) / m, logs, nodes.x, nodes.y])
        x = slice(1 + m, 1 + m + nodes.x.shape[1])
        ahead = extrapolate(self.place(known), table, self.place(z), x)
        rise = np.clip(ahead[0] - table[-1, 0], -length / 2, length / 2)
        weights = np.exp(logs[-1] + np.clip(ahead[1 : 1 + m] - logs[-1], -_MOST_TURN, _MOST_TURN))
        return Prediction(z + rise, normalised(weights), ahead[x], ahead[x.stop :])

    def error(self, found: Points, reach: float) -> float:
        """That of the prediction for its place, or infinity if the front may not run on to it."""
        if len(self.gains) > 2:  # A surface needs no connected path, and no interpolant along it.
            return 0.0
        last, advance = self.last, self.advance(found)
        is_beside = np.abs(self.offset(found.f)).sum() <= _FINEST
        if advance > self.room + _FINEST / 2 or not (is_beside or 0 < advance <= reach):
            return np.inf
        z, _, x, _ = self.predict(advance)
        height = abs(np.mean(self.chart(found.f[0]) - z)) / advance
        miss, move = np.linalg.norm(found.x[0] - x), np.linalg.norm(x - last.x[0])
        drift = miss / move if len(self.nodes) > 1 and not self.corner and move > 0 else _UNTESTED
        # A convex front has corners that no polynomial predicts, but no gap.
        is_joined = supports(last, found)[0] or (height <= _OFF_COURSE and drift <= _JUMP)
        is_joined = is_beside or (is_joined and not np.all(found.f <= last.f))
        return float(np.fmin(max(height, drift), _JUMP)) if is_joined else np.inf
