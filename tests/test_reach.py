"""Kinks that the bounds keep x away from, and the interval arithmetic that shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from jaxpareto._jaxpr.graph import Graph
from jaxpareto._jaxpr.intervals import intervals
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._nonsmooth.reach import with_reach
from jaxpareto._problem.problem import build_problem
from tests.common import INNER, close, solved


def _unpacked(x):
    a, b, c = x
    return jnp.stack([a * b - c, a / b, (a - b) ** 2 + c**-3])


def _unrolled(x):
    for _ in range(1500):
        x = x + 1
    return x


FUNCTIONS = [
    _unpacked,
    lambda x: jnp.exp(-x[::2]).sum() * jnp.maximum(x[1], 0.5),
    lambda x: jnp.abs(x) ** 1.5 + jnp.log(x**2) - jnp.sqrt(jnp.square(x)),
    lambda x: (x[:, None] / x[None]).T.reshape(-1)[2:7],
    lambda x: jnp.minimum(jnp.append(x[::-1], 2.0), jnp.pad(x, (1, 0), constant_values=-9)),
    lambda x: x[np.array([2, -3, 1])] + jnp.take(x, np.array([0, 7, 1]), fill_value=-50),
    lambda x: jnp.where(x < 1, x[x.argmax()], x.astype(int)) + jnp.int32(7) // 2,
]
GRAPHS = [Graph(jax.make_jaxpr(function)(np.ones(3)), [True]) for function in FUNCTIONS]
BATCHED = [jax.jit(jax.vmap(function)) for function in FUNCTIONS]


@given(st.integers(0, 10**6))
def test_an_interval_holds_every_value_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.normal(rng.choice([-3, 0, 3]), size=(2, 3)), axis=0)
    x = low + (high - low) * rng.uniform(-0.3, 1.3, (200, 3)).clip(0, 1)
    for graph, function in zip(GRAPHS, BATCHED, strict=True):
        least, most = intervals(graph, [], (low, high))(graph.outputs[0])
        values = np.asarray(function(x))
        slack = 1e-12 * (1 + np.abs(values))
        assert not np.any((values < least - slack) | (values > most + slack))


def test_an_interval_is_exact_where_no_variable_repeats():
    graph = GRAPHS[1]
    ends = intervals(graph, [], ([0, 0, 1], [1, 2, 3]))(graph.outputs[0])
    close(ends, [(np.exp(-1) + np.exp(-3)) / 2, 2 * (1 + np.exp(-1))])


def _von_mises(x):
    return jnp.sqrt((6 / (x[0] * x[1] ** 2)) ** 2 + 3 * (2 / (x[0] * x[1])) ** 2)


@pytest.mark.parametrize(
    ("function", "bounds", "avoids"),
    [
        (_von_mises, (0.1, 5), True),
        (jnp.linalg.norm, ([1, -1], None), True),
        (lambda x: jnp.abs(x[0] - x[1]), ([0, 2], [1, 3]), True),
        (lambda x: jnp.abs(_unrolled(x)).sum(), (0, 1), True),
        (lambda x: jnp.abs(x[np.array([-1, 0])] - np.array([1, 2])).sum(), ([0, 2], [1, 3]), True),
        (jnp.linalg.norm, (0, 1), False),
        (jnp.linalg.norm, None, False),
        (jnp.linalg.norm, (1e-200, 1), False),
        (lambda x: jnp.linalg.norm(jnp.abs(x) ** 0.5), (-1, 1), False),
        (lambda x: jnp.abs(x - (jnp.uint8(1) - jnp.uint8(2))).sum(), (0, 300), False),
        (lambda x: jnp.abs(10 * x.astype("float32") - 1).sum(), (0.1 + 1e-9, 4), False),
        (lambda x: jnp.abs(x[0] - x[1]), (1, 2), False),
        (lambda x: jnp.abs(jnp.sin(x)).sum(), (1, 2), False),
        (lambda x: jnp.linalg.norm(x) + jnp.max(x), (1, 2), False),
        (lambda x: jax.lax.scan(lambda c, a: (c + abs(a - 1.5), None), 0.0, x)[0], (1, 2), False),
    ],
)
def test_which_problems_avoid_their_kinks(function, bounds, avoids):
    problem = build_problem([function, jnp.sum], np.ones(2), (), bounds)
    assert with_reach(problem).avoids_kinks == avoids


@pytest.mark.parametrize("floor", [0.5, 1e-9, 0.0])
def test_a_norm_is_solved_alike_whether_or_not_its_kink_is_in_reach(floor):
    """x shrinks along the diagonal, until the bounds stop it."""
    objectives = [jnp.linalg.norm, lambda x: jnp.sum((x - 1) ** 2)]
    front = solved(jp.trace(objectives, [2.0, 3.0], weights=INNER, bounds=(floor, 4)))
    along = np.maximum(1 - INNER[:, :1] / INNER[:, 1:] / 8**0.5, floor)
    close(front.x, np.tile(along, 2))
    assert (front._slopes is None) == (floor > 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: _unrolled(jnp.abs(x)).sum(),
        lambda x: jnp.sqrt(sum((x[0] - i) ** 2 for i in range(1500))),
    ],
)
def test_a_kink_is_found_beside_a_long_unrolled_loop(function):
    assert len(analyse(build_problem([function, jnp.sum], np.ones(2), ())).found.sites) == 1
