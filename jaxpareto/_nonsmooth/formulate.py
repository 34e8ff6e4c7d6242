"""Give a problem the subproblem and the corrector that its functions call for."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxpareto._corrector.interface import Corrector
from jaxpareto._corrector.newton import Newton
from jaxpareto._kkt.choose import choose_solver
from jaxpareto._nonsmooth.analysis import analyse, treated_kinks
from jaxpareto._nonsmooth.exact_search import ExactSearch
from jaxpareto._nonsmooth.multipliers import MethodOfMultipliers
from jaxpareto._nonsmooth.steep import InfiniteSlopes
from jaxpareto._problem.problem import Problem
from jaxpareto._scalarisation.interface import Scalarisation
from jaxpareto._scalarisation.subproblem import Subproblem


def formulate(problem: Problem, scalarisation: Scalarisation) -> Subproblem:
    found, subproblem = analyse(problem), Subproblem.of(problem, scalarisation)
    if subproblem.degrees.constraints > 2 and not found.is_smooth_between_kinks:
        subproblem = replace(subproblem, is_smooth=False)
    if found.mended is not None:
        subproblem = replace(subproblem, outputs=partial(found.mended, *problem.constants))
    if found.passes_pole is not None:
        subproblem = replace(subproblem, passes_pole=partial(found.passes_pole, problem.constants))
    if found.switches is not None:
        is_on_one = partial(found.switches.is_on_one, problem.constants)
        subproblem = replace(subproblem, is_on_switch=is_on_one)
    if found.cusps and problem.bounds is None:  # A cusp holds a variable as two equal bounds would.
        endless = np.full(problem.start.shape, np.inf, problem.start.dtype)
        subproblem = replace(subproblem, bounds=(-endless, endless))
    if found.has_roots and subproblem.bounds is not None:
        slopes = InfiniteSlopes(subproblem.bounds, found.cusps, problem.constants)
        subproblem = replace(subproblem, slopes=slopes)
    return subproblem


def choose_corrector(subproblem: Subproblem, linear_solver: str, tuned: bool) -> Corrector:
    if (kinks := treated_kinks(subproblem.problem)) is None:
        return Newton(choose_solver(subproblem, linear_solver, tuned))
    kkt = choose_solver(replace(subproblem, is_abrupt=True), linear_solver, tuned)
    return MethodOfMultipliers(Newton(kkt, ExactSearch()), kinks.size)
