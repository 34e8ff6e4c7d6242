"""Sweeps over given weights, beside the peers and the floor

`python -m benchmarks.weights logistic` runs only the cases whose names hold that word.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax

import jaxpareto as jp
from benchmarks import cases, measure
from benchmarks.cases import TOL, Case
from benchmarks.measure import Timing, duration, times
from benchmarks.peers import MULTI_GD, OPTAX, PEERS, Sweep

_PICTURE = Path("build/speed.png")
_PATIENCE = 3  # A peer is stopped once it has taken this many times as long as the best so far.


def _floor(case: Case, x: np.ndarray) -> Callable[[], Any]:
    """One value and one gradient a row, at the best of several batch sizes."""
    evaluate, arguments = jax.value_and_grad(case.weighted), jax.device_put((x, case.weights))
    sweeps = {
        str(batch): partial(
            jax.jit(lambda *rows, b=batch: lax.map(lambda r: evaluate(*r), rows, batch_size=b)),
            *arguments,
        )
        for batch in (None, 9, 27, 37, 64, 111, 999, len(x))
        if batch is None or (batch <= len(x) and batch * case.x0.size < 10**6)
    }
    seconds = measure.in_turns(sweeps, turns=1)
    return sweeps[min(seconds, key=seconds.get)]


def _is_hopeless(case: Case, sweep: Sweep, limit: float) -> bool:
    """Whether the first rows alone, in short runs, already take longer than `limit`."""
    length = max(1, len(case.weights) // 200)
    x, spent = case.x0, 0.0
    sweep(x, slice(length))
    for corner in range(0, len(case.weights) - length + 1, length):
        seconds, found = measure.once(lambda x=x, c=corner: sweep(x, slice(c, c + length)))
        x, spent = np.asarray(found)[-1], spent + seconds
        if spent > limit:
            return True
    return False


def _race(case: Case) -> dict[str, Timing]:
    """Time the peers, print them, and return those that met the tolerance."""
    accurate: dict[str, Timing] = {}
    for name, peer in PEERS.items():
        if (sweep := peer(case)) is None:
            continue
        best = min((timing.warm for timing in accurate.values()), default=np.inf)
        limit = max(_PATIENCE * best if best < 5 else 1.2 * best, 4)
        if accurate and _is_hopeless(case, sweep, limit):
            measure.row(name, "", f"over {duration(limit)}", "")
            continue
        timing = measure.first_and_warm(lambda sweep=sweep: sweep(case.x0, slice(None)))
        residual = case.worst_residual(timing.result)
        measure.row(name, duration(timing.first), duration(timing.warm), f"{residual:.1e}")
        if residual <= 10 * TOL or name == OPTAX:  # A near miss counts, in the peer's favour.
            accurate[name] = timing
    return accurate


def _compare(case: Case) -> tuple[list[str], tuple[float, float, float]]:
    def trace(x0: np.ndarray, weights: np.ndarray) -> jp.Front:
        return jp.trace(case.objectives, x0, weights=weights, tol=TOL, progress=False)

    print(f"### {case.name}\n")
    measure.header("Solver", "First call", "Warm call", "Worst residual")
    calls = {
        "jitted": partial(jax.jit(trace), case.x0, case.weights),
        "eager": partial(trace, case.x0, case.weights),
    }
    for name, call in calls.items():
        ours = measure.first_and_warm(call)
        residual = case.worst_residual(ours.result.x)
        if not (ours.result.converged.all() and residual <= 1.001 * TOL):
            raise SystemExit(f"jaxpareto, {name}, missed the tolerance: {ours.result}")
        seconds = map(duration, (ours.first, ours.warm))
        measure.row(f"jaxpareto, {name}", *seconds, f"{residual:.1e}")
    peers = _race(case)
    print()

    best = min(peers, key=lambda name: peers[name].warm)
    finalists = [name for name in peers if name in (best, OPTAX, MULTI_GD)]
    calls |= {name: partial(PEERS[name](case), case.x0, slice(None)) for name in finalists}
    warm = measure.in_turns(calls | {"floor": _floor(case, ours.result.x)})
    best, jitted = min(finalists, key=warm.get), warm["jitted"]
    return [
        case.name,
        f"{duration(jitted)}, {duration(warm['eager'])}",
        f"{times(warm[best] / jitted)} {best}",
        times(warm[OPTAX] / jitted),
        times(warm[MULTI_GD] / jitted) if MULTI_GD in warm else "",
        f"{times(jitted / warm['floor'])} of {duration(warm['floor'])}",
    ], (warm[best], jitted, warm["floor"])


def _draw(names: list[str], seconds: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for number, label in enumerate(["fastest peer", "jaxpareto", "floor"]):
        places, colour = np.arange(len(names)) + 0.27 * (number - 1), ["C1", "C0", "0.7"][number]
        axes.barh(places, 1e3 * seconds[:, number], 0.27, label=label, color=colour)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel="warm call (ms)", title=f"JAX {jax.__version__}")
    axes.invert_yaxis()
    axes.legend()
    _PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(_PICTURE, dpi=100)
    print(f"\nWrote {_PICTURE}")


def main(word: str = "") -> None:
    every = [cases.paper(99_999), cases.paper(999), cases.logistic(999), cases.softmax(999)]
    every += [cases.logistic(30), cases.softmax(30)]
    every += [cases.regression(999), cases.regression(30), cases.fds(), cases.denoising()]
    results = [_compare(case) for case in every if word.lower() in case.name.lower()]
    measure.header(
        "Problem", "Warm: jitted, eager", "Faster than the fastest peer", "Than optax",
        "Than Multi-GD", "Over the floor",
    )  # fmt: skip
    for cells, _ in results:
        measure.row(*cells)
    _draw([cells[0] for cells, _ in results], np.array([seconds for _, seconds in results]))


if __name__ == "__main__":
    main(*sys.argv[1:])
