"""Answers soft curvature that the rounding of the constraints' stiff penalty has drowned."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.face import flat_shift
from jaxpareto._path.newton import Iterate

SOFT = (
    0.03  # The penalty then adds little rounding, and a step still gains the multipliers a digit.
)


def is_due(now: Iterate, softness: Array) -> Array:
    face = now.insight.step.face
    is_drowned = (face.shift <= flat_shift(softness.dtype)) & ~face.indefinite
    return is_drowned & jnp.any(face.stiffness > 0) & (softness < SOFT)
