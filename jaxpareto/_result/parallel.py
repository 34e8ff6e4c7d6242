"""Parallel coordinates with matplotlib: an axis for each objective, and a line for each point."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxpareto._result.analysis import scaled
from jaxpareto._result.ticks import short

_TICKS = 5
_OVERHANG = 0.04  # Of an axis. A failed point that ran away is drawn this far past its end.
_ALL_LETTERS, _LETTERS = 70, 12  # Names fit side by side with this many in all, or each.


@dataclass
class Parallel:
    """It lives on its axes, so that a second front there rescales the first."""

    ax: Any
    names: list[str]
    is_log: list[bool]
    fronts: list[np.ndarray] = field(default_factory=list)  # Those that the axes must span.
    lines: list[tuple[LineCollection, np.ndarray]] = field(default_factory=list)
    ticks: list[Any] = field(default_factory=list)

    @staticmethod
    def on(ax: Any, names: list[str], signs: np.ndarray, is_log: list[bool]) -> "Parallel":
        if getattr(ax, "name", None) != "rectilinear":
            raise ValueError("With parallel=True, ax must be one pair of axes.")
        if (plot := getattr(ax, "_jaxpareto_parallel", None)) and plot.lines[0][0].axes is ax:
            if plot.names != names:
                raise ValueError(f"These axes show the objectives {plot.names}, not {names}.")
            plot.is_log = list(np.logical_or(plot.is_log, is_log))
            return plot
        is_long = max(map(len, names)) > max(_ALL_LETTERS / len(names), _LETTERS)
        slant = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
        ax.set_xticks(range(len(names)), names, parse_math=False, **slant)
        ax.set(xlim=(-0.15, len(names) - 0.6), ylim=(-0.06, 1.13), yticks=[])
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        ax.vlines(range(len(names)), 0, 1, color=ax.spines["left"].get_edgecolor(), lw=1, zorder=4)
        for place, sign in enumerate(signs):
            text = "↓ better" if sign > 0 else "↑ better"
            ax.text(place, 1.07, text, ha="center", size="small", color="0.45")
        ax._jaxpareto_parallel = Parallel(ax, names, is_log)
        return ax._jaxpareto_parallel

    def draw(self, f: np.ndarray, **style: Any) -> LineCollection:
        lines = self.ax.add_collection(LineCollection([], **style), autolim=False)
        self.lines.append((lines, f))
        return lines

    def fit(self, f: np.ndarray) -> None:
        """Make room for these points too, and put all lines in place."""
        self.fronts.append(f)
        spanned = self._warped(np.vstack(self.fronts))
        ends = np.zeros((2, len(self.names)))
        for place, column in enumerate(spanned.T):
            if len(finite := column[np.isfinite(column)]):
                ends[:, place] = finite.min(), finite.max()
        low, span = ends[0], np.where(scaled(ends.astype(f.dtype))[1] > 0, ends[1] - ends[0], 0)

        def heights(values: np.ndarray) -> np.ndarray:
            shares = (self._warped(values) - low) / np.where(span > 0, span, 1) + (span == 0) / 2
            return shares.clip(-_OVERHANG, 1 + _OVERHANG)

        for lines, values in self.lines:
            places = np.broadcast_arrays(np.arange(len(low)), heights(values))
            lines.set_segments(list(np.dstack(places)))
        for tick in self.ticks:
            tick.remove()
        self.ticks = []
        ink = self.ax.spines["left"].get_edgecolor()
        halo = [withStroke(linewidth=2.5, foreground=self.ax.get_facecolor())]
        for place, is_log in enumerate(self.is_log):
            values = _round_values(low[place], span[place], is_log)
            levels = heights(np.tile(values[:, None], len(low)))[:, place]
            digits = 4 + int(np.log10(1 + abs(low[place]) / (span[place] or np.inf)))
            for value, level in zip(values, levels, strict=True):
                text = f"  {short(value, digits=digits)}"
                options = {"va": "center", "size": "x-small", "path_effects": halo, "zorder": 6}
                self.ticks.append(self.ax.text(place, level, text, **options))
            self.ticks += self.ax.plot(
                [place] * len(levels), levels, "_", color=ink, ms=5, zorder=4
            )

    def _warped(self, f: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log10(np.maximum(f, 0), dtype=float), f)


def _round_values(low: float, span: float, is_log: bool) -> np.ndarray:
    ends = 10.0 ** np.array([low, low + span]) if is_log else np.array([low, low + span])
    if span == 0:
        return ends[:1]
    locator: Any = MaxNLocator(_TICKS, steps=[1, 2, 5, 10])
    if is_log and span > 1:
        locator = LogLocator(subs=[1] if span > 3 else [1, 3], numticks=_TICKS + 2)
    values, slack = locator.tick_values(*ends), 1e-6 * (np.abs(ends) if is_log else [span, span])[0]
    return values[(values >= ends[0] - slack) & (values <= ends[1] + slack)]
