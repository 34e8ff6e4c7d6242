"""The tuned sweeps: right on random problems, and within their budgets of work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from tests.common import FINE, close, cosh_minimisers, cosh_objectives, kkt_errors, logistic, solved


@pytest.mark.parametrize(("m", "rows"), [(2, 8), (2, 120), (3, 120)])
@given(seed=st.integers(0, 10**6), spread=st.floats(0, 3), size=st.floats(-6, 6))
def test_random_quadratics_at_random_weights(m, rows, seed, spread, size):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(m, 8, 5)) * 10 ** rng.uniform(-spread, spread, (m, 1, 1))
    units, centres = 10 ** (size * rng.random(5)), rng.normal(size=(m, 5))
    weights = rng.dirichlet(np.full(m, 0.5), rows)
    front = jp.trace(
        lambda x, r, c, u: jnp.sum(jnp.einsum("mkn,mn->mk", r, x / u - c) ** 2, axis=1),
        rng.normal(size=5) * units,
        weights=weights,
        args=(roots, centres, units),
    )
    hessians = np.einsum("pm,mki,mkj->pmij", weights, roots, roots)
    exact = np.linalg.solve(hessians.sum(1), np.einsum("pmij,mj->pi", hessians, centres)[..., None])
    close(np.asarray(solved(front).x) / units, exact[..., 0])


@given(seed=st.integers(0, 10**6))
def test_random_boxes_put_kinks_in_the_path(seed):
    lower, upper = np.sort(np.random.default_rng(seed).uniform(-2.5, 3.5, (2, 2)), axis=0)
    front = jp.trace(cosh_objectives(), [0, 0], weights=FINE, bounds=(lower, upper))
    close(solved(front).x, np.clip(cosh_minimisers(FINE), lower, upper))


def test_a_fine_grid_costs_little_more_than_a_gradient_a_point():
    weights = jp.simplex_grid(2, 100_000)
    front = solved(jp.trace(cosh_objectives(), [0, 0], weights=weights, tol=1e-7))
    close(front.x, cosh_minimisers(weights))
    assert front.stats.hessians < 500
    assert len(weights) <= front.stats.gradients < 1.5 * len(weights)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_the_residual_is_that_of_the_very_x_returned(linear_solver):
    weights = jp.simplex_grid(2, 1000)
    front = jp.trace(
        logistic(), np.zeros(30), weights=weights, tol=1e-7, linear_solver=linear_solver
    )
    loss, size = logistic().values()
    gradients = jax.vmap(jax.grad(lambda x, w: w[0] * loss(x) + w[1] * size(x)))(front.x, weights)
    close(solved(front).residual, np.linalg.norm(gradients, axis=1), 1e-14)
    close(front.f[:, 0], jax.vmap(loss)(front.x), 1e-13)
    assert front.residual.max() <= 1e-7
    assert front.stats.gradients < 2 * len(weights)


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_three_objectives(linear_solver):
    problem, weights = jp.problems.fds(), jp.simplex_grid(3, 40)
    front = jp.trace(
        problem.objectives, problem.x0, weights=weights, tol=1e-8, linear_solver=linear_solver
    )
    assert kkt_errors(solved(front), problem.objectives).max() <= 1e-8
    assert front.stats.hessians < len(weights)


def test_one_objective_is_plain_minimisation():
    for placement in ({"weights": [[1]]}, {}):
        close(
            solved(jp.trace(cosh_objectives()[:1], [0, 0], **placement)).x,
            cosh_minimisers([[1, 0]]),
        )


@pytest.mark.parametrize("bounds", [None, (0, None)], ids=["free", "bounded"])
def test_many_variables_need_no_hessian(bounds):
    n, weights = 50_000, jp.simplex_grid(2, 6)
    a, b = np.random.default_rng(0).normal(size=(2, n))
    stiffness = np.geomspace(1, 1e6, n)
    objectives = [lambda x: stiffness @ jnp.cosh(x - a), lambda x: stiffness @ jnp.cosh(x - b)]
    front = solved(jp.trace(objectives, np.zeros(n), weights=weights, bounds=bounds))
    exact = cosh_minimisers(weights, a, b)
    close(front.x, exact if bounds is None else np.maximum(exact, 0), 1e-5)
    assert front.stats.hessians == 0
    assert front.stats.hessian_products < 2000


def test_an_unconstrained_sweep_holds_no_code_for_constraints():
    def size(**constraints):
        sweep = jax.jit(lambda x0: jp.trace(cosh_objectives(), x0, weights=FINE, **constraints).x)
        return sweep.lower(np.zeros(2)).as_text().count("stablehlo.")

    assert size() == size(bounds=(None, np.inf), eq=[]) < 0.8 * size(bounds=(0, 1), ineq=jnp.sum)
