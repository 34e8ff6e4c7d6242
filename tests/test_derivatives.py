"""A front as a JAX value: compiled, batched, differentiated and exported."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import FINE, GRID, INNER, A, B, between, close, quadratics

ROWS = np.array([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])


def _cosh_front(p, **options):
    """p[0] comes through `args`, p[1] is captured, and p[2] tilts the weights."""
    objectives = [
        lambda x, a: jnp.sum(jnp.cosh(x - a * A)),
        lambda x, a: jnp.sum(jnp.cosh(x - p[1] * B)),
    ]
    weights = ROWS * jnp.array([p[2], 1])
    front = jp.trace(objectives, [0, 0], weights=weights, args=(p[0],), **options)
    return jnp.hstack([front.x, front.f])


def _cosh_exact(p):
    weights, centres = ROWS * jnp.array([p[2], 1]), jnp.array([p[0] * A, p[1] * B])
    x = 0.5 * jnp.log(weights @ jnp.exp(centres) / (weights @ jnp.exp(-centres)))
    return jnp.hstack([x, jnp.sum(jnp.cosh(x[:, None] - centres), axis=2)])


def _disc_front(p, **options):
    """Linear objectives on a disc of radius p[0], with x₁ ≥ p[1] and x₃ = p[2] x₂."""
    front = jp.trace(
        [lambda x: x[0], lambda x: x[1]],
        np.zeros(3),
        weights=ROWS,
        bounds=(jnp.array([p[1], -np.inf, -np.inf]), None),
        eq=lambda x: x[2] - p[2] * x[1],
        ineq=lambda x: x[0] ** 2 + x[1] ** 2 - p[0] ** 2,
        **options,
    )
    return jnp.hstack([front.x, front.multipliers.ineq])


def _disc_exact(p):
    first = jnp.maximum(-p[0] * ROWS[:, 0] / np.linalg.norm(ROWS, axis=1), p[1])
    second = -jnp.sqrt(p[0] ** 2 - first**2)
    return jnp.column_stack([first, second, p[2] * second, -ROWS[:, 1] / (2 * second)])


FREE = _cosh_front, _cosh_exact, np.array([0.7, 0.4, 1.3])
CONSTRAINED = _disc_front, _disc_exact, np.array([2.0, -1.7, 0.6])


@pytest.mark.parametrize(
    ("traced", "exact", "p", "linear_solver"),
    [(*FREE, "cg"), (*CONSTRAINED, "dense"), (*CONSTRAINED, "cg")],
    ids=["free-cg", "constrained-dense", "constrained-cg"],
)
def test_first_derivatives(traced, exact, p, linear_solver):
    def both(p):
        jacobians = jax.jacfwd, jax.jacrev
        return [each(lambda p: traced(p, linear_solver=linear_solver))(p) for each in jacobians]

    for jacobian in both(p):
        close(jacobian, jax.jacfwd(exact)(p))


@pytest.mark.parametrize(
    ("traced", "exact", "p", "second"),
    [(*CONSTRAINED, jax.hessian), (*FREE, lambda f: jax.jacrev(jax.jacrev(f)))],
    ids=["hessian", "reverse twice"],
)
def test_second_derivatives(traced, exact, p, second):
    close(jax.jit(second(traced))(p), jax.hessian(exact)(p), 1e-5)


def test_derivatives_agree_with_finite_differences():
    problem = jp.problems.das_dennis()

    @jax.jit
    @partial(jax.jacrev, has_aux=True)
    def slopes_and_values(radius):
        options = problem.constraints | {"ineq": lambda x: x @ x - radius}
        values = jp.trace(problem.objectives, problem.x0, weights=INNER, **options).f
        return values, values

    (_, below), (slopes, _), (_, above) = map(slopes_and_values, (6.0 - 1e-3, 6.0, 6.0 + 1e-3))
    differences = (above - below) / 2e-3
    assert np.abs(differences).max() > 0.5
    close(slopes, differences, 1e-5)


@pytest.mark.parametrize("weights", [GRID, FINE], ids=["coarse", "fine"])
def test_vmap_gives_a_batch_of_fronts(weights):
    centres = np.array([A, 2 * A, -B])
    fronts = jax.vmap(lambda a: jp.trace(quadratics(a), [0, 0], weights=weights))(centres)
    assert fronts.converged.all()
    for number, a in enumerate(centres):
        close(fronts[number].x, between(weights, a))


def test_vmap_of_grad_under_jit():
    def total(function):
        return jax.vmap(jax.grad(lambda p: function(p).sum()))

    p = np.array([[0.7, 0.4, 1.3], [-0.2, 1.0, 0.5]])
    close(jax.jit(total(_cosh_front))(p), total(_cosh_exact)(p))


def test_a_failed_point_spoils_its_own_derivative_only():
    def x(slope):
        return jp.trace([lambda x: -slope * x, lambda x: x**2], 0.0, weights=GRID).x

    exact = GRID[:-1, 0] / (2 * GRID[:-1, 1])
    forward = jax.jit(jax.jacfwd(x))(1.0)
    close(forward[:-1], exact)
    assert np.isnan(forward[-1])
    reverse = jax.jit(lambda used: jax.grad(lambda slope: x(slope) @ used)(1.0))
    close(reverse(1.0 * (GRID[:, 1] > 0)), exact.sum())
    assert np.isnan(reverse(np.ones(len(GRID))))


def test_an_objective_with_only_a_reverse_rule_is_differentiated():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))

    def x(a):
        objectives = [lambda x: jnp.sum(square(x - a)), quadratics()[1]]
        return jp.trace(objectives, [0, 0], weights=ROWS).x.sum()

    close(jax.grad(x)(A), ROWS[:, 0].sum())


def test_a_reverse_pass_evaluates_the_objectives_a_few_times_a_point():
    calls = []

    def watched(x, a):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(jnp.cosh(x - a))

    def x(a):
        return jp.trace([watched, lambda x, a: x @ x], [30, 30], weights=ROWS, args=(a,)).x

    _, pull = jax.vjp(x, A)
    jax.effects_barrier()
    forward = len(calls)
    pull(jnp.ones((3, 2)))[0].block_until_ready()
    jax.effects_barrier()
    assert len(calls) - forward <= 8 * len(ROWS) < forward


def test_bad_weights_under_jit_get_a_status():
    weights = np.array([[1, 1], [-1, 2], [0, 0], [np.nan, 1], [1, 3]])
    front = jax.jit(lambda w: jp.trace(quadratics(), [0, 0], weights=w))(weights)
    np.testing.assert_array_equal(front.converged, [True, False, False, False, True])
    close(front[front.converged].x, between([[0.5, 0.5], [0.25, 0.75]]))


def test_shuffled_weights_under_jit_keep_their_order():
    weights = np.random.default_rng(0).permutation(jp.simplex_grid(3, 20))
    objectives = lambda x: jnp.sum(jnp.cosh(x - jnp.eye(3)), axis=1)
    front = jax.jit(lambda w: jp.trace(objectives, np.zeros(3), weights=w))(weights)
    assert front.converged.all()
    close(front.x, 0.5 * np.log((1 + weights * (np.e - 1)) / (1 + weights * (1 / np.e - 1))))


def test_derivatives_in_float32():
    p = np.array([2.0, -1.7, 0.6], np.float32)
    with jax.enable_x64(False):
        close(jax.jacrev(_disc_front)(p), jax.jacfwd(_disc_exact)(p), 2e-3)


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "function",
    [
        lambda p: (
            jp.trace(quadratics(p[0] * np.ones(9), np.arange(9.0)), np.zeros(9), weights=FINE).f
        ),
        _disc_front,
        jax.jacrev(_disc_front),
        lambda p: _disc_front(p, linear_solver="cg"),
    ],
    ids=["dense", "constrained", "differentiated", "matrix-free"],
)
def test_sweeps_lower_for_cuda_with_no_call_to_the_host(function, x64):
    with jax.enable_x64(x64):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(jnp.ones(3))
    assert exported.platforms == ("cuda",)
    module = exported.mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert x64 or "f64" not in module
