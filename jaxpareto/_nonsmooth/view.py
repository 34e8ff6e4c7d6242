"""A point of the problem as written, and what it shows of each kink."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpareto._kkt.model import typical_size
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._nonsmooth.kinks.kinks import Corners, Kinks
from jaxpareto._numerics.arrays import PyTree
from jaxpareto._numerics.precision import MARGIN, ROUNDING, promised_accuracy
from jaxpareto._numerics.vectors import finite, irregular_signs, largest, totals
from jaxpareto._scalarisation.subproblem import Hidden, Point, Region, Subproblem

_BORROWED = 0.1  # A variable near zero is measured against this share of the others.
# It is also measured against these shares of the most that it has been: one for its accuracy, and
# one for the bands, which must not shrink with an x that is on its way to zero.
_REMEMBERED, _REMEMBERED_BY_BANDS = 1e-4, 1e-2
_PROBES = 3  # Moves that show how far each z can vary. With fewer, their terms too often cancel.
_PROBE_LENGTH = 1e-2  # In sizes of x: short, but far above rounding error.
_SHORT_PROBE = 0.55  # As a power of the precision: the shortest that still shows a slope.
_CURVED = 4  # A secant of this many times z and its slope has left the place that matters.
_IN_BAND = 1e3  # In ulps of z's terms. In a narrower band, the slope would be mostly noise.
_NARROWEST = 0.6  # As a power of the precision: the same, for the terms of z that x makes up.
_LEAST_SLOPE = 0.1  # A slope of zero has the rounding error of the others.
_CONCAVE_BAND = 100  # Its band is this much wider, so that a convex kink in its place prevails.
_TIE = 10  # In tolerances. A point this near a kink counts as on it when its side is chosen.


class Bands(NamedTuple):
    """For each entry of each kink: its slope, and the width over which it is rounded off."""

    slopes: Array
    widths: Array
    hidden: Hidden


class Sizes(NamedTuple):
    """Of each variable."""

    own: Array  # What its accuracy is measured against.
    roomy: Array  # What the bands are.
    typical: Array  # What a Newton step is.


class View(NamedTuple):
    """All but the point are for each entry of each kink."""

    point: Point  # Its gradient takes the given slopes.
    z: Array
    load: Array  # The Lagrangian's derivative by the kink's value: negative if it enters concavely.
    scale: Array  # How much z changes over a move as large as x.
    noise: Array  # One ulp of the terms of z, as far as they show.
    size: Sizes
    shrinkage: Array  # The size of x, as a share of the one that `scale` is for.
    force: Array  # For each variable, the size of the slopes' terms in its gradient.

    @property
    def tolerance(self) -> Array:
        return (
            MARGIN * promised_accuracy(self.z.dtype) * self.shrinkage * self.scale
            + ROUNDING * self.noise
        )

    @property
    def side(self) -> Array:
        """1 for a kink that can hold x, -1 for a concave one, and 0 for one that bears no load."""
        effect = self.load * self.scale
        is_felt = jnp.abs(effect) > ROUNDING * jnp.finfo(effect.dtype).eps * largest(effect)
        return jnp.where(is_felt, jnp.sign(effect), 0)

    @property
    def narrowest(self) -> Array:
        least = self.shrinkage * np.finfo(self.z.dtype).eps ** _NARROWEST
        return jnp.maximum(least * self.scale, _IN_BAND * self.noise)

    @property
    def headroom(self) -> Array:
        """How many times its size x must move for the objectives to change by their own."""
        values = jnp.sum(jnp.abs(self.point.weights * self.point.f))
        room = values / jnp.sum((self.force + jnp.abs(self.point.gradient)) * self.size.roomy)
        return jnp.where((room > 1) & (room < jnp.inf), room, 1)

    def bands(self, slopes: Array, softness: Array) -> Bands:
        widths = jnp.maximum(softness * self.scale, self.narrowest)
        wider = jnp.minimum(_CONCAVE_BAND * widths, jnp.maximum(self.scale, widths))
        widths = jnp.where(softness > 0, jnp.where(self.side < 0, wider, widths), 0)
        # Only a force converts the others' size to a variable's units. Without one, the model does.
        size = jnp.where(self.force > 0, self.size.typical, 0)
        return Bands(slopes, widths, Hidden(self.force, size))


def kinks_of(subproblem: Subproblem) -> Kinks:
    kinks = analyse(subproblem.problem).kinks
    assert kinks is not None
    return kinks


def prepared(subproblem: Subproblem) -> list[Array]:
    return subproblem.prepared or kinks_of(subproblem).prepare(subproblem.problem.constants)


def _enveloped(subproblem: Subproblem, bands: Bands, x: Array) -> tuple[list[Array], Array]:
    return kinks_of(subproblem).smoothed([*prepared(subproblem), x], bands.slopes, bands.widths)


def smoothed(subproblem: Subproblem, bands: Bands) -> Subproblem:
    """With each kink's envelope in its place."""
    problem, limited = subproblem.problem, subproblem.scalarisation.limited
    return replace(
        subproblem,
        outputs=lambda x: _enveloped(subproblem, bands, x)[0],
        local_degrees=problem.by_kind(problem.program.degrees_between_kinks, limited),
        hidden=bands.hidden,
        is_abrupt=True,
    )


def slopes_at(subproblem: Subproblem, bands: Bands, x: Array) -> Array:
    """Those of the envelopes: the method of multipliers' next estimate."""
    return _enveloped(subproblem, bands, x)[1]


def first_guess(region: Region, point: Point, force: Array) -> Array:
    """At each variable's size, while x has been nothing but zero at every solution.

    That is its bounds' width or 1, but no more than the move that changes the objectives by their
    own size. The first x that is not zero replaces it.
    """
    length = jnp.sum(jnp.abs(point.weights * point.f)) / force
    guess = typical_size(region, jnp.zeros_like(force))
    return jnp.where((length > 0) & (length < guess), length, guess)


def sizes(x: Array, seen: Array, force: Array, guess: Array | float = 0.0) -> Sizes:
    """`seen` holds the most that each has been at a solution. The `force` converts their units."""
    plain, effect, most_seen = totals(largest=[x, force * x, seen])
    converted = jnp.where((force > 0) & (effect > 0), effect / force, plain)
    size = jnp.abs(x) + _BORROWED * jnp.minimum(converted, plain)
    # Variables that have only been zero have nothing but the others to go by.
    unknown = jnp.where(plain > _REMEMBERED_BY_BANDS * most_seen, 0, _BORROWED * most_seen)
    seen = jnp.where(seen > 0, seen, unknown)
    known = jnp.maximum(seen, guess)
    roomy = size + jnp.where(most_seen > 0, _REMEMBERED_BY_BANDS, 1) * known
    own = size + _REMEMBERED * seen + np.finfo(x.dtype).tiny ** (1 / 2)
    return Sizes(own, jnp.where(roomy > 0, roomy, 1), jnp.maximum(roomy, known))


def is_dwarfed(region: Region, point: Point, force: Array, size: Array, seen: Array) -> Array:
    """Whether what was `seen` has more say in the accuracy than x's `size`, or a guess at it."""
    sizes = size, first_guess(region, point, force), seen
    own, guess, remembered = totals(largest=[force * each for each in sizes])
    return jnp.where(own > 0, own, guess) < _REMEMBERED * remembered


def view_at(
    subproblem: Subproblem, x: Array, y: Array, slopes: Array,
    size_from: Callable[[Point, Array], Sizes],
) -> View:  # fmt: skip
    """`size_from` is given the point, and the size of the terms of its gradient."""
    arrays, kinks, taps = prepared(subproblem), kinks_of(subproblem), jnp.zeros_like(slopes)

    def held(x: Array, taps: Array) -> tuple[PyTree, Array]:
        outputs, z, terms = kinks.held([*arrays, x], slopes, taps)
        f, constraints = subproblem.split(outputs)
        return (jnp.stack(f), constraints, z), terms

    linearised: PyTree = jax.vjp(held, x, taps, has_aux=True)
    (f, constraints, z), pull, terms = linearised
    value, weights = subproblem.scalarisation.blend(f, subproblem.theta)
    gradient, load = pull((weights, y, jnp.zeros_like(z)))

    def argument(x: Array) -> Array:
        """Apart from `pull`, which would also carry zeros back through all that follows a kink."""
        return held(x, taps)[0][2]

    # With their signs scrambled, the slopes' terms no longer cancel.
    pulls = _signs(2, len(z), z.dtype) * (load * jnp.maximum(jnp.abs(slopes), _LEAST_SLOPE))[None]
    pulls = jax.vmap(lambda pull: kinks.in_play(pull, slopes))(pulls)
    force = jnp.max(_finite_size(jax.vmap(jax.vjp(argument, x)[1])(pulls)[0]), axis=0)

    point = Point(x, y, f, value, weights, constraints, subproblem.slopes.tame(x, gradient))
    size = size_from(point, force + _finite_size(point.gradient))
    scale = kinks.typical(_variation(subproblem, argument, x, z, size.roomy), slopes)
    # An argument that does not move here, as behind another kink, may move farther on.
    fallback = largest(scale)
    scale = jnp.where(scale > 0, scale, jnp.where(fallback > 0, fallback, 1))
    noise = np.finfo(x.dtype).eps * kinks.typical(_finite_size(terms), slopes)
    own, roomy = totals(largest=[size.own, size.roomy])
    return View(point, z, load, scale, noise, size, own / roomy, force)


def _variation(
    subproblem: Subproblem, argument: Callable[[Array], Array], x: Array, z: Array, size: Array
) -> Array:
    """How much each entry of z changes over a move of this `size`, by secants.

    A size that is borrowed may be far too large for a function such as exp, so short ones cap it.
    """
    kinks, short = kinks_of(subproblem), np.finfo(x.dtype).eps ** _SHORT_PROBE
    lengths = np.array([_PROBE_LENGTH] * _PROBES + [short] * (_PROBES - 1), x.dtype)[:, None]
    moves = lengths * size[None] * _signs(len(lengths), len(x), x.dtype)
    ahead = jax.vmap(lambda move: kinks.rivals(argument(subproblem.probe(x, move))))(moves)
    here = kinks.rivals(z)
    secants = _finite_size(ahead - here[None]) / lengths
    far, near = (jnp.max(part, axis=0) for part in jnp.split(secants, [_PROBES]))
    most = _CURVED * (near + _finite_size(here))
    return jnp.where(near > 0, jnp.minimum(far, most), far)


def _finite_size(values: Array) -> Array:
    return jnp.abs(finite(values))


def _signs(rows: int, length: int, dtype: DTypeLike) -> Array:
    return irregular_signs(rows * length, dtype).reshape(rows, -1)


def sides(kinks: Kinks, view: View, look: Array) -> tuple[Array, Array]:
    """Each kink's slope at x, and whether x is on it. There each `look` takes another side."""
    tilt = _TIE * (view.tolerance + np.finfo(view.z.dtype).eps * view.scale)
    tilt *= _signs(1, len(tilt), tilt.dtype)[0]
    tilt = jnp.where(look < 2, tilt, jnp.abs(tilt))
    tilt = jnp.where(look % 2 == 0, tilt, -tilt)
    none = jnp.zeros_like(tilt)
    ahead, behind, own = jax.vmap(lambda z: kinks.nearest(z, none, none))(
        view.z[None] + jnp.stack([tilt, -tilt, none])
    )
    is_tied = kinks.is_turned(ahead - behind)
    slopes = jnp.where(is_tied & (view.side < 0), ahead, own)
    return finite(slopes), is_tied


def onto_corners(
    region: Region, corners: Corners, x: Array, held: Array, tolerance: Array
) -> Array:
    """Put each variable exactly on its kink, if that `held` it, or lies within its tolerance."""
    variable, place = corners
    wanted = jnp.abs(x[variable] - place) <= jnp.where(held, jnp.inf, tolerance[variable])
    return region.project(x.at[jnp.where(wanted, variable, len(x))].set(place, mode="drop"))
