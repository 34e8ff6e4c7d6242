"""Choose from a front and measure it. Everything here passes over failed points."""

import operator
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpareto._result.record import Rows, on_host

Objective = str | int  # A name or an index.

_LEAST_BULGE = 1e-3  # In scaled objectives. A front that bulges less is straight, and has no knee.
_ROUNDING = 16  # An objective's rounding error, in units of eps times its value.


def column_of(names: tuple[str, ...], objective: Objective) -> int:
    if isinstance(objective, str):
        if objective in names:
            return names.index(objective)
    elif hasattr(objective, "__index__") and -len(names) <= operator.index(objective) < len(names):
        return operator.index(objective) % len(names)
    raise ValueError(
        f"There is no objective {objective!r}. Give one of {list(names)}, or an index below "
        f"{len(names)}."
    )


def scaled(f: np.ndarray) -> np.ndarray:
    """Each objective mapped to [0, 1]. One that varies only by rounding becomes 0."""
    span = np.ptp(f, axis=0)
    varies = span > _ROUNDING * np.finfo(f.dtype).eps * np.max(np.abs(f), axis=0)
    return (f - f.min(axis=0)) / np.where(varies, span, np.inf)


def _converged(front: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The converged rows, and their objectives."""
    host = on_host(front)
    return np.flatnonzero(host.converged), host.f[host.converged]


def nondominated(front: Rows) -> np.ndarray:
    import moocore

    rows, f = _converged(front)
    if len(rows) == 0:
        return rows
    if f.shape[1] == 1:
        return rows[f[:, 0] == f.min()]
    return rows[moocore.is_nondominated(f.astype(np.float64), keep_weakly=True)]


def _candidates(front: Rows) -> tuple[np.ndarray, np.ndarray]:
    rows = nondominated(front)
    if len(rows) == 0:
        raise ValueError("The front has no converged point to choose from.")
    return rows, np.asarray(front.f)[rows]


def knee(front: Rows) -> int:
    rows, f = _candidates(front)
    f = scaled(f)
    total, worst = f.sum(axis=1), f.max(axis=1)
    ends = np.argmax(f, axis=0)[f.max(axis=0) > 0]
    bulges = len(ends) > 0 and total.min() < total[ends].min() - _LEAST_BULGE
    return int(rows[np.argmin(total if bulges else worst)])


def best(front: Rows, objective: Objective, at_most: Mapping[Objective, float]) -> int:
    column = column_of(front.names, objective)
    limits = _by_objective(front.names, at_most, "at_most", np.inf)
    rows, f = _candidates(front)
    meets = f <= limits
    allowed = meets.all(axis=1)
    if not allowed.any():
        raise ValueError(_what_is_attainable(front.names, f, limits, meets))
    return int(rows[allowed][np.argmin(f[allowed, column])])


def _what_is_attainable(
    names: tuple[str, ...], f: np.ndarray, limits: np.ndarray, meets: np.ndarray
) -> str:
    lines = ["No converged point meets the limits."]
    for column in np.flatnonzero(limits < np.inf):
        others = np.delete(meets, column, axis=1).all(axis=1)
        line = f"{names[column]!r} is limited to {limits[column]:.6g}; the least attainable is "
        line += f"{f[:, column].min():.6g}"
        if others.any() and not others.all():
            line += f", or {f[others, column].min():.6g} within the other limits"
        lines.append(line + ".")
    return " ".join(lines)


def hypervolume(front: Rows, reference: Sequence[float] | Mapping[Objective, float]) -> float:
    import moocore

    if isinstance(reference, Mapping):
        corner = _by_objective(front.names, reference, "reference", np.nan)
    else:
        corner = np.asarray(reference, dtype=np.float64)
    if corner.shape != (len(front.names),) or not np.isfinite(corner).all():
        raise ValueError(
            f"reference must hold one finite number for each of {list(front.names)}, "
            f"not {reference!r:.60}."
        )
    f = _converged(front)[1].astype(np.float64)
    f = f[np.all(f < corner, axis=1)]
    if len(f) == 0:
        return 0.0
    return float(corner[0] - f.min() if len(corner) == 1 else moocore.hypervolume(f, ref=corner))


def _by_objective(
    names: tuple[str, ...], given: Mapping[Objective, float], what: str, default: float
) -> np.ndarray:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict such as {{{names[-1]!r}: 1.0}}, not {given!r:.60}.")
    values = np.full(len(names), default)
    for objective, value in given.items():
        column = column_of(names, objective)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or np.isnan(value):
            raise ValueError(f"{what}[{objective!r}] must be a number, not {value!r:.60}.")
        values[column] = np.fmin(values[column], float(value))
    return values
