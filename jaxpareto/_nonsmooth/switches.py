"""Comparisons that no kink treats. Exactly on one, JAX's derivative is one side's, or neither's.

where(x > 0, x log x, 0) has the slope 0 at zero, where the true one is infinite, and so has
sign(x) log(1 + |x|), where it is 1.
"""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax import Array

from jaxpareto._jaxpr.graph import Graph, Node, Value
from jaxpareto._nonsmooth.kinks.cusps import is_root
from jaxpareto._nonsmooth.kinks.find import consumers, feeds, only_carries
from jaxpareto._nonsmooth.kinks.jumps import COMPARISONS, felt_jumps


class Switches:
    def __init__(self, graph: Graph, sites: Collection[Node]) -> None:
        felt = {node for node in felt_jumps(graph, sites) if node.name in (*COMPARISONS, "sign")}
        self._graph = graph
        self._nodes = [n for n in graph.nodes if n in felt or (n not in sites and _meets_root(n))]
        self.guards = list(filter(_guards_logarithm, self._nodes))

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def _ties(self, nodes: list[Node], constants: Sequence[Array], x: Array) -> Array:
        read = self._graph.values([*constants, x])
        pairs = ([*map(read, node.inputs), 0][:2] for node in nodes)
        return jnp.concatenate([jnp.ravel(left == right) for left, right in pairs])

    def is_on_one(self, constants: Sequence[Array], x: Array) -> Array:
        return jnp.any(self._ties(self._nodes, constants, x))

    def lands_on_guard(self, constants: Sequence[Array], start: Array, end: Array) -> Array:
        """Such a step is refused, as one onto the logarithm's own pole would be."""
        before, after = (self._ties(self.guards, constants, x) for x in (start, end))
        return jnp.any(after & ~before)


def _guards_logarithm(test: Node) -> bool:
    """Whether it chooses the argument of one, or a product with one."""
    for choice, _ in consumers(test.out, only_carries):
        if choice.name == "select_n" and (
            feeds(choice.out, "log") or any(map(_has_logarithm, choice.inputs[1:]))
        ):
            return True
    return False


def _has_logarithm(value: Value) -> bool:
    if value.node is None or not value.varies or value.source not in ("mul", "neg", "div", "log"):
        return False
    return value.source == "log" or any(map(_has_logarithm, value.node.inputs))


def _meets_root(node: Node) -> bool:
    """As in sqrt(relu(x))."""
    is_kink = node.name in ("max", "min") and node.is_live and not node.is_special
    return is_kink and any(is_root(user) for user, _ in consumers(node.out, only_carries))
