"""The optimality conditions of a solution on kinks, with its slopes among the unknowns.

At a solution the smoothed Lagrangian is stationary in the slopes too, whatever the bands' widths.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpareto._path.family import Family
from jaxpareto._path.kinks import schedule, view
from jaxpareto._problem.problem import Bands


def bands_at(family: Family, x: Array, y: Array, theta: Array) -> tuple[Bands, Array]:
    """Bands for the kinks that can hold x, and how little each one's slope resists a change."""
    k, softness = family.constraint_count, jnp.asarray(schedule.usual(x.dtype), x.dtype)
    size = view.sizes(x, jnp.abs(x), jnp.abs(x), jnp.zeros_like(x))
    seen = view.view_at(family, x, y[:k], y[k:], theta, size)
    bands = seen.bands(y[k:], jnp.where(seen.side > 0, softness, 0))
    return bands, seen.load * bands.widths


def conditions(
    family: Family, bands: Bands, x: Array, y: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """The Lagrangian's derivatives by x and by y, and the objectives."""
    k = family.constraint_count

    def evaluate(x: Array, slopes: Array) -> tuple[Array, Array]:
        return view.smoothed(family, bands._replace(slopes=slopes)).problem.evaluate(x)

    (f, constraints), pull = jax.vjp(evaluate, x, y[k:])
    gradient, by_slopes = pull((family.blend(f, theta)[1], y[:k] if k else constraints))
    return gradient, jnp.concatenate([constraints, by_slopes]), f
