"""Tell the user of an eager call what went wrong, and what to try."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpareto._api.notes import Failure
from jaxpareto._continuation.job import Settings
from jaxpareto._numerics.arrays import is_traced, working_dtype
from jaxpareto._result.columns import flat_variables
from jaxpareto._result.front import Front
from jaxpareto._result.status import ConvergenceWarning, Status

_EXAMINED = 4  # Points that are looked into for a cause. Each costs a few evaluations.
_ADVICE = {
    Status.MAX_STEPS: "ran out of steps: raise max_steps, or start nearer",
    Status.STALLED: "stalled, as no step made progress: rescale the variables, or try another x0",
    Status.NOT_FINITE: "met NaN or infinity: add bounds that keep x where all is defined",
    Status.UNBOUNDED: (
        "are unbounded, with no minimiser at those weights: leave out zero weights, or add bounds"
    ),
    Status.SADDLE: "ended at a saddle or a maximum: try another x0",
    Status.IMPRECISE: (
        "are beyond this precision: rounding could leave x over 1% off, or keeps it from tol"
    ),
    Status.INFEASIBLE: (
        "are infeasible, at least near x0: check that the constraints can all hold, or start nearer"
    ),
}
_FOR_TARGETS = {
    Status.INFEASIBLE: (
        "are infeasible, at least near x0: their targets cannot be reached within the constraints. "
        "A call with points= shows what is attainable"
    ),
    Status.UNBOUNDED: "are unbounded, with no optimum under those targets: add bounds",
}
_IN_FLOAT32 = (
    "JAX is in float32. float64 has nine more digits, enough for condition numbers up to about "
    '1e13: call jax.config.update("jax_enable_x64", True).'
)
_IN_FLOAT64 = "If the problem is ill-conditioned, give more weight to an objective that is not."


class Outcome(NamedTuple):
    front: Front
    settings: Settings
    notes: Sequence[str] = ()  # On the front's extent.
    unsolved: Sequence[np.ndarray] = ()  # Where solves got stuck that the front leaves out.


def report(
    outcome: Outcome,
    diagnose: Callable[[], None],
    blame: Callable[[Sequence[np.ndarray] | None, Sequence[np.ndarray]], list[str]],
) -> None:
    """Sum up all failures and `notes` in one warning. `diagnose` raises if x0 is at fault.

    `blame` names what is not smooth near rows of x: those that failed, and the `unsolved` ones
    that the front leaves out. A cause that it finds opens the warning.
    """
    front, settings, notes, unsolved = outcome
    if is_traced(front):
        return
    status = np.asarray(front.status)
    sentences = list(notes)
    if status.any():
        if np.all(status == Status.NOT_FINITE.value):
            diagnose()
        sentences = _failures(status, settings) + sentences
    stuck = None
    if status.any() or any(isinstance(note, Failure) for note in notes):
        failed = [*some_x(front, status != 0), *unsolved]
        failed = [x for x in failed if np.isfinite(x).all()]
        stuck = [failed[row] for row in _few(np.arange(len(failed)))]
    answers = some_x(front, status == Status.CONVERGED.value, 2)
    if sentences := blame(stuck, list(answers)) + sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=3)


def some_x(front: Front, is_wanted: np.ndarray, count: int = _EXAMINED) -> np.ndarray:
    """The variables that were solved for, at a few of the points."""
    x = flat_variables(front._x, _few(np.flatnonzero(is_wanted), count))
    return np.delete(x, front._discrete, axis=1)


def _few(rows: np.ndarray, count: int = _EXAMINED) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _failures(status: np.ndarray, settings: Settings) -> list[str]:
    has_targets = bool(settings.scalarisation.limited)
    sentences = [f"{np.count_nonzero(status):,} of {len(status):,} points did not converge."]
    for code, advice in (_ADVICE | _FOR_TARGETS if has_targets else _ADVICE).items():
        if count := np.count_nonzero(status == code.value):
            sentences.append(f"{count:,} ({code.name}) {advice}.")
    if np.any(status == Status.IMPRECISE.value):
        if settings.tol is not None:
            sentences.append(
                f"If tol={float(settings.tol):.3g} is the cause, tol=None adapts to rounding."
            )
        sentences.append(_IN_FLOAT32 if working_dtype() == np.float32 else _IN_FLOAT64)
    is_slow = np.isin(status, [Status.STALLED, Status.MAX_STEPS, Status.IMPRECISE])
    if (advice := settings.corrector.kkt.advice) and is_slow.any():
        sentences.append(advice)
    return [*sentences, "front.converged marks the points to trust."]
