"""Join two fronts of one problem."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpareto._result import analysis, metrics, structure
from jaxpareto._result.columns import flat_variables, variable_labels
from jaxpareto._result.mixtures import Mesh, components, mesh_of
from jaxpareto._result.record import Rows, SomeRows, Stats, map_rows, on_host

_CURVED = 2  # Between two neighbours, x may stray by this many times their half distance.


def refuse(difference: str) -> ValueError:
    return ValueError(
        f"These are fronts of different problems: {difference}. merge joins parts of one front, "
        "such as a zoom by within=. To compare fronts, plot them on the same axes."
    )


def check_alike(first: Rows, second: Rows) -> None:
    def traits(front: Rows) -> dict[str, object]:
        paths = structure.leaf_paths(structure.describe(front._x))
        shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(front._x)]
        return {
            "objectives": list(front.names),
            "maximised objectives": [front.names[index] for index in front._maximized],
            "variables": {f"x{path}": shape for path, shape in zip(paths, shapes, strict=True)},
            "discrete variables": variable_labels(front._x, front._discrete),
            "counts of eq and ineq": [side.shape[1] for side in front.multipliers[:2]],
            "bounds": "none" if front.multipliers.lower is None else "given",
            "constraints' names": front._labels if are_named else None,
        }

    are_named = first._values is not None and second._values is not None  # An old file has none.
    for (what, own), other in zip(traits(first).items(), traits(second).values(), strict=True):
        if own != other:
            raise refuse(f"their {what} are {own!s:.200} and {other!s:.200}")


def merge(first: SomeRows, second: Rows, functions: metrics.Functions) -> SomeRows:
    """`functions` give the metrics that only one of them has."""
    hosts = [_labelled(on_host(front)) for front in (first, second)]
    hosts = _with_same_columns(hosts, functions)
    offset = len(hosts[0])
    hosts[1] = replace(hosts[1], _piece=hosts[1]._piece + offset, _branch=hosts[1]._branch + offset)
    both = map_rows(lambda *parts: np.concatenate(parts), *hosts)
    low, high = (
        tuple(i for i in a if i in b) for a, b in zip(first._cuts, second._cuts, strict=True)
    )
    both = replace(
        both, stats=Stats._make(map(np.add, *(a.stats for a in hosts))), _cuts=(low, high)
    )
    if not len(both):
        return both
    mesh = mesh_of(both)
    rows = analysis.nondominated(both := _joined(both, mesh, offset))
    rows = rows[np.argsort(~both.converged[rows], kind="stable")]  # Of repeats, the first stays.
    z = (both.f[rows] * both._signs - mesh.low) / mesh.span
    pairs = _tree(z).query_pairs(mesh.noise, output_type="ndarray")
    # Over many decades, distinct points differ by a tiny share of the ranges. A zero has no digits.
    own, other = (both.f[rows[side]] for side in pairs.T)
    floor = np.finfo(both.f.dtype).eps * mesh.span
    is_same = np.all(np.abs(own - other) <= np.sqrt(mesh.noise) * np.abs(own) + floor, axis=1)
    kept = np.delete(np.arange(len(rows)), pairs[is_same, 1])
    return map_rows(lambda column: column[rows[kept[np.lexsort(z[kept].T[::-1])]]], both)


def _tree(z: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # Slow to import.

    return KDTree(z)


def _labelled(host: Any) -> Any:
    """The usable points, each with a piece and a branch."""
    if not host._usable.any():
        return map_rows(lambda column: column[:0], replace(host, _branch=host._piece))
    mesh = mesh_of(host)
    return replace(map_rows(lambda a: a[mesh.rows], host), _piece=mesh.piece, _branch=mesh.branch)


def _with_same_columns(hosts: list[Any], functions: metrics.Functions) -> list[Any]:
    """What only one of them knows is unknown for the other's points, and they share x's class."""
    known = {name: values for host in hosts for name, values in host.metrics.items()}
    model = max(hosts, key=lambda host: host._values is not None)
    tree, alike = jax.tree.structure(hosts[0]._x), []
    for host in hosts:
        changes: dict[str, Any] = {"_labels": model._labels}
        for name in ("_values", "_slopes", "_error"):
            if len(found := [a for each in hosts if (a := getattr(each, name)) is not None]) == 1:
                own = getattr(host, name)
                changes[name] = _unknown(found[0], len(host)) if own is None else own
            elif len({a.shape[1:] for a in found}) > 1:
                changes[name] = None
        x, *sides = (
            None if each is None else jax.tree.unflatten(tree, jax.tree.leaves(each))
            for each in (host._x, *host.multipliers[2:])
        )
        host = replace(host, x=x, multipliers=type(host.multipliers)(*host.multipliers[:2], *sides))
        lacking = {name: functions[name] for name in known.keys() & functions - host.metrics.keys()}
        own = metrics.evaluate(host, lacking) | host.metrics if len(host) else {}
        own = {name: np.asarray(own.get(name, _unknown(known[name], len(host)))) for name in known}
        for name, values in own.items():
            if values.shape[1:] != known[name].shape[1:]:
                raise refuse(f"their metrics named {name!r} have different shapes")
        alike.append(metrics.with_metrics(replace(host, **changes), own))
    return alike


def _unknown(like: np.ndarray, count: int) -> np.ndarray:
    return np.full((count, *like.shape[1:]), np.nan, np.result_type(like, np.float32))


def _joined(both: Any, mesh: Mesh, offset: int) -> Any:
    """Pieces become one where a point of one front lies between two neighbours of the other.

    So do branches, if its x lies between theirs too. Two parts of a convex front are one.
    """
    piece, branch = both._piece[mesh.rows], both._branch[mesh.rows]
    is_second, every = mesh.rows >= offset, np.arange(len(piece))
    edges = np.vstack([mesh.edges(branch), np.column_stack([every, every])])
    ends = mesh.z[edges]
    radii = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / 2 + mesh.noise
    inside = _tree(mesh.z).query_ball_point(ends.mean(axis=1), radii)
    edges, points = np.repeat(edges, list(map(len, inside)), axis=0), np.concatenate(inside)
    edges, points = (a[is_second[edges[:, 0]] != is_second[points]] for a in (edges, points))

    x = flat_variables(both._x, mesh.rows)
    first, last, own = x[edges[:, 0]], x[edges[:, 1]], x[points]
    room = _CURVED * np.linalg.norm(last - first, axis=1) + mesh.noise * np.linalg.norm(own, axis=1)
    is_smooth = np.linalg.norm(2 * own - first - last, axis=1) <= room
    links = np.column_stack([edges[:, 0], points])
    # Branches that only cross in x stay apart, so most of their points must agree.
    pairs = np.unique(np.sort(branch[links], axis=1), axis=0, return_inverse=True)[1].ravel()
    is_smooth = (2 * np.bincount(pairs, is_smooth) > np.bincount(pairs))[pairs]
    if len(np.unique(branch)) == 2 and both.converged.all() and mesh.is_convex(every):
        links, is_smooth = np.column_stack([every, 0 * every]), every >= 0
    pieces = components(len(every), piece[links])[both._piece]
    branches = components(len(every), branch[links[is_smooth]])[both._branch]
    return replace(both, _piece=pieces.astype(np.int32), _branch=branches.astype(np.int32))
