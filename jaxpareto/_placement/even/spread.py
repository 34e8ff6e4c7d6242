"""From a start to an evenly spread front: find seeds, follow them, place points, and search."""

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
from jaxpareto._placement.even.placer import Placed, Placer
from jaxpareto._placement.even.points import Points, Solve
from jaxpareto._placement.even.surface import REPEAT, Surface
from jaxpareto._result.analysis import scaled
from jaxpareto._result.status import Status
from jaxpareto._search.news import beats
from jaxpareto._search.niches import ranges_of
from jaxpareto._search.sampler import Samples

_ROUNDS = 16  # Of a search, at the usual effort. It ends one whose branches never run out.
_SKETCH = 40  # Points over a whole front, of which only a part is wanted.
_FIRST_LEADS, _LAST_LEADS = 8, 200  # Solved before any piece is known, and before any is returned.
_APART = 1e-2  # Minimisers that differ by this share of x's size are different ones.


class Request(NamedTuple):
    points: int
    axes: Axes
    earlier: Earlier | None = None
    descend: starts.Descent | None = None
    effort: float = 1.0  # Of the search, as a multiple of the usual.
    has_tolerance: bool = False


class Spread(NamedTuple):
    placed: Placed
    is_drowned: bool = False  # Whether the objectives' rounding error hides a front that exists.
    samples: int = 0  # Among the points: those that are better than any that could be solved.
    is_unfinished: bool = False  # Whether the search was still finding better points.


@np.errstate(all="ignore")  # Failed solves hold NaN.
def spread(solve: Solve, request: Request, challenge: Challenge | None) -> Spread:
    count, axes = request.points, request.axes
    sketch = _SKETCH if axes.has_limits else count
    leads = challenge.look_ahead(evolves=request.earlier is None) if challenge else None
    front, tries = _follow_from_start(solve, request, challenge, leads)
    placed = front.place(sketch) if len(front.known) else Placed.apart(tries.take(slice(count)))

    is_unfinished, samples = False, None
    # If nothing is finite at the start, only bounds can say where else to look.
    if challenge and (challenge.scout.box.is_given or np.any(tries.status != Status.NOT_FINITE)):
        placed, is_unfinished = _search(challenge, front, placed, sketch, request.effort)
        samples = challenge.unsolved(front)
        samples = samples.take(axes.contains(samples.f))
    if axes.has_limits and len(front.known):
        front.narrow()
        placed = front.place(count)
        placed = placed.take(
            np.flatnonzero(axes.contains(placed.points.f) | ~placed.points.is_usable)
        )

    points = placed.points
    if not request.has_tolerance:  # One bounds the violation itself, and a margin would spoil that.
        points = inside_constraints(solve, points, front.chart)
        if challenge and leads is not None:  # Feasible samples show that there is room inside.
            points = without_violations(points, challenge.scout.sampler.usual, front.chart.eps)
    placed = placed._replace(points=points)
    is_drowned = len(points) == 1 < count and _is_drowned(points, tries.usable, front.chart.eps)
    if challenge is None or samples is None or not (samples.size or challenge.scout.has_evolved):
        return Spread(placed, is_drowned, 0, is_unfinished)
    placed = _with_samples(placed, samples, front.chart, count)
    inexact = int(np.sum(~placed.points.is_usable)) if samples.size else 0
    return Spread(placed, is_drowned, inexact, is_unfinished)


def _follow_from_start(
    solve: Solve, request: Request, challenge: Challenge | None, leads: Samples | None
) -> tuple[Placer, Points]:
    """The front that the first seeds lead to, and the solves that were tried for them."""
    axes, is_needed = request.axes, leads is None
    leads = None if leads is None else leads.take(axes.shows(leads.f))
    witnesses = np.zeros((0, len(axes.logs))) if leads is None else leads.f
    placer = Curve if len(axes.logs) == 2 else Surface
    if request.earlier is not None:
        seeds, runs, chart = starts.solve_again(solve, request.earlier, axes, request.points)
        if len(seeds):
            front: Placer = placer(solve, chart, witnesses)
            front.add(seeds, runs)
            return front, seeds

    ranges = (
        None
        if leads is None or not leads.size or not (ranges := ranges_of(leads.f)).all()
        else ranges
    )
    tries, scale = starts.centre(solve, ranges, request.descend, is_needed)
    chart = Chart.rough(axes, scale if ranges is None else ranges, solve.dtype)
    seeds = tries.usable
    if challenge and leads is not None:
        front = placer(solve, chart := chart.around(leads.f), witnesses)
        seeds = seeds.then(challenge.make_exact(leads, front, _FIRST_LEADS))
    front = placer(solve, chart, witnesses)
    front.add(seeds.take(axes.shows(seeds.f)))
    if not front.is_convex:
        tries = starts.each_alone(solve, front.chart, is_needed).then(tries)
        seeds, inner = tries.usable, tries.usable.take(slice(-1, None))
        rows = [
            row
            for row in range(len(seeds))
            if has_logarithms(seeds.take([row]), inner, chart, solve.dtype)
        ]
        front.add(seeds.take(rows))
    return front, tries


def _search(
    challenge: Challenge, front: Placer, placed: Placed, count: int, effort: float
) -> tuple[Placed, bool]:
    """Follow what the search finds, until it has no news. Also says if it ended before that."""
    scout = challenge.scout
    for _ in range(int(_ROUNDS * effort)):
        news = challenge.round(front)
        if not len(news) and scout.is_gaining and scout.can_evolve:
            continue
        if not len(news):  # No sample is returned without a try.
            found = challenge.make_exact(
                challenge.unsolved(front), front, _LAST_LEADS, is_needed=True
            )
            if not len(news := found.take(front.is_news(found.f, REPEAT))):
                return placed, scout.is_gaining and scout.has_bulge
        front.add(news)
        placed = front.place(count)
        if challenge.is_tired:
            break
    return placed, challenge.is_improving


def _is_drowned(point: Points, minima: Points, eps: float) -> bool:
    is_apart = np.ptp(minima.x, axis=0) > _APART * np.abs(minima.x).max() if len(minima) else False
    return bool(np.any(is_apart) and np.all(eps**0.5 * np.abs(point.f) > point.swing))


def _with_samples(placed: Placed, samples: Samples, chart: Chart, count: int) -> Placed:
    """Samples that no solve could match take the place of the points that they dominate.

    Where samples find nothing either, a failed solve has left no hole, and is left out.
    """
    points = placed.points
    if not (samples.size or points.is_usable.any()):
        return placed
    is_beaten = beats(chart(points.f), chart(samples.f)).any(axis=0)
    placed = placed.take(np.flatnonzero(points.is_usable & ~is_beaten))
    placed = placed._replace(losses=[loss for loss in placed.losses if loss.is_outer])
    if not samples.size:
        return placed
    both = placed.points.then(points.unsolved(samples.x, samples.f))
    rows = ends_first(chart(both.f), count)
    placed = placed._replace(points=both, piece=np.append(placed.piece, np.full(samples.size, -1)))
    return placed.take(rows[np.argsort(both.f[rows, 0], kind="stable")])


def best_of(found: Points, count: int, axes: Axes) -> Placed:
    """For a run that was stopped: at most `count` distinct nondominated points, well spread."""
    if not len(found):
        return Placed.apart(found)
    found = found.take(moocore.is_nondominated(found.f))
    z = scaled(axes.lengths(found.f))
    rows = ends_first(z, count, REPEAT)
    return Placed.apart(found.take(rows[np.argsort(z[rows, 0], kind="stable")]))
