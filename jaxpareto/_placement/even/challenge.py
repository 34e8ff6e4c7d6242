"""Challenge a front with samples and other starts. Those that beat it, once exact, are seeds."""

import numpy as np

from jaxpareto._numerics.arrays import Values
from jaxpareto._placement.even.chart import GRIP, HOLDING, Chart
from jaxpareto._placement.even.cover import ends_first
from jaxpareto._placement.even.ends import NotPositiveError
from jaxpareto._placement.even.placer import Placer
from jaxpareto._placement.even.points import TRIAL_STEPS, Aims, Points
from jaxpareto._placement.even.solver import Solver
from jaxpareto._search.box import OFF_THE_BOUNDS
from jaxpareto._search.news import MARGIN, gains
from jaxpareto._search.sampler import Samples
from jaxpareto._search.scout import Scout

_LEADS = 24  # Solved in a round, spread over all that are news.
_AFAR = 0.5  # The distance of an aim that need not stay on its piece.
_SHARPER = 100  # The factor for a second try at a lead that slid away.
_ADOPTED = 200  # Solved points that the samples are bred from.
_RIVALS, _RESTARTS = 24, 3  # In a round: aimed at the front, and for each objective alone.
_RIVALS_SHARE = 0.1  # Of the search's budget, that a round's rivals may take.
_BORROWED = 0.5  # The chance that a rival's new values come from another point, not at random.
_CHANGED = 0.4  # The chance that a variable changes. Most stay, as branches differ in few.
_DOUBT = 0.05  # Added to the weights, as another branch has another slope.
_CLEARLY = 5 * MARGIN  # A sample that cannot be solved must gain this much to be reported.


class Challenge:
    """`given` holds the user's own starts, and `extra` counts those to draw."""

    def __init__(self, solve: Solver, scout: Scout, given: np.ndarray, extra: int) -> None:
        self._solve, self.scout, self._given, self._extra = solve, scout, given, extra
        self._rng, self._had_news = np.random.default_rng(0), False
        self._exact = solve.none  # What the leads came to.
        self.sends_rivals = True
        scout.is_rugged |= extra > 0

    @property
    def is_tired(self) -> bool:
        return self._solve.is_tired

    def look_ahead(self, evolves: bool) -> Samples:
        """Within bounds, sampling needs no solved point, so it runs while the corrector compiles.

        Returns the best samples, or none unless they have evolved over all that the bounds allow.
        """
        scout = self.scout
        if scout.box.is_given:
            scout.look()
            if len(scout.sampler.usual):
                self._solve.allow_rounding(scout.sampler.usual)
            if evolves:
                scout.evolve(is_wary=False)
        return scout.leads if scout.has_evolved else scout.leads.take(slice(0))

    def round(self, front: Placer) -> Points:
        """The solved points that are news to the front."""
        scout, known = self.scout, front.known
        scout.is_rugged |= not front.is_convex and len(known) != 1
        if not scout.box.is_given:
            scout.box = scout.box_around(known.x)
        if not scout.has_looked:
            scout.look()
        if scout.can_evolve:
            adopted = known.take(slice(None, None, len(known) // _ADOPTED + 1))
            scout.adopt(adopted.x, adopted.f)
            scout.evolve(self._had_news, lambda f: front.is_news(f, MARGIN))
        found = self.make_exact(self._unmatched(front, MARGIN), front, _LEADS)
        found = found.then(self._other_starts(front))
        if scout.is_rugged and self.sends_rivals and not self._solve.is_tired:
            found = found.then(self._rivals(front))
        news = found.take(found.is_usable & front.is_news(found.f, MARGIN))
        self._had_news |= len(news) > 0
        scout.is_rugged |= self._had_news
        return news

    def make_exact(
        self, leads: Samples, front: Placer, most: int, is_needed: bool = False
    ) -> Points:
        """Solve some of the leads, each for its own place."""
        if not leads.size:
            return self._solve.none
        chart = front.chart
        leads = leads.take(ends_first(chart(leads.f), most))
        aims = self._aims(chart, self.scout.box.clip(leads.x, OFF_THE_BOUNDS), leads.f, HOLDING)
        found = self._solve(aims.replace(is_needed=is_needed))
        # A tight concave bend lets the aim slide off, to a point that may be known.
        has_slid = ~front.is_news(found.f, MARGIN) & np.any(found.f > leads.f, axis=1)
        slid = aims.take(found.is_usable & has_slid)
        found = found.then(self._solve(slid.replace(sharpness=_SHARPER * slid.sharpness))).usable
        self._exact = self._exact.then(found)
        return found

    def unsolved(self, front: Placer) -> Samples:
        """The samples that clearly beat or extend the front, and that no solve has come near."""
        samples, chart = self._unmatched(front, _CLEARLY), front.chart
        if not (samples.size and len(self._exact)):
            return samples
        # The smooth maximum may leave a solve this far behind its target in one objective.
        slack = np.log(len(chart.scale)) * HOLDING / GRIP
        return samples.take(gains(chart(self._exact.f), chart(samples.f))[1].min(axis=1) > slack)

    def _unmatched(self, front: Placer, margin: float) -> Samples:
        leads, chart = self.scout.leads, front.chart
        least = leads.f.min(axis=0, initial=0)
        ranges = leads.f.max(axis=0, initial=0) - least
        for index in np.flatnonzero((chart.axes.logs > 0) & (least < -MARGIN * ranges)):
            raise NotPositiveError(index, least[index])
        return leads.take(front.is_news(leads.f, margin))

    def _aims(
        self, chart: Chart, x: np.ndarray, f: np.ndarray, distance: float, weights: Values = 1.0
    ) -> Aims:
        starts, weights = self._solve.none.unsolved(x), np.broadcast_to(weights, f.shape)
        return chart.aims(starts, chart(f), weights, distance, is_needed=False, tilt=chart.tilt)

    def _sums(self, chart: Chart, x: np.ndarray, weights: np.ndarray, **options: Values) -> Points:
        middle = chart.units(chart.values(np.full(len(chart.scale), 1 / 2)))
        return self._solve(Aims.beside(self._solve.none.unsolved(x), weights, middle, **options))

    def _other_starts(self, front: Placer) -> Points:
        """Each of the user's starts goes to every end, to the middle and to its own place, once."""
        given, extra, chart, found = self._given, self._extra, front.chart, self._solve.none
        self._given, self._extra, m = given[:0], 0, len(chart.scale)
        if len(given):
            weights = np.tile(np.vstack([np.eye(m) + _DOUBT**2, np.ones(m)]), (len(given), 1))
            found = self._sums(chart, np.repeat(given, m + 1, axis=0), weights)
            f = self._sums(chart, given, weights[:: m + 1], budget=0).f
            rows = chart.axes.shows(f)
            found = found.then(self._solve(self._aims(chart, given[rows], f[rows], HOLDING)))
        if extra:
            found = found.then(self._aim_from(front, self.scout.box.draw_evenly(self._rng, extra)))
        return found

    def _rivals(self, front: Placer) -> Points:
        """Newton's method from elsewhere. It finds basins whose samples look no better."""
        rng, box, m, found = self._rng, self.scout.box, len(front.chart.scale), self._solve.none
        count = int(np.clip(_RIVALS_SHARE * self._solve.affordable_steps / TRIAL_STEPS, 1, _RIVALS))
        if not self.scout.has_evolved and (each := _RESTARTS * count // _RIVALS):
            weights = np.repeat(np.eye(m) + _DOUBT**2, each, axis=0)
            starts = box.draw_evenly(rng, len(weights))
            found = self._sums(front.chart, starts, weights, budget=TRIAL_STEPS, is_needed=False)
        elsewhere, solved = box.draw_evenly(rng, count), front.known.x
        if not len(solved):
            return found.then(self._aim_from(front, elsewhere))
        borrowed = solved[rng.integers(len(solved), size=count)]
        elsewhere = np.where(rng.random((count, 1)) < _BORROWED, borrowed, elsewhere)
        draws = rng.random(elsewhere.shape)
        changed = (draws < _CHANGED) | (draws == draws.min(axis=1, keepdims=True))
        return found.then(self._aim_from(front, elsewhere, changed))

    def _aim_from(self, front: Placer, x: np.ndarray, changed: Values = True) -> Points:
        """At places spread over the front and its gaps. Only `changed` variables leave it."""
        known, chart, count = front.known, front.chart, len(x)
        if not len(known):
            weights = self._rng.random((count, len(chart.scale)))
            return self._sums(chart, x, weights, budget=TRIAL_STEPS, is_needed=False)
        known = known.take(np.argsort(known.f[:, 0]))
        z = chart(known.f)
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(z, axis=0), axis=1)))
        stops = (self._rng.permutation(count) + self._rng.random(count)) * arc[-1] / count
        targets = chart.values(np.column_stack([np.interp(stops, arc, each) for each in z.T]))
        near = known.take(np.rint(np.interp(stops, arc, np.arange(len(z)))).astype(int))
        x, weights = np.where(changed, x, near.x), chart.weights(near) + _DOUBT
        return self._solve(
            self._aims(chart, x, targets, _AFAR, weights).replace(budget=TRIAL_STEPS)
        )
