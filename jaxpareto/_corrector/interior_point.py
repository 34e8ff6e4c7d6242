"""Guess the working set of the quadratic model by an interior-point method, Mehrotra's.

Changing the set by its own signs moves a contact or an arc by one node a factorisation.
This takes a dozen factorisations, however many constraints change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._kkt.interface import KKTSolver, Step, System, WorkingSet
from jaxpareto._kkt.model import Model
from jaxpareto._numerics.vectors import largest, select, totals
from jaxpareto._scalarisation.subproblem import Point, Region

_MOST_STEPS = 40  # It takes about fifteen.
_TO_BOUNDARY = 0.995  # The share of the way to a limit that a step may go.
_GAIN = 0.8  # The gap must fall by this power of the precision, to tell slight loads from none.


class _Iterate(NamedTuple):
    move: Array
    y: Array  # Of the equalities.
    slack: Array  # For the lower bounds, the upper bounds and the constraints, end to end.
    load: Array  # Their multipliers.
    left: Array  # The share of the first infeasibility.
    is_positive: Array
    steps: Array


def guess_working_set(
    region: Region, kkt: KKTSolver, model: Model, point: Point, working: WorkingSet, penalty: Array,
    length: Array,
) -> tuple[Step, Array]:  # fmt: skip
    """A step with its working set, and whether the model was convex on the way.

    `length` is that of a step in the metric, roughly.
    """
    n, jacobian, root = len(point.x), model.jacobian, jnp.sqrt(model.metric)
    lower, upper = region.bounds or (jnp.full_like(root, -jnp.inf), jnp.full_like(root, jnp.inf))
    is_fixed, is_equality = lower == upper, region.is_equality
    exists = jnp.concatenate(
        [jnp.isfinite(lower) & ~is_fixed, jnp.isfinite(upper) & ~is_fixed, ~is_equality]
    )
    limits = jnp.where(
        exists, jnp.concatenate([lower - point.x, point.x - upper, point.constraints]), 0
    )
    units = jnp.concatenate(
        [1 / root, 1 / root, jnp.where(model.constraint_norms > 0, model.constraint_norms, 1)]
    )
    matrix = System.of(model, working)._replace(free=~is_fixed)
    count = jnp.maximum(jnp.sum(exists.astype(root.dtype)), 1)

    def step(at: _Iterate) -> _Iterate:
        (below, above, loads), change = jnp.split(at.load, [n, 2 * n]), jacobian @ at.move
        y = jnp.where(is_equality, at.y, loads)
        missed = point.constraints + change - (y - point.y) / penalty
        excess = (
            jnp.concatenate([limits[:n] - at.move, limits[n : 2 * n] + at.move, missed]) + at.slack
        )
        gradient = point.gradient + matrix.times(at.move) + (y - point.y) @ jacobian + above - below
        ratio = at.load / at.slack
        stiffness = jnp.where(is_equality, penalty, 1 / (1 / penalty + 1 / ratio[2 * n :]))
        system = matrix._replace(
            damping=matrix.damping + ratio[:n] + ratio[n : 2 * n], stiffness=stiffness
        )
        factor, is_positive = kkt.factor(system, None)

        def toward(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            """The step to where each slack times its load is as `last` wishes."""
            wanted = last[0] - at.slack * at.load
            push = jnp.where(exists, (wanted + at.load * excess) / at.slack, 0)
            constraints = jnp.where(
                is_equality, missed, excess[2 * n :] + wanted[2 * n :] / at.load[2 * n :]
            )
            found = kkt.solve(
                system, factor, gradient + push[n : 2 * n] - push[:n], constraints, None
            )
            rise = jnp.concatenate(
                [-found.move, found.move, jacobian @ found.move - found.change / penalty]
            )
            slack = jnp.where(exists, -excess - rise, 0)
            load = jnp.where(
                exists, jnp.concatenate([(push + ratio * rise)[: 2 * n], found.change]), 0
            )
            fall = jnp.where(exists, jnp.maximum(-slack / at.slack, -load / at.load), 0)
            share = _TO_BOUNDARY / jnp.maximum(jnp.max(fall), _TO_BOUNDARY)
            now, then = totals(
                [at.slack * at.load, (at.slack + share * slack) * (at.load + share * load)]
            )
            aim = jnp.where(exists, (then / now) ** 3 * now / count - share**2 * slack * load, 0)
            return aim, found.move, found.change, slack, load, share

        first = 0 * limits, at.move, at.y, at.slack, at.load, at.left
        *changes, share = lax.fori_loop(0, 2, toward, first)[1:]
        moved = [old + share * new for old, new in zip(at, changes, strict=False)]
        is_positive &= share > 0
        ahead = _Iterate(*moved, (1 - share) * at.left, is_positive, at.steps + 1)  # type: ignore[call-arg]
        return select(is_positive, ahead, at._replace(is_positive=is_positive))

    def is_open(at: _Iterate) -> Array:
        goal = jnp.finfo(root.dtype).eps ** _GAIN
        is_far = (largest(at.slack * at.load) > goal * length**2) | (at.left > goal ** (1 / 2))
        return at.is_positive & is_far & (at.steps < _MOST_STEPS)

    slack = jnp.maximum(-limits, length * units)
    load = jnp.where(exists, length**2 / slack, 0)
    first = _Iterate(
        0 * root, point.y, slack, load, jnp.ones_like(length), jnp.array(True), jnp.int32(0)
    )
    last = lax.while_loop(is_open, step, first)

    below, above, active = jnp.split(last.load * units**2 > last.slack, [n, 2 * n])
    side = jnp.where(below | is_fixed, -1, above.astype(root.dtype))
    x = jnp.where(side == 0, point.x + last.move, jnp.where(side < 0, lower, upper))
    y = jnp.where(is_equality, last.y, jnp.where(active, last.load[2 * n :], 0))
    working = working._replace(
        side=side if region.bounds else working.side,
        stiffness=jnp.where(is_equality | active, penalty, 0),
    )
    return Step(region.project(x), y, working), last.is_positive
