"""pymoo's test problems, written again in JAX. `branches` checks each against pymoo's own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# x -> the objectives, and the inequalities.
Functions = Callable[[Array], tuple[list[Any], list[Any]]]


def osy(x: Array) -> Any:
    a, b, c, d, e, f = x
    first = -(25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2)
    room = [(a + b - 2) / 2, (6 - a - b) / 6, (2 - b + a) / 2, (2 - a + 3 * b) / 2]
    room += [(4 - (c - 3) ** 2 - d) / 4, ((e - 3) ** 2 + f - 4) / 4]
    return [first, x @ x], [-each for each in room]


def truss2d(x: Array) -> Any:
    long, short = jnp.sqrt(16 + x[2] ** 2), jnp.sqrt(1 + x[2] ** 2)
    stress = jnp.maximum(20 * long / (x[2] * x[0]), 80 * short / (x[2] * x[1]))
    return [x[0] * long + x[1] * short, stress], [stress - 1e5]


def welded_beam(x: Array) -> Any:
    h, length, t, b = x
    cost = 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length)
    radius = jnp.sqrt((length**2 + (h + t) ** 2) / 4)
    inertia = 2 * 0.5**0.5 * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * h * length), 6000 * (14 + length / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    buckling = 64746.022 * (1 - 0.0282346 * t) * t * b**3
    limits = [
        shear / 13600 - 1,
        504000 / (b * t**2) / 30000 - 1,
        (h - b) / 4.875,
        1 - buckling / 6000,
    ]
    return [cost, 2.1952 / (b * t**3)], limits


def tnk(x: Array) -> Any:
    wave = 1 + 0.1 * jnp.cos(16 * jnp.arctan(x[0] / x[1]))
    return list(x), [wave - x @ x, 2 * jnp.sum((x - 0.5) ** 2) - 1]


def zdt4(x: Array) -> Any:
    g = 1 + jnp.sum(10 + x[1:] ** 2 - 10 * jnp.cos(4 * np.pi * x[1:]))
    return [x[0], g * (1 - jnp.sqrt(x[0] / g))], []


def zdt6(x: Array) -> Any:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * jnp.mean(x[1:]) ** 0.25
    return [first, g * (1 - (first / g) ** 2)], []


def kursawe(x: Array) -> Any:
    first = jnp.sum(-10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2)))
    return [first, jnp.sum(jnp.abs(x) ** 0.8 + 5 * jnp.sin(x**3))], []


def _ripples(x: Array) -> Array:
    return 100 * jnp.sum(1 + (x - 0.5) ** 2 - jnp.cos(20 * np.pi * (x - 0.5)))


def _sphere(x: Array, g: Array) -> list[Array]:
    cos, sin = jnp.cos(x[:2] * np.pi / 2), jnp.sin(x[:2] * np.pi / 2)
    return [(1 + g) * each for each in (cos[0] * cos[1], cos[0] * sin[1], sin[0])]


def dtlz1(x: Array) -> Any:
    shares = x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]
    return [(1 + _ripples(x[2:])) / 2 * share for share in shares], []


def dtlz3(x: Array) -> Any:
    return _sphere(x, _ripples(x[2:])), []


def dtlz7(x: Array) -> Any:
    g = 2 + 9 * jnp.mean(x[2:])
    return [x[0], x[1], 3 * g - jnp.sum(x[:2] * (1 + jnp.sin(3 * np.pi * x[:2])))], []


def c2dtlz2(x: Array) -> Any:
    f = jnp.stack(_sphere(x, jnp.sum((x[2:] - 0.5) ** 2)))
    centres = np.vstack([np.eye(3), np.full(3, 3**-0.5)])
    return list(f), [jnp.min(jnp.sum((f - centres) ** 2, axis=1)) - 0.4**2]


def _ctp(shapes: list[tuple[float, ...]], x: Array) -> Any:
    g = 1 + jnp.sum(x[1:])
    first, second, limits = x[0], g * (1 - jnp.sqrt(x[0] / g)), []
    for turn, a, b, c, d, e in shapes:
        cos, sin = np.cos(turn * np.pi), np.sin(turn * np.pi)
        wave = jnp.sin(b * np.pi * (sin * (second - e) + cos * first) ** c)
        limits.append(1 - (cos * (second - e) - sin * first) / (a * jnp.abs(wave) ** d))
    return [first, second], limits


def _mw_valley(x: Array) -> Array:
    n = len(x)
    z = x[1:] ** (n - 2) - 0.5 - np.arange(1, n) / (2 * n)
    return 1 + jnp.sum(1 - jnp.exp(-10 * z**2))


def _mw_ripples(x: Array) -> Array:
    n = len(x)
    z = 1 - jnp.exp(-10 * (x[1:] - np.arange(1, n) / n) ** 2)
    return 1 + jnp.sum(0.1 / n * z**2 + 1.5 - 1.5 * jnp.cos(2 * np.pi * z))


def _mw_chain(x: Array) -> Array:
    return 1 + jnp.sum(2 * (x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2)


def mw1(x: Array) -> Any:
    first, second = x[0], _mw_valley(x) - 0.85 * x[0]
    wave = jnp.sin(2 * np.pi * 2**0.5 * (second - first))
    return [first, second], [first + second - 1 - 0.5 * wave**8]


def mw2(x: Array) -> Any:
    first, second = x[0], _mw_ripples(x) - x[0]
    wave = jnp.sin(3 * np.pi * 2**0.5 * (second - first))
    return [first, second], [first + second - 1 - 0.5 * wave**8]


def mw3(x: Array) -> Any:
    first, second = x[0], _mw_chain(x) - x[0]
    wave, height = jnp.sin(0.75 * np.pi * 2**0.5 * (second - first)), first + second
    return [first, second], [height - 1.05 - 0.45 * wave**6, 0.85 - height + 0.3 * wave**2]


def mw5(x: Array) -> Any:
    g = _mw_valley(x)
    first, second = g * x[0], g * jnp.sqrt(1 - x[0] ** 2)
    angle, square = jnp.arctan(second / first), first**2 + second**2
    fold = np.pi / 2 - 2 * jnp.abs(angle - np.pi / 4)
    limits = [square - (1.7 - 0.2 * jnp.sin(2 * angle)) ** 2]
    limits += [
        (1 + depth * jnp.sin(6 * turn**3)) ** 2 - square
        for depth, turn in [(0.5, fold), (-0.45, fold)]
    ]
    return [first, second], limits


def mw11(x: Array) -> Any:
    g = _mw_chain(x)
    a, b = g * x[0], g * jnp.sqrt(2 - x[0] ** 2)
    return [a, b], [
        -(3 - a**2 - b) * (3 - 2 * a**2 - b),
        (3 - 0.625 * a**2 - b) * (3 - 7 * a**2 - b),
        -(1.62 - 0.18 * a**2 - b) * (1.125 - 0.125 * a**2 - b),
        (2.07 - 0.23 * a**2 - b) * (0.63 - 0.07 * a**2 - b),
    ]


# By pymoo's names.
RUGGED: dict[str, Functions] = {
    **{each.__name__: each for each in (osy, truss2d, zdt4, zdt6, dtlz1, dtlz7, kursawe)},
    **{
        each.__name__: each for each in (tnk, welded_beam, dtlz3, c2dtlz2, mw1, mw2, mw3, mw5, mw11)
    },
    "ctp2": partial(_ctp, [(-0.2, 0.2, 10, 1, 6, 1)]),
    "ctp6": partial(_ctp, [(0.1, 40, 0.5, 1, 2, -2)]),
    "ctp7": partial(_ctp, [(-0.05, 40, 5, 1, 6, 0)]),
}
