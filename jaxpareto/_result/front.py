"""The result of a call."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpareto._result.status import Status


class Stats(NamedTuple):
    """The work of a whole call. One gradient includes one value of every function."""

    gradients: Array
    hessians: Array
    hessian_products: Array
    newton_steps: Array


class Multipliers(NamedTuple):
    """At a solution, Σ wᵢ∇fᵢ + eq·∇eq + ineq·∇ineq - lower + upper = 0.

    All but `eq` are at least zero. `lower` and `upper` are shaped like x, or None without bounds.
    """

    eq: Array
    ineq: Array
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Points of a Pareto front, one a row. An immutable pytree."""

    x: Any
    f: Array
    weights: Array
    residual: Array
    status: Array
    multipliers: Multipliers
    stats: Stats
    names: tuple[str, ...] = field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value
