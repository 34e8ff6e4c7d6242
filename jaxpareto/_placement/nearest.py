"""Solve the achievement problem of `near` exactly, with the aims that `points=` has compiled.

This is the exponential method of multipliers. Each aim is at the worst design of some rank. Its
weights are the next multipliers, and its tangent plane gives Newton's step in the rank.
"""

import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.points import Points, Solve, normalised
from jaxpareto._result.near import Wish

_MOST_TURNS = 40  # A level at an objective's very best only halves the error in each.
# For a first try and a second: what is added to the guess's weights, as a point on a rim has many;
# and the distance of the softest aim, as a soft one slides off a concave front.
_TRIES = (0.02, 0.1), (1.0, 0.005)
# As powers of the precision: the distance of the sharpest aim, past which it is ill-conditioned,
# and the last tilt, which moves x by less than its accuracy.
_NEAREST, _LEVEL = 0.25, 0.55
# A tie is broken while the tilt is large enough to feel, and stays so as that fades.
_FIRST_TILT, _FADING = 1e-2, 1e-2
_FRUITLESS = 3  # So many turns that get no nearer show that rounding has the last word.


def achieve(
    solve: Solve, chart: Chart, wish: Wish, guess: Points, is_needed: bool
) -> tuple[Points, float]:
    """The last good point, if any, and by how much it misses the conditions of the optimum."""
    point, best, least, fruitless = guess, guess.take(slice(0)), np.inf, 0
    doubt, farthest = _TRIES[is_needed]
    shares = normalised(chart.weights(guess)[0] + doubt)
    rank, miss = wish.rank(chart(guess.f)[0]), np.inf
    for turn in range(_MOST_TURNS):
        # A limit that does not move with the rank must be stiffer than what it trades against.
        is_fixed = wish.targets(rank + wish.tolerance) == wish.targets(rank - wish.tolerance)
        sizes = wish.slack / wish.tolerance
        give = np.where(
            is_fixed, np.clip(shares[~is_fixed].sum(), chart.eps**_NEAREST * sizes, sizes), 1
        )
        inside = wish.tolerance * give  # So that no level is passed by the error.
        tilt = max(_FIRST_TILT * _FADING**turn, chart.eps**_LEVEL)
        aim = chart.aims(
            point, (wish.targets(rank) - inside)[None], normalised(shares * give),
            np.clip(miss, chart.eps**_NEAREST, farthest), tilt=tilt * give, is_needed=is_needed,
        )  # fmt: skip
        found = solve(aim.replace(scale=aim.scale * give))
        if not found.is_usable[0]:
            break
        point, z = found, chart(found.f)[0] + inside
        shares = chart.weights(found)[0]
        excess = (z - wish.targets(rank := wish.crossing(shares, z))) / give
        miss = max(excess.max(), normalised(shares * give) @ np.abs(excess), tilt)
        best, least, fruitless = (point, miss, 0) if miss < least else (best, least, fruitless + 1)
        if miss <= wish.tolerance or fruitless == _FRUITLESS:
            break
    return best, least


def better_than(known: np.ndarray, points: Points, chart: Chart, wish: Wish) -> Points:
    """The best of the solved points, or none if the `known` design is as good."""
    z = np.vstack([known, chart(points.f)])
    row, root = wish.best(z), np.sqrt(wish.tolerance)
    # Beside an objective's minimum, an error in it buys a gain like its root. That is no gain.
    is_beside = np.abs(z[row] - known).max() < root
    is_bought = np.any(wish.is_named & (known <= wish.levels) & (wish.levels < z[row]))
    if is_beside and (is_bought or wish.rank(known) <= wish.rank(z[row]) + wish.slack.min()):
        return points.take(slice(0))
    # What is left of the tilt on an objective that has room would show as a huge trade-off.
    point, has_room = points.take([row - 1]), z[row] < wish.targets(wish.rank(z[row])) - root
    is_idle = has_room & (chart.weights(point) < wish.tolerance)
    return point.replace(weights=normalised(point.weights * ~is_idle))
