"""The user's problem as a pytree of flat arrays, ready to pass to a compiled function."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.program import Program, program_of
from jaxpareto._jaxpr.structure import Degrees
from jaxpareto._nonsmooth.kinks.cusps import Cusps
from jaxpareto._nonsmooth.kinks.kinks import Kinks
from jaxpareto._numerics.arrays import PyTree, is_traced, working_dtype
from jaxpareto._problem.args import check_meaning, forms, warn_if_ruined
from jaxpareto._problem.bounds import flatten_bounds
from jaxpareto._problem.functions import Objectives, constraint_values
from jaxpareto._problem.layout import Layout, flatten_start
from jaxpareto._problem.tables import Table, plain

# Below this many entries, a matrix's index arithmetic costs less than a kernel of its own.
_LARGE = 10_000
_STATIC = {"static": True}


class Bands(NamedTuple):
    """For each entry of each kink: its slope, and the width over which it is rounded off."""

    slopes: Array
    widths: Array
    force: Array  # For each variable, the size of the slopes' terms in its gradient.
    size: Array  # Of each variable, for an x that is too near zero to tell.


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
    bands: Bands | None = None  # With these it is smooth, as they round off each kink.
    maximized: tuple[int, ...] = field(default=(), metadata=_STATIC)  # These are negated.
    # Objectives that may not pass their `levels`. They count as the last inequalities.
    limited: tuple[int, ...] = field(default=(), metadata=_STATIC)
    levels: Any = None  # One for each objective.
    margins: Array | None = None  # Added to the inequalities.
    held: tuple[Array, Array] | None = None  # Marks variables that are constants, and their values.

    @property
    def signs(self) -> np.ndarray:
        return signs_of(len(self.names), self.maximized).astype(self.start.dtype)

    def with_limits_on(self, objectives: tuple[int, ...]) -> "Problem":
        count, levels = self.inequalities + len(objectives), np.zeros_like(self.signs)
        return replace(self, limited=objectives, inequalities=count, levels=levels)

    @property
    def kinks(self) -> Kinks | None:
        """Those that are still to be dealt with."""
        return self.program.kinks if self.treats_kinks and self.bands is None else None

    @property
    def cusps(self) -> Cusps | None:
        return self.program.cusps if self.bounds is not None else None

    @property
    def may_be_steep(self) -> bool:
        """Whether an infinite slope can hold a variable that is not yet `held`."""
        return self.bounds is not None and self.held is None and self.program.has_roots

    @property
    def slope_count(self) -> int:
        return self.kinks.size if self.kinks else 0

    @property
    def constraint_count(self) -> int:
        return self.equalities + self.inequalities

    @property
    def given_constraint_count(self) -> int:
        """The user's own, which come before the limits on objectives."""
        return self.constraint_count - len(self.limited)

    @property
    def is_constrained(self) -> bool:
        return self.bounds is not None or self.constraint_count > 0

    @property
    def degrees(self) -> Degrees:
        return self._by_kind(self.program.degrees)

    @property
    def local_degrees(self) -> Degrees:
        """Around a point, with the kinks that it lies on held."""
        if self.bands is None:
            return self.degrees
        return self._by_kind(self.program.degrees_between_kinks)

    def _by_kind(self, degrees: list[float]) -> Degrees:
        count = len(self.names)
        constraints = degrees[count:] + [degrees[index] for index in self.limited]
        return Degrees(tuple(degrees[:count]), max(constraints, default=0))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objectives, and the constraints with the equalities first."""
        objectives, constraints = self.separately(x)
        return jnp.stack(objectives), constraints

    def separately(self, x: Array) -> tuple[list[Array], Array]:
        """The same with each objective apart, so that one can be differentiated alone."""
        x = x if self.held is None else jnp.where(*self.held, x)
        if self.bands is None:
            return self.split(self.program(*self.constants, x))
        assert self.program.kinks is not None
        slopes, widths = self.bands.slopes, self.bands.widths
        return self.split(self.program.kinks.smoothed([*self.constants, x], slopes, widths)[0])

    def split(self, outputs: list[Array]) -> tuple[list[Array], Array]:
        count = len(self.names)
        f = [-value if i in self.maximized else value for i, value in enumerate(outputs[:count])]
        constraints = [*outputs[count:], *((f[i] - self.levels[i])[None] for i in self.limited)]
        joined = jnp.concatenate(constraints or [jnp.zeros(0, f[0].dtype)])
        if self.margins is not None:
            joined += jnp.pad(self.margins, (self.equalities, 0))
        return f, joined


def signs_of(count: int, maximized: tuple[int, ...]) -> np.ndarray:
    """Times these, every objective is minimised."""
    return np.where(np.isin(np.arange(count), maximized), -1, 1).astype(np.int8)


def build_problem(
    objectives: object,
    x0: PyTree,
    args: object,
    bounds: object = None,
    eq: object = None,
    ineq: object = None,
) -> Problem:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For a single argument write args=(value,).")
    is_ruined = warn_if_ruined(args)
    functions = Objectives(objectives)
    layout, start = flatten_start(x0)
    flat_bounds = flatten_bounds(bounds, layout)
    counts = [0, 0]  # Of equalities and inequalities, known once traced.

    def evaluate(flat: Array, args: tuple[object, ...]) -> list[Array]:
        x = jax.tree.map(_materialised, layout.unflatten(flat))
        values = functions.values(x, args)
        kinds = constraint_values(eq, "eq", x, args), constraint_values(ineq, "ineq", x, args)
        counts[:] = [sum(part.size for part in kind) for kind in kinds]
        return [*values, *kinds[0], *kinds[1]]

    x = jax.ShapeDtypeStruct(start.shape, working_dtype())
    program, constants, has_tables = _stage_with_args(evaluate, x, tuple(args))
    equalities, inequalities = counts
    if has_tables and not is_ruined and not is_traced((start, flat_bounds, constants)):
        staged = partial(program.original, *constants)
        check_meaning(evaluate, tuple(args), staged, np.asarray(start), flat_bounds)
    if stray := program.stray_index:
        raise ValueError(
            f"A function reads index {stray[0]} of an axis of length {stray[1]}, which JAX would "
            f"silently clamp. Check the index, and whether x0 (size {layout.size}) is too short."
        )
    if flat_bounds is None and program.cusps:  # A cusp holds a variable as two equal bounds would.
        endless: Any = np.full(start.shape, np.inf, start.dtype)
        flat_bounds = -endless, endless
    return Problem(
        start, flat_bounds, constants, program, layout, functions.names, equalities, inequalities
    )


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
        leaves: list[object], traced: list[int], fold: bool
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
        return program, [*plain(constants), *values], any(isinstance(a, Table) for a in leaves)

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
