"""Problems with kinks, each written for JAX and for its peers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model

POINTS = 100


class Case(NamedTuple):
    """Minimise the first objective plus each of `costs` times the second."""

    objectives: list[Callable[..., Any]]
    smooth: list[Callable[..., Any]]  # A problem of the same size, for the first call.
    x0: np.ndarray
    costs: np.ndarray
    # x -> both objectives and the constraints, for CVXPY.
    convex: Callable[[Any], tuple[Any, Any, list[Any]]] | None = None
    specialists: dict[str, Callable[[float], np.ndarray]] | None = None  # A tolerance -> the path.
    constraints: dict[str, Any] | None = None
    compares_x: bool = False
    solvers: tuple[str, ...] = "Clarabel", "HiGHS", "OSQP"  # CVXPY's.
    is_symmetric: bool = False  # Whether CVXPY may take x to be.

    @property
    def weights(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.costs)), self.costs])


def _l1(x: Any) -> Any:
    return jnp.sum(jnp.abs(x))


def _squares(x: Any) -> Any:
    return x @ x


def _falling(top: float, share: float = 1e-3) -> np.ndarray:
    return np.geomspace(top, top * share, POINTS)


def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    features, y = datasets.load_diabetes(return_X_y=True)
    return features, y - y.mean()


def _wide() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 2000))
    return features, features[:, :10] @ rng.normal(size=10) + rng.normal(size=200) / 2


def _regression(
    features: np.ndarray, y: np.ndarray, objectives: Any, costs: Any, **peers: Any
) -> Case:
    smooth = [lambda x: jnp.mean(jnp.sqrt((features @ x - y) ** 2 + 1)), _squares]
    return Case(objectives, smooth, np.zeros(features.shape[1]), costs, **peers)


def elastic_net(data: Callable[[], Any], mix: float) -> Case:
    features, y = data()
    # scikit-learn's own grid ends at a hundredth where the features outnumber the rows.
    costs = _falling(np.abs(y @ features).max() / len(y) / mix, 1e-3 if len(y) > 200 else 1e-2)
    size = _l1 if mix == 1 else lambda x: mix * _l1(x) + (1 - mix) / 2 * (x @ x)

    def path(tol: float) -> np.ndarray:
        found = linear_model.enet_path(
            features, y, l1_ratio=mix, alphas=costs, tol=tol, max_iter=10**6
        )
        return found[1].T

    misfit = lambda x: jnp.mean((features @ x - y) ** 2) / 2  # noqa: E731
    return _regression(
        features, y, [misfit, size], costs, specialists={"`enet_path`": path}, compares_x=True
    )


def sparse_logistic() -> Case:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features, signs = (features - features.mean(axis=0)) / features.std(axis=0), 2.0 * labels - 1
    costs = _falling(np.abs(signs @ features).max() / len(signs) / 2, 1e-2)

    def path(solver: str, tol: float) -> np.ndarray:
        """Only saga can start warm."""
        model = linear_model.LogisticRegression(
            l1_ratio=1, solver=solver, fit_intercept=False, tol=tol, max_iter=10**4, warm_start=True
        )
        fits = (model.set_params(C=1 / (cost * len(signs))).fit(features, signs) for cost in costs)
        return np.array([fit.coef_[0].copy() for fit in fits])

    paths = {f"scikit-learn, {name}": partial(path, name) for name in ("liblinear", "saga")}
    loss = lambda x: jnp.mean(jnp.logaddexp(0, -signs * (features @ x)))  # noqa: E731
    return _regression(features, signs, [loss, _l1], costs, specialists=paths)


def robust(kind: str) -> Case:
    features, y = _diabetes()
    signs, rows = np.sign(y), len(y)
    losses = {
        "absolute": (
            lambda x: jnp.mean(jnp.abs(features @ x - y)),
            lambda x: cp.norm1(features @ x - y) / rows,
            0.03,
        ),
        "hinge": (
            lambda x: jnp.mean(jnp.maximum(1 - signs * (features @ x), 0)),
            lambda x: cp.sum(cp.pos(1 - cp.multiply(signs, features @ x))) / rows,
            0.03,
        ),
        "quantile": (
            lambda x: jnp.mean(jnp.maximum(0.8 * (r := y - features @ x), -0.2 * r)),
            lambda x: cp.sum(cp.maximum(0.8 * (r := y - features @ x), -0.2 * r)) / rows,
            0.015,
        ),
        "minimax": (
            lambda x: jnp.max(jnp.abs(features @ x - y)),
            lambda x: cp.norm_inf(features @ x - y),
            0.1,
        ),
    }
    loss, convex, top = losses[kind]
    return _regression(
        features, y, [loss, _l1], _falling(top), convex=lambda x: (convex(x), cp.norm1(x), [])
    )


def group_lasso() -> Case:
    features, y = _diabetes()
    objectives = [
        lambda x: jnp.mean((features @ x - y) ** 2) / 2,
        lambda x: jnp.linalg.norm(x.reshape(5, 2), axis=1).sum(),
    ]

    def convex(x: Any) -> Any:
        groups = cp.norm(cp.reshape(x, (5, 2), order="C"), axis=1)
        return cp.sum_squares(features @ x - y) / len(y) / 2, cp.sum(groups), []

    return _regression(features, y, objectives, _falling(3), convex=convex)


def steps() -> Case:
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=10), 10) + 0.3 * rng.normal(size=100)
    misfit = lambda x: jnp.sum((x - signal) ** 2) / 2  # noqa: E731
    return Case(
        [misfit, lambda x: _l1(jnp.diff(x))],
        [misfit, lambda x: jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1))],
        signal,
        _falling(30),
        lambda x: (cp.sum_squares(x - signal) / 2, cp.tv(x), []),
    )


def shortfall() -> Case:
    rng = np.random.default_rng(0)
    returns = rng.standard_t(5, (1000, 20)) * np.linspace(0.01, 0.03, 20) + np.linspace(
        0, 0.002, 20
    )
    returns += 0.01 * rng.normal(size=(1000, 1))
    means = returns.mean(axis=0)
    loss = lambda x: -means @ x  # noqa: E731
    return Case(
        [lambda x: jnp.sort(-returns @ x)[-50:].mean(), loss],
        [lambda x: jnp.mean(jnp.exp(-20 * returns @ x)), loss],
        np.full(20, 0.05),
        _falling(100, 1e-2),
        lambda x: (cp.sum_largest(-returns @ x, 50) / 50, -means @ x, [x >= 0, cp.sum(x) == 1]),
        constraints={"bounds": (0, None), "eq": lambda x: x.sum() - 1},
    )


CASES: dict[str, Callable[[], Case]] = {
    "Lasso, 442 × 10": partial(elastic_net, _diabetes, 1),
    "Elastic net, 442 × 10": partial(elastic_net, _diabetes, 0.5),
    "Lasso, 200 × 2,000": partial(elastic_net, _wide, 1),
    "Elastic net, 200 × 2,000": partial(elastic_net, _wide, 0.5),
    "ℓ₁ logistic, 569 × 30": sparse_logistic,
    "Absolute error, 442 × 10": partial(robust, "absolute"),
    "Hinge, 442 × 10": partial(robust, "hinge"),
    "Quantile, 442 × 10": partial(robust, "quantile"),
    "Minimax, 442 × 10": partial(robust, "minimax"),
    "Group lasso, 442 × 10": group_lasso,
    "Total variation, n = 100": steps,
    "Expected shortfall, 1,000 × 20": shortfall,
}
