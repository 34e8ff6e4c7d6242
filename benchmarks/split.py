"""The corrector in one program, beside the same with the user's functions compiled apart

Apart, Python calls the functions and then the engine's turn, which sees only their values and
derivatives at one x. So that program depends on sizes alone, and would survive an edited formula.
"""

import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks import measure, rugged
from benchmarks.measure import duration, times
from jaxpareto import problems
from jaxpareto._corrector.interface import Stop, Task
from jaxpareto._corrector.newton import Newton
from jaxpareto._kkt.dense import Dense
from jaxpareto._numerics.work import Work
from jaxpareto._problem.problem import Problem, build_problem
from jaxpareto._scalarisation.subproblem import Subproblem
from jaxpareto._scalarisation.weighted_sum import WeightedSum

NEWTON, STOP = Newton(Dense()), Stop(None, 50)


def _compiled(function: Any, *args: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.jit(function).lower(*args).compile(), time.perf_counter() - began


def _compare(name: str, problem: Problem) -> None:
    m, subproblem = len(problem.names), Subproblem.of(problem, WeightedSum())
    theta = np.full(m, 1 / m)
    warm = NEWTON.init(subproblem.at(theta), problem.start, np)
    guess = np.concatenate([warm.x, warm.y])
    task = jax.device_put(Task(warm, theta, guess, Work.none(), np.False_))

    def whole(task: Task) -> tuple[Array, Array]:
        last = NEWTON.iterate(subproblem.at(theta), task, STOP)
        return last.point.x, last.work.gradients

    def expansion(x: Array) -> tuple[Array, ...]:
        def values(x: Array) -> Array:
            return jnp.concatenate(subproblem.values(x))

        return x, values(x), jax.jacfwd(values)(x), jax.hessian(values)(x)

    context, first = NEWTON.start(subproblem.at(theta), task, STOP)
    # One array costs far less to pass than the state's sixty.
    packed, unpack = ravel_pytree(first)

    def step(packed: Array, at: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        def outputs(x: Array) -> list[Array]:
            values = at[1] + (at[2] + at[3] @ (x - at[0]) / 2) @ (x - at[0])
            return [*values[:m], values[m:]]

        own = context._replace(subproblem=replace(context.subproblem, outputs=outputs))
        turn = unpack(packed)
        point = own.subproblem.evaluate(at[0], NEWTON.trial(own, turn)[1])
        turn = NEWTON.step(own, turn, point, None)
        x = jnp.where(turn.is_over, turn.now.point.x, NEWTON.trial(own, turn)[0])
        return ravel_pytree(turn)[0], x, turn.is_over

    fused, fused_wait = _compiled(whole, task)
    functions, own_wait = _compiled(expansion, task.warm.x)
    engine, engine_wait = _compiled(step, packed, functions(task.warm.x))

    def apart() -> Array:
        state, x, is_over = packed, task.warm.x, False
        while not is_over:
            state, x, is_over = engine(state, functions(x))
        return x

    x, turns = fused(task)
    np.testing.assert_allclose(apart(), x, rtol=1e-6, atol=1e-9)
    seconds = measure.in_turns({"fused": lambda: fused(task), "apart": apart})
    measure.row(
        name, duration(fused_wait), duration(engine_wait), duration(own_wait),
        *(f"{1e6 * each / int(turns):.0f} µs" for each in seconds.values()),
        times(seconds["apart"] / seconds["fused"]),
    )  # fmt: skip


def main() -> None:
    measure.header(
        "Problem", "Compile: one program", "Engine alone", "Functions alone",
        "A turn: one program", "Apart", "Slower by",
    )  # fmt: skip
    for name, each in [("SRN", problems.srn()), ("FDS", problems.fds())]:
        _compare(name, build_problem(each.objectives, each.x0, (), **each.constraints))
    beam = [lambda x: rugged.welded_beam(x)[0], np.array([1.0, 2, 8, 2]), ()]
    bounds = [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5]
    _compare("Welded beam", build_problem(*beam, bounds, ineq=lambda x: rugged.welded_beam(x)[1]))
