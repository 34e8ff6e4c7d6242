"""Choose from a front and measure it. Everything here passes over failed points."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxpareto._numerics.precision import VALUE_ROUNDING, promised_accuracy
from jaxpareto._problem.layout import is_real_number
from jaxpareto._result.columns import flat_variables
from jaxpareto._result.naming import Objective, column_of, columns_of
from jaxpareto._result.record import Rows, on_host

_LEAST_BULGE = 1e-3  # In scaled objectives. A front that bulges less is straight, and has no knee.
_BESIDE = 2  # Points on each side of a corner, so that the bend at both its neighbours is known.


def scaled(f: np.ndarray) -> np.ndarray:
    """Each objective mapped to [0, 1]. One that varies only by rounding becomes 0."""
    span = np.ptp(f, axis=0)
    varies = span > VALUE_ROUNDING * np.finfo(f.dtype).eps * np.max(np.abs(f), axis=0)
    return (f - f.min(axis=0)) / np.where(varies, span, np.inf)


def _usable(front: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The usable rows, and their objectives, all as minimised."""
    host = on_host(front)
    return np.flatnonzero(host._usable), host.f[host._usable] * host._signs


def nondominated(front: Rows) -> np.ndarray:
    import moocore

    rows, f = _usable(front)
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


def knee(front: Rows, log: object) -> int:
    rows, f = _candidates(front)
    if logs := list(columns_of(front.names, log, "log")):
        rows, f = _with_logarithms(front.names, rows, f.astype(np.float64), logs)
    f = f * front._signs
    if len(logs) == len(front.names) == 2 and (near := _around_corner(f)) is not None:
        return int(rows[near[_corner(f[near], flat_variables(front._x, rows[near]))]])
    f = scaled(f)
    total, worst = f.sum(axis=1), f.max(axis=1)
    ends = np.argmax(f, axis=0)[f.max(axis=0) > 0]
    bulges = len(ends) > 0 and total.min() < total[ends].min() - _LEAST_BULGE
    return int(rows[np.argmin(total if bulges else worst)])


def _with_logarithms(
    names: tuple[str, ...], rows: np.ndarray, f: np.ndarray, logs: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """A zero, as at the end of a regularisation path, is off a log axis, and is passed over."""
    is_kept = np.all(f[:, logs] > 0, axis=1)
    for column in logs:
        least = f[:, column].min()
        if least < 0 or (least == 0 and not is_kept.any()):
            raise ValueError(
                f"log needs positive values, but {names[column]!r} is {least:.6g} at "
                "one point. Name only the positive objectives, as in log=[...]."
            )
    f = f[is_kept]
    f[:, logs] = np.log(f[:, logs])
    return rows[is_kept], f


def _around_corner(logs: np.ndarray) -> np.ndarray | None:
    """The rows, in order, at the deepest dip in the sum of two logarithms.

    Logarithms have no units to scale away, and how far each arm of an L runs on says nothing of
    where its corner is. An arm may be too short to make a dip. Then the sharpest bend serves.
    """
    order = np.unique(logs, axis=0, return_index=True)[1]
    total = logs[order].sum(axis=1)
    rims = np.minimum(np.maximum.accumulate(total), np.maximum.accumulate(total[::-1])[::-1])
    middle = int(np.argmax(rims - total))
    if not rims[middle] - total[middle] > _LEAST_BULGE:
        turns, chords = _bends(logs[order])
        is_clear = turns * chords > _LEAST_BULGE
        if not is_clear.any():
            return None
        middle = int(np.argmax(is_clear * turns / chords)) + 1
    return order[max(middle - _BESIDE, 0) : middle + _BESIDE + 1]


def _bends(curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each inner point, the sine of the turn, and the distance between its neighbours."""
    sides = np.diff(curve, axis=0)
    turns = np.sin(np.diff(np.arctan2(sides[:, 1], sides[:, 0])))
    return turns, np.linalg.norm(curve[2:] - curve[:-2], axis=1)


def _corner(logs: np.ndarray, x: np.ndarray) -> int:
    """The point that bends most.

    A sharp corner falls between two points, which share its bend. x may race along one arm, so the
    one that bends most for its move of x is the nearer to the corner's own x.
    """
    turns, chords = _bends(logs)
    sharpest = int(np.argmax(turns / chords))
    moves = np.linalg.norm(np.diff(x.astype(np.float64), axis=0), axis=1)
    if not moves.all():
        return sharpest + 1
    is_beside = np.abs(np.arange(len(turns)) - sharpest) <= 1
    return int(np.argmax(is_beside * turns / np.minimum(moves[1:], moves[:-1]))) + 1


def best(
    front: Rows,
    objective: Objective,
    at_most: Mapping[Objective, float] | None,
    at_least: Mapping[Objective, float] | None,
) -> int:
    names, column = front.names, column_of(front.names, objective)
    high = by_objective(names, {} if at_most is None else at_most, "at_most", np.inf)
    low = by_objective(names, {} if at_least is None else at_least, "at_least", -np.inf, np.fmax)
    rows, f = _candidates(front)
    # A point that was solved to lie on a limit may miss it by its own error.
    slack = promised_accuracy(f.dtype) * np.minimum(np.abs(f), np.ptp(f, axis=0))
    slack += VALUE_ROUNDING * np.finfo(f.dtype).eps * np.abs(f)
    meets = (f - slack <= high) & (f + slack >= low)
    allowed = meets.all(axis=1)
    if not allowed.any():
        raise ValueError(_what_is_attainable(names, f, low, high, meets))
    return int(rows[allowed][np.argmin(f[allowed, column] * front._signs[column])])


def _what_is_attainable(
    names: tuple[str, ...], f: np.ndarray, low: np.ndarray, high: np.ndarray, meets: np.ndarray
) -> str:
    lines = ["No converged point meets the limits."]
    sides = (high, "is limited to", "least", np.min), (low, "must be at least", "most", np.max)
    for limits, demand, word, extreme in sides:
        for column in np.flatnonzero(np.isfinite(limits)):
            others = np.delete(meets, column, axis=1).all(axis=1)
            line = f"{names[column]!r} {demand} {limits[column]:.6g}; the {word} attainable is "
            line += f"{extreme(f[:, column]):.6g}"
            if others.any() and not others.all():
                line += f", or {extreme(f[others, column]):.6g} within the other limits"
            lines.append(line + ".")
    return " ".join(lines)


def hypervolume(front: Rows, reference: Sequence[float] | Mapping[Objective, float]) -> float:
    import moocore

    if isinstance(reference, Mapping):
        corner = by_objective(front.names, reference, "reference", np.nan)
    else:
        corner = np.asarray(reference, dtype=np.float64)
    if corner.shape != (len(front.names),) or not np.isfinite(corner).all():
        raise ValueError(
            f"reference must hold one finite number for each of {list(front.names)}, "
            f"not {reference!r:.60}."
        )
    f, corner = _usable(front)[1].astype(np.float64), corner * front._signs
    f = f[np.all(f < corner, axis=1)]
    if len(f) == 0:
        return 0.0
    return float(corner[0] - f.min() if len(corner) == 1 else moocore.hypervolume(f, ref=corner))


def by_objective(
    names: tuple[str, ...],
    given: Mapping[Objective, float],
    what: str,
    default: float,
    tighter: np.ufunc = np.fmin,
) -> np.ndarray:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict such as {{{names[-1]!r}: 1.0}}, not {given!r:.60}.")
    values = np.full(len(names), default)
    for objective, value in given.items():
        column = column_of(names, objective)
        if not is_real_number(value) or np.isnan(value):
            raise ValueError(f"{what}[{objective!r}] must be a number, not {value!r:.60}.")
        values[column] = tighter(values[column], float(value))
    return values
