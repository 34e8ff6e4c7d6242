"""Turn the engine's flat rows into a `Front`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._formulation.targets import weights_in_force
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._numerics.vectors import select
from jaxpareto._path.sweeps.progress import Solutions
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front, Multipliers, Stats
from jaxpareto._result.status import Status


def assemble(
    problem: Problem, rows: Solutions, weights: Any, work: Any, piece: Any = None
) -> Front:
    """Known rows are arranged on the host, so that nothing more compiles."""
    traced = is_traced((problem.bounds, rows, weights))
    xp: Any = jnp if traced else np
    if not traced:
        rows, work = jax.tree.map(np.asarray, (rows, work))
    k, given = problem.constraint_count, problem.given_constraint_count
    y, gradient, slopes = rows.y[:, :given], rows.gradient, rows.y[:, k:] if problem.kinks else None
    if problem.limited:
        weights = weights_in_force(problem, rows.y, xp)
        total = xp.sum(weights, axis=1, keepdims=True)
        weights, y, gradient = weights / total, y / total, gradient / total
    f = rows.f * problem.signs[None] if problem.maximized else rows.f
    unflatten, lower, upper = problem.layout.unflatten, None, None
    if problem.bounds is not None and (
        is_traced(problem.bounds) or np.isfinite(problem.bounds).any()
    ):
        lowest, highest = (xp.asarray(side)[None] for side in problem.bounds)
        # As in the residual, a bound bears the gradient that would carry x past it.
        lower = unflatten(xp.where(gradient > rows.x - lowest, gradient, 0))
        upper = unflatten(xp.where(gradient < rows.x - highest, -gradient, 0))
    eq, ineq = y[:, : problem.equalities], y[:, problem.equalities :]
    piece = xp.full(len(rows.status), -1, np.int32) if piece is None else piece
    front = Front(
        unflatten(rows.x), f, weights, rows.residual, rows.status,
        Multipliers(eq, ineq, lower, upper), problem.names, Stats(*work), piece,
        slopes, problem.maximized,
    )  # fmt: skip
    return jax.tree.map(jnp.asarray, front) if traced else jax.device_put(front)


def void_invalid(rows: Solutions, weights: Any, valid: Any) -> tuple[Solutions, Any]:
    """Traced weights or targets cannot be refused, so a bad row gets a status."""
    if valid is None:
        return rows, weights
    void = Solutions._make(jnp.full_like(a, jnp.nan, rows.x.dtype) for a in rows)
    void = void._replace(status=jnp.full_like(rows.status, Status.NOT_FINITE.value))
    return select(valid, (rows, weights), (void, jnp.full_like(weights, jnp.nan)))
