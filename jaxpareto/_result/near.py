"""The design nearest to given levels: Wierzbicki's achievement problem, over a front's mixtures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpareto._numerics.precision import promised_accuracy
from jaxpareto._result.analysis import by_objective
from jaxpareto._result.mixtures import Mesh
from jaxpareto._result.naming import Objective, by_column
from jaxpareto._result.record import Rows, SomeRows, map_rows
from jaxpareto._result.status import Status

_FARTHEST = 1e9  # In ranges. A level farther off is as good as infinite.
_TIED = 0.3  # Of the promised accuracy. Shares that differ by less are equal.
_LOCAL = 1e-6  # The cost of mixing distant points. It only decides among equal mixtures.
_FINEST = 1e-6  # Of a range. Finer units would leave the programme ill-conditioned.
_EXACT = 1e-10  # The least tolerance that HiGHS takes.


class Wish(NamedTuple):
    """In shares of the ranges. It ranks designs, and the least rank is best.

    Ranks above zero are the largest miss of a level. Below, the levels are met, and the rank is
    the largest shortfall of an unnamed objective from its own level, less one.
    """

    levels: np.ndarray
    is_named: np.ndarray
    tolerance: float
    slack: np.ndarray  # For each objective. A level far smaller than its range gets less.

    @staticmethod
    def of(front: Rows, mesh: Mesh, levels: Mapping[Objective, float]) -> "Wish":
        by_column(front.names, levels, "levels", "1.0")  # Each is named once.
        given = by_objective(front.names, levels, "levels", np.nan) * front._signs
        shares = np.clip((given - mesh.low) / mesh.span, -_FARTHEST, _FARTHEST)
        tolerance = _TIED * promised_accuracy(front.f.dtype)
        sizes = np.fmin(np.where(given == 0, 1, np.abs(given) / mesh.span), 1).clip(
            np.finfo(float).eps
        )
        return Wish(np.nan_to_num(shares), ~np.isnan(shares), tolerance, tolerance * sizes)

    def rank(self, z: np.ndarray) -> np.ndarray:
        excess = z - self.levels
        miss = np.max(excess, axis=-1, where=self.is_named, initial=-np.inf)
        if self.is_named.all():
            return miss
        is_missed = np.any(self.is_named & (excess > self.slack), axis=-1)
        return np.where(is_missed, miss, excess[..., ~self.is_named].max(axis=-1) - 1)

    def targets(self, rank: np.ndarray) -> np.ndarray:
        """The worst design of each rank, within the front's ranges."""
        miss = rank if self.is_named.all() else np.maximum(rank, 0)
        moves = np.where(self.is_named, miss[..., None], 1 + rank[..., None])
        return np.minimum(self.levels + moves, 1)

    def crossing(self, normal: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The rank whose targets lie in the plane through z. They move in straight lines."""
        bends = np.unique(np.hstack([0, -2 - self.levels, -self.levels, 1 - self.levels]))
        return np.interp(normal @ z, self.targets(bends) @ normal, bends)

    def best(self, z: np.ndarray) -> int:
        """Ties go to the least sum, and then to the first."""
        first = np.argmin(ranks := self.rank(z))
        limits = np.maximum(self.targets(ranks[first]), z[first]) + 2 * self.slack
        sums = np.where(np.all(z <= limits, axis=1), z.sum(axis=1), np.inf)
        return int(np.argmax(sums <= sums.min() + z.shape[1] * self.tolerance))


class Mixture(NamedTuple):
    members: np.ndarray  # Of the mesh.
    shares: np.ndarray
    cell: np.ndarray
    z: np.ndarray


def best_mixtures(mesh: Mesh, wish: Wish) -> list[Mixture]:
    """That of each branch which may hold the best design. The best comes first."""
    found = list(_candidates(mesh, wish))
    ordered = []
    while found:
        ordered.append(best := found[wish.best(np.array([each.z for each in found]))])
        found = [each for each in found if mesh.branch[each.cell[0]] != mesh.branch[best.cell[0]]]
    return ordered


def _candidates(mesh: Mesh, wish: Wish) -> Iterator[Mixture]:
    """No mixture is better than its cell's best corner, so most cells need no look."""
    cells, point = mesh.cells, wish.best(mesh.z)
    starts = np.cumsum([0, *map(len, cells[:-1])])
    members = np.concatenate(cells)
    own = cells[np.searchsorted(starts, np.argmax(members == point), side="right") - 1]
    yield Mixture(np.array([point]), np.ones(1), own, mesh.z[point])

    best, corners = mesh.z[point], np.minimum.reduceat(mesh.z[members], starts)
    ranks = wish.rank(corners)
    for index in np.argsort(ranks):
        if ranks[index] > wish.rank(best) + 2 * wish.tolerance:
            return
        if len(cell := cells[index]) > 1 and wish.best(np.array([best, corners[index]])):
            shares = _best_shares(mesh.z[cell], wish)
            yield Mixture(cell[shares > 0], shares[shares > 0], cell, z := shares @ mesh.z[cell])
            best = z if wish.best(np.array([best, z])) else best


def _best_shares(z: np.ndarray, wish: Wish) -> np.ndarray:
    """Of the rows of z: least miss, then least shortfall, then least sum."""
    named, levels, least = wish.is_named, wish.levels, partial(_least, wish.slack / wish.tolerance)
    shares = np.eye(1, len(z), wish.best(z))[0]
    if wish.rank(shares @ z) > 0 or named.all():
        shares = least(z, np.where(named, levels - levels[named].min(), 1), named, shares)
    if wish.rank(shares @ z) <= 0 and not named.all():
        limits = np.where(named, np.maximum(levels, shares @ z), levels)
        shares = least(z, limits, ~named, shares)
    limits = np.maximum(wish.targets(wish.rank(shares @ z)), shares @ z)
    return least(z, limits, np.zeros(len(named)), shares)


def _least(
    units: np.ndarray, z: np.ndarray, limits: np.ndarray, give: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The mixture under limits + t·give with the least t, or with no give the least sum.

    The `known` one is feasible, and stays if rounding hides that from the solver.
    """
    from scipy.optimize import linprog  # Slow to import.

    costs = np.append(np.sum(z + _LOCAL * z**2, axis=1) * (not give.any()), give.any())
    total, bounds = np.append(np.ones(len(z)), 0)[None], np.tile([0, np.inf], (len(z) + 1, 1))
    bounds[-1, 0] = -np.inf
    units = np.maximum(units, _FINEST)  # The solver's tolerance is absolute.
    options = dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], _EXACT)
    found = linprog(
        costs, np.column_stack([z.T, -1.0 * give]) / units[:, None], limits / units, total, [1],
        bounds, options=options | {"presolve": False},
    )  # fmt: skip
    if not found.success:
        return known
    shares = np.where(found.x[:-1] > _EXACT, found.x[:-1], 0)
    return shares / shares.sum()


def interpolate(host: SomeRows, mesh: Mesh, mixture: Mixture) -> SomeRows:
    """The mixture, as a front of one row."""
    rows, shares = mesh.rows[mixture.members], mixture.shares
    parents: Any = map_rows(lambda a: a[rows], host)
    unchecked = np.full(1, Status.APPROXIMATE, np.int32)
    if len(rows) == 1:
        return replace(parents, status=unchecked)

    def mix(column: np.ndarray, shares: np.ndarray = shares) -> np.ndarray:
        """Within the parents' values, so that a variable on its bound stays exactly there."""
        mixed = np.clip(np.tensordot(shares, column, 1), column.min(axis=0), column.max(axis=0))
        return mixed[None].astype(column.dtype if column.dtype.kind == "f" else host.f.dtype)

    # Weights are mixed as those of z, or the objectives' units would favour one parent.
    prices = shares / (parents.weights @ mesh.span)
    prices /= prices.sum()
    # A limit binds at a mixture only if it does at every parent.
    limits = jax.tree.map(lambda a: mix(a, prices) * a.all(axis=0), parents.multipliers)
    unknown = np.full(1, np.nan, host.f.dtype)
    return replace(
        map_rows(mix, parents), weights=mix(parents.weights, prices), residual=unknown,
        multipliers=limits._replace(eq=mix(parents.multipliers.eq, prices)), status=unchecked,
        _error=unknown, _piece=parents._piece[:1], _branch=None,
    )  # fmt: skip
