"""The problem in the continuous variables alone, with the discrete ones among its constants.

They are then data, like `args`. So one program serves every assignment, nothing asks for their
derivatives, and a table that they index is neither a kink nor a jump.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpareto._discrete.lattice import Lattice
from jaxpareto._jaxpr.graph import Node, Value
from jaxpareto._jaxpr.lifting import bind
from jaxpareto._jaxpr.moves import sources
from jaxpareto._jaxpr.program import program_of
from jaxpareto._jaxpr.structure import Atom
from jaxpareto._numerics.arrays import Values
from jaxpareto._problem.layout import Layout
from jaxpareto._problem.problem import Problem

# They pick entries of one array, at places that the jaxpr itself states.
_PICKS = {"slice", "squeeze", "reshape", "transpose", "rev", "split", "unstack", "copy"}
_MOST_RUNS = 64  # x is joined from slices, which the search for kinks can follow, up to so many.


def fixed_problem(whole: Problem, lattice: Lattice) -> Problem:
    """At the assignment nearest to the start."""
    free, dtype, m = lattice.continuous, whole.start.dtype, len(whole.names)

    def evaluate(constants: list[Array], heeds: Array, held: Array, x: Array) -> list[Array]:
        outputs, start = _run(whole.program.jaxpr, constants, lattice, held, x), 0
        for index, part in enumerate(outputs[m:], m):
            if start < whole.equalities:
                outputs[index] = part * heeds[start : (start := start + len(part))]
        return outputs

    start = lattice.values(lattice.ranked(np.asarray(whole.start)[None]))[0].astype(dtype)
    given: list[Values] = [
        *whole.constants,
        np.ones(whole.equalities, dtype),
        start[lattice.columns],
    ]
    traced = jax.make_jaxpr(evaluate)(given[:-2], *given[-2:], start[free])
    program, constants = program_of(traced, differentiable=len(free) > 0)
    bounds = whole.bounds and (whole.bounds[0][free], whole.bounds[1][free])
    return replace(
        whole, start=start[free], bounds=bounds if bounds and np.isfinite(bounds).any() else None,
        constants=[*constants, *given], program=program,
        layout=Layout(jax.tree.structure(0), ((len(free),),)),
    )  # fmt: skip


def at_assignment(fixed: Problem, held: Values, heeds: Values) -> Problem:
    """With these discrete values. An equality that it `heeds` by 0 is left to others to check."""
    return replace(fixed, constants=[*fixed.constants[:-2], heeds, held])


def _run(
    jaxpr: core.Jaxpr, constants: list[Array], lattice: Lattice, held: Array, free: Array
) -> list[Array]:
    """A part of x that is all of one kind is read from that, and so depends on it alone."""
    places = np.argsort(np.append(lattice.columns, lattice.continuous))  # In both, end to end.
    known = dict(zip(jaxpr.invars, [*constants, _joined(held, free, places)], strict=True))
    parts: dict[Atom, np.ndarray] = {jaxpr.invars[-1]: places}

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, bind(eqn, list(map(read, eqn.invars))), strict=True))
        source = eqn.invars[0] if eqn.primitive.name in _PICKS else None
        if isinstance(source, core.Var) and source in parts:
            node = Node(eqn, [Value(source.aval)], [Value(var.aval) for var in eqn.outvars])
            picked = sources(node, {node.inputs[0]: parts[source]}, lambda value: value.known)
            for var, part in zip(eqn.outvars, picked, strict=True):
                if part.size and part.max() < len(held):
                    known[var] = held[np.asarray(part, np.int32)]
                elif part.size and part.min() >= len(held) and np.all(np.diff(part.ravel()) == 1):
                    known[var] = free[part.min() - len(held) :][: part.size].reshape(part.shape)
                else:
                    parts[var] = part
    return list(map(read, jaxpr.outvars))


def _joined(held: Array, free: Array, places: np.ndarray) -> Array:
    if not len(free):
        return held
    runs = np.split(places, np.flatnonzero(np.diff(places < len(held))) + 1)
    if len(runs) > _MOST_RUNS:
        return jnp.concatenate([held, free])[places.astype(np.int32)]
    pairs = [(held, run[0]) if run[0] < len(held) else (free, run[0] - len(held)) for run in runs]
    return jnp.concatenate([a[i : i + len(run)] for (a, i), run in zip(pairs, runs, strict=True)])
