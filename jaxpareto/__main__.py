"""`python -m jaxpareto`: trace the paper's problem, and draw it into the current folder."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import jaxpareto as jp

_PICTURE = "pareto_front.png"


def main() -> None:
    argparse.ArgumentParser(prog="python -m jaxpareto", description=__doc__).parse_args()
    problem, weights = jp.problems.paper(), jp.simplex_grid(2, 1000)
    assert problem.solution is not None
    seconds = []
    with jax.enable_x64():
        for _ in range(2):
            began = time.perf_counter()
            front = jp.trace(problem.objectives, problem.x0, weights=weights, tol=1e-7)
            seconds.append(time.perf_counter() - began)
    error = np.max(np.abs(np.asarray(front.x) - problem.solution(weights)))
    print(front)
    print(f"Largest distance from the exact solution: {error:.1e}")
    print(
        f"First call, with compilation: {seconds[0]:.2f} s. Second call: {1e3 * seconds[1]:.1f} ms."
    )

    import matplotlib

    matplotlib.use("Agg")  # There may be no screen.
    try:
        front.plot(highlight=front.knee()).figure.savefig(_PICTURE, dpi=150)
    except OSError as failure:
        raise SystemExit(f"Cannot write {_PICTURE}: {failure.strerror}.") from None
    print(f"Wrote {Path(_PICTURE).resolve()}")


if __name__ == "__main__":
    main()
