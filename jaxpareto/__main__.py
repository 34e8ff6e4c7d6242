"""`python -m jaxpareto`: trace two examples, and write a picture and a page in this folder."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpareto as jp

_PICTURE, _PAGE = "pareto_front.png", "pareto_front.html"


def beam() -> jp.Front:
    """A steel box section, 2 m long and held at one end. The other is pushed down and across."""
    length, down, across, modulus, density = 2000, 2000, 1000, 210e3, 7.85e-6  # N, mm and kg.

    def moment(x: dict[str, Any], depth: str, breadth: str) -> Any:
        """The second moment of area of a section whose walls are thin."""
        return x["wall"] * x[depth] ** 2 * (x[depth] + 3 * x[breadth]) / 6

    def stress(x: dict[str, Any]) -> Any:
        upright = down * x["height"] / moment(x, "height", "width")
        return length / 2 * (upright + across * x["width"] / moment(x, "width", "height"))

    objectives = {
        "mass (kg)": lambda x: density * length * 2 * x["wall"] * (x["width"] + x["height"]),
        "sag (mm)": lambda x: down * length**3 / (3 * modulus * moment(x, "height", "width")),
        "sway (mm)": lambda x: across * length**3 / (3 * modulus * moment(x, "width", "height")),
    }
    limits = {
        "yield": lambda x: stress(x) / 160 - 1,
        "girth": lambda x: (x["width"] + x["height"]) / 220 - 1,
    }
    low, high = {"width": 40, "height": 40, "wall": 2}, {"width": 170, "height": 170, "wall": 5}
    x0 = {"width": 100.0, "height": 100.0, "wall": 3.0}
    front = jp.trace(objectives, x0, points=120, bounds=(low, high), ineq=limits)
    return front.measure({"stress (MPa)": stress})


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
        print(f"Wrote {Path(_PICTURE).resolve()}")
        with jax.enable_x64():
            beam().explore(_PAGE)
        print(f"Wrote {Path(_PAGE).resolve()}. Open it in a browser, to choose a steel beam.")
    except OSError as failure:
        raise SystemExit(f"Cannot write {failure.filename}: {failure.strerror}.") from None


if __name__ == "__main__":
    main()
