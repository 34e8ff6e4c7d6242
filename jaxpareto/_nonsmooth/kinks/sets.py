"""Each kink is max(u·z) over a convex set of slopes u. Here are the sets, and the envelope.

Arrays hold a kink's entries down their second last axis, and one kink in each column.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Pair = tuple[Array, Array] | None  # For max(a, b), the two of which z is the difference.

_MOST_ROUNDS = 100  # Halving crosses the range of any float in fewer.
_NEWTON_ROUNDS = 6  # After these, every other round halves, as Newton's steps may creep.
NARROWEST = 64  # In ulps of z. A narrower band could not tell entries that tie from the others.


def over_entries(values: Array, shares: Array | None = None) -> Array:
    """The sum for each kink, of `values` times `shares`."""
    if values.ndim == 2 and values.shape[0] > 1 and values.shape[1] == 1:
        # In a Hessian's batch, XLA takes ten times as long over a sum as over this product.
        shares = jnp.ones_like(values) if shares is None else shares
        return jnp.dot(values[:, 0], shares[:, 0], precision="highest").reshape(1, 1)
    values = values if shares is None else values * shares
    return values if values.shape[-2] == 1 else jnp.sum(values, axis=-2, keepdims=True)


def as_row(numbers: np.ndarray, like: Array) -> np.ndarray:
    """One number for each kink, with the type and the axes of `like`."""
    return numbers.astype(like.dtype).reshape(*[1] * (like.ndim - 1), -1)


def ramp(z: Array, u: Array, width: Array, least: ArrayLike = 0.0) -> Array:
    """u + z / width. With no width, z only chooses a side."""
    narrowest = jnp.maximum(least, np.finfo(z.dtype).tiny ** (1 / 2))
    return u + jnp.where(width > 0, z, lax.stop_gradient(z)) / jnp.maximum(width, narrowest)


class Slopes(ABC):
    """A convex set of slopes, whose entries lie in [-1, 1]."""

    picks: ClassVar[bool] = False  # Whether the kink's value is that of a few of z's entries.

    @abstractmethod
    def nearest(self, z: Array, u: Array, width: Array) -> Array:
        """The slope in the set that is nearest to u + z / width."""

    @abstractmethod
    def is_inside(self, u: Array) -> Array:
        """Whether a slope says that z is on the kink."""

    def length(self, a: Array) -> Array:
        """Of a change in each kink's slope, from the sizes of its entries."""
        return jnp.max(a, axis=-2, keepdims=True)

    def terms(self, z: Array) -> Array:
        """The size of what cancels when the kink compares z's entries. Masked ones do not."""
        if not self.picks:
            return jnp.zeros_like(z)
        return jnp.where(jnp.abs(z) < farthest(z.dtype), jnp.abs(z), 0)

    def rivals(self, z: Array) -> Array:
        """The numbers that the kink compares, in z's shape."""
        return z

    def typical(self, a: Array, u: Array) -> Array:
        """For each kink, the mean of a size. Of a maximum, only the entries in play count."""
        if not self.picks:
            return over_entries(a) / a.shape[-2]
        total = over_entries(jnp.abs(u))
        in_play = over_entries(jnp.where(u != 0, jnp.abs(u) * a, 0)) / total
        return jnp.where(in_play > 0, in_play, jnp.mean(a, axis=-2, keepdims=True))

    def in_play(self, a: Array, u: Array) -> Array:
        """The part of a made-up slope that acts where u does, if the rest may be far larger."""
        return a


@dataclass(frozen=True)
class Interval(Slopes):
    """For |z| with `low` = -1, and for max(z, 0) with `low` = 0."""

    low: float

    def nearest(self, z: Array, u: Array, width: Array) -> Array:
        wanted = ramp(z, u, width)
        # A NaN that a mask hides later gets a finite slope, as in JAX's own gradient.
        side = jnp.where(wanted > 0, 1, jnp.full_like(wanted, self.low))
        return jnp.where(self.is_inside(wanted), wanted, side)

    def is_inside(self, u: Array) -> Array:
        return (u > self.low) & (u < 1)


@dataclass(frozen=True)
class Ball(Slopes):
    """For ‖z‖₂."""

    def nearest(self, z: Array, u: Array, width: Array) -> Array:
        wanted = z + width * u
        squared = over_entries(wanted**2)
        is_outside = squared > width**2
        length = jnp.where(is_outside, jnp.sqrt(jnp.where(is_outside, squared, 1)), width)
        return jnp.where(length > 0, wanted / jnp.where(length > 0, length, 1), u)

    def is_inside(self, u: Array) -> Array:
        return over_entries(u**2) < 1 - NARROWEST * np.finfo(u.dtype).eps


class _Level(NamedTuple):
    level: Array
    low: Array
    high: Array
    is_found: Array
    rounds: Array


@dataclass(frozen=True, eq=False)
class Simplex(Slopes):
    """For the sum of the largest entries of z: slopes in [0, 1] that add up to their count."""

    picks: ClassVar[bool] = True
    counts: np.ndarray  # For each kink.

    def nearest(self, z: Array, u: Array, width: Array) -> Array:
        frozen = lax.stop_gradient(z)
        is_real = frozen > -farthest(z.dtype)
        size = jnp.max(jnp.where(is_real, jnp.abs(frozen), 0), axis=-2, keepdims=True)
        wanted = ramp(z, u, width, NARROWEST * np.finfo(z.dtype).eps * size)
        return capped(wanted, u, is_real, self.counts)

    def is_inside(self, u: Array) -> Array:
        return (u > 0) & (u < 1)


def capped(wanted: Array, u: Array, is_real: Array, counts: np.ndarray) -> Array:
    """The nearest entries in [0, 1] that add up to `counts`. `u` is a guess at them."""
    counts = as_row(counts, u)
    above = wanted - _level(*lax.stop_gradient((wanted, u)), is_real, counts)
    # On a known face the projection is linear, so this has the right derivatives.
    is_free = (above > 0) & (above < 1)
    slopes = jnp.where(is_free, above, (above >= 1).astype(u.dtype))
    free = jnp.maximum(over_entries(is_free.astype(u.dtype)), 1)
    return jnp.where(is_free, slopes - (over_entries(slopes) - counts) / free, slopes)


def farthest(dtype: np.dtype) -> float:
    """Stands in for an infinite entry, as a slope of zero times that would be NaN."""
    return float(np.finfo(dtype).max) ** (1 / 3)


def _level(wanted: Array, u: Array, is_real: Array, counts: np.ndarray) -> Array:
    """The level at which clip(wanted - level, 0, 1) adds up to `counts`. Sorting is slower."""
    eps, high = np.finfo(u.dtype).eps, jnp.max(wanted, axis=-2, keepdims=True)
    least = jnp.min(jnp.where(is_real, wanted, high), axis=-2, keepdims=True)
    low, ties = jnp.where(counts == 1, high, least) - 1, jnp.maximum(u * (1 - u), 0)
    guess = over_entries(jnp.where(ties > 0, ties * (wanted - u), 0)) / over_entries(ties)

    def improve(at: _Level) -> _Level:
        above = wanted - at.level
        excess = over_entries(jnp.clip(above, 0, 1)) - counts
        free = over_entries(((above > 0) & (above < 1)).astype(u.dtype))
        low = jnp.where(excess > 0, at.level, at.low)
        high = jnp.where(excess > 0, at.high, at.level)
        newton = at.level + excess / free
        is_trusted = (at.rounds < _NEWTON_ROUNDS) | (at.rounds % 2 == 0)
        level = jnp.where(is_trusted & (newton > low) & (newton < high), newton, (low + high) / 2)
        noise = eps * (counts + free * (1 + jnp.abs(at.level)))
        is_found = at.is_found | ~(jnp.abs(excess) > noise) | (level == at.level)
        return _Level(jnp.where(is_found, at.level, level), low, high, is_found, at.rounds + 1)

    guess = jnp.where(
        (guess > low) & (guess < high), guess, jnp.where(counts == 1, low, (low + high) / 2)
    )
    first = _Level(guess, low - 1, high, jnp.zeros(low.shape, bool), jnp.int32(0))
    return lax.while_loop(
        lambda at: ~jnp.all(at.is_found) & (at.rounds < _MOST_ROUNDS), improve, first
    ).level


def linear(z: Array, slope: Array, pair: Pair) -> Array:
    """slope·z. For max(a, b), z is a - b, and the smaller one must not round the larger."""
    return over_entries(z, slope) if pair is None else slope * pair[0] + (1 - slope) * pair[1]


@jax.custom_jvp
def envelope(z: Array, u: Array, width: Array, slope: Array, pair: Pair) -> Array:
    """Moreau's envelope of the kink, shifted by u. `slope` is the nearest to u + z / width."""
    return linear(z, slope, pair) - width / 2 * over_entries((slope - u) ** 2)


@envelope.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The slope maximises the envelope, so its own change adds nothing but rounding error.
    (_, u, width, slope, _), (z_change, u_change, _, _, pair_change) = primals, tangents
    change = linear(z_change, slope, pair_change) + width * over_entries((slope - u) * u_change)
    return envelope(*primals), change
