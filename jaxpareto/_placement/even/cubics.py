"""Polynomials through the nodes of a path: between them, and ahead of them."""

import numpy as np

STENCIL = 4  # Nodes of a cubic.
_MAX_GAIN = 5  # A stencil whose shares add up to this, in size, has bunched nodes.
_NEGLIGIBLE = 1e-5  # Of a series' first term. On a straight path the rest are errors, in any order.


def stencils(known: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes around each place, the nearest first, and their Lagrange weights."""
    size = min(STENCIL, len(known))
    edge = np.clip(np.searchsorted(known, places) - 1, 0, len(known) - 2)
    window = np.clip(edge - 1, 0, len(known) - size)[:, None] + np.arange(size)
    along = (places - known[edge]) / (known[edge + 1] - known[edge])
    middle = edge + np.where(along < 1 / 2, 1 / 4, 3 / 4)
    nodes = np.take_along_axis(window, np.argsort(np.abs(window - middle[:, None])), 1)
    at, others = known[nodes], ~np.eye(size, dtype=bool)
    spans = np.where(others, at[:, :, None] - at[:, None, :], 1)
    shares = np.prod(np.where(others, (places[:, None] - at)[:, None, :] / spans, 1), axis=2)
    # Bunched nodes would magnify any kink between them. A straight line is safe.
    linear = np.zeros_like(shares)
    linear[:, 1] = np.minimum(along, 1 - along)
    linear[:, 0] = 1 - linear[:, 1]
    return nodes, np.where(np.abs(shares).sum(axis=1, keepdims=True) < _MAX_GAIN, shares, linear)


def mix(table: np.ndarray, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """As changes from the first node, so that a variable on its bound stays exactly there."""
    first = table[nodes[:, 0]]
    mixed = first.copy()
    for others, share in zip(nodes.T[1:], shares.T[1:], strict=True):
        mixed += share[:, None] * (table[others] - first)
    return mixed


def doubts(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each edge, how far the parabolas through its two neighbours differ at its middle.

    The values' slope is at most 1, which also limits the error.
    """
    lengths = np.diff(known)
    if len(lengths) < 2:
        return lengths / 4
    bends = np.diff(np.diff(values) / lengths) / (lengths[1:] + lengths[:-1])
    changes = np.abs(np.diff(bends) if len(bends) > 1 else bends)
    changes = changes[np.clip(np.arange(len(lengths)) - 1, 0, len(changes) - 1)]
    return np.minimum(changes * lengths**2, lengths) / 4


def extrapolate(known: np.ndarray, table: np.ndarray, place: float, judged: slice) -> np.ndarray:
    """Newton's series from the last node, cut where its terms grow in the `judged` columns.

    So a corner or noise lowers the order by itself.
    """
    value, basis, size, noise = table[-1], 1.0, np.inf, 0.0
    for order in range(1, len(known)):
        table = (table[1:] - table[:-1]) / (known[order:] - known[:-order])[:, None]
        basis *= place - known[-order]
        term, before = basis * table[-1], size
        if not (size := float(np.linalg.norm(term[judged]))) < max(before, noise):
            break
        value, noise = value + term, max(noise, _NEGLIGIBLE * size)
    return value
