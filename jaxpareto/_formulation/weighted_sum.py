"""The paper's subproblems: minimise Σ wᵢ fᵢ(x), with the weights as the parameter."""

import jax.numpy as jnp

from jaxpareto._path.family import Family, Fixed
from jaxpareto._problem.problem import Problem


def weighted_sum(problem: Problem, fixed: Fixed | None = None) -> Family:
    return Family(problem, lambda f, weights: (jnp.sum(weights * f), weights), fixed)
