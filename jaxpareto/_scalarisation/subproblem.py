"""What the corrector solves: minimise one smooth function, within bounds and under constraints."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.hoisting import Outside
from jaxpareto._jaxpr.structure import Degrees
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.vectors import cheapest, norm
from jaxpareto._problem.problem import Problem
from jaxpareto._scalarisation.interface import Scalarisation


class Point(NamedTuple):
    """A subproblem evaluated at x, with multipliers y."""

    x: Array
    y: Array
    f: Array
    value: Array
    weights: Array  # Those in force: the value's derivative by each objective.
    constraints: Array
    gradient: Array  # Of the Lagrangian, value + y·constraints.


@dataclass(frozen=True)
class Region:
    """Bounds on x, then constraints that are 0, then constraints that are at most 0."""

    bounds: tuple[Values, Values] | None
    equalities: int
    inequalities: int
    # Whether a move between two points leaps over a place where the functions are infinite.
    passes_pole: Callable[[Array, Array], Array] | None = field(default=None, kw_only=True)
    # Whether a point lies where two pieces meet, so that its derivatives may be those of one.
    is_on_switch: Callable[[Array], Array] | None = field(default=None, kw_only=True)

    @property
    def constraint_count(self) -> int:
        return self.equalities + self.inequalities

    @property
    def is_constrained(self) -> bool:
        return self.bounds is not None or self.constraint_count > 0

    @property
    def is_equality(self) -> Array:
        return cheapest(self.constraint_count).arange(self.constraint_count) < self.equalities

    def project(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def project_multipliers(self, y: Array) -> Array:
        if not self.inequalities:
            return y
        positive = jnp.maximum(y, 0)
        return jnp.where(self.is_equality, y, positive) if self.equalities else positive

    def within_reach(self, x: Array, descent: Array) -> Array:
        """As much of the move from x to x - `descent` as the bounds allow."""
        if self.bounds is None:
            return descent
        return jnp.clip(descent, x - self.bounds[1], x - self.bounds[0])

    def probe(self, x: Array, move: Array) -> Array:
        """x + move, but reversed or cut so as to go at most half of the way to a bound.

        A pole may lie there.
        """
        if self.bounds is None:
            return x + move
        ahead, behind = (self.project(x + 2 * each) - x for each in (move, -move))
        return x + jnp.where(2 * jnp.abs(ahead) >= jnp.abs(behind), ahead, behind) / 2

    def advance(self, x: Array, move: Array) -> Array:
        """x + move, where a bound cuts off a long overshoot and reflects a short one."""
        if self.bounds is None:
            return x + move
        inside = self.project(x + move)
        beyond = x + move - inside
        return self.project(inside - jnp.where(2 * jnp.abs(beyond) < jnp.abs(move), beyond, 0))

    def violation(self, constraints: Array) -> Array:
        violation = self.project_multipliers(constraints)
        return jnp.abs(violation) if self.equalities else violation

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


class SlopeRule:
    """Deals with places where a slope is infinite. This one is for functions that have none."""

    may_be_infinite = False

    def tame(self, x: Array, gradient: Array) -> Array:
        """With finite entries for the variables that such a slope holds."""
        return gradient

    def hold(self, subproblem: "Subproblem", point: Point) -> "Subproblem":
        """With those variables made constants, for second derivatives at `point`."""
        return subproblem

    def start(self, x: Array, is_solved: Array) -> Array:
        """Where to start, for a guess x."""
        return x

    def stop(self, start: Array, x: Array, is_full_step: Array) -> Array:
        """Where a step from `start` to x ends."""
        return x


class Hidden(NamedTuple):
    """For each variable, what the derivatives at a point do not show."""

    force: Array  # The size of terms that cancel within a function's gradient.
    size: Array  # The variable's own, where x is too near zero to tell.


@dataclass(frozen=True)
class Subproblem(Region):
    problem: Problem
    scalarisation: Scalarisation
    theta: Values
    outputs: Callable[[Array], list[Array]]  # Of the problem's program, or of a stand-in for it.
    local_degrees: Degrees  # Those of `outputs` around any one point.
    slopes: SlopeRule = field(default_factory=SlopeRule)
    held: tuple[Array, Array] | None = None  # Marks variables that are constants, and their values.
    hidden: Hidden | None = None
    is_abrupt: bool = False  # Whether any step may change the curvature by orders of magnitude.
    is_smooth: bool = True  # Whether the constraints' linear model can be trusted near x.
    constant_derivatives: PyTree = None  # What the linear solver took once for all points.
    prepared: PyTree = None  # What the corrector did.
    outside: Outside | None = None  # Of the loops that solve it.

    @staticmethod
    def of(problem: Problem, scalarisation: Scalarisation) -> "Subproblem":
        """Of the functions exactly as written. `at` gives it a θ."""
        limited = scalarisation.limited
        return Subproblem(
            problem.bounds, problem.equalities, problem.inequalities + len(limited), problem,
            scalarisation, np.zeros_like(problem.signs),
            partial(problem.program, *problem.constants),
            problem.by_kind(problem.program.degrees, limited),
        )  # fmt: skip

    def at(self, theta: Array) -> "Subproblem":
        return replace(self, theta=theta)

    @property
    def degrees(self) -> Degrees:
        return self.problem.by_kind(self.problem.program.degrees, self.scalarisation.limited)

    @property
    def is_modelled(self) -> bool:
        """Whether the quadratic model is the problem itself, around any one point."""
        return max(self.local_degrees.objectives) <= 2 and self.local_degrees.constraints <= 1

    def split(self, outputs: list[Array]) -> tuple[list[Array], Array]:
        f, constraints = self.problem.split(outputs)
        return f, self.scalarisation.constrain(f, constraints, self.theta)

    def separately(self, x: Array) -> tuple[list[Array], Array]:
        """Each objective apart, so that one can be differentiated alone; and the constraints."""
        return self.split(self.outputs(x if self.held is None else jnp.where(*self.held, x)))

    def values(self, x: Array) -> tuple[Array, Array]:
        f, constraints = self.separately(x)
        return jnp.stack(f), constraints

    def evaluate(self, x: Array, y: Array) -> Point:
        (f, constraints), pull = jax.vjp(self.values, x)
        value, weights = self.scalarisation.blend(f, self.theta)
        gradient = self.slopes.tame(x, *pull((weights, y)))
        return Point(x, y, f, value, weights, constraints, gradient)

    def holding(self, point: Point) -> "Subproblem":
        return self.slopes.hold(self, point)

    def in_user_units(self, point: Point, values: Array) -> Array:
        return self.scalarisation.in_user_units(point.weights, values)

    def residual(self, point: Point) -> Array:
        """The KKT residual: stationarity, feasibility and complementarity in one 2-norm."""
        errors = self.within_reach(point.x, self.in_user_units(point, point.gradient))
        if self.constraint_count:
            complementarity = self.in_user_units(point, point.y) * point.constraints
            parts = errors, self.violation(point.constraints), complementarity[self.equalities :]
            errors = jnp.concatenate(parts)
        return norm(errors)
