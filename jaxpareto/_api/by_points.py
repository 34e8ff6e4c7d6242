"""Run a call that asks for evenly spread `points`, or for an `accuracy`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from jaxpareto._api import arguments, choices, notes
from jaxpareto._api.assemble import assemble_placed
from jaxpareto._api.report import Outcome
from jaxpareto._api.starts import check_starts
from jaxpareto._continuation.job import Job
from jaxpareto._numerics.arrays import Values, is_staged_out, is_traced
from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even import accurate
from jaxpareto._placement.even.points import Points
from jaxpareto._placement.even.solver import Solver
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front
from jaxpareto._result.status import Status
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.bar import Bar
from jaxpareto._runtime.executor import Executor, Run
from jaxpareto._search.sampler import Sampler

DEFAULT_POINTS = 100
# The number of solves is not known, so the bar nears its end ever more slowly.
_SOLVES_FOR_ENDS, _ALMOST = 20, 0.99


class _Meter:
    """Moves the bar, by the count of solves and by how far the search has come."""

    def __init__(self, bar: Bar, points: int, objectives: int) -> None:
        self._bar, self._solves, self._searched = bar, 0, 0.0
        self._expected = (objectives > 2) * points + points + _SOLVES_FOR_ENDS

    def add(self, found: Points) -> None:
        self._solves += int(found.is_usable.sum())
        self.tick(self._searched)

    def tick(self, searched: float) -> None:
        self._searched = searched
        done = self._solves / self._expected + searched
        self._bar.share = _ALMOST * math.tanh(done) * (self._solves > 0)


def check_points(points: Values, problem: Problem) -> int:
    count = DEFAULT_POINTS if points is None else points
    count = arguments.check_count(count, "points", 1, accurate.MOST_POINTS)
    arguments.check_front_size(count, problem)
    return count


def spread_evenly(
    points: Values, accuracy: Values, starts: Values, within: Values, log: Values, job: Job,
    earlier: Earlier | None, run: Run,
) -> Outcome:  # fmt: skip
    problem, devices, watch = job.problem, run.devices, run.watch
    if is_traced((job, points, accuracy, starts, within, earlier)) or is_staged_out():
        raise ValueError(
            f"{'points' if accuracy is None else 'accuracy'}= chooses its points as it goes, so it "
            "cannot run under jit, vmap or grad. "
            "Use weights= there, for example weights=jaxpareto.simplex_grid(2, 100), or the "
            ".weights of a front traced beforehand. targets= works too, and on concave fronts."
        )
    accuracy = arguments.check_accuracy(accuracy, problem)
    count = check_points(points, problem)
    axes, search = choices.check_axes(problem, within, log), check_starts(problem, starts)
    solved: list[Points] = []
    meter = _Meter(watch.bar, count, len(problem.names))

    def so_far() -> Front:
        found = Points.then(*solved)
        found = found.take((found.status == Status.CONVERGED) & axes.contains(found.f))
        return assemble_placed(job, best_of(found, count, axes), solver.work)

    def tell(found: Points) -> None:
        solved.append(found)
        watch.finished = so_far
        meter.add(found)

    def descend(weights: np.ndarray) -> np.ndarray:
        start, work = executor.first_guess(weights.astype(solver.dtype))
        solver.work = solver.work.add(work)
        return start

    if devices is None:  # Once, for the sampler and the solver.
        problem = replace(problem, constants=parts.place(problem.constants, None))
        job = job._replace(problem=problem)
    executor = Executor(job, run, "points")
    sampler = Sampler(parts.place(problem, None), executor.compile_soon) if search else None
    effort = search.effort if search else 1
    solver = Solver(job, executor, tell, effort)
    solver.prepare_to_finish()
    # SciPy's spatial module is slow to import, so that waits until the solver is compiling.
    from jaxpareto._placement.even.challenge import Challenge
    from jaxpareto._placement.even.spread import SKETCH, Request, best_of, spread
    from jaxpareto._search.scout import Scout

    challenge = None
    if search and sampler:
        challenge = Challenge(solver, Scout(problem, sampler, effort, meter.tick), *search)
        challenge.sends_rivals = earlier is None or starts is not None
    first = descend if job.first_guess else None
    request = Request(count, axes, earlier, first, effort, job.settings.tol is not None)
    if accuracy is not None:
        request = request._replace(points=SKETCH, refine=partial(accurate.meet, accuracy=accuracy))
    result = spread(solver, request, challenge)
    sentences = notes.on_extent(problem, result, search.extra if search else 0)
    front = replace(assemble_placed(job, result.placed, solver.work), _cuts=axes.cuts)
    if accuracy is not None and front.converged.any() and (gap := front.gap()) > accuracy:
        sentences.append(notes.inaccurate(problem, accuracy, gap, len(front)))
    stuck = [x for found in solved for x in found.x[found.status == Status.STALLED]]
    return Outcome(front, job.settings, sentences, stuck)
