"""Wrong calls are refused before anything compiles, with the cause named."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxpareto as jp
from tests.common import GRID, quadratics

Q = quadratics()


def _assigns_into_numpy(x):
    values = np.zeros(2)
    values[0] = x[0]
    return values.sum()


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: np.exp(x).sum(), "NumPy or math.*jnp.exp"),
        (lambda x: math.exp(x[0]), "NumPy or math.*jnp.exp"),
        (_assigns_into_numpy, "NumPy or math"),
        (lambda x: x[0] if x[0] > 0 else 0.0, "branches on x.*jnp.where"),
        (lambda x: x[x > 0].sum(), "mask.*jnp.where"),
        (lambda x: x**2, r"shape \(2,\).*jnp.sum"),
        (lambda x: None, "must return numbers"),
        (lambda x: 1j * x[0], "complex"),
        (3.0, "must be a function"),
    ],
)
def test_a_faulty_objective_is_named(objective, message):
    with pytest.raises((TypeError, ValueError), match=f"'cost'.*{message}"):
        jp.trace({"mass": Q[0], "cost": objective}, [1, 2], weights=GRID)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [[1, 1], [-1, 2]]}, "Row 1.*negative"),
        ({"weights": [[np.nan, 1]]}, "Row 0.*NaN"),
        ({"weights": [[np.inf, 1]]}, "Row 0.*infinite"),
        ({"weights": [[1, 1], [0, 0]]}, "Row 1.*all zero"),
        ({"weights": []}, "empty"),
        ({"weights": [[1, 1, 1]]}, r"shape \(1, 3\).*2 objectives"),
        ({"weights": [[1, 1], [1]]}, "rectangular"),
        ({"weights": GRID, "points": 5}, "not both"),
        ({"points": 0}, "points must lie between"),
        ({"points": 10**7}, "points must lie between"),
        ({"points": 2.5}, "points must be a plain integer"),
        ({"tol": 0}, "tol must be a positive"),
        ({"tol": "small"}, "tol must hold real numbers"),
        ({"max_steps": -1}, "max_steps"),
        ({"method": "bfgs"}, "method must be one of"),
        ({"linear_solver": "lu"}, "linear_solver must be one of"),
        ({"first_solver": optax.adam}, "first_solver must be an optax optimiser"),
        ({"devices": 2}, "devices must be a list"),
        ({"devices": jax.devices()[:1] * 2}, "twice"),
        ({"progress": "yes"}, "progress must be"),
        ({"time_limit": 0}, "time_limit must be a positive"),
        ({"time_limit": np.nan}, "time_limit must be a positive"),
        ({"time_limit": "1 min"}, "time_limit must be a plain number"),
        ({"time_limit": True}, "time_limit must be a plain number"),
        ({"args": 3.0}, r"args=\(value,\)"),
        ({"bounds": ([0, 2], [1, 1])}, r"x\[1\].*lower is 2.0"),
        ({"bounds": (np.nan, 1)}, r"x\[0\]"),
        ({"bounds": ([0, 0, 0], None)}, r"shape \(3,\)"),
        ({"bounds": [(0, 1)] * 3}, "pair"),
        ({"ineq": lambda x: x[0] < 1}, "ineq returns True or False"),
        ({"eq": [Q[0], {"type": "eq"}]}, r"eq\[1\] must be a function"),
        ({"eq": lambda x: jnp.tile(x, 600_000)}, "1,200,000 constraints.*limit"),
        ({"x0": [1, np.nan]}, r"x\[1\] is nan"),
        ({"objectives": [Q[0], lambda x: x[2]]}, "index 2 of an axis of length 2"),
        ({"ineq": {"stress": 3}}, r"ineq\['stress'\] must be a function"),
        ({"x0": []}, "no variables"),
        ({"x0": "start"}, "x0 must hold real numbers"),
        ({"x0": {"a": 0.0}, "bounds": ({"a": 1}, {"a": 0})}, r"x\['a'\]"),
        ({"objectives": []}, "no objectives"),
        ({"objectives": 7}, "objectives must be"),
    ],
)
def test_a_wrong_argument_is_refused_before_compiling(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.trace(**{"objectives": Q, "x0": [1, 2], **options})
    assert compilations == []


def test_a_dense_hessian_past_the_limit_is_refused():
    with pytest.raises(ValueError, match=r"at most 10,000 variables.*8,000.0 GB"):
        jp.trace([jnp.sum, jnp.mean], np.zeros(10**6), weights=GRID, linear_solver="dense")


def test_a_front_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="limit of 1,000,000,000"):
        jp.trace([jnp.sum, jnp.mean], np.zeros(10**6), weights=jp.simplex_grid(2, 2000))


def test_bounds_that_look_like_scipys_draw_a_warning():
    with pytest.warns(UserWarning, match="not as one pair a variable"):
        jp.trace(Q, [1, 2], weights=GRID, bounds=[(0, 1), (0, 5)])


def test_a_while_loop_is_explained():
    def halved(x):
        return lax.while_loop(lambda v: v > 1, lambda v: v / 2, x @ x)

    with pytest.raises(ValueError, match=r"while_loop.*lax\.scan"):
        jp.trace([halved, Q[1]], [1, 2], weights=GRID)
