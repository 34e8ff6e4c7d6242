"""The user's model as a list of arrays, and the objectives as a function of that list."""

import sys
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._problem.functions import Objectives
from jaxpareto._problem.layout import Carried, Layout, is_list_of_numbers, is_stored, real_array
from jaxpareto._problem.problem import signs_of

# A model's arrays, each under its place among the leaves. None is narrower than float32, in which
# small steps would be lost to rounding.
Arrays = dict[int, Array]


@dataclass(frozen=True)
class Network:
    """The arrays keep their shapes and their devices: nothing is joined into one vector."""

    objectives: Objectives
    args: tuple[object, ...]
    structure: Any
    leaves: list[Any]  # Of x0.
    trained: list[int]
    stateful: list[int]  # The leaves that an NNX model updates by itself, when it is called.
    maximized: tuple[int, ...] = ()

    @staticmethod
    def of(objectives: object, x0: PyTree, args: tuple[object, ...]) -> "Network":
        if not any(map(_is_trainable, jax.tree.leaves(x0))):  # Plain numbers, as `trace` takes.
            x0 = jax.tree.map(_as_floats, x0, is_leaf=is_list_of_numbers)
        leaves, structure = jax.tree.flatten(on_device(x0))
        stateful = [i for i, mark in enumerate(_marks_of_state(x0)) if mark]
        trained = [i for i, leaf in enumerate(leaves) if _is_trainable(leaf) and i not in stateful]
        if not trained:
            raise ValueError(f"x0 holds no array of floats to train: {x0!r:.60}.")
        functions = Objectives(objectives)
        args = jax.tree.map(lambda a: on_device(a) if isinstance(a, np.ndarray) else a, args)
        return Network(functions, args, structure, leaves, trained, stateful)

    @property
    def names(self) -> tuple[str, ...]:
        return self.objectives.names

    @property
    def signs(self) -> np.ndarray:
        return signs_of(len(self.names), self.maximized)

    @property
    def layout(self) -> Layout:
        shapes = tuple(self.leaves[i].shape for i in self.trained)
        return Layout(jax.tree.structure(self.for_optimizer(self.start)), shapes)

    @property
    def start(self) -> Arrays:
        return self.arrays_of(self.leaves)

    def arrays_of(self, leaves: list[Any]) -> Arrays:
        given = {i: on_device(leaves[i]) for i in self.trained + self.stateful}
        return {i: a.astype(np.float32) if _is_narrow(a) else a for i, a in given.items()}

    def for_optimizer(self, arrays: Arrays) -> PyTree:
        """The user's own pytree, so that masks apply, with None for all that is held."""
        leaves = dict.fromkeys(range(len(self.leaves))) | {i: arrays[i] for i in self.trained}
        return self.structure.unflatten(leaves.values())

    def model(self, arrays: Arrays) -> PyTree:
        return self.structure.unflatten(
            _like(arrays[i], leaf) if i in arrays else leaf for i, leaf in enumerate(self.leaves)
        )

    def values(self, arrays: Arrays, batch: tuple[PyTree, ...]) -> tuple[Array, Arrays]:
        """The objectives, all as minimised, and the model's state after the call."""
        model = self.model(arrays)
        f = jnp.stack(self.objectives.values(model, (*batch, *self.args)))
        after, structure = jax.tree.flatten(model)
        changed = self.stateful if structure == self.structure else []
        return f * self.signs.astype(f.dtype), {i: _like(after[i], arrays[i]) for i in changed}

    def stack(self, models: list[Arrays]) -> PyTree:
        """x for a front. It empties the `models` as it goes, so that none is held twice."""

        def column(i: int, leaf: Any) -> object:
            if not is_stored(leaf):
                return Carried(leaf)
            is_own = _is_trainable(leaf)
            rows = [_like(model[i], leaf) if is_own else leaf for model in models]
            for model in models:
                model.pop(i, None)
            return jax.device_put(stacked(rows) if rows else np.zeros((0, *leaf.shape), leaf.dtype))

        return self.structure.unflatten(column(*each) for each in enumerate(self.leaves))


def stacked(arrays: list[Any]) -> Any:
    """On the host if they are there, so that nothing compiles. Else they keep their devices."""
    if all(not isinstance(a, Array) or (is_stored(a) and _is_on_host(a)) for a in arrays):
        return np.stack(arrays)
    return jnp.stack(arrays)


def row_of(column: Any, row: int) -> Any:
    is_known = not isinstance(column, Array) or _is_on_host(column)
    return np.asarray(column)[row] if is_known else column[row]


def on_device(tree: PyTree) -> PyTree:
    def put(leaf: object) -> object:
        return jax.device_put(leaf) if is_stored(leaf) and not isinstance(leaf, Array) else leaf

    return jax.tree.map(put, tree)


def _is_on_host(array: Array) -> bool:
    return not array.committed and next(iter(array.devices())).platform == "cpu"


def _is_trainable(leaf: Any) -> bool:
    return is_stored(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_narrow(leaf: Any) -> bool:
    return _is_trainable(leaf) and leaf.dtype.itemsize < 4


def _like(array: Any, other: Any) -> Any:
    return array if array.dtype == other.dtype else array.astype(other.dtype)


def _as_floats(leaf: object) -> object:
    is_number = isinstance(leaf, Number | list | tuple) and not isinstance(leaf, bool)
    return real_array(leaf, "x0") if is_number or is_stored(leaf) else leaf


def _marks_of_state(x0: PyTree) -> list[bool]:
    """For each leaf, whether it is an array in an NNX variable other than a parameter."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return []
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return [
        isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param) and is_stored(leaf)
        for node in nodes
        for leaf in jax.tree.leaves(node)
    ]
