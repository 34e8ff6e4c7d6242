"""A short Newton step is no proof: poles, hidden kinks, and starts or units of any size."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpareto as jp
from tests.common import GRID, between, close, cosh_minimisers, quadratics, solved


def _trace(*args, x64=True, **options):
    with jax.enable_x64(x64), warnings.catch_warnings(record=True, action="always") as caught:
        front = jp.trace(*args, **options)
    return jax.device_get(front), " ".join(str(warning.message) for warning in caught)


def _volume(x):
    return x[0] * jnp.sqrt(16 + x[2] ** 2) + x[1] * jnp.sqrt(1 + x[2] ** 2)


def _stress(x):
    first, second = 20 * jnp.sqrt(16 + x[2] ** 2) / x[0], 80 * jnp.sqrt(1 + x[2] ** 2) / x[1]
    return jnp.max(jnp.stack([first, second]) / x[2])


@pytest.mark.parametrize(
    "x0", [(0.001, 0.001, 1.5), (0.005, 0.005, 2), (0.01, 0.01, 3), (1e-5, 0.009, 1.1)]
)
def test_a_truss_beside_its_poles_stays_within_its_stress_limit(x0):
    front, _ = _trace(
        [_volume, _stress],
        list(x0),
        bounds=([0, 0, 1], [0.01, 0.01, 3]),
        ineq=lambda x: _stress(x) - 1e5,
    )
    x, f = front.x[front.converged], front.f[front.converged]
    assert len(x) == len(front) == 100
    assert max(map(_stress, x)) <= 1e5 * (1 + 1e-6)
    # Both bars are fully stressed at a height of 2, until the thicker one reaches its bound.
    inside = x[:, 1] < 0.01
    close(f[inside, 0] * f[inside, 1] / 400, 1, 1e-5)
    close(f[:, 0].min() / 0.004, 1, 1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_equality_holds_in_any_units(unit):
    centre = np.array([1.0, -1, 2])
    front, text = _trace(
        [lambda x, u: jnp.sum((x / u - centre) ** 2), lambda x, u: jnp.abs(x / u).sum()],
        np.zeros(3),
        eq=lambda x, u: jnp.sum(x / u) - 1,
        points=6,
        args=(unit,),
        x64=False,
    )
    assert len(solved(front)) == 6 and not text
    close(front.x.sum(axis=1) / unit, 1, 1e-3)
    close(front.x[[0, -1]] / unit, [centre - 1 / 3, [0, 0, 1]], 1e-2)


def test_a_double_eigenvalue_is_right_or_flagged():
    angles, lengths = np.radians([10, 50, 95, 140]), np.array([1, 1.3, 1.6, 1.1])
    axes = np.column_stack([np.cos(angles), np.sin(angles)])
    bars = axes[:, :, None] * axes[:, None] / lengths[:, None, None]
    stiffness = lambda a: jnp.linalg.eigvalsh(jnp.tensordot(a, bars, 1))[0]
    front, text = _trace(
        [lambda a: a @ lengths, stiffness], np.ones(4), bounds=(0.01, 2), maximize=1, points=12
    )
    a, mass = cp.Variable(4), cp.Parameter()
    least = cp.lambda_min(sum(a[i] * bars[i] for i in range(4)))
    best = cp.Problem(cp.Maximize(least), [a >= 0.01, a <= 2, lengths @ a <= mass])
    assert front.converged.any()
    for f in front.f[front.converged]:
        mass.value = f[0] * (1 + 1e-9)
        close(f[1], best.solve(cp.CLARABEL), 1e-5)
    assert text or (len(front) == 12 and front.converged.all())


def test_targets_on_a_norm_where_the_objective_is_flat_in_a_variable():
    targets = np.linspace(0.2, 1.8, 9)
    objectives = [lambda x: (x[0] - 2) ** 2, lambda x: jnp.abs(x).sum()]
    for x0 in ([0, 0], [1, 1], [-3, 0.01]):
        front = solved(jp.trace(objectives, x0, targets={1: targets}))
        close(front.x, np.column_stack([targets, 0 * targets]))


def test_the_front_is_the_same_from_a_start_of_any_size():
    y = np.repeat([0.0, 3, 1], 30) + np.random.default_rng(0).normal(0, 0.25, 90)
    objectives = [lambda x: jnp.sum((x - y) ** 2), lambda x: jnp.abs(jnp.diff(x)).sum()]
    weights, x, w = jp.simplex_grid(2, 11), cp.Variable(90), cp.Parameter(2, nonneg=True)
    problem, expected = cp.Problem(cp.Minimize(w[0] * cp.sum_squares(x - y) + w[1] * cp.tv(x))), []
    for w.value in weights:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        expected.append(x.value)
    for size in (0, 1e-12, 1e-4, 0.01, 1, 1e4, 1e9):
        close(solved(jp.trace(objectives, np.full(90, size), weights=weights)).x, expected, 1e-4)


def test_kinks_within_kinks_are_solved_from_a_start_of_any_size_in_any_units():
    """The first rounds lie as far out as the start, and must not set the last one's tolerance."""
    rng, z = np.random.default_rng(0), cp.Variable(4)
    rows, y = rng.normal(size=(2, 7, 4)), rng.normal(size=(2, 7))
    cost = sum(cp.norm_inf(a @ z - b) for a, b in zip(rows, y, strict=True))
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    misfits = lambda x, units: jnp.abs(rows @ (x / units) - y).max(axis=1)
    for units in (np.ones(4), np.array([1e-5, 1e5, 1e-3, 1e2])):
        steps = {}
        for size in (0, 1e-30, 1, 1e6, 1e12, 1e15):
            x0 = size * units * [1, -2, 0.5, 3]
            front = solved(jp.trace(misfits, x0, weights=[[1, 1]], args=(units,)))
            close(front.f.sum(), least)
            steps[size] = front.stats.newton_steps
        assert steps[1e-30] <= steps[0] + 2


def test_a_minimiser_far_smaller_than_the_start_is_not_taken_for_zero():
    exact = brentq(lambda x: 2 * x + 10 * (x - 5) / np.hypot(1, x - 5), 0, 5)
    for x0 in (1e9, 1e15):
        front = jp.trace([lambda x: x**2 + 10 * jnp.sqrt(1 + (x - 5) ** 2)], x0, weights=[[1]])
        close(solved(front).x, exact)


def test_a_large_variable_does_not_size_the_kink_of_a_small_one():
    objectives = [
        lambda x, b: (x[0] - b) ** 2 + jnp.abs(jnp.exp(x[1]) - 2),
        lambda x, b: (x[0] - 1.2 * b) ** 2 + x[1] ** 2,
    ]
    for large in (5e2, 5e4, 5e6):
        front = solved(jp.trace(objectives, [large, 3], weights=[[1, 1]], args=(large,)))
        close(front.x[0, 1], np.log(2), 1e-4)


def test_conjugate_gradients_take_new_scales_on_the_way_down_an_exponential():
    objectives, options = [lambda x: jnp.cosh(x - 1000)], {"weights": [[1]], "linear_solver": "cg"}
    for x0 in (1010, 1015, 1030):
        close(solved(_trace(objectives, x0, x64=False, **options)[0]).x, 1000, 0.1)


def test_a_start_that_is_all_but_zero_meets_the_constraints_as_zero_does():
    for size in (0, 1e-30, 1e-14):
        front = jp.trace(
            [lambda x: jnp.sum(jnp.cosh(x - 3)), lambda x: jnp.sum((x - 20) ** 2)],
            [0, size, 0],
            weights=[[1, 1]],
            eq=lambda x: jnp.stack([x.sum() - 30, x[2] - 10]),
            ineq=lambda x: x[0] - x[1] + 1,
        )
        close(solved(front).x, [[9.5, 10.5, 10]])


def test_a_pole_on_a_bound_does_not_size_a_kink_beside_it():
    """The last two variables are equal, and are up to 1e7 times as small as the first."""
    objectives = [lambda x: jnp.sum((x - np.array([5, 0, -1])) ** 2), lambda x: jnp.max(1 / x)]
    shares = np.array([1e-3, 1e-6, 1e-9, 1e-12])
    exact = [brentq(lambda t, w=w: (4 * t + 2) * t**2 - w, 0, 1, xtol=1e-20) for w in shares]
    for x0 in ([1, 1, 1], [5, 1e-5, 1e-3]):
        weights = np.column_stack([np.ones(4), shares])
        front = solved(jp.trace(objectives, x0, weights=weights, bounds=(0, 10)))
        close(front.x[:, 1:].T / np.array(exact), 1)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_past_the_range_of_float32_are_right_or_promptly_named(unit):
    a, b = np.array([1.0, 1]), np.array([3.0, 2])
    units = np.array([unit, 1])
    front, text = _trace(
        [lambda x, u, f=f: f(x / u) for f in quadratics(a, b)],
        [0, 0],
        weights=GRID,
        args=(units,),
        bounds=(-5 * units, 5 * units),
        x64=False,
    )
    close(front.x[front.converged] / units, between(GRID, a, b)[front.converged], 1e-2)
    assert front.converged.all() or ("float64" in text and "jump" not in text)
    assert front.stats.newton_steps < 50 * len(GRID)


def test_a_limit_written_with_sign_gives_the_front_that_abs_gives():
    a, b = np.array([1.0, -2, 0.3, 0, 0.9]), np.array([-1.0, 0.5, 0.2, 2, -0.4])
    size = lambda z: z * jnp.sign(z)
    front = jp.trace(
        [lambda x: size(x - a).sum(), lambda x: size(x - b).sum()],
        np.zeros(5),
        weights=GRID,
        ineq=lambda x: size(x).max() - 0.7,
        eq=lambda x: x.sum() - 0.5,
    )
    x = cp.Variable(5)
    for w, f in zip(GRID, solved(front).f, strict=True):
        cost = cp.Minimize(w[0] * cp.norm1(x - a) + w[1] * cp.norm1(x - b))
        close(w @ f, cp.Problem(cost, [cp.abs(x) <= 0.7, cp.sum(x) == 0.5]).solve(cp.HIGHS))


def test_a_limit_that_hides_behind_a_jump_is_not_called_infeasible():
    front, text = _trace([lambda x: x**2], 0.2, weights=[[1]], ineq=lambda x: 1 - jnp.floor(x))
    assert front.status[0] == jp.Status.STALLED and "floor" in text


def test_the_summary_shows_an_error_that_is_free_of_units(tmp_path):
    objectives = [lambda x, f=f: 1e15 * jnp.sum(jnp.cosh(1e3 * x - f)) for f in (0.5, 2)]
    front = solved(jp.trace(objectives, [0, 0], weights=GRID))
    shown = float(repr(front).rpartition("estimated: ")[2])
    error = np.abs(1e3 * front.x / cosh_minimisers(GRID, np.full(2, 0.5), np.full(2, 2)) - 1).max()
    assert front.residual.max() > 0.3 and error / 3 < shown < 1e-7
    front.save(tmp_path / "front")
    assert repr(jp.load(tmp_path / "front")) == repr(front)


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6])
def test_the_floor_of_a_valley_converges_though_all_around_it_is_flat(width):
    def valley(x, width):
        return -jnp.exp(-(((3 * x - 0.7) / width) ** 2)) + 1e-12 * x

    front = jp.trace([valley], (0.7 + width / 2) / 3, weights=[[1]], args=(width,))
    close(solved(front).x, 0.7 / 3, 1e-7)
