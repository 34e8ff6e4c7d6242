"""`within=` and `log=`, against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.cluster.vq import kmeans
from scipy.spatial import KDTree

import jaxpareto as jp
from benchmarks.inverse import shaw
from tests.common import close, make_front, solved

BOWLS = {"near": lambda x: x**2, "far": lambda x: (x - 1) ** 2}
SEESAW = {"size": lambda x: x, "cost": lambda x: 1 / x}


def _assert_even(values, ratio=1.1):
    gaps = np.linalg.norm(np.diff(values, axis=0) / np.ptp(values, axis=0), axis=1)
    assert gaps.max() < ratio * gaps.min()


@pytest.mark.parametrize(
    ("within", "ends"),
    [
        ({"near": (0.04, 0.25)}, [0.2, 0.5]),
        ({"far": (None, 0.25)}, [0.5, 1]),
        ({"near": (0.01, None), "far": (0.09, 100)}, [0.1, 0.7]),
        ({"near": (0.25, 0.250001)}, [0.5, 0.250001**0.5]),
        ({"near": (1e-12, 1e-10)}, [1e-6, 1e-5]),
    ],
)
def test_all_points_lie_in_the_range_and_its_ends_are_exact(within, ends):
    front = solved(jp.trace(BOWLS, 3.0, points=20, within=within))
    assert len(front) == 20
    np.testing.assert_allclose(front.x[np.array([0, -1])], ends, rtol=1e-8)
    _assert_even(np.asarray(front.f))
    for name, (low, high) in within.items():
        values = front.f[:, front.names.index(name)]
        assert np.all((values >= (low or -1)) & (values <= (high or 1)))


def test_a_range_ends_an_endless_front_and_the_warning_names_it():
    options = {"points": 20, "bounds": (0, None)}
    with pytest.warns(jp.ConvergenceWarning, match=r"within=\{'size': \(.*, None\)\}"):
        jp.trace(SEESAW, 1.0, **options)
    for within, ends in [
        ((0.5, 2), [0.5, 2]),
        ((1e-4, 1e5), [1e-4, 1e5]),
        ((1e4, 2e4), [1e4, 2e4]),
    ]:
        front = solved(jp.trace(SEESAW, 1.0, within={"size": within}, **options))
        np.testing.assert_allclose(front.x[np.array([0, -1])], ends, rtol=1e-8)
    front = solved(jp.trace(SEESAW, 1.0, within={"size": (1e-5, 1e5)}, log=True, **options))
    np.testing.assert_allclose(front.x, np.geomspace(1e-5, 1e5, 20), rtol=0.02)


def test_an_empty_range_says_what_is_attainable():
    for within in [{"near": (2, 3)}, {"far": (None, -1)}, {"near": (0, 0.1), "far": (0, 0.1)}]:
        with pytest.raises(ValueError, match=r"attainable: 'near' from \S+ to 1, 'far' from"):
            jp.trace(BOWLS, 3.0, within=within)


def test_a_range_of_a_maximised_objective_under_constraints_in_float32():
    objectives = {"cost": lambda x: x[0], "gain": lambda x: x[1]}
    with jax.enable_x64(False):
        front = jp.trace(
            objectives, [0, 0], points=15, maximize="gain", within={"gain": (0.6, 0.8)},
            ineq=lambda x: x @ x - 1,
        )  # fmt: skip
    close(solved(front).x[np.array([0, -1])], [[-0.8, 0.6], [-0.6, 0.8]], 1e-4)


def test_a_range_that_ends_in_a_gap():
    problem = jp.problems.zdt3()
    options = {"objectives": problem.objectives, "x0": problem.x0, **problem.constraints}
    first = solved(jp.trace(**options, points=40, within={0: (0.13, 0.43)})).f[:, 0]
    assert 0.182 < first[0] < 0.185
    close(first[-1], 0.43)
    assert not np.any((first > 0.258) & (first < 0.409))
    with pytest.raises(ValueError, match="gap"):
        jp.trace(**options, within={0: (0.1, 0.15)})


def test_the_steep_rim_of_a_range_is_covered_from_any_start():
    centres, within = np.eye(3), {0: (0.2, 0.8), 1: (None, 1.0)}
    rim = np.linspace([0.31, 0.69, 0], [0.68, 0.32, 0])
    true = np.sum((rim[:, None] - centres) ** 2, axis=2)
    true = true[true[:, 0] <= 0.8]
    for seed in (9, 11, 43, 47):
        x0 = np.random.default_rng(seed).normal(size=3)
        front = jp.trace(lambda x: jnp.sum((x - centres) ** 2, 1), x0, points=60, within=within)
        assert KDTree(front.f).query(true)[0].max() < 0.15


def test_a_range_on_a_surface():
    centres, within = np.eye(3), {0: (0.2, 0.8), 1: (None, 1.0)}
    front = solved(
        jp.trace(lambda x: jnp.sum((x - centres) ** 2, 1), np.zeros(3), points=60, within=within)
    )
    f, grid = np.asarray(front.f), jp.simplex_grid(3, 100, boundary=True)
    true = np.sum((grid[:, None] - centres) ** 2, axis=2)
    true = true[(true[:, 0] >= 0.2) & (true[:, 0] <= 0.8) & (true[:, 1] <= 1)]
    assert len(f) == 60
    assert f[:, 0].min() >= 0.2 and f[:, 0].max() <= 0.8 and f[:, 1].max() <= 1
    close([f[:, 0].min(), f[:, 0].max(), f[:, 1].max()], [0.2, 0.8, 1])
    close(front.x, front.weights)
    assert KDTree(f).query(true)[0].max() < 0.15


def _to_corners(x):
    return jnp.sum((x - np.eye(3)) ** 2, 1)


def _from_several_starts(within):
    for x0 in np.random.default_rng(0).normal(size=(8, 3)):
        yield np.asarray(solved(jp.trace(_to_corners, x0, points=60, within=within)).f)


def test_a_surface_reaches_the_corner_where_a_limit_meets_its_rim():
    """On the rim x = (1 - t, t, 0), the first objective is 2t²."""
    t = 0.1**0.5
    for f in _from_several_starts({0: (0.2, 0.8), 1: (None, 1.0)}):
        close(f[np.argmax(f[:, 2])], _to_corners(np.array([1 - t, t, 0])), 1e-3)


def test_a_small_part_of_a_surface_is_about_as_even_as_k_means():
    """The misses of the whole front's sketch must not count as gaps in it."""
    true = np.asarray(jax.vmap(_to_corners)(jp.simplex_grid(3, 200, boundary=True)))
    true = true[true[:, 1] <= 0.3]
    span = np.ptp(true, axis=0)
    best = kmeans(true / span, 60, iter=3, rng=0)[1]
    fronts = _from_several_starts({1: (None, 0.3)})
    assert np.mean([KDTree(f / span).query(true / span)[0].mean() for f in fronts]) < 1.13 * best


def test_a_range_and_a_log_axis_on_kinks():
    objectives = {"fit": lambda x: (x - 2) ** 2 + 1, "size": lambda x: jnp.abs(x)}
    front = solved(jp.trace(objectives, 1.0, points=12, log="size", within={"size": (1e-3, 1)}))
    np.testing.assert_allclose(front.x[np.array([0, -1])], [1, 1e-3], rtol=1e-6)
    _assert_even(np.column_stack([front.f[:, 0], np.log(front.f[:, 1])]))


@pytest.mark.parametrize(("x64", "least"), [(True, 1e-9), (False, 1e-3)])
def test_log_spacing_runs_over_the_decades_that_are_resolved(x64, least):
    with jax.enable_x64(x64):
        front = solved(jp.trace(BOWLS, 3.0, points=40, log=True))
    f = np.asarray(front.f, float)
    assert len(front.nondominated()) == 40
    assert 0 < f.min(axis=0).max() < least
    _assert_even(np.log(f), 1.1 if x64 else 1.25)
    close(np.sqrt(f).sum(axis=1), 1, 1e-4)


def test_a_log_axis_keeps_ends_that_are_positive():
    objectives = {"cost": lambda x: x**2 + 1e-4, "gain": lambda x: 2 - (x - 1) ** 2}
    front = solved(jp.trace(objectives, 3.0, points=20, log=True, maximize="gain"))
    close(front.x[np.array([0, -1])], [0, 1])
    _assert_even(np.log(front.f))


def test_log_spacing_on_a_surface():
    objectives = lambda x: jnp.exp(x)
    front = jp.trace(
        objectives, np.zeros(3), points=60, log=True, bounds=(-5, 10), eq=lambda x: x.sum()
    )
    grid = 15 * jp.simplex_grid(3, 60, boundary=True) - 5
    assert KDTree(solved(front).x).query(grid)[0].max() < 2.2


def test_an_objective_that_is_not_positive_is_named():
    with pytest.raises(ValueError, match=r"log= needs positive objectives, but 'far' is -0\.5"):
        jp.trace(BOWLS | {"far": lambda x: (x - 1) ** 2 - 0.5}, 3.0, log=True)
    with pytest.raises(ValueError, match="positive values, but 'b' is -1"):
        make_front([[1, 2], [2, -1]]).knee(log=True)


def test_the_corner_of_an_l_does_not_depend_on_the_length_of_its_arms():
    for reach in (3, 30):
        t = np.linspace(-3, reach, 10 * (reach + 3) + 1)
        front = make_front(np.vstack([np.column_stack([1 + 10**t, 1 + 10**-t]), [1e99, 0]]))
        close(front.knee(log=True).f, [2, 2])


def test_the_corner_of_shaws_l_curve_is_near_the_best_ridge_weight():
    case = shaw(seed=0)
    front = solved(jp.trace(case.objectives, np.zeros(len(case.truth)), log=True))
    assert case.error(front.knee(log=True).x) < 2 * case.least_error()


def test_of_two_points_beside_a_corner_the_knee_is_the_nearer_in_x():
    """The corner is at (2, 2), where x is 1. Along the upright arm x races away from that."""
    f = [[2, 300], [2.001, 30], [2.002, 3], [4, 2.002], [40, 2.001], [400, 2]]
    x = np.array([[100], [10], [2], [0.99], [0.98], [0.97]])
    close(make_front(f, x=x).knee(log=True).x, [0.99])


def test_an_arm_that_is_too_short_for_a_dip_still_marks_the_corner():
    t = np.linspace(-0.3, 6, 64)  # The sum of the logarithms rises all the way.
    front = make_front(np.column_stack([1 + 10**t, 1 + 10**-t / 4]))
    assert front.knee(log=True).f[0] < 3


def test_a_range_beyond_what_float32_resolves_says_so():
    case = shaw(seed=0)
    with jax.enable_x64(False):
        trace = partial(jp.trace, case.objectives, np.zeros(32), points=20, log=True)
        with pytest.warns(jp.ConvergenceWarning, match="cut at 'misfit'.*Use float64"):
            trace(within={"size": (1, 1e9)})
        with pytest.raises(ValueError, match=r"may go on beyond that.*Use float64"):
            trace(within={"size": (1e8, 1e9)})
        solved(trace(within={"size": (1, 20)}))
