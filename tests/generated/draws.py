"""Random numbers for a structure: its data, its bounds and its disguise."""

import cvxpy as cp
import numpy as np

from tests.generated.atoms import ROWS
from tests.generated.model import Data, Disguise, Numbers, linear_part
from tests.generated.structures import pick

_DECADES = {"float64": 6, "float32": 3}  # Units and scales go this far to each side of one.
_SHIFTS = {"float64": 30, "float32": 3}


def on_grid(values):
    """Multiples of 1/256: float32 holds these and their sums, so a lack of rank is exact."""
    return np.round(np.asarray(values) * 256) / 256


def rounded(values, dtype="float32"):
    return np.asarray(values, dtype).astype(float)


def draw_centre(rng, structure):
    """A point that meets all constraints, unless they are meant to be infeasible."""
    n = structure.n
    return on_grid(rng.uniform(0.5, 1.5, n) if structure.has_pole else rng.normal(0, 0.5, n))


def draw_bounds(rng, structure, centre):
    n = structure.n
    lower, upper = centre - rng.uniform(0.2, 2, n), centre + rng.uniform(0.2, 2, n)
    if structure.has_pole:
        lower = np.full(n, 0.0 if rng.random() < 0.25 else 10 ** rng.uniform(-3, -1))
    elif structure.bounds == "box" and n > structure.equalities + 1 and rng.random() < 0.1:
        lower[0] = upper[0] = centre[0]
    if structure.bounds == "mixed":  # One of each side stays, as losing a side could compile.
        lower[1:][rng.random(n - 1) < 0.5] = -np.inf
        upper[:-1][rng.random(n - 1) < 0.5] = np.inf
    if structure.bounds in ("none", "lower"):
        upper[:] = np.inf
    if structure.bounds == "none":
        lower[:] = -np.inf
    return lower, upper


def draw_data(rng, structure, centre):
    objectives = [
        [_draw_numbers(rng, term, centre, spread=1.0) for term in terms]
        for terms in structure.objectives
    ]
    inequalities = [_draw_numbers(rng, t, centre, spread=0.3) for t in structure.inequalities]
    pairs = zip(structure.inequalities, inequalities, strict=True)
    tops = np.array([_largest_entry(term, numbers, centre) for term, numbers in pairs])
    margins = 10 ** rng.uniform(-1.5, 0.3, len(tops))
    if structure.impossible and structure.mode == "weights" and rng.random() < 0.2:
        margins = -rng.uniform(1, 6, len(tops))

    matrix = on_grid(rng.normal(size=(structure.equalities, structure.n)))
    if structure.equalities and rng.random() < 0.4:
        matrix[0] = 1  # A budget.
    if structure.equalities and structure.repeated:
        matrix = np.vstack([matrix, matrix.sum(axis=0)])
    limits = rounded(tops + margins * 0.3 * (1 + np.abs(tops)))
    constants = on_grid(rng.normal(size=structure.m) * pick(rng, {0: 0.7, 10: 0.3}))
    return Data(objectives, constants, inequalities, limits, matrix, matrix @ centre)


def draw_disguise(rng, structure, data, may_shift):
    def scales(count):
        decades = _DECADES[structure.dtype] * pick(rng, {0: 0.35, 0.3: 0.25, 1: 0.4})
        # All alike, as in a change of unit, or each on its own.
        powers = rng.uniform(-decades, decades, 1 if rng.random() < 0.3 else count)
        return rounded(10**powers * np.ones(count))

    n, units = structure.n, scales(structure.n)
    shift = may_shift * pick(rng, {0: 0.55, 0.1: 0.2, 1: 0.25}) * _SHIFTS[structure.dtype]
    # A sparse plan is made for one order, so another order would compile again.
    orders = np.random.default_rng(structure.seed) if structure.backend == "sparse" else rng
    return Disguise(
        order=orders.permutation(n).astype(np.int32),
        origin=rounded(units * shift * rng.uniform(-1, 1, n)),
        units=units,
        objective_scales=structure.signs * scales(structure.m),
        ineq_scales=scales(len(structure.inequalities) + 1),
        eq_scales=scales(len(data.eq_values)),
    )


def _draw_numbers(rng, term, centre, spread):
    n, weight = len(centre), rounded(10 ** rng.uniform(-0.5, 0.5))
    slopes = _draw_matrix(rng, term, n) if term.reads == "matrix" else _draw_band(rng, term, n)
    if term.atom.kind == "pole":  # The bounds keep z >= 0, and so r >= 0.
        return Numbers(np.abs(slopes), np.zeros(len(slopes)), weight)
    # With no noise, all of a term's kinks meet at one point.
    anchor = on_grid(centre + spread * rng.normal(size=n)) * (rng.random() < 0.8)
    offsets = linear_part(term, slopes, anchor)
    noise = spread * rng.normal(size=len(offsets)) * (rng.random() < 0.6)
    return Numbers(slopes, on_grid(offsets + noise) if noise.any() else offsets, weight)


def _draw_matrix(rng, term, n):
    matrix = on_grid(rng.normal(size=(ROWS, n)) / np.sqrt(n))
    style = pick(rng, {"full": 0.5, "low rank": 0.15, "flat": 0.1, "repeats": 0.1, "eye": 0.15})
    if style == "low rank":
        rank = rng.integers(1, n)
        matrix[rank:] = rng.integers(-1, 2, (ROWS - rank, rank)) @ matrix[:rank]
    elif style == "flat":
        matrix[:, rng.permutation(n)[: rng.integers(1, n)]] = 0
    elif style == "repeats":
        matrix[-3:-1] = matrix[:2]
    elif style == "eye":
        matrix = np.eye(ROWS, n)
    if term.atom.endless and term.atom.kind != "linear":  # No ray lowers every entry.
        matrix[-1] = -matrix[:-1].sum(axis=0)
    return matrix


def _draw_band(rng, term, n):
    length = {"each": n, "half": n // 2, "neighbours": n - 1}[term.reads]
    slopes = on_grid(2 ** rng.uniform(-1, 1, (2, length))) if rng.random() < 0.6 else 1.0
    slopes = slopes * np.ones((2, length))
    if term.reads == "neighbours":
        # Unequal slopes would multiply along a chain, into a hopeless condition number.
        return np.stack([-slopes[0], slopes[0]])
    return slopes[0] * (rng.choice([-1, 1], length) if rng.random() < 0.5 else 1)


def _largest_entry(term, numbers, z):
    r = linear_part(term, numbers.slopes, z) - numbers.offsets
    return numbers.weight * np.max(term.atom.cvxpy(cp.Constant(r)).value)
