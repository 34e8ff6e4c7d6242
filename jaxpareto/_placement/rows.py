"""Solve given rows θ of weights or targets: choose a sweep, and put its stages together.

A row may carry its baseline after θ.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._formulation.targets import as_weights, under_targets
from jaxpareto._formulation.weighted_sum import weighted_sum
from jaxpareto._jaxpr.hoisting import Outside
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._path import survey
from jaxpareto._path.family import Family, Fixed
from jaxpareto._path.settings import Settings, Work
from jaxpareto._path.sweeps import direct
from jaxpareto._path.sweeps.patches import Patches
from jaxpareto._path.sweeps.progress import Progress, Route, Solutions, Stage
from jaxpareto._path.sweeps.rows import EachRow
from jaxpareto._path.sweeps.skeleton import Skeleton
from jaxpareto._placement.order import route_through, visiting_order
from jaxpareto._problem.problem import Problem
from jaxpareto._rescue.corrector import rescue
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.devices import Devices
from jaxpareto._sensitivity.implicit import differentiable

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

    def guess(self, theta: Array) -> tuple[Array, Work]:
        if self.first_guess is None:
            return self.problem.start, Work.none()
        family = formulate(self.problem).at(theta)
        return self.first_guess(family.problem, self.settings.tol, family.blend(theta, theta)[1])


def formulate(problem: Problem, fixed: Fixed | None = None) -> Family:
    return (under_targets if problem.limited else weighted_sum)(problem, fixed)


def choose_sweep(job: Job) -> type[EachRow]:
    if not job.settings.tuned:
        return EachRow
    if direct.applies(job.problem, job.settings):
        return direct.AllAtOnce
    can_lend = job.settings.is_dense and not (job.problem.kinks or job.problem.limited)
    return Patches if len(job.problem.names) > 2 and can_lend else Skeleton


def stages(job: Job, rows: int) -> dict[str, Stage]:
    """The rescue comes last, and is due only when the plain path hands back a row."""
    sweep = choose_sweep(job)
    return sweep.stages(job.problem, job.settings, rows) | {"rescue": sweep.visits(rescue)}


def order_of(job: Job, thetas: Any) -> Any:
    """The row to visit at each stop, or None for the caller's order."""
    sweep, xp = choose_sweep(job), jnp if is_traced(thetas) else np
    if not job.problem.limited:
        return None if sweep is direct.AllAtOnce else visiting_order(thetas, sweep is Patches)
    if len(job.problem.limited) > 1:
        return visiting_order(as_weights(thetas, xp), False)
    # From loose to tight, so that the target pushes x past where the other objective would rest.
    return xp.argsort(-thetas[:, job.problem.limited[0]], stable=True).astype(np.int32)


def begin(job: Job, rows: Any, room: int, start: Any, work: Work) -> tuple[Route, Progress]:
    """For one device's rows, padded to `room`. Known arrays stay on the host."""
    sweep, xp, m = choose_sweep(job), jnp if is_traced((job, rows)) else np, len(job.problem.names)
    route = Route(rows, np.int32(len(rows)))
    if job.settings.has_baseline:
        route = route._replace(thetas=rows[:, :m], baseline=rows[:, m:])
        start = rows[0, m : m + len(start)]
    weights = as_weights(route.thetas, xp) if job.problem.limited else route.thetas
    route = route_through(route, weights, room, sweep is Skeleton, sweep is Patches, xp)
    state = sweep.begin(formulate(job.problem), job.settings, route, start, xp)
    return route, state._replace(work=work.plus(hessians=job.fixed_work.hessians))


def run_stage(stage: Stage, job: Job, limit: Any, part: tuple[Route, Progress]) -> Progress:
    family = replace(formulate(job.problem, job.fixed), outside=Outside.here(job.problem.constants))
    return stage.run(family, job.settings, *part, limit)


def solve_whole(devices: Devices, job: Job, thetas: Array, baseline: Any) -> tuple[Solutions, Work]:
    """The solutions in the caller's order, with their derivatives, in one program."""
    frozen, rows = lax.stop_gradient((job, thetas))
    if survey.has_fixed(job.problem, job.settings):
        frozen = frozen._replace(fixed=survey.take_fixed(frozen.problem, frozen.settings))
    order = order_of(job, rows)
    rows = rows if baseline is None else jnp.hstack([rows, lax.stop_gradient(baseline)])
    ordered = parts.split(rows if order is None else rows[order], devices)
    solutions, work = parts.on_each(_solve_part, devices)(frozen, ordered)
    solutions, work = collect(solutions, work, order, len(thetas), devices)
    return differentiable(formulate, job.settings.algebra, job.problem, thetas, solutions), work


def _solve_part(job: Job, rows: Array) -> tuple[Solutions, Work]:
    start = job.guess(rows[0, : len(job.problem.names)])
    route, state = begin(job, rows, len(rows), *start)
    listed = stages(job, len(rows))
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
        lambda: finish(state._replace(anchor=begin(job, rows, len(rows), *start)[1].anchor)),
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
