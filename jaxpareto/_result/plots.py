"""Draw a front with matplotlib."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxpareto._result.columns import flat_variables, variable_labels
from jaxpareto._result.mixtures import runs
from jaxpareto._result.naming import Objective, column_of, columns_of
from jaxpareto._result.record import Rows, Solved, on_host

MAX_OBJECTIVES = 12  # With more, the panels are too small to read.
_PANEL_INCHES, _MAX_INCHES = 2.2, 14  # Panels shrink once the figure would outgrow a screen.
_MAX_VARIABLES = 100  # More lines would hide each other.
_MAX_LEGEND = 10  # The colours in matplotlib's cycle.
_MARGIN = 0.25  # Failed points are drawn within this share of the front's range from it.
_VIEW = np.array([6, 5])  # A little off the diagonal, so that no axis hides behind another.
_TICKS_IN_3D = 4  # Its axes are foreshortened.
_FAILED = "not converged"


def plot_front(
    front: Rows,
    ax: Any,
    log: bool | Objective | Sequence[Objective],
    highlight: list[Solved] | None,
    label: str | None,
    color: Any,
) -> Any:
    host, m = on_host(front), len(front.names)
    if not 2 <= m <= MAX_OBJECTIVES:
        raise ValueError(
            f"plot draws 2 to {MAX_OBJECTIVES} objectives, not {m}. Use to_dataframe()."
        )
    logarithmic = columns_of(front.names, log, "log")
    ax = _new_axes(host._signs) if ax is None else ax
    panels = _panels(ax, m)

    good = _broken_at_gaps(host, host.f, 0) if m == 2 else host.f[host._usable]
    failed = host.f[~host._usable]
    for axes, columns in panels:
        style = {"linestyle": "-" if m == 2 else "", "marker": "o", "markersize": 3, "linewidth": 1}
        (line,) = axes.plot(*good[:, columns].T, color=color, **style)
        color = line.get_color()
        if label is not None:
            line.set_label(label)
        for axis, column in zip("xyz", columns, strict=False):
            getattr(axes, f"set_{axis}label")(front.names[column], parse_math=False)
            if column in logarithmic:
                getattr(axes, f"set_{axis}scale")("log")
        if len(failed):
            _mark_failed(axes, failed[:, columns], good[:, columns])
        if highlight is not None:
            chosen = np.vstack([np.zeros((0, m)), *(point.f for point in highlight)])[:, columns]
            axes.plot(*chosen.T, "*", color=color, markersize=15, markeredgecolor="k", zorder=5)
        if m > 3:
            axes.label_outer()
    _legend(panels[0][0])
    return ax


def plot_variables(front: Rows, ax: Any, along: Objective, log: bool, rescale: bool) -> Any:
    host, column = on_host(front), column_of(front.names, along)
    x = flat_variables(host._x)
    if rescale:
        largest = np.max(np.abs(x[host._usable]), axis=0, initial=0)
        x = x / np.where(largest > 0, largest, 1)
    change = np.ptp(x[host._usable], axis=0) if host._usable.any() else np.zeros(x.shape[1])
    shown = np.argsort(-change, kind="stable")[:_MAX_VARIABLES]
    shown = np.concatenate([np.sort(shown[:_MAX_LEGEND]), shown[_MAX_LEGEND:]])
    values = np.column_stack([host.f[:, column], x[:, shown]])
    is_curve = len(front.names) == 2
    values = _broken_at_gaps(host, values, column) if is_curve else values[host._usable]

    ax = _new_axes(np.ones(2)) if ax is None else ax
    style = {"linestyle": "-" if is_curve else "", "marker": ".", "markersize": 3}
    for number, name in enumerate(variable_labels(host._x, shown)):
        role = {"label": name} if number < _MAX_LEGEND else {"color": "0.75", "zorder": 1}
        ax.plot(values[:, 0], values[:, 1 + number], **style, **role)
    ax.set_xlabel(front.names[column], parse_math=False)
    ax.set_ylabel("variables, each over its largest size" if rescale else "variables")
    if log:
        ax.set_xscale("log")
    _legend(ax)
    return ax


def _new_axes(signs: np.ndarray) -> Any:
    if (m := len(signs)) == 2:
        return plt.subplots(layout="constrained")[1]
    if m == 3:
        axes: Any = plt.figure(layout="constrained").add_subplot(projection="3d")
        toward = signs[2] * signs[:2] * _VIEW  # So that the front faces the reader, from above.
        axes.view_init(elev=25, azim=np.degrees(np.arctan2(toward[1], toward[0])))
        axes.set_box_aspect(None, zoom=0.88)  # Or the vertical axis's name is cut off.
        # Ticks that are few and short keep clear of each other, and of the names.
        axes.locator_params(nbins=_TICKS_IN_3D)
        axes.ticklabel_format(scilimits=(-2, 3), useMathText=True)
        axes.tick_params(labelsize="small")
        axes.tick_params(which="minor", labelsize="xx-small")
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_rotate_label(axis is not axes.zaxis)
        axes.zaxis.label.set_rotation(90)
        return axes
    side = min(_PANEL_INCHES * (m - 1), _MAX_INCHES)
    grid = plt.subplots(
        m - 1, m - 1, sharex="col", sharey="row", figsize=(side, side), layout="constrained"
    )[1]
    for unused in grid[np.triu_indices(m - 1, 1)]:
        unused.set_visible(False)
    return grid


def _panels(ax: Any, m: int) -> list[tuple[Any, list[int]]]:
    """Each of the axes, with the objectives that it shows."""
    if np.shape(ax) == (m - 1, m - 1):
        return [(ax[row][col], [col, row + 1]) for row in range(m - 1) for col in range(row + 1)]
    if m <= 3 and hasattr(ax, "plot") and (getattr(ax, "name", None) == "3d") == (m == 3):
        return [(ax, list(range(m)))]
    wanted = {2: "one pair of axes", 3: 'axes with projection="3d", or a 2 by 2 array of axes'}
    raise ValueError(
        f"For {m} objectives, ax must be {wanted.get(m, f'a {m - 1} by {m - 1} array of axes')}."
    )


def _broken_at_gaps(host: Any, values: np.ndarray, column: int) -> np.ndarray:
    """The usable rows of `values` in order along the front, with a row of NaN at each gap."""
    if not host._usable.any():
        return values[:0]
    blank = np.full((1, values.shape[1]), np.nan)
    line = np.vstack([part for rows in runs(host) for part in (blank, values[rows])][1:])
    return line if (column == 0) == (host._signs[column] > 0) else line[::-1]


def _mark_failed(axes: Any, failed: np.ndarray, good: np.ndarray) -> None:
    """Crosses. One that ran far away is drawn at the edge, or it would flatten the front."""
    good = good[np.isfinite(good).all(axis=1)]
    if len(good) > 1:
        low, high = good.min(axis=0), good.max(axis=0)
        margin = _MARGIN * (high - low)
        floor = np.where((low > 0) & (low <= margin), low / 2, low - margin)
        failed = np.clip(failed, floor, high + margin)
    named = any(line.get_label() == _FAILED for line in axes.get_lines())
    axes.plot(*failed.T, "x", color="tab:red", label=None if named else _FAILED)


def _legend(axes: Any) -> None:
    lines = [line for line in axes.get_lines() if not line.get_label().startswith("_child")]
    lines += [mark for mark in axes.collections if not mark.get_label().startswith("_")]
    if lines:
        # Set afterwards: matplotlib would drop a label that starts with "_", and parse one with $.
        legend = axes.legend(lines, ["?"] * len(lines), fontsize="small")
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
