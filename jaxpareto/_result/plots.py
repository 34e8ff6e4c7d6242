"""Draw a front with matplotlib."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from jaxpareto._result import analysis
from jaxpareto._result.columns import flat_variables, variable_labels
from jaxpareto._result.mixtures import runs
from jaxpareto._result.naming import Objective, column_of, columns_of
from jaxpareto._result.parallel import Parallel
from jaxpareto._result.quantities import quantity
from jaxpareto._result.record import Rows, Solved, on_host
from jaxpareto._result.ticks import ShortLog, short

MAX_OBJECTIVES, MAX_PARALLEL = 12, 20  # With more, the panels or the axes are too small to read.
_PANEL_INCHES, _MAX_INCHES = 2.2, 14  # Panels shrink once the figure would outgrow a screen.
_MAX_VARIABLES = 100  # More lines would hide each other.
_MAX_LEGEND = 10  # The colours in matplotlib's cycle.
_MARGIN = 0.25  # Failed points are drawn within this share of the front's range from it.
_VIEW = np.array([6, 5])  # A little off the diagonal, so that no axis hides behind another.
_TICKS_IN_3D, _NAME_PAD = 4, 9  # Its axes are foreshortened, and ticks reach toward the names.
_LETTERS, _LEAST_POINTS = 26, 6  # What fits along a small axis, and the least type that is read.
_AXIS_INCHES = 1.2  # Room for a parallel axis's name and ticks.
_INK = 5  # Over the root of their number, the opacity at which lines do not hide each other.
_MOST_DROPS = 150  # More drop lines would be a wall.
_FAILED, _GREY = "not converged", "0.6"


class _Look(NamedTuple):
    """How one front is drawn, on any kind of axes."""

    label: str | None
    color: Any
    shades: dict[str, Any] | None  # The values, norm and colour map for `color_by`.
    stars: np.ndarray  # The highlighted points' objectives.
    star_names: list[str]


def plot_front(
    front: Rows,
    ax: Any,
    log: bool | Objective | Sequence[Objective],
    highlight: list[Solved],
    label: str | None,
    color: Any,
    objectives: Sequence[Objective] | None,
    color_by: Any,
    parallel: bool,
) -> Any:
    host = on_host(front)
    shown = _shown(host.names, objectives, MAX_PARALLEL if parallel else MAX_OBJECTIVES)
    logarithmic = columns_of(host.names, log, "log")
    if color is not None and color_by is not None:
        raise ValueError("Give color or color_by, not both.")
    title, shades = ("", None) if color_by is None else _shades(host, color_by, logarithmic)
    stars = np.vstack([host.f[:0], *(point.f for point in highlight)])
    look = _Look(label, color, shades, stars, _star_names(host, stars))

    ax = (_draw_parallel if parallel else _draw_panels)(host, ax, shown, logarithmic, look)
    if shades:
        every = [each for each in np.ravel(ax) if each.get_visible()]
        scale = ScalarMappable(shades["norm"], shades["cmap"])
        room = {"pad": 0.1, "shrink": 0.7} if every[0].name == "3d" else {"aspect": 30}
        bar = every[0].figure.colorbar(scale, ax=every, **room)
        _name_axis(bar.ax, "y", title, isinstance(scale.norm, LogNorm), is_small=False)
    return ax


def _shown(names: tuple[str, ...], objectives: Any, most: int) -> list[int]:
    if objectives is None:
        objectives = range(len(names))
    elif isinstance(objectives, str) or not np.iterable(objectives):
        raise TypeError(
            f"objectives must be a list such as {[*names[:2]]}, not {objectives!r:.60}."
        )
    shown = [column_of(names, each, "objectives") for each in objectives]
    if len(set(shown)) < len(shown):
        raise ValueError(f"objectives names one twice: {list(objectives)}. Give each once.")
    if not 2 <= len(shown) <= most:
        advice = "Pick some with objectives=, or use" if len(names) > 1 else "Use"
        raise ValueError(
            f"plot draws 2 to {most} objectives, not {len(shown)}. {advice} to_dataframe()."
        )
    return shown


def _shades(host: Any, color_by: Any, logarithmic: tuple[int, ...]) -> tuple[str, dict[str, Any]]:
    """The colour bar's title, and the colours of the usable points."""
    if isinstance(color_by, str):
        title, values = color_by, quantity(host, color_by, "color_by")
    elif np.ndim(color_by) == 0:
        column = column_of(host.names, color_by, "color_by")
        title, values = host.names[column], host.f[:, column]
    else:
        title, values = "", np.asarray(color_by)
        if values.shape != (len(host),) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"color_by must be a name, or a number for each of the {len(host)} points, "
                f"not {color_by!r:.60}."
            )
    values = values[host._usable].astype(float)
    is_log = title in [host.names[column] for column in logarithmic] and np.any(values > 0)
    norm = (LogNorm if is_log else Normalize)()
    norm.autoscale(np.ma.masked_invalid(values) if np.isfinite(values).any() else np.arange(2))
    return title, {"array": values, "norm": norm, "cmap": plt.get_cmap().with_extremes(bad=_GREY)}


def _star_names(host: Any, stars: np.ndarray) -> list[str]:
    knee = analysis.knee(host, False) if len(stars) and host._usable.any() else -1
    found = [np.flatnonzero((host.f == star).all(axis=1)) for star in stars]
    return [
        "knee" if knee in rows else f"point {rows[0]}" if len(rows) else "chosen" for rows in found
    ]


def _draw_panels(host: Any, ax: Any, shown: list[int], logs: tuple[int, ...], look: _Look) -> Any:
    ax = _new_axes(host._signs[shown]) if ax is None else ax
    panels, is_curve = _panels(ax, shown), len(host.names) == 2
    usable, failed, color = host.f[host._usable], host.f[~host._usable], look.color
    good = _broken_at_gaps(host, host.f, 0) if is_curve else usable
    style = {"linestyle": "-" if is_curve else "", "marker": "o", "markersize": 3, "linewidth": 1}
    for axes, columns in panels:
        for axis, column in zip("xyz", columns, strict=False):
            _name_axis(axes, axis, host.names[column], column in logs, is_small=len(shown) > 2)
        (line,) = axes.plot(*good[:, columns].T, color=_GREY if look.shades else color, **style)
        color = "w" if look.shades else line.get_color()
        if look.label is not None:
            line.set_label(look.label)
        if look.shades:
            _scatter(axes, usable[:, columns], **look.shades)
        if len(failed):
            _mark_failed(axes, failed[:, columns], good[:, columns])
        if len(look.stars):
            _mark_stars(axes, look.stars[:, columns], look.star_names, color)
        if len(columns) == 3:
            _drop_lines(axes, usable[:, columns], look.stars[:, columns], line.get_color())
        if len(shown) > 3:
            axes.label_outer()
    _legend(panels[0][0])
    return ax


def _name_axis(axes: Any, letter: str, name: str, is_log: bool, is_small: bool) -> None:
    """On a small or foreshortened axis, a long name shrinks to keep clear of the next."""
    label = getattr(axes, f"set_{letter}label")(name, parse_math=False)
    if is_small and len(name) > _LETTERS:
        label.set_size(max(plt.rcParams["font.size"] * _LETTERS / len(name), _LEAST_POINTS))
    if is_log:
        getattr(axes, f"set_{letter}scale")("log")
        axis = getattr(axes, f"{letter}axis")
        axis.set(major_formatter=ShortLog(), minor_formatter=ShortLog())


def _draw_parallel(host: Any, ax: Any, shown: list[int], logs: tuple[int, ...], look: _Look) -> Any:
    if ax is None:
        width, height = plt.rcParams["figure.figsize"]
        size = max(width, min(_AXIS_INCHES * len(shown), _MAX_INCHES)), height
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    names, is_log = [host.names[each] for each in shown], [each in logs for each in shown]
    plot, f = Parallel.on(ax, names, host._signs[shown], is_log), host.f[:, shown]
    colors = look.shades or {"color": f"C{len(plot.fronts)}" if look.color is None else look.color}
    opacity = np.clip(_INK / np.sqrt(max(len(f), 1)), 0.05, 0.9)
    plot.draw(f[host._usable], linewidth=1, alpha=opacity, **colors)
    # Empty lines stand in the legend, where a collection would be too faint.
    if look.label is not None:
        ax.plot([], color=colors.get("color", _GREY), label=look.label)
    if not host._usable.all():
        failed = {"color": "tab:red", "linestyle": ":", "linewidth": 1}
        plot.draw(f[~host._usable], **failed)
        ax.plot([], label=_once(ax, _FAILED), **failed)
    for star, name, dashes in zip(look.stars, look.star_names, cycle(["-", "--", "-.", ":"])):
        bold = {"color": plt.rcParams["text.color"], "linestyle": dashes, "linewidth": 2}
        plot.draw(star[None, shown], zorder=5, **bold)
        ax.plot([], label=name, **bold)
    plot.fit(
        np.vstack([f[host._usable], look.stars[np.isfinite(look.stars).all(axis=1)][:, shown]])
    )
    _legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False)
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
        axes.locator_params(nbins=_TICKS_IN_3D, min_n_ticks=3)
        axes.tick_params(which="both", labelsize="small")
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_major_formatter(short)
            axis.labelpad = _NAME_PAD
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


def _panels(ax: Any, shown: list[int]) -> list[tuple[Any, list[int]]]:
    """Each of the axes, with the objectives that it shows."""
    m = len(shown)
    if np.shape(ax) == (m - 1, m - 1):
        places = [(row, col) for row in range(m - 1) for col in range(row + 1)]
        return [(ax[row][col], [shown[col], shown[row + 1]]) for row, col in places]
    if m <= 3 and hasattr(ax, "plot") and (getattr(ax, "name", None) == "3d") == (m == 3):
        return [(ax, shown)]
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
    axes.plot(*failed.T, "x", color="tab:red", label=_once(axes, _FAILED))


def _once(axes: Any, label: str) -> str | None:
    return None if any(line.get_label() == label for line in axes.get_lines()) else label


def _scatter(axes: Any, points: np.ndarray, array: np.ndarray, **colors: Any) -> None:
    flat = {"depthshade": False} if axes.name == "3d" else {}  # Or depth would change the colours.
    axes.scatter(*points.T, c=array, s=18, zorder=3, plotnonfinite=True, **flat, **colors)


def _mark_stars(axes: Any, stars: np.ndarray, names: list[str], color: Any) -> None:
    """One is named in the legend. Several are named where they stand, to tell them apart."""
    label = names[0] if len(names) == 1 else None
    axes.plot(*stars.T, "*", color=color, markersize=15, markeredgecolor="k", zorder=5, label=label)
    halo = [withStroke(linewidth=2.5, foreground=axes.get_facecolor())]
    for star, name in zip(stars, names, strict=True):
        if label is None and np.isfinite(star).all():
            axes.text(*star, f"   {name}", size="small", va="bottom", path_effects=halo, zorder=6)


def _drop_lines(axes: Any, points: np.ndarray, stars: np.ndarray, color: Any) -> None:
    """From each point down to its shadow on the floor, where its depth can be read."""
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        return
    axes.computed_zorder = False
    floor = axes.get_zlim()[0]
    for tops, style in (
        (points[:: len(points) // _MOST_DROPS + 1], {"color": color, "alpha": 0.25, "lw": 0.6}),
        (stars, {"color": plt.rcParams["text.color"], "lw": 1}),
    ):
        feet = np.column_stack([tops[:, :2], np.full(len(tops), floor)])
        path = np.stack([tops, feet, np.nan * feet], axis=1).reshape(-1, 3)
        axes.plot(*path.T, marker=".", markevery=(1, 3), markersize=4, zorder=1.5, **style)
    axes.set_zlim(floor, None, auto=None)


def _legend(axes: Any, **place: Any) -> None:
    lines = [line for line in axes.get_lines() if not line.get_label().startswith("_child")]
    lines += [mark for mark in axes.collections if not mark.get_label().startswith("_")]
    if lines:
        # Set afterwards: matplotlib would drop a label that starts with "_", and parse one with $.
        legend = axes.legend(lines, ["?"] * len(lines), fontsize="small", **place)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
