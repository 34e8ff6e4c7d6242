"""The solver for small or dense problems: whole Hessians, and Cholesky's method."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.derivatives import linearize, on_each_axis
from jaxpareto._kkt import cholesky
from jaxpareto._kkt.direct import Direct
from jaxpareto._kkt.interface import Rounds, System
from jaxpareto._kkt.model import Derivatives, jacobian_of
from jaxpareto._numerics.arrays import Namespace, PyTree
from jaxpareto._numerics.vectors import cheapest, combine, finite, gram, once_if
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_LARGE = 200  # From this many variables or limits, ways to spare a whole factorisation pay.
_FEW = 5  # Bounds often leave one variable in this many free, or fewer.


class Constants(NamedTuple):
    """The derivatives that the jaxpr shows to be constant."""

    hessians: Array  # Of the objectives that are at most quadratic.
    gradients: Array  # Theirs at `origin`.
    origin: Array
    jacobian: Array | None  # If the constraints are linear.


class _Compact(NamedTuple):
    """The factor of a large matrix under bounds."""

    few: Array  # On the `chosen` variables alone, if those hold all that are free.
    chosen: Array
    whole: Array  # Otherwise this one.
    is_few: Array


@dataclass(frozen=True)
class Dense(Direct):
    quadratic: tuple[int, ...] = ()  # The objectives whose Hessians it takes only once.
    has_fixed_jacobian: bool = False
    hoists: bool = False  # Whether to take products of the data out of the loops.

    lends_factor: ClassVar[bool] = True

    @property
    def has_constants(self) -> bool:
        return bool(self.quadratic) or self.has_fixed_jacobian

    @property
    def constant_hessians(self) -> tuple[int, ...]:
        return self.quadratic

    def is_constant(self, subproblem: Subproblem) -> bool:
        return len(self.quadratic) == len(subproblem.theta) and not self._is_curved(subproblem)

    def _is_curved(self, subproblem: Subproblem) -> bool:
        return subproblem.constraint_count > 0 and not self.has_fixed_jacobian

    def blank(self, subproblem: Subproblem, xp: Namespace) -> tuple[PyTree, Array, Array, PyTree]:
        start = subproblem.problem.start
        n, few = len(start), len(start) // _FEW
        factor = hessian = xp.zeros((n, n), start.dtype)
        if subproblem.bounds is not None and n >= _LARGE:
            part, chosen = xp.zeros((few, few), start.dtype), xp.zeros(few, np.int32)
            factor = _Compact(part, chosen, factor, xp.zeros((), bool))
        jacobian = xp.zeros((subproblem.constraint_count, n), start.dtype)
        return xp.zeros(n * self.keeps_factor, start.dtype), hessian, jacobian, factor

    def take_constants(self, subproblem: Subproblem) -> Constants:
        origin, program = subproblem.project(subproblem.problem.start), subproblem.problem.program

        def objectives(x: Array) -> Array:
            return jnp.stack([subproblem.separately(x)[0][i] for i in self.quadratic])

        n = len(origin)
        hessians, gradients, jacobian = jnp.zeros((0, n, n), origin.dtype), origin[None][:0], None
        if self.quadratic:
            gradients, linear = linearize(jax.jacrev(objectives), origin, program.mode)
            footprint = len(self.quadratic) * program.footprint
            hessians = on_each_axis(linear, origin, footprint).swapaxes(0, 1)
        if self.has_fixed_jacobian:
            jacobian = jacobian_of(program, lambda x: subproblem.separately(x)[1], origin)
        return Constants(hessians, gradients, origin, jacobian)

    def differentiate(self, subproblem: Subproblem, point: Point) -> Derivatives:
        return self.completed(subproblem, point, self.varying_part(subproblem, point))

    def varying_part(self, subproblem: Subproblem, point: Point) -> Derivatives | None:
        """`jax.hessian`, in batches, of the part of the Lagrangian that is not quadratic."""
        if self.is_constant(subproblem):
            return None
        program, zero = subproblem.problem.program, jnp.zeros((), point.x.dtype)

        def lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
            f, constraints = subproblem.separately(x)
            varying = {i: value for i, value in enumerate(f) if i not in self.quadratic}
            terms = [point.weights[i] * value for i, value in varying.items()]
            if self._is_curved(subproblem):
                terms.append(point.y @ constraints)
            f = [varying.get(i, zero) for i in range(len(f))]
            rows = jnp.stack(f), constraints if self._is_curved(subproblem) else x[:0]
            return sum(terms[1:], terms[0]), rows

        def columns() -> PyTree:
            _, linear = linearize(jax.grad(lagrangian, has_aux=True), point.x, program.mode)
            return on_each_axis(linear, point.x, program.footprint)

        outside = subproblem.outside
        found = outside.hoisting(columns) if outside and self.hoists else columns()
        hessian, (gradients, jacobian) = jax.tree.map(finite, found)
        return Derivatives(hessian, gradients.T, jacobian.T)

    def completed(
        self, subproblem: Subproblem, point: Point, varying: Derivatives | None
    ) -> Derivatives:
        """With the constant part, and the curvature that the scalarisation adds."""
        constants: Constants = subproblem.constant_derivatives
        hessian, gradients, jacobian = varying or (None, point.x[None][:0], point.x[None][:0])
        if self.quadratic:
            constant = combine([point.weights[i] for i in self.quadratic], constants.hessians)
            hessian = constant if hessian is None else hessian + constant
            change = constants.hessians.reshape(-1, len(point.x)) @ (point.x - constants.origin)
            rows = constants.gradients + change.reshape(len(self.quadratic), -1)
            known = dict(zip(self.quadratic, rows, strict=True))
            count = len(point.f)
            gradients = jnp.stack([known[i] if i in known else gradients[i] for i in range(count)])
        if self.has_fixed_jacobian:
            jacobian = constants.jacobian
        assert hessian is not None
        if not subproblem.scalarisation.is_linear:
            hessian += gram(*subproblem.scalarisation.curvature(point.weights, gradients))
        return Derivatives(hessian, gradients, jacobian)

    def factor(self, system: System, last: PyTree) -> tuple[PyTree, Array]:
        if not isinstance(last, _Compact):
            return _factorise(system)
        assert system.free is not None
        is_few = jnp.count_nonzero(system.free) <= len(last.chosen)
        chosen = jnp.argsort(~system.free)[: len(last.chosen)].astype(np.int32)
        part = system._replace(
            hessian=system.hessian[chosen][:, chosen],
            damping=system.damping[chosen],
            jacobian=system.jacobian[:, chosen],
            free=system.free[chosen],
        )
        few, positive = _factorise(part)
        whole, positive = once_if(~is_few, lambda _: _factorise(system), (last.whole, positive))
        return _Compact(few, chosen, whole, is_few), positive

    def substitute(self, system: System, factor: PyTree, rhs: Array) -> Array:
        if not isinstance(factor, _Compact):
            return cholesky.solve(factor, rhs)
        return lax.cond(
            factor.is_few,
            lambda: (0 * rhs).at[factor.chosen].set(cholesky.solve(factor.few, rhs[factor.chosen])),
            lambda: cholesky.solve(factor.whole, rhs),
        )

    def for_batches(self, factor: PyTree) -> PyTree:
        return factor if isinstance(factor, _Compact) else cholesky.invert(factor)

    def afresh(self) -> "Dense":
        return Dense()

    def rounds(self, bounds: int, inequalities: int, constraints: int) -> Rounds:
        """A guess from the inside takes about fifteen factorisations, so it waits a while."""
        return Rounds(bold=15, interior=7) if bounds + inequalities >= _LARGE else Rounds()

    def cost(self, n: int) -> tuple[float, float]:
        return n, n**3 / 100


def _factorise(system: System) -> tuple[Array, Array]:
    n = len(system.damping)
    identity = cheapest(n * n).eye(n, dtype=bool)
    whole = jnp.where(identity, system.hessian + system.damping[None], system.hessian)
    if system.has_constraints:
        whole += gram(system.jacobian, system.stiffness)
    if system.free is not None:
        is_free = system.free[:, None] & system.free[None, :]
        whole = jnp.where(is_free, whole, identity.astype(whole.dtype))
    return cholesky.factorise(whole)
