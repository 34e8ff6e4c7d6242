"""Which arrays are at hand: their precision, and whether they are traced."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

PyTree: TypeAlias = Any  # Nested containers of arrays, which Python's types cannot describe.
# NumPy or `jax.numpy`. With NumPy, code on known arrays runs on the host and compiles nothing.
Namespace: TypeAlias = ModuleType


def working_dtype() -> np.dtype:
    """float64 with `jax_enable_x64`, else float32, whatever the inputs' own types."""
    return jax.dtypes.canonicalize_dtype(float)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged_out() -> bool:
    """Whether the caller is being compiled, so that even a constant is traced."""
    return is_traced(jax.device_put(np.False_))
