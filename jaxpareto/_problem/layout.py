"""The user's variables, a pytree, as one flat vector."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree, is_traced, working_dtype


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Carried:
    """A leaf of x that is no number, such as an activation function. JAX sees no leaf here."""

    value: object

    def _key(self) -> Hashable:
        return self.value if isinstance(self.value, Hashable) else id(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Carried) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(self.value)


def _is_carried(node: object) -> bool:
    return isinstance(node, Carried)


def hidden(x: PyTree) -> PyTree:
    """x with numbers for its only leaves. A plain True or False is a model's setting."""

    def is_number(leaf: object) -> bool:
        is_array = hasattr(leaf, "__array__") or hasattr(leaf, "dtype")
        return is_array or (
            isinstance(leaf, Number | Sequence) and not isinstance(leaf, bool | str)
        )

    leaves, structure = jax.tree.flatten(x, is_leaf=is_list_of_numbers)
    if all(marks := list(map(is_number, leaves))) or not any(marks):
        return x
    return jax.tree.unflatten(
        structure, [a if m else Carried(a) for a, m in zip(leaves, marks, strict=True)]
    )


def is_stored(leaf: Any) -> bool:
    """Whether this is an array of numbers that NumPy can hold, as a PRNG key is not."""
    if not isinstance(leaf, Array | np.ndarray | np.generic):
        return False
    return jnp.issubdtype(leaf.dtype, jnp.number) or jnp.issubdtype(leaf.dtype, bool)


def only_arrays(x: PyTree) -> PyTree:
    """As `hidden`, for a result or a network: beside arrays, a plain number is a setting too."""
    marks = list(map(is_stored, jax.tree.leaves(x)))
    if all(marks) or not any(marks):
        return x
    return jax.tree.map(lambda leaf: leaf if is_stored(leaf) else Carried(leaf), x)


def revealed(x: PyTree) -> PyTree:
    """x as the user knows it."""
    leaves, structure = jax.tree.flatten(x, is_leaf=_is_carried)
    if not any(map(_is_carried, leaves)):
        return x
    return jax.tree.unflatten(structure, [a.value if _is_carried(a) else a for a in leaves])


def key_of(entry: object) -> object:
    """The key, name or index in one step of a path into a pytree."""
    return getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", entry)))


def real_array(value: object, what: str, dtype: np.dtype | None = None) -> Any:
    """`value` in the working precision: on the host if it is known, so that nothing compiles."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} is not a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{what} must hold real numbers, not {value!r:.60}.")
    return array.astype(working_dtype() if dtype is None else dtype, copy=False)


def is_real_number(value: Any) -> bool:
    """Whether `value` is one integer or float, of Python or in an array. A bool is neither."""
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def is_list_of_numbers(value: PyTree) -> bool:
    """Whether `value` is a plain, maybe nested, list or tuple of scalars: one array."""

    def is_scalar(item: object) -> bool:
        return isinstance(item, Number) or getattr(item, "shape", None) == ()

    if type(value) not in (list, tuple) or not value:
        return False
    if all(map(is_scalar, value)):
        return True
    return all(map(is_list_of_numbers, value)) and len({len(item) for item in value}) == 1


@dataclass(frozen=True)
class Layout:
    """Where each array of the user's pytree lies in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> PyTree:
        """The pytree held along the last axis of `flat`."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]  # Slow to trace.
            leaves.append(part.reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def parts_like_x(self, tree: PyTree) -> list[PyTree]:
        """What `tree` holds in the place of each array. It may hold anything where x has none."""
        parts: list[tuple[object, PyTree]] = []
        numbered = self.structure.unflatten(range(len(self.shapes)))
        jax.tree.map(lambda a, b: parts.append((a, b)), numbered, tree, is_leaf=_is_carried)
        return [part for leaf, part in parts if not _is_carried(leaf)]

    def unflatten_shapes(self) -> PyTree:
        return jax.tree.unflatten(self.structure, self.shapes)

    def flatten(self, tree: PyTree) -> Array:
        return join(jax.tree.leaves(tree))

    def label(self, index: int) -> str:
        """How the user would write the variable at `index`, such as x['bias'][2]."""
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(numbered):
            shape = self.shapes[leaf]
            if index < math.prod(shape):
                position = ", ".join(map(str, np.unravel_index(index, shape)))
                return f"x{jax.tree_util.keystr(path)}" + (f"[{position}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


def join(arrays: list[Any]) -> Any:
    """The arrays end to end, on the host unless one is traced."""
    return (jnp if is_traced(arrays) else np).concatenate([array.ravel() for array in arrays])


def flatten_start(x0: PyTree, what: str = "x0") -> tuple[Layout, Array]:
    leaves, structure = jax.tree.flatten(hidden(x0), is_leaf=is_list_of_numbers)
    leaves = [real_array(leaf, what) for leaf in leaves]
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if layout.size == 0:
        raise ValueError(f"{what} holds no variables.")
    flat = join(leaves)
    if not is_traced(flat) and not np.isfinite(flat).all():
        index = int(np.argmin(np.isfinite(flat)))
        raise ValueError(f"{what} must be finite, but {layout.label(index)} is {flat[index]}.")
    return layout, flat
