"""What the page holds of a front, as plain data. web/front.js unpacks it."""

import base64
import json
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpareto._result import analysis, limits
from jaxpareto._result.mixtures import mesh_of
from jaxpareto._result.near import Wish
from jaxpareto._result.quantities import Columns, quantities
from jaxpareto._result.record import Rows, on_host
from jaxpareto._result.status import Status
from jaxpareto._result.tables import counted

MAX_POINTS, MAX_OBJECTIVES = 20_000, 20  # Past these, a slider no longer follows the hand.
_MOST = {"objective": MAX_OBJECTIVES, "metric": 12, "constraint": 10}  # More are not read.
# Variables get the room that is left in a file that can be mailed: 150 kB for 100 points.
_BYTES_A_POINT, _LEAST_POINTS, _BYTES_A_NAME = 680, 100, 80
_FEWEST_VARIABLES, _MOST_VARIABLES = 5, 100
_MOST_BINDING = 8  # For each point. The rest are counted.


def check(front: Rows) -> None:
    points, objectives = len(on_host(front)), len(front.names)
    if not points:
        raise ValueError("The front has no points, so there is nothing to explore.")
    if points > MAX_POINTS:
        raise ValueError(
            f"explore takes at most {MAX_POINTS:,} points, and this front has {points:,}. "
            f"Thin it out first, as in front[::{-(-points // MAX_POINTS)}].explore()."
        )
    if objectives > MAX_OBJECTIVES:
        raise ValueError(
            f"explore takes at most {MAX_OBJECTIVES} objectives, not {objectives}. "
            "Use to_dataframe()."
        )


def content(front: Rows) -> dict[str, Any]:
    host = on_host(front)
    usable = host._usable & np.isfinite(host.f).all(axis=1)
    kinds = {kind: columns for kind, columns in quantities(host).items() if len(columns)}
    groups = {
        kind: _group(kind, kinds[kind], usable, _MOST[kind]) for kind in _MOST if kind in kinds
    }
    found = {
        "summary": ", ".join(counted(len(columns), kind) for kind, columns in kinds.items()),
        "signs": host._signs.tolist(),
        "statuses": {int(each): each.name.lower().replace("_", " ") for each in Status},
        "status": _packed(host.status, np.uint8),
        "usable": _packed(usable, np.uint8),
        "weights": _packed(host.weights, np.float32),
        "knee": _knee(host, usable),
        "mesh": _mesh(host, usable),
        "binding": _binding(host, usable),
    }
    room = _BYTES_A_POINT * max(len(host), _LEAST_POINTS) - len(json.dumps([found, groups]))
    is_single = all(block.dtype == np.float32 for block in kinds["variable"].blocks)
    each = len(_packed(usable, np.float32 if is_single else np.float64)["base64"]) + _BYTES_A_NAME
    count = np.clip(room // each, _FEWEST_VARIABLES, _MOST_VARIABLES)
    groups["variable"] = _group("variable", kinds["variable"], usable, count)
    return found | {"groups": [groups[kind] for kind in kinds]}


def _packed(array: Any, dtype: Any) -> dict[str, str]:
    little = np.asarray(array).astype(np.dtype(dtype).newbyteorder("<"))
    return {"type": little.dtype.name, "base64": base64.b64encode(little.tobytes()).decode()}


def _group(kind: str, columns: Columns, usable: np.ndarray, most: int) -> dict[str, Any]:
    shown = columns.most_changing(usable, most)
    packed = [
        _packed(values, np.float32 if values.dtype == np.float32 else np.float64)
        for values in columns.values(shown)
    ]
    is_whole = len(shown) == len(columns)
    some = f"The {len(shown)} of {len(columns):,} {kind}s that change most"
    return {
        "kind": kind,
        "title": f"{kind.capitalize()}s" if is_whole else some,
        "isWhole": is_whole,
        "columns": list(zip(columns.labels(shown), packed, strict=True)),
    }


def _knee(host: Any, usable: np.ndarray) -> int:
    """Its row, or -1 if no point is usable."""
    return int(np.flatnonzero(usable)[analysis.knee(host[usable], False)]) if usable.any() else -1


def _mesh(host: Any, usable: np.ndarray) -> dict[str, Any]:
    """The ranges, tolerance and cells that `near` uses, so that the page cannot differ on them."""
    cells: list[np.ndarray] = []
    scales = {"low": [0] * len(host.names), "span": [1] * len(host.names), "tolerance": 0}
    if usable.any():
        mesh = mesh_of(host)
        cells = [mesh.rows[cell] for cell in mesh.cells]
        tolerance = Wish.of(host, mesh, {}).tolerance
        scales = {"low": mesh.low.tolist(), "span": mesh.span.tolist(), "tolerance": tolerance}
    rows, sizes = np.concatenate([[], *cells]), list(map(len, cells))
    return scales | {"rows": _packed(rows, np.uint16), "sizes": _packed(sizes, np.uint16)}


def _binding(host: Any, usable: np.ndarray) -> dict[str, Any]:
    """As `point.active`. Inequalities come first, as they tell most, and each kind by its size."""
    eq, ineq, lower, upper = host.multipliers
    prices = limits.constraints(replace(host, _values=np.hstack([eq, ineq])))
    sides = {"": Columns.of(prices), "lower": Columns([lower]), "upper": Columns([upper])}
    sizes = [eq.shape[1], ineq.shape[1], len(sides["lower"]), len(sides["upper"])]
    kinds, every = np.repeat([1, 0, 2, 2], sizes), Columns(each.trees for each in sides.values())

    counts, shape = np.zeros(len(host), int), (len(host), min(_MOST_BINDING, len(kinds)))
    which, multipliers = np.full(shape, -1), np.zeros(shape)
    for row in np.flatnonzero(usable & (len(kinds) > 0)).tolist():
        own = every.row(row)
        binds = np.flatnonzero((own > 0) | (kinds == 1))
        first = binds[np.lexsort((-np.abs(own[binds]), kinds[binds]))][:_MOST_BINDING]
        counts[row], which[row, : len(first)] = len(binds), first
        multipliers[row, : len(first)] = own[first]

    used, start, names = np.unique(which[which >= 0]), 0, []
    for side, columns in sides.items():
        own = used[(used >= start) & (used < start + len(columns))] - start
        names += [(side, label) for label in columns.labels(own)]
        start += len(columns)
    width = min(counts.max(), _MOST_BINDING)
    return {
        "names": names,
        "counts": _packed(counts, np.uint32),
        "which": _packed(np.searchsorted(used, which[:, :width]), np.min_scalar_type(len(used))),
        "multipliers": _packed(multipliers[:, :width], np.float32),
    }
