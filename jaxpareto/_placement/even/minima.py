"""Minimise each objective alone: from x0, from the best samples, or from known points."""

import numpy as np

from jaxpareto._corrector.judge import Findings
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, TRIAL_STEPS, Solver, normalised
from jaxpareto._result.status import Status
from jaxpareto._search.niches import best_for_each, ranges_of, tilted
from jaxpareto._search.sampler import Samples

_FALLING_SHARPNESS = 4.0  # Enough to hold the centre in line with x0 where the sum has no minimum.
_SAME_MINIMUM = 1e-6  # Values closer than this share of the objective's range are one minimum.
_POLE_RISE = 1e3  # In eps times the value. A smaller rise from the centre may be rounding.
_POLE_FALL = 0.5  # To lose this share of that rise by rounding x shows a pole.


def find_minima(
    solver: Solver, known: Found | None, leads: Samples | None
) -> tuple[Found, Found, np.ndarray]:
    """The minima, a point between them, and which of them need no tie broken."""
    m, seen = len(solver.scale), [each.f for each in (known, leads) if each is not None]
    extent = ranges_of(np.vstack(seen)) if seen else np.zeros(m)
    solver.scale = np.where(extent > 0, extent, solver.scale)
    solver.least_scale = extent * (m > 2)  # The ends may then span little of the front.
    minima, centre = _from_start(solver, leads) if known is None else _from_known(solver, known)
    # A known end had its ties broken before. A kink can hide a flat direction.
    is_settled = minima.is_sole & (known is not None and not solver.has_kinks)
    if leads is not None:  # They will show it if an end that failed has left anything out.
        minima = _or_near_leads(solver, minima, leads, known)
    return _disown_poles(solver, minima, centre), centre, is_settled


def _from_start(solver: Solver, leads: Samples | None) -> tuple[Found, Found]:
    """Each objective's minimum, and a point between them."""
    m, start = len(solver.scale), np.asarray(solver.problem.start)
    axes, even, has_leads = np.eye(m), np.ones((1, m)), leads is not None
    at_start = solver.solve(axes, start, budget=0)
    if leads is None:
        solver.scale = np.where(
            np.isfinite(at_start.swing) & (at_start.swing > 0), at_start.swing, 1
        )
    if solver.job.first_guess is not None:
        start, work = solver.executor.first_guess(normalised(1 / solver.scale).astype(solver.dtype))
        solver.work = solver.work.plus(**work._asdict())

    centre = solver.solve(even, start, is_long_shot=has_leads)
    if centre.status[0] == Status.UNBOUNDED:  # A maximum is bounded unless all objectives fall.
        centre = solver.solve(even, start, target=at_start.f[:1], sharpness=_FALLING_SHARPNESS)
    minima = solver.solve(axes, start, budget=TRIAL_STEPS, is_long_shot=has_leads)
    if leads is not None:
        return _or_from_leads(solver, minima, leads), centre
    if (slow := minima.status == Status.MAX_STEPS).any():
        minima = minima.put(slow, solver.solve(axes[slow], minima.x[slow], y=minima.y[slow]))
    return minima, centre


def _or_from_leads(solver: Solver, minima: Found, leads: Samples) -> Found:
    """Of equally good branches, the one that x0 leads to is kept."""
    best = leads.take(best_for_each(leads.f / solver.scale))
    lead = np.sum(tilted((minima.f - best.f) / solver.scale) * np.eye(len(minima)), axis=1)
    if (rows := ~minima.usable | (lead > _SAME_MINIMUM)).any():
        found = solver.solve(np.eye(len(rows))[rows], best.x[rows])
        minima = minima.put(rows, found)
    return minima


def _or_near_leads(solver: Solver, minima: Found, leads: Samples, known: Found | None) -> Found:
    """In place of an end that failed, the best point known, or one beside the best sample."""
    if not (rows := ~minima.usable).any():
        return minima
    if known is not None:
        return minima.unless(rows, _best_solved(solver, known))
    best = leads.take(best_for_each(leads.f / solver.scale)[rows])
    found = solver.solve(np.ones_like(best.f), best.x, target=best.f, sharpness=LEAD_SHARPNESS)
    return minima.put(rows, found)


def _from_known(solver: Solver, known: Found) -> tuple[Found, Found]:
    best = _best_solved(solver, known)
    solver.seen = np.max(np.abs(best.x), axis=0)
    worst = np.max((known.f - best.f.diagonal()) / solver.scale, axis=1)
    minima = solver.solve(np.eye(len(best)), best.x, near=best)
    # A weight of zero times an infinite slope is NaN, though the point is sound.
    return minima.unless(minima.status == Status.NOT_FINITE, best), known.take([np.argmin(worst)])


def _best_solved(solver: Solver, known: Found) -> Found:
    return known.take(best_for_each(known.f / solver.scale, solver.eps**0.5))


def _disown_poles(solver: Solver, minima: Found, centre: Found) -> Found:
    """An end at which another objective has a pole, as for x against 1/x, lies at infinity too.

    The search stops just short of it. There, a change in x too small to matter changes everything.
    """
    if not centre.usable[0]:
        return minima
    rounded = minima.x
    for edge in (0.0, *(solver.problem.bounds or ())):
        is_beside = np.abs(minima.x - edge) < solver.eps**0.5 * np.abs(centre.x - edge)
        rounded = np.where(is_beside, edge, rounded)
    suspect = minima.usable & np.any(rounded != minima.x, axis=1)
    if not suspect.any():
        return minima
    ends, near = minima.take(suspect), centre.take([0] * suspect.sum())
    beside = solver.solve(np.eye(len(suspect))[suspect], rounded[suspect], near=near, budget=0)
    rise = ends.f - centre.f
    is_real = rise > _POLE_RISE * solver.eps * np.abs(centre.f)
    fell = is_real & (ends.f - beside.f > _POLE_FALL * rise)
    return minima.put(suspect, ends.failed(fell.any(axis=1), Findings(is_endless=np.True_)))
