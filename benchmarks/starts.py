"""What the search costs a convex problem, and what an earlier front saves"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import jaxpareto as jp
from benchmarks import measure
from benchmarks.portfolio import portfolio


def _logistic(change: float) -> dict[str, Any]:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    features += change * np.random.default_rng(0).normal(size=features.shape)
    margins = (2.0 * labels[:, None] - 1) * features
    return {
        "objectives": [
            lambda x: jnp.mean(jnp.logaddexp(0, -margins @ x)) + x @ x / 1e3,
            lambda x: x @ x,
        ],
        "x0": np.zeros(30),
    }


def _portfolio(change: float) -> dict[str, Any]:
    arguments, _, mean = portfolio()
    mean = mean * (1 + change * np.random.default_rng(0).normal(size=len(mean)))
    del arguments["weights"]
    return arguments | {"objectives": [arguments["objectives"][0], lambda x: -mean @ x]}


def _slcdt2(change: float) -> dict[str, Any]:
    problem = jp.problems.slcdt2()
    objectives = [lambda x, f=f: f(x * (1 + change)) for f in problem.objectives]
    return {"objectives": objectives, "x0": problem.x0, "bounds": (-2, 2)}


def _regression(penalty: Callable[[Any], Any], change: float) -> dict[str, Any]:
    features, values = (a / a.std(axis=0) for a in load_diabetes(return_X_y=True))
    features += change * np.random.default_rng(0).normal(size=features.shape)
    return {
        "objectives": [lambda x: jnp.mean((features @ x - values + values.mean()) ** 2), penalty],
        "x0": np.zeros(10),
    }


def _tilted(problem: Any, change: float) -> dict[str, Any]:
    """The first objective gains a wave."""
    first, *others = problem.objectives
    wavy = [lambda x: (1 + change) * first(x) + change * jnp.mean(jnp.sin(x)), *others]
    return {"objectives": wavy, "x0": problem.x0, **problem.constraints}


_CASES: dict[str, Callable[[float], dict[str, Any]]] = {
    "Logistic": _logistic,
    "Portfolio": _portfolio,
    "SLCDT2, three objectives": _slcdt2,
}


def _cost_of_searching() -> None:
    measure.header("Problem, 100 points", "First call, over that with `starts=0`", "Warm call")
    for name, case in _CASES.items():
        calls = {str(starts): partial(jp.trace, **case(0), starts=starts) for starts in (None, 0)}
        firsts = []
        for call in [*calls.values()] * 4:
            jax.clear_caches()
            firsts.append(measure.once(call)[0])
        first, warm = np.median(np.reshape(firsts[2:], (-1, 2)), axis=0), measure.in_turns(calls)
        measure.row(name, f"{first[0] / first[1]:.2f}×", f"{warm['None'] / warm['0']:.2f}×")


def _steps_saved() -> None:
    changes, points = (1e-2, 1e-3), {"100 points": {}}
    rows = points | {f"{p} weights": {"weights": jp.simplex_grid(2, p + 1)} for p in (30, 999)}
    area = points | {"435 weights": {"weights": jp.simplex_grid(3, 31)}}
    ridge = partial(_regression, lambda x: x @ x)
    runs: list[tuple[str, Any, Any]] = [
        ("Logistic", _logistic, rows),
        ("Ridge", ridge, points | {"100 points, `log=True`": {"log": True}}),
        ("Lasso", partial(_regression, lambda x: jnp.abs(x).sum()), points),
        ("Portfolio", _portfolio, rows),
        ("SRN", partial(_tilted, jp.problems.srn()), points),
        ("ZDT3", partial(_tilted, jp.problems.zdt3()), points),
        ("SLCDT2, three objectives", _slcdt2, area),
    ]
    measure.header("Newton steps, over a cold start's", *(f"Data {c:.1%} off" for c in changes))
    for name, case, placements in runs:
        for label, placement in placements.items():
            old, cells = jp.trace(**case(0), **placement), []
            for change in changes:
                warm, cold = (
                    int(jp.trace(**case(change) | start, **placement).stats.newton_steps)
                    for start in ({"x0": old}, {})
                )
                cells.append(f"{warm / cold:.2f}× of {cold:,}")
            measure.row(f"{name}, {label}", *cells)


def main() -> None:
    _cost_of_searching()
    print()
    _steps_saved()


if __name__ == "__main__":
    main()
