"""A traced function that compares equal to any other trace of the same computation.

`jax.jit` caches on a function's identity. That recompiles for every new lambda, and keeps the
old value of a global that has changed. So each call traces the user's functions afresh, passes
the arrays that they capture as arguments, and keys the compiled sweep on what was traced.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


class Program:
    """A function of (constants, x), hashable by its structure."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._rules: list[_Identity] = []
        self._structure = _describe(jaxpr, self._rules)
        self._hash = hash(self._structure)

    def __call__(self, constants: Sequence[Array], x: Array) -> list[Array]:
        # Read the rules now, while they still see the values that get compiled.
        _ = self._derivative_structure
        return self._evaluate(constants, x)

    def _evaluate(self, constants: Sequence[Array], x: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self._jaxpr, [], *constants, x)

    @cached_property
    def has_custom_vjp(self) -> bool:
        """Whether forward mode may be unavailable."""
        return any(eqn.primitive.name == "custom_vjp_call" for eqn in _equations(self._jaxpr))

    @cached_property
    def has_while_loop(self) -> bool:
        """Whether reverse mode may be unavailable."""
        return any(eqn.primitive.name == "while" for eqn in _equations(self._jaxpr))

    @property
    def stray_index(self) -> tuple[int, int] | None:
        """A plain integer index that is out of range, and the axis's length. JAX would clamp it."""
        plain: dict[Any, Any] = {}  # JAX first tests `index < 0`, and selects by that.
        for eqn in self._jaxpr.eqns:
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

    @cached_property
    def footprint(self) -> int:
        """The size of the largest value that depends on x. It guides the size of batches."""
        varying, largest = {self._jaxpr.invars[-1]}, _size(self._jaxpr.invars[-1])
        for eqn in self._jaxpr.eqns:
            if any(isinstance(var, core.Var) and var in varying for var in eqn.invars):
                varying.update(eqn.outvars)
                inner = [
                    e for jaxpr in core.jaxprs_in_params(eqn.params) for e in _equations(jaxpr)
                ]
                values = [var for each in (eqn, *inner) for var in each.outvars]
                largest = max([largest, *map(_size, values)])
        return largest

    @cached_property
    def _derivative_structure(self) -> Hashable:
        """What the custom derivative rules compute. The function's own trace hides it."""
        if not self._rules:
            return None

        def pull_back(constants: list[Array], x: Array) -> Any:
            outputs, vjp = jax.vjp(lambda x: self._evaluate(constants, x), x)
            return vjp(outputs)

        *constants, x = [var.aval for var in self._jaxpr.invars]
        return _describe(jax.make_jaxpr(pull_back)(constants, x), [])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self._structure == other._structure
            and (
                self._rules == other._rules
                or self._derivative_structure == other._derivative_structure
            )
        )


def stage(
    function: Callable[[list[Array], Array], Sequence[Array]],
    values: list[Any],
    x: jax.ShapeDtypeStruct,
) -> tuple[Program, list[Array], list[int]]:
    """Trace `function(values, x)`; return its program, its constants and its outputs' sizes."""
    traced = jax.make_jaxpr(function)(values, x)
    source = traced.jaxpr
    # Captured arrays become arguments: neither baked in, nor kept alive by the cache.
    inputs = [*source.constvars, *source.invars]
    names = source.debug_info._replace(arg_names=("",) * len(inputs))
    bare = core.Jaxpr([], inputs, source.outvars, source.eqns, source.effects, names)
    return Program(bare), [*traced.consts, *values], [aval.size for aval in traced.out_avals]


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _size(var: core.Var) -> int:
    return getattr(var.aval, "size", 0)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _equations(inner)


def _describe(value: Any, rules: list[_Identity]) -> Hashable:
    """A hashable account of a jaxpr or one of its parameters; custom rules go to `rules`."""
    if isinstance(value, core.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr, rules), _describe(list(value.consts), rules)
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, rules) for item in value)
    if isinstance(value, jax.Array) and (isinstance(value, jax.core.Tracer) or value.ndim):
        return _Identity(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _describe_numbers(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _describe_numbers(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _describe_jaxpr(jaxpr: core.Jaxpr, rules: list[_Identity]) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _describe_numbers(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    lines: list[Hashable] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for eqn in jaxpr.eqns:
        parameters = eqn.params
        if eqn.primitive.name in _CUSTOM_RULES:
            rules.append(_Identity(eqn))
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        settings = tuple((key, _describe(value, rules)) for key, value in parameters.items())
        lines.append((eqn.primitive, settings, tuple(map(name, [*eqn.invars, *eqn.outvars]))))
    return (*lines, tuple(map(name, jaxpr.outvars)))
