"""Check the call, choose a placement, and report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxpareto._api import arguments, notes
from jaxpareto._api.assemble import no_points
from jaxpareto._api.by_points import spread_evenly
from jaxpareto._api.by_rows import sweep_rows
from jaxpareto._api.choices import check_discrete, check_placement, check_senses, check_targets
from jaxpareto._api.origin import Traced
from jaxpareto._api.report import Outcome, report, some_x
from jaxpareto._api.starts import as_earlier, plain_start
from jaxpareto._api.train import suggest_train
from jaxpareto._continuation.job import Job
from jaxpareto._discrete.declared import declared_lattice
from jaxpareto._nonsmooth.audit import start_audit
from jaxpareto._nonsmooth.kinks.jumps import name_jumps
from jaxpareto._nonsmooth.reach import with_reach
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._placement.descent import stage_first_guess
from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.placer import EmptyWindowError
from jaxpareto._problem.diagnosis import refuse_bad_start
from jaxpareto._problem.problem import Problem, build_problem
from jaxpareto._result.front import Front, remembering
from jaxpareto._result.memory import Memory
from jaxpareto._result.naming import Objective
from jaxpareto._runtime.cache import compile_soon
from jaxpareto._runtime.devices import Devices
from jaxpareto._runtime.executor import Run
from jaxpareto._runtime.watch import OutOfTimeError, Watch
from jaxpareto._scalarisation.chebyshev import SmoothChebyshev
from jaxpareto._scalarisation.interface import Scalarisation
from jaxpareto._scalarisation.weighted_sum import WeightedSum


def trace(
    objectives: Any,
    x0: Any,
    *,
    points: int | None = None,
    accuracy: float | None = None,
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
    integrality: Any = None,
    choices: Mapping[Any, Any] | None = None,
    tol: float | None = None,
    max_steps: int = 200,
    method: str = "auto",
    linear_solver: str = "auto",
    first_solver: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Front:
    """Compute the Pareto front of objectives, which are minimised unless named in `maximize`.

    Args:
        objectives: A list, tuple or dict of scalar JAX functions `f(x, *args)`, or one function
            that returns all the values.
        x0: Where to start: a number, a list of numbers, an array or any pytree of arrays. Or an
            earlier `Front`, whose points are the starts.
        points: At most this many points, spread evenly over the front. The default is 100.
        accuracy: In place of `points`, as few points as bring the front's `gap()` under this.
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
        integrality: With `points`, which variables are integers: a bool, or bools shaped like `x0`
            or like a prefix of it. Each needs both bounds.
        choices: With `points`, `{key: values}`: the values that each entry of `x0[key]` may take.
        tol: The largest `residual` that counts as converged. None applies a test that is free of
            units, for x good to about 1e-7 relative in float64 and 1e-4 in float32.
        max_steps: The most Newton steps for one point.
        method: "auto", or "euler-newton" for the paper's Algorithm 1.
        linear_solver: "auto", "dense" (Cholesky) or "cg" (matrix-free).
        first_solver: An optax optimiser that runs from `x0` before Newton's method takes over.
        devices: JAX devices to share the points among.
        progress: Whether to show a bar. None shows one on long interactive runs only.
        time_limit: Seconds, compiling included, after which the finished points are returned, with
            a warning. A solve that has begun runs to its end.

    Returns:
        A `Front`. Points that failed stay in it, marked by `status` and `converged`, and an eager
        call sums them up in one `ConvergenceWarning`.
    """
    check_placement(
        {"points": points, "accuracy": accuracy, "weights": weights, "targets": targets},
        starts=starts is not None and not (isinstance(starts, int) and starts == 0),
        within=within is not None, log=log is not False and log is not None,
    )  # fmt: skip
    places = arguments.check_devices(devices)
    time_limit = arguments.check_time_limit(time_limit, places)
    with Watch(arguments.check_progress(progress), time_limit) as watch:
        problem = build_problem(objectives, plain_start(x0), args, bounds, eq, ineq)
        problem = replace(problem, maximized=check_senses(problem, maximize))
        suggest_train(problem)
        written = solved = problem, objectives, args, eq, ineq
        scalarisation: Scalarisation = SmoothChebyshev()
        place = partial(spread_evenly, points, accuracy, starts, within, log)
        origin: Callable[..., Traced] = Traced
        if lattice := declared_lattice(problem, integrality, choices):
            check_discrete(accuracy=accuracy, weights=weights, targets=targets)
            from jaxpareto._api import by_assignments  # It imports SciPy's slow spatial module.

            discrete = by_assignments.Discrete(problem, lattice)
            problem, solved = discrete.fixed, discrete.functions
            place = partial(discrete.spread, points, starts, within, log)
            origin = partial(by_assignments.TracedDiscrete, discrete)
        else:
            problem = with_reach(problem)
        if targets is not None:
            scalarisation, thetas, valid = check_targets(problem, targets)
            place = partial(sweep_rows, thetas, valid)
        elif weights is not None:
            scalarisation = WeightedSum()
            place = partial(sweep_rows, *arguments.check_weights(weights, problem))
        if first_solver is not None:
            arguments.check_optimizer(first_solver, "first_solver")

        options = tol, max_steps, method, linear_solver

        def pose(problem: Problem) -> tuple[Job, Earlier | None]:
            job = Job(problem, arguments.check_settings(problem, scalarisation, *options))
            extra = job.settings.corrector.extra
            earlier = as_earlier(x0, problem, extra) if isinstance(x0, Front) else None
            if first_solver is None:
                return job, earlier
            descent = first_solver, scalarisation if scalarisation.is_linear else WeightedSum()
            guess = stage_first_guess(descent, problem, job.settings.tol)
            return job._replace(first_guess=guess), earlier

        try:
            job, outcome = _solve(problem, pose, place, places, watch)
        except NotPositiveError as fault:
            raise ValueError(notes.not_positive(written[0], *fault.args)) from None
        except EmptyWindowError as fault:
            raise ValueError(notes.empty_window(written[0], *fault.args)) from None
        if not is_traced(outcome.front):
            remembering(outcome.front, Memory(origin(job, options, places)))
        watch.finish(outcome.front)
        report(outcome, partial(refuse_bad_start, *written), partial(name_jumps, *solved))
    return outcome.front


def _solve(
    problem: Problem,
    pose: Callable[[Problem], tuple[Job, Earlier | None]],
    place: Callable[[Job, Earlier | None, Run], Outcome],
    devices: Devices,
    watch: Watch,
) -> tuple[Job, Outcome]:
    job, earlier = pose(problem)
    audit = cache(partial(start_audit, problem, compile_soon))
    try:
        outcome = place(job, earlier, Run(devices, watch, audit))
        watch.bar.share = 1
    except OutOfTimeError:
        front = no_points(job) if (finished := watch.finished()) is None else finished
        note = notes.out_of_time(watch.time_limit, watch.compile_seconds, len(front))
        outcome = Outcome(front, job.settings, [note])
    front = outcome.front
    if is_traced(front) or not len(front) or audit()(some_x(front, np.ones(len(front), bool))):
        return job, outcome
    # The rewriting of the kinks has changed a function, so do without it and its points.
    watch.finished = lambda: None
    verbatim = replace(problem, program=problem.program.verbatim, treats_kinks=False)
    return _solve(verbatim, pose, place, devices, watch)
