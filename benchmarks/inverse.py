"""The corner of the L-curve on Shaw's problem, beside the best ridge weight (20 draws of noise)"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from benchmarks import measure

_DRAWS = 20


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

    def _ridge_path(self) -> tuple[np.ndarray, np.ndarray]:
        """x and the misfit on a fine grid of ridge weights, by a singular value decomposition."""
        left, values, right = np.linalg.svd(self.kernel)
        weights, parts = np.geomspace(1e-16, 1, 2000)[:, None], self.data @ left
        shares = parts / (values**2 + weights)
        return values * shares @ right, np.sum((weights * shares) ** 2, axis=1)

    def least_error(self) -> float:
        return float(self.error(self._ridge_path()[0]).min())

    def corner_error(self) -> float:
        """Where the exact L-curve is most curved, which is Hansen's criterion."""
        x, misfit = self._ridge_path()
        across, up = (np.gradient(np.log(each)) for each in (misfit, np.sum(x**2, axis=1)))
        bend = across * np.gradient(up) - up * np.gradient(across)
        return float(self.error(x[np.argmax(bend / np.hypot(across, up) ** 3)]))


def shaw(seed: int, noise: float = 1e-2, n: int = 32) -> Inverse:
    """Shaw's model of image restoration, as Hansen's Regularization Tools discretises it."""
    t = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    cos, sin = np.cos(t), np.sin(t)
    kernel = np.pi / n * ((cos[:, None] + cos) * np.sinc(sin[:, None] + sin)) ** 2
    truth = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    clean, errors = kernel @ truth, np.random.default_rng(seed).normal(size=n)
    return Inverse(kernel, clean + noise * np.linalg.norm(clean) / n**0.5 * errors, truth)


def main() -> None:
    measure.header("Noise", "`knee`: median, worst", "Within 2×", "Exact corner", "Within 2×")
    for noise in (1e-1, 1e-2, 1e-3, 1e-4):
        ratios, cells = [], []
        for case in (shaw(seed, noise) for seed in range(_DRAWS)):
            knee = jp.trace(case.objectives, 0 * case.truth, log=True).knee(log=True)
            ratios.append(np.array([case.error(knee.x), case.corner_error()]) / case.least_error())
        for each in np.transpose(ratios):
            cells += [
                f"{np.median(each):.2f}×, {each.max():.2f}×",
                f"{np.sum(each <= 2)} of {_DRAWS}",
            ]
        measure.row(f"{100 * noise:g}%", *cells)
