"""Algorithm 1: visit the parameters in order, predicting and then correcting at each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.corrector import Anchor, Correction, correct, select
from jaxpareto._path.family import Family
from jaxpareto._path.model import irregular, typical_size
from jaxpareto._path.predictor import euler
from jaxpareto._path.settings import Settings, counts
from jaxpareto._result.status import Status

_SHORTEST_STRIDE = 1 / 8


class Solutions(NamedTuple):
    """One row for each θ."""

    x: Array
    y: Array
    outputs: Array
    residual: Array
    status: Array
    gradient: Array  # Kept under bounds only, where it gives their multipliers.


def sweep(family: Family, settings: Settings, thetas: Array, start: Array) -> tuple[Solutions, Array]:
    """Solve the subproblem at each row of `thetas`. Also returns the counts of work done."""

    def visit(anchor: Anchor, theta: Array) -> tuple[Anchor, tuple[Solutions, Array]]:
        result = advance(family, settings, anchor, theta, euler(anchor, theta), start)
        return result.anchor, (solution_row(family, result), result.counts)

    _, (solutions, work) = lax.scan(visit, first_anchor(family, start, thetas[0]), thetas)
    return solutions, jnp.sum(work, axis=0, dtype=jnp.int32)


def advance(
    family: Family, settings: Settings, anchor: Anchor, theta: Array, guess: Array, start: Array
) -> Correction:
    """Go from `anchor` to θ, in shorter strides if `guess` proves too poor."""
    n = len(start)

    def attempt(state: tuple[Correction, Array, Array]) -> tuple[Correction, Array, Array]:
        so_far, reached, stride = state
        here = so_far.anchor
        share = jnp.minimum(reached + stride, 1)
        goal = jnp.where(share == 1, theta, anchor.theta + share * (theta - anchor.theta))
        predicted = jnp.where(stride == 1, guess, euler(here, goal))
        usable = here.solved & jnp.all(jnp.isfinite(predicted))
        x = jnp.where(usable, predicted[:n], jnp.where(here.solved, here.x, start))
        y = family.project_multipliers(jnp.where(usable, predicted[n:], here.y))
        patient = ~here.solved | (stride <= _SHORTEST_STRIDE) | (stride > 1)
        budget = settings.max_steps - so_far.counts[3]
        result = correct(family, settings, here, goal, (family.project(x), y), budget, patient)
        result = result._replace(counts=so_far.counts + result.counts)
        # After a failure on the way, make straight for θ: that is the point to report on.
        failed = result.status != Status.CONVERGED
        stride = jnp.where(result.abandoned, stride / 2, jnp.where(failed, 2, stride))
        return result, jnp.where(result.abandoned, reached, share), stride

    zero = jnp.zeros((), theta.dtype)
    shapes = _correction_shapes(family, anchor, theta)
    blank = shapes._replace(anchor=anchor)
    return lax.while_loop(lambda state: state[1] < 1, attempt, (blank, zero, zero + 1))[0]


def _correction_shapes(family: Family, anchor: Anchor, theta: Array) -> Correction:
    from jaxpareto._path.convergence import Allowance

    point = family.blank_point(anchor.x, anchor.y, theta)
    return Correction(
        point, jnp.int32(0), anchor, point, Allowance(anchor.x, anchor.y), anchor.x,
        jnp.array(False), counts(),
    )


def first_anchor(family: Family, start: Array, theta: Array) -> Anchor:
    """An anchor just beside `start`, to fall back toward if the functions are not finite there."""
    start = family.project(start)
    n, k = len(start), family.constraint_count
    noise = irregular(n, start.dtype)
    nudge = 1e-2 * typical_size(family, jnp.abs(start)) * (1 + noise / 2)
    if family.bounds is not None:
        below, above = start - family.bounds[0], family.bounds[1] - start
        nudge = jnp.where(above >= below, jnp.minimum(nudge, above / 2), -jnp.minimum(nudge, below / 2))
    return Anchor(
        theta, start + nudge, jnp.zeros(k, start.dtype), jnp.zeros((n + k, len(theta)), start.dtype),
        jnp.abs(start), noise, jnp.array(False),
    )  # fmt: skip


def solution_row(family: Family, result: Correction) -> Solutions:
    point = result.point
    lost = result.status == Status.NOT_FINITE
    gradient = point.gradient if family.bounds is not None else point.gradient[:0]
    return Solutions(
        point.x, point.y, jnp.where(lost, jnp.nan, point.outputs),
        jnp.where(lost, jnp.nan, family.residual(point)), result.status, gradient,
    )  # fmt: skip
