"""Which arrays are at hand: their precision, and whether they are traced."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any  # Nested containers of arrays, which Python's types cannot describe.
# An array or a number, of NumPy or of JAX. The two libraries' stubs do not mix.
Values: TypeAlias = Any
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


def namespace(tree: PyTree) -> Namespace:
    return jnp if is_traced(tree) else np
