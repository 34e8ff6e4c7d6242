"""Fronts with several branches, beside NSGA-II or NSGA-III after 50,000 evaluations

`python -m benchmarks.branches osy tnk` runs some. pymoo evaluates every point that we return.
"""

import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pymoo.gradient
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxpareto as jp
from benchmarks import measure
from benchmarks.rugged import RUGGED, Functions

_POINTS, _EVALUATIONS = 100, 50_000
_STARTS, _SEEDS = 10, 5  # Ours, and the peer's. Each of its runs stands beside two starts.
_CLEARLY = 1e-3  # Of the ranges. A point is clearly dominated if one is this much better in all.
_FEASIBLE = 1e-6


class Score(NamedTuple):
    volume: float  # Over the peer's.
    dominated: float  # The share of our points.
    violation: float


def evolve(problem: Any, seed: int, evaluations: int = _EVALUATIONS) -> tuple[float, np.ndarray]:
    algorithm = NSGA2(_POINTS)
    if problem.n_obj > 2:
        algorithm = NSGA3(get_reference_directions("das-dennis", 3, n_partitions=12), _POINTS)
    seconds, f = measure.once(
        lambda: minimize(problem, algorithm, ("n_eval", evaluations), seed=seed).F
    )
    return seconds, np.zeros((0, problem.n_obj)) if f is None else f


def _own_spelling(problem: Any) -> Functions | None:
    """pymoo's own code for the problem, if JAX can trace it."""

    def functions(x: Any) -> Any:
        out: dict[str, Any] = {}
        pymoo.gradient.activate("jax")
        try:
            problem._evaluate(x[None], out)
        finally:
            pymoo.gradient.deactivate()
        return jnp.ravel(jnp.asarray(out["F"])), jnp.ravel(jnp.asarray(out.get("G", ())))

    try:
        jax.eval_shape(functions, problem.xl)
    except TypeError:  # It calls NumPy itself, or writes into an array.
        return None
    return functions


def trace(name: str, problem: Any, seed: int, functions: Functions | None = None) -> jp.Front:
    functions = functions or RUGGED[name]
    return jp.trace(
        lambda x: functions(x)[0],
        np.random.default_rng(seed).uniform(problem.xl, problem.xu),
        bounds=(problem.xl, problem.xu),
        ineq=(lambda x: functions(x)[1]) if problem.n_ieq_constr else None,
        progress=False,
    )


def score(problem: Any, front: jp.Front, theirs: np.ndarray) -> Score:
    """Objectives are scaled by the ranges of the best points of both."""
    front = front[np.asarray(front.converged)]
    if not len(front):
        return Score(0.0, 0.0, 0.0)
    ours, limits = problem.evaluate(np.asarray(front.x), return_values_of=["F", "G"])
    np.testing.assert_allclose(ours, front.f, rtol=1e-9, atol=1e-9)
    best = moocore.filter_dominated(np.vstack([ours, theirs]))
    ours, theirs = ((f - best.min(axis=0)) / np.ptp(best, axis=0) for f in (ours, theirs))
    volumes = [
        moocore.hypervolume(f, ref=[1.1] * problem.n_obj) if len(f) else 0 for f in (ours, theirs)
    ]
    is_beaten = np.any(np.all(theirs[None] < ours[:, None] - _CLEARLY, axis=2), axis=1)
    ratio = volumes[0] / volumes[1] if volumes[1] else np.inf
    return Score(ratio, is_beaten.mean(), limits.max(initial=0))


def _runs(
    name: str, problem: Any, functions: Functions, peers: list[np.ndarray]
) -> tuple[Score, int, list[float]]:
    """The worst figures of all starts, how many of them warned, and their times."""
    scores, times, warned = [], [], 0
    jax.clear_caches()
    for seed in range(_STARTS):
        with warnings.catch_warnings(record=True, action="always") as caught:
            seconds, front = measure.once(partial(trace, name, problem, seed, functions))
        warned += any(each.category is jp.ConvergenceWarning for each in caught)
        scores.append(score(problem, front, peers[seed % _SEEDS]))
        times.append(seconds)
    volume, dominated, violation = np.transpose(scores)
    if violation.max() > _FEASIBLE:
        raise SystemExit(
            f"{name}: a converged point violates a constraint by {violation.max():.1e}."
        )
    return Score(volume.min(), dominated.max(), violation.max()), warned, times


def _compare(name: str) -> None:
    problem, own = get_problem(name), "not traceable"
    seconds, peers = zip(*(evolve(problem, seed) for seed in range(_SEEDS)), strict=True)
    worst, warned, times = _runs(name, problem, RUGGED[name], list(peers))
    if functions := _own_spelling(problem):
        other, its_warned, _ = _runs(name, problem, functions, list(peers))
        own = f"{other.volume:.3f}, {other.dominated:.0%}, {its_warned}"
    measure.row(
        name, f"{worst.volume:.3f}", f"{worst.dominated:.0%}", f"{worst.violation:.0e}", warned,
        *map(measure.duration, (times[0], np.median(times[1:]), np.median(seconds))), own,
    )  # fmt: skip


def main(*names: str) -> None:
    measure.header(
        "Problem", "Hypervolume over pymoo's", "Dominated", "Violation", "Runs that warn",
        "First call", "Later calls", "pymoo", "As pymoo spells it",
    )  # fmt: skip
    for name in names or RUGGED:
        _compare(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
