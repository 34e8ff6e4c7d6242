"""Ten networks on a front, beside Adam with the same steps, in float32

`python -m benchmarks.networks [problem ...] [--only quality|timing] [--seeds 5]`
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array
from scipy.spatial.distance import cdist

import jaxpareto as jp
from benchmarks import measure
from benchmarks.networks_cases import CASES, Case

POINTS, SEEDS, PARTS = 10, 5, ("quality", "timing")
PEERS = "Adam", "Normalised, warm-started", "Smooth Chebyshev"
SMOOTHING = 0.1  # Of the smooth Chebyshev function, on normalised objectives.
FLAT = 0.01  # A tail that gains less than this share of what it gives up is of no use.
TEST_BATCHES = 256  # Of a stream, for the values by which all methods are judged.


def values(case: Case, params: Any, batch: Any) -> Array:
    return jnp.stack(list(case.losses(params, batch).values()))


def judge(case: Case) -> Callable[[Any], Array]:
    """The objectives on all the data, or on batches that no method has seen."""
    if not callable(case.data):
        return jax.jit(lambda params: values(case, params, case.data))
    batches = jax.vmap(case.data)(jax.random.split(jax.random.key(999), TEST_BATCHES))
    return jax.jit(lambda params: jax.lax.map(partial(values, case, params), batches).mean(axis=0))


def adam(case: Case, blend: Callable[..., Array]) -> Callable[..., Any]:
    """One point's run as one compiled loop, with a step size that decays to zero."""
    steps = case.steps // POINTS
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, steps))

    @jax.jit
    def run(params: Any, draws: Array, rate: Array, *settings: Array) -> Any:
        def step(state: Any, draw: Array) -> tuple[Any, None]:
            params, memory = state
            if callable(case.data):
                batch = case.data(jax.random.key(draw))
            else:
                batch = jax.tree.map(lambda column: column[draw], case.data)
            gradient = jax.grad(lambda p: blend(values(case, p, batch), *settings))(params)
            updates, memory = optimizer.update(gradient, memory)
            return (jax.tree.map(lambda p, u: p + rate * u, params, updates), memory), None

        return jax.lax.scan(step, (params, optimizer.init(params)), draws)[0][0]

    def shuffled(params: Any, rng: np.random.Generator, *settings: Array) -> Any:
        if callable(case.data):
            return run(params, rng.integers(2**31, size=steps), *settings)
        rows, needed = len(case.data[0]), steps * case.batch_size
        order = np.concatenate([rng.permutation(rows) for _ in range(needed // rows + 1)])
        return run(params, order[:needed].reshape(steps, -1), *settings)

    return shuffled


def weighted(f: Array, weights: Array, least: Array, ranges: Array) -> Array:
    return weights @ ((f - least) / ranges)


def chebyshev(f: Array, weights: Array, least: Array, ranges: Array) -> Array:
    return SMOOTHING * jax.nn.logsumexp(weights * (f - least) / ranges / SMOOTHING)


def even_weights(m: int) -> np.ndarray:
    """From the first objective's end, each row beside the last."""
    return jp.simplex_grid(m, {2: 9, 3: 3}[m], boundary=True)[::-1]


def plain(run: Callable[..., Any], x0: Any, rows: np.ndarray, rate: float, seed: int) -> list[Any]:
    rng, m = np.random.default_rng(seed), rows.shape[1]
    return [run(x0, rng, rate, row, np.zeros(m), np.ones(m)) for row in rows]


def normalised(
    run: Callable[..., Any], ends: list[Any], f: np.ndarray, rate: float, seed: int
) -> list[Any]:
    """The ends give the ranges, and each other point starts from the last."""
    rng, found, params = np.random.default_rng(seed), list(ends), ends[0]
    for row in even_weights(len(ends)):
        if row.max() < 1:
            found.append(params := run(params, rng, rate, row, f.min(axis=0), np.ptp(f, axis=0)))
    return found


def ours(case: Case, x0: Any, seed: int, steps: int) -> list[Any]:
    options = {"data": case.data, "batch_size": case.batch_size, "points": POINTS, "seed": seed}
    return [point.x for point in jp.train(case.losses, x0, steps=steps, progress=False, **options)]


def peers(case: Case, runs: Sequence[Any], evaluate: Any, seed: int) -> dict[str, np.ndarray]:
    x0 = case.init(jax.random.key(seed))
    m = len(evaluate(x0))
    found = {PEERS[0]: plain(runs[0], x0, even_weights(m), case.rates[0], seed)}
    ends = plain(runs[0], x0, np.eye(m), case.rates[1], seed)
    at_ends = np.array(list(map(evaluate, ends)))
    for name, run in zip(PEERS[1:], runs, strict=True):
        found[name] = normalised(run, ends, at_ends, case.rates[1], seed)
    return {name: np.array(list(map(evaluate, each)), float) for name, each in found.items()}


def ranges_of(f: np.ndarray) -> np.ndarray:
    """A front of one point has none, so its distance from zero stands in."""
    return np.ptp(f, axis=0) if len(f) > 1 else f[0]


def pooled(fronts: list[np.ndarray], flat: float) -> np.ndarray:
    """The nondominated points of them all, less any tail that is flatter than `flat`."""
    pool = moocore.filter_dominated(np.vstack(fronts))
    z = pool / ranges_of(pool)
    return pool[moocore.is_nondominated(z + flat * z.sum(axis=1, keepdims=True))]


def scores(fronts: dict[str, np.ndarray], flat: float = FLAT) -> tuple[np.ndarray, float]:
    """Each one's hypervolume and largest hole, and an even spacing, in the pooled ranges."""
    pool, theirs = (pooled(list(fronts.values())[:count], flat) for count in (None, len(PEERS)))
    least, ranges = pool.min(axis=0), ranges_of(pool)
    box = ranges_of(np.vstack([pool, theirs]))  # Or peers that we dominate would score zero.
    pool, found = (pool - least) / ranges, []
    for f in map(moocore.filter_dominated, fronts.values()):
        volume = moocore.hypervolume((f - least) / box, ref=np.full(len(least), 1.1))
        found.append([volume, hole((f - least) / ranges, pool)])
    if len(least) == 2:
        return np.array(found), sides(pool).sum() / (POINTS - 1)
    chosen = list(np.unique(np.argmin(pool, axis=0)))
    while len(chosen) < POINTS:
        chosen.append(np.argmax(cdist(pool, pool[chosen]).min(axis=1)))
    return np.array(found), hole(pool[chosen], pool)


def sides(z: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(z[np.argsort(z[:, 0] - z[:, 1])], axis=0), axis=1)


def hole(z: np.ndarray, pool: np.ndarray) -> float:
    """On a curve, the longest way between neighbours, the pooled front's ends among them.

    On a surface, twice the longest way from a pooled point to the nearest of z.
    """
    if z.shape[1] == 2:
        return sides(np.vstack([z.clip(0, 1), pool[pool.argmin(axis=0)]])).max()
    return 2 * cdist(pool, z).min(axis=1).max()


def quality(name: str, case: Case, seeds: int) -> None:
    evaluate, runs = judge(case), [adam(case, blend) for blend in (weighted, chebyshev)]
    found, evens = [], []
    for seed in range(seeds):
        fronts, x0 = peers(case, runs, evaluate, seed), case.init(jax.random.key(seed))
        for label, steps in ("train", case.steps), ("third", case.steps // 3):
            fronts[label] = np.array(list(map(evaluate, ours(case, x0, seed, steps))), float)
        each, even = scores(fronts)
        found.append(each)
        evens.append(even)
    (volumes, holes), even = np.mean(found, axis=0).T, np.mean(evens)
    cells = [f"{volume:.3f}; {gap:.2f}" for volume, gap in zip(volumes, holes, strict=True)]
    allowed = max(holes[1] / 2, 1.5 * even)
    measure.row(name, *cells, f"{volumes[3] / volumes[:3].max():.3f}×", f"{allowed:.2f}")


def timing(name: str, case: Case) -> None:
    """A step's cost is what two thirds of the budget add. A call also traces and evaluates."""
    x0 = case.init(jax.random.key(0))
    m, run = len(judge(case)(x0)), adam(case, weighted)
    calls = {
        "Adam": partial(plain, run, x0, even_weights(m), case.rates[0], 0),
        "train": partial(ours, case, x0, 0, case.steps),
        "third": partial(ours, case, x0, 0, case.steps // 3),
    }
    first = []
    for call in calls["Adam"], calls["train"]:
        jax.clear_caches()
        first.append(measure.once(call)[0])
    theirs, own, short = measure.in_turns(calls, turns=3).values()
    steps = theirs / case.steps, (own - short) / (case.steps - case.steps // 3)
    weights = sum(leaf.size for leaf in jax.tree.leaves(x0))
    cells = ("; ".join(map(measure.duration, pair)) for pair in (steps, (theirs, own), first))
    measure.row(name, f"{weights:,}", f"{case.steps:,}", f"{steps[1] / steps[0]:.2f}×", *cells)


def main(names: Sequence[str] = (), parts: Sequence[str] = PARTS, seeds: int = SEEDS) -> None:
    with jax.enable_x64(False), warnings.catch_warnings(action="always"):
        cases = {name: CASES[name]() for name in names or CASES}
        if "quality" in parts:
            print(f"Hypervolume; largest hole. Means over {seeds} seeds.\n")
            own = "`train`", "`train`, a third of the steps"
            measure.header("Problem", *PEERS, *own, "Over the best peer", "Hole allowed")
            for name, case in cases.items():
                quality(name, case, seeds)
        if "timing" in parts:
            print("\nAdam's time; ours.\n")
            times = "A step", "Warm call", "First call"
            measure.header("Problem", "Weights", "Steps", "Our step over Adam's", *times)
            for name, case in cases.items():
                timing(name, case)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks")
    parser.add_argument("names", nargs="*", metavar="problem", help=", ".join(CASES))
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no problem is named {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    main(options.names, [options.only] if options.only else PARTS, options.seeds)
