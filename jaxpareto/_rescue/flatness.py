"""Answers a Hessian that rounding leaves singular: is it truly flat there, or only very soft?

Along a flat direction every x is optimal. Along a soft one, x may be far from the one minimiser.
Products with each objective's own Hessian show curvature far below what their sum can hold.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.derivatives import linearize
from jaxpareto._linalg.system import Effort
from jaxpareto._numerics.vectors import irregular, norm, unit
from jaxpareto._path import face as faces
from jaxpareto._path import survey
from jaxpareto._path.family import Family
from jaxpareto._path.newton import Iterate
from jaxpareto._path.settings import Settings

_PURGES = 8  # Each divides a stiff part of the direction by its curvature over the shift.
_PURGE_RESIDUAL = 1e-3  # The next purge removes what an iterative solve leaves.
_LENGTHS = 1.0, 1.37, 0.73, 1.19  # Each rounds differently, so their spread is the noise.
_CLEAR = 5  # Curvature is real if it is this many times that noise.
_ROUNDED_DIRECTION = 10  # In squared ulps: the curvature that a flat direction's rounding meets.
# A set of minimisers may be curved, and then x's own error shows as curvature: this many times it.
_OFF_THE_SET = 30
_CROSSING = 0.1  # A direction at this sine to a constraint does not lie along it.


def is_soft(family: Family, settings: Settings, theta: Array, now: Iterate) -> Array:
    """Whether the softest direction has real curvature.

    Away from a stationary point only a quadratic's counts, as another's may fade, like a tail's.
    """
    point, model, problem = now.point, now.insight.model, family.problem
    root, eps = jnp.sqrt(model.metric), jnp.finfo(point.x.dtype).eps
    shift = jnp.full_like(now.insight.step.face.shift, faces.flat_shift(root.dtype))
    face = now.insight.step.face._replace(shift=shift)
    face = face._replace(factor=faces.factorise(model, face)[0])
    effort = Effort(_PURGE_RESIDUAL, 0.0, faces.iteration_limit(len(root)))
    _, linear = linearize(
        lambda x: family.evaluate(x, point.y, theta).gradient, point.x, problem.program.mode
    )
    product = linear if settings.matrix_free else None

    def purge(_: Array, direction: Array) -> Array:
        found = faces.solve(
            model, face, linear(direction), model.jacobian @ direction, product, effort
        )
        return unit(root * (direction + found.move)) / root

    generic = unit(faces.matrix(model, face).on_free(irregular(len(root), root.dtype))) / root
    softest = lax.fori_loop(0, _PURGES, purge, generic)
    directions = jnp.stack([generic, *(length * softest for length in _LENGTHS)])
    bends = survey.curvatures(family, point, directions)
    usual, bends = jnp.abs(bends[0]), bends[1:] / np.square(_LENGTHS, dtype=root.dtype)[:, None]

    degrees = np.array([*problem.degrees.objectives, problem.degrees.constraints])
    error = norm(family.free_gradient(point) / root) / (norm(root * model.size))
    least = jnp.where(degrees <= 2, _ROUNDED_DIRECTION * eps**2, _OFF_THE_SET * (eps + error))
    is_real = jnp.abs(bends[0]) > least * usual + _CLEAR * jnp.ptp(bends, axis=0)
    real = jnp.where(is_real & (now.is_usable | (degrees <= 2)), bends[0], 0)
    # Real curvatures may still cancel, as on a ring of minimisers.
    is_unknown = ~jnp.all(jnp.isfinite(bends)) | jnp.all(softest == 0)
    # The shift may be left from a larger face, and the constraints allow no direction on this one.
    crosses = jnp.abs(model.jacobian @ softest) > _CROSSING * model.constraint_norms
    is_pinned = jnp.any(crosses & (face.stiffness > 0)) & (now.insight.step.face.shift > 0)
    is_curved = (jnp.sum(real) > jnp.sum(jnp.abs(real)) / 2) & ~is_pinned
    return is_curved | is_unknown & now.is_usable
