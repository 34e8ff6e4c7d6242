"""End a front short of an objective's infimum, when that cannot be reached."""

import numpy as np

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.ranges import rescale
from jaxpareto._placement.even.solver import FIRM_GRIP, TRIAL_STEPS, Solver, leaning
from jaxpareto._result.status import Status

CUT = 1e-3  # The trade-off, in scaled objectives, at which an endless front is cut.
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


def cut_short(solver: Solver, ends: Found, minima: Found) -> tuple[Found, np.ndarray]:
    """Move the `ends` whose `minima` failed. Also marks those that lose a part of the front."""
    has_failed, is_endless = ~minima.usable, minima.status == Status.UNBOUNDED
    seen = [np.asarray(solver.problem.start), *minima.x[minima.usable]]
    reach = _REACH * np.linalg.norm(seen, axis=1).max()
    falls = is_endless & (np.diag(ends.f - minima.f) > _BOTTOMLESS * solver.scale) & (reach > 0)
    for objective in np.flatnonzero(falls).tolist():
        reached = _walk(solver, objective, ends.take([objective]), reach)
        ends = ends.put(np.arange(len(ends)) == objective, reached)
    if (has_failed & ~falls).any():
        ends = _cut(solver, ends, has_failed & ~falls, minima)
    # An end with an infinite slope has no stationary point, though the front is finite.
    beyond = np.max(np.abs(minima.f - ends.f) / solver.scale, axis=1)
    return ends, has_failed & (is_endless | ~(beyond < _NO_LOSS))


def _cut(solver: Solver, ends: Found, endless: np.ndarray, minima: Found) -> Found:
    """Move the `endless` ends to where the trade-off is `CUT`, in the ranges that they then span.

    If there is no such place, it keeps the first guess at the ranges.
    """
    m, first = len(endless), None
    for _ in range(_CUT_ROUNDS):
        weights, near = leaning(np.eye(m)[endless], CUT), ends.take(endless)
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
        target, sharpness = near.f - gain * axis * solver.scale, FIRM_GRIP / gain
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
        weights = leaning(np.eye(m)[[objective]], CUT)
        return solver.solve(weights, near.x, near=near, target=near.f, sharpness=_ONWARD_SHARPNESS)
    shares = np.array(_WAYPOINTS)[:, None]
    targets, starts = (a + shares * (b - a) for a, b in [(near.f, failed.f), (near.x, failed.x)])
    distances = np.linalg.norm((targets - near.f) / solver.scale, axis=1)
    tried = solver.solve(
        np.ones((len(shares), m)), starts, near=near.take([0] * len(shares)), target=targets,
        sharpness=FIRM_GRIP / (distances + solver.eps), budget=TRIAL_STEPS,
    )  # fmt: skip
    tried = near.then(tried.take(tried.usable))
    return tried.take([np.argmin(tried.f[:, objective])])
