"""The user's problem as a pytree of flat arrays, ready to pass to a compiled function."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.program import Program, program_of
from jaxpareto._jaxpr.structure import Degrees
from jaxpareto._numerics.arrays import PyTree, is_traced, working_dtype
from jaxpareto._problem.args import as_tuple, check_meaning, forms, warn_if_ruined
from jaxpareto._problem.bounds import flatten_bounds
from jaxpareto._problem.functions import Labels, Objectives, named_constraints
from jaxpareto._problem.layout import Layout, flatten_start
from jaxpareto._problem.tables import Table, plain

# Below this many entries, a matrix's index arithmetic costs less than a kernel of its own.
_LARGE = 10_000
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    start: Array
    bounds: tuple[Array, Array] | None
    constants: list[Array]  # What the functions capture, the numbers in their text, and `args`.
    program: Program = field(metadata=_STATIC)
    layout: Layout = field(metadata=_STATIC)
    names: tuple[str, ...] = field(metadata=_STATIC)
    equalities: int = field(metadata=_STATIC)
    inequalities: int = field(metadata=_STATIC)
    treats_kinks: bool = field(default=True, metadata=_STATIC)
    avoids_kinks: bool = field(default=False, metadata=_STATIC)  # Everywhere within its bounds.
    maximized: tuple[int, ...] = field(default=(), metadata=_STATIC)  # These are negated.
    labels: tuple[Labels, Labels] = field(default=((), ()), metadata=_STATIC)  # Of eq and ineq.

    @property
    def signs(self) -> np.ndarray:
        return signs_of(len(self.names), self.maximized).astype(self.start.dtype)

    @property
    def constraint_count(self) -> int:
        return self.equalities + self.inequalities

    @property
    def inequality_arrays(self) -> int:
        """How many of the program's results, the last ones, hold the inequalities."""
        sizes = [getattr(var.aval, "size", 1) for var in reversed(self.program.jaxpr.outvars)]
        return sum(total <= self.inequalities for total in accumulate(sizes))

    @property
    def degrees(self) -> Degrees:
        return self.by_kind(self.program.degrees)

    def by_kind(self, degrees: list[float], limited: tuple[int, ...] = ()) -> Degrees:
        """The `limited` objectives count among the constraints too."""
        count = len(self.names)
        constraints = degrees[count:] + [degrees[index] for index in limited]
        return Degrees(tuple(degrees[:count]), max(constraints, default=0))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objectives, and the constraints with the equalities first, exactly as written."""
        objectives, constraints = self.separately(x)
        return jnp.stack(objectives), constraints

    def separately(self, x: Array) -> tuple[list[Array], Array]:
        """The same with each objective apart, so that one can be differentiated alone."""
        return self.split(self.program(*self.constants, x))

    def split(self, outputs: list[Array]) -> tuple[list[Array], Array]:
        count = len(self.names)
        f = [-value if i in self.maximized else value for i, value in enumerate(outputs[:count])]
        return f, jnp.concatenate(outputs[count:] or [jnp.zeros(0, f[0].dtype)])


class Posed(Protocol):
    """What the checks of a call's arguments read, of a `Problem` or of a network."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def signs(self) -> np.ndarray: ...
    @property
    def layout(self) -> Layout: ...


def signs_of(count: int, maximized: tuple[int, ...]) -> np.ndarray:
    """Times these, every objective is minimised."""
    return np.array([-1 if index in maximized else 1 for index in range(count)], np.int8)


def build_problem(
    objectives: object,
    x0: PyTree,
    args: object,
    bounds: object = None,
    eq: object = None,
    ineq: object = None,
) -> Problem:
    args = as_tuple(args)
    is_ruined = warn_if_ruined(args)
    functions = Objectives(objectives)
    layout, start = flatten_start(x0)
    flat_bounds = flatten_bounds(bounds, layout)
    counts: list[int] = []  # Of equalities and inequalities, known once traced.
    labels: list[Labels] = []

    def evaluate(flat: Array, args: tuple[object, ...]) -> list[Array]:
        x = jax.tree.map(_materialised, layout.unflatten(flat))
        values = functions.values(x, args)
        named = named_constraints(eq, "eq", x, args), named_constraints(ineq, "ineq", x, args)
        kinds, labels[:] = [parts for parts, _ in named], [names for _, names in named]
        counts[:] = [sum(part.size for part in kind) for kind in kinds]
        return [*values, *kinds[0], *kinds[1]]

    x = jax.ShapeDtypeStruct(start.shape, working_dtype())
    program, constants, has_tables = _stage_with_args(evaluate, x, args)
    equalities, inequalities = counts
    if has_tables and not is_ruined and not is_traced((start, flat_bounds, constants)):
        staged = partial(program, *constants)
        check_meaning(evaluate, args, staged, np.asarray(start), flat_bounds)
    if stray := program.stray_index:
        raise ValueError(
            f"A function reads index {stray[0]} of an axis of length {stray[1]}, which JAX would "
            f"silently clamp. Check the index, and whether x0 (size {layout.size}) is too short."
        )
    return Problem(
        start, flat_bounds, constants, program, layout, functions.names, equalities, inequalities,
        labels=(labels[0], labels[1]),
    )  # fmt: skip


def _materialised(leaf: Array) -> Array:
    """Fused with its reshape, code on a large matrix would divide to find each index."""
    return lax.optimization_barrier(leaf) if leaf.ndim > 1 and leaf.size > _LARGE else leaf


def _stage_with_args(
    evaluate: Callable[[Array, tuple[object, ...]], list[Array]],
    x: jax.ShapeDtypeStruct,
    args: tuple[object, ...],
) -> tuple[Program, list[Array], bool]:
    """The program for the first form of `args` that works, and whether that converts tables."""
    given, structure = jax.tree.flatten(args)

    def attempt(
        leaves: list[PyTree], traced: list[int], fold: bool
    ) -> tuple[Program, list[Array], bool]:
        def with_args(values: list[Array], x: Array) -> list[Array]:
            known = dict(zip(traced, values, strict=True))
            filled = [known.get(index, leaf) for index, leaf in enumerate(leaves)]
            as_given = leaves is given and not traced
            with jax.ensure_compile_time_eval() if fold else nullcontext():
                return evaluate(x, args if as_given else jax.tree.unflatten(structure, filled))

        values = [leaves[index] for index in traced]
        program, constants = program_of(jax.make_jaxpr(with_args)(values, x), differentiable=True)
        if program.rule_holds_tracer and not fold:
            raise jax.errors.UnexpectedTracerError("A custom rule closes over a traced value.")
        # A front keeps these, while the user may go on to change an array in place.
        own: PyTree = [
            a.copy() if isinstance(a, np.ndarray) else a for a in (*plain(constants), *values)
        ]
        return program, own, any(isinstance(a, Table) for a in leaves)

    faults = []
    for leaves, traced in forms(given):
        try:
            return attempt(leaves, traced, fold=False)
        except Exception as error:
            faults += [] if traced else [error]  # Only a fault with plain values is the user's.
    if not isinstance(faults[0], jax.errors.UnexpectedTracerError):
        raise faults[0]
    # A custom rule closes over what a function computes from `args`, so compute that now.
    return attempt(given, [], fold=True)
