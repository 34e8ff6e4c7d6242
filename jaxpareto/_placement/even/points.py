"""What the geometry asks for, and what it gets. It knows no more of the solver than `Solve`."""

from collections.abc import Generator, Iterable
from typing import Protocol, TypeAlias, TypeVar

import numpy as np

from jaxpareto._continuation.aims import aim_columns
from jaxpareto._corrector.judge import Findings, status_of
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.table import Table

Result = TypeVar("Result")
TRIAL_STEPS = 40  # For a solve that may well lead nowhere.


class Points(Table):
    """With the columns of `point_columns`."""

    @property
    def usable(self) -> "Points":
        return self.take(self.is_usable)

    def failed(self, findings: Findings) -> "Points":
        """Marked as not usable, for what only the front as a whole could show."""
        return self.replace(status=status_of(findings), is_usable=False, is_sole=False)

    def unsolved(self, x: np.ndarray, f: Values = np.nan) -> "Points":
        """Rows like these, for places of which at most the values are known."""
        unknown = dict.fromkeys(["weights", "residual", "error"], np.nan)
        rows = Points.of(self.columns, len(x), x=x, f=f, **unknown)
        return rows.failed(Findings(is_stuck=np.True_))


class Aims(Table):
    """With the columns of `aim_columns`. One that `is_needed` is worth compiling the rescue."""

    @staticmethod
    def beside(near: Points, weights: Values, scale: Values, **options: Values) -> "Aims":
        """From the points `near`. With no `sharpness` and `target`, these are weighted sums."""
        columns = aim_columns(*(each.shape[1] for each in (near.f, near.x, near.y, near.ineq)))
        given = {"x": near.x, "y": near.y, "origin": near.x, "is_solved": near.is_usable}
        given |= {"weights": normalised(weights), "scale": scale}
        return Aims.of(
            columns, len(near), **given | {"budget": np.inf, "is_needed": True} | options
        )


class Solve(Protocol):
    dtype: np.dtype
    none: Points  # With no rows.
    lends: bool  # Whether `finish` is any cheaper than a call.
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    @property
    def is_tired(self) -> bool:
        """Whether so much work is done that nothing optional should be begun."""

    def __call__(self, aims: Aims) -> Points: ...

    def finish(self, aims: Aims) -> Points:
        """The same for good guesses among solved points, which takes fewer Hessians."""


# A procedure that yields aims, and is sent their points. Several can then share each batch.
Steps: TypeAlias = Generator[Aims, Points, Result]


def run_together(solve: Solve, procedures: Iterable[Steps[Result]]) -> list[Result]:
    """What each returns."""
    running = dict(enumerate(procedures))
    results: dict[int, Result] = {}
    answers: dict[int, Values] = dict.fromkeys(running)
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                asked[index] = running[index].send(answer)
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in running]
        found, start, answers = solve(Aims.then(*asked.values())), 0, {}
        for index, aims in asked.items():
            answers[index], start = found.take(slice(start, start + len(aims))), start + len(aims)


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)
