"""Minimise some objectives alone, and of their minimisers find one that is best in the others."""

import numpy as np

from jaxpareto._corrector.judge import Findings
from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.points import Aims, Points, Steps, normalised
from jaxpareto._result.status import Status

# Falling shares for the other objectives, as low as each precision allows.
_DOUBLE_LADDER, _SINGLE_LADDER = (1e-2, 1e-4, 1e-6), (3e-2, 1e-3)
_DRIFT_LOSS, _DRIFT_GAIN = 5, 1e-3  # In last shares: to lose this much, at this rate, is drift.
_TIE_SLACK = 1e3  # A share s costs a smooth minimum about s². This many times more is another.
_SOARED = 1e3  # In scales. Only a loss this large can be that of a pole.
_POLE_FALL = 0.5  # To lose this share of such a loss by rounding x shows a pole.


def minimum(
    near: Points, gains: np.ndarray, scale: np.ndarray, eps: float, bounds: Values, is_needed: bool
) -> Steps[Points]:
    """Of the objectives that `gains` marks, from the one point `near`. It may have failed."""

    def leaning(start: Points, share: float) -> Aims:
        return Aims.beside(start, np.where(gains, 1, share), scale, is_needed=is_needed)

    found = yield leaning(near, 0)
    if not found.is_usable[0]:
        return found
    if (yield from _is_on_pole(near, found, scale, eps, bounds)):
        return found.failed(Findings(is_endless=np.True_))
    if found.is_sole[0]:
        return found

    # Ties are broken by a share for the others that falls to zero.
    ladder = _DOUBLE_LADDER if eps < np.finfo(np.float32).eps else _SINGLE_LADDER
    tilted = near if near.is_usable[0] else found
    own = normalised(near.weights * scale)[0, ~gains].sum()
    for share in (each for each in ladder if not each > own or each == ladder[-1]):
        moved = yield leaning(tilted, share)
        tilted = moved if moved.is_usable[0] else tilted
    change = ((moved.f - found.f) / scale)[0]
    if moved.status[0] == Status.UNBOUNDED and change.max() < -_DRIFT_GAIN * change.min():
        return moved  # An objective falls for free, so each of the ties is dominated.
    moved = yield leaning(tilted, 0)
    # That last solve can drift among equal minimisers, and lose much for no gain.
    change = ((moved.f - tilted.f) / scale)[0]
    gain, loss = -change[gains].sum(), change.max()
    is_slight = gain < _DRIFT_GAIN * ladder[-1] * loss + moved.blur[0] / (moved.weights[0] @ scale)
    has_drifted = loss > _DRIFT_LOSS * ladder[-1] and is_slight
    moved = tilted if has_drifted or not moved.is_usable[0] else moved
    # And on a concave front, the others' share can carry the point to another minimum.
    weights = found.weights[0]
    slack = _TIE_SLACK * ladder[-1] ** 2 * (weights @ scale) + found.blur[0]
    return found if weights @ (moved.f - found.f)[0] > slack else moved


def _is_on_pole(
    near: Points, end: Points, scale: np.ndarray, eps: float, bounds: Values
) -> Steps[bool]:
    """An end at which another objective has a pole, as for x against 1/x, lies at infinity too.

    The solve stops just short of it. There, a change in x too small to matter changes everything.
    """
    rounded, loss = end.x, end.f - near.f
    for edge in (0.0, *(bounds or ())):
        rounded = np.where(np.abs(end.x - edge) < eps**0.5 * np.abs(near.x - edge), edge, rounded)
    if np.all(rounded == end.x) or not np.any(has_soared := loss > _SOARED * scale):
        return False
    beside = yield Aims.beside(near, end.weights, 1, x=rounded, budget=0)
    return bool(np.any(has_soared & (end.f - beside.f > _POLE_FALL * loss)))
