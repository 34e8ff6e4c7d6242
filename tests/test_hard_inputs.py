"""Unconstrained inputs of the kinds that break Newton solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpareto as jp
from tests.common import (
    FINE,
    GRID,
    INNER,
    A,
    B,
    between,
    close,
    cosh_minimisers,
    quadratics,
    solved,
)

pytestmark = pytest.mark.usefixtures("strict_calls")
both_sweeps = pytest.mark.parametrize("weights", [GRID, FINE], ids=["coarse", "fine"])


@pytest.mark.parametrize("method", ["auto", "euler-newton"])
def test_the_papers_problem(method):
    problem, weights = jp.problems.paper(), jp.simplex_grid(2, 1000)
    front = solved(jp.trace(problem.objectives, problem.x0, weights=weights, method=method))
    w = weights[:, 0]
    d = 1 + w * (1 - w)
    close(front.x, np.column_stack([1 + 2 * (1 - w) / d, 3 - 2 * w / d]), 1e-7)
    close(front.x, problem.solution(weights), 1e-7)


@both_sweeps
def test_float32_converges_as_far_as_it_can(weights):
    a, b = np.array([1000.1, 0.3]), np.array([1001.7, 2.9])
    with jax.enable_x64(False):
        front = solved(jp.trace(quadratics(a, b), [0, 0], weights=weights))
    assert front.x.dtype == np.float32
    close(front.x, between(weights, a, b), 1e-4)


def test_a_tolerance_beyond_float32_names_the_cure():
    a, b = np.array([1000.1, 0.3]), np.array([1001.7, 2.9])
    with (
        jax.enable_x64(False),
        pytest.warns(jp.ConvergenceWarning, match="jax_enable_x64") as caught,
    ):
        front = jp.trace(quadratics(a, b), [0, 0], weights=GRID, tol=1e-10)
    assert len(caught) == 1
    assert np.all(np.asarray(front.residual)[np.asarray(front.converged)] <= 1e-10)
    np.testing.assert_allclose(front.x, between(GRID, a, b), rtol=1e-4)


@pytest.mark.parametrize(
    "x0", [[0, 0], (0, 0), np.zeros(2, int), np.zeros(2, np.float32), jnp.zeros(2, int)]
)
def test_the_type_of_the_start_does_not_matter(x0):
    front = solved(jp.trace(quadratics(), x0, weights=GRID))
    assert front.x.dtype == np.float64
    close(front.x, between(GRID), 1e-9)


@both_sweeps
@pytest.mark.parametrize(
    ("factor", "offset", "units"),
    [
        (1e-12, 0, (1, 1)),
        (1e12, 0, (1, 1)),
        (1, 1e9, (1, 1)),
        (1, 0, (1e-5, 1e5)),
        (1, 0, (1e10, 1)),
    ],
)
def test_units_and_offsets_do_not_matter(factor, offset, units, weights):
    def objective(centre):
        return lambda x, factor, offset, units: (
            factor * jnp.sum(jnp.cosh(x / units - centre)) + offset
        )

    args = float(factor), float(offset), np.array(units, float)
    front = solved(jp.trace([objective(A), objective(B)], [0, 0], weights=weights, args=args))
    exact = 0.5 * np.log(
        between(weights, np.exp(A), np.exp(B)) / between(weights, np.exp(-A), np.exp(-B))
    )
    close(front.x / args[2], exact, 3e-7)


def test_a_step_that_lands_where_the_value_is_nan():
    objectives = [lambda x: x - jnp.log(x), lambda x: x - 2 * jnp.log(x)]
    close(solved(jp.trace(objectives, 10, weights=GRID)).x, 2 - GRID[:, 0], 1e-7)


@pytest.mark.parametrize("method", ["auto", "euler-newton"])
def test_a_start_from_which_plain_newton_diverges(method):
    objectives = [lambda x: jnp.sqrt(1 + x**2), lambda x: jnp.sqrt(1 + (x - 1) ** 2)]
    front = jp.trace(objectives, 3, weights=jp.simplex_grid(2, 2, boundary=True), method=method)
    close(solved(front).x, [1, 0.5, 0], 1e-7)


@pytest.mark.parametrize("weights", [GRID, GRID[::-1], FINE], ids=["last", "first", "fine"])
def test_a_singular_hessian_at_the_solution(weights):
    objectives = [lambda x: (x[0] - 1) ** 4 + (x[1] - 2) ** 4, lambda x: jnp.sum(x**2)]
    front = solved(jp.trace(objectives, [2, 2], weights=weights))
    close(front.x[np.argmax(weights[:, 0])], [1, 2], 1e-3)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
@pytest.mark.parametrize("weights", [GRID, GRID[::-1]], ids=["last", "first"])
def test_minimisers_that_are_not_unique(weights, linear_solver):
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(20, 4))[:, [0, 1, 2, 3, 3]], rng.normal(size=20)
    objectives = [lambda x: jnp.sum((matrix @ x - y) ** 2), lambda x: jnp.sum(x**2)]
    front = solved(jp.trace(objectives, np.ones(5), weights=weights, linear_solver=linear_solver))
    for (w, rest), x in zip(weights, front.x, strict=True):
        exact = np.linalg.pinv(w * matrix.T @ matrix + rest * np.eye(5)) @ (w * matrix.T @ y)
        close(matrix @ x, matrix @ exact)


@pytest.mark.parametrize("tol", [None, 1e-7])
@pytest.mark.parametrize("weights", [GRID, GRID[::-1], FINE], ids=["last", "first", "fine"])
@pytest.mark.parametrize("endless", [lambda x: -x, lambda x: jnp.exp(-x)], ids=["linear", "exp"])
def test_an_objective_with_no_minimiser_costs_its_own_point_only(endless, weights, tol):
    with pytest.warns(jp.ConvergenceWarning, match=r"1 of \d+ points.*UNBOUNDED") as caught:
        front = jp.trace([endless, lambda x: x**2], 0.0, weights=weights, tol=tol)
    assert len(caught) == 1
    vertex = weights[:, 1] == 0
    np.testing.assert_array_equal(front.converged, ~vertex)
    x, (w, rest) = front.x[~vertex], weights[~vertex].T
    close(w * jax.vmap(jax.grad(endless))(x), -2 * rest * x)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
@pytest.mark.parametrize("curvature", [1.0, -1.0], ids=["saddle", "maximum"])
def test_a_start_on_a_saddle_or_maximum_moves_on(curvature, linear_solver):
    def objective(depth):
        return lambda x, c: x[0] ** 4 - 2 * depth * x[0] ** 2 + x[1] ** 4 + 2 * c * x[1] ** 2

    front = jp.trace(
        [objective(1), objective(4)],
        [0, 0],
        weights=GRID,
        args=(curvature,),
        linear_solver=linear_solver,
    )
    close(solved(front).x[:, 0] ** 2, GRID @ [1, 4])
    close(front.x[:, 1] ** 2, max(0, -curvature))


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_path_that_turns_into_a_ridge_is_left(tol):
    objectives = [lambda x: x**4 - x**2, lambda x: x**4 + 1.03 * x**2]
    front = solved(jp.trace(objectives, 0.0, weights=FINE, tol=tol))
    close(front.x**2, np.maximum(FINE @ [0.5, -0.515], 0), 1e-5)


def test_a_gradient_that_is_nan_at_the_start_alone():
    objectives = [lambda x: jnp.linalg.norm(x) ** 2, quadratics()[1]]
    close(solved(jp.trace(objectives, np.zeros(2), weights=GRID)).x, between(GRID, 0 * A))


def test_a_start_outside_the_domain_names_the_objective():
    objectives = {"fine": lambda x: x**2, "entropy": lambda x: x - jnp.log(x)}
    with pytest.raises(ValueError, match=r"'entropy' is not finite at x0.*log"):
        jp.trace(objectives, -1.0, weights=GRID)


@jax.custom_vjp
def _square(x):
    return x**2


_square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))


@pytest.mark.parametrize(
    "first",
    [
        lambda x: jnp.sum((x - A) ** 2, keepdims=True),
        lambda x: jnp.sum(_square(x - A)),
        lambda x: lax.scan(lambda total, d: (total + d**2, None), 0.0, x - A)[0],
        lambda x: lax.cond(x[0] > 2, lambda d: d @ d, lambda d: jnp.sum(d**2), x - A),
    ],
    ids=["shape (1,)", "custom_vjp", "scan", "cond"],
)
def test_objectives_written_in_other_ways(first):
    close(solved(jp.trace([first, quadratics()[1]], [0, 0], weights=GRID)).x, between(GRID))


@pytest.mark.parametrize("values", [(A, 2 * A), (1.0, 2.0)], ids=["array", "number"])
def test_a_changed_global_gives_the_new_answer(values):
    objectives = [lambda x: jnp.sum((x - centre) ** 2), quadratics()[1]]
    for centre in values:
        close(jp.trace(objectives, [0, 0], weights=GRID).x, between(GRID, centre + 0 * A))


def test_an_array_changed_in_place_gives_the_new_answer():
    centre = A.copy()
    objectives = quadratics(centre)
    jp.trace(objectives, [0, 0], weights=GRID)
    centre *= 3
    close(jp.trace(objectives, [0, 0], weights=GRID).x, between(GRID, 3 * A))


def test_new_args_need_no_new_compilation(compilations):
    for number, shift in enumerate(np.linspace(0, 1, 50)):
        objectives = [lambda x, s: jnp.sum((x - A - s) ** 2), lambda x, s: jnp.sum((x - B) ** 2)]
        front = jp.trace(objectives, [0, 0], weights=GRID, args=(float(shift),))
        close(np.asarray(front.x), between(GRID, A + shift))
        if number == 0:
            assert compilations
            compilations.clear()
    assert compilations == []


def test_a_captured_array_is_passed_as_an_argument(compilations):
    rng = np.random.default_rng(0)
    for _ in range(2):
        compilations.clear()
        matrix, y = rng.normal(size=(200_000, 50)), rng.normal(size=200_000)
        objectives = [lambda x, a=matrix, y=y: jnp.sum((a @ x - y) ** 2), lambda x: jnp.sum(x**2)]
        front = jp.trace(objectives, np.zeros(50), weights=[[1, 1]])
    assert compilations == []  # So the program holds no copy of the matrix.
    exact = np.linalg.solve(matrix.T @ matrix + np.eye(50), matrix.T @ y)
    close(solved(front).x[0], exact, 1e-9)


@pytest.mark.parametrize(
    "weights", [INNER, FINE, np.array([[2, 6]])], ids=["coarse", "fine", "one row"]
)
def test_rows_come_back_in_the_callers_order(weights):
    rng = np.random.default_rng(1)
    given = weights[rng.integers(len(weights), size=len(weights))] * rng.uniform(
        1, 9, (len(weights), 1)
    )
    front = solved(jp.trace(quadratics(), [0, 0], weights=given))
    shares = given / given.sum(axis=1, keepdims=True)
    close(front.weights, shares, 1e-15)
    close(front.x, between(shares))


def test_running_out_of_steps_is_reported():
    objectives = [lambda x: x - jnp.log(x), lambda x: x - 2 * jnp.log(x)]
    with pytest.warns(jp.ConvergenceWarning, match="max_steps"):
        front = jp.trace(objectives, 1e4, weights=GRID, max_steps=1)
    assert np.all(front.status == jp.Status.MAX_STEPS)


@pytest.mark.parametrize("x0", [[0, 0], [60, -60]], ids=["near", "far"])
def test_a_prediction_or_a_start_far_up_an_exponential(x0):
    objectives = [lambda x, c=c: jnp.sum(jnp.cosh(5 * (x - c))) for c in (A, B)]
    front = solved(jp.trace(objectives, x0, weights=GRID))
    close(5 * front.x, cosh_minimisers(GRID, 5 * A, 5 * B))
