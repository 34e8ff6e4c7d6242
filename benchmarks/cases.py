"""The unconstrained problems that the benchmarks sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage.data import camera
from sklearn.datasets import load_breast_cancer, load_digits

import jaxpareto as jp

TOL = 1e-7


@dataclass(frozen=True)
class Case:
    name: str
    objectives: list[Callable[[Array], Array]]
    x0: np.ndarray
    weights: np.ndarray
    # For each row, a bound on the Hessian's largest eigenvalue. Multi-GD's step is its inverse.
    curvature: np.ndarray | None = None
    data: tuple[np.ndarray, np.ndarray] | None = None  # Features and labels, for scikit-learn.
    symbolic: Callable[[Any], list[Any]] | None = None  # The objectives of a CasADi vector.

    def weighted(self, x: Array, weights: Array) -> Array:
        return sum(weights[i] * objective(x) for i, objective in enumerate(self.objectives))

    def worst_residual(self, x: Any) -> float:
        """Computed here, and not taken from any solver."""
        gradients = jax.lax.map(lambda row: jax.grad(self.weighted)(*row), (x, self.weights))
        return float(np.max(np.linalg.norm(np.reshape(gradients, (len(x), -1)), axis=1)))


def _size(x: Array) -> Array:
    return 0.5 * jnp.sum(x**2)


def paper(rows: int) -> Case:
    objectives, weights = jp.problems.paper().objectives, jp.simplex_grid(2, rows + 1)
    hessians = np.tensordot(weights, [[[4, -2], [-2, 2]], [[2, -2], [-2, 4]]], 1)
    return Case(
        f"Paper, n = 2, {rows:,} weights",
        objectives,
        np.zeros(2),
        weights,
        np.linalg.eigvalsh(hessians)[:, -1],
        symbolic=lambda x: [objective(x) for objective in objectives],
    )


def _classifier(
    name: str, loss: Any, n: int, rows: int, data: tuple[Any, Any], bend: float, symbolic: Any
) -> Case:
    weights = jp.simplex_grid(2, rows + 1)
    steepest = bend * np.linalg.norm(data[0], 2) ** 2 / len(data[0])
    name = f"{name}, n = {n}, {rows:,} weights"
    return Case(name, [loss, _size], np.zeros(n), weights, weights @ [steepest, 1], data, symbolic)


def logistic(rows: int, copies: int = 1) -> Case:
    """More `copies` of the data make each evaluation dearer, and leave the front as it is."""
    features, labels = (np.repeat(a, copies, axis=0) for a in load_breast_cancer(return_X_y=True))
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    return _logistic("Logistic", features, labels, rows)


def _logistic(name: str, features: np.ndarray, labels: np.ndarray, rows: int) -> Case:
    margins = features * (2.0 * labels - 1)[:, None]

    def loss(x: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, -margins @ x))

    def symbolic(x: Any) -> list[Any]:
        import casadi

        losses = casadi.log1p(casadi.exp(-casadi.mtimes(margins, x)))
        return [casadi.sum1(losses) / len(margins), casadi.sumsqr(x) / 2]

    return _classifier(name, loss, features.shape[1], rows, (features, labels), 0.25, symbolic)


def softmax(rows: int) -> Case:
    features, labels = load_digits(return_X_y=True)
    features, chosen = features / 16, np.eye(10)[labels]

    def loss(x: Array) -> Array:
        scores = features @ x.reshape(64, 10)
        return jnp.mean(jax.nn.logsumexp(scores, axis=1) - jnp.sum(chosen * scores, axis=1))

    return _classifier("Softmax", loss, 640, rows, (features, labels), 0.5, None)


def fds(n: int = 50, divisions: int = 101) -> Case:
    problem, weights, k = jp.problems.fds(n), jp.simplex_grid(3, divisions), np.arange(1.0, n + 1)

    def symbolic(x: Any) -> list[Any]:
        import casadi

        return [
            casadi.dot(k, (x - k) ** 4) / n**2,
            casadi.exp(casadi.sum1(x) / n) + casadi.sumsqr(x),
            casadi.dot(k * (n - k + 1), casadi.exp(-x)) / (n * (n + 1)),
        ]

    name = f"FDS, n = {n}, three objectives, {len(weights):,} weights"
    return Case(name, problem.objectives, problem.x0, weights, symbolic=symbolic)


def denoising(side: int = 512, rows: int = 20) -> Case:
    """The photograph is tiled or cropped to `side` pixels."""
    picture = np.tile(camera() / 255, (2, 2))[:side, :side]
    noisy = picture + 0.1 * np.random.default_rng(0).normal(size=picture.shape)
    smoothing, strengths = 0.05, np.geomspace(0.01, 1, rows)

    def variation(x: Array) -> Array:
        down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum(jnp.sqrt(down**2 + across**2 + smoothing**2))

    weights = np.column_stack([np.ones(rows), strengths]) / (1 + strengths[:, None])
    objectives = [lambda x: 0.5 * jnp.sum((x - noisy) ** 2), variation]
    name = f"Denoising, {side} × {side}, {rows} weights"
    return Case(name, objectives, noisy, weights, weights @ [1, 8 / smoothing])


def regression(rows: int, n: int = 150, samples: int = 3000) -> Case:
    """Logistic regression on features that are correlated with their neighbours, by 0.5."""
    rng = np.random.default_rng(0)
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    features = rng.normal(size=(samples, n)) @ np.linalg.cholesky(correlation).T
    labels = features @ rng.normal(size=n) * 3 / n**0.5 + rng.logistic(size=samples) > 0
    return _logistic("Regression", features, labels, rows)
