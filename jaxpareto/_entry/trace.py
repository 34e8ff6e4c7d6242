"""Check the call, choose a placement, and report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpareto._entry import arguments
from jaxpareto._entry.assemble import assemble, void_invalid
from jaxpareto._entry.report import report
from jaxpareto._entry.watch import check_progress, watch
from jaxpareto._path.progress import PENDING, Progress
from jaxpareto._path.settings import Settings
from jaxpareto._placement import weights as by_weights
from jaxpareto._placement.devices import Devices
from jaxpareto._problem.layout import is_staged_out, is_traced
from jaxpareto._problem.diagnosis import refuse_bad_start
from jaxpareto._problem.problem import Problem, build_problem
from jaxpareto._result.front import Front

DEFAULT_POINTS = 100
MAX_POINTS = 100_000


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
    """Compute the Pareto front of smooth objectives, all of which are minimised.

    Args:
        objectives: A list, tuple or dict of scalar JAX functions `f(x, *args)`, or one function
            that returns all the values.
        x0: Where to start: a number, a list of numbers, an array or any pytree of arrays.
        points: At most this many points, spread evenly over the front. 100 unless `weights` is given.
        weights: In place of `points`, rows of weights, (p, m). Each row gives the minimiser of
            its weighted sum. Only this form works under `jit`, `vmap` and `grad`.
        args: Passed to every objective and constraint.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`.
        eq: A function or a list of them, with `eq(x, *args) == 0`.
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
    settings = arguments.check_settings(problem, tol, max_steps, method, linear_solver)
    if first_solver is not None:
        arguments.check_optimizer(first_solver, "first_solver")
    options = first_solver, arguments.check_devices(devices), check_progress(progress)
    notes: list[str] = []
    if weights is None:
        front, notes = _spread(problem, settings, points, *options)
    else:
        front = _sweep(problem, settings, weights, *options)
    report(front, settings, lambda: refuse_bad_start(problem, objectives, args, eq, ineq), notes)
    return front


def _sweep(
    problem: Problem,
    settings: Settings,
    weights: Any,
    first_solver: Any,
    devices: Devices,
    progress: bool | None,
) -> Front:
    weights, valid = arguments.check_weights(weights, problem)
    plan = by_weights.choose_plan(settings, weights.shape, first_solver, devices)
    job = by_weights.make_job(plan, problem, settings, weights)
    if is_traced(job) or is_staged_out():
        rows, counts = by_weights.solve_whole(plan, job)
        return assemble(problem, *void_invalid(rows, weights, valid), counts)

    latest: list[Progress] = []

    def so_far() -> Front:
        rows, counts = by_weights.collect(plan, job, latest[0])
        return assemble(problem, rows, weights, counts)

    def salvage() -> Front | None:
        front = so_far() if latest else None
        return front and front[np.asarray(front.status) != PENDING]

    with watch(progress, salvage) as show:
        for record in by_weights.solve_in_stages(plan, job):
            latest[:] = [record]
            show(float(np.mean(np.asarray(record.share))))
    return so_far()
