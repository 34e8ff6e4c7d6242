"""All that can be drawn of a front: its objectives, metrics, constraints and variables."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._result import limits
from jaxpareto._result.columns import variable_count, variable_labels
from jaxpareto._result.naming import did_you_mean

_SUGGESTED = 12  # Names of each kind in an error.


class Columns:
    """Those of several pytrees, side by side. There may be millions, so few get a label."""

    def __init__(self, trees: Iterable[PyTree]) -> None:
        self.trees = list(trees)
        self.blocks = [
            leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
            for leaf in map(np.asarray, jax.tree.leaves(self.trees))
        ]

    @staticmethod
    def of(arrays: dict[str, Any]) -> "Columns":
        """In the dict's own order, which JAX would not keep."""
        return Columns({name: array} for name, array in arrays.items())

    def __len__(self) -> int:
        return variable_count(self.trees)

    def labels(self, columns: np.ndarray) -> list[str]:
        """`columns` must ascend, here and in `values`."""
        parts = _split(columns, [variable_count(tree) for tree in self.trees])
        return [label for own, at in parts for label in variable_labels(self.trees[own], at)]

    def values(self, columns: np.ndarray) -> list[np.ndarray]:
        parts = _split(columns, [block.shape[1] for block in self.blocks])
        return [self.blocks[own][:, column] for own, at in parts for column in at]

    def row(self, row: int) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(block[row] for block in self.blocks)])

    def most_changing(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The columns, in order, that change most among the `rows`, a mask."""
        changes = [np.zeros(0)]
        for block in self.blocks:
            block = block if block.dtype.kind == "f" else block.astype(float)
            counts = rows[:, None] & np.isfinite(block)
            most = np.max(block, axis=0, where=counts, initial=-np.inf)
            changes.append(most - np.min(block, axis=0, where=counts, initial=np.inf))
        return np.sort(np.argsort(-np.concatenate(changes), kind="stable")[:count])


def _split(columns: np.ndarray, sizes: list[int]) -> list[tuple[int, np.ndarray]]:
    """Each part that holds some of the columns, with their places in it."""
    starts = np.cumsum([0, *sizes])
    owners = np.searchsorted(starts, columns, side="right") - 1
    return [(own, columns[owners == own] - starts[own]) for own in np.unique(owners)]


def quantities(host: Any) -> dict[str, Columns]:
    """By kind. A front from an old file does not hold its constraints' values."""
    return {
        "objective": Columns.of(dict(zip(host.names, host.f.T, strict=True))),
        "metric": Columns.of(host.metrics),
        "variable": Columns([host._x]),
        "constraint": Columns.of({} if host._values is None else limits.constraints(host)),
    }


def quantity(host: Any, name: str, where: str) -> np.ndarray:
    """The column with this label."""
    known: list[str] = []
    for columns in quantities(host).values():
        if name in (labels := columns.labels(np.arange(len(columns)))):
            return columns.values(np.array([labels.index(name)]))[0]
        known += labels[:_SUGGESTED]
    raise ValueError(
        f"There is no objective, metric, variable or constraint {name!r} for {where}. "
        f"{did_you_mean(name, known)}Some names are {known}."
    )
