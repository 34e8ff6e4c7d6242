"""100 even points, beside pymoo after 100,000 evaluations (the median of five seeds)

`python -m benchmarks.evolution ZDT3` runs one problem.
"""

import sys
import warnings
from typing import Any

import jax
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions
from sklearn.cluster import KMeans

import jaxpareto as jp
from benchmarks import measure
from benchmarks.measure import duration
from benchmarks.true_fronts import KNOWN, Known, stacked

_POINTS = 100
_EVALUATIONS = 100_000


class _Vectorised(Problem):
    """A whole population goes through one compiled call."""

    def __init__(self, known: Known) -> None:
        ineq, m = known.constraints.get("ineq", []), len(known.objectives)
        lower, upper = (np.broadcast_to(side, known.x0.shape).astype(float) for side in known.box)
        super().__init__(n_var=len(known.x0), n_obj=m, n_ieq_constr=len(ineq), xl=lower, xu=upper)
        self._values = jax.jit(jax.vmap(stacked([*known.objectives, *ineq])))

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"], constraints = np.hsplit(np.array(self._values(x)), [self.n_obj])
        if self.n_ieq_constr:
            out["G"] = constraints


def _evolve(known: Known) -> list[tuple[float, np.ndarray]]:
    problem, algorithm = _Vectorised(known), NSGA2(_POINTS)
    if len(known.objectives) > 2:
        algorithm = NSGA3(get_reference_directions("energy", 3, _POINTS, seed=0))
    problem.evaluate(np.tile(known.x0, (_POINTS, 1)))
    return [
        measure.once(
            lambda s=seed: minimize(problem, algorithm, ("n_eval", _EVALUATIONS), seed=s).F
        )
        for seed in range(5)
    ]


def _compare(name: str, known: Known) -> None:
    low, span = known.front.min(axis=0), np.ptp(known.front, axis=0)
    true = (known.front - low) / span

    def scores(f: np.ndarray) -> tuple[float, float]:
        f = (np.asarray(f) - low) / span
        return moocore.igd(f, true), moocore.hypervolume(f, ref=[1.1] * len(low))

    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        first, warm, front = measure.first_and_warm(
            lambda: jp.trace(known.objectives, known.x0, points=_POINTS, **known.constraints)
        )
    igd, volume = scores(front[front.converged].f)
    best = moocore.igd(KMeans(_POINTS, n_init=3, random_state=0).fit(true).cluster_centers_, true)
    runs = [(seconds, *scores(f)) for seconds, f in _evolve(known)]
    seconds, their_igd, their_volume = np.median(runs, axis=0)
    measure.row(
        name, f"{igd:.4f} ({igd / best:.2f}×)", f"{their_igd:.4f}",
        f"{volume:.4f}, {their_volume:.4f}", f"{front.stats.gradients:,}, {front.stats.hessians:,}",
        duration(first), f"{duration(warm)} ({measure.times(seconds / warm)})", duration(seconds),
    )  # fmt: skip


def main(*names: str) -> None:
    measure.header(
        "Problem", "IGD (over k-means)", "pymoo's IGD", "Hypervolume, and pymoo's",
        "Gradients, Hessians", "First call", "Warm call (faster by)", "pymoo",
    )  # fmt: skip
    for name in names or KNOWN:
        _compare(name, KNOWN[name]())


if __name__ == "__main__":
    main(*sys.argv[1:])
