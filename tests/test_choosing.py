"""Choosing a design from a traced front: `near`, `accuracy=`, named constraints and `merge`."""

import copy
import gc
import pickle
import weakref

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from jaxpareto._api import origin
from jaxpareto._placement.even import accurate
from tests.common import GRID, A, B, between, close, quadratics, solved
from tests.generated.between import achievement, distance_to_mixtures

CENTRES = np.random.default_rng(0).normal(size=(5, 4))
CURVE = np.array([A, B])


def _distances(x, centres):
    return jnp.sum((x - centres) ** 2, axis=1)


def _trace(centres, **options):
    return jp.trace(_distances, np.zeros(centres.shape[1]), args=(centres,), **options)


def _on_curve(level):
    """The x of `CURVE` at which f₁ is `level`."""
    return A + (B - A) * np.sqrt(level) / np.linalg.norm(B - A)


@pytest.mark.parametrize(
    "shares",
    [
        {},
        {0: 0.2},
        {1: 0.1, 3: 0.3},
        {0: 0.02, 2: 0.01},
        {4: -1, 1: -0.9},
        dict.fromkeys(range(5), 0.6),
    ],
    ids=["none", "one", "two", "not both", "beyond the best", "all"],
)
def test_near_solves_the_achievement_problem_and_compiles_nothing(shares, compilations):
    signs = np.array([1, -1, 1, 1, 1])
    front = jp.trace(
        lambda x: signs * _distances(x, CENTRES), np.zeros(4), maximize=1, points=40,
        ineq=lambda x: x @ x - 1.5,
    )  # fmt: skip
    f = np.asarray(front.f) * signs
    low, span = f.min(axis=0), np.ptp(f, axis=0)
    compilations.clear()
    point = solved(front.near({i: signs[i] * (low + a * span)[i] for i, a in shares.items()}))
    assert compilations == []
    x = cp.Variable(4)
    z = cp.hstack([(cp.sum_squares(x - c) - low[i]) / span[i] for i, c in enumerate(CENTRES)])
    best = achievement(z, [cp.sum_squares(x) <= 1.5], shares)
    close((point.f * signs - low) / span, best, 1e-4)
    assert np.all((point.weights == 0) | (point.weights > 1e-6))
    close(point.constraints["ineq"], [point.x @ point.x - 1.5], 1e-12)


def test_a_level_is_met_to_the_accuracy_of_the_points_and_never_passed():
    front = _trace(CURVE, points=7)
    for level in (1e-4, 0.3, 4.0, 10.0):
        point = solved(front.near({"f1": level}))
        assert level - 1e-6 < point.f[0] <= level
        close(point.x, _on_curve(point.f[0]), 1e-7)
    for level, row in [(-1, 0), (front.f[0, 0], 0), (99, -1)]:
        close(front.near({"f1": level}).x, front.x[row], 1e-7)
    close(front[2:5].near({"f1": 0}).x, front.x[2], 1e-7)
    close(front[2:5].near({"f2": 0}).x, front.x[4], 1e-7)


def test_a_level_that_is_tiny_beside_its_range_is_met(tmp_path):
    objectives, x0 = [lambda x: jnp.exp(x), lambda x: jnp.exp(-x)], 0.3
    front = jp.trace(objectives, x0, bounds=(-18, 18), log=True, points=30)
    front.save(tmp_path / "front.npz")
    for level in (1e-7, 1e-4, 0.03):
        close(solved(front.near({0: level})).x, np.log(level), 1e-5)
        assert level / 2 < jp.load(tmp_path / "front.npz").near({0: level}).f[0] <= 1.00001 * level
    assert len(front[::2].merge(front[1::2])) == len(front.merge(front)) == 30


def test_a_part_of_a_surface_is_not_left():
    front = _trace(CENTRES[:3], points=60)
    part = front[np.asarray(front.f[:, 0] > np.median(front.f[:, 0]))]
    for levels in ({0: 0}, {}, {1: np.median(front.f[:, 1])}):
        f = solved(part.near(levels)).f
        assert np.all((f >= part.f.min(axis=0) - 1e-4) & (f <= part.f.max(axis=0) + 1e-4))


def test_a_design_beyond_a_part_gives_way_to_one_on_its_very_edge():
    front = _trace(CENTRES[:3], points=60)
    part = front[np.asarray(front.f[:, 0] > np.median(front.f[:, 0]))]
    edge, way = part.f[:, 0].min(), CENTRES[1:3].mean(axis=0) - CENTRES[0]
    beyond = _distances(CENTRES[0] + way * np.sqrt(0.99 * edge / (way @ way)), CENTRES[:3])
    f = solved(part.near({1: beyond[1], 2: beyond[2]})).f
    close(f[0], edge, 1e-5)
    assert np.all(f[1:] <= beyond[1:])


def test_ties_go_to_the_best_sum_on_a_polyhedron():
    """Any design with x₁ = 0 is as near. Their sum is least at a kink between the ends."""
    front = jp.trace(
        lambda x: [x[0], x[1] - x[0], jnp.maximum(1 - 3 * x[1], 0.4 - x[1]) - x[0]],
        [0.5, 0.1], bounds=(0, np.array([1, 0.4])), points=12,
    )  # fmt: skip
    close(solved(front.near({0: -1})).x, [0, 0.3], 1e-5)


@pytest.fixture(scope="module", params=["fonseca_fleming", "zdt3"])
def bent(request):
    problem = getattr(jp.problems, request.param)()

    def trace(**options):
        return solved(jp.trace(problem.objectives, problem.x0, **problem.constraints, **options))

    return trace, problem.front(100_000)


def _true_gap(front, true):
    """The largest distance along (1, 1) from the true front to the chords within each piece."""
    z, true = ((f - front.f.min(axis=0)) / np.ptp(front.f, axis=0) for f in (front.f, true))
    distances = []
    for piece in np.unique(front._piece):
        own = np.asarray(z[front._piece == piece])
        chords = np.interp(
            true @ np.array([1, -1]), own @ [1, -1], own.mean(axis=1), np.nan, np.nan
        )
        distances.append(np.nanmax(np.abs(chords - true.mean(axis=1))))
    return max(distances)


def test_the_gap_of_a_front_that_is_not_convex_is_estimated(bent):
    trace, true = bent
    for front in (trace(points=20), trace(points=100), trace(accuracy=1e-3)):
        assert 1 / 3 < front.gap() / _true_gap(front, true) < 3
    assert front.gap() <= 1e-3 and len(front) < 40


def test_near_stays_on_a_concave_or_broken_front(bent, tmp_path):
    trace, true = bent
    (front := trace(points=30)).save(tmp_path / "front.npz")
    for level in np.linspace(0.02, 0.84, 12):
        best = true[np.argmin(np.where(true[:, 0] <= level, true[:, 1], np.inf))]
        close(solved(front.near({0: level})).f, best, 1e-3)
        close(jp.load(tmp_path / "front.npz").near({0: level}).f[0], best[0], 1e-3)


def test_a_front_of_weights_remembers_its_problem_in_float32_and_out_of_its_context():
    with jax.enable_x64(False):
        front = _trace(CURVE, weights=GRID)
    point = solved(front.near({"f1": 3}))
    assert point.x.dtype == np.float32
    close(point.x, _on_curve(3), 1e-4)


def test_what_a_front_remembers_is_its_own_and_goes_with_it(tmp_path):
    centres = CURVE.copy()
    front = _trace(centres, points=7)
    centres += 1
    close(solved(front[1:].merge(front).measure({"sum": jnp.sum}).near({0: 3})).x, _on_curve(3))
    front.save(tmp_path / "front.npz")
    copies = [
        pickle.loads(pickle.dumps(front)),
        copy.deepcopy(front),
        jp.load(tmp_path / "front.npz"),
    ]
    for each in [*copies, jax.tree.map(lambda leaf: leaf, front)]:
        assert jax.tree.structure(each) == jax.tree.structure(front)
        assert each.near({0: 3}).status == jp.Status.APPROXIMATE
    remembered = weakref.ref(front._memory.origin)
    del front
    gc.collect()
    assert remembered() is None


def test_a_pickle_without_the_newer_fields_works():
    front = _trace(CURVE, points=7)
    old = object.__new__(jp.Front)
    newer = {"_values", "_labels", "_metrics", "_metric_names", "_branch", "_error", "_memory"}
    vars(old).update({name: value for name, value in vars(front).items() if name not in newer})
    assert old.gap() == front.gap() and len(old.merge(front)) == 7 and "7 points" in repr(old)


def test_a_design_that_cannot_be_solved_gives_way_to_a_computed_one(monkeypatch):
    front = _trace(CURVE, points=7)
    monkeypatch.setattr(origin, "achieve", lambda solve, *_: (solve.none, np.inf))
    with pytest.warns(jp.ConvergenceWarning, match="could not solve"):
        close(front.near({0: 3}).x, front.best(1, at_most={0: 3}).x)


def test_a_zoom_is_merged_and_another_problem_is_not(tmp_path):
    front, zoom = _trace(CURVE, points=7), _trace(CURVE, points=9, within={0: (0.5, 2)})
    zoom.save(tmp_path / "zoom.npz")
    for merged in (front.merge(zoom), jp.load(tmp_path / "zoom.npz").merge(front)):
        assert len(merged) == 16 and np.all(np.diff(merged.f[:, 0]) > 0)
        close(solved(merged.near({0: 2.2})).x, _on_curve(2.2))
    other = _trace(CURVE * np.array([[1], [1.001]]), points=7)
    for each in (other, pickle.loads(pickle.dumps(other))):
        with pytest.raises(ValueError, match="different problems: 'f2' has other values"):
            front.merge(each)


@pytest.mark.parametrize(("accuracy", "fewest"), [(0.2, 3), (1e-3, 24), (1e-4, 72)])
def test_accuracy_takes_the_fewest_points_on_a_curve(accuracy, fewest):
    """n equal steps of the weights are best, and leave a gap of 1 / 2n²."""
    front = solved(_trace(CURVE, accuracy=accuracy))
    assert front.gap() <= accuracy and fewest <= len(front) <= fewest + 2
    close(front.x, between(front.weights))
    close(front.x[np.array([0, -1])], CURVE)


def test_a_polygon_takes_only_its_corners_and_a_tangent_for_each_side():
    y = np.array([3.0, -2.0, 1.0])
    objectives = [lambda x: jnp.abs(x - y) @ np.array([1.0, 2.0, 4.0]), lambda x: jnp.abs(x).sum()]
    front = solved(jp.trace(objectives, np.zeros(3), accuracy=1e-5))
    assert front.gap() <= 1e-5 and len(front) <= 7
    for corner in ([0, 6], [3, 3], [7, 1], [11, 0]):
        assert np.abs(front.f - np.array(corner)).max(axis=1).min() < 1e-3


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-np.inf, 2), (1, 2)])
def test_accuracy_on_a_surface(low, high, tmp_path):
    solved(_trace(CENTRES[:3], accuracy=0.02, within={0: (low, high)})).save(tmp_path / "front")
    front = jp.load(tmp_path / "front")
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 40)
    true = np.array([_distances(x, CENTRES[:3]) for x in weights @ CENTRES[:3]])
    true = true[(low <= true[:, 0]) & (true[:, 0] <= high)]
    assert 0 < max(distance_to_mixtures(front.f, f) for f in true) <= front.gap() <= 0.02
    assert len(front) < 80 and low <= front.f[:, 0].min() < front.f[:, 0].max() <= high


def test_an_accuracy_out_of_reach_is_said(monkeypatch):
    monkeypatch.setattr(accurate, "MOST_POINTS", 100)
    with pytest.warns(jp.ConvergenceWarning, match="accuracy=1e-06 was not reached"):
        assert 40 <= len(_trace(CURVE, accuracy=1e-6)) <= 100


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"accuracy": 0}, "between 0 and 1"),
        ({"accuracy": np.nan}, "between 0 and 1"),
        ({"accuracy": "high"}, "between 0 and 1"),
        ({"accuracy": 0.1, "points": 5}, "either points or accuracy"),
        ({"accuracy": 0.1, "log": True}, "Leave out log"),
    ],
)
def test_a_bad_accuracy_is_refused(options, text, compilations):
    with pytest.raises(ValueError, match=text):
        _trace(CURVE, **options)
    with pytest.raises(ValueError, match="at most 7 objectives"):
        _trace(np.eye(8), accuracy=0.1)
    assert compilations == []


def _limited(roof, **options):
    """The nearest x to (3, 3, 3, 3) and to zero. Each limit holds one variable."""
    return jp.trace(
        lambda x, roof: {"miss": jnp.sum((x["v"] - 3) ** 2), "gain": -x["v"] @ x["v"]},
        {"v": np.zeros(4)}, maximize="gain", args=(roof,), bounds=(None, {"v": [9, 9, 9, 1.5]}),
        ineq={"roof": lambda x, roof: x["v"][0] - roof, "pin": lambda x, roof: x["v"][:2] - 2},
        eq=lambda x, roof: {"pin": x["v"][2] - 1}, **options,
    )  # fmt: skip


@pytest.mark.parametrize("options", [{"weights": GRID}, {"points": 9}], ids=["weights", "points"])
def test_constraints_come_back_by_name_with_what_binds(options):
    front = solved(_limited(1.0, **options))
    v = np.asarray(front.x["v"])
    assert list(front.constraints) == ["eq:pin", "roof", "ineq:pin"]
    close(front.constraints["roof"], v[:, 0] - 1, 1e-12)
    close(front.constraints["ineq:pin"], v[:, :2] - 2, 1e-12)
    close(front.constraints["eq:pin"], 0)
    best = front[np.argmax(front.weights[:, 0])]
    assert best.active == pytest.approx(
        {"eq:pin": 4, "roof": 4, "ineq:pin[1]": 2, "upper:v[3]": 3}, abs=1e-5
    )
    assert list(front.best("gain").active) == ["eq:pin"]
    assert "roof = 4, ineq:pin[1] = 2, upper:v[3] = 3" in repr(best) and "v[3] = 1.5" in repr(best)
    assert "roof" not in front.to_dataframe()
    close(front.to_dataframe(constraints=True)["ineq:pin[1]"], v[:, 1] - 2)
    middle = front[np.argmin(np.abs(v[:, 1] - 0.6))]
    t = float(middle.x["v"][1])  # For each free variable, d miss = 2 (t - 3) and d gain = -2 t.
    assert middle.tradeoffs("miss") == pytest.approx({"gain": (3 - t) / t}, rel=1e-5)


def test_constraints_and_metrics_have_derivatives():
    def slack(roof):
        front = _limited(roof, weights=[0.9, 0.1]).measure({"first": lambda x: x["v"][0] ** 2})
        return jnp.append(front.constraints["ineq:pin"][0], front.metrics["first"])

    close(jax.jit(jax.jacfwd(slack))(1.5), [1, 0, 3])


def test_constraints_without_names_go_by_their_kind():
    front = solved(jp.trace(quadratics(), [0, 0], weights=GRID, ineq=[lambda x: x[0] - 2]))
    close(front.constraints["ineq"], np.minimum(between(GRID)[:, :1] - 2, 0))
    assert front.best("f2").active == pytest.approx({"ineq[0]": 2})
    assert front.best("f2").tradeoffs("f1") == {"f2": -np.inf}
    assert _trace(CURVE, points=7).constraints == {}
