"""One input for each tactic in `_rescue`, which fails without it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import close, solved
from tests.known_solutions import solve_one

ALONE = [[1.0]]


def test_nudge_leaves_a_start_whose_gradient_is_nan():
    close(
        solved(jp.trace([lambda x: jnp.linalg.norm(x) ** 2 - x[0]], [0, 0], weights=ALONE)).x,
        [[0.5, 0]],
    )


def _polynomial(square, cube, x0=0.0):
    objective = lambda x, a, b: x**4 + b * x**3 + a * x**2
    return solved(jp.trace([objective], x0, weights=ALONE, args=(square, cube))).x


def test_probe_leaves_a_maximum():
    close(np.abs(_polynomial(-2.0, 0.0)), 1)


@pytest.mark.parametrize("cube", [1.0, -1.0])
def test_probe_tells_a_flat_saddle_from_a_minimum(cube):
    close(_polynomial(0.0, cube), -0.75 * cube)


def test_probe_leaves_one_flat_saddle_after_another():
    front = jp.trace([lambda x: jnp.sum(x**3 + x**4)], np.zeros(3), weights=ALONE)
    close(solved(front).x, -0.75)


def test_stretch_gets_down_an_exponential():
    close(solved(jp.trace([lambda x: jnp.cosh(x - 1)], 400.0, weights=ALONE)).x, 1)


def test_penalty_reaches_a_cusp_between_a_constraint_and_a_bound():
    front = jp.trace(
        [lambda x: (x[0] - 2) ** 2 + x[1] ** 2],
        [0, 0],
        weights=ALONE,
        bounds=(0, None),
        ineq=lambda x: x[1] - (1 - x[0]) ** 3,
    )
    close(solved(front).x, [[1, 0]], 1e-4)


def test_bend_follows_a_constraint_that_the_objective_presses_on():
    front = jp.trace(
        [lambda x: 100 * (x @ x - 1) - x[0]],
        [np.cos(0.5), np.sin(0.5)],
        weights=ALONE,
        eq=lambda x: x @ x - 1,
    )
    close(solved(front).x, [[1, 0]])


def test_soften_uncovers_curvature_that_the_penalty_drowns():
    outcome = solve_one(78, 15.7, x64=True, bounded=True, constrained=True, linear_solver="dense")
    assert np.all(outcome.status == jp.Status.CONVERGED)
    assert np.all(outcome.error < 0.01)


def test_flatness_tells_a_soft_direction_from_a_flat_one():
    def trace(ridge):
        objectives = [lambda x: (x[0] + x[1] - 1) ** 2, lambda x: x @ x]
        return jp.trace(objectives, [5, 0], weights=[1, ridge])

    close(solved(trace(0)).x.sum(), 1)
    with pytest.warns(jp.ConvergenceWarning, match="IMPRECISE"):
        trace(1e-20)


def test_diagnosis_tells_an_endless_slope_from_a_lack_of_steps():
    with pytest.warns(jp.ConvergenceWarning, match="UNBOUNDED"):
        jp.trace([lambda x: -x], 0.0, weights=ALONE)
