"""Trace a program's derivatives, to learn which it has and what its custom rules compute."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxpareto._problem.derivatives import Mode
from jaxpareto._problem.key import summarise
from jaxpareto._problem.layout import is_traced
from jaxpareto._problem.structure import equations

Function = Callable[..., list[Array]]


def probe(function: Function, inputs: list[Any]) -> tuple[Function, Mode, Hashable]:
    """The function to call, how to take its second derivatives, and a key for its rules."""
    try:
        first = jax.make_jaxpr(partial(_gradient, function))(*inputs)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        raise ValueError(
            "An objective or constraint has a lax.while_loop, which JAX cannot take a gradient "
            "through. Use lax.scan with a fixed length, or give the loop a jax.custom_vjp."
        ) from error
    names = {eqn.primitive.name for eqn in equations(jax.make_jaxpr(function)(*inputs).jaxpr)}
    mode = Mode.REVERSE_TWICE if "custom_vjp_call" in names else Mode.FORWARD_OVER_REVERSE
    return function, mode, _key(first)


def _key(traced: Any) -> Hashable:
    """A rule that holds a traced value is like no other."""
    return object() if is_traced(traced.consts) else summarise(traced, lift=False).key


def _gradient(function: Function, *arrays: Array) -> tuple[list[Array], Array]:
    outputs, pull = jax.vjp(partial(function, *arrays[:-1]), arrays[-1])
    return outputs, pull(outputs)[0]
