"""Even places on a front that is known at a few points z. Each place is a mix of the rows of z."""

import numpy as np

from jaxpareto._placement.even.chart import flattened
from jaxpareto._placement.even.cover import thin
from jaxpareto._placement.even.spacing import Part

_DRAWS, _FINE = 2000, 20  # Mixes drawn, and kept for each place, as an even sample of a surface.
_CORNERED = 0.3  # Dirichlet's parameter. Under 1, many mixes lie on the rim.
_SAME_END = 0.1  # Ends that are closer are one, as where two objectives agree.
_PULL = 0.5  # Of the way to its cell's middle. Lloyd's whole method would leave the rim bare.


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Seen along (1, ..., 1), so that a front which has moved down keeps its places."""
    return np.linalg.norm(flattened(a[:, None] - b[None]), axis=2)


def along_curve(z: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends, and the places between them."""
    order = np.argsort(z[:, 0] - z[:, 1])
    places = (z[:, 0] - z[:, 1])[order]
    even = Part([], places, z.sum(axis=1)[order]).even_places(count)
    mixes = np.column_stack([np.interp(even, places, order == row) for row in range(len(z))])
    return mixes[[0, -1]], mixes[1:-1]


def over_surface(z: np.ndarray, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for three objectives or more. Each next place is the farthest from the others."""
    rng, own = np.random.default_rng(0), np.eye(len(z))
    ends = ends[thin(z[ends], len(ends), np.arange(1), _SAME_END)]
    shares = rng.dirichlet(np.full(z.shape[1], _CORNERED), _DRAWS)
    mixes = np.zeros((_DRAWS, len(z)))
    np.add.at(mixes, (np.arange(_DRAWS)[:, None], rng.integers(len(z), size=shares.shape)), shares)
    mixes = np.vstack([own, mixes])
    view = flattened(mixes @ z)
    sample, rows = thin(view, _FINE * count, ends), thin(view, count, ends)
    places = mixes[rows]
    cells = distances(view[sample], view[rows]).argmin(axis=1)
    for cell in np.setdiff1d(cells, np.arange(len(ends))):
        places[cell] += _PULL * (mixes[sample[cells == cell]].mean(axis=0) - places[cell])
    return places[: len(ends)], places[len(ends) :]
