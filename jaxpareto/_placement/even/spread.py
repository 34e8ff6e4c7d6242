"""From a start to an evenly spread front: find seeds, follow them, place points, and search."""

from collections.abc import Callable
from typing import NamedTuple

import moocore
import numpy as np

from jaxpareto._placement.earlier import Earlier
from jaxpareto._placement.even import starts
from jaxpareto._placement.even.challenge import Challenge
from jaxpareto._placement.even.chart import Axes, Chart
from jaxpareto._placement.even.cover import ends_first
from jaxpareto._placement.even.curve import Curve
from jaxpareto._placement.even.ends import has_logarithms
from jaxpareto._placement.even.feasible import inside_constraints, without_violations
from jaxpareto._placement.even.placer import EmptyWindowError, Placed, Placer
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._placement.even.surface import REPEAT, Surface
from jaxpareto._result.analysis import scaled
from jaxpareto._result.status import Status
from jaxpareto._search.news import beats
from jaxpareto._search.niches import ranges_of
from jaxpareto._search.sampler import Samples

_ROUNDS = 16  # Of a search, at the usual effort. It ends one whose branches never run out.
SKETCH = 40  # Points that show a front's shape, before those that are wanted are placed.
_FIRST_LEADS, _LAST_LEADS = 8, 200  # Solved before any piece is known, and before any is returned.
_APART = 1e-2  # Minimisers that differ by this share of x's size are different ones.


class Request(NamedTuple):
    points: int
    axes: Axes
    earlier: Earlier | None = None
    descend: starts.Descent | None = None
    effort: float = 1.0  # Of the search, as a multiple of the usual.
    has_tolerance: bool = False
    # Has the last word on where the points lie, once the front is known.
    refine: Callable[[Solve, Placer, Placed], Placed] = lambda solve, front, placed: placed


class Spread(NamedTuple):
    placed: Placed
    is_drowned: bool = False  # Whether the objectives' rounding error hides a front that exists.
    samples: int = 0  # Among the points: those that are better than any that could be solved.
    is_unfinished: bool = False  # Whether the search was still finding better points.


@np.errstate(all="ignore")  # Failed solves hold NaN.
def spread(solve: Solve, request: Request, challenge: Challenge | None) -> Spread:
    count, axes = request.points, request.axes
    sketch = SKETCH if axes.has_limits else count
    leads = samples = Samples.none(len(solve.start), len(axes.logs))
    if challenge:
        leads = challenge.look_ahead(evolves=request.earlier is None)
        leads = leads.take(axes.shows(leads.f))
    front, tries = _follow_from_start(solve, request, challenge, leads)
    placed = front.place(sketch) if len(front.known) else _without_a_front(tries, count)

    is_unfinished = False
    # If nothing is finite at the start, only bounds can say where else to look.
    if challenge and (challenge.scout.box.is_given or np.any(tries.status != Status.NOT_FINITE)):
        placed, is_unfinished = _search(challenge, front, placed, sketch, request.effort)
        samples = challenge.unsolved(front)
        # If every solve falls for ever, so could each sample.
        has_front = len(front.known) > 0 or np.any(tries.status != Status.UNBOUNDED)
        samples = samples.take(axes.contains(samples.f) & has_front)
    if axes.has_limits and len(front.known):
        placed = within_limits(front, count, samples)
    placed = request.refine(solve, front, placed)
    count = max(count, len(placed.points))

    if not request.has_tolerance:  # One bounds the violation itself, and a margin would spoil that.
        points = inside_constraints(solve, placed.points, front.chart)
        if challenge and leads.size:  # Feasible samples show that there is room inside.
            points = without_violations(points, challenge.scout.sampler.usual, front.chart.eps)
        placed = placed._replace(points=points)
    is_drowned = len(placed.points) == 1 < count and _is_drowned(placed.points, tries, front.chart)
    # Samples would show a hole, unless the limits leave too narrow a range for them.
    if samples.size or (challenge and challenge.scout.has_evolved and not axes.has_limits):
        placed = _with_samples(_without_failures(placed, samples), samples, front.chart, count)
    inexact = int(np.sum(~placed.points.is_usable)) if samples.size else 0
    return Spread(placed, is_drowned, inexact, is_unfinished)


def _follow_from_start(
    solve: Solve, request: Request, challenge: Challenge | None, leads: Samples
) -> tuple[Placer, Points]:
    """The front that the first seeds lead to, and the solves that were tried for them."""
    axes, is_needed = request.axes, not leads.size
    placer = Curve if len(axes.logs) == 2 else Surface
    if request.earlier is not None:
        seeds, runs, chart = starts.solve_again(solve, request.earlier, axes, request.points)
        if len(seeds):
            front: Placer = placer(solve, chart, leads.f)
            front.add(seeds, runs)
            return front, seeds

    ranges = ranges_of(leads.f) if leads.size else np.zeros(len(axes.logs))
    tries, scale = starts.centre(
        solve, ranges if ranges.all() else None, request.descend, is_needed
    )
    front = placer(solve, Chart.rough(axes, scale, solve.dtype).around(leads.f), leads.f)
    seeds = tries.usable
    if challenge:
        seeds = seeds.then(challenge.make_exact(leads, front, _FIRST_LEADS))
    front.add(seeds)
    if not front.is_convex:
        tries = starts.each_alone(solve, front.chart, is_needed).then(tries)
        inner = tries.usable.take(slice(-1, None))
        ends = [tries.take([row]) for row in np.flatnonzero(tries.is_usable)]
        ends = [end for end in ends if has_logarithms(end, inner, front.chart, solve.dtype)]
        front.add(solve.none.then(*ends))
    if not len(front.known) and axes.logs.any() and tries.is_usable.any():
        front.add(starts.between(solve, tries.usable, front.chart))
    return front, tries


def _without_a_front(tries: Points, count: int) -> Placed:
    """The failures, which tell why. Or one point at zero, which no log axis shows."""
    return Placed.apart(tries.usable.take(slice(1)) or tries.take(slice(count)))


def _search(
    challenge: Challenge, front: Placer, placed: Placed, count: int, effort: float
) -> tuple[Placed, bool]:
    """Follow what the search finds, until it has no news. Also says if it ended before that."""
    scout, rounds = challenge.scout, int(_ROUNDS * effort)
    for number in range(rounds):
        news = challenge.round(front)
        is_last = number == rounds - 1 or challenge.is_tired
        if is_last or not (len(news) or (scout.is_gaining and scout.can_evolve)):
            # No sample is returned without a try.
            found = challenge.make_exact(challenge.unsolved(front), front, _LAST_LEADS, True)
            news = news.then(found.take(front.is_news(found.f, REPEAT)))
            is_last |= not len(news)
        if len(news):
            front.add(news)
            placed = front.place(count)
        if is_last:
            break
    # On a problem that looks convex, news only fills in for failed solves.
    return placed, scout.has_bulge and (len(news) > 0 or scout.is_gaining)


def within_limits(front: Placer, count: int, samples: Samples) -> Placed:
    try:
        front.narrow()
    except EmptyWindowError:
        if not samples.size:
            raise
        return Placed.apart(front.known.take(slice(0)))
    placed = front.place(count)
    is_inside = front.chart.axes.contains(placed.points.f)
    return placed.take(np.flatnonzero(is_inside | ~placed.points.is_usable))


def _is_drowned(point: Points, tries: Points, chart: Chart) -> bool:
    minima = tries.usable.then(point)
    is_apart = np.any(np.ptp(minima.x, axis=0) > _APART * np.abs(minima.x).max())
    sizes = np.sum(minima.weights * np.abs(minima.f), axis=1)
    return bool(is_apart and np.any(chart.eps**0.5 * sizes > minima.swing))


def _without_failures(placed: Placed, samples: Samples) -> Placed:
    """Unless they are all that there is to show."""
    if not (samples.size or placed.points.is_usable.any()):
        return placed
    placed = placed.take(np.flatnonzero(placed.points.is_usable))
    return placed._replace(losses=[loss for loss in placed.losses if loss.is_outer])


def _with_samples(placed: Placed, samples: Samples, chart: Chart, count: int) -> Placed:
    """Samples that no solve could match take the place of the points that they dominate."""
    if not samples.size:
        return placed
    is_beaten = beats(chart(placed.points.f), chart(samples.f)).any(axis=0)
    placed = placed.take(np.flatnonzero(~is_beaten))
    placed = placed.then(placed.points.unsolved(samples.x, samples.f))
    rows = ends_first(chart(placed.points.f), count)
    return placed.take(rows[np.argsort(placed.points.f[rows, 0], kind="stable")])


def best_of(found: Points, count: int, axes: Axes) -> Placed:
    """For a run that was stopped: at most `count` distinct nondominated points, well spread."""
    if not len(found):
        return Placed.apart(found)
    found = found.take(moocore.is_nondominated(found.f))
    z = scaled(axes.lengths(found.f))
    rows = ends_first(z, count, REPEAT)
    return Placed.apart(found.take(rows[np.argsort(z[rows, 0], kind="stable")]))
