"""Verdicts on random problems with known solutions, at condition numbers from 1 to 1e20"""

from itertools import product

import numpy as np

from benchmarks import measure
from jaxpareto import Status
from tests.known_solutions import solve_one

_PROBLEMS = 150
_FIRST_SEED = 1000  # The tests draw the seeds below this.
_FALSE_REASONS = [Status.NOT_FINITE, Status.UNBOUNDED, Status.SADDLE, Status.INFEASIBLE]


def main() -> None:
    measure.header(
        "Precision", "Solver", "Bounds and constraints", "Points", "Wrongly converged",
        "False reasons", "Converged, of those with κε < 1e-3",
    )  # fmt: skip
    totals = np.zeros(5, int)
    for x64, solver, limits in product((False, True), ("dense", "cg"), (False, True)):
        options = {"x64": x64, "linear_solver": solver, "bounded": limits, "constrained": limits}
        digits = enumerate(np.linspace(0, 20, _PROBLEMS), _FIRST_SEED)
        outcomes = [solve_one(seed, each, **options) for seed, each in digits]
        status, error, condition = map(np.concatenate, zip(*outcomes, strict=True))
        converged = status == Status.CONVERGED
        solvable = condition * np.finfo("f8" if x64 else "f4").eps < 1e-3
        marks = converged & ~(error <= 0.01), np.isin(status, _FALSE_REASONS), converged & solvable
        counts = np.array([len(status), *np.sum([*marks, solvable], axis=1)])
        totals += counts
        _row("float64" if x64 else "float32", solver, "yes" if limits else "no", counts)
    _row("All", "", "", totals)


def _row(precision: str, solver: str, limits: str, counts: np.ndarray) -> None:
    points, wrong, false, converged, solvable = counts
    measure.row(
        precision, solver, limits, f"{points:,}", wrong, false, f"{converged / solvable:.1%}"
    )
