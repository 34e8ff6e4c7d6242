"""The problem that a front from an eager call remembers, for `near` and `merge`."""

import math
import warnings
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpareto._api.arguments import check_settings
from jaxpareto._api.assemble import assemble_placed
from jaxpareto._api.starts import as_earlier
from jaxpareto._continuation.job import Job
from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.feasible import inside_constraints
from jaxpareto._placement.even.placer import Placed
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._placement.even.solver import Solver
from jaxpareto._placement.nearest import achieve, better_than
from jaxpareto._result.columns import flat_variables
from jaxpareto._result.memory import Origin
from jaxpareto._result.mixtures import Mesh
from jaxpareto._result.near import Mixture, Wish, interpolate
from jaxpareto._result.record import Rows, map_rows, on_host
from jaxpareto._result.status import ConvergenceWarning, Status
from jaxpareto._runtime.devices import Devices, spans_processes
from jaxpareto._runtime.executor import Executor, Run
from jaxpareto._runtime.watch import Watch
from jaxpareto._scalarisation.chebyshev import SmoothChebyshev

_COMPARED = 3  # Points of another front, at which the functions must have its values.


class Traced:
    """An `Origin`. It solves as `points=` does, with the call's `options` for `check_settings`."""

    def __init__(self, job: Job, options: tuple[Any, ...], devices: Devices) -> None:
        self._problem, self._first_guess = job.problem, job.first_guess
        self._written = job.problem  # In the variables that a front holds.
        self._options, self._dtype = options, job.problem.start.dtype
        self._devices = None if spans_processes(devices) else devices  # Others would not join in.

    @cached_property
    def _job(self) -> Job:
        settings = check_settings(self._problem, SmoothChebyshev(), *self._options)
        return Job(self._problem, settings, self._first_guess)

    def nearest(self, host: Rows, mesh: Mesh, wish: Wish, guesses: list[Mixture]) -> Rows:
        """A computed point stays the answer unless a solve is better."""
        with jax.enable_x64(self._dtype == np.float64), np.errstate(all="ignore"):
            run = Run(self._devices, Watch(False, math.inf), lambda: None)
            solver = self._solver(run, flat_variables(host._x, mesh.rows))
            chart = Chart.of(mesh, self._dtype)
            starts = [self._start(solver, interpolate(host, mesh, each)) for each in guesses]
            points, is_exact = self._solved(solver, chart, mesh, wish, starts)
            if not is_exact and len(guesses[0].members) > 1:
                warnings.warn(
                    "near could not solve for the design between the computed points, so this "
                    "is the best that it has. Trace again with more points, or within= that part.",
                    ConvergenceWarning,
                    stacklevel=3,
                )
            computed = wish.best(mesh.z)
            if not len(point := better_than(mesh.z[computed], points, chart, wish)):
                return map_rows(lambda column: column[mesh.rows[[computed]]], host)
            return self._assembled(solver, point)

    def _solved(
        self, solver: Solve, chart: Chart, mesh: Mesh, wish: Wish, starts: list[Points]
    ) -> tuple[Points, bool]:
        """The designs that the starts lead to, and whether the first one's is exact."""
        found = [_within_ranges(solver, chart, mesh, wish, start) for start in starts]
        points = solver.none.then(*(point for point, _ in found))
        return self._checked(solver, points, chart), found[0][1]

    def _solver(self, run: Run, known: np.ndarray) -> Solve:
        solver = Solver(self._job, Executor(self._job, run, "points"), lambda _: None, 1)
        solver.has_seen(known)
        return solver

    def _checked(self, solver: Solve, points: Points, chart: Chart) -> Points:
        has_tolerance = self._job.settings.tol is not None
        return points if has_tolerance else inside_constraints(solver, points, chart)

    def _assembled(self, solver: Any, point: Points) -> Rows:
        return assemble_placed(self._job, Placed.apart(point), solver.work)

    def _start(self, solver: Solve, mixed: Rows) -> Points:
        old = as_earlier(mixed, self._problem, self._job.settings.corrector.extra)
        return solver.none.unsolved(old.x, old.f).replace(
            y=old.y, weights=old.weights, is_usable=True
        )

    def difference(self, other: Rows, its_origin: Origin | None) -> str | None:
        if its_origin is self:
            return None
        problem, host = self._written, on_host(other)
        if isinstance(its_origin, Traced):
            theirs = its_origin._written
            if not np.allclose(problem.bounds or 0, theirs.bounds or 0, atol=0):
                return "their bounds differ"
            pairs = zip(problem.constants, theirs.constants, strict=False)
            if problem.program == theirs.program and all(np.array_equal(*pair) for pair in pairs):
                return None
        return self._difference_in_values(host)

    def _difference_in_values(self, host: Any) -> str | None:
        problem, rows = self._written, np.flatnonzero(host.converged)
        if not len(rows):
            return None
        stored = host.f * host._signs
        stored = (stored if host._values is None else np.hstack([stored, host._values]))[rows]
        width = stored.shape[1]
        some = np.unique(np.linspace(0, len(rows) - 1, _COMPARED).astype(int))
        with jax.enable_x64(self._dtype == np.float64):
            x = flat_variables(host._x, rows[some]).astype(self._dtype)
            found = np.array([np.hstack(problem.evaluate(each)) for each in x])[:, :width]
            # A constraint that binds is near zero, so the size of its terms must be had elsewhere.
            moved = np.hstack(problem.evaluate(problem.start))[:width]
        sizes = np.nanmax(np.abs(np.vstack([stored, np.where(np.isfinite(moved), moved, 0)])), 0)
        sizes[len(host.names) :] = np.maximum(sizes[len(host.names) :], 1)
        eps = max(np.finfo(self._dtype).eps, np.finfo(host.f.dtype).eps)
        differs = np.any(~(np.abs(found - stored[some]) <= np.sqrt(eps) * sizes), axis=0)
        names = [*map(repr, host.names), *["a constraint"] * problem.constraint_count]
        if differs.any():
            return f"{names[np.argmax(differs)]} has other values at the same x"
        return None


def _within_ranges(
    solver: Solve, chart: Chart, mesh: Mesh, wish: Wish, start: Points
) -> tuple[Points, bool]:
    """The solved point, if there is one within the front's ranges, and whether it is exact."""
    for is_needed in (False, True):  # The rescue may have to be compiled.
        point, miss = achieve(solver, chart, wish, start, is_needed)
        if miss <= mesh.noise:
            break
    if miss <= mesh.noise and wish.rank(chart(start.f)[0]) <= 0 < wish.rank(chart(point.f)[0]):
        # Rounding has carried it past a level that can be met, so aim that much inside.
        inside = wish._replace(levels=wish.levels - 2 * miss * wish.is_named)
        point, miss = achieve(solver, chart, inside, start, False)
    if (is_beyond := np.any(chart(point.f) < -mesh.noise, axis=0)).any():
        # The whole front goes on past this one. Hold those objectives where the way there leaves
        # the ranges, and better the rest.
        near, far = chart(start.f)[0], chart(point.f)[0]
        share = np.min(near[is_beyond] / (near - far)[is_beyond])
        held = wish._replace(levels=near + share * (far - near), is_named=is_beyond)
        point, miss = achieve(solver, chart, held, start, False)
    is_inside = np.all(np.abs(chart(point.f) - 1 / 2) <= 1 / 2 + mesh.noise, axis=1)
    return point.take(is_inside & (point.status == Status.CONVERGED)), miss <= mesh.noise
