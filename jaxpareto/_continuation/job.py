"""What a call asks of the engine."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
from jax import Array

from jaxpareto._corrector.interface import Corrector, Stop
from jaxpareto._jaxpr.hoisting import Outside
from jaxpareto._jaxpr.program import Staged
from jaxpareto._nonsmooth.formulate import formulate
from jaxpareto._numerics.arrays import PyTree, Values
from jaxpareto._numerics.work import Work
from jaxpareto._problem.problem import Problem
from jaxpareto._scalarisation.interface import Scalarisation
from jaxpareto._scalarisation.subproblem import Subproblem

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Array | None  # None asks for the test that is free of units.
    max_steps: Values
    scalarisation: Scalarisation = field(metadata=_STATIC)
    corrector: Corrector = field(metadata=_STATIC)
    # Off, the engine is the paper's: Euler prediction, and a new Hessian at every Newton step.
    tuned: bool = field(metadata=_STATIC)
    has_baseline: bool = field(default=False, metadata=_STATIC)  # See `Route`.

    @property
    def stop(self) -> Stop:
        return Stop(self.tol, self.max_steps)


class Job(NamedTuple):
    problem: Problem
    settings: Settings
    first_guess: Staged | None = (
        None  # Weights -> where the user's optimiser gets to, and its work.
    )
    constants: PyTree = None  # The derivatives that never change, once they are taken.

    @property
    def family(self) -> Subproblem:
        """The subproblems, to be given a θ each."""
        return formulate(self.problem, self.settings.scalarisation)

    def prepared(self) -> Subproblem:
        """The same for a compiled loop, which this must be called outside of."""
        outside = Outside.here(self.problem.constants)
        family = self.settings.corrector.prepare(self.family)
        return replace(family, constant_derivatives=self.constants, outside=outside)

    def take_constants(self) -> PyTree:
        return self.settings.corrector.kkt.take_constants(self.family)

    @property
    def constant_work(self) -> Work:
        """Constant Hessians count once."""
        return Work.none().plus(hessians=int(bool(self.settings.corrector.kkt.constant_hessians)))

    def guess(self, theta: Array) -> tuple[Array, Work]:
        if self.first_guess is None:
            return self.problem.start, Work.none()
        return self.first_guess(self.problem, self.settings.tol, theta)
