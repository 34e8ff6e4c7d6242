"""Mixtures, their gap and the nearest one, on fronts in closed form. Nothing is traced."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from jaxpareto._result import gap
from tests.common import close, make_front
from tests.generated.between import achievement, distance_to_mixtures


def _front(f, weights, x=None, piece=-1, **changes):
    weights = weights / weights.sum(axis=1, keepdims=True)
    pieces = np.broadcast_to(np.int32(piece), len(f))
    return replace(make_front(f, x=x), weights=weights, _piece=pieces, **changes)


def _distances(weights, centres, units=1):
    """The front of the squared distances to `centres`, at the weights of the plain ones."""
    x = weights @ centres
    return _front(units * np.sum((x[:, None] - centres) ** 2, axis=2), weights / units, x)


def _draw(seed, m, count):
    rng = np.random.default_rng(seed)
    weights = np.vstack([np.eye(m), rng.dirichlet(np.ones(m), count)])
    return rng, weights, rng.normal(size=(m, rng.integers(2, 7))), 10 ** rng.uniform(-6, 6, m)


def _curve(t, power=2, **options):
    """f₂ = 1 - f₁ to the `power`, which is concave past 1."""
    f, slopes = np.column_stack([t, 1 - t**power]), power * t ** (power - 1)
    return _front(f, np.column_stack([slopes, np.ones_like(t)]), t, **options)


def _sphere(count):
    """Concave, with x as the direction."""
    f = np.sqrt(np.asarray(jp.simplex_grid(3, count, boundary=True)))
    return _front(f, f, f)


@pytest.mark.parametrize("count", [1, 2, 9, 99])
def test_the_gap_of_a_parabola(count):
    """Tangents meet at half the step's square from the chord, twice as far as the curve."""
    front = _distances(np.asarray(jp.simplex_grid(2, count, boundary=True)), np.eye(2))
    assert front.gap() == pytest.approx(1 / count**2 / 2)
    assert front[::-1].gap() == pytest.approx(front.gap())


@pytest.mark.parametrize("seed", [8, 10, 15, 16])
def test_a_ridge_counts_though_its_vertex_lies_far_outside_the_ranges(seed):
    """Only the last point gives the second objective any weight."""
    centres = np.random.default_rng(seed).normal(size=(3, 3))
    weights = np.array([[0.2, 0, 0.8], [0.5, 0, 0.5], [0.9, 0, 0.1], [0.9999, 1e-4, 0]])
    front = _distances(weights, centres)
    true = _distances(np.linspace(weights[0], weights[2], 15), centres)
    assert max(distance_to_mixtures(front.f, point) for point in true.f) <= front.gap()


@given(seed=st.integers(0, 10**6), m=st.integers(2, 6), count=st.integers(0, 25))
def test_no_true_point_beats_the_mixtures_by_more_than_the_gap(seed, m, count):
    rng, weights, centres, units = _draw(seed, m, count)
    front = _distances(weights, centres, units)
    true = _distances(rng.dirichlet(np.full(m, 0.5), 8), centres, units)
    assert max(distance_to_mixtures(front.f, f) for f in true.f) <= front.gap() + 1e-9
    assert front.gap() == pytest.approx(_distances(weights, centres).gap(), rel=1e-4)


@pytest.mark.parametrize("m", [3, 4])
def test_the_gap_of_a_grid_without_its_rim_falls_as_it_is_refined(m):
    rng, _, centres, _ = _draw(1, m, 0)
    gaps = []
    for divisions in (6, 12, 24):
        front = _distances(weights := np.asarray(jp.simplex_grid(m, divisions)), centres)
        pairs = weights[rng.integers(len(weights), size=(15, 2))]
        true = _distances(0.37 * pairs[:, 0] + 0.63 * pairs[:, 1], centres)
        assert max(distance_to_mixtures(front.f, f) for f in true.f) <= front.gap()
        gaps.append(front.gap())
    assert gaps[2] < gaps[1] / 2.5 < gaps[0] / 6


def test_weights_on_a_line_span_a_curve_in_three_objectives():
    shares = np.linspace(0, 1, 11)[:, None]
    front = _distances(shares * [1, 0, 0] + (1 - shares) * [0, 0.5, 0.5], np.eye(3))
    middle = _distances(np.array([[0.55, 0.225, 0.225]]), np.eye(3))
    assert 0 < distance_to_mixtures(front.f, middle.f[0]) <= front.gap() < 0.02


@pytest.mark.parametrize("unweighted", [0, 0.2])
def test_weights_along_a_line_hold_the_front_in_the_other_direction_too(unweighted):
    """Only the third objective bends much, and no tangent shows that."""

    def along(t):
        f = np.column_stack([t + t**2 / 99, t**2 / 99 - t, (t + 1) ** 2])
        slopes = np.column_stack([1 + 2 * t / 99, 2 * t / 99 - 1, 2 * (t + 1)])
        first = -(slopes[:, 1] + unweighted / 99 * slopes[:, 2]) / slopes[:, 0]
        return _front(f, np.column_stack([first, 1 + 0 * t, unweighted / 99 + 0 * t]), t)

    coarse, fine, true = (along(np.linspace(-1, 1, count)) for count in (3, 41, 17))
    assert max(distance_to_mixtures(coarse.f, f) for f in true.f) <= coarse.gap()
    assert fine.gap() < coarse.gap() / 10


def test_a_polygon_has_no_gap_once_each_side_has_its_tangent():
    """A corner comes twice, in either order, and a little off."""
    f = np.array([[0, 3], [1 + 1e-9, 1], [1, 1 + 1e-9], [3, 0]])
    front = _front(f, np.array([[1.0, 0], [2, 1], [1, 2], [0, 1]]))
    assert front.gap() < 1e-8 and front[np.array([0, 3])].gap() == pytest.approx(1 / 2)


def test_a_concave_front_is_estimated_and_a_gap_in_it_is_not_counted():
    t = np.linspace(0, 1, 21)
    whole = _curve(t)
    assert whole.gap() == pytest.approx(0.05**2 / 4 / (1 + 0.05), rel=0.1)
    assert _curve(np.delete(t, range(5, 15))).gap() == pytest.approx(whole.gap())
    assert 1 / 3 < _sphere(10).gap() / _sphere(20).gap() / 2 < 3 and _sphere(20).gap() < 0.03


def test_of_too_many_points_the_bound_is_looser_and_too_many_objectives_are_refused(monkeypatch):
    front = _distances(np.asarray(jp.simplex_grid(3, 20, boundary=True)), np.eye(3))
    whole = front.gap()
    monkeypatch.setitem(gap.MOST_POINTS, 3, 60)
    assert whole < front.gap() < 0.1 and front[:1].gap() == 0
    with pytest.raises(ValueError, match="at most 7 objectives, not 8"):
        make_front(np.eye(8)).gap()


@given(seed=st.integers(0, 10**6), m=st.integers(2, 5), named=st.integers(0, 31))
def test_near_is_the_best_mixture(seed, m, named):
    rng, weights, centres, units = _draw(seed, m, 30)
    signs = rng.choice([-1, 1], m)
    plain = _distances(weights, centres)
    front = replace(
        _distances(weights, centres, units), f=plain.f * units * signs,
        _maximized=tuple(np.flatnonzero(signs < 0)), _piece=np.zeros(len(weights), np.int32),
    )  # fmt: skip
    low, span = plain.f.min(axis=0), np.ptp(plain.f, axis=0)
    levels = {i: rng.uniform(-0.3, 1.2) for i in range(m) if named >> i & 1}
    point = front.near({i: (low + a * span)[i] * units[i] * signs[i] for i, a in levels.items()})

    mix = cp.Variable(len(front), nonneg=True)
    best = achievement(mix @ ((plain.f - low) / span), [cp.sum(mix) == 1], levels)
    z = (np.asarray(point.f) / units * signs - low) / span
    close(z, best, 1e-4)
    assert point.status == jp.Status.APPROXIMATE == 8 and not point.converged
    assert np.all(np.sum((point.x - centres) ** 2, axis=1) <= low + (z + 1e-9) * span)


@pytest.mark.parametrize("piece", [-1, np.repeat([0, 1], [6, 8])], ids=["inferred", "known"])
def test_near_never_lands_in_a_gap(piece):
    front = _curve(np.delete(np.linspace(0, 1, 21), range(6, 13)), piece=piece)
    close(front.near({"a": 0.5}).x, 0.25)
    close(front.near({"b": 0.8}).x, 0.65)
    close(front.near({"a": 0.825}).x, 0.825)
    assert front.near({"a": 0.45, "b": 0.8}).x in front.x


def test_a_jump_of_x_and_a_failed_point_are_not_mixed_across():
    t = np.linspace(0, 1, 11)
    branches = _curve(t, piece=0, _branch=np.int32(t > 0.45))
    failed = replace(_curve(t), status=np.int32(t == 0.5) * jp.Status.STALLED)
    close([branches.near({"a": 0.48}).x, failed.near({"a": 0.58}).x], [0.4, 0.4])
    close(_curve(t, piece=0)[::5].near({"a": 0.48}).x, 0.48)


def test_a_hole_cut_from_a_known_piece_is_a_gap_but_a_straight_side_is_not():
    t = np.delete(np.linspace(0, 1, 21), range(6, 13))
    close(_curve(t, piece=0).near({"a": 0.5}).x, 0.25)
    close(_curve(t, power=1, piece=0).near({"a": 0.5}).x, 0.5)


def test_on_a_concave_surface_only_neighbours_on_one_branch_mix():
    front = _sphere(20)
    point = front.near({"a": 0.5, "b": 0.43})
    close(point.f, [0.5, 0.43, np.sqrt(1 - 0.5**2 - 0.43**2)], 5e-3)
    mirrored = replace(front, x=front.x + 100.0 * (front.f[:, :1] > 0.51))
    assert not 1 < mirrored.near({"a": 0.52, "b": 0.43}).x[0] < 100


def test_on_a_flat_surface_the_nearest_points_mix():
    f = np.asarray(jp.simplex_grid(3, 10, boundary=True))
    point = _front(f, np.ones_like(f), f**2).near({"a": 0.33, "b": 0.24})
    close(point.x, np.square([0.33, 0.24, 0.43]), 0.01)


def test_a_mixture_keeps_bounds_exactly_and_binds_only_where_all_its_parents_do():
    front = _curve(np.array([0.0, 1.0]))
    prices = front.multipliers._replace(ineq=np.array([[1.0, 0], [3, 2]]))
    front = replace(front, x=np.array([[0.1, 0], [0.1, 1]]), multipliers=prices)
    point = front.near({"a": 0.7})
    assert point.x[0] == 0.1 and list(point.active) == ["ineq[0]"]


def test_trade_offs_of_a_mixture_are_free_of_units():
    weights = np.asarray(jp.simplex_grid(2, 4, boundary=True))
    plain, scaled = (_distances(weights, np.eye(2), np.array([a, 1])) for a in (1, 1e9))
    rate = plain.near({"a": 0.05}).tradeoffs("b")["a"]
    assert scaled.near({"a": 0.05e9}).tradeoffs("b")["a"] == pytest.approx(rate / 1e9)


def test_fronts_of_one_point_or_one_objective_and_infinite_levels():
    front = _curve(np.linspace(0, 1, 5))
    assert front[2:3].near({"a": 0}).x == 0.5 and make_front([[3], [2]]).near({}).f[0] == 2
    assert front.near({"a": -np.inf}).x == 0 and front.near({"a": np.inf}).x == 1
    assert pickle.loads(pickle.dumps(front)).near({"a": 0.3}).x == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("levels", "error", "text"),
    [
        ({"aa": 1}, ValueError, "Did you mean 'a'"),
        ({"a": np.nan}, ValueError, r"levels\['a'\] must be a number"),
        ({"a": [1, 2]}, ValueError, "must be a number"),
        ({"a": 1, 0: 2}, ValueError, "twice"),
        ([1, 2], TypeError, "must be a dict such as"),
    ],
)
def test_bad_levels_are_refused(levels, error, text):
    with pytest.raises(error, match=text):
        _curve(np.linspace(0, 1, 5)).near(levels)


def test_approximate_points_are_chosen_from():
    front = replace(_curve(np.linspace(0, 1, 5)), status=np.int32([8, 8, 8, 8, 2]))
    assert not front.converged.any() and len(front.nondominated()) == 4
    assert front.best("b").x == 0.75 and front.hypervolume([1, 1]) == pytest.approx(7 / 32)
    assert "4 approximate" in repr(front) and "a: 0 to 0.75" in repr(front)


def test_merging_drops_repeats_failures_and_the_dominated_and_keeps_gaps():
    t = np.linspace(0, 1, 21)
    whole = _curve(np.delete(t, range(6, 13)), piece=np.repeat([0, 1], [6, 8]))
    zoom = _curve(np.linspace(0.1, 0.2, 9), piece=0)
    worse = replace(zoom, f=zoom.f + 0.2, status=np.int32(np.arange(9) == 0))
    merged = whole.merge(zoom).merge(worse)
    close(merged.x, np.union1d(whole.x.round(9), zoom.x.round(9)))
    assert len(set(merged._piece.tolist())) == len(set(merged._branch.tolist())) == 2
    close([merged.near({"a": 0.5}).x, merged.near({"a": 0.22}).x], [0.25, 0.22])
    assert merged.stats.gradients == 12 and len(whole[:0].merge(whole[:0])) == 0


def test_merged_points_of_another_branch_mix_among_themselves_only():
    t = np.linspace(0, 1, 11)
    merged = _curve(t, piece=0).merge(replace(_curve(t[1:] - 0.05, piece=0), x=0.05 - t[1:]))
    for level in (0.31, 0.36, 0.52):
        close(abs(merged.near({"a": level}).x), level)


def test_two_parts_of_a_convex_front_are_one():
    front = _distances(np.asarray(jp.simplex_grid(2, 20, boundary=True)), np.eye(2))
    merged = front[:9].merge(front[11:])
    assert merged.gap() == pytest.approx(0.15**2 / 2)
    close(merged.near({"a": 0.5}).f[0], 0.5)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"names": ("a", "c")}, r"objectives are \['a', 'b'\] and \['a', 'c'\]"),
        ({"_maximized": (1,)}, "maximised"),
        ({"x": np.zeros((5, 2))}, "variables"),
    ],
)
def test_fronts_of_other_problems_are_not_merged(changes, text):
    front = _curve(np.linspace(0, 1, 5))
    with pytest.raises(ValueError, match=f"different problems.*{text}"):
        front.merge(replace(front, **changes))
    with pytest.raises(TypeError, match="takes a Front"):
        front.merge(front[0])


def test_metrics_follow_their_points():
    front = _curve(t := np.linspace(0, 1, 5)).measure(
        {"z": lambda x: 2 * x, "a": lambda x: x > 0.3}
    )
    front = front.measure({"pair": lambda x: [float(x), 1]})
    assert list(front.metrics) == ["z", "a", "pair"] and front.metrics["a"].dtype == bool
    close(front[1:].metrics["z"], 2 * t[1:])
    close(front.near({"a": 0.3}).metrics["z"], 0.6)
    close(front.merge(_curve(np.array([0.1]))).metrics["z"][:3], [0, 0.2, 0.5])
    unknown = pickle.loads(pickle.dumps(front.merge(front))).merge(_curve(np.array([0.1])))
    assert np.isnan(unknown.metrics["pair"]).any(axis=1).tolist() == [0, 1, 0, 0, 0, 0]
    assert list(front.to_dataframe().columns[5:-3]) == ["z", "a_", "pair[0]", "pair[1]"]
    assert "metrics: z = 0.5, a = 0, pair[0] = 0.25" in repr(front[1])


def test_a_metric_may_fail_at_a_failed_point_only():
    def picky(x):
        return 1 / float(x[0] - 2)

    assert np.isnan(make_front(np.eye(3), failed=[1]).measure({"p": picky}).metrics["p"][1])
    with pytest.raises(ZeroDivisionError) as caught:
        make_front(np.eye(3)).measure({"p": picky})
    assert "'p'" in caught.value.__notes__[0]
    for bad, text in [(picky, "takes a dict"), ({"p": 3}, "functions"), ({"p": str}, "numbers")]:
        with pytest.raises(TypeError, match=text):
            make_front(np.eye(3)).measure(bad)
