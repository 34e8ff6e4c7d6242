"""Problems with abs, max, norms and sort are solved as written."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path

import jaxpareto as jp
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._problem.problem import build_problem
from tests.common import GRID, INNER, A, B, close, quadratics, solved
from tests.convex_kinks import Composition

pytestmark = pytest.mark.usefixtures("strict_calls")


def l1(x):
    return jnp.abs(x).sum()


def soft_threshold(centre, weights):
    """The minimisers of ‖x - centre‖² against ‖x‖₁."""
    with np.errstate(divide="ignore"):
        shrink = weights[:, 1:] / (2 * weights[:, :1])
    return np.sign(centre) * np.maximum(np.abs(centre) - shrink, 0)


@pytest.mark.parametrize(
    "options",
    [{}, {"tol": 1e-11}, {"method": "euler-newton"}, {"linear_solver": "cg"}],
    ids=["auto", "tol", "euler-newton", "cg"],
)
def test_a_variable_is_exactly_zero_up_to_the_weight_that_frees_it(options):
    front = solved(jp.trace([lambda x: (x - 2) ** 2, jnp.abs], 1.0, weights=GRID, **options))
    close(front.x, soft_threshold(2, GRID)[:, 0], 1e-7)
    np.testing.assert_array_equal(front.x == 0, GRID[:, 0] <= 1 / 5)
    np.testing.assert_array_equal(front.f[:, 1], np.abs(front.x))
    assert front.residual.max() <= options.get("tol", 1e-7)


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(size, offset):
    objectives = [
        lambda x, size, offset: jnp.sum((x / size - A) ** 2) + offset,
        lambda x, size, offset: l1(x / size),
    ]
    front = solved(jp.trace(objectives, [0, 0], weights=GRID, args=(size + 0.0, offset + 0.0)))
    close(front.x / size, soft_threshold(A, GRID))


@pytest.mark.parametrize("bits", [64, 32])
def test_the_lasso_path_with_its_exact_zeros(bits):
    features, y = load_diabetes(return_X_y=True)
    alphas, expected, _ = lasso_path(features, y - y.mean(), tol=1e-13, max_iter=10**5)
    objectives = [lambda x: jnp.mean((features @ x - (y - y.mean())) ** 2) / 2, l1]
    with jax.enable_x64(bits == 64):
        weights = np.column_stack([np.ones(100), alphas])
        front = solved(jp.trace(objectives, np.zeros(10), weights=weights))
    close(np.asarray(front.x) / 1e3, expected.T / 1e3, 1e-7 if bits == 64 else 1e-4)
    np.testing.assert_array_equal(np.asarray(front.x) == 0, np.abs(expected.T) < 1e-9)


def test_a_flat_stretch_between_two_kinks():
    objectives = [lambda x: jnp.abs(x - 1), lambda x: jnp.abs(x + 1)]
    close(solved(jp.trace(objectives, 0.0, points=11)).x, np.linspace(1, -1, 11), 1e-3)
    x = solved(jp.trace(objectives, 0.0, weights=GRID)).x
    np.testing.assert_array_equal(np.delete(x, 5), [-1] * 5 + [1] * 5)
    assert abs(x[5]) <= 1


def test_a_minimax_front_with_a_corner():
    worst = lambda x: jnp.maximum(jnp.abs(x[0] - 1), jnp.abs(x[1] - 2))
    x = solved(jp.trace([worst, lambda x: x @ x], [0, 0], points=21)).x
    close(x[:, 0], np.maximum(x[:, 1] - 1, 0))
    np.testing.assert_array_equal([x[0], x[-1]], [[1, 2], [0, 0]])
    assert np.abs(np.diff(x[:, 1])).max() < 0.2


def test_distances_that_are_not_squared():
    objectives = [lambda x: jnp.linalg.norm(x - A), lambda x: jnp.sqrt(jnp.sum((x - B) ** 2))]
    x = solved(jp.trace(objectives, [0, 0], points=11)).x
    np.testing.assert_array_equal([x[0], x[-1]], [A, B])
    close(x, np.linspace(A, B, 11), 1e-3)


RETURNS = np.random.default_rng(0).standard_t(5, (200, 6)) * np.linspace(0.01, 0.04, 6)
RETURNS += np.linspace(0, 0.02, 6)


@pytest.mark.parametrize(
    "shortfall",
    [
        lambda x: jnp.sort(-RETURNS @ x["held"])[-10:].mean(),
        lambda x: jax.lax.top_k(-RETURNS @ x["held"], 10)[0].mean(),
        lambda x: x["t"] + jnp.mean(jax.nn.relu(-RETURNS @ x["held"] - x["t"])) / 0.05,
    ],
    ids=["sort", "top_k", "relu"],
)
def test_expected_shortfall_against_return(shortfall):
    front = jp.trace(
        [shortfall, lambda x: -RETURNS.mean(axis=0) @ x["held"]],
        {"held": np.full(6, 1 / 6), "t": 0.0},
        points=12,
        bounds=({"held": 0, "t": None}, None),
        eq=lambda x: x["held"].sum() - 1,
    )
    held, wanted = cp.Variable(6, nonneg=True), cp.Parameter()
    limits = [cp.sum(held) == 1, -RETURNS.mean(axis=0) @ held <= wanted]
    problem = cp.Problem(cp.Minimize(cp.sum_largest(-RETURNS @ held, 10) / 10), limits)

    def least(limit):
        wanted.value = float(limit)
        return problem.solve(cp.HIGHS)

    assert len(solved(front)) == 12
    close(front.f[:, 0], [least(limit + 1e-12) for limit in front.f[:, 1]], 1e-7)
    close([front.f[0, 0], front.f[-1, 1]], [least(1), -RETURNS.mean(axis=0).max()], 1e-7)


def test_the_end_of_a_shortfall_is_the_best_of_its_minimisers():
    objectives = [lambda x: x[0] + 4 * x[1], lambda x: jnp.maximum(9 - x[0] * x[1], 0)]
    front = solved(jp.trace(objectives, [12, 7], points=11, bounds=(0.5, 20)))
    close(front.x[-1], [6, 1.5], 1e-5)
    close(front.f[-1], [12, 0], 1e-7)


def test_a_kink_in_a_constraint():
    a = np.array([2.0, 1.0])
    front = solved(jp.trace(quadratics(a, -a), [0, 0], weights=GRID, ineq=lambda x: l1(x) - 1))
    free = (2 * GRID[:, :1] - 1) * a
    sizes = np.abs(free)
    shrink = np.maximum.reduce([0 * sizes[:, 0], (sizes.sum(axis=1) - 1) / 2, sizes[:, 0] - 1])
    close(front.x, np.sign(free) * np.maximum(sizes - shrink[:, None], 0))
    close(front.multipliers.ineq[:, 0], 2 * shrink)
    assert front.x[0, 1] == 0


def test_a_concave_kink_is_never_a_solution():
    objectives = [lambda x: (x - 0.5) ** 2 - jnp.abs(x), lambda x: (x + 1) ** 2]
    for row in GRID[1:]:  # At the middle weight, x = 0 is stationary on one side.
        w, x = row[0], solved(jp.trace(objectives, 0.0, weights=row)).x[0]
        assert x != 0
        close(x, 2 * w - 1 if x > 0 else w - 1)


@pytest.mark.parametrize("side", [1, -1])
def test_a_concave_kink_on_a_bound_is_left_if_that_gains(side):
    objectives = [lambda x, side: x**2 + side * x / 2 - jnp.abs(x), lambda x, side: side * x]
    bounds = np.sort([0, side * 5.0])
    front = jp.trace(objectives, 0.0, weights=[[1, 0]], args=(side + 0.0,), bounds=tuple(bounds))
    close(solved(front).x, side / 4)
    front = jp.trace(objectives, 0.0, weights=[[1, 1]], args=(side + 0.0,), bounds=tuple(bounds))
    assert solved(front).x[0] == 0


@jax.custom_vjp
def _wrapped(x):
    return jnp.abs(x)


_wrapped.defvjp(lambda x: (jnp.abs(x), x), lambda x, cotangent: (cotangent * jnp.sign(x),))


def _top_twice(z):
    top = z.max()
    return 2 * top + jnp.log(jnp.exp(z - top).sum())


SPELLINGS = {
    "where": lambda x: jnp.where(x > 0, x, -x).sum(),
    "mask": lambda x: jnp.sum(x * (1 - 2.0 * (x < 0).astype(x.dtype))),
    "nested where": lambda x: jnp.where(x < 0, -x, jnp.where(x < 9, x, 2 * x - 9)).sum(),
    "relu and clip": lambda x: jnp.sum(jax.nn.relu(x) - jnp.clip(x, -9, 0)),
    "jit and vmap": jax.jit(lambda x: jax.vmap(jax.checkpoint(jnp.abs))(x).sum()),
    "custom rule": lambda x: _wrapped(x).sum(),
    "scan": lambda x: jax.lax.scan(lambda total, z: (total + jnp.abs(z), None), 0.0, x)[0],
    "axis": lambda x: -jnp.stack([x, -x]).min(axis=0).sum(),
    "hypot": lambda x: jnp.hypot(0.6 * x, 0.8 * x).sum(),
    "weighted squares": lambda x: jnp.sum(sum(c * x**2 for c in (0.3, 0.7)) ** 0.5),
    "complex": lambda x: jnp.abs(jax.lax.complex(0.6 * x, 0.8 * x)).sum(),
    "running": lambda x: jax.lax.cummax(jnp.stack([x, -x, x / 2]))[1].sum(),
    "missing data": lambda x: jnp.nansum(jnp.abs(x[None] - np.array([[0, np.nan], [np.nan, 0]]))),
    "std": lambda x: jnp.std(jnp.stack([x, -x]), axis=0).sum(),
    "differences": lambda x: jnp.where(
        (d := jnp.diff(jnp.array([0, x[0], 0, x[1], 0]))) > 0, d, 0
    ).sum(),
    "beside a softplus": lambda x: _by_hand_softplus(x) - jax.nn.softplus(x).sum() + l1(x),
    "a stabiliser too": lambda x: (
        jax.vmap(_top_twice)(jnp.stack([x, -x], 1)).sum() - jnp.logaddexp(x, -x).sum()
    ),
    "ranks": lambda x: jnp.sort(jnp.concatenate([x, -x])) @ np.array([0.0, 0, 1, 1]),
}


@pytest.mark.parametrize("group", range(3))
def test_spellings_of_the_same_kink(group):
    """Several share a compilation. One that is missed or misread spoils their mean."""
    spellings = list(SPELLINGS.values())[group::3]
    size = lambda x: sum(spelling(x) for spelling in spellings) / len(spellings)
    front = solved(jp.trace([quadratics()[0], size], [0, 0], weights=INNER))
    close(front.x, soft_threshold(A, INNER), 1e-7)


def test_a_where_that_tests_one_variable_and_gives_another_is_no_kink():
    gated = lambda x: jnp.where(x[0] > 0, x[1], 0)
    front = solved(jp.trace([gated, quadratics()[0]], A, weights=INNER))
    close(front.x, A - np.outer(INNER[:, 0] / INNER[:, 1] / 2, [0, 1]))


def test_sorted_entries_with_weights_of_their_own():
    centre, ranks = np.array([3.0, -2.8, 0.4, 1.0]), np.array([0.1, 0.5, 1.0, 2.0])
    objectives = [lambda x: jnp.sum((x - centre) ** 2), lambda x: jnp.sort(jnp.abs(x)) @ ranks]
    front, x = solved(jp.trace(objectives, np.zeros(4), weights=INNER)), cp.Variable(4)
    for point in front:
        w = np.asarray(point.weights)
        cost = w[0] * cp.sum_squares(x - centre) + w[1] * cp.dotsort(cp.abs(x), ranks)
        close(point.f @ w, cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL))


@pytest.mark.parametrize(
    ("seed", "bits", "options"),
    [
        *((seed, 64, {}) for seed in (1, 2, 8, 9)),
        (23, 32, {}),
        (6, 64, {"linear_solver": "cg"}),
        (12, 64, {"linear_solver": "cg"}),
        (10, 64, {"points": 12}),
    ],
)
def test_random_convex_compositions_agree_with_cvxpy(seed, bits, options):
    composition = Composition(seed)
    arguments = composition.options() | ({} if "points" in options else {"weights": GRID}) | options
    for data in (composition.draw() for _ in range(4)):
        with jax.enable_x64(bits == 64):
            front = solved(jp.trace(**arguments, args=data))
        values = np.sum(np.asarray(front.f) * np.asarray(front.weights), axis=1)
        close(values, composition.least_values(front.weights, data), 1e-6 if bits == 64 else 1e-5)


def test_three_objectives():
    sites = np.array([A, B, -B])
    objectives = [lambda x, site=site: l1(x - site) for site in sites]
    weights = jp.simplex_grid(3, 7)
    order = np.argsort(sites, axis=0)
    medians = np.argmax(np.cumsum(weights[:, order], axis=1) > 0.5, axis=1)
    expected = np.take_along_axis(np.sort(sites, axis=0), medians, axis=0)
    np.testing.assert_array_equal(solved(jp.trace(objectives, [0, 0], weights=weights)).x, expected)


def test_a_nonlinear_fit_agrees_with_a_smooth_reformulation():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 6))
    outputs = np.tanh(inputs @ [1.0, -0.5, 0, 0, 0.2, 0]) + 0.05 * rng.normal(size=40)
    misfit = lambda x: jnp.mean((jnp.tanh(inputs @ x) - outputs) ** 2)
    weights = [[1, 0.1], [1, 0.02], [1, 0.003]]
    front = solved(jp.trace([misfit, l1], np.zeros(6), weights=weights))
    split = jax.jit(jax.value_and_grad(lambda v, cost: misfit(v[:6] - v[6:]) + cost * v.sum()))
    for x, (_, cost) in zip(front.x, weights, strict=True):
        options = {"ftol": 0, "gtol": 1e-11}
        v = minimize(
            split, np.zeros(12), (cost,), jac=True, bounds=[(0, None)] * 12, options=options
        ).x
        close(x, v[:6] - v[6:])
        np.testing.assert_array_equal(x == 0, v[:6] == v[6:])


def test_a_guard_against_a_pole_does_no_harm():
    clipped = lambda x: -jnp.log(jnp.clip(x[0], 1e-12, 1 - 1e-12))
    front = solved(jp.trace([clipped, lambda x: 4 * x @ x], [0.999], weights=GRID[1:-2]))
    close(front.x[:, 0], np.sqrt(GRID[1:-2, 0] / GRID[1:-2, 1] / 8))


def test_under_jit_vmap_and_grad():
    def path(centre, weights):
        objectives = [
            lambda x: jnp.sum((x - centre) ** 2),
            lambda x: l1(x[:2]) + jnp.abs(x[2] - x[3]),
        ]
        return jp.trace(objectives, np.zeros(4), weights=weights)

    def exact(centre, weights):
        shrink = weights[:, 1:] / (2 * weights[:, :1])
        soft = lambda z: jnp.sign(z) * jnp.maximum(jnp.abs(z) - shrink, 0)
        half = soft(jnp.full((1, 1), (centre[2] - centre[3]) / 2))
        return jnp.hstack(
            [soft(centre[None, :2]), centre[2:].mean() + half * np.array([[1.0, -1]])]
        )

    def slopes(solve):
        loss = lambda *given: jnp.sum(jnp.sin(solve(*given) + np.arange(4.0)[None]))
        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(centres, INNER)

    centres = np.array([[1.1, -2.1, 0.3, 1.6], [0.23, 0.7, 2.05, -1.0]])
    jax.tree.map(close, slopes(lambda *given: path(*given).x), slopes(exact))


@pytest.mark.parametrize(
    ("jump", "name"),
    [
        (lambda x: jnp.floor(x), "floor"),
        (lambda x: (1 + jnp.sign(x - 1)) / 2, "sign"),
        (lambda x: jnp.argmax(jnp.array([1.0, x])).astype(x.dtype), "argmax"),
        (lambda x: jnp.where(x < 1, x, x + 1) - x, "comparison"),
    ],
    ids=["floor", "sign", "argmax", "where"],
)
def test_a_point_stuck_at_a_jump_is_flagged_with_its_line(jump, name):
    objectives = [lambda x: (x - 1.5) ** 2 + 5 * jump(x), lambda x: (x - 0.1) ** 2]
    line = f"{name}.* in .*test_kinks.py:{jump.__code__.co_firstlineno}"
    with pytest.warns(jp.ConvergenceWarning, match=line):
        front = jp.trace(objectives, 0.5, weights=INNER)
    smooth = INNER @ [1.5, 0.1]
    np.testing.assert_array_equal(front.converged, smooth < 1)
    close(front.x[smooth < 1], smooth[smooth < 1])


def test_a_kink_that_cannot_be_treated_is_named():
    size = lambda x: jax.lax.cond(x < 9, lambda x: jnp.abs(x), jnp.exp, x)
    with pytest.warns(jp.ConvergenceWarning, match=f"abs in .*:{size.__code__.co_firstlineno}"):
        front = jp.trace([lambda x: (x - 2) ** 2, size], 1.0, weights=[[0.1, 0.9], [0.9, 0.1]])
    np.testing.assert_array_equal(front.converged, [False, True])


def test_no_minimiser_and_no_feasible_point_keep_their_statuses():
    objectives = [lambda x: jnp.abs(x[0]) - 2 * x[0] + jnp.abs(x[1]), l1]
    with pytest.warns(jp.ConvergenceWarning):
        falling = jp.trace(objectives, [1, 1], weights=[[1, 2], [1, 0]])
    np.testing.assert_array_equal(falling.status, [0, jp.Status.UNBOUNDED])
    with pytest.warns(jp.ConvergenceWarning):
        empty = jp.trace(
            quadratics(), [1, 1], weights=[[1, 1]], ineq=[lambda x: l1(x) - 1, lambda x: 2 - x[0]]
        )
    assert empty.status[0] == jp.Status.INFEASIBLE


def test_an_outside_simulator_beside_a_kink():
    def simulate(x):
        return jax.pure_callback(lambda x: (((x - A) ** 2).sum(), 2 * (x - A)), (x[0], x), x)

    drag = jax.custom_vjp(lambda x: simulate(x)[0])
    drag.defvjp(simulate, lambda gradient, factor: (factor * gradient,))
    close(solved(jp.trace([drag, l1], [0, 0], weights=INNER)).x, soft_threshold(A, INNER))


def _by_hand_logsumexp(x):
    top = x.max()
    return top + jnp.log(jnp.exp(x - top).sum())


def _by_hand_softplus(x):
    return jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))))


@pytest.mark.parametrize(
    "smooth",
    [
        jax.nn.logsumexp,
        _by_hand_logsumexp,
        _by_hand_softplus,
        lambda x: jnp.sum(jax.nn.softplus(x) + jax.nn.log_softmax(x) + jax.nn.softmax(x) ** 2),
        lambda x: jnp.sum(jax.scipy.special.ndtr(x) + jax.nn.gelu(x) + jax.nn.elu(x)),
        lambda x: jnp.linalg.norm(x) ** 2 + jnp.sum(jnp.abs(x) ** 3 + jnp.maximum(x, 0) ** 2),
        lambda x: jnp.sum(jnp.sqrt(x**2 + 1e-3) + x * jnp.log(jnp.where(x > 0, x, 1))),
        lambda x: jnp.sum(jnp.where(jnp.abs(x) < 1, x**2, 2 * jnp.abs(x) - 1)),
        lambda x: jnp.sum(jnp.where(jnp.abs(x) > 2, 2 * jnp.abs(x) - 2, jnp.abs(x) ** 2 / 2)),
        lambda x: x @ x * jnp.abs(A).max() + jax.lax.stop_gradient(l1(x)),
    ],
)
def test_a_smooth_function_has_no_kinks_to_pay_for(smooth):
    assert analyse(build_problem([smooth, quadratics()[0]], [0, 0], ())).kinks is None


def test_a_softplus_written_by_hand_has_its_true_slope_at_zero():
    """JAX's own gradient there is zero, which would pass for a solution."""
    front = solved(jp.trace([_by_hand_softplus, lambda x: x @ x], [0, 0], weights=[[1, 1]]))
    close(jax.nn.sigmoid(front.x), -2 * front.x)


def test_a_variable_in_small_units_is_not_put_on_a_kink_that_bears_no_load():
    units = np.array([1e4, 1e-4])
    objectives = [
        lambda x: jnp.sum((x / units - 1) ** 2),
        lambda x: l1(x / units - np.array([3, 1.05])),
    ]
    front = solved(jp.trace(objectives, np.zeros(2), weights=[[1, 0], [1, 0.01]]))
    close(front.x / units, [[1, 1], [1.005, 1.005]])
