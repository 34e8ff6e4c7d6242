"""The paper's baseline as a public function."""

from dataclasses import replace
from functools import partial
from typing import Any

from jaxpareto._api import arguments
from jaxpareto._api.assemble import assemble, void_invalid
from jaxpareto._api.report import Outcome, report
from jaxpareto._continuation.job import Job
from jaxpareto._jaxpr.program import stage
from jaxpareto._nonsmooth.kinks.jumps import name_jumps
from jaxpareto._placement.descent import descend
from jaxpareto._placement.each import descend_each
from jaxpareto._problem.diagnosis import refuse_bad_start
from jaxpareto._problem.problem import build_problem
from jaxpareto._result.front import Front
from jaxpareto._runtime.cache import shelf_for
from jaxpareto._scalarisation.weighted_sum import WeightedSum


def solve_each(
    objectives: Any,
    x0: Any,
    weights: Any,
    optimizer: Any,
    *,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
    max_steps: int = 100_000,
) -> Front:
    """Minimise each weighted sum afresh from `x0` with an optax `optimizer`.

    With `optax.sgd` this is the paper's Multi-GD, the baseline that `trace` improves on. The
    other arguments are those of `trace`. With `tol` given it looks at gradients alone, so it
    cannot tell a saddle from a minimum.
    """
    problem = replace(build_problem(objectives, x0, args), treats_kinks=False)
    settings = arguments.check_settings(
        problem, WeightedSum(), tol, max_steps, "euler-newton", "auto"
    )
    optimizer = arguments.check_optimizer(optimizer, "optimizer")
    weights, valid = arguments.check_weights(weights, problem)
    descent = stage(
        descend, (optimizer, WeightedSum()), problem, settings.tol, settings.max_steps, weights[0]
    )
    job = Job(problem, settings)
    given = descent, job, weights
    rows, work = shelf_for(given).traceable("each", descend_each)(*given)
    front = assemble(job, *void_invalid(rows, weights, valid), work)
    functions = problem, objectives, args, None, None
    report(
        Outcome(front, settings),
        partial(refuse_bad_start, *functions),
        partial(name_jumps, *functions),
    )
    return front
