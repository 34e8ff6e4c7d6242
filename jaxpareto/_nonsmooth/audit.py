"""Check the rewritten functions against those that the user wrote, in value and in slope."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpareto._jaxpr.program import Program
from jaxpareto._nonsmooth.analysis import Analysis, analyse, treated_kinks
from jaxpareto._problem.problem import Problem

_PLACES = 4  # The start, and three of the answers.
_MARGIN = 100  # Over the rounding that the sizes of the terms explain.


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    program: Program
    limits: int
    analysis: Analysis = field(compare=False)


def start_audit(
    problem: Problem,
    compile_soon: Callable[..., Callable[[], Callable[..., Array]]],
) -> Callable[[ArrayLike], bool]:  # fmt: skip
    """Start compiling, for an eager call. The result takes rows of x, and says if all agree."""
    program, constants = problem.program, problem.constants
    if not ((analysis := analyse(problem)).mended or treated_kinks(problem)):
        return lambda _: True
    first = np.asarray(problem.start)
    low, high = map(np.asarray, problem.bounds or (-np.inf, np.inf))
    first = np.clip(first, low, high).astype(first.dtype)
    given = _Static(program, analysis.limits, analysis), list(constants)
    wait = compile_soon(_differs, *given, np.zeros((_PLACES, 2, len(first)), first.dtype), first)

    def agrees(answers: ArrayLike) -> bool:
        rows = np.vstack([first, np.reshape(answers, (-1, len(first)))])
        rows = rows[np.isfinite(rows).all(axis=1)]
        rows = rows[np.r_[0, np.linspace(len(rows) > 1, len(rows) - 1, _PLACES - 1).astype(int)]]
        size = np.abs(rows).max(axis=0)
        size = np.minimum(np.where(size > 0, size, size.max() or 1), high - low)
        # Two points beside each place, which are off its kinks and inside the bounds.
        rng, shape = np.random.default_rng(0), (_PLACES, 2, len(first))
        moves = rng.uniform(1 / 2, 1, shape) * rng.choice([-1, 1], shape) * size * _share(first)
        ahead = rows[:, None] + moves
        points = np.where((low < ahead) & (ahead < high), ahead, ahead - 2 * moves).clip(low, high)
        return not wait()(*given, points.astype(first.dtype), size.astype(first.dtype))

    return agrees


def _share(like: Array | np.ndarray) -> float:
    """Far above rounding, and far below an error that would matter."""
    return float(np.finfo(like.dtype).eps) ** (1 / 3)


def _differs(static: _Static, constants: list[Array], points: Array, size: Array) -> Array:
    """Whether a rewriting is wrong at both points of any pair. Rounding may explain one."""
    program = static.program
    kinks, mended = static.analysis.kinks, static.analysis.mended

    def smoothed(*arrays: Array) -> tuple[list[Array], Array]:
        assert kinks is not None
        middle = jnp.full(kinks.size, 1 / 2, points.dtype)
        outputs, slopes = kinks.smoothed(
            [*kinks.prepare(arrays[:-1]), arrays[-1]], middle, 0 * middle
        )
        is_tied = kinks.is_inside(slopes) & (jnp.abs(slopes - jnp.round(slopes)) > _share(points))
        return outputs, jnp.any(is_tied)

    def measure(x: Array, is_second: Array) -> list[tuple[Array, ...]]:
        shaken = [_shaken(array, number, is_second) for number, array in enumerate(constants)]
        return [_measure(partial(version, *shaken), x) for version in versions]

    def plain(function: Callable[..., list[Array]], *arrays: Array) -> tuple[list[Array], Array]:
        outputs = function(*arrays)
        return kinks.without_implied(outputs) if kinks else outputs, jnp.array(False)

    versions: list[Callable[..., tuple[list[Array], Array]]] = [
        *(partial(plain, each) for each in (program, mended) if each),
        *([smoothed] if kinks else []),
    ]
    flat = points.reshape(-1, points.shape[-1])
    found = lax.map(lambda row: measure(*row), (flat, np.arange(len(flat)) % 2 == 1))
    original, *rewritten = jax.tree.map(lambda a: a.reshape(_PLACES, 2, *a.shape[1:]), found)
    value, terms, slope, _ = original

    def over_pair(array: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(array), jnp.abs(array), 0), axis=1, keepdims=True)

    eps, size = np.finfo(flat.dtype).eps, size.reshape(1, 1, 1, -1)
    steepest = over_pair(jnp.max(jnp.abs(slope * size), axis=-1))
    terms = over_pair(terms) + over_pair(jnp.sum(jnp.abs(slope * size), axis=-1))
    # What the slope leaves unexplained between the two points includes any cancellation.
    move = jnp.diff(points, axis=1)[:, :, None]
    noise = over_pair(jnp.diff(value, axis=1) - jnp.sum(slope[:, :1] * move, axis=-1))
    slack = _MARGIN * eps * terms + 10 * noise
    differs = jnp.array(False)
    for other_value, _, other_slope, is_on_kink in rewritten:
        is_off = ~(jnp.abs(other_value - value) <= slack + _share(flat) * terms)
        error = jnp.max(jnp.abs(other_slope - slope) * size, axis=-1)
        is_turned = ~(error <= slack + _share(flat) * steepest) & ~is_on_kink[:, :, None]
        # Where the original has no finite value or slope, there is nothing to be true to.
        is_wrong = jnp.isfinite(value) & (is_off | (is_turned & jnp.isfinite(slope).all(axis=-1)))
        differs |= jnp.any(is_wrong[:, 0] & (is_wrong | ~jnp.isfinite(value))[:, 1])
    return differs


def _shaken(array: Array, seed: int, is_due: Array) -> Array:
    """Moved in its last digits, which shows how much rounding large numbers in a formula cause."""
    if isinstance(array, jax.Ref) or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    pattern = jnp.sin(seed + 1 + jnp.arange(array.size, dtype=np.float32)).astype(array.dtype)
    share = _MARGIN * float(jnp.finfo(array.dtype).eps)
    return jnp.where(is_due, array * (1 + share * pattern.reshape(array.shape)), array)


def _measure(
    function: Callable[[Array], tuple[list[Array], Array]], x: Array
) -> tuple[Array, Array, Array, Array]:
    """For a mix of each output's entries: its value, the size of its terms, and its gradient."""

    def mixed(x: Array) -> tuple[Array, tuple[Array, ...]]:
        outputs, is_on_kink = function(x)
        parts = [a.ravel() * (2 + jnp.sin(jnp.arange(a.size, dtype=a.dtype))) for a in outputs]
        terms = jnp.stack([jnp.abs(part).sum() for part in parts])
        values = jnp.stack([part.sum() for part in parts])
        return values, (values, terms, is_on_kink)

    slopes, (values, terms, is_on_kink) = jax.jacrev(mixed, has_aux=True)(x)
    return values, terms, slopes, is_on_kink
