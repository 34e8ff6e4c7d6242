"""Sparse structure is found from the functions alone, and changes no answer."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpareto as jp
from jaxpareto._jaxpr.sparsity import detect
from jaxpareto._kkt import banded
from jaxpareto._kkt.banded import Banded
from jaxpareto._kkt.choose import choose_solver
from jaxpareto._kkt.interface import System
from jaxpareto._kkt.plan import Ordering, Plan
from jaxpareto._kkt.sparse import Sparse
from jaxpareto._problem.problem import build_problem
from jaxpareto._scalarisation.subproblem import Subproblem
from jaxpareto._scalarisation.weighted_sum import WeightedSum
from tests.common import close, kkt_errors, solved

N = 12
SHUFFLE = np.random.default_rng(0).permutation(N)
WEIGHTS = np.column_stack([np.ones(6), np.geomspace(0.1, 10, 6)])

# Each maps two vectors of N entries to a third.
OPERATIONS = [
    lambda a, b: jnp.sin(a) + b,
    lambda a, b: a * b[::-1],
    lambda a, b: a / (2 + jnp.cos(b)),
    lambda a, b: jnp.diff(a, append=b[:1]),
    lambda a, b: jnp.roll(a, 2) ** 2,
    lambda a, b: a[SHUFFLE] - b[SHUFFLE // 2],
    lambda a, b: jnp.pad(a[2:9:2], (5, 3)) * b,
    lambda a, b: a.reshape(3, 4).T.ravel(),
    lambda a, b: a.at[SHUFFLE // 3].add(jnp.tanh(b)),
    lambda a, b: a.at[2:5].set(b[-3:]),
    lambda a, b: a * b[-1],
    lambda a, b: jnp.repeat(jnp.exp(a.reshape(6, 2).sum(axis=1) / 9), 2),
    lambda a, b: jax.vmap(jnp.matmul)(a.reshape(3, 2, 2), b.reshape(3, 2, 2)).ravel(),
    lambda a, b: (np.array([[1.0, 2], [3, 4]]) @ a.reshape(2, 6)).ravel(),
    lambda a, b: jnp.where(a > 0, a**3, b),
    lambda a, b: jnp.logaddexp(a, b),
    lambda a, b: jnp.stack(jnp.split(a, 2)[::-1], axis=1).ravel(),
    lambda a, b: jnp.concatenate([jnp.cumsum(a[:3]) ** 2, b[3:]]),  # This one has no rule.
]
STEPS = st.tuples(st.sampled_from(range(len(OPERATIONS))), st.integers(0, 9), st.integers(0, 9))


def _dense(matrix):
    whole = np.zeros(matrix.places.shape)
    whole[matrix.places.rows, matrix.places.columns] = matrix.values
    return whole


@settings(max_examples=20)
@given(st.lists(STEPS, min_size=1, max_size=4))
def test_patterns_and_derivatives_agree_with_dense_ones(steps):
    def composed(x):
        values = [x["a"], x["b"].ravel()]
        for operation, left, right in steps:
            values.append(
                OPERATIONS[operation](values[~left % len(values)], values[right % len(values)])
            )
        return values[-1]

    start = {"a": np.zeros(N), "b": np.zeros((2, N // 2))}
    problem = build_problem(
        [lambda x: jnp.sum(composed(x)), lambda x: x["a"] @ x["a"]], start, (), eq=composed
    )
    entries = detect(problem.program.jaxpr, problem.constants, 2)
    sparse = Banded(Plan(*entries, Ordering(*entries)))
    x, y = np.split(np.random.default_rng(1).normal(size=3 * N), [2 * N])

    @jax.jit
    def both(x):
        subproblem = Subproblem.of(problem, WeightedSum()).at(np.array([0.3, 0.7]))
        point = lambda x: subproblem.evaluate(x, y)
        return sparse.differentiate(subproblem, point(x)), jax.jacfwd(point)(x)

    found, expected = both(x)
    close(_dense(found.hessian), expected.gradient, 1e-10)
    close(_dense(found.jacobian), expected.constraints, 1e-10)
    close(found.gradients, expected.f, 1e-10)


def _chain(nodes, shuffled=False):
    """Steer a pendulum in a free time, within a budget: a dense variable and a dense constraint."""
    order = np.random.default_rng(0).permutation(3 * nodes) if shuffled else slice(None)

    def parts(x):
        return *x["path"][order].reshape(3, nodes), x["time"] / nodes

    def defects(x):
        angle, speed, torque, step = parts(x)
        rates = speed, torque - jnp.sin(angle)
        moves = [
            jnp.diff(s, prepend=0.0) - step * r for s, r in zip((angle, speed), rates, strict=True)
        ]
        return [*moves, angle[-1] - 1, speed[-1]]

    return {
        "objectives": [lambda x: x["time"], lambda x: parts(x)[3] * jnp.sum(parts(x)[2] ** 2)],
        "x0": {"path": np.zeros(3 * nodes), "time": 2.0},
        "bounds": ({"path": -1.2, "time": 1}, {"path": 1.2, "time": 3}),
        "eq": defects,
        "ineq": lambda x: jnp.mean(parts(x)[2]) - 0.45,
    }


def _solver_for(problem):
    return choose_solver(Subproblem.of(problem, WeightedSum()), "auto")


def _plan_of(objectives, x0, bounds=None, eq=None, ineq=None):
    return getattr(_solver_for(build_problem(objectives, x0, (), bounds, eq, ineq)), "plan", None)


def test_the_band_is_as_narrow_whatever_the_order_and_the_length():
    plans = [_plan_of(**_chain(nodes, shuffled)) for nodes, shuffled in [(60, False), (600, True)]]
    for plan in plans:
        assert plan.ordering.width <= 10
        assert plan.colours.max() < 12
        assert (len(plan.ordering.border), len(plan.ordering.dense_rows)) == (1, 1)


def test_what_is_not_sparse_keeps_its_solver():
    matrix = np.ones((150, 150))
    for coupled in (lambda x: x @ matrix @ x, lambda x: jnp.sum(jnp.cumsum(x) ** 2)):
        assert _plan_of([coupled, lambda x: x @ x], np.zeros(150)) is None


def _plate(side):
    """Heat on a grid, with a source in each cell: a wide band, and leaves."""

    def defects(x):
        around = jnp.pad(x["heat"], 1)
        around = around[:-2, 1:-1] + around[2:, 1:-1] + around[1:-1, :-2] + around[1:-1, 2:]
        return 4 * x["heat"] - around - x["source"] - x["uniform"]

    grid = np.zeros((2 * side, side))
    return {
        "objectives": [
            lambda x: jnp.sum((x["heat"] - 1) ** 2),
            lambda x: jnp.sum(x["source"] ** 2) + 500 * x["uniform"] ** 2,
        ],
        "x0": {"heat": grid, "source": grid, "uniform": 0.0},
        "eq": defects,
    }


def test_sources_on_a_grid_leave_the_band_and_change_no_answer():
    problem = _plate(10) | {"bounds": ({"heat": None, "source": None, "uniform": 0}, 0.8)}
    ordering = _plan_of(**problem).ordering
    assert (len(ordering.leaves), len(ordering.border), ordering.width) == (200, 1, 20)
    front = solved(jp.trace(**problem, weights=WEIGHTS))
    close(front.f, solved(jp.trace(**problem, weights=WEIGHTS, linear_solver="dense")).f, 1e-6)


@pytest.mark.parametrize(("bend", "is_positive"), [(0.0, True), (-3.0, True), (-300.0, False)])
@pytest.mark.parametrize(("shape", "bent"), [("chain", 7), ("plate", 7), ("plate", 207)])
def test_the_factor_solves_and_knows_its_definiteness(bend, is_positive, shape, bent):
    """A dense term can make up for a direction in which the band or a leaf alone curves down."""
    plan, rng = _plan_of(**_chain(60) if shape == "chain" else _plate(10)), np.random.default_rng(0)
    hessian, jacobian = plan.hessian, plan.jacobian
    n, k = jacobian.shape[1], jacobian.shape[0]
    diagonal, outer = np.where(np.arange(n) == bent, bend, 2.0), rng.normal(size=(2, n)) / 9
    outer[0, bent] = 4
    entries = np.where(hessian.rows == hessian.columns, diagonal[hessian.rows], 0.01)
    matrix = System(
        Sparse(entries, hessian, outer), np.full(n, 0.1), np.ones(n),
        Sparse(rng.normal(size=len(jacobian.rows)) / 9, jacobian), rng.uniform(size=k),
        np.arange(n) % 5 > 0,
    )  # fmt: skip
    whole = _dense(matrix.hessian) + outer.T @ outer + 0.1 * np.eye(n)
    whole += _dense(matrix.jacobian).T * matrix.stiffness @ _dense(matrix.jacobian)
    whole, rhs = whole[matrix.free][:, matrix.free], rng.normal(size=n)

    @jax.jit
    def solve():
        factor, positive = Banded(plan).factor(matrix, None)
        return Banded(plan).solve(matrix, factor, rhs, np.zeros(k), None).move, positive

    move, positive = solve()
    assert positive == is_positive == (np.linalg.eigvalsh(whole)[0] > 0)
    close(move[matrix.free], -np.linalg.solve(whole, rhs[matrix.free]), 1e-9)


def _roughness(x, slope=0.0):
    """No change of x's level shows in it."""
    along = jnp.sum((jnp.diff(x, axis=0) - slope) ** 2)
    return along + sum(jnp.sum(jnp.diff(x, axis=axis) ** 2) for axis in range(1, x.ndim))


@pytest.mark.parametrize("held", [0.0, 1e15])
@pytest.mark.parametrize("shape", [(120,), (20, 20)])
def test_a_stiff_dense_row_makes_up_for_a_singular_band(shape, held):
    """`held` is the metric of a variable on its bound, if there is one."""
    plan = _plan_of(objectives=[_roughness, jnp.sum], x0=np.zeros(shape), eq=jnp.sum)
    n, places, rng = plan.hessian.shape[0], plan.hessian, np.random.default_rng(0)
    ties, free = np.zeros((n, n)), np.arange(n) >= bool(held)
    ties[places.rows, places.columns] = free[places.rows] & free[places.columns]
    hessian, row, gradient = np.diag(ties.sum(1)) - ties, rng.uniform(size=n), rng.normal(size=n)
    matrix = System(
        Sparse(hessian[places.rows, places.columns], places), np.zeros(n), np.where(free, 1, held),
        Sparse(row, plan.jacobian), np.array([1e8]), free,
    )  # fmt: skip

    @jax.jit
    def solve(matrix):
        factor, positive = Banded(plan).factor(matrix, None)
        return Banded(plan).solve(matrix, factor, gradient, jnp.ones(1), None)[:2], positive

    (move, change), positive = solve(matrix)
    whole = np.block([[hessian[free][:, free], row[free, None]], [row[free], -1e-8]])
    assert positive
    close(np.append(move[free], change), -np.linalg.solve(whole, [*gradient[free], 1]), 1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_a_level_that_only_a_dense_constraint_or_the_other_objective_fixes(x64):
    ramp = 0.01 * (np.arange(120) - 59.5)
    objectives = [lambda x: _roughness(x, 0.01) + x.mean(), lambda x: _roughness(x) - x.mean()]
    with jax.enable_x64(x64):
        fixed = jp.trace(objectives, 0 * ramp, weights=[1, 0], eq=lambda x: x.mean() - 1)
        close(solved(fixed).x[0], 1 + ramp, 1e-4)
        front = solved(jp.trace(objectives, 0 * ramp, bounds=(-3, 3), points=6, starts=0))
        inner = np.asarray(front.x[1:-1])
    close(inner - inner.mean(axis=1, keepdims=True) - ramp / 2, 0, 1e-3)


@pytest.mark.usefixtures("strict_calls")
def test_a_control_problem_in_any_order_agrees_with_the_dense_solver():
    problem = _chain(60, shuffled=True)
    front = solved(jp.trace(**problem, weights=WEIGHTS))
    dense = solved(jp.trace(**problem, weights=WEIGHTS, linear_solver="dense"))
    jax.tree.map(close, (front.x, front.f), (dense.x, dense.f))
    assert np.any(np.abs(front.x["path"]) == 1.2)


def test_even_points_on_a_control_problem():
    problem = _chain(60)
    front = solved(jp.trace(**problem, points=8))
    again = solved(jp.trace(**problem, weights=front.weights[1:-1]))
    close(front.f[1:-1], again.f, 1e-5)


def _string(n):
    places = np.linspace(0, 1, n)
    slopes = lambda x: n * jnp.diff(x, prepend=0.0, append=0.0)
    objectives = [lambda x: jnp.mean(slopes(x) ** 2), lambda x: 30 * jnp.mean((x - 1) ** 2)]
    return objectives, slopes, 0.6 - 8 * (places - 0.3) ** 2


def test_more_constraints_than_a_dense_jacobian_could_hold():
    objectives, slopes, _ = _string(12_000)
    limit = lambda x: slopes(x) ** 2 - 4
    front = solved(jp.trace(objectives, np.zeros(12_000), weights=WEIGHTS[2::3], ineq=limit))
    assert kkt_errors(front, objectives, ineq=limit).max() < 1e-6
    assert np.sum(front.multipliers.ineq[-1] > 0) > 1000


def test_thousands_of_bounds_change_in_a_few_factorisations(monkeypatch):
    objectives, _, obstacle = _string(3000)
    counts, factorise = [], banded.factorise

    def counted(*given):
        jax.debug.callback(lambda: counts.append(1))
        return factorise(*given)

    monkeypatch.setattr(banded, "factorise", counted)
    weights, bounds = [[1, 1e-3], [1, 0.3]], (obstacle, None)
    front = solved(jp.trace(objectives, np.zeros(3000), weights=weights, bounds=bounds))
    assert kkt_errors(front, objectives, bounds).max() < 1e-8
    assert np.abs(np.diff(np.sum(front.x == obstacle, axis=1))) > 200 > len(counts) * 2


def test_kinks_on_a_chain():
    signal = np.repeat([0.0, 2, 1, 3], 100) + np.random.default_rng(0).normal(size=400) / 3
    objectives = [lambda x: jnp.sum((x - signal) ** 2), lambda x: jnp.abs(jnp.diff(x)).sum()]
    assert _plan_of(objectives, signal) is not None
    front, x = solved(jp.trace(objectives, signal, weights=WEIGHTS)), cp.Variable(400)
    for point, (_, cost) in zip(front, WEIGHTS, strict=True):
        least = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + cost * cp.tv(x))).solve(
            cp.CLARABEL
        )
        close(point.f[0] + cost * point.f[1], least)


def test_derivatives_and_lowering_for_cuda():
    n, w = 150, 0.25

    def middle(end):
        """A string from 0 to `end`, pulled toward zero."""
        objectives = [lambda x: jnp.sum(jnp.diff(x) ** 2) * 1e3, lambda x: x @ x]
        ends = lambda x: [x[0], x[-1] - end]
        return jp.trace(objectives, np.zeros(n), weights=[w, 1 - w], eq=ends).x[0, 120]

    rate = np.arccosh(1 + (1 - w) / w / 2e3)
    gain = np.sinh(120 * rate) / np.sinh((n - 1) * rate)
    close(jax.jit(jax.value_and_grad(middle))(2.0), [2 * gain, gain])
    assert (
        "callback" not in jax.export.export(jax.jit(middle), platforms=["cuda"])(2.0).mlir_module()
    )


def test_new_indices_get_a_new_plan_and_the_same_ones_compile_nothing(compilations):
    def trace(order):
        objectives = [
            lambda x: jnp.sum((x[order] - jnp.roll(x[order], 1) - 1) ** 2 + x**4),
            lambda x: jnp.sum((x - centre) ** 2),
        ]
        front = solved(jp.trace(objectives, np.zeros(200), weights=WEIGHTS))
        return front, objectives

    centre, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    for order in (rng.permutation(200), rng.permutation(200)):
        front, objectives = trace(order)
        assert kkt_errors(front, objectives).max() < 1e-6
        assert front.stats.newton_steps < 5 * len(WEIGHTS)
    compilations.clear()
    trace(order.copy())
    assert compilations == []


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_constraints_with_no_structure_need_no_jacobian(kind):
    """Half of the cosine coefficients are held, or capped. In their basis the problem separates."""
    n, rng = 8192, np.random.default_rng(0)
    centre, limits = rng.normal(size=n), rng.normal(size=n // 2)
    objectives = [lambda x, a: jnp.sum((x - a) ** 2), lambda x, a: x @ x]
    constraints = {kind: lambda x, a: jax.scipy.fft.dct(x, norm="ortho")[::2] - limits}
    problem = build_problem(objectives, centre, (centre,), **constraints)
    assert not _solver_for(problem).forms_jacobian

    def coefficients(a):
        front = jp.trace(
            objectives, np.zeros(n), weights=[[3, 1], [1, 1]], args=(a,), **constraints
        )
        return jax.scipy.fft.dct(front.x, norm="ortho"), front

    free = np.outer([0.75, 0.5], scipy.fft.dct(centre, norm="ortho"))
    is_held = np.zeros((2, n), bool)
    is_held[:, ::2] = (free[:, ::2] > limits) | (kind == "eq")
    if kind == "eq":
        found, front = coefficients(centre)
    else:
        found, change, front = jax.jvp(coefficients, (centre,), (centre,), has_aux=True)
        close(change, np.where(is_held, 0, free))
    solved(front)
    close(found, np.where(is_held, np.repeat(limits, 2), free))


def test_many_constraints_on_few_variables():
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    sides, weights = np.column_stack([np.cos(angles), np.sin(angles)]), [[1, 0], [1, 1]]
    objectives = [
        lambda x: jnp.sum((x - np.array([3, 0])) ** 2),
        lambda x: jnp.sum((x - np.array([0, 3])) ** 2),
    ]
    front = jp.trace(objectives, [0, 0], weights=weights, ineq=lambda x: sides @ x - 1)
    close(solved(front).x, [[1, 0], [0.5**0.5] * 2])


def test_even_points_on_a_band_that_is_singular_without_the_aim():
    objectives = [lambda x: x[0], lambda x: 1 - x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2)]
    front = solved(jp.trace(objectives, np.full(150, 0.3), points=12, bounds=(0, 1), starts=0))
    assert len(front) == 12
    close(front.x, np.repeat(front.x[:, :1], 150, axis=1))


def test_a_singular_covariance_of_many_assets():
    rng = np.random.default_rng(0)
    returns = rng.normal(0.01, 0.04, (40, 250)) + rng.normal(0, 0.04, (40, 1))
    spread, mean = returns - returns.mean(axis=0), returns.mean(axis=0)
    objectives = [lambda x: jnp.sum((spread @ x) ** 2), lambda x: -mean @ x]
    limits = {"bounds": (0, None), "eq": lambda x: x.sum() - 1}
    front = solved(jp.trace(objectives, np.full(250, 1 / 250), points=10, **limits))
    assert kkt_errors(front, objectives, **limits).max() < 1e-8


def test_a_dense_constraint_may_be_given_twice():
    """The nearest point to c·w with a mean of zero is that, less its mean."""
    c = np.linspace(0, 3, 150)
    objectives = [lambda x: jnp.sum((x - c) ** 2), lambda x: x @ x]
    twice = lambda x: jnp.stack([x.sum(), 3 * x.sum()])
    assert _plan_of(objectives, c, eq=twice) is not None
    front = solved(jp.trace(objectives, c, weights=WEIGHTS, eq=twice))
    close(front.x, front.weights[:, :1] * (c - c.mean()))


def test_the_rounding_of_a_stiff_penalty_is_not_taken_for_negative_curvature():
    """A linear programme with a face of minimisers, whose matrix needs a shift for it."""
    t = np.linspace(0, 1, 150)
    seen = np.sin(6 * t) + 0.1 * np.random.default_rng(0).standard_t(2, len(t))
    objectives = [lambda x: jnp.abs(x - seen).sum(), lambda x: jnp.sum(jnp.diff(x) ** 2)]
    front = jp.trace(
        objectives, 0 * t, ineq=lambda x: [jnp.diff(x) - 0.05, -jnp.diff(x) - 0.05],
        weights=[[1, 1e-3], [1, 0]],
    )  # fmt: skip
    x = cp.Variable(len(t))
    least = cp.Problem(cp.Minimize(cp.norm1(x - seen)), [cp.abs(cp.diff(x)) <= 0.05]).solve("HIGHS")
    close(solved(front).f[1, 0], least)
