"""Evaluate the functions at batches of points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._problem.problem import Problem

_HANDLING = 40  # Drawing and keeping a variable costs about this many operations.
_OPERATIONS = 2 * 10**6  # In a batch, which then takes about a millisecond.
# Points in a batch: whole triples. Past this, more turns are the better buy.
_FEWEST, MOST_POINTS = 6, 510


class Samples(NamedTuple):
    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray  # Of the inequalities, each in its usual size. Infinite if undefined.

    @staticmethod
    def none(n: int, m: int) -> "Samples":
        return Samples(np.zeros((0, n)), np.zeros((0, m)), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.x)

    def take(self, rows: Any) -> "Samples":
        return Samples(self.x[rows], self.f[rows], self.violation[rows])

    def then(self, other: "Samples") -> "Samples":
        return Samples._make(map(np.concatenate, zip(self, other, strict=True)))


class Sampler:
    """`compile` takes a function and its arguments, and gives a way to wait for the program."""

    def __init__(
        self, problem: Problem, compile: Callable[..., Callable[[], Any]], most: int = MOST_POINTS
    ) -> None:
        cost = problem.program.cost + _HANDLING * len(problem.start)
        self.size = int(np.clip(_OPERATIONS // cost // 3 * 3, _FEWEST, most))
        self.expense = max(self.size * cost / _OPERATIONS, 1)  # Of a batch, in usual batches.
        self._problem = problem
        self.usual = np.zeros(0)  # The size of each inequality, once there are samples.
        blank = np.zeros((self.size, len(problem.start)), problem.start.dtype)
        self._program = compile(_evaluate_samples, problem, blank)

    def try_batch(self, x: np.ndarray) -> np.ndarray | None:
        """For each row, the objectives and then the inequalities. None if a function raises."""
        problem, program = self._problem, self._program()
        try:
            return np.asarray(program(problem, x.astype(problem.start.dtype)), np.float64)
        except jax.errors.JaxRuntimeError:  # An inner solver may raise, far from the front.
            return None

    def values(self, x: np.ndarray) -> np.ndarray:
        width = len(self._problem.names) + self._problem.inequalities
        return np.full((len(x), width), np.nan) if (found := self.try_batch(x)) is None else found

    def samples(self, x: np.ndarray, values: np.ndarray | None = None) -> Samples:
        values = self.values(x) if values is None else values
        m, is_defined = len(self._problem.names), np.isfinite(values).all(axis=1)
        if not len(self.usual) and self._problem.inequalities and is_defined.any():
            usual = np.median(np.abs(values[is_defined, m:]), axis=0)
            self.usual = np.where(usual > 0, usual, 1)
        violation = np.maximum(values[:, m:], 0) @ (1 / self.usual) if len(self.usual) else 0
        return Samples(x, values[:, :m], np.where(is_defined, violation, np.inf))


def _evaluate_samples(problem: Problem, x: Array) -> Array:
    def values(x: Array) -> Array:
        f, constraints = problem.evaluate(x)
        return jnp.append(f, constraints[problem.equalities :]) if problem.inequalities else f

    return jax.vmap(values)(x)
