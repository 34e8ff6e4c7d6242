"""What the engine follows: smooth subproblems, one for each row θ of weights or targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.hoisting import Outside
from jaxpareto._numerics.vectors import norm
from jaxpareto._path import steep
from jaxpareto._problem.problem import Problem


class OnKinks(NamedTuple):
    """What a point holds besides, if its problem has kinks."""

    slopes: Array  # The subgradient of each kink that the point's gradient takes.
    gap: Array  # How far the kinks' arguments may be from where those are subgradients.
    softness: Array  # With which to begin at the next point.


class Point(NamedTuple):
    """A subproblem evaluated at x, with multipliers y."""

    x: Array
    y: Array
    f: Array
    value: Array
    weights: Array  # Those in force: the value's derivative by each objective.
    constraints: Array
    gradient: Array  # Of the Lagrangian, value + y·constraints.
    kinks: OnKinks | None = None


def multipliers(y: Array, kinks: OnKinks | None) -> Array:
    """As a row of solutions holds them: the constraints', and then the kinks' slopes."""
    return y if kinks is None else jnp.concatenate([y, kinks.slopes])


class Fixed(NamedTuple):
    """The derivatives that the jaxpr shows to be constant, taken once."""

    hessians: Array  # Of the objectives that are at most quadratic.
    slopes: Array  # Their gradients at `origin`.
    origin: Array
    jacobian: Array | None  # If the constraints are linear.


@dataclass(frozen=True)
class Family:
    """Minimise a blend of the objectives within bounds, with each constraint = 0 or ≤ 0."""

    problem: Problem
    blend: Callable[[Array, Array], tuple[Array, Array]]  # (f, θ) -> the value, and its weights.
    fixed: Fixed | None = None
    # For a blend that is not linear: (weights, ∇f) -> the curvature that it adds, for `gram`.
    bend: Callable[[Array, Array], tuple[Array, Array]] | None = None
    roughness: Array | float = 0.0  # The gradient's rounding error beyond the usual, as a multiple.
    outside: Outside | None = None  # Of the loops that follow it.

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        return self.problem.bounds

    @property
    def constraint_count(self) -> int:
        return self.problem.constraint_count

    @property
    def is_sum(self) -> bool:
        """Whether θ holds the weights of a plain weighted sum."""
        return self.bend is None and not self.problem.limited

    @property
    def is_smoothed(self) -> bool:
        return self.problem.bands is not None

    @property
    def multiplier_count(self) -> int:
        """One for each constraint, and then the kinks' slopes."""
        return self.constraint_count + self.problem.slope_count

    @property
    def is_constrained(self) -> bool:
        return self.problem.is_constrained

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.constraint_count) < self.problem.equalities

    def at(self, theta: Array) -> "Family":
        """With the limits on objectives, if it has any, that θ sets."""
        problem = self.problem
        return replace(self, problem=replace(problem, levels=theta)) if problem.limited else self

    def evaluate(self, x: Array, y: Array, theta: Array) -> Point:
        (f, constraints), pull = jax.vjp(self.at(theta).problem.evaluate, x)
        value, weights = self.blend(f, theta)
        gradient = steep.tamed(self.problem, x, *pull((weights, y)))
        return Point(x, y, f, value, weights, constraints, gradient)

    def holding(self, point: Point) -> "Family":
        """For derivatives at `point`, without the variables that an infinite slope holds."""
        return replace(self, problem=steep.holding(self.problem, point.x, point.gradient))

    def change(self, step: Array, slopes: Array) -> tuple[Array, Array | None]:
        """Of the gradient and of the constraints, for a `step` in θ."""
        if not (limited := list(self.problem.limited)):
            return step @ slopes, None
        push = jnp.pad(-step[np.array(limited)], (self.problem.given_constraint_count, 0))
        return jnp.zeros_like(slopes[0]), push

    def project(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def project_multipliers(self, y: Array) -> Array:
        if not self.problem.inequalities:
            return y
        return jnp.where(self.is_equality, y, jnp.maximum(y, 0))

    def within_reach(self, x: Array, descent: Array) -> Array:
        """As much of the move from x to x - `descent` as the bounds allow."""
        if self.bounds is None:
            return descent
        return jnp.clip(descent, x - self.bounds[1], x - self.bounds[0])

    def violation(self, constraints: Array) -> Array:
        return jnp.abs(self.project_multipliers(constraints))

    def free_gradient(self, point: Point) -> Array:
        """The gradient, less the part that bounds at x hold back. Infinities become NaN."""
        if self.bounds is None:
            return point.gradient
        blocking = jnp.where(point.gradient > 0, *self.bounds)
        return point.gradient * (point.x != blocking).astype(point.x.dtype)

    def slack_error(self, point: Point) -> Array:
        """How far each constraint is from holding, or from being tight if it has a multiplier."""
        return jnp.where(
            point.y != 0, jnp.abs(point.constraints), self.violation(point.constraints)
        )

    def in_user_units(self, point: Point, values: Array) -> Array:
        """For weights that sum to one."""
        return values if self.bend is None else values / jnp.sum(point.weights)

    def residual(self, point: Point) -> Array:
        """The KKT residual: stationarity, feasibility and complementarity in one 2-norm."""
        errors, y = self.in_user_units(point, point.gradient), self.in_user_units(point, point.y)
        errors = self.within_reach(point.x, errors)
        if self.constraint_count:
            complementarity = (y * point.constraints)[self.problem.equalities :]
            errors = jnp.concatenate([errors, self.violation(point.constraints), complementarity])
        return norm(errors if point.kinks is None else jnp.append(errors, point.kinks.gap))
