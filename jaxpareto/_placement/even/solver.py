"""Solve aims on the devices: by chord steps where those serve, by Newton's, or by the rescue."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxpareto._continuation.aims import layouts, solve_aims
from jaxpareto._continuation.job import Job
from jaxpareto._continuation.lending import LENDERS, finish_aims, lender_columns
from jaxpareto._continuation.progress import batch_size
from jaxpareto._corrector.interface import Safeguard
from jaxpareto._corrector.safeguards import RESCUE, FlatMinimum
from jaxpareto._numerics.table import width_of
from jaxpareto._numerics.work import Work
from jaxpareto._placement.even.points import Aims, Points
from jaxpareto._result.status import Status
from jaxpareto._runtime.executor import Executor

_MOST_AIMS, _MOST_NUMBERS = 64, 2**16  # In one run. It copies them all, however few are in use.
_CHORD_BATCH = 32  # A batch takes as many steps as its slowest row.
_MOST_LENDERS = 256  # The latest are kept. They lie where the work is going on.
_FEW = 3  # So few aims are solved sooner than a batch is.
_LEND_EVERY = 2  # Of the aims that chord steps leave, one in so many gets a Hessian at its guess.
_ASTRAY = 2.0  # An aim whose point is out of line by this, over its sharpness, has missed.
_ROUNDING = 64  # In ulps of a constraint's usual size, which may be less than that of its terms.
_LONGEST_BUDGET = 2**24  # It travels as a float.
_BLURRED_WEIGHTS = 1e-3  # Sharpness is capped where rounding changes the weights by this share.
_SPARE_OPERATIONS = 10**10  # Some seconds' work, after which nothing optional is begun.
_GRADIENT, _PRODUCT = 3, 5  # In evaluations of the functions. The product is with the Hessian.
STEP_OVERHEAD = 10**5  # Of a Newton step, in operations.


class Solver:
    """`tell` is given each batch of points. `effort` multiplies the work that is optional."""

    def __init__(
        self, job: Job, executor: Executor, tell: Callable[[Points], None], effort: float
    ) -> None:
        self._job, self._executor, self._tell, self._effort = job, executor, tell, effort
        self.dtype, self.work = job.problem.start.dtype, job.constant_work
        self.start, self.bounds = jax.tree.map(np.asarray, (job.problem.start, job.problem.bounds))
        wanted = layouts(job)[1]
        self.none, self._seen = Points.of(wanted, 0), np.zeros_like(self.start)
        lent = width_of(columns) if (columns := lender_columns(job)) else 0
        self._lenders, self._lent = self.none, np.zeros((0, lent))
        self._slack = np.zeros(job.problem.inequalities)
        self.lends, self._has_rescued = lent > 0, False
        self._room = int(np.clip(_MOST_NUMBERS // (width_of(wanted) + lent), 1, _MOST_AIMS))

        flat = (FlatMinimum(),) if _may_have_flat_ends(job) else ()
        self._plain = "correct_with_probes" if flat else "correct", self._program(flat)
        executor.prepare_rows(*self._plain, self._seen, self._room, self._row_width(job))
        self._chord = "finish", partial(finish_aims, layouts(job)), None

    def _program(self, safeguards: tuple[Safeguard, ...]) -> Callable[..., object]:
        return partial(solve_aims, safeguards)

    def _row_width(self, job: Job) -> int:
        return width_of(layouts(job)[0])

    def prepare_to_finish(self) -> None:
        """Start compiling the chord steps. This must come before `finish`."""
        if self.lends:
            self._batch = batch_size(self._job.family, _CHORD_BATCH, _CHORD_BATCH)
            width = width_of(layouts(self._job)[0]) + LENDERS * (1 + self._lent.shape[1])
            self._executor.prepare_rows(*self._chord, self._batch, width)

    def has_seen(self, x: np.ndarray) -> None:
        """Points of the front, which show how large each variable is."""
        self._seen = np.maximum(self._seen, np.abs(x).max(axis=0, initial=0)).astype(self.dtype)

    @property
    def is_tired(self) -> bool:
        return self._operations > self._effort * _SPARE_OPERATIONS

    @property
    def affordable_steps(self) -> float:
        """How many Newton steps like those so far the spare work would pay for."""
        return self._effort * _SPARE_OPERATIONS * (self.work.newton_steps + 1.0) / self._operations

    @property
    def _operations(self) -> float:
        """So far, roughly. A clock would make the result depend on the machine."""
        work = Work._make(map(float, self.work))
        columns, step = self._job.settings.corrector.kkt.cost(len(self._seen))
        evaluations = _GRADIENT * work.gradients + _PRODUCT * work.hessian_products
        evaluations += columns * work.hessians
        steps = (work.newton_steps + 1) * (STEP_OVERHEAD + step)
        return evaluations * self._job.problem.program.cost + steps

    def allow_rounding(self, sizes: np.ndarray) -> None:
        """Let inequalities of these usual sizes be passed by their rounding error.

        One that is active with no slope would otherwise turn that error into long steps.
        """
        self._slack = _ROUNDING * np.finfo(self.dtype).eps * sizes

    def __call__(self, aims: Aims) -> Points:
        if not len(aims):
            return self.none
        aims = self._for_device(aims)
        table = self._correct(self._plain, aims)
        resists = (self._points(table).status != Status.CONVERGED) & (aims.budget > 0)
        # Once the rescue is compiled, it costs little to try it on all.
        self._has_rescued |= bool(np.any(resists & aims.is_needed))
        if self._has_rescued and resists.any():
            rescue = "rescue", self._program(RESCUE)
            table[resists] = self._correct(rescue, aims.take(resists))
        found = self._points(table)
        self.has_seen(found.x[found.is_usable & aims.is_solved & (aims.sharpness > 0)])
        if self.lends:
            lent = table[:, -self._lent.shape[1] :]
            rows = (lent[:, 0] > 0) & (aims.sharpness > 0) & np.isfinite(lent).all(axis=1)
            self._lenders = self._lenders.then(found.take(rows)).take(slice(-_MOST_LENDERS, None))
            self._lent = np.vstack([self._lent, lent[rows]])[-_MOST_LENDERS:]
        return found

    def finish(self, aims: Aims) -> Points:
        if not self.lends or len(aims) <= _FEW:
            return self(aims)
        found, aims = self._borrow(aims)
        if len(rows := np.flatnonzero(~found.is_usable)) > _FEW:
            self(aims.take(rows[::_LEND_EVERY]).replace(budget=0))
            again, improved = self._borrow(aims.take(rows))
            found, aims = found.put(rows, again), aims.put(rows, improved)
        return found.put(rows := ~found.is_usable, self(aims.take(rows)))

    def _borrow(self, aims: Aims) -> tuple[Points, Aims]:
        """By chord steps from the nearest lenders. Also the aims, with any better guesses."""
        known = self._lenders.x
        if len(known) < LENDERS:
            return self.none.unsolved(aims.x), aims
        from scipy.spatial import KDTree  # Slow to import.

        spans = np.ptp(known, axis=0) + np.sqrt(np.finfo(self.dtype).eps) * np.abs(known).max(0)
        spans = np.where(spans > 0, spans, np.inf)
        distances, nearest = KDTree(known / spans).query(np.nan_to_num(aims.x / spans), LENDERS)
        shares = distances[:, ::-1] + np.finfo(float).tiny
        head = np.hstack([self._for_device(aims).array, shares / shares.sum(axis=1, keepdims=True)])
        batches, guesses = [], []
        for start in range(0, len(aims), step := self._batch * self._executor.lanes):
            rows = slice(start, start + step)
            lent = self._lent[nearest[rows]].reshape(len(head[rows]), -1)
            found = self._points(self._run(self._chord, np.hstack([head[rows], lent]), self._batch))
            aim, lender = aims.take(rows), self._lenders.take(nearest[rows, 0])
            # Only Newton's method can show that the front does not reach a target.
            is_near = np.ptp((found.f - aim.target) / aim.scale, axis=1) * aim.sharpness < _ASTRAY
            is_done = is_near & (found.status == Status.CONVERGED)
            marks = {"is_usable": is_done, "is_sole": is_done}
            batches.append(found.replace(**marks, swing=lender.swing, blur=lender.blur))
            is_better = is_near & np.isfinite(found.array).all(axis=1)
            guesses.append(aim.unless(is_better, aim.replace(x=found.x, y=found.y)))
            self._tell(batches[-1].usable)
        return Points.then(*batches), Aims.then(*guesses)

    def _for_device(self, aims: Aims) -> Aims:
        eps, k = np.finfo(self.dtype).eps, self._job.problem.constraint_count
        sharpest = _BLURRED_WEIGHTS / (eps * np.max(1 + np.abs(aims.target) / aims.scale, axis=1))
        y = aims.y.copy()
        y[:, :k] *= np.sum(aims.weights / aims.scale, axis=1, keepdims=True)
        budget = np.minimum(aims.budget, min(int(self._job.settings.max_steps), _LONGEST_BUDGET))
        margins = np.where(aims.margins > 0, aims.margins, -self._slack)
        sharpness = np.minimum(aims.sharpness, sharpest)
        return aims.replace(sharpness=sharpness, y=y, budget=budget, margins=margins)

    def _correct(self, program: tuple[str, Callable[..., object]], aims: Aims) -> np.ndarray:
        """In stages, so that the call can be stopped."""
        tables, rows = [], aims.array
        while len(rows):
            count = self._executor.rows_in_stage(program[0], self._room)
            tables.append(self._run((*program, self._seen), rows[:count], self._room))
            self._tell(self._points(tables[-1]))
            rows = rows[count:]
        return np.vstack(tables)

    def _run(
        self, program: tuple[str, Callable[..., object], object], rows: np.ndarray, room: int
    ) -> np.ndarray:
        table, work = self._executor.run_rows(*program, room, rows)
        self.work = self.work.add(work)
        return table

    def _points(self, table: np.ndarray) -> Points:
        return Points(table[:, : width_of(self.none.columns)].copy(), self.none.columns)


def _may_have_flat_ends(job: Job) -> bool:
    """The plain path itself can tell a flat minimum of a quadratic programme."""
    problem, degrees = job.problem, job.problem.degrees
    is_curved = max(degrees.objectives) > 2 or degrees.constraints > 1
    return is_curved and problem.bounds is not None and bool(np.isfinite(problem.bounds).all())
