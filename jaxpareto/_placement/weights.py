"""Solve the weighted sums of given weights: choose a sweep, and run it whole or in stages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._path import patches, skeleton, sweep
from jaxpareto._path.descent import descend
from jaxpareto._path.implicit import differentiable
from jaxpareto._path.progress import Progress, Route, Solutions
from jaxpareto._path.settings import Settings, counts
from jaxpareto._placement import devices as parts
from jaxpareto._placement.compiling import compiled
from jaxpareto._placement.devices import Devices
from jaxpareto._placement.order import route_through, visiting_order
from jaxpareto._placement.pace import NO_LIMIT, stages
from jaxpareto._problem.layout import is_traced
from jaxpareto._problem.problem import Problem

# With no more rows than this, nearly every one would be a node, so nothing is left to fill.
_FEW_ROWS = 40
FIRST_SOLVER_STEPS = 10_000


@dataclass(frozen=True)
class Plan:
    """What a sweep is compiled for, besides the problem."""

    sweep: ModuleType
    devices: Devices


def choose_plan(settings: Settings, shape: tuple[int, ...], devices: Devices) -> Plan:
    rows, objectives = shape[0] / len(devices or [None]), shape[1]
    chosen: ModuleType = sweep
    if settings.tuned and rows > _FEW_ROWS:
        chosen = patches if objectives > 2 and not settings.matrix_free else skeleton
    return Plan(chosen, devices)


class Job(NamedTuple):
    problem: Problem
    settings: Settings
    weights: Array  # In the caller's order.
    order: Array | None


def make_job(plan: Plan, problem: Problem, settings: Settings, weights: Any) -> Job:
    return Job(problem, settings, weights, visiting_order(weights, plan.sweep is patches))


@partial(jax.jit, static_argnums=0)
def solve_whole(plan: Plan, job: Job) -> tuple[Solutions, Array]:
    """The solutions in the caller's order, with their derivatives, and the counts of work done."""
    frozen = lax.stop_gradient(job)
    solutions, done = collect(plan, frozen, _without_pause(plan, frozen))
    matrix_free = job.settings.matrix_free
    return differentiable(weighted_sum, matrix_free, job.problem, job.weights, solutions), done


def solve_in_stages(plan: Plan, job: Job) -> Iterator[Progress]:
    """The record of the sweep after each stage. The last is whole."""
    job = parts.place(job, plan.devices)
    if parts.spans_processes(plan.devices):  # Processes would not agree on where to pause.
        return iter([compiled(_without_pause)(plan, job)])
    route, progress = compiled(_begin)(plan, job)
    resume: Callable[[Progress, Any], Progress] = partial(
        compiled(_resume), plan, job._replace(order=None), route
    )
    return stages(resume, progress, (plan.sweep, job.problem.program, job.weights.shape))


def collect(plan: Plan, job: Job, progress: Progress) -> tuple[Solutions, Array]:
    """Known rows are gathered on the host, where nothing compiles or waits for a busy device."""
    solutions, done = progress.solutions, progress.counts
    if not is_traced(solutions):
        solutions, done = jax.tree.map(np.asarray, (solutions, done))
    solutions = parts.rejoin(solutions, len(job.weights), plan.devices)
    done = done if plan.devices is None else done.sum(axis=0, dtype=done.dtype)
    if job.order is None:
        return solutions, done
    if not is_traced(solutions):
        stops = np.argsort(job.order)
        return jax.tree.map(lambda a: a[stops], solutions), done

    def reorder() -> Solutions:
        stops = jnp.zeros_like(rows).at[job.order].set(rows, unique_indices=True)
        return jax.tree.map(lambda a: a[stops], solutions)

    rows = jnp.arange(len(job.order), dtype=jnp.int32)
    return lax.cond(jnp.all(job.order == rows), lambda: solutions, reorder), done


def _on_each_part(plan: Plan, job: Job, function: Callable[..., Any]) -> Any:
    weights = job.weights if job.order is None else job.weights[job.order]
    on_each = parts.on_each(lambda shared, part: function(plan, *shared, part), plan.devices)
    return on_each((job.problem, job.settings), parts.split(weights, plan.devices))


def _begin_part(
    plan: Plan, problem: Problem, settings: Settings, weights: Array
) -> tuple[Route, Progress]:
    start, done = problem.start, counts()
    if settings.first_guess is not None:
        start, done = settings.first_guess(problem, settings.tol, weights[0])
    route = route_through(weights, start, plan.sweep is patches)
    progress = plan.sweep.begin(weighted_sum(problem), settings, route)
    return route, progress._replace(counts=done)


def _begin(plan: Plan, job: Job) -> tuple[Route, Progress]:
    return _on_each_part(plan, job, _begin_part)


def _without_pause(plan: Plan, job: Job) -> Progress:
    """Devices exchange their results once, at the end."""

    def solve(plan: Plan, problem: Problem, settings: Settings, weights: Array) -> Progress:
        begun = _begin_part(plan, problem, settings, weights)
        progress = plan.sweep.resume(weighted_sum(problem), settings, *begun, NO_LIMIT)
        return progress._replace(anchor=None, notes=None)

    return _on_each_part(plan, job, solve)


def _resume(plan: Plan, job: Job, route: Route, progress: Progress, limit: Any) -> Progress:
    def resume(shared: tuple[Problem, Settings, Array], part: tuple[Route, Progress]) -> Progress:
        problem, settings, limit = shared
        return plan.sweep.resume(weighted_sum(problem), settings, *part, limit)

    return parts.on_each(resume, plan.devices)(
        (job.problem, job.settings, limit), (route, progress)
    )


def first_guess(optimizer: Any, problem: Problem, tol: Any, weights: Array) -> tuple[Array, Array]:
    """As far as the user's optimiser gets from x0."""
    descent = descend(
        weighted_sum(problem), optimizer, problem.layout, weights, problem.start, tol,
        FIRST_SOLVER_STEPS, keep_best=True,
    )  # fmt: skip
    return descent.x, counts(gradients=descent.gradients)
