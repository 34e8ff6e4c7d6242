"""Run the corrector on lists of aims. One compiled program serves every list."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._formulation.target import Aim, toward_target
from jaxpareto._path.corrector import correct
from jaxpareto._path.model import typical_size
from jaxpareto._path.progress import Solutions, corrected_row, first_anchor
from jaxpareto._path.settings import Settings, counts
from jaxpareto._placement import devices as parts
from jaxpareto._placement.devices import Devices
from jaxpareto._placement.pace import STAGE_SECONDS
from jaxpareto._problem.problem import Problem


class Found(NamedTuple):
    """Solved points on the host, one a row, in the user's units."""

    x: np.ndarray
    y: np.ndarray
    f: np.ndarray
    weights: np.ndarray
    residual: np.ndarray
    status: np.ndarray
    gradient: np.ndarray
    usable: np.ndarray  # Whether x is right, even if it misses a tolerance that is out of reach.
    # By how much the weighted sum changes over a move as large as x, and over x's own error.
    swing: np.ndarray
    blur: np.ndarray

    def take(self, rows: Any) -> "Found":
        return Found(*(column[rows] for column in self))

    def then(self, *others: "Found") -> "Found":
        return Found(*map(np.concatenate, zip(self, *others, strict=True)))

    def unless(self, replaced: np.ndarray, others: "Found") -> "Found":
        """The same rows of `others` where `replaced`."""
        return self.put(replaced, others.take(replaced))

    def put(self, replaced: np.ndarray, others: "Found") -> "Found":
        """The rows of `others`, in turn, where `replaced`."""
        count = len(replaced)
        return self.then(others).take(np.where(replaced, count + np.cumsum(replaced) - 1, range(count)))

    def solutions(self) -> Solutions:
        columns: list[Any] = [self.x, self.y, self.f.astype(self.x.dtype), self.residual]
        return Solutions(*columns, self.status, self.gradient)  # type: ignore[arg-type,call-arg]


class _Task(NamedTuple):
    aim: Aim
    x: Array
    y: Array
    origin: Array  # A solved point nearby, unless `cold`.
    cold: Array
    budget: Array


class Solver:
    """Solves aims given in scaled objectives, and keeps count of the work."""

    def __init__(
        self, problem: Problem, settings: Settings, devices: Devices, tell: Callable[[Found], None]
    ) -> None:
        self.problem, self.settings, self.devices = problem, settings, devices
        self.dtype = problem.start.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.scale = np.ones(len(problem.names))
        self.seen = np.zeros_like(problem.start)  # The size of each variable along the front.
        self.counts = np.zeros(4, jax.dtypes.canonicalize_dtype(int))
        self._shared = parts.place((problem, settings), devices)
        self._tell = tell
        self._lanes = len(devices or [None])
        self._capacity = int(np.clip(2**18 // len(problem.start), 1, 64))
        # Processes would not agree on timings.
        self._is_timed = not parts.spans_processes(devices)
        self._pace = 1 if self._is_timed else self._capacity

    def scaled_weights(self, weights: np.ndarray) -> np.ndarray:
        return normalised(weights * self.scale)

    def solve(
        self,
        weights: np.ndarray,
        x: np.ndarray,
        *,
        near: Found | None = None,
        y: np.ndarray | None = None,
        target: np.ndarray | None = None,
        sharpness: Any = 0.0,
        budget: int | None = None,
    ) -> Found:
        """Solve from the guesses `x` and `y`. `near` holds a solved neighbour of each, if any."""
        count, weights = len(weights), normalised(weights)
        target = np.zeros_like(weights) if target is None else target
        # Sharper than this, rounding errors in the objectives would swamp the weights.
        sharpest = 1e-3 / (self.eps * np.max(1 + np.abs(target) / self.scale, axis=1))
        scale = np.broadcast_to(self.scale, weights.shape)
        aim = Aim(target, weights, np.minimum(sharpness, sharpest), scale)  # type: ignore[arg-type]
        if y is None:
            k = self.problem.equalities + self.problem.inequalities
            y = np.zeros((count, k)) if near is None else near.y
        x = np.broadcast_to(x, (count, x.shape[-1]))
        floats = aim, x, y * np.sum(weights / scale, axis=1, keepdims=True), x if near is None else near.x
        steps = min(int(self.settings.max_steps), np.inf if budget is None else budget)
        tasks = _Task._make([
            *jax.tree.map(lambda a: a.astype(self.dtype, copy=False), floats),
            np.full(count, near is None),
            np.full(count, steps, np.int32),
        ])  # fmt: skip
        found, done = [], 0
        while done < count:
            rows = np.arange(done, min(done + self._pace * self._lanes, count))
            found.append(self._run(tasks, rows))
            self._tell(found[-1])
            done += len(rows)
        return found[0].then(*found[1:])

    def _run(self, tasks: _Task, rows: np.ndarray) -> Found:
        began = time.perf_counter()
        # Dealt out in turn, so that each device gets some of the hard ones.
        slots = np.arange(self._capacity * self._lanes).reshape(-1, self._lanes).T
        part = jax.tree.map(lambda a: a[rows[np.minimum(slots, len(rows) - 1)]], tasks)
        part = part, np.sum(slots < len(rows), axis=1, dtype=np.int32)
        if self.devices is None:
            part = jax.tree.map(lambda a: a[0], part)
        outcome = _solve_tasks(self.devices, self._shared, self.seen, part)
        outcome[1].block_until_ready()  # Unlike a copy to the host, this wait answers Ctrl-C.
        results, done = jax.tree.map(np.asarray, outcome)
        self.counts += done.reshape(-1, 4).sum(axis=0, dtype=done.dtype)
        if self.devices is not None:
            results = jax.tree.map(lambda a: np.concatenate(a.swapaxes(0, 1)), results)
        if self._is_timed:
            each = (time.perf_counter() - began) / -(-len(rows) // self._lanes)
            self._pace = int(np.clip(STAGE_SECONDS / each, 1, self._capacity))
        return _in_user_units(*jax.tree.map(lambda a: a[: len(rows)], results))


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _in_user_units(
    rows: Solutions, usable: np.ndarray, swing: np.ndarray, blur: np.ndarray
) -> Found:
    x, y, outputs, residual, status, gradient = map(np.asarray, rows)
    f, weights = np.split(outputs.astype(np.float64), 2, axis=1)
    total = weights.sum(axis=1, keepdims=True)
    y, gradient = ((a / total).astype(x.dtype) for a in (y, gradient))
    sizes = swing / total[:, 0], blur / total[:, 0]
    return Found(x, y, f, weights / total, residual, status, gradient, usable, *sizes)


@partial(jax.jit, static_argnums=0)
def _solve_tasks(
    devices: Devices, shared: tuple[Problem, Settings], seen: Array, part: tuple[_Task, Array]
) -> tuple[Any, Array]:
    return parts.on_each(_solve_part, devices)((*shared, seen), part)


def _solve_part(shared: tuple[Problem, Settings, Array], part: tuple[_Task, Array]) -> tuple[Any, Array]:
    tasks, count = part
    solve = jax.jit(partial(_solve_task, *shared), inline=True)  # Traced once for its two uses.

    def step(index: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        result, done = solve(jax.tree.map(lambda a: a[index], tasks))
        return jax.tree.map(lambda a, b: a.at[index].set(b), state[0], result), state[1] + done

    shapes = jax.eval_shape(solve, jax.tree.map(lambda a: a[0], tasks))[0]
    blank = jax.tree.map(lambda a: jnp.zeros((len(tasks.x), *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, step, (blank, counts()))


def _solve_task(problem: Problem, settings: Settings, seen: Array, task: _Task) -> tuple[Any, Array]:
    family, theta = toward_target(problem, task.aim), jnp.ones_like(task.aim.weights)
    anchor = first_anchor(family, settings, task.x, theta)
    anchor = anchor._replace(
        x=jnp.where(task.cold, anchor.x, task.origin),
        tangent=None,
        seen=jnp.maximum(anchor.seen, seen),
        solved=~task.cold,
    )
    guess = family.project(task.x), family.project_multipliers(task.y)
    result = correct(family, settings, anchor, theta, guess, task.budget, jnp.array(True))
    model, x = result.insight.model, result.point.x
    swing = jnp.sum(model.metric * typical_size(family, anchor.seen) ** 2)
    blur = jnp.sum(100 * model.metric * result.tolerance**2 + model.rounding * result.tolerance)
    blur += 8 * jnp.finfo(x.dtype).eps * jnp.sum(model.force * jnp.abs(x))
    return (corrected_row(family, result), result.settled, swing, blur), result.counts
