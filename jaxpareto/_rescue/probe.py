"""Answers a stationary point that is not clearly a minimum, by a look along its softest direction.

From a saddle the move is forced. Second derivatives cannot tell a flat minimum from a flat saddle,
so there it looks to either side, and moves only if the merit falls.
"""

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import largest
from jaxpareto._path.family import Family
from jaxpareto._path.line_search import Ray
from jaxpareto._path.newton import Iterate

_DISTANCE = 1e-2  # Of the size of x: far enough for a cubic term to show above rounding error.
_MOST_ESCAPES = 6  # A point that returns to its saddle this often is reported.
_SIDES = 2  # Of a direction.
_CLEAR_FALL = 8  # The merit must fall by this many times its rounding error.


def is_due(escapes: Array, is_flat: Array, probes: Array) -> Array:
    return escapes & (probes < _MOST_ESCAPES) | is_flat & (probes < _SIDES)


def sideways(family: Family, now: Iterate, probes: Array, escapes: Array) -> Ray:
    model, point, ray = now.insight.model, now.point, now.ray
    direction = now.insight.soft / jnp.sqrt(model.metric)
    move = (
        jnp.where(probes % _SIDES == 0, _DISTANCE, -_DISTANCE)
        * direction
        / largest(direction / model.size)
    )
    lower = ray.ceiling - (1 + _CLEAR_FALL) * ray.noise - jnp.finfo(move.dtype).tiny
    zero = jnp.zeros_like(ray.slope)
    return ray._replace(
        x=family.project(point.x + jnp.where(jnp.isfinite(move), move, 0)), y=point.y,
        share=zero + 1, least=zero + 1, slope=zero, error=zero,
        ceiling=jnp.where(escapes, jnp.inf, lower),
    )  # fmt: skip
