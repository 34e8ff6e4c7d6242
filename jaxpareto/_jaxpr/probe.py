"""Trace a program's derivatives, to learn which it has and what its custom rules compute."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxpareto._jaxpr.derivatives import Mode, linearize
from jaxpareto._jaxpr.structure import primitives
from jaxpareto._numerics.arrays import PyTree

Function = Callable[..., list[Array]]
Guard = Callable[[Function], Function]


def unguarded(function: Function) -> Function:
    return function


def probe(jaxpr: core.Jaxpr) -> tuple[Guard, Mode, list[core.ClosedJaxpr]]:
    """What lets `vmap` take it, how to take second derivatives, and traces that show its rules."""
    guard: Guard = unguarded
    function: Function = partial(jax.core.eval_jaxpr, jaxpr, [])
    inputs: list[PyTree] = [var.aval for var in jaxpr.invars]
    *constants, x = inputs
    rows = jax.ShapeDtypeStruct((2, *x.shape), x.dtype)

    def gradient(constants: list[Array], x: Array) -> tuple[list[Array], Array]:
        outputs, pull = jax.vjp(partial(function, *constants), x)
        return outputs, pull(outputs)[0]

    def all_gradients(inputs: list[Array]) -> PyTree:
        outputs, pull = jax.vjp(function, *inputs)
        return pull(outputs)

    def bend(mode: Mode, constants: list[Array], xs: Array) -> PyTree:
        return jax.vmap(lambda x: linearize(partial(gradient, constants), x, mode)[1](x))(xs)

    try:
        # A rule that only the constants pass through matters to a derivative in `args`.
        first = _attempt(all_gradients, inputs) or jax.make_jaxpr(gradient)(constants, x)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        raise ValueError(
            "An objective or constraint has a lax.while_loop, which JAX cannot take a gradient "
            "through. Use lax.scan with a fixed length, or give the loop a jax.custom_vjp."
        ) from error
    calls_out = "pure_callback" in primitives(first.jaxpr)
    if calls_out and not _attempt(jax.vmap(gradient, (None, 0)), constants, rows):
        guard, function = _one_row_at_a_time, _one_row_at_a_time(function)
    modes = [Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_TWICE]
    # Where a `custom_vjp` allows both, only the second can be transposed for `grad` of a front.
    for mode in reversed(modes) if "custom_vjp_call" in primitives(jaxpr) else modes:
        if second := _attempt(partial(bend, mode), constants, rows):
            return guard, mode, [first, second]
    return guard, Mode.DIFFERENCES, [first]


def _attempt(function: Callable[..., PyTree], *args: PyTree) -> core.ClosedJaxpr | None:
    """The trace, or None if JAX or a library refuses it, which each does in its own way."""
    try:
        traced = jax.make_jaxpr(function)(*args)
    except jax.errors.UnexpectedTracerError:
        raise
    except Exception:
        return None
    # Forward mode through a `custom_vjp` leaves this, which fails only when it is compiled.
    return None if "custom_lin" in primitives(traced.jaxpr) else traced


def _one_row_at_a_time(function: Function) -> Function:
    """Make `vmap` loop over the function and its gradient: a callback may allow nothing else."""

    @jax.custom_vjp
    def looped(*arrays: Array) -> list[Array]:
        return sequential_vmap(function)(*arrays)

    def forward(*given: PyTree) -> tuple[list[Array], PyTree]:
        arrays = [each.value for each in given]
        moving = {index: each.value for index, each in enumerate(given) if each.perturbed}
        return sequential_vmap(function)(*arrays), (arrays, moving)

    @sequential_vmap
    def pull(arrays: list[Array], moving: dict[int, Array], cotangents: list[Array]) -> PyTree:
        def moved(moving: dict[int, Array]) -> list[Array]:
            return function(*(moving.get(index, array) for index, array in enumerate(arrays)))

        return jax.vjp(moved, moving)[1](cotangents)[0]

    def backward(saved: PyTree, cotangents: Sequence[PyTree]) -> tuple[Array | None, ...]:
        full = [jnp.zeros(c.shape, c.dtype) if type(c) is SymbolicZero else c for c in cotangents]
        return tuple(map(pull(*saved, full).get, range(len(saved[0]))))

    looped.defvjp(forward, backward, symbolic_zeros=True)
    return looped
