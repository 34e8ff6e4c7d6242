"""Variables that an infinite slope holds: against a bound, as for √x, or in a cusp, as for √|x|.

No finite pull can move such a variable, so it is optimal where it is, and drops out of the model.
An infinite slope that pulls the other way leaves the gradient infinite, and the point is refused.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._nonsmooth.kinks.cusps import Cusps
from jaxpareto._scalarisation.subproblem import Point, SlopeRule, Subproblem

_HAIR = 4  # In ulps: how far beside a held variable the others' derivatives are taken.
_OFF_THE_CUSP = 1e-2  # Of the size of x: a start on a cusp moves this far, or it would stay there.


def _stand_in(dtype: np.dtype) -> np.floating:
    """For an infinite multiplier: far above any other, and with a finite square."""
    return np.finfo(dtype).eps ** -2


@dataclass(frozen=True)
class InfiniteSlopes(SlopeRule):
    bounds: tuple[Array, Array]
    cusps: Cusps | None
    constants: list[Array]

    may_be_infinite = True

    def tame(self, x: Array, gradient: Array) -> Array:
        is_pressed = jnp.isinf(gradient) & (x == jnp.where(gradient > 0, *self.bounds))
        finite = jnp.where(is_pressed, jnp.sign(gradient) * _stand_in(x.dtype), gradient)
        if self.cusps is None:
            return finite
        # At zero JAX gives abs the slope 1, so the sign tells a dip from a peak.
        slope = self._on_cusps(self.cusps, x)[0]
        return jnp.where(slope == 0, finite, jnp.where(slope * gradient == jnp.inf, 0, jnp.nan))

    def hold(self, subproblem: Subproblem, point: Point) -> Subproblem:
        x, (lower, upper), limits = point.x, self.bounds, np.finfo(point.x.dtype)
        is_held = jnp.abs(point.gradient) == _stand_in(x.dtype)
        edge = jnp.where(x == upper, upper, lower)
        inward = jnp.where(x == upper, -1, jnp.ones_like(x))
        if self.cusps is not None:
            slope, place = self._on_cusps(self.cusps, x)
            is_held, edge = is_held | (slope != 0), jnp.where(slope != 0, place, edge)
            lower, upper = (jnp.where(slope != 0, place, side) for side in (lower, upper))
        hair = lax.stop_gradient(_HAIR * limits.eps * jnp.abs(x) + limits.tiny**0.25)
        held = is_held, jnp.where(is_held, edge + inward * hair, 0)
        return replace(subproblem, bounds=(lower, upper), held=held, slopes=SlopeRule())

    def start(self, x: Array, is_solved: Array) -> Array:
        if self.cusps is None:
            return x
        size = jnp.max(jnp.abs(x))
        beside = jnp.clip(x + _OFF_THE_CUSP * jnp.where(size > 0, size, 1), *self.bounds)
        return jnp.where(~is_solved & (self._on_cusps(self.cusps, x)[0] != 0), beside, x)

    def stop(self, start: Array, x: Array, is_full_step: Array) -> Array:
        """At each cusp that it crosses. If those do not hold x, a shorter move passes them."""
        if self.cusps is None:
            return x
        variable, place, _ = self.cusps.places([*self.constants, x])
        crosses = jnp.sign(start[variable] - place) * jnp.sign(x[variable] - place) < 0
        return x.at[jnp.where(crosses & is_full_step, variable, len(x))].set(place, mode="drop")

    def _on_cusps(self, cusps: Cusps, x: Array) -> tuple[Array, Array]:
        """For each variable on a cusp, the slope of that one's argument and its place. Else 0."""
        variable, place, slope = cusps.places([*self.constants, lax.stop_gradient(x)])
        rows = jnp.where(x[variable] == place, variable, len(x))
        slopes, places = (jnp.zeros_like(x).at[rows].set(a, mode="drop") for a in (slope, place))
        return slopes, places
