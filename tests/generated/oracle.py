"""CVXPY's answers about one problem, in the plain variables z, with every objective minimised."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

from tests.generated import model

ERROR = 3e-7  # What the oracle's own values may be off by, as a share of a function's size.
FAR = 300  # Answers farther out than this are not trusted.


class Answer(NamedTuple):
    status: str  # "optimal", "infeasible", "unbounded" or "unknown".
    z: np.ndarray | None = None
    f: np.ndarray | None = None  # Evaluated at z, so it does not rest on the solver's word.
    prices: np.ndarray | None = None  # The multipliers of the limits on objectives.
    slack: float | None = None


class Oracle:
    """Arrays of all functions hold the objectives, then the inequalities, then the equalities."""

    def __init__(self, structure, data, lower, upper, centre):
        self.structure, self.data, self.lower, self.upper = structure, data, lower, upper
        self.m, self._z, self._problems = structure.m, cp.Variable(structure.n), {}
        self._f, self._ineq, self._eq = model.in_cvxpy(structure, data, self._z)
        self.first_eq = self.m + sum(g.size for g in self._ineq)
        # How much each function varies over the problem's own region.
        self.sizes = 4 * self.changes(centre, 0.25) + 0.1 * np.abs(self.values(centre)) + 0.01

    def values(self, z):
        """All functions at z, by CVXPY's NumPy code."""
        self._z.value = z
        with np.errstate(all="ignore"):
            return np.hstack([np.ravel(e.value) for e in (*self._f, *self._ineq, *self._eq)])

    def violations(self, values):
        """Of the constraints, in the places that they have in `values`."""
        places = np.arange(len(values))
        signed = np.where(places < self.first_eq, values, np.abs(values))
        return np.where(places < self.m, 0, np.maximum(signed, 0))

    def changes(self, z, step):
        """How far all functions move if the variables move by `step`. It only sets tolerances."""
        moves = step * np.eye(len(z))
        rows = np.clip(np.vstack([z, z + moves, z - moves]), self.lower, self.upper)
        with jax.enable_x64(True):
            values = np.asarray(model.in_jax(self.structure, self.data, rows))
        with np.errstate(all="ignore"):
            moved = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0)
            return np.linalg.norm(moved.reshape(2, len(z), -1).max(axis=0), axis=0)

    def minimise(self, weights, limits=None):
        """The least weighted sum with f <= limits, of which any may be infinite."""
        # Leave the solver a cost of size one, however small the weights.
        scale = weights @ self.sizes[: self.m]
        answer = self._solve(weights / scale, limits)
        return answer._replace(prices=answer.prices * scale) if answer.z is not None else answer

    def end(self, index, limits=None):
        """The best point in one objective. The others have a tiny share, to break ties."""
        return self.minimise((np.eye(self.m)[index] + 1e-6) / self.sizes[: self.m], limits)

    def improve_all(self, f):
        """A point that is below f in every objective, by as large a share of its size as can be."""
        return self._solve(np.zeros(self.m), f, relax="limits")

    def innermost(self, limits=None):
        """The point that meets all inequalities and limits with the most room."""
        return self._solve(np.zeros(self.m), limits, relax="all")

    def room(self, limits=None):
        """The share of their sizes by which all inequalities and limits can hold, or NaN."""
        answer = self.innermost(limits)
        return -answer.slack if answer.status == "optimal" else np.nan

    def convexity(self, weights):
        """A lower bound on the curvature of a weighted sum, anywhere and in any direction."""
        n = self.structure.n
        hessian = np.zeros((n, n))
        sums = zip(weights, self.structure.objectives, self.data.objectives, strict=True)
        for weight, terms, all_numbers in sums:
            for term, numbers in zip(terms, all_numbers, strict=True):
                if factor := weight * numbers.weight * term.atom.curvature:
                    matrix = model.as_matrix(term, numbers.slopes, n)
                    hessian += factor * matrix.T @ matrix
        return np.linalg.eigvalsh(hessian)[0]

    def _solve(self, weights, limits, relax=None):
        limits = np.full(self.m, np.inf) if limits is None else limits
        key = (tuple(np.flatnonzero(weights)), tuple(np.flatnonzero(np.isfinite(limits))), relax)
        if key not in self._problems:
            self._problems[key] = self._build(*key)
        problem, parameters, slack, limited = self._problems[key]
        parameters[0].value, parameters[1].value = weights, np.nan_to_num(limits, posinf=0)
        status = run_clarabel(problem)
        if status != "optimal":
            return Answer(status)
        z = np.clip(self._z.value, self.lower, self.upper)
        values = self.values(z)
        is_feasible = relax == "all" or np.all(self.violations(values) <= 1e-7 * self.sizes)
        if not (is_feasible and np.isfinite(values).all() and np.abs(z).max() < FAR):
            return Answer("unknown")
        prices = np.zeros(self.m)
        for i, constraint in limited.items():
            prices[i] = np.ravel(constraint.dual_value)[0] / self.sizes[i]
        return Answer(status, z, values[: self.m], prices, float(slack.value) if relax else None)

    def _build(self, weighted, limited, relax):
        """With parameters, so that CVXPY compiles it once for all rows."""
        weights, limits = cp.Parameter(self.m, nonneg=True), cp.Parameter(self.m)
        z, f, slack = self._z, self._f, cp.Variable() if relax else 0
        limited = {i: (f[i] - limits[i]) / self.sizes[i] <= slack for i in limited}
        constraints, first = [*limited.values(), *(h == 0 for h in self._eq)], self.m
        for g in self._ineq:
            sizes, first = self.sizes[first : first + g.size], first + g.size
            constraints.append(g <= (slack * sizes.max() if relax == "all" else 0))
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            if len(finite := np.flatnonzero(np.isfinite(bound))):
                constraints.append(sign * z[finite] >= sign * bound[finite])
        # The last term keeps z in the problem where nothing else mentions it.
        cost = sum(weights[i] * f[i] for i in weighted) + slack + 0 * z[0]
        constraints += [slack >= -1] if relax else []
        return cp.Problem(cp.Minimize(cost), constraints), (weights, limits), slack, limited


def run_clarabel(problem):
    """Aim high, but accept less: with these settings, "inaccurate" still means 1e-8."""
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    settings = dict.fromkeys(names, 1e-10) | {f"reduced_{name}": 1e-8 for name in names}
    for step in (0.99, 0.8):  # Shorter steps often get exponential cones through.
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                problem.solve(cp.CLARABEL, warm_start=False, max_step_fraction=step, **settings)
        except BaseException as error:  # Clarabel's panics are of a class that cannot be imported.
            if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
                continue
            raise
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return "optimal"
        if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return problem.status
    return "unknown"
