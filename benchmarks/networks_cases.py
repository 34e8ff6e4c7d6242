"""The networks of `benchmarks.networks`. All the data is scikit-learn's."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_diabetes, load_digits


class Case(NamedTuple):
    losses: Callable[[Any, Any], dict[str, Array]]
    init: Callable[[Array], Any]
    data: Any
    batch_size: int | None
    steps: int
    rates: tuple[float, float]  # Plain Adam's and the other peers': the best in trials from 0.001.


def layers(sizes: list[int], key: Array) -> list[tuple[Array, Array]]:
    keys, draw = jax.random.split(key, len(sizes) - 1), jax.nn.initializers.lecun_normal()
    return [(draw(k, s), jnp.zeros(s[1])) for k, s in zip(keys, pairwise(sizes), strict=True)]


def mlp(params: Any, x: Array, activation: Callable[[Array], Array] = jnp.tanh) -> Array:
    for w, b in params[:-1]:
        x = activation(x @ w + b)
    return x @ params[-1][0] + params[-1][1]


def _entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def _size(params: Any) -> Array:
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


def _digits() -> tuple[Array, Array]:
    images, labels = load_digits(return_X_y=True)
    return jnp.asarray(images / 16, jnp.float32), jnp.asarray(labels, jnp.int32)


def fairness() -> Case:
    """Will diabetes progress more than the median? The gap is between old and young patients."""
    x, y = load_diabetes(return_X_y=True)
    data = x / x.std(axis=0), y > np.median(y), x[:, 0] > np.median(x[:, 0])

    def losses(params: Any, batch: Any) -> dict[str, Array]:
        x, y, is_old = batch
        logits = mlp(params, x)[:, 0]
        risk = jax.nn.sigmoid(logits)
        gap = risk @ is_old / is_old.sum() - risk @ (1 - is_old) / (1 - is_old).sum()
        return {"loss": optax.sigmoid_binary_cross_entropy(logits, y).mean(), "gap": gap**2}

    data = tuple(jnp.asarray(column, jnp.float32) for column in data)
    return Case(losses, partial(layers, [10, 8, 1]), data, 128, 15_000, (0.1, 0.1))


def _coded(params: Any, batch: Any) -> dict[str, Array]:
    (encoder, classifier, decoder), (x, y) = params, batch
    code = mlp(encoder, x)
    error = jnp.mean(jnp.sum((16 * (mlp(decoder, code) - x)) ** 2, axis=1))
    return {"class": _entropy(mlp(classifier, code), y), "pixels": error}


def _coder(key: Array) -> Any:
    return list(map(layers, [[64, 24, 4], [4, 10], [4, 64]], jax.random.split(key, 3)))


def two_tasks() -> Case:
    """Classify a digit and redraw it, from one code of four numbers. The units are far apart."""
    return Case(_coded, _coder, _digits(), 64, 15_000, (0.03, 0.003))


def pinn() -> Case:
    """Fit a damped oscillator's path, under an equation that leaves the damping out."""
    times = jnp.linspace(0, 1, 32)
    seen = jnp.exp(-2 * times) * jnp.cos(8 * times)

    def losses(params: Any, places: Array) -> dict[str, Array]:
        def u(t: Array) -> Array:
            return mlp(params, 4 * t[:, None] - 2)[:, 0]

        def slope(of: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda t: jax.jvp(of, (t,), (jnp.ones_like(t),))[1]

        residual = slope(slope(u))(places) + 64 * u(places)
        return {"data": jnp.mean((u(times) - seen) ** 2), "physics": jnp.mean(residual**2)}

    draw = partial(jax.random.uniform, shape=(32,))
    return Case(losses, partial(layers, [1, 16, 16, 1]), draw, None, 15_000, (0.1, 0.03))


def weight_size() -> Case:
    """One end lies at infinity, and at the other the network collapses."""

    def losses(params: Any, batch: Any) -> dict[str, Array]:
        logits = mlp(params, batch[0], jax.nn.relu)
        return {"loss": _entropy(logits, batch[1]), "size": _size(params)}

    return Case(losses, partial(layers, [64, 16, 10]), _digits(), 64, 15_000, (0.001, 0.01))


def three() -> Case:
    """The two tasks, and the size of the weights."""

    def losses(params: Any, batch: Any) -> dict[str, Array]:
        return _coded(params, batch) | {"size": _size(params)}

    return Case(losses, _coder, _digits(), 64, 15_000, (0.003, 0.003))


def convolutional() -> Case:
    """Classify digits with 108,000 weights, against their size."""

    def init(key: Array) -> Any:
        first, second, rest = jax.random.split(key, 3)
        normal = jax.nn.initializers.he_normal()
        kernels = [normal(first, (3, 3, 1, 16)), normal(second, (3, 3, 16, 16))]
        return kernels, layers([256, 396, 10], rest)

    def losses(params: Any, batch: Any) -> dict[str, Array]:
        (kernels, dense), x = params, batch[0].reshape(-1, 8, 8, 1)
        for kernel, stride in zip(kernels, [(2, 2), (1, 1)], strict=True):
            axes = "NHWC", "HWIO", "NHWC"
            x = jax.lax.conv_general_dilated(x, kernel, stride, "SAME", dimension_numbers=axes)
            x = jax.nn.relu(x)
        logits = mlp(dense, x.reshape(len(x), -1), jax.nn.relu)
        return {"loss": _entropy(logits, batch[1]), "size": _size(params)}

    return Case(losses, init, _digits(), 32, 4_500, (0.001, 0.003))


def no_conflict() -> Case:
    """Read both of two digits that overlap. There is room for both, so the front has no width."""
    images, labels = _digits()

    def draw(key: Array) -> Any:
        rows = jax.random.randint(key, (2, 16), 0, len(images))
        pads = ([(0, 0), side, side] for side in [(0, 2), (2, 0)])
        both = jnp.maximum(*map(jnp.pad, images[rows].reshape(2, -1, 8, 8), pads))
        return both.reshape(len(both), -1), labels[rows]

    def losses(params: Any, batch: Any) -> dict[str, Array]:
        logits, (upper, lower) = mlp(params, batch[0], jax.nn.relu), batch[1]
        return {"upper": _entropy(logits[:, :10], upper), "lower": _entropy(logits[:, 10:], lower)}

    return Case(losses, partial(layers, [100, 96, 20]), draw, None, 6_000, (0.03, 0.01))


CASES = {
    case.__name__: case
    for case in (fairness, two_tasks, pinn, weight_size, three, convolutional, no_conflict)
}
