"""Bounds, equalities and inequalities, on inputs with closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxpareto as jp
from tests.common import FINE, GRID, INNER, between, close, kkt_errors, quadratics, solved

pytestmark = pytest.mark.usefixtures("strict_calls")
both_sweeps = pytest.mark.parametrize("weights", [GRID, FINE], ids=["coarse", "fine"])
both_solvers = pytest.mark.parametrize("linear_solver", ["dense", "cg"])


@pytest.mark.parametrize("weights", [GRID, GRID[::-1], FINE], ids=["up", "down", "fine"])
def test_infinite_curvature_on_a_bound(weights):
    objectives = [lambda x: x**1.5 + x, lambda x: (x - 1) ** 2]
    front = solved(jp.trace(objectives, 0.5, weights=weights, bounds=(0, None)))
    w, rest = weights.T
    assert np.all(front.x[w >= 2 / 3] == 0)
    w, rest, x = w[w < 2 / 3], rest[w < 2 / 3], front.x[w < 2 / 3]
    root = (np.sqrt(2.25 * w**2 - 8 * rest * (w - 2 * rest)) - 1.5 * w) / (4 * rest)
    close(x, root**2)


@pytest.mark.parametrize("x0", [[5.0, 5, 5], [0.0, 0, 0], [-1.0, 3, 0]])
def test_a_function_that_is_nan_on_its_bound(x0):
    costs = np.array([1.0, 4.0, -2.0])
    objectives = [lambda x: jnp.sum(x * jnp.log(x)), lambda x: costs @ x]
    front = solved(jp.trace(objectives, x0, weights=INNER[2:], bounds=(0, None)))
    exact = np.exp(-1 - costs * INNER[2:, 1:] / INNER[2:, :1])
    np.testing.assert_allclose(front.x, exact, rtol=1e-5)


def test_objectives_are_never_evaluated_outside_the_bounds():
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(jnp.cosh(x - 3))

    objectives = [watched, lambda x: jnp.sum((x + 2) ** 2)]
    solved(jp.trace(objectives, [9, -9], weights=FINE, bounds=([-1, 0], [1, 2])))
    seen = np.concatenate([x.reshape(-1, 2) for x in seen])
    assert len(seen) >= len(FINE)
    assert np.all((seen >= [-1, 0]) & (seen <= [1, 2]))


@both_solvers
@pytest.mark.parametrize("scales", [(1, 0), (1, 1), (1e8, 1e-8)], ids=["once", "twice", "scaled"])
def test_redundant_and_badly_scaled_equalities(scales, linear_solver):
    a, b = np.eye(3)[:2]
    scales = np.array(scales, float)
    eq = [lambda x: scales * (x[0] - x[2])]
    front = jp.trace(quadratics(a, b), [3, 1, -2], weights=GRID, eq=eq, linear_solver=linear_solver)
    w = GRID[:, 0]
    close(solved(front).x, np.column_stack([w / 2, 1 - w, w / 2]))
    close(front.multipliers.eq @ scales, w)


@both_sweeps
def test_a_singular_covariance(weights):
    objectives = [lambda x: (x[0] + x[1]) ** 2, lambda x: -x[0] - 2 * x[1]]
    front = jp.trace(
        objectives, [0.5, 0.5], weights=weights, bounds=(0, None), eq=lambda x: x.sum() - 1
    )
    close(solved(front).x[:-1], np.broadcast_to([0, 1], (len(weights) - 1, 2)))
    close(front.x.sum(axis=1), 1)


@pytest.mark.parametrize(
    "constraints",
    [
        {"ineq": [lambda x: 1 - x[0], lambda x: x[0]]},
        {"eq": lambda x: x @ x + 1},
        {"ineq": lambda x: 3 - x.sum(), "bounds": (0, 1)},
    ],
    ids=["linear", "curved", "bounds"],
)
def test_an_infeasible_problem_says_so_quickly(constraints):
    with pytest.warns(jp.ConvergenceWarning, match="infeasible") as caught:
        front = jp.trace(quadratics(), [0.3, 0.2], weights=GRID, **constraints)
    assert len(caught) == 1
    assert np.all(front.status == jp.Status.INFEASIBLE)
    assert front.stats.newton_steps < 50 * len(GRID)


def test_an_unbounded_problem_says_so():
    objectives = [lambda x: -x[0] - x[1], lambda x: x[1] - 2 * x[0]]
    with pytest.warns(jp.ConvergenceWarning, match="unbounded"):
        front = jp.trace(
            objectives, [0, 0], weights=GRID, ineq=lambda x: x[1] - 1, bounds=(0, None)
        )
    assert np.all(front.status == jp.Status.UNBOUNDED)


@both_solvers
@pytest.mark.parametrize(
    ("lower", "upper"),
    [([1.5, -1], [2.5, 0]), ([2, -np.inf], [2, np.inf]), (-np.inf, [np.inf, -1])],
)
def test_bounds_hold_exactly_from_any_start(lower, upper, linear_solver):
    bounds = lower, upper
    front = jp.trace(
        quadratics(), [-50, 50], weights=GRID, bounds=bounds, linear_solver=linear_solver
    )
    close(solved(front).x, np.clip(between(GRID), lower, upper))
    assert np.all((front.x >= np.array(lower)) & (front.x <= np.array(upper)))
    assert kkt_errors(front, quadratics(), bounds).max() < 1e-6


@both_sweeps
@pytest.mark.parametrize("x0", [[0, 0], [5, 7]])
def test_linear_objectives_take_their_curvature_from_a_constraint(x0, weights):
    objectives = [lambda x: x[0], lambda x: x[1]]
    front = solved(jp.trace(objectives, x0, weights=weights, ineq=lambda x: x @ x - 1))
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    close(front.x, -weights / lengths)
    close(front.multipliers.ineq, lengths / 2)


@pytest.mark.parametrize("method", ["auto", "euler-newton"])
def test_bnh_follows_the_diagonal_and_then_the_bound(method):
    problem = jp.problems.bnh()
    front = jp.trace(
        problem.objectives, problem.x0, weights=FINE, method=method, **problem.constraints
    )
    diagonal = 5 * FINE[:, 1] / (4 * FINE[:, 0] + FINE[:, 1])
    close(solved(front).x, np.column_stack([diagonal, np.minimum(diagonal, 3)]))
    close(front.x, problem.solution(FINE))
    assert front.stats.newton_steps < 3 * len(FINE)


def test_the_residual_bounds_the_kkt_error():
    problem = jp.problems.das_dennis()
    front = solved(
        jp.trace(problem.objectives, problem.x0, weights=FINE, tol=1e-6, **problem.constraints)
    )
    assert np.all(front.residual <= 1e-6)
    assert np.all(
        kkt_errors(front, problem.objectives, **problem.constraints) <= front.residual + 1e-13
    )


def test_bounds_and_their_multipliers_are_shaped_like_a_pytree():
    objectives = [
        lambda x: jnp.sum((x["v"] - 2) ** 2) + x["s"] ** 2,
        lambda x: (x["s"] + 4) ** 2 + x["v"] @ x["v"],
    ]
    bounds = {"v": None, "s": -1}, {"v": [1, 5], "s": None}
    front = solved(jp.trace(objectives, {"v": np.zeros(2), "s": 0}, weights=GRID, bounds=bounds))
    w, rest = GRID.T
    close(front.x["v"], np.minimum(2 * w[:, None], [1, 5]))
    close(front.multipliers.upper["v"][:, 0], np.maximum(4 * w - 2, 0))
    close(front.multipliers.lower["s"], np.maximum(8 * rest - 2, 0))


def test_constraints_work_in_float32():
    problem = jp.problems.bnh()
    with jax.enable_x64(False):
        front = solved(
            jp.trace(problem.objectives, problem.x0, weights=FINE, **problem.constraints)
        )
    close(front.x, problem.solution(FINE), 2e-4)


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_entropy_on_a_simplex_down_to_tiny_shares(tol):
    weights = FINE[1:-1]
    for costs in np.array([[0, 0.1, 2, 3], [0, 1, 2, 3], [-0.4, 2, 0.6, 0.7]]):
        front = jp.trace(
            [lambda x, c: c @ x, lambda x, c: jnp.sum(x * jnp.log(x))],
            np.full(4, 0.25),
            weights=weights,
            args=(costs,),
            bounds=(0, None),
            eq=lambda x, c: x.sum() - 1,
            tol=tol,
        )
        close(solved(front).x, softmax(-costs * weights[:, :1] / weights[:, 1:], axis=1))


@both_solvers
def test_a_slack_variable_whose_multiplier_is_zero(linear_solver):
    front = jp.trace(
        [lambda x: x[0], lambda x: x[1]],
        np.zeros(3),
        weights=GRID,
        eq=lambda x: x[2] - 0.6 * x[1] - 0.3 * x[0],
        ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1,
        linear_solver=linear_solver,
    )
    on_circle = -GRID / np.linalg.norm(GRID, axis=1, keepdims=True)
    close(solved(front).x, np.column_stack([on_circle, on_circle @ [0.3, 0.6]]))


def test_a_huge_variable_whose_forces_are_below_its_rounding_error():
    start = np.array([0, 5e7])
    front = jp.trace(
        [lambda x: x[0] + (x[1] / 5e8 - 1) ** 2, lambda x: jnp.sum((x - start) ** 2)],
        start,
        weights=INNER,
        eq=lambda x: x[0] - 1e4,
    )
    close(solved(front).x, np.tile([1e4, 5e7], (len(INNER), 1)))


def test_a_constraint_with_no_gradient_lets_no_wrong_point_pass():
    """It holds only where x₁ = x₂, and has no multiplier there unless the objectives agree."""
    with pytest.warns(jp.ConvergenceWarning):
        front = jp.trace(quadratics(), [1, 1], weights=GRID, eq=lambda x: (x[0] - x[1]) ** 2)
    right = np.abs(front.x - between(GRID).mean(axis=1, keepdims=True)).max(axis=1) < 1e-6
    assert np.all((right & (front.residual < 0.1)) | ~front.converged)
