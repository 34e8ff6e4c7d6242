"""The corner of the L-curve on Shaw's problem, beside the best ridge weight (ten draws of noise)"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import measure


class Inverse(NamedTuple):
    kernel: np.ndarray
    data: np.ndarray
    truth: np.ndarray

    @property
    def objectives(self) -> dict[str, Any]:
        return {
            "misfit": lambda x: jnp.sum((self.kernel @ x - self.data) ** 2),
            "size": lambda x: x @ x,
        }

    def error(self, x: Any) -> Any:
        return np.linalg.norm(x - self.truth, axis=-1) / np.linalg.norm(self.truth)

    def least_error(self) -> float:
        """Over ridge weights, by a singular value decomposition."""
        left, values, right = np.linalg.svd(self.kernel)
        gains = values / (values**2 + np.geomspace(1e-16, 1, 2000)[:, None])
        return float(self.error(gains * (self.data @ left) @ right).min())


def shaw(seed: int, noise: float = 1e-2, n: int = 32) -> Inverse:
    """Shaw's model of image restoration, as Hansen's Regularization Tools discretises it."""
    t = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    cos, sin = np.cos(t), np.sin(t)
    kernel = np.pi / n * ((cos[:, None] + cos) * np.sinc(sin[:, None] + sin)) ** 2
    truth = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    clean, errors = kernel @ truth, np.random.default_rng(seed).normal(size=n)
    return Inverse(kernel, clean + noise * np.linalg.norm(clean) / n**0.5 * errors, truth)


def main() -> None:
    measure.header("Noise", "Error over the best weight's: median", "Worst", "Call")
    for noise in (1e-1, 1e-2, 1e-3, 1e-4):
        ratios, times = [], []
        for case in (shaw(seed, noise) for seed in range(10)):
            seconds, front = measure.once(
                lambda case=case: jp.trace(case.objectives, 0 * case.truth, log=True)
            )
            ratios.append(case.error(front.knee(log=True).x) / case.least_error())
            times.append(seconds)
        spread = (f"{each(ratios):.2f}×" for each in (np.median, np.max))
        measure.row(f"{noise:.2%}", *spread, measure.duration(np.median(times)))
