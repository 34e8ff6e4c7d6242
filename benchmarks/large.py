"""Even points on two large dense problems, beside CVXPY and an optax sweep"""

import time
import warnings
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array, lax

import jaxpareto as jp
from benchmarks import measure
from benchmarks.measure import duration
from benchmarks.peers import lbfgs
from benchmarks.portfolio import TOLERANCES

_ASSETS, _OBSERVATIONS, _AGREEMENT = 600, 120, 1e-6
_PATIENCE = 60.0  # Seconds, for a sweep of CVXPY.
_OPTAX_STEPS, _OPTAX_TOL = 2000, 1e-6  # Of L-BFGS, at each weight.


def _portfolio() -> None:
    """CVXPY gets the covariance as a factor, and our points' returns as its targets."""
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(_OBSERVATIONS, 5)) @ rng.normal(0, 0.02, (5, _ASSETS))
    returns += rng.normal(0, 0.04, (_OBSERVATIONS, 1)) * rng.uniform(0.5, 1.5, _ASSETS)
    returns += rng.normal(rng.normal(0.008, 0.004, _ASSETS), 0.04, returns.shape)
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    first, warm, front = measure.first_and_warm(
        lambda: jp.trace(
            {"risk": lambda x: x @ covariance @ x, "return": lambda x: mean @ x},
            np.full(_ASSETS, 1 / _ASSETS), maximize="return", bounds=(0, None),
            eq=lambda x: x.sum() - 1, progress=False,
        )
    )  # fmt: skip
    risks, targets = np.asarray(front.f).T
    x, target = cp.Variable(_ASSETS), cp.Parameter()
    factor = (returns - mean) / (_OBSERVATIONS - 1) ** 0.5
    limits = [x >= 0, cp.sum(x) == 1, mean @ x >= target]
    program = cp.Problem(cp.Minimize(cp.sum_squares(factor @ x)), limits)

    def sweep(patience: float, **options: Any) -> np.ndarray:
        """One that is already slower than the best is cut off."""
        deadline, found = time.perf_counter() + patience, np.full(len(targets), np.inf)
        for row, target.value in enumerate(targets):
            if time.perf_counter() < deadline:
                found[row] = program.solve(warm_start=True, **options)
        return found

    peers = [(_PATIENCE, "neither", np.inf)]
    for solver, names in reversed(TOLERANCES.items()):
        for tolerance in (1e-6, 1e-8, 1e-10):
            options = dict.fromkeys(names, tolerance) | {"solver": solver}
            seconds, theirs = measure.once(partial(sweep, min(peers)[0], **options))
            if (apart := np.abs(theirs - risks).max() / np.ptp(risks)) <= _AGREEMENT:
                peers.append((seconds, solver, apart))
            if not _AGREEMENT < apart < np.inf:
                break
    seconds, solver, apart = min(peers)
    measure.row(
        f"{_ASSETS} assets, 100 points", duration(first), duration(warm),
        int(front.converged.sum()), f"{duration(seconds)} CVXPY, {solver}",
        f"{measure.times(seconds / warm)} faster; risks {apart:.0e} apart",
    )  # fmt: skip


def _network() -> None:
    """optax follows 30 weights over the span of ours, each from the one before."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200, 10))
    outputs = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] / 2 + rng.normal(0, 0.1, 200)
    x0 = [rng.normal(0, 0.3, (10, 32)), np.zeros(32), rng.normal(0, 0.3, 32), np.zeros(())]

    def objectives(x: Any) -> Array:
        fit = jnp.tanh(inputs @ x[0] + x[1]) @ x[2] + x[3]
        return jnp.stack([jnp.mean((fit - outputs) ** 2), sum(jnp.sum(leaf**2) for leaf in x)])

    def descend(x: Any, cost: Array) -> tuple[Any, Array]:
        x = lbfgs(lambda x: objectives(x) @ jnp.array([1, cost]), x, _OPTAX_TOL, _OPTAX_STEPS)
        return x, objectives(x)

    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        first, warm, front = measure.first_and_warm(
            lambda: jp.trace(objectives, x0, points=30, progress=False)
        )
    ours, weights = (np.asarray(a)[np.asarray(front.converged)] for a in (front.f, front.weights))
    costs = np.geomspace(*(weights[[0, -2], 1] / weights[[0, -2], 0]), 30)
    seconds, theirs = measure.once(lambda: jax.jit(partial(lax.scan, descend))(x0, costs)[1])
    ours, theirs = (
        moocore.hypervolume((f - ours.min(axis=0)) / np.ptp(ours, axis=0), ref=[1.1, 1.1])
        for f in (ours, np.asarray(theirs))
    )
    measure.row(
        "tanh network, 385 weights, 30 points", duration(first), duration(warm), len(weights),
        f"{duration(seconds)} optax L-BFGS, first call", f"{ours / theirs:.3f}× its hypervolume",
    )  # fmt: skip


def main() -> None:
    measure.header("Problem", "First call", "Warm call", "Converged", "Peer", "Outcome")
    _portfolio()
    _network()


if __name__ == "__main__":
    main()
