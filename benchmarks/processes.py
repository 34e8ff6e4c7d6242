"""Warm calls of one process pinned to a core, beside two"""

import json
import os
import socket
import subprocess
import sys

from benchmarks import measure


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
        "Softmax, 9,999 weights": cases.softmax(9_999),
        "FDS, n = 100, 19,900 weights": cases.fds(100, 201),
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
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, str(port), str(len(cores)), str(rank)],
            stdout=subprocess.PIPE,
            preexec_fn=lambda core=core: os.sched_setaffinity(0, {core}),
        )
        for rank, core in enumerate(cores)
    ]
    outputs = [worker.communicate()[0] for worker in workers]
    return json.loads(outputs[0].splitlines()[-1])


def main() -> None:
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        print("This needs two cores, and a system that can pin a process to one.")
        return
    one, two = _run(cores[:1]), _run(cores[:2])
    measure.header("Problem", "One process", "Two", "Faster by")
    for name in one:
        ratio = f"{one[name] / two[name]:.2f}×"
        measure.row(name, measure.duration(one[name]), measure.duration(two[name]), ratio)


if __name__ == "__main__":
    _work(sys.argv[1], *map(int, sys.argv[2:]))
