"""Find the roundings that hide a variable's effect from the derivatives.

A floor that picks the cell of an interpolated table hides nothing, since the function is continuous
where the floor turns. So walk from an answer to where each rounding turns, and look for a jump.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpareto._jaxpr.graph import Graph, Node, Read
from jaxpareto._jaxpr.lifting import scan_like
from jaxpareto._jaxpr.program import Program
from jaxpareto._jaxpr.structure import equations
from jaxpareto._problem.problem import Problem

STEPS = {"round", "floor", "ceil"}
_MARGIN = 16  # A jump is this much more than a kink or rounding error could explain.
_REACHES = 1, 30, 1000  # How far to look for a turn, in sizes of x.
_SHORT = 0.99  # Of the way to the bounds, where a table may end.
_MOST_TRIED = 8  # An unrolled loop has the same rounding many times over, so a few stand for all.

# From x to the functions' values, and the results of one rounding.
_Look = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _rounds(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "convert_element_type":
        return eqn.primitive.name in STEPS
    is_real = jnp.issubdtype(getattr(eqn.invars[0].aval, "dtype", bool), jnp.floating)
    return is_real and jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)


def is_step(node: Node) -> bool:
    return _rounds(node.eqn) and node.inputs[0].varies and not node.is_special


def hiding_steps(problem: Problem, answers: Sequence[np.ndarray]) -> dict[Node, bool]:
    """For each rounding, whether the functions jump with it. Empty if they do with none."""
    nodes, evaluate = _steps_of(problem.program)
    if not nodes or evaluate is None:
        return {}
    constants, limits = jax.device_put(problem.constants), problem.bounds or (-np.inf, np.inf)
    low, high = map(np.asarray, limits)

    def look(index: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, steps = evaluate(*constants, np.clip(x, low, high).astype(problem.start.dtype))
        return np.asarray(values), np.asarray(steps[index])

    def hides(index: int) -> bool:
        rng = np.random.default_rng(0)
        for number, x in enumerate(answers):
            way = np.maximum(np.abs(x), 1) * rng.uniform(1, 2, len(x)) * (-1) ** number
            for side in (way, -way):
                ends = [x + _SHORT * (np.clip(x + far * side, low, high) - x) for far in _REACHES]
                if _jumps_between(partial(look, index), x, ends):
                    return True
        return False

    tried = np.unique(np.linspace(0, len(nodes) - 1, _MOST_TRIED).round().astype(int))
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        found = {node: index in tried and hides(index) for index, node in enumerate(nodes)}
    return found if any(found.values()) else {}


def _jumps_between(look: _Look, x: np.ndarray, ends: list[np.ndarray]) -> bool:
    """At the first turn of the rounding, on the way to the nearest of `ends` that has one."""
    first, step = look(x)
    end = next((end for end in ends if np.any(look(end)[1] != step)), None)
    if end is None:
        return False
    eps, start, width = float(np.finfo(first.dtype).eps), 0.0, 1.0

    def at(share: float) -> tuple[np.ndarray, np.ndarray]:
        return look(x + share * (end - x))

    while (width := width / 2) > eps:
        start += width * np.array_equal(at(start + width)[1], step)
        if width > eps ** (2 / 5):
            continue
        f, steps = zip(*(at(start + i * width) for i in range(-1, 3)), strict=True)
        if np.array_equal(*steps[:2]) and np.array_equal(*steps[2:]):
            before, across, after = np.diff(f, axis=0)
            # Across a mere kink, the change lies between those on its two sides.
            doubt = abs(after - before) + _MARGIN * eps * np.fmax(abs(first), abs(f[1]))
            slack = _MARGIN * doubt + (abs(before) + abs(after)) / 4
            return bool(np.any(abs(across - (before + after) / 2) > slack))
    return False


@lru_cache(8)
def _steps_of(
    program: Program,
) -> tuple[list[Node], Callable[..., tuple[Array, list[Array]]] | None]:
    """The roundings, and a function that gives all values and the roundings' results."""
    if not any(map(_rounds, equations(program.jaxpr))):
        return [], None
    graph = Graph(program.jaxpr, program.is_x)

    def evaluate(*arrays: Array) -> tuple[Array, list[Array]]:
        outputs, steps = _run(graph, arrays)
        return jnp.concatenate([jnp.ravel(output) for output in outputs]), steps

    return list(filter(is_step, graph.walk())), jax.jit(evaluate)


def _run(graph: Graph, inputs: Sequence[Array], _: None = None) -> tuple[list[Array], list[Array]]:
    steps: list[Array] = []

    def note(node: Node, read: Read) -> list[Array] | None:
        results = None
        if is_step(node):
            results = node.apply(*map(read, node.inputs))
            steps.extend(results)
        elif node.body:
            results, inner = scan_like(
                node.eqn, list(map(read, node.inputs)), partial(_run, node.body)
            )
            steps.extend(inner)
        return results

    return graph.run(inputs, note), steps
