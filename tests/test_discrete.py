"""Integer and catalogue variables, against enumeration, closed forms and a MILP."""

import itertools
import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxpareto as jp
from benchmarks import discrete_exact
from benchmarks.discrete_cases import CASES
from jaxpareto._discrete.archive import evenly, is_proper
from jaxpareto._discrete.declared import declared_lattice
from jaxpareto._discrete.fixing import fixed_problem
from jaxpareto._problem.problem import build_problem
from jaxpareto._runtime import watch
from tests.common import cells, close, solved
from tests.generated import discrete as generated


def discs(low=0, high=3, start=None, radius=1.0, **options):
    """Every call shares one program."""
    return jp.trace(
        {"a": lambda x, r: x[0] + x[2], "b": lambda x, r: x[1] + 2 ** -x[2]},
        [0.1, 0.2, 0.4] if start is None else start,
        args=(radius,),
        ineq=lambda x, r: x[0] ** 2 + x[1] ** 2 - r,
        bounds=([-2, -2, low], [2, 2, high]),
        **{"integrality": [False, False, True], "points": 40} | options,
    )


def knapsack(values, weights, room, start=None, **options):
    return jp.trace(
        [lambda x, v, w, r: v[0] @ x, lambda x, v, w, r: v[1] @ x],
        np.zeros(len(weights)) if start is None else start,
        args=(values, weights, float(room)),
        ineq=lambda x, v, w, r: w @ x - r,
        **{"bounds": (0, 1), "integrality": True, "maximize": [0, 1]} | options,
    )


def items(count, seed=0):
    values, weights = np.vsplit(np.random.default_rng(seed).integers(1, 100, (3, count)) * 1.0, [2])
    return values, weights[0], weights.sum() // 2


@pytest.fixture(scope="module")
def front():
    return solved(discs())


def test_wide_bounds_do_not_let_an_equality_be_off_by_a_whole_number():
    with jax.enable_x64(False):
        front = jp.trace(
            lambda z: z, [3, 4], integrality=True, bounds=(1, 2000), eq=lambda z: z[0] * z[1] - 12
        )
    close(solved(front).x, [[1, 12], [2, 6], [3, 4], [4, 3], [6, 2], [12, 1]])


def test_a_long_run_of_steps_within_the_noise_is_no_tie():
    f = np.column_stack([np.arange(100.0), -50 * np.arange(100.0)])
    assert np.diff(np.flatnonzero(is_proper(f, 1.2)), prepend=0).max() <= 3


def test_an_assignment_at_which_a_function_raises_hides_no_other():
    line = lambda z: eqx.error_if(z, z == 3, "undefined") * np.array([1, -1])
    front = jp.trace(line, 0, integrality=True, bounds=(0, 7))
    close(solved(front).x, [0, 1, 2, 4, 5, 6, 7])


@pytest.mark.parametrize("name", discrete_exact.EXACT)
def test_no_point_is_dominated_and_the_volume_is_that_of_even_exact_points(name):
    case, exact = CASES[name](), discrete_exact.EXACT[name]()
    front = solved(jp.trace(case.objectives, case.start(0), **case.options))
    x, f = np.asarray(front.x), np.asarray(front.f)
    assert exact.dominated(f) == 0
    assert exact.volume(f) >= 0.995 * exact.volume(exact.even(100))
    integers = x[:, np.broadcast_to(case.integrality, x.shape[1]).astype(bool)]
    assert np.all(integers == np.rint(integers)) and not np.signbit(integers[integers == 0]).any()
    close(f, np.array([case.objectives(each) for each in x]), 1e-12)
    assert case.ineq is None or max(np.max(case.ineq(each)) for each in x) <= 0
    assert case.eq is None or max(np.abs(case.eq(each)) for each in x) < 1e-7


def test_the_continuous_variables_are_exact_and_the_points_even(front):
    x, weights = np.asarray(front.x), np.asarray(front.weights)
    close(x[:, :2], -weights / np.linalg.norm(weights, axis=1, keepdims=True))
    assert len(front) == 40 and set(x[:, 2]) == {0, 1, 2, 3}
    close(np.min(front.f, axis=0), [-1, 1 / 8 - 1])
    steps = np.linalg.norm(np.diff(front.f / np.ptp(front.f, axis=0), axis=0), axis=1)
    steps = steps[np.diff(x[:, 2]) == 0]
    assert steps.max() < 1.5 * steps.min()
    assert not np.any(front.multipliers.lower) and not np.any(front.multipliers.upper)


def test_one_program_serves_every_assignment(front, compilations):
    assert set(np.asarray(solved(discs(-2, 1, radius=1.5)).x)[:, 2]) == {-2, -1, 0, 1}
    assert compilations == []


def test_with_no_discrete_variable_the_call_is_the_plain_one(compilations):
    plain = discs(integrality=None, points=5)
    compilations.clear()
    same = discs(integrality=False, choices={}, points=5)
    assert compilations == [] and np.array_equal(plain.x, same.x) and same._discrete == ()


def test_a_curve_of_many_pieces_has_exact_ends_and_limits():
    """Each z has the arc of a small disc, and none hides another."""

    def trace(**options):
        return jp.trace(
            [lambda x: x[0] + x[2], lambda x: x[1] - x[2]], [0.0, 0.0, 7.0], integrality=[0, 0, 1],
            ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 0.81, bounds=([-1, -1, 0], [1, 1, 29]),
            **options,
        )  # fmt: skip

    whole = solved(trace(points=150))
    assert len(whole) == 150 and set(np.asarray(whole.x)[:, 2]) == set(range(30))
    close(np.hypot(*np.asarray(whole.x)[:, :2].T), 0.9)
    close(np.min(whole.f, axis=0), [-0.9, -29.9])
    part = solved(trace(points=30, within={0: (3.3, 25.5)}))
    assert len(part) == 30
    close([part.f[:, 0].min(), part.f[:, 0].max()], [3.3, 25.5])


def test_a_knapsack_has_the_front_of_a_milp():
    values, weights, room = items(30)  # Far too many assignments to try them all.
    exact, level = [], -np.inf
    while True:
        found = milp(
            -values[0] - 1e-4 * values[1], integrality=1, bounds=Bounds(0, 1),
            options={"mip_rel_gap": 0},
            constraints=LinearConstraint([weights, values[1]], [0, level], [room, np.inf]),
        )  # fmt: skip
        if not found.success:
            break
        exact.append(values @ np.rint(found.x))
        level = exact[-1][1] + 1
    front = solved(knapsack(values, weights, room, np.ones(30)))
    assert np.array_equal(front.f, exact)


def test_a_set_of_points_is_thinned_evenly_and_within_its_limits():
    def trace(**options):
        squares = [lambda x: x, lambda x: (1000 - x) ** 2]
        return solved(jp.trace(squares, 3.3, bounds=(0.5, 999), integrality=True, **options))

    assert np.array_equal(trace(points=2000).x, np.arange(1, 1000))
    for log in (False, 1):
        f = np.array(trace(points=12, log=log, within={0: (None, 990)}).f)
        assert len(f) == 12 and f[0, 0] == 1 and f[-1, 0] == 990
        f[:, 1] = np.log(f[:, 1]) if log else f[:, 1]
        steps = np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1)
        assert steps.max() < 1.25 * steps.min()
    assert np.isnan(trace(points=3)[1].tradeoffs(0)["f2"])
    with pytest.raises(ValueError, match="No point of the front lies in"):
        trace(within={0: (3.2, 3.8)})


def test_an_equality_on_wide_integers_holds_exactly_in_three_objectives():
    centres = np.array([[42.0, 12, 6, 0], [0, 6, 48, 6], [15, 15, 0, 30]])
    front = jp.trace(
        lambda x: jnp.sum((x - centres) ** 2, axis=1), np.zeros(4), bounds=(0, 10**6), points=30,
        eq=lambda x: 0.1 * x.sum() - 6, integrality=True,
    )  # fmt: skip
    x = np.asarray(solved(front).x)
    assert len(x) == 30 and np.all(x.sum(axis=1) == 60) and not np.any(np.min(front.f, axis=0))
    every = np.array([[*a, 60 - sum(a)] for a in np.ndindex(61, 61, 61) if sum(a) <= 60])
    values = np.sum((every[:, None] - centres) ** 2, axis=2)
    assert set(map(tuple, np.asarray(front.f))) <= set(map(tuple, moocore.filter_dominated(values)))


DENSITY, STIFFNESS = np.array([7.8, 2.7, 4.5, 9.0, 1.6]), np.array([210.0, 70, 110, 100, 20])
GAUGES = [2.0, 0.3, 1.1, 0.7]


def test_tables_and_catalogues_have_no_derivative_and_draw_no_warning():
    def objectives(x):
        row = x["material"].astype(int)
        mass = jnp.asarray(DENSITY)[row] * x["gauge"] * x["width"]
        return {
            "mass": mass,
            "sag": 1 / (jnp.asarray(STIFFNESS)[row] * x["gauge"] ** 3 * x["width"]),
        }

    front = jp.trace(
        objectives, {"material": 0, "gauge": 0.5, "width": 1.5}, log=True, points=30,
        bounds=[{"material": a, "gauge": None, "width": b} for a, b in [(0, 1), (4, 2)]],
        integrality={"material": True}, choices={"gauge": GAUGES},
    )  # fmt: skip
    assert set(np.asarray(solved(front).x["gauge"])) == set(GAUGES)
    mass, sag = np.asarray(front.f).T[:, :, None]
    weight, stiffness = (
        np.outer(a, np.power(GAUGES, b)).ravel() for a, b in [(DENSITY, 1), (STIFFNESS, 3)]
    )
    widths = np.minimum(mass / weight, 2)
    close(np.where(widths >= 1 - 1e-9, 1 / (stiffness * widths), np.inf).min(axis=1) / sag[:, 0], 1)
    close(np.asarray(front.f).min(axis=0) * [1, 210 * 16], [1.6 * 0.3, 1])


def test_kinks_and_equalities_with_and_without_continuous_variables():
    """The best two of five for an ℓ₁ fit. The count's equality holds only to within rounding."""
    goal = np.array([3.0, -1.0, 0.5, 2.0, -2.5])
    front = jp.trace(
        [lambda x: jnp.sum((x["w"] - goal) ** 2), lambda x: jnp.abs(x["w"]).sum()],
        {"on": np.ones(5), "w": np.zeros(5)}, points=20, integrality={"on": True},
        bounds=({"on": 0, "w": -4}, {"on": 1, "w": 4}),
        ineq=lambda x: jnp.stack([x["w"], -x["w"]]) - 4 * x["on"],
        eq=lambda x: jnp.sum(0.1 * x["on"]) + 0.1 - 0.3,
    )  # fmt: skip
    w, on = np.asarray(solved(front).x["w"]), np.asarray(front.x["on"])
    assert len(w) == 20 and np.all(on.sum(axis=1) == 2) and not w[on == 0].any()
    shrunk = np.sign(goal) * np.maximum(np.abs(goal) - (3 - w[:, :1]), 0) * [1, 0, 0, 0, 1]
    close(w, shrunk)
    close(w[[0, -1], 0], [3, 0])
    close(front.near({1: 2.5}).x["w"], [1.5, 0, 0, 0, -1], 1e-5)


def test_assignments_between_distant_ones_keep_their_own_equality():
    front = jp.trace(
        lambda x: [(x[0] - 1) ** 2 + x[1] + x[2] / 2, (x[0] + 1) ** 2 + x[3] + x[2] / 2],
        np.zeros(4),
        bounds=(-1, 3000), integrality=[0, 1, 1, 1], points=30,
        eq=lambda x: x[1:].sum() - 2001,
    )  # fmt: skip
    assert len(solved(front)) == 30 and np.all(np.sum(front.x[:, 1:], axis=1) == 2001)


def test_a_large_knapsack_reaches_the_ends_of_a_milp():
    values, weights, room = items(200)
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        front = solved(knapsack(values, weights, room))
    limit = LinearConstraint(weights, 0, room)
    ends = [-milp(-a, integrality=1, bounds=Bounds(0, 1), constraints=limit).fun for a in values]
    close(np.max(front.f, axis=0), ends, 1e-3)


def test_three_objectives_lie_on_the_spheres_that_no_other_hides():
    centres = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.9, 0.9, 0.9], [0.5, 0.5, 0]])
    front = jp.trace(
        lambda x: (x[:3] + jnp.asarray(centres)[x[3].astype(int)]) * np.array([1, 1, -1]),
        [0.0, 0, 0, 2], bounds=([-2, -2, -2, 0], [2, 2, 2, 3]), integrality=[0, 0, 0, 1],
        ineq=lambda x: x[:3] @ x[:3] - 1, maximize=2, points=60,
    )  # fmt: skip
    f, rows = np.asarray(solved(front).f) * [1, 1, -1], np.asarray(front.x)[:, 3]
    assert len(f) == 60 and set(rows) == {0, 1, 3}
    close(np.linalg.norm(np.minimum(f[:, None] - centres, 0), axis=2).min(axis=1), 1)
    close(f.min(axis=0), -1)
    assert all(len(set(rows[cell])) == 1 for cell in cells(front))
    design = front.near({0: -0.3, 1: -0.3})
    assert design.converged and design.x[3] in (0, 1)
    close(design.f, [-0.3, -0.3, 0.27**0.5 - 0.5])


def test_within_gives_only_what_the_whole_front_has_there():
    part = solved(discs(within={"a": (0.3, 1.5)}, points=15))
    assert len(part) == 15 and discrete_exact.discs(range(4)).dominated(np.asarray(part.f)) == 0
    assert part.f[:, 0].min() >= 0.3
    close(part.f[:, 0].max(), 1.5)
    with pytest.raises(ValueError, match="No point of the front lies in"):
        discs(within={"a": (7, 8)})


@pytest.mark.parametrize("level", [-0.5, 0.05, 0.3, 1.2, 2.5])
def test_near_is_exact_and_never_mixes_assignments(front, level, tmp_path):
    centres = np.array([[z, 2.0**-z] for z in range(4)])
    depth = np.maximum(centres[:, 0] - level, 0)
    least = np.where(depth <= 1, centres[:, 1] - np.sqrt(np.abs(1 - depth**2)), np.inf)
    design = front.near({"a": level})
    assert design.converged and design.x[2] == np.argmin(least)
    close(design.f[1], least.min(), 1e-5)

    front.save(tmp_path / "front.npz")
    for copy in (jp.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(front))):
        mixed = copy.near({"a": level})
        assert mixed.status == jp.Status.APPROXIMATE and mixed.x[2] in range(4)
        close(mixed.f, [mixed.x[0] + mixed.x[2], mixed.x[1] + 2 ** -mixed.x[2]])


def test_near_finds_an_assignment_that_begins_between_two_points():
    sizes = [0.3, 0.5, 1.1]
    front = jp.trace(
        lambda x: (x[0] * (1 + x[1] ** 2 * x[2]), 1 / (x[0] * x[1] * x[2] ** 0.5)), [1, 0.4, 1],
        bounds=([1, None, 1], [4, None, 2]), integrality=[True, False, False], choices={1: sizes},
        points=15,
    )  # fmt: skip
    count, size = np.meshgrid(range(1, 5), sizes)
    for level in (1.15, 2.2, 3.3, 4.7, 6.9, 7.8, 9):
        length = np.minimum((level / count - 1) / size**2, 2)
        least = 1 / np.max(count * size * np.sqrt(length * (length >= 1)))
        close(front.near({0: level}).f[1], least, 1e-5)


def test_merge_gap_and_the_page_keep_assignments_apart(front):
    merged = front.merge(discs(within={"a": (-0.5, 1.5)}, points=15))
    z = np.asarray(merged.x)[:, 2]
    assert len(merged) > len(front) and all(len(set(z[cell])) == 1 for cell in cells(merged))
    assert 0 < merged.gap() <= front.gap() < 0.01
    with pytest.raises(ValueError, match="discrete variables"):
        front.merge(discs(integrality=None, points=5))


def test_a_convex_set_of_points_is_not_mixed():
    squares = [lambda x: x, lambda x: (1000 - x) ** 2]
    first, second = (
        jp.trace(squares, 3.3, bounds=(0.5, 999), integrality=True, points=count)
        for count in (9, 14)
    )
    merged = first.merge(second)
    assert all(len(cell) == 1 for cell in cells(merged)) and merged.gap() == 0
    design = merged.near({0: 500.5})
    assert design.converged and design.x == max(x for x in merged.x if x <= 500)
    assert "<html" in merged.explore()._repr_html_().replace("&lt;", "<")


def test_a_file_whose_discrete_variables_do_not_exist_is_refused(front, tmp_path):
    front.save(path := tmp_path / "front.npz")
    entries = dict(np.load(path))
    entries["header"] = np.array(
        entries["header"].item().replace('"discrete": [2]', '"discrete": [3]')
    )
    np.savez(path, **entries)
    with pytest.raises(ValueError, match="'discrete' does not list variables"):
        jp.load(path)


def test_an_earlier_front_is_a_start_even_if_it_was_relaxed(front):
    exact = discrete_exact.discs(range(4))
    for earlier in (front, discs(integrality=None, points=5)):
        again = solved(discs(start=earlier, starts=0))
        assert exact.dominated(np.asarray(again.f)) == 0
        close(exact.volume(np.asarray(again.f)), exact.volume(np.asarray(front.f)), 1e-3)


def test_an_earlier_front_of_a_set_is_never_lost():
    values, weights, room = items(30)
    first = knapsack(values, weights, room)
    assert np.array_equal(knapsack(values, weights, room, first, starts=0).f, first.f)


@pytest.mark.parametrize("is_set", [False, True])
def test_the_time_limit_returns_feasible_points_and_says_so(is_set, front, monkeypatch):
    call = (lambda **given: knapsack(*items(30), **given)) if is_set else discs
    call()
    ticks = itertools.count()
    monkeypatch.setattr(watch, "monotonic", lambda: next(ticks))
    call(time_limit=10**9)
    with pytest.warns(jp.ConvergenceWarning, match="time_limit=.* ran out"):
        some = solved(call(time_limit=next(ticks) * 0.7))
    assert len(some) and len(some.nondominated()) == len(some) and some._discrete
    with pytest.warns(jp.ConvergenceWarning, match="only the 0 points"):
        assert call(time_limit=1).x.shape == (0, some.x.shape[1])


def test_the_other_options_of_points_apply():
    exact = discrete_exact.discs(range(4))
    for options in [
        {"devices": jax.devices()[:2]},
        {"first_solver": optax.sgd(1e-3), "tol": 1e-9, "starts": [[0.0, 0.0, 2.6]]},
    ]:
        assert exact.dominated(np.asarray(solved(discs(points=12, **options)).f)) == 0


def test_float32_holds_a_catalogue_as_it_rounds_it(strict_calls):
    with jax.enable_x64(False):
        front = solved(discs(integrality=None, choices={-1: {0.1, 0.9, 2.3, 7}}))
    assert set(np.asarray(front.x)[:, 2]) == set(np.float32([0.1, 0.9, 2.3]))
    radii = np.hypot(*np.asarray(front.x, float)[:, :2].T)
    assert np.all((radii > 1 - 1e-3) & (radii < 1 + 1e-7))


def test_a_feasible_assignment_is_found_far_from_the_start():
    """No share may pass 0.13, so eight of the ten must be on."""
    front = jp.trace(
        [lambda x: x[10:].sum(), lambda x: x[:10] @ x[:10]], np.zeros(20), bounds=(0, 1), starts=0,
        integrality=np.arange(20) >= 10, eq=lambda x: x[:10].sum() - 1,
        ineq=lambda x: x[:10] - 0.13 * x[10:],
    )  # fmt: skip
    close(solved(front).f, [[count, 1 / count] for count in (8, 9, 10)])


def test_no_feasible_assignment_is_a_status():
    with pytest.warns(jp.ConvergenceWarning, match="All 4 assignments .* none gave a point"):
        assert np.all(discs(radius=-1.0).status == jp.Status.INFEASIBLE)
    for count, words in [(8, "All 256 assignments"), (30, "No assignment .* that was tried")]:
        with pytest.warns(jp.ConvergenceWarning, match=words):
            front = knapsack(*items(count)[:2], -1)
        assert list(front.status) == [jp.Status.INFEASIBLE] and not np.any(front.x)


def test_assignments_with_no_value_are_passed_over():
    front = jp.trace(
        [lambda x: jnp.sqrt(x - 2), lambda x: 1 / (x - 2)], 0, bounds=(0, 5), integrality=1
    )
    assert list(solved(front).x) == [3, 4, 5]
    with (
        pytest.raises(ValueError, match="'f1' is not finite"),
        warnings.catch_warnings(action="ignore"),
    ):
        jp.trace(
            [lambda x: jnp.sqrt(x - 2), lambda x: 1 / (x - 2)], 0, bounds=(0, 1), integrality=1
        )


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_generated_problems_agree_with_enumeration(seed):
    for index in range(6):
        verdict = generated.check(seed, index)
        assert verdict.counts["points"] and not verdict.findings, (index, verdict.findings)


@pytest.mark.parametrize(("seed", "index"), [(535257072, 2), (1000, 1085)])
def test_a_better_assignment_is_found_by_a_cross_or_by_two_unequal_moves(seed, index):
    assert not generated.check(seed, index).findings


def test_an_end_gives_way_to_an_assignment_that_reaches_barely_farther():
    assert not generated.check(535257128, 4).findings


def test_the_generated_check_sees_a_missing_assignment(monkeypatch):
    call = generated.call
    monkeypatch.setattr(
        generated, "call", lambda a: call(a._replace(values=(*a.values[:2], a.values[2][1:2])))
    )
    assert generated.check(1, 1).of(generated.WRONG, generated.LOSS)


X0 = {"n": np.zeros(2), "size": {"a": 1.0, "b": 2.0}}


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (
            {"integrality": True, "bounds": (0, None)},
            ValueError,
            r"x\['n'\]\[0\] is an integer, so",
        ),
        ({"integrality": True, "bounds": None}, ValueError, "finite lower and upper bound"),
        ({"integrality": True, "bounds": (0.2, 0.8)}, ValueError, "No integer lies within"),
        ({"integrality": True, "bounds": (0, 1e17)}, ValueError, "cannot tell all of those apart"),
        ({"integrality": {"m": True}}, ValueError, r"key 'm'.*its keys are \['n', 'size'\]"),
        ({"integrality": {"n": [True] * 3}}, ValueError, r"shape \(3,\) where x0 has \(2,\)"),
        ({"integrality": {"n": [0, 2]}}, TypeError, "must hold True or False"),
        ({"integrality": "n"}, TypeError, "must hold True or False"),
        ({"integrality": ["n"]}, TypeError, "not a list of keys. Write {'n': True}"),
        ({"choices": {"n": []}}, ValueError, r"choices\['n'\] is empty"),
        ({"choices": {"n": ["oak", "ash"]}}, TypeError, "real numbers.*index a table"),
        ({"choices": {"n": [1, np.nan]}}, ValueError, "flat list of finite numbers"),
        ({"choices": {"n": 3}}, ValueError, "flat list of finite numbers"),
        ({"choices": {"n": [7, 8]}}, ValueError, "No value in choices lies within"),
        ({"choices": {0: [1, 2]}}, ValueError, "choices has the key 0, which x0 does not"),
        ({"choices": [1, 2]}, TypeError, "choices must be a dict"),
        ({"integrality": True, "weights": [0.5, 0.5]}, ValueError, "points=, not with weights="),
        ({"choices": {"n": [1]}, "targets": {0: 1}}, ValueError, "points=, not with targets="),
        ({"integrality": True, "accuracy": 0.1}, ValueError, "points=, not with accuracy="),
    ],
)
def test_bad_input_is_named_before_anything_compiles(options, error, words, compilations):
    with pytest.raises(error, match=words):
        jp.trace(lambda x: x["n"], X0, **{"bounds": (0, 5)} | options)
    assert compilations == []


def test_a_transformation_is_refused():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda radius: discs(radius=radius).f)(1.0)


@pytest.mark.parametrize(
    ("x0", "integrality", "choices", "columns"),
    [
        (X0, {"n": [False, True], "size": True}, None, [1, 2, 3]),
        (X0, {"size": {"a": False, "b": np.True_}}, {"n": range(3)}, [0, 1, 3]),
        ((np.zeros((2, 2)), 1.0), ([True, False], False), {1: [1]}, [0, 2, 4]),
        ([0.0, 0.0, 0.0], np.array([1, 0, 0]), {-1: [2.5]}, [0, 2]),
    ],
)
def test_a_prefix_of_x0_names_the_variables(x0, integrality, choices, columns):
    problem = build_problem([lambda x: 0.0], x0, (), (0, 5))
    assert declared_lattice(problem, integrality, choices).columns.tolist() == columns


@pytest.mark.parametrize("count", [4, 200])
def test_to_the_engine_a_discrete_variable_is_a_constant(count):
    objectives = [
        lambda x: jnp.floor(x[1]) * jnp.sum(x[::2] ** 2),
        lambda x: jnp.sin(x[1::2]).sum(),
    ]
    problem = build_problem(objectives, np.arange(count) + 0.25, (), (0, count))
    fixed = fixed_problem(problem, declared_lattice(problem, np.arange(count) % 2, None))
    assert fixed.degrees.objectives == (2, 0)
    close(
        fixed.evaluate(fixed.start)[0],
        problem.evaluate(np.arange(count) + [0.25, 0] * (count // 2))[0],
    )


def test_rounding_does_not_save_a_dominated_point():
    f = np.array([[0.1 + 0.2, 1.0], [0.3, 2.0], [0.2, 3.0], [0.2, 3.0]])
    assert is_proper(f, 1e-15).tolist() == [True, False, True, False]


def test_an_even_choice_keeps_both_rims_of_a_gap():
    places = np.append(np.linspace(0, 0.33, 200), np.linspace(0.71, 1, 200))
    rows = evenly(np.column_stack([places, 1 - places]), 12)
    assert len(rows) == 12 and {0, 199, 200, 399} <= set(rows)


def test_a_maximised_objective_on_a_log_axis_may_be_negative_off_the_front_only():
    def trace(price):
        objectives = [lambda x: x[0] + price * x[1], lambda x: x[0] - 5 * x[1]]
        options = {"integrality": [False, True], "maximize": 1, "log": True, "points": 10}
        return jp.trace(objectives, [1.5, 0], bounds=([1, 0], [2, 1]), **options)

    close(solved(trace(1.0)).x[np.array([0, -1])], [[1, 0], [2, 0]], 1e-6)
    with pytest.raises(ValueError, match="needs positive objectives"):
        trace(-0.5)


@pytest.mark.parametrize(("low", "first"), [(None, [1, 0]), (200, [181, 19])])
def test_a_front_of_many_pieces_follows_an_endless_tail_to_its_limit(low, first):
    front = jp.trace(
        [lambda x: x[0] + x[1], lambda x: 1 / x[0] - x[1]],
        [1.5, 3],
        bounds=([1, 0], [np.inf, 19]),
        integrality=[False, True],
        within={0: (low, 500)},
        points=40,
    )
    close(solved(front).x[np.array([0, -1])], [first, [481, 19]], 1e-4)


def test_values_that_float32_takes_for_ties_draw_a_warning():
    def trace(offset):
        objectives = [lambda k: offset + k, lambda k: 9 - k]
        return jp.trace(objectives, 0, bounds=(0, 9), integrality=True)

    with jax.enable_x64(False):
        assert len(trace(1e4)) == 10
        with pytest.warns(jp.ConvergenceWarning, match="Subtract large constants"):
            trace(1e6)
