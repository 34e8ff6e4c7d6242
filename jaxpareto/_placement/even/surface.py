"""Three or more objectives: even out points on a model of the front, and solve for them."""

import numpy as np
from scipy.spatial import KDTree

from jaxpareto._placement.even.cover import USUAL, Mixes, Voids, grow, members, neighbours, thin
from jaxpareto._placement.even.mesh import Plan, plan_on_mesh
from jaxpareto._placement.even.pool import TINY, Pool

_LEAST_COVER = 40  # Fewer points would not show the front's shape.
_END_DECIMALS = 4  # Scaled values that agree this far tie, so that the first of them is the end.
_SAMPLES_PER_POINT, _LEAST_POINTS = 30, 100  # The model must be much finer than the spacing.
_MODEL_NEIGHBOURS = 3  # Per objective: enough for triangles on every side of a point.
_LONGEST_EDGE = 3  # In usual edges. A longer one may span a gap.
_EDGE_EVERY = 3  # One sample in this many lies on an edge, so that the rim has some.
# Old points stay if the front is nearly as close to them as to a new plan, on average and at worst.
# Solved points fall short of their plan by about as much.
_AS_NEAR, _AS_WHOLE = 1.05, 1.5
_CROWDED = 0.5  # In spacings. Of two solved points this close, one is replaced.

_RELAXATIONS = 24  # A fixed number of turns, as the points never come quite to rest.
_REPELLERS = 2  # Neighbours that push a point, per objective: about one on each side.
_STEEPNESS = 4  # Repulsion falls with this power of distance, so that the nearest rule.
_CLOSEST = 1e-3  # In spacings. Keeps the repulsion of coincident points finite.
_STEP = 0.2  # In spacings, at full force: short, so that points do not leap past each other.
_SLACK = 0.12  # In spacings, off the samples. Small moves add up, where snapping would undo them.
_PRESSED, _PUSH = 0.35, 0.5  # A force left this large marks the rim; aim on by push·force spacings.
_SWAP_EVERY, _SWAP_ONE_IN = 4, 8  # Turns, and points, per leap: repulsion must smooth each over.
_HOLE_STRIDE = 3  # One sample in this many is enough to find the holes.
_WORTH_A_LEAP = 0.9  # A hole needs this share of a point's own room for the point to move there.


def spread_over_surface(
    pool: Pool, voids: Voids, count: int, is_cut: bool, carried: int
) -> np.ndarray:
    """The pool's rows that make up the front. Its first `carried` come from an earlier front."""
    rng = np.random.default_rng(0)
    grow(pool, voids, max(count, _LEAST_COVER), is_cut, rng)
    cover = members(pool, is_cut)
    f = pool.scaled(cover)
    ends = _ends(f)
    if len(cover) < 2 or count <= len(ends):
        return cover[ends[:count]]

    plan = plan_on_mesh(f, ends, count, voids) if f.shape[1] == 3 else None
    if plan is None:
        each = _SAMPLES_PER_POINT * max(count, _LEAST_POINTS) // len(f) + 1
        plan = _relax(f[thin(f, count, ends)], len(ends), _samples(f, voids, rng, each), f)
    if len(old := np.union1d(ends, np.flatnonzero(cover < carried))) >= count:
        old = cover[old[thin(f[old], count, np.searchsorted(old, ends))]]
        old, planned = _fill_up(pool, old, count, plan.spacing, is_cut), [*f[ends], *plan.targets]
        if _covers_as_well(pool.scaled(old), np.array(planned), plan.samples):
            return _in_order(pool, old)
    mixes, pushed = plan.mixes, np.asarray(plan.outward.any(axis=1) & (not is_cut))
    plan.targets[pushed] += plan.outward[pushed]
    weights, parents = mixes.of(pool.weights(cover)), cover[mixes.parents]
    if plan.normals is not None:
        weights = np.where(np.isnan(plan.normals), weights, plan.normals)
    new = pool.aim(plan.targets, weights, plan.spacing, parents, mixes.shares, insist=~pushed)
    return _in_order(pool, _fill_up(pool, np.append(cover[ends], new), count, plan.spacing, is_cut))


def _in_order(pool: Pool, rows: np.ndarray) -> np.ndarray:
    return rows[np.lexsort(pool.points.f[rows].T[::-1])]


def _covers_as_well(points: np.ndarray, planned: np.ndarray, samples: np.ndarray) -> bool:
    distances, wanted = (KDTree(each).query(samples)[0] for each in (points, planned))
    is_near = distances.mean() <= _AS_NEAR * wanted.mean()
    return bool(is_near and distances.max() <= _AS_WHOLE * wanted.max())


def _ends(f: np.ndarray) -> np.ndarray:
    """The rows at which an objective is least or greatest, of a cover that lists the ends first."""
    rounded = np.round(f, _END_DECIMALS)
    spacing = neighbours(f, 1)[0].mean() if len(f) > 1 else 0
    least = list(dict.fromkeys(np.argmin(rounded, axis=0)))
    for row in np.argmax(rounded, axis=0):
        if np.linalg.norm(f[least] - f[row], axis=1).min() > spacing:
            least.append(row)
    return np.array(least)


def _samples(f: np.ndarray, voids: Voids, rng: np.random.Generator, each: int) -> Mixes:
    """A dense model of the front: points on edges and in triangles between neighbours."""
    distances, near = neighbours(f, _MODEL_NEIGHBOURS * f.shape[1])
    own = np.repeat(np.arange(len(f)), each)[:, None]
    usual = np.quantile(distances[:, min(1, near.shape[1] - 1)], USUAL)
    reach = np.maximum(np.sum(distances <= _LONGEST_EDGE * usual, axis=1), 1)[own]
    parents = np.hstack([own, near[own, (rng.random((len(own), 2)) * reach).astype(int)]])
    shares = rng.exponential(size=(len(own), 3))
    shares[::_EDGE_EVERY, 2] = 0
    shares[::each, 1:] = 0
    mixes = Mixes(parents, shares / shares.sum(axis=1, keepdims=True))
    return mixes.take((voids.clearance(mixes.of(f)) >= 0) | (shares[:, 1] == 0))


def _relax(points: np.ndarray, fixed: int, mixes: Mixes, f: np.ndarray) -> Plan:
    """Let all but the first `fixed` points repel each other, while they keep to the samples."""
    samples = mixes.of(f)
    tree = KDTree(samples, balanced_tree=False)
    for turn in range(_RELAXATIONS):
        if turn % _SWAP_EVERY == 0:
            some = samples[turn // _SWAP_EVERY % _HOLE_STRIDE :: _HOLE_STRIDE]
            points = _move_into_holes(points, fixed, some)
        distances, near = neighbours(points, _REPELLERS * points.shape[1])
        spacing = float(distances[:, 0].mean())
        distances, near = np.maximum(distances[fixed:], _CLOSEST * spacing), near[fixed:]
        away = (points[fixed:, None] - points[near]) / distances[:, :, None]
        strengths = (spacing / distances) ** _STEEPNESS
        force = np.einsum("pk,pkm->pm", strengths, away) / strengths.sum(axis=1, keepdims=True)
        moved = points[fixed:] + _STEP * spacing * force
        off, chosen = tree.query(moved)
        slack = np.minimum(_SLACK * spacing / (off + TINY), 1)[:, None]
        points = np.vstack([points[:fixed], samples[chosen] + slack * (moved - samples[chosen])])
    pressed = np.linalg.norm(force, axis=1, keepdims=True) > _PRESSED
    outward = np.where(pressed, _PUSH * spacing * force, 0)
    return Plan(points[fixed:], mixes.take(chosen), outward, spacing, samples)


def _move_into_holes(points: np.ndarray, fixed: int, samples: np.ndarray) -> np.ndarray:
    """Repulsion evens out distant parts too slowly. Move the most crowded points at a leap."""
    points = points.copy()
    room = KDTree(points).query(samples)[0]
    distances, near = neighbours(points, 2)
    crowding = distances.mean(axis=1)
    crowding[:fixed] = np.inf
    for _ in range(len(points) // _SWAP_ONE_IN + 1):
        row, hole = np.argmin(crowding), np.argmax(room)
        if room[hole] <= _WORTH_A_LEAP * crowding[row]:
            break
        points[row] = samples[hole]
        crowding[[row, *near[row]]] = np.inf
        room = np.minimum(room, np.linalg.norm(samples - samples[hole], axis=1))
    return points


def _fill_up(pool: Pool, rows: np.ndarray, count: int, spacing: float, is_cut: bool) -> np.ndarray:
    """Replace the rows that failed, are dominated or crowd another by the best of the rest."""
    rows = rows[np.isin(rows, pool.nondominated())]
    crowded = KDTree(pool.scaled(rows)).query_pairs(_CROWDED * spacing, output_type="ndarray")
    rows = np.delete(rows, crowded[:, 1])
    candidates = np.append(rows, np.setdiff1d(members(pool, is_cut), rows))
    return candidates[thin(pool.scaled(candidates), count, np.arange(len(rows)))]
