"""The result of a call."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpareto._numerics.arrays import is_traced
from jaxpareto._result import analysis, gap, limits, merging, metrics, near, saving, tables
from jaxpareto._result.explorer.explorer import Explorer
from jaxpareto._result.memory import Memory
from jaxpareto._result.mixtures import mesh_of
from jaxpareto._result.naming import Objective
from jaxpareto._result.record import (
    Multipliers,
    Rows,
    Solved,
    Stats,
    as_pytree,
    map_rows,
    narrowed,
    on_host,
    to_device,
)

__all__ = ["Front", "FrontPoint", "Multipliers", "Stats"]
_OTHER_WRITERS = {".csv": "to_dataframe().to_csv(path)", ".html": "explore(path)"}


@as_pytree
@dataclass(frozen=True, eq=False, repr=False)
class FrontPoint(Solved):
    """One point of a front. It has the front's arrays, without their leading axis."""

    def __repr__(self) -> str:
        return tables.describe_point(self)

    @property
    def constraints(self) -> dict[str, Any]:
        return limits.constraints(self)

    @property
    def active(self) -> dict[str, float]:
        """The constraints and bounds that bind, with their multipliers."""
        return limits.active(self)

    def tradeoffs(self, objective: Objective) -> dict[str, float]:
        """d `objective` / d other along the front, for each other objective, with the rest held."""
        return limits.tradeoffs(self, objective)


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
        constraints: Their values by name, or under "eq" and "ineq" where they have none.
        metrics: What `measure` has found, by name.
        names: The objectives' names.
        stats: The call's `gradients`, `hessians`, `hessian_products` and `newton_steps`.
    """

    _memory: ClassVar[Memory] = Memory()

    @property
    def constraints(self) -> dict[str, Any]:
        return limits.constraints(self)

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
        taken = map_rows(take, self)
        if taken.status.ndim == 0:
            return narrowed(taken, FrontPoint)
        return remembering(taken, self._memory)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memory"}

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

    def near(self, levels: Mapping[Objective, float]) -> FrontPoint:
        """The design that comes nearest to being no worse than `levels`, between the points too.

        If they can all be met, it is the best balance of the other objectives, or with all named
        it beats them equally. If not, it misses them equally. Amounts are shares of the ranges.
        A front from an eager `trace` solves it exactly. Any other gives an `APPROXIMATE` mixture.
        """
        host, memory = on_host(self), self._memory
        wish = near.Wish.of(host, mesh := mesh_of(host), levels)
        mixtures = near.best_mixtures(mesh, wish)
        if memory.origin is None:
            found = near.interpolate(host, mesh, mixtures[0])
        else:
            found = memory.origin.nearest(host, mesh, wish, mixtures)
        measured = metrics.evaluate(found, memory.functions)
        return metrics.with_metrics(found, found.metrics | measured)[0]

    def gap(self) -> float:
        """The most by which the true front can beat the mixtures of neighbouring points.

        That is in all objectives at once, as a share of each one's range. It is a bound on a
        convex curve or a whole convex surface, and otherwise an estimate. Trained networks do not
        mix, so for them it is an estimate against the points themselves.
        """
        gap.check_objectives(len(self.names), "gap")
        mesh = mesh_of(self)
        is_trained = not self.converged.any() and len(set(mesh.branch)) == len(mesh.branch) > 1
        return gap.unmixed_gap(mesh) if is_trained else gap.gap(mesh)

    def merge(self, other: "Front") -> "Front":
        """The usable, nondominated points of two fronts of one problem, without repeats."""
        if not isinstance(other, Front):
            raise TypeError(f"merge takes a Front, such as front[[3]], not {type(other).__name__}.")
        merging.check_alike(on_host(self), on_host(other))
        own, theirs = self._memory, other._memory
        for memory, front in [(own, other), (theirs, self)]:
            if memory.origin and (found := memory.origin.difference(front, front._memory.origin)):
                raise merging.refuse(found)
        memory = Memory(own.origin or theirs.origin, {**theirs.functions, **own.functions})
        merged = merging.merge(self, other, memory.functions)
        return remembering(jax.tree.map(to_device, merged), memory)

    def measure(self, functions: metrics.Functions) -> "Front":
        """The same front, with `metrics[name]` holding `functions[name](x)` for each point."""
        metrics.check(functions)
        measured = metrics.with_metrics(self, self.metrics | metrics.evaluate(self, functions))
        known = {**self._memory.functions, **functions}
        return remembering(measured, replace(self._memory, functions=known))

    def nondominated(self) -> "Front":
        """The usable points that no other usable point dominates."""
        return self[analysis.nondominated(self)]

    def hypervolume(self, reference: Sequence[float] | Mapping[Objective, float]) -> float:
        """The volume that the usable points dominate, up to the `reference` point."""
        return analysis.hypervolume(self, reference)

    def plot(
        self,
        ax: Any = None,
        *,
        log: bool | Objective | Sequence[Objective] = False,
        highlight: FrontPoint | int | Sequence[FrontPoint | int] | None = None,
        label: str | None = None,
        color: Any = None,
        objectives: Sequence[Objective] | None = None,
        color_by: Any = None,
        parallel: bool = False,
    ) -> Any:
        """Draw the front, and return the matplotlib axes: an array of them past three objectives.

        Args:
            ax: Axes to draw on, such as those that another front's `plot` returned.
            log: True for log scales on every axis, or the objectives that should have one.
            highlight: A point to single out, its row, or a list of those.
            label: The front's name in the legend.
            color: Any matplotlib colour.
            objectives: Those to draw, in the order of the axes. By default, all.
            color_by: An objective; the name of a metric, variable or constraint; or a number for
                each point.
            parallel: Draw parallel coordinates, on one pair of axes.
        """
        from jaxpareto._result import plots

        several: Any = highlight if isinstance(highlight, list | tuple) else [highlight]
        points = [
            each if hasattr(each, "f") else self[each] for each in several if each is not None
        ]
        return plots.plot_front(self, ax, log, points, label, color, objectives, color_by, parallel)

    def plot_variables(
        self, ax: Any = None, *, along: Objective = 0, log: bool = False, rescale: bool = False
    ) -> Any:
        """Draw each variable against the objective `along`, on a log scale if `log`.

        `rescale` divides each by its largest size, for variables in different units.
        Of more than 100 variables, it draws the 100 that change most. Returns the axes.
        """
        from jaxpareto._result import plots

        return plots.plot_variables(self, ax, along, log, rescale)

    def explore(self, path: str | os.PathLike[str] | None = None) -> Explorer:
        """An interactive page to choose from. A notebook shows it, with no other package.

        With `path`, it is also written there, as one HTML file that works offline. With anywidget
        installed, the result's `selected` is a `Front` of the points within the page's brushes.
        """
        explorer = Explorer(self)
        if path is not None:
            explorer.save(path)
        return explorer

    def to_dataframe(self, constraints: bool = False) -> Any:
        """A pandas table: objectives, weights, variables, metrics and status, a row a point.

        `constraints=True` adds their values.
        """
        return tables.dataframe(self, constraints)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to exactly `path`, as an .npz file that `jaxpareto.load` reads.

        A pipe or a device is refused with an `OSError`.
        """
        saving.save(self, path)
        if call := _OTHER_WRITERS.get(suffix := Path(path).suffix.lower()):
            warnings.warn(
                f"save wrote {path} in NumPy's .npz format, for jaxpareto.load. For a real "
                f"{suffix} file, write front.{call}.",
                stacklevel=2,
            )


def remembering(front: Front, memory: Memory) -> Front:
    """For a front that was just made."""
    vars(front)["_memory"] = memory
    return front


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
