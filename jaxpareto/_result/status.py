"""Why a point stopped."""

from enum import IntEnum


class Status(IntEnum):
    """Why a point stopped. `Front.status` holds these as integers."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    SADDLE = 5
    INFEASIBLE = 6
    IMPRECISE = 7
    APPROXIMATE = 8  # A usable design whose optimality was not checked. No judge has seen it.


USABLE = Status.CONVERGED, Status.APPROXIMATE


class ConvergenceWarning(UserWarning):
    """Some points of a front did not converge, or the front is not whole."""
