"""`targets=` and `maximize=`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from tests.common import A, B, close, kkt_errors, quadratics, solved

CONCAVE = {"cost": lambda x: x, "loss": lambda x: 1 - x**2}


@pytest.mark.parametrize("count", [9, 300])
@pytest.mark.parametrize("method", ["auto", "euler-newton"])
def test_rows_meet_their_targets_in_the_callers_order(count, method):
    length = np.linalg.norm(B - A)
    targets = np.random.default_rng(0).permutation(np.linspace(0.05, 1.2, count) * length**2)
    front = solved(jp.trace(quadratics(), [0, 0], targets={"f2": targets}, method=method))
    share = np.minimum(np.sqrt(targets) / length, 1)
    close(front.x, B + share[:, None] * (A - B))
    close(front.weights[:, 0], share)
    assert front.multipliers.ineq.shape == (count, 0)
    assert method != "auto" or front.stats.newton_steps < 250


def test_a_concave_front_is_traced_by_either_objective():
    targets = np.linspace(0.05, 1.1, 8)
    by_cost = solved(jp.trace(CONCAVE, 0.3, targets={"cost": targets}, bounds=(0, 1)))
    close(by_cost.x, np.minimum(targets, 1))
    # At the loosest target x rests where the loss has no slope, and the next must start over.
    by_loss = solved(jp.trace(CONCAVE, 0.3, targets={"loss": targets}, bounds=(0, 1)))
    close(by_loss.x, np.sqrt(np.maximum(1 - targets, 0)))


def test_a_target_out_of_reach_is_infeasible():
    with pytest.warns(jp.ConvergenceWarning, match="2 .INFEASIBLE.*targets cannot be reached"):
        front = jp.trace(CONCAVE, 0.3, targets={"loss": [0.5, -1, 0.19, -0.1]}, bounds=(0, 1))
    assert front.status.tolist() == [0, jp.Status.INFEASIBLE, 0, jp.Status.INFEASIBLE]
    close(front.x[::2], [0.5**0.5, 0.9])


def test_a_concave_front_under_jit_vmap_and_grad(strict):
    def total(targets, power):
        objectives = {"cost": lambda x: x, "gain": lambda x: power * x**2}
        front = jp.trace(objectives, 0.9, targets={"gain": targets}, bounds=(0, 1), maximize="gain")
        return jnp.sum(jnp.where(front.converged, front.f[:, 0], 0)), front.status

    targets, powers = np.array([[0.4, 0.1, np.nan], [0.9, 0.2, 5.0]]), np.array([1.0, 2.0])
    (by_target, by_power), status = jax.jit(jax.vmap(jax.grad(total, (0, 1), has_aux=True)))(
        targets, powers
    )
    x = np.sqrt(targets[:, :2] / powers[:, None])
    assert status.tolist() == [[0, 0, jp.Status.NOT_FINITE], [0, 0, jp.Status.INFEASIBLE]]
    close(np.asarray(by_target)[:, :2], x / targets[:, :2] / 2)
    close(by_power, -x.sum(axis=1) / powers / 2)


def test_least_risk_for_a_return_with_its_multipliers():
    variances, returns = np.array([0.04, 0.09, 0.16]), np.array([0.05, 0.1, 0.12])
    objectives = {"risk": lambda x: variances @ x**2, "return": lambda x: returns @ x}
    limits, targets = {"eq": lambda x: x.sum() - 1, "bounds": (0, None)}, [0.09, 0.115, 0.12]
    front = solved(
        jp.trace(
            objectives, np.ones(3) / 3, targets={"return": targets}, maximize=["return"], **limits
        )
    )
    close(front.f[:, 1], targets)
    rows = np.vstack([np.ones(3), returns])
    inner = rows.T / variances[:, None] @ np.linalg.solve(rows / variances @ rows.T, [1, 0.09])
    close(front.x, [inner, [0, 0.25, 0.75], [0, 0, 1]])
    assert kkt_errors(front, [objectives["risk"], lambda x: -returns @ x], **limits).max() < 1e-8


@pytest.mark.parametrize("x64", [False, True])
def test_targets_just_out_of_reach_and_limits_that_rows_lie_on(x64):
    variances, returns = np.array([0.01, 0.04, 0.09]), np.array([0.03, 0.06, 0.1])
    objectives = {"return": lambda x: returns @ x, "risk": lambda x: variances @ x**2}
    targets = [0.06, 0.07, 0.08, 0.1, 0.1001, 0.1005, 0.101]
    with jax.enable_x64(x64), pytest.warns(jp.ConvergenceWarning, match="3 .INFEASIBLE"):
        front = jp.trace(
            objectives, np.ones(3) / 3, targets={"return": targets}, maximize="return",
            bounds=(0, None), eq=lambda x: x.sum() - 1,
        )  # fmt: skip
    assert front.converged.tolist() == [True] * 4 + [False] * 3
    for target in targets[:4]:
        close(front.best("risk", at_least={"return": target}).f[0], target, 1e-5)


def test_a_target_on_a_kinked_objective_is_a_projection():
    a, radii = np.array([2.0, -1.0, 0.2]), np.array([0.5, 2.0, 2.9])
    objectives = {"fit": lambda x: jnp.sum((x - a) ** 2), "size": lambda x: jnp.abs(x).sum()}
    front = solved(jp.trace(objectives, np.zeros(3), targets={"size": radii}))
    close(front.x, np.sign(a) * np.maximum(np.abs(a) - np.array([[1.5], [0.5], [0.1]]), 0))
    assert front.x[0, 1:].tolist() == [0, 0]


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_three_objectives_on_a_sphere(linear_solver):
    first, second = (a.ravel() for a in np.meshgrid(*[np.linspace(0.1, 0.6, 4)] * 2))
    front = jp.trace(
        lambda x: x, np.full(3, 0.5), targets={0: first, 2: second}, bounds=(0, 1),
        ineq=lambda x: 1 - x @ x, linear_solver=linear_solver,
    )  # fmt: skip
    close(solved(front).x, np.column_stack([first, np.sqrt(1 - first**2 - second**2), second]))


def test_a_target_on_a_sparse_problem():
    objectives = [lambda x: jnp.sum(jnp.diff(x) ** 2) + x[0] ** 2, lambda x: x.mean()]
    front = solved(jp.trace(objectives, np.zeros(300), targets={1: [1, 2]}, maximize=1))
    shape = np.cumsum(np.arange(300, 0, -1))
    close(front.x, np.outer([1, 2], shape / shape.mean()))
    assert front.stats.hessian_products == 0


GAIN = {"cost": lambda x: x**2, "gain": lambda x: 3 - (x - 1) ** 2}


def test_maximize_reaches_analysis_plots_and_tables():
    front = solved(jp.trace(GAIN, 0.2, points=11, maximize="gain"))
    x = np.asarray(front.x)
    close(front.f, np.column_stack([x**2, 3 - (x - 1) ** 2]))
    close(x[[0, -1]], [0, 1])
    close(front.weights[:, 1], x)
    assert len(front[::2].nondominated()) == 6
    close(front.knee().x, 0.5, 1e-3)
    close(front.best("gain").x, 1)
    assert front.best("cost", at_least={"gain": 2.7}).x == x[x > 1 - 0.3**0.5].min()
    assert front.best("gain", at_most={"cost": 0.3}).x == x[x < 0.3**0.5].max()
    with pytest.raises(ValueError, match="'gain' must be at least 4; the most attainable is 3"):
        front.best("cost", at_least={"gain": 4})
    close(front[np.array([0, 5])].hypervolume({"cost": 1, "gain": 1}), 1 + 0.75**2, 1e-3)
    close(front.plot().get_lines()[0].get_ydata(), front.f[:, 1])
    close(front.to_dataframe()["gain"], front.f[:, 1])
    assert "gain (max): 2 to 3" in repr(front)


def test_two_of_three_objectives_are_maximised_and_one_has_kinks():
    a, b = np.array([2.0, -1.0, 0.2]), np.array([1.0, 1.5, -0.1])
    objectives = {
        "fit": lambda x: -jnp.sum((x - a) ** 2),
        "sparsity": lambda x: -jnp.abs(x).sum(),
        "cost": lambda x: jnp.sum((x - b) ** 2),
    }
    weights = np.asarray(jp.simplex_grid(3, 6))
    front = solved(jp.trace(objectives, np.ones(3), weights=weights, maximize=["fit", "sparsity"]))
    fit, sparsity, cost = weights.T[:, :, None]
    pull = fit * a + cost * b
    x = np.sign(pull) * np.maximum(np.abs(pull) - sparsity / 2, 0) / (fit + cost)
    close(front.x, x)
    close(front.f, [[objective(row) for objective in objectives.values()] for row in x])


def test_maximize_with_weights_and_their_derivatives():
    def gain(w):
        return jp.trace(GAIN, 0.2, weights=jnp.array([1 - w, w]), maximize=[1]).f[0, 1]

    close(jax.value_and_grad(gain)(0.25), [3 - 0.75**2, 1.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maximize": "gian"}, "no objective 'gian' for maximize. Did you mean 'gain'"),
        ({"maximize": True}, r"maximize=\['gain'\]"),
        ({"maximize": [False, True]}, "names or indices"),
        ({"targets": [1, 2]}, "must be a dict"),
        ({"targets": {}}, "all objectives but"),
        ({"targets": {"cost": 1, "gain": 2}}, "all objectives but"),
        ({"targets": {"cost": 1, 0: 2}}, "twice"),
        ({"targets": {"cost": []}}, "at least 1"),
        ({"targets": {"cost": [[1, 2]]}}, "flat list"),
        ({"targets": {"cost": [1, np.nan]}}, "entry 1 is nan"),
        ({"targets": {"cost": 1}, "points": 5}, "either points or targets"),
        ({"targets": {"cost": 1}, "weights": [1, 1]}, "either weights or targets"),
        ({"targets": {"cost": 1}, "log": True}, "log= belongs to points"),
        ({"weights": [1, 1], "within": {"cost": (0, 1)}}, "within= belongs to points"),
        ({"weights": [1, 1], "starts": 5}, "starts= belongs to points"),
        ({"within": {"cost": 1}}, r"\(None, high\)"),
        ({"within": {"cost": (2, 1)}}, "low below its high"),
        ({"within": {"cost": (np.nan, 1)}}, "each a number or None"),
        ({"within": {"cots": (0, 1)}}, "Did you mean 'cost'"),
        ({"within": {"cost": (-2, -1)}, "log": True}, "no positive value"),
        ({"log": "size"}, "no objective 'size' for log"),
        ({"starts": -1}, "between 0 and"),
        ({"starts": 0.5}, r"starts=\[x\]"),
        ({"starts": [[1, 2]]}, r"starts\[0\] must be shaped like x0"),
        ({"starts": [np.inf]}, r"starts\[0\] must be finite"),
    ],
)
def test_a_wrong_choice_says_what_to_write(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.trace(GAIN, 0.2, **options)
    assert not any("solve" in name for name in compilations)
