"""`train`, against fronts that are known in closed form. Most tests share a compiled program."""

import pickle
import warnings
from functools import partial

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import jaxpareto as jp
from jaxpareto._runtime.watch import Watch
from jaxpareto._training import batches, corrector, places
from tests.common import cells

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 4))
Y = X @ RNG.normal(size=(4, 2)) + RNG.normal(size=(500, 2))
ROWS = {"data": (X, Y), "batch_size": 32}
START = np.array([0.2, -0.3, 0.1])
LINE = np.linspace(0, 1, 1001)[:, None]


def bowls(x, units=(1.0, 1.0), wall=-np.inf):
    """Their front is √(f₁/2) + √(f₂/2) = 1. Past the wall, the first is not defined."""
    f = jnp.sum((x[None] - np.eye(len(units), len(x))) ** 2, axis=1)
    return jnp.where(f[0] < wall, jnp.nan, f) * jnp.asarray(units)


def train_bowls(optimizer=None, x0=START, units=(1.0, 1.0), wall=-1.0, steps=4000, **options):
    return jp.train(bowls, x0, optimizer, steps=steps, args=(np.array(units), wall), **options)


def errors(w, batch):
    return jnp.mean(((batch[0] @ w)[:, None] - batch[1]) ** 2, axis=0)


def errors_of(rows):
    return np.array([np.mean(((X @ w)[:, None] - Y) ** 2, axis=0) for w in np.asarray(rows)])


def assert_covers(f, exact, off=0.01, uneven=1.3):
    """As shares of the exact ranges: near the front, out to its ends, and evenly."""
    z, exact = ((a - exact.min(axis=0)) / np.ptp(exact, axis=0) for a in (np.asarray(f), exact))
    assert cdist(z, exact).min(axis=1).max() < off
    assert z.min(axis=0).max() < off and z.max(axis=0).min() > 0.9
    sides = np.linalg.norm(np.diff(z, axis=0), axis=1)
    assert sides.max() < uneven * sides.mean()


BOWLS = 2 * np.hstack([LINE, 1 - LINE]) ** 2
FITS = errors_of(np.hstack([LINE, 1 - LINE]) @ np.linalg.lstsq(X, Y)[0].T)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5), (1e4, 1e4)])
def test_points_are_even_whatever_the_units(units):
    front = train_bowls(units=np.array(units, float))
    assert len(front) == 10 and (front.status == jp.Status.APPROXIMATE).all()
    assert not front.converged.any() and front.stats.gradients == 4000
    assert_covers(front.f, BOWLS * units, off=0.003, uneven=1.1)
    normals = np.sqrt(front.f / np.array(units))[:, ::-1] / np.array(units)
    shares = lambda weights: weights * units / (weights @ np.array(units))[:, None]
    np.testing.assert_allclose(shares(np.asarray(front.weights)), shares(normals), atol=0.1)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_default_optimiser_finds_its_step_size(size):
    front = jp.train(lambda x: bowls(x / size), START * size, steps=6000)
    assert_covers(front.f, BOWLS)


def test_minibatches_reach_the_front_that_trace_finds():
    front = jp.train(errors, np.zeros(4), steps=8000, **ROWS)
    np.testing.assert_allclose(front.f, errors_of(front.x), rtol=1e-12)
    assert_covers(front.f, FITS)
    weights = jp.simplex_grid(2, 999, boundary=True)
    assert_covers(
        front.f, np.asarray(jp.trace(errors, np.zeros(4), args=((X, Y),), weights=weights).f)
    )


def test_losses_that_are_sums_over_the_rows_are_even_too():
    front = jp.train(lambda w, b: len(b[0]) * errors(w, b), np.zeros(4), steps=8000, **ROWS)
    assert_covers(front.f, len(X) * FITS)


def test_a_concave_front_is_covered_from_noisy_batches():
    def wells(x, xp=jnp):
        return xp.stack([1 - xp.exp(-xp.sum((x - side) ** 2, -1)) for side in (0.5, -0.5)], -1)

    noise = np.random.default_rng(1).normal(0, 0.3, (400, 2, 4))
    front = jp.train(
        lambda x, batch: wells(x) + batch.mean(axis=0) @ x, np.array([0.3, -0.1, 0.2, 0]),
        steps=8000, data=noise - noise.mean(axis=0), batch_size=32,
    )  # fmt: skip
    assert_covers(front.f, wells((LINE - 0.5) * np.ones(4), np), uneven=1.5)


@pytest.mark.parametrize("m", [3, 5])
def test_a_surface_is_covered(m):
    units = np.logspace(-3, 3, m)
    front = train_bowls(x0=np.zeros(m), units=units, points=15, steps=8000)
    x, z = np.asarray(front.x), front.f / units / 2
    above = (x.sum(axis=1) - 1) ** 2 / m / 2  # The simplex's nearest point is better by this.
    assert len(front) == 15 and x.min() > -0.02 and above.max() < 0.003
    assert z.min(axis=0).max() < 0.01 and pdist(z).min() > 0.15
    some = np.random.default_rng(0).dirichlet(np.ones(m), 500)
    lattice = jp.simplex_grid(m, {3: 4, 5: 2}[m], boundary=True)  # Also of 15 points.
    exact, even = (np.sum((a[:, None] - np.eye(m)) ** 2, axis=2) / 2 for a in (some, lattice))
    assert cdist(exact, z).min(axis=1).max() < 1.5 * cdist(exact, even).min(axis=1).max()


def test_weights_give_their_own_minimisers_in_order():
    rows = np.array([[3, 1], [0, 1], [1, 1], [1, 0.0]])
    front = train_bowls(optax.sgd(0.1), units=(1.0, 3.0), weights=rows, steps=1000)
    np.testing.assert_allclose(front.weights, rows / rows.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(front.x[:, 0], [0.5, 0, 0.25, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("within", "ends"),
    [
        ({"f1": (None, 0.5)}, [0, 0.5]),
        ({"f1": (0.3, 0.4)}, [0.3, 0.4]),
        ({"f1": (None, 1.0), "f2": (None, 0.72)}, [0.32, 1.0]),
        ({"f2": (0.5, 100)}, [0, 0.5]),
    ],
)
def test_within_holds_all_points_and_is_filled(within, ends):
    f = np.asarray(train_bowls(within=within, steps=6000).f)
    for name, (low, high) in within.items():
        assert len(f) == 10 and (low or 0) <= f[:, int(name[1]) - 1].min()
        assert f[:, int(name[1]) - 1].max() <= high
    np.testing.assert_allclose(f[[0, -1], 0], ends, atol=0.04 * np.ptp(ends))


def test_within_on_a_surface_and_out_of_reach():
    within = {"f1": (0.2, 1.0), "f2": (None, 1.5)}
    f = train_bowls(units=np.ones(3), within=within, steps=8000).f
    assert len(f) == 10 and 0.2 <= f[:, 0].min() < 0.25 and 0.9 < f[:, 0].max() <= 1
    assert f[:, 1].max() <= 1.5
    with pytest.raises(ValueError, match="No trained point lies in the ranges"):
        train_bowls(within={"f1": (None, -1)}, steps=500)


def test_maximize_keeps_the_users_signs():
    front = train_bowls(units=(1.0, -1.0), maximize="f2", within={"f2": (-0.5, None)})
    assert -0.5 <= front.f[:, 1].min() < -0.47 and front.best("f2").f[1] > -0.005


@pytest.mark.parametrize(("steps", "points"), [(1, 10), (7, 10), (10, 10), (45, 10), (900, 2)])
def test_steps_is_the_whole_budget(steps, points):
    calls = []

    def update(updates, state, params=None):
        jax.debug.callback(lambda: calls.append(1))
        return updates, state

    counting = optax.GradientTransformation(lambda _: (), update)
    front = train_bowls(optax.chain(counting, optax.adam(0.1)), steps=steps, points=points)
    jax.effects_barrier()
    assert len(calls) == steps and len(front) == min(steps, points) and front._usable.all()


def test_one_point_is_the_middle_and_one_objective_its_minimum():
    np.testing.assert_allclose(train_bowls(points=1).f, [[0.5, 0.5]], atol=0.1)
    np.testing.assert_allclose(train_bowls(units=[1.0]).x, [[1, 0, 0]], atol=1e-3)
    agreeing = jp.train([lambda x: x @ x, lambda x: 2 * x @ x, lambda x: 0.0], START, steps=2000)
    assert agreeing.f.max() < 1e-4


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.1, 20, 4000), weight_decay=1e-4),
        optax.chain(optax.sgd(0.05, momentum=0.5), optax.contrib.reduce_on_plateau(patience=99)),
        optax.MultiSteps(optax.inject_hyperparams(optax.adam)(0.05), 2),
    ],
)
def test_optimisers_with_schedules_decay_and_extra_arguments(optimizer):
    assert_covers(train_bowls(optimizer, units=(1.0, 500.0)).f, BOWLS * [1, 500], uneven=1.5)


def test_the_seed_decides_the_front_and_the_chunks_do_not(monkeypatch, compilations):
    run = partial(jp.train, errors, np.zeros(4), steps=400, **ROWS)
    first = run(seed=3)
    compilations.clear()
    monkeypatch.setattr(corrector, "_CHUNK_SECONDS", 0)
    np.testing.assert_array_equal(run(seed=3).x, first.x)
    assert not np.array_equal(run(seed=4).x, first.x) and compilations == []


class Loader:
    """It fills the same memory again, and its last batch is short."""

    def __iter__(self):
        memory = np.zeros((64, 4)), np.zeros((64, 2))
        for rows in np.split(RNG.permutation(500), range(64, 500, 64)):
            memory[0][: len(rows)], memory[1][: len(rows)] = X[rows], Y[rows]
            yield tuple(part[: len(rows)] for part in memory)


class SizedLoader(Loader):
    def __len__(self):
        return 8


def draw(key):
    rows = jax.random.randint(key, (64,), 0, 500)
    return jnp.asarray(X)[rows], jnp.asarray(Y)[rows]


def draw_with_numpy(_key, rng=RNG):
    return X[rows := rng.integers(500, size=64)], Y[rows]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (Loader(), 1e-12),
        ([(X[:250], Y[:250]), (X[250:], Y[250:])], 1e-12),
        ((pd.DataFrame(X), Y), 1e-12),
        (draw, 0.04),
        (draw_with_numpy, 0.04),
    ],
    ids=["loader", "list", "table", "function", "numpy"],
)
def test_each_kind_of_data(data, error):
    front = jp.train(errors, np.zeros(4), steps=4000, data=data)
    np.testing.assert_allclose(front.f, errors_of(front.x), rtol=error)
    assert_covers(errors_of(front.x), FITS, off=0.02, uneven=1.5)


@pytest.mark.parametrize("options", [ROWS, {"data": SizedLoader()}], ids=["rows", "loader"])
def test_data_too_large_for_one_evaluation_is_still_all_used(options, monkeypatch):
    monkeypatch.setattr(corrector, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(batches, "_MOST_KEPT", 5000)
    front = jp.train(errors, np.zeros(4), steps=50, **options)
    np.testing.assert_allclose(front.f, errors_of(front.x), rtol=1e-12)


@given(st.integers(2, 40), st.integers(1, 39), st.lists(st.integers(1, 9), min_size=1, max_size=5))
def test_each_pass_holds_each_row_once(length, size, runs):
    rows = batches.Rows(np.zeros(length), size, np.random.default_rng(0))
    order = np.hstack([f.entries[: f.used].ravel() for run in runs for f in rows.take(run)])
    passes = order[: len(order) // length * length].reshape(-1, length)
    assert len(order) == size * sum(runs) and (np.sort(passes) == np.arange(length)).all()


@given(st.integers(3, 6), st.integers(2, 12), st.integers(7, 20), st.integers(0, 99))
def test_places_on_a_surface_are_distinct_mixes(m, known, count, seed):
    z = np.random.default_rng(seed).dirichlet(np.ones(m), known)
    mixes = np.vstack(places.over_surface(z, z.argmin(axis=0), count))
    assert len(mixes) == count and mixes.min() >= 0 and np.allclose(mixes.sum(axis=1), 1)
    assert pdist(mixes @ z).min() > 0


def test_an_earlier_front_goes_on():
    rough = train_bowls(optax.adam(0.002), steps=1500)
    better = train_bowls(optax.adam(0.002), rough, steps=1500)
    assert better.hypervolume([2, 2]) > rough.hypervolume([2, 2]) + 0.02
    assert_covers(train_bowls(x0=train_bowls(), steps=60).f, BOWLS, uneven=1.5)


def test_nan_past_a_wall_costs_only_what_lies_there():
    with pytest.warns(jp.ConvergenceWarning, match="diverged"):
        front = train_bowls(wall=0.1, steps=6000)
    f = np.asarray(front.f)[front._usable]
    assert len(f) >= 9 and 0.1 <= f[:, 0].min() < 0.2 and f[:, 0].max() > 1.9
    with pytest.warns(jp.ConvergenceWarning, match="cost 1 point"):
        front = train_bowls(wall=0.1, weights=[[1, 0], [1, 1], [0, 1]])
    assert front.status.tolist() == [jp.Status.NOT_FINITE, *[jp.Status.APPROXIMATE] * 2]


@pytest.mark.parametrize("steps", [100, 20_000])
def test_runs_that_all_blow_up_give_no_usable_point(steps):
    with pytest.warns(jp.ConvergenceWarning, match="diverged"):
        front = train_bowls(optax.sgd(1e4), steps=steps)
    assert len(front) == 10 and not front._usable.any()


def test_a_gradient_that_is_nan_at_the_start_is_named_and_not_the_step_size():
    losses = {"fit": lambda x: jnp.sum((x - 1) ** 2), "size": jnp.linalg.norm}
    with pytest.raises(ValueError, match="'size' has a gradient that is NaN"):
        jp.train(losses, np.zeros(2), steps=500)


@pytest.mark.parametrize("options", [{}, {"weights": jp.simplex_grid(2, 12)}])
def test_stopping_keeps_what_is_done(options, monkeypatch):
    def stop_after(runs, stop):
        correct, done = corrector.Corrector.correct, []

        def counted(*args, **options):
            done.append(len(done) == runs and stop())
            return correct(*args, **options)

        return counted

    def interrupt():
        raise KeyboardInterrupt

    run = partial(train_bowls, optax.sgd(0.1), **options)
    with monkeypatch.context() as patch:
        patch.setattr(corrector.Corrector, "correct", stop_after(8, interrupt))
        with pytest.raises(KeyboardInterrupt) as caught:
            run()
    expire = partial(monkeypatch.setattr, Watch, "seconds_left", 0)
    monkeypatch.setattr(corrector.Corrector, "correct", stop_after(8, expire))
    with pytest.warns(jp.ConvergenceWarning, match="time_limit=100 ran out"):
        front = run(time_limit=100)
    assert 3 <= len(front) == len(front.nondominated()) < 10
    np.testing.assert_array_equal(caught.value.front.x, front.x)
    np.testing.assert_allclose(front.f, [bowls(x) for x in front.x])
    with pytest.warns(jp.ConvergenceWarning, match="only the 0 points"):
        assert run(time_limit=100).x.shape == (0, 3)


def test_a_front_in_two_pieces_gets_points_on_both():
    def hump(x):
        return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + 0.3 * jnp.exp(-((10 * x[0] - 5) ** 2))]

    front = jp.train(hump, np.array([0.2, 0.3]), steps=6000).nondominated()
    x = np.asarray(front.x)  # From about 0.34 to 0.56, the hump is dominated.
    assert (x[:, 0] < 0.35).sum() >= 3 and (x[:, 0] > 0.55).sum() >= 3
    assert x[:, 0].min() < 0.03 and x[:, 0].max() > 0.97 and abs(x[:, 1]).max() < 0.03


@pytest.mark.parametrize("m", [2, 3])
def test_networks_are_never_mixed(m, tmp_path):
    front, other = (train_bowls(units=np.ones(m), points=count) for count in (6, 9))
    front.save(tmp_path / "front.npz")
    copies = jp.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(front))
    for each in front, front[1:], front.merge(other), *copies:
        assert {len(cell) for cell in cells(each)} == {1}
        point, f = each.near({0: 0.9}), np.asarray(each.f)
        assert point.status == jp.Status.APPROXIMATE and point.f[0] <= 0.9
        assert point.x.tolist() in each.x.tolist() and point.f.tolist() in f.tolist()
    front.explore(tmp_path / "front.html")


def test_the_gap_is_to_the_networks_and_not_to_their_mixtures():
    front = train_bowls(points=6)
    exact = np.max((np.asarray(front.f)[:, None] - BOWLS) / 2, axis=2).min(axis=0).max()
    assert 0.9 * exact < front.gap() < 1.3 * exact


def test_the_bar_shows_the_losses(capsys):
    jp.train(
        {"a{0}": lambda x: bowls(x)[0], "b": lambda x: bowls(x)[1]}, START, steps=99, progress=True
    )
    assert "100%" in (shown := capsys.readouterr().err) and "a{0} " in shown


def _round_trip(front, x0, path):
    front.save(path)
    loaded = jp.load(path, like=x0)
    assert eqx.tree_equal(loaded._x, front._x) and "approximate" in repr(loaded[0])
    return loaded


def test_what_is_no_array_of_floats_is_held(tmp_path, strict):
    x0 = {
        "w": jnp.asarray(START, jnp.bfloat16), "order": np.array([1, 0]), "key": jax.random.key(1),
        "shape": (3, 1), "gain": 1.0, "act": jnp.square, "flag": True,
    }  # fmt: skip

    def losses(x):
        w = x["w"].reshape(x["shape"]).astype(float) * x["gain"]
        assert x["w"].dtype == jnp.bfloat16 and x["flag"] is True
        return x["act"](w - np.eye(3, 2)).sum(axis=0)[x["order"]] + 0 * jax.random.normal(x["key"])

    front = jp.train(losses, x0, optax.adam(0.02), steps=4000)
    assert_covers(front.f, BOWLS, off=0.02, uneven=1.5)
    with jax.numpy_dtype_promotion("standard"):
        front = _round_trip(front.measure({"again": losses}), x0, tmp_path / "front.npz")
        np.testing.assert_allclose(front.metrics["again"], front.f)
        assert repr(front) and front._repr_html_() and len(front.to_dataframe()) == 10
        for point in front.knee(), front.best(0), front.near({0: 0.3}), front.merge(front)[2]:
            np.testing.assert_allclose(losses(point.x), point.f)
            assert point.x["shape"] == (3, 1) and point.x["key"] is x0["key"]
    allowed = np.asarray(front.f)[front.f[:, 0] <= 0.3]
    assert front.near({0: 0.3}).f.tolist() == allowed[-1].tolist()
    assert pickle.loads(pickle.dumps(train_bowls(steps=20))).f.shape == (10, 2)


def _nnx():
    # NNX imports private names of JAX, so it may lag behind the newest. The oldest always runs it.
    if jax.__version_info__ >= (0, 12):
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    from flax import nnx

    class Normed(nnx.Module):
        def __init__(self, rngs):
            self.first, self.last = nnx.Linear(4, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)
            self.norm = nnx.BatchNorm(8, momentum=0.9, rngs=rngs)
            self.drop = nnx.Dropout(0.1, rngs=rngs)

        def __call__(self, x):
            return self.last(self.drop(self.norm(self.first(x))))

    return Normed(nnx.Rngs(0)), lambda model, x: model(x)


def _linen():
    layers = flax.linen.Sequential([flax.linen.Dense(8), jnp.tanh, flax.linen.Dense(1)])
    return layers.init(jax.random.key(0), np.ones(4)), layers.apply


@pytest.mark.parametrize(
    "make",
    [
        _linen,
        _nnx,
        lambda: (eqx.nn.MLP(4, 1, 8, 1, key=jax.random.key(0)), lambda m, x: jax.vmap(m)(x)),
    ],
    ids=["linen", "nnx", "equinox"],
)
def test_models_of_other_libraries_come_back_ready_to_call(make, tmp_path):
    with jax.enable_x64(False):
        (x0, apply), data = make(), (X.astype(np.float32), Y.astype(np.float32))
        options = {"points": 4, "data": data, "batch_size": 32}
        losses = lambda model, batch: jnp.mean((apply(model, batch[0]) - batch[1]) ** 2, axis=0)
        front = jp.train(losses, x0, optax.adamw(0.01), steps=2000, **options)
        front = jp.train(losses, front, optax.adamw(0.01), steps=500, **options)
        model = _round_trip(front, x0, tmp_path / "front.npz").best(0).x
        if make is _nnx:  # Its running statistics were kept up, and not trained.
            np.testing.assert_allclose(
                model.norm.var[...], model.first(data[0]).var(axis=0), rtol=0.4
            )
            model.eval()
        assert type(model) is type(x0) and front.f.dtype == np.float32
        assert losses(model, data)[0] < FITS[:, 0].min() + 0.05 * np.ptp(FITS[:, 0])


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_sharded_parameters_and_batches_stay_sharded(kind):
    mesh = jax.make_mesh((3,), ("d",), axis_types=(kind,))
    put = partial(jax.device_put, device=jax.NamedSharding(mesh, jax.P("d")))
    seen = set()

    def losses(x, batch):
        for array in x, batch:
            if kind == jax.sharding.AxisType.Auto:
                jax.debug.inspect_array_sharding(
                    array, callback=lambda s: seen.add(s.is_fully_replicated)
                )
            else:
                seen.add(not any(jax.typeof(array).sharding.spec))
        return [jnp.sum((x - side * batch.mean()) ** 2) / 12 for side in (1, -1)]

    run = partial(jp.train, losses, steps=1000, points=4, data=put(np.ones(30)), batch_size=6)
    front = run(run(put(np.zeros(6))), steps=100)
    assert seen == {False} and front.x.sharding.shard_shape(front.x.shape) == (4, 2)
    assert_covers(front.f, BOWLS, uneven=1.5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": 0}, ValueError, "steps must lie"),
        ({"points": 10**6}, ValueError, "points must lie"),
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
        ({"points": 5, "weights": [1, 1]}, ValueError, "either points or weights"),
        ({"weights": np.ones((11, 2))}, ValueError, "too little for 11 rows"),
        ({"batch_size": None, "data": iter([X])}, TypeError, "iterator"),
        ({"batch_size": None, "data": []}, ValueError, "no batches"),
        ({"data": draw}, ValueError, "batch_size belongs"),
        ({"data": (X, Y[:9])}, ValueError, "same number of rows"),
        ({"data": (X, "labels")}, TypeError, "arrays of numbers"),
        ({"x0": {"f": jnp.tanh}}, ValueError, "no array of floats"),
        ({"x0": np.full(4, np.nan)}, ValueError, "'f1' is NaN or infinite at x0"),
        ({"maximize": "gain"}, ValueError, "no objective 'gain'"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jp.train(errors, **{"x0": np.zeros(4), "steps": 10} | ROWS | options)


def test_one_objective_has_no_part_to_pick():
    with pytest.raises(ValueError, match="two objectives"):
        jp.train([jnp.sum], np.zeros(4), steps=10, within={0: (0, 1)})


def test_trace_names_train_for_a_large_network_only():
    def told(loss, x0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jp.trace([loss, lambda x: sum(jnp.sum(a**2) for a in x)], x0, time_limit=1e-9)
        return any("jaxpareto.train" in str(each.message) for each in caught)

    network = lambda x: jnp.mean((jax.nn.relu(X @ x[0]) @ x[1] - Y[:, 0]) ** 2)
    assert told(network, (np.ones((4, 300)), np.ones(300)))
    assert told(jax.jit(network), (np.ones((4, 300)), np.ones(300)))
    assert not told(network, (np.ones((4, 10)), np.ones(10)))
    assert not told(
        lambda x: jax.nn.logsumexp(X @ x[0]) + x[1] @ jnp.log(x[1]),
        (np.ones((4, 300)), np.ones(300)),
    )
