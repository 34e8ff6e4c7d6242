"""Scale the objectives by the ranges that the ends of a front span."""

import numpy as np

from jaxpareto._numerics.precision import VALUE_ROUNDING
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import Solver


def resolution(solver: Solver, points: Found) -> np.ndarray:
    """Each objective's error at its own end. The first rows of `points` are the ends."""
    rounding = VALUE_ROUNDING * solver.eps * np.abs(points.f.diagonal())
    return points.blur[: len(solver.scale)] + rounding


def rescale(solver: Solver, points: Found) -> float:
    """Scale by the ranges of `points`. Returns the change in the log of the scales' ratios."""
    ranges, before = np.maximum(np.ptp(points.f, axis=0), solver.least_scale), solver.scale
    solver.scale = np.where(ranges > resolution(solver, points), ranges, solver.scale)
    solver.seen = np.max(np.abs(points.x), axis=0)
    return float(np.ptp(np.log(solver.scale / before)))
