"""Uniform grids of weights."""

import math
import operator

import numpy as np

MAX_ENTRIES = 10**8  # 800 MB of weights. More is likely a mistake, and would exhaust memory.
_COUNTABLE = 100  # With this many units and parts, a grid is far too large, and slow to count.
_MAX_DIGITS = 40  # A longer count is unreadable. Every grid that is not countable has more.


def simplex_grid(m: int, divisions: int, *, boundary: bool = False) -> np.ndarray:
    """All rows of `m` weights that are multiples of 1/`divisions` and sum to one.

    Each row is a nearest neighbour of the one before: 1/`divisions` moves from one weight to
    another. Rows with a zero weight are left out unless `boundary` is true. A grid of more
    than 10⁸ numbers is refused.

    >>> simplex_grid(2, 4).tolist()
    [[0.25, 0.75], [0.5, 0.5], [0.75, 0.25]]
    """
    m, divisions = _positive(m, "m"), _positive(divisions, "divisions")
    least = 0 if boundary else 1
    units = divisions - least * m
    if units < 0:
        raise ValueError(
            f"{divisions} divisions leave no row of {m} positive weights. "
            f"Use at least {m} divisions, or boundary=True."
        )
    _refuse_if_too_large(m, divisions, units)
    return (_compositions(units, m) + least) / divisions


def _positive(value: int, name: str) -> int:
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return value


def _refuse_if_too_large(m: int, divisions: int, units: int) -> None:
    digits = (math.lgamma(units + m) - math.lgamma(units + 1) - math.lgamma(m)) / math.log(10)
    if min(units, m - 1) < _COUNTABLE:
        rows = math.comb(units + m - 1, m - 1)
        if rows * m <= MAX_ENTRIES:
            return
        digits = math.log10(rows)
    count = f"{rows:,}" if digits < _MAX_DIGITS else f"about 10^{digits:.0f}"
    raise ValueError(
        f"simplex_grid({m}, {divisions}) would have {count} rows; the limit for {m} objectives "
        f"is {MAX_ENTRIES // m:,}. Use fewer divisions, or points= in place of weights=."
    )


def _compositions(units: int, parts: int) -> np.ndarray:
    """Every way to share `units` among `parts`, as a reflected Gray code."""
    left, backward = np.array([units]), np.array([False])
    levels = []
    for _ in range(parts - 1):
        parent = np.repeat(np.arange(len(left)), left + 1)
        rank = np.arange(len(parent)) - (np.cumsum(left + 1) - left - 1)[parent]
        share = np.where(backward[parent], left[parent] - rank, rank)
        left, backward = left[parent] - share, backward[parent] ^ (share % 2 == 1)
        levels.append((parent, share))
    columns, rows = [left], np.arange(len(left))
    for parent, share in reversed(levels):
        columns.append(share[rows])
        rows = parent[rows]
    return np.stack(columns[::-1], axis=1)
