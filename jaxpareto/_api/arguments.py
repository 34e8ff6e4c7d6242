"""Check a call's arguments before anything is compiled."""

import math
import operator
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._continuation.job import Settings
from jaxpareto._kkt import choose
from jaxpareto._nonsmooth.formulate import choose_corrector, formulate
from jaxpareto._numerics.arrays import Values, is_traced, working_dtype
from jaxpareto._problem.layout import is_real_number, real_array
from jaxpareto._problem.problem import Posed, Problem
from jaxpareto._result.gap import check_objectives
from jaxpareto._runtime.devices import Devices, spans_processes
from jaxpareto._scalarisation.interface import Scalarisation

if TYPE_CHECKING:  # It is slow to import.
    from optax import GradientTransformation

MAX_FRONT_ENTRIES = 10**9
MAX_INT32 = 2**31 - 1  # Compiled loops count their steps and rows in that type.
_FEW_COLUMNS = 4  # NumPy adds so few columns faster one by one.
_SUMS_TO_ONE = 4e-16  # Rows within rounding of this come back unchanged.


def check_weights(weights: Values, problem: Posed) -> tuple[Values, Values]:
    """The rows rescaled to sum to one, and which are valid: None if all are known to be."""
    m = len(problem.names)
    if is_traced(weights):
        rows = real_array(weights, "weights")
    else:
        rows = real_array(weights, "weights", np.dtype(np.float64))
    if rows.size == 0:
        raise ValueError("weights is empty. Give at least one row.")
    if rows.shape == (m,):
        rows = rows[None]
    if rows.ndim != 2 or rows.shape[1] != m:
        raise ValueError(
            f"weights has shape {rows.shape}, but needs one row a point and one column for each "
            f"of the {m} objectives: (p, {m}). jaxpareto.simplex_grid makes such rows."
        )
    check_front_size(len(rows), problem)
    if is_traced(rows):
        total = jnp.sum(rows, axis=1, keepdims=True)
        valid = jnp.all(rows >= 0, axis=1, keepdims=True) & (total > 0) & jnp.isfinite(total)
        return jnp.where(valid, rows, 1) / jnp.where(valid, total, m), valid[:, 0]
    with np.errstate(all="ignore"):
        total = np.einsum("ij->i", rows) if m > _FEW_COLUMNS else sum(rows.T[1:], rows[:, 0])
    least, most = total.min(), total.max()
    if not (rows.min() >= 0 and least > 0 and most < np.inf):
        _refuse_bad_row(rows)
        return check_weights(rows / rows.max(axis=1, keepdims=True), problem)  # The sum overflowed.
    if max(most - 1, 1 - least) > _SUMS_TO_ONE:
        rows = rows / total[:, None]
    return rows.astype(working_dtype(), copy=rows is weights or rows.base is not None), None


def _refuse_bad_row(rows: np.ndarray) -> None:
    for fault, found in [
        ("holds NaN", np.isnan(rows).any(axis=1)),
        ("is infinite", np.isinf(rows).any(axis=1)),
        ("has a negative weight", (rows < 0).any(axis=1)),
        ("is all zero", (rows == 0).all(axis=1)),
    ]:
        if found.any():
            row = int(np.argmax(found))
            raise ValueError(
                f"Row {row} of weights {fault}: {rows[row].tolist()}. Weights must be finite and "
                "at least zero, with a positive one in each row."
            )


def check_front_size(rows: int, problem: Posed) -> None:
    if rows * problem.layout.size > MAX_FRONT_ENTRIES:
        raise ValueError(
            f"{rows:,} points of {problem.layout.size:,} variables are more than the limit of "
            f"{MAX_FRONT_ENTRIES:,} numbers in a front. Ask for fewer points."
        )


def check_count(value: Values, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or is_traced(value) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a plain integer, not {value!r:.60}.")
    count = operator.index(value)
    if not least <= count <= most:
        raise ValueError(f"{name} must lie between {least} and {most:,}, not {count:,}.")
    return count


def check_accuracy(accuracy: Values, problem: Problem) -> float | None:
    if accuracy is None:
        return None
    if not is_real_number(accuracy) or not 0 < accuracy < 1:
        raise ValueError(
            f"accuracy must be a share of the objectives' ranges between 0 and 1, such as 1e-3, "
            f"not {accuracy!r:.60}."
        )
    check_objectives(len(problem.names), "accuracy=")
    return float(accuracy)


def check_settings(
    problem: Problem,
    scalarisation: Scalarisation,
    tol: Values,
    max_steps: Values,
    method: str,
    linear_solver: str,
) -> Settings:
    if tol is not None:
        given, tol = tol, real_array(tol, "tol")
        if tol.shape or not (is_traced(tol) or 0 < float(given) < np.inf):
            raise ValueError(f"tol must be a positive number or None, not {given!r:.60}.")
    if not is_traced(max_steps):
        max_steps = np.int32(check_count(max_steps, "max_steps", 0, MAX_INT32))
    _check_choice(method, "method", ("auto", "euler-newton"))
    _check_choice(linear_solver, "linear_solver", tuple(choose.SOLVERS))
    corrector = choose_corrector(formulate(problem, scalarisation), linear_solver, method == "auto")
    return Settings(tol, max_steps, scalarisation, corrector, tuned=method == "auto")


def _check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.60}."
        )


def check_optimizer(optimizer: object, name: str) -> "GradientTransformation":
    if not all(callable(getattr(optimizer, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"{name} must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r:.60}."
        )
    return cast("GradientTransformation", optimizer)


def check_progress(progress: object) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be None, True or False, not {progress!r:.60}.")
    return progress


def check_time_limit(seconds: Values, devices: Devices) -> float:
    if seconds is None:
        return math.inf
    if is_traced(seconds) or not is_real_number(seconds):
        raise TypeError(f"time_limit must be a plain number of seconds, not {seconds!r:.60}.")
    if not seconds > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, not {seconds!r:.60}.")
    if spans_processes(devices):
        refuse_time_limit(seconds, "across processes, which would not agree on when to stop")
    return float(seconds)


def refuse_time_limit(seconds: float, where: str) -> None:
    if seconds < math.inf:
        raise ValueError(f"time_limit does not work {where}. max_steps limits each point's work.")


def check_devices(devices: Values) -> Devices:
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple) else tuple(np.ravel(devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        kind = TypeError if listed else ValueError
        raise kind(
            f"devices must be a list of devices, such as jax.devices(), not {devices!r:.60}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError("devices lists the same device twice.")
    if len({device.platform for device in listed}) > 1:
        raise ValueError("devices must all be of one platform.")
    return listed
