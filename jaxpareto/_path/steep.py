"""Variables that an infinite slope holds: against a bound, as for √x, or in a cusp, as for √|x|.

No finite pull can move such a variable, so it is optimal where it is, and drops out of the model.
An infinite slope that pulls the other way leaves the gradient infinite, and the point is refused.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._problem.problem import Problem

_HAIR = 4  # In ulps: how far beside a held variable the others' derivatives are taken.
_OFF_THE_CUSP = 1e-2  # Of the size of x: a start on a cusp moves this far, or it would stay there.


def _stand_in(dtype: np.dtype) -> np.floating:
    """For an infinite multiplier: far above any other, and with a finite square."""
    return np.finfo(dtype).eps ** -2


def tamed(problem: Problem, x: Array, gradient: Array) -> Array:
    """With finite entries for the variables that are held."""
    if not problem.may_be_steep:
        return gradient
    assert problem.bounds is not None
    is_pressed = jnp.isinf(gradient) & (x == jnp.where(gradient > 0, *problem.bounds))
    finite = jnp.where(is_pressed, jnp.sign(gradient) * _stand_in(x.dtype), gradient)
    if problem.cusps is None:
        return finite
    # At zero JAX gives abs the slope 1, so the sign tells a dip from a peak. Zero is a subgradient.
    slope = _on_cusps(problem, x)[0]
    return jnp.where(slope == 0, finite, jnp.where(slope * gradient == jnp.inf, 0, jnp.nan))


def holding(problem: Problem, x: Array, gradient: Array) -> Problem:
    """With the variables that a tamed `gradient` shows to be held made constants."""
    if not problem.may_be_steep:
        return problem
    assert problem.bounds is not None
    (lower, upper), limits = problem.bounds, np.finfo(x.dtype)
    is_held, edge = jnp.abs(gradient) == _stand_in(x.dtype), jnp.where(x == upper, upper, lower)
    inward = jnp.where(x == upper, -1, jnp.ones_like(x))
    if problem.cusps is not None:
        slope, place = _on_cusps(problem, x)
        is_held, edge = is_held | (slope != 0), jnp.where(slope != 0, place, edge)
        lower, upper = (jnp.where(slope != 0, place, side) for side in (lower, upper))
    hair = lax.stop_gradient(_HAIR * limits.eps * jnp.abs(x) + limits.tiny**0.25)
    held = is_held, jnp.where(is_held, edge + inward * hair, 0)
    return replace(problem, bounds=(lower, upper), held=held)


def stop_at_cusps(problem: Problem, start: Array, x: Array) -> Array:
    """x, with each variable that crosses a cusp on the way from `start` put on it."""
    assert problem.cusps is not None
    variable, place, _ = problem.cusps.places([*problem.constants, x])
    crosses = jnp.sign(start[variable] - place) * jnp.sign(x[variable] - place) < 0
    return x.at[jnp.where(crosses, variable, len(x))].set(place, mode="drop")


def beside_cusps(problem: Problem, x: Array) -> Array:
    size = jnp.max(jnp.abs(x))
    move = _OFF_THE_CUSP * jnp.where(size > 0, size, 1)
    return jnp.where(_on_cusps(problem, x)[0] != 0, x + move, x)


def _on_cusps(problem: Problem, x: Array) -> tuple[Array, Array]:
    """For each variable on a cusp, the slope of that one's argument and its place. Else zeros."""
    assert problem.cusps is not None
    variable, place, slope = problem.cusps.places([*problem.constants, lax.stop_gradient(x)])
    rows = jnp.where(x[variable] == place, variable, len(x))
    slopes, places = (jnp.zeros_like(x).at[rows].set(each, mode="drop") for each in (slope, place))
    return slopes, places
