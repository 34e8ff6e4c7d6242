"""Standard test problems, with their exact fronts where those are known.

>>> import jaxpareto as jp
>>> problem = jp.problems.bnh()
>>> front = jp.trace(problem.objectives, problem.x0, points=20, **problem.constraints)
>>> problem.front(1000).shape
(1000, 2)
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = [
    "Problem",
    "bnh",
    "das_dennis",
    "dtlz2",
    "fds",
    "fonseca_fleming",
    "jos1",
    "kursawe",
    "paper",
    "slcdt2",
    "srn",
    "zdt1",
    "zdt2",
    "zdt3",
]


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem to pass to `trace`.

    Attributes:
        objectives: A list of scalar functions.
        x0: A start.
        constraints: The `bounds`, `eq` and `ineq` that it has, to pass as keywords.
        solution: The exact minimisers, (p, n), for rows of weights that sum to one; or None.
        front: About this many points of the exact front, (count, m); or None.
    """

    objectives: list[Callable[[Array], Array]]
    x0: np.ndarray
    constraints: dict[str, Any] = field(default_factory=dict)
    solution: Callable[[Any], np.ndarray] | None = None
    front: Callable[[int], np.ndarray] | None = None


def _along(curve: Callable[[np.ndarray], list[np.ndarray]]) -> Callable[[int], np.ndarray]:
    """Sample a curve, whose parameter runs over [0, 1], evenly along its nondominated part."""

    def front(count: int) -> np.ndarray:
        f = np.column_stack(curve(np.linspace(0, 1, max(200_001, 20 * count))))
        steps = np.linalg.norm(np.diff(f, axis=0, prepend=f[:1]) / np.ptp(f, axis=0), axis=1)
        kept = f[:, 1] <= np.minimum.accumulate(f[:, 1])
        arc = np.cumsum(steps[kept])
        return f[kept][np.searchsorted(arc, np.linspace(0, arc[-1], count))]

    return front


def paper() -> Problem:
    """The quadratic example of Bergou, Diouane and Kungurtsev."""
    objectives = [
        lambda x: (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2,
        lambda x: (x[1] - 3) ** 2 + (x[0] - x[1]) ** 2,
    ]

    def solution(weights: Any) -> np.ndarray:
        w = np.asarray(weights)[:, 0]
        determinant = 1 + w * (1 - w)
        return np.column_stack([1 + 2 * (1 - w) / determinant, 3 - 2 * w / determinant])

    def curve(t: np.ndarray) -> list[np.ndarray]:
        return [f(solution(1 - t[:, None]).T) for f in objectives]

    return Problem(objectives, np.zeros(2), solution=solution, front=_along(curve))


def jos1(n: int = 50) -> Problem:
    """Two quadratics, by Jin, Olhofer and Sendhoff."""
    return Problem(
        [lambda x: jnp.mean(x**2), lambda x: jnp.mean((x - 2) ** 2)],
        np.linspace(-1, 3, n),
        solution=lambda weights: 2 * np.asarray(weights)[:, 1:] * np.ones(n),
        front=_along(lambda t: [4 * t**2, 4 * (1 - t) ** 2]),
    )


def fds(n: int = 10) -> Problem:
    """Three convex objectives, by Fliege, Graña Drummond and Svaiter.

    The third has no minimiser of its own: its end of the front lies at infinity.
    """
    k = np.arange(1.0, n + 1)
    objectives = [
        lambda x: jnp.sum(k * (x - k) ** 4) / n**2,
        lambda x: jnp.exp(jnp.mean(x)) + jnp.sum(x**2),
        lambda x: jnp.sum(k * (n - k + 1) * jnp.exp(-x)) / (n * (n + 1)),
    ]
    return Problem(objectives, np.zeros(n))


def slcdt2(n: int = 10) -> Problem:
    """Three convex objectives, by Schütze, Laumanns, Coello Coello, Dellnitz and Talbi."""
    centres = np.ones(n), -np.ones(n), (-1.0) ** np.arange(n)

    def objective(index: int) -> Callable[[Array], Array]:
        def distance(x: Array) -> Array:
            squares = (x - centres[index]) ** 2
            return jnp.sum(jnp.where(np.arange(n) == index, squares**2, squares))

        return distance

    return Problem([objective(index) for index in range(3)], np.zeros(n))


def fonseca_fleming(n: int = 3) -> Problem:
    """A concave front."""
    shift = n**-0.5
    return Problem(
        [
            lambda x: 1 - jnp.exp(-jnp.sum((x - shift) ** 2)),
            lambda x: 1 - jnp.exp(-jnp.sum((x + shift) ** 2)),
        ],
        np.linspace(-0.3, 0.5, n) * shift,
        {"bounds": (-4.0, 4.0)},
        front=_along(lambda t: [1 - np.exp(-4 * t**2), 1 - np.exp(-4 * (1 - t) ** 2)]),
    )


def _zdt(n: int, shape: Callable[[Any, Any, Any], Any]) -> Problem:
    def second(x: Array) -> Array:
        g = 1 + 9 * jnp.mean(x[1:])
        return g * shape(jnp, x[0], x[0] / g)

    front = _along(lambda t: [t**2, shape(np, t**2, t**2)])
    return Problem([lambda x: x[0], second], np.full(n, 0.5), {"bounds": (0.0, 1.0)}, front=front)


def zdt1(n: int = 30) -> Problem:
    """A convex front with infinite slope at one end, by Zitzler, Deb and Thiele."""
    return _zdt(n, lambda xp, first, ratio: 1 - xp.sqrt(ratio))


def zdt2(n: int = 30) -> Problem:
    """A concave front, by Zitzler, Deb and Thiele."""
    return _zdt(n, lambda xp, first, ratio: 1 - ratio**2)


def zdt3(n: int = 30) -> Problem:
    """A front in five pieces, by Zitzler, Deb and Thiele."""
    return _zdt(n, lambda xp, first, ratio: 1 - xp.sqrt(ratio) - ratio * xp.sin(10 * np.pi * first))


def dtlz2(m: int = 3, n: int = 12) -> Problem:
    """The unit sphere's positive part, by Deb, Thiele, Laumanns and Zitzler."""

    def objective(index: int) -> Callable[[Array], Array]:
        def coordinate(x: Array) -> Array:
            angles, cosines = x[: m - 1] * np.pi / 2, m - 1 - index
            radius = 1 + jnp.sum((x[m - 1 :] - 0.5) ** 2)
            return (
                radius
                * jnp.prod(jnp.cos(angles[:cosines]))
                * (jnp.sin(angles[cosines]) if index else 1)
            )

        return coordinate

    def front(count: int) -> np.ndarray:
        directions = np.abs(np.random.default_rng(0).normal(size=(count, m)))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    objectives = [objective(index) for index in range(m)]
    return Problem(objectives, np.full(n, 0.4), {"bounds": (0.0, 1.0)}, front=front)


def bnh() -> Problem:
    """Two quadratics with bounds and two inequalities, by Binh and Korn."""
    objectives = [
        lambda x: 4 * x[0] ** 2 + 4 * x[1] ** 2,
        lambda x: (x[0] - 5) ** 2 + (x[1] - 5) ** 2,
    ]
    ineq = [
        lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25,
        lambda x: 7.7 - (x[0] - 8) ** 2 - (x[1] + 3) ** 2,
    ]

    def solution(weights: Any) -> np.ndarray:
        w = np.asarray(weights)[:, :1]
        return np.minimum(5 * (1 - w) / (1 + 3 * w), [5, 3])

    return Problem(
        objectives,
        np.ones(2),
        {"bounds": (0.0, [5.0, 3.0]), "ineq": ineq},
        solution,
        _along(lambda t: [f([5 * t, np.minimum(5 * t, 3)]) for f in objectives]),
    )


def srn() -> Problem:
    """A front with a straight stretch between two arcs on constraints, by Srinivas and Deb."""
    objectives = [
        lambda x: 2 + (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: 9 * x[0] - (x[1] - 1) ** 2,
    ]
    ineq = [lambda x: x[0] ** 2 + x[1] ** 2 - 225, lambda x: x[0] - 3 * x[1] + 10]

    def curve(t: np.ndarray) -> list[np.ndarray]:
        # Along the line from (1.1, 3.7), up x₁ = -2.5, and round the circle until f₂ turns.
        x1 = np.interp(t, [0, 0.2, 0.8, 1], [1.1, -2.5, -2.5, -6])
        rising = np.interp(t, [0, 0.2, 0.8], [3.7, 2.5, np.sqrt(218.75)])
        return [f([x1, np.where(t < 0.8, rising, np.sqrt(225 - x1**2))]) for f in objectives]

    constraints = {"bounds": (-20.0, 20.0), "ineq": ineq}
    return Problem(objectives, np.zeros(2), constraints, front=_along(curve))


def das_dennis() -> Problem:
    """Five variables, two equalities and one inequality, by Das and Dennis."""
    objectives = [
        lambda x: jnp.sum(x**2),
        lambda x: 3 * x[0] + 2 * x[1] - x[2] / 3 + 0.01 * (x[3] - x[4]) ** 3,
    ]
    eq = [
        lambda x: x[0] + 2 * x[1] - x[2] - 0.5 * x[3] + x[4] - 2,
        lambda x: 4 * x[0] - 2 * x[1] + 0.8 * x[2] + 0.6 * x[3] + 0.5 * x[4] ** 2,
    ]
    return Problem(objectives, np.zeros(5), {"eq": eq, "ineq": lambda x: jnp.sum(x**2) - 10})


def kursawe(n: int = 3) -> Problem:
    """Multimodal, with a front in four pieces that lies on cusps, by Kursawe."""
    objectives = [
        lambda x: jnp.sum(-10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2))),
        lambda x: jnp.sum(jnp.abs(x) ** 0.8 + 5 * jnp.sin(x**3)),
    ]
    return Problem(objectives, np.full(n, -0.7), {"bounds": (-5.0, 5.0)})
