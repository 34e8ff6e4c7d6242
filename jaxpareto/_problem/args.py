"""The forms in which `args` can reach the user's functions."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import working_dtype

# Rounding that moves data by this share of their spread would show in the answer.
_RUINED = 1e-2
# Below this share of their size, a spread is float64's own rounding, and the data are constant.
_NO_SPREAD = 1e-13
# About this many rows tell a column's spread, at a cost that a repeated call does not notice.
_SAMPLED_ROWS = 256


def forms(leaves: list[Any]) -> Iterator[tuple[list[Any], list[int]]]:
    """The leaves and which to trace, best first: traced values can change with no compilation.

    An integer may be a shape or a loop's length, and any number may steer a Python `if`. Those
    stay plain values. A pandas table that JAX refuses becomes an array, or a dict of columns.
    """
    versions = [leaves]
    if any(map(_is_table, leaves)):
        for convert in (_as_array, _as_columns):
            versions.append([convert(leaf) if _is_table(leaf) else leaf for leaf in leaves])
    for version in versions:
        kinds = [_number_kind(leaf) for leaf in version]
        for allowed in (("float", "integer"), ("float",)):
            if traced := [index for index, kind in enumerate(kinds) if kind in allowed]:
                yield version, traced
        yield version, []


def warn_if_ruined(args: Any) -> None:
    """Say which of `args` 32 bits cannot hold, when JAX would narrow it in silence."""
    if working_dtype() == np.float64:
        return
    for path, leaf in jax.tree.leaves_with_path(args):
        columns = _as_columns(leaf) if _is_table(leaf) else leaf
        if any(map(_is_ruined, columns.values() if isinstance(columns, dict) else [columns])):
            warnings.warn(
                f"args{jax.tree_util.keystr(path)} holds numbers that 32 bits cannot hold or tell "
                'apart. Call jax.config.update("jax_enable_x64", True), or shift and scale them.',
                stacklevel=4,
            )


def _is_ruined(leaf: Any) -> bool:
    if not isinstance(leaf, int | float | np.number | np.ndarray):
        return False
    array = np.atleast_1d(leaf)
    if not array.size or array.dtype not in (np.float64, np.int64, np.uint64):
        return False
    if array.dtype != np.float64:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        return bool(array.min() < limits.min or array.max() > limits.max)
    rows = array.reshape(-1, 1) if array.size == array.shape[-1] else array
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    rows = np.where(np.isfinite(rows), rows, np.nan)
    with np.errstate(over="ignore"):
        error = np.fmax.reduce(np.abs(rows.astype(np.float32) - rows))
    high, low = np.fmax.reduce(rows), np.fmin.reduce(rows)
    # A column that underflows beside larger ones, as a kernel's tail does, loses nothing.
    varies = high - low > _NO_SPREAD * np.fmax.reduce(np.abs(rows), axis=None)
    return bool(np.any(np.isinf(error) | (varies & (error > _RUINED * (high - low)))))


def _is_table(leaf: Any) -> bool:
    return type(leaf).__module__.startswith("pandas") and hasattr(leaf, "to_numpy")


def _as_array(table: Any) -> np.ndarray:
    array = table.to_numpy()
    try:
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):  # A column of text may be one that no function reads.
        return array


def _as_columns(table: Any) -> Any:
    return {name: _as_array(table[name]) for name in table} if table.ndim > 1 else _as_array(table)


def _number_kind(leaf: Any) -> str | None:
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | np.number | np.ndarray | Array):
        return None
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    if jax.dtypes.issubdtype(dtype, np.inexact):
        return "float"
    return "integer" if jax.dtypes.issubdtype(dtype, np.integer) else None
