"""Integer and catalogue variables, beside pymoo after 50,000 evaluations, from five starts

`python -m benchmarks.discrete "Gear train"` runs one problem. `--both` also runs the other peer.
"""

import sys
import warnings
from functools import partial

import jax
import moocore
import numpy as np

import jaxpareto as jp
from benchmarks import measure
from benchmarks.discrete_cases import CASES
from benchmarks.discrete_exact import EXACT
from benchmarks.discrete_peers import POPULATION, peers
from benchmarks.measure import duration

_SEEDS = range(5)
# Where `--both` shows that it has the greater hypervolume. It takes several times as long.
_FOR_MIXED_VARIABLE_GA = {
    "Gear train",
    "4 of 20 assets",
    "Pressure vessel",
    "Speed reducer",
    "Coil spring",
}


def _compare(name: str, runs_both: bool) -> None:
    case = CASES[name]()
    calls = [partial(jp.trace, case.objectives, case.start(s), **case.options) for s in _SEEDS]
    jax.clear_caches()
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        first = measure.once(calls[0])[0]
        runs = {"ours": [measure.once(call) for call in calls]}
    runs["ours"] = [(time, np.asarray(front[front.converged].f)) for time, front in runs["ours"]]
    for peer, run in peers(case).items():
        if runs_both or (peer == "MixedVariableGA") == (name in _FOR_MIXED_VARIABLE_GA):
            runs[peer] = [measure.once(partial(run, seed)) for seed in _SEEDS]

    known = np.vstack([f for each in runs.values() for _, f in each])
    known = known[moocore.is_nondominated(known)]
    low, span = known.min(axis=0), np.ptp(known, axis=0)
    volumes = {
        who: [moocore.hypervolume((f - low) / span, ref=[1.1, 1.1]) for _, f in each]
        for who, each in runs.items()
    }
    times = {who: float(np.median([time for time, _ in each])) for who, each in runs.items()}
    against_exact = ""
    if name in EXACT:
        exact, fronts = EXACT[name](), [f for _, f in runs["ours"]]
        share = min(map(exact.volume, fronts)) / exact.volume(exact.even(POPULATION))
        against_exact = f"{sum(map(exact.dominated, fronts))}, {share:.2%}"
    ours, warm = volumes.pop("ours"), times["ours"]
    for peer, theirs in volumes.items():
        measure.row(
            name, against_exact, f"{np.median(ours):.4f} ({min(ours):.4f})", peer,
            f"{np.median(theirs):.4f} ({max(theirs):.4f})", duration(first),
            f"{duration(warm)} ({measure.times(times[peer] / warm)})", duration(times[peer]),
        )  # fmt: skip


def main(*given: str) -> None:
    measure.header(
        "Problem", "Dominated; share of exact hypervolume", "Hypervolume (worst)", "Peer",
        "Its hypervolume (best)", "First call", "Warm call (faster by)", "Peer's run",
    )  # fmt: skip
    for name in [name for name in given if name != "--both"] or CASES:
        _compare(name, "--both" in given)


if __name__ == "__main__":
    main(*sys.argv[1:])
