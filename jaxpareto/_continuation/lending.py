"""The chord method for `points=`: finish a batch of aims with the factors of their neighbours.

A point on or beside the front lends the linear map from an aim's errors to its Newton step. Steps
with the mean of two such maps cost a gradient each, and no Hessian. The weights are unknowns here,
beside x and y.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.chord import (
    MOST_SETBACKS,
    MOST_STEPS,
    SETBACK,
    has_lost_seed,
    seed_error,
)
from jaxpareto._continuation.job import Job
from jaxpareto._continuation.progress import PENDING, checked_row
from jaxpareto._corrector.allowance import Allowance, excess
from jaxpareto._corrector.errors import ratio
from jaxpareto._corrector.interface import Result
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import WORST, promised_accuracy
from jaxpareto._numerics.table import Columns, Table, columns_of, width_of
from jaxpareto._numerics.vectors import finite, largest, totals
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Subproblem
from jaxpareto._scalarisation.weighted_sum import WeightedSum

LENDERS = 2  # For each aim. The errors of two maps from opposite sides nearly cancel.
_LARGEST = 200  # Unknowns. A larger map takes longer to copy than its Hessian does to compute.
_ACCELERATION = -3.0, 0.75  # Curvature may differ from the lenders' by a factor of 4 either way.
_NEAR = 0.05  # A point whose Newton step is within this share of x has the curvature of the front.
_LEAST_SHARE = 0.2  # Of a miss, that a lender removes. With less it is at a corner, and cannot.
_STEERED = 4  # Steps that also steer to the target. Any point of the front that near will do.


def lender_columns(job: Job) -> Columns:
    """Empty where no factor can be lent. `gradient` and `slack` are an `Allowance`."""
    problem, corrector = job.problem, job.settings.corrector
    m, n, k = len(problem.names), len(problem.start), problem.constraint_count
    if not (job.settings.tuned and corrector.lends_factor and n + k + m <= _LARGEST):
        return {}
    return columns_of(
        is_fit=None, rounding=None, weights=m, gradient=n, slack=k, ineq=problem.inequalities,
        seed=n, step=(n + k + m) ** 2,
    )  # fmt: skip


def lend(job: Job, subproblem: Subproblem, result: Result, rounding: Array) -> list[Array]:
    """The row of `lender_columns`. `rounding` is that of the inequalities."""
    kkt, last = job.settings.corrector.kkt, result.last
    point, model, working = last.point, last.linearisation.model, last.linearisation.step.working
    working = working._replace(factor=kkt.for_batches(working.factor))
    n, k, (allowed, slack) = len(point.x), len(point.y), last.allowance(None)
    # A sharp aim is stiff, and would excuse weights that leave the gradients out of balance.
    terms = largest(model.force * model.size) / model.size
    allowed = jnp.minimum(allowed, promised_accuracy(allowed.dtype) * terms + model.rounding)
    shifts = subproblem.scalarisation.weights_by_values(point.weights)

    def step(errors: Values) -> Array:
        """From the gradient, the constraints and the miss, to the changes of x, y and weights."""
        pushed = shifts @ errors[n + k :]
        found = kkt.solve_on(model, working, errors[:n] + pushed @ model.gradients, errors[n:][:k])
        return jnp.hstack(
            [found.move, found.change, pushed + shifts @ (model.gradients @ found.move)]
        )

    steps = jax.vmap(step)(np.eye(n + k + len(point.f), dtype=point.x.dtype))
    # A soft aim removes only this share of a miss, so its steering is scaled up.
    share = jnp.sum(steps[n + k :, :n] * model.gradients) / (1 - len(point.f))
    steps /= jnp.where(np.arange(len(steps)) < n + k, 1, jnp.clip(share, _LEAST_SHARE, 1))[:, None]
    errors = last.estimate.errors
    is_fit = (errors.curvature > 0) & (errors.step <= _NEAR) & (errors.rounding <= WORST)
    seed = seed_error(last.linearisation)
    return [is_fit, errors.rounding, point.weights, allowed, slack, rounding, seed, steps.ravel()]


class _Lane(NamedTuple):
    values: Array  # x, y and the weights, end to end.
    plain: Array  # The same without acceleration.
    left: Array  # Of the gradient before that step, in allowances.
    best: Array  # As a row of the result.
    least_error: Array
    setbacks: Array


def finish_aims(
    layouts: tuple[Columns, Columns], job: Job, _: None, part: tuple[Array, Array]
) -> tuple[Array, Work]:
    """Each row holds an aim, its lenders' shares, and their rows.

    A point that does not converge comes back `PENDING`, as near as it came.
    """
    (rows, count), (given, wanted), lent = part, layouts, lender_columns(job)
    family, tol = replace(job.family, scalarisation=WeightedSum()), job.settings.tol
    n, k, split = len(job.problem.start), family.constraint_count, width_of(given)

    def step(steps: Array, lane: _Lane, row: Array) -> _Lane:
        aim, shares = Table(row[:split], given), row[split : split + LENDERS]
        lenders = Table(row[split + LENDERS :].reshape(LENDERS, -1), lent)
        weights = jnp.maximum(lane.values[n + k :], 0)
        total = jnp.sum(weights)
        x, y = family.project(lane.values[:n]), family.project_multipliers(lane.values[n : n + k])
        subproblem = family.at(weights / total)
        point = subproblem.evaluate(x, y / total)

        # Each lender's weights have a scale of their own.
        scales = (lenders.weights @ aim.scale / (point.weights @ aim.scale))[:, None]
        # An objective that has lost weight has taken its curvature along.
        kept = jnp.fmin(scales * point.weights[None] / lenders.weights, 1).min(axis=1).max()
        allowed = kept * jnp.min(lenders.gradient / scales, axis=0)
        allowance = Allowance(allowed, jnp.min(lenders.slack, axis=0))
        error = excess(subproblem, point, allowance, tol)
        found = checked_row(subproblem, point, allowance, tol, jnp.max(lenders.rounding))._asdict()
        found |= {"weights": point.weights, "ineq": point.constraints[family.equalities :]}
        found["ineq"] += jnp.max(lenders.ineq, axis=0)
        is_tried = (steps > 0) & (kept > 0) & ~has_lost_seed(family, point, allowance)
        found["status"] = jnp.where(is_tried, found["status"], PENDING)
        line = jnp.hstack([jnp.asarray(found.get(name, 0), x.dtype) for name in wanted])

        miss = jnp.where(steps < _STEERED, point.f - aim.target, 0)
        errors = jnp.hstack([point.gradient, point.constraints, miss])[None]
        place = np.arange(errors.size)[None]
        maps = lenders.step.reshape(LENDERS, errors.size, errors.size)
        moves = jnp.sum((errors * jnp.where(place < n, scales, 1))[:, :, None] * maps, axis=1)
        values = jnp.hstack([x, point.y, point.weights])
        values += shares @ (moves / jnp.where(place < n, 1, scales))
        # Anderson's acceleration, of depth one: the secant rule, where the map has stayed the same.
        left = ratio(subproblem.free_gradient(point), allowance.gradient)
        overlap, change = totals([left * (turn := left - lane.left), turn * turn])
        back = jnp.where((steps > 1) & (steps != _STEERED), finite(overlap / change), 0)
        faster = values - jnp.clip(back, *_ACCELERATION) * (values - lane.plain)

        if family.bounds is not None:
            faster = jnp.append(family.advance(x, faster[:n] - x), faster[n:])

        # Steps that diverge may end in another basin, so the guess is among the candidates.
        has_passed = found["status"] != PENDING
        is_best = (error < lane.least_error) | has_passed | (steps == 0)
        is_best &= lane.setbacks < MOST_SETBACKS
        setbacks = jnp.where(error < SETBACK * lane.least_error, lane.setbacks, lane.setbacks + 1)
        setbacks = jnp.where(has_passed, MOST_SETBACKS, setbacks)
        least = jnp.minimum(error, lane.least_error)
        return _Lane(faster, values, left, jnp.where(is_best, line, lane.best), least, setbacks)

    def step_all(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
        return state[0] + 1, jax.vmap(step, (None, 0, 0))(*state, rows)

    aims, size = Table(rows, given), len(rows)
    seeds = Table(rows[:, split + LENDERS :], lent).seed  # The nearer lender's.
    x = jax.vmap(lambda x, seed: family.probe(family.project(x), seed))(aims.x, seeds)
    values = jnp.hstack([x, aims.y, aims.weights / aims.scale])
    best, least = jnp.zeros((size, width_of(wanted)), rows.dtype), np.full(size, np.inf, rows.dtype)
    setbacks = jnp.where(np.arange(size, dtype=np.int32) < count, jnp.int32(0), MOST_SETBACKS)
    lanes = _Lane(values, values, aims.x, best, jnp.asarray(least), setbacks)
    steps, lanes = lax.while_loop(
        lambda state: jnp.any(state[1].setbacks < MOST_SETBACKS) & (state[0] < MOST_STEPS),
        step_all,
        (jnp.int32(0), lanes),
    )
    return lanes.best, Work.none().plus(gradients=steps * size)
