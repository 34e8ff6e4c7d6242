"""Random convex problems, solved by `jaxpareto.trace` and checked against CVXPY.

    atoms.py       convex functions, each in JAX and in CVXPY. Add new ones there.
    structures.py  a seed picks atoms and options: all that decides what compiles
    model.py       the functions of a structure, plain and as `trace` is given them
    draws.py       random numbers for those functions, their bounds and their units
    instances.py   one call of `trace`: a structure, its numbers, a start and a request
    oracle.py      CVXPY's answers
    tolerances.py  how far from those answers the promised accuracy allows a point to be
    checks.py      whether points, statuses and warnings are true
    between.py     whether `gap` and `near` are
    discrete.py    small problems with discrete variables, against enumeration
    runner.py      call `trace`, check the result, and write a script for each fault
    __main__.py    the command line, which `make fuzz` runs

To get one call, as a failure's script does:

    instance = draw_instance(draw_structure(1234), 7)
    with instance.precision():
        objectives, x0, options = instance.call()
        front = jaxpareto.trace(objectives, x0, **options)
"""

from tests.generated.instances import draw_instance
from tests.generated.runner import run_instance
from tests.generated.structures import draw_structure

__all__ = ["draw_instance", "draw_structure", "run_instance"]
