"""A pytree of arrays, each with a row for every point, as named columns."""

import math
from typing import Any

import jax
import numpy as np

from jaxpareto._problem.layout import key_of


def variable_labels(x: Any, columns: Any) -> list[str]:
    """Names such as x[2] or layer.bias[0, 1], for some `columns` of the flattened variables."""
    leaves = jax.tree.leaves_with_path(x)
    ends = np.cumsum([math.prod(leaf.shape[1:]) for _, leaf in leaves])
    stems = [_stem(path) for path, _ in leaves]
    labels = []
    for column, number in zip(columns, np.searchsorted(ends, columns, side="right"), strict=True):
        shape = leaves[number][1].shape[1:]
        place = np.unravel_index(column - ends[number] + math.prod(shape), shape) if shape else ()
        labels.append(stems[number] + (f"[{', '.join(map(str, place))}]" if shape else ""))
    return labels


def _stem(path: tuple[Any, ...]) -> str:
    stem = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in map(key_of, path))
    return stem[1:] if stem.startswith(".") else f"x{stem}"


def flat_variables(x: Any, rows: Any = slice(None)) -> np.ndarray:
    leaves = [np.asarray(leaf)[rows] for leaf in jax.tree.leaves(x)]
    return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])


def variable_count(x: Any) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(x))


def named_columns(arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    """In the order given. An array with more axes has a column for each entry: name[0], name[1]."""
    found: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        flat = flat_variables(array)
        found |= zip(variable_labels({name: array}, range(flat.shape[1])), flat.T, strict=True)
    return found
