"""Interpolate along a curve, by cubics in a point's place f₁ - f₂."""

import numpy as np

_STENCIL = 4  # Nodes of a cubic.
_MAX_GAIN = 5  # A stencil whose shares add up to this, in size, has bunched nodes.


def places_of(scaled: np.ndarray) -> np.ndarray:
    """They grow strictly along any set of nondominated points."""
    return scaled @ [1, -1]


def stencils(known: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes around each place, its own edge's two first, and their Lagrange weights."""
    size = min(_STENCIL, len(known))
    edge = np.clip(np.searchsorted(known, places) - 1, 0, len(known) - 2)
    window = np.clip(edge - 1, 0, len(known) - size)[:, None] + np.arange(size)
    nodes = np.take_along_axis(window, np.argsort(np.abs(window - edge[:, None] - 0.5)), 1)
    at = known[nodes]
    others = ~np.eye(size, dtype=bool)
    spans = np.where(others, at[:, :, None] - at[:, None, :], 1)
    shares = np.prod(np.where(others, (places[:, None] - at)[:, None, :] / spans, 1), axis=2)
    # Bunched nodes would magnify any kink between them. A straight line is safe.
    linear = np.zeros_like(shares)
    linear[:, 1] = (places - at[:, 0]) / (at[:, 1] - at[:, 0])
    linear[:, 0] = 1 - linear[:, 1]
    return nodes, np.where(np.abs(shares).sum(axis=1, keepdims=True) < _MAX_GAIN, shares, linear)


def mix(table: np.ndarray, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """As changes from the first node, so that a variable on its bound stays exactly there."""
    first = table[nodes[:, 0]]
    mixed = first.copy()
    for others, share in zip(nodes.T[1:], shares.T[1:], strict=True):
        mixed += share[:, None] * (table[others] - first)
    return mixed


def continued(scaled: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """At an end, many weights may be stationary. Take those that continue the curve."""
    weights = weights.copy()
    for end, inner in ((0, 1), (-1, -2)):
        chord = np.abs(scaled[end] - scaled[inner])[::-1]
        chord /= chord.sum()
        weights[end] = np.clip(2 * chord - weights[inner], 0, 1) if len(weights) > 2 else chord
    return weights
