"""Train one point: an optax optimiser on a weighted sum, whose weights steer it to a target.

The weights are the multipliers of that aim, and follow the exponential method of multipliers. They
depend on a running mean over many batches, so each step's gradient is an unbiased one.
"""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpareto._jaxpr.program import Staged, program_of
from jaxpareto._numerics.arrays import PyTree, Values, working_dtype
from jaxpareto._runtime.cache import compile_soon
from jaxpareto._runtime.watch import Watch
from jaxpareto._training.batches import Batches, Feed, shapes_of
from jaxpareto._training.network import Arrays, Network

if TYPE_CHECKING:  # It is slow to import.
    from optax import GradientTransformation

LEAST_WEIGHT = 1e-3  # Of an objective, in its range. Zero would let it grow for no gain at all.
_LEAST_STEERED = 1e-5  # A target beside an end may need less, to be reached in one run.
_WARM_UP = 0.05  # Of a run. A fresh optimiser's first steps would throw a trained model off.
_STIFFNESS = 25.0  # The logarithm of a weight, for a miss of one range. It holds a concave front.
_RESETS = 6  # Times in a run that the multipliers take up what the stiffness holds.
_JITTER = 0.4  # The noise that the logarithm of a weight may have.
_LEAST_MEMORIES = 50  # The running mean forgets at least so many times in a run.
_FAR = 1e4  # In scales. It stands for infinity, which would not cancel.
_CHUNK_SECONDS = 0.25  # Short enough for the bar to move and for Ctrl-C to feel prompt.
_FEW_BATCHES = 16  # Enough to rank step sizes that are a rung apart, on the same batches.
_MOST_NUMBERS = 2**28  # In all the values of one evaluation. More data is taken in batches.


class Model(NamedTuple):
    """With its objectives, all as minimised."""

    arrays: Arrays
    f: np.ndarray  # On all the data.
    mean: np.ndarray  # Over batches. It differs from f for a loss that is no mean over rows.
    noise: np.ndarray  # The deviation of one batch.
    weights: np.ndarray  # At which it was trained.
    has_diverged: bool = False


class Aim(NamedTuple):
    """In the units of a batch. An objective's weight rises while it is above its target."""

    weights: np.ndarray  # To begin with, for the objectives over their `scale`.
    scale: np.ndarray
    is_steered: Values = False  # Marks the weights that may change.
    target: Values = np.inf
    floor: Values = -np.inf  # They also rise while any objective is below this.
    is_relative: Values = False  # Whether to miss all targets by the same share of the scales.


class _Tuning(NamedTuple):
    aim: Aim
    steps: Values
    rate: Values  # Multiplies the optimiser's updates.
    unit: Values  # Multiplies the loss.
    least: Values  # Of the logits.
    memory: Values
    stiffness: Values
    reset: Values


class _Control(NamedTuple):
    is_finite: Values
    level: Values  # The running mean of the objectives.
    logits: Values
    weights: Values  # Their running mean.


class _State(NamedTuple):
    arrays: Arrays
    optimizer: list[Array]
    step: Values
    control: _Control


class Corrector:
    def __init__(
        self, network: Network, batches: Batches, optimizer: "GradientTransformation", steps: int,
        watch: Watch,
    ) -> None:  # fmt: skip
        import optax

        self._network, self._batches, self._watch = network, batches, watch
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._start = network.start
        self._advance = _Compiled(self._take_steps, watch)
        self._on_sample = _Compiled(partial(self._evaluate, batches), watch)
        self._budget, self.steps_left, self._pace = steps, steps, 1.0

        # Each run overwrites these, so the last one's serve for their shapes and devices.
        self._memory_structure: Any
        self._memories, self._memory_structure = jax.tree.flatten(self._blank(self._start))

        # All three programs compile side by side, so the largest begins first.
        zeros, first = np.zeros(len(network.names)), batches.sample[0].entries
        model = Model(self._start, zeros, zeros, zeros, zeros)
        begun = self._begin(model, Aim(zeros + 1, zeros + 1), 1, 1, 1)
        self._advance.prepare(*begun, first, np.int32(0), np.int32(0))
        self._on_sample.prepare(self._start, first, np.int32(0))
        self._whole = None
        if whole := batches.whole(self._fits):
            self._whole = _Compiled(partial(self._evaluate, whole[0]), watch), whole[1]
            self._whole[0].prepare(self._start, next(iter(whole[1])).entries, np.int32(0))

    def measure(self, arrays: Arrays, weights: np.ndarray, is_rough: bool = False) -> Model:
        """For a rough one, a few batches stand for all the data."""
        feeds = self._batches.sample
        if is_rough:
            feeds = [feeds[0]._replace(used=min(feeds[0].used, _FEW_BATCHES))]
        mean, noise = _moments(self._on_sample, arrays, feeds)
        f = mean
        if self._whole and not is_rough:
            f, _ = _moments(self._whole[0], arrays, self._whole[1])
        return Model(arrays, f, mean, noise, weights)

    def correct(
        self, start: Model, aim: Aim, steps: int, rate: float, unit: float, is_rough: bool = False
    ) -> Model:
        """A run stops at NaN. Its f is then NaN, and its `mean` the last finite running mean."""
        state, tuning = self._begin(start, aim, steps, rate, unit)
        for feed in self._batches.take(steps):
            done = 0
            while done < feed.used and state.control.is_finite:
                stop = min(done + max(int(self._pace), 1), feed.used)
                given = state, tuning, feed.entries, np.int32(done), np.int32(stop)
                program, began = self._advance.program(*given), time.perf_counter()
                state = program(*given)
                state.step.block_until_ready()  # Unlike a copy to the host, this answers Ctrl-C.
                self._pace = (stop - done) * _CHUNK_SECONDS / (time.perf_counter() - began)
                done = stop
                self._show(state)
            if not state.control.is_finite:
                break
        self.steps_left, self._memories = self.steps_left - int(state.step), state.optimizer
        weights = np.asarray(state.control.weights, float) / aim.scale
        model = self.measure(state.arrays, weights / weights.sum(), is_rough)
        if state.control.is_finite and np.isfinite([model.f, model.mean]).all():
            return model
        return model._replace(
            f=np.full_like(model.f, np.nan), mean=np.asarray(state.control.level, float)
        )

    def _show(self, state: _State) -> None:
        bar, losses = self._watch.bar, np.asarray(state.control.level) * self._network.signs
        bar.share = 1 - (self.steps_left - int(state.step)) / self._budget
        bar.detail = ", ".join(map("{} {:.4g}".format, self._network.names, losses))

    def _begin(
        self, start: Model, aim: Aim, steps: int, rate: float, unit: float
    ) -> tuple[_State, _Tuning]:
        """Noisier batches get a longer running mean, and failing that a softer grip."""
        is_watched = np.isfinite(aim.target) | np.isfinite(aim.floor)
        noise = max(np.max(is_watched * start.noise / aim.scale), np.finfo(np.float32).eps)
        memory = min(max(2 * (_JITTER / _STIFFNESS / noise) ** 2, _LEAST_MEMORIES / steps), 1)
        stiffness = min(_STIFFNESS, _JITTER / noise / math.sqrt(memory / 2))
        with np.errstate(divide="ignore"):
            logits = np.log(aim.weights / aim.weights.max())
        least = np.minimum(logits, math.log(_LEAST_STEERED if aim.is_relative else LEAST_WEIGHT))
        near = start.mean - _FAR * aim.scale, start.mean + _FAR * aim.scale
        aim = aim._replace(
            is_steered=np.broadcast_to(aim.is_steered, logits.shape),
            target=np.clip(aim.target, *near), floor=np.clip(aim.floor, *near),
        )  # fmt: skip
        reset = stiffness * min(_RESETS / steps, memory / 2)
        tuning = _Tuning(aim, steps, rate, unit, least, memory, stiffness, reset)
        floats = partial(np.asarray, dtype=working_dtype())
        control = map(floats, (start.mean, logits, aim.weights / aim.weights.sum()))
        state = _State(start.arrays, self._memories, np.int32(0), _Control(np.True_, *control))
        return state, jax.tree.map(floats, tuning)

    def _fresh(self, arrays: Arrays) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):
            return jax.tree.map(
                jnp.asarray, self._optimizer.init(self._network.for_optimizer(arrays))
            )

    def _blank(self, arrays: Arrays) -> PyTree:
        """`init` compiles for each shape, so it runs only to place memories or to make keys."""
        shapes = jax.eval_shape(self._fresh, arrays)
        has_keys = any(
            jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in jax.tree.leaves(shapes)
        )
        if has_keys or any(array.committed for array in arrays.values()):
            return self._fresh(arrays)
        return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)

    def _step(self, state: _State, tuning: _Tuning, batch: tuple[PyTree, ...]) -> _State:
        network = self._network

        def values(params: PyTree) -> tuple[Array, Arrays]:
            trained = dict(zip(network.trained, jax.tree.leaves(params), strict=True))
            return network.values(state.arrays | trained, batch)

        params = network.for_optimizer(state.arrays)
        f, pull_back, changed = jax.vjp(values, params, has_aux=True)

        control, weights = _steer(state.control, tuning, f)
        factors = tuning.unit * weights / tuning.aim.scale

        (gradient,) = jax.tree.map(jnp.conj, pull_back(factors))
        with jax.numpy_dtype_promotion("standard"):  # Adam, for one, is not written for less.
            updates, memories = self._optimizer.update(
                gradient, self._memory_structure.unflatten(state.optimizer), params,
                value=factors @ f, grad=gradient, value_fn=lambda x: factors @ values(x)[0],
            )  # fmt: skip
        done = (state.step.astype(f.dtype) + 0.5) / tuning.steps
        rate = tuning.rate * jnp.minimum(done / _WARM_UP, 1 - done)
        for i, update in zip(network.trained, jax.tree.leaves(updates), strict=True):
            dtype = state.arrays[i].dtype
            changed[i] = state.arrays[i] + rate.astype(dtype) * update.astype(dtype)
        pairs = zip(jax.tree.leaves(memories), state.optimizer, strict=True)
        memories = [jnp.asarray(new, old.dtype) for new, old in pairs]
        return _State(state.arrays | changed, memories, state.step + 1, control)

    def _take_steps(
        self, state: _State, tuning: _Tuning, entries: PyTree, first: Array, stop: Array
    ) -> _State:
        offset, fresh = first - state.step, jax.tree.leaves(self._fresh(state.arrays))
        pairs = zip(fresh, state.optimizer, strict=True)
        state = state._replace(optimizer=[jnp.where(state.step == 0, a, b) for a, b in pairs])

        def step(state: _State) -> _State:
            return self._step(state, tuning, batch_at(self._batches, entries, state.step + offset))

        state = lax.while_loop(
            lambda s: s.control.is_finite & (s.step + offset < stop), step, state
        )
        return state._replace(arrays=jax.tree.map(_placed_as, state.arrays, self._start))

    def _evaluate(self, batches: Batches, arrays: Arrays, entries: PyTree, count: Array) -> Array:
        def fill(row: Array, table: Array) -> Array:
            return table.at[row].set(
                self._network.values(arrays, batch_at(batches, entries, row))[0]
            )

        room = max([1, *map(len, jax.tree.leaves(entries))])
        return lax.fori_loop(np.int32(0), count, fill, jnp.zeros((room, len(self._network.names))))

    def _fits(self, batch: PyTree) -> bool:
        try:
            traced = jax.make_jaxpr(self._network.values)(self._start, (batch,))
        except Exception:  # They work on a batch, so they are written for its size alone.
            return False
        sizes = (getattr(var.aval, "size", 0) for eqn in traced.eqns for var in eqn.outvars)
        return sum(sizes) <= _MOST_NUMBERS


def _steer(last: _Control, tuning: _Tuning, f: Array) -> tuple[_Control, Array]:
    """The weights for a batch on which the objectives are f."""
    aim, is_finite = tuning.aim, _fold(jnp.logical_and, jnp.isfinite(f))
    level = jnp.where(is_finite, last.level + tuning.memory * (f - last.level), last.level)
    shortfall = _fold(jnp.maximum, (aim.floor - level) / aim.scale)
    miss = jnp.maximum((level - aim.target) / aim.scale, shortfall)
    miss -= aim.is_relative * _fold(jnp.add, _shares(last.logits) * miss)
    miss = aim.is_steered * jnp.clip(miss, -1, 1)
    bounded = partial(jnp.clip, min=tuning.least, max=-math.log(LEAST_WEIGHT))
    logits = bounded(last.logits + tuning.reset * miss)
    weights = _shares(bounded(logits + tuning.stiffness * miss))
    mean = last.weights + jnp.minimum(_RESETS / tuning.steps, 1) * (weights - last.weights)
    return _Control(is_finite, level, logits, mean), weights


def _shares(logits: Array) -> Array:
    """A softmax. The logits are bounded, so it needs no shift."""
    return jnp.exp(logits) / _fold(jnp.add, jnp.exp(logits))


def _fold(join: Callable[[Array, Array], Array], values: Array) -> Array:
    """A reduction that XLA fuses with what follows. On a small network each kernel counts."""
    return reduce(join, jnp.unstack(values))


class _Compiled:
    """A function, traced once a call for each shape, and compiled only if its trace is new."""

    def __init__(self, function: Callable[..., PyTree], watch: Watch) -> None:
        self._function, self._watch = function, watch
        self._staged: dict[object, Staged] = {}

    def prepare(self, *args: PyTree) -> Callable[[float], Callable[..., PyTree]]:
        self._watch.check()
        with self._watch.compiling():
            if (key := shapes_of(args)) not in self._staged:
                traced, outputs = jax.make_jaxpr(self._function, return_shape=True)(*args)
                program, constants = program_of(traced, differentiable=False)
                self._staged[key] = Staged(constants, program, jax.tree.structure(outputs))
            wait = compile_soon(_run, staged := self._staged[key], *args)
        return lambda seconds: partial(wait(seconds), staged)

    def program(self, *args: PyTree) -> Callable[..., PyTree]:
        return self._watch.wait(self.prepare(*args))


def _run(staged: Staged, *args: PyTree) -> PyTree:
    return staged(*args)


def batch_at(batches: Batches, entries: PyTree, row: Values) -> tuple[PyTree, ...]:
    return batches.fetch(jax.tree.map(lambda column: column[row], entries))


def _moments(
    evaluate: _Compiled, arrays: Arrays, feeds: Iterable[Feed]
) -> tuple[np.ndarray, np.ndarray]:
    """The objectives' mean over all rows, and their deviation among batches."""
    tables, rows = [], []
    for feed in feeds:
        given = arrays, feed.entries, np.int32(feed.used)
        table = evaluate.program(*given)(*given).block_until_ready()
        tables.append(np.asarray(table, float)[: feed.used])
        rows += [feed.rows] * feed.used
    return np.average(np.vstack(tables), 0, rows), np.vstack(tables).std(axis=0)


def _placed_as(array: Array, given: Array) -> Array:
    """Left to itself, XLA may shard a result in another way."""
    is_free = (
        isinstance(given.sharding, jax.NamedSharding) and not given.sharding.mesh.explicit_axes
    )
    return lax.with_sharding_constraint(array, given.sharding) if is_free else array
