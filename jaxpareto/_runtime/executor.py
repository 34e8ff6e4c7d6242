"""Run an eager call's programs in short stages, so that it can report and be stopped."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxpareto._continuation.job import Job
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.work import Work
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.cache import compile_soon, shelf_for
from jaxpareto._runtime.devices import Devices
from jaxpareto._runtime.watch import Watch

_STAGE_SECONDS = 0.5  # Short enough for a bar to move and for Ctrl-C to feel prompt.
# Each stage allocates its memory anew, which a large problem feels, so long runs pause less.
_LONGEST_STAGE_SECONDS = 2.0
_MOST_GROWTH = 30  # A short stage is mostly overhead, so its speed says little of a long one's.


def _next_effort(planned: float, spent: float, seconds: float, elapsed: float) -> float:
    """For the next stage, after one that took `seconds`, and a run of `elapsed` so far."""
    wanted = min(max(elapsed / 2, _STAGE_SECONDS), _LONGEST_STAGE_SECONDS)
    # A stage that ended early and soon is no reason to shorten the next.
    least = planned if spent < planned and seconds < wanted else 1.0
    return max(spent * min(wanted / seconds, _MOST_GROWTH), least)


# A program's name, its function, what all devices share, and each one's part.
Program = tuple[Hashable, Callable[..., PyTree], PyTree, PyTree]


class Run(NamedTuple):
    """How an eager call is to run."""

    devices: Devices
    watch: Watch
    meanwhile: Callable[[], object]  # Work for the host, while the first program compiles.


class Executor:
    """Each program is `function(job, shared, part)`, with a part for each device.

    Once the time is up, it raises `OutOfTimeError` in place of beginning anything.
    """

    def __init__(self, job: Job, run: Run, placement: str) -> None:
        devices, self._watch, self._meanwhile = run
        self._watch.bar.open()
        self._job, self._devices = parts.place(job, devices), devices
        self.shelf, self._elapsed = shelf_for(self._job, devices, placement), 0.0
        self._awaits_fixed = job.settings.corrector.kkt.has_constants
        if self._awaits_fixed:  # Their shapes stand in for them while they compile.
            shapes = self._prepare("fixed", Job.take_constants, self._job)
            self._job = self._job._replace(constants=shapes)

    def effort(self, name: Hashable) -> float:
        """What a program's next stage should hold, so that it also ends in time."""
        share = min(self._watch.seconds_left / _LONGEST_STAGE_SECONDS, 1)
        return max(share * self._pace(name), 1)

    def prepare(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, part: PyTree
    ) -> None:
        self._prepare(name, self._on_each(function), (self._job, shared), part)

    def run(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, part: PyTree,
        spent: Callable[[PyTree], float],
    ) -> PyTree:  # fmt: skip
        """`spent` reads the stage's effort from its result."""
        self.prepare(name, function, shared, part)
        with self._watch.compiling():
            self._meanwhile()
        if self._awaits_fixed:
            constants = self._program("fixed")(self._job._replace(constants=None))
            self._job = self._job._replace(constants=constants)
            self._awaits_fixed = False
        program, began = self._program(name), time.perf_counter()
        result = program((self._job, shared), part)
        # Unlike a copy to the host, this wait answers Ctrl-C.
        jax.tree.leaves(result)[0].block_until_ready()
        seconds = time.perf_counter() - began
        self._elapsed += seconds
        self.shelf.paces[name] = _next_effort(
            self._pace(name), spent(result), seconds, self._elapsed
        )
        return result

    # For programs whose part is a table with room for some rows, and the count of those in use.

    @property
    def lanes(self) -> int:
        return len(self._devices or [None])

    def rows_in_stage(self, name: Hashable, room: int) -> int:
        """Processes would not agree on timings, so they always fill their room."""
        pace = room if parts.spans_processes(self._devices) else self.effort(name)
        return int(min(pace, room)) * self.lanes

    def prepare_rows(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, room: int, width: int
    ) -> None:
        self.prepare(name, function, shared, self._deal(np.zeros((0, width)), room))

    def run_rows(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, room: int,
        rows: np.ndarray,
    ) -> tuple[np.ndarray, Work]:  # fmt: skip
        """The table that it makes of the `rows`, and the work of all devices."""
        each = -(-len(rows) // self.lanes)
        table, work = self.run(name, function, shared, self._deal(rows, room), lambda _: each)
        table = np.asarray(table)
        table = table if self._devices is None else np.concatenate(table.swapaxes(0, 1))
        return table[: len(rows)].astype(np.float64), Work._make(np.asarray(a).sum() for a in work)

    def _deal(self, rows: np.ndarray, room: int) -> tuple[np.ndarray, Values]:
        """In turn, so that each device gets some of the hard ones."""
        lanes = self.lanes
        dealt = np.zeros((room, lanes, rows.shape[1]), self._job.problem.start.dtype)
        dealt.reshape(room * lanes, -1)[: len(rows)] = rows
        counts = (len(rows) - 1 - np.arange(lanes, dtype=np.int32)) // lanes + 1
        return (dealt[:, 0], counts[0]) if self._devices is None else (dealt.swapaxes(0, 1), counts)

    def first_guess(self, weights: Values) -> tuple[Values, Work]:
        """Where the user's optimiser gets to from x0."""
        job = self._job._replace(constants=None)
        self._prepare("guess", Job.guess, job, weights)
        return jax.device_get(jax.block_until_ready(self._program("guess")(job, weights)))

    def compile_soon(
        self, function: Callable[..., PyTree], *args: PyTree
    ) -> Callable[[], Callable[..., PyTree]]:
        """Start on a program that is not the job's. Returns a way to wait for it."""
        with self._watch.compiling():
            return partial(self._watch.wait, compile_soon(function, *args))

    def _pace(self, name: Hashable) -> float:
        return self.shelf.paces.get(name, 1.0)

    def _prepare(self, name: Hashable, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        self._watch.check()
        with self._watch.compiling():
            return self.shelf.prepare(name, function, *args)

    def _program(self, name: Hashable) -> Callable[..., PyTree]:
        return self._watch.wait(partial(self.shelf.program, name))

    def _on_each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def run(shared: tuple[Job, PyTree], part: PyTree) -> PyTree:
            return function(*shared, part)

        run.__name__ = getattr(function, "func", function).__name__  # For JAX's logs and profiles.
        return parts.on_each(run, self._devices)
