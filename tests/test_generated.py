"""A quick seeded part of the generated tests, and tests of their own checks. See `make fuzz`."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from jaxpareto import ConvergenceWarning, Status, trace
from tests.generated import checks, discrete, draw_instance, draw_structure, model
from tests.generated.atoms import ATOMS, ROWS
from tests.generated.runner import run_instance, run_structure, script
from tests.generated.structures import Term

PLAIN = {"backend": "dense", "dtype": "float64", "objectives": 2}
PLAIN |= {"warm": False, "search": False, "impossible": False, "rare": False}
# A case's seed is its place here. Whatever a case leaves open follows from that seed.
QUICK = [
    {"mode": "weights", "family": "kinks", "inequalities": 1, "repeated": True},
    {"mode": "weights", "family": "smooth", "backend": "cg", "objectives": 3},
    {"mode": "weights", "family": "smooth", "backend": "sparse"},
    {"mode": "weights", "family": "kinks", "dtype": "float32"},
    {"mode": "targets", "family": "kinks", "maximize": True, "impossible": True},
    {"mode": "targets", "family": "poles", "equalities": 1},
    {"mode": "targets", "family": "smooth", "dtype": "float32", "warm": True},
    {"mode": "points", "family": "smooth", "within": True, "log": True},
    {"mode": "weights", "family": "kinks", "rare": True, "inequalities": 2},
]


@pytest.mark.parametrize("seed", range(len(QUICK)))
def test_points_and_reasons_are_true(seed):
    outcome = run_structure(draw_structure(seed, **PLAIN | QUICK[seed]), range(4))
    assert not outcome.scripts, "\n".join(outcome.scripts)
    assert any(verdict.counts["solved"] for verdict in outcome.verdicts.values())


@pytest.mark.parametrize(("seed", "index"), [(3007, 0), (308574960, 5), (5018, 7), (155111131, 6)])
def test_an_overflow_of_our_own_is_not_blamed_on_the_functions_or_the_precision(seed, index):
    """Multipliers that overflow at targets out of reach; a last point with no gradient."""
    outcome = run_structure(draw_structure(seed, rare=False), [index])
    assert not outcome.scripts, "\n".join(outcome.scripts)


@pytest.mark.parametrize(
    ("seed", "mode", "index"), [(164042523, "weights", 0), (554302239, "targets", 2)]
)
def test_the_fate_of_a_round_among_kinks_is_not_blamed_on_the_functions(seed, mode, index):
    """x runs off along level envelopes; multipliers overflow between two rounds."""
    outcome = run_structure(draw_structure(seed, mode=mode, rare=False), [index])
    assert not outcome.scripts, "\n".join(outcome.scripts)


@pytest.mark.parametrize(("seed", "index"), [(535257207, 9), (535257190, 5)])
def test_a_step_that_fails_proves_no_infeasibility(seed, index):
    """Linear constraints seem far from a tiny start; a shift swamps the penalty."""
    outcome = run_structure(draw_structure(seed), [index])
    assert not outcome.scripts, "\n".join(outcome.scripts)


@pytest.mark.parametrize("mode", ["targets", "points"])
def test_norms_whose_kinks_the_bounds_may_put_out_of_reach(mode):
    structure = draw_structure(5, **PLAIN, mode=mode, family="smooth", bounds="box", inequalities=0)
    objectives = structure.objectives[0], (Term("2-norm", "each"),)
    instances = [draw_instance(replace(structure, objectives=objectives), i) for i in range(4)]
    fronts, verdicts = zip(*map(run_instance, instances), strict=True)
    assert any(front._slopes is None for front in fronts)
    assert not any(verdict.findings for verdict in verdicts)


def test_a_size_that_an_unloaded_kink_lends_excuses_no_violation():
    """A variable that only the limit feels took the size of one 1e9 times as large."""
    assert not run_instance(draw_instance(draw_structure(155111232), 3))[1].of(*checks.FATAL)


def test_a_centre_that_fails_for_a_far_starts_scales_does_not_keep_them():
    """They hid a tie at one end, which came back only weakly optimal."""
    assert not run_instance(draw_instance(draw_structure(155111227), 0))[1].findings


def test_to_soar_by_leaving_the_constraints_is_not_to_be_unbounded():
    outcome = run_structure(draw_structure(834789579), [9])
    assert not outcome.scripts, "\n".join(outcome.scripts)


def test_a_wide_band_does_not_part_the_sides_of_hubers_loss():
    outcome = run_structure(draw_structure(584440140), [0])
    assert not outcome.scripts, "\n".join(outcome.scripts)


def test_a_multiplier_that_vanishes_lends_no_curvature_to_a_flat_minimum():
    front, verdict = run_instance(draw_instance(draw_structure(420959137), 4))
    assert front.converged.all() and not verdict.findings


def test_the_rounding_of_a_sharp_aims_weights_does_not_leave_x_undetermined():
    front, verdict = run_instance(draw_instance(draw_structure(484788474, mode="points"), 4))
    assert front.converged.all() and not verdict.findings


def test_a_minimum_that_was_solved_once_stands_if_a_second_solve_drifts_and_fails():
    assert not run_instance(draw_instance(draw_structure(264939325), 7))[1].findings


def test_no_point_beyond_the_rim_of_a_surface_is_only_weakly_optimal():
    """Two objectives tie along a line, on which the third can be made smaller."""
    front, verdict = run_instance(draw_instance(draw_structure(434544673), 1))
    assert front.converged.all() and not verdict.findings


def test_a_quartics_flat_end_is_walked_to_though_it_cannot_be_solved():
    assert not run_instance(draw_instance(draw_structure(834789634), 0))[1].findings


def test_a_rival_that_dominates_only_beside_its_own_end_is_found():
    assert not discrete.check(834789634, 7).findings


def test_the_gap_reaches_to_where_a_ridge_leaves_the_ranges():
    assert not run_instance(draw_instance(draw_structure(584440097), 4))[1].findings


def test_the_gap_reaches_to_where_an_open_edge_meets_a_limit():
    assert not run_instance(draw_instance(draw_structure(835030542), 0))[1].findings


def test_a_scale_that_the_first_end_made_tiny_grows_with_the_others():
    front, verdict = run_instance(draw_instance(draw_structure(304884496), 7))
    assert len(front) > 1 and not verdict.findings


def test_two_solves_of_a_front_that_is_one_point_on_a_kink_are_one_point():
    front, verdict = run_instance(draw_instance(draw_structure(304884529), 8))
    assert len(front) == 1 and not verdict.findings


@pytest.mark.parametrize("index", [5, 6])
def test_solves_that_pass_a_vertex_by_their_errors_are_one_point(index):
    front, verdict = run_instance(draw_instance(draw_structure(835030526), index))
    assert len(front) == 1 and not verdict.findings


def test_a_loose_estimate_of_an_end_s_error_hides_no_gain():
    assert not run_instance(draw_instance(draw_structure(277532603), 5))[1].findings


def test_the_masked_entries_of_a_maximum_do_not_set_its_rounding_error():
    front, verdict = run_instance(draw_instance(draw_structure(535257168), 1))
    assert front.converged.all() and not verdict.findings


def test_a_variable_that_no_kink_acts_on_keeps_its_own_units():
    """With the size of a variable 1e11 times as large, it made the front look like a point."""
    front, verdict = run_instance(draw_instance(draw_structure(97672734, backend="sparse"), 3))
    assert len(front) > 1 and not verdict.findings


def test_a_centre_on_a_kink_does_not_set_the_scale_of_its_objective():
    """The band's curvature made it 1e7 times too large, and the front one point."""
    front, verdict = run_instance(draw_instance(draw_structure(49311347, mode="points"), 4))
    assert len(front) > 1 and not verdict.findings


def test_accuracy_in_float32_cuts_off_the_vertices_far_along_an_axis():
    front, verdict = run_instance(draw_instance(draw_structure(663670439, rare=False), 3))
    assert len(front) < 50 and not verdict.findings


def test_near_meets_a_level_that_rounding_would_carry_it_past():
    structure = draw_structure(898617471, rare=True, family="kinks")
    last = Term("nuclear norm by svd", "matrix"), Term("logaddexp", "matrix")
    objectives = structure.objectives[0], (Term("fmax", "matrix"),), last
    assert not run_instance(draw_instance(replace(structure, objectives=objectives), 6))[1].findings


def test_multipliers_that_overflow_prove_no_infeasibility():
    instance = draw_instance(draw_structure(898617466, rare=True, family="kinks"), 1)
    objectives, x0, options = instance.call()
    options["targets"] = {0: options["targets"][0][4:5]}  # CVXPY finds room there.
    with warnings.catch_warnings(action="ignore"):
        assert trace(objectives, x0, **options).status != Status.INFEASIBLE


@pytest.mark.parametrize("name", ATOMS)
def test_the_two_forms_of_an_atom_agree(name):
    atom, variable = ATOMS[name], cp.Variable(ROWS)
    expression = atom.cvxpy(variable)
    assert expression.is_convex()
    rows = np.random.default_rng(0).normal(0, 2, (3, ROWS))
    for r in (*rows, np.round(rows[0])):  # Whole numbers have ties, and lie on kinks.
        variable.value = r = np.abs(r) + 0.01 if atom.kind == "pole" else r
        value = atom.jax(r).max() if atom.only_limits else atom.jax(r)
        np.testing.assert_allclose(value, expression.value, rtol=1e-12, atol=1e-12)


def _instance(mode):
    """The first instance whose rows all have an optimum, and whose front is not one point."""
    fixed = {"family": "kinks", "bounds": "box", "inequalities": 1, "equalities": 1}
    structure = draw_structure(3, **PLAIN, **fixed, mode=mode, within=False, log=False)
    for index in range(20):
        instance = draw_instance(structure, index)
        answers = _answers(instance)
        if all(answer.status == "optimal" for answer in answers):
            z = np.array([answer.z for answer in answers])
            if np.ptp([answer.f for answer in answers], axis=0).min() > 0.3:
                return instance, z
    raise AssertionError("No instance suits.")


def _answers(instance):
    if instance.targets is not None:
        free = np.eye(2)[instance.structure.chosen]
        return [instance.oracle.minimise(free, row) for row in instance.targets]
    shares = np.array([1e-6, 0.2, 0.4, 0.6, 0.8, 1 - 1e-6])
    rows = np.column_stack([shares, 1 - shares]) if instance.weights is None else instance.weights
    return [instance.oracle.minimise(row) for row in rows]


def _faults(instance, z, status=(0,) * 6, warning=None, error_in_f=0):
    """What the checks find in a made-up front, whose f is from the functions `trace` is given."""
    x = np.clip(instance.disguise.to_x(z), *instance.bounds)
    objectives, _, options = instance.call()
    if callable(objectives):
        f = np.array([objectives(row, *options["args"]) for row in x])
    else:
        f = np.array([[each(row, *options["args"]) for each in objectives.values()] for row in x])
    caught = [warnings.WarningMessage(warning, ConvergenceWarning, "", 0)] if warning else []
    return checks.check(instance, x, f * (1 + error_in_f), status, caught).of(*checks.FATAL)


@pytest.fixture(scope="module", params=["weights", "targets", "points"])
def solved(request):
    return _instance(request.param)


def test_right_points_pass(solved):
    assert not _faults(*solved)


def test_a_feasible_point_that_is_not_optimal_is_caught(solved):
    instance, z = solved
    limits = None if instance.targets is None else instance.targets[2]
    inner = instance.oracle.innermost(limits).z
    planted = z.copy()
    planted[2] = inner if instance.structure.mode == "points" else 0.98 * z[2] + 0.02 * inner
    (fault,) = _faults(instance, planted)
    assert fault[:2] == (checks.WRONG, 2) and "passed by" not in fault.text


def test_an_infeasible_point_is_caught(solved):
    instance, z = solved
    planted = z.copy()
    planted[4] += 1e-3 * instance.oracle.data.eq_matrix[0]
    (fault,) = _faults(instance, planted)
    assert fault[:2] == (checks.WRONG, 4) and "passed by" in fault.text


def test_a_silent_loss_and_a_needless_warning_are_caught():
    instance, z = _instance("points")
    short = z[[2, 2, 3, 3, 3, 3]]
    assert [fault.kind for fault in _faults(instance, short)] == [checks.LOSS]
    assert not _faults(instance, short, warning="The front was cut.")
    (fault,) = _faults(instance, z, warning="The front was cut.")
    assert fault.kind == checks.FALSE_REASON


def test_wrong_values_are_caught(solved):
    assert {fault.kind for fault in _faults(*solved, error_in_f=1e-7)} == {checks.WRONG}


@pytest.mark.parametrize("name", ["INFEASIBLE", "UNBOUNDED", "SADDLE", "NOT_FINITE"])
def test_a_false_status_is_caught(solved, name):
    (fault,) = _faults(*solved, [0, Status[name], 0, 0, 0, 0], "1 of 6 points did not converge.")
    assert fault[:2] == (checks.FALSE_REASON, 1)


@pytest.mark.parametrize(
    "warning", [None, "2 of 6 points did not converge.", "It has a jump.", "Use float64."]
)
def test_a_false_warning_is_caught(solved, warning):
    status = [0, Status.STALLED, 0, 0, 0, 0]
    assert not _faults(*solved, status, "1 of 6 points did not converge.")
    (fault,) = _faults(*solved, status, warning)
    assert fault.kind == checks.FALSE_REASON


def test_a_script_draws_the_same_instance(solved):
    instance, z = solved
    names = {}
    exec(script(instance, []).partition("with instance")[0], names)
    again = names["instance"]
    assert again.structure == instance.structure and np.array_equal(again.start, instance.start)
    in_jax = model.in_jax(again.structure, again.oracle.data, z)
    np.testing.assert_allclose(in_jax, [instance.oracle.values(row) for row in z], atol=1e-10)
