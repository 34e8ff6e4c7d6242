"""Whether the points, statuses and warnings of one call are true.

A point is called suboptimal only with a witness: a feasible point of the oracle's whose values,
evaluated afresh, are better. So a solver that stops early cannot raise a false alarm.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpareto import ConvergenceWarning, Status
from tests.generated import instances, oracle, tolerances
from tests.generated.tolerances import Tolerances

WRONG, FALSE_REASON, CRASH = "wrong point", "false reason", "crash"
MISSED, LOSS, EXTENT = "not converged", "silent loss", "loss with a warning"
FATAL = (WRONG, FALSE_REASON, CRASH, LOSS)


class Finding(NamedTuple):
    kind: str
    row: int | None
    text: str

    def __str__(self):
        return f"{self.kind}{'' if self.row is None else f', row {self.row}'}: {self.text}"


@dataclass
class Verdict:
    findings: list[Finding] = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)  # Points, unchecked, solvable and solved.

    def add(self, kind, row, text):
        self.findings.append(Finding(kind, row, text))

    def of(self, *kinds):
        return [finding for finding in self.findings if finding.kind in kinds]


class Unchecked(Exception):
    """The oracle cannot decide this point."""


def check(instance, x, f, status, caught=()):
    """Judge a front's arrays, and the warnings that its call issued."""
    x, f, status = np.asarray(x, float), np.asarray(f, float), np.asarray(status)
    verdict = Verdict(counts=Counter(points=len(status)))
    is_spread = instance.structure.mode == "points"
    is_long = len(status) > instances.ROWS and not instance.accuracy
    if is_long or (len(status) < instances.ROWS and not is_spread):
        verdict.add(CRASH, None, f"{len(status)} points came back")
        return verdict
    for row, code in enumerate(map(Status, status)):
        try:
            if code != Status.CONVERGED:
                _check_failure(instance, row, code, verdict)
            elif fault := fault_of_point(instance, row, x[row], f[row]):
                verdict.add(WRONG, row, fault)
                verdict.counts["solvable"] += 1
            else:
                verdict.counts.update(["solvable", "solved"])
        except Unchecked:
            verdict.counts["unchecked"] += 1
    _check_warnings(instance, status, caught, verdict)
    if is_spread:
        z = instance.disguise.to_z(x[status == Status.CONVERGED])
        _check_extent(instance, z, status, caught, verdict)
    return verdict


def _question(instance, row):
    """The weights and the limits on objectives that a row asks for."""
    m, chosen = instance.structure.m, instance.structure.chosen
    if instance.structure.mode == "weights":
        return instance.weights[row], np.full(m, np.inf)
    if instance.structure.mode == "targets":
        return np.eye(m)[chosen], instance.targets[row]
    return 1 / instance.oracle.sizes[:m], np.full(m, np.inf)


# Converged points.


def fault_of_point(instance, row, x, f):
    lower, upper = instance.bounds
    if not np.all(np.isfinite(x) & (lower <= x) & (x <= upper)):
        return f"x = {x} is not within its bounds"
    z, m = instance.disguise.to_z(x), instance.structure.m
    values, allowed = instance.oracle.values(z), Tolerances(instance, z)
    if not np.isfinite(values).all():
        return f"the functions are {values} there"
    scales = instance.disguise.objective_scales
    if not np.all(np.abs(f / scales - values[:m]) <= allowed.evaluation(values)[:m]):
        return f"f is {f}, but the objectives at x are {values[:m] * scales}"
    if fault := _fault_of_feasibility(instance, row, values, allowed):
        return fault
    if instance.structure.mode == "points":
        return _fault_of_dominance(instance, values[:m], allowed)
    return _fault_of_optimality(instance, row, z, values[:m], allowed)


def _fault_of_feasibility(instance, row, values, allowed):
    m, violations = instance.structure.m, instance.oracle.violations(values)
    low, high = np.full(m, -np.inf), _question(instance, row)[1].copy()
    if instance.within:
        low[instance.structure.chosen], high[instance.structure.chosen] = instance.within
    violations[:m] = np.maximum(0, np.maximum(values[:m] - high, low - values[:m]))
    limits = np.zeros(len(values))
    limits[:m] = np.where(violations[:m] > 0, np.clip(values[:m], low, high), 0)
    most = allowed.violation(limits)
    i = np.argmax(violations / most)
    if violations[i] <= most[i]:
        return None
    name = "an equality" if i >= instance.oracle.first_eq else "an inequality"
    return (
        f"{f'the limit on objective {i}' if i < m else name} is passed by {violations[i]:.3g}, "
        f"where its size is {instance.oracle.sizes[i]:.3g} and {most[i]:.2g} is allowed"
    )


def _fault_of_optimality(instance, row, z, f, allowed):
    weights, limits = _question(instance, row)
    answer = instance.oracle.minimise(weights, limits)
    if answer.status == "unbounded":
        return "CVXPY finds the problem unbounded"
    if answer.status != "optimal":  # If "infeasible", then by less than the tolerance.
        raise Unchecked
    # The witness may pass a limit by a hair, which is worth much if its price is high.
    borrowed = 10 * answer.prices @ np.maximum(answer.f - limits, 0)
    most = (weights + answer.prices) @ allowed.excess(answer) + borrowed
    if weights @ (f - answer.f) > most:
        return (
            f"its value is {weights @ f:.9g}, but {weights @ answer.f:.9g} is possible, "
            f"and {most:.2g} more is allowed"
        )
    if doubt := _doubt_in_minimiser(instance, weights, answer, borrowed):
        shifted = answer.z + instance.disguise.origin / instance.disguise.units
        length, distance = max(np.linalg.norm(shifted), 1), np.linalg.norm(z - answer.z)
        if distance > 0.01 * length + doubt:
            return f"it is {distance / length:.1%} from the only minimiser"
    return None


def _doubt_in_minimiser(instance, weights, answer, borrowed=0):
    """How far the oracle's z can be from the minimiser, if that is unique and well conditioned."""
    size = weights @ (instance.oracle.sizes[: len(weights)] + np.abs(answer.f))
    convexity = instance.oracle.convexity(weights)
    if convexity < 1e-3 * size:
        return None
    return np.sqrt(2 * (oracle.ERROR * size + borrowed) / convexity)


def _fault_of_dominance(instance, f, allowed):
    sizes = instance.oracle.sizes[: len(f)]
    answer = instance.oracle.improve_all(f)
    if answer.status == "optimal" and np.all(f - answer.f > allowed.excess(answer)):
        return f"{answer.f} is better in every objective than its {f}"
    # A tie in one objective may hide a loss in another. Where a front ends flat, a small error
    # buys a gain like its root, so only a large gain counts.
    tied = instance.oracle.minimise(1 / sizes, f + 1e-10 * sizes)
    if tied.status == "optimal" and np.all(tied.f <= f + 1e-9 * sizes):
        large = (0.05 + 10 * np.sqrt(allowed.step)) * (sizes + np.abs(f))
        if np.any(f - tied.f > large):
            return f"{tied.f} dominates its {f}"
    if answer.status not in ("optimal", "infeasible"):
        raise Unchecked
    return None


# Failed points.


def _check_failure(instance, row, code, verdict):
    if instance.starts_on_pole and code == Status.NOT_FINITE:
        return
    if code in (Status.SADDLE, Status.NOT_FINITE):
        reason = "convex" if code == Status.SADDLE else "finite at its start"
        verdict.add(FALSE_REASON, row, f"{code.name}, but the problem is {reason}")
    weights, limits = _question(instance, row)
    room = instance.oracle.room(limits)
    if not abs(room) > tolerances.edge(instance):
        raise Unchecked
    if room < 0:
        truth = "infeasible"
    else:
        answer = instance.oracle.minimise(weights, limits)
        truth = answer.status if answer.status in ("optimal", "unbounded") else "feasible"

    if code == Status.UNBOUNDED and truth == "feasible":
        raise Unchecked
    if code in (Status.INFEASIBLE, Status.UNBOUNDED) and truth != code.name.lower():
        found = "an optimum" if truth == "optimal" else f"it {truth}"
        verdict.add(FALSE_REASON, row, f"{code.name}, but CVXPY finds {found} (room {room:.2g})")
    elif truth == "feasible":
        raise Unchecked
    structure = instance.structure
    if truth == "infeasible" and code == Status.IMPRECISE and structure.dtype == "float64":
        verdict.add(FALSE_REASON, row, f"IMPRECISE, but it is infeasible (room {room:.2g})")
    if truth != "optimal":
        verdict.counts["unexplained"] += code.name.lower() != truth
        return
    verdict.counts["solvable"] += 1
    verdict.add(MISSED, row, code.name)
    is_plain = structure.dtype == "float64" and structure.mode != "points" and room > 1e-3
    is_doubted = is_plain and code == Status.IMPRECISE and not structure.has_pole
    if is_doubted and _doubt_in_minimiser(instance, weights, answer):
        verdict.add(FALSE_REASON, row, "IMPRECISE, but the problem is well conditioned")


# Warnings.


def _check_warnings(instance, status, caught, verdict):
    structure, failed = instance.structure, np.count_nonzero(status)
    for warning in caught:
        if not issubclass(warning.category, ConvergenceWarning):
            verdict.add(FALSE_REASON, None, f"a stray warning: {warning.message!r}")
    texts = [str(w.message) for w in caught if issubclass(w.category, ConvergenceWarning)]
    text, faults = " ".join(texts), []
    if failed and not texts:
        faults.append("is missing, though points failed")
    if "time_limit" in text:
        faults.append("says that the call ran out of time")
    if len(texts) > 1:
        faults.append("is not the only one")
    if structure.mode != "points":
        if texts and not failed:
            faults.append("is there, though all points converged")
        absent = [code.name for code in Status if code and code not in status]
        faults += [f"names {name}, which no point has" for name in absent if name in text]
    counted = re.search(r"(\d+) of (\d+) points did not", text)
    if counted and tuple(map(int, counted.groups())) != (failed, len(status)):
        faults.append("miscounts the failures")
    if re.search(r"\b(jump|cusp)", text, re.I) and not instance.touches_pole:
        faults.append("speaks of a jump or cusp, and there is none")
    if structure.dtype == "float64" and re.search(r"use float64|enable_x64|in float32", text, re.I):
        faults.append("advises float64 in float64")
    if structure.backend == "dense" and 'linear_solver="dense"' in text:
        faults.append("advises the solver that is in use")
    if faults:
        verdict.add(FALSE_REASON, None, f"the warning {' and '.join(faults)}: {text!r}")


# The extent of a front.


def _check_extent(instance, z, status, caught, verdict):
    m, chosen = instance.structure.m, instance.structure.chosen
    low, limits = np.full(m, -np.inf), np.full(m, np.inf)
    if instance.within:
        low[chosen], limits[chosen] = instance.within
    ends = [instance.oracle.end(i, limits) for i in range(m)]
    # Where the bounds touch a pole, an end may lie at infinity.
    if instance.touches_pole or any(end.status != "optimal" for end in ends):
        return
    if not len(z):
        verdict.add(EXTENT, None, "no point converged")
        return
    f = np.array([instance.oracle.values(point)[:m] for point in z])
    spans, faults = np.ptp([end.f for end in ends], axis=0), []
    for i, end in enumerate(ends):
        best, reached = max(end.f[i], low[i]), f[:, i].min()
        if reached - best > 0.01 * spans[i] + Tolerances(instance, end.z).excess(end)[i]:
            faults.append(f"objective {i} stops at {reached:.6g}, short of {best:.6g}")
    is_long = np.all(spans > 0.05 * instance.oracle.sizes[:m])
    if is_long and len(status) <= instances.ROWS // 2 and not instance.accuracy:
        faults.append(f"there are only {len(status)} points")
    if faults:
        verdict.add(EXTENT if caught else LOSS, None, ", ".join(faults))
    elif caught and not status.any():
        verdict.add(FALSE_REASON, None, f"a whole front drew a warning: {str(caught[0].message)!r}")
