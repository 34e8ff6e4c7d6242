"""A front is whole and draws no warning, or one true warning says what is missing."""

import warnings

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import close, solved


def _trace(*args, x64=True, **options):
    with jax.enable_x64(x64), warnings.catch_warnings(record=True, action="always") as caught:
        front = jp.trace(*args, **options)
    texts = [str(each.message) for each in caught if each.category is jp.ConvergenceWarning]
    assert len(texts) <= 1
    return front, "".join(texts)


@pytest.mark.parametrize(("n", "order"), [(60, 2), (40, 3)])
def test_trend_filtering_in_float32_ends_at_the_least_squares_polynomial(n, order):
    t = np.linspace(0, 1, n)
    y = 20 + np.sin(6 * t) + 0.1 * np.random.default_rng(0).normal(size=n)
    objectives = [lambda x: jnp.sum((x - y) ** 2), lambda x: jnp.abs(jnp.diff(x, order)).sum()]
    front, text = _trace(objectives, y, points=10, x64=False)
    misfit = np.sum((np.polyval(np.polyfit(t, y, order - 1), t) - y) ** 2)
    # x is good to 2e-3, so the roughness only to 0.01, which is worth 7% of that misfit.
    farthest = front.f[front.converged, 0].max()
    assert front.converged.sum() >= 5 and farthest < 1.1 * misfit
    assert farthest > 0.9 * misfit or "float64" in text


def test_a_short_front_of_kinks_on_a_log_axis_in_float32():
    y = np.array([-1.1, -0.7, -0.8, 0.3])
    objectives = [lambda x: jnp.abs(x - y).sum(), lambda x: jnp.abs(jnp.diff(x)).sum()]
    options = {"eq": lambda x: x.sum() - 1, "points": 12, "log": 1}
    front, text = _trace(objectives, np.zeros(4), x64=False, **options)
    assert len(solved(front)) == 12 and not text
    close(front.f[0], [3.3, 0.2 / 3], 1e-3)
    close(front.f[:, 0], 3.4 - 1.5 * front.f[:, 1], 1e-3)
    assert front.f[-1, 1] < 0.02


def test_kinks_far_from_zero_keep_their_front():
    a, offset = np.array([2.0, -1.0, 0.2]), 1e6
    objectives = [lambda x: jnp.sum((x - offset - a) ** 2), lambda x: jnp.abs(x - offset).sum()]
    front, text = _trace(objectives, np.full(3, offset), points=10)
    x = np.asarray(solved(front).x) - offset
    assert len(front) == 10 and not text
    close(x[[0, -1]], [a, 0 * a], 0.02)
    close(x, np.sign(a) * np.maximum(np.abs(a) - (2 - x[:, :1]), 0), 0.02)


def test_no_dominated_sample_is_returned_among_five_objectives():
    def objectives(x):
        a, b, c = x
        return b + c, a, b, jnp.exp(10 * c - 40 * b), 1 / (a * b) + 3500 * c

    bounds = [0.03, 0.03, 0.01], [0.45, 0.1, 0.1]
    front, text = _trace(objectives, [0.2, 0.05, 0.05], bounds=bounds)
    assert len(solved(front)) == 100 and not text
    close(front.x[:, 2], 0.01)


def test_no_dominated_sample_is_returned_among_eight_distances():
    places = np.random.default_rng(0).uniform(-1, 1, (8, 10))
    front, text = _trace(lambda x: jnp.abs(x - places).sum(axis=1), np.zeros(10), bounds=(-1, 1))
    assert len(solved(front)) == 100 and not text
    # Each variable is a weighted median of the places.
    x, weights = np.asarray(front.x)[:, None], np.asarray(front.weights)[:, :, None]
    for is_aside in (places < x - 1e-6, places > x + 1e-6):
        assert np.sum(weights * is_aside, axis=1).max() <= 0.5 + 1e-5


def test_a_degenerate_linear_programme_draws_no_warning():
    objectives = lambda x: jnp.array([x[0] + 2 * x[3], x[3], x[1] + x[2] + 2 * x[3]])
    options = {"bounds": (0, None), "eq": lambda x: x.sum() - 1, "points": 20}
    front, text = _trace(objectives, np.full(4, 0.25), **options)
    assert len(solved(front)) == 20 and not text
    close(front.x[:, 3], 0)
    close(np.ptp(front.x[:, 0]), 1)
    assert np.diff(np.sort(front.x[:, 0])).max() < 1.5 / 19


def test_an_end_that_is_a_true_minimum_is_not_called_a_cut():
    import cvxpy as cp

    n = 200
    y = np.sin(np.linspace(0, 6, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    objectives = [lambda x: jnp.abs(x - y).sum(), lambda x: x @ x]
    slopes = [lambda x: jnp.diff(x) - 5 / n, lambda x: -jnp.diff(x) - 5 / n]
    front, text = _trace(objectives, np.zeros(n), ineq=slopes, points=6)
    x = cp.Variable(n)
    least = cp.Problem(cp.Minimize(cp.norm1(x - y)), [cp.abs(cp.diff(x)) <= 5 / n]).solve(cp.HIGHS)
    assert len(solved(front)) == 6 and not text
    close(front.f.min(axis=0), [least, 0], 1e-5)


@pytest.mark.parametrize("starts", [None, 0])
def test_a_front_that_is_one_point_at_zero_on_log_axes(starts):
    front, text = _trace(
        [lambda x: x, lambda x: 2 * x], 0.5, bounds=(0, 1), log=True, starts=starts
    )
    assert solved(front).f.tolist() == [[0, 0]] and not text


def test_one_objective_has_a_front_of_one_point():
    front, text = _trace([lambda x: (x - 2) ** 2], 0.5)
    close(solved(front).x, [2])
    assert not text


def _pid(gains):
    """A mass on a damper, driven to 1 by a force that saturates."""

    def step(state, _):
        y, speed, total = state
        force = jnp.clip(gains[0] * (1 - y) + gains[1] * total - gains[2] * speed, -3, 3)
        speed += 0.1 * (force - speed - y)
        return (y + 0.1 * speed, speed, total + 0.1 * (1 - y)), (y, force)

    y, force = jax.lax.scan(step, (0.0, 0.0, 0.0), length=60)[1]
    return jnp.abs(1 - y).sum(), force @ force, jnp.maximum(y.max() - 1, 0)


def test_a_tuned_loop_converges_where_it_does_not_overshoot():
    front, text = _trace(_pid, np.ones(3), bounds=(0.1, 5), points=20)
    assert len(solved(front)) == 20 and not text
    assert np.sum(front.f[:, 2] < 1e-6) >= 5
    samples = np.random.default_rng(0).uniform(0.1, 5, (5000, 3))
    best = moocore.filter_dominated(np.column_stack(jax.vmap(_pid)(samples)))
    margin = 1e-3 * np.ptp(front.f, axis=0)
    assert not np.all(best[:, None] < np.asarray(front.f)[None] - margin, axis=2).any()


def test_constraints_that_are_active_with_no_slope_all_along_the_front():
    """DTLZ5(2, 3) of Deb and Saxena: three objectives whose front is a quarter of a circle."""

    def objectives(x):
        g = jnp.sum((x[2:] - 0.5) ** 2)
        first, second = np.pi / 2 * x[0], np.pi * (1 + 2 * g * x[1]) / (4 * (1 + g))
        rim = jnp.cos(first) * jnp.stack([jnp.cos(second), jnp.sin(second)])
        return (1 + g) * jnp.append(rim, jnp.sin(first))

    outside = lambda x: 1 - objectives(x)[2] ** 2 - 2 * objectives(x)[:2] ** 2
    front, text = _trace(objectives, np.full(6, 0.3), bounds=(0, 1), ineq=outside, points=20)
    assert len(solved(front)) == 20 and not text
    close(np.linalg.norm(front.f, axis=1), 1, 1e-4)
    close(front.f[:, 0], front.f[:, 1], 1e-3)
    close(np.ptp(front.f[:, 2]), 1, 1e-3)


@pytest.mark.parametrize("start", [3.0, 2e3])
def test_a_far_start_keeps_the_front_of_objectives_that_grow_at_different_rates(start):
    objectives = [
        lambda x: 1 + jnp.abs(x + 1).max(),
        lambda x: jnp.sum((x - 1) ** 6) + jnp.abs(x[0] - x[1]),
    ]
    front, text = _trace(objectives, start * np.array([1, 0.5, -0.7]), points=8, x64=False)
    assert len(solved(front)) == 8 and not text
    close(front.f[0, 0], 1, 1e-2)
    assert front.f[-1, 1] < 1e-3 * front.f[0, 1]


def test_an_objective_that_is_zero_all_over_the_front_has_no_range():
    def objectives(x):
        return jnp.array([x[0] - x[1], x[0] - x[1] - 1, x[0] + x[1] - 0.7]) ** 2

    front, text = _trace(objectives, [0.3, 0.1], points=20)
    places = np.sort(solved(front).x @ np.array([1, -1]))
    assert not text and len(front) == 20 and np.diff([0, *places, 1]).max() < 0.1
    again, text = _trace(objectives, front, points=20)
    assert not text and len(solved(again)) == 20 and again.f[:, 2].max() < 1e-9
    front, text = _trace(objectives, [0.3, 0.1], accuracy=1e-2)
    assert not text and len(front) < 20
    close(front.near({0: 0.25}).f, [0.25, 0.25, 0], 1e-6)


def test_log_axes_find_a_front_whose_every_vertex_has_a_zero():
    options = {"bounds": (0, 1), "eq": lambda x: x[0] + x[1] - 1, "log": True, "points": 20}
    front, text = _trace(lambda x: x[:2], [0.3, 0.7, 0.5], **options)
    assert not text and len(solved(front)) == 20 and np.all(front.f.min(axis=0) < 1e-4)
    with pytest.raises(ValueError, match="needs positive objectives, but 'f3' is 0"):
        jp.trace(lambda x: x, [0.3, 0.7, 0.5], **options)


def test_a_surface_that_is_endless_only_toward_a_corner_says_so():
    """Two loads share a capacity. Either can be zero, but not both."""
    options = {"x0": [0.5, 2], "bounds": ([0, 1], [1, np.inf]), "points": 10}
    objectives = [lambda x: x[0] / x[1], lambda x: (1 - x[0]) / x[1], lambda x: x[1]]
    assert "within={'f3': (None, " in _trace(objectives, **options)[1]
    front, text = _trace(objectives, **options, within={2: (None, 50)})
    assert not text and front.f[:, 2].max() > 49
    # With a second cost, neither one objective nor all but one lead that way.
    assert "lies at infinity" in _trace([*objectives, lambda x: x[1] ** 2], **options)[1]


def test_a_surface_that_is_endless_within_its_limits_says_so():
    objectives = [lambda x: 1 / x[0] + x[1] ** 2, lambda x: x[0], lambda x: (x[1] - 1) ** 2]
    options = {"x0": [2, 0.5], "bounds": ([1, 0], [np.inf, 1]), "points": 10}
    assert "lies at infinity" in _trace(objectives, **options, within={2: (None, 0.25)})[1]
    front, text = _trace(objectives, **options, within={1: (None, 1e4)})
    assert not text and front.f[:, 1].max() > 0.99e4


@pytest.mark.parametrize("floor", [0, 1])
def test_a_limit_that_a_tail_never_reaches_leaves_it_cut(floor):
    def trace(low):
        objectives = [lambda x: x, lambda x: floor + 1 / x]
        return _trace(objectives, 1.0, bounds=(0.1, None), within={1: (low, 3)}, points=20)

    (plain, _), (front, text) = trace(None), trace(0)
    assert "lies at infinity" in text
    close(front.f, plain.f)
    front, text = trace(floor + 1e-4)
    assert not text and front.f[:, 0].max() > 0.99e4


def test_no_point_converges_where_one_objective_falls_for_free():
    objectives = [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2 - x[1]]
    front, text = _trace(objectives, [0.5, 0], points=5)
    assert np.all(front.status == jp.Status.UNBOUNDED) and "add bounds" in text


def test_one_objective_that_is_lost_in_rounding_draws_a_warning():
    assert "Subtract large" in _trace([lambda x: (x - 1) ** 2 + 1e18, lambda x: x**2], 3.0)[1]


@pytest.mark.parametrize("window", [(0.1, 0.125), (0.112, 0.1135)])
def test_limits_around_the_crossing_of_two_branches_leave_no_hole(window):
    def objectives(x):
        rise = (1 - jnp.sin(np.pi / 2 * x[1])) * (0.1 - x[0] * (1 - x[0])) / 4
        return jnp.array([x[0], 1 - x[0]]) + 4 * (x[1] ** 2 - 1) ** 2 + rise

    options = {"bounds": ([0, -1.5], [1, 1.5]), "within": {0: window}, "points": 30}
    front, text = _trace(objectives, [0.5, 1], **options)
    steps = np.diff([window[0], *solved(front).f[:, 0], window[1]])
    assert not text and steps.max() < 2 * np.ptp(window) / 29


def test_points_outside_the_limits_of_a_surface_still_dominate():
    """x₁ = 0.38 dominates all up to 0.762. A sketch of the rest cannot show the last of that."""
    front, _ = _trace(
        lambda x: (x[0], x[1], jnp.cos(3 * np.pi * x[0]) / 4 - x[0] - x[1]),
        [0.2, 0.5],
        bounds=(0, 1),
        within={0: (0.65, None)},
        points=40,
    )
    assert solved(front).x[:, 0].min() > 0.71


def test_an_endless_tail_is_cut_soon_after_the_wanted_part_begins():
    options = {"bounds": (0.1, None), "within": {0: (50, None)}, "points": 20}
    front, text = _trace([lambda x: x, lambda x: 1 / x], 1.0, **options)
    assert "lies at infinity" in text and front.f[0, 0] < 51 and front.f[-1, 0] < 1e4
