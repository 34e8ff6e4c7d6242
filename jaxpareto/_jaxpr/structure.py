"""What a jaxpr shows about its function of x, the last input."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend import core

Atom = core.Var | core.Literal

# They move the entries of one operand about, and compute nothing. These pick, join or pad them too.
MOVES = {"reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "copy", "tile"}
GATHERS = {"gather", "dynamic_slice", "concatenate", "stack", "split", "unstack", "pad"}
# Linear in all their floats together. An index or a condition that depends on x is no polynomial.
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", *MOVES, *GATHERS}
_LINEAR |= {"dynamic_update_slice", "scatter", "scatter-add", "scatter-sub", "optimization_barrier"}
# Linear between their kinks.
KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "sort", "top_k", "cummax", "cummin"}
KINKS |= {"clamp", "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min"}
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"}
_VECTORISED = 4  # The terms of a product of matrices cost this much less than other operations.
_TURNS, _CALLBACK = 100, 10**7  # Guesses: at a loop's length, and at the cost of outside code.


class Degrees(NamedTuple):
    """Upper bounds on the degree as a polynomial in x; `math.inf` for what may not be one."""

    objectives: tuple[float, ...]
    constraints: float  # The largest of them all.


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def is_ref(atom: Atom) -> bool:
    """A Ref carries dependence by effects. So all that is read from one counts as made of x."""
    return isinstance(atom.aval, jax.ref.AbstractRef)


def touches_ref(eqn: core.JaxprEqn) -> bool:
    return any(map(is_ref, [*eqn.invars, *eqn.outvars]))


def output_degrees(
    jaxpr: core.Jaxpr, inputs: Sequence[float], piecewise: bool = False
) -> list[float]:
    """With `piecewise`, the degrees between kinks."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> list[float]:
        return [known.get(atom, 0) if isinstance(atom, core.Var) else 0 for atom in atoms]

    for eqn in jaxpr.eqns:
        operands = read(eqn.invars)
        name = eqn.primitive.name
        if touches_ref(eqn):
            known.update(dict.fromkeys(eqn.outvars, math.inf))
        elif piecewise and name in KINKS:
            known.update(dict.fromkeys(eqn.outvars, max(operands)))
        elif any(operands) and (
            name in ("jit", "remat2") or (piecewise and name == "custom_jvp_call")
        ):
            (body,) = core.jaxprs_in_params(eqn.params)
            known.update(zip(eqn.outvars, output_degrees(body, operands, piecewise), strict=True))
        elif any(operands) and eqn.outvars:
            known.update(dict.fromkeys(eqn.outvars, _degree(eqn, operands)))
    return read(jaxpr.outvars)


def _degree(eqn: core.JaxprEqn, operands: list[float]) -> float:
    match eqn.primitive.name:
        case name if name in _LINEAR:
            return max(operands)
        case "mul" | "dot_general" | "conv_general_dilated":
            degree = sum(operands)
        case "div" | "convert_element_type" if not any(operands[1:]):
            degree = operands[0]
        case "square":
            degree = 2 * operands[0]
        case "integer_pow" | "pow":
            power = float(eqn.params.get("y", getattr(eqn.invars[-1], "val", math.nan)))
            degree = int(power) * operands[0] if power > 0 and power.is_integer() else math.inf
        case _:
            degree = math.inf
    return (
        degree
        if jnp.issubdtype(getattr(eqn.outvars[0].aval, "dtype", bool), jnp.floating)
        else math.inf
    )


def stray_index(jaxpr: core.Jaxpr) -> tuple[int, int] | None:
    """A plain integer index that is out of range, and the axis's length. JAX would clamp it."""
    plain: dict[core.Var, int | None] = {}  # JAX first tests `index < 0`, and selects by that.
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "lt" and all(isinstance(a, core.Literal) for a in eqn.invars):
            plain[eqn.outvars[0]] = cast(core.Literal, eqn.invars[0]).val
        elif eqn.primitive.name == "select_n" and isinstance(eqn.invars[0], core.Var):
            plain[eqn.outvars[0]] = plain.get(eqn.invars[0])
        elif eqn.primitive.name == "dynamic_slice":
            array, *starts = eqn.invars
            for start, length in zip(starts, getattr(array.aval, "shape", ()), strict=False):
                index = plain.get(start) if isinstance(start, core.Var) else None
                if index is not None and not -length <= index < length:
                    return int(index), length
    return None


def footprint(jaxpr: core.Jaxpr) -> int:
    """The size of the largest value that depends on x. It guides the size of batches."""
    varying, largest = {jaxpr.invars[-1]}, _size(jaxpr.invars[-1])
    for eqn in jaxpr.eqns:
        if touches_ref(eqn) or any(isinstance(v, core.Var) and v in varying for v in eqn.invars):
            varying.update(eqn.outvars)
            inner = [e for jaxpr in core.jaxprs_in_params(eqn.params) for e in equations(jaxpr)]
            values = [var for each in (eqn, *inner) for var in each.outvars]
            largest = max([largest, *map(_size, values)])
    return largest


def _size(var: Atom) -> int:
    return getattr(var.aval, "size", 0)


def cost(jaxpr: core.Jaxpr) -> int:
    """Roughly how many operations one evaluation takes. It guides how many samples are drawn."""
    total = 0
    for eqn in jaxpr.eqns:
        name, size = eqn.primitive.name, sum(map(_size, eqn.outvars))
        if name in ("dot_general", "conv_general_dilated"):
            size += int(math.sqrt(size * math.prod(map(_size, eqn.invars)))) // _VECTORISED
        elif name in _FACTORISATIONS:
            size = int(_size(eqn.invars[0]) ** 1.5)
        turns = eqn.params["length"] if name == "scan" else _TURNS if name == "while" else 1
        inner = sum(map(cost, core.jaxprs_in_params(eqn.params)))
        total += turns * inner or (_CALLBACK if "callback" in name else size)
    return max(total, 1)
