"""The one function that gives a point its status. It sees numbers only, and never the problem.

As in LAPACK's expert drivers, a point must have both a small forward error and a small backward
error. A short Newton step alone proves nothing: near a pole or a hidden kink every step is short.
"""

from typing import NamedTuple

import numpy as np

from jaxpareto._numerics.arrays import Values, namespace
from jaxpareto._numerics.precision import MARGIN, SHORT, WORST
from jaxpareto._result.status import Status

PATIENCE = 3  # So many fruitless steps are no accident.
AT_REST = 1e2  # Steps that go back and forth by fewer tolerances leave x as good as can be.
HIDDEN_NOISE = 30  # Terms that cancel inside a function can make its noise this much larger.


class Errors(NamedTuple):
    """The defaults are those of a strict minimum that is known exactly."""

    forward: Values = 0.0  # The Newton step over the tolerance, for the worst variable.
    step: Values = 0.0  # The Newton step's length, as a share of x's.
    backward: Values = 0.0  # The KKT residual over what is allowed beside the terms that cancel.
    noise: Values = np.inf  # The KKT residual over its own rounding error.
    rounding: Values = 0.0  # The error in x that rounding could hide, as a share of x.
    curvature: Values = 1.0  # The sign of the least. Zero if second derivatives cannot tell.
    residual: Values = 0.0  # The KKT residual in the user's units.

    @property
    def is_noise(self) -> Values:
        """Whether rounding alone could explain the step."""
        return (self.step <= HIDDEN_NOISE * self.rounding) & (self.step <= MARGIN * WORST)


class Trend(NamedTuple):
    """What the steps so far show."""

    stagnant: Values = 0.0  # How many went back and forth, or nowhere, without shrinking.
    is_converging: Values = np.True_  # Whether the last one is a fair estimate of the error.
    is_near: Values = np.True_  # Whether it is too short to be on the way down an endless slope.
    is_level: Values = np.False_  # Whether no curvature here means that nothing nearby is lower.
    is_spent: Values = np.False_  # Whether no more are allowed.
    is_finite: Values = np.True_  # Whether the functions are, anywhere that was tried.


class Findings(NamedTuple):
    """What safeguards have shown. Without them, a failure has no proven cause."""

    is_stuck: Values = np.False_  # No step can help.
    is_diverging: Values = np.False_  # Steps lead outward and do not shrink.
    is_endless: Values = np.False_  # And nothing rises ahead of them.
    is_infeasible: Values = np.False_  # No step nearby lessens a clear violation.
    has_lower_point: Values = np.False_  # One was seen beside a stationary point.
    is_imprecise: Values = np.False_  # Rounding hides something that is really there.


class Verdict(NamedTuple):
    status: Values
    is_over: Values  # Whether more Newton steps are of no use. Until then, the status is a guess.
    has_arrived: Values  # Whether only the backward error can still keep it from being critical.
    is_critical: Values  # Whether it is stationary, even if a tolerance is out of reach.
    is_usable: Values  # Whether it is also a minimiser.


def judge(errors: Errors, trend: Trend, findings: Findings | None, tol: Values | None) -> Verdict:
    """On NumPy's numbers it compiles nothing."""
    is_stalled, is_short = trend.stagnant >= PATIENCE, errors.step <= SHORT
    is_determined = errors.rounding <= WORST

    # Forward error: x is as accurate as promised, or as rounding lets it be.
    is_settled = (errors.forward <= 1) & trend.is_converging
    is_rounding = (errors.noise <= 1) | is_stalled & (errors.noise <= HIDDEN_NOISE)
    is_settled |= is_rounding & (is_short | (errors.curvature <= 0) | (errors.rounding > WORST))
    is_settled |= is_stalled & ((errors.forward < AT_REST) | errors.is_noise)
    has_arrived = is_settled
    if tol is not None:  # It need only be near, if the residual is as small as was asked.
        has_arrived |= (errors.residual <= tol) & is_short & (trend.is_near | is_stalled)
    if findings is not None:
        has_arrived &= ~findings.is_diverging
        is_stalled |= findings.is_stuck

    # Backward error: the forces on x balance, and the constraints hold.
    is_critical = has_arrived & (errors.backward <= 1) & trend.is_finite
    is_stationary = is_critical if tol is None else is_critical & (errors.residual <= tol)

    # Curvature and rounding: it is a minimum, and the only one nearby or one of equals.
    is_minimum = (errors.curvature > 0) | (errors.curvature == 0) & trend.is_level
    is_usable = is_critical & is_minimum & is_determined

    is_over = is_stationary | is_stalled | trend.is_spent | ~trend.is_finite
    reasons = [(is_stationary & is_usable, Status.CONVERGED), (~trend.is_finite, Status.NOT_FINITE)]
    if findings is not None:
        is_over |= findings.is_endless
        reasons += [
            (is_stationary & (errors.curvature < 0) & findings.has_lower_point, Status.SADDLE),
            (findings.is_endless, Status.UNBOUNDED),
            (findings.is_imprecise, Status.IMPRECISE),
            (findings.is_infeasible & ~is_stationary, Status.INFEASIBLE),
        ]
    if tol is not None:
        reasons.append((is_usable & is_stalled, Status.IMPRECISE))
    reasons.append((is_stationary | is_stalled, Status.STALLED))
    status: Values = np.int32(Status.MAX_STEPS)
    for holds, reason in reversed(reasons):  # The first that holds is the one given.
        status = namespace((holds, status)).where(holds, np.int32(reason), status)
    return Verdict(status, is_over, has_arrived, is_critical, is_usable)


def status_of(findings: Findings, is_finite: Values = np.True_) -> Values:
    """Of a point that has no small errors to show."""
    errors = Errors(forward=np.inf, step=np.inf)
    return judge(errors, Trend(is_finite=is_finite), findings, None).status
