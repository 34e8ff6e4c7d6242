"""A front as text, as HTML and as a pandas table."""

import html
import math
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxpareto._numerics.arrays import is_traced
from jaxpareto._result.record import Rows, Solved, on_host
from jaxpareto._result.status import Status
from jaxpareto._result.structure import key_of

MAX_COLUMNS = 100_000  # Each needs a label, so a wider table is slow to build and of no use.
_SHOWN_ROWS, _SHOWN_OBJECTIVES, _SHOWN_VARIABLES = 8, 6, 4  # A summary fits in a notebook's cell.


def variable_labels(x: Any, columns: Any) -> list[str]:
    """Names such as x[2] or layer.bias[0, 1], for some `columns` of the flattened variables."""
    leaves = jax.tree.leaves_with_path(x)
    ends = np.cumsum([math.prod(leaf.shape[1:]) for _, leaf in leaves])
    stems = [_stem(path) for path, _ in leaves]
    labels = []
    for column, number in zip(columns, np.searchsorted(ends, columns, side="right"), strict=True):
        shape = leaves[number][1].shape[1:]
        place = np.unravel_index(column - ends[number] + math.prod(shape), shape) if shape else ()
        labels.append(stems[number] + (f"[{', '.join(map(str, place))}]" if shape else ""))
    return labels


def _stem(path: tuple[Any, ...]) -> str:
    stem = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in map(key_of, path))
    return stem[1:] if stem.startswith(".") else f"x{stem}"


def flat_variables(x: Any, rows: Any = slice(None)) -> np.ndarray:
    leaves = [np.asarray(leaf)[rows] for leaf in jax.tree.leaves(x)]
    return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])


def _variable_count(x: Any) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(x))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def _has_values(result: Any, ndim: int) -> bool:
    """False under a transformation, and for a pytree of other things in a result's shape."""
    arrays = all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(result))
    if not arrays or is_traced(result) or getattr(result.status, "ndim", None) != ndim:
        return False
    statuses = np.asarray(result.status)
    return statuses.dtype.kind == "i" and bool(np.isin(statuses, list(Status)).all())


def _headline(front: Rows) -> str:
    counts = sorted(Counter(front.status.tolist()).items())
    tally = [f"{number:,} {Status(code).name.lower()}" for code, number in counts]
    sizes = counted(len(front.names), "objective"), counted(_variable_count(front._x), "variable")
    points = f"{counted(len(front), 'point')} ({', '.join(tally) or 'empty'})"
    return f"Front of {points}, {', '.join(sizes)}"


def _with_senses(front: Rows) -> list[str]:
    return [name + " (max)" * (i in front._maximized) for i, name in enumerate(front.names)]


def describe(front: Rows) -> str:
    if not _has_values(front, 1):
        return f"Front(names={front.names}, f.shape={getattr(front.f, 'shape', None)})"
    host = on_host(front)
    lines, f = [_headline(host)], host.f[host.converged]
    if len(f):
        for name, values in zip(_with_senses(host)[:_SHOWN_OBJECTIVES], f.T, strict=False):
            lines.append(f"  {name}: {values.min():.6g} to {values.max():.6g}")
        if len(host.names) > _SHOWN_OBJECTIVES:
            lines.append("  ...")
        if host._error is not None and np.isfinite(error := host._error[host.converged].max()):
            lines.append(f"  largest relative error of x, estimated: {error:.0e}")
    return "\n".join(lines)


def describe_point(point: Solved) -> str:
    if not _has_values(point, 0):
        return f"FrontPoint(names={point.names})"
    values = zip(point.names, np.asarray(point.f), strict=True)
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        x = jax.tree.map(lambda leaf: _Verbatim(str(np.asarray(leaf))), point._x)
        return (
            f"Point ({Status(int(point.status)).name.lower()}): "
            + ", ".join(f"{name} = {value:.6g}" for name, value in values)
            + f"\n  weights: {np.asarray(point.weights)}\n  x: {x}"
        )


class _Verbatim(str):
    __repr__ = str.__str__


def html_table(front: Rows) -> str | None:
    if not _has_values(front, 1):
        return None
    host = on_host(front)
    rows = np.unique(np.linspace(0, len(host) - 1, min(len(host), _SHOWN_ROWS)).round().astype(int))
    x = flat_variables(host._x, rows)[:, :_SHOWN_VARIABLES]
    more = ["…"] if _variable_count(host._x) > _SHOWN_VARIABLES else []

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    labels = variable_labels(host._x, range(x.shape[1]))
    measure = "residual" if host._error is None else "relative error"
    errors = host.residual if host._error is None else host._error
    head = line("th", ["", *_with_senses(host), *labels, *more, measure, "status"])
    body = ""
    for row, variables in zip(rows, x, strict=True):
        numbers = [f"{value:.5g}" for value in (*host.f[row], *variables)]
        verdict = [f"{errors[row]:.1e}", Status(host.status[row]).name.lower()]
        body += line("td", [str(row), *numbers, *more, *verdict])
    # These classes keep Jupyter's MathJax from reading a name with $ in it as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(_headline(host))}</p>'
        f"<table><thead>{head}</thead><tbody>{body}</tbody></table></div>"
    )


def dataframe(front: Rows) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas.") from None
    host = on_host(front)
    count = _variable_count(host._x)
    if count > MAX_COLUMNS:
        raise ValueError(
            f"x has {count:,} variables, and a table holds at most {MAX_COLUMNS:,}. "
            "Use front.x and front.f directly."
        )
    weights = [f"weight[{name}]" for name in host.names]
    variables = variable_labels(host._x, range(count))
    *columns, status, converged = _distinct(
        [*host.names, *weights, *variables, "residual", "status", "converged"]
    )
    numbers = np.hstack([host.f, host.weights, flat_variables(host._x), host.residual[:, None]])
    table = pd.DataFrame(numbers, columns=columns)
    table[status] = np.array([member.name.lower() for member in Status])[host.status]
    table[converged] = host.converged
    return table


def _distinct(labels: list[str]) -> list[str]:
    """A label that is taken gains an underscore, so that no column is lost."""
    taken: dict[str, None] = {}
    for label in labels:
        while label in taken:
            label += "_"
        taken[label] = None
    return list(taken)
