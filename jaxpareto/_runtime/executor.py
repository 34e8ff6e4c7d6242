"""Run an eager call's programs, and time them."""

import time
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxpareto._path import survey
from jaxpareto._path.settings import Work
from jaxpareto._placement.rows import Job
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.cache import shelf_for
from jaxpareto._runtime.devices import Devices
from jaxpareto._runtime.pace import next_effort


class Runner:
    """Each program is `function(job, shared, part)`, with a part for each device."""

    def __init__(self, job: Job, devices: Devices, placement: str) -> None:
        self._job, self._devices = parts.place(job, devices), devices
        self.shelf, self._elapsed = shelf_for(self._job, devices, placement), 0.0
        self._awaits_fixed = survey.has_fixed(job.problem, job.settings)
        if self._awaits_fixed:  # Their shapes stand in for them while they compile.
            shapes = self.shelf.prepare("fixed", survey.take_fixed, *self._job[:2])
            self._job = self._job._replace(fixed=shapes)

    def effort(self, name: Hashable) -> float:
        """What a program's next stage should hold."""
        return self.shelf.paces.get(name, 1.0)

    def prepare(self, name: Hashable, function: Callable[..., Any], shared: Any, part: Any) -> None:
        self.shelf.prepare(name, self._on_each(function), (self._job, shared), part)

    def run(
        self, name: Hashable, function: Callable[..., Any], shared: Any, part: Any,
        spent: Callable[[Any], float],
    ) -> Any:  # fmt: skip
        """`spent` reads the stage's effort from its result."""
        self.prepare(name, function, shared, part)
        if self._awaits_fixed:
            self._job = self._job._replace(fixed=self.shelf.program("fixed")(*self._job[:2]))
            self._awaits_fixed = False
        program, began = self.shelf.program(name), time.perf_counter()
        result = program((self._job, shared), part)
        # Unlike a copy to the host, this wait answers Ctrl-C.
        jax.tree.leaves(result)[0].block_until_ready()
        seconds = time.perf_counter() - began
        self._elapsed += seconds
        self.shelf.paces[name] = next_effort(
            self.effort(name), spent(result), seconds, self._elapsed
        )
        return result

    def first_guess(self, weights: Any) -> tuple[Any, Work]:
        """Where the user's optimiser gets to from x0."""
        job = self._job._replace(fixed=None)
        self.shelf.prepare("guess", Job.guess, job, weights)
        return jax.device_get(jax.block_until_ready(self.shelf.program("guess")(job, weights)))

    def _on_each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def solve_rows(shared: tuple[Job, Any], part: Any) -> Any:
            return function(*shared, part)

        return parts.on_each(solve_rows, self._devices)
