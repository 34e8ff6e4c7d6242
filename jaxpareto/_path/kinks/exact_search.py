"""Damping among kinks: go to the lowest point of a ray, which lies in the band that blocks it.

Backing off by a fixed share would leap over a narrow band again and again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._numerics.vectors import select, totals
from jaxpareto._path.family import Family, Point
from jaxpareto._path.line_search import Ray, Trial
from jaxpareto._path.model import Model

_LEVEL = 0.1  # A slope of this share of the first one is near enough to the lowest point.
_MOST_TRIES = 16  # A single band takes three or four, however narrow it is.
# The most that is left of a full step that failed, and of one that was already shortened.
_OF_FULL, _OF_SHORTENED = 0.999, 0.5


class _End(NamedTuple):
    share: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    low: _End  # Still falling.
    high: _End
    latest: _End
    tries: Array


def has_leapt(start: Point, ray: Ray, trial: Point) -> Array:
    """Whether `trial` lies far up the other side. Slopes show that where values are too noisy."""
    (slope,) = totals([trial.gradient * (ray.x - start.x)])
    is_unclear = trial.value > ray.ceiling - 2 * ray.noise
    return is_unclear & (ray.slope < 0) & (ray.share > 0) & (slope > -ray.slope)


def shorten(
    family: Family, theta: Array, model: Model, start: Point, ray: Ray, failed: Point, trial: Trial
) -> tuple[Trial, Array]:
    """`trial` with a better share to try next, and the number of gradients that this took."""
    move = ray.x - start.x

    def end(share: Array, point: Point) -> _End:
        """Of the Lagrangian under the step's multipliers, which the step minimises in the model."""
        (slope,), value = totals([point.gradient * move]), point.value
        if family.constraint_count:
            jacobian = model.with_products(family, start.x).jacobian
            slope += (ray.y - point.y) @ (jacobian @ move)
            value += ray.y @ point.constraints
        return _End(share, value, slope)

    low, high = end(jnp.zeros_like(ray.share), start), end(ray.share, failed)
    applies = (
        trial.is_finite & ~trial.is_enough & (ray.slope < 0) & (low.slope < 0) & (high.slope > 0)
    )

    def narrow(at: _Bracket) -> _Bracket:
        share = _next_share(at)
        new = end(share, family.evaluate(family.project(start.x + share * move), ray.y, theta))
        falling, rising = select(new.slope < 0, (new, at.high), (at.low, new))
        return _Bracket(falling, rising, new, at.tries + 1)

    def is_open(at: _Bracket) -> Array:
        is_steep = (jnp.abs(at.latest.slope) > -_LEVEL * low.slope) | (at.tries == 0)
        return applies & is_steep & (at.tries < _MOST_TRIES)

    found = lax.while_loop(is_open, narrow, _Bracket(low, high, high, jnp.int32(0)))
    most = jnp.where(ray.share == 1, _OF_FULL, _OF_SHORTENED) * ray.share
    is_found = applies & (found.latest.share >= ray.least) & jnp.isfinite(found.latest.value)
    share = jnp.where(is_found, jnp.minimum(found.latest.share, most), trial.next_share)
    return trial._replace(next_share=share), found.tries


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
    return low.share + length * jnp.where(at.tries % 2 == 0, root, cross)
