"""Time and peak memory as the variables and the weights grow, each in a fresh process"""

import json
import resource
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxpareto as jp
from benchmarks import cases, control, measure

_RUNS = [
    ("denoising", 316, 20),
    ("denoising", 1000, 20),
    ("denoising", 316, 200),
    ("logistic", 9_999),
    ("logistic", 99_999),
    ("pendulum", 1000),
    ("pendulum", 10_000),
]


def _swing_up(nodes: int) -> tuple[str, int, Callable[[], jp.Front], Callable[[jp.Front], bool]]:
    arguments = control.arguments(control.pendulum(nodes))
    sweep = partial(jp.trace, **arguments, progress=False)
    return f"Pendulum, {nodes:,} nodes, 50 weights", 3 * nodes, sweep, lambda f: f.converged.all()


def _smooth(name: str, *sizes: int) -> Any:
    case = getattr(cases, name)(*sizes)
    sweep = partial(
        jp.trace, case.objectives, case.x0, weights=case.weights, tol=cases.TOL, progress=False
    )
    return (
        case.name,
        case.x0.size,
        sweep,
        lambda f: case.worst_residual(np.asarray(f.x)) <= 1.001 * cases.TOL,
    )


def _work(name: str, *sizes: int) -> None:
    label, n, sweep, is_right = _swing_up(*sizes) if name == "pendulum" else _smooth(name, *sizes)
    first, front = measure.once(sweep)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    if not is_right(front):
        raise SystemExit(f"{label} missed the tolerance.")
    seconds = map(measure.duration, (first, measure.warm(sweep)))
    print(json.dumps([label, f"{n:,}", *seconds, f"{peak / 1e9:.2f} GB"]))


def main() -> None:
    measure.header("Problem", "Variables", "First call", "Warm call", "Peak memory of the process")
    for run in _RUNS:
        output = subprocess.check_output([sys.executable, "-m", __name__, *map(str, run)])
        measure.row(*json.loads(output))


if __name__ == "__main__":
    _work(sys.argv[1], *map(int, sys.argv[2:]))
