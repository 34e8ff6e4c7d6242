"""Follow which variables each value depends on, and which meet in a nonlinear operation.

The rules never look at a float's value. Only linear operations and products need one: any other is
followed through its own derivative. Where that fails too, all its results are tied to all its
operands, so an entry can be found in excess but never missed.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from scipy import sparse

from jaxpareto._jaxpr.graph import Graph, Node, Value
from jaxpareto._jaxpr.lifting import scan_counts, scan_like
from jaxpareto._jaxpr.moves import REARRANGING, destinations, places_in, sources
from jaxpareto._jaxpr.structure import touches_ref

_MOST_ENTRIES = 200  # For each variable. With more, the problem is not sparse.
_EXACT_IN_FLOAT32 = 2**24
_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type"}
_LINEAR |= {"real", "imag", "complex", "conj"}
# The commonest of the rest are spared the tracing of their derivatives.
_ENTRYWISE = {*_LINEAR, "mul", "div", "select_n", "integer_pow", "abs", "max", "exp", "sin", "cos"}

Ties: TypeAlias = Any  # A sparse array of truth values: a row an entry, and a column a variable.


class Entries(NamedTuple):
    """Truth values, as SciPy's sparse arrays."""

    jacobian: Ties
    hessian: Ties  # Of any weighted sum of the objectives and the constraints.


class _NotSparseError(Exception):
    """The entries are too many."""


class _NoRuleError(Exception):
    """An operation cannot be followed, as when its indices are not known."""


def detect(
    jaxpr: core.Jaxpr, constants: Sequence[ArrayLike | None], objectives: int
) -> Entries | None:
    """For a function of (*constants, x) that gives the objectives and then the constraints.

    Only the constants that may be indices are needed. The others are None.
    """
    graph = Graph(jaxpr, [False] * len(constants) + [True])
    try:
        return _Detector(graph, constants).entries(objectives)
    except _NotSparseError:
        return None


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Ties:
    return sparse.csr_array(
        (np.ones(np.size(rows), bool), (np.ravel(rows), np.ravel(columns))), shape
    )


def _windows(
    length: int, count: int, size: int, stride: int, before: int, spacing: int, gaps: int
) -> Ties:
    """Along one axis, the entries that each of `count` windows covers. They lie `gaps` apart."""
    if size > _MOST_ENTRIES:
        raise _NoRuleError
    rows, steps = np.indices((count, size))
    columns, between = np.divmod(rows * stride + steps * spacing - before, gaps)
    kept = (between == 0) & (columns >= 0) & (columns < length)
    return _marks(rows[kept], columns[kept], (count, length))


class _Detector:
    def __init__(self, graph: Graph, constants: Sequence[ArrayLike | None]) -> None:
        self._graph, self._n = graph, graph.inputs[-1].aval.size
        self._known = dict(zip(graph.inputs, constants, strict=False))
        self._outer: dict[Value, Value] = {}  # What the inputs of the graphs inside stand for.
        self._ties = {graph.inputs[-1]: sparse.eye_array(self._n, dtype=bool, format="csr")}
        self._hessian = self._ties[graph.inputs[-1]]

    def entries(self, objectives: int) -> Entries:
        self._run(self._graph, False)
        rows = [self._none(0), *map(self._of, self._graph.outputs[objectives:])]
        return Entries(
            sparse.vstack(rows, "csr"), sparse.csr_array(self._hessian + self._hessian.T)
        )

    def _run(self, graph: Graph, is_linear: bool) -> list[Ties]:
        for node in graph.nodes:
            if node.is_live:
                try:
                    found = self._follow(node, is_linear)
                except _NoRuleError:
                    found = self._tie_all(node)
                self._ties.update(zip(node.outputs, found, strict=True))
        return list(map(self._of, graph.outputs))

    def _enter(
        self, closed: core.ClosedJaxpr, operands: list[Value], is_linear: bool
    ) -> list[Ties]:
        """Follow a jaxpr. Operands that have no ties are constants there."""
        graph = Graph(closed, [value.depends and value in self._ties for value in operands])
        self._outer.update(zip(graph.inputs, operands, strict=True))
        self._ties.update(zip(graph.inputs, map(self._of, operands), strict=True))
        return self._run(graph, is_linear)

    def _tied(self, like: Value, ties: Ties) -> Value:
        value = Value(like.aval, depends=True, varies=like.varies)
        self._ties[value] = ties
        return value

    def _none(self, rows: int) -> Ties:
        return sparse.csr_array((rows, self._n), dtype=bool)

    def _of(self, value: Value) -> Ties:
        return self._ties[value] if value in self._ties else self._none(value.aval.size)

    def _times(self, left: Ties, right: Ties) -> Ties:
        """The product, unless it would be too full to compute."""
        left, right = sparse.csr_array(left), sparse.csr_array(right)
        terms = np.diff(right.indptr)[left.indices].sum(dtype=float)
        if terms > _MOST_ENTRIES * max(self._n, left.shape[0], right.shape[0]):
            raise _NotSparseError
        return left @ right

    def _meet(self, left: Ties, right: Ties) -> None:
        """Entry by entry, each variable of `left` meets each of `right`."""
        if left.nnz and right.nnz:
            self._hessian = self._hessian + self._times(left.T, right)
            if self._hessian.nnz > _MOST_ENTRIES * self._n:
                raise _NotSparseError

    def _take(self, ties: Ties, rows: np.ndarray) -> Ties:
        rows = np.ravel(rows)
        return self._times(_marks(np.arange(len(rows)), rows, (len(rows), ties.shape[0])), ties)

    def _merge(self, value: Value, groups: np.ndarray, count: int) -> Ties:
        """Unite the entries of `value` by their group, of `count`."""
        groups = np.broadcast_to(groups, value.aval.shape)
        return self._times(
            _marks(groups, places_in(value), (count, value.aval.size)), self._of(value)
        )

    def _over(self, value: Value, kept: Sequence[int]) -> tuple[Ties, np.ndarray]:
        """Unite along all axes but those `kept`, in their order. Also returns the rows' numbers."""
        shape = tuple(value.aval.shape[axis] for axis in kept)
        numbers = np.arange(math.prod(shape)).reshape(shape)
        others = [axis for axis in range(value.aval.ndim) if axis not in kept]
        groups = numbers.reshape(shape + (1,) * len(others)).transpose(np.argsort([*kept, *others]))
        return self._merge(value, groups, numbers.size), numbers

    def _value(self, value: Value) -> Any:
        """Of an index."""
        if value in self._outer:
            return self._value(self._outer[value])
        found = self._known.get(value, value.known)
        if value.depends or (found is None and value.node is None):
            raise _NoRuleError
        if found is None and value.node:
            operands = list(map(self._value, value.node.inputs))
            with jax.ensure_compile_time_eval():
                self._known.update(
                    zip(value.node.outputs, value.node.apply(*operands), strict=True)
                )
            return self._known[value]
        return found

    def _follow(self, node: Node, is_linear: bool) -> list[Ties]:
        """`is_linear` says that the node is part of a derivative already."""
        name, given, first = node.name, node.eqn.params, node.inputs[0]
        if touches_ref(node.eqn):
            raise _NotSparseError
        if name in REARRANGING:
            return self._move(node)
        if name in _ENTRYWISE:
            return [self._entrywise(node)]
        if name == "reduce_sum":
            return [self._over(first, np.delete(range(first.aval.ndim), given["axes"]).tolist())[0]]
        if name == "dot_general":
            return [self._product(node)]
        if name == "scan":
            return self._scan(node, is_linear)
        if name == "cond":
            branches = [self._enter(body, node.inputs[1:], is_linear) for body in given["branches"]]
            return [sum(each[1:], each[0]) for each in zip(*branches, strict=True)]
        if name.startswith("scatter") and node.out.aval.size < _EXACT_IN_FLOAT32:
            places = destinations(node, self._value(node.inputs[1]))
            updates = self._merge(node.inputs[2], places, node.out.aval.size + 1)[1:]
            found, is_flat = [self._of(first) + updates], name[-3:] not in ("mul", "min", "max")
        elif name == "conv_general_dilated":
            found, is_flat = [self._convolution(node)], not all(v.depends for v in node.inputs)
        elif name.startswith("reduce_window_"):
            found, is_flat = [self._pool(node)], name == "reduce_window_sum"
        elif name.startswith("cum") or name == "sort":
            found, is_flat = self._along_axis(node), name == "cumsum"
        elif is_linear:
            raise _NoRuleError
        else:
            found, is_flat = self._by_derivative(node), False
        for ties in [] if is_flat else found:
            self._meet(ties, ties)
        return found

    def _tie_all(self, node: Node) -> list[Ties]:
        ties = sum((self._over(value, [])[0] for value in node.inputs), self._none(1))
        self._meet(ties, ties)
        return [self._take(ties, np.zeros(value.aval.size, int)) for value in node.outputs]

    def _by_derivative(self, node: Node) -> list[Ties]:
        """This also honours a custom rule, which may read more than its function does."""
        moving = list(dict.fromkeys(value for value in node.inputs if value.varies))
        results = [value for value in node.outputs if value.varies]

        def changes(operands: list[Array], tangents: list[Array]) -> list[Array]:
            given = dict(zip(node.inputs, operands, strict=True))

            def function(*arrays: Array) -> list[Array]:
                moved = given | dict(zip(moving, arrays, strict=True))
                found = node.apply(*map(moved.get, node.inputs))
                return [a for a, value in zip(found, node.outputs, strict=True) if value.varies]

            return jax.jvp(function, [given[value] for value in moving], tangents)[1]

        try:
            closed = jax.make_jaxpr(changes)(
                [v.aval for v in node.inputs], [v.aval for v in moving]
            )
        except Exception:  # It has no forward mode.
            raise _NoRuleError from None
        at = [Value(value.aval, depends=True) if value.depends else value for value in node.inputs]
        found = dict(zip(results, self._enter(closed, [*at, *moving], True), strict=True))
        return [found.get(value, self._none(value.aval.size)) for value in node.outputs]

    def _scan(self, node: Node, is_linear: bool) -> list[Ties]:
        (first, end), body = scan_counts(node.eqn), node.eqn.params["jaxpr"]
        assert node.body is not None
        inner, length = node.body.inputs, node.eqn.params["length"]
        if not any(value.depends for value in inner[first:end]):
            closed = jax.make_jaxpr(lambda *arrays: _all_turns_at_once(node, list(arrays)))
            return self._enter(closed(*(v.aval for v in node.inputs)), node.inputs, is_linear)
        # One turn stands for all: it reads every row, and carries all that any turn does.
        rows = [
            self._tied(like, self._over(value, range(1, value.aval.ndim))[0])
            if value.depends
            else like
            for value, like in zip(node.inputs[end:], inner[end:], strict=True)
        ]
        carried, before = list(map(self._of, node.inputs[first:end])), -1
        while before < (before := sum(ties.nnz for ties in carried)):
            carry = [self._tied(*pair) for pair in zip(inner[first:end], carried, strict=True)]
            found = self._enter(body, [*node.inputs[:first], *carry, *rows], is_linear)
            carried = [a + b for a, b in zip(carried, found, strict=False)]
        stacked = found[end - first :]
        return carried + [self._take(a, np.tile(np.arange(a.shape[0]), length)) for a in stacked]

    def _along_axis(self, node: Node) -> list[Ties]:
        axis = node.eqn.params.get("axis", node.eqn.params.get("dimension"))
        kept = np.delete(range(node.out.aval.ndim), axis).tolist()
        lines, numbers = zip(*(self._over(value, kept) for value in node.inputs), strict=True)
        rows = np.broadcast_to(np.expand_dims(numbers[0], axis), node.out.aval.shape)
        return [self._take(sum(lines[1:], lines[0]), rows)] * len(node.outputs)

    def _by_axes(self, marks: list[Ties], ties: Ties) -> Ties:
        """Apply one matrix to each axis."""
        count = math.prod(each.shape[0] for each in marks)
        if math.prod(each.nnz for each in marks) > _MOST_ENTRIES * max(self._n, count):
            raise _NotSparseError
        return self._times(reduce(lambda a, b: sparse.kron(a, b, "csr"), marks).astype(bool), ties)

    def _pool(self, node: Node) -> Ties:
        given, operand = node.eqn.params, node.inputs[0]
        marks = map(
            _windows, operand.aval.shape, node.out.aval.shape, given["window_dimensions"],
            given["window_strides"], [low for low, _ in given["padding"]],
            given["window_dilation"], given["base_dilation"],
        )  # fmt: skip
        return self._by_axes(list(marks), self._of(operand))

    def _convolution(self, node: Node) -> Ties:
        given, (signal, kernel) = node.eqn.params, node.inputs
        if given["batch_group_count"] > 1:
            raise _NoRuleError
        orders = given["dimension_numbers"]  # Each lists the batch, the features, and then space.
        a, b, out = (
            np.take(v.aval.shape, o)
            for v, o in zip((signal, kernel, node.out), orders, strict=True)
        )
        groups = given["feature_group_count"]
        features = np.equal.outer(np.arange(out[1]) * groups // out[1], np.arange(a[1]) // b[1])
        space = map(
            _windows, a[2:], out[2:], b[2:], given["window_strides"],
            [low for low, _ in given["padding"]], given["rhs_dilation"], given["lhs_dilation"],
        )  # fmt: skip
        marks = [sparse.eye_array(a[0], dtype=bool), sparse.csr_array(features), *space]
        ties = self._by_axes(marks, self._over(signal, orders[0])[0])
        places = np.arange(ties.shape[0]).reshape(out).transpose(np.argsort(orders[2]))
        filters = np.indices(node.out.aval.shape)[orders[2][1]]
        return self._take(ties, places) + self._take(self._over(kernel, orders[1][:1])[0], filters)

    def _move(self, node: Node) -> list[Ties]:
        moved = list(dict.fromkeys(v for v in node.inputs if v.aval.dtype == node.out.aval.dtype))
        starts = 1 + np.cumsum([0, *(value.aval.size for value in moved)])
        places = {
            value: start + places_in(value) for value, start in zip(moved, starts, strict=False)
        }
        stacked = sparse.vstack([self._none(1), *map(self._of, moved)], "csr")
        return [self._take(stacked, rows) for rows in sources(node, places, self._value)]

    def _entrywise(self, node: Node) -> Ties:
        def spread(value: Value) -> Ties:
            if value.aval.shape == node.out.aval.shape:
                return self._of(value)
            return self._take(
                self._of(value), np.broadcast_to(places_in(value), node.out.aval.shape)
            )

        operands = list(map(spread, node.inputs))
        ties = sum(operands[1:], operands[0])
        # A kink gets curvature when it is rounded off, also one that is spelled with a test.
        is_switched = any(value.depends and not value.varies for value in node.inputs)
        if node.name in ("mul", "div") and not is_switched:
            self._meet(operands[0] if node.name == "mul" else ties, operands[1])
        elif node.name not in _LINEAR and (node.name != "select_n" or is_switched):
            self._meet(ties, ties)
        return ties

    def _product(self, node: Node) -> Ties:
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


def _all_turns_at_once(node: Node, operands: list[Array]) -> list[Array]:
    """A scan whose carry is free of x, as a `vmap` over its turns."""
    (first, end), body = scan_counts(node.eqn), core.jaxpr_as_fun(node.eqn.params["jaxpr"])
    last: list[Array] = []
    carries: list[Array] = []
    if end > first:
        pairs = zip(operands, node.inputs, strict=True)
        blank: list[Any] = [np.zeros(a.shape, a.dtype) if v.depends else a for a, v in pairs]
        last, carries = scan_like(node.eqn, blank, lambda a, _: (body(*a), a[first:end]))
    turns = jax.vmap(
        lambda *rows: body(*operands[:first], *rows), axis_size=node.eqn.params["length"]
    )
    return [*last[: end - first], *turns(*carries, *operands[end:])[end - first :]]
