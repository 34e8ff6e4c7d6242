"""Find the operations that are not smooth and cannot be treated, and name them in a warning."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import filterfalse

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxpareto._jaxpr.graph import CUSTOM, Graph, Node, Value, is_bare_kink
from jaxpareto._jaxpr.key import OPAQUE
from jaxpareto._jaxpr.library import is_special_function
from jaxpareto._jaxpr.structure import touches_ref
from jaxpareto._nonsmooth.kinks.cusps import Cusps, is_root
from jaxpareto._nonsmooth.kinks.find import consumers, find_sites, only_carries
from jaxpareto._nonsmooth.kinks.norms import is_positive, squared
from jaxpareto._nonsmooth.kinks.spelled import as_test
from jaxpareto._nonsmooth.kinks.steps import STEPS, hiding_steps, is_step
from jaxpareto._numerics.arrays import Values
from jaxpareto._numerics.precision import ROUNDING
from jaxpareto._problem.args import retraced
from jaxpareto._problem.functions import Objectives, constraint_values
from jaxpareto._problem.problem import Problem

_NEARBY = 1e-3  # A jump within this share of the size of x is what stopped it.
_PAST_BOUND = 4  # A move of this many times the room to a bound shows a zero that lies on it.
_NEARLY_SQUARE = 0.1  # Terms of third order may add this share to a difference of second order.
_MOST_LISTED = 3  # Places in a warning, which must be short.
COMPARISONS = {"gt", "ge", "lt", "le", "lt_to", "le_to"}
_TESTS = {*COMPARISONS, "eq", "ne"}
_JUMPS = {*STEPS, *COMPARISONS, "sign", "argmax", "argmin"}
_KINKS = {"sort", "top_k", "cummax", "cummin", "rem", "scatter-max", "scatter-min"}
# A matrix's sorted values have kinks where two are equal.
_KINKS |= {"reduce_window_max", "reduce_window_min", "svd", "eigh", "eig"}
_ALWAYS_TREATED = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}  # Outside loops.
_SPELLING = dict.fromkeys(_TESTS, "a comparison (for where or cond)")
_SPELLING |= {"convert_element_type": "a cast to integers", "shift_right_arithmetic": "signbit"}
_SPELLING |= {"reduce_max": "max", "reduce_min": "min"}

_Place = tuple[str, core.JaxprEqn]


def is_smooth_but_for_kinks(graph: Graph, limits: int = 0) -> bool:
    """False if x may meet a jump, or a kink or cusp that is not treated. It reads no numbers.

    A comparison does not count, as most join pieces that meet, like those of Huber's loss.
    """
    sites, held = find_sites(graph, limits).sites, Cusps(graph).powers
    for node in graph.walk():
        is_free = node.name == "abs" and node not in held and not node.is_special
        if is_free and any(is_root(user) for user, _ in consumers(node.out, only_carries)):
            return False
        if node.name == OPAQUE and node.is_live:
            return False
    jumps = [node for node in felt_jumps(graph, sites) if node.name not in _TESTS]
    return not jumps and not any(_untreated(graph, sites))


def name_jumps(
    problem: Problem, objectives: object, args: tuple[object, ...], eq: object, ineq: object,
    stuck: Sequence[np.ndarray] | None, answers: Sequence[np.ndarray],
) -> list[str]:  # fmt: skip
    """Sentences on why solves may have failed at `stuck`, and on roundings that `answers` ignore.

    `stuck` is None if nothing failed.
    """
    hiding = hiding_steps(problem, answers)
    if stuck is None and not hiding:
        return []

    def evaluate(flat: jax.Array, args: tuple[object, ...]) -> list[jax.Array]:
        x = problem.layout.unflatten(flat)
        kinds = constraint_values(eq, "eq", x, args), constraint_values(ineq, "ineq", x, args)
        return [*Objectives(objectives).values(x, args), *kinds[0], *kinds[1]]

    # The functions are traced anew, as their lines may have moved since they were compiled.
    graph = Graph(retraced(evaluate, args, problem.start), [True])
    sentences = [] if stuck is None else _causes(graph, problem, stuck)
    if hiding:
        fresh = list(filter(is_step, graph.walk()))
        if [node.name for node in fresh] != [node.name for node in hiding]:
            fresh = list(hiding)
        places = [
            (n.name, n.written) for n, hides in zip(fresh, hiding.values(), strict=True) if hides
        ]
        sentences.append(
            f"A variable is rounded, by {_listed(places)}. Derivatives cannot see its effect "
            "through that, so a point marked converged is only the best on its own step. Leave "
            "the rounding out, and declare the variable with integrality= or choices=."
        )
    return sentences


def _causes(graph: Graph, problem: Problem, stuck: Sequence[np.ndarray]) -> list[str]:
    sites = find_sites(graph, problem.inequality_arrays).sites if problem.treats_kinks else {}
    if unsure := [node for node in graph.nodes if node in sites and sites[node].jumps]:
        read = graph.values([jnp.asarray(problem.start)])
        broken = {node for node in unsure if (test := sites[node].jumps) and test(read)}
        sites = {node: site for node, site in sites.items() if node not in broken}
    jumps = felt_jumps(graph, sites)
    roots = [n for n in graph.nodes if n.name in ("sqrt", "cbrt", "pow") and n.is_live]
    rough = {*jumps, *filterfalse(_is_smooth_root, roots)} - {*sites}
    suspects = [node for node in graph.nodes if node in rough and not node.is_special]
    if near := [(n.name, n.written) for x in stuck for n in _near(graph, suspects, problem, x)]:
        return [f"A solve got stuck where a function jumps or turns, at {_listed(near)}."]
    untreated = list(_untreated(graph, sites, problem.treats_kinks))
    # A comparison far from where the solve ended may well join two smooth pieces.
    untreated += [(n.name, n.written) for n in jumps if n.name not in _TESTS]
    if untreated:
        return [
            f"This is not smooth and cannot be treated, which may be why solves failed: "
            f"{_listed(untreated)}."
        ]
    return []


def _is_smooth_root(root: Node) -> bool:
    """Whether it never reaches zero, or is only squared again."""
    is_undone = root.name == "sqrt" and all(map(squared, root.out.users))
    return is_undone or is_positive(root.inputs[0])


def felt_jumps(graph: Graph, sites: Collection[Node]) -> list[Node]:
    """The discrete functions of x that reach a result, other than through a treated kink."""
    felt: set[Value] = set(graph.outputs)
    found = []
    for node in reversed(graph.nodes):
        if felt.isdisjoint(node.outputs) and not touches_ref(node.eqn):
            continue
        is_discrete = node.name in (*_JUMPS, "eq", "ne") and any(v.varies for v in node.inputs)
        if (is_discrete or is_step(node) or as_test(node)) and not node.is_special:
            found.append(node)
        if node.name != "stop_gradient":
            felt.update(value for value in node.inputs if value.varies or node not in sites)
        found += felt_jumps(node.body, sites) if node.body else []
    return found[::-1]


def _near(graph: Graph, nodes: list[Node], problem: Problem, x: np.ndarray) -> Iterator[Node]:
    """Those whose results differ on the two sides of x, and the roots that reach zero there."""
    if not nodes:
        return
    low, high = map(np.asarray, problem.bounds or (-np.inf, np.inf))
    size = np.abs(x) + _NEARBY * np.abs(problem.start)  # Not the others', whose units may differ.
    size = np.minimum(np.where(size > 0, size, _NEARBY * (size.max() or 1)), high - low)
    rng = np.random.default_rng(0)
    move = _NEARBY * size * rng.uniform(1 / 2, 1, len(x)) * rng.choice([-1, 1], len(x))
    # A root's zero counts only if the bounds let x reach it.
    room = _PAST_BOUND * np.minimum(x - low, high - x) + _NEARBY * np.abs(move)
    short = np.clip(move, -room, room)
    reads = [
        graph.values([jnp.asarray(np.clip(x + each, low, high), problem.start.dtype)])
        for each in (move, -move, short, -short, 0)
    ]
    for node in nodes:
        if node.is_live:
            ahead, behind, centre = (np.abs(read(node.inputs[0])) for read in reads[2:])
            is_steep = node.name != "pow" or np.any(np.asarray(reads[0](node.inputs[1])) < 1)
            if is_steep and np.any(2 * centre < np.fmax(ahead, behind)):
                yield node
            continue
        flips = np.not_equal(*(read(node.out) for read in reads[:2]))
        if flips.any() and not _joins_smoothly(node, [*reads[:2], reads[-1]], flips):
            yield node


def _joins_smoothly(test: Node, reads: list[Callable[[Value], Values]], flips: np.ndarray) -> bool:
    """Whether a comparison only chooses between pieces that touch, like those of Huber's loss.

    Their difference is then the square of the comparison's own, times a constant.
    """
    users = [user for user, _ in consumers(test.out, only_carries)]
    if test.name not in COMPARISONS or any(user.name != "select_n" for user in users):
        return False

    def pair(values: Sequence[Value]) -> Values:
        rows = [[np.broadcast_to(read(v), flips.shape)[flips] for read in reads] for v in values]
        return np.array(rows)

    for user in users:
        if np.shape(reads[0](user.out)) != flips.shape:
            return False
        (left, right), (first, second) = pair(test.inputs), pair(user.inputs[1:])
        squares, apart = (left - right) ** 2, first - second
        rounding = ROUNDING * np.finfo(apart.dtype).eps * (np.abs(first) + np.abs(second))
        fitted = squares * np.sum(apart * squares, axis=0) / np.sum(squares**2, axis=0)
        if not np.all(np.abs(apart - fitted) <= _NEARLY_SQUARE * np.abs(fitted) + rounding):
            return False
    return True


def _untreated(
    graph: Graph, sites: Collection[Node], treats_kinks: bool = True
) -> Iterator[_Place]:
    for node in graph.walk():
        if not node.is_live or node.is_special or node in sites:
            continue
        if node.name in _KINKS or (node.name in _ALWAYS_TREATED and not treats_kinks):
            yield node.name, node.written
        elif node.name in ("cond", "while"):
            yield from _rough_inside(node.eqn)


def _rough_inside(call: core.JaxprEqn) -> Iterator[_Place]:
    """A loop's own counter is compared too, so only floats count."""
    for eqn in (eqn for body in core.jaxprs_in_params(call.params) for eqn in body.eqns):
        is_smooth = eqn.primitive.name in CUSTOM and not is_bare_kink(eqn)
        if is_smooth or is_special_function(eqn):
            continue
        if eqn.primitive.name not in _JUMPS | _KINKS | _ALWAYS_TREATED:
            yield from _rough_inside(eqn)
        elif jnp.issubdtype(getattr(eqn.invars[0].aval, "dtype", bool), jnp.floating):
            yield eqn.primitive.name, eqn


def _listed(found: list[_Place]) -> str:
    names = {
        f"{_SPELLING.get(name, name)} in {source_info_util.summarize(eqn.source_info)}": None
        for name, eqn in found
    }
    return "; ".join(list(names)[:_MOST_LISTED])
