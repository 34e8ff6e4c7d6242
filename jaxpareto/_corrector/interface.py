"""What a corrector takes and gives, and the parts that the Newton loop is built from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._corrector.allowance import Allowance, allowance_near
from jaxpareto._corrector.backward import Sizes
from jaxpareto._corrector.errors import Estimate
from jaxpareto._corrector.judge import Findings, Verdict, judge
from jaxpareto._corrector.line_search import Ray
from jaxpareto._kkt.interface import KKTSolver, Linearisation
from jaxpareto._kkt.model import Model
from jaxpareto._numerics.arrays import Namespace, PyTree, Values
from jaxpareto._numerics.vectors import select
from jaxpareto._numerics.work import Work
from jaxpareto._result.status import Status
from jaxpareto._scalarisation.subproblem import Point, Subproblem


class Warm(NamedTuple):
    """The last solved point of a path, or the user's start until there is one."""

    theta: Array
    x: Array
    y: Array  # The constraints' multipliers, and then the corrector's `extra` ones.
    f: Array
    seen: Array  # The size that each variable has reached on the front. The start does not count.
    is_solved: Array
    linearisation: Linearisation  # From the latest point that was tried.
    is_regular: Values  # Whether that is this point, and its Hessian needed no shift.
    memory: PyTree = None  # Whatever else the corrector carries along.

    @property
    def values(self) -> Array:
        """What a predictor predicts: x and the multipliers, end to end."""
        return jnp.concatenate([self.x, self.y])


class Task(NamedTuple):
    warm: Warm
    theta: Array
    guess: Array  # Like `warm.values`.
    work: Work  # Done before.
    is_hard: Values  # Whether it has been handed back once, and now gets every safeguard.
    ceiling: Values = np.inf  # A guess of higher value is shortened toward `warm`.
    must_examine: Values = np.True_  # Whether curvature from earlier points will not do.


class Iterate(NamedTuple):
    """The state of the Newton loop."""

    point: Point  # The last that was accepted.
    linearisation: Linearisation
    ray: Ray  # From that point.
    estimate: Estimate
    sizes: Sizes
    findings: Findings | None
    verdict: Verdict
    predicted: Point  # The first that was accepted.
    steps: Array  # Newton steps. -1 until the prediction is accepted.
    was_shifted: Array  # Whether any Hessian on the way needed a shift.
    softness: Values  # The inverse of the constraints' penalty. None leaves it to the solver.
    is_damped: Values  # Whether a safeguard wants the next step's Hessian shifted.
    insists: Values  # Whether a safeguard wants another turn, whatever the verdict.
    is_rough: Values  # Whether the stopping rule ended it with no verdict.
    work: Work

    def judged(self, tol: Array | None) -> Verdict:
        return judge(self.estimate.errors, self.estimate.trend, self.findings, tol)

    def with_errors(self, **errors: Values) -> "Iterate":
        estimate = self.estimate
        return self._replace(estimate=estimate._replace(errors=estimate.errors._replace(**errors)))

    def with_trend(self, **trend: Values) -> "Iterate":
        estimate = self.estimate
        return self._replace(estimate=estimate._replace(trend=estimate.trend._replace(**trend)))

    def with_findings(self, **findings: Values) -> "Iterate":
        assert self.findings is not None
        return self._replace(findings=self.findings._replace(**findings))

    def allowance(self, tol: Array | None) -> Allowance:
        return allowance_near(self.linearisation, self.sizes, tol)


@dataclass(frozen=True)
class Stop:
    """The stopping rule. This one goes on until the judge has a verdict."""

    tol: Array | None  # None asks for the test that is free of units.
    max_steps: Values
    forcing: Array | None = None  # For a rule that `suffices`: the share of the error it leaves.

    def suffices(self, subproblem: Subproblem, last: Iterate, trial: Point) -> Array | None:
        """Whether to end at a trial that passed, before its derivatives are taken."""
        return None

    def imbalance(self, subproblem: Subproblem, model: Model, now: Estimate) -> Array | None:
        """A backward error that it asks for besides the usual one, over what it allows."""
        return None


class Solutions(NamedTuple):
    """A point as it is returned, or a table of them with one row for each θ."""

    x: Array
    y: Array
    f: Array
    residual: Array
    error: Array  # Of x, estimated, as a share of it.
    status: Values
    gradient: Array  # Kept under bounds only, where it gives their multipliers.
    constraints: Array  # The values of the user's own.

    @staticmethod
    def of(
        subproblem: Subproblem, point: Point, error: Array, status: Array, residual: Array
    ) -> "Solutions":
        gradient = point.gradient if subproblem.bounds is not None else point.gradient[:0]
        own = point.constraints[: subproblem.problem.constraint_count]
        return Solutions(point.x, point.y, point.f, residual, error, status, gradient, own)


class Result(NamedTuple):
    row: Solutions
    last: Iterate  # For those who steer by how the solve went.
    warm: Warm  # For the next point, if this one is usable.
    value_error: Values = 0.0  # Beyond the second order in x's.

    @property
    def converged(self) -> Array:
        return self.row.status == Status.CONVERGED.value

    def onward(self, task: Task, is_wanted: Values = np.True_) -> Warm:
        """What to go on from: this point if it is solved, else the one before."""
        is_solved, at = is_wanted & self.last.verdict.is_usable, self.warm.linearisation
        before = task.warm._replace(linearisation=at, is_regular=np.False_)
        return select(is_solved, self.warm, before)


class Context(NamedTuple):
    """What stays the same throughout one solve."""

    subproblem: Subproblem
    kkt: KKTSolver
    task: Task
    stop: Stop

    def model(self, now: Iterate) -> Model:
        """Ready for products with the Jacobian."""
        return self.kkt.bind(self.subproblem, now.linearisation.model, now.point.x)


class Safeguard:
    """Answers one way in which Newton's method fails. Each hook does nothing by default.

    It may steer the steps and add findings, but it never gives a status.
    """

    is_routine: ClassVar[bool] = False  # If not, it acts on hard tasks only.

    def init(self, context: Context) -> PyTree:
        """Its own memory."""
        return None

    def bend(self, memory: PyTree) -> Array | None:
        """A second-order term for the next trial."""
        return None

    def rejected(
        self, context: Context, last: Iterate, ray: Ray, trial: Point, memory: PyTree
    ) -> tuple[Ray, PyTree]:
        """After a `trial` that failed, and before the shorter `ray`."""
        return ray, memory

    def accepted(
        self, context: Context, last: Iterate, now: Iterate, memory: PyTree
    ) -> tuple[Iterate, PyTree]:
        """After a new point is judged. It leaves the point and its model alone."""
        return now, memory

    def finish(self, context: Context, now: Iterate) -> Iterate:
        """Before the last verdict."""
        return now


class Conditions(NamedTuple):
    """The optimality conditions at a solution, for its derivatives."""

    smooth: Subproblem  # One that has the same solution, and second derivatives there.
    # (subproblem, x, multipliers) -> the Lagrangian's derivatives by each, and the objectives.
    evaluate: Callable[[Subproblem, Array, Array], tuple[Array, Array, Array]]
    give: Array  # For each extra multiplier, how little it resists a change. Zero if it is fixed.


class Corrector(Protocol):
    """Step 2 of Algorithm 1. Hashable, as it keys compiled programs."""

    @property
    def kkt(self) -> KKTSolver: ...

    @property
    def extra(self) -> int:
        """How many multipliers it has beyond the constraints'. Any need a solve to be checked."""

    @property
    def lends_factor(self) -> bool:
        """Whether chord steps with a solved point's factor can solve a batch of its neighbours."""

    def guarded(self, safeguards: tuple[Safeguard, ...]) -> Self: ...

    def prepare(self, subproblem: Subproblem) -> Subproblem:
        """With what it can compute once for all points. Without that it is only slower."""

    def init(self, subproblem: Subproblem, start: Values, xp: Namespace) -> Warm: ...

    def correct(self, subproblem: Subproblem, task: Task, stop: Stop) -> Result: ...

    def changes(self, subproblem: Subproblem, before: Warm, now: Solutions) -> Array:
        """Marks what has joined or left the active set, so that the path has a corner."""

    def conditions(self, subproblem: Subproblem, x: Array, y: Array) -> Conditions: ...
