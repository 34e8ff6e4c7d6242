"""Warm calls of one process pinned to a core, beside two

The two set-ups take turns, so that a machine whose speed drifts favours neither.
"""

import json
import os
import socket
import subprocess
import sys
from statistics import median

from benchmarks import measure

_TURNS = 3


def _work(port: str, count: int, rank: int) -> None:
    import jax
    import numpy as np

    if count > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, count, rank, coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )  # fmt: skip
    import jaxpareto as jp
    from benchmarks import cases

    sweeps = {
        "Logistic, 50 copies of the data, 9,999 weights": cases.logistic(9_999, copies=50),
        "Softmax, 9,999 weights": cases.softmax(9_999),
        "FDS, n = 200, 19,900 weights": cases.fds(200, 201),
    }
    seconds = {}
    for name, case in sweeps.items():

        def sweep(case: cases.Case = case) -> jp.Front:
            devices = jax.devices() if count > 1 else None
            options = {"weights": case.weights, "tol": cases.TOL, "devices": devices}
            return jp.trace(case.objectives, case.x0, progress=False, **options)

        if case.worst_residual(np.asarray(sweep().x)) > 1.001 * cases.TOL:
            raise SystemExit(f"{name} missed the tolerance.")
        seconds[name] = float(np.median([measure.once(sweep)[0] for _ in range(3)]))
    print(json.dumps(seconds))


def _run(cores: list[int]) -> dict[str, float]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers, allowed = [], os.sched_getaffinity(0)
    for rank, core in enumerate(cores):
        os.sched_setaffinity(0, {core})  # The worker inherits it, before it starts any thread.
        command = [sys.executable, "-m", __name__, str(port), str(len(cores)), str(rank)]
        workers.append(subprocess.Popen(command, stdout=subprocess.PIPE))
    os.sched_setaffinity(0, allowed)
    outputs = [worker.communicate()[0] for worker in workers]
    return json.loads(outputs[0].splitlines()[-1])


def main() -> None:
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        print("This needs two cores, and a system that can pin a process to one.")
        return
    turns = [(_run(cores[:1]), _run(cores[:2])) for _ in range(_TURNS)]
    measure.header("Problem", "One process", "Two", "Faster by", "In each turn")
    for name in turns[0][0]:
        one, two = (median(run[name] for run in runs) for runs in zip(*turns, strict=True))
        each = ", ".join(f"{alone[name] / shared[name]:.2f}×" for alone, shared in turns)
        measure.row(name, measure.duration(one), measure.duration(two), f"{one / two:.2f}×", each)


if __name__ == "__main__":
    _work(sys.argv[1], *map(int, sys.argv[2:]))
