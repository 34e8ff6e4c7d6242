"""Editing a function and calling again compiles nothing, and gives the new answer."""

import gc
import weakref
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from jax import lax
from jax.extend import source_info_util

import jaxpareto as jp
from jaxpareto._problem.problem import build_problem
from tests.common import GRID, A, B, between, close, quadratics, solved

X = np.array([0.5, 2.0])


def _problem(function):
    return build_problem([function], X, ())


def _value(problem):
    return problem.evaluate(jnp.asarray(X))[0][0]


def _scanned(c, x):
    def step(carry, row):
        return carry + c * row * x[0], carry

    last, earlier = lax.scan(step, 0.0, x, reverse=True)
    return last + earlier[0]


def _looped(c, x):
    limit, stride = jnp.sum(A * 0) + 1, jnp.ones(())
    return x[1] * lax.while_loop(lambda t: t < c * limit, lambda t: t + stride * c / 2, 0.0)


# How a number c is written, and the value at X.
WAYS = {
    "plain": (lambda c, x: c * x[1], lambda c: 2 * c),
    "exponent": (lambda c, x: x[1] ** (c + 0.25), lambda c: 2 ** (c + 0.25)),
    "constant objective": (lambda c, x: c, lambda c: c),
    "integer": (lambda c, x: jnp.where(x[0] > 1, x[0], int(c)) + int(c), lambda c: 2 * c),
    "float32": (lambda c, x: x[1].astype("float32") * c + c * x[0], lambda c: 2.5 * c),
    "jit": (lambda c, x: jax.jit(lambda y: c * y[1])(x), lambda c: 2 * c),
    "array in a jit": (lambda c, x: jax.jit(lambda y: (c * A) @ y)(x), lambda c: -3.5 * c),
    "two jits": (lambda c, x: jax.jit(lambda y: jax.jit(lambda: c)() * y[1])(x), lambda c: 2 * c),
    "scan": (_scanned, lambda c: 2.25 * c),
    "cond": (lambda c, x: lax.cond(x[0] > c, lambda: 7.0, lambda: c * x[1]), lambda c: 2 * c),
    "while": (_looped, lambda c: 2 * c),
    "checkpoint": (lambda c, x: jax.checkpoint(lambda y: c * y[1])(x), lambda c: 2 * c),
    "relu": (lambda c, x: jax.nn.relu(c - x[0]), lambda c: c - 0.5),
}  # fmt: skip


@pytest.mark.parametrize(("written", "value"), WAYS.values(), ids=WAYS)
def test_a_changed_number_keeps_the_program(written, value):
    first, second = (_problem(lambda x, c=c: written(c, x)) for c in (1.0, 3.0))
    assert first.program == second.program
    close([_value(first), _value(second)], [value(1.0), value(3.0)])


def test_whole_exponents_stay_in_the_program():
    square, cube = _problem(lambda x: x[1] ** 2.0), _problem(lambda x: x[1] ** 3.0)
    assert square.program != cube.program
    close([_value(square), _value(cube)], [4, 8])


def test_numbers_travel_as_one_vector_and_an_array_once():
    helper = jax.jit(lambda x: jnp.sum(1.5 * (x - A) ** 2))
    problem = _problem(lambda x: helper(x) + helper(2.5 * x) - 3.5)
    assert sorted(np.asarray(c).tolist() for c in problem.constants) == [
        [1, -2],
        [1.5, 2.5, 1.5, 3.5],
    ]


def test_equations_keep_the_users_line():
    def kinked(x):
        return jax.jit(lambda y: jnp.maximum(y[0], 0.25))(x)

    (kink,) = [eqn for eqn in _problem(kinked).program.jaxpr.eqns if eqn.primitive.name == "max"]
    line = kinked.__code__.co_firstlineno + 1
    assert f"test_editing.py:{line}" in source_info_util.summarize(kink.source_info)


def test_an_edited_call_compiles_nothing(compilations):
    for c in (1.0, 2.5):
        compilations.clear()
        helper = jax.jit(lambda x, c=c: jnp.sum((x - c * A - c) ** 2))
        front = jp.trace([helper, quadratics()[1]], [0, 0], weights=GRID)
        close(np.asarray(solved(front).x), between(GRID, c * A + c))
    assert compilations == []


def test_lifted_numbers_under_transformations():
    def first_point(a):
        helper = jax.jit(lambda x: jnp.sum((x - 2.0 * a) ** 2))
        return jp.trace([helper, quadratics()[1]], [0, 0], weights=[[1, 3]]).x[0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_point)))(jnp.array([1.0, 2.0]))
    close(values, np.array([0.5, 1.0]) + 0.75 * B[0])
    close(slopes, [0.5, 0.5])


def test_lifted_numbers_get_no_tangent():
    problem = _problem(lambda x: jnp.sqrt(x[0] - 0.5))  # Zero times its slope at X is NaN.
    zeros = [np.zeros_like(constant) for constant in problem.constants]
    value = lambda constants: _value(replace(problem, constants=constants))
    assert jax.jvp(value, [problem.constants], [zeros])[1] == 0


def test_a_root_find_keeps_the_program():
    def root(x):
        residual, solver = lambda y, a: y**power + y - a, optimistix.Newton(1e-12, 1e-12)
        return optimistix.root_find(residual, solver, jnp.zeros(()), x[1]).value

    power = 3
    first, second = _problem(root), _problem(root)
    power = 5
    assert first.program == second.program != _problem(root).program
    close(_value(second), 1)


@pytest.mark.parametrize("optimizer", [optax.adam, optax.lbfgs])
def test_a_new_first_solver_compiles_nothing(optimizer, compilations):
    for rate in (0.1, 0.2):
        compilations.clear()
        front = jp.trace(quadratics(), [0, 0], weights=GRID, first_solver=optimizer(rate))
        close(np.asarray(solved(front).x), between(GRID))
    assert compilations == []


def test_a_new_learning_rate_is_used_and_compiles_nothing(compilations):
    for rate in (0.1, 0.2):
        compilations.clear()
        with pytest.warns(jp.ConvergenceWarning):
            front = jp.solve_each(
                quadratics(), [0, 0], GRID, optax.sgd(rate), tol=1e-9, max_steps=1
            )
        close(np.asarray(front.x), 2 * rate * between(GRID))
    assert compilations == []


def test_a_reused_optimiser_is_traced_once():
    traces = []
    counted = optax.stateless(lambda updates, _: traces.append(1) or -0.25 * updates)
    for _ in range(2):
        solved(jp.solve_each(quadratics(), [0, 0], GRID, counted, tol=1e-9))
    assert len(traces) == 1


def test_a_repeated_call_traces_no_rule_of_jaxs_own(monkeypatch):
    monkeypatch.setattr(jax, "vjp", None)
    loss = lambda x: jnp.sum(jnp.logaddexp(0, x) + jax.nn.softplus(x) + jax.nn.relu(x))
    assert _problem(loss).program is _problem(loss).program


@pytest.mark.parametrize("function", [jnp.sin, jax.nn.relu, jnp.positive])
def test_a_users_rule_on_jaxs_function_is_read_again(function):
    def with_slope(slope):
        ruled = jax.custom_jvp(function)
        ruled.defjvps(lambda tangent, _, x: slope * tangent)
        problem = _problem(lambda x: ruled(x[0]))
        return problem.program, jax.grad(lambda x: problem.evaluate(x)[0][0])(X)[0]

    (first, _), (same, _), (second, slope) = map(with_slope, (2.0, 2.0, 3.0))
    assert first == same != second
    assert slope == 3


def test_a_captured_array_is_not_kept_alive():
    def run():
        matrix = jnp.arange(6.0).reshape(3, 2)
        helper = jax.jit(lambda x: jnp.sum(matrix @ x))
        return _problem(helper).program, weakref.ref(matrix)

    program, matrix = run()
    gc.collect()
    assert program.degrees == [1]
    assert matrix() is None
