"""For `accuracy=`: from a sketch of the front to as few points as bring its gap under that."""

from dataclasses import replace

import numpy as np

from jaxpareto._placement.even.chart import Chart
from jaxpareto._placement.even.limits import onto_limits
from jaxpareto._placement.even.placer import Placed, Placer
from jaxpareto._placement.even.points import Aims, Points, Solve
from jaxpareto._result import gap
from jaxpareto._result.mixtures import Mesh, groups
from jaxpareto._result.record import Cuts

MOST_POINTS = 10_000
_SURE = 0.995  # Of the accuracy. Points may yet move a little, to meet their constraints.
_MOST_SPLITS, _EVENINGS = 30, 3  # Rounds on a curve. Each split leaves about a quarter of a gap.
_SPARE = 1.015  # Points miss their planned places by a little, so this many times more are planned.
_TOGETHER = 0.8  # Vertices within this share of the farthest are cut off in one round.
_OUTSIDE = 3  # In ranges. A vertex beyond this is far from any point that could cut it off.
_SPLITS = np.array([4, 2, 6, 1, 7, 3, 5]) / 8  # Shares of an edge, in the order to try them.
_GROWTH = 1.15, 4  # The least and the most by which a surface's count grows in a round.
_HOPELESS = 3  # So many rounds that each fail to narrow the gap show that more points will not.


def meet(solve: Solve, front: Placer, placed: Placed, accuracy: float) -> Placed:
    sketch, wanted = placed.take(np.flatnonzero(placed.points.is_usable)), _SURE * accuracy
    if len(sketch.points) < 2:
        return placed
    mesh = _mesh(solve, sketch, front.chart.axes.cuts)
    if mesh.is_curve:
        return _on_curve(solve, sketch, wanted)
    if not placed.losses and gap.is_bounded(mesh):
        return _sandwich(solve, front.chart, sketch.points, mesh, wanted)
    return _on_surface(solve, front, sketch, wanted)


def _mesh(solve: Solve, placed: Placed, cuts: Cuts = ((), ())) -> Mesh:
    points = placed.points
    mesh = Mesh.through(points.f, points.weights, placed.piece, placed.branch, solve.dtype)
    return replace(mesh, cuts=cuts)


def _on_curve(solve: Solve, pool: Placed, wanted: float) -> Placed:
    """Split each edge that is too far from the front, even out the distances, and keep the fewest.

    A distance grows as the square of its edge, so equal shares of their roots are the best places.
    """
    stuck: set[bytes] = set()
    for _ in range(_MOST_SPLITS):
        mesh = _mesh(solve, pool)
        edges = mesh.edges(mesh.branch)
        keys = [mesh.z[edge].tobytes() + mesh.normals[edge].tobytes() for edge in edges]
        edges = edges[
            (mesh.sags(edges) > wanted) & np.array([key not in stuck for key in keys], bool)
        ]
        if not 0 < len(edges) <= MOST_POINTS - len(mesh.z):
            break
        stuck.update(keys)
        # If the front has a corner there, it is where the two tangents meet.
        heights = mesh.heights(edges)
        heights[heights.min(axis=1) <= 0] = 1
        chords = np.abs(np.diff(mesh.z[edges], axis=1))[:, 0, ::-1]
        pool = _between(solve, pool, mesh, edges, heights[:, 1] / heights.sum(axis=1), chords)

    for turn in range(_EVENINGS + 1):
        mesh = _mesh(solve, pool)
        kept = np.concatenate([_fewest(mesh, members, wanted) for members in groups(mesh.branch)])
        edges, shares = _even_places(mesh, wanted)
        if turn == _EVENINGS or not 0 < len(edges) < len(kept) - 2 * len(set(mesh.branch)):
            break
        normals = np.einsum(
            "ei,eij->ej", np.column_stack([1 - shares, shares]), mesh.normals[edges]
        )
        pool = _between(solve, pool, mesh, edges, shares, normals)
    return pool.take(mesh.rows[np.sort(kept)])


def _between(
    solve: Solve, pool: Placed, mesh: Mesh, edges: np.ndarray, shares: np.ndarray,
    normals: np.ndarray,
) -> Placed:  # fmt: skip
    """The pool with a point at a share of the way along each edge, if that lands on it."""
    chart, rows = Chart.of(mesh, solve.dtype), mesh.rows[edges]
    first, last = pool.points.take(rows[:, 0]), pool.points.take(rows[:, 1])
    mixed = Points(first.array + shares[:, None] * (last.array - first.array), first.columns)
    lengths = np.linalg.norm(np.diff(mesh.z[edges], axis=1)[:, 0], axis=1)
    aims = chart.aims(first, chart(mixed.f), normals, lengths + mesh.noise, x=mixed.x, y=mixed.y)
    found = solve.finish(aims)
    ends, z = mesh.z[edges], chart(found.f)
    is_between = (z >= ends.min(axis=1) - mesh.noise) & (z <= ends.max(axis=1) + mesh.noise)
    is_kept = found.is_usable & is_between.all(axis=1)
    piece, branch = (np.append(a, a[rows[is_kept, 0]]) for a in (pool.piece, pool.branch))
    return Placed(pool.points.then(found.take(is_kept)), piece, branch, pool.losses)


def _fewest(mesh: Mesh, members: np.ndarray, wanted: float) -> np.ndarray:
    """From each point of a branch, go as far as an edge stays close to the front."""
    kept = [0]
    for ahead in range(2, len(members)):
        passed = mesh.z[members[kept[-1] : ahead + 1]] - mesh.z[members[kept[-1]]]
        normal = np.abs(passed[-1, ::-1])
        is_close = np.abs(passed @ normal).max() <= wanted * normal.sum()
        if not (is_close and mesh.sags(members[None, [kept[-1], ahead]])[0] <= wanted):
            kept.append(ahead - 1)
    return members[np.union1d(kept, len(members) - 1)]


def _even_places(mesh: Mesh, wanted: float) -> tuple[np.ndarray, np.ndarray]:
    """Those within each branch, as edges and shares of the way along them."""
    edges, shares = [np.zeros((0, 2), int)], [np.zeros(0)]
    for members in groups(mesh.branch):
        own = np.column_stack([members[:-1], members[1:]])
        total = np.append(0, np.cumsum(np.sqrt(mesh.sags(own) / wanted)))
        count = min(int(np.ceil(_SPARE * total[-1])), MOST_POINTS)
        places = np.interp(np.linspace(0, total[-1], count + 1)[1:-1], total, range(len(total)))
        edges.append(own[places.astype(int)])
        shares.append(places % 1)
    return np.vstack(edges), np.concatenate(shares)


def _sandwich(solve: Solve, chart: Chart, sketch: Points, whole: Mesh, wanted: float) -> Placed:
    """From the ends, aim at the vertices that are farthest from the mixtures, to cut them off."""
    m, tilt = len(whole.low), chart.tilt
    ends = np.argmin(whole.z, axis=0)
    # Limits make a rim, which the ends alone would not span.
    points = sketch if chart.axes.has_limits else sketch.take(np.unique(ends))
    # An end may have many weights, and its own objective's tangent bounds the front.
    is_loose = whole.normals[ends, range(m)] < 1 - m * tilt
    aims = Aims.beside(sketch.take(ends), np.eye(m), whole.span).take(is_loose)
    aims = aims.replace(tilt=tilt)
    tried: set[bytes] = set()  # A vertex that its solve left in place is not tried again.
    while True:
        new = onto_limits(solve, solve(aims), chart)
        points = points.then(new.take(new.is_usable & chart.axes.contains(new.f)))
        placed = Placed(points, one := np.zeros(len(points), int), one, [])
        mesh = _mesh(solve, placed, whole.cuts)
        chosen, keys = _untried(found := gap.vertices(mesh), wanted, tried)
        if not chosen and not gap.is_bounded(mesh):  # Not convex after all, so edges give its gap.
            chosen, keys = _untried(found := _on_edges(mesh, wanted), wanted, tried)
        if not 0 < len(chosen) <= gap.MOST_POINTS[m] - len(points):
            return placed.take(np.lexsort(points.f.T[::-1]))
        tried.update(keys)
        own, known, z = Chart.of(mesh, solve.dtype), sketch.then(points), found.places[chosen]
        near = known.take(np.argmin(np.max(own(known.f)[None] - z[:, None], axis=2), axis=1))
        # Tilted planes meet far along an axis. Only a plane with less tilt can cut that off.
        tilts = np.where(z > _OUTSIDE, min(tilt, wanted / gap.FAR / 2), tilt)
        distances = np.sqrt(found.distances[chosen])
        aims = own.aims(near, z, found.normals[chosen] + tilts, distances, tilt=tilts)


def _untried(
    found: gap.Vertices, wanted: float, tried: set[bytes]
) -> tuple[list[int], list[bytes]]:
    """The rows to aim at next, and their keys."""
    rows = np.flatnonzero(found.distances > wanted).tolist()
    places = np.round(np.minimum(found.places, _OUTSIDE) / wanted).astype(int)
    chosen = _farthest(found, [row for row in rows if places[row].tobytes() not in tried])
    return chosen, [places[row].tobytes() for row in chosen]


def _on_edges(mesh: Mesh, wanted: float) -> gap.Vertices:
    """Places along those that sag. A split edge may still join neighbours, so each has several."""
    edges = mesh.edges(mesh.piece)
    edges = edges[mesh.sags(edges) > wanted]
    shares = np.tile(np.column_stack([1 - _SPLITS, _SPLITS]), (len(edges), 1))
    edges = edges.repeat(len(_SPLITS), axis=0)
    places, normals = (np.einsum("ei,eij->ej", shares, a[edges]) for a in (mesh.z, mesh.normals))
    return gap.Vertices(places, mesh.sags(edges), normals, edges)


def _farthest(found: gap.Vertices, rows: list[int]) -> list[int]:
    """Those that lie apart. A point that cuts off one vertex may also serve those beside it."""
    chosen: list[int] = []
    taken: set[int] = set()
    for row in sorted(rows, key=lambda row: -found.distances[row]):
        if chosen and found.distances[row] < _TOGETHER * found.distances[chosen[0]]:
            break
        if taken.isdisjoint(found.around[row]):
            chosen.append(row)
            taken.update(found.around[row])
    return chosen


def _on_surface(solve: Solve, front: Placer, placed: Placed, wanted: float) -> Placed:
    """Place more points evenly. The gap falls as the square of their spacing."""
    m, count, misses = len(front.chart.scale), len(placed.points), 0
    least = gap.gap(_mesh(solve, placed, cuts := front.chart.axes.cuts))
    while least > wanted and count < gap.MOST_POINTS[m] and misses < _HOPELESS:
        growth = np.clip((least / wanted) ** ((m - 1) / 2), *_GROWTH)
        more = front.place(count := min(int(np.ceil(growth * count)), gap.MOST_POINTS[m]))
        more = more.take(np.flatnonzero(front.chart.axes.contains(more.points.f)))
        found = gap.gap(_mesh(solve, more, cuts))
        placed, least, misses = (
            (more, found, misses) if found < least else (placed, least, misses + 1)
        )
    return placed
