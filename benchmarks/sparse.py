"""Sparse problems at 50 weights, beside IPOPT and CVXPY

`python -m benchmarks.sparse pendulum` runs only the cases whose names hold that word.
"""

import sys
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import casadi
import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import control, measure
from benchmarks.control import Control
from benchmarks.measure import duration

_CASADI = SimpleNamespace(sin=casadi.sin, cos=casadi.cos, sum=casadi.sum1)
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0}
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-9, "mu_strategy": "adaptive"}
_WARM |= {f"warm_start_{name}": 1e-9 for name in ("bound_push", "bound_frac", "mult_bound_push")}

# The arguments of `trace`, the peer's name, and its sweep, which gives the weighted values.
Race = tuple[dict[str, Any], str, Callable[[], np.ndarray]]


def _weights(costs: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones_like(costs), costs])


def _beside_ipopt(make: Callable[[int], Control], size: int) -> Race:
    case = make(size)
    x, cost = casadi.SX.sym("x", len(case.x0)), casadi.SX.sym("cost")
    first, second, defects = case.functions(x, _CASADI)
    problem = {"x": x, "p": cost, "f": first + cost * second, "g": casadi.vertcat(*defects)}
    cold, warm = (
        casadi.nlpsol("sweep", "ipopt", problem, {"print_time": False, "ipopt": _IPOPT | more})
        for more in ({}, _WARM)
    )

    def sweep() -> np.ndarray:
        limits, values = {"lbx": case.lower, "ubx": case.upper, "lbg": 0, "ubg": 0}, []
        solver, start = cold, {"x0": case.x0}
        for value in case.costs:
            found = solver(p=value, **start, **limits)
            solver, start = warm, {f"{name}0": found[name] for name in ("x", "lam_x", "lam_g")}
            values.append(float(found["f"]))
        return np.array(values)

    return control.arguments(case), "IPOPT", sweep


def _string(on_slopes: bool, n: int = 5000) -> Race:
    """A string that is pulled against an obstacle, or whose slope is limited."""
    places, costs = np.linspace(0, 1, n), np.geomspace(0.1, 100, 50)
    obstacle = 0.5 - 8 * (places - 0.5) ** 2 + 0.05 * np.sin(20 * places)
    wanted = 1 + obstacle if on_slopes else -1

    def slopes(x: Any) -> Any:
        return n * jnp.diff(x, prepend=0.0, append=0.0)

    arguments = {
        "objectives": [
            lambda x: jnp.sum(slopes(x) ** 2) / n,
            lambda x: jnp.mean((x - wanted) ** 2),
        ],
        "x0": np.zeros(n),
        "weights": _weights(costs),
    }
    x, cost = cp.Variable(n), cp.Parameter(nonneg=True)
    rises = n * cp.diff(cp.hstack([0, x, 0]))
    if on_slopes:
        arguments["ineq"] = lambda x: [slopes(x) - 2, -slopes(x) - 2]
        limits = [rises <= 2, rises >= -2]
    else:
        arguments["bounds"], limits = (obstacle, None), [x >= obstacle]
    problem = cp.Problem(
        cp.Minimize((cp.sum_squares(rises) + cost * cp.sum_squares(x - wanted)) / n), limits
    )

    def solve(value: float) -> float:
        cost.value = value
        return problem.solve(cp.CLARABEL, warm_start=True, tol_gap_rel=1e-7)

    return arguments, "CVXPY, Clarabel", lambda: np.array([solve(value) for value in costs])


_RACES: dict[str, Callable[[], Race]] = {
    **{
        f"Pendulum, {n:,} nodes": partial(_beside_ipopt, control.pendulum, n)
        for n in (100, 1000, 10_000)
    },
    "Cart-pole, 200 nodes": partial(_beside_ipopt, control.cart_pole, 200),
    "String on an obstacle, n = 5,000": partial(_string, False),
    "String with limited slopes, n = 5,000": partial(_string, True),
    "Poisson control, 64 × 64": partial(_beside_ipopt, control.poisson, 64),
}


def main(word: str = "") -> None:
    measure.header(
        "Problem", "First call", "Warm call", "Converged", "Peer", "Faster by", "Values apart"
    )
    for name, race in _RACES.items():
        if word.lower() not in name.lower():
            continue
        arguments, peer, sweep = race()
        ours = measure.first_and_warm(partial(jp.trace, **arguments, progress=False))
        seconds, theirs = measure.once(sweep)
        values = np.sum(np.asarray(ours.result.f) * arguments["weights"], axis=1)
        measure.row(
            name, duration(ours.first), duration(ours.warm), int(ours.result.converged.sum()),
            f"{duration(seconds)} {peer}", f"{seconds / ours.warm:.2g}×",
            f"{np.abs(values / theirs - 1).max():.0e}",
        )  # fmt: skip


if __name__ == "__main__":
    main(*sys.argv[1:])
