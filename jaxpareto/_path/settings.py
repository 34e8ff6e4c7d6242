"""What the caller asks of the engine, and the work that it reports back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

_HESSIAN_EFFORT = 16  # In gradients. It only paces long runs, so a rough figure will do.


class Algebra(NamedTuple):
    """How Newton's system is solved."""

    matrix_free: bool
    plan: Any = None  # Of a sparse problem.
    forms_jacobian: bool = True  # Of the constraints. If not, it is known only by its products.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Array | None  # None asks for the test that is free of units.
    max_steps: Any
    # Off, the engine is the paper's: Euler prediction, and a new Hessian at every Newton step.
    tuned: bool = field(metadata={"static": True})
    algebra: Algebra = field(metadata={"static": True})
    has_baseline: bool = field(default=False, metadata={"static": True})  # See `Route`.

    @property
    def matrix_free(self) -> bool:
        return self.algebra.matrix_free

    @property
    def plan(self) -> Any:
        return self.algebra.plan

    @property
    def is_dense(self) -> bool:
        return not self.matrix_free and self.plan is None


class Work(NamedTuple):
    gradients: Any
    hessians: Any
    hessian_products: Any
    newton_steps: Any

    @staticmethod
    def none() -> "Work":
        return Work._make([np.zeros((), jax.dtypes.canonicalize_dtype(int))] * len(Work._fields))

    def plus(self, **more: Any) -> "Work":
        old = {name: getattr(self, name) for name in more}
        return self._replace(**{name: a + more[name].astype(a.dtype) for name, a in old.items()})

    @property
    def effort(self) -> Any:
        """One number that grows about as time does. A sweep pauses when it reaches a limit."""
        effort = self.gradients + _HESSIAN_EFFORT * self.hessians + self.hessian_products
        return effort.astype(np.float32)


ONE = np.int32(1)
