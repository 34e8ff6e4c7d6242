"""Whether `gap` and `near` are true to the front between the points."""

import warnings

import cvxpy as cp
import jax
import numpy as np
from scipy.optimize import linprog

from tests.generated import checks, oracle
from tests.generated.tolerances import Tolerances

_SAMPLES = 3  # True points for the gap, from mixtures of two points' weights.
_SHORTEST = 0.05  # Of an objective's size. Shares of a shorter range would be mostly error.


def distance_to_mixtures(f, point):
    """By how large a share of every range `point` beats the mixtures of the rows of f."""
    z = (np.asarray(f) - point) / np.ptp(f, axis=0)
    found = linprog(
        np.eye(len(z) + 1)[-1], np.column_stack([z.T, -np.ones(len(point))]), np.zeros(len(point)),
        [np.append(np.ones(len(z)), 0)], [1], [(0, None)] * len(z) + [(None, None)],
    )  # fmt: skip
    return found.fun


def achievement(z, constraints, levels, slack=1e-9):
    """The shares z of the design that `near` describes, for `levels` in shares. By CVXPY."""

    def least(cost):
        problem = cp.Problem(cp.Minimize(cost), limits)
        if oracle.run_clarabel(problem) != "optimal":
            raise cp.SolverError(problem.status)
        return problem.value

    limits, unnamed = [*constraints, z <= 1], [i for i in range(z.size) if i not in levels]
    miss = least(cp.max(cp.hstack([z[i] - a for i, a in levels.items()]))) if levels else 0
    miss = max(miss, 0) if unnamed else miss
    limits += [z[i] <= level + miss + slack for i, level in levels.items()]
    if unnamed and not miss:
        limits.append(z[unnamed] <= least(cp.max(z[unnamed])) + slack)
    least(cp.sum(z))
    return z.value


def check(instance, front, verdict):
    """For a front that drew no warning."""
    m, scales = instance.structure.m, instance.disguise.objective_scales
    front = front[np.asarray(front.converged)]
    f, sizes = np.asarray(front.f, float) / scales, instance.oracle.sizes[:m]
    if instance.touches_pole or not len(f) or np.any(np.ptp(f, axis=0) < _SHORTEST * sizes):
        return
    rng = np.random.default_rng(instance.index)
    try:
        faults = [_fault_of_gap(instance, front, f, rng)]
        if instance.structure.mode == "points":  # Any other would compile more.
            faults += _faults_of_near(instance, front, f, rng, verdict)
    except checks.Unchecked:
        return
    for fault in filter(None, faults):
        verdict.add(checks.WRONG, None, fault)


def _fault_of_gap(instance, front, f, rng):
    gap, span = front.gap(), np.ptp(f, axis=0)
    if instance.accuracy and gap > instance.accuracy:
        return f"the gap is {gap:.3g}, where {instance.accuracy:.3g} was asked"
    normals = np.asarray(front.weights, float) * np.abs(instance.disguise.objective_scales) * span
    normals /= normals.sum(axis=1, keepdims=True)
    for pair in rng.integers(len(f), size=(_SAMPLES, 2)):
        answer = instance.oracle.minimise((normals[pair].mean(axis=0) + 1e-9) / span)
        # The gap speaks of what lies within the front's ranges.
        if answer.status == "optimal" and np.all(answer.f >= f.min(axis=0)):
            error = np.max(Tolerances(instance, answer.z).excess(answer) / span)
            if (distance := distance_to_mixtures(f, answer.f)) > gap + 2 * error:
                return f"the gap is {gap:.3g}, but {answer.f} beats the mixtures by {distance:.3g}"
    return None


def _faults_of_near(instance, front, f, rng, verdict):
    m, scales = instance.structure.m, instance.disguise.objective_scales
    low, span = f.min(axis=0), np.ptp(f, axis=0)
    named = rng.permutation(m)[: rng.integers(1, m + 1)]
    shares = {int(i): rng.uniform(-0.2, 1.1) for i in named}
    levels = {i: (low[i] + share * span[i]) * scales[i] for i, share in shares.items()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        point = front.near(levels)
    with instance.precision():
        mixed = jax.tree.map(lambda leaf: leaf, front).near(levels)
    if fault := checks.fault_of_point(
        instance, 0, *(np.asarray(a, float) for a in (point.x, point.f))
    ):
        yield f"near({shares}): {fault}"
    z = instance.disguise.to_z(np.asarray(mixed.x, float))
    values, allowed = instance.oracle.values(z), Tolerances(instance, z)
    if np.any(instance.oracle.violations(values) > allowed.violation()):
        yield f"near({shares}) from a file is infeasible"
    if caught:
        verdict.add(checks.EXTENT, None, f"near({shares}) was not solved")
    elif not instance.within or m == 2:  # Else the true design may lie beyond the front's rim.
        yield _fault_of_rank(instance, shares, low, span, point)


def _fault_of_rank(instance, shares, low, span, point):
    """A design that meets every level as well, and is better in its worst objective."""
    f = np.asarray(point.f, float) / instance.disguise.objective_scales
    z, m = (f - low) / span, len(f)
    levels = np.array([shares.get(i, np.nan) for i in range(m)])
    allowed = Tolerances(instance, instance.disguise.to_z(np.asarray(point.x, float)))
    margin = 1e-4 + 10 * np.max(allowed.violation(np.abs(f).max())[:m] / span)
    miss = np.nanmax(z - levels)
    if miss > margin or len(shares) == m:
        better = np.where(np.isnan(levels), 1, levels + miss - margin)
    else:
        better = np.where(np.isnan(levels), z[np.isnan(levels)].max(), levels) - margin
    if better.min() > 0 and instance.oracle.room(low + np.minimum(better, 1) * span) > oracle.ERROR:
        return f"near({shares}) is at the shares {z}, but {better} can be had"
    return None
