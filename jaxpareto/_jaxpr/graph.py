"""A jaxpr as one flat graph, in which each value knows its source, its users and its tie to x."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jaxpareto._jaxpr.key import describe, fixed_rule, has_jaxs_rule, is_from_jax
from jaxpareto._jaxpr.library import hypot_places, interp_ends, is_special_function
from jaxpareto._jaxpr.lifting import bind, scan_counts
from jaxpareto._jaxpr.structure import KINKS, MOVES, Atom, is_ref, primitives, touches_ref

# Their derivative is zero wherever it exists, so nothing before them makes a kink.
FLAT = {"stop_gradient", "floor", "ceil", "round", "sign"}
CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
# A function that holds one of these keeps its rule, and is never run on made-up operands.
_NEEDS_RULE = {"while", "cond", "scan", "pure_callback", "io_callback", "ffi_call"}
MAY_KINK = {*KINKS, "sqrt", "sign", "shift_right_arithmetic", "lt", "le", "gt", "ge"}
# Points at which a rule is tried: usually, and if an operand has so many entries.
_TRIALS, _FEW_TRIALS, _LARGE = 24, 6, 10**4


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
    is_special: bool = False  # Part of a function of JAX's that is smooth, though made of pieces.

    @property
    def name(self) -> str:
        return self.eqn.primitive.name if self.eqn else "result"

    @property
    def out(self) -> Value:
        """Its main result: the values, where others are their indices or vectors."""
        return self.outputs[self.name == "eigh"]

    @property
    def is_live(self) -> bool:
        """Whether a result has a derivative through it."""
        return any(value.is_live for value in self.outputs) or touches_ref(self.eqn)

    def apply(self, *operands: object) -> list[Array]:
        return bind(self.eqn, operands)


Read = Callable[[Value], Any]


class Graph:
    """Calls are opened, and equal computations are one. `varying` marks the inputs made of x."""

    def __init__(
        self,
        closed: core.ClosedJaxpr | core.Jaxpr,
        varying: Sequence[bool],
        keeps_rules: bool = True,
    ) -> None:
        self._keeps_rules = keeps_rules
        self.nodes: list[Node] = []
        self._seen: dict[Hashable, Any] = {}
        self.inputs = [
            _value(var, None, varies, varies)
            for var, varies in zip(getattr(closed, "jaxpr", closed).invars, varying, strict=True)
        ]
        self.outputs = self._add(closed, self.inputs)
        for value in self.outputs:
            value.is_live = value.varies
            value.users.append(Node(None, self.outputs))
        for node in reversed(self.nodes):
            if node.is_live:
                for value in node.inputs:
                    value.is_live |= value.varies
                    value.users.append(node)

    def run(
        self, inputs: Sequence[object], replace: Callable[[Node, Read], list[Array] | None]
    ) -> list[Array]:
        """Evaluate it. `replace` gives a node's results, or None to leave it as written."""
        found = dict(zip(self.inputs, inputs, strict=True))

        def read(value: Value) -> Any:
            return found[value] if value.known is None else value.known

        for node in self.nodes:
            results = replace(node, read) or node.apply(*map(read, node.inputs))
            found.update(zip(node.outputs, results, strict=True))
        return list(map(read, self.outputs))

    def values(self, inputs: Sequence[object]) -> Read:
        """Evaluate it as written, to read any value."""
        reads: list[Read] = []
        self.run(inputs, lambda _, read: reads.append(read))
        return reads[0]

    def walk(self) -> Iterator[Node]:
        """Every node, those in scans too."""
        for node in self.nodes:
            yield node
            yield from node.body.walk() if node.body else ()

    def _add(
        self, closed: core.ClosedJaxpr | core.Jaxpr, inputs: list[Value],
        caller: core.JaxprEqn | None = None, is_special: bool = False,
    ) -> list[Value]:  # fmt: skip
        """Inside one of JAX's own functions, the `caller` is what the user wrote."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
        # While its own view of an array lives, JAX reuses it, even if the precision has changed.
        consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in consts]
        values = {v: Value(v.aval, known=c) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Atom) -> Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            key = atom.aval, describe(np.asarray(atom.val), [])
            return self._seen.setdefault(key, Value(atom.aval, known=atom.val))

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            depends = any(value.depends for value in operands)
            special = is_special or (depends and is_special_function(eqn))
            if eqn.primitive.name == "optimization_barrier":  # Each result is its own operand.
                pairs = zip(eqn.invars, eqn.outvars, operands, strict=True)
                results = [
                    self._node(eqn.replace(invars=[a], outvars=[b]), [value], eqn, special)[0]
                    for a, b, value in pairs
                ]
            elif depends and (body := self._opened(eqn, operands)) is not None:
                is_library = is_from_jax(getattr(body, "jaxpr", body).debug_info)
                results = self._add(
                    body, operands, caller or (eqn if is_library else None), special
                )
            else:
                results = self._node(eqn, operands, caller or eqn, special)
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _node(
        self, eqn: core.JaxprEqn, operands: list[Value], written: core.JaxprEqn, is_special: bool
    ) -> list[Value]:
        is_plain = not (eqn.effects or touches_ref(eqn) or list(core.jaxprs_in_params(eqn.params)))
        settings = describe(list(eqn.params.values()), []) if is_plain else object()
        key = eqn.primitive, eqn.ctx, settings, is_special, *operands
        if key in self._seen:
            return self._seen[key].outputs
        node = self._seen[key] = Node(eqn, operands, written=written, is_special=is_special)
        depends = any(value.depends for value in operands)
        varies = any(value.varies for value in operands) and node.name not in FLAT
        varies &= not only_passes_nan(node)
        node.outputs = [_value(var, node, depends, varies) for var in eqn.outvars]
        if node.name == "scan" and varies:
            node.body = _scan_body(eqn, [value.depends for value in operands])
            for inner in node.body.walk():
                inner.is_special |= is_special
        self.nodes.append(node)
        return node.outputs

    def _opened(
        self, eqn: core.JaxprEqn, operands: list[Value]
    ) -> core.ClosedJaxpr | core.Jaxpr | None:
        """The jaxpr that stands in for an equation, or None if that stays whole."""
        name = eqn.primitive.name
        if name in ("jit", "remat2", "closed_call"):
            body = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
            is_table = operands[0].varies and interp_ends(eqn) is not None
            return None if is_table or hypot_places(eqn) else body  # Their guards hide the kinks.
        if name == "clamp" and any(value.varies for value in operands):
            clip = jax.make_jaxpr(lambda low, x, high: jax.lax.min(jax.lax.max(x, low), high))
            return clip(*(value.aval for value in operands))
        if name == "dot_general" and any(v.depends and not v.varies for v in operands):
            return _as_sum_of_products(eqn)
        if name in CUSTOM and (not self._keeps_rules or _hides_kink(eqn, operands)):
            return eqn.params["call_jaxpr"]
        return None


def only_passes_nan(node: Node) -> bool:
    """where(isnan(z), z, constant), as in `heaviside`."""
    if node.name != "select_n" or len(node.inputs) != 3 or node.inputs[1].depends:
        return False
    test = node.inputs[0].node
    return test is not None and test.name == "ne" and test.inputs == [node.inputs[2]] * 2


def _value(var: Any, node: Node | None, depends: bool, varies: bool) -> Value:
    is_real = hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)
    depends, varies = depends or is_ref(var), (varies or is_ref(var)) and is_real
    return Value(var.aval, node, depends=depends, varies=varies)


def _as_sum_of_products(eqn: Any) -> core.ClosedJaxpr | None:
    """z @ sign(z) has its kinks in the products."""
    (left, right), batches = eqn.params["dimension_numbers"]
    a, b, out = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
    is_aligned = left == right and list(batches[0]) == list(batches[1]) == sorted(batches[0])
    is_whole = a.ndim == b.ndim == len(left) + out.ndim and a.dtype == b.dtype == out.dtype
    if not (is_aligned and is_whole):
        return None
    return jax.make_jaxpr(lambda a, b: jax.lax.reduce_sum(a * b, left))(a, b)


def is_bare_kink(eqn: core.JaxprEqn) -> bool:
    """Whether a custom call is made only of what a rectifier or a norm is."""
    allowed = {*KINKS, *MOVES, "jit", "convert_element_type", "sqrt", "mul", "reduce_sum"}
    return primitives(eqn.params["call_jaxpr"].jaxpr) <= allowed


def _hides_kink(eqn: core.JaxprEqn, operands: list[Value]) -> bool:
    """Whether a custom call may have a kink, and its rule can be done without."""
    inside = primitives(eqn.params["call_jaxpr"].jaxpr)
    if not inside & MAY_KINK or inside & {*_NEEDS_RULE, "stop_gradient"}:
        return False
    if has_jaxs_rule(eqn) and not is_bare_kink(eqn):  # JAX's other functions are smooth.
        return False
    try:
        return bool(fixed_rule(eqn)) or _rule_adds_nothing(eqn, operands, inside)
    except Exception:  # A rule is the user's code, and may refuse what it is given in any way.
        return False


def _rule_adds_nothing(eqn: core.JaxprEqn, operands: list[Value], inside: set[str]) -> bool:
    """Whether the rule gives the function's own gradient, at points of every size and sign."""
    rng = np.random.default_rng(0)
    count = _TRIALS if max(v.aval.size for v in operands) < _LARGE else _FEW_TRIALS
    # The first three are zero, and just above and below it.
    sizes = np.r_[0, 1e-30, 1e-30, np.geomspace(1e-3, 1e3, count - 3)]

    def made_up(like: Any) -> np.ndarray:
        return np.asarray(rng.uniform(1, 2, like.shape), like.dtype)

    def samples(like: jax.core.ShapedArray) -> np.ndarray:
        signs = rng.choice([-1, 1], (count, *like.shape))
        signs[1], signs[2] = 1, -1
        return np.array(
            [a * made_up(like) * b for a, b in zip(sizes, signs, strict=True)], like.dtype
        )

    fixed = {v: made_up(v.aval) if v.known is None else v.known for v in operands}
    moving = list(dict.fromkeys(value for value in operands if value.varies))
    real = [i for i, var in enumerate(eqn.outvars) if _value(var, None, True, True).varies]
    weights = [made_up(eqn.outvars[i].aval) for i in real]

    def total(*point: Array) -> Array:
        given = fixed | dict(zip(moving, point, strict=True))
        results = bind(eqn, [given[value] for value in operands])
        return jnp.sum(
            jnp.stack([jnp.vdot(results[i], w) for i, w in zip(real, weights, strict=True)])
        )

    # A rule has its own copies of what it closes over, so its value is the one to differentiate.
    both = jax.value_and_grad(total, range(len(moving)))
    traced = jax.make_jaxpr(both)(*(value.aval for value in moving))
    if primitives(traced.jaxpr) & _NEEDS_RULE:
        return False
    graph = Graph(traced, [True] * len(moving), keeps_rules=False)

    def gradients(*point: ArrayLike) -> list[Array]:
        run = partial(graph.run, replace=lambda *_: None)
        own = jax.grad(lambda point: run(point)[0])(point)
        return [jnp.concatenate([g.ravel() for g in each]) for each in (own, run(point)[1:])]

    with jax.ensure_compile_time_eval(), jax.debug_nans(False), jax.debug_infs(False):
        own, ruled = map(np.asarray, jax.vmap(gradients)(*(samples(v.aval) for v in moving)))
    known = np.isfinite(ruled)
    ruled = np.where(known, ruled, np.nan)
    slack = np.finfo(ruled.dtype).eps ** (1 / 2) * np.fmax.reduce(abs(ruled[3:]), axis=1)[:, None]
    agrees = (abs(own - ruled)[3:] <= slack) | ~known[3:]
    # At zero a kink may take any slope. A `where` that only fills a hole there needs the rule.
    at_zero = np.isclose(own[0], ruled[:3]).any(axis=0) | ~known[0]
    has_kink = bool(inside & ({*KINKS, "sqrt", "sign"} - {"abs"}))
    return bool(known[3:].any() and agrees.all() and (has_kink or at_zero.all()))


def _scan_body(eqn: core.JaxprEqn, varying: list[bool]) -> Graph:
    """A carried value depends on x if it does at the start, or after any turn."""
    first, end = scan_counts(eqn)
    while True:
        body = Graph(eqn.params["jaxpr"], varying)
        carried = [a or b.depends for a, b in zip(varying[first:end], body.outputs, strict=False)]
        if carried == varying[first:end]:
            return body
        varying = [*varying[:first], *carried, *varying[end:]]
