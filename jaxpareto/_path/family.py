"""What the engine follows: smooth subproblems, one for each value of a parameter θ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpareto._problem.derivatives import Mode


class Point(NamedTuple):
    """A subproblem evaluated at x, with multipliers y."""

    x: Array
    y: Array
    value: Array
    constraints: Array
    gradient: Array  # Of the Lagrangian, value + y·constraints.
    outputs: Array

    @property
    def is_finite(self) -> Array:
        # Zero times a NaN or an infinity is NaN. In a batch this beats a test of each entry.
        parts = self.constraints, self.gradient, self.outputs
        return jnp.isfinite(self.value + sum(jnp.sum(0 * part) for part in parts))


@dataclass(frozen=True)
class Family:
    """Minimise value(x, θ) within bounds, with each constraint(x, θ) = 0 or ≤ 0."""

    # (x, θ) -> the value, the constraints with the equalities first, and outputs to keep.
    terms: Callable[[Array, Array], tuple[Array, Array, Array]]
    bounds: tuple[Array, Array] | None
    equalities: int
    inequalities: int
    mode: Mode
    footprint: int  # The size of the largest value that one evaluation computes.
    # Outputs -> the factor that turns the gradient and multipliers into the user's units.
    gauge: Callable[[Array], Array] | None = None
    roughness: Array | float = 0.0  # The gradient's rounding error beyond the usual, as a multiple.

    @property
    def constraint_count(self) -> int:
        return self.equalities + self.inequalities

    @property
    def is_constrained(self) -> bool:
        return self.bounds is not None or self.constraint_count > 0

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.constraint_count) < self.equalities

    def lagrangian(self, x: Array, y: Array, theta: Array) -> tuple[Array, tuple[Array, ...]]:
        value, constraints, _ = terms = self.terms(x, theta)
        return (value + jnp.sum(y * constraints) if self.constraint_count else value), terms

    def evaluate(self, x: Array, y: Array, theta: Array) -> Point:
        gradient, (value, constraints, outputs) = jax.grad(self.lagrangian, has_aux=True)(
            x, y, theta
        )
        return Point(x, y, value, constraints, gradient, outputs)

    def blank_point(self, x: Array, y: Array, theta: Array) -> Point:
        """A point at (x, y) that has not been evaluated."""
        shapes = jax.eval_shape(self.terms, x, theta)
        value, constraints, outputs = (jnp.zeros(shape.shape, x.dtype) for shape in shapes)
        return Point(x, y, value, constraints, jnp.zeros_like(x), outputs)

    def project(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def within_reach(self, x: Array, descent: Array) -> Array:
        """As much of the move from x to x - `descent` as the bounds allow."""
        if self.bounds is None:
            return descent
        return jnp.clip(descent, x - self.bounds[1], x - self.bounds[0])

    def project_multipliers(self, y: Array) -> Array:
        return jnp.where(self.is_equality, y, jnp.maximum(y, 0)) if self.inequalities else y

    def violation(self, constraints: Array) -> Array:
        return jnp.abs(self.project_multipliers(constraints))

    def free_gradient(self, point: Point) -> Array:
        """The gradient, less the part that bounds at x hold back."""
        if self.bounds is None:
            return point.gradient
        blocking = jnp.where(point.gradient > 0, *self.bounds)
        return jnp.where(point.x == blocking, 0, point.gradient)

    def slack_error(self, point: Point) -> Array:
        """How far each constraint is from holding, or from being tight if it has a multiplier."""
        return jnp.where(
            point.y != 0, jnp.abs(point.constraints), self.violation(point.constraints)
        )

    def in_user_units(self, point: Point, values: Array) -> Array:
        return values if self.gauge is None else values * self.gauge(point.outputs)

    def residual(self, point: Point) -> Array:
        """The KKT residual: stationarity, feasibility and complementarity in one 2-norm."""
        errors, y = self.in_user_units(point, point.gradient), self.in_user_units(point, point.y)
        errors = self.within_reach(point.x, errors)
        if self.constraint_count:
            complementarity = (y * point.constraints)[self.equalities :]
            errors = jnp.concatenate([errors, self.violation(point.constraints), complementarity])
        return norm(errors)


def norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
