"""The paper's subproblems: minimise Σ wᵢ fᵢ(x), with the weights as the parameter."""

import jax.numpy as jnp
from jax import Array

from jaxpareto._path.family import Family
from jaxpareto._problem.problem import Problem


def weighted_sum(problem: Problem) -> Family:
    def terms(x: Array, weights: Array) -> tuple[Array, Array, Array]:
        objectives, constraints = problem.evaluate(x)
        return jnp.sum(weights * objectives), constraints, objectives

    return Family(
        terms, problem.bounds, problem.equalities, problem.inequalities,
        problem.program.mode, problem.program.footprint,
    )  # fmt: skip
