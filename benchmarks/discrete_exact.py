"""Exact fronts of four problems with discrete variables, by enumeration and closed forms."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import moocore
import numpy as np

from benchmarks.discrete_cases import BUDGET, LOT_PRICES, market


class Exact(NamedTuple):
    front: np.ndarray  # All of its points, or a fine sample, in order.
    least_first: Callable[[np.ndarray], np.ndarray]  # Under each limit on the second objective.

    def dominated(self, f: np.ndarray) -> int:
        """How many points can gain 1e-7 of both ranges, or 1e-3 of one and lose nothing."""
        gains = np.array([[1e-7, 1e-7], [1e-3, -1e-12], [-1e-12, 1e-3]]) * np.ptp(
            self.front, axis=0
        )
        beaten = [self.least_first(f[:, 1] - b) <= f[:, 0] - a for a, b in gains]
        return int(np.any(beaten, axis=0).sum())

    def volume(self, f: np.ndarray) -> float:
        z = (f - self.front.min(axis=0)) / np.ptp(self.front, axis=0)
        return moocore.hypervolume(z, ref=[1.1, 1.1])

    def even(self, count: int) -> np.ndarray:
        """Points at equal distances along it, with no gap counted as more than one distance."""
        if len(self.front) <= count:
            return self.front
        steps = np.linalg.norm(np.diff(self.front, axis=0) / np.ptp(self.front, axis=0), axis=1)
        for _ in range(30):
            steps = np.minimum(steps, steps.sum() / (count - 1))
        arc = np.append(0, np.cumsum(steps))
        rows = np.interp(np.linspace(0, arc[-1], count), arc, range(len(arc)))
        return self.front[np.rint(rows).astype(int)]


def _best(f: np.ndarray) -> np.ndarray:
    f = f[moocore.is_nondominated(f)]
    return f[np.argsort(f[:, 0])]


def of_points(f: np.ndarray) -> Exact:
    f = _best(_best(f).round(14))  # Rounding must not break ties.
    return Exact(f, lambda limits: np.where(f[:, 1] <= limits[:, None], f[:, 0], np.inf).min(1))


def discs(shifts: range = range(-2, 4)) -> Exact:
    centres = np.array([[z, 2.0**-z] for z in shifts])
    angles = np.linspace(0, np.pi / 2, 5001)
    arc = -np.column_stack([np.cos(angles), np.sin(angles)])

    def least_first(limits: np.ndarray) -> np.ndarray:
        depth = np.maximum(centres[:, 1] - limits[:, None], 0)
        left = centres[:, 0] - np.sqrt(np.maximum(1 - depth**2, 0))
        return np.where(depth <= 1, left, np.inf).min(axis=1)

    return Exact(_best((centres[:, None] + arc).reshape(-1, 2)), least_first)


def gear_train() -> Exact:
    pairs = np.array(list(itertools.combinations_with_replacement(range(12, 61), 2)), float)
    products, most = pairs.prod(axis=1), pairs.max(axis=1)
    errors = np.abs(6.931 - products[:, None] / products)
    return of_points(np.column_stack([errors.ravel(), np.maximum.outer(most, most).ravel()]))


def lots() -> Exact:
    returns, covariance = market(len(LOT_PRICES))
    held = np.zeros((1, 0))
    for price in LOT_PRICES[::-1]:
        left = BUDGET - held.sum(axis=1)
        costs = np.arange(0, BUDGET + 1, price)
        held = np.vstack([np.insert(held[left >= cost], 0, cost, axis=1) for cost in costs])
    shares = held[held.sum(axis=1) >= 0.95 * BUDGET] / BUDGET
    return of_points(np.column_stack([np.sum(shares @ covariance * shares, 1), -shares @ returns]))


def few_assets(most: int, count: int) -> Exact:
    """On each support, the best shares are affine in the return, as far as they are positive."""
    returns, covariance = market(count)
    lone, lines = [np.column_stack([np.diag(covariance), returns])], []
    for size in range(2, most + 1):
        held = np.array(list(itertools.combinations(range(count), size)))
        rows = np.stack([np.ones(held.shape), returns[held]], axis=2)
        solved = np.linalg.solve(covariance[held[:, :, None], held[:, None]], rows)
        form = np.linalg.inv(rows.swapaxes(1, 2) @ solved)  # The risk, of (1, return).
        base, slope = np.moveaxis(solved @ form, 2, 0)
        low = np.where(slope > 0, -base / slope, -np.inf).max(axis=1)
        high = np.where(slope < 0, -base / slope, np.inf).min(axis=1)
        low = np.maximum(low, np.minimum(-form[:, 0, 1] / form[:, 1, 1], high))
        lines.append(np.column_stack([low, high, form.reshape(-1, 4)])[low <= high])
    (low, high, a, b, _, c), (risks, gains) = np.vstack(lines).T, np.vstack(lone).T

    def least_first(limits: np.ndarray) -> np.ndarray:
        wanted = np.maximum(-limits[:, None], low)
        mixed = np.where(wanted <= high, a + 2 * b * wanted + c * wanted**2, np.inf).min(axis=1)
        return np.minimum(mixed, np.where(gains >= -limits[:, None], risks, np.inf).min(axis=1))

    limits = -np.append(
        np.linspace(low.min(), returns.max(), 3000), low[np.argmin(a + 2 * b * low + c * low**2)]
    )
    return Exact(_best(np.column_stack([least_first(limits), limits])), least_first)


EXACT: dict[str, Callable[[], Exact]] = {
    "Shifted discs": discs,
    "Gear train": gear_train,
    "Whole lots": lots,
    "4 of 20 assets": lambda: few_assets(4, 20),
}
