"""Objectives that use JAX's other libraries and settings."""

import warnings
from dataclasses import replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.xla_metadata import set_xla_metadata

import jaxpareto as jp
from jaxpareto._jaxpr import derivatives
from jaxpareto._jaxpr.derivatives import Mode, linearize, on_each_axis
from jaxpareto._problem.problem import build_problem
from tests.common import GRID, A, B, between, close, cosh_minimisers, quadratics, solved

X = np.array([0.5, 2.0])
STAMPS = 1.7e9 + np.arange(10.0)


def _gradient(problem):
    return jax.grad(lambda x: problem.evaluate(x)[0][0])


def _hessian(problem, x=X):
    def hessian(x):
        return on_each_axis(linearize(_gradient(problem), x, problem.program.mode)[1], x, 1)

    return jax.jit(hessian)(x)


def _build_in_32_bits(data):
    with jax.enable_x64(False):
        build_problem([lambda x, *data: jnp.sum(x**2)], X, (1.0, {"t": data}))


@pytest.mark.parametrize(
    "data",
    [
        STAMPS,
        STAMPS[None],
        np.column_stack([np.arange(10.0), STAMPS]),
        np.append(STAMPS, np.nan),
        pd.DataFrame({"t": STAMPS, "name": "a"}),
        np.array([1, 2**31]),
        np.array([1e-60, 2e-60]),
        1e39,
    ],
)
@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_args_that_32_bits_would_ruin(data):
    with pytest.warns(UserWarning, match=r"args\[1\]\['t'\].*jax_enable_x64"):
        _build_in_32_bits(data)


@pytest.mark.parametrize(
    "data",
    [
        np.random.default_rng(0).normal(1000, 1, (5000, 3)),
        np.array([0.1 + 0.2, 0.3]),
        np.exp(-((np.arange(3.0)[:, None] - np.arange(40.0)) ** 2)),
        np.array([0.1, np.inf, np.nan]),
        np.array([-(2**31), 2**31 - 1]),
        np.zeros((0, 2)),
        1.7e9 + 1,
    ],
)
def test_ordinary_args_raise_no_alarm(data):
    with warnings.catch_warnings(action="error"):
        _build_in_32_bits(data)


TABLE = pd.DataFrame({"a": A, "b": B})


@pytest.mark.parametrize(
    ("function", "table", "value"),
    [
        (lambda x, s: jnp.sum(x - s), TABLE["a"], 3.5),
        (lambda x, s: jnp.sum(s * x), TABLE["a"].astype("Float64"), -3.5),
        (lambda x, t: jnp.sum(t @ x), TABLE, 6.5),
        (lambda x, t: jnp.sum(x * t["b"]), TABLE.assign(name="text"), 2.5),
        (lambda x, t: x @ t.b.to_numpy(), TABLE, 2.5),
    ],
)
def test_pandas_in_args(function, table, value):
    close(build_problem([function], X, (table,)).evaluate(X)[0], [value])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(x - TABLE["a"]),
        lambda x: jnp.sum(TABLE["a"] * x),
        lambda x: jnp.sum(TABLE @ x),
        lambda x: jnp.sum(jnp.dot(TABLE, x)),
    ],
)
def test_captured_pandas_is_named(function):
    with pytest.raises(TypeError, match=r"'f1'.*pandas.*to_numpy"):
        build_problem([function], X, ())


def _ruled(kind, centre):
    def value(x):
        return jnp.sum((x - centre) ** 2)

    ruled = kind(value)
    if kind is jax.custom_jvp:
        ruled.defjvp(lambda xs, ts: (ruled(*xs), 2 * (xs[0] - centre) @ ts[0]))
    else:
        ruled.defvjp(lambda x: (ruled(x), x), lambda x, g: (2 * g * (x - centre),))
    return ruled


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
@pytest.mark.parametrize("prepare", [lambda a: a, jnp.abs], ids=["itself", "computed"])
def test_a_rule_that_closes_over_args(kind, prepare):
    for a in (np.array([1.0, 3.0]), jnp.array([2.0, 5.0])):
        problem = build_problem([lambda x, a: _ruled(kind, prepare(a))(x)], X, (a,))
        close(jax.jit(_gradient(problem))(X), 2 * (X - a))


def test_a_rule_in_a_loop_that_closes_over_args():
    def total(x, a):
        return jax.lax.map(_ruled(jax.custom_jvp, a), jnp.stack([x, x])).sum()

    close(jax.jit(_gradient(build_problem([total], X, (A,))))(X), 4 * (X - A))


def test_a_rule_that_closes_over_args_under_jit():
    @jax.jit
    def points(a):
        objectives = [lambda x, a: _ruled(jax.custom_jvp, a)(x), lambda x, a: quadratics()[1](x)]
        return jp.trace(objectives, X, weights=GRID, args=(a,)).x

    close(points(A), between(GRID))


def test_a_value_that_only_a_second_order_rule_reads():
    def problem_with(curvature):
        slope, value = jax.custom_jvp(lambda x: 2 * x), jax.custom_jvp(lambda x: x @ x)
        slope.defjvps(lambda tangent, _, x: curvature * tangent)
        value.defjvps(lambda tangent, _, x: slope(x) @ tangent)
        return build_problem([value], X, ())

    hessian = jax.jit(_hessian)
    for curvature in (2.0, 5.0):
        close(hessian(problem_with(curvature)), curvature * np.eye(2))


def test_a_rule_that_only_args_pass_through():
    @jax.jit
    def slope_in_args(problem):
        value = lambda constants: replace(problem, constants=constants).evaluate(X)[0][0]
        return jax.grad(value)(problem.constants)[-1]

    for slope in (2.0, 5.0):
        ruled = jax.custom_jvp(lambda a: a)
        ruled.defjvps(lambda tangent, _, a, slope=slope: slope * tangent)
        problem = build_problem([lambda x, a, ruled=ruled: x[1] * ruled(a)], X, (1.0,))
        close(slope_in_args(problem), 2 * slope)


@pytest.mark.parametrize(
    "context",
    [
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.threefry_partitionable(False),
        lambda: set_xla_metadata(label="a"),
    ],
)
def test_another_context_is_another_program(context):
    def inside(x):
        with context():
            return x @ x

    plain = build_problem([lambda x: x @ x], X, ()).program
    assert build_problem([inside], X, ()).program == build_problem([inside], X, ()).program != plain
    with context():
        assert build_problem([lambda x: x @ x], X, ()).program != plain


def test_an_equinox_model_with_bounds_for_each_leaf():
    whole = eqx.nn.MLP(1, 1, 1, 0, use_final_bias=True, key=jax.random.key(0))
    model, rest = eqx.partition(whole, eqx.is_array)
    lower = jax.tree.map(lambda leaf: jnp.full_like(leaf, 0.25), model)
    upper = eqx.tree_at(lambda m: m.layers[0].bias, jax.tree.map(lambda _: 0.5, model), None)
    output = lambda model, at: eqx.combine(model, rest)(jnp.array([at]))[0]

    def misfit(value):
        return lambda m: (output(m, 0.0) - value) ** 2 + (output(m, 1.0) - 2 * value) ** 2

    front = solved(jp.trace([misfit(1), misfit(0)], model, weights=GRID, bounds=(lower, upper)))
    inside = (GRID[:, 0] >= 0.25) & (GRID[:, 0] <= 0.5)
    close(front.x.layers[0].weight[:, 0, 0], np.clip(GRID[:, 0], 0.25, 0.5))
    close(front.x.layers[0].bias[inside, 0], GRID[inside, 0])
    close(front.x.layers[0].bias[GRID[:, 0] == 1, 0], 1.25)


def _outside(value, gradient, **options):
    """A simulator that gives a value and a gradient, and is called with one x at a time."""

    def call(function, shape, x):
        def checked(x):
            assert x.ndim == 1
            with np.errstate(all="ignore"):
                return np.asarray(function(np.asarray(x)), x.dtype)

        return jax.pure_callback(checked, jax.ShapeDtypeStruct(shape, x.dtype), x, **options)

    simulate = jax.custom_vjp(lambda x: call(value, (), x))
    simulate.defvjp(lambda x: (simulate(x), x), lambda x, g: (g * call(gradient, x.shape, x),))
    return simulate


def _outside_cosh(**options):
    return _outside(lambda x: np.cosh(x - A).sum(), lambda x: np.sinh(x - A), **options)


@pytest.mark.parametrize("options", [{"vmap_method": "sequential"}, {}], ids=["method", "none"])
def test_an_outside_simulator(options):
    weights = jp.simplex_grid(2, 70)
    objectives = [_outside_cosh(**options), lambda x: jnp.sum(jnp.cosh(x - B))]
    close(solved(jp.trace(objectives, X, weights=weights)).x, cosh_minimisers(weights))


def test_a_derivative_of_a_front_through_a_simulator():
    simulate = _outside(lambda x: np.sum((x - A) ** 2), lambda x: 2 * (x - A))

    def first(b):
        objectives = [simulate, lambda x: jnp.sum((x - b) ** 2)]
        return jp.trace(objectives, X, weights=[[1, 3]]).x[0, 0]

    close(jax.grad(first)(B), [0.75, 0])


@pytest.mark.parametrize(
    ("gradient", "x", "curvature"),
    [
        (np.exp, [0.0, 1e-17], [1, 1]),
        (np.log, [1e-9, 1e9], [1e9, 1e-9]),
        (lambda x: np.sin(x - 1e7), [1e7, 1e7 + np.pi], [1, -1]),
        (lambda x: np.where(x < 0, np.nan, 1 + 3 * x), [0.0, 1.0], [3, 3]),
    ],
    ids=["near zero", "mixed units", "offset", "edge"],
)
def test_differences_find_their_step(gradient, x, curvature):
    problem = build_problem([_outside(np.sum, gradient)], X, ())
    close(_hessian(problem, np.array(x)) / np.array(curvature), np.eye(2))


def test_differences_without_room_for_a_matrix(monkeypatch):
    monkeypatch.setattr(derivatives, "_MEMORY_BUDGET", 1)
    _, linear = linearize(jnp.exp, jnp.asarray(X), Mode.DIFFERENCES)
    close(linear(1e8 * B) / 1e8, np.exp(X) * B)
    close(linear(0 * B), 0)


def test_an_ode_with_diffrax_defaults():
    def misfit(rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, 1.0, rate).ys[0]
        return (jnp.log(end) + 2) ** 2  # (rate - 2)²

    front = solved(jp.trace([misfit, lambda rate: rate**2], 1.0, weights=GRID))
    close(front.x, 2 * GRID[:, 0])


@pytest.mark.parametrize("outside", [False, True])
def test_strict_promotion(outside):
    first = _outside_cosh() if outside else lambda x: jnp.sum(jnp.cosh(x - 1.0 * jnp.asarray(A)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        problem = build_problem(
            [first, lambda x: 1], np.float32(X), (), bounds=(0, [3, None]),
            eq=lambda x: x[0].astype("float32") - 1.0, ineq=lambda x: x - 3,
        )  # fmt: skip
        close(_hessian(problem), np.diag(np.cosh(X - A)))
        close(problem.evaluate(jnp.asarray(X))[1], [-0.5, -2.5, -1])
