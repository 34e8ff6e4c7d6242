"""Fronts that independent solvers can also compute."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression, lasso_path

import jaxpareto as jp
from tests.common import INNER, cancer, close, logistic, solved


def _scikit_learn(features, signs, weights, intercept):
    strength = weights[0] / (weights[1] * len(signs))
    model = LogisticRegression(
        C=strength, fit_intercept=intercept, solver="newton-cholesky", tol=1e-13
    )
    return model.fit(features, signs)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_logistic_regression(linear_solver):
    weights = jp.simplex_grid(2, 1000)
    front = solved(jp.trace(logistic(), np.zeros(30), weights=weights, linear_solver=linear_solver))
    for row in [*range(0, 999, 83), 997, 998]:
        close(front.x[row], _scikit_learn(*cancer(), weights[row], False).coef_[0], 1e-6)
    assert front.stats.hessians < 200


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_logistic_regression_unscaled_with_an_intercept(linear_solver):
    features, signs = cancer(standardised=False)
    objectives = [
        lambda x: jnp.mean(jnp.logaddexp(0, -signs * (features @ x["slopes"] + x["intercept"]))),
        lambda x: 0.5 * jnp.sum(x["slopes"] ** 2),
    ]
    weights, x0 = jp.simplex_grid(2, 100), {"slopes": np.zeros(30), "intercept": 0.0}
    front = solved(jp.trace(objectives, x0, weights=weights, linear_solver=linear_solver))
    for row in range(0, 99, 7):
        model = _scikit_learn(features, signs, weights[row], True)
        close(front.x["slopes"][row], model.coef_[0], 1e-5)
        close(front.x["intercept"][row], model.intercept_[0], 1e-5)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_the_positive_lasso_path(linear_solver):
    features, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    alphas, slopes, _ = lasso_path(features, y, positive=True, tol=1e-14, max_iter=10**6)
    objectives = [lambda x: jnp.mean((features @ x - y) ** 2) / 2, jnp.sum]
    weights = np.column_stack([np.ones_like(alphas), alphas])
    front = jp.trace(
        objectives, np.ones(10), weights=weights, bounds=(0, None), linear_solver=linear_solver
    )
    close(solved(front).x / 1000, slopes.T / 1000)


def test_das_and_dennis_against_slsqp():
    problem = jp.problems.das_dennis()
    weights = jp.simplex_grid(2, 20, boundary=True)
    front = solved(jp.trace(problem.objectives, problem.x0, weights=weights, **problem.constraints))
    constraints = [{"type": "eq", "fun": eq} for eq in problem.constraints["eq"]]
    constraints.append({"type": "ineq", "fun": lambda x: 10 - x @ x})
    weighted = jax.jit(
        jax.value_and_grad(lambda x, w: w @ jnp.array([f(x) for f in problem.objectives]))
    )
    for w, x in zip(weights, front.x, strict=True):
        options = {"ftol": 1e-14, "maxiter": 500}
        found = minimize(
            weighted, problem.x0, (w,), "SLSQP", True, constraints=constraints, options=options
        )
        close(x, found.x, 1e-5)


def _random_program(seed, curved):
    """Every third has singular Hessians; every other has surplus active constraints."""
    rng, n = np.random.default_rng(seed), 8
    factors = rng.normal(size=(2, n, n))
    if seed % 3 == 0:
        factors[:, 2:] = 0
    inside = rng.uniform(-0.5, 0.5, n)
    equalities, inequalities = rng.normal(size=(2, n)), rng.normal(size=(10, n))
    room = rng.uniform(0, 1, 10)
    if seed % 2 == 0:
        equalities[1], inequalities[1] = -3 * equalities[0], inequalities[0]
        inequalities[3] = inequalities[0] + inequalities[2]
        room[:4] = 0
    shape = rng.normal(size=(n, n)) * curved
    return {
        "factors": factors, "slopes": 5 * rng.normal(size=(2, n)), "inside": inside,
        "equalities": equalities, "inequalities": inequalities, "room": room, "shape": shape,
    }  # fmt: skip


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
@pytest.mark.parametrize("curved", [False, True], ids=["QP", "QCQP"])
@pytest.mark.parametrize("seed", range(12))
def test_random_convex_programs_against_cvxpy(seed, curved, linear_solver):
    data = _random_program(seed, curved)
    front = jp.trace(
        lambda x, d: jnp.sum((d["factors"] @ x) ** 2, axis=1) + d["slopes"] @ x,
        np.full(8, 3.0),
        weights=INNER,
        args=(data,),
        bounds=(-1, 1),
        eq=lambda x, d: d["equalities"] @ (x - d["inside"]),
        ineq=[
            lambda x, d: d["inequalities"] @ (x - d["inside"]) - d["room"],
            lambda x, d: jnp.sum((d["shape"] @ (x - d["inside"])) ** 2) - 1,
        ],
        linear_solver=linear_solver,
    )
    x, w = cp.Variable(8), cp.Parameter(2, nonneg=True)
    move = x - data["inside"]
    total = sum(
        w[i] * (cp.sum_squares(data["factors"][i] @ x) + data["slopes"][i] @ x) for i in range(2)
    )
    constraints = [
        cp.abs(x) <= 1,
        data["equalities"] @ move == 0,
        data["inequalities"] @ move <= data["room"],
    ]
    program = cp.Problem(cp.Minimize(total), [*constraints, cp.norm(data["shape"] @ move) <= 1])
    for w.value, f in zip(INNER, solved(front).f, strict=True):
        close(w.value @ f, program.solve(cp.CLARABEL))
