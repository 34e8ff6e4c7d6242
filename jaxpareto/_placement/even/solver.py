"""Run the corrector on lists of aims. One compiled program serves every list."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._continuation.job import Job
from jaxpareto._continuation.progress import rows_at
from jaxpareto._corrector.interface import Safeguard, Stop, Task
from jaxpareto._corrector.safeguards import RESCUE, FlatMinimum
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import MARGIN, ROUNDING, epsilon, variable_tolerance
from jaxpareto._numerics.vectors import totals
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.found import Found
from jaxpareto._result.status import Status
from jaxpareto._runtime import devices as parts
from jaxpareto._runtime.devices import Devices
from jaxpareto._runtime.executor import Executor, Program
from jaxpareto._scalarisation.chebyshev import SmoothChebyshev

# The corrector's programs, by name.
_SAFEGUARDS: dict[str, tuple[Safeguard, ...]] = {
    "correct": (),
    "correct_with_probes": (FlatMinimum(),),
    "rescue": RESCUE,
}
TRIAL_STEPS = 40  # For a search that may well lead nowhere.
_FEW_STEPS = 8  # A guess that needs more was not a good one.
LEAD_SHARPNESS = 100.0  # Holds a point within a few spacings of where it is, so on its own piece.
FIRM_GRIP = 16  # Sharpness times distance, for an aim that must not slide on to a nearby end.
_MOST_AIMS, _MOST_NUMBERS = 64, 2**18  # In one run. It copies them all, however few are in use.
_BLURRED_WEIGHTS = 1e-3  # Sharpness is capped where rounding changes the weights by this share.
_SPARE_OPERATIONS = 10**10  # Some seconds' work, after which nothing optional is begun.
# In evaluations of the functions: a gradient, and a product with the Hessian.
_GRADIENT, _PRODUCT = 3, 5
_STEP_OVERHEAD = 10**5  # Of a Newton step, in operations.


class Aim(NamedTuple):
    """One subproblem of `SmoothChebyshev`, and where to start it."""

    weights: Values
    target: Values
    scale: Values
    sharpness: Values
    guess: Values  # x and y end to end.
    origin: Values  # To fall back toward.
    is_solved: Values  # Whether the origin is a solved point.
    margins: Values  # By which the inequalities must hold.
    budget: Values  # Of Newton steps.

    def take(self, rows: Values) -> "Aim":
        return Aim._make(column[rows] for column in self)


class Solver:
    """Solves aims given in scaled objectives, and keeps count of the work."""

    def __init__(
        self,
        job: Job,
        devices: Devices,
        executor: Executor,
        tell: Callable[[Found], None],
        effort: float,
    ) -> None:
        self.effort = effort  # A multiple of the usual, for all that is optional.
        self.problem, self.job, self.executor = job.problem, job, executor
        self.dtype, m, n = job.problem.start.dtype, len(job.problem.names), len(job.problem.start)
        self.eps = float(np.finfo(self.dtype).eps)
        self.scale, self.seen = np.ones(m), np.zeros(n)  # Of each objective, and of each variable.
        self.least_scale = np.zeros(m)
        self.work = job.constant_work
        self.has_kinks = job.settings.corrector.extra > 0
        self._devices, self._tell, self._has_rescued = devices, tell, False
        self._columns = Found.layout(job)
        self._lanes = len(devices or [None])
        self._room = int(np.clip(_MOST_NUMBERS // n, 1, _MOST_AIMS))
        self.is_frugal = False  # Whether to do without the rescue, unless it is compiled already.
        self._plain = "correct_with_probes" if _may_have_flat_ends(job) else "correct"
        executor.prepare(*self._program(self._plain, self._aims(np.eye(m)[:1], self.seen)))

    @property
    def is_tired(self) -> bool:
        return self._operations > self.effort * _SPARE_OPERATIONS

    @property
    def affordable_steps(self) -> float:
        """How many Newton steps like those so far the spare work would pay for."""
        return self.effort * _SPARE_OPERATIONS * (self.work.newton_steps + 1.0) / self._operations

    @property
    def _operations(self) -> float:
        """So far, roughly. A clock would make the result depend on the machine."""
        work = Work._make(map(float, self.work))
        columns, step = self.job.settings.corrector.kkt.cost(len(self.seen))
        evaluations = _GRADIENT * work.gradients + _PRODUCT * work.hessian_products
        evaluations += columns * work.hessians
        return evaluations * self.problem.program.cost + (work.newton_steps + 1) * (
            _STEP_OVERHEAD + step
        )

    def scaled_weights(self, weights: np.ndarray) -> np.ndarray:
        return normalised(weights * self.scale)

    def solve(
        self, weights: np.ndarray, x: np.ndarray, *, is_long_shot: bool = False, **options: Values
    ) -> Found:
        """Solve from the guesses `x`. A long shot is not worth compiling the rescue for."""
        return self._solve(self._aims(weights, x, **options), self._may_rescue(is_long_shot))

    def solve_in_place(
        self,
        weights: np.ndarray,
        x: np.ndarray,
        is_convex: np.ndarray,
        leeway: Values,
        **options: Values,
    ) -> Found:
        """From good guesses. Where the front `is_convex`, the weights alone get the first try.

        A weighted sum takes fewer steps than an aim. It stands if it lands within `leeway`.
        """
        aims = self._aims(weights, x, **options)
        if not is_convex.any():
            return self._solve(aims, self._may_rescue())
        budget = np.minimum(aims.budget, _FEW_STEPS)
        sums = aims._replace(sharpness=0 * aims.sharpness, budget=budget).take(is_convex)
        found = self._solve(sums, may_rescue=False).take(np.cumsum(is_convex) - 1)
        misses = np.ptp((found.f - aims.target) / aims.scale, axis=1)
        rest = ~(is_convex & (found.status == Status.CONVERGED) & (misses <= leeway))
        if not rest.any():
            return found
        return found.put(rest, self._solve(aims.take(rest), self._may_rescue()))

    def _may_rescue(self, is_long_shot: bool = False) -> bool:
        return self._has_rescued or not (is_long_shot or self.is_frugal)

    def _solve(self, aims: Aim, may_rescue: bool) -> Found:
        found = []
        while len(aims.weights):
            # Processes would not agree on timings.
            pace = (
                self._room
                if parts.spans_processes(self._devices)
                else self.executor.effort(self._plain)
            )
            count = int(min(pace, self._room)) * self._lanes
            batch, aims = aims.take(slice(count)), aims.take(slice(count, None))
            solved = self._run(self._plain, batch)
            resists = (solved.status != Status.CONVERGED) & (batch.budget > 0)
            if resists.any() and may_rescue:
                self._has_rescued = True
                solved = solved.put(resists, self._run("rescue", batch.take(resists)))
            self._tell(solved)
            found.append(solved)
        return found[0].then(*found[1:])

    def _aims(
        self, weights: np.ndarray, x: np.ndarray, near: Found | None = None, y: Values = None,
        target: np.ndarray | None = None, sharpness: Values = 0.0, budget: int | None = None,
        scale: np.ndarray | None = None, margins: np.ndarray | None = None,
    ) -> Aim:  # fmt: skip
        """`near` holds a solved neighbour of each, if any, and `y` guesses at the multipliers."""
        count, weights, most = len(weights), normalised(weights), int(self.job.settings.max_steps)
        target = np.zeros_like(weights) if target is None else target
        scale = np.broadcast_to(self.scale if scale is None else scale, weights.shape)
        sharpest = _BLURRED_WEIGHTS / (self.eps * np.max(1 + np.abs(target) / scale, axis=1))
        k = self.problem.constraint_count
        if y is None:
            y = np.zeros((count, k + self.job.settings.corrector.extra)) if near is None else near.y
        x = np.broadcast_to(x, (count, len(self.seen)))
        return Aim(
            weights,
            np.broadcast_to(target, weights.shape),
            scale,
            np.broadcast_to(np.minimum(sharpness, sharpest), count),
            np.hstack([x, y[:, :k] * np.sum(weights / scale, axis=1, keepdims=True), y[:, k:]]),
            x if near is None else near.x,
            np.full(count, near is not None),
            np.zeros((count, self.problem.inequalities)) if margins is None else margins,
            np.full(count, most if budget is None else min(budget, most), np.int32),
        )

    def _program(self, correct: str, aims: Aim) -> Program:
        lanes, count = self._lanes, len(aims.weights)

        def deal(column: np.ndarray) -> np.ndarray:
            """In turn, so that each device gets some of the hard ones."""
            dtype = self.dtype if column.dtype.kind == "f" else column.dtype
            dealt = np.zeros((self._room, lanes, *column.shape[1:]), dtype)
            dealt.reshape(self._room * lanes, *column.shape[1:])[:count] = column
            return dealt[:, 0] if self._devices is None else dealt.swapaxes(0, 1)

        lengths = (count - 1 - np.arange(lanes, dtype=np.int32)) // lanes + 1
        part = Aim._make(map(deal, aims)), lengths[0] if self._devices is None else lengths
        return correct, partial(_solve_aims, correct), self.seen.astype(self.dtype), part

    def _run(self, correct: str, aims: Aim) -> Found:
        count, lanes = len(aims.weights), self._lanes
        table, work = self.executor.run(*self._program(correct, aims), lambda _: -(-count // lanes))
        self.work = self.work.plus(
            **{name: np.sum(np.asarray(a)) for name, a in work._asdict().items()}
        )
        table = (
            np.asarray(table)
            if self._devices is None
            else np.concatenate(np.asarray(table).swapaxes(0, 1))
        )
        return Found(table[:count].astype(np.float64), self._columns)


def _may_have_flat_ends(job: Job) -> bool:
    """The plain path itself can tell a flat minimum of a quadratic programme."""
    problem, degrees = job.problem, job.problem.degrees
    is_curved = max(degrees.objectives) > 2 or degrees.constraints > 1
    return is_curved and problem.bounds is not None and bool(np.isfinite(problem.bounds).all())


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def leaning(objectives: np.ndarray, share: float) -> np.ndarray:
    """Rows of weights that give the objectives outside each row only a small `share`."""
    return np.where(objectives, 1.0, share)


def _solve_aims(correct: str, job: Job, seen: Array, part: tuple[Aim, Array]) -> tuple[Array, Work]:
    (aims, count), columns, family = part, Found.layout(job), job.prepared()
    corrector, k = job.settings.corrector.guarded(_SAFEGUARDS[correct]), family.constraint_count

    def solve(index: Array, state: tuple[Array, Work]) -> tuple[Array, Work]:
        (table, work), aim = state, rows_at(aims, index)
        margins = aim.margins if family.inequalities else None
        blend = SmoothChebyshev(aim.target, aim.scale, aim.sharpness, margins)
        subproblem = replace(family, scalarisation=blend, theta=aim.weights)
        near = jnp.where(aim.is_solved, jnp.abs(family.project(aim.guess[: len(seen)])), 0)
        warm = corrector.init(subproblem, aim.origin, jnp)
        warm = warm._replace(seen=jnp.maximum(near, seen), is_solved=aim.is_solved)
        task = Task(warm, aim.weights, aim.guess, work, np.bool_(correct == "rescue"))
        result = corrector.correct(subproblem, task, Stop(job.settings.tol, aim.budget))

        row, point, is_usable = result.row, result.last.point, result.last.verdict.is_usable
        model, eps = result.last.linearisation.model, epsilon(seen.dtype)
        error = variable_tolerance(point.x, model.metric) / MARGIN
        rounding = ROUNDING * eps * model.force * jnp.abs(point.x)
        swing, blur = totals([model.metric * model.size**2, model.metric * error**2 + rounding])
        scaled = {"swing": swing, "blur": blur + result.value_error, "weights": point.weights}
        scaled |= {"y": point.y, "gradient": row.gradient}
        total = jnp.sum(point.weights)  # The user's weights sum to one.
        found = row._asdict() | {name: value / total for name, value in scaled.items()}
        found |= {"usable": is_usable, "is_sole": is_usable & result.warm.is_regular}
        found["y"] = jnp.append(found["y"], row.y[k:]) if corrector.extra else found["y"]
        found["ineq"] = aim.margins
        if family.inequalities:  # As they may round in other code, which matters where steep.
            terms = abs(corrector.kkt.bind(subproblem, model, point.x).jacobian) @ jnp.abs(point.x)
            found["ineq"] = (point.constraints + eps * terms)[family.equalities :] - aim.margins
        line = jnp.hstack([found[name].astype(table.dtype) for name in columns])
        return table.at[index].set(line), result.last.work

    table = jnp.zeros((len(aims.weights), columns["gradient"].stop), seen.dtype)
    return lax.fori_loop(jnp.int32(0), count, solve, (table, Work.none()))
