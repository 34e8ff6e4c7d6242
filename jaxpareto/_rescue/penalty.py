"""Answers steps that leave constraints violated, as when those are nearly parallel."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.vectors import norm
from jaxpareto._path.family import Family
from jaxpareto._path.newton import Iterate
from jaxpareto._path.settings import Settings

_GOOD_STEP = 0.1  # One that leaves more of the violation than this calls for a stiffer penalty.
_NO_STEP = 0.999  # One that leaves this much, under the stiffest, shows that none can do better.
_STIFFER = 100  # So that the whole range takes a few steps.
# The least softness, as a power of the precision. Iterative solves bear less than factors do.
_DENSE_LIMIT, _MATRIX_FREE_LIMIT = 0.8, 0.6
_NOISE = 100  # In ulps of a constraint's terms. A smaller violation is none.


def stiffen(
    family: Family, settings: Settings, now: Iterate, softness: Array
) -> tuple[Array, Array]:
    """The penalty's new softness, and whether raising it is in vain."""
    if not family.constraint_count:
        return softness, jnp.array(False)
    point, model, step = now.point, now.insight.model, now.insight.step
    eps = float(jnp.finfo(softness.dtype).eps)
    lengths = model.constraint_norms
    lengths = jnp.where(lengths > 0, lengths, eps * jnp.abs(point.constraints))
    noise = _NOISE * eps * (abs(model.jacobian) @ jnp.abs(point.x))
    ends = point.constraints, point.constraints + model.jacobian @ (step.x - point.x)
    before, after = (
        norm(jnp.where(v > noise, v / lengths, 0)) for v in map(family.violation, ends)
    )
    left = jnp.where(before > 0, after / before, 0)
    least = eps ** (_MATRIX_FREE_LIMIT if settings.matrix_free else _DENSE_LIMIT)
    if family.bounds is not None:  # Only what acts on free variables can swamp their curvature.
        free = jnp.where(step.face.side == 0, 1 / model.metric, 0)
        shares = jnp.where(step.face.stiffness > 0, model.jacobian**2 @ free / lengths**2, 0)
        least *= jnp.where(jnp.max(shares) > 0, jnp.maximum(jnp.max(shares), eps ** (1 / 2)), 1)
    cornered = (left > _NO_STEP) & (softness <= least) & ~step.face.indefinite
    return jnp.where(left > _GOOD_STEP, jnp.maximum(softness / _STIFFER, least), softness), cornered
