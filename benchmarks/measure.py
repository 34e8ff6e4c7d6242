"""Time calls, and print tables."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    first: float  # Seconds, with tracing and compilation.
    warm: float
    result: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def warm(call: Callable[[], Any], seconds: float = 1.5) -> float:
    """The median of as many calls as fit in `seconds`, and at least one."""
    times = [once(call)[0]]
    while sum(times) < seconds and len(times) < 200:
        times.append(once(call)[0])
    return float(np.median(times))


def in_turns(calls: dict[str, Callable[[], Any]], turns: int = 5) -> dict[str, float]:
    """Warm times of calls that take turns, so that a machine whose speed drifts favours none."""
    for call in calls.values():
        once(call)
    rounds = [[warm(call, 0.3) for call in calls.values()] for _ in range(turns)]
    return dict(zip(calls, map(float, np.median(rounds, axis=0)), strict=True))


def first_and_warm(call: Callable[[], Any]) -> Timing:
    jax.clear_caches()
    first, result = once(call)
    return Timing(first, warm(call), result)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Where nothing has been traced or compiled yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×"


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
