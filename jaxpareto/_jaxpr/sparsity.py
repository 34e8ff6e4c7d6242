"""Follow which variables each value depends on, and which meet in a nonlinear operation.

The rules never look at a float's value. An operation that has no rule ties all its results to all
its operands, so an entry can be found in excess but never missed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxpareto._jaxpr.graph import Graph, Node, Value
from jaxpareto._jaxpr.key import is_from_jax
from jaxpareto._jaxpr.moves import REARRANGING, destinations, sources
from jaxpareto._jaxpr.structure import primitives

_MOST_ENTRIES = 200  # For each variable. With more, the problem is not sparse.
_EXACT_IN_FLOAT32 = 2**24
_LINEAR = {
    "add",
    "add_any",
    "sub",
    "neg",
    "convert_element_type",
    "real",
    "imag",
    "complex",
    "conj",
}
_CURVED = {
    *("abs", "max", "min", "clamp", "sqrt", "rsqrt", "cbrt", "square", "integer_pow", "pow"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "rem", "atan2", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "lgamma", "digamma", "bessel_i0e", "bessel_i1e"),
}
_TESTS = {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "sign", "is_finite"}
_ENTRYWISE = (
    _LINEAR
    | _CURVED
    | _TESTS
    | {"mul", "div", "select_n", "jit", "broadcast_in_dim", "custom_jvp_call"}
)
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"}


class Entries(NamedTuple):
    """Truth values, as SciPy's sparse arrays."""

    jacobian: Any
    hessian: Any  # Of any weighted sum of the objectives and the constraints.


class _NotSparseError(Exception):
    """The entries are too many, or depend on indices that are not known."""


def detect(jaxpr: Any, constants: Sequence[Any], objectives: int) -> Entries | None:
    """For a function of (*constants, x) that gives the objectives and then the constraints.

    Only the constants that may be indices are needed. The others are None.
    """
    graph = Graph(jaxpr, [False] * len(constants) + [True])
    try:
        return _Detector(graph, constants).entries(objectives)
    except _NotSparseError:
        return None


def _marks(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array(
        (np.ones(np.size(rows), bool), (np.ravel(rows), np.ravel(columns))), shape
    )


def _places(value: Value) -> np.ndarray:
    return np.arange(value.aval.size).reshape(value.aval.shape)


class _Detector:
    def __init__(self, graph: Graph, constants: Sequence[Any]) -> None:
        self._graph, self._n = graph, graph.inputs[-1].aval.size
        self._known = dict(zip(graph.inputs, constants, strict=False))
        # For each value that varies: a row for each of its entries, and a column for each variable.
        self._ties = {graph.inputs[-1]: sparse.eye_array(self._n, dtype=bool, format="csr")}
        self._hessian = self._ties[graph.inputs[-1]]

    def entries(self, objectives: int) -> Entries:
        for node in self._graph.nodes:
            if any(value.is_live for value in node.outputs):
                self._ties.update(zip(node.outputs, self._follow(node), strict=True))
        rows = [self._none(0), *map(self._of, self._graph.outputs[objectives:])]
        return Entries(
            sparse.vstack(rows, "csr"), sparse.csr_array(self._hessian + self._hessian.T)
        )

    def _none(self, rows: int) -> Any:
        return sparse.csr_array((rows, self._n), dtype=bool)

    def _of(self, value: Value) -> Any:
        return self._ties[value] if value in self._ties else self._none(value.aval.size)

    def _times(self, left: Any, right: Any) -> Any:
        """The product, unless it would be too full to compute."""
        left, right = sparse.csr_array(left), sparse.csr_array(right)
        terms = np.diff(right.indptr)[left.indices].sum(dtype=float)
        if terms > _MOST_ENTRIES * max(self._n, left.shape[0], right.shape[0]):
            raise _NotSparseError
        return left @ right

    def _meet(self, left: Any, right: Any) -> None:
        """Entry by entry, each variable of `left` meets each of `right`."""
        if left.nnz and right.nnz:
            self._hessian = self._hessian + self._times(left.T, right)
            if self._hessian.nnz > _MOST_ENTRIES * self._n:
                raise _NotSparseError

    def _take(self, ties: Any, rows: np.ndarray) -> Any:
        rows = np.ravel(rows)
        return self._times(_marks(np.arange(len(rows)), rows, (len(rows), ties.shape[0])), ties)

    def _merge(self, value: Value, groups: Any, count: int) -> Any:
        """Unite the entries of `value` by their group, of `count`."""
        groups = np.broadcast_to(groups, value.aval.shape)
        return self._times(
            _marks(groups, _places(value), (count, value.aval.size)), self._of(value)
        )

    def _over(self, value: Value, kept: Sequence[int]) -> tuple[Any, np.ndarray]:
        """Unite along all axes but those `kept`, in their order. Also returns the rows' numbers."""
        shape = tuple(value.aval.shape[axis] for axis in kept)
        numbers = np.arange(math.prod(shape)).reshape(shape)
        others = [axis for axis in range(value.aval.ndim) if axis not in kept]
        groups = numbers.reshape(shape + (1,) * len(others)).transpose(np.argsort([*kept, *others]))
        return self._merge(value, groups, numbers.size), numbers

    def _value(self, value: Value) -> Any:
        """Of an index."""
        found = self._known.get(value, value.known)
        if value.depends or (found is None and value.node is None):
            raise _NotSparseError
        if found is None and value.node:
            operands = list(map(self._value, value.node.inputs))
            with jax.ensure_compile_time_eval():
                self._known.update(
                    zip(value.node.outputs, value.node.apply(*operands), strict=True)
                )
            return self._known[value]
        return found

    def _follow(self, node: Node) -> list[Any]:
        name, varying = node.name, [value for value in node.inputs if value.varies]
        if name in REARRANGING:
            return self._move(node)
        if name in _LINEAR | _CURVED | {"mul", "div", "select_n"} or _is_entrywise_call(node):
            return [self._entrywise(node)]
        if name in _REDUCTIONS:
            axes = [
                axis for axis in range(varying[0].aval.ndim) if axis not in node.eqn.params["axes"]
            ]
            ties = self._over(varying[0], axes)[0]
        elif name == "dot_general":
            return [self._product(node)]
        elif name in ("scatter", "scatter-add") and node.out.aval.size < _EXACT_IN_FLOAT32:
            places = destinations(node, self._value(node.inputs[1]))
            return [
                self._of(node.inputs[0])
                + self._merge(node.inputs[2], places, node.out.aval.size + 1)[1:]
            ]
        else:
            ties = sum((self._over(value, [])[0] for value in node.inputs), self._none(1))
            self._meet(ties, ties)
            return [self._take(ties, np.zeros(value.aval.size, int)) for value in node.outputs]
        if name != "reduce_sum":
            self._meet(ties, ties)
        return [ties]

    def _move(self, node: Node) -> list[Any]:
        moved = list(dict.fromkeys(v for v in node.inputs if v.aval.dtype == node.out.aval.dtype))
        starts = 1 + np.cumsum([0, *(value.aval.size for value in moved)])
        places = {
            value: start + _places(value) for value, start in zip(moved, starts, strict=False)
        }
        stacked = sparse.vstack([self._none(1), *map(self._of, moved)], "csr")
        return [self._take(stacked, rows) for rows in sources(node, places, self._value)]

    def _entrywise(self, node: Node) -> Any:
        def spread(value: Value) -> Any:
            if value.aval.shape == node.out.aval.shape:
                return self._of(value)
            return self._take(self._of(value), np.broadcast_to(_places(value), node.out.aval.shape))

        operands = list(map(spread, node.inputs))
        ties = sum(operands[1:], operands[0])
        if node.name in ("mul", "div"):
            self._meet(operands[0] if node.name == "mul" else ties, operands[1])
        elif node.name not in _LINEAR and (node.name != "select_n" or node.inputs[0].depends):
            self._meet(ties, ties)  # A kink gets curvature when it is rounded off.
        return ties

    def _product(self, node: Node) -> Any:
        summed, batches = node.eqn.params["dimension_numbers"]
        shape, found, along_sum = node.out.aval.shape, [], []
        for side, value in enumerate(node.inputs):
            own = [
                axis
                for axis in range(value.aval.ndim)
                if axis not in (*summed[side], *batches[side])
            ]
            ties, rows = self._over(value, [*batches[side], *own])
            # The result's axes are the batches, those of the left operand, and those of the right.
            at, absent = len(batches[side]) if side else rows.ndim, len(shape) - rows.ndim
            rows = rows.reshape(rows.shape[:at] + (1,) * absent + rows.shape[at:])
            found.append(self._take(ties, np.broadcast_to(rows, shape)))
            along_sum.append(self._over(value, [*batches[side], *summed[side]])[0])
        self._meet(*along_sum)
        return found[0] + found[1]


def _is_entrywise_call(node: Node) -> bool:
    """One of JAX's own. A user's derivative rule may read more than the function does."""
    body = node.eqn.params.get("call_jaxpr", node.eqn.params.get("jaxpr"))
    if node.name not in ("custom_jvp_call", "jit") or len(node.outputs) > 1:
        return False
    is_same_shape = all(value.aval.shape in ((), node.out.aval.shape) for value in node.inputs)
    return (
        is_same_shape
        and is_from_jax(body.jaxpr.debug_info)
        and primitives(body.jaxpr) <= _ENTRYWISE
    )
