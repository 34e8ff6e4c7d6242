"""Check the call, choose a placement, and report."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from jaxpareto._entry import arguments
from jaxpareto._entry.by_points import spread_evenly
from jaxpareto._entry.by_weights import sweep_weights
from jaxpareto._entry.report import report
from jaxpareto._entry.watch import check_progress
from jaxpareto._placement.descent import stage_first_guess
from jaxpareto._placement.weights import Job
from jaxpareto._problem.diagnosis import refuse_bad_start
from jaxpareto._problem.kinks.jumps import name_jumps
from jaxpareto._problem.problem import build_problem
from jaxpareto._result.front import Front


def trace(
    objectives: Any,
    x0: Any,
    *,
    points: int | None = None,
    weights: Any = None,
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
    """Compute the Pareto front of objectives, all of which are minimised.

    Args:
        objectives: A list, tuple or dict of scalar JAX functions `f(x, *args)`, or one function
            that returns all the values.
        x0: Where to start: a number, a list of numbers, an array or any pytree of arrays.
        points: At most this many points, spread evenly over the front. The default is 100.
        weights: In place of `points`, rows of weights, (p, m). Each row gives the minimiser of
            its weighted sum. Only this form works under `jit`, `vmap` and `grad`.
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
    if points is not None and weights is not None:
        raise ValueError("Give either points or weights, not both.")
    problem = build_problem(objectives, x0, args, bounds, eq, ineq)
    settings = arguments.check_settings(
        problem, tol, max_steps, method, linear_solver
    )
    job = Job(problem, settings, None)
    if first_solver is not None:
        optimizer = arguments.check_optimizer(first_solver, "first_solver")
        job = job._replace(first_guess=stage_first_guess(optimizer, problem, settings.tol))
    options = arguments.check_devices(devices), check_progress(progress)
    notes: list[str] = []
    stuck: list[Any] = []
    if weights is None:
        front, notes, stuck = spread_evenly(job, points, *options)
    else:
        front = sweep_weights(job, weights, *options)
    functions = problem, objectives, args, eq, ineq
    report(
        front,
        settings,
        partial(refuse_bad_start, *functions),
        partial(name_jumps, *functions),
        notes,
        stuck,
    )
    return front
