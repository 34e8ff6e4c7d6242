"""Hock–Schittkowski problems against ‖x − x0‖², 19 weights each

The rule: every problem in sif2jax named HS and an even number, with at most ten variables.
`python -m benchmarks.hock_schittkowski all` takes the odd ones too.
"""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sif2jax
from jax import Array
from scipy.optimize import Bounds, lsq_linear, minimize

import jaxpareto as jp
from benchmarks import measure

_WEIGHTS = jp.simplex_grid(2, 20)
_TOLERANCE = 1e-5


class _Paired(NamedTuple):
    objectives: Callable[[Array], Array]
    eq: Callable[[Array], Array]
    ineq: Callable[[Array], Array]
    bounds: tuple[np.ndarray, np.ndarray]
    x0: np.ndarray


def _pair(problem: Any) -> _Paired:
    x0 = np.asarray(problem.y0, float)
    bounds = getattr(problem, "bounds", None) or (-np.inf, np.inf)

    def side(index: int, x: Array) -> Array:
        values = problem.constraint(x)[index] if hasattr(problem, "constraint") else None
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(values))])

    return _Paired(
        lambda x: jnp.array([problem.objective(x, problem.args), jnp.sum((x - x0) ** 2)]),
        lambda x: side(0, x),
        lambda x: -side(1, x),
        tuple(np.broadcast_to(np.asarray(bound, float), x0.shape) for bound in bounds),
        x0,
    )


def _passes(problem: _Paired, found: np.ndarray) -> np.ndarray:
    """A KKT check that takes only x from the solver, and fits its own multipliers."""

    def everything(x: Array) -> list[Array]:
        lower, upper = problem.bounds
        return [
            problem.objectives(x),
            problem.eq(x),
            jnp.hstack([problem.ineq(x), lower - x, x - upper]),
        ]

    def passes(x: np.ndarray, weights: np.ndarray) -> bool:
        (_, eq, ineq), (pulls, eq_rows, ineq_rows) = jax.device_get(linearised(x))
        if not all(np.isfinite(a).all() for a in (x, eq, pulls, eq_rows, ineq_rows)):
            return False
        # A violation is measured by the relative move in x that would mend it.
        eq_room, room = (
            _TOLERANCE * np.abs(a) @ (1 + np.abs(x)) + 1e-12 for a in (eq_rows, ineq_rows)
        )
        if np.any(np.abs(eq) > eq_room) or not np.all(ineq <= room):
            return False
        normals = np.vstack([eq_rows, -eq_rows, ineq_rows[ineq >= -room], np.zeros_like(x)])
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        left = lsq_linear(normals.T, -weights @ pulls, (0, np.inf), "bvls", tol=1e-14).fun
        return np.linalg.norm(left) <= _TOLERANCE * (1 + weights @ np.linalg.norm(pulls, axis=1))

    linearised = jax.jit(lambda x: (everything(x), jax.jacfwd(everything)(x)))
    return np.array([passes(x, weights) for x, weights in zip(found, _WEIGHTS, strict=True)])


def _slsqp(problem: _Paired) -> np.ndarray:
    weighted = jax.jit(jax.value_and_grad(lambda x, w: w @ problem.objectives(x)))
    constraints = [
        {"type": kind, "fun": jax.jit(function), "jac": jax.jit(jax.jacfwd(function))}
        for kind, function in (("eq", problem.eq), ("ineq", lambda x: -problem.ineq(x)))
        if len(function(problem.x0))
    ]
    x, found = np.clip(problem.x0, *problem.bounds), []
    for weights in _WEIGHTS:
        result = minimize(
            lambda x, w=weights: jax.tree.map(np.array, weighted(x, w)), x, jac=True,
            method="SLSQP", bounds=Bounds(*problem.bounds), constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 500},
        )  # fmt: skip
        found.append(result.x)
        x = result.x if np.isfinite(result.x).all() else x
    return np.array(found)


def main(which: str = "even") -> None:
    named = {p.name: p for p in sif2jax.problems if re.fullmatch(r"HS\d+", p.name)}
    numbers = sorted(int(name[2:]) for name, problem in named.items() if problem.y0.size <= 10)
    numbers = [number for number in numbers if which == "all" or number % 2 == 0]
    measure.header("Problem", "jaxpareto solves", "Marked converged but wrong", "SLSQP solves")
    totals = np.zeros(3, int)
    for number in numbers:
        problem = _pair(named[f"HS{number}"])
        with warnings.catch_warnings(action="ignore"):
            front = jp.trace(**problem._asdict(), weights=_WEIGHTS)
            theirs = _passes(problem, _slsqp(problem))
        marked, right = np.asarray(front.converged), _passes(problem, np.asarray(front.x))
        counts = np.sum([marked & right, marked & ~right, theirs], axis=1)
        if min(counts[0], counts[2]) < len(_WEIGHTS):
            measure.row(f"HS{number}", *counts)
        totals += counts
        jax.clear_caches()
    ours, theirs = (f"{totals[i] / len(numbers) / len(_WEIGHTS):.1%}" for i in (0, 2))
    measure.row(f"All {len(numbers)}", ours, totals[1], theirs)


if __name__ == "__main__":
    main(*sys.argv[1:])
