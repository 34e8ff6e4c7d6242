"""Small random problems with discrete variables, checked against enumeration.

Each has two or three objectives, an integer, an index into a table and a catalogue variable, and
maybe two continuous ones. Those enter as |x - c|², with c and the constraint set by the
assignment, so that every assignment's front has a closed form: x runs along a segment.
"""

import itertools
import warnings
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpareto as jp
from tests.generated.checks import CRASH, FALSE_REASON, LOSS, WRONG, Verdict

# Counts of the three variables' values. The largest have too many assignments to try them all.
_SIZES = (3, 2, 2), (6, 4, 3), (12, 6, 5)
_ROWS = max(size[1] for size in _SIZES)
_CLEARLY = 1e-6  # Of the ranges: a gain in every objective that shows a point to be dominated.
_HOLE = 0.12  # Of the ranges. No exact point may beat all of the 40 by more.


class Problem(NamedTuple):
    is_mixed: bool
    signs: np.ndarray
    values: tuple[np.ndarray, ...]
    data: dict[str, np.ndarray]
    start: np.ndarray


def draw(seed, index):
    """The seed decides what compiles."""
    is_mixed, m = seed % 2 == 0, 2 + (seed % 4 == 3)
    signs = np.random.default_rng(seed).choice([1, -1], m)
    rng = np.random.default_rng([seed, index])
    counts = _SIZES[index % len(_SIZES)]
    values = np.arange(counts[0]) + rng.integers(-4, 3), np.arange(counts[1])
    values += (np.sort(rng.uniform(0.5, 4, counts[2])),)
    data = {
        "table": rng.uniform(0, 2, (_ROWS, m)),
        "slopes": rng.normal(0, 0.3, (2, m)),
        "best": rng.uniform(values[0][0], values[0][-1], m),
        "centres": rng.normal(0, 1, (m, 2)),
        "pull": rng.normal(0, 0.2, (m, 2)),
        "units": 10 ** rng.uniform(-3, 3, m),
        "most": np.array(rng.uniform(values[0][0], values[0][-1]) + values[2][-1]),
    }
    return Problem(is_mixed, signs, values, data, rng.uniform(-3, 6, 3 + 2 * is_mixed))


def _parts(z, data, xp):
    """Each objective's least, and where."""
    least = data["table"][z[1].astype(int)] + z[0] * data["slopes"][0] / z[2]
    least += z[2] * data["slopes"][1] + 0.2 * xp.abs(z[0] - data["best"])
    return least, data["centres"] + z[2] * data["pull"]


def _objectives(x, data, xp=jnp):
    least, centres = _parts(x[:3], data, xp)
    return data["units"] * (least + (xp.sum((x[3:] - centres) ** 2, axis=1) if len(x) > 3 else 0))


@jax.enable_x64(True)
def call(problem):
    integers, rows, catalogue = problem.values
    free = [None] * 2 * problem.is_mixed
    return jp.trace(
        lambda x, data: problem.signs * _objectives(x, data),
        problem.start,
        args=(problem.data,),
        ineq=lambda x, data: x[0] + x[2] - data["most"],
        bounds=([integers[0], 0, None, *free], [integers[-1], rows[-1], None, *free]),
        integrality=np.arange(len(problem.start)) < 2,
        choices={2: catalogue},
        maximize=np.flatnonzero(problem.signs < 0).tolist(),
        points=40,
    )


def _exact(problem, allowed):
    shares = np.linspace(0, 1, 400)[:, None]
    found = []
    for z in allowed:
        least, centres = _parts(z, problem.data, np)
        if problem.is_mixed:
            least = least + np.hstack([shares, 1 - shares]) ** 2 * np.sum(np.diff(centres.T) ** 2)
        found.append(problem.data["units"] * least)
    return np.vstack(found)


def check(seed, index):
    problem, verdict = draw(seed, index), Verdict(counts=Counter())
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            front = call(problem)
    except Exception as error:
        verdict.add(CRASH, None, f"{type(error).__name__}: {str(error)[:400]}")
        return verdict
    for warning in (each for each in caught if each.category is jp.ConvergenceWarning):
        verdict.add(FALSE_REASON, None, str(warning.message))

    every = np.array(list(itertools.product(*problem.values)))
    allowed = every[every[:, 0] + every[:, 2] <= problem.data["most"]]
    exact, f = _exact(problem, allowed), np.asarray(front.f) * problem.signs
    ranges = np.ptp(f, axis=0) + 1e-3 * problem.data["units"]
    for row, x in enumerate(np.asarray(front.x)):
        if not np.all(x[:3] == allowed, axis=1).any():
            verdict.add(WRONG, row, f"has the assignment {x[:3]}, which is not allowed")
        elif not np.allclose(_objectives(x, problem.data, np), f[row], 1e-9, 1e-9 * ranges.min()):
            verdict.add(WRONG, row, "has values that are not those of its x")
        elif (gain := np.min((f[row] - exact) / ranges, axis=1).max()) > _CLEARLY:
            verdict.add(WRONG, row, f"is dominated by {gain:.1e} of the ranges")
    missed = np.max((f[None] - exact[:, None]) / ranges, axis=2).min(axis=1).max()
    if missed > (_HOLE if len(f) == 40 or problem.is_mixed else _CLEARLY):
        verdict.add(LOSS, None, f"an exact point beats them all by {missed:.1e} of the ranges")
    if np.any((f.min(axis=0) - exact.min(axis=0)) / ranges > 1e-4):
        verdict.add(LOSS, None, "an end is missing")
    verdict.counts["points"] = len(f)
    return verdict


def script(seed, index, findings):
    comments = "".join(f"# {finding}\n" for finding in findings)
    call = f"print(discrete.call(discrete.draw({seed}, {index})).f)"
    return f"{comments}from tests.generated import discrete\n\n{call}\n"
