"""The front between its points: which of them lie side by side, and so may be mixed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpareto._numerics.precision import VALUE_ROUNDING, promised_accuracy
from jaxpareto._result.columns import flat_variables
from jaxpareto._result.record import Cuts, Rows, on_host

_IDLE = 1e-2  # An objective that ever has this share of the weighted ranges has a real one.
_ABOUT = 10  # The promised accuracy holds to within this factor.
_GAP_RATIO = 4  # A step this much longer than those beside it is a gap.
_LEAST_GAP, _LEAST_STEPS = 0.02, 3  # Unless it is too short to see, or has too few to compare with.
_NEIGHBOURS = 2  # For each dimension of a surface: about one on each side.
_APART = 2.0  # A neighbour is within this many times the distance of the nearest few.
_JUMP = 8  # x changes branch where it moves this many times faster than is usual nearby.
_BENT = 0.1  # Of the gap. Tangents that cut less off the front may be those of inexact points.
_CHECKED = 1000  # Tangents that a test of convexity looks at. A hollow would show in many.


@dataclass(frozen=True)
class Mesh:
    """Points with minimised objectives, as shares z of their ranges. A curve's are in order."""

    rows: np.ndarray  # Where each came from.
    low: np.ndarray
    span: np.ndarray
    z: np.ndarray
    normals: np.ndarray  # The weights of z, which sum to one.
    piece: np.ndarray
    branch: np.ndarray
    noise: float  # The error of z.
    x: Any = None  # As a front holds it.
    cuts: Cuts = ((), ())
    is_mixable: bool = True  # False if its points differ in their discrete variables.

    @staticmethod
    def through(
        f: np.ndarray, weights: np.ndarray, piece: np.ndarray, branch: np.ndarray, dtype: np.dtype
    ) -> "Mesh":
        f, size = f.astype(np.float64), np.abs(f).max(axis=0).astype(np.float64)
        low, span, rounding = f.min(axis=0), np.ptp(f, axis=0), np.finfo(dtype).eps * size
        span = np.where(span > VALUE_ROUNDING * rounding, span, np.where(size > 0, size, 1))
        normals = (weights := np.nan_to_num(weights).clip(0)) * span
        if np.all(piece >= 0):  # Given weights may simply neglect an objective.
            span, normals = without_idle(f - low, span, weights, dtype)
        z = (f - low) / span
        normals /= normals.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        noise = float(_ABOUT * promised_accuracy(dtype) + VALUE_ROUNDING * np.max(rounding / span))
        # At a corner, many points share one place. Their tangents then give the order.
        places = z - _ABOUT * noise * normals
        rows = np.argsort(places @ [1, -1]) if len(low) == 2 else np.arange(len(f))
        return Mesh(rows, low, span, z[rows], normals[rows], piece[rows], branch[rows], noise)

    @property
    def is_curve(self) -> bool:
        return self.z.shape[1] == 2

    def heights(self, edges: np.ndarray) -> np.ndarray:
        """How far each end of an edge lies above the other's tangent plane, along (1, ..., 1)."""
        change = self.z[edges[:, ::-1]] - self.z[edges]
        return np.einsum("eij,eij->ei", self.normals[edges], change)

    def sags(self, edges: np.ndarray) -> np.ndarray:
        """How far the front is from each edge: at most, if it is convex there, and else roughly.

        The two tangents and the edge form a triangle. A parabola lies halfway to its apex.
        """
        heights = self.heights(edges)
        sizes = np.abs(heights)
        apex = sizes.prod(axis=1) / sizes.sum(axis=1).clip(np.finfo(float).tiny)
        return np.where(heights.min(axis=1) >= -self.noise, apex, apex / 2)

    def is_convex(self, members: np.ndarray) -> bool:
        """Whether all these points lie above each other's tangent planes."""
        some = members[:: len(members) // _CHECKED + 1]
        pairs = (
            np.column_stack([members[:-1], members[1:]]) if self.is_curve else self._near(members)
        )
        lowest = [np.min(self.z[members] @ self.normals[row]) for row in some]
        cut = np.sum(self.normals[some] * self.z[some], axis=1) - lowest
        cut = max(cut.max(), -self.heights(pairs).min(initial=0))
        return bool(cut <= max(self.noise, _BENT * self.sags(pairs).max(initial=0)))

    def edges(self, labels: np.ndarray) -> np.ndarray:
        """The pairs of neighbours among points that share a label."""
        if self.is_curve:
            order = np.argsort(labels, kind="stable")
            pairs = np.column_stack([order[:-1], order[1:]])
            return pairs[labels[order[:-1]] == labels[order[1:]]]
        return np.vstack([self._near(members) for members in groups(labels)])

    def _near(self, members: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree  # Slow to import.

        z, sides = self.z[members], max(self.z.shape[1] - 1, 1)
        distances, near = KDTree(z).query(z, np.arange(min(_NEIGHBOURS * sides + 1, len(z))) + 1)
        usual = distances[:, min(sides, len(z) - 1), None]
        is_near = (distances <= _APART * np.minimum(usual, usual[near, 0])) & (distances > 0)
        own, rank = np.nonzero(is_near)
        pairs = np.sort(np.column_stack([own, near[own, rank]]), axis=1)
        return members[np.unique(pairs, axis=0)]

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """Groups of points whose mixtures stand for the front. Each point is in one at least."""
        if self.is_curve:
            edges = self.edges(self.branch)
            edges = edges[np.ptp(self.z[edges], axis=1).any(axis=1)]
            return [*edges, *np.setdiff1d(np.arange(len(self.z)), edges)[:, None]]
        cells = []
        for members in groups(self.branch):
            is_whole = len(members) == 1 or self.is_convex(members)
            cells += [members] if is_whole else self._stars(members)
        return cells

    def _stars(self, members: np.ndarray) -> list[np.ndarray]:
        """Each point with the neighbours to which x runs on smoothly."""
        edges = self._near(members)
        edges = np.vstack([edges, edges[:, ::-1]])
        x = flat_variables(self.x, self.rows).astype(np.float64)
        x /= np.ptp(x, axis=0).clip(np.finfo(float).tiny) + self.noise * np.abs(x).max(axis=0)
        moves, steps = (
            np.linalg.norm(a[edges[:, 0]] - a[edges[:, 1]], axis=1) for a in (x, self.z)
        )
        stars = {row: np.array([row]) for row in members}
        for own in groups(edges[:, 0]):
            speeds = moves[own] / steps[own]
            smooth = own[speeds <= _JUMP * np.quantile(speeds, 1 / 2, method="lower")]
            stars[edges[own[0], 0]] = np.append(edges[own[0], 0], edges[smooth, 1])
        return list(stars.values())


def groups(labels: np.ndarray) -> list[np.ndarray]:
    """The places of each label, in order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def components(count: int, links: np.ndarray) -> np.ndarray:
    """A label for each of `count` things, shared by those that are linked."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links)), links.T), (count, count))
    return csgraph.connected_components(graph)[1]


def mesh_of(front: Rows) -> Mesh:
    """Of the usable points. Where the front does not know its pieces, they are inferred."""
    host = on_host(front)
    rows = np.flatnonzero(host._usable & np.isfinite(host.f).all(axis=1))
    if not len(rows):
        raise ValueError("The front has no converged point to choose from.")
    piece, branch = host._piece, host._piece if host._branch is None else host._branch
    f = host.f[rows]
    mesh = Mesh.through(f * host._signs, host.weights[rows], piece[rows], branch[rows], f.dtype)
    mesh = replace(mesh, rows=rows[mesh.rows], x=host._x, cuts=host._cuts)
    parts = np.zeros(len(rows), int)
    if host._discrete:  # No design lies between two assignments.
        held = flat_variables(host._x, mesh.rows)[:, host._discrete]
        parts = np.unique(held, axis=0, return_inverse=True)[1].ravel()
        mesh = replace(mesh, is_mixable=not parts.any())
    if mesh.is_curve:
        parts = np.append(0, np.cumsum(_is_gap(mesh, host) | (np.diff(parts) != 0)))

    def split(labels: np.ndarray) -> np.ndarray:
        return np.unique((labels + 1) * len(rows) + parts, return_inverse=True)[1]

    return replace(mesh, piece=split(mesh.piece), branch=split(mesh.branch))


def _is_gap(mesh: Mesh, host: Any) -> np.ndarray:
    """For each step along a curve: whether it spans one that the labels do not show."""
    f, is_known = host.f[mesh.rows].astype(np.float64), mesh.piece[1:] >= 0
    is_gap = _long_steps(mesh.z, mesh.noise)
    if np.all(f > 0):  # Points that are even on log axes are far from even on these.
        logs = np.log(f)
        is_gap &= _long_steps(logs / np.ptp(logs, axis=0).clip(mesh.noise), mesh.noise) | ~is_known
    # On a known piece, a long step was planned if the front is as close to it as to the others.
    sags = mesh.sags(np.column_stack([np.arange(len(f) - 1), np.arange(1, len(f))]))
    is_gap &= ~is_known | (sags > _GAP_RATIO * sags[~is_gap].max(initial=0) + mesh.noise)
    # A failed point leaves the stretch between its neighbours in weight unknown.
    failed = np.sort(host.weights[~host._usable, 0])
    return is_gap | ~is_known & (np.diff(np.searchsorted(failed, host.weights[mesh.rows, 0])) != 0)


def _long_steps(z: np.ndarray, noise: float) -> np.ndarray:
    """Repeats of a point are passed over. Steps may grow toward an end, as those of weights do."""
    every = np.linalg.norm(np.diff(z, axis=0), axis=1)
    is_long, lengths = np.zeros(len(every), bool), every[every > noise]
    if len(lengths) >= _LEAST_STEPS:
        first, last = lengths[1] ** 2 / lengths[2], lengths[-2] ** 2 / lengths[-3]
        beside = np.maximum(np.append(first, lengths[:-1]), np.append(lengths[1:], last))
        is_long[every > noise] = (lengths > _GAP_RATIO * beside) & (lengths > _LEAST_GAP)
    return is_long


def runs(front: Rows) -> list[np.ndarray]:
    """The rows of each connected piece. A curve's are in order, from the first objective's best."""
    mesh = mesh_of(front)
    return [mesh.rows[members] for members in sorted(groups(mesh.piece), key=min)]


def without_idle(
    excess: np.ndarray, span: np.ndarray, weights: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The spans, and the weights for them. `excess` holds each value less the least.

    An objective may be at its minimum all over a surface, and vary as the square of x's error. No
    point then pays for it in its weighted sum. It gets a span that hides the error, and no weight.
    """
    is_shared = (np.count_nonzero(weights, axis=1) > 1) & (len(span) > 2)
    shares = weights[is_shared] / (weights[is_shared] @ span)[:, None]
    most, paid = (np.max(shares * each, axis=0, initial=0) for each in (span, excess[is_shared]))
    is_idle = (paid < promised_accuracy(dtype) ** 2) & (most > 0) & (most < _IDLE)
    span = span / np.where(is_idle, most, 1)
    return span, weights * span * ~(is_idle & is_shared[:, None])
