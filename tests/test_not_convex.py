"""Stationary points that are no minimisers, where one look at the Hessian does not show it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import close, solved


def _minimiser(objective, x0, **options):
    return solved(jp.trace([objective], x0, weights=[[1]], **options)).x[0]


def test_a_start_at_which_the_violation_is_greatest_is_not_infeasible():
    on_circle = _minimiser(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], eq=lambda x: x @ x - 1)
    close(np.abs(on_circle), [1, 0])
    close(_minimiser(jnp.sum, [0, 0, 0], bounds=(0, 9), ineq=lambda x: 8 - jnp.prod(x)), [2, 2, 2])


def test_an_inflection_that_meets_the_tolerance_is_passed():
    assert _minimiser(lambda x: (x - 1) ** 3, 1.2, bounds=(0, 2), tol=1e-5) == 0


def test_an_inflection_that_a_leap_lands_on_is_passed():
    assert _minimiser(lambda x: x - jnp.sin(x), 6.8, bounds=(1, 10)) == 1


def test_an_inflection_along_a_curved_constraint_is_passed():
    options = {"bounds": ([-1, 0], [1, 4]), "eq": lambda x: x[1] - 2 - x[0] ** 3}
    close(_minimiser(lambda x: x[1], [0, 2], **options), [-1, 1])


def test_a_volume_grows_from_the_corner_where_it_is_flat():
    close(_minimiser(lambda x: -x[0] * x[1] * x[2], [0, 0, 0], bounds=(0, 1)), [1, 1, 1])


@pytest.mark.parametrize(
    "limits",
    [{"bounds": ([-5, 0], [5, 1])}, {"ineq": lambda x: jnp.array([-x[1], x[1] - 1])}],
    ids=["bounds", "ineq"],
)
def test_a_limit_that_only_the_error_in_x_loads_hides_no_saddle(limits):
    def objective(x):
        return jnp.exp(x[0]) - 2 * x[0] + x[1] * (jnp.exp(x[0]) - 2) - x[1] ** 2

    close(_minimiser(objective, [1, 0], **limits), [0, 1])


def test_conjugate_gradients_examine_curvature_again_after_a_long_step():
    def objective(x):
        return (x[0] - 300) ** 2 + (x[0] - 301) * x[1] ** 2 + x[1] ** 4

    x = _minimiser(objective, [302, 0], linear_solver="cg")
    close(np.abs(x), [300 - 1 / 3, np.sqrt(2 / 3)], 1e-4)
