"""A point of the problem as written, and what it shows of each kink."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._linalg.vectors import irregular, largest, totals
from jaxpareto._path.accuracy import MARGIN, promised_accuracy
from jaxpareto._path.family import Family, Point
from jaxpareto._path.model import ROUNDING
from jaxpareto._problem.kinks.kinks import Corners, Kinks
from jaxpareto._problem.problem import Bands

_BORROWED = 0.1  # A variable near zero is measured against this share of the others.
_REMEMBERED = 1e-4  # And against this share of the most that it has been.
_PROBES = 3  # Moves that show how far each z can vary. With fewer, their terms too often cancel.
_PROBE_LENGTH = 1e-2  # In sizes of x: short, but far above rounding error.
_IN_BAND = 1e3  # In ulps of z's terms. In a narrower band, the slope would be mostly noise.
_CONCAVE_BAND = 100  # A concave kink's band is this much wider, so that a convex one there prevails.
_TIE = 10  # In tolerances. A point this near a kink counts as on it when its side is chosen.


class View(NamedTuple):
    """All but the point are for each entry of each kink."""

    point: Point  # Its gradient takes the given slopes.
    z: Array
    load: Array  # The Lagrangian's derivative by the kink's value: negative if it enters concavely.
    scale: Array  # How much z changes over a move as large as x.
    noise: Array  # One ulp of the terms of z, as far as they show.

    @property
    def tolerance(self) -> Array:
        return MARGIN * promised_accuracy(self.z.dtype) * self.scale + ROUNDING * self.noise

    @property
    def side(self) -> Array:
        """1 for a kink that can hold x, -1 for a concave one, and 0 for one that bears no load."""
        effect = self.load * self.scale
        is_felt = jnp.abs(effect) > ROUNDING * jnp.finfo(effect.dtype).eps * largest(effect)
        return jnp.where(is_felt, jnp.sign(effect), 0)

    def widths(self, softness: Array) -> Array:
        widths = jnp.maximum(softness * self.scale, _IN_BAND * self.noise)
        wider = jnp.minimum(_CONCAVE_BAND * widths, jnp.maximum(self.scale, widths))
        return jnp.where(softness > 0, jnp.where(self.side < 0, wider, widths), 0)


def kinks_of(family: Family) -> Kinks:
    assert family.problem.program.kinks is not None
    return family.problem.program.kinks


def smoothed(family: Family, bands: Bands) -> Family:
    return replace(family, problem=replace(family.problem, bands=bands))


def slopes_at(family: Family, bands: Bands, x: Array) -> Array:
    """Those of the envelopes: the method of multipliers' next estimate."""
    return kinks_of(family).smoothed([*family.problem.constants, x], bands.slopes, bands.widths)[1]


def sizes(x: Array, seen: Array, force: Array) -> Array:
    """A positive size for each variable. The `force` on each converts between their units."""
    plain, effect, remembered = totals(largest=[x, force * x, seen])
    converted = jnp.where((force > 0) & (effect > 0), effect / force, plain)
    size = jnp.abs(x) + _BORROWED * jnp.minimum(converted, plain) + _REMEMBERED * seen
    return jnp.where(size > 0, size, jnp.where(remembered > 0, _REMEMBERED * remembered, 1))


def view_at(family: Family, x: Array, y: Array, slopes: Array, theta: Array, size: Array) -> View:
    problem, kinks, taps = family.problem, kinks_of(family), jnp.zeros_like(slopes)

    def held(x: Array, taps: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        outputs, z, terms = kinks.held([*problem.constants, x], slopes, taps)
        f, constraints = problem.split(outputs)
        return (jnp.stack(f), constraints), (z, terms)

    (f, constraints), pull, (z, terms) = jax.vjp(held, x, taps, has_aux=True)
    value, weights = family.blend(f, theta)
    gradient, load = pull((weights, y))

    signs = irregular(_PROBES * len(x), x.dtype).reshape(_PROBES, -1)
    moves = _PROBE_LENGTH * size[None] * (jnp.sign(signs) + signs) / 2
    ahead = jax.vmap(family.project)(x[None] + moves)
    if family.bounds is not None:
        ahead = jnp.where(ahead == x[None], jax.vmap(family.project)(x[None] - moves), ahead)
    changes = jnp.abs(jax.vmap(lambda x: held(x, taps)[1][0])(ahead) - z[None]) / _PROBE_LENGTH
    scale = kinks.typical(jnp.max(jnp.where(changes < jnp.inf, changes, 0), axis=0), slopes)
    # An argument that does not move here, as behind another kink, may move farther on.
    fallback = largest(scale)
    scale = jnp.where(scale > 0, scale, jnp.where(fallback > 0, fallback, 1))
    noise = np.finfo(x.dtype).eps * kinks.typical(jnp.where(terms < jnp.inf, terms, 0), slopes)
    return View(Point(x, y, f, value, weights, constraints, gradient), z, load, scale, noise)


def sides(kinks: Kinks, view: View, look: Array) -> tuple[Array, Array]:
    """Each kink's slope where x is, and whether x is on it. There each `look` takes another side."""
    tilt = irregular(len(view.z), view.z.dtype)
    tilt = _TIE * view.tolerance * (jnp.sign(tilt) + tilt) / 2
    tilt = jnp.where(look < 2, tilt, jnp.abs(tilt)) * jnp.where(look % 2 == 0, 1, -1).astype(tilt.dtype)
    none = jnp.zeros_like(tilt)
    ahead, behind, own = jax.vmap(lambda z: kinks.nearest(z, none, none))(
        view.z[None] + jnp.stack([tilt, -tilt, none])
    )
    is_tied = kinks.largest(jnp.abs(ahead - behind)) > 1 / 2
    slopes = jnp.where(is_tied & (view.side < 0), ahead, own)
    return jnp.where(jnp.isfinite(slopes), slopes, 0), is_tied


def onto_corners(family: Family, corners: Corners, x: Array, held: Array, tolerance: Array) -> Array:
    """Put each variable exactly on its kink, if that `held` it, or lies within its tolerance."""
    variable, place = corners
    wanted = jnp.abs(x[variable] - place) <= jnp.where(held, jnp.inf, tolerance[variable])
    return family.project(x.at[jnp.where(wanted, variable, len(x))].set(place, mode="drop"))
