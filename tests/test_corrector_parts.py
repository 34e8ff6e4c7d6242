"""The linear solvers, the QP step and the line searches, each alone against NumPy or CVXPY."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpareto._corrector import qp
from jaxpareto._corrector.interface import Stop, Task
from jaxpareto._corrector.line_search import Backtracking, newton_ray
from jaxpareto._corrector.newton import Newton
from jaxpareto._kkt.choose import choose_solver
from jaxpareto._kkt.dense import Dense
from jaxpareto._kkt.interface import Arrival, Effort, Step, System, WorkingSet
from jaxpareto._kkt.lagged import Lagged
from jaxpareto._kkt.matrix_free import MatrixFree
from jaxpareto._kkt.model import Model
from jaxpareto._nonsmooth.exact_search import ExactSearch
from jaxpareto._numerics.work import Work
from jaxpareto._problem.problem import build_problem
from jaxpareto._scalarisation.subproblem import Point, Region, Subproblem
from jaxpareto._scalarisation.weighted_sum import WeightedSum
from tests.common import close

WEIGHTS = np.array([0.3, 0.7])


def _chain(n, **constraints):
    objectives = [lambda x: jnp.sum(jnp.cosh(jnp.diff(x))), lambda x: jnp.sum((x - 1) ** 2)]
    problem = build_problem(objectives, np.zeros(n), (), **constraints)
    return Subproblem.of(problem, WeightedSum()).at(WEIGHTS)


def _chain_hessian(x):
    differences = np.diff(np.eye(len(x)), axis=0)
    return 0.3 * differences.T * np.cosh(np.diff(x)) @ differences + 1.4 * np.eye(len(x))


def _arrival(point, **changes):
    yes, zero = jnp.array(True), jnp.zeros(())
    arrival = Arrival(point.x, point, zero, jnp.int32(0), yes, yes, yes, 0 * point.x, None, None)
    return arrival._replace(**changes)


@pytest.mark.parametrize(
    ("n", "kkt"),
    [
        (3, Dense()),
        (8, Dense((1,), True)),
        (120, None),
        (8, MatrixFree()),
        (8, MatrixFree(forms_jacobian=False)),
    ],
    ids=["unrolled", "dense", "banded", "cg", "unformed"],
)
def test_a_solver_solves_the_kkt_system_and_finds_the_least_curvature(n, kkt):
    subproblem = _chain(n, eq=lambda x: x[::2][:-1] - 2 * x[1::2][: (n - 1) // 2], bounds=(-9, 9))
    kkt, k, rng = (
        kkt or choose_solver(subproblem, "auto"),
        subproblem.equalities,
        np.random.default_rng(0),
    )
    x, gradient, constraints = rng.normal(size=n), rng.normal(size=n), rng.normal(size=k)
    side, stiffness = 1.0 * (np.arange(n) == n - 1), rng.uniform(5, 9, k)

    @jax.jit
    def solve(x):
        own = replace(subproblem, constant_derivatives=kkt.take_constants(subproblem))
        point, product = kkt.evaluate(own, x, jnp.zeros(k))
        blank = kkt.init(own, x, jnp)
        at = kkt.linearise(own, point, product, _arrival(point), blank, Work.none()).linearisation
        model, effort = kkt.bind(own, at.model, x, product), Effort(1e-12)
        working = blank.step.working._replace(side=side, stiffness=stiffness)
        factor, is_positive = kkt.factor(System.of(model, working), working.factor)
        working = working._replace(factor=factor)
        found = kkt.solve_on(model, working, gradient, constraints, effort)
        iterate = lambda _, v: kkt.inverse_iteration(model, working, v, effort).move
        vector = jax.lax.fori_loop(0, 20, iterate, jnp.asarray(at.eigenvector))
        return found.move, found.change, is_positive, vector, model.metric

    move, change, is_positive, vector, metric = solve(x)
    jacobian, free = np.eye(n)[::2][:k] - 2 * np.eye(n)[1::2][:k], side == 0
    hessian, jacobian = _chain_hessian(x)[free][:, free], jacobian[:, free]
    matrix = np.block([[hessian, jacobian.T], [jacobian, -np.diag(1 / stiffness)]])
    expected = -np.linalg.solve(matrix, np.append(gradient[free], constraints))
    assert is_positive and move[-1] == 0
    close(np.append(move[free], change), expected, 1e-8)
    root = np.sqrt(metric[free])
    least = np.linalg.eigvalsh(
        (hessian + jacobian.T * stiffness @ jacobian) / np.outer(root, root)
    )[0]
    assert 0.75 < np.linalg.norm(vector) * least < 1.25


def test_a_lagged_hessian_follows_the_weights_and_meets_the_secant_equation():
    subproblem, kkt = _chain(9), Lagged((1,))
    x, move = np.random.default_rng(0).normal(size=(2, 9))

    @jax.jit
    def models():
        own = replace(subproblem, constant_derivatives=kkt.take_constants(subproblem))

        def linearise(own, x, last, arrive):
            point = own.evaluate(x, jnp.zeros(0))
            at, work, *_ = kkt.linearise(own, point, None, arrive(point), last, Work.none())
            return point, at, work.hessians

        point, at, taken = linearise(own, x, kkt.init(own, x, jnp), _arrival)
        later = partial(_arrival, must_examine=jnp.array(False))
        _, reweighted, again = linearise(own.at(2 * WEIGHTS), x, at, later)
        end = x - jnp.linalg.solve(at.model.hessian, point.gradient)
        stepped = partial(later, previous=point, share=jnp.ones(()), is_first=jnp.array(False))
        return (taken, again), reweighted, point, *linearise(own, end, at, stepped)

    x = 1 + move / 9
    counts, reweighted, before, after, updated, more = models()
    assert (*counts, more) == (1, 0, 0)
    close(reweighted.model.hessian, 2 * _chain_hessian(x))
    change = after.gradient - before.gradient
    close(updated.model.hessian @ (after.x - before.x), change, 1e-9)


def _quadratic(hessian, gradient, jacobian, constraints):
    """The model and the point at x = 0, from plain numbers."""
    n, metric = len(gradient), np.abs(np.diag(hessian)) + 1
    norms, zero = np.sqrt(jacobian**2 @ (1 / metric)), np.zeros(n)
    model = Model(
        hessian, gradient[None], jacobian, zero + 1, zero + 1, zero + 1e-15, metric, norms
    )
    return model, Point(zero, 0 * constraints, zero[:1], 0.0, zero[:1], constraints, gradient)


@partial(jax.jit, static_argnums=(0, 1))
def _step(equalities, inequalities, bounds, model, point):
    n, k = len(point.x), equalities + inequalities
    last = WorkingSet(jnp.zeros((n, n)), 0.0, False, point.x, jnp.zeros(k))
    region, options = Region(bounds, equalities, inequalities), qp.Options(1e-9, jnp.zeros(()))
    return qp.newton_step(region, Dense(), model, point, last, options)


@pytest.mark.parametrize("inequalities", [5, 200], ids=["active set", "interior point"])
def test_the_qp_step_agrees_with_cvxpy(inequalities):
    rng, n = np.random.default_rng(0), 6
    for _ in range(8):
        root, gradient = rng.normal(size=(n, n)), 9 * rng.normal(size=n)
        hessian, jacobian = root @ root.T + np.eye(n) / 9, rng.normal(size=(1 + inequalities, n))
        jacobian[2] = jacobian[1]
        constraints = (
            np.append(0, -rng.uniform(0.1, 1, inequalities)) - jacobian @ rng.normal(size=n) / 9
        )
        bounds = -rng.uniform(0.4, 1, n), rng.uniform(0.4, 1, n)
        step = _step(1, inequalities, bounds, *_quadratic(hessian, gradient, jacobian, constraints))

        x = cp.Variable(n, bounds=list(bounds))
        limits = [jacobian[0] @ x + constraints[0] == 0, jacobian[1:] @ x + constraints[1:] <= 0]
        cost = cp.Minimize(cp.quad_form(x, hessian) / 2 + gradient @ x)
        cp.Problem(cost, limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        close(step.x, x.value, 1e-5)
        close(step.y[0], limits[0].dual_value, 1e-4)
        assert step.working.shift == 0 and not step.working.indefinite


def test_the_qp_step_tells_negative_curvature_from_none_and_still_descends():
    for least, is_indefinite in [(-2.0, True), (0.0, False)]:
        gradient = np.array([1.0, -1e-3])
        parts = _quadratic(np.diag([3.0, least]), gradient, np.zeros((0, 2)), np.zeros(0))
        step = _step(0, 0, None, *parts)
        assert step.working.indefinite == is_indefinite and step.working.shift > 0
        assert np.all(step.x * gradient < 0)


def test_a_constraint_that_a_step_means_to_leave_keeps_half_of_its_price():
    """With none, a step could cross it freely, and the next come back, for ever."""
    one = np.ones(1)
    model, point = _quadratic(np.eye(1), one, np.eye(1), 0 * one)
    step = Step(-one, 0 * one, WorkingSet(None, np.zeros(()), False, one[:0], 0 * one))
    ray = newton_ray(Region(None, 0, 1), model, point._replace(y=8 * one), step, 12 * one)
    close(ray.prices, 6)


def _search(search, function, slope, end):
    """The share of the move from 0 to `end` that it accepts, and the shares that it tried."""
    region, model = _chain(1), _quadratic(np.eye(1), np.zeros(1), np.zeros((0, 1)), np.zeros(0))[0]
    none = np.zeros(0)

    def at(x):
        with np.errstate(all="ignore"):
            return Point(x, none, none, function(x[0]), none, none, jnp.asarray(slope(x)))

    start, working = at(np.zeros(1)), WorkingSet(None, np.zeros(()), False, none, none)
    ray = search.begin(newton_ray(region, model, start, Step(np.array([end]), none, working), none))
    tried = []
    while len(tried) < 30:
        tried.append(float(ray.share))
        point = at(np.asarray(search.along(region, start, ray, None)[0]))
        if (trial := search.test(region, model, start, ray, point)).passed:
            return tried
        ray = search.shorten(region, model, start, ray, point, trial)
    raise AssertionError("It did not end.")


def test_backtracking_takes_a_good_step_whole_and_cuts_a_long_one_at_the_parabolas_minimum():
    search = partial(_search, Backtracking(), lambda x: (x - 1) ** 2, lambda x: 2 * (x - 1))
    assert search(1.0) == [1]
    close(search(4.0), [1, 1 / 4])


def test_backtracking_stops_just_short_of_a_place_where_the_function_is_undefined():
    tried = _search(
        Backtracking(), lambda x: (1 - x) * np.log(1 - x), lambda x: -1 - np.log(1 - x), 1.0
    )
    assert tried == [1, 0.99]


@pytest.mark.parametrize("width", [1e-2, 1e-7])
def test_the_exact_search_lands_in_a_band_of_any_width_which_backtracking_leaps(width):
    def huber(x):
        return (x - 0.3) ** 2 / width / 2 + width / 2 if abs(x - 0.3) < width else abs(x - 0.3)

    problem = huber, lambda x: np.clip((x - 0.3) / width, -1, 1), 7.0
    tried = _search(ExactSearch(), *problem)
    assert abs(7 * tried[-1] - 0.3) < width and len(tried) <= 5
    assert abs(7 * _search(Backtracking(), *problem)[-1] - 0.3) > width


def test_the_functions_stand_once_for_gradients_and_once_for_hessians():
    problem = build_problem(
        [lambda x: jnp.sum(jax.lax.lgamma(x)), lambda x: x @ x], np.ones(4), (), bounds=(0, 9),
        ineq=lambda x: jnp.sum(jax.lax.erf(x)) - 3,
    )  # fmt: skip
    subproblem = Subproblem.of(problem, WeightedSum())
    for search in (Backtracking(), ExactSearch()):
        newton = Newton(Dense(), search)
        warm = newton.init(subproblem, problem.start, np)
        task = Task(warm, WEIGHTS, warm.values, Work.none(), np.False_)
        text = str(jax.make_jaxpr(partial(newton.correct, subproblem, stop=Stop(None, 9)))(task))
        assert text.count("= lgamma") == text.count("= erf ") == 2
