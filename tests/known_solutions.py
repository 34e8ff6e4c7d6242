"""Random least-squares problems of any conditioning, built around their exact solutions.

Both objectives are ‖A(x/units − centre) − residual‖² plus a slope. A's singular values set the
condition number, and the slopes make chosen bounds and constraints active, with known multipliers.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp

N, ROWS, FLAT = 6, 9, 10


class Outcome(NamedTuple):
    status: np.ndarray
    error: np.ndarray  # Relative, in the variables' own units.
    condition: np.ndarray


def _squares(x, data, index):
    z = x / data["units"]
    return jnp.sum((data["roots"][index] @ z - data["aims"][index]) ** 2) + data["slope"] @ z


def _equality(x, data):
    return data["normals"][0] @ (x / data["units"]) - data["levels"][0]


def _inequalities(x, data):
    return data["normals"][1:] @ (x / data["units"]) - data["levels"][1:]


def solve_one(seed, digits, *, x64, bounded, constrained, linear_solver, rows=ROWS, tol=None):
    """Trace a problem whose first objective has a condition number of 10^`digits`."""
    rng = np.random.default_rng(seed)
    spectrum = np.sort(np.append([0, 1], rng.random(N - 2) ** rng.choice([1, 8])))
    left, right = (np.linalg.qr(rng.normal(size=(N, N)))[0] for _ in range(2))
    root = left * 10 ** (-digits * spectrum / 2) @ right
    # The second is a ridge whose weight falls far, or shares the first one's soft directions.
    is_ridge = rng.random() < 0.5
    roots = np.array([root, np.eye(N) if is_ridge else rng.uniform(0.5, 2) * root[::-1]])
    ratios = np.geomspace(1, 10 ** (-digits) if is_ridge else 0.01, rows)
    weights = np.column_stack([np.ones(rows), ratios]) / (1 + ratios[:, None])

    # Every solution lies on one face, through `corner`, that the slope presses it against.
    corner, normals = rng.normal(size=N), rng.normal(size=(3, N))
    held = [*([-np.eye(N)[0]] if bounded else []), *(normals[:2] if constrained else [])]
    basis = np.linalg.svd(np.reshape(held, (-1, N)))[2][len(held) :].T if held else np.eye(N)
    centres = corner + rng.normal(size=(2, basis.shape[1])) @ basis.T
    slope = -50 * np.sum(np.reshape(held, (-1, N)), axis=0)
    exact, condition, decided = [], [], []
    for row in np.sqrt(weights):
        stacked = np.vstack(row[:, None, None] * roots @ basis)
        aims = np.concatenate(row[:, None] * np.einsum("kij,kj->ki", roots, centres - corner))
        exact.append(corner + basis @ np.linalg.lstsq(stacked, aims, rcond=1e-15)[0])
        _, sizes, directions = np.linalg.svd(stacked)
        # Rounding A alone makes or unmakes a direction as soft as this, so any x along it is right.
        is_flat = (sizes < FLAT * np.finfo("f8" if x64 else "f4").eps) & (not is_ridge)
        flat = basis @ directions[is_flat].T
        decided.append(np.eye(N) - flat @ flat.T)
        # The gradient that the face bears rounds as if it were curvature.
        condition.append(max(1, sizes[0] ** 2, np.linalg.norm(slope) / 2) / sizes[-1] ** 2)

    units = 10 ** rng.uniform(-3, 3, N) if rng.random() < 0.5 else np.ones(N)
    levels = normals @ corner + [0, 0, 1e3]
    data = {"roots": roots, "aims": np.einsum("kij,kj->ki", roots, centres), "slope": slope}
    data |= {"units": units, "normals": normals, "levels": levels}
    options = {"eq": _equality, "ineq": _inequalities} if constrained else {}
    if bounded:
        options["bounds"] = np.append(corner[0], np.full(N - 1, -1e3)) * units, 1e3 * units
    with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
        front = jp.trace(
            [lambda x, data: _squares(x, data, 0), lambda x, data: _squares(x, data, 1)],
            units * rng.normal(size=N) * rng.integers(2),
            weights=weights,
            args=(data,),
            linear_solver=linear_solver,
            tol=tol,
            **options,
        )
    gaps = np.linalg.norm(
        np.einsum("pij,pj->pi", decided, np.asarray(front.x) / units - exact), axis=1
    )
    sizes = np.linalg.norm(exact, axis=1)
    has_flat = np.trace(decided, axis1=1, axis2=2) < N - 0.5  # Then x may rightly lie far along it.
    sizes += has_flat * np.linalg.norm(np.asarray(front.x) / units, axis=1)
    return Outcome(np.asarray(front.status), gaps / sizes, np.array(condition))
