"""Among the minimisers of some objectives, find one that is best in the others."""

import numpy as np

from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.ranges import rescale
from jaxpareto._placement.even.solver import FIRM_GRIP, Solver, leaning
from jaxpareto._result.status import Status

_LADDERS = {"double": [1e-2, 1e-4, 1e-6], "single": [3e-2, 1e-3]}  # As low as precision allows.
_DOUBLE = 1e-10  # An eps below this is double precision.
_TIE_ROUNDS, _RESCALED = 3, 10  # Ties are broken again if the ranges' ratio moved by this factor.
_DRIFT_LOSS, _DRIFT_GAIN = 5, 1e-3  # In last shares: to lose this much, at this rate, is drift.
_TIE_SLACK = 1e3  # A share s costs a smooth minimum about s². This many times more is another.
_BESIDE = 1 / 3  # As a power of the precision, in ranges: how near to a corner is as good as on it.


def tie_breaks(solver: Solver) -> list[float]:
    """Falling shares for the other objectives."""
    return _LADDERS["double" if solver.eps < _DOUBLE else "single"]


def descend_ladder(
    solver: Solver, objectives: np.ndarray, points: Found, shares: list[float]
) -> Found:
    """Minimise the marked `objectives` of each row, while the others' share falls."""
    for share in shares:
        moved = solver.solve(leaning(objectives, share), points.x, near=points)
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
    sharpness = FIRM_GRIP / solver.eps**_BESIDE
    return solver.solve(np.ones_like(target), x, near=near, target=target, sharpness=sharpness)


def break_ties(solver: Solver, ends: Found, finite: np.ndarray) -> Found:
    """Of an objective's minimisers, take the one that is best in the other objectives."""
    shares, own = tie_breaks(solver), np.eye(len(finite), dtype=bool)[finite]
    for _ in range(_TIE_ROUNDS * finite.any()):
        near = ends.take(finite)
        tilted_end = descend_ladder(solver, own, near, shares)
        moved = descend_ladder(solver, own, tilted_end, [0.0])
        # That last solve can drift among equal minimisers, and lose much for no gain.
        change = (moved.f - tilted_end.f) / solver.scale
        gain, loss = -change[own], change.max(axis=1)
        drifted = (loss > _DRIFT_LOSS * shares[-1]) & (gain < _DRIFT_GAIN * shares[-1] * loss)
        moved = moved.unless(drifted, tilted_end)
        # And on a concave front, the others' share can carry the point to another minimum.
        slack = _TIE_SLACK * shares[-1] ** 2 * solver.scale[finite] + moved.blur + near.blur
        moved = moved.unless((moved.f - near.f)[own] > slack, near)
        ends = ends.put(finite, moved)
        if rescale(solver, ends) < np.log(_RESCALED):
            break
    return ends
