"""Split a jaxpr into the values that may change, and a key for all that must stay the same."""

import hashlib
import math
import os
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend import core

from jaxpareto._jaxpr.structure import Atom, primitives
from jaxpareto._numerics.arrays import is_traced

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
OPAQUE = "call_hi_primitive"  # It may stand for any function, with any derivative rule.
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}
# JAX's own functions whose derivative rules read nothing but their operands.
_FIXED_RULES = {"logaddexp", "logaddexp2", "logit", "relu", "relu6", "xlog1py", "xlogy"}
_FIXED_RULES |= {"_logsumexp_impl"}
# The parameters of a primitive such as Lineax's solve. They hold new closures at each trace.
_EQUINOX_PRIMITIVE = {"treedef", "static", "flatten"}
_EQUINOX_BATCHED = {"prim", "__batch_axes", "params"}
# A summary can keep its own jaxpr alive through a rule's closure, so weak keys are not enough.
_MOST_SUMMARIES = 256
# Past this many entries, reading a device's array back would show in the time of a call.
_LARGE = 10_000


class Summary(NamedTuple):
    key: Hashable
    values: list[Any]  # Captured arrays and lifted `core.Literal`s, in the order of their use.
    rules: list[Hashable]  # The custom derivative rules that the key knows nothing about.


_summaries: WeakKeyDictionary[object, dict[bool, Summary]] = WeakKeyDictionary()


def summarise(closed: core.ClosedJaxpr | core.Jaxpr, lift: bool) -> Summary:
    """Without `lift` every value is part of the key."""
    if len(_summaries) > _MOST_SUMMARIES:
        _summaries.clear()
    known = _summaries.setdefault(closed, {})
    if lift not in known:
        known[lift] = _summarise(closed, lift)
    return known[lift]


def is_lifted(atom: Atom, user: core.JaxprEqn | None) -> bool:
    """Whether `atom` is a number that is passed as an argument, rather than compiled in."""
    if not isinstance(atom, core.Literal) or np.ndim(atom.val):
        return False
    kind = np.asarray(atom.val).dtype.kind
    if user and user.primitive.name == "pow" and atom is user.invars[1] and kind == "f":
        exponent = float(atom.val)  # XLA multiplies, or takes a root, where it can.
        return not (exponent.is_integer() or abs(exponent) == 0.5)
    if user and kind == "f" and atom.val == 0:  # These zeros tell a kink from a smooth function.
        name = user.primitive.name
        return not (name in ("max", "min") or (name == "add" and atom is user.invars[0]))
    if kind == "i":  # These two make floats of their integers only inside.
        return user is not None and user.params.get("name") in ("_where", "clip")
    return kind == "f" and math.isfinite(atom.val)


def lifted_bodies(eqn: core.JaxprEqn) -> list[Any]:
    """The inner jaxprs that values are lifted from. JAX's own functions stay whole."""
    match eqn.primitive.name, eqn.params:
        case "jit", {"jaxpr": body} if not is_from_jax(body.jaxpr.debug_info):
            return [body]
        case ("scan", {"jaxpr": body}) | ("remat2", {"jaxpr": body, "differentiated": False}):
            return [body]
        case "cond", {"branches": branches} if "branches_platforms" not in eqn.params:
            return list(branches)
        case "while", {"cond_jaxpr": test, "body_jaxpr": body} if not test.out_avals[0].shape:
            return [test, body]
    return []


def _summarise(closed: core.ClosedJaxpr | core.Jaxpr, lift: bool) -> Summary:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    values: list[Any] = list(consts) if lift else []
    rules: list[Hashable] = []
    numbers: dict[core.Var, int] = {}

    def name(atom: Atom, user: core.JaxprEqn | None = None) -> Hashable:
        if not isinstance(atom, core.Literal):
            return atom.aval, numbers.setdefault(atom, len(numbers))
        if lift and is_lifted(atom, user):
            values.append(atom)
            return atom.aval
        return atom.aval, describe(np.asarray(atom.val), rules)

    lines = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for eqn in jaxpr.eqns:
        atoms = tuple(name(atom, eqn) for atom in (*eqn.invars, *eqn.outvars))
        parameters, bodies = eqn.params, lifted_bodies(eqn) if lift else []
        values += [value for body in bodies for value in summarise(body, True).values]
        if eqn.primitive.name in _RULES:
            rule, body = parameters[_RULES[eqn.primitive.name]], parameters["call_jaxpr"]
            parameters = {"body": body, "rule": fixed_rule(eqn)}
            rules += [] if parameters["rule"] else [_Identity(rule)]
        elif parameters.keys() >= _EQUINOX_PRIMITIVE or parameters.keys() >= _EQUINOX_BATCHED:
            rules.append(_Identity(parameters))
            parameters = _implementation(eqn)
        elif eqn.primitive.name == OPAQUE:
            rules.append(_Identity(parameters))
        settings = describe(list(parameters.values()), rules, bool(bodies))
        lines.append((eqn.primitive, eqn.ctx, tuple(parameters), settings, atoms))
    # A tracer cannot be compiled in: whoever holds this jaxpr passes its value separately.
    fixed = [] if lift else [None if is_traced(const) else const for const in consts]
    key = *lines, tuple(map(name, jaxpr.outvars)), describe(fixed, rules)
    return Summary(_Hashed(key), values, rules)


def _implementation(eqn: core.JaxprEqn) -> dict[str, object]:
    """What the primitive computes, in place of its parameters, if that can be traced."""
    run = partial(eqn.primitive.impl, **eqn.params)
    try:
        return {"body": jax.make_jaxpr(run)(*(atom.aval for atom in eqn.invars))}
    except Exception:
        return eqn.params


def is_from_jax(debug_info: core.DebugInfo) -> bool:
    return f" at {JAX_FOLDER}" in (debug_info.func_src_info or "")


def has_jaxs_rule(eqn: core.JaxprEqn) -> bool:
    """Of a custom call: whether JAX wrote both the function and its rule."""
    rule, body = eqn.params[_RULES[eqn.primitive.name]], eqn.params["call_jaxpr"]
    return is_from_jax(body.jaxpr.debug_info) and is_from_jax(rule.debug_info)


def fixed_rule(eqn: core.JaxprEqn) -> str | None:
    """Where a custom call's rule is written, if it is one that cannot change."""
    body = eqn.params["call_jaxpr"].jaxpr
    is_fixed = body.debug_info.func_name in _FIXED_RULES and has_jaxs_rule(eqn)
    # A user's rule around one of these functions takes its name, but holds the original inside.
    return body.debug_info.func_src_info if is_fixed and not primitives(body) & {*_RULES} else None


def describe(value: object, rules: list[Hashable], lift: bool = False) -> Hashable:
    """A hashable account of an equation's parameter. Custom rules go to `rules`."""
    if isinstance(value, tuple | list):
        return tuple(describe(item, rules, lift) for item in value)
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        summary = summarise(value, lift)
        rules += summary.rules
        return summary.key
    if isinstance(value, jax.Array) and (is_traced(value) or value.size > _LARGE):
        return _Identity(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, describe(np.asarray(jax.random.key_data(value)), rules)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


class _Hashed(tuple[Hashable, ...]):
    """A tuple that is hashed only once."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
