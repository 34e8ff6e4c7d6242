"""A front as text, as HTML and as a pandas table."""

import html
from collections import Counter
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxpareto._numerics.arrays import is_traced
from jaxpareto._result import limits
from jaxpareto._result.columns import flat_variables, named_columns, variable_count, variable_labels
from jaxpareto._result.record import Rows, Solved, on_host
from jaxpareto._result.status import Status

MAX_COLUMNS = 100_000  # Each needs a label, so a wider table is slow to build and of no use.
_SHOWN_ROWS, _SHOWN_OBJECTIVES, _SHOWN_VARIABLES = 8, 6, 4  # A summary fits in a notebook's cell.
_SHOWN_ENTRIES, _WIDTH = 24, 88  # So does a point, with this many of each kind, on such lines.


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
    sizes = counted(len(front.names), "objective"), counted(variable_count(front._x), "variable")
    points = f"{counted(len(front), 'point')} ({', '.join(tally) or 'empty'})"
    return f"Front of {points}, {', '.join(sizes)}"


def _with_senses(front: Solved) -> list[str]:
    return [name + " (max)" * (i in front._maximized) for i, name in enumerate(front.names)]


def describe(front: Rows) -> str:
    if not _has_values(front, 1):
        return f"Front(names={front.names}, f.shape={getattr(front.f, 'shape', None)})"
    host = on_host(front)
    lines, f = [_headline(host)], host.f[host._usable]
    if len(f):
        for name, values in zip(_with_senses(host)[:_SHOWN_OBJECTIVES], f.T, strict=False):
            lines.append(f"  {name}: {values.min():.6g} to {values.max():.6g}")
        if len(host.names) > _SHOWN_OBJECTIVES:
            lines.append("  ...")
        errors = () if host._error is None else host._error[host.converged]
        if len(errors) and np.isfinite(error := np.max(errors)):
            lines.append(f"  largest relative error of x, estimated: {error:.0e}")
    return "\n".join(lines)


def describe_point(point: Solved) -> str:
    if not _has_values(point, 0):
        return f"FrontPoint(names={point.names})"
    host = on_host(point)
    x, metrics = jax.tree.map(lambda leaf: leaf[None], (host._x, host.metrics))
    shown = flat_variables(x)[0, :_SHOWN_ENTRIES]
    measured = named_columns({name: metrics[name] for name in host.metrics})
    status, labels = Status(int(host.status)).name.lower(), variable_labels(x, range(len(shown)))
    lines = [
        _listed(f"Point ({status})", zip(host.names, host.f, strict=True)),
        _listed("  x", zip(labels, shown, strict=True), variable_count(x)),
        _listed("  metrics", ((name, column[0]) for name, column in measured.items())),
    ]
    if host._usable:
        lines.append(_listed("  binding, with multipliers", limits.active(host).items()))
        # Rates are finite for an objective that has weight.
        own = host.names[np.argmax(host.weights > 0)]
        rates = [
            (f"d {own} / d {name}", rate) for name, rate in limits.tradeoffs(host, own).items()
        ]
        lines.append(_listed("  trade-offs", [pair for pair in rates if np.isfinite(pair[1])]))
    return "\n".join(filter(None, lines))


def _listed(title: str, pairs: Iterable[tuple[str, float]], count: int = 0) -> str:
    """Lines break between entries only. There may be `count` of them, if not all are given."""
    entries = [f"{name} = {value:.6g}" for name, value in pairs]
    if (rest := max(count, len(entries)) - _SHOWN_ENTRIES) > 0:
        entries[_SHOWN_ENTRIES:] = [f"and {rest:,} more"]
    lines = [f"{title}:"]
    for entry in entries:
        if len(lines[-1]) + len(entry) > _WIDTH:
            lines.append("   ")
        lines[-1] += f" {entry},"
    return "\n".join(lines).removesuffix(",") if entries else ""


def html_table(front: Rows) -> str | None:
    if not _has_values(front, 1):
        return None
    host = on_host(front)
    rows = np.unique(np.linspace(0, len(host) - 1, min(len(host), _SHOWN_ROWS)).round().astype(int))
    x = flat_variables(host._x, rows)[:, :_SHOWN_VARIABLES]
    more = ["…"] if variable_count(host._x) > _SHOWN_VARIABLES else []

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


def dataframe(front: Rows, constraints: bool) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas.") from None
    host = on_host(front)
    count, extra = variable_count(host._x), [host.metrics]
    extra += [limits.constraints(host)] if constraints else []
    others = "variables", "entries of metrics and constraints"
    for number, what in zip((count, variable_count(extra)), others, strict=True):
        if number > MAX_COLUMNS:
            raise ValueError(
                f"The front has {number:,} {what}, and a table holds at most {MAX_COLUMNS:,}. "
                "Use its arrays directly, such as front.x and front.f."
            )
    weights = [f"weight[{name}]" for name in host.names]
    variables = variable_labels(host._x, range(count))
    added = [pair for arrays in extra for pair in named_columns(arrays).items()]
    own = [*host.names, *weights, *variables, "residual", "status", "converged"]
    labels = _distinct([*own, *(name for name, _ in added)])
    *columns, status, converged = labels[: len(own)]
    numbers = np.hstack([host.f, host.weights, flat_variables(host._x), host.residual[:, None]])
    table = pd.DataFrame(numbers, columns=columns)
    if added:  # They follow the variables, and keep their own types.
        more = pd.DataFrame(dict(zip(labels[len(own) :], (a for _, a in added), strict=True)))
        table = pd.concat([table.iloc[:, :-1], more, table.iloc[:, -1:]], axis=1)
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
