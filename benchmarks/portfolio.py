"""A long-only mean-variance frontier: 100 assets, 199 weights"""

from collections.abc import Callable
from typing import Any

import cvxcla
import cvxpy as cp
import numpy as np

import jaxpareto as jp
from benchmarks import measure

_OURS = "jaxpareto, eager"
_ASSETS = 100
ACCURACY = 1e-6  # In any holding.
TOLERANCES = {cp.OSQP: ("eps_abs", "eps_rel"), cp.CLARABEL: ("tol_gap_abs", "tol_gap_rel")}


def portfolio() -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The arguments of `trace`, the five-factor covariance and the mean returns."""
    rng = np.random.default_rng(0)
    loadings = 0.1 * rng.normal(size=(_ASSETS, 5))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, _ASSETS))
    mean = rng.normal(0.08, 0.04, _ASSETS)
    arguments = {
        "objectives": [lambda x: x @ covariance @ x, lambda x: -mean @ x],
        "x0": np.full(_ASSETS, 1 / _ASSETS),
        "weights": jp.simplex_grid(2, 200),
        "bounds": (0, None),
        "eq": lambda x: x.sum() - 1,
    }
    return arguments, covariance, mean


def _cvxpy(
    covariance: np.ndarray, mean: np.ndarray, weights: np.ndarray, **options: Any
) -> Callable[[], np.ndarray]:
    # With the parameter on the linear term, OSQP keeps its factorisation from row to row.
    x, appetite = cp.Variable(_ASSETS), cp.Parameter()
    cost = cp.quad_form(x, cp.psd_wrap(covariance)) - appetite * (mean @ x)
    program = cp.Problem(cp.Minimize(cost), [x >= 0, cp.sum(x) == 1])

    def sweep() -> np.ndarray:
        found = []
        for appetite.value in weights[:, 1] / weights[:, 0]:
            program.solve(warm_start=True, **options)
            found.append(x.value)
        return np.array(found)

    return sweep


def critical_line(covariance: np.ndarray, mean: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The turning points' appetites for risk, and their holdings, from the least risk on."""
    ones = np.ones(_ASSETS)
    corners = cvxcla.CLA(mean, covariance, 0 * ones, ones, ones[None], ones[:1]).turning_points
    corners = [corner for corner in reversed(corners) if np.isfinite(corner.lamb)]
    return [corner.lamb for corner in corners], np.array([corner.weights for corner in corners])


def _critical_line(covariance: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The frontier is linear between its turning points."""
    places, holdings = critical_line(covariance, mean)
    wanted = weights[:, 1] / weights[:, 0] / 2
    return np.column_stack([np.interp(wanted, places, column) for column in holdings.T])


def main() -> None:
    arguments, covariance, mean = portfolio()
    data = covariance, mean, arguments["weights"]
    exact = _critical_line(*data)

    def loosest(solver: str) -> Callable[[], np.ndarray]:
        for tolerance in 10.0 ** np.arange(-4, -14, -1):
            options = dict.fromkeys(TOLERANCES[solver], tolerance) | {"solver": solver}
            if np.abs(_cvxpy(*data, **options)() - exact).max() <= ACCURACY:
                break
        return _cvxpy(*data, **options)

    solvers = {
        _OURS: lambda: jp.trace(**arguments).x,
        "CVXPY + OSQP": loosest(cp.OSQP),
        "CVXPY + Clarabel": loosest(cp.CLARABEL),
        "cvxcla": lambda: _critical_line(*data),
    }
    measure.header("Solver", "First call", "Warm call", "Over jaxpareto", "Largest gap to cvxcla")
    firsts = {name: measure.first_and_warm(sweep) for name, sweep in solvers.items()}
    warm = measure.in_turns(solvers)
    for name, (first, _, x) in firsts.items():
        seconds, ratio = map(measure.duration, (first, warm[name])), warm[name] / warm[_OURS]
        measure.row(name, *seconds, measure.times(ratio), f"{np.abs(x - exact).max():.0e}")
