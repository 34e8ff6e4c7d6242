"""A half MBB beam of 24 × 8 elements by SIMP at six volumes, beside optimality criteria

Both use the same compiled compliance, with a density filter. The problem is not convex, so their
designs may differ. The peer starts each volume from the last design, and stops as is usual, when no
density moves by a hundredth.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial.distance import cdist

import jaxpareto as jp
from benchmarks import measure
from benchmarks.measure import duration

VOLUMES = np.linspace(0.8, 0.3, 6)
_POWER, _VOID, _RADIUS, _POISSON = 3, 1e-3, 1.5, 0.3
_MOVE, _SETTLED, _MOST_STEPS = 0.2, 0.01, 2000
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def _element() -> np.ndarray:
    """The stiffness of a unit square in plane stress, by Gauss's rule."""
    law = np.array([[1, _POISSON, 0], [_POISSON, 1, 0], [0, 0, (1 - _POISSON) / 2]])
    signs, stiffness = 2 * _CORNERS - 1, np.zeros((8, 8))
    for place in product([-(3**-0.5), 3**-0.5], repeat=2):
        by_x, by_y = (signs * (1 + signs * place)[:, ::-1] / 2).T
        strain = np.array([(by_x, 0 * by_x), (0 * by_y, by_y), (by_y, by_x)])
        strain = strain.swapaxes(1, 2).reshape(3, 8)
        stiffness += strain.T @ law @ strain / 4
    return stiffness / (1 - _POISSON**2)


def beam(width: int = 24, height: int = 8) -> dict[str, Callable[[Array], Array]]:
    cells = np.array(list(product(range(width), range(height))))
    nodes = (cells[:, None] + _CORNERS) @ [height + 1, 1]
    freedoms = (2 * nodes[:, :, None] + np.arange(2)).reshape(-1, 8)
    count, element = 2 * (width + 1) * (height + 1), _element()
    held = np.append(2 * np.arange(height + 1), 2 * width * (height + 1) + 1)
    free, load = np.delete(np.arange(count), held), -np.eye(count)[2 * height + 1]
    blur = np.maximum(_RADIUS - cdist(cells, cells), 0)
    blur /= blur.sum(axis=1, keepdims=True)

    def compliance(x: Array) -> Array:
        moduli = _VOID + (1 - _VOID) * (blur @ x) ** _POWER
        whole = jnp.zeros((count, count)).at[freedoms[:, :, None], freedoms[:, None]]
        stiffness = whole.add(moduli[:, None, None] * element)[free][:, free]
        return load[free] @ jax.scipy.linalg.solve(stiffness, load[free], assume_a="pos")

    return {"compliance": compliance, "volume": lambda x: jnp.mean(blur @ x)}


def optimality_criteria(objectives: dict[str, Any], x0: np.ndarray) -> Callable[[], Array]:
    compliance, volume = objectives.values()

    def design(x: Array, target: Array) -> tuple[Array, Array]:
        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            x = state[0]
            worth = jnp.maximum(-jax.grad(compliance)(x), 0) / jax.grad(volume)(x)

            def resized(log_price: Array) -> Array:
                wanted = x * jnp.sqrt(worth / jnp.exp(log_price))
                return wanted.clip(x - _MOVE, x + _MOVE).clip(0, 1)

            def halve(_: int, ends: Array) -> Array:
                is_heavy = volume(resized(middle := ends.mean())) > target
                return ends.at[1 - is_heavy].set(middle)

            new = resized(lax.fori_loop(0, 30, halve, jnp.array([-20.0, 20.0]))[1])
            return new, jnp.abs(new - x).max(), state[2] + 1

        x = lax.while_loop(lambda s: (s[1] > _SETTLED) & (s[2] < _MOST_STEPS), step, (x, 1.0, 0))[0]
        return x, compliance(x)

    return partial(jax.jit(lambda x: lax.scan(design, x, VOLUMES)[1]), x0)


def main() -> None:
    objectives, x0 = beam(), np.full(24 * 8, 0.5)
    call = partial(jp.trace, objectives, x0, targets={"volume": VOLUMES}, bounds=(0, 1))
    ours = measure.first_and_warm(partial(call, progress=False))
    theirs = measure.first_and_warm(optimality_criteria(objectives, x0))
    measure.header("Solver", "First call", "Warm call", "Converged", "Compliances")
    for name, timing, count, values in (
        ("jaxpareto", ours, int(ours.result.converged.sum()), ours.result.f[:, 0]),
        ("Optimality criteria", theirs, "", theirs.result),
    ):
        listed = ", ".join(f"{value:.1f}" for value in values)
        measure.row(name, duration(timing.first), duration(timing.warm), count, listed)


if __name__ == "__main__":
    main()
