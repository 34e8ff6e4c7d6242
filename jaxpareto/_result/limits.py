"""What limits a design: its constraints by name, those that bind, and its trade-offs."""

from typing import Any

import jax
import numpy as np

from jaxpareto._numerics.arrays import Values, is_traced
from jaxpareto._result.columns import flat_variables, variable_labels
from jaxpareto._result.naming import Objective, column_of
from jaxpareto._result.record import Solved, on_host, to_device

_KINDS = "eq", "ineq"


def _places(result: Solved) -> dict[str, int | slice]:
    """Each name's columns among all constraints. Those that have none go by their kind."""
    named, start = [], 0
    for kind, labels, prices in zip(_KINDS, result._labels, result.multipliers, strict=False):
        for name, size in labels or [(kind, prices.shape[-1])] * bool(prices.shape[-1]):
            named.append((kind, name, start if size is None else slice(start, start + size)))
            start += 1 if size is None else size
    eq, ineq = ({name for own, name, _ in named if own == kind} for kind in _KINDS)
    return {f"{kind}:{name}" if name in eq & ineq else name: at for kind, name, at in named}


def constraints(result: Solved) -> dict[str, Values]:
    places, values = _places(result), result._values
    if not places:
        return {}
    if values is None:
        raise ValueError(
            "This front was saved before files held the constraints' values. Its multipliers are "
            "there. For the values, trace again from it, or use front.measure({name: function})."
        )
    if is_traced(values):
        return {name: values[..., at] for name, at in places.items()}
    return {name: to_device(np.asarray(values)[..., at]) for name, at in places.items()}


def active(point: Solved) -> dict[str, float]:
    """Every equality, and each inequality and bound whose multiplier is not zero."""
    eq, ineq, *bounds = on_host(point).multipliers
    prices, binds = np.append(eq, ineq), np.append(np.ones(len(eq), bool), ineq > 0)
    found: dict[str, float] = {}
    for name, at in _places(point).items():
        if isinstance(at, slice):
            found |= {f"{name}[{i}]": float(prices[at][i]) for i in np.flatnonzero(binds[at])}
        elif binds[at]:
            found[name] = float(prices[at])
    for side, tree in zip(("lower", "upper"), bounds, strict=True):
        if tree is not None:
            rows: Any = jax.tree.map(lambda leaf: leaf[None], tree)
            (flat,) = flat_variables(rows)
            labels = variable_labels(rows, columns := np.flatnonzero(flat > 0))
            found |= {f"{side}:{a}": float(b) for a, b in zip(labels, flat[columns], strict=True)}
    return found


def tradeoffs(point: Solved, objective: Objective) -> dict[str, float]:
    """The weights are normal to the front, so Σ ±wᵢ dfᵢ = 0 along it."""
    column = column_of(point.names, objective)
    normal = on_host(point).weights.astype(np.float64) * point._signs
    if len(point._discrete) == sum(map(np.size, jax.tree.leaves(point._x))):
        normal *= np.nan  # A set of lone points has no slope.
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = -normal / normal[column] + 0.0  # The sum turns -0 into 0.
    return {name: float(rates[i]) for i, name in enumerate(point.names) if i != column}
