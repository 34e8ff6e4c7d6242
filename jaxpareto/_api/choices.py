"""Check the arguments that name objectives: `maximize`, `targets`, `within` and `log`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpareto._api.arguments import check_front_size
from jaxpareto._numerics.arrays import Values, namespace
from jaxpareto._placement.even.chart import Axes
from jaxpareto._problem.layout import is_real_number, real_array
from jaxpareto._problem.problem import Posed, Problem
from jaxpareto._result.naming import by_column, columns_of
from jaxpareto._scalarisation.epsilon_constraint import EpsilonConstraint


def check_placement(named: dict[str, object], **for_points: bool) -> None:
    """Of the `named` placements one may be given. `for_points` says which of its arguments were."""
    given = [name for name, value in named.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Give either {given[0]} or {given[1]}, not both.")
    shared = ("starts", "within") if given == ["accuracy"] else ()  # It chooses its own spacing.
    stray = [name for name, is_given in for_points.items() if is_given and name not in shared]
    if stray and given not in ([], ["points"]):
        raise ValueError(
            f"{stray[0]}= belongs to points=, and {given[0]}= chooses its own points. Leave out "
            f"{stray[0]}, or write points=100 in place of {given[0]}."
        )


def check_discrete(**placements: object) -> None:
    """For a call with discrete variables, none of these may be given."""
    if given := [name for name, value in placements.items() if value is not None]:
        raise ValueError(
            f"integrality= and choices= go with points=, not with {given[0]}=. Write points=100, "
            "and then choose with front.best or front.near. within= narrows the front."
        )


def check_senses(problem: Posed, maximize: Values) -> tuple[int, ...]:
    if isinstance(maximize, bool | np.bool_):
        raise TypeError(
            f"maximize takes names or indices, as in maximize=[{problem.names[-1]!r}], "
            f"not {maximize!r}."
        )
    return columns_of(problem.names, maximize, "maximize")


def check_targets(problem: Problem, targets: Values) -> tuple[EpsilonConstraint, Values, Values]:
    """The scalarisation, rows of θ, and which are valid."""
    names = problem.names
    given = by_column(names, targets, "targets", "[0.1, 0.2]")
    if len(given) != len(names) - 1 or not given:
        raise ValueError(
            f"targets must name all objectives but the one to optimise: {len(names) - 1} of "
            f"{list(names)}, not {len(given)}."
        )
    columns = {i: real_array(each, f"targets[{names[i]!r}]") for i, each in given.items()}
    shapes = {names[index]: column.shape for index, column in columns.items()}
    lengths = {shape for shape in shapes.values() if shape}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        raise ValueError(
            f"targets must hold a number or a flat list for each objective, and all lists must be "
            f"of one length, at least 1. Their shapes are {shapes}. For every combination, ravel "
            "the results of np.meshgrid."
        )
    (count,) = lengths.pop() if lengths else (1,)
    check_front_size(count, problem)
    xp = namespace(columns)
    ones, signs = xp.ones(count, problem.start.dtype), problem.signs
    rows = xp.stack(
        [signs[i] * ones * columns[i] if i in columns else ones for i in range(len(names))], 1
    )
    limited = EpsilonConstraint(tuple(sorted(columns)))
    is_finite = xp.isfinite(rows)
    if xp is jnp:  # A bad row takes a good one's targets, so that it stretches no scale.
        valid = is_finite.all(axis=1)
        stand_in = jnp.nan_to_num(rows[jnp.argmax(valid)])
        return limited, jnp.where(valid[:, None], rows, stand_in[None]), valid
    if not is_finite.all():
        row, column = np.argwhere(~is_finite)[0]
        raise ValueError(
            f"targets[{names[column]!r}] must be finite, but its entry {row} is "
            f"{signs[column] * rows[row, column]}."
        )
    return limited, rows, None


def check_axes(problem: Posed, within: Values, log: Values) -> Axes:
    names, signs = problem.names, problem.signs.astype(np.float64)
    axes = Axes.plain(len(names))
    logs = list(columns_of(names, log, "log"))
    axes.logs[logs] = signs[logs]
    ranges = by_column(names, {} if within is None else within, "within", "(0.1, None)")
    for index, pair in ranges.items():
        low, high = _check_range(pair, f"within[{names[index]!r}]")
        if index in logs and high <= 0:
            raise ValueError(
                f"within[{names[index]!r}] holds no positive value, which log= needs: {pair!r}."
            )
        low = -np.inf if index in logs and low <= 0 else low
        axes.low[index], axes.high[index] = sorted([signs[index] * low, signs[index] * high])
    return axes


def _check_range(pair: Values, what: str) -> tuple[float, float]:
    is_pair = isinstance(pair, tuple | list | np.ndarray | Array)
    is_pair = is_pair and np.array(pair, object).shape == (2,)
    if is_pair:
        sides = [
            end if side is None else side for side, end in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        is_pair = all(map(is_real_number, sides))
    if not is_pair or np.isnan(sides).any():
        raise ValueError(
            f"{what} must be a pair (low, high), each a number or None, not {pair!r:.60}. For an "
            "upper limit alone, write (None, high)."
        )
    low, high = map(float, sides)
    if not low < high:
        raise ValueError(
            f"{what} must have its low below its high, not {pair!r:.60}. For single values, use "
            "targets=."
        )
    return low, high
