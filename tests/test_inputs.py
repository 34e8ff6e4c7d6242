"""Tables in `args`, models as `x0`, and fronts that were edited."""

import pickle
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpareto as jp
from jaxpareto._api.starts import as_earlier, plain_start
from jaxpareto._problem.problem import build_problem
from tests.common import close, make_front, quadratics, solved

R = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=list("abc"))
RAW, X = R.to_numpy(), np.array([0.2, 0.5, 0.3])
SHUFFLED = pd.Series([3.0, 1, 2], list("cab"))


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x, t: (x * t.mean()).sum(), X @ RAW.mean(axis=0)),
        (lambda x, t: jnp.sum(t.std() * x), X @ RAW.std(axis=0, ddof=1)),
        (lambda x, t: x @ t.cov() @ x, X @ np.cov(RAW.T) @ X),
        (lambda x, t: jnp.dot(t.sum() - SHUFFLED, x), X @ (RAW.sum(axis=0) - [1, 2, 3])),
        (
            lambda x, t: x @ np.exp(t - t.mean()).max(),
            X @ np.exp(RAW - RAW.mean(axis=0)).max(axis=0),
        ),
        (lambda x, t: x @ t.where(t > 0).mean(), X @ np.nanmean(np.where(RAW > 0, RAW, np.nan), 0)),
        (lambda x, t: x @ t.rolling(2).mean().iloc[-1], X @ RAW[-2:].mean(axis=0)),
        (lambda x, t: jnp.std(t.dot(x)) + jnp.sum(x[0] * t.a), (RAW @ X).std() + X[0] * R.a.sum()),
        (lambda x, t: jnp.sum(x * t[0, :]) + jnp.mean(t), X @ RAW[0] + RAW.mean()),
        (lambda x, t: jnp.sum(jnp.array([t.a, t.b]) * x[0]), X[0] * RAW[:, :2].sum()),
        (lambda x, t: jax.vmap(lambda row: row @ x)(t).sum(), (RAW @ X).sum()),
        (lambda x, t: jax.lax.map(lambda row: row @ x, t).sum(), (RAW @ X).sum()),
        (lambda x, t: jax.jit(jnp.matmul)(t, x).sum(), (RAW @ X).sum()),
    ],
)
def test_a_table_keeps_its_meaning(function, value):
    close(build_problem([function], X, (R,)).evaluate(X)[0], [value])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: (t @ x).std(),
        lambda x, t: jnp.sum(t @ jnp.exp(x)) + (t @ jnp.exp(x)).var(),
        lambda x, t: jnp.sum((x * t).mean()),
        lambda x, t: jnp.sum((x * t.mean() - t.std()[::-1]) ** 2),
        lambda x, t: (t.a.where(t.a > 0) * x[0]).sum(),
    ],
)
def test_a_meaning_that_cannot_be_kept_is_refused(function):
    with pytest.raises(ValueError, match=r"pandas.*to_numpy"):
        build_problem([function], np.zeros(3), (R,))


def test_a_portfolio_from_a_table_and_then_from_another(compilations):
    objectives = [lambda x, t: -(x * t.mean()).sum(), lambda x, t: x @ t.cov() @ x]
    for table in (R, R + 1):
        compilations.clear()
        front = solved(jp.trace(objectives, X, weights=[[1, 1]], args=(table,)))
        close(front.x[0], np.linalg.solve(2 * table.cov(), table.mean()))
    assert not compilations


def test_a_stock_model_as_x0(tmp_path):
    model = eqx.nn.MLP(2, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    arrays = lambda model: jax.tree.leaves(eqx.filter(model, eqx.is_array))

    def moved(other):
        return sum(jnp.sum((a - b) ** 2) for a, b in zip(arrays(other), arrays(model), strict=True))

    objectives = [moved, lambda m: (m(jnp.ones(2))[0] - 1) ** 2]
    bounds = (
        jax.tree.map(lambda _: -9, model),
        jax.tree.map(lambda a: 0 * a + 9, eqx.filter(model, eqx.is_array)),
    )
    front = solved(jp.trace(objectives, model, weights=[[1, 0], [1, 1]], bounds=bounds))
    assert front.x.activation is front[1:].x.activation is front[0].x.activation is jnp.tanh
    close(front[0].x(np.ones(2)), model(np.ones(2)))
    close(jax.jit(lambda front: objectives[1](front[1].x))(front), front.f[1, 1])
    assert jax.jit(lambda front: front)(replace(front, f=front.f)).x.activation is jnp.tanh
    assert "9 variables" in repr(front) and repr(front[0]) and front._repr_html_()
    assert "layers[0].weight[0, 0]" in front.to_dataframe()
    again = jax.eval_shape(lambda rows: jp.trace(objectives, front, weights=rows), np.ones((2, 2)))
    assert again.x.activation is jnp.tanh
    front.save(tmp_path / "front.npz")
    with pytest.warns(UserWarning, match="like=x0"):
        assert jp.load(tmp_path / "front.npz").x["activation"] is None
    loaded = jp.load(tmp_path / "front.npz", like=model)
    assert eqx.tree_equal(loaded.x, front.x)
    problem = build_problem(objectives, plain_start(loaded), ())
    assert as_earlier(loaded, problem, 0).x.shape == (2, 9)


def test_settings_in_x0_are_carried():
    x0 = {"size": np.ones(2), "kind": "beam", "is_hollow": True}
    problem = build_problem(
        [lambda x: x["size"].sum() * len(x["kind"]) if x["is_hollow"] else 0], x0, ()
    )
    close(problem.evaluate(problem.start)[0], [8])
    front = make_front([[1, 2]], x=x0 | {"size": np.ones((1, 2))})
    assert pickle.loads(pickle.dumps(front))[0].x["kind"] == "beam"


@pytest.mark.parametrize(
    ("name", "value"), [("weights", 0), ("weights", np.nan), ("f", np.nan), ("x", np.inf)]
)
def test_an_edited_front_as_x0(name, value):
    front, problem = make_front([[0, 2], [1, 1], [2, 0]]), build_problem(quadratics(), [0, 0], ())
    getattr(front, name)[1] = value
    close(as_earlier(front, problem, 0).x, front.x[[0, 2]])
    assert np.isfinite(plain_start(front)).all()
    getattr(front, name)[:] = value
    with pytest.raises(ValueError, match=f"x0 is a front with.* {name} "):
        jp.trace(quadratics(), front)


def test_multipliers_that_are_not_finite_are_dropped():
    front = make_front([[0, 2], [2, 0]])
    front = replace(front, multipliers=front.multipliers._replace(eq=np.array([[np.nan], [3]])))
    close(as_earlier(front, build_problem(quadratics(), [0, 0], (), eq=jnp.sum), 0).y, [[0], [3]])
