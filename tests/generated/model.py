"""The functions of a structure.

They are defined in variables z of size about one, and all minimised: CVXPY and the checks use that
plain form. `trace` is given them in a disguise: reordered, shifted, in odd units, maybe negated.
"""

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np


class Numbers(NamedTuple):
    """Of one term, which is weight * atom(slopes applied to z - offsets)."""

    slopes: np.ndarray
    offsets: np.ndarray
    weight: np.ndarray


class Data(NamedTuple):
    objectives: list[list[Numbers]]
    constants: np.ndarray  # One is added to each objective.
    inequalities: list[Numbers]
    limits: np.ndarray  # One for each of those terms.
    eq_matrix: np.ndarray
    eq_values: np.ndarray


class Disguise(NamedTuple):
    """z = (x[order] - origin) / units, and each function is multiplied by a scale."""

    order: np.ndarray
    origin: np.ndarray
    units: np.ndarray
    objective_scales: np.ndarray  # Negative for those that are maximised.
    ineq_scales: np.ndarray  # The last is for the repeated one.
    eq_scales: np.ndarray

    def to_z(self, x):
        return (x[..., self.order] - self.origin) / self.units

    def to_x(self, z):
        return (self.origin + self.units * z)[..., np.argsort(self.order)]


def linear_part(term, slopes, z):
    if term.reads == "matrix":
        return slopes @ z
    if term.reads == "neighbours":
        return slopes[0] * z[:-1] + slopes[1] * z[1:]
    return slopes * z[: len(slopes)]


def as_matrix(term, slopes, n):
    return np.column_stack([linear_part(term, slopes, column) for column in np.eye(n)])


def in_cvxpy(structure, data, z):
    """Lists of the objectives, of vectors that must be <= 0, and of vectors that must be 0."""

    def value(term, numbers):
        r = as_matrix(term, numbers.slopes, structure.n) @ z - numbers.offsets
        return numbers.weight * term.atom.cvxpy(r)

    f = [
        sum(cp.sum(value(*pair)) for pair in zip(terms, numbers, strict=True)) + constant
        for terms, numbers, constant in zip(
            structure.objectives, data.objectives, data.constants, strict=True
        )
    ]
    limited = zip(structure.inequalities, data.inequalities, data.limits, strict=True)
    ineq = [value(term, numbers) - limit for term, numbers, limit in limited]
    return f, ineq, [data.eq_matrix @ z - data.eq_values] if structure.equalities else []


def _term(term, numbers, z):
    return numbers.weight * term.atom.jax(linear_part(term, numbers.slopes, z) - numbers.offsets)


def _objective(structure, i, data, z):
    pairs = zip(structure.objectives[i], data.objectives[i], strict=True)
    return sum(jnp.sum(_term(term, numbers, z)) for term, numbers in pairs) + data.constants[i]


def _inequality(structure, i, data, z):
    return _term(structure.inequalities[i], data.inequalities[i], z) - data.limits[i]


@partial(jax.jit, static_argnums=0)
def in_jax(structure, data, rows):
    """For each row z: the objectives, inequalities and equalities, as CVXPY has them."""

    def inequality(i, z):
        values = _inequality(structure, i, data, z)
        return values.max() if structure.inequalities[i].atom.only_limits else values

    def values(z):
        f = [_objective(structure, i, data, z) for i in range(structure.m)]
        ineq = [inequality(i, z) for i in range(len(structure.inequalities))]
        return jnp.hstack([*f, *ineq, data.eq_matrix @ z - data.eq_values])

    return jax.vmap(values)(rows)


def disguised(structure):
    """`objectives`, `ineq` and `eq` for `trace`, with `args=(data, disguise)`."""

    def objective(i, x, data, disguise):
        return disguise.objective_scales[i] * _objective(structure, i, data, disguise.to_z(x))

    def inequality(i, scale, x, data, disguise):
        return disguise.ineq_scales[scale] * _inequality(structure, i, data, disguise.to_z(x))

    def equalities(x, data, disguise):
        return disguise.eq_scales * (data.eq_matrix @ disguise.to_z(x) - data.eq_values)

    def all_objectives(*given):
        return jnp.stack([objective(i, *given) for i in range(structure.m)])

    each = {f"f{i}": partial(objective, i) for i in range(structure.m)}
    ineq = [partial(inequality, i, i) for i in range(len(structure.inequalities))]
    if ineq and structure.repeated:
        ineq.append(partial(inequality, 0, -1))
    return (
        all_objectives if structure.one_function else each,
        ineq or None,
        equalities if structure.equalities else None,
    )
