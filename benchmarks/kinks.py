"""Problems with kinks at 100 weights, beside scikit-learn and CVXPY

`python -m benchmarks.kinks lasso` runs only the cases whose names hold that word.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from benchmarks.kink_cases import CASES, Case
from benchmarks.measure import duration, times

# Each solver gets the loosest of these at which its values are this near to the least known.
_TOLERANCES, _GAP = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10], 1e-8
_PATIENCE = 3  # A peer is dropped once it takes this many times as long as the best so far.
_CVXPY = {
    "Clarabel": lambda tol: {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
    "HiGHS": lambda tol: {},
    "OSQP": lambda tol: {"eps_abs": tol, "eps_rel": tol, "polishing": True},
}


def _convex_sweeps(case: Case) -> dict[str, Callable[[float], np.ndarray]]:
    x, cost = cp.Variable(len(case.x0)), cp.Parameter(nonneg=True)
    first, second, constraints = case.convex(x)

    def sweep(problem: cp.Problem, solver: str, tol: float) -> np.ndarray:
        def solve(value: float) -> np.ndarray:
            cost.value = value
            problem.solve(solver.upper(), warm_start=True, **_CVXPY[solver](tol))
            return x.value

        return np.array([solve(value) for value in case.costs])

    def problem() -> cp.Problem:
        return cp.Problem(cp.Minimize(first + cost * second), constraints)

    return {f"CVXPY, {name}": partial(sweep, problem(), name) for name in _CVXPY}


def _values(case: Case, x: Any) -> np.ndarray:
    first, second = (np.asarray(jax.vmap(each)(x)) for each in case.objectives)
    return first + case.costs * second


def _gap(values: np.ndarray, least: np.ndarray) -> float:
    """The most by which `values` pass the `least`, as a share of their range of sizes."""
    return float(np.max(values - least) / np.abs(least).max())


def _best_peer(case: Case, ours: np.ndarray) -> tuple[str, Callable[[], Any], np.ndarray]:
    """The quickest that is accurate, and the least values that any solver found."""
    best, least = (np.inf, "", None), ours
    for name, sweep in (case.specialists or _convex_sweeps(case)).items():
        for tol in _TOLERANCES:
            try:
                seconds, x = measure.once(partial(sweep, tol))
            except cp.SolverError:
                break
            values = _values(case, x)
            if case.constraints is None:  # An infeasible x can lie below the least.
                least = np.minimum(least, values)
            if max(_gap(values, ours), _gap(ours, values) * bool(case.constraints)) <= _GAP:
                least = np.minimum(least, values)
                best = min(best, (measure.once(partial(sweep, tol))[0], name, partial(sweep, tol)))
                break
            if seconds > _PATIENCE * best[0] or name.endswith("HiGHS"):
                break
    return best[1], best[2], least


def _compare(name: str, case: Case) -> None:
    def trace(objectives: Any) -> jp.Front:
        options = {"weights": case.weights, "progress": False} | (case.constraints or {})
        return jp.trace(objectives, case.x0, **options)

    jax.clear_caches()
    smooth = measure.once(partial(trace, case.smooth))[0]
    jax.clear_caches()
    first, front = measure.once(partial(trace, case.objectives))
    if not front.converged.all():
        raise SystemExit(f"jaxpareto did not converge: {front}")
    values = _values(case, front.x)
    with warnings.catch_warnings(action="ignore"):
        peer, sweep, least = _best_peer(case, values)
        warm = measure.in_turns({"ours": partial(trace, case.objectives), "peer": sweep}, turns=3)
    measure.row(
        name, f"{duration(first)} ({times(first / smooth)})", duration(warm["ours"]),
        f"{int(front.stats.newton_steps) / len(front):.1f}", f"{duration(warm['peer'])} {peer}",
        f"{warm['peer'] / warm['ours']:.2g}×", f"{_gap(values, least):.0e}",
    )  # fmt: skip


def main(word: str = "") -> None:
    measure.header(
        "Problem", "First call (over a smooth one's)", "Warm call", "Steps a point", "Fastest peer",
        "Faster by", "Our gap",
    )  # fmt: skip
    for name, case in CASES.items():
        if word.lower() in name.lower():
            _compare(name, case())


if __name__ == "__main__":
    main(*sys.argv[1:])
