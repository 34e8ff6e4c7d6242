"""Keep a definite matrix so, where the logarithm of its determinant is taken.

That is infinite all around the definite matrices, so no path of descent leaves them. But it is
finite again beyond, and often lower, so a long step could leap over the pole unnoticed.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import Graph, Node, Value
from jaxpareto._jaxpr.key import has_jaxs_rule
from jaxpareto._nonsmooth.kinks.find import consumers, only_carries
from jaxpareto._numerics.vectors import once_if


def log_determinants(graph: Graph) -> list[Value]:
    """The matrices."""
    return [node.inputs[0] for node in graph.nodes if _is_log_determinant(node)]


def _is_log_determinant(node: Node) -> bool:
    """Of JAX's functions with a rule, only `slogdet` and `det` take a matrix to numbers."""
    if node.name != "custom_jvp_call" or len(node.inputs) != 1 or not node.is_live:
        return False
    like = node.inputs[0].aval
    is_square = like.ndim >= 2 and like.shape[-1] == like.shape[-2]
    if not (is_square and node.out.aval.shape == like.shape[:-2] and has_jaxs_rule(node.eqn)):
        return False
    is_logged = any(user.name == "log" for user, _ in consumers(node.out, only_carries))
    return is_logged or len(node.outputs) == 2


def passes_pole(
    graph: Graph, matrices: list[Value], constants: Sequence[Array], start: Array, end: Array
) -> Array:
    """Whether one that is symmetric at both points is definite at the first alone."""

    def look(x: Array) -> tuple[Array, Array]:
        found = zip(*map(_kind, map(graph.values([*constants, x]), matrices)), strict=True)
        is_symmetric, is_definite = (jnp.concatenate(each) for each in found)
        return is_symmetric & is_definite, is_symmetric & ~is_definite

    is_outside = look(end)[1]
    return once_if(
        jnp.any(is_outside), lambda _: jnp.any(is_outside & look(start)[0]), jnp.array(False)
    )


def _kind(matrices: Array) -> tuple[Array, Array]:
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    skew, size = (jnp.max(jnp.abs(a), (1, 2)) for a in (matrices - matrices.conj().mT, matrices))
    is_definite = jnp.all(jnp.isfinite(jnp.linalg.cholesky(matrices)), axis=(1, 2))
    return skew <= np.finfo(matrices.dtype).eps ** (1 / 2) * size, is_definite
