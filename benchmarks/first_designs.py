"""First calls on small design problems, beside a run of NSGA-II at 25,000 evaluations

`python -m benchmarks.first_designs osy pid` runs some. Each time is from a fresh process.
"""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

from benchmarks import branches, measure
from benchmarks.measure import duration, times

NAMES = "welded_beam", "truss2d", "osy", "mw3", "pid"
_EVALUATIONS, _TURNS = 25_000, 3


def pid(gains: Any) -> Any:
    """A mass on a damper, driven to 1 by a force that saturates: its error against the effort."""

    def step(state: Any, _: None) -> Any:
        y, speed, total = state
        force = jnp.clip(gains[0] * (1 - y) + gains[1] * total - gains[2] * speed, -3, 3)
        speed += 0.1 * (force - speed - y)
        return (y + 0.1 * speed, speed, total + 0.1 * (1 - y)), (y, force)

    y, force = jax.lax.scan(step, (0.0, 0.0, 0.0), length=60)[1]
    return [jnp.abs(1 - y).sum(), force @ force], []


class Pid(Problem):
    """One compiled call a generation."""

    def __init__(self) -> None:
        super().__init__(n_var=3, n_obj=2, xl=0.1, xu=5.0)
        self._values = jax.jit(jax.vmap(lambda x: jnp.stack(pid(x)[0])))

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = np.asarray(self._values(x))


def _first(name: str) -> list[float]:
    """Our first call and a later one, the peer's run, and our hypervolume over the peer's."""
    problem, functions = (Pid(), pid) if name == "pid" else (get_problem(name), None)
    jax.devices()
    first, front = measure.once(partial(branches.trace, name, problem, 0, functions))
    later = measure.once(partial(branches.trace, name, problem, 0, functions))[0]
    seconds, theirs = branches.evolve(problem, 0, _EVALUATIONS)
    return [first, later, seconds, branches.score(problem, front, theirs).volume]


def main(*names: str) -> None:
    measure.header(
        "Problem", "First call", "Warm call", "NSGA-II", "Over it", "Over its hypervolume"
    )
    for name in names or NAMES:
        turns = [measure.in_new_process(_first, name) for _ in range(_TURNS)]
        *seconds, volume = np.median(turns, axis=0)
        measure.row(name, *map(duration, seconds), times(seconds[0] / seconds[2]), f"{volume:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
