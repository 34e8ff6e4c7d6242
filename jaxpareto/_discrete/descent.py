"""Minimise a weighted sum over the assignments alone, many moves at a time.

Pareto local search creeps along a front by one swap a point. Among hundreds of variables it must
first be carried to the ends and between them, which makes it the two-phase method.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxpareto._discrete.evaluator import Evaluator
from jaxpareto._search.sampler import Samples

_MOST_PASSES = 40  # Each may change many variables.
_PAIRED = 100  # The best moves each way, of which all pairs are considered.
_AT_ONCE = 32  # Moves or pairs that are tried one on top of another.
_MOST_ENTRIES = 10**5  # Of a linear programme that is solved in a moment.


def descend(evaluator: Evaluator, x: np.ndarray, weights: np.ndarray) -> Iterator[Samples]:
    """From a feasible row. Yields all that each pass has evaluated.

    The effects of moves are taken to add up. That only chooses the rows to evaluate.
    """
    lattice, m = evaluator.lattice, evaluator.m
    for number in range(_MOST_PASSES):
        variables, lengths = lattice.moves(x)
        rows = np.vstack([x, lattice.moved(x, variables, lengths)])
        values = evaluator.values(rows)
        effects, moves = values - values[0], rows - x
        variables = np.append(-1, variables)
        lengths = np.append(0, lengths)
        sums = effects[:, :m] @ weights
        order = np.argsort(sums, kind="stable")
        some = np.concatenate(
            [order[np.sign(lengths[order]) == way][:_PAIRED] for way in (0, 1, -1)]
        )
        pairs = some[np.column_stack(np.triu_indices(len(some), 1))]
        pairs = pairs[(sums[pairs].sum(axis=1) < 0) & (np.diff(variables[pairs])[:, 0] != 0)]
        pairs = pairs[evaluator.may_hold(values[0], effects, pairs)]

        chosen: list[np.ndarray] = []
        used = {-1}
        for pair in pairs[np.argsort(sums[pairs].sum(axis=1), kind="stable")][: _AT_ONCE**2]:
            if len(chosen) < _AT_ONCE and not used & (own := set(variables[pair])) - {-1}:
                chosen.append(pair)
                used |= own
        steps = moves[np.array(chosen, int).reshape(-1, 2)].sum(axis=1)
        tried = [steps, np.cumsum(steps, axis=0)]
        if number == 0:  # It pays where the functions are nearly linear, and then at once.
            tried.append(_relaxed(evaluator, values, moves, variables, sums))
        found = evaluator.samples(rows, values).then(evaluator.samples(x + np.vstack(tried)))
        yield found
        if not (best := np.argmin(np.where(found.violation == 0, found.f @ weights, np.inf))):
            return
        x = found.x[best]


def _relaxed(
    evaluator: Evaluator, values: np.ndarray, moves: np.ndarray, variables: np.ndarray,
    sums: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The best mixture of moves by a linear programme, with its few fractions rounded in turn."""
    rows, eq = np.flatnonzero(np.isfinite(values).all(axis=1))[1:], evaluator.ranked.equalities
    here, effects = np.vsplit(values[np.append(0, rows), evaluator.m :] / evaluator.usual, [1])
    if not 0 < effects.size <= _MOST_ENTRIES or not sums[rows].any():
        return moves[:0]
    effects = (effects - here).T
    once = sparse.coo_array((np.ones(len(rows)), (variables[rows], range(len(rows)))))
    found = linprog(
        sums[rows] / np.abs(sums[rows]).max(), sparse.vstack([once, effects[eq:]]),
        np.append(np.ones(once.shape[0]), -here[0, eq:]), effects[:eq], np.zeros(eq),
    )  # fmt: skip
    if not found.success:
        return moves[:0]
    shares = found.x.round(6)
    whole = moves[rows[shares == 1]].sum(axis=0)
    parts = rows[(shares > 0) & (shares < 1)][:_AT_ONCE]
    return whole + np.vstack([0 * whole, moves[parts], np.cumsum(moves[parts], axis=0)])
