"""The forms in which `args` can reach the user's functions."""

import warnings
from collections.abc import Callable, Iterator
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpareto._numerics.arrays import PyTree, working_dtype
from jaxpareto._problem.tables import Table, as_array, is_table

# Rounding that moves data by this share of their spread would show in the answer.
_RUINED = 1e-2
# Below this share of their size, a spread is float64's own rounding, and the data are constant.
_NO_SPREAD = 1e-13
# About this many rows tell a column's spread, at a cost that a repeated call does not notice.
_SAMPLED_ROWS = 256


def as_tuple(args: object) -> tuple[object, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For a single argument write args=(value,).")
    return tuple(args)


def forms(leaves: list[object]) -> Iterator[tuple[list[object], list[int]]]:
    """The leaves and which to trace, best first: traced values can change with no compilation.

    An integer may be a shape or a loop's length, and any number may steer a Python `if`. Those
    stay plain values. A pandas table that JAX refuses becomes a `Table`.
    """
    kinds = [_number_kind(leaf) for leaf in leaves]
    for version in [leaves, with_tables(leaves)] if any(map(is_table, leaves)) else [leaves]:
        for allowed in (("float", "integer"), ("float",)):
            if traced := [index for index, kind in enumerate(kinds) if kind in allowed]:
                yield version, traced
        yield version, []


def with_tables(args: PyTree) -> PyTree:
    if not any(map(is_table, jax.tree.leaves(args))):
        return args
    return jax.tree.map(lambda leaf: Table.of(leaf) if is_table(leaf) else leaf, args)


def retraced(evaluate: Callable[..., list[Array]], args: PyTree, x: Array) -> core.ClosedJaxpr:
    """`evaluate(x, args)` as a function of x alone."""

    def trace(args: PyTree) -> core.ClosedJaxpr:
        return jax.make_jaxpr(lambda x: evaluate(x, args))(x)

    try:
        return trace(args)
    except Exception:  # They were traced once, so only the form of `args` can be at fault.
        return trace(
            jax.tree.map(lambda a: jnp.asarray(a) if _is_array(a) else a, with_tables(args))
        )


def check_meaning(
    evaluate: Callable[..., list[Array]], args: PyTree, staged: Callable[[Array], list[Array]],
    start: np.ndarray, bounds: tuple[Array, Array] | None,
) -> None:  # fmt: skip
    """Refuse functions that pandas and JAX compute differently, such as `(table @ x).std()`.

    What x has entered is a JAX array when traced, but may still be a table when x is known.
    """
    moves = np.random.default_rng(0).uniform(-1, 1, (2, len(start))) * (abs(start).max() or 1) / 4
    points = np.clip(start + moves, *(bounds or (-np.inf, np.inf))).astype(start.dtype)
    for form, convert in product([args, with_tables(args)], [np.asarray, jnp.asarray]):
        try:
            with jax.ensure_compile_time_eval(), warnings.catch_warnings(action="ignore"):
                meant = [list(map(np.asarray, evaluate(convert(x), form))) for x in points]
                found = [list(map(np.asarray, staged(jnp.asarray(x)))) for x in points]
        except Exception:  # The functions do not run on this form, so it is not what they mean.
            continue
        for pairs in zip(zip(*meant, strict=True), zip(*found, strict=True), strict=True):
            a, b = map(np.ravel, pairs)
            if a.shape != b.shape or not (known := np.isfinite(a)).any():
                continue
            slack = np.finfo(start.dtype).eps ** (1 / 3) * abs(a[known]).max()
            if not np.all(abs(a - b)[known] <= slack):
                raise ValueError(
                    "A function has one value with the pandas tables in args, and another once "
                    "JAX has made arrays of them. After x has entered, JAX does not align labels, "
                    "skip NaN, reduce by column, or default to ddof=1. Pass table.to_numpy() in "
                    "args, and write out axis= and ddof=."
                )
        return


def _is_array(leaf: object) -> bool:
    return type(leaf) is np.ndarray and _number_kind(leaf) is not None


def warn_if_ruined(args: PyTree) -> bool:
    """Say which of `args` 32 bits cannot hold, when JAX would narrow it in silence."""
    if working_dtype() == np.float64:
        return False
    is_any = False
    for path, leaf in jax.tree.leaves_with_path(args):
        columns = [leaf]
        if is_table(leaf):
            columns = list(
                map(as_array, [leaf[name] for name in leaf] if leaf.ndim > 1 else [leaf])
            )
        if any(map(_is_ruined, columns)):
            is_any = True
            warnings.warn(
                f"args{jax.tree_util.keystr(path)} holds numbers that 32 bits cannot hold or tell "
                'apart. Call jax.config.update("jax_enable_x64", True), or shift and scale them.',
                stacklevel=4,
            )
    return is_any


def _is_ruined(leaf: object) -> bool:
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


def _number_kind(leaf: object) -> str | None:
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | np.number | np.ndarray | Array):
        return None
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    if jax.dtypes.issubdtype(dtype, np.inexact):
        return "float"
    return "integer" if jax.dtypes.issubdtype(dtype, np.integer) else None
