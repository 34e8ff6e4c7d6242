"""Kinks that the bounds keep x away from, such as that of a radius or of a von Mises stress.

A problem that has no others is smooth, and its program needs no method of multipliers.
"""

from dataclasses import replace

import numpy as np

from jaxpareto._jaxpr.intervals import intervals
from jaxpareto._nonsmooth.analysis import analyse
from jaxpareto._nonsmooth.kinks.norms import is_square_root
from jaxpareto._numerics.arrays import is_traced
from jaxpareto._problem.problem import Problem


def with_reach(problem: Problem) -> Problem:
    """Marked, if it `avoids_kinks`. Its bounds and constants must then stay as they are."""
    graph, sites = analyse(problem).graph, analyse(problem).found.sites
    if not (graph and sites and problem.bounds) or is_traced((problem.bounds, problem.constants)):
        return problem
    if not all(is_square_root(node) or node.name == "abs" for node in sites):
        return problem
    read = intervals(graph, problem.constants, problem.bounds)
    arguments = (read(node.inputs[0]) for node in sites)
    is_clear = all(np.all((low > 0) | (high < 0)) for low, high in arguments)
    return replace(problem, avoids_kinks=is_clear)
