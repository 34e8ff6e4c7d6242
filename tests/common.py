"""Problems with known answers, and checks that share no code with the solver."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxpareto as jp
from jaxpareto._result.front import Multipliers, Stats
from jaxpareto._result.mixtures import mesh_of

GRID = jp.simplex_grid(2, 10, boundary=True)
INNER = jp.simplex_grid(2, 12)  # As many rows as GRID, so the two share a compilation.
FINE = jp.simplex_grid(2, 200, boundary=True)
A, B = np.array([1.0, -2.0]), np.array([3.0, 0.5])


def quadratics(a=A, b=B):
    return [lambda x: jnp.sum((x - a) ** 2), lambda x: jnp.sum((x - b) ** 2)]


def between(weights, a=A, b=B):
    """The minimisers of `quadratics`."""
    return np.asarray(weights) @ np.array([a, b])


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def solved(front):
    assert np.asarray(front.converged).all(), np.asarray(front.status)
    return front


def cancer(standardised=True):
    features, labels = load_breast_cancer(return_X_y=True)
    if standardised:
        features = (features - features.mean(axis=0)) / features.std(axis=0)
    return features, 2.0 * labels - 1


def logistic():
    features, signs = cancer()
    return {
        "loss": lambda x: jnp.mean(jnp.logaddexp(0, -signs * (features @ x))),
        "size": lambda x: 0.5 * jnp.sum(x**2),
    }


def kkt_errors(front, objectives, bounds=None, eq=None, ineq=None):
    """Each point's largest violation of the KKT conditions, under the documented signs."""

    def stacked(functions, x):
        functions = functions if isinstance(functions, list) else [functions] if functions else []
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each(x)) for each in functions)])

    def errors(x, weights, multipliers):
        def lagrangian(x):
            total = weights @ stacked(objectives, x) + multipliers.eq @ stacked(eq, x)
            return total + multipliers.ineq @ stacked(ineq, x)

        gradient, slack = jax.grad(lagrangian)(x), stacked(ineq, x)
        parts = [stacked(eq, x), jnp.maximum(slack, 0), multipliers.ineq * slack]
        parts.append(jnp.minimum(multipliers.ineq, 0))
        if bounds is not None:
            gradient += multipliers.upper - multipliers.lower
            for sign, bound, price in zip((1, -1), bounds, multipliers[2:], strict=True):
                room = sign * (x - (-sign * jnp.inf if bound is None else jnp.asarray(bound)))
                parts += [
                    jnp.minimum(room, 0),
                    jnp.minimum(price, 0),
                    jnp.minimum(room, price),
                ]
        return jnp.max(jnp.abs(jnp.concatenate([gradient, *parts])))

    return np.asarray(jax.jit(jax.vmap(errors))(front.x, front.weights, front.multipliers))


def cosh_objectives():
    """Convex, but not quadratic."""
    return [lambda x: jnp.sum(jnp.cosh(x - A)), lambda x: jnp.sum(jnp.cosh(x - B))]


def cosh_minimisers(weights, a=A, b=B):
    rising = between(weights, np.exp(a), np.exp(b))
    return 0.5 * np.log(rising / between(weights, np.exp(-a), np.exp(-b)))


def make_front(f, failed=(), names=None, x=None):
    """A front with these values, built without the solver."""
    f = np.array(f, float)
    p, m = f.shape
    status = np.where(np.isin(np.arange(p), failed), jp.Status.STALLED, 0).astype(np.int32)
    none, share = np.zeros((p, 0)), np.linspace(1, 0, p)[:, None]
    return jp.Front(
        np.arange(2.0 * p).reshape(p, 2) if x is None else x,
        f,
        np.hstack([share, np.repeat((1 - share) / max(m - 1, 1), m - 1, axis=1)]),
        np.full(p, 1e-9),
        status,
        Multipliers(none, none, None, None),
        tuple(names or "abcdefgh"[:m]),
        Stats(*map(np.asarray, (4, 3, 2, 1))),
        np.full(p, -1, np.int32),
    )


def cells(front):
    """The groups of rows whose mixtures stand for the front."""
    mesh = mesh_of(front)
    return [mesh.rows[cell] for cell in mesh.cells]
