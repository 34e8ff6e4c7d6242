"""Call the user's functions, and say which one is at fault when a call goes wrong."""

from collections.abc import Callable, Mapping
from traceback import walk_tb

import jax
import jax.numpy as jnp
from jax import Array

from jaxpareto._numerics.arrays import PyTree, working_dtype
from jaxpareto._problem.layout import key_of, revealed

# Each constraint's name and its count of entries, None for a scalar. Empty if they have no names.
Labels = tuple[tuple[str, int | None], ...]

_USE_JNP = (
    "Write it with jax.numpy: jnp.exp(x) for np.exp(x) or math.exp(x), jnp.array([...]) for "
    "np.array([...]), jnp.asarray(table)[i.astype(int)] to look up a row, and no float(x)."
)
_USE_WHERE = (
    "Write jnp.where(condition, a, b) for `if`, and jnp.maximum or jnp.minimum for max or min."
)
_USE_ARRAYS = (
    "JAX takes only arrays: write table.to_numpy() or table[column].to_numpy(), of numbers alone."
)


class UntraceableError(TypeError):
    """A function needs a concrete value where JAX has only a traced one."""


class Objectives:
    """A list, tuple or dict of scalar functions, or one function that returns them all."""

    def __init__(self, objectives: PyTree) -> None:
        self._source = objectives
        self.names: tuple[str, ...] = ()  # Known once called: one function may return a dict.
        if callable(objectives):
            return
        if not isinstance(objectives, list | tuple | Mapping):
            raise TypeError(
                "objectives must be a list, tuple or dict of functions, or one function that "
                f"returns all the values, not {type(objectives).__name__}."
            )
        for name, function in _named(objectives):
            if not callable(function):
                raise TypeError(f"Objective {name!r} must be a function, not {function!r:.60}.")

    def values(self, x: PyTree, args: tuple[object, ...]) -> list[Array]:
        if callable(self._source):
            values = _call(self._source, "The objective function", x, args)
            if not isinstance(values, list | tuple | Mapping):
                values = _split(_real(values, "The objective function"))
            named = _named(values)
        else:
            named = [
                (name, _call(function, f"Objective {name!r}", x, args))
                for name, function in _named(self._source)
            ]
        if not named:
            raise ValueError("There are no objectives.")
        self.names = tuple(name for name, _ in named)
        return [_scalar(value, f"Objective {name!r}") for name, value in named]


def _named(items: PyTree) -> list[tuple[str, PyTree]]:
    """Name by key, else by the functions' own distinct names, else f1, f2, ..."""
    if isinstance(items, Mapping):
        names, items = [str(key) for key in items], list(items.values())
        if len(set(names)) < len(names):
            raise ValueError(f"The objectives' names must differ, but are {names}.")
    elif hasattr(items, "_fields"):
        names = list(items._fields)
    else:
        names = [getattr(item, "__name__", "") for item in items]
        if not all(name.isidentifier() for name in names) or len(set(names)) < len(names):
            names = [f"f{number}" for number in range(1, len(items) + 1)]
    return list(zip(names, items, strict=True))


def _split(values: Array) -> list[Array]:
    if sum(length > 1 for length in values.shape) > 1:
        raise ValueError(
            f"The objective function must return one value an objective, not shape {values.shape}."
        )
    return list(jnp.unstack(values.ravel()))


def _call(function: Callable[..., PyTree], who: str, x: PyTree, args: tuple[object, ...]) -> PyTree:
    try:
        return function(revealed(x), *args)
    except jax.errors.TracerBoolConversionError as error:
        raise UntraceableError(f"{who} branches on x in Python. {_USE_WHERE}") from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise UntraceableError(
            f"{who} selects with a mask that depends on x. Write jnp.where(mask, x, 0) for x[mask]."
        ) from error
    except Exception as error:
        if _involves_pandas(error):
            raise UntraceableError(f"{who} fails on a pandas object. {_USE_ARRAYS}") from error
        # NumPy wraps the conversion error when a traced value is assigned into an array.
        if any(isinstance(cause, jax.errors.JAXTypeError) for cause in (error, error.__cause__)):
            raise UntraceableError(f"{who} passes x to NumPy or math. {_USE_JNP}") from error
        error.add_note(f"{who} raised this when called with x and {len(args)} more from args.")
        raise


def _involves_pandas(error: Exception) -> bool:
    """Whether JAX was handed a pandas object, or pandas a traced value."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    in_pandas = any(module.startswith("pandas.") for module in modules)
    named = any(word in str(error) for word in ("pandas.", "'Series'", "'DataFrame'"))
    return isinstance(error, TypeError | ValueError) and (in_pandas or named)


def _real(value: PyTree, who: str) -> Array:
    if isinstance(value, Array) and value.dtype == working_dtype() and not value.weak_type:
        return value  # Every call traces this, so the usual case is worth a short cut.
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{who} must return numbers, not {value!r:.60}.") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{who} returns complex numbers. Take jnp.abs or jnp.real of them.")
    return array.astype(working_dtype())


def _scalar(value: PyTree, who: str) -> Array:
    array = _real(value, who)
    if array.size != 1:
        raise ValueError(
            f"{who} returns shape {array.shape}, but must return one number. Reduce it with "
            "jnp.sum or jnp.mean, or pass it alone, outside a list, if it returns all objectives."
        )
    return array.reshape(()) if array.ndim else array


def constraint_values(
    functions: PyTree, kind: str, x: PyTree, args: tuple[object, ...]
) -> list[Array]:
    """The values of `eq` or `ineq` (None, a function, or a list or dict of them), as vectors."""
    return named_constraints(functions, kind, x, args)[0]


def named_constraints(
    functions: PyTree, kind: str, x: PyTree, args: tuple[object, ...]
) -> tuple[list[Array], Labels]:
    """Also their names: the keys of a dict of functions, or of one that a lone function returns."""
    if functions is None or isinstance(functions, list | tuple | Mapping):
        is_named = isinstance(functions, Mapping)
        keyed = functions.items() if isinstance(functions, Mapping) else enumerate(functions or [])
        parts = [(key, _result(each, f"{kind}[{key!r}]", x, args)) for key, each in keyed]
    else:
        result = _result(functions, kind, x, args)
        is_named = isinstance(result, Mapping) or hasattr(result, "_fields")
        children = jax.tree.leaves_with_path(result, is_leaf=lambda node: node is not result)
        parts = (
            [(key_of(path[0]), child) for path, child in children] if is_named else [(0, result)]
        )
    values, labels = [], []
    for key, part in parts:
        leaves = jax.tree.leaves(part)
        is_scalar = len(leaves) == 1 and leaves[0] is part and not part.ndim
        labels.append((str(key), None if is_scalar else sum(leaf.size for leaf in leaves)))
        values += [leaf.ravel() for leaf in leaves]
    return values, tuple(labels) if is_named and len(dict(labels)) == len(labels) else ()


def _result(function: PyTree, who: str, x: PyTree, args: tuple[object, ...]) -> PyTree:
    if not callable(function):
        raise TypeError(f"{who} must be a function of x, not {function!r:.60}.")
    result = _call(function, who, x, args)
    if result is None:
        raise TypeError(f"{who} must return numbers, not None.")
    if any(jnp.issubdtype(jnp.result_type(leaf), bool) for leaf in jax.tree.leaves(result)):
        raise TypeError(
            f"{who} returns True or False. Return a number: a - b for a <= b or a == b."
        )
    return jax.tree.map(lambda leaf: _real(leaf, who), result)
