"""Time and peak memory as the variables and the weights grow, each in a fresh process"""

import json
import resource
import subprocess
import sys

import numpy as np

import jaxpareto as jp
from benchmarks import cases, measure

_RUNS = [
    ("denoising", 316, 20),
    ("denoising", 1000, 20),
    ("denoising", 316, 200),
    ("logistic", 9_999),
    ("logistic", 99_999),
]


def _work(name: str, *sizes: int) -> None:
    case = getattr(cases, name)(*sizes)

    def sweep() -> jp.Front:
        return jp.trace(
            case.objectives, case.x0, weights=case.weights, tol=cases.TOL, progress=False
        )

    first, front = measure.once(sweep)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    if not case.worst_residual(np.asarray(front.x)) <= 1.001 * cases.TOL:
        raise SystemExit(f"{case.name} missed the tolerance.")
    seconds = map(measure.duration, (first, measure.warm(sweep)))
    print(json.dumps([case.name, f"{case.x0.size:,}", *seconds, f"{peak / 1e9:.2f} GB"]))


def main() -> None:
    measure.header("Problem", "Variables", "First call", "Warm call", "Peak memory of the process")
    for run in _RUNS:
        output = subprocess.check_output([sys.executable, "-m", __name__, *map(str, run)])
        measure.row(*json.loads(output))


if __name__ == "__main__":
    _work(sys.argv[1], *map(int, sys.argv[2:]))
