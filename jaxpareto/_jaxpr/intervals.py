"""Interval arithmetic: the least and the most that each value of a graph can be within bounds.

It runs in NumPy, so it compiles nothing.
"""

from collections.abc import Callable, Sequence
from itertools import product, starmap
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpareto._jaxpr.graph import Graph, Node, Value
from jaxpareto._jaxpr.structure import GATHERS, MOVES
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import ROUNDING, epsilon

_ZEROS = -np.finfo(float).tiny, 0.0, np.finfo(float).tiny  # A pole has two sides.
# Each is monotone in each operand on either side of zero, so it is extreme at an end or at zero.
_ENTRYWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "square": np.square, "sqrt": np.sqrt, "exp": np.exp, "log": np.log,
    "max": np.maximum, "min": np.minimum,
    "lt": lambda a, b: np.where(np.isnan(a - b), np.nan, a < b),
}  # fmt: skip
_SAME = {"stop_gradient", "convert_element_type", "squeeze"}
_RULED = {*_ENTRYWISE, *_SAME, *MOVES, *GATHERS, "integer_pow", "pow", "reduce_sum", "select_n"}


class Interval(NamedTuple):
    """NaN where nothing is known, so that no comparison holds."""

    low: np.ndarray
    high: np.ndarray


def intervals(
    graph: Graph, constants: Sequence[Values], bounds: Sequence[Values]
) -> Callable[[Value], Interval]:
    """A way to read that of any value. Those inside a scan are unknown."""
    given = dict(zip(graph.inputs, [*((a, a) for a in constants), bounds], strict=True))
    found: dict[Value, Interval] = {}

    def compute(value: Value, operands: list[Value]) -> Interval:
        ends = given.get(value) if value.known is None else (value.known, value.known)
        # Whole numbers count only where they are fixed, as an index is.
        kinds = (jnp.floating,) if value.depends else (jnp.floating, jnp.integer, np.bool_)
        if not (any(jnp.issubdtype(value.aval.dtype, kind) for kind in kinds) and value.aval.size):
            ends = None
        elif value.node and operands:
            ends = _rounded(_apply(value.node, value, [found[each] for each in operands]), value)
        low, high = (np.asarray(end, float) for end in ends or (np.nan, np.nan))
        return Interval(*(np.broadcast_to(end, value.aval.shape) for end in (low, high)))

    @np.errstate(all="ignore")
    def read(value: Value) -> Interval:
        waiting = [value]  # An unrolled loop would be too deep for recursion.
        while waiting:
            last = waiting[-1]
            operands = last.node.inputs if last.node and last.source in _RULED else []
            if missing := [each for each in operands if each not in found]:
                waiting += missing
            elif waiting.pop() not in found:
                found[last] = compute(last, operands)
        return found[value]

    return read


def _rounded(ends: Sequence[Values], like: Value) -> Sequence[Values]:
    """Outward, for the program's own rounding and underflow. Integers may wrap around."""
    (low, high), dtype = ends, like.aval.dtype
    if jnp.issubdtype(dtype, jnp.integer):
        fits = (low >= jnp.iinfo(dtype).min) & (high <= jnp.iinfo(dtype).max)
        return [np.where(fits, end, np.nan) for end in ends]
    if not jnp.issubdtype(dtype, jnp.floating):
        return ends
    share, tiny = ROUNDING * epsilon(dtype), float(jnp.finfo(dtype).tiny)
    low, high = low * (1 - share * np.sign(low)), high * (1 + share * np.sign(high))
    low = np.where((low > 0) & (low < tiny), 0, low)
    return low, np.where((high < 0) & (high > -tiny), 0, high)


def _apply(node: Node, result: Value, operands: list[Interval]) -> Sequence[Values]:
    given, first = node.eqn.params, operands[0]
    match node.name:
        case "mul" if node.inputs[0] is node.inputs[1]:
            return _extremes(np.square, [first])
        case name if name in _ENTRYWISE and (name != "div" or result.aval.dtype.kind == "f"):
            return _extremes(_ENTRYWISE[name], operands)
        case "integer_pow":
            return _extremes(lambda base: base ** given["y"], operands)
        case "pow":  # A negative base has whole powers only.
            return _extremes(lambda base, y: np.where(base < 0, np.nan, base) ** y, operands)
        case "reduce_sum":
            return [end.sum(tuple(given["axes"])) for end in first]
        case "slice":
            steps = given["strides"] or [1] * first.low.ndim
            part = tuple(map(slice, given["start_indices"], given["limit_indices"], steps))
            return [end[part] for end in first]
        case "unstack":
            return [end.take(node.outputs.index(result), given["axis"]) for end in first]
        case "select_n" if len(operands) == 3 and np.all(first.low == first.high):
            return [np.where(first.low, *pair[::-1]) for pair in zip(*operands[1:], strict=True)]
        case "gather":
            index, n = operands[1].low, first.low.size
            is_entry = first.low.ndim == 1 and given["slice_sizes"] == (1,)
            if not (is_entry and np.all((index == operands[1].high) & (index >= 0) & (index < n))):
                return np.nan, np.nan
            return [end[index.astype(int)].reshape(result.aval.shape) for end in first]
        case _ if first.low.size == result.aval.size and _keeps_order(node):
            return [end.reshape(result.aval.shape) for end in first]
    if node.name not in (*MOVES, *GATHERS, "select_n"):
        return np.nan, np.nan
    # Any entry of an operand may end up anywhere.
    pairs = zip(node.inputs, operands, strict=True)
    sources = [ends for value, ends in pairs if value.aval.dtype == result.aval.dtype]
    low, high = np.hstack([np.reshape(ends, (2, -1)) for ends in sources])
    return low.min(), high.max()


def _keeps_order(node: Node) -> bool:
    """Whether its entries are its operand's, in the same order, if they are as many."""
    if node.name == "convert_element_type":  # A cast to a lesser kind rounds.
        return np.can_cast(node.inputs[0].aval.dtype, node.out.aval.dtype, "same_kind")
    if node.name in ("reshape", "broadcast_in_dim"):  # Either may also transpose.
        axes = node.eqn.params.get("dimensions") or node.eqn.params.get("broadcast_dimensions", ())
        return list(axes) == sorted(axes)
    return node.name in _SAME


def _extremes(function: Callable[..., np.ndarray], operands: list[Interval]) -> Interval:
    places = [(*ends, *(np.clip(zero, *ends) for zero in _ZEROS)) for ends in operands]
    low, high = np.array(np.inf), np.array(-np.inf)
    for values in starmap(function, product(*places)):
        low, high = np.minimum(low, values), np.maximum(high, values)
    return Interval(low, high)
