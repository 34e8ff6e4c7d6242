"""Benchmarks. docs/performance.md gives their method and results."""

import jax

jax.config.update("jax_enable_x64", True)
