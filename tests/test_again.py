"""An earlier `Front` as `x0`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxpareto as jp
from benchmarks.inverse import shaw
from tests.common import (
    FINE,
    GRID,
    A,
    B,
    cancer,
    close,
    cosh_minimisers,
    kkt_errors,
    make_front,
    quadratics,
    solved,
)

COSH = [lambda x, a: jnp.sum(jnp.cosh(x - a)), lambda x, a: jnp.sum(jnp.cosh(x - B))]


@pytest.mark.parametrize(
    "placement", [{"weights": jp.simplex_grid(2, 500)}, {"points": 100}], ids=["weights", "points"]
)
def test_a_small_change_takes_half_the_steps_to_the_same_answer(placement, tmp_path):
    features, signs = cancer()
    changed = features + 1e-3 * np.random.default_rng(0).normal(size=features.shape)
    loss = lambda x, data: jnp.mean(jnp.logaddexp(0, -signs * (data @ x))) + 1e-3 * x @ x
    objectives, x0 = [loss, lambda x, data: x @ x], np.zeros(30)
    jp.trace(objectives, x0, args=(features,), **placement).save(tmp_path / "old.npz")
    cold, warm = (
        solved(jp.trace(objectives, start, args=(changed,), **placement))
        for start in (x0, jp.load(tmp_path / "old.npz"))
    )
    assert kkt_errors(warm, [partial(each, data=changed) for each in objectives]).max() < 1e-6
    close(warm.x, cold.x, 1e-6 if "weights" in placement else 5e-3)
    assert warm.stats.newton_steps <= cold.stats.newton_steps / 2


def test_other_rows_and_part_of_a_front_will_do():
    old = jp.trace(COSH, [0, 0], args=(A,), weights=GRID)
    for x0 in (old, old[:3], old[:1], old[4]):
        close(solved(jp.trace(COSH, x0, args=(A,), weights=FINE)).x, cosh_minimisers(FINE))
        close(solved(jp.trace(COSH, x0, args=(A,), points=9)).x[np.array([0, -1])], [A, B])


def _two_valleys(x, depth):
    """Midway the valley at x₂ = -1 is the deeper, and at the ends that at x₂ = 1."""
    tilt = depth * (0.1 - x[0] * (1 - x[0]))
    height = 4 * (x[1] ** 2 - 1) ** 2 + (1 - jnp.sin(np.pi / 2 * x[1])) * tilt / 4
    return x[0] + height, 1 - x[0] + height


def test_branches_carry_over_with_no_search():
    options = {"bounds": ([0, -1.5], [1, 1.5])}
    old = jp.trace(_two_valleys, [0.5, 1], points=40, args=(1.0,), **options)
    for placement in ({"points": 40, "starts": 0}, {"targets": {0: old.f[1:-1, 0]}}):
        front = solved(jp.trace(_two_valleys, old, args=(1.01,), **placement, **options))
        along = np.asarray(front.x[:, 0])
        close(front.f.sum(axis=1), 1 + 1.01 * np.minimum(0, 0.1 - along * (1 - along)), 2e-3)


def test_multipliers_and_slopes_carry_over(tmp_path):
    objectives = {
        "fit": lambda x: -jnp.sum((x - np.array([3, 1, -2, 0.1])) ** 2),
        "size": lambda x: jnp.abs(x).sum(),
    }
    options = {"weights": GRID[1:], "ineq": lambda x: x @ x - 4, "maximize": "fit"}
    old = solved(jp.trace(objectives, np.ones(4), **options))
    old.save(tmp_path / "old.npz")
    again = solved(jp.trace(objectives, jp.load(tmp_path / "old.npz"), **options))
    close(again.x, old.x)
    assert again.stats.newton_steps <= old.stats.newton_steps / 10


def test_three_objectives():
    objectives = lambda x, c: jnp.sum(jnp.cosh(x - c * np.eye(3)), axis=1)
    old = jp.trace(objectives, np.zeros(3), points=60, args=(1.0,))
    cold, warm = (
        solved(jp.trace(objectives, x0, points=60, args=(1.01,))) for x0 in (np.zeros(3), old)
    )
    rising, falling = (warm.weights @ np.exp(sign * 1.01 * np.eye(3)) for sign in (1, -1))
    close(warm.x, np.log(rising / falling) / 2)
    close(warm.hypervolume([5] * 3), cold.hypervolume([5] * 3), 5e-3)
    assert warm.stats.newton_steps <= cold.stats.newton_steps / 2


def test_weights_over_an_area_keep_each_rows_branch_and_save_steps():
    """Rows that favour the first objective begin in a well at -1, where x[4] is barely held."""

    def bowls(x, c):
        wells = (x[3] ** 2 - 1) ** 2 + jnp.exp(10 * (x[3] - 1)) * (x[4] - c * x[3]) ** 2
        return jnp.sum(jnp.cosh(x[:3] - c * np.eye(3)), axis=1) + wells

    weights = np.asarray(jp.simplex_grid(3, 22))
    old = solved(jp.trace(bowls, np.ones(5), weights=weights, args=(1.0,)))
    wells = np.where(weights[:, 0] > 0.5, -1.0, 1.0)
    old = replace(old, x=np.column_stack([old.x[:, :3], wells, wells]))
    front = solved(jp.trace(bowls, old, weights=weights, args=(1.001,)))
    rising, falling = (weights @ np.exp(sign * 1.001 * np.eye(3)) for sign in (1, -1))
    close(front.x, np.column_stack([np.log(rising / falling) / 2, wells, 1.001 * wells]))
    assert front.stats.newton_steps < len(weights)


def test_old_points_that_cover_a_surface_unevenly_are_placed_again():
    objectives = lambda x, c: jnp.sum(jnp.cosh(x - c * np.eye(3)), axis=1)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 3000)
    rising, falling = (weights @ np.exp(sign * np.eye(3)) for sign in (1, -1))
    exact = jax.vmap(objectives, (0, None))(np.log(rising / falling) / 2, 1.0)
    old = jp.trace(objectives, np.zeros(3), weights=weights[:60], args=(1.0,))
    cold, warm = (
        KDTree(solved(jp.trace(objectives, x0, points=60, args=(1.0,))).f).query(exact)[0].mean()
        for x0 in (np.zeros(3), old)
    )
    assert warm < 1.04 * cold


def test_old_points_that_crowd_a_corner_of_a_surface_are_not_kept():
    objectives = lambda x, c: jnp.sum(jnp.cosh(x - c * np.eye(3)), axis=1)
    old = jp.trace(objectives, np.zeros(3), points=60, args=(1.0,))
    crowded = jp.trace(objectives, old, points=60, within={0: (None, 3.3)}, args=(1.0,))
    front = solved(jp.trace(objectives, crowded, points=60, args=(1.0,)))
    holes = [KDTree(each.f).query(old.f)[0].max() for each in (front, crowded)]
    assert len(front) == 60 and holes[0] < 1.5 * KDTree(old.f).query(old.f, 2)[0][:, 1].mean()
    assert holes[1] > 3 * holes[0]


def _ridge(x, a):
    return jnp.sum((np.geomspace(1, 0.01, 5) * x - a) ** 2), x @ x


def _concave(x, a):
    return [1 - jnp.exp(-jnp.sum((x - sign * a * 5**-0.5) ** 2)) for sign in (1, -1)]


@pytest.mark.parametrize(
    ("objectives", "options"),
    [(_ridge, {}), (_ridge, {"log": 1}), (_concave, {})],
    ids=["convex", "log", "concave"],
)
def test_an_earlier_curve_halves_the_steps_and_stays_even(objectives, options):
    old = jp.trace(objectives, np.zeros(5), args=(1.0,), **options)
    cold, warm = (
        solved(jp.trace(objectives, x0, args=(1.003,), **options)) for x0 in (np.zeros(5), old)
    )
    assert kkt_errors(warm, [lambda x, i=i: objectives(x, 1.003)[i] for i in (0, 1)]).max() < 1e-6
    f = np.column_stack([warm.f[:, 0], np.log(warm.f[:, 1]) if options else warm.f[:, 1]])
    distances = np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1)
    assert len(warm) == 100 and distances.max() < 1.08 * distances.min()
    assert warm.stats.newton_steps <= cold.stats.newton_steps / 2


def test_a_front_of_another_shape_misleads_nothing():
    """Its ranges are the same, but it is convex where the new one is concave."""
    objectives = lambda x, power: (x, (1 - x**power) ** (1 / power))
    options = {"bounds": (0.05, 0.95), "points": 50, "starts": 0}
    old = jp.trace(objectives, 0.5, args=(0.85,), **options)
    f = solved(jp.trace(objectives, old, args=(1.25,), **options)).f
    distances = np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1)
    close(f[np.array([0, -1]), 0], [0.05, 0.95])
    assert len(f) == 50 and distances.max() < 1.08 * distances.min()


def test_a_front_is_a_start_under_jit_and_grad():
    old = jp.trace(COSH, [0, 0], args=(A,), weights=GRID)
    step = jax.jit(jax.jacfwd(lambda a, old: jp.trace(COSH, old, args=(a,), weights=GRID).x[-1]))
    close(step(1.01 * A, old), np.eye(2))


def test_a_front_that_cannot_be_a_start_is_refused():
    with pytest.raises(TypeError, match=r"load\(path\)"):
        jp.trace(quadratics(), "old.npz")
    with pytest.raises(ValueError, match="no converged point"):
        jp.trace(quadratics(), make_front([[1, 2]], failed=[0]))
    with pytest.raises(ValueError, match=r"front of 3 objectives.*front\[i\].x"):
        jp.trace(quadratics(), make_front([[1, 2, 3]]))


def test_the_open_end_of_a_log_axis_does_not_creep_from_run_to_run():
    objectives = shaw(seed=0).objectives
    with jax.enable_x64(False):
        first = front = jp.trace(objectives, np.zeros(32), log=True, points=30)
        for _ in range(30):
            front = jp.trace(objectives, front, log=True, points=30)
    assert solved(front).f[:, 1].min() > first.f[:, 1].min() / 10
