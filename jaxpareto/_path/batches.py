"""How many points to evaluate at once."""

import math

import jax

from jaxpareto._path.family import Family


def batch_size(family: Family, rows: int, most: int) -> int:
    """A batch whose intermediate values fit a CPU's cache, or keep an accelerator busy."""
    on_cpu = jax.default_backend() == "cpu"
    numbers = 2**20 if on_cpu else 2**26
    largest = max(1, min(most if on_cpu else 16 * most, numbers // family.footprint))
    return math.ceil(rows / math.ceil(rows / largest))  # So that the last batch is nearly full.
