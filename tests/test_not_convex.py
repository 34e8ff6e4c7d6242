"""Stationary points that are no minimisers, where one look at the Hessian does not show it."""

import jax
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
    [{"bounds": ([-5, 1], [5, 2])}, {"ineq": lambda x: jnp.array([1 - x[1], x[1] - 2])}],
    ids=["bounds", "ineq"],
)
def test_a_limit_that_only_the_error_in_x_loads_hides_no_saddle(limits):
    def objective(x):
        return jnp.exp(x[0]) - 2 * x[0] + (x[1] - 1) * (jnp.exp(x[0]) - 2) - (x[1] - 1) ** 2

    close(_minimiser(objective, [1, 1], **limits), [0, 2])


def test_conjugate_gradients_examine_curvature_again_after_a_long_step():
    def objective(x):
        return (x[0] - 300) ** 2 + (x[0] - 301) * x[1] ** 2 + x[1] ** 4

    x = _minimiser(objective, [302, 0], linear_solver="cg")
    close(np.abs(x), [300 - 1 / 3, np.sqrt(2 / 3)], 1e-4)


@pytest.mark.parametrize(
    "entropy",
    [
        lambda x: x * jnp.log(jnp.where(x > 0, x, 1)),
        lambda x: jnp.where(x > 0, x * jnp.log(x + 1e-300), 0),
    ],
    ids=["inside", "outside"],
)
def test_a_guarded_entropy_does_not_rest_on_its_guard(entropy):
    for start in (0.0, 0.5):
        close(_minimiser(lambda x: entropy(x) + 3 * x, start, bounds=(0, 1)), np.exp(-4))


@pytest.mark.parametrize(
    ("gain", "best"),
    [
        (lambda x: jnp.sign(x) * jnp.log1p(jnp.abs(x)), (3**0.5 - 1) / 2),
        (lambda x: jnp.where(x < 0, jnp.log1p(-x), 0), (1 - 3**0.5) / 2),
        (lambda x: jnp.sqrt(jax.nn.relu(x)), 4 ** (-2 / 3)),
    ],
    ids=["sign", "where", "root"],
)
def test_a_start_on_a_switch_is_not_judged_by_one_sides_slope(gain, best):
    close(_minimiser(lambda x: x**2 - gain(x), 0.0), best)


def test_the_peak_of_a_concave_norm_of_many_entries_is_left():
    x = _minimiser(lambda x: 5 * x @ x - jnp.linalg.norm(x), np.zeros(50))
    close(np.linalg.norm(x), 0.1, 1e-6)
