"""Recognise functions of JAX's own, which are traced as many operations."""

from collections.abc import Sequence
from functools import cache, lru_cache
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpareto._jaxpr.key import JAX_FOLDER


def is_special_function(eqn: core.JaxprEqn) -> bool:
    """Whether it was traced inside a special function, and stayed so under `vmap` or `grad`."""
    codes: Sequence[CodeType] = (
        eqn.source_info.traceback.raw_frames()[0] if eqn.source_info.traceback else ()
    )
    names = _special_names()
    return any(code.co_name in names and code.co_filename.startswith(JAX_FOLDER) for code in codes)


@cache
def _special_names() -> set[str]:
    from jax.scipy import special

    return {name for name in dir(special) if not name.startswith("_")} | {"sinc"}


def hypot_places(eqn: core.JaxprEqn) -> tuple[np.ndarray, ...] | None:
    """If it computes `hypot`: for each operand, the entry that each entry of the result reads."""
    is_named = eqn.primitive.name == "jit" and eqn.params["name"] == "hypot" and not eqn.effects
    return _hypot_places(eqn.params["jaxpr"]) if is_named else None


@lru_cache(64)
def _hypot_places(body: core.ClosedJaxpr) -> tuple[np.ndarray, ...] | None:
    """`vmap` and `grad` keep a call's name while they change what it does, so ask the call."""
    if (
        len(body.in_avals) != 2
        or len(body.out_avals) != 1
        or not getattr(body.out_avals[0], "size", 0)
    ):
        return None
    likes: list[Any] = body.in_avals
    run = jax.jit(core.jaxpr_as_fun(body))

    def call(*flat: np.ndarray) -> np.ndarray:
        arrays = [a.reshape(b.shape).astype(b.dtype) for a, b in zip(flat, likes, strict=True)]
        with jax.ensure_compile_time_eval():
            return np.asarray(run(*arrays)[0])

    a, b = (np.arange(like.size) for like in likes)
    places = tuple(np.rint(np.nan_to_num(z)).astype(int) for z in (call(a, 0 * b), call(0 * a, b)))
    a, b = (np.random.default_rng(i).integers(-99, 99, like.size) for i, like in enumerate(likes))
    expected = np.hypot(a.take(places[0], mode="wrap"), b.take(places[1], mode="wrap"))
    return places if np.allclose(call(a, b), expected, rtol=1e-3) else None
