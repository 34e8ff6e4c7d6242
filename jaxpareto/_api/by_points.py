"""Run a call that asks for evenly spread `points`."""

from dataclasses import replace

import numpy as np

from jaxpareto._api import arguments, choices, notes
from jaxpareto._api.assemble import assemble
from jaxpareto._api.report import Outcome
from jaxpareto._api.starts import check_starts
from jaxpareto._continuation.job import Job
from jaxpareto._numerics.arrays import Values, is_staged_out, is_traced
from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver
from jaxpareto._result.front import Front
from jaxpareto._result.status import Status
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.executor import Executor, Run
from jaxpareto._search.sampler import Sampler

DEFAULT_POINTS = 100
MAX_POINTS = 10_000
# The number of solves is not known, so the bar nears its end ever more slowly.
_SOLVES_FOR_ENDS, _ALMOST = 20, 0.99


def spread_evenly(
    points: Values, starts: Values, within: Values, log: Values, job: Job, earlier: Earlier | None,
    run: Run,
) -> Outcome:  # fmt: skip
    problem, devices, watch = job.problem, run.devices, run.watch
    if is_traced((job, points, starts, within, earlier)) or is_staged_out():
        raise ValueError(
            "points= chooses its points as it goes, so it cannot run under jit, vmap or grad. "
            "Use weights= there, for example weights=jaxpareto.simplex_grid(2, 100), or the "
            ".weights of a front traced beforehand. targets= works too, and on concave fronts."
        )
    count = arguments.check_count(
        DEFAULT_POINTS if points is None else points, "points", 1, MAX_POINTS
    )
    arguments.check_front_size(count, problem)
    axes, search = choices.check_axes(problem, within, log), check_starts(problem, starts)
    finished: list[Found] = []
    stuck: list[np.ndarray] = []
    expected = (len(problem.names) > 2) * count + count + _SOLVES_FOR_ENDS
    solves, converged, searched = 0, 0, 0.0

    def as_front(found: Found, piece: Values = None) -> Front:
        weights = found.weights.astype(solver.dtype)
        return assemble(job, found.solutions(solver.dtype), weights, solver.work, piece)

    def so_far() -> Front:
        return as_front(best_of(finished[0].then(*finished[1:]), count, axes))

    def tell(found: Found) -> None:
        nonlocal solves, converged
        stuck.extend(found.x[found.status == Status.STALLED])
        finished.append(found.take((found.status == Status.CONVERGED) & axes.contains(found.f)))
        solves, converged = solves + len(found), converged + len(finished[-1])
        watch.finished = so_far
        tick(searched)

    def tick(share: float) -> None:
        nonlocal searched
        searched = share
        watch.bar.share = _ALMOST * np.tanh(solves / expected + searched) * (converged > 0)

    if devices is None:  # Once, for the sampler and the solver.
        problem = replace(problem, constants=parts.place(problem.constants, None))
        job = job._replace(problem=problem)
    executor = Executor(job, run, "points")
    sampler = Sampler(parts.place(problem, None), executor.compile_soon) if search else None
    solver = Solver(job, devices, executor, tell, search.effort if search else 1)
    # SciPy's spatial module is slow to import, so that waits until the solver is compiling.
    from jaxpareto._placement.even.contest import Contest
    from jaxpareto._placement.even.decades import NotPositiveError
    from jaxpareto._placement.even.spread import best_of, spread
    from jaxpareto._placement.even.window import EmptyWindowError
    from jaxpareto._search.scout import Scout

    contest = None
    if search and sampler:
        contest = Contest(solver, Scout(problem, sampler, search.effort, tick), *search)
        contest.sends_rivals = earlier is None or starts is not None
    try:
        result = spread(solver, count, axes, contest, earlier)
    except NotPositiveError as fault:
        raise ValueError(notes.not_positive(problem, *fault.args)) from None
    except EmptyWindowError as fault:
        raise ValueError(notes.empty_window(problem, *fault.args)) from None
    sentences = notes.on_extent(problem, result, solves, search.extra if search else 0)
    return Outcome(as_front(result.points, result.piece), job.settings, sentences, stuck)
