"""The degrees that are read from the jaxpr."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpareto._problem.problem import build_problem
from tests.common import close

M = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 4]])
MASK = np.array([True, False, True])


@jax.custom_jvp
def _disguised(x):
    return 2 * x


_disguised.defjvps(lambda tangent, _, x: x * tangent)

DEGREES = {
    "constant": (lambda x: jnp.exp(M).sum(), 0),
    "mean": (lambda x: jnp.mean(M @ x - 1), 1),
    "gather": (lambda x: x[np.array([2, 0])].sum(), 1),
    "scatter": (lambda x: jnp.zeros(4).at[1:].add(x).at[0].set(x[2]).sum(), 1),
    "differences": (lambda x: jnp.sum(jnp.diff(jnp.cumsum(x)) ** 2), 2),
    "form": (lambda x: x @ M @ x, 2),
    "variance": (lambda x: jnp.mean(jnp.square(x - x.mean())), 2),
    "float power": (lambda x: jnp.sum(x**2.0), 2),
    "jit": (lambda x: jax.jit(lambda y: jnp.einsum("i,i", y, y))(x), 2),
    "fixed where": (lambda x: jnp.where(MASK, x * x, x).sum(), 2),
    "joined": (lambda x: jnp.concatenate([x, jnp.stack([x[0] ** 3])]).sum(), 3),
    "moving where": (lambda x: jnp.where(x > 0, x, 0).sum(), inf),
    "moving index": (lambda x: x[x[0].astype(int)], inf),
    "rounded": (lambda x: x.astype(int).sum(), inf),
    "quotient": (lambda x: x[0] / x[1], inf),
    "reciprocal": (lambda x: x[0] ** -1, inf),
    "root": (lambda x: x[0] ** 1.5, inf),
    "exponential": (lambda x: 2.0 ** x[0], inf),
    "stopped": (lambda x: x[0] * lax.stop_gradient(x[0]), inf),
    "custom rule": (lambda x: _disguised(x[0]), inf),
    "loop": (lambda x: lax.fori_loop(0, 3, lambda _, p: p * x[0], 1.0), inf),
}


@pytest.mark.parametrize(("function", "degree"), DEGREES.values(), ids=DEGREES)
def test_degree(function, degree):
    assert build_problem([function], np.ones(3), ()).degrees == ((degree,), 0)


def test_each_objective_has_its_own_degree():
    objectives = lambda x, a: (a * x["u"].sum(), x["v"] ** 2, jnp.sin(x["v"]))
    problem = build_problem(
        objectives, {"u": np.ones(2), "v": 1.0}, (2.0,),
        eq=lambda x, a: x["u"] - a, ineq=lambda x, a: x["u"][0] * x["v"],
    )  # fmt: skip
    assert problem.degrees == ((1, 2, inf), 2)
    values, constraints = problem.separately(jnp.array([1.0, 2, 3]))
    assert [value.shape for value in values] == [()] * 3
    close(values, [6, 9, np.sin(3)])
    close(constraints, [-1, 0, 3])


STEPS = [
    *(lambda a, b: a + b, lambda a, b: a * b, lambda a, b: M @ a - 0.5, lambda a, b: a[::-1] / 3),
    *(lambda a, b: a**2, lambda a, b: (a @ b) * M[0], lambda a, b: a.at[1].set(b[0])),
    *(lambda a, b: jnp.where(MASK, a, b), lambda a, b: jnp.roll(a, 1), lambda a, b: jnp.cumsum(a)),
    *(lambda a, b: jnp.convolve(a, b, "same"), lambda a, b: a[np.array([1, 1, 0])]),
    *(lambda a, b: a / (2 + b), lambda a, b: jnp.where(a > b, a, b), lambda a, b: jnp.cumprod(a)),
    *(lambda a, b: a.at[0].multiply(b[1]), lambda a, b: jnp.sort(a), lambda a, b: jnp.abs(a)),
]


def test_a_low_degree_means_constant_derivatives():
    rng, claims = np.random.default_rng(0), []
    for _ in range(60):
        recipe = [(rng.integers(len(STEPS)), *rng.integers(2 + i, size=2)) for i in range(3)]

        def function(x, recipe=recipe):
            values = [jnp.asarray(M[1]) + 2, x]
            for step, a, b in recipe:
                values.append(STEPS[step](values[a], values[b]))
            return (values[-1] + values[-2]) @ M[2]

        (degree,) = build_problem([function], np.ones(3), ()).degrees.objectives
        claims.append(degree)
        if degree <= 2:
            # Values as well: a kink's Hessian is zero on both of its sides.
            derivative = [function, jax.grad(function), jax.hessian(function)][degree]
            line = rng.normal(size=3) + np.arange(-2, 3)[:, None] * rng.normal(size=3)
            values, derivatives = jax.jit(
                jax.vmap(lambda x, f=function, d=derivative: (f(x), d(x)))
            )(line)
            close(np.diff(derivatives, axis=0), 0)
            close(np.diff(values, degree + 1), 0)
    assert all(claims.count(degree) >= 5 for degree in (1, 2, inf))
