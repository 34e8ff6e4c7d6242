"""How far the true front can be from the mixtures of its points: the sandwich method.

A convex front lies below the mixtures, and above every point's tangent plane. The two polyhedra
are farthest apart at a vertex of the lower one (Rennen, van Dam and den Hertog, 2011).
"""

from typing import NamedTuple

import numpy as np

from jaxpareto._result.mixtures import Mesh

# By the number of objectives: the most points whose polyhedra take no more than seconds.
MOST_POINTS = {3: 10_000, 4: 3000, 5: 1000, 6: 400, 7: 150}
MAX_OBJECTIVES = max(MOST_POINTS)
_FLAT = 1e-6  # Weights that vary by less in some direction do not span it.
FAR = 1e3  # In ranges. Planes that meet farther away are parallel but for rounding.
_BLOCK = 2**20  # Products of vertices and facets that are held at once.


class Vertices(NamedTuple):
    places: np.ndarray
    distances: np.ndarray  # From the mixtures, along (1, ..., 1).
    normals: np.ndarray  # Of the mixtures there.
    around: np.ndarray  # The points whose planes meet in each.


def check_objectives(count: int, who: str) -> None:
    if count > MAX_OBJECTIVES:
        raise ValueError(
            f"{who} takes at most {MAX_OBJECTIVES} objectives, not {count}, as its cost grows "
            "exponentially with them. Use points= to trace, and hypervolume to compare fronts."
        )


def gap(mesh: Mesh) -> float:
    every = np.arange(len(mesh.z))
    if len(every) == 1 or mesh.z.shape[1] == 1:
        return 0.0
    # A convex front has no gaps, so a hole in it counts.
    is_convex = is_bounded(mesh)
    if is_convex and not mesh.is_curve:
        return float(vertices(mesh).distances.max(initial=0))
    return float(mesh.sags(mesh.edges(0 * every if is_convex else mesh.piece)).max(initial=0))


def unmixed_gap(mesh: Mesh) -> float:
    """For trained networks: the front between two neighbours also beats each of them alone."""
    edges = mesh.edges(0 * mesh.piece)
    change = mesh.z[edges[:, 0]] - mesh.z[edges[:, 1]]
    leads = np.array([change.max(axis=1), -change.min(axis=1)]).clip(0)
    steps = leads.prod(axis=0) / leads.sum(axis=0).clip(np.finfo(float).tiny)
    return float((steps + mesh.sags(edges)).max(initial=0))


def is_bounded(mesh: Mesh) -> bool:
    """Whether tangents bound the front. A demand to be no better than some value is not convex."""
    is_whole = mesh.is_mixable and (mesh.is_curve or not mesh.cuts[0])
    return is_whole and mesh.is_convex(np.arange(len(mesh.z)))


def vertices(mesh: Mesh) -> Vertices:
    """Of too many points, some are left out. That loosens the bound, and keeps it true."""
    rows = _spread(np.hstack([mesh.z, mesh.normals]), MOST_POINTS[mesh.z.shape[1]])
    z, tangents = mesh.z[rows], mesh.normals[rows]
    far, around, endless = _outer(z, tangents)
    if mesh.cuts[1] and around.shape[1] > 1:
        far, around = _with_open_edges(far, around, tangents, list(mesh.cuts[1]))
    corners = _within_ranges(far, z[around].mean(axis=1), mesh)
    is_out = (corners != far).any(axis=1)
    ridges, pairs = _on_ridges(z, tangents, np.vstack([around[is_out], endless]))
    # A ridge stays deep however far its vertex is drawn back, up to where it leaves the ranges.
    exits = _within_ranges(far[is_out, None], ridges[: is_out.sum()].clip(0), mesh)
    places, pairs = np.concatenate([ridges, exits]), np.concatenate([pairs, pairs[: len(exits)]])
    places, first = np.unique(places.reshape(-1, z.shape[1]), axis=0, return_index=True)
    levels = np.sum(tangents * z, axis=1)
    top = _deepest(places, tangents, levels)
    places += (levels[top] - np.sum(tangents[top] * places, axis=1))[:, None]
    pairs = pairs.reshape(-1, 2)[first][:, np.arange(around.shape[1]) % 2]
    corners, around = np.vstack([corners, places.clip(0)]), np.vstack([around, pairs])
    normals, offsets = _inner(z)
    best = _deepest(corners, normals, offsets)
    distances = offsets[best] - np.sum(normals[best] * corners, axis=1)
    return Vertices(corners, distances, normals[best], rows[around])


def _deepest(places: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each place, the plane that it lies farthest below."""
    planes, step = np.column_stack([-normals, offsets]).T, max(_BLOCK // len(offsets), 1)
    places = np.column_stack([places, np.ones(len(places))])
    blocks = np.split(places, range(step, len(places), step))
    return np.concatenate([np.argmax(block @ planes, axis=1) for block in blocks])


def _on_ridges(z: np.ndarray, normals: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each two points `around` a vertex: where their planes meet under their chord."""
    pairs = np.sort(around[:, np.transpose(np.triu_indices(around.shape[1], 1))], axis=2)
    heights = np.sum(normals[pairs] * (z[pairs[..., ::-1]] - z[pairs]), axis=3).clip(_FLAT)
    chords = np.einsum("vei,veij->vej", heights, z[pairs])
    return (chords - heights.prod(axis=2)[..., None]) / heights.sum(axis=2)[..., None], pairs


def _spread(places: np.ndarray, count: int) -> np.ndarray:
    """Each column's extremes, and then the row farthest from those chosen."""
    if len(places) <= count:
        return np.arange(len(places))
    rows, room = list(np.union1d(places.argmin(0), places.argmax(0))), np.full(len(places), np.inf)
    for index in range(count):
        if index == len(rows):
            rows.append(np.argmax(room))
        room = np.minimum(room, np.einsum("pk,pk->p", *[places - places[rows[index]]] * 2))
    return np.array(rows)


def _hull(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each facet's points, and its plane. Qhull jiggles the input, which is often degenerate."""
    from scipy.spatial import ConvexHull  # Slow to import.

    hull = ConvexHull(points, qhull_options="QJ")
    return hull.simplices, hull.equations


def _inner(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets u·z ≥ c of all that the mixtures dominate.

    The map z / (1 + Σz) keeps planes, and brings the axes' far ends to the unit vectors.
    """
    m = z.shape[1]
    planes = _hull(np.vstack([z / (1 + z.sum(axis=1, keepdims=True)), np.eye(m)]))[1]
    normals = (-planes[:, :m] - planes[:, m:]).clip(0)
    total = normals.sum(axis=1)
    is_finite = total > _FLAT  # One facet is at infinity.
    return normals[is_finite] / total[is_finite, None], planes[is_finite, m] / total[is_finite]


def _outer(z: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """The vertices of the tangent planes w·z ≥ b: by duality, the upper facets of the (w, b).

    Also the points around each, and those around the vertices that are too far away to keep.
    """
    levels, middle = np.sum(normals * z, axis=1), normals.mean(axis=0)
    _, sizes, axes = np.linalg.svd(normals - middle, full_matrices=False)
    axes = axes[sizes > _FLAT * np.sqrt(len(z))]
    if not len(axes):  # The front is one plane, which the mixtures lie in.
        return z[:1], np.zeros((1, 1), int), np.zeros((0, 1), int)
    lifted = np.column_stack([(normals - middle) @ axes.T, levels])
    around, planes = _hull(np.vstack([lifted, np.append(np.zeros(len(axes)), -1)]))
    tilts = np.where(around.max(axis=1) < len(z), planes[:, -2], 0)
    is_upper = tilts > 1 / FAR
    endless = around[~is_upper & (tilts > _FLAT)]
    around, planes = around[is_upper], planes[is_upper] / -planes[is_upper, -2:-1]
    # At each, w·z is the facet's b for every w. No plane holds it in a direction that the weights
    # do not span, so there it may be level with any of its points.
    span, wanted = np.vstack([axes, middle]), np.delete(planes, -2, axis=1)
    anchors = z[around.T[: None if len(span) < z.shape[1] else 1]]
    corners = anchors + (wanted - anchors @ span.T) @ np.linalg.pinv(span).T
    return np.vstack(corners), np.tile(around, (len(anchors), 1)), endless


def _with_open_edges(
    corners: np.ndarray, around: np.ndarray, normals: np.ndarray, limited: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """An edge with one vertex only may run on to a limit, and has another where it meets that."""
    count = around.shape[1]
    edges = np.sort([np.delete(around, index, axis=1) for index in range(count)], axis=2)
    every = edges.reshape(-1, count - 1)
    _, first, ends = np.unique(every, axis=0, return_index=True, return_counts=True)
    left, vertex = np.divmod(first[ends == 1], len(around))
    # It leaves one of its vertex's planes, and stays on the others.
    ways = np.linalg.pinv(normals[around[vertex]])[np.arange(len(left)), :, left]
    room, rates = 1 - corners[vertex][:, limited], ways[:, limited]
    reach = np.where(rates > _FLAT, room / rates.clip(_FLAT), FAR).min(axis=1)
    met = corners[vertex] + reach[:, None] * ways
    is_met = (reach > 0) & (reach < FAR) & np.all((met >= -_FLAT) & (met < FAR), axis=1)
    stays = edges[left, vertex][:, np.arange(count) % (count - 1)]  # One is repeated, to fill up.
    return np.vstack([corners, met[is_met]]), np.vstack([around, stays[is_met]])


def _within_ranges(corners: np.ndarray, centres: np.ndarray, mesh: Mesh) -> np.ndarray:
    """On the rim of a part of a front, planes may meet far outside it. Draw such vertices back.

    The part ends at each objective's best value, and at the worst of those that were limited.
    """
    is_limited = np.isin(np.arange(mesh.z.shape[1]), mesh.cuts[1])
    inside = corners.clip(-_FLAT, np.where(is_limited, 1 + _FLAT, np.inf))
    is_out = inside != corners
    reach = np.where(is_out, (inside - centres) / np.where(is_out, corners - centres, 1), 1)
    return corners + (1 - reach.min(axis=-1, keepdims=True)) * (centres - corners)
