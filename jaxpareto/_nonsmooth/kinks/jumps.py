"""Name the operations that are not smooth, and cannot be treated, where a solve got stuck."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxpareto._jaxpr.graph import FLAT, Graph, Node, Read
from jaxpareto._jaxpr.structure import KINKS, equations
from jaxpareto._nonsmooth.kinks.find import find_sites, is_special_function
from jaxpareto._nonsmooth.kinks.spelled import COMPARISONS
from jaxpareto._problem.functions import Objectives, constraint_values
from jaxpareto._problem.problem import Problem

_MOST_POINTS, _MOST_NAMED = 4, 3  # Each point costs a few evaluations, and a warning must be short.
_NEARBY = 1e-3  # A jump within this share of the size of x is what stopped it.
_JUMPS = {*FLAT, *COMPARISONS, "eq", "ne", "argmax", "argmin"} - {"stop_gradient"}
_KINKS = {*KINKS, "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "rem"}
_KINKS |= {"svd", "eigh", "eig"}  # Their sorted values have kinks where two are equal.
_SPELLING = dict.fromkeys([*COMPARISONS, "eq", "ne"], "a comparison (for where or cond)")
_SPELLING |= {
    "convert_element_type": "a cast to integers",
    "reduce_max": "max",
    "reduce_min": "min",
}


def name_jumps(
    problem: Problem, objectives: Any, args: Any, eq: Any, ineq: Any, stuck: Sequence[Any]
) -> list[str]:
    """Sentences for a warning. The functions are traced anew, as their lines may have moved."""

    def evaluate(flat: Any) -> list[Any]:
        x = problem.layout.unflatten(flat)
        constraints = constraint_values(eq, "eq", x, args) + constraint_values(
            ineq, "ineq", x, args
        )
        return Objectives(objectives).values(x, args) + constraints

    try:
        graph = Graph(jax.make_jaxpr(evaluate)(problem.start), [True])
    except TypeError:  # `args` as given are of no use to the functions, as a pandas table may be.
        graph = Graph(problem.program.jaxpr, [False] * len(problem.constants) + [True])
    constants = problem.constants if len(graph.inputs) > 1 else []
    treated = set().union(*find_sites(graph)) if problem.treats_kinks else set()
    rows = [stuck[i] for i in np.unique(np.linspace(0, len(stuck) - 1, _MOST_POINTS).astype(int))]
    if near := [
        (n.name, n.written) for x in rows for n in _jumps_near(graph, problem, constants, x)
    ]:
        return [f"A solve got stuck where a function jumps or turns, at {_listed(near)}."]
    if untreated := list(_untreated(graph, treated)):
        return [
            f"This is not smooth and cannot be treated, which may be why: {_listed(untreated)}."
        ]
    return []


def _is_discrete(node: Node) -> bool:
    is_cast = node.name == "convert_element_type" and not node.out.varies
    has_jumps = node.name in _JUMPS or is_cast
    return has_jumps and any(v.varies for v in node.inputs) and not is_special_function(node)


def _jumps_near(graph: Graph, problem: Problem, constants: list[Any], x: Any) -> list[Node]:
    """The discrete operations whose results differ on the two sides of x."""
    nodes = list(filter(_is_discrete, graph.nodes))
    if not nodes:
        return []
    wanted = [node.out for node in nodes]

    def results(x: Any) -> list[Any]:
        reads: list[Read] = []
        graph.run([*constants, x], lambda _, read: reads.append(read))
        return [reads[0](value) for value in wanted]

    x = np.asarray(x, problem.start.dtype)
    size = np.abs(x) + _NEARBY * (np.abs(x).max() or 1)
    move = _NEARBY * size * np.random.default_rng(0).choice([-1, -1 / 2, 1 / 2, 1], len(x))
    sides = [np.clip(x + s * move, *(problem.bounds or (-np.inf, np.inf))) for s in (1, -1)]
    ahead, behind = (results(jnp.asarray(side, x.dtype)) for side in sides)
    return [n for n, a, b in zip(nodes, ahead, behind, strict=True) if not np.array_equal(a, b)]


def _untreated(graph: Graph, treated: Any) -> Iterator[tuple[str, core.JaxprEqn]]:
    for node in graph.walk():
        if not any(value.is_live for value in node.outputs) or is_special_function(node):
            continue
        if node.name in _KINKS and node not in treated:
            yield node.name, node.written
        elif node.name in ("cond", "while", "scan"):
            bodies = core.jaxprs_in_params(node.eqn.params)
            wanted = _JUMPS if node.body else _JUMPS | _KINKS
            yield from (
                (e.primitive.name, e)
                for body in bodies
                for e in equations(body)
                if e.primitive.name in wanted and _is_real(e)
            )


def _is_real(eqn: core.JaxprEqn) -> bool:
    """A loop's own counter is compared too."""
    return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _listed(found: list[tuple[str, Any]]) -> str:
    names = {
        f"{_SPELLING.get(name, name)} in {source_info_util.summarize(eqn.source_info)}": None
        for name, eqn in found
    }
    return "; ".join(list(names)[:_MOST_NAMED])
