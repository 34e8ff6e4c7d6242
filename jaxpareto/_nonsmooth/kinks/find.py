"""Decide which operations of a graph have kinks that a solution can lie on."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._jaxpr.graph import MAY_KINK, Graph, Node, Read, Value
from jaxpareto._jaxpr.structure import MOVES
from jaxpareto._nonsmooth.kinks import maxima, ranks
from jaxpareto._nonsmooth.kinks.affine import is_affine, roots
from jaxpareto._nonsmooth.kinks.norms import norm_site, squared
from jaxpareto._nonsmooth.kinks.quadratic import quadratic_site
from jaxpareto._nonsmooth.kinks.sets import Interval
from jaxpareto._nonsmooth.kinks.site import Site, clamped, larger
from jaxpareto._nonsmooth.kinks.spelled import spelled_site
from jaxpareto._nonsmooth.kinks.tables import interp_site

Rewrite = Callable[[Read], Array]
# A program that holds none of these primitives is not searched.
SOUGHT = {*MAY_KINK, "pow", "cbrt", "eigh", "svd"}


class Found(NamedTuple):
    sites: dict[Node, Site]
    rewrites: dict[Node, Rewrite]  # Of operations that are no kink but must be written another way.
    implied: dict[Node | Value, np.ndarray]  # As in a `Site`, for all of them.


def find_sites(graph: Graph, limits: int = 0) -> Found:
    """The graph's last results are `limits` inequalities."""
    nodes = [n for n in graph.walk() if n.outputs and n.out.is_live and n.out.aval.size]
    softplus = {node: partner for node in nodes if (partner := _completes_a_softplus(node))}
    # At zero JAX gives max the middle slope, but abs that of one side, and their sum is wrong.
    found = Found({}, {node: _centred_abs(node) for node in softplus}, {})
    first = len(graph.outputs) - limits
    limited = set(graph.outputs[first:]) - set(graph.outputs[:first])
    for node in nodes:
        if node.is_special or (site := _site(node, limited, found.implied.get(node))) is None:
            continue
        if _is_idle_floor(node):
            found.rewrites[node] = lambda read, node=node: read(node.inputs[1])  # type: ignore[misc]
        elif node in found.implied and site.entries == 1:
            found.rewrites[node] = partial(_only_candidate, node, found.implied[node])
        elif not (
            node in softplus
            or node in softplus.values()
            or _stabilises_exponentials(node)
            or (site.is_zero_there and _has_no_finite_corner(node))
            or _shields_a_branch(node)
            or _is_used_afar(node)
        ):
            found.sites[node] = site
            for key, entries in site.implied.items():
                found.implied[key] = entries | found.implied.get(key, False)
    return found


def _site(node: Node, limits: Collection[Value], implied: np.ndarray | None) -> Site | None:
    if not node.inputs or not jnp.issubdtype(node.out.aval.dtype, jnp.floating):
        return None
    site = (
        norm_site(node)
        or quadratic_site(node)
        or ranks.ranking_site(node, limits)
        or ranks.eigenvalue_site(node, limits)
        or ranks.nuclear_site(node)
        or ranks.singular_value_site(node, limits)
        or maxima.reduction_site(node, implied)
        or maxima.chain_site(node)
        or maxima.window_site(node)
        or maxima.segment_site(node)
        or maxima.running_site(node)
        or spelled_site(node)
        or interp_site(node)
        or _entrywise_site(node)
    )
    return site if site and site.entries else None


def _entrywise_site(node: Node) -> Site | None:
    operand, shape, sign = node.inputs[0], node.out.aval.shape, maxima.sign_of(node)

    def operands(read: Read) -> list[Array]:
        arrays = [read(v) if v.depends else clamped(read(v)) for v in node.inputs]
        return [sign * jnp.broadcast_to(array, shape) for array in arrays]

    def as_row(read: Read) -> Array:
        is_abs = node.name == "abs"
        return (read(operand) if is_abs else jnp.subtract(*operands(read))).reshape(1, -1)

    if node.name == "abs":
        return Site(
            Interval(-1), 1, math.prod(shape), lambda read, kink: kink(as_row(read)), (operand,),
            as_row, is_zero_there=True,
        )  # fmt: skip
    is_idle = any(value.equals(-sign * np.inf) for value in node.inputs)
    if node.name not in ("max", "min") or is_idle or maxima.is_link(node):
        return None
    terms = tuple(value for value in node.inputs if value.depends)[:1]
    terms = terms if len(roots(node.inputs, is_affine)) == 1 else ()
    return Site(
        Interval(0), 1, math.prod(shape),
        lambda read, kink: sign * larger(*operands(read), kink), terms, as_row,  # type: ignore[call-arg,arg-type]
        is_zero_there=any(value.equals(0) for value in node.inputs),
    )  # fmt: skip


def _only_candidate(node: Node, implied: np.ndarray, read: Read) -> Array:
    places = maxima.deciding(node, implied).reshape(node.out.aval.shape)
    return read(node.inputs[0]).ravel()[places]


def _centred_abs(node: Node) -> Rewrite:
    return lambda read: read(node.inputs[0]) * jnp.sign(read(node.inputs[0]))


def _is_idle_floor(node: Node) -> bool:
    """JAX's ∞-norm and spectral norm take the larger of zero and the largest size."""
    top = node.inputs[-1].node
    if top is None or top.name != "reduce_max" or top.inputs[0].source not in ("abs", "svd"):
        return False
    return node.name == "max" and node.inputs[0].equals(0)


def consumers(value: Value, passes: Callable[[Node], bool]) -> Iterator[tuple[Node, Value]]:
    """Each user and the value that it takes, beyond the nodes that `passes` lets by."""
    waiting, seen = [(user, value) for user in reversed(value.users)], set()
    while waiting:  # An unrolled loop would be too deep for recursion.
        user, taken = waiting.pop()
        if not (user.outputs and passes(user)):
            yield user, taken
        elif user not in seen:
            seen.add(user)
            waiting += [(after, user.out) for after in reversed(user.out.users)]


def _is_no_limit(node: Node) -> bool:
    return node.name == "max" and node.inputs[0].equals(-np.inf)


def only_carries(node: Node) -> bool:
    is_scale = is_affine(node) and node.name not in ("add", "sub")
    return node.name in MOVES or _is_no_limit(node) or is_scale


def feeds(value: Value, name: str) -> list[Node]:
    return [user for user, _ in consumers(value, only_carries) if user.name == name]


def _stabilises_exponentials(node: Node) -> bool:
    """m = max(z) in m + log Σ exp(z - m), which does not depend on it. It has no other use."""
    if node.name not in ("max", "reduce_max"):
        return False
    largest_of = roots(node.inputs, only_carries)

    def shifts(user: Node) -> bool:
        is_from_z = (
            user.name == "sub"
            and user.inputs[0].depends
            and roots(user.inputs[:1], only_carries) <= largest_of
        )
        return is_from_z and bool(feeds(user.out, "exp"))

    users = [
        user
        for user, _ in consumers(node.out, lambda user: user.name in MOVES or _is_no_limit(user))
    ]
    others = [user.name for user in users if not shifts(user)]
    return len(others) < len(users) and others in ([], ["add"], ["sub"])


def _completes_a_softplus(node: Node) -> Node | None:
    """For |z| in max(z, 0) + log(1 + exp(-|z|)), that max, if neither has another use."""
    if node.name != "abs" or len(users := list(consumers(node.out, only_carries))) != 1:
        return None
    if (exp := users[0][0]).name != "exp":
        return None
    is_logged = feeds(exp.out, "log1p") or any(
        feeds(add.out, "log") for add in feeds(exp.out, "add")
    )
    partners = (
        user
        for z in roots(node.inputs, only_carries)
        for user, _ in consumers(z, only_carries)
        if user.name in ("max", "min")
        and any(v.equals(0) for v in user.inputs)
        and len(user.out.users) == 1
    )
    return next(partners, None) if is_logged else None


def _has_one_source(user: Node) -> bool:
    return len(user.outputs) == 1 and sum(value.depends for value in user.inputs) == 1


def _shields_a_branch(node: Node) -> bool:
    """The inner `where` of two, which keeps an unused branch of the outer one finite."""
    users = [user for user, _ in consumers(node.out, _has_one_source)]
    return node.name == "select_n" and all(
        u.name == "select_n" and not spelled_site(u) for u in users
    )


def _is_used_afar(node: Node) -> bool:
    """The abs in Huber's loss, which a `where` takes only if it is large. A band would part the
    two sides where they meet.
    """

    def is_far_side(user: Node, value: Value) -> bool:
        test = user.inputs[0].node if user.name == "select_n" else None
        if test is None or test.name not in ("lt", "le", "gt", "ge") or node.out not in test.inputs:
            return False
        is_first = test.inputs[0] is node.out
        level, holds_if_large = test.inputs[is_first], is_first == (test.name in ("gt", "ge"))
        return not level.depends and value is not user.inputs[2 - holds_if_large]

    def is_square(user: Node) -> bool:
        return squared(user) is node.out

    users = consumers(node.out, lambda user: _has_one_source(user) and not is_square(user))
    return node.name == "abs" and all(is_square(u) or is_far_side(u, value) for u, value in users)


def _has_no_finite_corner(node: Node) -> bool:
    """A power smooths a kink whose value is zero, or makes it a cusp; so do log and division.

    A `where` that feeds only those keeps them off their poles, and is never meant as a kink.
    """

    def hides(user: Node, value: Value) -> bool:
        if user.name in ("log", "sqrt", "rsqrt") or (
            user.name == "div" and value is user.inputs[1]
        ):
            return True
        if node.name == "select_n":
            return False
        is_power = user.name == "pow" and value is user.inputs[0] and not user.inputs[1].equals(1)
        is_power |= user.name == "integer_pow" and user.eqn.params["y"] != 1
        return is_power or squared(user) is not None

    users = list(consumers(node.out, only_carries))
    return bool(users) and all(hides(*each) for each in users)
