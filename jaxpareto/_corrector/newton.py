"""The one Newton loop: try a point, and either back off or take the next step from it.

Each turn evaluates the user's functions once, at one place in the program. Line searches,
safeguards and probes only choose where.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpareto._corrector import backward, errors, qp
from jaxpareto._corrector.allowance import excess
from jaxpareto._corrector.interface import (
    Conditions,
    Context,
    Iterate,
    Result,
    Safeguard,
    Solutions,
    Stop,
    Task,
    Warm,
)
from jaxpareto._corrector.judge import Findings, Verdict
from jaxpareto._corrector.line_search import Backtracking, Trial, beside, jump
from jaxpareto._kkt.interface import Arrival, KKTSolver, Linearisation, Product
from jaxpareto._kkt.model import NEAR_ZERO
from jaxpareto._numerics.arrays import Namespace, PyTree, Values
from jaxpareto._numerics.vectors import select
from jaxpareto._numerics.work import Work
from jaxpareto._scalarisation.subproblem import Point, Subproblem

_PLAIN_STEPS = 50  # Damped Newton that needs more steps than this is creeping, and needs help.


class Turn(NamedTuple):
    now: Iterate
    memories: tuple[PyTree, ...]  # One for each safeguard.
    is_probing: Array  # Whether the next evaluation only sizes the functions.
    is_over: Array


@dataclass(frozen=True)
class Newton:
    """Sequential quadratic programming, which with no constraints is damped Newton."""

    kkt: KKTSolver
    line_search: Backtracking = Backtracking()  # noqa: RUF009
    safeguards: tuple[Safeguard, ...] = ()

    @property
    def extra(self) -> int:
        return 0

    @property
    def lends_factor(self) -> bool:
        return self.kkt.lends_factor

    def guarded(self, safeguards: tuple[Safeguard, ...]) -> "Newton":
        return replace(self, safeguards=safeguards)

    def prepare(self, subproblem: Subproblem) -> Subproblem:
        return subproblem

    def init(self, subproblem: Subproblem, start: Values, xp: Namespace) -> Warm:
        x = start if subproblem.bounds is None else xp.clip(start, *subproblem.bounds)
        theta, no = subproblem.theta, xp.zeros((), bool)
        y, f, seen = (
            xp.zeros(n, x.dtype) for n in (subproblem.constraint_count, len(theta), len(x))
        )
        return Warm(theta, x, y, f, seen, no, self.kkt.init(subproblem, x, xp), no)

    def correct(self, subproblem: Subproblem, task: Task, stop: Stop) -> Result:
        subproblem = subproblem.at(task.theta)
        return conclude(subproblem, task, self.iterate(subproblem, task, stop))

    def changes(self, subproblem: Subproblem, before: Warm, now: Solutions) -> Array:
        limits = slice(subproblem.equalities, subproblem.constraint_count)
        changes = [(now.x == bound) != (before.x == bound) for bound in subproblem.bounds or ()]
        return jnp.concatenate([(now.y[limits] > 0) != (before.y[limits] > 0), *changes])

    def conditions(self, subproblem: Subproblem, x: Array, y: Array) -> Conditions:
        def evaluate(subproblem: Subproblem, x: Array, y: Array) -> tuple[Array, Array, Array]:
            point = subproblem.evaluate(x, y)
            return point.gradient, point.constraints, point.f

        return Conditions(subproblem, evaluate, x[:0])

    def iterate(self, subproblem: Subproblem, task: Task, stop: Stop) -> Iterate:
        context, first = self.start(subproblem, task, stop)

        def turn(state: Turn) -> Turn:
            return self.step(
                context, state, *self.kkt.evaluate(subproblem, *self.trial(context, state))
            )

        now = last = lax.while_loop(lambda state: ~state.is_over, turn, first).now
        for safeguard in self.safeguards:
            now = safeguard.finish(context, now)
        return now if now is last else now._replace(verdict=now.judged(stop.tol))

    def start(self, subproblem: Subproblem, task: Task, stop: Stop) -> tuple[Context, Turn]:
        steps = jnp.where(task.is_hard, stop.max_steps, jnp.minimum(stop.max_steps, _PLAIN_STEPS))
        context = Context(subproblem, self.kkt, task, replace(stop, max_steps=steps))
        memories, no = tuple(each.init(context) for each in self.safeguards), jnp.array(False)
        return context, Turn(self.begin(context), memories, no, no)

    def begin(self, context: Context) -> Iterate:
        """Aim from the last solved point at the guess."""
        subproblem, kkt, task, stop = context
        warm, n, no = task.warm, len(task.warm.x), jnp.array(False)
        # An empty slice of a concatenation makes XLA lose the program's callbacks and LAPACK calls.
        y = subproblem.project_multipliers(task.guess[n:]) if len(warm.y) else warm.y
        x = subproblem.slopes.start(subproblem.project(task.guess[:n]), warm.is_solved)
        if subproblem.passes_pole is not None:  # It leaves a start that no step could land on.
            near = beside(subproblem, x)
            x = jnp.where(~warm.is_solved & subproblem.passes_pole(near, x), near, x)
        ray = self.line_search.begin(jump(x, y, jnp.where(warm.is_solved, task.ceiling, jnp.inf)))
        point = Point(warm.x, warm.y, warm.f, ray.noise, task.theta, warm.y, jnp.zeros_like(x))

        def softening() -> Array:
            factor = subproblem.scalarisation.softening(warm.theta, task.theta)
            return jnp.where(warm.is_regular, factor, jnp.inf)

        at = warm.linearisation
        at = at._replace(eigenvector=kkt.recall(at.eigenvector, softening))
        findings = softness = wants = None
        if self.safeguards:
            findings, wants = Findings._make([no] * len(Findings._fields)), no
            softness = jnp.asarray(kkt.softness(x.dtype)[0], x.dtype)
        return Iterate(
            point, at, ray, errors.unknown(x), backward.no_sizes(x, y), findings,
            Verdict(jnp.int32(-1), no, no, no, no), point, jnp.int32(-1), no, softness, wants,
            wants, None if stop.forcing is None else no, task.work,
        )  # fmt: skip

    def trial(self, context: Context, turn: Turn) -> tuple[Array, Array]:
        """The x and y at which to evaluate next."""
        subproblem, last = context.subproblem, turn.now
        bends = [each.bend(own) for each, own in zip(self.safeguards, turn.memories, strict=True)]
        bend = next((each for each in bends if each is not None), None)
        x, y = self.line_search.along(subproblem, last.point, last.ray, bend)
        if subproblem.is_modelled:
            return x, y
        afield = backward.probe_point(subproblem, last.point.x, last.estimate.size, last.sizes)
        return select(turn.is_probing, (afield, jnp.zeros_like(y)), (x, y))

    def step(self, context: Context, turn: Turn, point: Point, product: Product) -> Turn:
        """Take in the `trial`, once it is evaluated."""
        subproblem, stop, last = context.subproblem, context.stop, turn.now
        model, may_probe = last.linearisation.model, not subproblem.is_modelled
        last = last._replace(work=last.work.plus(gradients=1))
        trial = self.line_search.test(subproblem, model, last.point, last.ray, point)

        # Each outcome overrules those before it.
        outcomes = [
            (trial.passed, lambda: self._accept(context, last, turn.memories, point, product))
        ]
        if (suffices := stop.suffices(subproblem, last, point)) is not None:
            outcomes.append((trial.passed & suffices, lambda: (_rough(last, point), turn.memories)))
        if may_probe:
            probed = last._replace(sizes=backward.with_probe(last.sizes, last.point, point))
            outcomes.append((turn.is_probing, lambda: (probed, turn.memories)))
        index = jnp.int32(0)
        for number, (holds, _) in enumerate(outcomes, 1):
            index = jnp.where(holds, number, index)
        branches = [lambda: self._reject(context, last, turn.memories, point, trial)]
        now, memories = lax.switch(index, branches + [branch for _, branch in outcomes])
        return _review(context, now, memories, may_probe)

    def _reject(
        self, context: Context, last: Iterate, memories: tuple[PyTree, ...], point: Point,
        trial: Trial,
    ) -> tuple[Iterate, tuple[PyTree, ...]]:  # fmt: skip
        model, changed = context.model(last), []
        ray = self.line_search.shorten(
            context.subproblem, model, last.point, last.ray, point, trial
        )
        for safeguard, memory in zip(self.safeguards, memories, strict=True):
            ray, memory = safeguard.rejected(context, last, ray, point, memory)
            changed.append(memory)
        # A move of no length fails only where the functions are not finite.
        is_finite = (last.ray.share + ray.share if self.safeguards else last.ray.share) != 0
        return last._replace(ray=ray).with_trend(is_finite=is_finite), tuple(changed)

    def _accept(
        self, context: Context, last: Iterate, memories: tuple[PyTree, ...], point: Point,
        product: Product,
    ) -> tuple[Iterate, tuple[PyTree, ...]]:  # fmt: skip
        """Judge `point`, and aim along its Newton step."""
        subproblem, (_, kkt, task, stop) = context.subproblem.holding(point), context
        is_first, history = last.steps < 0, last.estimate.history
        is_step = last.ray.is_step
        steps = last.steps + (is_first | is_step).astype(jnp.int32)
        travel = jnp.where(
            is_first | (history.travel > 0), history.travel, jnp.abs(point.x - last.point.x)
        )
        arrival = Arrival(
            task.warm.x, last.point, jnp.where(is_step, last.ray.share, 0), steps, is_first,
            ~task.warm.is_solved, task.must_examine, _seen(task.warm, travel), stop.tol,
            None if stop.forcing is None else stop.forcing > 0,
        )  # fmt: skip
        at, work = _examine(context._replace(subproblem=subproblem), last, point, product, arrival)
        model = kkt.bind(subproblem, at.model, point.x)
        before = last.estimate._replace(history=history._replace(travel=travel))
        is_whole_move = ~is_step | (last.ray.share == 1)
        estimate = errors.estimate(
            subproblem, kkt, point, at._replace(model=model), arrival, before, is_whole_move
        )
        now = last._replace(
            point=point,
            linearisation=at,
            ray=self.line_search.aim(subproblem, model, point, at.step, last.ray),
            estimate=estimate,
            sizes=backward.from_model(subproblem, model, estimate.size, last.sizes),
            predicted=select(is_first, point, last.predicted),
            steps=steps,
            was_shifted=last.was_shifted | (at.step.working.shift > 0),
            work=work.plus(newton_steps=is_step),
        ).with_trend(is_spent=steps >= stop.max_steps)
        return self._guard(context, last, now, memories) if self.safeguards else (now, memories)

    def _guard(
        self, context: Context, last: Iterate, now: Iterate, memories: tuple[PyTree, ...]
    ) -> tuple[Iterate, tuple[PyTree, ...]]:
        """Behind a flag, so that under a transformation one loop serves plain and hard tasks."""

        def small(now: Iterate) -> Iterate:  # `cond` would copy the matrices.
            return now._replace(linearisation=None)  # type: ignore[arg-type]

        def apply(now: Iterate = now) -> tuple[Iterate, tuple[PyTree, ...]]:
            now, changed = now._replace(insists=jnp.array(False)), []
            for safeguard, memory in zip(self.safeguards, memories, strict=True):
                now, memory = safeguard.accepted(context, last, now, memory)
                changed.append(memory)
            return small(now), tuple(changed)

        if all(safeguard.is_routine for safeguard in self.safeguards):
            guarded, changed = apply()
        else:
            guarded, changed = lax.cond(context.task.is_hard, apply, lambda: (small(now), memories))
        return guarded._replace(linearisation=now.linearisation), changed


def _seen(warm: Warm, travel: Array) -> Array:
    """A variable that went to zero is sized by its first step. A far start leaves little trace."""
    return jnp.maximum(warm.seen, NEAR_ZERO * travel)


def _rough(last: Iterate, point: Point) -> Iterate:
    work = last.work.plus(newton_steps=1)
    return last._replace(point=point, steps=last.steps + 1, is_rough=jnp.array(True), work=work)


def _examine(
    context: Context, last: Iterate, point: Point, product: Product, arrival: Arrival
) -> tuple[Linearisation, Work]:
    """The model at `point`, its Newton step, and its least curvature."""
    subproblem, kkt, _, stop = context
    before = last.linearisation

    def anew() -> tuple[Linearisation, Work]:
        update = kkt.linearise(subproblem, point, product, arrival, before, last.work)
        model = kkt.bind(subproblem, update.linearisation.model, point.x, product)
        softness = kkt.softness(point.x.dtype)[0] if last.softness is None else last.softness
        options = qp.Options(
            softness, arrival.share, update.keeps_factor, update.effort, last.is_damped,
            arrival.previous,
        )  # fmt: skip
        step = qp.newton_step(subproblem, kkt, model, point, before.step.working, options)
        update = update._replace(linearisation=update.linearisation._replace(step=step))
        at, work, *_ = kkt.least_eigenpair(point, model, arrival, update)
        return at._replace(step=at.step._replace(residual=None, products=None)), work

    if kkt.is_exact or stop.tol is None or subproblem.is_abrupt:
        return anew()
    # Where solves are dear, a short, sound step that met the tolerance needs no further one.
    has_arrived = excess(subproblem, point, last.allowance(stop.tol), stop.tol) <= 1
    has_arrived &= (arrival.share == 1) & before.is_examined & (before.step.working.shift == 0)
    stay = before._replace(step=before.step._replace(x=point.x, y=point.y), doubt=0 * before.doubt)
    return lax.cond(has_arrived, lambda: (stay, last.work), anew)


def _review(context: Context, now: Iterate, memories: tuple[PyTree, ...], may_probe: bool) -> Turn:
    """Complete the backward error, ask the judge, and choose what the next turn is for."""
    subproblem, tol, point = context.subproblem, context.stop.tol, now.point
    stationarity, feasibility = backward.backward_error(
        subproblem, point, now.estimate.gradient, now.linearisation.model, now.sizes
    )
    if subproblem.constraint_count:
        feasibility = jnp.maximum(feasibility, now.estimate.unmet)
        if tol is not None:  # The residual then says how well the constraints must hold.
            feasibility = jnp.where(now.estimate.errors.residual <= tol, 0, feasibility)
        stationarity = jnp.maximum(stationarity, feasibility)
    imbalance = context.stop.imbalance(subproblem, now.linearisation.model, now.estimate)
    error = stationarity if imbalance is None else jnp.maximum(stationarity, imbalance)
    now = now.with_errors(backward=error)
    verdict, is_probing = now.judged(tol), jnp.array(False)
    is_over = verdict.is_over
    if now.insists is not None:
        is_over &= ~(now.insists & now.estimate.trend.is_finite)
    if may_probe:
        is_probing = verdict.has_arrived & backward.wants_probe(
            subproblem, point, now.sizes, stationarity
        )
        is_over &= ~is_probing
    if now.is_rough is not None:
        is_over |= now.is_rough
    return Turn(now._replace(verdict=verdict), memories, is_probing, is_over)


def conclude(subproblem: Subproblem, task: Task, last: Iterate) -> Result:
    point, step = last.point, last.linearisation.step
    error = errors.relative_error(last.estimate.errors)
    row = Solutions.of(subproblem, point, error, last.verdict.status, subproblem.residual(point))
    lost = jnp.where(last.estimate.trend.is_finite, 0, jnp.nan).astype(point.x.dtype)
    row = row._replace(f=row.f + lost, residual=row.residual + lost)

    # The Newton step not yet taken improves it. Where the Hessian is singular, it has no meaning.
    is_regular = step.working.shift == 0
    x, y = select(is_regular, (step.x, step.y), (point.x, point.y))
    if subproblem.bounds is not None:  # A function may be undefined on a bound not yet touched.
        x = jnp.where((x == subproblem.bounds[0]) | (x == subproblem.bounds[1]), point.x, x)
    seen = jnp.maximum(_seen(task.warm, last.estimate.history.travel), jnp.abs(x))
    warm = Warm(task.theta, x, y, point.f, seen, jnp.array(True), last.linearisation, is_regular)
    return Result(row, last, warm)
