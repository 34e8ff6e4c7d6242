"""Where a problem has several local minima, look for branches that beat the known front."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.ends import TRIAL_STEPS, search_box
from jaxpareto._placement.even.pool import LEAST_SHARPNESS, Pool

_MAX_ROUNDS = 12  # Ends the contest on a problem whose branches never run out.
_PATIENCE = 3  # Empty rounds allowed after news: where one branch was missed, others may well be.
_RIVALS = 24  # In a round, one for each equal stretch of the front.
_BORROWED = 0.5  # The chance that a rival's new values come from another point, not at random.
_CHANGED = 0.4  # The chance that a variable changes. Most stay, as branches differ in few.
_DOUBT = 0.05  # Added to the weights, as another branch has another slope.
_SPARSE, _APART = 0.9, 2  # News lies this many spacings away, by that quantile of the spacings.
_MARGIN = 2e-3  # In scaled objectives. A smaller gain may be the same branch, or rounding.


def contest(pool: Pool, rng: np.random.Generator, develop: Callable[[], object]) -> None:
    """Send in rivals until they stop bringing news. `develop` follows up what they bring."""
    patience = 1
    for _ in range(_MAX_ROUNDS):
        if _send_rivals(pool, rng):
            develop()
            patience = _PATIENCE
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

    solved = pool.points.x[pool.points.usable]
    low, high = search_box(solver, solved)
    borrowed = solved[rng.integers(len(solved), size=_RIVALS)]
    borrows = rng.random((_RIVALS, 1)) < _BORROWED
    elsewhere = np.where(borrows, borrowed, rng.uniform(low, high, borrowed.shape))
    draws = rng.random(borrowed.shape)
    changed = (draws < _CHANGED) | (draws == draws.min(axis=1, keepdims=True))
    found = solver.solve(
        pool.weights(chosen) + _DOUBT,
        np.where(changed, elsewhere, pool.points.x[chosen]),
        target=targets,
        sharpness=LEAST_SHARPNESS,
        budget=TRIAL_STEPS,
        is_long_shot=True,
    )
    found = found.take(found.usable)

    gains = f[None] - ((found.f - pool.origin) / solver.scale)[:, None]
    beats = np.any((gains.min(axis=2) >= 0) & (gains.max(axis=2) > _MARGIN), axis=1)
    spacing = np.quantile(KDTree(f).query(f, 2)[0][:, 1], _SPARSE) if len(f) > 1 else _MARGIN
    apart = np.linalg.norm(gains, axis=2).min(axis=1) > _APART * spacing
    news = (beats | apart) & (gains.max(axis=2).min(axis=1) > 0)
    pool.add(found.take(news))
    return bool(news.any())
