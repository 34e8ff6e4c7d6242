"""Take products that do not depend on x out of the loops. XLA on a CPU leaves them in.

Half the work of a regression's Hessian is such a product: the data times the unit vectors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core

from jaxpareto._jaxpr.lifting import bind
from jaxpareto._jaxpr.structure import Atom, primitives, touches_ref
from jaxpareto._numerics.arrays import PyTree, is_traced

_PRODUCTS = "dot_general", "conv_general_dilated"


class _Twin(NamedTuple):
    inside: Array
    outside: Array | None  # None if it depends on x.


class Outside(NamedTuple):
    """A place outside all loops, and the arrays that are known there."""

    trace: Any
    constants: list[Array]

    @staticmethod
    def here(constants: list[Array]) -> "Outside":
        with core.take_current_trace() as trace:
            return Outside(trace, constants)

    def hoisting(self, function: Callable[[], PyTree]) -> PyTree:
        """`function()`, with its products of constants computed here."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        results = [value.inside for value in self._run(closed, [])]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def _run(self, closed: core.ClosedJaxpr, inputs: list[_Twin]) -> list[_Twin]:
        jaxpr, known = closed.jaxpr, set(map(id, self.constants))
        consts = [
            _Twin(a, a if id(a) in known or not is_traced(a) else None) for a in closed.consts
        ]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atom: Atom) -> _Twin:
            return _Twin(atom.val, atom.val) if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            values.update(
                zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: core.JaxprEqn, operands: list[_Twin]) -> list[_Twin]:
        if eqn.primitive.name == "jit" and has_products(primitives(eqn.params["jaxpr"].jaxpr)):
            return self._run(eqn.params["jaxpr"], operands)
        if eqn.effects or touches_ref(eqn) or any(value.outside is None for value in operands):
            return [_Twin(a, None) for a in bind(eqn, [value.inside for value in operands])]
        with core.set_current_trace(self.trace):
            outside = bind(eqn, [value.outside for value in operands])
        # The rest are cheaper to fuse into their users than to keep.
        is_kept = eqn.primitive.name in _PRODUCTS
        return list(
            map(_Twin, outside if is_kept else bind(eqn, [v.inside for v in operands]), outside)
        )


def has_products(names: set[str]) -> bool:
    return not names.isdisjoint(_PRODUCTS)
