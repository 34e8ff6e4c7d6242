"""Tick labels that are short enough to keep clear of each other."""

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

_PLAIN = 1e-3, 1e5  # Between these sizes, a number is shortest without an exponent.
_NARROW = 100  # An axis whose ends are within this factor gets plain numbers.


def short(value: float, _position: int | None = None, digits: int = 10) -> str:
    value = float(f"{value:.{digits}g}") + 0.0  # The sum turns -0 into 0.
    if value == 0 or _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return np.format_float_positional(value, trim="-").replace("-", "−")
    text = np.format_float_scientific(value, trim="-", exp_digits=1)
    return text.replace("+", "").replace("-", "−")


class ShortLog(LogFormatterSciNotation):
    """Over a decade or two, matplotlib writes 3 × 10⁰ beside 4 × 10⁰, and they run together."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        text, (low, high) = super().__call__(x, pos), sorted(self.axis.get_view_interval())
        return short(x) if text and high < _NARROW * low else text
