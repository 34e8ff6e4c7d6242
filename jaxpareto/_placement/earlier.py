"""The converged points of an earlier front, as starts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpareto._continuation.job import Job
from jaxpareto._continuation.step_control import FEW_ROWS
from jaxpareto._numerics.arrays import Values, is_traced, namespace
from jaxpareto._scalarisation.interface import Prices

_JUMP = 8  # A move of x this much longer than those beside it, and than usual, changes branch.
_SAME_ROW = 1e-4  # Rows this near, in the logs of weights or in ranges of targets, are one.
_FEW_FACES = 4  # Active sets along a fine grid. With more, its neighbours predict a row better.
_MOSTLY = 0.9  # A baseline is smooth enough if this share of its changes come at rows that it has.


class Earlier(NamedTuple):
    """One point a row, with every objective minimised."""

    x: Values
    y: Values  # The multipliers of the constraints, and then the kinks' slopes.
    f: Values
    weights: Values
    piece: Values

    def take(self, rows: Values) -> "Earlier":
        return Earlier._make(column[rows] for column in self)

    def breaks(self) -> np.ndarray:
        """For rows in order along a curve: whether a gap or a jump lies between each two."""
        moves = np.pad(np.linalg.norm(np.diff(self.x, axis=0), axis=1), 1)
        jumps = moves[1:-1] > _JUMP * np.maximum(np.maximum(moves[:-2], moves[2:]), moves.mean())
        return jumps | (np.diff(self.piece) != 0)

    def branch_ends(self) -> np.ndarray:
        """For two objectives: the rows at the ends, and on both sides of each break."""
        order = np.lexsort(self.f.T[::-1])
        breaks = np.pad(self.take(order).breaks(), 1, constant_values=True)
        return order[breaks[1:] | breaks[:-1]]


def baseline_for(earlier: Earlier, job: Job, thetas: Values) -> tuple[Values, bool]:
    """Each row's nearest old x and multipliers, and whether to follow them from row to row.

    Along one branch, a row that the old front lacks is nearer to its new neighbours' prediction.
    """
    xp, problem, given = namespace((earlier, thetas)), job.problem, job.problem.constraint_count
    prices = Prices(earlier.weights, earlier.y[:, :given], None)
    old, new, y = job.settings.scalarisation.locate(earlier.f, prices, thetas)
    values = xp.hstack([earlier.x, y, earlier.y[:, given:]]).astype(thetas.dtype)
    if xp is jnp:
        return values[jnp.argmin(jnp.sum((new[:, None] - old[None]) ** 2, axis=2), axis=1)], True

    from scipy.spatial import KDTree  # Slow to import.

    distances, rows = KDTree(old).query(new)
    is_smooth = np.sum(distances < _SAME_ROW) >= _MOSTLY * len(np.unique(rows))
    # Changes of the active set move with the data, so a baseline would only double their number.
    if len(new) > FEW_ROWS and not is_traced(problem.bounds):
        held = [y[:, problem.equalities :] > 0]
        held += [earlier.x == side for side in problem.bounds or ()]
        is_smooth &= len({row.tobytes() for row in np.hstack(held)}) <= _FEW_FACES
    has_branches = len(problem.names) == 2 and len(earlier.branch_ends()) > 2
    return values[rows], bool(is_smooth or has_branches)
