"""Compile an eager call's program with the options that XLA is quickest under."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# Where XLA still has its older CPU code generator, that one compiles loops of many small
# operations in little over half the time, and its code runs as fast.
_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under `jit`, with its first argument static. Not for use inside another `jit`."""
    return jax.jit(function, static_argnums=0, compiler_options=_known_options())


@cache
def _known_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK_OPTIONS
