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
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from benchmarks.kink_cases import CASES, Case
from benchmarks.measure import duration, times

# Each peer gets the loosest of these at which its values, or also its x, agree with ours this well.
_TOLERANCES, _GAP, _X_GAP = [10.0**-digits for digits in range(3, 13)], 1e-7, 1e-6
_PATIENCE = 3  # A peer is dropped once it takes this many times as long as the best so far.
_CVXPY = {
    "Clarabel": lambda tol: {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
    "HiGHS": lambda tol: {},
    "OSQP": lambda tol: {"eps_abs": tol, "eps_rel": tol, "polishing": True},
    "SCS": lambda tol: {"eps": tol, "max_iters": 10**6},
}


def convex_sweep(case: Case, solver: str) -> Callable[[float], np.ndarray]:
    x, cost = cp.Variable(case.x0.shape, symmetric=case.is_symmetric), cp.Parameter(nonneg=True)
    first, second, constraints = case.convex(x)
    problem = cp.Problem(cp.Minimize(first + cost * second), constraints)

    def solve(value: float, tol: float) -> np.ndarray:
        cost.value = value
        problem.solve(solver.upper(), warm_start=True, **_CVXPY[solver](tol))
        if x.value is None:
            raise cp.SolverError(problem.status)
        return np.clip(x.value, *(case.constraints or {}).get("bounds", (None, None)))

    return lambda tol: np.array([solve(value, tol) for value in case.costs])


def _values(case: Case, x: Any) -> np.ndarray:
    first, second = (np.asarray(jax.vmap(each)(x)) for each in case.objectives)
    return first + case.costs * second


def _gap(values: np.ndarray, least: np.ndarray) -> float:
    """The most by which `values` pass the `least`, as a share of the largest."""
    return float(np.max(values - least) / np.abs(least).max())


def _best_peer(case: Case, ours: np.ndarray) -> tuple[str, Callable[[], Any], np.ndarray]:
    """The quickest that is as accurate as `ours`, and the least values that any such found."""
    sweeps = case.specialists or {f"CVXPY, {n}": convex_sweep(case, n) for n in case.solvers}
    best, least = (np.inf, "", None), _values(case, ours)
    for name, sweep in sweeps.items():
        for tol in _TOLERANCES:
            try:
                seconds, x = measure.once(partial(sweep, tol))
            except cp.SolverError:
                break
            values = _values(case, x)
            is_level = max(_gap(values, least), _gap(least, values)) <= _GAP
            if is_level and (
                not case.compares_x or np.abs(x - ours).max() <= _X_GAP * np.abs(ours).max()
            ):
                least = np.minimum(least, values)
                best = min(best, (measure.once(partial(sweep, tol))[0], name, partial(sweep, tol)))
                break
            if seconds > _PATIENCE * best[0] or name.endswith("HiGHS"):
                break
    if best[2] is None:
        raise SystemExit("No peer agrees with jaxpareto.")
    return best[1], best[2], least


def compare(name: str, case: Case) -> None:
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
        peer, sweep, least = _best_peer(case, np.asarray(front.x))
        warm = measure.in_turns({"ours": partial(trace, case.objectives), "peer": sweep}, turns=3)
    measure.row(
        name, f"{duration(first)} ({times(first / smooth)})", duration(warm["ours"]),
        f"{int(front.stats.newton_steps) / len(front):.1f}", f"{duration(warm['peer'])} {peer}",
        f"{warm['peer'] / warm['ours']:.2g}×", f"{_gap(values, least):.0e}",
    )  # fmt: skip


def _beside_ipopt() -> None:
    """A fit that is not convex, which IPOPT takes with x split into its two signs."""
    import casadi

    rng = np.random.default_rng(0)
    inputs, costs = rng.normal(size=(200, 20)), np.geomspace(0.5, 1e-3, 100)
    outputs = np.tanh(inputs[:, :4] @ [1, -0.5, 0.3, 0.2]) + 0.05 * rng.normal(size=200)
    objectives = [
        lambda x: jnp.mean((jnp.tanh(inputs @ x) - outputs) ** 2),
        lambda x: jnp.abs(x).sum(),
    ]
    weights = np.column_stack([np.ones_like(costs), costs])
    ours = measure.first_and_warm(lambda: jp.trace(objectives, np.zeros(20), weights=weights))

    parts, cost = casadi.SX.sym("parts", 40), casadi.SX.sym("cost")
    misfit = casadi.sumsqr(casadi.tanh(inputs @ (parts[:20] - parts[20:])) - outputs) / 200
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    solver = casadi.nlpsol(
        "fit", "ipopt", {"x": parts, "p": cost, "f": misfit + cost * casadi.sum1(parts)},
        {"print_time": False, "ipopt": options},
    )  # fmt: skip
    theirs = [np.zeros(40)]
    for value in costs:
        theirs.append(np.ravel(solver(x0=theirs[-1], p=value, lbx=0)["x"]))
    apart = np.abs(ours.result.x - np.subtract(*np.hsplit(np.array(theirs[1:]), 2))).max()
    print(
        f"\nA tanh fit against ℓ₁, 200 × 20: {ours.result.converged.sum()} of 100 converged in "
        f"{duration(ours.warm)}, and x is within {apart:.0e} of IPOPT's."
    )


def header() -> None:
    measure.header(
        "Problem", "First call (over a smooth one's)", "Warm call", "Steps a point", "Fastest peer",
        "Faster by", "Our gap",
    )  # fmt: skip


def main(word: str = "") -> None:
    header()
    for name, case in CASES.items():
        if word.lower() in name.lower():
            compare(name, case())
    if word.lower() in "ipopt":
        _beside_ipopt()


if __name__ == "__main__":
    main(*sys.argv[1:])
