"""Kinks of eigenvalues, singular values and roots of quadratic forms, and the rarer spellings."""

from functools import partial, reduce

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import eigh, eigvalsh, norm, svdvals
from scipy.optimize import minimize
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer

import jaxpareto as jp
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._nonsmooth.kinks.spectral import Fantope, KyFan
from jaxpareto._problem.problem import build_problem
from tests.common import close, solved

RNG = np.random.default_rng(0)
SQUARE, TALL, BATCH = (RNG.normal(size=shape) for shape in [(5, 5), (6, 3), (3, 4, 4)])
FORM, V = SQUARE @ SQUARE.T, RNG.normal(size=5)
WEIGHTS = jp.simplex_grid(2, 9)


def symmetric(a):
    return (a + a.mT) / 2


def least_values(front, objectives, constraints=()):
    """CVXPY's, at the front's weights."""
    weights = cp.Parameter(2, nonneg=True)
    cost = cp.Minimize(weights[0] * objectives[0] + weights[1] * objectives[1])
    problem = cp.Problem(cost, list(constraints))
    for weights.value in np.asarray(front.weights):
        yield problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def agrees_with_cvxpy(front, objectives, constraints=(), signs=(1, 1)):
    ours = np.sum(solved(front).weights * front.f * np.array(signs), axis=1)
    close(ours, list(least_values(front, objectives, constraints)), 1e-7)


# The projections.


@pytest.mark.parametrize(
    ("slopes", "values"),
    [
        (Fantope(np.array([1]), (4, 4)), [0.5, 0.5, 0.2, -3]),
        (Fantope(np.array([2]), (4, 4)), [5, 0.3, 0.3, 0.3]),
        (KyFan(np.array([3]), (5, 3)), [2, 0, 0]),
        (KyFan(np.array([1]), (5, 3)), [2, 2, 0]),
        (KyFan(np.array([2]), (3, 3)), [0.4, 0.4, 0]),
    ],
)
def test_a_projection_and_its_derivative_where_values_repeat(slopes, values):
    rng, is_symmetric = np.random.default_rng(1), isinstance(slopes, Fantope)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in slopes.shape)
    wanted, change = (
        (left * values) @ (left if is_symmetric else right).T,
        rng.normal(size=left.shape),
    )
    u = cp.Variable(slopes.shape, symmetric=is_symmetric)
    total = cp.trace(u) == slopes.counts if is_symmetric else cp.normNuc(u) <= slopes.counts
    inside = [total, cp.sigma_max(u) <= 1, *([u >> 0] if is_symmetric else [])]
    cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), inside).solve("CLARABEL")

    @jax.jit
    def project(a):
        return slopes.nearest(a.reshape(-1, 1), jnp.zeros((a.size, 1)), jnp.ones((1, 1)))

    found, slope = jax.jit(partial(jax.jvp, project))((wanted,), (change,))
    close(found.reshape(slopes.shape), u.value, 2e-4)
    close(slope, (project(wanted + 1e-6 * change) - project(wanted - 1e-6 * change)) / 2e-6)


# What is recognised.


def _kinks(function, x, **constraints):
    problem = build_problem([function], x, (), **constraints)
    return analyse(problem).kinks, problem.constants


def _pool(x, *options):
    return lax.reduce_window(x, -np.inf, lax.max, *options)


def _in_scan(x):
    return lax.scan(lambda total, a: (total + jnp.sqrt(x @ a @ x), None), 0.0, FORM[None])[0]


ROWS = RNG.normal(size=(70, 5))
SPELLINGS = {  # The function, its argument, and how many numbers its kinks have.
    "index": (lambda a: eigvalsh(a)[-1], SQUARE, 25),
    "least of eigh": (lambda a: eigh(a)[0].min(), SQUARE, 25),
    "slice": (lambda a: eigvalsh(a)[:2].mean(), SQUARE, 25),
    "sorted again": (lambda a: jnp.sort(-eigvalsh(a))[:2].sum(), SQUARE, 25 + 5),
    "top_k": (lambda a: lax.top_k(eigvalsh(a), 2)[0].sum(), BATCH, 48 + 12),
    "second": (lambda a: eigvalsh(a)[1], SQUARE, 50),
    "condition": (lambda a: (v := eigvalsh(a))[-1] / v[0], FORM, 50),
    "frequency": (lambda a: jnp.sqrt(eigvalsh(a)).min() / 6.28, FORM, 25),
    "radius": (lambda a: jnp.abs(eigvalsh(a)).max(), SQUARE, 50 + 5 + 2),
    "batch": (lambda a: eigvalsh(a)[:, -1].sum(), BATCH, 48),
    "worst of a batch": (lambda a: jax.vmap(eigvalsh)(a).max(), BATCH, 48 + 3),
    "with a vector": (lambda a: (e := eigh(a))[0][0] + e[1][0, 0] ** 2, SQUARE, 25),
    "with a smooth sum": (lambda a: eigvalsh(a)[0] + jnp.log(eigvalsh(a)).sum(), FORM, 25),
    "hermitian": (lambda a: eigvalsh(a + 1j * a**2)[0], SQUARE, 100),
    "nuclear": (lambda a: norm(a, "nuc"), TALL, 18),
    "sizes of eigenvalues": (lambda a: jnp.abs(eigvalsh(a + 1j * a**2)).sum(), BATCH, 3 * 64),
    "spectral": (lambda a: norm(a.T, 2), TALL, 18),
    "least singular": (lambda a: norm(a, -2), TALL, 36),
    "svd": (lambda a: jnp.linalg.svd(a, False)[1][:2].sum(), TALL, 18),
    "complex gain": (lambda a: svdvals(a + 1j * a**2).max(), BATCH, 3 * 64 + 3),
    "form": (lambda x: jnp.sqrt(252 * x @ FORM @ x), V, 6),
    "tracking": (lambda x: jnp.dot(x - 1, jnp.dot(FORM, x - 1)) ** 0.5, V, 6),
    "einsum": (lambda x: jnp.sqrt(jnp.einsum("i,ij,j", x, FORM, x)), V, 6),
    "outer": (lambda x: jnp.sqrt(jnp.sum(jnp.outer(x, x) * FORM)), V, 6),
    "multiplied out": (lambda x: jnp.sqrt(x @ FORM @ x - 2 * FORM[0] @ x + FORM[0, 0]), V, 6),
    "of a curve": (lambda x: jnp.sqrt((w := jnp.sin(x[:2])) @ FORM[:2, :2] @ w), V, 3),
    "von Mises": (lambda x: jnp.sqrt(x[0] ** 2 - x[0] * x[1] + x[1] ** 2), V[:2], 3),
    "many forms": (lambda x: jnp.sqrt(x @ (BATCH @ BATCH.mT) @ x).sum(), V[:4], 15),
    "many rows": (lambda a: jnp.sqrt(jnp.sum(a @ FORM * a, axis=1)).sum(), ROWS, 70 * 6),
    "form in a scan": (_in_scan, V, 6),
    "indefinite form": (lambda x: jnp.sqrt(x @ np.diag([1.0, -1]) @ x), np.array([2.0, 1]), 3),
    "clamp": (lambda x: lax.clamp(-0.5, x, 0.5) @ x, V, 10),
    "fmin": (lambda x: jnp.fmin(x, x[::-1] / 2) @ V, V, 5),
    "interp": (lambda x: jnp.interp(x, np.arange(-1, 2), np.array([1, 3, 2.0])) @ V, V, 15),
    "unsorted interp": (lambda x: jnp.interp(x, np.array([0, 0, 1]), V[:3]) @ V, V, 15),
    "segments": (lambda x: jax.ops.segment_min(x, np.array([1, 0, 1, 9, 0]), 2) @ V[:2], V, 12),
    "at": (lambda x: (x / 2).at[np.array([0, 0, 3])].max(x[2:]) @ V, V, 20),
    "pool": (lambda a: jnp.sum(_pool(a, (2, 2), (2, 1), "SAME") ** 3), SQUARE, 60),
    "dilated pool": (lambda x: _pool(x, (3,), (2,), "VALID", (2,)) @ V[:4], V, 12),
    "chain": (lambda x: reduce(jnp.minimum, [*x, 7.0]), V, 6),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_a_kink_of_its_own_size_with_the_values_and_slopes_as_written(name, strict):
    function, x, size = SPELLINGS[name]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        (kinks, constants), written = _kinks(function, x), jax.jit(jax.value_and_grad(function))(x)
    assert kinks.size == size

    def smoothed(flat, zeros):
        return kinks.smoothed([*kinks.prepare(constants), flat], zeros, zeros)[0][0]

    value, slope = jax.jit(jax.value_and_grad(smoothed))(x.ravel(), np.zeros(size))
    close(value, written[0], 1e-9)
    close(slope, written[1].ravel(), 1e-9)


@pytest.mark.parametrize(
    "smooth",
    [
        lambda a: eigvalsh(a).sum(),
        lambda a: jnp.sum((v := eigvalsh(a)) * jnp.log(v)),
        lambda a: jnp.sum(svdvals(a) ** 2),
        lambda a: ((e := eigh(a))[1] * jnp.sqrt(e[0]) @ e[1].T)[0, 1],
        lambda a: jnp.sqrt(a[0] @ FORM @ a[0] + 1e-8),
        lambda a: jnp.sqrt(1 - a[0] @ a[0]),
        lambda a: jnp.sqrt(a[0, 0] * a[0, 1]),
        lambda a: jnp.sqrt(a[0] @ jnp.exp(a[0])),
        lambda a: a[0, 0] / jnp.sqrt(a[0] @ FORM @ a[0]),
        lambda a: jnp.interp(V, np.arange(5.0), a[0]).sum(),
    ],
)
def test_what_is_smooth_has_no_kink(smooth):
    assert _kinks(smooth, FORM)[0] is None


def test_a_limit_on_all_eigenvalues_is_one_kink_but_an_equality_is_not():
    assert _kinks(jnp.sum, SQUARE, ineq=lambda a: 1 - eigvalsh(a))[0].size == 25
    assert _kinks(jnp.sum, SQUARE, eq=lambda a: 1 - eigvalsh(a))[0].size == 4 * 25


# Whole problems.


def test_matrix_completion_has_the_values_and_ranks_of_cvxpy():
    rng, x = np.random.default_rng(0), cp.Variable((12, 10))
    full, known = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 10)), rng.random((12, 10)) < 0.6
    objectives = [lambda x: jnp.sum((known * (x - full)) ** 2), lambda x: norm(x, "nuc")]
    front = solved(jp.trace(objectives, np.zeros((12, 10)), weights=WEIGHTS))
    convex = cp.sum_squares(cp.multiply(known, x - full)), cp.normNuc(x)
    for point, value in zip(front, least_values(front, convex), strict=True):
        close(point.weights @ point.f, value, 1e-7)
        assert np.linalg.matrix_rank(point.x, 1e-6) == np.linalg.matrix_rank(x.value, 1e-4)


LENGTHS = np.array([1, 1.3, 1.6, 1.1])


def _truss(degrees, inertia):
    """The stiffness of four bars at a joint, over a mass that includes a share of theirs."""
    ways = np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    bars, shares = ways[:, :, None] * ways[:, None], inertia * LENGTHS * ways.T**2
    bars /= LENGTHS[:, None, None]

    def lowest(a):
        masses = 1 + shares @ a
        return eigvalsh(jnp.tensordot(a, bars, 1) / jnp.sqrt(jnp.outer(masses, masses)))[0]

    objectives, a = [lambda a: a @ LENGTHS, lowest], cp.Variable(4)
    front = jp.trace(objectives, np.ones(4), bounds=(0.01, 2), maximize=1, points=12)
    return solved(front), a, sum(a[i] * bars[i] for i in range(4)), cp.diag(1 + shares @ a)


def test_four_bars():
    front, a, stiffness, _ = _truss([10, 50, 95, 140], 0.0)
    convex = a @ LENGTHS, -cp.lambda_min(stiffness)
    agrees_with_cvxpy(front, convex, [a >= 0.01, a <= 2], (1, -1))


def test_a_double_frequency_under_the_bars_own_inertia():
    """It is not convex. But K ⪰ λM is for each λ, which gives the global optimum."""
    (front, a, stiffness, masses), doubles = _truss([5, 65, 80, 125], 0.3), 0
    for point in front[1:-1]:
        spare = stiffness - float(point.f[1]) * masses
        lightest = cp.Problem(cp.Minimize(a @ LENGTHS), [spare >> 0, a >= 0.01, a <= 2])
        close(point.f[0], lightest.solve("CLARABEL"))
        a.value = np.asarray(point.x)
        doubles += np.abs(spare.value).max() < 1e-6
    assert doubles >= 3


def test_a_stiffness_matrix_whose_least_eigenvalue_is_far_below_its_entries():
    h, parts = 1 / 40, np.zeros((4, 82, 82))
    shape = np.array([[6, 3, -6, 3], [3, 2, -3, 1], [-6, -3, 6, -3], [3, 1, -3, 2]])
    for i in range(40):
        element = 2 * shape * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3
        parts[i // 10, 2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += element
    parts = parts[:, 2:, 2:]
    objectives = [jnp.sum, lambda a: eigvalsh(jnp.tensordot(a, parts, 1))[0]]
    front = jp.trace(objectives, np.ones(4), bounds=(0.01, 2), maximize=1, targets={0: [1.0, 3.0]})

    def softness(a):
        values, vectors = np.linalg.eigh(np.tensordot(a, parts, 1))
        return -values[0], -parts @ vectors[:, 0] @ vectors[:, 0]

    for point, mass in zip(solved(front), [1, 3], strict=True):
        limit = {"type": "eq", "fun": lambda a, mass=mass: a.sum() - mass}
        best = minimize(
            softness, np.ones(4), jac=True, bounds=[(0.01, 2)] * 4, constraints=limit, tol=1e-13
        )
        close(point.x, best.x, 1e-4)


def _nearest_semidefinite(target, weights=WEIGHTS):
    objectives = [lambda x, target: jnp.sum((x - target) ** 2), lambda x, _: jnp.trace(x)]
    options = {"ineq": lambda x, _: -eigvalsh(x), "weights": weights, "args": (target,)}
    return jp.trace(objectives, np.eye(5), **options)


def test_a_semidefinite_constraint_from_a_matrix_of_zeros_on():
    """Some of these cycle if a kink's price may fall."""
    weights = np.column_stack([share := np.linspace(0.05, 0.95, 8), 1 - share])
    for seed in range(30):
        target = symmetric(np.random.default_rng(seed).normal(size=(5, 5)))
        values, vectors = np.linalg.eigh(target)
        kept = np.maximum(values - weights[:, 1:] / weights[:, :1] / 2, 0)
        front = solved(_nearest_semidefinite(target, weights))
        close(front.x, (vectors * kept[:, None]) @ vectors.T)
        close(front.constraints["ineq"], -kept)


def test_tracking_error_down_to_zero():
    covariance, returns = np.array([[0.04, 0.01], [0.01, 0.09]]), np.array([0.05, 0.1])
    objectives = [lambda x: jnp.sqrt(x @ covariance @ x), lambda x: returns @ x]
    front = jp.trace(objectives, np.zeros(2), eq=jnp.sum, bounds=(-1, 1), maximize=1, points=6)
    close(solved(front).x, np.outer(np.linspace(0, 1, 6), [-1, 1]), 1e-3)
    assert not np.any(front.x[0])


def test_a_singular_form_is_zero_away_from_the_origin():
    factor, x = SQUARE[:2], cp.Variable(5)
    form = factor.T @ factor
    objectives = [lambda x: jnp.sqrt(x @ form @ x), lambda x: jnp.sum((x - V) ** 2)]
    front = jp.trace(objectives, np.ones(5), weights=WEIGHTS)
    agrees_with_cvxpy(front, [cp.norm2(factor @ x), cp.sum_squares(x - V)])
    assert np.sum(front.f[:, 0] < 1e-9) >= 3


@pytest.mark.parametrize(("linear_solver", "zero"), [("auto", 1e-10), ("cg", 1e-8)])
def test_graphical_lasso(linear_solver, zero):
    """From the identity, Newton's first step would leap out of the definite matrices."""
    sample = np.corrcoef(load_breast_cancer().data[:, 4:19].T)
    costs, off = np.geomspace(0.8, 0.05, 15), 1 - np.eye(15)
    objectives = [
        lambda x: jnp.sum(sample * symmetric(x)) - jnp.linalg.slogdet(symmetric(x))[1],
        lambda x: jnp.sum(off * jnp.abs(symmetric(x))),
    ]
    weights = np.column_stack([np.ones(15), costs])
    front = solved(jp.trace(objectives, np.eye(15), weights=weights, linear_solver=linear_solver))
    for found, cost in zip(symmetric(np.asarray(front.x)), costs, strict=True):
        exact = graphical_lasso(sample, cost, tol=1e-12, enet_tol=1e-12, max_iter=1000)[1]
        close(found, exact)
        assert np.abs(found[exact == 0]).max() < zero


def test_no_step_leaps_over_the_pole_of_a_log_determinant():
    likelihood = lambda x: x @ np.array([5.0, 9, 1]) - jnp.linalg.slogdet(jnp.diag(x))[1]
    close(solved(jp.trace([likelihood], np.ones(3), weights=[1])).x[0], [1 / 5, 1 / 9, 1])


def test_plain_spellings_hold_their_variables_exactly():
    def hinges(x):
        table = jnp.interp(x[2], np.array([-9, 0, 9]), np.array([0, 0, 9]))
        return lax.clamp(0.0, x[0], 9.0) + jnp.fmax(x[1], 0.0) + table

    front = jp.trace([hinges, lambda x: jnp.sum((x - 0.2) ** 2)], np.ones(3), weights=[1, 1])
    assert not np.any(solved(front).x)


def test_derivatives_match_differences():
    """Each kink holds its own block: at a double eigenvalue, a lost rank, and a form's zero."""

    def solution(t):
        def kinks(x):
            form = (1 + t) * np.eye(2)  # Its eigenvalues are equal.
            root = jnp.sqrt(x["c"] @ form @ x["c"]) + jnp.sqrt(x["d"] @ form @ x["d"])
            return eigvalsh(x["a"])[-1] + t * norm(x["b"], "nuc") + root

        near = {
            "a": np.diag([1, 1.2, -1]) + t * SQUARE[:3, :3] / 20,
            "b": np.array([[3, 0], [0, 0.1], [1, 0]]) + t * TALL[:3, :2] / 20,
            "c": t * np.array([3.0, -2]),
            "d": t * np.array([0.1, 0.2]),
        }
        misfit = lambda x: sum(jnp.sum((x[key] - near[key]) ** 2) for key in near)
        x = jp.trace([misfit, kinks], jax.tree.map(jnp.ones_like, near), weights=[1, 1]).x
        return jnp.concatenate([leaf.ravel() for leaf in x.values()])

    both = jax.jit(lambda t: jax.jvp(solution, (t,), (1.0,)))
    x, slope = both(1.0)
    assert (
        np.diff(eigvalsh(x[:9].reshape(3, 3)))[1] < 1e-8
        and svdvals(x[9:15].reshape(3, 2))[1] < 1e-8
    )
    close(slope, (both(1.001)[0] - both(0.999)[0]) / 0.002, 1e-5)


def test_the_root_of_a_form_that_is_negative_somewhere_is_named_where_it_fails():
    form = np.array([[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]])
    objectives = [lambda w: jnp.sqrt(w @ form @ w), lambda w: -w @ np.array([0.1, 0.2, 0.15])]
    with pytest.warns(jp.ConvergenceWarning, match="^A solve got stuck .* at sqrt in"):
        jp.trace(objectives, np.ones(3) / 3, eq=lambda w: w.sum() - 1, weights=[1, 1])


def test_eigenvalues_of_a_general_matrix_are_smooth_where_they_are_apart():
    def abscissa(x):
        return jnp.linalg.eigvals(jnp.array([[x, 1.0], [0.0, -5.0]])).real.max()

    front = solved(jp.trace([abscissa, lambda x: x**2], 0.2, weights=[[1, 1], [1, 2]]))
    close(front.x, [-1 / 2, -1 / 4])
