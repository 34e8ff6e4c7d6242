"""Run a call that gives `weights` or `targets`: whole if transformed, else in watched stages."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpareto._api.arguments import refuse_time_limit
from jaxpareto._api.assemble import assemble, void_invalid
from jaxpareto._api.report import Outcome
from jaxpareto._continuation.job import Job
from jaxpareto._continuation.progress import Progress, Route
from jaxpareto._continuation.step_control import FEW_ROWS
from jaxpareto._numerics.arrays import Values, is_staged_out, is_traced
from jaxpareto._numerics.work import Work
from jaxpareto._placement import rows as placement
from jaxpareto._placement.earlier import Earlier, baseline_for
from jaxpareto._result.front import Front
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.cache import Shelf, shelf_for
from jaxpareto._runtime.executor import Executor, Program, Run

# Rows are padded, so that a similar count of them needs no new program.
_HEADROOM, _LITTLE_HEADROOM = 2, 1.25
_LARGE_TABLE = 2**21  # A table of more numbers than this gets little, to spare memory.
_COARSE = 45  # Up to this count, the smaller program for few rows leaves enough.


def sweep_rows(
    thetas: Values, valid: Values, job: Job, earlier: Earlier | None, run: Run
) -> Outcome:
    """`valid` marks the rows that could not be checked and are sound, or is None."""
    job, baseline = (job, None) if earlier is None else _from_earlier(job, thetas, earlier)
    devices = run.devices
    whole = partial(placement.solve_whole, devices)
    given = (job, thetas, baseline)
    if is_traced(given) or is_staged_out():
        refuse_time_limit(run.watch.time_limit, "under jit, vmap or grad, which read no clock")
        rows, work = shelf_for(given, devices).traceable("whole", whole)(*given)
        return Outcome(assemble(job, *void_invalid(rows, thetas, valid), work), job.settings)
    if parts.spans_processes(devices):  # Processes would not agree on where to pause.
        placed = parts.place(given, devices)
        shelf = shelf_for(placed, devices)
        shelf.prepare("whole", whole, *placed)
        rows, work = shelf.program("whole")(*placed)
        return Outcome(assemble(job, rows, thetas, work), job.settings)

    order, sweep = placement.order_of(job, thetas), placement.choose_sweep(job)
    table = thetas if baseline is None else np.hstack([thetas, baseline])

    def as_front(state: Progress) -> Front:
        found = jax.tree.map(np.asarray, state.solutions), state.work
        rows, work = placement.collect(*found, order, len(thetas), devices)
        return assemble(job, rows, thetas, work)

    def finished(state: Progress) -> Front:
        marks = placement.collect(sweep.finished(state), state.work, order, len(thetas), devices)
        return as_front(state)[marks[0]]

    for state in _in_stages(job, table if order is None else table[order], run):
        run.watch.finished = partial(finished, state)
        run.watch.bar.share = parts.rejoin(sweep.finished(state), len(thetas), devices).mean()
    return Outcome(as_front(state), job.settings)


def _from_earlier(job: Job, thetas: Values, earlier: Earlier) -> tuple[Job, Values]:
    baseline, is_followed = baseline_for(earlier, job, thetas)
    if is_followed:
        return job._replace(settings=replace(job.settings, has_baseline=True)), baseline
    order = placement.order_of(job, thetas)
    start = baseline[0 if order is None else order[0], : len(job.problem.start)]
    return job._replace(problem=replace(job.problem, start=start)), None


def _in_stages(job: Job, thetas: np.ndarray, run: Run) -> Iterator[Progress]:
    """The record of the sweep after each stage, on the host. The last is whole."""
    devices = run.devices
    executor, rows = Executor(job, run, "weights"), parts.split(thetas, devices)
    room = _room(executor.shelf, rows.shape[-2], job.problem.layout.size)

    def begin(rows: np.ndarray) -> tuple[Route, Progress]:
        start = (
            executor.first_guess(rows[0, : len(job.problem.names)])
            if job.first_guess
            else (job.problem.start, Work.none())
        )
        return placement.begin(job, rows, room, *start)

    route, known = begin(rows) if devices is None else parts.stack(map(begin, rows))
    stages, (placed, state) = placement.stages(job, room), parts.place((route, known), devices)

    def program(name: str, limit: Values) -> Program:
        return (name, room), partial(placement.solve_rows, stages[name]), limit, (placed, state)

    for name, stage in stages.items():
        if stage.is_usual:
            executor.prepare(*program(name, placement.NO_LIMIT))
    while due := [name for name, stage in stages.items() if np.any(stage.is_due(route, known))]:
        # Devices that are ahead wait for the one that has done least.
        done, is_due = known.work.effort, stages[due[0]].is_due(route, known)
        limit = np.float32(
            np.min(done, where=is_due, initial=np.max(done)) + executor.effort((due[0], room))
        )
        limit = np.nextafter(limit, placement.NO_LIMIT)  # So that rounding cannot stop all work.
        state = executor.run(*program(due[0], limit), partial(_effort_since, done))
        known = _on_host(state)
        yield known


def _effort_since(done: Values, state: Progress) -> float:
    return float(np.max(Work._make(map(np.asarray, state.work)).effort - done))


def _on_host(state: Progress) -> Progress:
    """With all that decides the next stage on the host, where nothing compiles."""
    work, row, is_hard, notes = jax.tree.map(
        lambda a: np.asarray(a) if a.ndim == state.row.ndim else a,
        (state.work, state.row, state.is_hard, state.notes),
    )
    solutions = state.solutions._replace(status=np.asarray(state.solutions.status))
    return Progress(solutions, state.warm, work, row, is_hard, notes)


def _room(shelf: Shelf, rows: int, n: int) -> int:
    """How many rows to compile for."""
    is_large = max(rows, FEW_ROWS) * n > _LARGE_TABLE
    headroom = _LITTLE_HEADROOM if is_large else _HEADROOM
    room = FEW_ROWS if rows <= _COARSE and not is_large else math.ceil(rows * headroom)
    fitting = [known for known in shelf.rooms if rows <= known <= room * headroom]
    if not fitting:
        shelf.rooms.append(room)
    return min(fitting, default=room)
