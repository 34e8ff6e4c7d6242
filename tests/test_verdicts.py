"""A converged point is right, and a flagged one has a true reason."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import load_iris

import jaxpareto as jp
from jaxpareto import Status
from tests.common import FINE, GRID, INNER, A, B, between, close, quadratics, solved
from tests.known_solutions import solve_one

both_solvers = pytest.mark.parametrize("linear_solver", ["dense", "cg"])
FALSE_REASONS = [Status.NOT_FINITE, Status.UNBOUNDED, Status.SADDLE, Status.INFEASIBLE]


def _trace(*args, x64=True, **options):
    """The front, and the text of its warnings."""
    with jax.enable_x64(x64), warnings.catch_warnings(record=True, action="always") as caught:
        front = jp.trace(*args, **options)
    return jax.device_get(front), " ".join(str(warning.message) for warning in caught)


def _ridge(matrix, b, weights, **options):
    """The front, its warnings, and each point's relative error against an SVD."""
    objectives = [lambda x: jnp.sum((matrix @ x - b) ** 2), lambda x: x @ x]
    front, text = _trace(objectives, np.zeros(matrix.shape[1]), weights=weights, **options)
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    ratios = weights[:, 1:] / weights[:, :1]
    exact = (sizes * (b @ left) / (sizes**2 + ratios)) @ right
    return front, text, np.linalg.norm(front.x - exact, axis=1) / np.linalg.norm(exact, axis=1)


def _shaw(n=32):
    t = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    kernel = (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    matrix, x = kernel * np.pi / n, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return matrix, matrix @ x + 1e-3 * np.random.default_rng(0).normal(size=n)


@both_solvers
def test_nearly_equal_columns_in_float32_are_flagged_with_the_cure(linear_solver):
    matrix, b = np.array([[1, 1], [1, 1.0001], [1, 0.9999]]), np.array([2, 2.25, 2])
    for ratio in (1e-6, 1e-7):
        weights = np.array([[1, ratio]])
        front, text, _ = _ridge(matrix, b, weights, x64=False, linear_solver=linear_solver)
        assert front.status[0] == Status.IMPRECISE
        assert "float64" in text
        front, text, error = _ridge(matrix, b, weights, linear_solver=linear_solver)
        assert front.converged.all() and error < 1e-6 and not text


@pytest.mark.parametrize(
    ("rows", "tol", "x64", "linear_solver"),
    [
        (13, None, False, "dense"),
        (200, None, False, "dense"),
        (200, 1e-3, False, "cg"),
        (200, 1e-3, True, "dense"),
        (13, None, True, "cg"),
    ],
)
def test_shaws_equation_is_right_or_flagged(rows, tol, x64, linear_solver):
    ratios = np.geomspace(1, 1e-12, rows)
    weights = np.column_stack([np.ones(rows), ratios])
    front, text, error = _ridge(*_shaw(), weights, x64=x64, tol=tol, linear_solver=linear_solver)
    assert np.all(error[front.converged] < 0.01)
    assert np.all(front.converged | (front.status == Status.IMPRECISE))
    assert front.converged[9 * np.finfo(front.x.dtype).eps / ratios < 1e-3].all()  # ‖A‖² is 9.
    assert ("float64" in text) == (not x64)


@both_solvers
def test_flat_directions_converge_in_float32_unless_a_faint_ridge_bends_them(linear_solver):
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(20, 4))[:, [0, 1, 2, 3, 3]], rng.normal(size=20)
    objectives = [lambda x: jnp.sum((matrix @ x - b) ** 2), lambda x: x @ x]
    fronts = [
        _trace(objectives, np.arange(5), weights=[1, ratio], x64=False, linear_solver=linear_solver)
        for ratio in (0, 1e-12)
    ]
    close(solved(fronts[0][0]).x[0] @ matrix.T, matrix @ np.linalg.pinv(matrix) @ b, 1e-4)
    assert fronts[1][0].status[0] == Status.IMPRECISE


def test_a_ring_of_minimisers_converges():
    objectives = [lambda x: (x @ x - 4) ** 2, lambda x: (x @ x - 1) ** 2]
    front = solved(jp.trace(objectives, [1, 2], weights=GRID))
    close(np.sum(front.x**2, axis=1), GRID @ [4, 1])


@both_solvers
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("constrained", [False, True], ids=["free", "constrained"])
def test_random_problems_of_any_conditioning(constrained, x64, linear_solver):
    options = {"bounded": constrained, "constrained": constrained, "linear_solver": linear_solver}
    outcomes = [solve_one(seed, seed / 2, x64=x64, **options) for seed in range(41)]
    status, error, condition = map(np.concatenate, zip(*outcomes, strict=True))
    assert np.all(error[status == Status.CONVERGED] < 0.01)
    assert not np.isin(status, FALSE_REASONS).any()
    is_solvable = condition * np.finfo("f8" if x64 else "f4").eps < 1e-3
    assert np.mean(status[is_solvable] == Status.CONVERGED) >= 0.99


def test_a_tolerance_that_a_tiny_objective_always_meets_lets_no_wrong_point_pass():
    centres, weights = np.array([A, B, -B]), jp.simplex_grid(3, 30)
    front = jp.trace(
        lambda x: 1e-12 * jnp.sum(jnp.cosh(x[None] - centres), axis=1),
        [0, 0],
        weights=weights,
        tol=1e-7,
    )
    exact = np.log((weights @ np.exp(centres)) / (weights @ np.exp(-centres))) / 2
    close(solved(front).x, exact, 0.01)


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_a_constraint_next_to_its_pole_holds_as_evaluated(x64):
    for gap in (1e-3, 1e-9, 1e-15):
        front, _ = _trace(
            [lambda x, gap: x[0] + x[1], lambda x, gap: (x[0] - 1) ** 2 + x[1]],
            [0.5, 1.5],
            weights=INNER,
            args=(gap,),
            bounds=([0, 1], [1, 2]),
            ineq=lambda x, gap: gap / (x[1] - 1) - 1,
            x64=x64,
        )
        heights = front.x[front.converged, 1].astype(float)
        assert np.all(gap / (heights - 1) - 1 < (1e-5 if x64 else 1e-2))
        assert not np.isin(front.status, [Status.UNBOUNDED, Status.SADDLE, Status.INFEASIBLE]).any()
        assert front.converged.all() or gap < 1e6 * np.finfo(front.x.dtype).eps


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_a_solution_with_every_variable_on_a_bound_or_at_zero(x64):
    features, labels = (a[:100] for a in load_iris(return_X_y=True))
    signs = 2.0 * labels - 1

    def loss(x):
        return jnp.sum(jnp.logaddexp(0, -signs * (features @ (x[:4] - x[4:8]) + x[8])))

    weights = np.column_stack([np.geomspace(1e-3, 10, 20), np.ones(20)])
    bounds = np.append(np.zeros(8), -np.inf), None
    for x0 in (np.zeros(9), np.ones(9)):
        front, text = _trace(
            [loss, lambda x: x[:8].sum()], x0, weights=weights, bounds=bounds, x64=x64
        )
        assert front.converged.all() and not text
        close(front.x[0], 0)  # The classes are of equal size.
    weighted = jax.jit(jax.value_and_grad(lambda x: loss(x) + x[:8].sum() / 10))
    best = minimize(weighted, x0, jac=True, bounds=[(0, None)] * 8 + [(None, None)], tol=1e-14)
    close(front.f[-1] @ [1, 0.1], best.fun, 1e-4)


def test_an_end_at_the_tip_of_a_cone():
    variances, returns = np.array([0, 0.08**2, 0.15**2]), np.array([0, 0.06, 0.10])
    front = jp.trace(
        [lambda x: jnp.sqrt(variances @ x**2), lambda x: -returns @ x],
        np.full(3, 1 / 3),
        points=30,
        bounds=(0, 1),
        eq=lambda x: x.sum() - 1,
    )
    close(solved(front).x[0], [1, 0, 0])
    close(front.x[-1], [0, 0, 1])


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_front_with_short_sales_is_cut_past_the_best_asset(power):
    variances, returns = np.array([0.04, 0.09]), np.array([0.08, 0.14])
    objectives = [lambda x: (variances @ x**2) ** power, lambda x: -returns @ x]
    with pytest.warns(jp.ConvergenceWarning, match="cut at 'f2'"):
        front = solved(jp.trace(objectives, [0.5, 0.5], eq=lambda x: x.sum() - 1))
    assert -front.f[:, 1].min() > 0.14
    assert np.sum(-front.f[:, 1] < 0.14) >= 5


def test_a_degenerate_linear_programme_has_no_saddle():
    front = jp.trace(
        lambda x: jnp.array([x[0] + x[1], x[1], x[1] + x[2]]),
        np.full(3, 1 / 3),
        points=20,
        bounds=(0, None),
        eq=lambda x: x.sum() - 1,
    )
    close(solved(front).x[:, 1], 0)
    close(np.ptp(front.x[:, 0]), 1)


def test_no_start_is_told_to_use_the_precision_that_it_has():
    objectives = [lambda x: x[0] ** 2 + x[1] ** 2 * (1 - x[0]) ** 3, lambda x: -(x[0] ** 2)]
    for x0 in ([0, 0], [1, 1], [2, 2], [-1, 1]):
        front, text = _trace(objectives, x0, points=20, bounds=(-2, 3))
        assert front.converged.any()
        assert "float64" not in text and "infinity" not in text


def test_a_stiff_variable_far_beyond_the_others_under_constraints():
    offset = np.array([0, 0, 1e7])
    a, b = np.append(A, 0.5), np.append(B, -1)
    stiffness = np.array([1, 1, 1e4])
    front = jp.trace(
        [lambda x, c=c: stiffness @ (x - offset - c) ** 2 for c in (a, b)],
        offset,
        weights=FINE,
        eq=lambda x: x[0] + x[1] + (x[2] - 1e7),
        ineq=lambda x: x[0] ** 2 - 100,
    )
    free = between(FINE, a, b)
    exact = free - free.sum(axis=1, keepdims=True) / stiffness / np.sum(1 / stiffness)
    close(solved(front).x - offset, exact, 1e-3)  # A variable is good to 1e-10 of the largest.


def test_hock_schittkowski_13():
    """Its own solution, (1, 0), is a cusp at which no multipliers exist."""
    x0, weights = np.array([-2.0, -2.0]), jp.simplex_grid(2, 20)
    front = jp.trace(
        [lambda x: (x[0] - 2) ** 2 + x[1] ** 2, lambda x: jnp.sum((x - x0) ** 2)],
        x0,
        weights=weights,
        bounds=(0, None),
        ineq=lambda x: x[1] - (1 - x[0]) ** 3,
    )
    close(solved(front).x, np.column_stack([np.clip(weights @ [2, -2], 0, 1), np.zeros(19)]), 1e-4)


def test_a_minimiser_that_is_only_far_away_is_not_called_unbounded():
    objectives = [lambda x: -jnp.log(x), lambda x: x]
    front, _ = _trace(objectives, 1.0, weights=[1, 1e-12], max_steps=20)
    assert front.status[0] == Status.MAX_STEPS
    front, _ = _trace([lambda x: jnp.exp(-x), lambda x: x**2], 0.0, weights=[1, 0], bounds=(0, 500))
    assert front.status[0] != Status.UNBOUNDED


def test_a_corner_that_negative_curvature_cannot_leave_is_no_saddle():
    objectives = [lambda x: x[0] * x[1] + x[0] ** 4 + x[1] ** 4, quadratics(-B, -B)[0]]
    front, _ = _trace(objectives, [0, 0], weights=[1, 0], bounds=(0, None))
    assert front.status[0] != Status.SADDLE


def test_a_loose_tolerance_lets_no_saddle_pass_in_a_patch():
    centres, bends, weights = np.array([A, B, -B]), np.array([1, 1, -1.0]), jp.simplex_grid(3, 41)

    def objectives(x):
        return jnp.sum((x[None, :2] - centres) ** 2, axis=1) + bends * x[2] ** 2 + x[2] ** 4

    front = solved(jp.trace(objectives, np.zeros(3), weights=weights, tol=1e-5))
    close(front.x[:, 2] ** 2, np.maximum(-weights @ bends / 2, 0), 1e-3)


def test_a_solution_at_zero_converges_without_a_matrix():
    sizes = np.linspace(1, 5, 300)
    objectives = [lambda x: jnp.sum((x - 1) ** 2), lambda x: sizes @ x**2]
    close(solved(jp.trace(objectives, np.ones(300), weights=[0, 1])).x, 0)


def test_units_that_differ_by_eleven_orders_are_not_ill_conditioning():
    x0, sizes = np.array([6e3, 1.5, 5e7, 3e-3]), np.array([8e3, 1, 5e8, 5e-2])
    objectives = [lambda x: -jnp.exp(-jnp.sum((x / sizes) ** 2)), lambda x: jnp.sum((x - x0) ** 2)]
    front = jp.trace(
        objectives, x0, weights=[1, 19], bounds=(-sizes, 3 * sizes), eq=lambda x: x[1] - 2
    )
    close(solved(front).x[0, :3] / sizes[:3], [0.75, 2, 0.1])


def test_an_x_at_rest_on_zero_must_still_meet_the_constraints():
    objectives = [lambda x: x, lambda x: 2 * x]
    with pytest.warns(jp.ConvergenceWarning):
        front = jp.trace(objectives, 0.0, weights=[1, 1], bounds=(0, 1), ineq=lambda x: 2 - x**2)
    assert not front.converged.any()
