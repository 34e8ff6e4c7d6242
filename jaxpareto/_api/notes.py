"""What the user of `points=` should know of the front's extent."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpareto._problem.problem import Problem
from jaxpareto._result.status import Status
from jaxpareto._result.tables import counted

if TYPE_CHECKING:  # It imports SciPy's spatial module, which is slow.
    from jaxpareto._placement.even.layout import Spread

_WORTH_TELLING = 0.25  # The share of a time limit that compiling took.
_LONGER = 500  # Extra starts that make a search several times as long as the usual.


class Failure(str):
    """A note on solves that failed, for which a cause is worth looking for."""


def on_extent(problem: Problem, result: "Spread", solves: int, extra_starts: int) -> list[str]:
    notes = [_cut(problem, result, index, status) for index, status in result.cuts.items()]
    if result.is_drowned:
        notes.append(
            "The objectives have different minimisers, but their values there differ by rounding "
            "error only, so the front is one point. Subtract large constants from them"
            + (", or use float64." if problem.start.dtype == np.float32 else ".")
        )
    if result.failures:
        notes.append(
            Failure(
                f"{result.failures:,} of {solves:,} solves failed, so parts of the front may be "
                "missing. The usual causes are many local minima and too low a max_steps."
            )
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


def _cut(problem: Problem, result: "Spread", index: int, status: Status) -> str:
    name, value = problem.names[index], problem.signs[index] * result.points.f[:, index].min()
    pair = f"(None, {value:.3g})" if index in problem.maximized else f"({value:.3g}, None)"
    cut = f"The front was cut at {name!r} = {value:.6g}, because"
    if status == Status.UNBOUNDED:
        return f"{cut} that end lies at infinity. Choose an end, as in within={{{name!r}: {pair}}}."
    advice = _for_more_digits(problem) if status == Status.IMPRECISE else "Raise max_steps"
    return Failure(
        f"{cut} that objective's minimiser could not be reached ({status.name}). {advice}, or "
        "choose an end with within=."
    )


def _for_more_digits(problem: Problem) -> str:
    return "Use float64" if problem.start.dtype == np.float32 else "Rescale the problem"


def out_of_time(limit: float, compiling: float, finished: int) -> str:
    note = (
        f"time_limit={limit:g} ran out, so the front is not whole: it holds only the "
        f"{counted(finished, 'point')} finished by then."
    )
    if compiling > _WORTH_TELLING * limit:
        note += f" Compiling took {compiling:.2g} s, which the next call will not repeat."
    return note + " Raise time_limit for the rest."


def not_positive(problem: Problem, index: int, value: float) -> str:
    return (
        f"log= needs positive objectives, but {problem.names[index]!r} is {value:.6g} on the "
        "front. Name only the positive ones, as in log=[...], or add a constant to it. If it was "
        "negated to be maximised, use maximize= for that."
    )


def empty_window(problem: Problem, f: np.ndarray, is_cut: bool) -> str:
    spans = [
        f"{name!r} from {values.min():.6g} to {values.max():.6g}"
        for name, values in zip(problem.names, (f * problem.signs).T, strict=True)
    ]
    if is_cut:
        return (
            "No point that could be solved lies in the ranges of within=. What is attainable: "
            f"{', '.join(spans)}. The front may go on beyond that, where solves fail. "
            f"{_for_more_digits(problem)}."
        )
    return (
        f"No point of the front lies in the ranges of within=. What is attainable: "
        f"{', '.join(spans)}. If each range overlaps those, then they cannot all hold at once, or "
        "lie in a gap of the front."
    )
