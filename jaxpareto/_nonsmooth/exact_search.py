"""The line search among kinks: go to the lowest point of a ray, in the band that blocks it.

Backing off by a fixed share would leap over a narrow band again and again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._corrector.line_search import MARKUP, Backtracking, Ray, Trial
from jaxpareto._kkt.interface import Step
from jaxpareto._kkt.model import Model
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.vectors import select, totals
from jaxpareto._scalarisation.subproblem import Point, Region, Subproblem

_LEVEL = 0.1  # A slope of this share of the first one is near enough to the lowest point.
_MOST_TRIES = 16  # A single band takes three or four, however narrow it is.


class _End(NamedTuple):
    """Of the Lagrangian under the step's multipliers, which the step minimises in the model."""

    share: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    low: _End  # Still falling.
    high: _End
    first: Array  # The slope at the start.
    most: Array  # The longest share that it may end at, which is less than the one that failed.
    fallback: Array  # The share that backtracking would have tried.
    tries: Array  # Zero while there is no bracket.
    highest: Array  # The most that each multiplier has been in this round.


@dataclass(frozen=True)
class ExactSearch(Backtracking):
    def begin(self, ray: Ray) -> Ray:
        zero = jnp.zeros_like(ray.share)
        end = _End(zero, zero, zero)
        none = jnp.zeros_like(ray.y)
        return ray._replace(memory=_Bracket(end, end, zero, zero, zero, jnp.int32(0), none))

    def aim(self, region: Region, model: Model, point: Point, step: Step, last: Ray) -> Ray:
        """Just outside a band, a step sees one side of a constraint's kink, and needs only part of
        its multiplier. If prices followed that down, the steps would cycle.
        """
        if not region.constraint_count:
            return super().aim(region, model, point, step, last)
        highest = jnp.maximum(last.memory.highest, jnp.abs(point.y))
        prices = jnp.maximum(last.prices, 2 * MARKUP * highest)  # They are halved at each step.
        ray = super().aim(region, model, point, step, last._replace(prices=prices))
        return ray._replace(memory=ray.memory._replace(highest=highest))

    def sufficient_decrease(self, ray: Ray) -> Values:
        """A Newton step gains half of what its slope promises, unless it leaps over a kink."""
        return jnp.where(ray.share == 1, 1 / 4, super().sufficient_decrease(ray))

    def along(
        self, subproblem: Subproblem, start: Point, ray: Ray, bend: Array | None
    ) -> tuple[Array, Array]:
        """The multipliers go all the way, however short the move.

        A kink in a constraint has curvature in proportion to its multiplier. If that only kept pace
        with x, the next model would miss the very band that cut this step short.
        """
        x, y = super().along(subproblem, start, ray, bend)
        return x, jnp.where(ray.is_step & (ray.share > 0), ray.y, y) if len(y) else y

    def test(self, region: Region, model: Model, start: Point, ray: Ray, trial: Point) -> Trial:
        found, is_closed = super().test(region, model, start, ray, trial), ray.memory.tries == 0
        (slope,) = totals([trial.gradient * (ray.x - start.x)])
        if not region.constraint_count:
            # Slopes show a point far up the other side, where values are too noisy to.
            is_unclear = trial.value > ray.ceiling - 2 * ray.noise
            has_leapt = is_unclear & (ray.slope < 0) & (ray.share > 0) & (slope > -ray.slope)
            found = found._replace(passed=found.passed & ~has_leapt)
        is_lowest = (jnp.abs(slope) <= -_LEVEL * ray.memory.first) & (ray.share <= ray.memory.most)
        return found._replace(passed=found.passed & (is_closed | is_lowest))

    def shorten(
        self, region: Region, model: Model, start: Point, ray: Ray, failed: Point, trial: Trial
    ) -> Ray:
        move, at = ray.x - start.x, ray.memory

        def end(share: Array, point: Point) -> _End:
            (slope,), value = totals([point.gradient * move]), point.value
            if region.constraint_count:
                slope += (ray.y - point.y) @ (model.jacobian @ move)
                value += ray.y @ point.constraints
            return _End(share, value, slope)

        first = end(jnp.zeros_like(ray.share), start)
        new = end(ray.share, failed)
        is_open = at.tries > 0
        most = jnp.where(ray.share == 1, 0.999, 1 / 2) * ray.share
        opened = _Bracket(first, new, first.slope, most, trial.next_share, at.tries, at.highest)
        low, high = select(new.slope < 0, (new, at.high), (at.low, new))
        at = select(is_open, at._replace(low=low, high=high), opened)

        opens = trial.is_finite & (ray.slope < 0) & (first.slope < 0) & (new.slope > 0)
        is_steep = (jnp.abs(new.slope) > -_LEVEL * first.slope) & (at.tries < _MOST_TRIES)
        goes_on = jnp.where(is_open, is_steep, opens)
        is_found = is_open & (new.share >= ray.least) & jnp.isfinite(new.value)
        share = jnp.where(is_found, jnp.minimum(new.share, at.most), at.fallback)
        return ray._replace(
            share=jnp.where(goes_on, _next_share(at), share),
            memory=at._replace(tries=jnp.where(goes_on, at.tries + 1, 0)),
        )


def _next_share(at: _Bracket) -> Array:
    """By turns: where a spline's slope is zero, which is exact if an end lies in the band; and
    where the two tangents cross, which is in the band if there is just one.
    """
    low, high = at.low, at.high
    length, turn = high.share - low.share, high.slope - low.slope
    cross = (high.slope - (high.value - low.value) / length) / turn
    cross = jnp.where((cross > 0) & (cross < 1), cross, 1 / 2)  # Rounding can spoil the values.
    first, last = jnp.maximum(2 * cross - 1, 0), jnp.minimum(2 * cross, 1)
    root = first + (last - first) * -low.slope / turn
    return low.share + length * jnp.where(at.tries & 1, cross, root)
