"""What a floating-point type can promise, and how accurate x must be."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpareto._numerics.vectors import totals

ROUNDING = 8  # A sum's rounding error, in ulps of the size of its terms, with room to spare.
VALUE_ROUNDING = 16  # An objective's, in ulps of its value.
MARGIN = 0.1  # A step only estimates the error, so it must be this share of what is promised.
WORST = 1e-2  # No converged point may be off by more than this share of x, whatever else holds.
SHORT = WORST / 2  # The share of that which a step may take. The rest is for what rounding hides.
_BORROWED = 1e-2  # A variable near zero is measured against this share of the largest.


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def promised_accuracy(dtype: DTypeLike) -> float:
    """The relative accuracy of x when no tolerance is given, conditioning allowing."""
    return 1e-7 if np.dtype(dtype) == np.float64 else 1e-4


def flat_shift(dtype: DTypeLike) -> float:
    """Curvature below this share of the metric counts as none: it is too near rounding error."""
    return 4 * epsilon(dtype) ** (2 / 3)


def variable_tolerance(x: Array, metric: Array, accuracy: float | None = None) -> Array:
    """How long a step of each variable may be. One that is near zero borrows the others' size."""
    root = jnp.sqrt(metric)
    weighted, plain = totals(largest=[x * root, x])
    size = jnp.abs(x) + _BORROWED * jnp.minimum(weighted / root, plain)
    return MARGIN * (accuracy or promised_accuracy(x.dtype)) * size + jnp.finfo(x.dtype).tiny
