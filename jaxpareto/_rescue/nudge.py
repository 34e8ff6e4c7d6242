"""Answers a start at which the functions are not finite, like a norm's gradient at zero."""

import jax.numpy as jnp

from jaxpareto._numerics.vectors import irregular
from jaxpareto._path.family import Family
from jaxpareto._path.model import typical_size
from jaxpareto._path.newton import Task

_NUDGE = 1e-2  # Of each variable's size: far above rounding error, and still in the start's basin.


def beside_start(family: Family, task: Task) -> Task:
    """Until a point is solved, fall back toward one just beside the start."""
    start = task.anchor.x
    uneven = 1 + irregular(len(start), start.dtype) / 2
    nudge = _NUDGE * typical_size(family, jnp.abs(start)) * uneven
    if family.bounds is not None:
        below, above = start - family.bounds[0], family.bounds[1] - start
        nudge = jnp.where(
            above >= below, jnp.minimum(nudge, above / 2), -jnp.minimum(nudge, below / 2)
        )
    x = jnp.where(task.anchor.solved | ~task.is_hard, start, start + nudge)
    return task._replace(anchor=task.anchor._replace(x=x))
