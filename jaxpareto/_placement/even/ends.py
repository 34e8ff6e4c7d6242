"""Find the ends of a front, and the other points that a map of it starts from."""

from typing import NamedTuple

import numpy as np

from jaxpareto._placement.even.cuts import CUT, cut_short
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.minima import find_minima
from jaxpareto._placement.even.ranges import rescale
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.even.ties import break_ties, descend_ladder, tie_breaks
from jaxpareto._search.sampler import Samples


class Ends(NamedTuple):
    points: Found  # One for each objective. If none is usable, they tell why.
    others: Found  # Further points of the front that turned up.
    cut: np.ndarray  # Whether each end falls short of its objective's infimum.
    status: np.ndarray  # Of the search for each objective's minimum.
    is_open: np.ndarray  # Whether the front goes on beyond each end.


def find_ends(solver: Solver, known: Found | None, leads: Samples | None) -> Ends:
    """From `known` points, or else from x0 and from any `leads`. Also sets the solver's scale."""
    minima, centre, is_settled = find_minima(solver, known, leads)
    others, cut = centre if known is None else known, np.zeros(len(minima), bool)
    others = others.take(others.usable)
    solved = minima.take(minima.usable).then(others)
    if not len(solved):
        return Ends(minima, others, cut, minima.status, cut)

    ends = minima.unless(~minima.usable, solved.take(np.argmin(solved.f, axis=0)))
    rescale(solver, ends.then(centre.take(centre.usable)))
    if not minima.usable.all():
        ends, cut = cut_short(solver, ends, minima)
    ends = break_ties(solver, ends, ~cut & ~is_settled)
    rescale(solver, ends)
    return Ends(ends, others, cut, minima.status, cut)


def seeds(solver: Solver, ends: Ends, with_corners: bool) -> Found:
    """The other known points, and past two objectives the corners where one is ignored."""
    m, found = len(ends.cut), ends.others
    shares = [CUT] if ends.is_open.any() else tie_breaks(solver)
    if m > 2 and with_corners:
        favoured, known = ~np.eye(m, dtype=bool), ends.points.then(found)
        if solver.is_frugal or len(found) > 1:
            best = known.take(np.argmin(known.f / solver.scale @ favoured, axis=0))
            found = found.then(descend_ladder(solver, favoured, best, shares))
        starts = [np.asarray(solver.problem.start), ends.points.x.mean(axis=0)]
        for start in starts if len(ends.others) <= 1 else ():
            corners = solver.solve(favoured + shares[0], start)
            if (rows := corners.usable).any():
                found = found.then(
                    descend_ladder(solver, favoured[rows], corners.take(rows), shares[1:])
                )
    beyond = found.f[:, ends.is_open] < ends.points.f.diagonal()[ends.is_open]
    return found.take(~beyond.any(axis=1))
