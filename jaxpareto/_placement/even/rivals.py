"""Where a problem has several local minima, look for branches that beat the known front."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.ends import TRIAL_STEPS, search_box
from jaxpareto._placement.even.pool import Pool

_MAX_ROUNDS = 12
_RIVALS = 24
_SHARPNESS = 16.0
_MARGIN = 2e-3  # In scaled objectives. A smaller gain may be the same branch, or rounding.


def contest(pool: Pool, rng: np.random.Generator, develop: Callable[[], object]) -> None:
    """Send in rivals until they stop bringing news. `develop` follows up what they bring."""
    patience = 1
    for _ in range(_MAX_ROUNDS):
        if _send_rivals(pool, rng):
            develop()
            patience = 3  # Where one branch was missed, others may well be.
        elif (patience := patience - 1) == 0:
            return


def _send_rivals(pool: Pool, rng: np.random.Generator) -> bool:
    """Aim at the known front and its gaps from elsewhere, and keep the solutions that are news."""
    solver, rows = pool.solver, pool.nondominated()
    rows = rows[np.argsort(pool.points.f[rows, 0])]
    f = pool.scaled(rows)
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(f, axis=0), axis=1)))
    stops = (np.arange(_RIVALS) + rng.random(_RIVALS)) * arc[-1] / _RIVALS
    targets = np.column_stack([np.interp(stops, arc, each) for each in pool.points.f[rows].T])
    chosen = rows[np.rint(np.interp(stops, arc, np.arange(len(rows)))).astype(int)]

    # Branches often differ in a few variables only. Take those from another point, or at random.
    solved = pool.points.x[pool.points.usable]
    low, high = search_box(solver, solved)
    borrowed = solved[rng.integers(len(solved), size=_RIVALS)]
    elsewhere = np.where(
        rng.random((_RIVALS, 1)) < 0.5, borrowed, rng.uniform(low, high, borrowed.shape)
    )
    draws = rng.random(borrowed.shape)
    changed = (draws < 0.4) | (draws == draws.min(axis=1, keepdims=True))
    found = solver.solve(
        pool.weights(chosen) + 0.05,
        np.where(changed, elsewhere, pool.points.x[chosen]),
        target=targets,
        sharpness=_SHARPNESS,
        budget=TRIAL_STEPS,
    )
    found = found.take(found.usable)

    gains = f[None] - ((found.f - pool.origin) / solver.scale)[:, None]
    beats = np.any((gains.min(axis=2) >= 0) & (gains.max(axis=2) > _MARGIN), axis=1)
    spacing = np.quantile(KDTree(f).query(f, 2)[0][:, 1], 0.9) if len(f) > 1 else _MARGIN
    apart = np.linalg.norm(gains, axis=2).min(axis=1) > 2 * spacing
    news = (beats | apart) & (gains.max(axis=2).min(axis=1) > 0)
    pool.add(found.take(news))
    return bool(news.any())
