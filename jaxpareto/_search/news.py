"""Which candidates add something to a front. All objectives are scaled by their ranges."""

import numpy as np

MARGIN = 2e-3  # A smaller gain may be the same branch, or rounding.
_SPARSE, _APART = 0.9, 2  # A new piece lies this many spacings away, by that quantile of them.
_CURVE_SPACING = 0.01  # That spacing for two objectives, whose fronts may be lone points.
_MOST_POINTS = 400  # Of a front to compare with. More would only take longer.


def gains(front: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each candidate gains on each point, over the objectives."""
    least = most = front[:, 0] - candidates[:, :1]
    for column in range(1, front.shape[1]):
        gain = front[:, column] - candidates[:, column, None]
        least, most = np.minimum(least, gain), np.maximum(most, gain)
    return least, most


def beats(front: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each candidate and each point, whether it clearly dominates that."""
    least, most = gains(front, candidates)
    return (least >= 0) & (most > MARGIN)


def is_news(
    front: np.ndarray, candidates: np.ndarray, margin: float = MARGIN, finest: float = 0
) -> np.ndarray:
    """Whether each clearly dominates a point, or is clearly undominated and far from them all.

    Far is by their spacing, or by the `finest` that is wanted.
    """
    if not len(front):
        return np.ones(len(candidates), bool)
    front = front[:: len(front) // _MOST_POINTS + 1]
    least, most = gains(front, candidates)
    is_better, is_open = np.any((least >= 0) & (most > margin), axis=1), most.min(axis=1) > margin
    distances = np.maximum(most, -least).min(axis=1)
    spacing = _CURVE_SPACING if front.shape[1] == 2 else _spacing(front)
    return is_better | is_open & (distances > _APART * max(spacing, margin, finest))


def _spacing(front: np.ndarray) -> float:
    if len(front) < 2:
        return 0.0
    least, most = gains(front, front)
    nearest = np.partition(np.maximum(most, -least), 1, axis=1)[:, 1]
    return float(np.sort(nearest)[int(_SPARSE * (len(front) - 1))])
