"""Subproblems that aim at a target in objective space, and so reach concave parts of a front.

    minimise  (1/β) log Σ wᵢ exp(β (fᵢ(x) - targetᵢ) / scaleᵢ)

This is a smooth maximum. Its gradient is that of a weighted sum, so each solution is exactly
stationary for weights that can be reported. With a sharpness β of 0 it is the weighted sum itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.family import Family
from jaxpareto._problem.problem import Problem


class Aim(NamedTuple):
    target: Array
    weights: Array  # Those expected at the target, for the scaled objectives. They sum to one.
    sharpness: Array
    scale: Array


def toward_target(problem: Problem, aim: Aim) -> Family:
    """θ is a vector of ones. The outputs are the objectives, and then their unscaled weights."""
    m, is_sharp = len(problem.names), aim.sharpness > 0
    sharpness = jnp.where(is_sharp, aim.sharpness, 1)
    offset = jnp.abs(aim.target) / aim.scale

    def terms(x: Array, theta: Array) -> tuple[Array, Array, Array]:
        objectives, constraints = problem.evaluate(x)
        excess = (objectives - aim.target) / aim.scale
        value, weights = _smooth_maximum(excess, aim.weights, is_sharp, sharpness)
        # Neither term moves the solution. The first shows the engine each objective's pull, and
        # the second gives the value the size that its rounding error has.
        value += jnp.sum((theta - 1) * lax.stop_gradient(weights) * excess + aim.weights * offset)
        return value, constraints, jnp.concatenate([objectives, weights / aim.scale])

    return Family(
        terms, problem.bounds, problem.equalities, problem.inequalities,
        problem.program.mode, problem.program.footprint,
        gauge=lambda outputs: 1 / jnp.sum(outputs[m:]),
        roughness=aim.sharpness * jnp.max(offset),
    )  # fmt: skip


@jax.custom_jvp
def _smooth_maximum(
    excess: Array, weights: Array, is_sharp: Array, sharpness: Array
) -> tuple[Array, Array]:
    """The value, and its gradient: the weights in force."""
    exponents = jnp.log(weights) + jnp.where(is_sharp, sharpness * excess, 0)
    top = jnp.max(exponents)
    shares = jnp.exp(exponents - top)
    total = jnp.sum(shares)
    value = jnp.where(is_sharp, (top + jnp.log(total)) / sharpness, jnp.sum(weights * excess))
    return value, shares / total


@_smooth_maximum.defjvp
def _smooth_maximum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """By hand, because the derived rule compiles to several times as much code."""
    value, weights = _smooth_maximum(*primals)
    change = jnp.sum(weights * tangents[0])
    sharpness = jnp.where(primals[2], primals[3], 0)
    return (value, weights), (change, sharpness * weights * (tangents[0] - change))
