"""Cusps on single variables, as in |x|^0.5. The slope there is infinite, so each can hold x."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpareto._jaxpr.graph import Graph, Node
from jaxpareto._nonsmooth.kinks import affine
from jaxpareto._nonsmooth.kinks.find import consumers, only_carries


class Places(NamedTuple):
    """One entry for each cusp."""

    variable: Array
    place: Array  # NaN if the exponent, which may be an argument, is too large to make a cusp.
    slope: Array  # Of the cusp's argument.


class Cusps:
    def __init__(self, graph: Graph) -> None:
        self._graph, x = graph, {graph.inputs[-1]}
        self.powers: dict[Node, list[Node]] = {}
        # An odd root's slope has one sign on both sides, and could pass for a cusp's.
        for node in [] if any(node.name == "cbrt" for node in graph.nodes) else graph.nodes:
            if (
                node.name == "abs"
                and node.out.is_live
                and not jnp.iscomplexobj(node.inputs[0].aval)
            ):
                users = list(consumers(node.out, only_carries))
                are_roots = all(is_root(user) and base is user.inputs[0] for user, base in users)
                if are_roots and affine.roots(node.inputs, affine.is_entrywise) == x:
                    self.powers[node] = [user for user, _ in users]

    def __bool__(self) -> bool:
        return bool(self.powers)

    def places(self, arrays: Sequence[Array]) -> Places:
        """`arrays` are the program's, x last."""
        values, found = self._graph.values(arrays), []
        for node, powers in self.powers.items():
            variable, place, slope = affine.zeros_of(
                lambda read, node=node: read(node.inputs[0]).ravel(),  # type: ignore[misc]
                self._graph.inputs[-1], values,
            )  # fmt: skip
            for exponent in (values(power.inputs[1]) for power in powers if power.name == "pow"):
                place = jnp.where(jnp.all((exponent > 0) & (exponent < 1)), place, jnp.nan)
            found.append((variable, place, slope))
        return Places._make(map(jnp.concatenate, zip(*found, strict=True)))


def is_root(node: Node) -> bool:
    if node.name != "pow":
        return node.name == "sqrt"
    exponent = node.inputs[1]
    return not exponent.depends and (exponent.known is None or exponent.equals(1 / 2))
