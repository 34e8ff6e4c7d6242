"""Discretised control problems, each written once for JAX and for CasADi."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Control(NamedTuple):
    """`functions(x, xp)` gives both objectives and the equalities, with `xp` for the maths."""

    functions: Callable[[Any, Any], tuple[Any, Any, list[Any]]]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    costs: np.ndarray  # Of the second objective.


def arguments(case: Control) -> dict[str, Any]:
    """Those of `trace`."""
    return {
        "objectives": lambda x: case.functions(x, jnp)[:2],
        "x0": case.x0,
        "weights": np.column_stack([np.ones_like(case.costs), case.costs]),
        "bounds": (case.lower, case.upper),
        "eq": lambda x: case.functions(x, jnp)[2],
    }


def _trapezoids(states: list[Any], rates: list[Any], step: Any) -> list[Any]:
    pairs = zip(states, rates, strict=True)
    return [s[1:] - s[:-1] - step * (r[1:] + r[:-1]) / 2 for s, r in pairs]


def _limits(nodes: int, sizes: list[float], first: list[float], last: list[float]) -> Any:
    """Symmetric, with the states fixed at both ends."""
    upper = np.repeat(np.array(sizes, float)[:, None], nodes, axis=1)
    lower = -upper
    for side in (lower, upper):
        side[: len(first), 0], side[: len(last), -1] = first, last
    return lower.ravel(), upper.ravel()


def pendulum(nodes: int) -> Control:
    """Swing up in five seconds, with limits on torque and speed: tracking against effort."""
    step = 5 / (nodes - 1)

    def functions(x: Any, xp: Any) -> Any:
        angle, speed, torque = (x[i * nodes : (i + 1) * nodes] for i in range(3))
        defects = _trapezoids([angle, speed], [speed, torque - xp.sin(angle) - speed / 10], step)
        return step * xp.sum((angle - np.pi) ** 2), step * xp.sum(torque**2), defects

    limits = _limits(nodes, [np.inf, 1.5, 1.5], [0, 0], [np.pi, 0])
    return Control(functions, np.zeros(3 * nodes), *limits, np.geomspace(10, 0.01, 50))


def cart_pole(nodes: int) -> Control:
    """Swing up in a free time: time against energy."""

    def functions(x: Any, xp: Any) -> Any:
        place, angle, speed, spin, force = (x[i * nodes : (i + 1) * nodes] for i in range(5))
        sine, cosine, step = xp.sin(angle), xp.cos(angle), x[-1] / (nodes - 1)
        push = (force + 0.3 * sine * (0.5 * spin**2 + 9.81 * cosine)) / (1 + 0.3 * sine**2)
        rates = [speed, spin, push, -(push * cosine + 9.81 * sine) / 0.5]
        return x[-1], step * xp.sum(force**2), _trapezoids([place, angle, speed, spin], rates, step)

    lower, upper = _limits(nodes, [2, np.inf, np.inf, np.inf, 20], [0] * 4, [1, np.pi, 0, 0])
    ramp = np.linspace(0, 1, nodes)
    x0 = np.concatenate([ramp, np.pi * ramp, np.zeros(3 * nodes), [1.5]])
    return Control(
        functions, x0, np.append(lower, 0.5), np.append(upper, 2), np.geomspace(0.01, 1e-3, 50)
    )


def poisson(side: int) -> Control:
    """Heat a square plate toward a wanted temperature: misfit against effort."""
    grid, cells = np.linspace(0, 1, side + 2)[1:-1], side * side
    wanted, area = np.outer(np.sin(np.pi * grid), grid * (grid < 0.7)).ravel(), (side + 1.0) ** -2
    places = np.pad(np.arange(cells).reshape(side, side), 1, constant_values=-1)
    beside = [places[:-2, 1:-1], places[2:, 1:-1], places[1:-1, :-2], places[1:-1, 2:]]

    def functions(x: Any, xp: Any) -> Any:
        heat, source = x[:cells], x[cells:]
        around = sum(
            heat[np.maximum(each, 0).ravel()] * (1.0 * (each >= 0).ravel()) for each in beside
        )
        return (
            area * xp.sum((heat - wanted) ** 2),
            area * xp.sum(source**2),
            [4 * heat - around - area * source],
        )

    free = np.full(2 * cells, np.inf)
    return Control(functions, np.zeros(2 * cells), -free, free, np.geomspace(1e-2, 1e-6, 50))
