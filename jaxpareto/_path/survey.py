"""Take derivatives of the user's functions, and no more of them than the jaxpr calls for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.derivatives import Mode, fits_in_memory, linearize, on_each_axis
from jaxpareto._linalg.equilibrate import PROBES, equilibrate
from jaxpareto._linalg.sparse import Sparse, take
from jaxpareto._linalg.unformed import Unformed
from jaxpareto._path.family import Family, Fixed, Point
from jaxpareto._path.settings import Settings
from jaxpareto._problem.problem import Problem

Product = Callable[[Array], Array] | None  # With the Hessian; None on the dense path.

_TALL = 4  # With this many rows a column, a Jacobian is cheaper by forward mode.
_FIRST_ROUNDS = 3  # Of equilibration with nothing to start from. After that, one keeps up.


class Survey(NamedTuple):
    """The derivatives that are not constant, as last taken. They are kept while they serve."""

    x: Array
    weights: Array
    hessian: Any  # Whole, or on the matrix-free path an estimate of its diagonal.
    slopes: Array  # The objectives' gradients, as rows.
    jacobian: Any
    debt: Array  # The work that keeping it has cost: extra Newton steps, or products.


def _quadratic(problem: Problem, settings: Settings) -> list[int]:
    """The objectives whose Hessians are constant and worth holding."""
    chosen = [index for index, degree in enumerate(problem.degrees.objectives) if degree <= 2]
    is_held = settings.tuned and settings.is_dense
    return chosen if is_held and fits_in_memory(len(chosen), problem.layout.size**2) else []


def varying(problem: Problem, settings: Settings) -> np.ndarray:
    """Marks the objectives whose Hessians must be taken anew."""
    return ~np.isin(np.arange(len(problem.names)), _quadratic(problem, settings))


def has_curved_constraints(problem: Problem, settings: Settings) -> bool:
    """Whether their Jacobian is taken anew. A sparse one costs too little to be worth holding."""
    is_formed = problem.constraint_count > 0 and settings.algebra.forms_jacobian
    return is_formed and not _has_fixed_jacobian(problem, settings)


def _has_fixed_jacobian(problem: Problem, settings: Settings) -> bool:
    is_dense = settings.algebra.forms_jacobian and not settings.plan
    is_linear = problem.constraint_count > 0 and problem.degrees.constraints <= 1
    return is_linear and is_dense and settings.tuned


def has_fixed(problem: Problem, settings: Settings) -> bool:
    return bool(_quadratic(problem, settings)) or _has_fixed_jacobian(problem, settings)


def is_quadratic_programme(problem: Problem, settings: Settings) -> bool:
    return not (varying(problem, settings).any() or has_curved_constraints(problem, settings))


def take_fixed(problem: Problem, settings: Settings) -> Fixed:
    origin = problem.start if problem.bounds is None else jnp.clip(problem.start, *problem.bounds)
    chosen, n, program = _quadratic(problem, settings), len(origin), problem.program

    def gradients(x: Array) -> Array:
        return jax.jacrev(lambda x: jnp.stack([problem.separately(x)[0][i] for i in chosen]))(x)

    hessians, slopes, jacobian = jnp.zeros((0, n, n), origin.dtype), origin[None][:0], None
    if chosen:
        slopes, linear = linearize(gradients, origin, program.mode)
        hessians = on_each_axis(linear, origin, len(chosen) * program.footprint).swapaxes(0, 1)
    if _has_fixed_jacobian(problem, settings):
        jacobian = _jacobian(problem, lambda x: problem.separately(x)[1], origin)
    return Fixed(hessians, slopes, origin, jacobian)


def take_matrices(family: Family, settings: Settings, point: Point) -> Survey:
    return (_take_sparse if settings.plan else _take_dense)(family, settings, point)


def _take_sparse(family: Family, settings: Settings, point: Point) -> Survey:
    """One product for each colour of variables, and one gradient for each dense row."""
    problem, plan, dtype = family.problem, settings.plan, point.x.dtype

    def gradient(x: Array) -> tuple[Array, Array]:
        (_, constraints), pull = jax.vjp(problem.evaluate, x)
        return pull((point.weights, point.y))[0], constraints

    def dense_rows(x: Array) -> Array:
        f, constraints = problem.evaluate(x)
        return jnp.concatenate([f, take(constraints, plan.ordering.dense_rows)])

    linear = linearize(gradient, point.x, problem.program.mode)[1]
    colours = jnp.zeros(plan.colours.max() + 1, dtype)
    bends, changes = on_each_axis(
        lambda colour: linear(take(colour, plan.colours)), colours, problem.program.footprint
    )
    values, pull = jax.vjp(dense_rows, point.x)
    slopes, rows = jnp.split(
        on_each_axis(pull, values, problem.program.footprint)[0], [len(point.f)]
    )
    hessian = take(bends.ravel(), plan.hessian_sources)
    jacobian = take(jnp.append(changes, rows), plan.jacobian_sources)
    return Survey(
        point.x, point.weights, Sparse(_finite(hessian), plan.hessian), _finite(slopes),
        Sparse(_finite(jacobian), plan.jacobian), jnp.int32(0),
    )  # fmt: skip


def _take_dense(family: Family, settings: Settings, point: Point) -> Survey:
    """`jax.hessian`, in batches, of the part of the Lagrangian that is not quadratic."""
    problem, chosen = family.problem, np.flatnonzero(varying(family.problem, settings))
    curved = has_curved_constraints(family.problem, settings)

    def lagrangian(x: Array) -> tuple[Any, tuple[Array, Array]]:
        f, constraints = problem.separately(x)
        total = sum(point.weights[index] * f[index] for index in chosen)
        zero = jnp.zeros((), x.dtype)
        kept = jnp.stack([value if index in chosen else zero for index, value in enumerate(f)])
        return (
            (total + point.y @ constraints, (kept, constraints))
            if curved
            else (total, (kept, x[:0]))
        )

    def rows() -> Any:
        _, linear = linearize(jax.grad(lagrangian, has_aux=True), point.x, problem.program.mode)
        return on_each_axis(linear, point.x, problem.program.footprint)

    can_hoist = problem.program.has_products and settings.tuned
    found = family.outside.hoisting(rows) if family.outside and can_hoist else rows()
    hessian, (slopes, jacobian) = jax.tree.map(_finite, found)
    return Survey(point.x, point.weights, hessian, slopes.T, jacobian.T, jnp.int32(0))


def take_diagonal(
    family: Family, point: Point, product: Product, last: Survey
) -> tuple[Survey, Array]:
    """The matrix-free path's scales, and the number of products that they took."""
    assert product is not None
    if family.is_smoothed:
        last = last._replace(hessian=jnp.zeros_like(last.hessian))
    rounds = jnp.where(jnp.any(last.hessian > 0), 1, _FIRST_ROUNDS).astype(jnp.int32)
    diagonal = lax.fori_loop(
        jnp.int32(0),
        rounds,
        lambda seed, diagonal: equilibrate(product, diagonal, seed),
        last.hessian,
    )
    slopes = jacobian_of(family, 0, point.x)
    survey = Survey(point.x, point.weights, diagonal, slopes, last.jacobian, jnp.int32(0))
    return survey, PROBES * rounds + len(slopes)


def jacobian_of(family: Family, part: int, x: Array) -> Array:
    """Of the objectives (`part` 0) or the constraints (1)."""
    return _finite(_jacobian(family.problem, lambda x: family.problem.evaluate(x)[part], x))


def _jacobian(problem: Problem, function: Callable[[Array], Array], x: Array) -> Array:
    """Row by row, unless the columns are far fewer."""
    (values, pull), program = jax.vjp(function, x), problem.program
    if len(values) > _TALL * len(x) and program.mode is not Mode.DIFFERENCES:
        return on_each_axis(linearize(function, x, program.mode)[1], x, program.footprint).T
    return on_each_axis(pull, values, program.footprint)[0]


def jacobian_products(family: Family, x: Array) -> Unformed:
    """Of the constraints."""

    def constraints(x: Array) -> Array:
        return family.problem.evaluate(x)[1]

    push = linearize(constraints, x, family.problem.program.mode)[1]
    pull = jax.vjp(constraints, x)[1]
    return Unformed(
        lambda move: _finite(push(move)), lambda y: _finite(pull(y)[0]), family.constraint_count
    )


def curvatures(family: Family, point: Point, directions: Array) -> Array:
    """For each direction, a row: that of each weighted objective, and of y·constraints."""
    problem, parts = family.problem, jnp.eye(len(point.f) + 1, dtype=point.x.dtype)

    def along_each(part: Array) -> Array:
        def gradient(x: Array) -> Array:
            return jax.vjp(problem.evaluate, x)[1]((part[:-1] * point.weights, part[-1] * point.y))[
                0
            ]

        _, linear = linearize(gradient, point.x, problem.program.mode)
        return lax.map(
            lambda direction: jnp.vdot(direction, _finite(linear(direction))), directions
        )

    return lax.map(along_each, parts).T


def evaluate(
    family: Family, settings: Settings, x: Array, y: Array, theta: Array
) -> tuple[Point, Product]:
    """The point, and on the matrix-free path its Hessian's product, which shares its work."""
    if not settings.matrix_free:
        return family.evaluate(x, y, theta), None
    first = family.evaluate(x, y, theta) if family.problem.may_be_steep else None
    family = family if first is None else family.holding(first)
    point, linear = linearize(
        lambda x: family.evaluate(x, y, theta), x, family.problem.program.mode
    )
    return first or point, lambda vector: _finite(linear(vector).gradient)


def _finite(block: Array) -> Array:
    """Curvature may be infinite where the gradient is not, as for x^1.5 at 0."""
    return jnp.where(jnp.isfinite(block), block, 0)
