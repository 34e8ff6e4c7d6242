"""Subproblems that aim at a target in objective space, and so reach concave parts of a front.

    minimise  (1/β) log Σ θᵢ exp(β (fᵢ(x) - targetᵢ) / scaleᵢ)

This is a smooth maximum. Its gradient is that of a weighted sum, so each solution is exactly
stationary for weights that can be reported. With a sharpness β of 0 it is the weighted sum itself.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._path.family import Family, Fixed
from jaxpareto._problem.problem import Problem


def toward_aim(
    problem: Problem, fixed: Fixed | None, target: Array, scale: Array, sharpness: Array
) -> Family:
    """θ holds the weights expected at the target, for the scaled objectives. They sum to one."""
    offset = jnp.abs(target) / scale

    def blend(f: Array, theta: Array) -> tuple[Array, Array]:
        excess = (f - target) / scale
        exponents = jnp.log(theta) + sharpness * excess
        top = lax.stop_gradient(jnp.max(exponents))
        shares = jnp.exp(exponents - top)
        total = jnp.sum(shares)
        value = jnp.where(sharpness > 0, (top + jnp.log(total)) / sharpness, theta @ excess)
        # The constant gives the value the size that its rounding error has.
        return value + theta @ offset, shares / total / scale

    def bend(weights: Array, slopes: Array) -> tuple[Array, Array]:
        spread = slopes / scale[:, None] - (weights @ slopes)[None]
        return spread, sharpness * weights * scale

    return Family(problem, blend, fixed, bend, sharpness * jnp.max(offset))
