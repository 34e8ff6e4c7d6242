"""One input for each safeguard, which fails without it."""

from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxpareto as jp
from jaxpareto._corrector.interface import Stop, Task
from jaxpareto._corrector.newton import Newton
from jaxpareto._corrector.safeguards import RESCUE, FlatMinimum
from jaxpareto._kkt.dense import Dense
from jaxpareto._numerics.work import Work
from jaxpareto._placement import rows
from jaxpareto._problem.problem import build_problem
from jaxpareto._runtime import cache
from jaxpareto._scalarisation.subproblem import Subproblem
from jaxpareto._scalarisation.weighted_sum import WeightedSum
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


def test_damping_gets_across_a_slope_that_has_all_but_no_curvature():
    cost = lambda x, xp=jnp: xp.logaddexp(x, -x).sum() + xp.cosh(x[0] - x[1])
    limit = lambda x: (x[1] + x[2] - 4) ** 4 - 1
    front = solved(jp.trace([cost], [-7, -16, -88], weights=ALONE, ineq=limit))
    on_limit = minimize(lambda x: cost(np.append(x, 3 - x[1]), np), [0, 0])
    close(front.x[0], [*on_limit.x, 3 - on_limit.x[1]], 1e-4)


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


def test_multipliers_show_that_two_discs_never_meet():
    """Each linear model of the two has a solution, so the steps alone never show it."""
    discs = lambda x: jnp.stack([(x[0] - c) ** 2 + x[1] ** 2 - 1 for c in (-1.5, 1.5)])
    with pytest.warns(jp.ConvergenceWarning, match="INFEASIBLE"):
        jp.trace([lambda x: (x[1] - 5) ** 2], [0.3, 2], weights=ALONE, ineq=discs)


def test_units_that_overflow_the_model_are_blamed_on_the_precision():
    with jax.enable_x64(False), pytest.warns(jp.ConvergenceWarning, match="IMPRECISE.*float64"):
        jp.trace([lambda x: (1e20 * x - 1) ** 2], 0.0, weights=ALONE, bounds=(0, 5e-20))


INPUTS = {
    "Nudge": test_nudge_leaves_a_start_whose_gradient_is_nan,
    "Infeasibility": test_multipliers_show_that_two_discs_never_meet,
    "Divergence": test_diagnosis_tells_an_endless_slope_from_a_lack_of_steps,
    "SoftPenalty": test_soften_uncovers_curvature_that_the_penalty_drowns,
    "SecondOrderCorrection": test_bend_follows_a_constraint_that_the_objective_presses_on,
    "Extrapolation": test_stretch_gets_down_an_exponential,
    "LevenbergMarquardt": test_damping_gets_across_a_slope_that_has_all_but_no_curvature,
    "Rebalance": test_penalty_reaches_a_cusp_between_a_constraint_and_a_bound,
    "LookSideways": test_probe_leaves_a_maximum,
    "Flatness": test_flatness_tells_a_soft_direction_from_a_flat_one,
    "OutOfRange": test_units_that_overflow_the_model_are_blamed_on_the_precision,
}


@pytest.mark.parametrize("safeguard", RESCUE, ids=lambda each: type(each).__name__)
def test_its_input_fails_without_it(safeguard, monkeypatch):
    check = INPUTS[type(safeguard).__name__]
    monkeypatch.setattr(rows, "RESCUE", tuple(each for each in RESCUE if each != safeguard))
    monkeypatch.setattr(cache, "_shelves", OrderedDict())
    with pytest.raises(
        (AssertionError, jp.ConvergenceWarning, ValueError, pytest.fail.Exception)
    ) as failure:
        check()
    assert failure.type is not ValueError or "not finite" in str(failure.value)


def test_a_flat_minimum_in_a_box_needs_its_own_safeguard_alone():
    problem = build_problem([lambda x: jnp.cosh(x[0] - 1)], [0, 0], (), bounds=(-2, 2))
    subproblem, plain = Subproblem.of(problem, WeightedSum()), Newton(Dense())
    warm = plain.init(subproblem, problem.start, np)
    task = Task(warm, np.ones(1), warm.values, Work.none(), np.False_)
    for newton, status in [(plain, "STALLED"), (plain.guarded((FlatMinimum(),)), "CONVERGED")]:
        row = jax.jit(partial(newton.correct, subproblem, stop=Stop(None, 50)))(task).row
        assert row.status == jp.Status[status]
        close(row.x[0], 1)
