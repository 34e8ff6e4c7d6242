"""A jaxpr as one flat graph, in which each value knows its source, its users and its tie to x."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpareto._jaxpr.key import describe, is_from_jax
from jaxpareto._jaxpr.lifting import bind, scan_counts
from jaxpareto._jaxpr.structure import KINKS, primitives

# Their derivative is zero wherever it exists, so nothing before them makes a kink.
FLAT = {"stop_gradient", "floor", "ceil", "round", "sign"}
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
# A body that holds one of these may need its rule. Any other can be differentiated as it stands.
_NEEDS_RULE = {"while", "cond", "scan", "pure_callback", "io_callback", "ffi_call", *FLAT}
_RECTIFIERS = "relu", "relu6"  # JAX's other functions with rules of their own are smooth.
_MAY_KINK = {*KINKS, "sqrt", "select_n"}


@dataclass(eq=False)
class Value:
    aval: Any
    node: "Node | None" = None
    known: Any = None  # A literal's or a captured array's value.
    depends: bool = False  # On x, in any way.
    varies: bool = False  # With x, so that it has a derivative.
    is_live: bool = False  # Whether a result has a derivative by it.
    users: list["Node"] = field(default_factory=list)

    @property
    def source(self) -> str | None:
        return self.node.name if self.node else None

    def equals(self, number: float) -> bool:
        return self.known is not None and np.ndim(self.known) == 0 and bool(self.known == number)


@dataclass(eq=False)
class Node:
    eqn: Any  # None for the node that uses the graph's results.
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)
    body: "Graph | None" = None  # Of a scan.
    written: Any = None  # The equation that stands for it in the user's code.

    @property
    def name(self) -> str:
        return self.eqn.primitive.name if self.eqn else "result"

    @property
    def out(self) -> Value:
        return self.outputs[0]

    def apply(self, *operands: Any) -> list[Array]:
        return bind(self.eqn, operands)


Read = Callable[[Value], Any]


class Graph:
    """Calls are opened, and equal computations are one. `varying` marks the inputs made of x."""

    def __init__(self, closed: Any, varying: Sequence[bool]) -> None:
        self.nodes: list[Node] = []
        self._seen: dict[Hashable, Any] = {}
        self.inputs = [
            Value(var.aval, depends=varies, varies=varies and _is_real(var.aval))
            for var, varies in zip(getattr(closed, "jaxpr", closed).invars, varying, strict=True)
        ]
        self.outputs = self._add(closed, self.inputs)
        for value in self.outputs:
            value.is_live = value.varies
            value.users.append(Node(None, self.outputs))
        for node in reversed(self.nodes):
            if any(value.is_live for value in node.outputs):
                for value in node.inputs:
                    value.is_live |= value.varies
                    value.users.append(node)

    def run(
        self, inputs: Sequence[Any], replace: Callable[[Node, Read], list[Array] | None]
    ) -> list[Array]:
        """Evaluate it. `replace` gives a node's results, or None to leave it as written."""
        found = dict(zip(self.inputs, inputs, strict=True))

        def read(value: Value) -> Any:
            return found[value] if value.known is None else value.known

        for node in self.nodes:
            results = replace(node, read) or node.apply(*map(read, node.inputs))
            found.update(zip(node.outputs, results, strict=True))
        return list(map(read, self.outputs))

    def walk(self) -> Iterator[Node]:
        """Every node, those in scans too."""
        for node in self.nodes:
            yield node
            yield from node.body.walk() if node.body else ()

    def _add(self, closed: Any, inputs: list[Value], caller: Any = None) -> list[Value]:
        """Inside one of JAX's own functions, the `caller` is what the user wrote."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
        values = {v: Value(v.aval, known=c) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            key = atom.aval, describe(np.asarray(atom.val), [])
            return self._seen.setdefault(key, Value(atom.aval, known=atom.val))

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            body = _opened(eqn) if any(value.depends for value in operands) else None
            if body is None:
                results = self._node(eqn, operands, caller or eqn)
            else:
                is_library = is_from_jax(getattr(body, "jaxpr", body).debug_info)
                results = self._add(body, operands, caller or (eqn if is_library else None))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _node(self, eqn: core.JaxprEqn, operands: list[Value], written: Any) -> list[Value]:
        is_plain = not (eqn.effects or list(core.jaxprs_in_params(eqn.params)))
        settings = describe(list(eqn.params.values()), []) if is_plain else object()
        key = eqn.primitive, eqn.ctx, settings, *operands
        if key in self._seen:
            return self._seen[key].outputs
        node = self._seen[key] = Node(eqn, operands, written=written)
        depends = any(value.depends for value in operands)
        varies = any(value.varies for value in operands) and node.name not in FLAT
        node.outputs = [
            Value(var.aval, node, depends=depends, varies=varies and _is_real(var.aval))
            for var in eqn.outvars
        ]
        if node.name == "scan" and varies:
            node.body = _scan_body(eqn, [value.depends for value in operands])
        self.nodes.append(node)
        return node.outputs


def may_have_kinks(jaxpr: core.Jaxpr) -> bool:
    return bool(primitives(jaxpr) & {*_MAY_KINK, "pow", "cbrt", "lt", "le", "gt", "ge"})


def _is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _opened(eqn: core.JaxprEqn) -> Any:
    """The body that stands in for a call, or None if the call stays whole."""
    name = eqn.primitive.name
    if name in ("jit", "remat2", "closed_call"):
        is_kept = eqn.params.get("name") == "hypot"  # A norm, with guards against overflow inside.
        return None if is_kept else eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
    if name not in _CUSTOM:
        return None
    body = eqn.params["call_jaxpr"]
    function, inside = body.jaxpr.debug_info, primitives(body.jaxpr)
    if is_from_jax(function) and function.func_name not in (*_RECTIFIERS, "norm", "absolute"):
        return None
    return body if inside & _MAY_KINK and not inside & _NEEDS_RULE else None


def _scan_body(eqn: core.JaxprEqn, varying: list[bool]) -> Graph:
    """A carried value depends on x if it does at the start, or after any turn."""
    first, end = scan_counts(eqn)
    while True:
        body = Graph(eqn.params["jaxpr"], varying)
        carried = [a or b.depends for a, b in zip(varying[first:end], body.outputs, strict=False)]
        if carried == varying[first:end]:
            return body
        varying = [*varying[:first], *carried, *varying[end:]]
