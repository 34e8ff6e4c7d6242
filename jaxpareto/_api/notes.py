"""What the user of `points=` should know of the front's extent."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpareto._placement.even.ends import Loss, Reason
from jaxpareto._problem.problem import Posed, Problem
from jaxpareto._result.status import Status
from jaxpareto._result.tables import counted

if TYPE_CHECKING:  # It imports SciPy's spatial module, which is slow.
    from jaxpareto._placement.even.spread import Spread

_WORTH_TELLING = 0.25  # The share of a time limit that compiling took.
_LONGER = 500  # Extra starts that make a search several times as long as the usual.


class Failure(str):
    """A note on solves that failed, for which a cause is worth looking for."""


def on_extent(problem: Problem, result: "Spread", extra_starts: int) -> list[str]:
    losses = result.placed.losses
    notes = [_cut(problem, loss) for loss in losses if loss.is_outer]
    if holes := [loss for loss in losses if not loss.is_outer]:
        (_, status), index, value, *_ = holes[0]
        notes.append(
            Failure(
                f"The front may have a hole beside {problem.names[index]!r} = "
                f"{problem.signs[index] * value:.6g}, where solves failed ({Status(status).name})"
                f"{', and elsewhere too' if len(holes) > 2 else ''}. {_advice(problem, status)}."
            )
        )
    if result.is_drowned:
        notes.append(
            "The objectives have different minimisers, but values between them differ by rounding "
            f"error only, so the front is {counted(len(result.placed.points), 'point')}. "
            f"Subtract large constants from them{_or_float64(problem)}."
        )
    if result.samples:
        notes.append(
            f"{result.samples:,} of the points are feasible samples from the search for other "
            "branches. They beat or extend the rest, but could not be made exact."
        )
    if result.is_unfinished:
        longer = max(_LONGER, 5 * extra_starts)
        notes.append(
            "The search for other branches ended while it was still finding better points, so a "
            f"better front may exist. To search longer, pass starts={longer}."
        )
    return notes


def _cut(problem: Problem, loss: Loss) -> str:
    (reason, status), index, value, _, rises = loss
    name, value = problem.names[index], problem.signs[index] * value
    is_highest = rises != (index in problem.maximized)
    pair = f"(None, {value:.3g})" if is_highest else f"({value:.3g}, None)"
    cut = f"The front was cut at {name!r} = {value:.6g}, because"
    if reason == Reason.ENDLESS:
        return f"{cut} that end lies at infinity. Choose an end, as in within={{{name!r}: {pair}}}."
    return Failure(
        f"{cut} that objective's minimiser could not be reached ({Status(status).name}). "
        f"{_advice(problem, status)}, or choose an end with within=."
    )


def _advice(problem: Problem, status: int) -> str:
    if status == Status.MAX_STEPS and problem.start.dtype != np.float32:
        return "Raise max_steps"
    return _for_more_digits(problem)


def _for_more_digits(problem: Problem) -> str:
    return "Use float64" if problem.start.dtype == np.float32 else "Rescale the problem"


def _or_float64(problem: Problem) -> str:
    return ", or use float64" if problem.start.dtype == np.float32 else ""


def inaccurate(problem: Problem, accuracy: float, gap: float, count: int) -> str:
    return (
        f"accuracy={accuracy:g} was not reached: gap() is {gap:.2g} with "
        f"{counted(count, 'point')}. More would pass the limit, or not narrow it. "
        f"Ask for less{_or_float64(problem)}."
    )


def out_of_time(limit: float, compiling: float, finished: int) -> str:
    note = (
        f"time_limit={limit:g} ran out, so the front is not whole: it holds only the "
        f"{counted(finished, 'point')} finished by then."
    )
    if compiling > _WORTH_TELLING * limit:
        note += f" Compiling took {compiling:.2g} s, which the next call will not repeat."
    return note + " Raise time_limit for the rest."


def no_assignment(count: int, is_exhaustive: bool) -> str:
    if is_exhaustive:
        return f"All {count:,} assignments of discrete values were tried, and none gave a point."
    return (
        "No assignment of the discrete variables that was tried gave a point. Start from one that "
        f"is feasible, or search longer with starts={_LONGER}."
    )


def not_positive(problem: Problem, index: int, value: float) -> str:
    return (
        f"log= needs positive objectives, but {problem.names[index]!r} is {value:.6g} on the "
        "front. Name only the positive ones, as in log=[...], or add a constant to it. If it was "
        "negated to be maximised, use maximize= for that."
    )


def spans(problem: Posed, f: np.ndarray) -> str:
    return ", ".join(
        f"{name!r} from {values.min():.6g} to {values.max():.6g}"
        for name, values in zip(problem.names, (f * problem.signs).T, strict=True)
    )


def empty_window(problem: Problem, f: np.ndarray, is_cut: bool) -> str:
    if is_cut:
        return (
            "No point that could be solved lies in the ranges of within=. What is attainable: "
            f"{spans(problem, f)}. The front may go on beyond that, where solves fail. "
            f"{_for_more_digits(problem)}."
        )
    return (
        f"No point of the front lies in the ranges of within=. What is attainable: "
        f"{spans(problem, f)}. If each range overlaps those, then they cannot all hold at once, or "
        "lie in a gap of the front."
    )
