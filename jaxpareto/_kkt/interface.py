"""What the corrector asks of a linear solver.

One system lies behind every Newton step, tangent and derivative:

    (H + diag(damping)) move + Jᵀ change = -gradient      for each free variable
    J move - change / stiffness          = -constraints   for each active constraint

A finite stiffness keeps it solvable when constraints are redundant or inconsistent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpareto._kkt.model import Model
from jaxpareto._kkt.operators import Matrix
from jaxpareto._numerics.arrays import Namespace, PyTree, Values
from jaxpareto._numerics.precision import epsilon
from jaxpareto._numerics.vectors import irregular, unit
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Point, Subproblem

Product = Callable[[Array], Array] | None  # With the Hessian, for a solver that forms none.
_SEED = 0.1  # As large as an inexact solve's residual, so that the solve must deal with it.


class WorkingSet(NamedTuple):
    """The bounds and constraints that are taken to be active, and the factor for them."""

    factor: PyTree
    shift: Array  # The multiple of the metric that makes the Hessian positive definite.
    indefinite: Array  # Whether the shift hides negative curvature, and not just flatness.
    side: Array  # For each variable: -1 if held at its lower bound, 1 at its upper, 0 if free.
    stiffness: Array  # For each constraint: its penalty if active, else 0.


class System(NamedTuple):
    hessian: Matrix
    damping: Array
    metric: Array  # A positive stand-in for the Hessian's diagonal.
    jacobian: Matrix
    stiffness: Array
    free: Array | None  # None if every variable is.

    @staticmethod
    def of(model: Model, working: WorkingSet) -> "System":
        free = working.side == 0 if len(working.side) else None
        damping = working.shift * model.metric
        return System(model.hessian, damping, model.metric, model.jacobian, working.stiffness, free)

    @property
    def has_constraints(self) -> bool:
        return len(self.jacobian) > 0

    def times(self, vector: Array) -> Array:
        """The damped Hessian's product with `vector`."""
        return self.hessian @ vector + self.damping * vector

    def on_free(self, vector: Array) -> Array:
        return vector if self.free is None else jnp.where(self.free, vector, 0)


class Effort(NamedTuple):
    """An inexact solve stops at the first of these that it meets."""

    relative: Array | float  # Residual, as a share of the first.
    absolute: Array | None = None
    iterations: Array | None = None  # None leaves the limit to the solver.


class Solution(NamedTuple):
    move: Array  # If not `positive`, a direction of negative or no curvature.
    change: Array
    positive: Values = np.True_
    curvature: Values = 0.0  # Along such a direction.
    residual: Values = None  # What an inexact solve left, in the preconditioner's norm.
    products: Values = None  # With the Hessian.


class Step(NamedTuple):
    """The Newton step."""

    x: Array  # Where it ends. Kept as a point so that it lands on bounds exactly.
    y: Array
    working: WorkingSet
    residual: Values = None  # These two are those of an inexact solver.
    products: Values = None


class Linearisation(NamedTuple):
    """All that second derivatives have shown of a point."""

    kept: PyTree  # Whatever the solver carries from one point to the next.
    model: Model
    step: Step
    # That of the least curvature, in the metric, by inverse iteration along the path. Its length
    # is the norm of the inverse Hessian.
    eigenvector: Array
    doubt: Array  # How far an inexact step may be from the true one, relative to x.
    is_examined: Array  # Whether curvature has been measured at or next to this point.


class Arrival(NamedTuple):
    """How the corrector reached a point, and what it wants there."""

    origin: Array  # The last solved x.
    previous: Point
    share: Array  # Of the Newton step from `previous` that led here. Zero if no step did.
    steps: Array
    is_first: Array  # Whether this is the prediction.
    is_cold: Array  # Whether no point has been solved yet.
    must_examine: Array  # Whether curvature from earlier points will not do.
    seen: Array  # The size that each variable is known to reach.
    tol: Array | None
    is_rough: Array | None  # Whether the solve may leave some of its error. None if it never may.


class Update(NamedTuple):
    """A new model, and how to solve with it."""

    linearisation: Linearisation
    work: Work
    keeps_factor: Array | None = (
        None  # Whether the last one serves, if the working set is the same.
    )
    effort: Effort | None = None


class Rounds(NamedTuple):
    """How the QP step should settle its working set, given what a solve costs."""

    bold: int = 12  # Changing many limits at once is quick but can cycle, so it gets only these.
    interior: int | None = None  # The round at which an interior-point method guesses the set.
    changes: int = 10_000  # More limits than this cannot be settled one at a time.
    primal: int | None = None  # After so many careful rounds, any descent direction will do.
    resumes: bool = False  # Whether each solve should start from the last round's step.


class KKTSolver(ABC):
    """Takes second derivatives, and solves with them. Hashable, as it keys compiled programs."""

    is_exact: ClassVar[bool] = True  # If not, a solve is dear, and dearer if ill-conditioned.
    lags: ClassVar[bool] = False  # Whether it may leave a point's curvature unexamined.
    lends_factor: ClassVar[bool] = False  # Whether one factor serves a batch of solves cheaply.
    advice: ClassVar[str] = ""  # For a user whose points it could not solve.

    @abstractmethod
    def blank(self, subproblem: Subproblem, xp: Namespace) -> tuple[PyTree, Matrix, Matrix, PyTree]:
        """Zeros shaped like what it keeps, a Hessian, a Jacobian and a factor."""

    @abstractmethod
    def linearise(
        self, subproblem: Subproblem, point: Point, product: Product, arrival: Arrival,
        last: Linearisation, work: Work,
    ) -> Update:  # fmt: skip
        """The quadratic model at `point`, from new derivatives or from the `last`."""

    @abstractmethod
    def factor(self, system: System, last: PyTree) -> tuple[PyTree, Array]:
        """A factor shaped like the `last`, if any, and whether it may be positive definite."""

    @abstractmethod
    def solve(
        self, system: System, factor: PyTree, gradient: Array, constraints: Array,
        effort: Effort | None,
    ) -> Solution:  # fmt: skip
        """With no `effort`, an inexact solver only restores the constraints."""

    @abstractmethod
    def least_eigenpair(self, point: Point, model: Model, arrival: Arrival, at: Update) -> Update:
        """Refine the direction of least curvature, on the working set of the step just found."""

    def init(self, subproblem: Subproblem, x: Array, xp: Namespace) -> Linearisation:
        """One that knows nothing yet."""
        kept, hessian, jacobian, factor = self.blank(subproblem, xp)
        n, k, no = len(x), subproblem.constraint_count, xp.zeros((), bool)
        zero, zeros, none = (xp.zeros(shape, x.dtype) for shape in ((), n, k))
        gradients, ones = xp.zeros((len(subproblem.theta), n), x.dtype), xp.ones(n, x.dtype)
        model = Model(hessian, gradients, jacobian, ones, zeros, zeros, ones, none)
        side = xp.zeros(n * (subproblem.bounds is not None), x.dtype)
        step = Step(x, none, WorkingSet(factor, zero, no, side, none))
        return Linearisation(kept, model, step, irregular(n, x.dtype, xp), zero, no)

    def evaluate(self, subproblem: Subproblem, x: Array, y: Array) -> tuple[Point, Product]:
        return subproblem.evaluate(x, y), None

    def bind(
        self, subproblem: Subproblem, model: Model, x: Array, product: Product = None
    ) -> Model:
        """A model that was built at x, ready for products. A loop carries it only unbound."""
        return model

    def solve_on(
        self, model: Model, working: WorkingSet, gradient: Array, constraints: Array | None = None,
        effort: Effort | None = None,
    ) -> Solution:  # fmt: skip
        """The move that cancels `gradient` and `constraints`. Variables held at a bound stay."""
        constraints = jnp.zeros_like(working.stiffness) if constraints is None else constraints
        return self.solve(System.of(model, working), working.factor, gradient, constraints, effort)

    def inverse_iteration(
        self, model: Model, working: WorkingSet, vector: Array, effort: Effort | None = None
    ) -> Solution:
        """One step, in the metric. It adds a little of every direction, lest one be lost."""
        root, n = jnp.sqrt(model.metric), len(vector)
        seeded = unit(vector) + _SEED * (2 / n) ** (1 / 2) * irregular(n, vector.dtype)
        found = self.solve_on(model, working, -root * seeded, None, effort)
        return found._replace(move=root * found.move)

    @abstractmethod
    def resolution(self, model: Model, working: WorkingSet) -> tuple[Array, float]:
        """The diagonal whose rounding could hide curvature, and the longest true eigenvector."""

    # The rest have defaults that suit an exact solver.

    def recall(self, eigenvector: Array, softening: Callable[[], Array]) -> Array:
        """The last point's, for a subproblem that may be softer by a factor."""
        return eigenvector

    def gradients(self, subproblem: Subproblem, model: Model, x: Array) -> Array:
        """Those of the objectives at x, where the model was built."""
        return model.gradients

    def for_batches(self, factor: PyTree) -> PyTree:
        return factor

    def afresh(self) -> "KKTSolver":
        """A solver like this one that keeps nothing from point to point."""
        return self

    def take_constants(self, subproblem: Subproblem) -> PyTree:
        """The derivatives that never change, to be taken once. Only if it `has_constants`."""
        return None

    @property
    def has_constants(self) -> bool:
        return False

    @property
    def constant_hessians(self) -> tuple[int, ...]:
        """The objectives whose `hessians`, and `gradients` at an `origin`, are among those."""
        return ()

    def rounds(self, bounds: int, inequalities: int, constraints: int) -> Rounds:
        return Rounds()

    def softness(self, dtype: DTypeLike) -> tuple[float, float, float]:
        """The penalty's inverse: the usual, that for a solution's derivatives, and the least.

        The usual one lets multipliers converge in a step or two, and is far from rounding error.
        """
        eps = epsilon(dtype)
        return eps ** (1 / 3), eps**0.45, eps**0.8

    def cost(self, n: int) -> tuple[float, float]:
        """Roughly: the products that make a Hessian, and the operations of a step."""
        return n, 1000 * n
