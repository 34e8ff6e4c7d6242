"""Run a call that asks for evenly spread `points`."""

from typing import Any

import numpy as np

from jaxpareto._entry import arguments
from jaxpareto._entry.assemble import assemble
from jaxpareto._entry.runner import Runner
from jaxpareto._entry.watch import watch
from jaxpareto._placement.devices import Devices
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.weights import Job
from jaxpareto._problem.layout import is_staged_out, is_traced
from jaxpareto._result.front import Front
from jaxpareto._result.status import Status

DEFAULT_POINTS = 100
MAX_POINTS = 10_000
# The number of solves is not known, so the bar nears its end ever more slowly.
_SOLVES_FOR_ENDS, _ALMOST = 20, 0.99
_ENDLESS = (
    "because that end lies at infinity. Add bounds or a constraint to choose the end yourself."
)
_DROWNED = (
    "The objectives have different minimisers, but their values there differ by rounding error "
    "only, so the front is one point. Subtract large constants from them{}."
)
_UNREACHED = (
    "because that objective's minimiser could not be reached ({}). Check that it has no jump or "
    "cusp there, or raise max_steps."
)


def spread_evenly(
    job: Job, points: Any, devices: Devices, progress: bool | None
) -> tuple[Front, list[str], list[np.ndarray]]:
    """The front, what the user should know of its extent, and places where solves got stuck."""
    problem = job.problem
    if is_traced((job, points)) or is_staged_out():
        raise ValueError(
            "points= chooses its points as it goes, so it cannot run under jit, vmap or grad. "
            "Use weights= there, for example weights=jaxpareto.simplex_grid(2, 100), or the "
            ".weights of a front traced beforehand."
        )
    count = arguments.check_count(
        DEFAULT_POINTS if points is None else points, "points", 1, MAX_POINTS
    )
    arguments.check_front_size(count, problem)
    finished: list[Found] = []
    stuck: list[np.ndarray] = []
    expected, solves = (len(problem.names) > 2) * count + count + _SOLVES_FOR_ENDS, 0

    def as_front(found: Found, piece: Any = None) -> Front:
        weights = found.weights.astype(solver.dtype)
        return assemble(problem, found.solutions(solver.dtype), weights, solver.work, piece)

    def salvage() -> Front | None:
        return as_front(finished[0].then(*finished[1:])).nondominated() if finished else None

    def tell(found: Found) -> None:
        nonlocal solves
        solves += len(found)
        finished.append(found.take(found.status == Status.CONVERGED))
        stuck.extend(found.x[found.status == Status.STALLED])
        show(_ALMOST * np.tanh(solves / expected))

    solver = Solver(job, devices, Runner(job, devices, "points"), tell)
    # SciPy's spatial module is slow to import, so that waits until the solver is compiling.
    from jaxpareto._placement.even.spread import spread

    with watch(progress, salvage) as show:
        result = spread(solver, count)
        show(1.0)
    notes = [
        f"The front was cut at {problem.names[index]!r} = {result.points.f[:, index].min():.6g}, "
        + (_ENDLESS if status == Status.UNBOUNDED else _UNREACHED.format(status.name))
        for index, status in result.cuts.items()
    ]
    if result.is_drowned:
        notes.append(_DROWNED.format(", or use float64" * (solver.dtype == np.float32)))
    if result.failures:
        notes.append(
            f"{result.failures:,} of {solves:,} solves failed, so parts of the front may be "
            "missing. The usual causes are a jump in a function, many local minima and too low a "
            "max_steps."
        )
    return as_front(result.points, result.piece), notes, stuck
