"""Recognise functions of JAX's own, which are traced as many operations."""

from collections.abc import Sequence
from functools import cache, lru_cache
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpareto._jaxpr.key import JAX_FOLDER

_MOST_HINGES = 2**18  # A table's knots times the places at which it is read.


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


def interp_ends(eqn: core.JaxprEqn) -> tuple[bool, bool] | None:
    """If it computes `interp` in one table: whether it extrapolates at each end."""
    is_named = eqn.primitive.name == "jit" and eqn.params["name"] == "_interp" and not eqn.effects
    return _interp_ends(eqn.params["jaxpr"]) if is_named else None


@lru_cache(64)
def _interp_ends(body: core.ClosedJaxpr) -> tuple[bool, bool] | None:
    likes: list[Any] = [*body.in_avals, *body.out_avals]
    if len(body.in_avals) != 3 or len(likes) != 4:
        return None
    x, knots, heights, out = likes
    is_one_table = knots.ndim == 1 and knots.shape == heights.shape and knots.size > 1
    is_real = all(np.dtype(like.dtype).kind in "fi" for like in likes) and x.shape == out.shape
    if not (is_one_table and is_real and 0 < x.size * knots.size <= _MOST_HINGES):
        return None
    run, rng = jax.jit(core.jaxpr_as_fun(body)), np.random.default_rng(0)
    xp, fp = 2 * np.arange(knots.size), np.cumsum(rng.integers(1, 4, knots.size))

    def excess(at: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            (found,) = run(*(a.astype(b.dtype) for a, b in zip((at, xp, fp), likes, strict=False)))
        return np.asarray(found) - np.interp(at, xp, fp)

    far, ends = rng.integers(1, 9, x.shape), []
    for at, slope in (-far, fp[0] - fp[1]), (xp[-1] + far, fp[-1] - fp[-2]):
        ends.append(bool((beyond := excess(at)).any()))
        if not np.allclose(beyond, ends[-1] * far * slope / 2):
            return None
    return None if excess(rng.integers(0, xp[-1], x.shape) | 1).any() else (ends[0], ends[1])
