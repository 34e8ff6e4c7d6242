"""Kinks of matrices at 10 weights, beside CVXPY and scikit-learn

`python -m benchmarks.matrices lasso` runs only the cases whose names hold that word.
"""

import sys
from functools import partial
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from sklearn.covariance import graphical_lasso
from sklearn.datasets import make_sparse_spd_matrix

from benchmarks.kink_cases import Case
from benchmarks.kinks import compare, header

POINTS = 10
_CONIC = "SCS", "Clarabel"


def _case(objectives: list[Any], x0: np.ndarray, costs: tuple[float, float], **more: Any) -> Case:
    smooth = [lambda x: jnp.sum(jnp.cosh(x - 1)), lambda x: jnp.sum(x**2)]
    return Case(objectives, smooth, x0, np.geomspace(*costs, POINTS), **{"solvers": _CONIC} | more)


def completion(rows: int, columns: int, rank: int) -> Case:
    """Of a matrix of which 60% is known, with noise."""
    rng = np.random.default_rng(0)
    full = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    full, known = full + rng.normal(size=full.shape) / 10, rng.random(full.shape) < 0.6
    top = 2 * np.linalg.norm(known * full, 2)
    return _case(
        [lambda x: jnp.sum((known * (x - full)) ** 2), lambda x: jnp.linalg.norm(x, "nuc")],
        np.zeros(full.shape), (top / 2, top / 50),
        convex=lambda x: (cp.sum_squares(cp.multiply(known, x - full)), cp.normNuc(x), []),
        solvers=_CONIC if full.size < 1000 else ("SCS",),  # Clarabel would factor 20,100 rows.
    )  # fmt: skip


def truss(storeys: int = 4) -> Case:
    """A braced tower, three joints wide, with unit masses at its joints and a fixed base."""
    joints = np.array([(i, j) for j in range(storeys + 1) for i in range(3)])
    pairs = [
        (a, b)
        for b in range(3, len(joints))
        for a in range(b)
        if np.abs(joints[a] - joints[b]).max() == 1
    ]
    ways, lengths = np.zeros((len(pairs), len(joints), 2)), np.zeros(len(pairs))
    for bar, (a, b) in enumerate(pairs):
        lengths[bar] = np.linalg.norm(span := joints[b] - joints[a])
        ways[bar, [a, b]] = np.outer([-1, 1], span) / lengths[bar] ** 1.5
    ways = ways[:, 3:].reshape(len(pairs), -1)
    return _case(
        [lambda a: -jnp.linalg.eigvalsh(ways.T * a @ ways)[0], lambda a: a @ lengths],
        np.ones(len(pairs)), (1.2e-3, 1e-4), constraints={"bounds": (0.05, 2)},
        convex=lambda a: (
            -cp.lambda_min(ways.T @ cp.diag(a) @ ways), a @ lengths, [a >= 0.05, a <= 2]
        ),
    )  # fmt: skip


def largest_eigenvalue(size: int = 30, variables: int = 20) -> Case:
    parts = np.random.default_rng(0).normal(size=(variables + 1, size, size))
    fixed, *rest = parts + parts.mT
    basis = np.reshape(rest, (variables, -1))
    return _case(
        [
            lambda x: jnp.linalg.eigvalsh(fixed + (x @ basis).reshape(size, size))[-1],
            lambda x: x @ x,
        ],
        np.zeros(variables), (30, 0.1),
        convex=lambda x: (
            cp.lambda_max(fixed + cp.reshape(x @ basis, (size, size), order="C")),
            cp.sum_squares(x), [],
        ),
    )  # fmt: skip


def graphical(size: int, specialist: bool = False) -> Case:
    rng, off = np.random.default_rng(0), 1 - np.eye(size)
    covariance = np.linalg.inv(make_sparse_spd_matrix(size, alpha=0.9, random_state=0))
    sample = np.corrcoef(rng.multivariate_normal(np.zeros(size), covariance, 10 * size).T)

    def misfit(x: Any) -> Any:
        return jnp.sum(sample * x) - jnp.linalg.slogdet((x + x.T) / 2)[1]

    case = _case(
        [misfit, lambda x: jnp.sum(off * jnp.abs(x + x.T)) / 2], np.eye(size), (0.5, 0.02),
        convex=lambda x: (
            cp.sum(cp.multiply(sample, x)) - cp.log_det(x), cp.sum(cp.multiply(off, cp.abs(x))), []
        ),
        is_symmetric=True,
    )  # fmt: skip

    def path(tol: float) -> np.ndarray:
        options = {"tol": tol, "enet_tol": tol, "max_iter": 1000}
        return np.array([graphical_lasso(sample, cost, **options)[1] for cost in case.costs])

    return case._replace(specialists={"`graphical_lasso`": path}) if specialist else case


CASES = {
    "Matrix completion, 12 × 10": partial(completion, 12, 10, 2),
    "Matrix completion, 100 × 100": partial(completion, 100, 100, 5),
    "A truss's lowest frequency, 36 bars": truss,
    "Largest eigenvalue, size 30": largest_eigenvalue,
    "Graphical lasso, 15 variables": partial(graphical, 15),
    "Graphical lasso, 15 variables, beside scikit-learn": partial(graphical, 15, True),
}


def main(word: str = "") -> None:
    header()
    for name, case in CASES.items():
        if word.lower() in name.lower():
            compare(name, case())


if __name__ == "__main__":
    main(*sys.argv[1:])
