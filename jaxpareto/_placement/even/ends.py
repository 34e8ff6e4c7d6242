"""Find the ends of a front, and with them the ranges that scale the objectives."""

from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver, normalised
from jaxpareto._placement.search.niches import ranges_of, tilted
from jaxpareto._placement.search.sampler import Samples
from jaxpareto._result.status import Status

CUT = 1e-3  # The trade-off, in scaled objectives, at which an endless front is cut.
TRIAL_STEPS = 40  # For a search that may well lead nowhere.
_ROUNDING = 16  # An objective's rounding error, in units of eps times its value.
_FALLING_SHARPNESS = 4.0  # Enough to hold the centre in line with x0 where the sum has no minimum.

_SAME_MINIMUM = 1e-6  # Values closer than this share of the objective's range are one minimum.
LEAD_SHARPNESS = 100.0  # Holds a point within a few spacings of where it is, so on its own piece.
_TILT = 1e-3  # The share of the other objectives in choosing the sample nearest to an end.
_POLE_RISE = 1e3  # In eps times the value. A smaller rise from the centre may be rounding.
_POLE_FALL = 0.5  # To lose this share of that rise by rounding x shows a pole.

_CUT_ROUNDS = 8  # A cut changes the ranges, which move the cut, perhaps for ever.
_SETTLED = 0.05  # A change this small in the log of the ranges hardly moves the cut.
_SETTLING = 0.5  # A larger one in the last round means that the ranges run away.
_BOTTOMLESS = 1e6  # An objective that fell by this many ranges has no lower bound.
_REACH = 4  # It is followed for this many times the size of x at x0 and at the other ends.
_NEAR_REACH = 2  # The reach is only a rule of thumb, so within this factor of it will do.
_LEAP = 30  # The most by which one try on the way there may lengthen or shorten the next.
_NO_LOSS = 10 * CUT  # Scaled. A cut this near to where the search stopped loses nothing to report.
_ONWARD_SHARPNESS = 2.0  # With the weights of a cut, so soft an aim goes a few ranges on.
_WAYPOINTS = 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01  # To a failed end. Its trouble may start early.
_WAYPOINT_GRIP = 16  # Sharpness times distance: firm, or the solve would slide on to that end.

_BESIDE = 1 / 3  # As a power of the precision, in ranges: how near to a corner is as good as on it.

_LADDERS = {"double": [1e-2, 1e-4, 1e-6], "single": [3e-2, 1e-3]}  # As low as precision allows.
_DOUBLE = 1e-10  # An eps below this is double precision.
_TIE_ROUNDS, _RESCALED = 3, 10  # Ties are broken again if the ranges' ratio moved by this factor.
_DRIFT_LOSS, _DRIFT_GAIN = 5, 1e-3  # In last shares: to lose this much, at this rate, is drift.
_TIE_SLACK = 1e3  # A share s costs a smooth minimum about s². This many times more is another.


class Ends(NamedTuple):
    points: Found  # One for each objective. If none is usable, they tell why.
    others: Found  # Further points of the front that turned up.
    cut: np.ndarray  # Whether each end falls short of its objective's infimum.
    status: np.ndarray  # Of the search for each objective's minimum.
    is_open: np.ndarray  # Whether the front goes on beyond each end.


def find_ends(solver: Solver, known: Found | None, leads: Samples | None) -> Ends:
    """From `known` points, or else from x0 and from any `leads`. Also sets the solver's scale."""
    m, start = len(solver.scale), np.asarray(solver.problem.start)
    seen = [each.f for each in (known, leads) if each is not None]
    extent = ranges_of(np.vstack(seen)) if seen else np.zeros(m)
    # Past two objectives the ends may span little of the front.
    solver.scale, solver.least_scale = np.where(extent > 0, extent, solver.scale), extent * (m > 2)
    minima, centre = _from_start(solver, leads) if known is None else _from_known(solver, known)
    # A minimiser that was tie-broken before, and has no flat direction now, needs no more.
    is_settled = minima.is_sole & (known is not None and not solver.problem.kinks)
    if leads is not None:  # They will show it if an end that failed has left anything out.
        minima = _or_near_leads(solver, minima, leads, known)
    others = centre if known is None else known
    minima = _disown_poles(solver, minima, centre)
    known = minima.then(others)
    if not known.usable.any():
        none = np.zeros(m, bool)
        return Ends(minima, others.take([]), none, minima.status, none)

    known = known.take(known.usable)
    ends = minima.unless(~minima.usable, known.take(np.argmin(known.f, axis=0)))
    rescale(solver, ends.then(centre.take(centre.usable)))
    cut = ~minima.usable
    if cut.any():
        falls = (minima.status == Status.UNBOUNDED) & (
            np.diag(ends.f - minima.f) > _BOTTOMLESS * solver.scale
        )
        falls &= (
            reach := _REACH * np.linalg.norm([start, *minima.x[minima.usable]], axis=1).max()
        ) > 0
        for objective in np.flatnonzero(falls).tolist():
            ends = ends.put(
                np.arange(m) == objective, _walk(solver, objective, ends.take([objective]), reach)
            )
        if (cut & ~falls).any():
            ends = _cut(solver, ends, cut & ~falls, minima)
        # An end with an infinite slope has no stationary point, though the front is finite.
        beyond = np.max(np.abs(minima.f - ends.f) / solver.scale, axis=1)
        cut &= (minima.status == Status.UNBOUNDED) | ~(beyond < _NO_LOSS)
    ends = _break_ties(solver, ends, ~cut & ~is_settled)
    rescale(solver, ends)
    return Ends(ends, others.take(others.usable), cut, minima.status, cut)


def resolution(solver: Solver, points: Found) -> np.ndarray:
    """Each objective's error at its own end. The first rows of `points` are the ends."""
    return points.blur[: len(solver.scale)] + _ROUNDING * solver.eps * np.abs(points.f.diagonal())


def rescale(solver: Solver, points: Found) -> float:
    """Scale by the ranges of `points`. Returns the change in the log of the scales' ratios."""
    ranges, before = np.maximum(np.ptp(points.f, axis=0), solver.least_scale), solver.scale
    solver.scale = np.where(ranges > resolution(solver, points), ranges, solver.scale)
    solver.seen = np.max(np.abs(points.x), axis=0)
    return float(np.ptp(np.log(solver.scale / before)))


def _from_start(solver: Solver, leads: Samples | None) -> tuple[Found, Found]:
    """Each objective's minimum, and a point between them."""
    m, start = len(solver.scale), np.asarray(solver.problem.start)
    axes, even, has_leads = np.eye(m), np.ones((1, m)), leads is not None
    at_start = solver.solve(axes, start, budget=0)
    if leads is None:
        solver.scale = np.where(
            np.isfinite(at_start.swing) & (at_start.swing > 0), at_start.swing, 1
        )
    if solver.job.first_guess is not None:
        start, work = solver.runner.first_guess(normalised(1 / solver.scale).astype(solver.dtype))
        solver.work = solver.work.plus(**work._asdict())

    centre = solver.solve(even, start, is_long_shot=has_leads)
    if centre.status[0] == Status.UNBOUNDED:  # A maximum is bounded unless all objectives fall.
        centre = solver.solve(even, start, target=at_start.f[:1], sharpness=_FALLING_SHARPNESS)
    minima = solver.solve(axes, start, budget=TRIAL_STEPS, is_long_shot=has_leads)
    if leads is not None:
        return _or_from_leads(solver, minima, leads), centre
    if (slow := minima.status == Status.MAX_STEPS).any():
        minima = minima.put(slow, solver.solve(axes[slow], minima.x[slow], y=minima.y[slow]))
    return minima, centre


def _or_from_leads(solver: Solver, minima: Found, leads: Samples) -> Found:
    """Of equally good branches, the one that x0 leads to is kept."""
    best = leads.take(_best_for_each(leads.f, solver.scale, _TILT))
    lead = np.sum(tilted((minima.f - best.f) / solver.scale) * np.eye(len(minima)), axis=1)
    if (rows := ~minima.usable | (lead > _SAME_MINIMUM)).any():
        found = solver.solve(np.eye(len(rows))[rows], best.x[rows])
        minima = minima.put(rows, found)
    return minima


def _or_near_leads(solver: Solver, minima: Found, leads: Samples, known: Found | None) -> Found:
    """In place of an end that failed, the best point known, or one beside the best sample."""
    if not (rows := ~minima.usable).any():
        return minima
    if known is not None:
        return minima.unless(
            rows, known.take(_best_for_each(known.f, solver.scale, solver.eps**0.5))
        )
    best = leads.take(_best_for_each(leads.f, solver.scale, _TILT)[rows])
    found = solver.solve(np.ones_like(best.f), best.x, target=best.f, sharpness=LEAD_SHARPNESS)
    return minima.put(rows, found)


def _from_known(solver: Solver, known: Found) -> tuple[Found, Found]:
    best = known.take(_best_for_each(known.f, solver.scale, solver.eps**0.5))
    solver.seen = np.max(np.abs(best.x), axis=0)
    worst = np.max((known.f - best.f.diagonal()) / solver.scale, axis=1)
    minima = solver.solve(np.eye(len(best)), best.x, near=best)
    # A weight of zero times an infinite slope is NaN, though the point is sound.
    return minima.unless(minima.status == Status.NOT_FINITE, best), known.take([np.argmin(worst)])


def _best_for_each(f: np.ndarray, scale: np.ndarray, tilt: float) -> np.ndarray:
    return np.argmin(f / scale + tilt * np.sum(f / scale, axis=1, keepdims=True), axis=0)


def _disown_poles(solver: Solver, minima: Found, centre: Found) -> Found:
    """An end at which another objective has a pole, as for x against 1/x, lies at infinity too.

    The search stops just short of it. There, a change in x too small to matter changes everything.
    """
    if not centre.usable[0]:
        return minima
    rounded = minima.x
    for edge in (0.0, *(solver.problem.bounds or ())):
        is_beside = np.abs(minima.x - edge) < solver.eps**0.5 * np.abs(centre.x - edge)
        rounded = np.where(is_beside, edge, rounded)
    suspect = minima.usable & np.any(rounded != minima.x, axis=1)
    if not suspect.any():
        return minima
    ends, near = minima.take(suspect), centre.take([0] * suspect.sum())
    beside = solver.solve(np.eye(len(suspect))[suspect], rounded[suspect], near=near, budget=0)
    rise = ends.f - centre.f
    is_real = rise > _POLE_RISE * solver.eps * np.abs(centre.f)
    fell = is_real & (ends.f - beside.f > _POLE_FALL * rise)
    return minima.put(suspect, ends.failed(fell.any(axis=1), Status.UNBOUNDED))


def _leaning(objectives: np.ndarray, share: float) -> np.ndarray:
    """Rows of weights that give the objectives outside each row only a small `share`."""
    return np.where(objectives, 1.0, share)


def _cut(solver: Solver, ends: Found, endless: np.ndarray, minima: Found) -> Found:
    """Move the `endless` ends to where the trade-off is `CUT`, in the ranges that they then span.

    If there is no such place, it keeps the first guess at the ranges.
    """
    m, first = len(endless), None
    for _ in range(_CUT_ROUNDS):
        weights, near = _leaning(np.eye(m)[endless], CUT), ends.take(endless)
        moved = solver.solve(weights, near.x, near=near)
        failed = not moved.usable.all()
        if failed and first is None:
            for row in np.flatnonzero(~moved.usable):
                objective = np.flatnonzero(endless)[row]
                reached = _approach(solver, objective, near.take([row]), minima.take([objective]))
                moved = moved.put(np.arange(len(moved)) == row, reached)
        moved = near.unless(moved.usable, moved)
        ends = ends.put(endless, moved)
        first, change = ends if first is None else first, rescale(solver, ends)
        if failed:
            break
        if change < _SETTLED:
            return ends
    assert first is not None
    is_settling = not failed and change < _SETTLING
    rescale(solver, ends if is_settling else first)
    return ends if is_settling else first


def _walk(solver: Solver, objective: int, near: Found, reach: float) -> Found:
    """The point about `reach` from `near` in x, on the way down a bottomless objective."""
    best, axis, gain = near, np.eye(len(solver.scale))[objective], 1.0
    for _ in range(_CUT_ROUNDS):
        target, sharpness = near.f - gain * axis * solver.scale, _WAYPOINT_GRIP / gain
        found = solver.solve(
            np.ones_like(near.f), best.x, near=best, target=target, sharpness=sharpness
        )
        shortfall = (
            reach / (np.linalg.norm(found.x - near.x) + solver.eps * reach)
            if found.usable[0]
            else 0
        )
        best, gain = best.unless(found.usable, found), gain * np.clip(shortfall, 1 / _LEAP, _LEAP)
        if 1 / _NEAR_REACH < shortfall < _NEAR_REACH:
            break
    return best


def _approach(solver: Solver, objective: int, near: Found, failed: Found) -> Found:
    """The farthest point that can be solved on the way from `near` to a `failed` end."""
    m = len(solver.scale)
    if failed.status[0] == Status.UNBOUNDED or not np.isfinite(failed.f).all():
        weights = _leaning(np.eye(m)[[objective]], CUT)
        return solver.solve(weights, near.x, near=near, target=near.f, sharpness=_ONWARD_SHARPNESS)
    shares = np.array(_WAYPOINTS)[:, None]
    targets, starts = (a + shares * (b - a) for a, b in [(near.f, failed.f), (near.x, failed.x)])
    distances = np.linalg.norm((targets - near.f) / solver.scale, axis=1)
    tried = solver.solve(
        np.ones((len(shares), m)), starts, near=near.take([0] * len(shares)), target=targets,
        sharpness=_WAYPOINT_GRIP / (distances + solver.eps), budget=TRIAL_STEPS,
    )  # fmt: skip
    tried = near.then(tried.take(tried.usable))
    return tried.take([np.argmin(tried.f[:, objective])])


def tie_breaks(solver: Solver) -> list[float]:
    """Falling shares for the other objectives."""
    return _LADDERS["double" if solver.eps < _DOUBLE else "single"]


def descend_ladder(
    solver: Solver, objectives: np.ndarray, points: Found, shares: list[float]
) -> Found:
    """Minimise the marked `objectives` of each row, while the others' share falls."""
    for share in shares:
        moved = solver.solve(_leaning(objectives, share), points.x, near=points)
        points = points.unless(moved.usable, moved)
        if solver.is_frugal and (rows := moved.status == Status.STALLED).any():
            beside = _just_short(solver, points.take(rows), moved.take(rows))
            points = points.put(rows, points.take(rows).unless(beside.usable, beside))
    return points


def _just_short(solver: Solver, near: Found, stalled: Found) -> Found:
    """A corner may be too degenerate for the plain path, though the front beside it is not."""
    distances = np.linalg.norm((near.f - stalled.f) / solver.scale, axis=1, keepdims=True)
    share = np.minimum(solver.eps**_BESIDE / distances, 1)
    target, x = (b + share * (a - b) for a, b in [(near.f, stalled.f), (near.x, stalled.x)])
    sharpness = _WAYPOINT_GRIP / solver.eps**_BESIDE
    return solver.solve(np.ones_like(target), x, near=near, target=target, sharpness=sharpness)


def _break_ties(solver: Solver, ends: Found, finite: np.ndarray) -> Found:
    """Of an objective's minimisers, take the one that is best in the other objectives."""
    shares, own = tie_breaks(solver), np.eye(len(finite), dtype=bool)[finite]
    for _ in range(_TIE_ROUNDS * finite.any()):
        near = ends.take(finite)
        leaning = descend_ladder(solver, own, near, shares)
        moved = descend_ladder(solver, own, leaning, [0.0])
        # That last solve can drift among equal minimisers, and lose much for no gain.
        change = (moved.f - leaning.f) / solver.scale
        gain, loss = -change[own], change.max(axis=1)
        drifted = (loss > _DRIFT_LOSS * shares[-1]) & (gain < _DRIFT_GAIN * shares[-1] * loss)
        moved = moved.unless(drifted, leaning)
        # And on a concave front, the others' share can carry the point to another minimum.
        slack = _TIE_SLACK * shares[-1] ** 2 * solver.scale[finite] + moved.blur + near.blur
        moved = moved.unless((moved.f - near.f)[own] > slack, near)
        ends = ends.put(finite, moved)
        if rescale(solver, ends) < np.log(_RESCALED):
            break
    return ends


def seeds(solver: Solver, ends: Ends, with_corners: bool) -> Found:
    """The other known points, and past two objectives the corners where one is ignored."""
    m, found = len(ends.cut), ends.others
    shares = [CUT] if ends.is_open.any() else tie_breaks(solver)
    if m > 2 and with_corners:
        favoured, known = ~np.eye(m, dtype=bool), ends.points.then(found)
        if solver.is_frugal or len(found) > 1:
            best = known.take(np.argmin(known.f / solver.scale @ favoured, axis=0))
            found = found.then(descend_ladder(solver, favoured, best, shares))
        for start in (
            []
            if len(ends.others) > 1
            else [np.asarray(solver.problem.start), ends.points.x.mean(0)]
        ):
            corners = solver.solve(favoured + shares[0], start)
            if (rows := corners.usable).any():
                found = found.then(
                    descend_ladder(solver, favoured[rows], corners.take(rows), shares[1:])
                )
    beyond = found.f[:, ends.is_open] < ends.points.f.diagonal()[ends.is_open]
    return found.take(~beyond.any(axis=1))
