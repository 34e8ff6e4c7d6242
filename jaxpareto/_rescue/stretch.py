"""Answers creeping: down an exponential, toward a singular solution, or over negative curvature."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import totals
from jaxpareto._path.certificate import SHRINKING
from jaxpareto._path.family import Family
from jaxpareto._path.line_search import Ray
from jaxpareto._path.newton import Iterate

_CREEPING = 0.4  # Steps that keep this share of their length are not converging quadratically.
_ALIGNED = 0.9  # The least squared cosine between two steps that go the same way.
# In one step, and in all. Past these it overshoots more than it gains.
_MOST_GROWTH, _LONGEST = 4, 16


def factor(now: Iterate, last_move: Array, last: Array) -> Array:
    """How far to lengthen the Newton step. The secant rule finds where such steps would end."""
    move, metric = now.trend.move, now.insight.model.metric
    before, overlap, length, outward = totals(
        [metric * v for v in (last_move**2, last_move * move, move**2, now.point.x * move)]
    )
    ratio = overlap / before
    # Steps that lead outward and never shrink may have no end. They must keep their pace.
    has_end = (ratio < SHRINKING) | now.insight.step.face.indefinite | (outward < 0)
    creeping = (ratio > _CREEPING) & (overlap * ratio > _ALIGNED * length) & has_end
    return jnp.where(
        creeping, jnp.minimum(last / jnp.maximum(1 - ratio, 1 / _MOST_GROWTH), _LONGEST), 1
    )


def lengthen(family: Family, now: Iterate, factor: Array) -> Ray:
    ray, longer = now.ray, family.project(now.point.x + factor * now.trend.move)
    return ray._replace(x=jnp.where(factor > 1, longer, ray.x), slope=factor * ray.slope)
