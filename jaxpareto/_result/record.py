"""The arrays of a result, as plain records. `Front` adds the methods."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpareto._numerics.arrays import PyTree, is_traced
from jaxpareto._problem.functions import Labels
from jaxpareto._problem.layout import only_arrays, revealed
from jaxpareto._problem.problem import signs_of
from jaxpareto._result.status import USABLE, Status

# The objectives that `within` kept from being better, and those that it kept from being worse.
Cuts = tuple[tuple[int, ...], tuple[int, ...]]
_STATIC = {"static": True}


class Stats(NamedTuple):
    """The work of a whole call. One gradient includes one value of every function."""

    gradients: Array
    hessians: Array
    hessian_products: Array
    newton_steps: Array


class Multipliers(NamedTuple):
    """At a solution, Σ ±wᵢ∇fᵢ + eq·∇eq + ineq·∇ineq - lower + upper = 0: minus if fᵢ is maximised.

    All but `eq` are at least zero. `lower` and `upper` are shaped like x, or None without bounds.
    """

    eq: Array
    ineq: Array
    lower: Any
    upper: Any


@dataclass(frozen=True, eq=False, repr=False)
class Solved:
    """What one point and a whole front both hold."""

    x: Any
    f: Array
    weights: Array
    residual: Array
    status: Array
    multipliers: Multipliers
    names: tuple[str, ...] = field(metadata=_STATIC)
    _: KW_ONLY
    _maximized: tuple[int, ...] = field(default=(), metadata=_STATIC)
    _values: Array | None = None  # Of the equalities, and then of the inequalities.
    _labels: tuple[Labels, Labels] = field(default=((), ()), metadata=_STATIC)  # Likewise.
    _metrics: tuple[Array, ...] = ()  # Not a dict, whose keys JAX would sort.
    _metric_names: tuple[str, ...] = field(default=(), metadata=_STATIC)
    _discrete: tuple[int, ...] = field(default=(), metadata=_STATIC)  # Columns of the flat x.

    def __post_init__(self) -> None:
        vars(self).update(_with_x(only_arrays(self.x)))

    @property
    def _x(self) -> PyTree:
        """x with arrays for its only leaves."""
        return vars(self).get("_x", self.x)

    @property
    def _signs(self) -> np.ndarray:
        return signs_of(len(self.names), self._maximized)

    @property
    def converged(self) -> Array:
        if is_traced(self.status) or not isinstance(self.status, Array):
            return self.status == Status.CONVERGED.value
        return to_device(np.asarray(self.status) == Status.CONVERGED.value)  # Compiles nothing.

    @property
    def _usable(self) -> np.ndarray:
        """Marks the designs to choose from."""
        return np.isin(self.status, USABLE)

    @property
    def metrics(self) -> dict[str, Array]:
        return dict(zip(self._metric_names, self._metrics, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Solved):
    stats: Stats
    _piece: Array  # Numbers the connected pieces of the front, where they are known. Else -1.
    _slopes: Array | None = None  # The subgradients of any kinks, for a call that starts from here.
    _error: Array | None = None  # Of each x, estimated, as a share of it.
    # Numbers the parts of pieces along which x does not jump, or -1. None if those are the pieces.
    _branch: Array | None = None
    _cuts: Cuts = field(default=((), ()), metadata=_STATIC)  # Of a surface. A curve just ends.

    def __len__(self) -> int:
        return len(self.status)


_Result = TypeVar("_Result", bound=Solved)
SomeRows = TypeVar("SomeRows", bound=Rows)


def _with_x(x: PyTree) -> dict[str, PyTree]:
    return {"x": revealed(x), "_x": x}


def _held(result: Solved, name: str) -> PyTree:
    """A pickle of an earlier release lacks some fields, and gets their defaults."""
    return getattr(result, "_x" if name == "x" else name)


def map_rows(function: Callable[..., Any], first: SomeRows, *others: Rows) -> SomeRows:
    """As `jax.tree.map`, over the arrays that have a row for each point."""
    names = [each.name for each in fields(first) if not each.metadata and each.name != "stats"]
    fronts: list[Rows] = [first, *others]
    columns = {name: [_held(front, name) for front in fronts] for name in names}
    return replace(first, **{name: jax.tree.map(function, *each) for name, each in columns.items()})


def narrowed(rows: Rows, cls: type[_Result]) -> _Result:
    """With only what the class holds."""
    return cls(**{each.name: _held(rows, each.name) for each in fields(cls)})


def as_pytree(cls: type[_Result]) -> type[_Result]:
    """As `register_dataclass`, but the leaves of x that are no numbers are static too."""
    static = [each.name for each in fields(cls) if each.metadata]
    arrays = [each.name for each in fields(cls) if each.name not in static]

    def flatten(result: _Result) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), _held(result, name)) for name in arrays]
        return children, tuple(_held(result, name) for name in static)

    def unflatten(settings: tuple[object, ...], children: PyTree) -> _Result:
        result = object.__new__(cls)
        vars(result).update(zip([*static, *arrays], [*settings, *children], strict=True))
        vars(result).update(_with_x(result.x))
        return result

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def on_host(front: Solved) -> Any:
    """The front, or the point, with NumPy arrays."""
    if is_traced(front):
        raise TypeError(
            "This needs the front's values, which are not known under jit, vmap or grad. "
            "Return the front and call it outside, or compute with front.f and front.x."
        )
    if front.status.ndim != isinstance(front, Rows):
        raise ValueError("This is a batch of fronts. Pick one first, as in fronts[0].")
    return jax.tree.map(np.asarray, front)


def to_device(array: Any) -> Any:
    """A JAX array, unless JAX would round it, as it does float64 without `jax_enable_x64`."""
    exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if exact else array
