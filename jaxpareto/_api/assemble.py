"""Turn the engine's flat rows into a `Front`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._continuation.job import Job
from jaxpareto._corrector.interface import Solutions
from jaxpareto._corrector.judge import Findings, status_of
from jaxpareto._numerics.arrays import Values, is_traced
from jaxpareto._numerics.vectors import select
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.placer import Placed
from jaxpareto._result.front import Front, Multipliers, Stats


def assemble(
    job: Job, rows: Solutions, thetas: Values, work: Work, piece: Values = None,
    branch: Values = None,
) -> Front:  # fmt: skip
    """Known rows are arranged on the host, so that nothing more compiles."""
    problem, settings = job.problem, job.settings
    traced = is_traced((problem.bounds, rows, thetas))
    xp = jnp if traced else np
    if not traced:
        rows, work = jax.tree.map(np.asarray, (rows, work))
    k = rows.y.shape[1] - settings.corrector.extra
    slopes = rows.y[:, k:] if settings.corrector.extra else None
    weights, y, gradient = settings.scalarisation.report(thetas, rows.y[:, :k], rows.gradient)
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
        slopes, rows.error, piece if branch is None else branch, _maximized=problem.maximized,
        _values=rows.constraints, _labels=problem.labels,
    )  # fmt: skip
    return jax.tree.map(jnp.asarray, front) if traced else jax.device_put(front)


def assemble_placed(job: Job, placed: Placed, work: Work) -> Front:
    found, dtype = placed.points, job.problem.start.dtype
    rows = Solutions._make(getattr(found, name).astype(dtype) for name in Solutions._fields)
    rows = rows._replace(status=found.status.astype(np.int32))
    labels = placed.piece.astype(np.int32), placed.branch.astype(np.int32)
    return assemble(job, rows, found.weights.astype(dtype), work, *labels)


def no_points(job: Job) -> Front:
    problem, k = job.problem, job.family.constraint_count + job.settings.corrector.extra
    zeros: Values = partial(np.zeros, dtype=problem.start.dtype)
    x, f, none = zeros((0, len(problem.start))), zeros((0, len(problem.names))), zeros(0)
    y, values = zeros((0, k)), zeros((0, problem.constraint_count))
    rows = Solutions(x, y, f, none, none, none.astype(np.int32), x, values)
    return assemble(job, rows, f, Work.none())


def void_invalid(rows: Solutions, weights: Values, valid: Values) -> tuple[Solutions, Values]:
    """Traced weights or targets cannot be refused, so a bad row gets a status."""
    if valid is None:
        return rows, weights
    void = Solutions._make(jnp.full_like(a, jnp.nan, rows.x.dtype) for a in rows)
    status = status_of(Findings(), is_finite=np.False_)
    void = void._replace(status=jnp.full_like(rows.status, status))
    return select(valid, (rows, weights), (void, jnp.full_like(weights, jnp.nan)))
