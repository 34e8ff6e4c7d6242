"""Other ways to sweep the weights. All but Multi-GD start each row from the row before.

A peer takes a case, and gives a function from (start, rows) to those rows' solutions, or None if
it does not apply.
"""

import warnings
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
from jax import Array, lax
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

from benchmarks.cases import TOL, Case

Sweep = Callable[[Any, np.ndarray], Any]

_MOST_DENSE_VARIABLES = 1000


def _multi_gd(case: Case, batch: int | None) -> Sweep | None:
    if case.curvature is None:
        return None
    gradient = jax.grad(case.weighted)

    def solve(row: tuple[Array, Array]) -> Array:
        weights, curvature = row

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = state[0] - state[1] / curvature
            return x, gradient(x, weights)

        first = jnp.asarray(case.x0), gradient(jnp.asarray(case.x0), weights)
        return lax.while_loop(lambda state: jnp.sum(state[1] ** 2) > TOL**2, step, first)[0]

    sweep = jax.jit(lambda *rows: lax.map(solve, rows, batch_size=batch))
    return lambda _, rows: sweep(case.weights[rows], case.curvature[rows])


def _scanned(case: Case, solve: Callable[[Array, Array], Array]) -> Sweep:
    sweep = jax.jit(lambda x, weights: lax.scan(lambda *at: (solve(*at),) * 2, x, weights)[1])
    return lambda start, rows: sweep(start, case.weights[rows])


def lbfgs(value: Callable[[Any], Array], x: Any, tol: float, most_steps: int) -> Any:
    """optax's, until the gradient's norm is at most `tol`."""
    optimizer = optax.lbfgs()

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        x, state = carry
        now, gradient = optax.value_and_grad_from_state(value)(x, state=state)
        move, state = optimizer.update(gradient, state, x, value=now, grad=gradient, value_fn=value)
        return optax.apply_updates(x, move), state

    def unfinished(carry: tuple[Any, Any]) -> Array:
        steps, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        is_far = optax.tree.norm(gradient, squared=True) > tol**2
        return (steps == 0) | is_far & (steps < most_steps)

    return lax.while_loop(unfinished, step, (x, optimizer.init(x)))[0]


def _optax_lbfgs(case: Case) -> Sweep:
    return _scanned(case, lambda x, w: lbfgs(lambda x: case.weighted(x, w), x, TOL, 5000))


def _optimistix_newton(case: Case) -> Sweep | None:
    if case.x0.size > _MOST_DENSE_VARIABLES:
        return None
    # rtol applies to the step alone. A loose one lets it stop on the gradient, as the others do.
    linear_solver = lineax.Cholesky()
    solver = optimistix.Newton(1e3, TOL, optimistix.two_norm, linear_solver=linear_solver)

    def solve(x: Array, weights: Array) -> Array:
        tags = frozenset({lineax.positive_semidefinite_tag})
        gradient = jax.grad(case.weighted)
        return optimistix.root_find(gradient, solver, x, weights, tags=tags, throw=False).value

    return _scanned(case, solve)


def _looped(case: Case, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Sweep:
    def sweep(x: Any, rows: np.ndarray) -> np.ndarray:
        found = [np.ravel(x)]
        for weights in case.weights[rows]:
            found.append(solve(found[-1], weights))
        return np.reshape(found[1:], (-1, *case.x0.shape))

    return sweep


def _scipy_lbfgs(case: Case) -> Sweep:
    both = jax.jit(jax.value_and_grad(lambda x, w: case.weighted(x.reshape(case.x0.shape), w)))
    # Its test is on the largest entry of the gradient, not on the 2-norm.
    options = {"gtol": TOL / case.x0.size**0.5, "ftol": 0.0}

    def solve(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return minimize(
            lambda x: jax.device_get(both(x, weights)),
            x,
            jac=True,
            method="L-BFGS-B",
            options=options,
        ).x

    return _looped(case, solve)


def _scikit_learn(case: Case, solver: str) -> Sweep | None:
    if case.data is None:
        return None
    features, labels = case.data
    model = LogisticRegression(fit_intercept=False, solver=solver, warm_start=True, max_iter=10**4)

    def solve(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        model.coef_ = x.reshape(features.shape[1], -1).T.copy()
        with warnings.catch_warnings(action="ignore"):
            model.set_params(
                C=weights[0] / weights[1] / len(labels), tol=TOL / weights[0] / len(x) ** 0.5
            )
            return model.fit(features, labels).coef_.T.ravel()

    return _looped(case, solve)


def _ipopt(case: Case) -> Sweep | None:
    if case.symbolic is None:
        return None
    x, w = casadi.MX.sym("x", case.x0.size), casadi.MX.sym("w", len(case.objectives))
    problem = {"x": x, "p": w, "f": casadi.dot(w, casadi.vertcat(*case.symbolic(x)))}
    options = {"tol": TOL / case.x0.size**0.5, "print_level": 0, "sb": "yes"}
    options |= {"nlp_scaling_method": "none", "warm_start_init_point": "yes"}
    settings = {"ipopt": options, "print_time": False, "expand": case.data is None}
    solver = casadi.nlpsol("sweep", "ipopt", problem, settings)
    return _looped(case, lambda x, weights: solver(x0=x, p=weights)["x"].full().ravel())


OPTAX, MULTI_GD = "optax L-BFGS", "Multi-GD"
PEERS: dict[str, Callable[[Case], Sweep | None]] = {
    OPTAX: _optax_lbfgs,
    MULTI_GD: lambda case: _multi_gd(case, None),
    "Multi-GD, batched": lambda case: _multi_gd(case, 333) if case.x0.size <= 3 else None,
    "optimistix Newton": _optimistix_newton,
    "SciPy L-BFGS-B": _scipy_lbfgs,
    "scikit-learn lbfgs": lambda case: _scikit_learn(case, "lbfgs"),
    "scikit-learn newton-cholesky": lambda case: _scikit_learn(case, "newton-cholesky"),
    "CasADi + IPOPT": _ipopt,
}
