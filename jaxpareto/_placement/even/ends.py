"""Why a walk along the front ends, and the tests that tell."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxpareto._corrector.judge import Findings, status_of
from jaxpareto._numerics.precision import VALUE_ROUNDING, promised_accuracy
from jaxpareto._placement.even.chart import Axes, Chart
from jaxpareto._placement.even.points import Points

# The judge's statuses for a walk that runs out of steps, of progress, and of precision.
SPENT, STUCK, BLURRED = (
    int(status_of(findings))
    for findings in (Findings(), Findings(is_stuck=np.True_), Findings(is_imprecise=np.True_))
)
_DUST = 1e2  # In ulps of x's size. A move this short from zero is rounding error.
_MISESTIMATED = 3.0  # A variable's error may be this many times the estimate for x as a whole.
_BENT = 1e-3  # A chord may dip under a tangent by this share of its length, from their errors.
# On a log axis, a value's own error may be this share of it. While even a linear axis would show
# the value, a rough point is better than none.
_RESOLVED, _ROUGHLY = 1e-2, 0.25
_DECADE = 10.0  # A log axis goes on while this factor in one objective shows in the other.


class Reason(Enum):
    MINIMUM = auto()  # The objective that gains is at a local minimum.
    COVERED = auto()  # It joins another piece, or passes under one.
    FOLD = auto()  # The local optimum vanishes, so that a step lands on another branch.
    WITNESSED = auto()  # Solves beyond it fail, but the best samples end there too.
    LIMIT = auto()  # It leaves the ranges of `within`.
    RESOLUTION = auto()  # On a log axis, the precision resolves no more.
    ENDLESS = auto()  # It was cut, as the end lies at infinity.
    FAILURE = auto()  # Solves beyond it fail.


class End(NamedTuple):
    reason: Reason
    status: int = 0  # Of the solve that failed.

    @property
    def is_loss(self) -> bool:
        """Whether part of the front may be missing beyond it."""
        return self.reason in (Reason.ENDLESS, Reason.FAILURE)

    @property
    def is_open(self) -> bool:
        """Whether the front goes on beyond it, but is not wanted there."""
        return self.reason in (Reason.ENDLESS, Reason.LIMIT, Reason.RESOLUTION)


class Loss(NamedTuple):
    """An end beyond which part of the front may be missing."""

    end: End
    objective: int  # The one that would have gained, unless it `rises`.
    value: float  # Its value there.
    is_outer: bool  # If not, the front goes on after a hole.
    rises: bool = False


class NotPositiveError(Exception):
    """Holds the index of an objective on a log axis, and a value of it that has no logarithm."""


def gains_on(before: Points, after: Points, gains: np.ndarray, dtype: np.dtype) -> bool:
    """Whether the marked objectives fall from one point to the other by more than their errors."""
    weights, eps = np.maximum(before.weights[0], after.weights[0]) * gains, np.finfo(dtype).eps
    gain = weights @ (before.f[0] - after.f[0])
    # On a kink, a narrow band makes a point's swing huge, so the lesser one counts.
    dust = (_DUST * float(eps)) ** 2 * min(before.swing[0] or np.inf, after.swing[0])
    if not gain > VALUE_ROUNDING * eps * (weights @ np.abs(after.f[0])) + dust:
        return False
    # Across an active constraint, x's error changes the values in the first order, beyond `blur`.
    # An estimate may be far too large on a kink, but a usable point keeps the promise.
    moves, accuracy = np.abs(before.x - after.x), promised_accuracy(dtype)
    error = min(_MISESTIMATED * (before.error + after.error)[0], accuracy)
    if after.y.any() and np.all(moves <= error * np.abs(after.x)):
        return False
    size = max(np.abs(before.x).max(), np.abs(after.x).max())
    return bool(gain > after.blur[0] or moves.max() > accuracy * size)


def supports(first: Points, second: Points) -> np.ndarray:
    """Whether each point of a pair lies above the other's tangent, as on a convex front."""
    change, is_above = second.f - first.f, np.ones(len(first), bool)
    for point, sign in [(first, 1), (second, -1)]:
        terms = sign * point.weights * change
        is_above &= (terms + _BENT * np.abs(terms)).sum(axis=1) >= -point.blur
    return is_above


def has_logarithms(end: Points, inner: Points, chart: Chart, dtype: np.dtype) -> bool:
    """Whether an end's values are clear of the zero that an error in x would leave.

    At a smooth minimum that error counts as its square. Raises if a value is clearly negative.
    """
    logs, accuracy = chart.axes.logs, promised_accuracy(dtype)
    if not logs.any():
        return True
    signed, sizes = np.where(logs == 0, np.inf, logs * end.f[0]), np.abs(inner.f[0])
    if (is_wrong := signed < -accuracy * sizes - end.blur[0]).any():
        raise NotPositiveError(int(np.argmax(is_wrong)), float(signed[np.argmax(is_wrong)]))
    return bool(np.all(signed > accuracy ** (1 + end.is_sole[0]) * sizes))


def is_resolved(
    point: Points, gains: np.ndarray, chart: Chart, dtype: np.dtype, is_visible: bool
) -> bool:
    """On log axes: whether its gain stands clear of its error, and both sides of the trade show."""
    stakes = point.weights[0] * np.where(chart.axes.logs == 0, chart.scale, np.abs(point.f[0]))
    gain, loss = stakes[gains].sum(), stakes[~gains].sum()
    is_felt = _DECADE * min(gain, loss) > promised_accuracy(dtype) * max(gain, loss)
    is_clear = point.blur[0] < (_ROUGHLY if is_visible else _RESOLVED) * gain
    return bool(is_felt and is_clear and point.status[0] == 0)


def has_passed(f: np.ndarray, gains: np.ndarray, axes: Axes) -> bool:
    """Whether all that lies ahead of f is outside the limits."""
    return bool(np.all((f < axes.low)[gains]) or np.all((f > axes.high)[~gains]))


def is_before(f: np.ndarray, gains: np.ndarray, axes: Axes) -> bool:
    """Whether the wanted part begins ahead of f."""
    return bool(np.any(np.where(gains, f > axes.high, f < axes.low)))


def can_pass(gains: np.ndarray, axes: Axes) -> bool:
    """Whether there is a limit that could end the walk."""
    return has_passed(np.where(gains, -np.inf, np.inf), gains, axes)


def has_limit_ahead(f: np.ndarray, gains: np.ndarray, axes: Axes) -> bool:
    return is_before(f, gains, axes) or can_pass(gains, axes)
