"""Further quantities of each design, which take no part in the optimisation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._numerics.arrays import PyTree, Values, is_traced
from jaxpareto._problem.layout import revealed
from jaxpareto._result.record import Rows, SomeRows, on_host, to_device

Functions = Mapping[str, Callable[[PyTree], Any]]


def check(functions: object) -> None:
    if not isinstance(functions, Mapping):
        raise TypeError(
            f"measure takes a dict such as {{'size': lambda x: ...}}, not {functions!r:.60}."
        )
    for name, function in functions.items():
        if not isinstance(name, str) or not callable(function):
            raise TypeError(
                f"measure takes names and functions of x, not {name!r:.60}: {function!r:.60}."
            )


def with_metrics(front: SomeRows, metrics: Mapping[str, Values]) -> SomeRows:
    return replace(front, _metric_names=tuple(metrics), _metrics=tuple(metrics.values()))


def evaluate(front: Rows, functions: Functions) -> dict[str, Values]:
    """One point at a time, so that a function need not be written in JAX."""
    if is_traced(front):
        return {
            name: jax.vmap(lambda x, each=each: jnp.asarray(each(revealed(x))))(front._x)
            for name, each in functions.items()
        }
    host = on_host(front)
    found: dict[str, list[np.ndarray | None]] = {name: [] for name in functions}
    for row, is_usable in enumerate(host._usable if functions else ()):
        x = revealed(jax.tree.map(lambda leaf, row=row: to_device(leaf[row]), host._x))
        for name, function in functions.items():
            found[name].append(_value(name, function, x, is_usable))
    return {name: to_device(_stacked(name, values, host.f.dtype)) for name, values in found.items()}


def _value(
    name: str, function: Callable[..., Any], x: PyTree, is_usable: bool
) -> np.ndarray | None:
    try:
        value = function(x)
    except Exception as error:
        if not is_usable:  # Its x may be anything, and it must not cost the others their values.
            return None
        error.add_note(f"The metric {name!r} raised this when called with x alone, without args.")
        raise
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise TypeError(f"The metric {name!r} must return real numbers, not {value!r:.60}.")
    return array


def _stacked(name: str, values: list[np.ndarray | None], dtype: np.dtype) -> np.ndarray:
    shapes = sorted({value.shape for value in values if value is not None})
    if len(shapes) > 1:
        raise ValueError(f"The metric {name!r} must have one shape at all points, not {shapes}.")
    unknown = np.full(shapes[0] if shapes else (), np.nan, dtype)
    return np.array([unknown if value is None else value for value in values] or np.zeros(0, dtype))
