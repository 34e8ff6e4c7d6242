"""The count of a call's work."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpareto._numerics.arrays import Values

_HESSIAN_EFFORT = 16  # In gradients. It only paces long runs, so a rough figure will do.


class Work(NamedTuple):
    gradients: Values
    hessians: Values
    hessian_products: Values
    newton_steps: Values

    @staticmethod
    def none() -> "Work":
        return Work._make([np.zeros((), jax.dtypes.canonicalize_dtype(int))] * len(Work._fields))

    def plus(self, **more: Values) -> "Work":
        old = {name: getattr(self, name) for name in more}
        new = {name: np.int32(a) if isinstance(a, int) else a for name, a in more.items()}
        return self._replace(**{name: a + new[name].astype(a.dtype) for name, a in old.items()})

    def add(self, other: "Work") -> "Work":
        return self.plus(**other._asdict())

    @property
    def effort(self) -> Values:
        """One number that grows about as time does. A sweep pauses when it reaches a limit."""
        effort = self.gradients + _HESSIAN_EFFORT * self.hessians + self.hessian_products
        return effort.astype(np.float32)
