"""Check `trace` on generated problems. A run's structures have the seeds SEED, SEED + 1, ..."""

import argparse
import itertools
import multiprocessing
import secrets
import sys
import time
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

from tests.generated.checks import CRASH, EXTENT, FALSE_REASON, FATAL, LOSS, MISSED, WRONG
from tests.generated.runner import run_with_discrete
from tests.generated.structures import CHOICES, draw_structure

_LIFE = 25  # Structures for a worker. Its memory grows with all that it has ever compiled.


def main():
    options = _parse()
    print(f"seed {options.seed}", flush=True)
    began, outcomes = time.monotonic(), []
    indices = range(options.instances) if options.instance is None else [options.instance]
    try:
        for outcome in _outcomes(_structures(options), indices, options.jobs):
            outcomes.append(outcome)
            _print_progress(len(outcomes), outcome)
    except KeyboardInterrupt:
        print("Interrupted.")
    totals = _print_summary(outcomes, time.monotonic() - began)
    return int(any(totals[kind] for kind in FATAL))


def _parse():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=secrets.randbelow(10**9), help="default: a fresh one")
    add("--structures", type=int, help="how many (default: 300, or all that fit in --seconds)")
    add("--seconds", type=float, help="begin no structure after this long")
    add("--instances", type=int, default=10, help="how many of each structure (default: 10)")
    add("--jobs", type=int, default=1, help="how many processes (default: 1)")
    add("--structure", type=int, metavar="SEED", help="run only this structure")
    add("--instance", type=int, metavar="INDEX", help="run only this instance of each structure")
    add("--fix", type=_choice, nargs="+", default=[], help="such as mode=targets dtype=float32")
    options = parser.parse_args()
    if options.structure is not None:
        options.seed, options.structures = options.structure, 1
    elif options.structures is None and options.seconds is None:
        options.structures = 300
    return options


def _choice(text):
    known = {f"{name}={value}": (name, value) for name in CHOICES for value in CHOICES[name]}
    if text not in known:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(known)}")
    return known[text]


def _structures(options):
    """Distinct ones, until there are enough or the time is up."""
    seen, began = set(), time.monotonic()
    for seed in itertools.count(options.seed):
        is_late = options.seconds is not None and time.monotonic() - began > options.seconds
        if is_late or len(seen) == options.structures:
            return
        if (structure := draw_structure(seed, **dict(options.fix))) not in seen:
            seen.add(structure)
            yield structure


def _outcomes(structures, indices, jobs):
    while True:
        outcome = None
        for outcome in _in_parallel(itertools.islice(structures, _LIFE * jobs), indices, jobs):
            yield outcome
        if outcome is None:
            return


def _in_parallel(structures, indices, jobs):
    # JAX does not survive a fork.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        running = set()
        while True:
            for structure in itertools.islice(structures, jobs - len(running)):
                running.add(pool.submit(run_with_discrete, structure, indices))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


def _totals(outcomes):
    totals = Counter()
    for outcome in outcomes:
        for verdict in outcome.verdicts.values():
            totals.update(verdict.counts)
            totals.update(finding.kind for finding in verdict.findings)
            totals["instances"] += 1
    return totals


def _print_progress(number, outcome):
    totals = _totals([outcome])
    notes = [f"{totals['solved']}/{totals['solvable']} solved"]
    notes += [f"{totals[kind]} {kind}" for kind in (*FATAL, EXTENT, "unchecked") if totals[kind]]
    seed, seconds = outcome.structure.seed, outcome.seconds
    print(f"{number:4} seed {seed} {seconds:5.1f} s  {', '.join(notes)}  [{outcome.structure}]")
    for script in outcome.scripts:
        print(f"\n{script}")
    sys.stdout.flush()


def _print_findings(title, outcomes, kind):
    lines = [
        f"  --structure {outcome.structure.seed} --instance {index}: "
        + "; ".join(f.text if f.row is None else f"row {f.row} {f.text}" for f in findings)
        for outcome in outcomes
        for index, verdict in outcome.verdicts.items()
        if (findings := verdict.of(kind))
    ]
    if lines:
        print(f"\n{title}:", *lines, sep="\n")


def _print_summary(outcomes, seconds):
    by_dtype = {d: [o for o in outcomes if o.structure.dtype == d] for d in CHOICES["dtype"]}
    _print_findings(
        "Fronts that fall short and say so, which does not fail the run", outcomes, EXTENT
    )
    _print_findings("float64 points that should have converged", by_dtype["float64"], MISSED)
    totals = _totals(outcomes)
    lines = {
        "seconds": round(seconds),
        "distinct structures": len(outcomes),
        "instances": totals["instances"],
        "points": totals["points"],
        "wrong converged points": totals[WRONG],
        "false reasons": totals[FALSE_REASON],
        "crashes": totals[CRASH],
        "unchecked points": totals["unchecked"],
        "unsolvable, not named so": totals["unexplained"],
        "silent losses": totals[LOSS],
        "losses with a warning": totals[EXTENT],
    }
    for dtype, some in by_dtype.items():
        counts = _totals(some)
        if solvable := counts["solvable"]:
            share = f"{counts['solved'] / solvable:.2%} ({counts['solved']} of {solvable} solvable)"
            lines[f"{dtype} converged"] = share
    print("", *(f"{name:<26}{value}" for name, value in lines.items()), sep="\n")
    return totals


if __name__ == "__main__":
    sys.exit(main())
