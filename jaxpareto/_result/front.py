"""The result of a call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._numerics.arrays import Values, is_traced
from jaxpareto._result import analysis, saving, tables
from jaxpareto._result.naming import Objective
from jaxpareto._result.record import Multipliers, Rows, Solved, Stats, as_pytree, to_device

__all__ = ["Front", "FrontPoint", "Multipliers", "Stats"]


@as_pytree
@dataclass(frozen=True, eq=False, repr=False)
class FrontPoint(Solved):
    """One point of a front. It has the front's arrays, without their leading axis."""

    def __repr__(self) -> str:
        return tables.describe_point(self)


@as_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Front(Rows):
    """Points of a Pareto front, one a row. An immutable pytree.

    Attributes:
        x: The variables, shaped like `x0` with a leading axis.
        f: The objectives' values, (p, m).
        weights: The weights at which each point is stationary, (p, m). Each row sums to one.
        residual: The norm of the weighted gradient, or the KKT residual under constraints.
        status: Why each point stopped, as integers that compare equal to `Status` members.
        converged: Whether each point's status is `Status.CONVERGED`.
        multipliers: Those of the constraints: `eq`, `ineq`, `lower` and `upper`.
        names: The objectives' names.
        stats: The call's `gradients`, `hessians`, `hessian_products` and `newton_steps`.
    """

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """One point for an integer; a smaller front for a slice, a mask or several integers."""
        if not isinstance(index, slice) and not is_traced(index):
            index = _checked_index(index, len(self))

        def take(column: Any) -> Any:
            if is_traced((column, index)):
                return jnp.asarray(column)[index]
            return to_device(np.asarray(column)[index])  # On the host, so that nothing compiles.

        if self.status.ndim > 1:  # A batch of fronts, from `vmap`.
            return jax.tree.map(take, self)
        columns = "f", "weights", "residual", "status", "multipliers"
        taken = {name: jax.tree.map(take, getattr(self, name)) for name in columns}
        taken["x"] = jax.tree.map(take, self._x)
        if taken["status"].ndim == 0:
            return FrontPoint(**taken, names=self.names)
        piece, slopes, error = jax.tree.map(take, (self._piece, self._slopes, self._error))
        taken |= {"_piece": piece, "_slopes": slopes, "_error": error}
        return replace(self, **taken, _neighbours=_renumbered(self._neighbours, index))

    def __repr__(self) -> str:
        return tables.describe(self)

    def _repr_html_(self) -> str | None:
        return tables.html_table(self)

    def knee(self, log: bool | Objective | Sequence[Objective] = False) -> FrontPoint:
        """The point that bulges most toward the ideal, with each objective scaled by its range.

        On a front with no bulge, this is the point whose worst scaled objective is least. `log` is
        True, or the objectives to take logarithms of: `knee(log=True)` is an L-curve's corner.
        """
        return self[analysis.knee(self, log)]

    def best(
        self,
        objective: Objective,
        at_most: Mapping[Objective, float] | None = None,
        at_least: Mapping[Objective, float] | None = None,
    ) -> FrontPoint:
        """The point that is best in `objective` among those that meet the limits.

        An objective is a name or an index. If no point meets the limits, the `ValueError` says
        what is attainable.
        """
        return self[analysis.best(self, objective, at_most, at_least)]

    def nondominated(self) -> "Front":
        """The converged points that no other converged point dominates."""
        return self[analysis.nondominated(self)]

    def hypervolume(self, reference: Sequence[float] | Mapping[Objective, float]) -> float:
        """The volume that the converged points dominate, up to the `reference` point."""
        return analysis.hypervolume(self, reference)

    def plot(
        self,
        ax: Any = None,
        *,
        log: bool | Objective | Sequence[Objective] = False,
        highlight: FrontPoint | int | Sequence[FrontPoint | int] | None = None,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the front, and return the matplotlib axes: an array of them past three objectives.

        Args:
            ax: Axes to draw on, such as those that another front's `plot` returned.
            log: True for log scales on every axis, or the objectives that should have one.
            highlight: A point to single out, its row, or a list of those.
            label: The front's name in the legend.
            color: Any matplotlib colour.
        """
        from jaxpareto._result import plots

        points: list[Any] | None = None
        if highlight is not None:
            several = highlight if isinstance(highlight, list | tuple) else [highlight]
            points = [each if hasattr(each, "f") else self[each] for each in several]
        return plots.plot_front(self, ax, log, points, label, color)

    def plot_variables(
        self, ax: Any = None, *, along: Objective = 0, log: bool = False, rescale: bool = False
    ) -> Any:
        """Draw each variable against the objective `along`, on a log scale if `log`.

        `rescale` divides each by its largest size, for variables in different units.
        Of more than 100 variables, it draws the 100 that change most. Returns the axes.
        """
        from jaxpareto._result import plots

        return plots.plot_variables(self, ax, along, log, rescale)

    def to_dataframe(self) -> Any:
        """A pandas table: objectives, weights, variables, residual and status, a row a point."""
        return tables.dataframe(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to exactly `path`, as an .npz file that `jaxpareto.load` reads.

        A pipe or a device is refused with an `OSError`.
        """
        saving.save(self, path)


def _renumbered(neighbours: Values, index: Values) -> Values:
    """Those of the rows at `index`. One that is left out is no neighbour."""
    if neighbours is None or is_traced((neighbours, index)):
        return None
    rows, numbers = np.arange(len(neighbours))[index], np.full(len(neighbours) + 1, -1, np.int32)
    numbers[rows] = np.arange(len(rows))
    return to_device(numbers[np.asarray(neighbours)[rows]])


def _checked_index(index: Any, length: int) -> Any:
    rows = np.asarray(index)
    if rows.size == 0 and not isinstance(index, tuple):
        rows = rows.astype(int)
    is_mask = rows.dtype == bool and rows.ndim == 1
    if isinstance(index, tuple) or rows.ndim > 1 or not (is_mask or rows.dtype.kind in "iu"):
        raise TypeError(
            f"Index a front with an integer, a slice, a mask or a list of rows, not {index!r:.60}. "
            "For one objective's values, write front.f[:, front.names.index(name)]."
        )
    if is_mask and len(rows) != length:
        raise IndexError(f"The mask has {len(rows)} entries, but the front has {length} points.")
    if not is_mask and np.any((rows < -length) | (rows >= length)):
        raise IndexError(f"Row {index!r:.60} is out of range for a front of {length} points.")
    return rows
