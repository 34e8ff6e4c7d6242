"""Tell from its trace that a problem given to `trace` is one for `train`."""

import math

from jaxpareto._jaxpr.structure import output_degrees
from jaxpareto._problem.problem import Problem

_LARGE = 500  # Newton's method takes 18 s on a network of 385 weights, and minutes on one of 1,200.


def is_large_network(problem: Problem) -> bool:
    """A hidden layer shows as a matrix product of x with a function of x that is no polynomial."""
    if problem.layout.size < _LARGE or problem.constraint_count:
        return False
    program, names = problem.program, ("dot_general", "conv_general_dilated")
    products = [eqn for eqn in program.jaxpr.eqns if eqn.primitive.name in names]
    factors = [
        v
        for eqn in products
        if any(getattr(a.aval, "ndim", 0) > 1 for a in eqn.invars)
        for v in eqn.invars
    ]
    degrees = output_degrees(program.jaxpr.replace(outvars=factors), program.is_x)
    return any(
        sorted(pair) == [1, math.inf] for pair in zip(degrees[::2], degrees[1::2], strict=True)
    )
