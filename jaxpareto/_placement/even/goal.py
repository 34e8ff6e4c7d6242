"""The minimum that a walk leads to. It tells how far there is to go, and so why the walk ends."""

from typing import NamedTuple

import numpy as np

from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._placement.even import ends
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.ends import End, Reason
from jaxpareto._placement.even.minima import minimum
from jaxpareto._placement.even.points import Aims, Points, Steps
from jaxpareto._placement.even.trail import NO_LOSS, Trail
from jaxpareto._result.status import Status

CUT = 1e-3  # The trade-off, in the chart, at which a front with no end in reach is cut.
_ABOUT = 1.1  # That trade-off is met to within this factor.
_BOTTOMLESS = 1e6  # An objective that fell by this many ranges has no lower bound.
_FAR = 4  # It is followed for this many times the size of x at x0 and at the seed.
_RESCALED = 10  # Ties are broken again if the ratio of the ranges has moved by this factor.
_NEARBY = 0.35  # In place. A farther goal that other pieces cover is theirs to find.
_PURSUITS = 3  # Solves along an endless tail. Each goes as far as it takes to show that it is one.
_IN_SIGHT = 1.0  # In place. A goal that failed no farther ahead is walked to.
_SAME = 2e-3  # In the chart. A minimum this near to the last node takes its place.


class Goal(NamedTuple):
    point: Points  # It may have failed.
    nodes: int  # How many the trail had when it was asked for.
    chart: Chart  # And its chart then.
    is_shown: bool  # Whether it is solved, and on the chart.
    is_limited: bool  # Whether a limit of `within` ends the walk on the way to it.

    def is_fresh(self, trail: Trail) -> bool:
        return self.nodes == len(trail.nodes)

    @property
    def is_endless(self) -> bool:
        return bool(self.point.status[0] == Status.UNBOUNDED)


def ask(trail: Trail, is_needed: bool) -> Steps[Goal]:
    """If the goal is a true gain, it is then `trail.ahead`."""
    terrain, chart, solve = trail.terrain, trail.chart, trail.terrain.solve
    scale = chart.units(trail.last.f[0])
    point = yield from minimum(trail.last, trail.gains, scale, chart.eps, solve.bounds, is_needed)
    if not point.is_usable[0] and trail.ahead and _is_tied(trail, point, trail.ahead):
        point = trail.ahead  # It has drifted among the minimisers that the last goal is one of.
    is_shown = point.is_usable[0] and ends.has_logarithms(point, trail.seed, chart, solve.dtype)
    is_ahead = is_shown and trail.is_beaten_by(point)
    if is_ahead and terrain.covers is not None and trail.advance(point) > _NEARBY:
        is_ahead = not terrain.covers(point.f)
    trail.strays, trail.ahead = trail.strays.then(trail.ahead), point if is_ahead else solve.none
    terrain.survey()
    is_limited = yield from _meets_limit(trail, point, scale)
    return Goal(point, len(trail.nodes), chart, bool(is_shown), is_limited)


def _meets_limit(trail: Trail, point: Points, scale: np.ndarray) -> Steps[bool]:
    """An endless tail may level off short of the limit, as 1/x does of 0. So it is followed on."""
    axes, gains = trail.chart.axes, trail.gains
    if not ends.can_pass(gains, axes):
        return False
    if point.status[0] != Status.UNBOUNDED:
        return True
    for _ in range(_PURSUITS):
        if not ends.has_passed(point.f[0], gains, axes):
            point = yield Aims.beside(point, 1.0 * gains, scale)
    return ends.has_passed(point.f[0], gains, axes)


def is_due(trail: Trail, goal: Goal | None, reach: float) -> bool:
    """Whether to ask, as the end may lie within `reach`."""
    if goal is not None and goal.is_fresh(trail):
        return False
    if trail.corner:
        return True
    if goal is None:  # The weight of the loss is about to run out, or all that is known.
        nodes = trail.nodes.take(slice(-2, None))
        shares = trail.chart.weights(nodes) @ ~trail.gains
        places = trail.place(trail.chart(nodes.f))
        is_levelling = (shares[0] - shares[-1]) * reach > shares[-1] * np.ptp(places)
        return bool(is_levelling or trail.place(trail.offset(trail.terrain.known)).max() < reach)
    if not trail.ahead or trail.advance(trail.ahead) > reach:
        return False
    # One that was found from afar may be on another branch, or only weakly optimal.
    is_rescaled = np.ptp(np.log(trail.chart.scale / goal.chart.scale)) > np.log(_RESCALED)
    return not trail.is_beaten_by(trail.ahead) or (is_rescaled and not goal.point.is_sole[0])


def arrive(trail: Trail, goal: Goal, reach: float) -> End | None:
    """End at the goal, if that is within `reach`, or is no gain."""
    if trail.ahead and trail.advance(trail.ahead) <= reach:
        return _take(trail) if trail.error(trail.ahead, reach) < np.inf else None
    if not (goal.is_fresh(trail) and goal.is_shown) or trail.is_beaten_by(goal.point):
        return None
    change = trail.offset(goal.point.f[0])
    if np.abs(change).max() < _SAME and change[trail.gains].sum() <= 0:
        trail.nodes = trail.nodes.put(slice(-1, None), goal.point)
    return End(Reason.MINIMUM)


def _take(trail: Trail) -> End:
    node, trail.ahead = trail.ahead, trail.terrain.solve.none
    trail.extend(node)
    return End(Reason.COVERED if trail.is_covered else Reason.MINIMUM)


def is_out_of_reach(trail: Trail, goal: Goal) -> bool:
    """Whether the goal failed far away, and nothing but a cut will end the walk."""
    axes = trail.chart.axes
    is_led_on = goal.is_limited or ends.is_before(trail.last.f[0], trail.gains, axes)
    if is_led_on or axes.logs.any() or not _has_failed(trail, goal):
        return False
    return goal.is_endless or not 0 < trail.advance(goal.point) < _IN_SIGHT


def _has_failed(trail: Trail, goal: Goal) -> bool:
    return not (goal.point.is_usable[0] or _is_beside(trail, goal)) and trail.is_outermost


def is_at_cut(trail: Trail, goal: Goal) -> bool:
    if not is_out_of_reach(trail, goal) or len(trail.nodes) == 1:
        return False
    fall = -trail.offset(goal.point.f[0])[trail.gains].min()
    size = max(np.linalg.norm(x) for x in (trail.terrain.solve.start, *trail.nodes.x[:2]))
    is_far = fall > _BOTTOMLESS and np.linalg.norm(trail.last.x - trail.seed.x) > _FAR * size
    # A tail may flatten too slowly for the ranges, which grow with it. The first ones then serve.
    is_slow = trail.trade_off(chart=goal.chart) < CUT**2 and trail.trade_off() > NO_LOSS
    return bool(is_far or is_slow or trail.trade_off() <= _ABOUT * CUT)


def _is_tied(trail: Trail, point: Points, other: Points) -> bool:
    gains = ((point.f - other.f) / trail.chart.units(other.f))[0, trail.gains]
    return bool(np.abs(gains).max() < promised_accuracy(trail.terrain.solve.dtype))


def _is_beside(trail: Trail, goal: Goal) -> bool:
    """Or as good. A solve that fails among equal minimisers may drift far."""
    change = (goal.point.f - trail.last.f) / trail.chart.units(trail.last.f)
    is_near = np.abs(change).max() < NO_LOSS
    return bool(is_near or _is_tied(trail, goal.point, trail.last)) and not goal.is_endless


def _is_reached(trail: Trail, goal: Goal) -> bool:
    """A solve that fails where it began shows an end only if the front is level there."""
    return _is_beside(trail, goal) and (not goal.is_fresh(trail) or trail.trade_off() < NO_LOSS)


def failure(goal: Goal, status: int) -> End:
    return End(Reason.ENDLESS if goal.is_endless else Reason.FAILURE, int(status))


def give_up(trail: Trail, goal: Goal | None, fault: int, reach: float) -> Steps[End]:
    """Why no step gets any farther. `fault` is the last one's status."""
    terrain, axes = trail.terrain, trail.chart.axes
    if fault and trail.is_witnessed:
        return End(Reason.WITNESSED)
    is_reached = goal is not None and _is_reached(trail, goal)
    # Only an objective's own minimum is worth the rescue. A cover grows into a corner by itself.
    is_last_hope = bool(fault) and trail.is_outermost and not is_reached and sum(trail.gains) == 1
    if goal is None or is_last_hope or not goal.is_fresh(trail):
        goal = yield from ask(trail, terrain.is_needed or is_last_hope)
    if end := arrive(trail, goal, reach):
        return end
    # Points between the two may yet be solved, and will show it if they cannot.
    is_alone = terrain.covers is None and trail.barrier is None
    if trail.ahead and is_alone and ends.supports(trail.last, trail.ahead)[0]:
        return _take(trail)

    if axes.logs.any() and not trail.ahead and len(trail.nodes) > 1:
        if goal.is_endless or ends.has_limit_ahead(trail.last.f[0], trail.gains, axes):
            return failure(goal, fault or ends.BLURRED)
        # Toward a zero, other failures come once nothing is left that a linear axis would show.
        left, whole = np.abs(goal.point.f - trail.last.then(trail.seed).f) @ trail.gains
        is_blurred = fault == ends.BLURRED and not trail.is_far_from(goal.point.f)
        if is_blurred or (trail.corner and not fault) or left < NO_LOSS * whole:
            return End(Reason.RESOLUTION)
    if not trail.ahead and (is_reached or _is_reached(trail, goal)):
        return End(Reason.MINIMUM)
    if not fault and terrain.is_needed and not axes.logs.any() and _has_failed(trail, goal):
        fault = int(goal.point.status[0])
    return failure(goal, fault) if fault else End(Reason.FOLD)
