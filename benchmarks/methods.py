"""The tuned path beside Algorithm 1, on paths that do not favour it"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer

import jaxpareto as jp
from benchmarks import cases, measure
from benchmarks.portfolio import portfolio
from jaxpareto._continuation import all_at_once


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


def _closed_form(case: cases.Case) -> Callable[[Array], tuple[Array, ...]]:
    """For the paper's problem: Cramer's rule, with the values and a check of the gradient."""

    def solve(weights: Array) -> tuple[Array, ...]:
        (a, b), (c, d) = jax.hessian(case.weighted)(case.x0, weights)
        u, v = -jax.grad(case.weighted)(case.x0, weights)
        x = jnp.stack([d * u - b * v, a * v - c * u]) / (a * d - b * c)
        first, second = jax.grad(case.weighted)(x, weights)
        return x, *(f(x) for f in case.objectives), first**2 + second**2 <= cases.TOL**2

    return jax.jit(jax.vmap(solve))


def _tiny_quadratics() -> None:
    """Whether their own sweep earns its place beside the general one."""
    measure.header(
        "The paper's problem", "First eager call: own sweep, general", "Warm: own sweep", "General",
        "Closed form",
    )  # fmt: skip
    for case in map(cases.paper, (999, 99_999)):
        eager, calls, firsts = partial(jp.trace, case.objectives, case.x0, tol=cases.TOL), {}, []
        for applies in (True, False):
            with mock.patch.object(all_at_once, "applies", return_value=applies):
                jax.clear_caches()
                firsts.append(measure.once(partial(eager, weights=case.weights))[0])
                jax.clear_caches()
                sweep = jax.jit(lambda rows, eager=eager: eager(weights=rows))
                calls[str(applies)] = partial(sweep.lower(case.weights).compile(), case.weights)
        warm = measure.in_turns(calls | {"closed": partial(_closed_form(case), case.weights)})
        measure.row(
            f"{len(case.weights):,} weights", ", ".join(map(measure.duration, firsts)),
            *map(measure.duration, warm.values()),
        )  # fmt: skip


def main() -> None:
    _tiny_quadratics()
    print()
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
