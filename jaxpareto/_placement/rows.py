"""Solve given rows θ of weights or targets: choose a sweep, and put its stages together.

A row may carry its baseline after θ.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation import all_at_once
from jaxpareto._continuation.chord import Chord
from jaxpareto._continuation.each_row import EachRow
from jaxpareto._continuation.job import Job
from jaxpareto._continuation.progress import Progress, Route, Stage
from jaxpareto._continuation.step_control import StepControl
from jaxpareto._corrector.interface import Solutions
from jaxpareto._corrector.safeguards import RESCUE
from jaxpareto._numerics.arrays import PyTree, Values, is_traced, namespace
from jaxpareto._numerics.work import Work
from jaxpareto._placement.order import route_through, visiting_order
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.devices import Devices
from jaxpareto._sensitivity.implicit import differentiable

NO_LIMIT = np.float32(np.inf)


def choose_sweep(job: Job) -> type[EachRow]:
    settings = job.settings
    if not settings.tuned:
        return EachRow
    if all_at_once.applies(job):
        return all_at_once.AllAtOnce
    # Chord steps need constraints that stay where they are.
    can_lend = settings.corrector.lends_factor and not settings.scalarisation.limited
    return Chord if len(job.problem.names) > 2 and can_lend else StepControl


def stages(job: Job, rows: int) -> dict[str, Stage]:
    """The rescue comes last, and is due only when the plain path hands back a row."""
    sweep = choose_sweep(job)
    return sweep.stages(job, rows) | {"rescue": sweep.visits(RESCUE)}


def order_of(job: Job, thetas: Values) -> Values | None:
    """The row to visit at each stop, or None for the caller's order."""
    sweep, scalarisation = choose_sweep(job), job.settings.scalarisation
    if (order := scalarisation.order(thetas)) is not None or sweep is all_at_once.AllAtOnce:
        return order
    return visiting_order(scalarisation.as_weights(thetas), sweep is Chord)


def begin(job: Job, rows: Values, room: int, start: Values, work: Work) -> tuple[Route, Progress]:
    """For one device's rows, padded to `room`. Known arrays stay on the host."""
    sweep, xp, m = choose_sweep(job), namespace((job, rows)), len(job.problem.names)
    route = Route(rows, np.int32(len(rows)))
    if job.settings.has_baseline:
        route = route._replace(thetas=rows[:, :m], baseline=rows[:, m:])
        start = rows[0, m : m + len(start)]
    weights = job.settings.scalarisation.as_weights(route.thetas)
    route = route_through(route, weights, room, sweep is StepControl, sweep is Chord, xp)
    state = sweep.begin(job.family, job.settings, route, start, xp)
    return route, state._replace(work=work.plus(hessians=job.constant_work.hessians))


def solve_rows(stage: Stage, job: Job, limit: Values, part: tuple[Route, Progress]) -> Progress:
    return stage.run(job.prepared(), job.settings, *part, limit)


def solve_whole(
    devices: Devices, job: Job, thetas: Array, baseline: Array | None
) -> tuple[Solutions, Work]:
    """The solutions in the caller's order, with their derivatives, in one program."""
    (frozen, rows), settings = lax.stop_gradient((job, thetas)), job.settings
    if settings.corrector.kkt.has_constants:
        frozen = frozen._replace(constants=frozen.take_constants())
    order = order_of(job, rows)
    rows = rows if baseline is None else jnp.hstack([rows, lax.stop_gradient(baseline)])
    ordered = parts.split(rows if order is None else rows[order], devices)
    solutions, work = parts.on_each(_solve_part, devices)(frozen, ordered)
    solutions, work = collect(solutions, work, order, len(thetas), devices)
    method = settings.scalarisation, settings.corrector
    return differentiable(*method, job.problem, thetas, solutions), work


def _solve_part(job: Job, rows: Array) -> tuple[Solutions, Work]:
    start = job.guess(rows[0, : len(job.problem.names)])
    route, state = begin(job, rows, len(rows), *start)
    listed = stages(job, len(rows))
    opening = listed.pop("open", None)
    listed["follow"] = listed.pop("rescue")._replace(is_due=choose_sweep(job).has_row)  # Does both.

    def run(state: Progress, stage: Stage) -> Progress:
        return solve_rows(stage, job, NO_LIMIT, (route, state))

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
        lambda: finish(state._replace(warm=begin(job, rows, len(rows), *start)[1].warm)),
        lambda: (state.solutions, state.work),
    )


def collect(
    solutions: PyTree, work: Work, order: Values | None, count: int, devices: Devices
) -> tuple[PyTree, Work]:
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
