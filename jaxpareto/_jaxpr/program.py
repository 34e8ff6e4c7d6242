"""A traced function that compares equal to any other trace of the same computation.

`jax.jit` caches on a function's identity. That recompiles for every new lambda, and keeps the
old value of a global that has changed. So each call traces the user's functions afresh, passes
their arrays and numbers as arguments, and keys the compiled sweep on what was traced.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxpareto._jaxpr import structure
from jaxpareto._jaxpr.derivatives import Mode
from jaxpareto._jaxpr.graph import Graph
from jaxpareto._jaxpr.hoisting import has_products
from jaxpareto._jaxpr.key import summarise
from jaxpareto._jaxpr.lifting import lift, pack
from jaxpareto._jaxpr.probe import Guard, probe, unguarded
from jaxpareto._numerics.arrays import PyTree, is_traced

# Enough for the problems that one alternates between. A rule's closure may hold large arrays.
_RECENT = 8
_PROBED = {"while", "pure_callback", "eig"}  # Each may lack a first or a second derivative.


class Program:
    """A function of arrays, hashable by its structure. For a problem, x comes last."""

    def __init__(
        self, jaxpr: core.Jaxpr, key: Hashable, differentiable: bool, unusual: bool
    ) -> None:
        self.jaxpr, self._may_rewrite = jaxpr, differentiable
        self.stray_index = structure.stray_index(jaxpr)
        self.analyses: dict[Hashable, object] = {}  # What higher layers have learnt of it.
        self.mode = Mode.FORWARD_OVER_REVERSE
        self.guard: Guard = unguarded
        derivatives: list[core.ClosedJaxpr] = []
        if differentiable and unusual:
            self.guard, self.mode, derivatives = probe(jaxpr)
        self.rule_holds_tracer = is_traced([summarise(d, lift=True).values for d in derivatives])
        rules = tuple(summarise(derivative, lift=False).key for derivative in derivatives)
        self._key: Hashable = key, self.mode, object() if self.rule_holds_tracer else rules

    def __call__(self, *arrays: Array) -> list[Array]:
        return self.guard(partial(jax.core.eval_jaxpr, self.jaxpr, []))(*arrays)

    @cached_property
    def graph(self) -> Graph | None:
        """None if it may not be rewritten."""
        return Graph(self.jaxpr, self.is_x) if self._may_rewrite else None

    @cached_property
    def verbatim(self) -> "Program":
        """The same function, with no graph to rewrite."""
        twin = copy.copy(self)
        twin.graph, twin.analyses, twin._key = None, {}, (self._key, "verbatim")
        return twin

    @property
    def is_x(self) -> list[bool]:
        return [False] * (len(self.jaxpr.invars) - 1) + [True]

    @cached_property
    def has_products(self) -> bool:
        return has_products(structure.primitives(self.jaxpr))

    @cached_property
    def footprint(self) -> int:
        return structure.footprint(self.jaxpr)

    @cached_property
    def cost(self) -> int:
        return structure.cost(self.jaxpr)

    @cached_property
    def degrees(self) -> list[float]:
        return structure.output_degrees(self.jaxpr, self.is_x)

    @cached_property
    def degrees_between_kinks(self) -> list[float]:
        return structure.output_degrees(self.jaxpr, self.is_x, piecewise=True)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def program_of(traced: core.ClosedJaxpr, *, differentiable: bool) -> tuple[Program, list[Array]]:
    """The program of a closed jaxpr, and the constants to pass it before the jaxpr's inputs."""
    summary = summarise(traced, lift=True)
    constants, slots = pack(summary.values)
    key = summary.key, slots, differentiable
    shelf = _shelf(key, *(summary.rules if differentiable else ()))
    if not shelf:
        unusual = bool(summary.rules or structure.primitives(traced.jaxpr) & _PROBED)
        shelf.append(Program(lift(traced, constants, slots), key, differentiable, unusual))
    return shelf[0], constants


@lru_cache(_RECENT)
def _shelf(*key: Hashable) -> list[Program]:
    """The place of the program with this key and these very rules; empty at first."""
    return []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A function as a pytree. Its numbers are leaves, so that new ones compile nothing."""

    constants: list[Array]
    program: Program = field(metadata={"static": True})
    outputs: Any = field(metadata={"static": True})

    @partial(jax.jit, inline=True)
    def __call__(self, *args: PyTree) -> PyTree:
        arrays = jax.lax.stop_gradient([*self.constants, *jax.tree.leaves(args)])
        return jax.tree.unflatten(self.outputs, self.program(*arrays))


def stage(function: Callable[..., PyTree], optimizer: Hashable, *args: PyTree) -> Staged:
    """`partial(function, optimizer)` for arguments shaped like `args`. It has no derivative."""
    traced, outputs = jax.make_jaxpr(_bound(function, optimizer), return_shape=True)(*args)
    program, constants = program_of(traced, differentiable=False)
    return Staged(constants, program, jax.tree.structure(outputs))


# JAX keeps a function's trace while the function lives, so a reused optimiser is traced once.
_bound = lru_cache(_RECENT)(lambda function, optimizer: partial(function, optimizer))
