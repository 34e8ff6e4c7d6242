"""Run an eager call's programs in short stages, so that it can report and be stopped."""

import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax

from jaxpareto._continuation.job import Job
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.work import Work
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.cache import shelf_for
from jaxpareto._runtime.devices import Devices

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
    progress: bool | None
    meanwhile: Callable[[], object]  # Work for the host, while the first program compiles.


class Runner:
    """Each program is `function(job, shared, part)`, with a part for each device."""

    def __init__(self, job: Job, run: Run, placement: str) -> None:
        devices, _, self._meanwhile = run
        self._job, self._devices = parts.place(job, devices), devices
        self.shelf, self._elapsed = shelf_for(self._job, devices, placement), 0.0
        self._awaits_fixed = job.settings.corrector.kkt.has_constants
        if self._awaits_fixed:  # Their shapes stand in for them while they compile.
            shapes = self.shelf.prepare("fixed", Job.take_constants, self._job)
            self._job = self._job._replace(constants=shapes)

    def effort(self, name: Hashable) -> float:
        """What a program's next stage should hold."""
        return self.shelf.paces.get(name, 1.0)

    def prepare(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, part: PyTree
    ) -> None:
        self.shelf.prepare(name, self._on_each(function), (self._job, shared), part)

    def run(
        self, name: Hashable, function: Callable[..., PyTree], shared: PyTree, part: PyTree,
        spent: Callable[[PyTree], float],
    ) -> PyTree:  # fmt: skip
        """`spent` reads the stage's effort from its result."""
        self.prepare(name, function, shared, part)
        self._meanwhile()
        if self._awaits_fixed:
            constants = self.shelf.program("fixed")(self._job._replace(constants=None))
            self._job = self._job._replace(constants=constants)
            self._awaits_fixed = False
        program, began = self.shelf.program(name), time.perf_counter()
        result = program((self._job, shared), part)
        # Unlike a copy to the host, this wait answers Ctrl-C.
        jax.tree.leaves(result)[0].block_until_ready()
        seconds = time.perf_counter() - began
        self._elapsed += seconds
        self.shelf.paces[name] = _next_effort(
            self.effort(name), spent(result), seconds, self._elapsed
        )
        return result

    def first_guess(self, weights: Values) -> tuple[Values, Work]:
        """Where the user's optimiser gets to from x0."""
        job = self._job._replace(constants=None)
        self.shelf.prepare("guess", Job.guess, job, weights)
        return jax.device_get(jax.block_until_ready(self.shelf.program("guess")(job, weights)))

    def _on_each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def solve_rows(shared: tuple[Job, PyTree], part: PyTree) -> PyTree:
            return function(*shared, part)

        return parts.on_each(solve_rows, self._devices)
