"""Where each entry of a result comes from, for operations that only move entries about."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpareto._jaxpr.graph import Node, Value
from jaxpareto._jaxpr.structure import GATHERS, MOVES

REARRANGING = {*MOVES, *GATHERS, "dynamic_update_slice", "optimization_barrier"}


def places_in(value: Value) -> np.ndarray:
    """Its entries' numbers, from zero, in its shape."""
    return np.arange(value.aval.size).reshape(value.aval.shape)


def sources(
    node: Node, places: dict[Value, np.ndarray], known: Callable[[Value], ArrayLike]
) -> list[np.ndarray]:
    """The results, for operands that hold their `places`. Zero stands for a constant."""
    given, first = node.eqn.params, places.get(node.inputs[0], np.zeros(()))
    match node.name:  # NumPy compiles nothing.
        case "reshape" | "squeeze" if not given.get("dimensions") or node.name == "squeeze":
            return [first.reshape(node.out.aval.shape)]
        case "broadcast_in_dim":
            shape, axes = np.ones(len(given["shape"]), int), list(given["broadcast_dimensions"])
            shape[axes] = first.shape
            in_order = first.transpose(np.argsort(axes))
            return [np.broadcast_to(in_order.reshape(shape), given["shape"])]
        case "transpose":
            return [first.transpose(given["permutation"])]
        case "rev":
            return [np.flip(first, given["dimensions"])]
        case "slice":
            strides = given["strides"] or [1] * first.ndim
            return [
                first[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]
            ]
        case "concatenate":
            return [np.concatenate([places[value] for value in node.inputs], given["dimension"])]
        case "stack":
            return [np.stack([places[value] for value in node.inputs], given["axis"])]
        case "unstack":
            return list(np.moveaxis(first, given["axis"], 0))
        case "split":
            return np.split(first, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "copy" | "optimization_barrier":
            return [places[value] for value in node.inputs]
    operands = [places[v].astype(np.int32) if v in places else known(v) for v in node.inputs]
    params = given | ({"fill_value": 0} if node.name == "gather" else {})
    with jax.ensure_compile_time_eval():
        return list(map(np.asarray, Node(node.eqn.replace(params=params), []).apply(*operands)))


def traced_destinations(node: Node, indices: ArrayLike) -> Array:
    """For each update of a scatter, one more than its place in the result. Zero if dropped."""
    given, like, updates = node.eqn.params, node.out.aval, node.inputs[2].aval

    def scatter(updates: Array) -> Array:
        zeros, numbers = np.zeros(like.shape, np.float32), given["dimension_numbers"]
        return lax.scatter_add(zeros, indices, updates, numbers, mode=given["mode"])

    places = np.arange(1, like.size + 1, dtype=np.float32).reshape(like.shape)
    return jax.vjp(scatter, np.zeros(updates.shape, np.float32))[1](places)[0]


def destinations(node: Node, indices: ArrayLike) -> np.ndarray:
    """The same for known indices."""
    with jax.ensure_compile_time_eval():
        return np.asarray(traced_destinations(node, indices)).astype(int)
