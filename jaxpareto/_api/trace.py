"""Check the call, choose a placement, and report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxpareto._api import arguments, choices
from jaxpareto._api.by_points import spread_evenly
from jaxpareto._api.by_rows import sweep_rows
from jaxpareto._api.report import Outcome, report, some_x
from jaxpareto._api.starts import as_earlier, plain_start
from jaxpareto._continuation.job import Job
from jaxpareto._nonsmooth.audit import start_audit
from jaxpareto._nonsmooth.kinks.jumps import name_jumps
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._placement.descent import stage_first_guess
from jaxpareto._problem.diagnosis import refuse_bad_start
from jaxpareto._problem.problem import Problem, build_problem
from jaxpareto._result.front import Front
from jaxpareto._result.naming import Objective
from jaxpareto._runtime.cache import compile_soon
from jaxpareto._runtime.executor import Run
from jaxpareto._runtime.progress import check_progress
from jaxpareto._scalarisation.chebyshev import SmoothChebyshev
from jaxpareto._scalarisation.interface import Scalarisation
from jaxpareto._scalarisation.weighted_sum import WeightedSum


def trace(
    objectives: Any,
    x0: Any,
    *,
    points: int | None = None,
    weights: Any = None,
    targets: Mapping[Objective, Any] | None = None,
    within: Mapping[Objective, tuple[float | None, float | None]] | None = None,
    log: bool | Objective | Sequence[Objective] = False,
    starts: int | Sequence[Any] | None = None,
    maximize: Objective | Sequence[Objective] = (),
    args: tuple[Any, ...] = (),
    bounds: tuple[Any, Any] | None = None,
    eq: Any = None,
    ineq: Any = None,
    tol: float | None = None,
    max_steps: int = 200,
    method: str = "auto",
    linear_solver: str = "auto",
    first_solver: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Front:
    """Compute the Pareto front of objectives, which are minimised unless named in `maximize`.

    Args:
        objectives: A list, tuple or dict of scalar JAX functions `f(x, *args)`, or one function
            that returns all the values.
        x0: Where to start: a number, a list of numbers, an array or any pytree of arrays. Or an
            earlier `Front`, whose points are the starts.
        points: At most this many points, spread evenly over the front. The default is 100.
        weights: In place of `points`, rows of weights, (p, m). Each row gives the minimiser of
            its weighted sum. This form works under `jit`, `vmap` and `grad`.
        targets: In place of `points`, `{objective: values}` for all objectives but one. Row i
            optimises that one, with each of the others no worse than its i-th value. This form
            works under `jit`, `vmap` and `grad` too, and reaches concave fronts.
        within: With `points`, `{objective: (low, high)}`: the part of the front to cover. Either
            side may be None.
        log: With `points`, True or the objectives to space evenly on a log scale.
        starts: With `points`, how to look for other branches. None searches as the problem needs,
            and 0 only follows from `x0`. A count adds so many starts, and lengthens the search. A
            list adds those starts, each shaped like `x0`.
        maximize: The names or indices of the objectives to maximise.
        args: Passed to every objective and constraint.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`.
        eq: A function, or a list or dict of them, with `eq(x, *args) == 0`.
        ineq: The same, with `ineq(x, *args) <= 0`.
        tol: The largest `residual` that counts as converged. None applies a test that is free of
            units, for x good to about 1e-7 relative in float64 and 1e-4 in float32.
        max_steps: The most Newton steps for one point.
        method: "auto", or "euler-newton" for the paper's Algorithm 1.
        linear_solver: "auto", "dense" (Cholesky) or "cg" (matrix-free).
        first_solver: An optax optimiser that runs from `x0` before Newton's method takes over.
        devices: JAX devices to share the points among.
        progress: Whether to show a bar. None shows one on long interactive runs only.

    Returns:
        A `Front`. Points that failed stay in it, marked by `status` and `converged`, and an eager
        call sums them up in one `ConvergenceWarning`.
    """
    choices.check_placement(
        points, weights, targets,
        starts=starts is not None and not (isinstance(starts, int) and starts == 0),
        within=within is not None, log=log is not False and log is not None,
    )  # fmt: skip
    problem = build_problem(objectives, plain_start(x0), args, bounds, eq, ineq)
    problem = choices.with_senses(problem, maximize)
    scalarisation: Scalarisation = SmoothChebyshev()
    if targets is not None:
        scalarisation, *rows = choices.check_targets(problem, targets)
    elif weights is not None:
        scalarisation, *rows = WeightedSum(), *arguments.check_weights(weights, problem)
    if first_solver is not None:
        arguments.check_optimizer(first_solver, "first_solver")
    places, shows_bar = arguments.check_devices(devices), check_progress(progress)

    def solve(problem: Problem) -> Outcome:
        options = tol, max_steps, method, linear_solver
        job = Job(problem, arguments.check_settings(problem, scalarisation, *options))
        extra = job.settings.corrector.extra
        earlier = as_earlier(x0, problem, extra) if isinstance(x0, Front) else None
        if first_solver is not None:
            descent = first_solver, scalarisation if scalarisation.is_linear else WeightedSum()
            job = job._replace(first_guess=stage_first_guess(descent, problem, job.settings.tol))
        audit = cache(partial(start_audit, problem, compile_soon))
        run = Run(places, shows_bar, audit)
        if weights is None and targets is None:
            outcome = spread_evenly(job, points, starts, within, log, earlier, run)
        else:
            outcome = Outcome(sweep_rows(job, rows[0], rows[1], earlier, run), job.settings)
        if is_traced(outcome.front) or audit()(
            some_x(outcome.front, np.ones(len(outcome.front), bool))
        ):
            return outcome
        # The rewriting of the kinks has changed a function, so do without it.
        return solve(replace(problem, program=problem.program.verbatim, treats_kinks=False))

    outcome = solve(problem)
    functions = problem, objectives, args, eq, ineq
    diagnose, blame = partial(refuse_bad_start, *functions), partial(name_jumps, *functions)
    report(outcome, diagnose, blame)
    return outcome.front
