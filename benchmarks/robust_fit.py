"""A 1-norm fit of 2,000 values with limited slopes, at 20 points, beside CVXPY

CVXPY is parametrised, and is handed the weights of our points, which it could not know.
"""

import sys
from functools import partial
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from benchmarks.measure import duration

_POINTS, _STEEPEST = 20, 20.0


def signal(n: int) -> np.ndarray:
    """A wave with a step in it, under noise with heavy tails."""
    t = np.linspace(0, 1, n)
    return np.sin(6 * t) + (t > 0.5) + 0.1 * np.random.default_rng(0).standard_t(2, n)


def arguments(seen: np.ndarray) -> dict[str, Any]:
    def slopes(x: Any) -> Any:
        return len(seen) * jnp.diff(x)

    return {
        "objectives": [lambda x: jnp.abs(x - seen).mean(), lambda x: jnp.mean(slopes(x) ** 2)],
        "x0": np.zeros(len(seen)),
        "ineq": lambda x: [slopes(x) - _STEEPEST, -slopes(x) - _STEEPEST],
    }


def convex_sweep(seen: np.ndarray, weights: np.ndarray) -> Any:
    x, row = cp.Variable(len(seen)), cp.Parameter(2, nonneg=True)
    slopes = len(seen) * cp.diff(x)
    f = cp.norm1(x - seen) / len(seen), cp.sum_squares(slopes) / slopes.size
    limits = [slopes <= _STEEPEST, slopes >= -_STEEPEST]
    problem = cp.Problem(cp.Minimize(row[0] * f[0] + row[1] * f[1]), limits)

    def solve(value: np.ndarray) -> float:
        row.value = value
        return problem.solve(cp.CLARABEL, warm_start=True)

    return lambda: np.array([solve(value) for value in weights])


def main(n: str = "2000") -> None:
    seen = signal(int(n))
    measure.header(
        "Placed by", "First call", "Warm call", "Converged", "Clarabel", "Faster by", "Our gap"
    )
    costs = np.geomspace(0.1, 1e-5, _POINTS)
    for name, value in ("weights", np.column_stack([costs**0, costs])), ("points", _POINTS):
        call = partial(jp.trace, **arguments(seen), **{name: value}, progress=False)
        first, warm, front = measure.first_and_warm(call)
        weights = np.asarray(front.weights)
        theirs = measure.first_and_warm(convex_sweep(seen, weights))
        excess = np.sum(np.asarray(front.f) * weights, axis=1) - theirs.result
        measure.row(
            f"`{name}=`", duration(first), duration(warm), int(front.converged.sum()),
            duration(theirs.warm), f"{theirs.warm / warm:.2g}×",
            f"{max(excess.max(), 0) / theirs.result.max():.0e}",
        )  # fmt: skip


if __name__ == "__main__":
    main(*sys.argv[1:])
