"""First eager calls in fresh processes, and the next call after an edit

`python -m benchmarks.first_calls logistic` runs only the cases whose names hold that word.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpareto as jp
from benchmarks import cases, measure
from benchmarks.measure import duration

_TURNS = 3


def _by_weights(case: cases.Case) -> Callable[[], Any]:
    return lambda: jp.trace(case.objectives, case.x0, weights=case.weights, tol=cases.TOL)


def _jitted(case: cases.Case) -> Callable[[], Any]:
    call = jax.jit(lambda x0, rows: jp.trace(case.objectives, x0, weights=rows, tol=cases.TOL))
    return partial(call, case.x0, case.weights)


def _after_an_edit(case: cases.Case) -> Callable[[], Any]:
    """The call before it has the same sizes, and one more term."""
    first, second = case.objectives
    _by_weights(replace(case, objectives=[first, lambda x: second(x) + x @ x]))()
    return _by_weights(case)


def _by_points(problem: Any) -> Callable[[], Any]:
    return lambda: jp.trace(problem.objectives, problem.x0, **getattr(problem, "constraints", {}))


# Each call, and the sweep of optax that it stands beside. optax takes no constraints.
_CASES: dict[
    str, tuple[Callable[[Any], Any], Callable[[], Any], Callable[[], cases.Case] | None]
] = {
    "Paper, 999 weights": (_by_weights, lambda: cases.paper(999), None),
    "Paper, 999 weights, under `jit`": (_jitted, lambda: cases.paper(999), None),
    "Paper, 999 weights, after an edit": (_after_an_edit, lambda: cases.paper(999), None),
    "Logistic, 30 weights": (_by_weights, lambda: cases.logistic(30), None),
    "Logistic, 30 weights, after an edit": (_after_an_edit, lambda: cases.logistic(30), None),
    "Logistic, 999 weights": (_by_weights, lambda: cases.logistic(999), None),
    "Softmax, 30 weights": (_by_weights, lambda: cases.softmax(30), None),
    "FDS, 4,950 weights": (_by_weights, cases.fds, None),
    "Logistic, `points=100`": (_by_points, lambda: cases.logistic(100), None),
    "SRN, `points=100`, bounds and `ineq`": (_by_points, jp.problems.srn, lambda: cases.paper(100)),
}


def _first(name: str, who: str) -> float:
    place, problem, beside = _CASES[name]
    if who == "ours":
        call = place(problem())
        jax.devices()
        return measure.once(call)[0]
    from benchmarks.peers import OPTAX, PEERS

    case = (beside or problem)()
    sweep = PEERS[OPTAX](case)
    jax.devices()
    return measure.once(lambda: sweep(case.x0, slice(None)))[0]


def _edits() -> dict[str, float]:
    """Each edit's call, as a share of the first."""
    loss, x0 = cases.logistic(1).objectives[0], np.zeros(30)

    def call(number: float = 0.5, rows: int = 100) -> Any:
        helper = jax.jit(lambda x: number * jnp.sum(x**2))
        weights = jp.simplex_grid(2, rows + 1)
        return jp.trace([loss, helper], x0, weights=weights, first_solver=optax.sgd(number))

    first = measure.once(call)[0]
    edits = {"Nothing": call, "A number": lambda: call(0.7), "The count": lambda: call(rows=130)}
    return {name: measure.once(edit)[0] / first for name, edit in edits.items()}


def _fresh(*words: str) -> Any:
    return json.loads(subprocess.check_output([sys.executable, "-m", __spec__.name, "-", *words]))


def main(word: str = "") -> None:
    measure.header("Problem", "First call", "First call of optax's sweep", "Ratio")
    for name in (name for name in _CASES if word.lower() in name.lower()):
        turns = [[_fresh(name, who) for who in ("ours", "optax")] for _ in range(_TURNS)]
        ours, theirs = np.median(turns, axis=0)
        measure.row(name, duration(ours), duration(theirs), measure.times(ours / theirs))
    print()
    measure.header("Edited, with a jitted helper and an optimiser in the call", "Over the first")
    for name, share in _fresh().items():
        measure.row(name, f"{share:.2f}×")


if __name__ == "__main__":
    if sys.argv[1:2] == ["-"]:
        print(json.dumps(_first(*sys.argv[2:]) if sys.argv[2:] else _edits()))
    else:
        main(*sys.argv[1:])
