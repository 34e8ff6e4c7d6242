"""The user's problem as a pytree of flat arrays, ready to pass to a compiled function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._problem.bounds import flatten_bounds
from jaxpareto._problem.functions import Objectives, constraint_values
from jaxpareto._problem.layout import Layout, flatten_start, working_dtype
from jaxpareto._problem.program import Program, stage

_LARGE = 10_000
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    start: Array
    bounds: tuple[Array, Array] | None
    constants: list[Array]  # The arrays in `args`, and those that the functions capture.
    program: Program = field(metadata=_STATIC)
    layout: Layout = field(metadata=_STATIC)
    names: tuple[str, ...] = field(metadata=_STATIC)
    equalities: int = field(metadata=_STATIC)
    inequalities: int = field(metadata=_STATIC)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objectives, and the constraints with the equalities first."""
        objectives, equalities, inequalities = self.program(self.constants, x)
        if not (self.equalities and self.inequalities):
            return objectives, equalities if self.equalities else inequalities
        return objectives, jnp.concatenate([equalities, inequalities])


def build_problem(
    objectives: Any, x0: Any, args: Any, bounds: Any = None, eq: Any = None, ineq: Any = None
) -> Problem:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For a single argument write args=(value,).")
    functions = Objectives(objectives)
    layout, start = flatten_start(x0)
    flat_bounds = flatten_bounds(bounds, layout)

    def evaluate(flat: Array, args: tuple[Any, ...]) -> list[Array]:
        x = jax.tree.map(_materialised, layout.unflatten(flat))
        return [
            functions(x, args),
            constraint_values(eq, "eq", x, args),
            constraint_values(ineq, "ineq", x, args),
        ]

    x = jax.ShapeDtypeStruct(start.shape, working_dtype())
    program, constants, (_, equalities, inequalities) = _stage_with_args(evaluate, x, tuple(args))
    if stray := program.stray_index:
        raise ValueError(
            f"A function reads index {stray[0]} of an axis of length {stray[1]}, which JAX would "
            f"silently clamp. Check the index, and whether x0 (size {layout.size}) is too short."
        )
    return Problem(
        start, flat_bounds, constants, program, layout, functions.names, equalities, inequalities
    )


def _materialised(leaf: Array) -> Array:
    """Fused with its reshape, code on a large matrix would divide to find each index."""
    return lax.optimization_barrier(leaf) if leaf.ndim > 1 and leaf.size > _LARGE else leaf


def _check_reverse_mode(program: Program, constants: list[Array], x: jax.ShapeDtypeStruct) -> None:
    def total(x: Array, constants: list[Array]) -> Array:
        return jnp.concatenate(program(constants, x)).sum()

    try:
        if program.has_while_loop:
            jax.eval_shape(jax.grad(total), x, constants)
    except ValueError as error:
        raise ValueError(
            "An objective or constraint has a lax.while_loop, which JAX cannot take a gradient "
            "through. Use lax.scan with a fixed length, or give the loop a jax.custom_vjp."
        ) from error


def _stage_with_args(
    evaluate: Callable[[Array, tuple[Any, ...]], list[Array]],
    x: jax.ShapeDtypeStruct,
    args: tuple[Any, ...],
) -> tuple[Program, list[Array], list[int]]:
    """Trace as much of `args` as the functions allow, so that new values need no compilation.

    An integer may be a shape or a loop's length, and any number may steer a Python `if`.
    Those stay plain values.
    """
    leaves, structure = jax.tree.flatten(args)

    def attempt(traced: list[int]) -> tuple[Program, list[Array], list[int]]:
        def with_args(values: list[Array], x: Array) -> list[Array]:
            given = dict(zip(traced, values, strict=True))
            filled = [given.get(index, leaf) for index, leaf in enumerate(leaves)]
            return evaluate(x, jax.tree.unflatten(structure, filled) if traced else args)

        staged = stage(with_args, [leaves[index] for index in traced], x)
        _check_reverse_mode(*staged[:2], x)
        return staged

    kinds = [_number_kind(leaf) for leaf in leaves]
    choices = [
        [index for index, kind in enumerate(kinds) if kind in allowed]
        for allowed in (("float", "integer"), ("float",))
    ]
    for traced in filter(None, choices):
        try:
            return attempt(traced)
        except Exception:  # A real fault is raised again below, with the args as given.
            continue
    return attempt([])


def _number_kind(leaf: Any) -> str | None:
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | np.number | np.ndarray | Array):
        return None
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    if jax.dtypes.issubdtype(dtype, np.inexact):
        return "float"
    return "integer" if jax.dtypes.issubdtype(dtype, np.integer) else None
