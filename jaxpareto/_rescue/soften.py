"""Answers soft curvature that the rounding of the constraints' stiff penalty has drowned."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.face import flat_shift
from jaxpareto._path.newton import Iterate, first_softness
from jaxpareto._path.settings import Settings

_SOFT = 0.03  # This adds little rounding, and a step still gains the multipliers a digit.


def uncover(
    settings: Settings, now: Iterate, softness: Array, is_allowed: Array
) -> tuple[Array, Array]:
    """The penalty's new softness, and whether it was raised."""
    face = now.insight.step.face
    is_drowned = (face.shift <= flat_shift(softness.dtype)) & ~face.indefinite
    softens = is_allowed & is_drowned & jnp.any(face.stiffness > 0) & (softness < _SOFT)
    # Negative curvature across the constraints needs the stiff penalty after all.
    stiff = jnp.where(
        face.indefinite, jnp.minimum(softness, first_softness(settings, softness.dtype)), softness
    )
    return jnp.where(softens, _SOFT, stiff), softens
