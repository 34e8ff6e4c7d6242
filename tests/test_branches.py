"""`starts=`: fronts with several branches, judged against closed forms and pymoo's own fronts."""

import warnings

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy.spatial import KDTree

import jaxpareto as jp
from benchmarks import branches
from jaxpareto._placement.even import spread
from jaxpareto._placement.even.feasible import without_violations
from jaxpareto._placement.even.points import Points
from jaxpareto._search.sampler import Sampler
from tests.common import close, kkt_errors, quadratics, solved


def _pieces(front):
    return 1 + np.isnan(front.plot().get_lines()[0].get_xdata()).sum()


@pytest.fixture
def batches(monkeypatch):
    """The batches of samples that have been evaluated."""
    seen, values = [], Sampler.values
    monkeypatch.setattr(Sampler, "values", lambda self, x: seen.append(x) or values(self, x))
    return seen


def _distance_to(true, front):
    """From the points to the true front at worst, and back on average."""
    low, span = true.min(axis=0), np.ptp(true, axis=0)
    true, found = (true - low) / span, (np.asarray(front.f) - low) / span
    return KDTree(true).query(found)[0].max(), KDTree(found).query(true)[0].mean()


def _zdt4_front(t):
    return np.column_stack([t**2, 1 - t])


def _zdt6_front(t):
    first = 0.280775 + (1 - 0.280775) * t
    return np.column_stack([first, 1 - first**2])


def _osy_front(t):
    """Its five regions, from Deb's book."""
    regions = [(5, 1, 1 + 4 * t, 5), (5, 1, 1 + 4 * t, 1), (4 + t, (2 + t) / 3, 1, 1)]
    regions += [(0, 2, 1 + 4 * t, 1), (t, 2 - t, 1, 1)]
    x = [np.column_stack(np.broadcast_arrays(a, b, c, 0, e, 0)) for a, b, c, e in regions]
    return moocore.filter_dominated(get_problem("osy").evaluate(np.vstack(x))[0])


@pytest.mark.parametrize(
    ("name", "true"), [("zdt4", _zdt4_front), ("zdt6", _zdt6_front), ("osy", _osy_front)]
)
def test_the_global_front_is_found_from_random_starts(name, true):
    problem = get_problem(name)
    for seed in range(2):
        front = solved(branches.trace(name, problem, seed))
        farthest, usual = _distance_to(true(np.linspace(0, 1, 5000)), front)
        assert len(front.nondominated()) == 100
        assert farthest < 2e-3
        assert usual < 6e-3
        assert problem.evaluate(np.asarray(front.x), return_values_of=["G"]).max(initial=0) < 1e-6


def test_a_surface_behind_many_local_ones_is_found_with_its_corners(compilations):
    front = solved(branches.trace("dtlz1", get_problem("dtlz1"), 0))
    close(front.f.sum(axis=1), 0.5)
    assert KDTree(front.f).query(np.eye(3) / 2)[0].max() < 1e-4
    assert sum("solve" in name for name in compilations) == 1  # Flat corners need no rescue.


def test_a_front_on_cusps_is_exact():
    problem = jp.problems.kursawe()
    front = solved(jp.trace(problem.objectives, [3.0, -4.0, 2.0], **problem.constraints))
    assert front.x[0].tolist() == [0, 0, 0]
    assert np.sum(front.x == 0) > 60
    axis = np.linspace(-1.6, 0, 81)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    best = moocore.filter_dominated(get_problem("kursawe").evaluate(grid))
    assert not np.any(np.all(best[None] < np.asarray(front.f)[:, None] - 1e-6, axis=2))
    assert _distance_to(best, front)[1] < 6e-3
    assert _pieces(front) == 4


def _schaffer(x):
    first = jnp.where(x <= 1, -x, jnp.where(x <= 3, x - 2, jnp.where(x <= 4, 4 - x, x - 4)))
    return first, (x - 5) ** 2


@pytest.mark.parametrize("bounds", [(-5, 10), None])
def test_schaffers_second_problem_has_two_pieces(bounds):
    for start in (-3.0, 9.0):
        front = solved(jp.trace(_schaffer, start, points=40, bounds=bounds))
        x = np.asarray(front.x)
        assert np.all((x > 1 - 1e-6) & (x < 2 + 1e-6) | (x > 4 - 1e-6) & (x < 5 + 1e-6))
        close(x[[0, -1]], [1, 5])
        assert x[x < 3].max() > 1.95
        assert x[x > 3].min() < 4.02
        assert _pieces(front) == 2


def test_one_point_that_is_best_in_both_objectives_is_found_from_every_start():
    objectives = [lambda x: x[0] ** 2 + x[1] ** 2 * (1 - x[0]) ** 3, lambda x: -(x[0] ** 2)]
    for start in [(0, 0), (1, 1), (2, 2), (-1, 1)]:
        close(solved(jp.trace(objectives, start, bounds=(-2, 3))).f, [[-63, -9]])


def _two_valleys(x, width):
    """The one at x₂ = 0.2 is deeper, by Deb's bimodal function."""
    height = (
        2 - jnp.exp(-(((x[1] - 0.2) / width) ** 2)) - 0.8 * jnp.exp(-(((x[1] - 0.6) / 0.1) ** 2))
    )
    return x[0], height / x[0]


def _valley(width, **options):
    front = jp.trace(
        _two_valleys, [0.5, 0.6], points=20, args=(width,), bounds=([0.1, 0], 1), **options
    )
    return solved(front).x[:, 1]


def test_starts_chooses_how_far_to_look(batches):
    close(_valley(4e-3, starts=0), 0.6)
    assert not batches
    close(_valley(4e-3), 0.2)
    assert np.array_equal(_valley(4e-3), _valley(4e-3))
    assert all(np.all((x >= [0.1, 0]) & (x <= 1)) for x in batches)

    close(_valley(1e-6), 0.6)  # No sample can fall into it.
    close(_valley(1e-6, starts=[[0.9, 0.9], [0.3, 0.2 + 5e-7]]), 0.2)
    batches.clear()
    _valley(1e-6)
    usual = len(batches)
    _valley(1e-6, starts=200)
    assert len(batches) > 3 * usual


def test_a_convex_problem_gets_one_batch_and_no_more_solves(batches):
    local, searched = (jp.trace(quadratics(), [0, 0], starts=starts) for starts in (0, None))
    assert len(batches) == 1
    assert searched.stats.gradients == local.stats.gradients
    assert np.array_equal(searched.x, local.x)


def test_a_large_problem_gets_few_samples(batches):
    solved(jp.trace([lambda x: x @ x, lambda x: jnp.sum((x - 1) ** 2)], np.zeros(30_000), points=3))
    assert sum(map(len, batches)) < 10


def test_without_bounds_it_samples_around_what_it_has_seen():
    def objectives(x):
        height = (x[1] ** 2 - 4) ** 2 / 4 + x[1] / 2
        return x[0] ** 2 + height, (x[0] - 1) ** 2 + height

    deeper = np.roots([1, 0, -4, 0.5]).min()
    close(solved(jp.trace(objectives, [0, 2], points=10)).x[:, 1], deeper)


def test_equalities_are_searched_by_newtons_method():
    """On a circle with two dips, x0 lies in the shallower."""

    def objectives(x):
        height = -2 * x[1] ** 2 + x[1] / 2
        return x[0] ** 2 + height, (x[0] - 1) ** 2 + height

    circle = lambda x: x[1] ** 2 + x[2] ** 2 - 1
    front = solved(jp.trace(objectives, [0, 1, 0.1], points=10, eq=circle))
    close(front.x[:, 1], -1)
    assert kkt_errors(front, lambda x: jnp.stack(objectives(x)), eq=circle).max() < 1e-6


def test_a_start_that_is_infeasible_or_on_a_pole_decides_nothing():
    """Only a small disc is feasible, and all around it the constraint's slope points away."""

    def outside(x):
        square = jnp.sum((x - 0.8) ** 2)
        return (square - 0.01) / (0.02 + square) ** 2

    for start in ([0.0, 0.0], [0.2, 0.3]):
        front = jp.trace(lambda x: [x[0], 1 / x[1]], start, points=20, bounds=(0, 1), ineq=outside)
        close(np.linalg.norm(solved(front).x - 0.8, axis=1), 0.1)
        close(front.x[np.array([0, -1])], [[0.7, 0.8], [0.8, 0.9]], 1e-5)


def test_no_end_is_only_weakly_optimal():
    """The first objective ignores x₂, in which x0 leads the second to a poor minimum."""

    def objectives(x):
        return x[0] ** 2, (x[0] - 1) ** 2 + 1 - jnp.cos(4 * np.pi * x[1]) + x[1] ** 2

    with jax.enable_x64(False):
        front = solved(jp.trace(objectives, [0.5, 1.5], points=10, bounds=(-2, 2)))
    close(front.x[:, 1], 0, 1e-4)
    close(front.f[0], [0, 1], 1e-3)


def test_a_search_that_is_cut_short_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr(spread, "_ROUNDS", 1)
    with pytest.warns(jp.ConvergenceWarning, match=r"still finding better.*starts=\d+"):
        _valley(1e-6, starts=[[0.3, 0.2 + 1e-7]])


def test_a_better_sample_that_cannot_be_solved_is_returned_and_flagged():
    """The best x₂ lies just past a jump."""

    def objectives(x):
        height = jnp.floor(x[1]) * -2 + (x[1] - 0.5) ** 2
        return x[0] + height, (1 - x[0]) ** 2 + height

    with pytest.warns(jp.ConvergenceWarning, match="feasible samples"):
        front = jp.trace(objectives, [0.5, 0.5], points=20, bounds=(0, [1, 1.9]))
    assert not front.converged.any()
    close(front.x[:, 1], 1, 0.02)


def test_ctrl_c_during_the_search_keeps_the_solved_points(monkeypatch):
    values, calls = Sampler.values, []

    def interrupted(self, x):
        calls.append(x)
        if len(calls) > 3:
            raise KeyboardInterrupt
        return values(self, x)

    monkeypatch.setattr(Sampler, "values", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        jp.trace(_schaffer, 9.0, points=40)
    assert len(solved(caught.value.front)) >= 40


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_an_infinite_slope_holds_a_variable_on_a_cusp_or_a_bound(linear_solver):
    """Each variable minimises (x - a)² + w√|x|, which has a closed form by way of a cubic."""

    def path(a):
        objectives = [
            lambda x: jnp.sum((x - a) ** 2),
            lambda x: jnp.sum(jnp.abs(x[:2]) ** 0.5) + x[2] ** 0.5,
        ]
        weights, bounds = [[1, 0], [1, 0.1], [1, 1], [1, 20]], ([-np.inf, -np.inf, 0], None)
        return jp.trace(
            objectives, [-1, 0, 1], weights=weights, bounds=bounds, linear_solver=linear_solver
        )

    a = np.array([2.0, -0.5, 0.5])
    front, root = solved(path(a)), np.roots([4, 0, -8, 1]).max()
    close(front.x[0], a)
    close(front.x[2, 0], root**2)
    assert front.x[2, 1:].tolist() == [0, 0] and front.x[3].tolist() == [0, 0, 0]
    if linear_solver == "dense":
        close(jax.jacfwd(lambda a: path(a).x[2])(a), np.diag([1 / (1 - root**-3 / 8), 0, 0]))


def test_a_peak_with_an_infinite_slope_holds_nothing():
    objectives = [
        lambda x: jnp.sum((x - 0.1) ** 2 - jnp.abs(x) ** 0.5 / 10),
        lambda x: jnp.sum((x + 1) ** 2),
    ]
    front = solved(jp.trace(objectives, [0.0], weights=jp.simplex_grid(2, 12)))
    assert np.all(front.x != 0)
    assert kkt_errors(front, objectives).max() < 1e-6


def test_samples_that_crowd_one_corner_do_not_hide_the_rest():
    """DTLZ4: nearly every x lies at the end of the first axis."""

    def objectives(x):
        cos, sin = jnp.cos(x[:2] ** 100 * np.pi / 2), jnp.sin(x[:2] ** 100 * np.pi / 2)
        radius = 1 + jnp.sum((x[2:] - 0.5) ** 2)
        return radius * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])

    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        front = jp.trace(objectives, np.full(10, 0.3), points=40, bounds=(0, 1))
    assert _distance_to(jp.problems.dtlz2().front(2000), front.nondominated())[1] < 0.13


def test_a_front_on_a_constraint_with_a_curved_set_of_minimisers():
    """Every x on a sphere of the right radius gives the same objectives."""

    def objectives(x):
        return x[0], 1 + jnp.sum(x[1:] ** 2) - x[0]

    front = jp.trace(
        objectives,
        np.full(6, 0.5),
        points=20,
        bounds=(0, 1),
        ineq=lambda x: 1.5 - sum(objectives(x)),
    )
    assert len(solved(front)) >= 18  # One that fails even so is left out.
    close(front.f.sum(axis=1), 1.5)


def test_no_point_is_lost_to_a_constraint_in_huge_units():
    """A stress of 1e8 is met to a few parts in 1e13, which shows in these units."""
    arms = np.linspace(0.4, 2, 5)
    objectives = lambda x, load: (jnp.sum(x[0] * x[1]), jnp.sum(arms**2 / (x[0] * x[1] ** 3)))
    stress = lambda x, load: 1e3 * (6 * load * arms / (x[0] * x[1] ** 2) - 1.5e8)
    options = {"bounds": (np.full((2, 5), 0.01), np.outer([0.1, 0.25], np.ones(5))), "points": 30}
    options["ineq"] = [stress, lambda x, load: x[1] - 8 * x[0]]
    front = np.full((2, 5), 0.08)
    for load in np.linspace(5000, 5100, 6):
        front = solved(jp.trace(objectives, front, args=(load,), **options))
        # The lightest sections are as deep as allowed, and fully stressed.
        close(front.x[0, 0], np.maximum((6 * load * arms / 1.5e8 / 64) ** (1 / 3), 0.01))
        assert len(front) == 30 and max(stress(x, load).max() for x in front.x) < 1e-6


def test_only_a_violation_that_is_plain_in_any_units_fails_a_point():
    columns = {"status": 0, "is_usable": 1, "is_sole": 1, "ineq": slice(2, 4)}
    table = np.tile([0.0, 1, 0, 0], (30, 1))
    table[3, 2] = table[7, 3] = 1e-4
    points = without_violations(Points(table, columns), np.array([1, 1e8]), np.finfo(float).eps)
    assert np.flatnonzero(~points.is_usable).tolist() == [3]
