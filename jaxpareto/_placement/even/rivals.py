"""Where a problem has several local minima, look for branches that beat the known front."""

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.ends import TRIAL_STEPS, search_box
from jaxpareto._placement.even.pool import Pool

MAX_CONTESTS = 8
_RIVALS = 24
_SHARPNESS = 16.0
_MARGIN = 2e-3  # In scaled objectives. A smaller gain may be the same branch, or rounding.


def contest(pool: Pool, rng: np.random.Generator) -> bool:
    """Aim at known points from elsewhere. Adds the solutions that are news, and says if any is."""
    solver, rows = pool.solver, pool.nondominated()
    rows = rows[np.argsort(pool.points.f[rows, 0])]
    chosen = rows[((np.arange(_RIVALS) + rng.random(_RIVALS)) * len(rows) / _RIVALS).astype(int)]
    known = pool.points.take(chosen)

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
        np.where(changed, elsewhere, known.x),
        target=known.f,
        sharpness=_SHARPNESS,
        budget=TRIAL_STEPS,
    )
    found = found.take(found.usable)

    f = pool.scaled(rows)
    gains = f[None] - ((found.f - pool.origin) / solver.scale)[:, None]
    beats = np.any((gains.min(axis=2) >= 0) & (gains.max(axis=2) > _MARGIN), axis=1)
    spacing = np.quantile(KDTree(f).query(f, 2)[0][:, 1], 0.9)
    apart = np.linalg.norm(gains, axis=2).min(axis=1) > 2 * spacing
    news = (beats | apart) & (gains.max(axis=2).min(axis=1) > 0)
    pool.add(found.take(news))
    return bool(news.any())
