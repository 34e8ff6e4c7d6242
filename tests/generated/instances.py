"""An instance is one call of `trace`. Those of one structure differ in their numbers alone."""

import warnings
from dataclasses import dataclass

import jax
import numpy as np

import jaxpareto as jp
from tests.generated import draws, model
from tests.generated.oracle import Oracle
from tests.generated.structures import Structure, pick

ROWS = 6  # Of weights or targets, or the number of points.
_START_SIZES = {0: 0.15, 1e-3: 0.1, 0.1: 0.1, 1: 0.3, 10: 0.15, 100: 0.1, 1000: 0.1}
_HIGHEST_START = 1e15  # Higher values, as of exp, would overflow float32 once they are scaled.


@dataclass
class Instance:
    """All but `disguise` is in the plain form: in z, and with every objective minimised."""

    structure: Structure
    index: int
    oracle: Oracle  # It holds the data and the bounds.
    disguise: model.Disguise
    start: np.ndarray
    weights: np.ndarray | None = None
    targets: np.ndarray | None = None  # Infinite in the column of the free objective.
    within: tuple[float, float] | None = None
    accuracy: float | None = None  # In place of a count of points.

    def __str__(self):
        units, scales = self.disguise.units, self.disguise.objective_scales
        return (
            f"units {units.min():.2g} to {units.max():.2g}, shift {self.shift:.2g}, "
            f"objectives times {', '.join(f'{scale:.2g}' for scale in scales)}, "
            f"start of size {np.abs(self.start).max():.2g}"
        )

    @property
    def shift(self):
        return np.abs(self.disguise.origin / self.disguise.units).max()

    @property
    def bounds(self):
        """In x, as `trace` is given them."""
        return tuple(self._in_x(side) for side in (self.oracle.lower, self.oracle.upper))

    @property
    def touches_pole(self):
        return self.structure.has_pole and bool(np.any(self.oracle.lower == 0))

    @property
    def starts_on_pole(self):
        return self.touches_pole and bool(np.any(self.start <= 0))

    def precision(self):
        """The context in which to call `call` and `trace`."""
        return jax.enable_x64(self.structure.dtype == "float64")

    def call(self):
        """`(objectives, x0, options)` for `trace`. A warm start runs `trace` to get its x0."""
        structure = self.structure
        objectives, ineq, eq = model.disguised(structure)
        options = {
            "args": self._args(self.oracle.data),
            "bounds": None if structure.bounds == "none" else self.bounds,
            "ineq": ineq,
            "eq": eq,
            "maximize": list(structure.maximize),
            "linear_solver": "auto" if structure.backend == "sparse" else structure.backend,
            "progress": False,
            "time_limit": 300,  # So that a call which never ends is a finding.
        } | self._request()
        x0 = self._in_x(self.start)
        if structure.warm:
            x0 = self._earlier_front(objectives, x0, options)
        return objectives, x0, options

    def _in_x(self, z):
        return self.disguise.to_x(z).astype(self.structure.dtype)

    def _args(self, data):
        def cast(leaf):
            return leaf if leaf.dtype == np.int32 else np.asarray(leaf, self.structure.dtype)

        return jax.tree.map(cast, (data, self.disguise))

    def _request(self):
        structure, scales = self.structure, self.disguise.objective_scales
        if structure.mode == "weights":
            rows = self.weights / np.abs(scales)
            return {"weights": rows / rows.sum(axis=1, keepdims=True)}
        if structure.mode == "targets":
            limited = [i for i in range(structure.m) if i != structure.chosen]
            return {"targets": {i: scales[i] * self.targets[:, i] for i in limited}}
        request = {"points": ROWS, "starts": None if structure.search else 0}
        if self.accuracy:
            request |= {"points": None, "accuracy": self.accuracy}
        if structure.log:
            request["log"] = list(structure.log)
        if self.within:
            sides = sorted(scales[structure.chosen] * side for side in self.within)
            sides = tuple(float(side) if np.isfinite(side) else None for side in sides)
            request["within"] = {structure.chosen: sides}
        return request

    def _earlier_front(self, objectives, x0, options):
        """That of a problem whose terms weigh a little more or less, if any of it converges."""
        rng, data = np.random.default_rng(self.index), self.oracle.data
        changed = [
            [numbers._replace(weight=numbers.weight * rng.uniform(0.9, 1.1)) for numbers in terms]
            for terms in data.objectives
        ]
        # `within` and `log` were drawn to suit the later problem only.
        options = {name: value for name, value in options.items() if name not in ("within", "log")}
        options["args"] = self._args(data._replace(objectives=changed))
        with warnings.catch_warnings(action="ignore"):
            earlier = jp.trace(objectives, x0, **options)
        return earlier if np.any(earlier.converged) else x0


def draw_instance(structure, index):
    rng = np.random.default_rng([structure.seed, index, 1])
    centre = draws.draw_centre(rng, structure)
    bounds = draws.draw_bounds(rng, structure, centre)
    data = draws.draw_data(rng, structure, centre)
    # Next to a pole, a shift would take away the very digits that matter.
    touches_pole = structure.has_pole and not bounds[0].any()
    disguise = draws.draw_disguise(rng, structure, data, may_shift=not touches_pole)
    # The oracle must have the bounds that `trace` gets, after rounding.
    bounds = [disguise.to_z(draws.rounded(disguise.to_x(b), structure.dtype)) for b in bounds]
    oracle = Oracle(structure, data, *bounds, centre)
    if structure.log:
        oracle = Oracle(structure, _made_positive(rng, oracle, centre), *bounds, centre)

    instance = Instance(structure, index, oracle, disguise, _draw_start(rng, oracle, disguise))
    if structure.mode == "weights":
        instance.weights = _draw_weights(rng, oracle, may_be_zero=not touches_pole)
    elif structure.mode == "targets":
        instance.targets = _draw_targets(rng, oracle, centre)
    elif structure.within:
        instance.within = _draw_within(rng, oracle, centre)
    if structure.mode == "points" and not structure.log and index % 5 == 3:
        instance.accuracy = 10 ** rng.uniform(-2.5, -1.5) * 4 ** (structure.m - 2)
    return instance


def _draw_start(rng, oracle, disguise):
    structure, size = oracle.structure, pick(rng, _START_SIZES)
    direction = rng.normal(size=structure.n) if rng.random() < 0.7 else np.ones(structure.n)
    origin = -disguise.origin / disguise.units  # The start is measured from x = 0.
    start = origin + size * (1 + np.abs(origin)) * direction
    if structure.has_pole and not oracle.lower.any() and (structure.warm or rng.random() < 0.9):
        start = np.maximum(np.abs(start), 1e-3)
    inside = np.clip(start, oracle.lower, oracle.upper)
    while not structure.has_pole and not np.all(np.abs(oracle.values(inside)) < _HIGHEST_START):
        start = start / 2
        inside = np.clip(start, oracle.lower, oracle.upper)
    return inside if rng.random() < 0.5 else start


def _draw_weights(rng, oracle, may_be_zero):
    rows = rng.dirichlet(np.ones(oracle.m), ROWS) + 1e-3
    if rng.random() < 0.3:  # As on a regularisation path.
        rows = 10 ** rng.uniform(-4, 0, rows.shape)
    if may_be_zero and rng.random() < 0.25:
        rows[0] = np.eye(oracle.m)[rng.integers(oracle.m)]
    return _arranged(rng, rows / rows.sum(axis=1, keepdims=True), by=0)


def _draw_targets(rng, oracle, centre):
    best, span = _extent(oracle, centre)
    shares = rng.uniform(0.03, 1, (ROWS, oracle.m))
    if oracle.structure.impossible and rng.random() < 0.6:
        shares[0] = -rng.uniform(0.05, 0.5)  # Out of reach.
    if rng.random() < 0.35:
        shares[1] = rng.uniform(1.1, 3)  # Too loose to matter.
    if rng.random() < 0.2:
        shares[2] = 10 ** rng.uniform(-3, -1.5)
    rows = best + shares * span
    rows[:, oracle.structure.chosen] = np.inf
    return _arranged(rng, rows, by=oracle.structure.chosen - 1)


def _arranged(rng, rows, by):
    if rng.random() < 0.2:
        rows[-1] = rows[-2]
    return rows[np.argsort(rows[:, by])] if rng.random() < 0.6 else rng.permutation(rows)


def _draw_within(rng, oracle, centre):
    i, ends = oracle.structure.chosen, _ends(oracle)
    if ends is None:
        return -np.inf, oracle.values(centre)[i] + oracle.sizes[i]
    best, span = ends[:, i].min(), np.ptp(ends[:, i])
    if span < 0.05 * oracle.sizes[i]:  # A window in so short a front might hold no point.
        return -np.inf, best + oracle.sizes[i]
    low, high = best + span * rng.uniform(0.1, 0.4), best + span * rng.uniform(0.5, 0.9)
    # With three objectives, a lower limit leaves a region whose extent CVXPY cannot find.
    sides = pick(rng, {"high": 0.4, "low": 0.2, "both": 0.4}) if oracle.m == 2 else "high"
    return -np.inf if sides == "high" else low, np.inf if sides == "low" else high


def _made_positive(rng, oracle, centre):
    """Data with constants that put each objective's least value a little above zero."""
    best, span = _extent(oracle, centre)
    if _ends(oracle) is None:
        best = best - 100 * oracle.sizes[: oracle.m]
    floor = np.minimum(span, oracle.sizes[: oracle.m]) * 10 ** rng.uniform(-2, 0, oracle.m)
    return oracle.data._replace(constants=draws.rounded(oracle.data.constants - best + floor))


def _ends(oracle):
    """The objectives at each end of the front, one end a row, or None."""
    answers = [oracle.end(i) for i in range(oracle.m)]
    return np.array([a.f for a in answers]) if all(a.z is not None for a in answers) else None


def _extent(oracle, centre):
    """Each objective's least value and its range, or guesses if the front has no ends."""
    ends, sizes = _ends(oracle), oracle.sizes[: oracle.m]
    if ends is None:
        return oracle.values(centre)[: oracle.m] - sizes / 2, sizes
    return ends.min(axis=0), np.clip(np.ptp(ends, axis=0), 0.1 * sizes, 30 * sizes)
