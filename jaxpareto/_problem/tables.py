"""pandas tables in `args`, as arrays that JAX accepts and that keep pandas' own methods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._numerics.arrays import PyTree, is_traced

_OF_THE_ARRAY = {"shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides", "flags", "view"}


def is_table(leaf: object) -> bool:
    return type(leaf).__module__.startswith("pandas") and hasattr(leaf, "to_numpy")


def as_array(table: Any) -> np.ndarray:
    array = table.to_numpy()
    try:
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):  # A column of text may be one that no function reads.
        return array


class Table(np.ndarray):
    """pandas computes all that it can, as in `table.mean()`. JAX takes over where x comes in."""

    _source: Any = None  # None in the views that NumPy makes.
    __array_priority__ = 2000  # Above JAX's, so that a known x meets pandas' arithmetic.

    @staticmethod
    def of(source: object) -> "Table":
        table = as_array(source).view(Table)
        table._source = source
        return table

    def __getattribute__(self, name: str) -> Any:
        if name[0] == "_" or name in _OF_THE_ARRAY or self._source is None:
            return super().__getattribute__(name)
        if hasattr(self._source, name):
            return _wrapped(getattr(self._source, name), self)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            return jnp.asarray(np.asarray(self))[key]
        try:
            return _wrapped(self._source[_unwrapped(key)], self)
        except Exception:  # pandas refuses an array's kind of index in many ways.
            if isinstance(key, str):
                raise
            return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self) if self._source is None else self._source)

    def __contains__(self, key: object) -> bool:
        return key in self._source

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `table -= 1` gives a new table, and leaves the user's alone.
        if is_traced(inputs):
            return getattr(jnp, ufunc.__name__)(*plain(inputs))
        inputs = tuple(np.asarray(a) if isinstance(a, jax.Array) else a for a in inputs)
        return _wrapped(getattr(ufunc, method)(*_unwrapped(inputs), **options), self)


class _Part:
    """A method of a table, or a helper such as its `iloc` or `rolling(5)`."""

    def __init__(self, part: Any, table: Table) -> None:
        self._part, self._table = part, table

    def __getattr__(self, name: str) -> Any:
        return _wrapped(getattr(self._part, name), self._table)

    def __getitem__(self, key: object) -> Any:
        return _wrapped(self._part[_unwrapped(key)], self._table)

    def __call__(self, *args: object, **options: object) -> Any:
        options.pop("copy", None)  # JAX passes this to `astype`, and pandas warns of it.
        if is_traced(args) and getattr(self._part, "__name__", "") == "dot":
            return jnp.dot(np.asarray(self._table), *plain(args))
        return _wrapped(self._part(*_unwrapped(args), **_unwrapped(options)), self._table)


def _wrapped(value: object, table: Table) -> object:
    if is_table(value):
        return Table.of(value) if hasattr(value, "iloc") else value
    is_helper = type(value).__module__.startswith("pandas") and hasattr(value, "obj")
    return _Part(value, table) if is_helper or callable(value) else value


def _unwrapped(tree: PyTree) -> PyTree:
    return plain(
        jax.tree.map(
            lambda a: a._source if isinstance(a, Table) and a._source is not None else a, tree
        )
    )


def plain(tree: PyTree) -> PyTree:
    """With plain arrays for the tables."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, Table) else a, tree)
