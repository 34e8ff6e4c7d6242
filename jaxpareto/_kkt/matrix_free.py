"""The solver for large problems with no structure. It forms no Hessian, only products with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpareto._jaxpr.derivatives import linearize
from jaxpareto._jaxpr.program import Program
from jaxpareto._kkt import conjugate_gradient
from jaxpareto._kkt.interface import (
    Arrival,
    Effort,
    KKTSolver,
    Linearisation,
    Product,
    Rounds,
    Solution,
    System,
    Update,
    WorkingSet,
)
from jaxpareto._kkt.model import Derivatives, Model, build_model, jacobian_of
from jaxpareto._kkt.operators import Diagonal, Matrix, Unformed, signs
from jaxpareto._numerics.arrays import Namespace
from jaxpareto._numerics.precision import MARGIN, ROUNDING, WORST, epsilon, flat_shift
from jaxpareto._numerics.vectors import cheapest, finite, largest, norm, select, totals, unit
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_ROUNDS = 3  # Of equilibration. Each takes the root of a row's error.
_PROBES = 4  # Products in a round of equilibration: enough to get within the dead zone.
# Chance alone moves a row's estimate by about this much, in logarithm. Such moves are ignored,
# because a noisy diagonal is a worse preconditioner than a constant one.
_DEAD_ZONE = 1.5
_SLOW_SOLVE = 40  # After more products than this, the preconditioner is worth refreshing.
_STALE_WEIGHTS = 10  # So it is once a weight has changed by this factor.
_LONE, _FALLEN = 0.25, 0.01  # And once an imbalance has gone from the first of these to the second.
# The least relative residual in a rough solve. The kinks that its step passes leave more than this.
_ROUGH = 0.025
_CLOSE = 0.3  # After a move of this share of the way from the last point, curvature is sought anew.
_CACHED = 2**14  # A batch of probes whose values hold so many numbers each still fits in cache.
_SMALL = 64  # Up to this many variables, a thorough search for the least curvature costs little.
_AMPLE = MARGIN * WORST  # Under a tolerance, an error this small needs no sharper estimate.
_MANY_ROUNDS = 100  # Of inexact solves for one step. More would cost more than further steps.


class _Kept(NamedTuple):
    x: Array
    weights: Array
    diagonal: Array
    gradients: Array
    debt: Array  # The products that the last step took.
    is_lone: Array  # Whether nothing balanced the forces there, so that they may soon be gone.


@dataclass(frozen=True)
class MatrixFree(KKTSolver):
    forms_jacobian: bool = True
    has_fixed_jacobian: bool = False

    is_exact: ClassVar[bool] = False
    advice: ClassVar[str] = 'If the problem is ill-conditioned, try linear_solver="dense".'

    @property
    def has_constants(self) -> bool:
        return self.has_fixed_jacobian

    def take_constants(self, subproblem: Subproblem) -> Array:
        return _jacobian(subproblem, 1, subproblem.project(subproblem.problem.start))

    def blank(self, subproblem: Subproblem, xp: Namespace) -> tuple[_Kept, Matrix, Matrix, Array]:
        start, m, k = subproblem.problem.start, len(subproblem.theta), subproblem.constraint_count
        n, rows = len(start), k * self.forms_jacobian
        x, weights, gradients, jacobian, factor = (
            xp.zeros(shape, start.dtype) for shape in (n, m, (m, n), (rows, n), (rows, rows))
        )
        kept = _Kept(x, weights, x, gradients, xp.zeros((), np.int32), xp.zeros((), bool))
        return kept, Diagonal(x), jacobian if self.forms_jacobian else Unformed(k), factor

    def evaluate(self, subproblem: Subproblem, x: Array, y: Array) -> tuple[Point, Product]:
        """The product shares the point's work."""
        first = subproblem.evaluate(x, y) if subproblem.slopes.may_be_infinite else None
        held = subproblem if first is None else subproblem.holding(first)
        point, linear = linearize(lambda x: held.evaluate(x, y), x, held.problem.program.mode)
        return first or point, lambda vector: finite(linear(vector).gradient)

    def bind(
        self, subproblem: Subproblem, model: Model, x: Array, product: Product = None
    ) -> Model:
        model = model._replace(hessian=replace(model.hessian, times=product))
        return model if self.forms_jacobian else model._replace(jacobian=_products(subproblem, x))

    def gradients(self, subproblem: Subproblem, model: Model, x: Array) -> Array:
        return _jacobian(subproblem, 0, x)  # The model's are only as fresh as its scales.

    def linearise(
        self, subproblem: Subproblem, point: Point, product: Product, arrival: Arrival,
        last: Linearisation, work: Work,
    ) -> Update:  # fmt: skip
        assert product is not None
        kept, products = lax.cond(
            subproblem.is_abrupt or _is_stale(last.kept, point, arrival),
            lambda: _rescaled(subproblem, point, product, last.kept),
            lambda: (last.kept, jnp.int32(0)),
        )
        jacobian = last.model.jacobian
        if not self.forms_jacobian:
            jacobian = _products(subproblem, point.x)
        elif self.has_fixed_jacobian:
            jacobian = subproblem.constant_derivatives
        elif subproblem.constraint_count:
            jacobian = _jacobian(subproblem, 1, point.x)
        found = Derivatives(Diagonal(kept.diagonal), kept.gradients, jacobian)
        model = build_model(subproblem, found, point, arrival.seen)
        error = _imbalance(subproblem, model, point)
        effort = _forcing(subproblem, error, point, arrival, last.doubt)
        # Down an exponential, scales fall by any factor within a short move. The old ones then
        # excuse no error, and weights of zero make them stale.
        is_lone = lax.select(products > 0, error > _LONE, kept.is_lone)
        has_fallen = is_lone & (error < _FALLEN)
        kept = kept._replace(weights=jnp.where(has_fallen, 0, kept.weights), is_lone=is_lone)
        model = model._replace(rounding=jnp.where(has_fallen, 0, model.rounding))
        model = model if self.forms_jacobian else model._replace(jacobian=last.model.jacobian)
        is_examined = last.is_examined & ~arrival.is_first
        if not subproblem.is_modelled:
            move, way = point.x - arrival.previous.x, point.x - arrival.origin
            is_examined &= totals([model.metric * (move**2 - _CLOSE**2 * way**2)])[0] <= 0
        now = last._replace(kept=kept, model=model, is_examined=is_examined)
        return Update(now, work.plus(hessian_products=products), effort=effort)

    def factor(self, system: System, last: Array) -> tuple[Array, Array]:
        return conjugate_gradient.factorise(system, last)

    def solve(
        self, system: System, factor: Array, gradient: Array, constraints: Array,
        effort: Effort | None,
    ) -> Solution:  # fmt: skip
        return conjugate_gradient.solve(system, factor, gradient, constraints, effort)

    def least_eigenpair(self, point: Point, model: Model, arrival: Arrival, at: Update) -> Update:
        """The gradient may have no part along negative curvature, so a second solve looks for it.

        That waits until x is near the solution. It goes on from point to point, and so needs few
        iterations at each.
        """
        now, n, dtype = at.linearisation, len(point.x), point.x.dtype
        step, known, eps = now.step, norm(now.eigenvector), epsilon(dtype)
        lengths = point.x, step.x - point.x, model.size
        extent, length, size = map(jnp.sqrt, totals([model.metric * v**2 for v in lengths]))
        # Toward a solution at zero no step is short beside x, only beside x's size so far or noise.
        least = jnp.maximum(eps ** (1 / 2) * size, ROUNDING * eps * jnp.sqrt(jnp.abs(point.value)))
        is_near = length <= jnp.maximum(WORST * extent, least)
        if arrival.is_rough is not None:  # A rough solve ends before its verdict.
            is_near &= ~arrival.is_rough
        is_due = is_near & (~now.is_examined | step.working.indefinite)

        # A first search starts from nothing, and later ones refine it. With more variables each
        # direction has less of the whole. Where x is amply accurate, it seeks saddles only.
        first, later = 1e-3 / n**0.25, 0.1 / n**0.25
        share = first if n <= _SMALL else jnp.where(arrival.is_cold, first, later)
        noise = step.residual + norm(model.rounding / jnp.sqrt(model.metric))
        most = conjugate_gradient.iteration_limit(n)
        steps: Array | int = most
        floor = None
        if arrival.tol is not None and n > _SMALL:
            is_brief = known * noise < _AMPLE * extent
            steps, floor = jnp.where(is_brief, 2, most), jnp.where(is_brief, known, 0)
        effort = Effort(share, None, jnp.where(is_due, steps, 0))
        found = self.inverse_iteration(model, step.working, now.eigenvector, effort)
        gain = norm(found.move)
        is_concave = ~found.positive & (found.curvature < -flat_shift(dtype) * gain**2)
        # A search that does not end gives no bound on how soft the Hessian is, nor does a shift.
        bound = gain if floor is None else jnp.maximum(gain, floor)
        is_bound = found.positive & (found.products < most)
        bound = jnp.where(is_bound, bound, _unknown(dtype))
        vector = jnp.where(gain == 0, 0, bound / gain) * found.move
        vector, gain = select(is_due, (vector, bound), (now.eigenvector, known))
        # One iteration may find little of the softest direction. If that matters, ask for another.
        has_grown = (gain > 2 * known) | (known >= _unknown(dtype) / 2)
        is_open = is_due & has_grown & (gain * noise > _AMPLE * extent) & is_bound
        working = step.working._replace(indefinite=step.working.indefinite | is_concave)
        is_shifted, debt = working.shift > 0, step.products + found.products
        doubt = jnp.where(step.residual > 0, jnp.maximum(gain, 1) * step.residual / extent, 0)
        now = Linearisation(
            now.kept._replace(debt=debt),
            now.model,
            step._replace(working=working),
            eigenvector=jnp.where(is_shifted, _unknown(dtype) * unit(vector), vector),
            doubt=jnp.where(is_open, jnp.inf, doubt),
            is_examined=is_near & ~(working.indefinite | is_shifted | is_open),
        )
        return at._replace(linearisation=now, work=at.work.plus(hessian_products=debt))

    def resolution(self, model: Model, working: WorkingSet) -> tuple[Array, float]:
        return model.hessian.diagonal(), _unknown(model.metric.dtype) / 2

    def recall(self, eigenvector: Array, softening: Callable[[], Array]) -> Array:
        length, most = norm(eigenvector), _unknown(eigenvector.dtype)
        gain = softening() * length
        return finite(eigenvector / length) * jnp.where(gain < most, jnp.maximum(gain, 1), most)

    def afresh(self) -> "MatrixFree":
        return MatrixFree(self.forms_jacobian)

    def rounds(self, bounds: int, inequalities: int, constraints: int) -> Rounds:
        """Multipliers mean nothing until the active constraints can all hold, so with those it
        takes as many rounds as it can afford. With bounds alone, a few will do.
        """
        primal = None if bounds + constraints <= 2000 else _MANY_ROUNDS
        rounds = Rounds(primal=primal if constraints else 4)
        if self.forms_jacobian:
            return rounds
        # Under a soft penalty bold rounds seldom cycle, but it magnifies each solve's error.
        return rounds._replace(bold=_MANY_ROUNDS, resumes=inequalities > 0)

    def softness(self, dtype: DTypeLike) -> tuple[float, float, float]:
        """Conjugate gradients feel the penalty of an unformed Jacobian, so that one is soft."""
        usual, for_derivatives, _ = super().softness(dtype)
        least = epsilon(dtype) ** 0.6
        return (usual, for_derivatives, least) if self.forms_jacobian else (1e-2, 1e-2, least)


def _unknown(dtype: DTypeLike) -> float:
    """Stands for the norm of an inverse Hessian that nothing has bounded."""
    return epsilon(dtype) ** -2


def _jacobian(subproblem: Subproblem, part: int, x: Array) -> Array:
    """Of the objectives (`part` 0) or the constraints (1)."""
    program = subproblem.problem.program
    return finite(jacobian_of(program, lambda x: subproblem.values(x)[part], x))


def _products(subproblem: Subproblem, x: Array) -> Unformed:
    def constraints(x: Array) -> Array:
        return subproblem.values(x)[1]

    push = linearize(constraints, x, subproblem.problem.program.mode)[1]
    pull = jax.vjp(constraints, x)[1]
    count = subproblem.constraint_count
    return Unformed(count, lambda move: finite(push(move)), lambda y: finite(pull(y)[0]))


def _is_stale(kept: _Kept, point: Point, arrival: Arrival) -> Array:
    # How far x may move, squared and relative. Under a tolerance the scales only precondition.
    drift = 0.1 if arrival.tol is None else 0.6
    (moved,) = totals([kept.diagonal * ((point.x - kept.x) ** 2 - drift * point.x**2)])
    now, then = point.weights, kept.weights
    turned = largest(jnp.maximum(now, then) > _STALE_WEIGHTS * jnp.minimum(now, then))
    return (moved >= 0) | turned | (kept.debt > _SLOW_SOLVE)


def _rescaled(
    subproblem: Subproblem, point: Point, product: Callable[[Array], Array], last: _Kept
) -> tuple[_Kept, Array]:
    """New scales, and the products that they took. From nothing, that needs all the rounds."""
    diagonal = jnp.zeros_like(last.diagonal) if subproblem.is_abrupt else last.diagonal
    rounds = jnp.where(jnp.any(diagonal > 0), 1, _ROUNDS).astype(jnp.int32)
    images = partial(_probed, subproblem.problem.program, product)
    diagonal = lax.fori_loop(jnp.int32(0), rounds, partial(_equilibrate, images), diagonal)
    gradients = _jacobian(subproblem, 0, point.x)
    kept = _Kept(point.x, point.weights, diagonal, gradients, jnp.int32(0), last.is_lone)
    return kept, _PROBES * rounds + len(gradients)


def _probed(program: Program, product: Callable[[Array], Array], root: Array, turn: Array) -> Array:
    """A round's products with scrambled signs over `root`, as columns."""
    n, seeds = len(root), np.arange(_ROUNDS * _PROBES, dtype=np.int32).reshape(_ROUNDS, _PROBES, 1)
    if program.has_products or program.footprint <= _CACHED:  # A batch reads the data only once.
        probes = lax.dynamic_index_in_dim(
            signs(n, seeds, root.dtype, cheapest(n)), turn, 0, False, allow_negative_indices=False
        )
        return jax.vmap(lambda probe: product(probe / root), out_axes=1)(probes)
    own = turn * _PROBES + seeds[0, :, 0]
    return lax.map(lambda seed: product(signs(n, seed, root.dtype) / root), own).T


def _equilibrate(images: Callable[[Array, Array], Array], turn: Array, diagonal: Array) -> Array:
    """A round of Ruiz's method, with random probes. A row of zeros gets 0."""
    diagonal = jnp.where(diagonal > 0, diagonal, _geometric_mean(diagonal))
    root = jnp.sqrt(diagonal)
    lengths = finite(totals([jnp.abs(images(root, turn))])[0] / (_PROBES * root))
    typical = _geometric_mean(lengths)
    excess = jnp.log(lengths / typical)
    return diagonal * typical * jnp.exp(excess - jnp.clip(excess, -_DEAD_ZONE, _DEAD_ZONE))


def _geometric_mean(values: Array) -> Array:
    logarithms = jnp.log(jnp.where(values > 0, values, 1))
    total, count = totals([logarithms, (values > 0).astype(values.dtype)])
    return jnp.exp(total / jnp.maximum(count, 1))


def _imbalance(subproblem: Subproblem, model: Model, point: Point) -> Array:
    """The gradient's share of itself and its terms: a half if nothing cancels."""
    squares = [v**2 / model.metric for v in (subproblem.free_gradient(point), model.force)]
    error, force = map(jnp.sqrt, totals(squares))
    return error / (force + error + jnp.finfo(error.dtype).tiny)


def _forcing(
    subproblem: Subproblem, error: Array, point: Point, arrival: Arrival, doubt: Array
) -> Effort:
    """Inexact Newton: solve loosely far from the solution, and no better than is of use."""
    limits = jnp.finfo(point.x.dtype)
    # A residual in proportion to the error keeps Newton's pace, until that nears rounding.
    enough = jnp.minimum(limits.eps ** (3 / 4) / error, 1e-2)
    relative: Array | float = jnp.clip(jnp.maximum(0.3 * error, enough), 1e-4, 0.1)
    if subproblem.is_abrupt and subproblem.is_constrained:
        # A change of the working set strains the stiff directions, and swamps the rest.
        relative = float(limits.eps) ** (1 / 2)
    elif arrival.is_rough is not None:
        relative = jnp.maximum(relative, jnp.where(arrival.is_rough, _ROUGH, 0))
    if arrival.tol is None:
        return Effort(relative)
    tol = 1 / subproblem.in_user_units(point, 1 / arrival.tol)
    return Effort(relative, jnp.where(doubt < _AMPLE, MARGIN * tol, 0))
