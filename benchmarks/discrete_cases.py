"""Problems with integer and catalogue variables, each in one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    objectives: Callable[[Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    integrality: Any
    ineq: Callable[[Any], Any] | None = None
    eq: Callable[[Any], Any] | None = None
    choices: dict[int, np.ndarray] | None = None
    repair: Callable[[np.ndarray], np.ndarray] | None = None  # For pymoo: makes rows feasible.

    @property
    def options(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("integrality", "ineq", "eq", "choices")}
        return given | {"bounds": (self.lower, self.upper)}

    def start(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(self.lower, self.upper)


def _case(objectives: Any, sides: list[tuple[float, float]], integrality: Any, **more: Any) -> Case:
    return Case(objectives, *np.array(sides, float).T, integrality, **more)


def discs() -> Case:
    return _case(
        lambda x: [x[0] + x[2], x[1] + 2 ** -x[2]], [(-2, 2), (-2, 2), (-2, 3)], [0, 0, 1],
        ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1,
    )  # fmt: skip


def gear_train() -> Case:
    """Sandgren's: the error of the ratio, against the largest count of teeth."""
    return _case(
        lambda x: [jnp.abs(6.931 - x[2] * x[3] / (x[0] * x[1])), jnp.max(x)], [(12, 60)] * 4, True
    )


def market(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Made-up returns and covariances, of three factors and a risk of each asset's own."""
    rng = np.random.default_rng(count)
    loadings, own = rng.normal(0.05, 0.08, (count, 3)), rng.uniform(0.1, 0.3, count)
    covariance = loadings @ loadings.T + np.diag(own**2)
    return 0.02 + 0.3 * np.sqrt(np.diag(covariance)) * rng.uniform(0.4, 1.2, count), covariance


LOT_PRICES, BUDGET = np.array([3.0, 4, 5, 6, 7, 8, 9, 11]), 100


def lots() -> Case:
    """Eight assets in whole lots. At least 95% of the budget must be spent."""
    returns, covariance = market(len(LOT_PRICES))

    def objectives(x: Any) -> Any:
        shares = x * LOT_PRICES / BUDGET
        return [shares @ covariance @ shares, -returns @ shares]

    def budget(x: Any) -> Any:
        return jnp.stack([x @ LOT_PRICES - BUDGET, 0.95 * BUDGET - x @ LOT_PRICES])

    return _case(objectives, [(0, BUDGET // price) for price in LOT_PRICES], True, ineq=budget)


def few_assets(most: int, count: int) -> Case:
    """x holds the shares, and then a binary variable for each."""
    returns, covariance = market(count)

    def repair(x: np.ndarray) -> np.ndarray:
        """Keep the largest of the shares that are switched on, and scale them to sum to one."""
        ranks = np.argsort(np.argsort(-x[:, :count] - x[:, count:], axis=1), axis=1)
        is_held = (ranks == 0) | (ranks < most) & (x[:, count:] > 0)
        shares = np.where(is_held, x[:, :count] + 1e-12, 0)
        return np.hstack([shares / shares.sum(axis=1, keepdims=True), is_held])

    return _case(
        lambda x: [x[:count] @ covariance @ x[:count], -returns @ x[:count]],
        [(0, 1)] * (2 * count), np.repeat([False, True], count),
        ineq=lambda x: jnp.append(x[:count] - x[count:], x[count:].sum() - most),
        eq=lambda x: x[:count].sum() - 1, repair=repair,
    )  # fmt: skip


def pressure_vessel() -> Case:
    """Sandgren's, with plates in sixteenths of an inch: its cost, against its volume."""

    def objectives(x: Any) -> Any:
        (shell, head), (radius, length) = x[:2] / 16, x[2:]
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
        return [cost, -jnp.pi * radius**2 * (length + 4 / 3 * radius)]

    return _case(
        objectives, [(1, 100), (1, 100), (10, 200), (10, 240)], [1, 1, 0, 0],
        ineq=lambda x: jnp.array([0.0193, 0.00954]) * x[2] - x[:2] / 16,
    )  # fmt: skip


def speed_reducer() -> Case:
    """Golinski's: its volume, against the stress in the first shaft."""

    def stress(x: Any, shaft: int, load: float) -> Any:
        moment = 745 * x[3 + shaft] / (x[1] * x[2])
        return jnp.sqrt(moment**2 + load) / (0.1 * x[5 + shaft] ** 3)

    def objectives(x: Any) -> Any:
        b, m, z, l1, l2, d1, d2 = x
        volume = 0.7854 * b * m**2 * (10 * z**2 / 3 + 14.933 * z - 43.0934)
        volume += 7.477 * (d1**3 + d2**3) - 1.508 * b * (d1**2 + d2**2)
        return [volume + 0.7854 * (l1 * d1**2 + l2 * d2**2), stress(x, 0, 1.69e7)]

    def limits(x: Any) -> Any:
        b, m, z, l1, l2, d1, d2 = x
        return jnp.stack([
            27 / (b * m**2 * z), 397.5 / (b * m**2 * z**2), 1.93 * l1**3 / (m * z * d1**4),
            1.93 * l2**3 / (m * z * d2**4), m * z / 40, b / m / 12, 5 * m / b,
            (1.5 * d1 + 1.9) / l1, (1.1 * d2 + 1.9) / l2, stress(x, 0, 1.69e7) / 1300,
            stress(x, 1, 1.575e8) / 1100,
        ]) - 1  # fmt: skip

    sides = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
    return _case(objectives, sides, np.arange(7) == 2, ineq=limits)


_WIRES = np.array([
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023,
    0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.105, 0.12, 0.135,
    0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394,
    0.4375, 0.5,
])  # fmt: skip


def coil_spring() -> Case:
    """Sandgren's, of so many coils, a diameter and a stock wire: its volume, against its stress."""

    def objectives(x: Any) -> Any:
        coils, diameter, wire = x
        index = diameter / wire
        factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
        volume = jnp.pi**2 * diameter * wire**2 * (coils + 2) / 4
        return [volume, 8 * factor * 1000 * diameter / (jnp.pi * wire**3)]

    def limits(x: Any) -> Any:
        (coils, diameter, wire), (volume, stress) = x, objectives(x)
        give = 8 * coils * diameter**3 / (11.5e6 * wire**4)
        return jnp.stack([
            (1000 * give + 1.05 * (coils + 2) * wire) / 14, 0.2 / wire, (diameter + wire) / 3,
            3 * wire / diameter, 300 * give / 6, 1.25 / (700 * give), stress / 189_000, volume / 30,
        ]) - 1  # fmt: skip

    sides = [(1, 70), (0.6, 3), (0.009, 0.5)]
    return _case(objectives, sides, [1, 0, 0], ineq=limits, choices={2: _WIRES})


_SECTIONS = np.array([
    1.62, 1.8, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63, 3.84,
    3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.8, 4.97, 5.12, 5.74, 7.22, 7.97, 11.5, 13.5, 13.9, 14.2,
    15.5, 16, 16.9, 18.8, 19.9, 22, 22.9, 26.5, 30, 33.5,
])  # fmt: skip


def ten_bar_truss() -> Case:
    """The usual cantilever, of stock sections: its weight, against its largest deflection."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = np.array(
        [[2, 4], [0, 2], [3, 5], [1, 3], [2, 3], [0, 1], [3, 4], [2, 5], [1, 2], [0, 3]]
    )
    spans = nodes[bars[:, 0]] - nodes[bars[:, 1]]
    lengths, stretch = np.linalg.norm(spans, axis=1), np.zeros((10, 6, 2))
    for end, sign in enumerate((1, -1)):
        stretch[range(10), bars[:, end]] = sign * spans / lengths[:, None]
    stretch, loads = stretch[:, :4].reshape(10, 8), np.array([0, 0, 0, -100.0, 0, 0, 0, -100])

    def moves(x: Any) -> Any:
        return jnp.linalg.solve(stretch.T @ ((1e4 * x / lengths)[:, None] * stretch), loads)

    return _case(
        lambda x: [0.1 * lengths @ x, jnp.abs(moves(x)).max()], [(1.62, 33.5)] * 10, False,
        ineq=lambda x: jnp.abs(1e4 * stretch @ moves(x) / lengths) / 25 - 1,
        choices=dict.fromkeys(range(10), _SECTIONS),
    )  # fmt: skip


CASES: dict[str, Callable[[], Case]] = {
    "Shifted discs": discs,
    "Gear train": gear_train,
    "Whole lots": lots,
    "4 of 20 assets": lambda: few_assets(4, 20),
    "Pressure vessel": pressure_vessel,
    "Speed reducer": speed_reducer,
    "Coil spring": coil_spring,
    "Ten-bar truss": ten_bar_truss,
    "10 of 100 assets": lambda: few_assets(10, 100),
}
