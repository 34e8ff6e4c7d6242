"""Algorithm 1 in a point's place: walk along the front, while some objectives gain on the rest.

With two objectives the place is t = z₁ - z₂. It only rises along the front, through flats, corners
and concave parts alike. Each step predicts from the latest nodes, and the corrector solves for the
point in line with the prediction. The prediction's error sets the next step's length.
"""

import numpy as np

from jaxpareto._placement.even import ends
from jaxpareto._placement.even import goal as goals
from jaxpareto._placement.even.chart import GRIP
from jaxpareto._placement.even.ends import End, Reason
from jaxpareto._placement.even.goal import CUT, Goal
from jaxpareto._placement.even.points import Points, Steps, run_together
from jaxpareto._placement.even.trail import Terrain, Trail

# Lengths of steps in t, of which the known front spans 2.
_FIRST, _LONGEST, _OUTWARD = 0.1, 0.35, 2.0  # The last is for a front whose extent is not known.
# A prediction's error asks for no shorter step than these, as few points would lie within it.
_SHORT_FOR_CHORDS, _SHORT = 0.025, 0.1  # Chord steps need nearer nodes than Newton's do.
_SHORTEST = 2e-3  # Where a step this short fails, the piece ends.
_SHRINK, _GROWTH = 3, 2.5  # After a step that is refused, and the most after one that is not.
_ASTRAY = 2.0  # In steps. A point that lands farther on is no neighbour.
_ERROR = 0.05  # Of a prediction, as a share of its step.
_SOFT_GRIP = 2.0  # So a weight that is off by a tenth moves a point by a twentieth of its step.
_MOST_STEPS = 500  # Ends a walk whose detail never does.
_MOST_STALLS = 4  # Each changes the weights by e to the `GRIP`, so these pass any corner.
_FEW_STEPS = 25  # Of Newton's. A step that needs more is better shortened, if samples watch.


def walk_all(terrain: Terrain) -> list[End]:
    """Extend each of its trails to its end. The outermost ask first, so that the chart is whole."""

    def look_ahead(trail: Trail) -> Steps[Goal | None]:
        return (yield from goals.ask(trail, terrain.is_needed)) if trail.is_outermost else None

    terrain.survey()
    found = run_together(terrain.solve, map(look_ahead, terrain.trails))
    return run_together(terrain.solve, map(_walk, terrain.trails, found))


def _walk(trail: Trail, goal: Goal | None) -> Steps[End]:
    terrain, length, stalls = trail.terrain, _FIRST, 0
    for _ in range(_MOST_STEPS):
        is_open = goal is not None and not trail.ahead and trail.is_outermost
        length = min(length, _OUTWARD if is_open else _LONGEST * min(len(trail.gains) - 1, 2))
        if goals.is_due(trail, goal, length):
            goal = yield from goals.ask(trail, terrain.is_needed)
        is_in_doubt = goal and (not goal.is_endless or ends.can_pass(trail.gains, trail.chart.axes))
        if goal and is_in_doubt and goals.is_at_cut(trail, goal):
            if trail.is_witnessed and not goal.is_endless:
                return End(Reason.WITNESSED)
            goal = yield from goals.ask(trail, is_needed=True)
        if goal and (end := goals.arrive(trail, goal, length) or _cut(trail, goal)):
            return end
        if (
            length := _within_bounds(trail, goal, length)
        ) < _SHORTEST and trail.barrier is not None:
            return End(Reason.FOLD)

        found, move = yield from _step(trail, length)
        fault, error = _fault_of(trail, found, is_open), np.inf
        if fault is None and not (trail.is_beaten_by(found) and trail.advance(found) > 0):
            trail.corner, stalls = found, stalls + 1
            if stalls <= _MOST_STALLS:
                continue
        elif fault is None:
            if (error := trail.error(found, _ASTRAY * length)) < np.inf:
                trail.extend(found)
            else:
                trail.strays = trail.strays.then(found)
            if trail.is_covered if error < np.inf else np.all(found.f <= trail.last.f):
                return End(Reason.COVERED)
            stalls *= error == np.inf

        # The chart may have grown, so the step is measured again.
        length = trail.place(move / trail.chart.scale)
        length *= _growth(error, length, terrain.solve.lends)
        shortest = _SHORT_FOR_CHORDS if is_open and fault == ends.BLURRED else _SHORTEST
        if stalls > _MOST_STALLS or (error == np.inf and length < shortest):
            return (yield from goals.give_up(trail, goal, fault or 0, length))
    return End(Reason.FAILURE, ends.SPENT)


def _cut(trail: Trail, goal: Goal) -> End | None:
    if not trail.ahead and ends.has_passed(trail.last.f[0], trail.gains, trail.chart.axes):
        return End(Reason.LIMIT)
    return goals.failure(goal, goal.point.status[0]) if goals.is_at_cut(trail, goal) else None


def _within_bounds(trail: Trail, goal: Goal | None, length: float) -> float:
    """Shortened, so as to land on the barrier or on the cut."""
    if goal and goals.is_out_of_reach(trail, goal):
        before, after = trail.trade_off(), trail.trade_off(trail.predict(length).weights)
        if after < CUT < before:
            length *= np.log(before / CUT) / np.log(before / after)
    return min(length, trail.room)


def _step(trail: Trail, length: float) -> Steps[tuple[Points, np.ndarray]]:
    """Predict and correct. Also returns the predicted move, unscaled."""
    z, weights, x, y = trail.predict(length)
    # A soft aim is nearly a weighted sum, and takes few steps. It must outweigh the error of the
    # predicted turn, and a turn that is concave.
    turn = np.log(trail.trade_off(weights)) - np.log(trail.trade_off())
    grip = GRIP if trail.corner else np.fmin(_SOFT_GRIP + abs(turn) + np.fmax(turn, 0), GRIP)
    # Each side of the trade breaks its own ties, so that the trade-off can still fall to zero.
    tilt = trail.chart.tilt * np.where(trail.gains, weights @ trail.gains, weights @ ~trail.gains)
    aims = trail.chart.aims(trail.last, z, weights, length * GRIP / grip, x=x, y=y, tilt=tilt)
    move = (z - trail.chart(trail.last.f[0])) * trail.chart.scale
    if not trail.terrain.is_needed:
        aims = aims.replace(is_needed=False, budget=_FEW_STEPS)
    return (yield aims), move


def _fault_of(trail: Trail, found: Points, is_open: bool) -> int | None:
    """The status of a point that cannot be a node."""
    chart, dtype = trail.chart, trail.terrain.solve.dtype
    if not found.is_usable[0]:
        return int(found.status[0])
    if not chart.axes.shows(found.f[0]):
        ends.has_logarithms(found, trail.seed, chart, dtype)  # It raises at a negative value.
        return ends.BLURRED
    if not (is_open and chart.axes.logs.any() and trail.is_beaten_by(found)):
        return None
    is_visible = bool(chart.axes.logs[trail.gains].all()) and trail.is_far_from(
        np.zeros_like(found.f)
    )
    return None if ends.is_resolved(found, trail.gains, chart, dtype, is_visible) else ends.BLURRED


def _growth(error: float, length: float, lends: bool) -> float:
    """A prediction's error grows as the square of the step."""
    if error == np.inf:
        return 1 / _SHRINK
    wanted = (_ERROR / max(error, _ERROR / _GROWTH**2)) ** (1 / 2)
    return max(wanted, 1 / 2, min((_SHORT_FOR_CHORDS if lends else _SHORT) / length, _GROWTH))
