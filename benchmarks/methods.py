"""The tuned path beside Algorithm 1, on paths that do not favour it"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxpareto as jp
from benchmarks import cases, measure
from benchmarks.portfolio import portfolio


def _sweeps() -> dict[str, dict[str, Any]]:
    def of(case: cases.Case) -> dict[str, Any]:
        return {"objectives": case.objectives, "x0": case.x0, "weights": case.weights}

    features, labels = load_breast_cancer(return_X_y=True)
    margins, logistic = features * (2.0 * labels - 1)[:, None], of(cases.logistic(199))
    unscaled = [lambda x: jnp.mean(jnp.logaddexp(0, -margins @ x)), logistic["objectives"][1]]
    return {
        "Logistic, 999 weights": of(cases.logistic(999)),
        "Coarse: logistic, 5 weights": of(cases.logistic(5)),
        "Ill-conditioned: logistic, unscaled, 199 weights": logistic | {"objectives": unscaled},
        "Bounds: portfolio, 199 weights": portfolio()[0],
        "Three objectives: FDS, 45 weights": of(cases.fds(divisions=11)),
        "Three objectives: FDS, 1,225 weights": of(cases.fds(divisions=51)),
        "Matrix-free: softmax, 10 weights": of(cases.softmax(10)),
    }


def main() -> None:
    measure.header("Problem", '`"auto"`', '`"euler-newton"`', "Faster by")
    for name, sweep in _sweeps().items():
        calls = {}
        for method in ("auto", "euler-newton"):
            options = sweep | {"tol": cases.TOL, "method": method}
            call = jax.jit(lambda x0, options=options: jp.trace(**options | {"x0": x0}))
            if not np.all((front := call(sweep["x0"])).converged):
                raise SystemExit(f"{name}, {method}: {front}")
            calls[method] = partial(call, sweep["x0"])
        tuned, plain = measure.in_turns(calls).values()
        measure.row(name, *map(measure.duration, (tuned, plain)), measure.times(plain / tuned))
