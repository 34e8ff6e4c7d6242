"""Compile an eager call's programs when they are first needed, and free those long unused."""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial

import jax

from jaxpareto._numerics.arrays import PyTree, is_traced

# A program holds up to 500 memory mappings, and Linux ends a process that asks for 65,530.
_MOST_PROGRAMS = 64
# Where XLA still has its older CPU code generator, that one compiles loops of many small
# operations in little over half the time, and its code runs as fast.
_QUICK_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}

_shelves: OrderedDict[Hashable, "Shelf"] = OrderedDict()
_lock, _epochs = threading.Lock(), itertools.count()


@dataclass
class Shelf:
    """The programs for one kind of problem. The caller's `name` tells them apart."""

    is_sharded: bool
    programs: dict[Hashable, PyTree] = field(default_factory=dict)
    paces: dict[Hashable, float] = field(default_factory=dict)  # The effort that a stage held.
    rooms: list[int] = field(default_factory=list)  # The counts of rows compiled for.

    def prepare(self, name: Hashable, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Compile in the background, while the caller traces more. Returns the result's shapes."""
        if name not in self.programs:
            jitted, compiler = _fresh_jit(function), ThreadPoolExecutor(1, "jaxpareto")
            lowered = jitted.lower(*args)
            # From sharded arrays XLA shards results as it likes, and only `jit` adapts to that.
            make = (
                (lambda: jitted) if self.is_sharded else partial(lowered.compile, _known_options())
            )
            self.programs[name] = compiler.submit(make), lowered.out_info
            compiler.shutdown(wait=False)
        return self.programs[name][1]

    def program(self, name: Hashable, timeout: float = math.inf) -> Callable[..., PyTree]:
        """Wait for one that was prepared. After a `TimeoutError` it goes on compiling."""
        future, _ = self.programs[name]
        if future.exception(None if timeout > threading.TIMEOUT_MAX else timeout) is not None:
            self.programs.pop(name, None)  # The next call may succeed, as after a lack of memory.
        return future.result()

    def traceable(self, name: Hashable, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`function` under `jit`, for use inside a transformation."""
        jitted: PyTree = self.programs.setdefault(("traceable", name), _fresh_jit(function))
        return jitted


def shelf_for(tree: PyTree, *static: Hashable) -> Shelf:
    """By the structure of `tree`, which holds the user's program, and the types of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    context = None if is_traced(epoch := _epoch()) else int(epoch)
    places = tuple(map(_place, leaves))
    key = structure, tuple(map(jax.typeof, leaves)), places, context, static
    is_sharded = any(place is not None and not place.is_fully_replicated for place in places)
    with _lock:
        shelf = _shelves.pop(key, None) or Shelf(is_sharded)
        while sum(len(each.programs) or 1 for each in _shelves.values()) > _MOST_PROGRAMS:
            _shelves.popitem(last=False)
        _shelves[key] = shelf
    return shelf


def compile_soon(
    function: Callable[..., PyTree], *args: PyTree
) -> Callable[..., Callable[..., PyTree]]:
    """Start on a program that has a shelf of its own. Returns a way to wait for it."""
    shelf = shelf_for(args, function)
    shelf.prepare(function, function, *args)
    return partial(shelf.program, function)


@jax.jit
def _epoch() -> int:
    """A new number whenever `jit` would trace anew: in another context, or after `clear_caches`."""
    return next(_epochs)


def _place(leaf: PyTree) -> jax.sharding.Sharding | None:
    is_placed = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False)
    return leaf.sharding if is_placed else None


def _fresh_jit(function: Callable[..., PyTree]) -> PyTree:
    """JAX's own caches hold a program for as long as its function lives, so give it a new one."""
    fresh: PyTree = partial(function)
    fresh.__name__ = getattr(function, "__name__", "jaxpareto")
    return jax.jit(fresh)


@cache
def _known_options() -> dict[str, str | bool] | None:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK_OPTIONS
