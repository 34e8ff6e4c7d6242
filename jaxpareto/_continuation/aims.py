"""Step 2 of Algorithm 1 for `points=`, whose predictions are made on the host.

Each aim is one smooth Chebyshev subproblem, with a guess. One program serves every list of them.
"""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation import lending
from jaxpareto._continuation.job import Job
from jaxpareto._continuation.progress import rows_at, with_rows
from jaxpareto._corrector.interface import Result, Safeguard, Stop, Task
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import (
    MARGIN,
    ROUNDING,
    epsilon,
    promised_accuracy,
    variable_tolerance,
)
from jaxpareto._numerics.table import Columns, Table, columns_of, width_of
from jaxpareto._numerics.vectors import totals
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.chebyshev import SmoothChebyshev
from jaxpareto._scalarisation.subproblem import Subproblem


@cache
def aim_columns(m: int, n: int, k: int, inequalities: int) -> Columns:
    """`weights`, `target`, `scale`, `sharpness` and `tilt` are the blend's θ, t, s, β and ρ.

    x and y are the guess, and `origin` is where to fall back toward, which may be `is_solved`.
    The inequalities must hold by `margins`. The `budget` is of Newton steps.
    """
    return columns_of(
        sharpness=None, budget=None, is_solved=None, is_needed=None, weights=m, target=m, scale=m,
        tilt=m, x=n, y=k, origin=n, margins=inequalities,
    )  # fmt: skip


@cache
def point_columns(
    m: int, n: int, k: int, inequalities: int, is_bounded: bool, constraints: int = 0
) -> Columns:
    """Those of `Solutions`, in the user's units, with weights that sum to one; and these:

    `is_usable`: x is right, even if it misses a tolerance that is out of reach.
    `is_sole`: its curvature shows that no point beside it is as good.
    `swing` and `blur`: how much the weighted sum changes over a move as large as x, and over one
    as large as x's error.
    `ineq`: the inequalities, as high as they may round in other code.
    """
    return columns_of(
        residual=None, error=None, status=None, is_usable=None, is_sole=None, swing=None, blur=None,
        f=m, weights=m, x=n, y=k, ineq=inequalities, gradient=n * is_bounded,
        constraints=constraints,
    )  # fmt: skip


def layouts(job: Job) -> tuple[Columns, Columns]:
    """The columns of a job's aims, and of its points."""
    problem = job.problem
    k = problem.constraint_count + job.settings.corrector.extra
    sizes = len(problem.names), len(problem.start), k, problem.inequalities
    is_bounded = job.family.bounds is not None
    return aim_columns(*sizes), point_columns(*sizes, is_bounded, problem.constraint_count)


def solve_aims(
    safeguards: tuple[Safeguard, ...], job: Job, seen: Array, part: tuple[Array, Array]
) -> tuple[Array, Work]:
    """For each of the first so many aims, its point and what that lends, end to end."""
    (aims, count), family, (given, wanted) = part, job.prepared(), layouts(job)
    corrector, lent = job.settings.corrector.guarded(safeguards), lending.lender_columns(job)
    is_hard = np.bool_(not all(each.is_routine for each in safeguards))

    def solve(index: Array, state: tuple[Array, Work]) -> tuple[Array, Work]:
        (table, work), aim = state, Table(rows_at(aims, index), given)
        theta, margins = aim.weights, aim.margins if family.inequalities else None
        blend = SmoothChebyshev(aim.target, aim.scale, aim.sharpness, aim.tilt, margins)
        subproblem = replace(family, scalarisation=blend, theta=theta)
        x, is_solved = aim.x, aim.is_solved
        sizes = lax.select(is_solved, jnp.maximum(jnp.abs(family.project(x)), seen), seen)
        warm = corrector.init(subproblem, aim.origin, jnp)
        warm = warm._replace(seen=sizes, is_solved=is_solved)
        task = Task(warm, theta, jnp.append(x, aim.y) if len(warm.y) else x, work, is_hard)
        stop = Stop(job.settings.tol, aim.budget.astype(jnp.int32))
        result = corrector.correct(subproblem, task, stop)

        found = _point(job, subproblem, result, margins)
        line = [found[name] for name in wanted]
        if lent:
            line += lending.lend(job, subproblem, result, found["rounding"])
        line = [each.astype(table.dtype) for each in line if np.size(each)]
        return with_rows(table, index, jnp.hstack(line)), result.last.work

    table = jnp.zeros((len(aims), width_of(wanted) + (width_of(lent) if lent else 0)), seen.dtype)
    return lax.fori_loop(jnp.int32(0), count, solve, (table, Work.none()))


def _point(
    job: Job, subproblem: Subproblem, result: Result, margins: Array | None
) -> dict[str, Values]:
    row, point, corrector = result.row, result.last.point, job.settings.corrector
    model, eps = result.last.linearisation.model, epsilon(point.x.dtype)
    error = variable_tolerance(point.x, model.metric, promised_accuracy(point.x.dtype) / MARGIN)
    rounding = ROUNDING * eps * model.force * jnp.abs(point.x)
    swing, blur = totals([model.metric * model.size**2, model.metric * error**2 + rounding])
    scaled = {"swing": swing, "blur": blur + result.value_error, "weights": point.weights}
    scaled |= {"y": point.y, "gradient": row.gradient}
    total = jnp.sum(point.weights)
    found = row._asdict() | {name: a / total if a.size else a for name, a in scaled.items()}
    found["is_usable"] = is_usable = result.last.verdict.is_usable
    found["is_sole"] = is_usable & result.warm.is_regular
    if corrector.extra:  # A kink's envelope is curved even where the kink itself is flat.
        found["y"] = jnp.append(found["y"], row.y[subproblem.constraint_count :])
        found["is_sole"] = np.False_
    found["ineq"] = found["rounding"] = np.zeros(0)
    if margins is not None:
        terms = abs(corrector.kkt.bind(subproblem, model, point.x).jacobian) @ jnp.abs(point.x)
        found["rounding"] = eps * terms[subproblem.equalities :]
        found["constraints"] = row.constraints - jnp.pad(margins, (subproblem.equalities, 0))
        found["ineq"] = found["constraints"][subproblem.equalities :] + found["rounding"]
    return found
