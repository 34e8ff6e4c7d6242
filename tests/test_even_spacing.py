"""`points=`: even cover of whole fronts, judged against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

import jaxpareto as jp
from tests.common import A, B, close, kkt_errors, logistic, quadratics, solved


def _trace(problem, **options):
    return solved(jp.trace(problem.objectives, problem.x0, **problem.constraints, **options))


def _gaps(f):
    return np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1)


def _assert_even(front):
    f = np.asarray(front.f)
    assert np.all(np.diff(f[:, 0]) > 0)
    assert np.all(np.diff(f[:, 1]) < 0)
    assert _gaps(f).max() <= 1.1 * _gaps(f).min()


def _cover_against_k_means(front, true):
    low, span = true.min(axis=0), np.ptp(true, axis=0)
    true, found = (true - low) / span, (np.asarray(front.f) - low) / span
    best = KMeans(len(found), n_init=1, random_state=0).fit(true).cluster_centers_
    return KDTree(found).query(true)[0].mean() / KDTree(best).query(true)[0].mean()


@pytest.mark.parametrize("name", ["jos1", "fonseca_fleming", "zdt1", "zdt2", "bnh", "srn"])
def test_connected_fronts_are_covered_evenly(name):
    problem = getattr(jp.problems, name)()
    front, true = _trace(problem), problem.front(10_000)
    assert len(front) == 100
    _assert_even(front)
    assert _cover_against_k_means(front, true) < 1.2
    scale = np.ptp(true, axis=0)
    assert KDTree(true / scale).query(front.f / scale)[0].max() < 3e-4
    close(front.f[np.array([0, -1])] / scale, true[[0, -1]] / scale, 2e-3)
    assert kkt_errors(front, problem.objectives, **problem.constraints).max() < 1e-5


def test_a_broken_front_keeps_its_nondominated_pieces_only():
    problem = jp.problems.zdt3()
    front, true = _trace(problem), problem.front(10_000)
    assert len(front.nondominated()) == len(front) == 100
    assert _cover_against_k_means(front, true) < 1.2
    assert KDTree(true).query(front.f)[0].max() < 0.01
    line = front.plot().get_lines()[0]
    assert np.isnan(line.get_xdata()).sum() == 4


def test_a_sphere_is_covered_up_to_its_rim():
    problem = jp.problems.dtlz2()
    front = _trace(problem)
    assert len(front) == 100
    close(np.linalg.norm(front.f, axis=1), 1)
    assert _cover_against_k_means(front, problem.front(10_000)) < 1.4
    assert np.all(np.sum(np.asarray(front.f) < 1e-3, axis=0) >= 5)


def test_units_and_offsets_change_nothing():
    objectives = [lambda x, c, d: c * x**2 + d, lambda x, c, d: (x - 1) ** 2]
    plain, *others = (
        solved(jp.trace(objectives, 3.0, points=30, args=args))
        for args in [(1.0, 0.0), (1e6, 0.0), (1e-9, 0.0), (1.0, 1e4)]
    )
    _assert_even(plain)
    close(plain.x + plain.x[::-1], 1, 1e-3)
    for other in others:
        close(other.x, plain.x, 1e-5)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"linear_solver": "cg"}], ids=str)
def test_a_concave_curve_is_followed_whole(options):
    objectives = [lambda x: x, lambda x: 1 - x**2]
    front = solved(jp.trace(objectives, 0.3, points=40, bounds=(0, 1), **options))
    _assert_even(front)
    close(front.x[np.array([0, -1])], [0, 1])
    inner = front[1:-1]
    close(inner.weights[:, 0], 2 * inner.x * inner.weights[:, 1])
    assert np.all(front.residual <= options.get("tol", 1e-6))


def test_objectives_that_agree_give_one_point():
    objectives = [lambda x, b, c: jnp.sum((x - A) ** 2), lambda x, b, c: c * jnp.sum((x - b) ** 2)]
    for args in [(A, 1.0), (B, 0.0)]:
        front = solved(jp.trace(objectives, [0, 0], args=args))
        close(front.x, [A])
        assert np.isfinite(front.weights).all()


def test_ends_are_optimal_where_a_minimiser_is_not_unique():
    objectives = [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2]
    front = solved(jp.trace(objectives, [5, -5], points=9))
    close(front.x[:, 1], 2)
    close(front.x[np.array([0, -1]), 0], [0, 1])


def test_an_end_at_infinity_is_cut_and_the_user_told():
    features = np.random.default_rng(0).normal(size=(40, 3))
    margins = features * np.sign(features @ [1, -2, 0.5])[:, None]
    objectives = {
        "loss": lambda x: jnp.mean(jnp.logaddexp(0, -margins @ x)),
        "size": lambda x: x @ x,
    }
    with pytest.warns(jp.ConvergenceWarning, match="cut at 'loss'.*infinity") as caught:
        front = solved(jp.trace(objectives, np.zeros(3)))
    assert len(caught) == 1
    _assert_even(front)
    close(front.f[-1], [np.log(2), 0])
    assert front.f[0, 0] < 0.01
    trade_off = np.asarray(front.weights[0]) * np.ptp(front.f, axis=0)
    assert trade_off[1] / trade_off[0] == pytest.approx(1e-3, rel=0.2)


def test_the_logistic_front_is_even_and_stationary():
    front = solved(jp.trace(logistic(), np.zeros(30)))
    _assert_even(front)
    assert kkt_errors(front, list(logistic().values())).max() < 1e-7


def test_ten_objectives_cost_no_lattice():
    front = jp.trace(lambda x: jnp.sum((x - jnp.eye(10)) ** 2, axis=1), np.zeros(10), points=200)
    assert len(solved(front)) == 200
    close(front.x, front.weights)
    assert KDTree(front.x).query(front.x, 2)[0][:, 1].min() > 0.1
    assert KDTree(front.x).query(np.eye(10))[0].max() < 1e-4
    assert front.stats.newton_steps < 30 * 200


def test_three_objectives_whose_front_is_a_curve():
    front = solved(jp.trace(lambda x: (x - jnp.array([0, 1, 0.5])) ** 2, 2.0, points=30))
    x = np.sort(front.x)
    assert len(x) == 30
    close(x[[0, -1]], [0, 1])
    gaps = _gaps((x[:, None] - [0, 1, 0.5]) ** 2)
    assert gaps.max() < 2.5 * gaps.min()


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("points", [1, 2, 3, 5])
def test_very_few_points(points, m):
    centres = np.eye(3)[:m]
    front = jp.trace(lambda x: jnp.sum((x - centres) ** 2, axis=1), np.zeros(3), points=points)
    assert len(solved(front)) == points
    close(front.x, front.weights @ centres)
    if points >= m:
        close(np.min(front.f, axis=0), 0)


@pytest.mark.parametrize("name", ["paper", "zdt2", "srn"])
def test_float32(name):
    problem = getattr(jp.problems, name)()
    with jax.enable_x64(False):
        front = _trace(problem)
    assert front.f.dtype == np.float32
    _assert_even(front)
    assert _cover_against_k_means(front, problem.front(5_000)) < 1.2


def test_an_infeasible_problem_gives_no_converged_point():
    with pytest.warns(jp.ConvergenceWarning, match="infeasible"):
        front = jp.trace(quadratics(), [0, 0], ineq=[lambda x: 1 - x[0], lambda x: x[0]])
    assert not front.converged.any()


def test_one_compilation_serves_any_number_of_points(compilations):
    jp.trace(quadratics(), [0, 0], points=7)
    assert sum("solve" in name for name in compilations) <= 1
    compilations.clear()
    jp.trace(quadratics(3 * A), [1, 1], points=300)
    assert compilations == []


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_transformation_is_told_to_use_weights(transform):
    with pytest.raises(ValueError, match="Use weights="):
        transform(lambda a: jp.trace(quadratics(a), [0, 0]).f.sum())(A)


def test_a_better_branch_that_no_path_leads_to_is_found():
    """Both ends lie in the valley at x₂ = 1, but midway the one at x₂ = -1 is deeper."""

    def objectives(x):
        height = (
            4 * (x[1] ** 2 - 1) ** 2
            + (1 - jnp.sin(np.pi / 2 * x[1])) * (0.1 - x[0] * (1 - x[0])) / 4
        )
        return x[0] + height, 1 - x[0] + height

    front = solved(jp.trace(objectives, [0.5, 1.0], points=40, bounds=([0, -1.5], [1, 1.5])))
    along = np.asarray(front.x[:, 0])
    close(front.f.sum(axis=1), 1 + np.minimum(0, 0.1 - along * (1 - along)), 1e-4)


def test_a_surface_is_covered_beyond_the_hull_of_its_ends():
    """Each objective is least on a whole edge, so the ends alone span little of the triangle."""
    with jax.enable_x64(False):
        front = jp.trace(
            lambda x: (
                (1 + jnp.sum(1 - jnp.cos(60 * (x[2:] - 0.5))) + jnp.sum((x[2:] - 0.5) ** 2))
                * jnp.array([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])
            ),
            np.full(7, 0.5),
            bounds=(0, 1),
        )
    close(solved(front).f.sum(axis=1), 1, 1e-3)
    assert KDTree(front.f).query(jp.simplex_grid(3, 40, boundary=True))[0].max() < 0.14


def test_a_linear_programme_in_float32_has_no_hole():
    rng = np.random.default_rng(2)
    usage, supply = rng.random((8, 15)), 100 + 100 * rng.random(8)
    costs = rng.random((2, 15)) * [[-1e3], [1]]
    with jax.enable_x64(False):
        front = jp.trace(
            lambda x: costs @ x, np.zeros(15), bounds=(0, None), ineq=lambda x: usage @ x - supply
        )
    assert len(solved(front)) == 100
    _assert_even(front)
    for f in np.asarray(front.f, float)[5::10]:
        least = linprog(costs[0], np.vstack([usage, costs[1]]), np.append(supply, f[1])).fun
        assert f[0] == pytest.approx(least, rel=1e-3)


def test_an_end_at_another_objectives_pole_is_cut():
    with pytest.warns(jp.ConvergenceWarning, match="cut at 'f1'.*cut at 'f2'"):
        front = jp.trace([lambda x: x, lambda x: 1 / x], 1.0, points=30, bounds=(0, None))
    _assert_even(solved(front))
    assert 1e-3 < front.x[0] < 0.1 < 10 < front.x[-1] < 1e3


def test_a_front_lost_in_rounding_error_is_reported():
    objectives = [lambda x: (x - 1) ** 2 + 1e18, lambda x: x**2 + 1e18]
    with pytest.warns(jp.ConvergenceWarning, match="rounding error"):
        jp.trace(objectives, 3.0)
