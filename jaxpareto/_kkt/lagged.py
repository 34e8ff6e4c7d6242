"""A dense solver that spends gradients rather than dear Hessians, on a problem with no limits.

It keeps a Hessian from point to point. The constant part follows the weights exactly, and BFGS
updates make the rest follow x.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._kkt.dense import Dense
from jaxpareto._kkt.direct import Ageing
from jaxpareto._kkt.interface import Arrival, Linearisation
from jaxpareto._kkt.model import Derivatives
from jaxpareto._numerics.arrays import Namespace, PyTree
from jaxpareto._numerics.vectors import totals
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_VARIABLES_A_GRADIENT = 3  # Batching makes this many of a Hessian's rows cost about one gradient.


class _Kept(NamedTuple):
    x: Array
    weights: Array
    varying: Derivatives
    debt: Array  # The extra Newton steps that keeping it has cost.


@dataclass(frozen=True)
class Lagged(Dense):
    lags: ClassVar[bool] = True

    def blank(self, subproblem: Subproblem, xp: Namespace) -> tuple[_Kept, Array, Array, PyTree]:
        _, hessian, jacobian, factor = super().blank(subproblem, xp)
        m, n = len(subproblem.theta), len(hessian)
        x, weights, gradients = (xp.zeros(shape, hessian.dtype) for shape in (n, m, (m, n)))
        kept = _Kept(x, weights, Derivatives(hessian, gradients, jacobian), xp.zeros((), np.int32))
        return kept, hessian, jacobian, factor

    def taken_at(self, kept: _Kept) -> Array:
        return kept.x

    def renew(
        self, subproblem: Subproblem, point: Point, arrival: Arrival, last: Linearisation,
        ageing: Ageing | None,
    ) -> tuple[Derivatives, _Kept, Array, Array]:  # fmt: skip
        assert ageing is not None
        kept: _Kept = last.kept
        varies = ~np.isin(np.arange(len(point.f)), self.quadratic)
        growth = jnp.sum(point.weights, where=varies) / jnp.sum(kept.weights, where=varies)
        is_worn = arrival.must_examine | (kept.debt > len(point.x) // _VARIABLES_A_GRADIENT)
        is_stale = jnp.where(arrival.is_first, is_worn, ageing.has_failed)
        # A new Hessian is best taken once the steps are short, when it is sure to stay close.
        is_stale |= arrival.must_examine & ~ageing.is_close & ageing.is_nearly_there
        is_stale |= (last.step.working.shift > 0) | ~jnp.isfinite(growth)

        def take() -> _Kept:
            varying = self.varying_part(subproblem, point)
            assert varying is not None
            return _Kept(point.x, point.weights, varying, jnp.int32(0))

        def update() -> _Kept:
            before, move = arrival.previous.gradient, point.x - arrival.previous.x
            change = point.gradient - before
            bend, slope = totals([change * move, before * move])
            lesson = jnp.outer(change, change / bend) + jnp.outer(before, before / slope)
            hessian = growth * kept.varying.hessian + jnp.where(ageing.teaches, lesson, 0)
            debt = kept.debt + (arrival.steps > 0).astype(jnp.int32)
            return _Kept(kept.x, point.weights, kept.varying._replace(hessian=hessian), debt)

        now = lax.cond(is_stale, take, update)
        found = self.completed(subproblem, point, now.varying)
        return found, now, is_stale | ageing.is_close, is_stale
