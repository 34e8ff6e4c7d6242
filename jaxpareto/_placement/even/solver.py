"""Run the corrector on lists of aims. One compiled program serves every list."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._formulation.target import Aim, toward_target
from jaxpareto._path.corrector import correct
from jaxpareto._path.model import typical_size
from jaxpareto._path.progress import corrected_row, first_anchor
from jaxpareto._path.settings import Settings, counts
from jaxpareto._placement import devices as parts
from jaxpareto._placement.compiling import compiled
from jaxpareto._placement.devices import Devices
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.pace import STAGE_SECONDS
from jaxpareto._problem.problem import Problem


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
        self._tell, self._columns = tell, _columns(problem)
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
        if y is None:
            k = self.problem.equalities + self.problem.inequalities
            y = np.zeros((count, k)) if near is None else near.y
        steps = min(int(self.settings.max_steps), np.inf if budget is None else budget)
        fields = [
            np.minimum(sharpness, sharpest)[:, None], [near is None, steps], target, weights,
            self.scale, x, x if near is None else near.x,
            y * np.sum(weights / self.scale, axis=1, keepdims=True),
        ]  # fmt: skip
        tasks = np.empty((count, sum(np.shape(field)[-1] for field in fields)), self.dtype)
        stop = 0
        for field in fields:
            start, stop = stop, stop + np.shape(field)[-1]
            tasks[:, start:stop] = field
        found: list[Found] = []
        while len(tasks):
            batch, tasks = np.split(tasks, [self._pace * self._lanes])
            found.append(self._run(batch))
            self._tell(found[-1])
        return found[0].then(*found[1:])

    def _run(self, tasks: np.ndarray) -> Found:
        began = time.perf_counter()
        # Dealt out in turn, so that each device gets some of the hard ones.
        dealt = np.zeros((self._capacity, self._lanes, tasks.shape[1]), self.dtype)
        dealt.reshape(-1, tasks.shape[1])[: len(tasks)] = tasks
        lengths = (len(tasks) - 1 - np.arange(self._lanes, dtype=np.int32)) // self._lanes + 1
        part = (
            (dealt[:, 0], lengths[0]) if self.devices is None else (dealt.swapaxes(0, 1), lengths)
        )
        table, done = compiled(_solve_tasks)(
            self.devices, self._shared, self.seen.astype(self.dtype), part
        )
        # Unlike a copy to the host, this wait answers Ctrl-C.
        table = np.asarray(table.block_until_ready())
        self.counts += np.asarray(done).reshape(-1, 4).sum(axis=0, dtype=done.dtype)
        if self.devices is not None:
            table = np.concatenate(table.swapaxes(0, 1))
        if self._is_timed:
            each = (time.perf_counter() - began) / lengths[0]
            self._pace = int(min(max(STAGE_SECONDS / each, 1), self._capacity))
        return Found(table[: len(tasks)].astype(np.float64), self._columns)


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _columns(problem: Problem) -> dict[str, Any]:
    k = problem.equalities + problem.inequalities
    return Found.layout(len(problem.names), len(problem.start), k, problem.bounds is not None)


def _solve_tasks(
    devices: Devices, shared: tuple[Problem, Settings], seen: Array, part: tuple[Array, Array]
) -> tuple[Array, Array]:
    return parts.on_each(_solve_part, devices)((*shared, seen), part)


def _solve_part(
    shared: tuple[Problem, Settings, Array], part: tuple[Array, Array]
) -> tuple[Array, Array]:
    tasks, count = part

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, done = _solve_task(*shared, tasks[index])
        return state[0].at[index].set(row), state[1] + done

    blank = jnp.zeros((len(tasks), _columns(shared[0])["gradient"].stop), tasks.dtype)
    return lax.fori_loop(jnp.int32(0), count, step, (blank, counts()))


def _solve_task(
    problem: Problem, settings: Settings, seen: Array, task: Array
) -> tuple[Array, Array]:
    m, n = len(problem.names), len(seen)
    fields = jnp.split(task, np.cumsum([3, m, m, m, n, n]))
    (sharpness, cold, budget), target, weights, scale, x, origin, y = fields
    family, theta = (
        toward_target(problem, Aim(target, weights, sharpness, scale)),
        jnp.ones_like(scale),
    )
    anchor = first_anchor(family, settings, x, theta)
    anchor = anchor._replace(
        x=jnp.where(cold > 0, anchor.x, origin),
        tangent=None,
        seen=jnp.maximum(anchor.seen, seen),
        solved=cold == 0,
    )
    guess = family.project(x), family.project_multipliers(y)
    result = correct(
        family, settings, anchor, theta, guess, budget.astype(jnp.int32), jnp.array(True)
    )

    model, row, tolerance = result.insight.model, corrected_row(family, result), result.tolerance
    swing = jnp.sum(model.metric * typical_size(family, anchor.seen) ** 2)
    rounding = 8 * jnp.finfo(x.dtype).eps * model.force * jnp.abs(row.x)
    blur = jnp.sum(100 * model.metric * tolerance**2 + rounding)
    swing, blur, weights, y, gradient = (
        family.in_user_units(result.point, values)
        for values in (swing, blur, row.outputs[m:], row.y, row.gradient)
    )
    columns = (
        row.residual,
        row.status,
        result.settled,
        swing,
        blur,
        row.outputs[:m],
        weights,
        row.x,
        y,
        gradient,
    )
    return jnp.hstack(columns, dtype=x.dtype), result.counts
