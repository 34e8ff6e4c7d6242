"""Challenge a front with samples and other starts, and solve those that look better."""

from typing import Any

import numpy as np

from jaxpareto._placement.even.cover import thin
from jaxpareto._placement.even.ends import Ends
from jaxpareto._placement.even.found import Found
from jaxpareto._placement.even.pool import LEAST_SHARPNESS, Pool
from jaxpareto._placement.even.solver import LEAD_SHARPNESS, TRIAL_STEPS, Solver, normalised
from jaxpareto._result.status import Status
from jaxpareto._search.news import CURVE_SPACING, MARGIN, beats, gains, is_news
from jaxpareto._search.sampler import Samples
from jaxpareto._search.scout import Scout

_LEADS = 24  # Solved in a round, spread over all that are news.
_OFF_THE_BOUNDS = 1e-5  # Of the box. A slope may be infinite on a bound, so no solve starts there.
_SHARPER = 100  # The factor for a second try at a lead that slid away.
_ADOPTED = 200  # Solved points that the samples are bred from.
_RIVALS, _RESTARTS = 24, 3  # In a round: aimed at the front, and for each objective alone.
_RIVALS_SHARE = 0.1  # Of the search's budget, that a round's rivals may take.
_BORROWED = 0.5  # The chance that a rival's new values come from another point, not at random.
_CHANGED = 0.4  # The chance that a variable changes. Most stay, as branches differ in few.
_DOUBT = 0.05  # Added to the weights, as another branch has another slope.
_CLEARLY = 5 * MARGIN  # A sample that cannot be solved must gain this much to be reported.
_TIE = 0.45  # As a power of the precision, in ranges. A smaller lead in an objective is none.
_FAR_BEHIND = 0.05  # In ranges. Nearer than this, a smooth front's own end has as small a lead.


class Contest:
    """`given` holds the user's own starts, and `extra` counts those to draw."""

    def __init__(self, solver: Solver, scout: Scout, given: np.ndarray, extra: int) -> None:
        self._solver, self.scout, self._given, self._extra = solver, scout, given, extra
        self._rng, self._had_news = np.random.default_rng(0), False
        self.sends_rivals, self.is_improving = True, False
        self._floor = np.full(len(solver.scale), -np.inf)  # Where an endless front is cut.
        scout.is_rugged |= extra > 0

    def round(self, pool: Pool, ends: Ends) -> np.ndarray:
        """Add the solved points that are news to the pool, and return their rows."""
        is_endless = ends.is_open & np.isin(ends.status, [Status.UNBOUNDED, Status.CONVERGED])
        self._floor = np.where(is_endless, ends.points.f.diagonal(), -np.inf)
        scout, rows, points = self.scout, pool.nondominated(), pool.points
        if not scout.box.is_given:
            is_seen = points.usable & np.all(points.f >= self._floor, axis=1)
            scout.box = scout.box_around(points.x[is_seen])
        if not scout.has_looked:
            scout.look()
        if scout.can_evolve:
            adopted = pool.points.take(rows[:: len(rows) // _ADOPTED + 1])
            scout.adopt(adopted.x, adopted.f)
            scout.evolve(self._had_news, lambda f: self._is_news(pool, f, MARGIN))
        found = self._follow(pool, self.unmatched(pool, MARGIN)) + self._other_starts(pool)
        if scout.is_rugged and self.sends_rivals and not self._solver.is_tired:
            found += self._rivals(pool)
        self.is_improving = False
        if not found:
            return rows[:0]
        news = found[0].then(*found[1:])
        news = news.take(news.usable)
        news = news.take(self._is_news(pool, news.f, MARGIN))
        # On a problem that looks convex, news that beats nothing only fills in for failed solves.
        is_better = beats(pool.scaled(rows), pool.scale_down(news.f)).any()
        self.is_improving = bool(is_better or (scout.has_bulge and len(news)))
        self._had_news |= len(news) > 0
        scout.is_rugged |= self._had_news
        return pool.add(news)

    def leads(self) -> Samples | None:
        """As starts, if they have evolved over all that the bounds allow."""
        scout, leads = self.scout, self.scout.leads
        if not (scout.has_evolved and scout.box.is_given and leads.size):
            return None
        return leads._replace(x=scout.box.clip(leads.x, _OFF_THE_BOUNDS))

    def unmatched(self, pool: Pool, margin: float = _CLEARLY) -> Samples:
        """The samples that are better than the solved points, or far from them."""
        leads = self.scout.leads
        return leads.take(self._is_news(pool, leads.f, margin))

    def unsolved(self, contested: Pool, part: Pool) -> Samples:
        """The unmatched samples within a `part` of the `contested` front.

        A part is finer, so a sample may be far from its points though no solve was tried for it.
        """
        samples = self.unmatched(part)
        samples = samples.take(part.axes.contains(samples.f))
        front, scaled = part.scaled(part.nondominated()), part.scale_down(samples.f)
        is_better = beats(front, scaled, _CLEARLY).any(axis=1)
        return samples.take(is_better | self._is_news(contested, samples.f, _CLEARLY))

    def _is_news(self, pool: Pool, f: np.ndarray, margin: float) -> np.ndarray:
        if not len(f) or not len(pool.nondominated()):
            return np.ones(len(f), bool)
        front, scaled = pool.scaled(pool.nondominated()), pool.scale_down(f)
        is_wanted = pool.axes.contains(f) & np.all(f >= self._floor, axis=1)
        is_new = is_wanted & is_news(front, scaled, margin, pool.along_edges(CURVE_SPACING))
        return is_new if is_wanted.all() else is_new | beats(front, scaled, margin).any(axis=1)

    def _follow(self, pool: Pool, leads: Samples) -> list[Found]:
        """Solve some of the leads, each for its own place. The plain path gets the first try."""
        if not leads.size:
            return []
        scaled = pool.scale_down(leads.f)
        leads = leads.take(thin(scaled, _LEADS, np.unique(np.argmin(scaled, axis=0))))
        x, even = self.scout.box.clip(leads.x, _OFF_THE_BOUNDS), np.ones_like(leads.f)
        for is_long_shot in (True, False):
            found = pool.solve(
                even, x, leads.f, sharpness=LEAD_SHARPNESS, is_long_shot=is_long_shot
            )
            if self._is_news(pool, found.f[found.usable], MARGIN).any() or found.usable.all():
                break
            self._solver.is_frugal &= bool(np.mean(found.usable) > 1 / 2)
        # A tight concave bend lets the aim slide off, to a point that may be known.
        has_slid = found.usable & ~self._is_news(pool, found.f, MARGIN)
        has_slid &= np.any(found.f > leads.f, axis=1)
        if not has_slid.any():
            return [found]
        x, goals, sharpness = x[has_slid], leads.f[has_slid], _SHARPER * LEAD_SHARPNESS
        return [found, pool.solve(even[has_slid], x, goals, sharpness=sharpness, is_long_shot=True)]

    def _other_starts(self, pool: Pool) -> list[Found]:
        """Each of the user's starts goes to every end and to the middle, once."""
        given, extra, found = self._given, self._extra, []
        self._given, self._extra = given[:0], 0
        if len(given):
            m = len(pool.scale)
            weights = np.tile(np.vstack([np.eye(m) + _DOUBT**2, np.ones(m)]), (len(given), 1))
            found.append(self._solver.solve(weights, np.repeat(given, m + 1, axis=0)))
            own = self._solver.solve(weights[:: m + 1], given, budget=0)
            if (rows := np.isfinite(pool.scale_down(own.f)).all(axis=1)).any():
                even = np.ones_like(own.f[rows])
                found.append(pool.solve(even, given[rows], own.f[rows], sharpness=LEAD_SHARPNESS))
        if extra:
            found.append(self._aim_from(pool, self.scout.box.draw_evenly(self._rng, extra), None))
        return found

    def _rivals(self, pool: Pool) -> list[Found]:
        """Newton's method from elsewhere. It finds basins whose samples look no better."""
        solver, rng, box, m = self._solver, self._rng, self.scout.box, len(pool.scale)
        count = int(np.clip(_RIVALS_SHARE * solver.affordable_steps / TRIAL_STEPS, 1, _RIVALS))
        found, solved = [], pool.points.x[pool.points.usable]
        if not self.scout.has_evolved and (each := _RESTARTS * count // _RIVALS):
            weights = np.repeat(np.eye(m) + _DOUBT**2, each, axis=0)
            starts = box.draw_evenly(rng, len(weights))
            found.append(solver.solve(weights, starts, budget=TRIAL_STEPS, is_long_shot=True))
        elsewhere = box.draw_evenly(rng, count)
        if not len(pool.nondominated()):
            return [*found, self._aim_from(pool, elsewhere, None)]
        borrowed = solved[rng.integers(len(solved), size=count)]
        elsewhere = np.where(rng.random((count, 1)) < _BORROWED, borrowed, elsewhere)
        draws = rng.random(elsewhere.shape)
        changed = (draws < _CHANGED) | (draws == draws.min(axis=1, keepdims=True))
        return [*found, self._aim_from(pool, elsewhere, changed)]

    def _aim_from(self, pool: Pool, x: np.ndarray, changed: np.ndarray | None) -> Found:
        """At places spread over the front and its gaps. Only `changed` variables leave it."""
        rows, count = pool.nondominated(), len(x)
        options: dict[str, Any] = {"budget": TRIAL_STEPS, "is_long_shot": True}
        if not len(rows):
            return self._solver.solve(self._rng.random((count, len(pool.scale))), x, **options)
        rows = rows[np.argsort(pool.points.f[rows, 0])]
        f = pool.scaled(rows)
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(f, axis=0), axis=1)))
        stops = (self._rng.permutation(count) + self._rng.random(count)) * arc[-1] / count
        targets = np.column_stack([np.interp(stops, arc, each) for each in f.T])
        chosen = rows[np.rint(np.interp(stops, arc, np.arange(len(rows)))).astype(int)]
        x = x if changed is None else np.where(changed, x, pool.points.x[chosen])
        weights = normalised(pool.weights(chosen) + _DOUBT)
        return pool.solve(weights, x, pool.scale_up(targets), sharpness=LEAST_SHARPNESS, **options)


def only_weakly_optimal(pool: Pool) -> np.ndarray:
    """Rows that lie far behind another in one objective, and ahead in none but by rounding."""
    rows = pool.nondominated()
    f = pool.scaled(rows)
    is_weak = np.zeros(len(rows), bool)
    for some in np.array_split(f, len(f) // _ADOPTED + 1):
        least, most = gains(f, some)
        is_weak |= np.any((least >= -(pool.solver.eps**_TIE)) & (most > _FAR_BEHIND), axis=0)
    return rows[is_weak]
