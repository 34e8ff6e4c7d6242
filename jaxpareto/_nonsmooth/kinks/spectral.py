"""Sets of slopes for sums of a matrix's largest eigenvalues or singular values.

Each projection is the vector one, applied to the values. Its derivative is written
from divided differences (Daleckii and Krein), as JAX's is NaN where values repeat.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._nonsmooth.kinks.sets import NARROWEST, Slopes, as_row, capped, over_entries, ramp
from jaxpareto._numerics.vectors import finite

_LEAST_RANK = 1 / 2  # The squares of a slope in the set add up to more, unless it is still zero.


def product(*matrices: Array) -> Array:
    first, *rest = matrices
    return jnp.matmul(first, product(*rest), precision="highest") if rest else first


@dataclass(frozen=True, eq=False)
class _Spectral(Slopes):
    picks: ClassVar[bool] = True
    counts: np.ndarray  # For each kink.
    shape: tuple[int, int]  # It has no more columns than rows.

    @abstractmethod
    def _sorted(self, matrices: Array) -> Array:
        """Their values, the largest first."""

    @abstractmethod
    def _projected(self, wanted: Array) -> Array: ...

    @abstractmethod
    def _change(self, wanted: Array, change: Array) -> Array:
        """The projection's derivative."""

    def nearest(self, z: Array, u: Array, width: Array) -> Array:
        least = NARROWEST * np.finfo(z.dtype).eps * self.length(jax.lax.stop_gradient(z))
        return self._columns(_project(self, self._matrices(ramp(z, u, width, least))))

    def is_inside(self, u: Array) -> Array:
        """Off the kink, all its values are 0 or 1."""
        whole = self.counts * (1 - NARROWEST * self.shape[0] * np.finfo(u.dtype).eps)
        return over_entries(u**2) < as_row(whole, u)

    def length(self, a: Array) -> Array:
        return jnp.sqrt(over_entries(a**2))

    def terms(self, z: Array) -> Array:
        return jnp.broadcast_to(self.length(z), z.shape)

    def rivals(self, z: Array) -> Array:
        """In a stiffness matrix, the least eigenvalues are far smaller than the entries."""
        is_summed = np.arange(self.shape[1]) < self.counts[:, None]
        values = self._sorted(self._matrices(z))
        values = jnp.where(np.broadcast_to(is_summed, values.shape), values, 0).mT
        return jnp.tile(values, (self.shape[0], 1))

    def typical(self, a: Array, u: Array) -> Array:
        return jnp.max(a, axis=-2, keepdims=True)

    def _matrices(self, a: Array) -> Array:
        return a.mT.reshape(*a.shape[:-2], -1, *self.shape)

    def _columns(self, matrices: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-2], -1).mT

    def _shares(self, values: Array) -> Array:
        """The nearest in [0, 1] that add up to the count."""
        down = (values - jnp.max(values, axis=-1, keepdims=True)).mT
        return capped(down, jnp.zeros_like(down), jnp.ones(down.shape, bool), self.counts).mT


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project(slopes: _Spectral, wanted: Array) -> Array:
    """LAPACK may never return from infinities. The kink's value is NaN all the same."""
    return slopes._projected(finite(wanted))


@_project.defjvp
def _differentiate(
    slopes: _Spectral, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _project(slopes, *primals), slopes._change(finite(*primals), *tangents)


def _ratio(above: Array, below: Array, where_equal: Array) -> Array:
    """A projection stretches nothing, so only rounding could take this out of [0, 1]."""
    ratio = jnp.clip(above / jnp.where(below == 0, 1, below), 0, 1)
    return jnp.where(where_equal, 1, ratio)


def _pairs(a: Array) -> tuple[Array, Array]:
    return a[..., :, None], a[..., None, :]


def _symmetric_change(
    values: Array, shares: Array, is_free: Array, is_capped: Array, change: Array
) -> Array:
    """In the basis of the vectors. Where the shares' sum `is_capped`, their level moves too."""
    slopes = _ratio(
        jnp.subtract(*_pairs(shares)), jnp.subtract(*_pairs(values)),
        jnp.logical_and(*_pairs(is_free)),
    )  # fmt: skip
    identity = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=bool), slopes.shape)
    free = (identity & (is_free & is_capped)[..., None]).astype(values.dtype)
    total = partial(jnp.sum, axis=(-2, -1), keepdims=True)
    return slopes * (change + change.mT) / 2 - free * (
        total(free * change) / jnp.maximum(total(free), 1)
    )


class Fantope(_Spectral):
    """For the sum of the largest eigenvalues: 0 ⪯ U ⪯ I, whose trace is their count."""

    def _sorted(self, matrices: Array) -> Array:
        return jnp.linalg.eigvalsh(finite(matrices))[..., ::-1]

    def _projected(self, wanted: Array) -> Array:
        values, vectors = jnp.linalg.eigh(wanted)
        return product(vectors * self._shares(values)[..., None, :], vectors.mT)

    def _change(self, wanted: Array, change: Array) -> Array:
        values, vectors = jnp.linalg.eigh(wanted)
        shares, turned = self._shares(values), product(vectors.mT, change, vectors)
        is_free = (shares > 0) & (shares < 1)
        inner = _symmetric_change(values, shares, is_free, jnp.array(True), turned)
        return product(vectors, inner, vectors.mT)

    def in_play(self, a: Array, u: Array) -> Array:
        slope, size = self._matrices(u), over_entries(u**2)
        seen = self._columns(product(slope, self._matrices(a), slope))
        is_known = size * self.shape[0] > _LEAST_RANK
        return jnp.where(is_known, seen * as_row(self.counts, u) / size, a)


class KyFan(_Spectral):
    """For the sum of the largest singular values: ‖U‖₂ ≤ 1, and ‖U‖_* at most their count."""

    def _sorted(self, matrices: Array) -> Array:
        return jnp.linalg.svd(finite(matrices), compute_uv=False)

    def _clipped(self, values: Array) -> tuple[Array, Array]:
        """Their shares, and whether the count limits those."""
        shares = jnp.minimum(values, 1)
        if np.all(self.counts == self.shape[1]):
            return shares, jnp.array(False)
        total = jnp.sum(shares, axis=-1, keepdims=True)
        is_capped = total > as_row(self.counts, values).mT
        return jnp.where(is_capped, self._shares(values), shares), is_capped

    def _projected(self, wanted: Array) -> Array:
        left, values, right = jnp.linalg.svd(wanted, full_matrices=False)
        return product(left * self._clipped(values)[0][..., None, :], right)

    def _change(self, wanted: Array, change: Array) -> Array:
        left, values, right = jnp.linalg.svd(wanted, full_matrices=False)
        (shares, is_capped), half = self._clipped(values), product(change, right.mT)
        is_free, turned = ((shares > 0) | ~is_capped) & (shares < 1), product(left.mT, half)
        is_kept = is_free & ~is_capped
        skew = _ratio(
            jnp.add(*_pairs(shares)), jnp.add(*_pairs(values)), jnp.logical_and(*_pairs(is_kept))
        )
        inner = _symmetric_change(values, shares, is_free, is_capped, turned)
        inner += skew * (turned - turned.mT) / 2
        if self.shape[0] == self.shape[1]:
            return product(left, inner, right)
        # The part of the change that lies outside the left vectors' span.
        outer = _ratio(shares, values, is_kept)[..., None, :]
        return product(product(left, inner - turned * outer) + half * outer, right)
