"""Solve the weighted sums of given weights: choose a sweep, and put its stages together."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._derivatives.implicit import differentiable
from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._path import survey
from jaxpareto._path.family import Fixed
from jaxpareto._path.settings import Settings, Work
from jaxpareto._path.sweeps import direct
from jaxpareto._path.sweeps.patches import Patches
from jaxpareto._path.sweeps.progress import Progress, Route, Solutions, Stage
from jaxpareto._path.sweeps.rows import EachRow
from jaxpareto._path.sweeps.skeleton import Skeleton
from jaxpareto._placement import devices as parts
from jaxpareto._placement.devices import Devices
from jaxpareto._placement.order import route_through, visiting_order
from jaxpareto._problem.hoisting import Outside
from jaxpareto._problem.layout import is_traced
from jaxpareto._problem.problem import Problem
from jaxpareto._rescue.corrector import rescue

NO_LIMIT = np.float32(np.inf)


class Job(NamedTuple):
    problem: Problem
    settings: Settings
    first_guess: Any  # Weights -> where the user's optimiser gets to, and its work. Or None.
    fixed: Fixed | None = None

    @property
    def fixed_work(self) -> Work:
        """Constant Hessians count once."""
        return Work.none().plus(hessians=~survey.varying(self.problem, self.settings).all())

    def guess(self, weights: Array) -> tuple[Array, Work]:
        if self.first_guess is None:
            return self.problem.start, Work.none()
        return self.first_guess(self.problem, self.settings.tol, weights)


def choose_sweep(job: Job) -> type[EachRow]:
    if not job.settings.tuned:
        return EachRow
    if direct.applies(job.problem, job.settings):
        return direct.AllAtOnce
    can_lend = job.settings.is_dense and not job.problem.kinks
    return Patches if len(job.problem.names) > 2 and can_lend else Skeleton


def stages(job: Job, rows: int) -> dict[str, Stage]:
    """The rescue comes last, and is due only when the plain path hands back a row."""
    sweep = choose_sweep(job)
    return sweep.stages(job.problem, rows) | {"rescue": sweep.visits(rescue)}


def order_of(job: Job, weights: Any) -> Any:
    """The row to visit at each stop, or None for the caller's order."""
    sweep = choose_sweep(job)
    return None if sweep is direct.AllAtOnce else visiting_order(weights, sweep is Patches)


def begin(job: Job, weights: Any, room: int, start: Any, work: Work) -> tuple[Route, Progress]:
    """For one device's rows, padded to `room`. Known arrays stay on the host."""
    sweep, xp = choose_sweep(job), jnp if is_traced((job, weights)) else np
    route = route_through(weights, room, sweep is Skeleton, sweep is Patches, xp)
    state = sweep.begin(weighted_sum(job.problem), job.settings, route, start, xp)
    return route, state._replace(work=work.plus(hessians=job.fixed_work.hessians))


def run_stage(stage: Stage, job: Job, limit: Any, part: tuple[Route, Progress]) -> Progress:
    family = replace(
        weighted_sum(job.problem, job.fixed), outside=Outside.here(job.problem.constants)
    )
    return stage.run(family, job.settings, *part, limit)


def solve_whole(devices: Devices, job: Job, weights: Array) -> tuple[Solutions, Work]:
    """The solutions in the caller's order, with their derivatives, in one program."""
    frozen, thetas = lax.stop_gradient((job, weights))
    if survey.has_fixed(job.problem, job.settings):
        frozen = frozen._replace(fixed=survey.take_fixed(frozen.problem, frozen.settings))
    order = order_of(job, thetas)
    ordered = parts.split(thetas if order is None else thetas[order], devices)
    solutions, work = parts.on_each(_solve_part, devices)(frozen, ordered)
    solutions, work = collect(solutions, work, order, len(weights), devices)
    return differentiable(weighted_sum, job.settings.algebra, job.problem, weights, solutions), work


def _solve_part(job: Job, weights: Array) -> tuple[Solutions, Work]:
    start = job.guess(weights[0])
    route, state = begin(job, weights, len(weights), *start)
    listed = stages(job, len(weights))
    opening = listed.pop("open", None)
    listed["follow"] = listed.pop("rescue")._replace(is_due=choose_sweep(job).has_row)  # Does both.

    def run(state: Progress, stage: Stage) -> Progress:
        return run_stage(stage, job, NO_LIMIT, (route, state))

    def is_due(state: Progress) -> Array:
        return reduce(jnp.logical_or, (stage.is_due(route, state) for stage in listed.values()))

    def finish(state: Progress) -> tuple[Solutions, Work]:
        state = lax.while_loop(is_due, partial(reduce, run, list(listed.values())), state)
        return state.solutions, state.work

    if opening is None:
        return finish(state)
    # On a tiny problem, even to set up a loop of no turns would take longer than the rest.
    state = run(state, opening)
    return lax.cond(
        is_due(state),
        lambda: finish(state._replace(anchor=begin(job, weights, len(weights), *start)[1].anchor)),
        lambda: (state.solutions, state.work),
    )


def collect(
    solutions: Any, work: Work, order: Any, count: int, devices: Devices
) -> tuple[Any, Work]:
    """Rows in the caller's order, from the parts that the devices hold."""
    solutions = parts.rejoin(solutions, count, devices)
    work = work if devices is None else Work._make(a.sum(dtype=a.dtype) for a in work)
    if order is None:
        return solutions, work
    if not is_traced(solutions):
        stops = np.argsort(order)
        return jax.tree.map(lambda a: a[stops], solutions), work

    def reorder() -> Solutions:
        stops = jnp.zeros_like(rows).at[order].set(rows, unique_indices=True)
        return jax.tree.map(lambda a: a[stops], solutions)

    rows = jnp.arange(count, dtype=jnp.int32)
    return lax.cond(jnp.all(order == rows), lambda: solutions, reorder), work
