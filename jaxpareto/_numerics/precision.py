"""What a floating-point type can promise."""

from typing import Any

import numpy as np

VALUE_ROUNDING = 16  # An objective's rounding error, in units of eps times its value.


def promised_accuracy(dtype: Any) -> float:
    """The relative accuracy of x when no tolerance is given, conditioning allowing."""
    return 1e-7 if np.finfo(dtype).bits == 64 else 1e-4
