"""Remark 3.1 of the paper: share the rows among devices, each with a first point of its own."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpareto._numerics.arrays import PyTree

Devices = tuple["jax.Device", ...] | None

_AXIS = "jaxpareto_parts"
_SMALL = 20_000  # `jit` copies an array of fewer numbers faster than `device_put` does.


def spans_processes(devices: Devices) -> bool:
    return devices is not None and len({device.process_index for device in devices}) > 1


def split(rows: PyTree, devices: Devices) -> PyTree:
    """Contiguous parts of equal length along a new first axis. The last row pads them."""
    if devices is None:
        return rows
    length = -(-len(rows) // len(devices))
    xp = np if isinstance(rows, np.ndarray) else jnp
    padding = xp.repeat(rows[-1:], length * len(devices) - len(rows), axis=0)
    return xp.concatenate([rows, padding]).reshape(len(devices), length, *rows.shape[1:])


def stack(parts: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *parts)


def rejoin(parts: PyTree, count: int, devices: Devices) -> PyTree:
    """The first `count` rows, from parts that may each end in padding."""
    if devices is None:
        return jax.tree.map(lambda a: a[:count], parts)
    length = -(-count // len(devices))
    return jax.tree.map(
        lambda a: a[:, :length].reshape(len(devices) * length, *a.shape[2:])[:count], parts
    )


def on_each(
    function: Callable[[PyTree, PyTree], PyTree], devices: Devices
) -> Callable[[PyTree, PyTree], PyTree]:
    """Run `function(shared, part)` on each device's part. Every device gets all the results."""
    if devices is None:
        return function

    def on_device(shared: PyTree, part: PyTree) -> PyTree:
        result = function(shared, jax.tree.map(lambda a: a[0], part))
        return jax.tree.map(_gather, result)

    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(devices), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )


def _gather(array: Array) -> Array:
    if array.size == 0:
        return jnp.zeros((lax.axis_size(_AXIS), *array.shape), array.dtype)
    return lax.all_gather(array, _AXIS)


def place(tree: PyTree, devices: Devices) -> PyTree:
    """Put known arrays where a computation on `devices` can use them, once for all its calls."""
    if devices is None:
        return jax.tree.map(lambda a: jax.device_put(a) if np.size(a) > _SMALL else a, tree)
    everywhere = jax.sharding.NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec())

    def replicate(leaf: PyTree) -> PyTree:
        if not spans_processes(devices):
            return jax.device_put(leaf, everywhere)
        if not hasattr(leaf, "dtype"):
            return leaf  # A Python number keeps its weak type.
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):  # NumPy cannot hold a key.
            data = replicate(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, everywhere, lambda index: array[index])

    return jax.tree.map(replicate, tree)
