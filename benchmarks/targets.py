"""The least risk for each of 199 returns, on 100 assets"""

import warnings
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from benchmarks.portfolio import ACCURACY, TOLERANCES, critical_line, portfolio


def main() -> None:
    arguments, covariance, mean = portfolio()
    weights, risk = arguments.pop("weights"), arguments.pop("objectives")[0]
    corners = critical_line(covariance, mean)[1]
    targets = np.linspace(*(corners[[0, -1]] @ mean), len(weights) + 2)[1:-1]
    exact = np.column_stack([np.interp(targets, corners @ mean, each) for each in corners.T])
    ours = partial(
        jp.trace, {"risk": risk, "return": lambda x: mean @ x}, maximize="return", **arguments
    )

    x, target = cp.Variable(len(mean)), cp.Parameter()
    limits = [x >= 0, cp.sum(x) == 1, mean @ x >= target]
    program = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(covariance))), limits)

    def sweep(**options: Any) -> np.ndarray:
        found = []
        for target.value in targets:
            program.solve(warm_start=True, **options)
            found.append(x.value)
        return np.array(found)

    solvers = {"jaxpareto, `targets=`": lambda: ours(targets={"return": targets}).x}
    for solver, names in TOLERANCES.items():
        for tolerance in 10.0 ** np.arange(-6, -15, -1):
            peer = partial(sweep, solver=solver, **dict.fromkeys(names, tolerance))
            with warnings.catch_warnings(action="ignore"):  # Of inaccuracy, which the table shows.
                if np.abs(peer() - exact).max() <= ACCURACY:
                    break
        solvers[f"CVXPY + {solver}"] = peer
    measure.header("Solver", "First call", "Warm call", "Over `targets=`", "Largest gap to cvxcla")
    firsts = {name: measure.first_and_warm(call) for name, call in solvers.items()}
    same = np.asarray(ours(targets={"return": targets}).weights)
    warm = measure.in_turns(solvers | {"weights": lambda: ours(weights=same).x})
    unit = next(iter(warm.values()))
    for name, (first, _, found) in firsts.items():
        seconds, gap = map(measure.duration, (first, warm[name])), np.abs(found - exact).max()
        measure.row(name, *seconds, measure.times(warm[name] / unit), f"{gap:.0e}")
    seconds = warm["weights"]
    measure.row(
        "jaxpareto, the same points by `weights=`",
        "",
        measure.duration(seconds),
        measure.times(seconds / unit),
        "",
    )


if __name__ == "__main__":
    main()
