"""The root of a quadratic form, as in sqrt(w @ C @ w): the 2-norm of an affine map.

The form's matrix is read from its second derivatives, and its symmetric root is that map. The
numbers can change, so whether the form is never negative is found out at run time.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.graph import Node, Read, Value
from jaxpareto._jaxpr.structure import GATHERS, MOVES
from jaxpareto._nonsmooth.kinks.affine import is_affine, reading, roots
from jaxpareto._nonsmooth.kinks.norms import is_square_root, squared
from jaxpareto._nonsmooth.kinks.sets import Ball
from jaxpareto._nonsmooth.kinks.site import Kink, Site
from jaxpareto._nonsmooth.kinks.spectral import product
from jaxpareto._numerics.precision import ROUNDING
from jaxpareto._numerics.vectors import irregular_signs

_MOST_NUMBERS = 2**22  # In all the forms' matrices, which must be decomposed: one of side 2,048.
_FEW_NUMBERS = 2**16  # With more, each row of a batch is taken to have a form of its own.


class _Factor(NamedTuple):
    """For each form."""

    root: Array  # Takes the bases' entries, and a one after them, to the norm's.
    is_norm: Array


class _Forms(NamedTuple):
    """The entries of `value`. Its `bases` hold `length` numbers: one row for all, or one each."""

    value: Value
    bases: list[Value]
    rows: int
    length: int
    dtype: np.dtype

    def entries(self, read: Read) -> Array:
        return jnp.hstack(
            [jnp.reshape(read(base), (self.rows, -1)).astype(self.dtype) for base in self.bases]
        )

    def evaluate(self, read: Read, v: Array) -> Array:
        """The forms, if the bases had the entries v."""
        ends = np.cumsum([base.aval.size // self.rows for base in self.bases])[:-1]
        parts = jnp.split(jnp.broadcast_to(v, (self.rows, self.length)), ends, axis=1)
        given = {
            base: part.reshape(base.aval.shape).astype(base.aval.dtype)
            for base, part in zip(self.bases, parts, strict=True)
        }
        return jnp.ravel(reading(given, read, _is_polynomial)(self.value))

    def factor(self, read: Read) -> _Factor:
        rows, length, dtype = self.rows, self.length, self.dtype
        matrix = _matrix(lambda v: self.evaluate(read, v), jnp.zeros(length, dtype))
        diagonal = lax.stop_gradient(jnp.diagonal(matrix, axis1=1, axis2=2))
        units = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        root = _root(matrix / units[:, None] / units[..., None])
        root *= jnp.where(diagonal > 0, units, 0)[:, None]
        # It is the norm if the root gives back the matrix, and the rows were really apart.
        error = jnp.abs(product(root.mT, root) - matrix) / units[:, None] / units[..., None]
        noise = ROUNDING * (length + 1) * np.finfo(dtype).eps
        v = jnp.reshape(irregular_signs(rows * length, dtype), (rows, length))
        off = jnp.abs(_squares(root, v) - self.evaluate(read, v))
        terms = _squares(jnp.abs(root), jnp.abs(v))
        return _Factor(root, jnp.all(error <= noise, axis=(1, 2)) & (off <= noise * terms))


def _mapped(root: Array, v: Array) -> Array:
    whole = jnp.hstack([v, jnp.ones_like(v[:, :1])])
    return jnp.sum(root * whole[:, None], axis=-1).T


def _squares(root: Array, v: Array) -> Array:
    return jnp.sum(_mapped(root, v) ** 2, axis=0)


def quadratic_site(node: Node) -> Site | None:
    form, like = node.inputs[0], node.out.aval
    if not is_square_root(node) or not (bases := _bases(form)):
        return None
    length = sum(base.aval.size for base in bases)
    by_rows = like.size * length**2 > _FEW_NUMBERS and all(
        base.aval.shape[: like.ndim] == like.shape for base in bases
    )
    rows = like.size if by_rows else 1
    length //= rows
    if like.size * length**2 > _MOST_NUMBERS:
        return None
    forms = _Forms(form, bases, rows, length, like.dtype)
    factor = [Value(None) for _ in _Factor._fields]

    def apply(read: Read, kink: Kink) -> Array:
        root, is_norm = map(read, factor)
        norm = kink(jnp.where(is_norm[None], _mapped(root, forms.entries(read)), 1))[0]
        return jnp.where(is_norm, norm, jnp.sqrt(jnp.where(is_norm, 1, jnp.ravel(read(form)))))

    def exactly(read: Read) -> Array:
        """Where the form is no more than its rounding error, that has no root, or a large one."""
        (root, is_norm), v, written = map(read, factor), forms.entries(read), jnp.ravel(read(form))
        terms, own = _squares(jnp.abs(root), jnp.abs(v)), _squares(root, v)
        is_alike = jnp.abs(own - written) <= ROUNDING * np.finfo(like.dtype).eps * terms
        return jnp.sqrt(jnp.where(is_norm & is_alike, own, written)).reshape(like.shape)

    return Site(
        Ball(), length + 1, like.size, apply, is_zero_there=True, prepared=(factor, forms.factor),
        exactly=exactly, jumps=lambda read: ~forms.factor(read).is_norm.all(),
    )  # fmt: skip


def _matrix(forms: Callable[[Array], Array], zero: Array) -> Array:
    """For each form, the G for which it is [v, 1] G [v, 1]."""
    constant = forms(zero)  # First, so that what it reads is found outside any transformation.
    gradient = jax.jacfwd if len(constant) > 1 else jax.jacrev
    slopes, curvature = gradient(forms)(zero), jax.jacfwd(gradient(forms))(zero)
    edge = slopes[:, None] / 2
    return jnp.block([[curvature / 2, edge.mT], [edge, constant[:, None, None]]])


def _root_values(matrices: Array) -> tuple[Array, Array]:
    """Rounding leaves eigenvalues where there are none, and their roots would be far larger."""
    values, vectors = jnp.linalg.eigh(matrices)
    is_real = values > ROUNDING * np.finfo(values.dtype).eps * values[:, -1:]
    return jnp.where(is_real, jnp.sqrt(jnp.where(is_real, values, 1)), 0), vectors


@jax.custom_jvp
def _root(matrices: Array) -> Array:
    values, vectors = _root_values(matrices)
    return product(vectors * values[:, None], vectors.mT)


@_root.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences, as JAX's own is NaN where eigenvalues repeat."""
    values, vectors = _root_values(*primals)
    sums = values[:, None] + values[..., None]
    slopes = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    turned = slopes * product(vectors.mT, *tangents, vectors)
    return _root(*primals), product(vectors, turned, vectors.mT)


def _is_product(node: Node) -> bool:
    is_pair = node.name in ("mul", "dot_general") and all(v.varies for v in node.inputs)
    return _is_real(node) and (is_pair or squared(node) is not None)


def _is_linear(node: Node) -> bool:
    if not _is_real(node):
        return False
    if node.name == "dot_general":
        return not all(value.depends for value in node.inputs)
    return is_affine(node) or node.name in (*MOVES, *GATHERS, "reduce_sum", "select_n")


def _is_real(node: Node) -> bool:
    """No index or condition depends on x, and nothing is complex."""
    moving = [value for value in node.inputs if value.depends]
    return all(v.varies and jnp.issubdtype(v.aval.dtype, jnp.floating) for v in moving)


def _is_polynomial(node: Node) -> bool:
    return _is_linear(node) or _is_product(node)


def _linear_part(values: Iterable[Value]) -> list[Node]:
    """The nodes that lead to `values` from their nonlinear roots."""
    found: dict[Node, bool] = {}
    roots(values, lambda node: found.setdefault(node, _is_linear(node)))
    return [node for node, is_linear in found.items() if is_linear]


def _bases(form: Value) -> list[Value]:
    """The values in which it is a quadratic form that may reach zero, or none.

    A form with a lone constant is smooth, and one with no square of some value takes both signs.
    """
    terms, origins = roots([form], _is_linear), partial(roots, passes=_is_linear)
    products = [value.node for value in terms if value.node and _is_product(value.node)]
    pairs = [[value for value in node.inputs if value.depends] for node in products]
    factors = [v for pair in pairs for v in pair]
    plain = [v for v in terms if v.node not in products]
    has_vectors = any(value.aval.size > form.aval.size for value in factors)
    has_constant = any(
        node.name in ("add", "sub") and not all(v.depends or v.equals(0) for v in node.inputs)
        for node in _linear_part([form])
    )
    if plain or has_constant:  # Only a square that has been multiplied out will do.
        is_form = has_vectors and has_constant and bool(plain)
    else:
        is_form = has_vectors or any(map(squared, products))
    on_both_sides = {v for pair in pairs for v in origins(pair[:1]) & origins(pair[-1:])}
    is_form &= on_both_sides == origins([*factors, *plain]) and on_both_sides.isdisjoint(
        node.out for node in products
    )
    return _nearest_common([*factors, *plain]) if is_form else []


def _nearest_common(values: list[Value]) -> list[Value]:
    """One value in which all are linear, or failing that their roots."""
    found, left = dict.fromkeys(values), _linear_part(values)
    while len(found) > 1 and left:
        last = next(n for n in left if not any(u in left for v in n.outputs for u in v.users))
        left.remove(last)
        found = {v: None for v in (*found, *last.inputs) if v.depends and v.node is not last}
    return list(found)
