"""What the solvers that factorise share. They eliminate the multipliers, and reuse a factor."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._kkt.interface import (
    Arrival,
    Effort,
    KKTSolver,
    Linearisation,
    Product,
    Solution,
    System,
    Update,
    WorkingSet,
)
from jaxpareto._kkt.model import Derivatives, Model, build_model
from jaxpareto._kkt.operators import diagonal
from jaxpareto._numerics.arrays import PyTree
from jaxpareto._numerics.vectors import combine, totals
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_FAST = 1e-2  # A factor whose step leaves at most this share of the gradient is worth reusing.
_SLOW = 0.3  # A step that leaves more than this shows that the Hessian is past mending.
_CLOSE = 0.03  # A Hessian this near, as a share of the way from the last point, is this point's.
_CLEAR = 10  # A change of gradient must be this many times its rounding error to teach anything.


class Ageing(NamedTuple):
    """What the last step shows of the model that it came from."""

    holds: Array  # Whether the model and its factor still serve.
    has_failed: Array  # Whether the step gained too little for any mending of it.
    is_close: Array  # Whether its Hessian was taken next to this point.
    is_nearly_there: Array  # Whether the step was as short as that.
    teaches: Array  # Whether it tells something of curvature.


@dataclass(frozen=True)
class Direct(KKTSolver):
    """It keeps the x at which it last took derivatives."""

    keeps_factor: bool = field(default=False, kw_only=True)  # From step to step.

    @abstractmethod
    def differentiate(self, subproblem: Subproblem, point: Point) -> Derivatives: ...

    @abstractmethod
    def substitute(self, system: System, factor: PyTree, rhs: Array) -> Array:
        """Solve with the factor of H + damping + Jᵀ·stiffness·J, on the free variables."""

    def is_constant(self, subproblem: Subproblem) -> bool:
        """Whether every derivative that it needs is among its constants."""
        return False

    def taken_at(self, kept: PyTree) -> Array:
        return kept

    def renew(
        self, subproblem: Subproblem, point: Point, arrival: Arrival, last: Linearisation,
        ageing: Ageing | None,
    ) -> tuple[Derivatives, PyTree, Array, Array]:  # fmt: skip
        """Derivatives; what to keep; if they examine the point; if they cost a Hessian."""
        kept = point.x if self.keeps_factor else last.kept
        is_new = jnp.array(not self.is_constant(subproblem))
        return self.differentiate(subproblem, point), kept, jnp.array(True), is_new

    def linearise(
        self, subproblem: Subproblem, point: Point, product: Product, arrival: Arrival,
        last: Linearisation, work: Work,
    ) -> Update:  # fmt: skip
        is_kept = self.keeps_factor or self.lags
        ageing = self._age(subproblem, point, arrival, last) if is_kept else None

        def remodel() -> tuple[Model, PyTree, Array, Array]:
            found = self.renew(subproblem, point, arrival, last, ageing)
            return build_model(subproblem, found[0], point, arrival.seen), *found[1:]

        holds = None
        if ageing is not None and self.keeps_factor:
            holds = ageing.holds & (last.step.working.shift == 0)
            same = last.model, last.kept, ageing.is_close, jnp.array(False)
            model, kept, is_examined, is_new = lax.cond(holds, lambda: same, remodel)
        else:
            model, kept, is_examined, is_new = remodel()
        now = last._replace(kept=kept, model=model, is_examined=is_examined)
        return Update(now, work.plus(hessians=is_new), holds)

    def _age(
        self, subproblem: Subproblem, point: Point, arrival: Arrival, last: Linearisation
    ) -> Ageing:
        before, now = map(subproblem.free_gradient, (arrival.previous, point))
        model, move = last.model, point.x - arrival.previous.x
        left = now**2 - model.rounding**2
        ways = point.x - self.taken_at(last.kept), move, point.x - arrival.origin, point.x
        error, last_error, plain_lag, drift, length, way, size, bend, noise = totals([
            left / model.metric, before**2 / model.metric,
            # The metric hides a tiny, stiff variable, whose curvature may have changed many times.
            left - _SLOW**2 * before**2,
            *(model.metric * v**2 for v in ways),
            (now - before) * move, model.rounding * jnp.abs(move),
        ])  # fmt: skip
        is_close = (drift <= _CLOSE**2 * way) & ~arrival.is_first
        if self.is_constant(subproblem) and subproblem.scalarisation.is_linear:
            is_close |= ~arrival.is_cold  # Only the scales can be out of date.
        is_sound = (arrival.share == 1) & (plain_lag <= 0)
        # The model's sizes and rounding errors are those of an x as large as where it was built.
        is_fast = (error <= _FAST**2 * last_error) & (_FAST**2 * length <= size)
        return Ageing(
            holds=is_sound & is_fast & (is_close | ~arrival.must_examine),
            has_failed=~is_sound | (error > _SLOW**2 * last_error),
            is_close=is_close,
            is_nearly_there=length <= _CLOSE**2 * way,
            teaches=~arrival.is_first & (bend > _CLEAR * noise),
        )

    def solve(
        self, system: System, factor: PyTree, gradient: Array, constraints: Array,
        effort: Effort | None,
    ) -> Solution:  # fmt: skip
        change = system.stiffness * constraints
        if system.has_constraints:
            gradient += combine(change, system.jacobian)
        move = -self.substitute(system, factor, system.on_free(gradient))
        if system.has_constraints:
            change += system.stiffness * (system.jacobian @ move)
        return Solution(move, change)

    def least_eigenpair(self, point: Point, model: Model, arrival: Arrival, at: Update) -> Update:
        now = at.linearisation
        vector = self.inverse_iteration(model, now.step.working, now.eigenvector).move
        return at._replace(linearisation=now._replace(eigenvector=vector))

    def resolution(self, model: Model, working: WorkingSet) -> tuple[Array, float]:
        """The factorised matrix holds the constraints' penalty, and so its rounding error."""
        sizes = jnp.abs(diagonal(model.hessian))
        if len(working.stiffness):
            sizes += combine(working.stiffness, model.jacobian**2)
        return sizes, np.inf

    def afresh(self) -> "Direct":
        return replace(self, keeps_factor=False)
