"""Solved points on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpareto._continuation.job import Job
from jaxpareto._corrector.interface import Solutions
from jaxpareto._corrector.judge import Findings, status_of


@dataclass(frozen=True)
class Found:
    """One point a row, in the user's units. One table, as it is copied and indexed very often."""

    table: np.ndarray
    columns: dict[str, Any]

    @staticmethod
    def layout(job: Job) -> dict[str, Any]:
        """`usable`: x is right, even if it misses a tolerance that is out of reach.

        `is_sole`: its Hessian needed no shift, so no point beside it is as good.

        `swing` and `blur`: how much the weighted sum changes over a move as large as x, and over
        one as large as x's error.
        """
        problem = job.problem
        m, n = len(problem.names), len(problem.start)
        k = problem.constraint_count + job.settings.corrector.extra
        scalars = "residual", "error", "status", "usable", "is_sole", "swing", "blur"
        columns: dict[str, Any] = {name: index for index, name in enumerate(scalars)}
        widths = {
            "f": m,
            "weights": m,
            "x": n,
            "y": k,
            "ineq": problem.inequalities,
            "gradient": n * (job.family.bounds is not None),
        }
        start = len(scalars)
        for name, width in widths.items():
            columns[name], start = slice(start, start + width), start + width
        return columns

    def __len__(self) -> int:
        return len(self.table)

    def __getattr__(self, name: str) -> np.ndarray:
        column = self.table[:, self.columns[name]]
        return column > 0 if name in ("usable", "is_sole") else column

    def take(self, rows: Any) -> "Found":
        return Found(self.table[rows], self.columns)

    def then(self, *others: "Found") -> "Found":
        return Found(np.concatenate([self.table, *(each.table for each in others)]), self.columns)

    def put(self, replaced: np.ndarray, others: "Found") -> "Found":
        """The rows of `others`, in turn, where `replaced`."""
        table = self.table.copy()
        table[replaced] = others.table
        return Found(table, self.columns)

    def unless(self, replaced: np.ndarray, others: "Found") -> "Found":
        """The same rows of `others` where `replaced`."""
        return self.put(replaced, others.take(replaced))

    def failed(self, rows: np.ndarray, findings: Findings) -> "Found":
        """With `rows` marked as not usable, for what only the front as a whole could show."""
        table, status = self.table.copy(), status_of(findings)
        table[rows, self.columns["status"]], table[rows, self.columns["usable"]] = status, 0
        return Found(table, self.columns)

    def unsolved(self, x: np.ndarray, f: np.ndarray) -> "Found":
        """Rows like these for points of which only the values are known."""
        table = np.zeros((len(x), self.table.shape[1]))
        given: dict[str, Any] = {
            "x": x,
            "f": f,
            "weights": np.nan,
            "residual": np.nan,
            "error": np.nan,
            "status": status_of(Findings(is_stuck=np.True_)),
        }
        for name, values in given.items():
            table[:, self.columns[name]] = values
        return Found(table, self.columns)

    def solutions(self, dtype: np.dtype) -> Solutions:
        columns = {name: getattr(self, name).astype(dtype) for name in Solutions._fields}
        return Solutions(**columns)._replace(status=self.status.astype(np.int32))
