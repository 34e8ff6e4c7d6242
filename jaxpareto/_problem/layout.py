"""The user's variables, a pytree, as one flat vector."""

import math
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import is_traced, working_dtype


def real_array(value: Any, what: str, dtype: np.dtype | None = None) -> Any:
    """`value` in the working precision: on the host if it is known, so that nothing compiles."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} is not a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{what} must hold real numbers, not {value!r:.60}.")
    return array.astype(working_dtype() if dtype is None else dtype, copy=False)


def is_list_of_numbers(value: Any) -> bool:
    """Whether `value` is a plain, maybe nested, list or tuple of scalars: one array."""

    def is_scalar(item: Any) -> bool:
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

    def unflatten(self, flat: Array) -> Any:
        """The pytree held along the last axis of `flat`."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]  # Slow to trace.
            leaves.append(part.reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def unflatten_shapes(self) -> Any:
        return jax.tree.unflatten(self.structure, self.shapes)

    def flatten(self, tree: Any) -> Array:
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


def flatten_start(x0: Any, what: str = "x0") -> tuple[Layout, Array]:
    leaves, structure = jax.tree.flatten(x0, is_leaf=is_list_of_numbers)
    leaves = [real_array(leaf, what) for leaf in leaves]
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if layout.size == 0:
        raise ValueError(f"{what} holds no variables.")
    flat = join(leaves)
    if not is_traced(flat) and not np.isfinite(flat).all():
        index = int(np.argmin(np.isfinite(flat)))
        raise ValueError(f"{what} must be finite, but {layout.label(index)} is {flat[index]}.")
    return layout, flat
