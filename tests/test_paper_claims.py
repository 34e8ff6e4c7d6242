"""The claims of Bergou, Diouane and Kungurtsev, on a problem that is not quadratic."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpareto as jp
from tests.common import (
    GRID,
    A,
    B,
    between,
    close,
    cosh_minimisers,
    cosh_objectives,
    quadratics,
    solved,
)

pytestmark = pytest.mark.usefixtures("strict_calls")
EULER_NEWTON = {"method": "euler-newton"}


def test_the_euler_predictors_error_falls_as_the_square_of_the_step():
    """With no Newton step allowed, the second row comes back as the predictor left it."""
    steps, errors = np.array([1e-2, 1e-3, 1e-4]), []
    for d in steps:
        weights = np.array([[0.3, 0.7], [0.3 + d, 0.7 - d]])
        exact = cosh_minimisers(weights)
        with pytest.warns(jp.ConvergenceWarning, match="1 of 2"):
            front = jp.trace(
                cosh_objectives(), exact[0], weights=weights, tol=1e-13, max_steps=0, **EULER_NEWTON
            )
        errors.append(np.linalg.norm(front.x[1] - exact[1]))
    close(np.diff(np.log(errors)) / np.diff(np.log(steps)), 2, 0.02)


def test_newton_steps_grow_as_log_log_and_gradient_steps_as_log():
    tolerances, weights = [1e-3, 1e-6, 1e-12], jp.simplex_grid(2, 10)
    descent, objectives, x0 = optax.sgd(0.1), cosh_objectives(), np.zeros(2)
    newton, gradient = [], []
    for tol in tolerances:
        front = solved(jp.trace(objectives, x0, weights=weights, tol=tol, **EULER_NEWTON))
        each = solved(jp.solve_each(objectives, x0, weights, descent, tol=tol))
        assert max(front.residual.max(), each.residual.max()) <= tol
        newton.append(front.stats.newton_steps / len(weights))
        gradient.append(each.stats.gradients / len(weights))
    # Doubling the digits costs Newton's method about one step, and doubles the descent.
    assert np.all((np.diff(newton) > 0) & (np.diff(newton) <= 1.2))
    assert np.diff(gradient)[1] / np.diff(gradient)[0] == pytest.approx(2, rel=0.1)


def test_algorithm_1_takes_one_hessian_for_each_point_that_it_visits():
    front = solved(jp.trace(quadratics(), [0, 0], weights=GRID, tol=1e-9, **EULER_NEWTON))
    assert front.stats.newton_steps == 1  # The path is straight, so only the first point needs one.
    assert front.stats.gradients == front.stats.hessians == len(GRID) + 1


def test_multi_gd_counts_its_gradients_truly():
    """A step of 1/4 halves the error, so from a gradient g it needs log₂(g / tol) steps."""
    front = solved(jp.solve_each(quadratics(), [0, 0], GRID, optax.sgd(0.25), tol=1e-7))
    close(front.x, between(GRID))
    steps = np.ceil(np.log2(2 * np.linalg.norm(between(GRID), axis=1) / 1e-7))
    assert front.stats.gradients == np.sum(steps + 1)
    assert front.stats.hessians == front.stats.newton_steps == 0


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_solve_each_without_a_tolerance(optimizer):
    close(
        solved(jp.solve_each(cosh_objectives(), [0, 0], GRID, optimizer)).x, cosh_minimisers(GRID)
    )


def test_solve_each_reports_a_step_that_is_too_long():
    with pytest.warns(jp.ConvergenceWarning, match="11 of 11"):
        jp.solve_each(quadratics(), [0, 0], GRID, optax.sgd(1.5), tol=1e-7)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_first_solver_leads_to_the_first_point(optimizer):
    objectives = [lambda x, c=c: jnp.sum(jnp.cosh(x["v"] - c)) for c in (A, B)]
    front = jp.trace(objectives, {"v": [9, -9]}, weights=GRID, first_solver=optimizer, max_steps=5)
    close(solved(front).x["v"], cosh_minimisers(GRID))


def test_a_first_solver_that_diverges_does_no_harm():
    for placement in ({"weights": GRID}, {"points": 5}):
        front = solved(jp.trace(quadratics(), [0, 0], first_solver=optax.sgd(9.0), **placement))
        close(front.x, between(front.weights))
