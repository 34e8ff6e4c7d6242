"""Check a call of `train`, run it, and report."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxpareto._api import arguments, choices, notes
from jaxpareto._corrector.judge import Findings, status_of
from jaxpareto._numerics.arrays import PyTree, is_staged_out, is_traced, working_dtype
from jaxpareto._problem.args import as_tuple
from jaxpareto._problem.layout import is_list_of_numbers, revealed
from jaxpareto._problem.problem import Problem
from jaxpareto._result.front import Front, FrontPoint, Multipliers, Stats
from jaxpareto._result.naming import Objective
from jaxpareto._result.record import to_device
from jaxpareto._result.status import ConvergenceWarning, Status
from jaxpareto._result.tables import counted
from jaxpareto._runtime.watch import OutOfTimeError, Watch
from jaxpareto._training import batches
from jaxpareto._training.corrector import Corrector, Model, batch_at
from jaxpareto._training.network import Arrays, Network, on_device, row_of
from jaxpareto._training.recognise import is_large_network
from jaxpareto._training.trainer import Trainer

DEFAULT_POINTS, MAX_POINTS = 10, 200


def train(
    objectives: Any,
    x0: Any,
    optimizer: Any = None,
    *,
    steps: int,
    data: Any = None,
    batch_size: int | None = None,
    points: int = DEFAULT_POINTS,
    weights: Any = None,
    within: Mapping[Objective, tuple[float | None, float | None]] | None = None,
    maximize: Objective | Sequence[Objective] = (),
    args: tuple[Any, ...] = (),
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Front:
    """Train networks that lie evenly along the front of their losses.

    Args:
        objectives: A list, tuple or dict of scalar JAX functions `f(params, batch, *args)`, or one
            function that returns all the values. With no `data` they get no `batch`.
        x0: Flax parameters, an NNX or Equinox model, or any pytree. Its arrays of floats are
            trained, and the rest is held. Or an earlier `Front`, to go on from.
        optimizer: An optax optimiser. It starts afresh for each run, in which its steps are scaled
            down to zero. None is Adam, with a step size found by short trials.
        steps: The whole budget of the optimiser's steps, for all points together.
        data: A pytree of arrays with a row for each example; a function from a PRNG key to a
            batch; or a loader that gives batches, and can be iterated again.
        batch_size: The rows of the arrays in each step. None is all of them.
        points: At most this many networks, spread evenly over the front.
        weights: In place of `points`, rows of weights, (p, m). Each row trains its weighted sum.
        within: With `points`, `{objective: (low, high)}`: the part of the front to cover. Either
            side may be None.
        maximize: The names or indices of the objectives to maximise.
        args: Passed to every objective, after the batch.
        seed: Of the order of the rows, and of the keys that `data` gets.
        time_limit: Seconds, compiling included, after which the finished points are returned, with
            a warning.
        progress: Whether to show a bar. None shows one on long interactive runs only.

    Returns:
        A `Front` of `APPROXIMATE` points, whose `f` is evaluated on all the data, or on a fixed
        sample of a stream. One `ConvergenceWarning` tells of any run that diverged.
    """
    import optax

    count = _check_points(points, weights, within)
    steps = arguments.check_count(steps, "steps", 1, arguments.MAX_INT32)
    rng = np.random.default_rng(arguments.check_count(seed, "seed", 0, 2**64 - 1))
    if optimizer is not None:
        arguments.check_optimizer(optimizer, "optimizer")
    args = as_tuple(args)
    if is_traced((x0, args, weights)) or is_staged_out():
        raise ValueError("train chooses its runs as it goes, so it cannot run under jit or vmap.")
    limit = arguments.check_time_limit(time_limit, None)

    with Watch(arguments.check_progress(progress), limit) as watch:
        earlier = _usable_rows(x0)
        network = Network.of(objectives, _model_in(x0, earlier), args)
        source = _batches(data, batch_size, rng)
        jax.eval_shape(  # It checks the objectives, and learns their names.
            lambda entries: network.values(network.start, batch_at(source, entries, 0)),
            source.sample[0].entries,
        )
        network = replace(network, maximized=choices.check_senses(network, maximize))
        axes = choices.check_axes(network, within, False)
        if len(network.names) == 1 and axes.has_limits:
            raise ValueError("within= picks a part of a front, and needs two objectives or more.")
        weights = [[1.0]] if weights is None and len(network.names) == 1 else weights
        rows = None if weights is None else _check_rows(weights, network, steps)
        arguments.check_front_size(count if rows is None else len(rows), network)

        def finished() -> Front:
            models, taken = (plan.finished(), steps - corrector.steps_left) if plan else ([], 0)
            watch.finished = lambda: None  # The models are used up.
            return _as_front(network, models, taken)

        plan: Any = None
        is_late, watch.finished = False, finished
        watch.bar.open()
        try:
            corrector = Corrector(network, source, optimizer or optax.adam(1.0), steps, watch)
            # They import SciPy, which is slow, so that waits until the programs are compiling.
            from jaxpareto._training.path import Path
            from jaxpareto._training.rows import WeightedSums

            starts = _starts(x0, earlier, network, corrector)
            trainer = Trainer(corrector, starts[0], is_tuned=optimizer is not None)
            if rows is None:
                plan = Path(trainer, starts, axes, count)
            else:
                plan = WeightedSums(trainer, starts, rows)
            with np.errstate(all="ignore"):  # A run that diverged holds NaN.
                plan.run()
        except OutOfTimeError:
            is_late = True
        watch.finish(front := finished())

    sentences = [notes.out_of_time(limit, watch.compile_seconds, len(front))] * is_late
    if plan and trainer.failures:
        if not front._usable.any():
            _refuse_bad_gradient(network, batch_at(source, source.sample[0].entries, 0))
        sentences.append(_diverged(trainer.failures, int(np.sum(~front._usable))))
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=2)
    elif not len(front):
        seen = np.array([each.f for each in plan.archive.models])
        raise ValueError(
            f"No trained point lies in the ranges of within=. Training toward them reached "
            f"{notes.spans(network, seen)}. Raise steps, or train without within= to see the front."
        )
    return front


def suggest_train(problem: Problem) -> None:
    """For `trace`, before it compiles anything."""
    if is_large_network(problem):
        warnings.warn(
            f"This looks like a neural network, of {problem.layout.size:,} weights. On a problem "
            "so large and not convex, trace may take minutes a point. It carries on, but "
            "jaxpareto.train(objectives, x0, steps=10_000) is made for this, and takes batches.",
            stacklevel=3,
        )


def _check_points(points: Any, weights: Any, within: object) -> int:
    """The default count cannot be told from one that was left out, so `weights` may go with it."""
    is_default = points is None or (type(points) is int and points == DEFAULT_POINTS)
    named = {"points": None if is_default else points, "weights": weights}
    choices.check_placement(named, within=within is not None)
    return arguments.check_count(DEFAULT_POINTS if is_default else points, "points", 1, MAX_POINTS)


def _usable_rows(x0: PyTree) -> list[int]:
    """Of an earlier front. Anything else has none."""
    if isinstance(x0, str | os.PathLike):
        raise TypeError(f"x0 must be a model, not {x0!r:.60}. For a file, pass load(path).")
    if not isinstance(x0, Front):
        return []
    if x0.status.ndim != 1:
        raise ValueError("x0 is a batch of fronts. Pick one first, as in fronts[0].")
    if not x0._usable.any():
        raise ValueError("x0 is a front with no usable point to start from. Pass a plain start.")
    return np.flatnonzero(x0._usable).tolist()


def _model_in(x0: PyTree, rows: list[int]) -> PyTree:
    if rows:
        return revealed(jax.tree.map(partial(row_of, row=rows[0]), x0._x))
    return x0.x if isinstance(x0, FrontPoint) else x0


def _starts(x0: PyTree, rows: list[int], network: Network, corrector: Corrector) -> list[Model]:
    """An earlier front's models are measured anew, as the objectives or the data may differ."""
    m = len(network.names)
    starts = [] if rows else [corrector.measure(network.start, np.full(m, 1 / m))]
    for row in rows:
        weights = np.asarray(x0.weights, float)[row]
        weights = weights if len(weights) == m and weights.sum() > 0 else np.full(m, 1 / m)
        arrays = network.arrays_of(jax.tree.leaves(_model_in(x0, [row])))
        starts.append(corrector.measure(arrays, weights))
    is_finite = np.isfinite(np.array([each.f + each.mean for each in starts]))
    if not is_finite.all(axis=1).any():
        column = int(np.argmin(is_finite[0]))
        where = "some batches" if np.isfinite(starts[0].f[column]) else "x0"
        raise ValueError(
            f"Objective {network.names[column]!r} is NaN or infinite at {where}, before any step. "
            "Check x0 and the data, and divisions by a count that may be zero in a batch."
        )
    return list(compress(starts, is_finite.all(axis=1)))


def _refuse_bad_gradient(network: Network, batch: tuple[PyTree, ...]) -> None:
    start = network.start

    def objective(column: int, trained: Arrays) -> jax.Array:
        model = network.model(start | trained)
        return network.objectives.values(model, (*batch, *network.args))[column]

    for column, name in enumerate(network.names):
        gradient = jax.grad(partial(objective, column))({i: start[i] for i in network.trained})
        if not all(np.isfinite(each).all() for each in gradient.values()):
            raise ValueError(
                f"Objective {name!r} has a gradient that is NaN or infinite at x0. A norm or a "
                "root has none at zero: start elsewhere, or write jnp.sqrt(jnp.sum(v**2) + 1e-12)."
            )


def _batches(data: Any, batch_size: Any, rng: np.random.Generator) -> batches.Batches:
    if isinstance(data, Iterator):
        raise TypeError(
            "data is an iterator, which is spent after one pass. Pass the loader that it came "
            "from, list(data), or a function from a PRNG key to a batch."
        )
    if _is_arrays(data, batch_size is not None):
        data = on_device(batches.as_arrays(data))
        if batch_size is None:
            return batches.Batches(data)
        size = arguments.check_count(batch_size, "batch_size", 1, arguments.MAX_INT32)
        shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
        if len(lengths := {shape[:1] for shape in shapes}) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                f"The arrays in data must have the same number of rows, at least 1, but their "
                f"shapes are {shapes!s:.200}. Pass what is the same for all rows in args."
            )
        return batches.Rows(data, size, rng) if size < shapes[0][0] else batches.Batches(data)
    if batch_size is not None:
        kind = "None" if data is None else "a function or a loader, which makes its own batches"
        raise ValueError(f"batch_size belongs to data that is arrays, but data is {kind}.")
    if data is None:
        return batches.Batches()
    if callable(data) and not isinstance(data, Iterable):
        return batches.drawn_by(data, rng)
    return batches.Loader(data)


def _is_arrays(data: Any, has_batch_size: bool) -> bool:
    """Without `batch_size`, a list of containers, or of arrays that are alike, holds batches."""
    if isinstance(data, list) and not has_batch_size and not is_list_of_numbers(data):
        tails = {np.shape(each)[1:] if hasattr(each, "shape") else None for each in data}
        return len(tails) > 1
    is_loader = callable(data) or hasattr(data, "__iter__") or hasattr(data, "__getitem__")
    is_container = data is not None and not jax.tree_util.all_leaves([data])
    return is_container or hasattr(data, "__array__") or not (is_loader or data is None)


def _check_rows(weights: Any, network: Network, steps: int) -> np.ndarray:
    rows, _ = arguments.check_weights(weights, network)
    if steps < len(rows):
        raise ValueError(
            f"steps={steps} is the budget of the whole call, too little for {len(rows):,} rows of "
            "weights. A few hundred steps a row are usual."
        )
    return rows.astype(float)


def _diverged(runs: int, lost: int) -> str:
    cost = f"cost {counted(lost, 'point')}, marked by `status`" if lost else "cost no point"
    return (
        f"{counted(runs, 'run')} of the optimiser diverged or met NaN, which {cost}. Lower its "
        "step size, clip gradients with optax.clip_by_global_norm, or keep the objectives finite."
    )


def _as_front(network: Network, models: list[Model], steps: int) -> Front:
    """Each point is a branch of its own, since a mixture of two networks is not between them."""
    count, m = len(models), len(network.names)
    f = np.reshape([each.f for each in models], (count, m)) * network.signs
    failure = status_of(Findings(is_stuck=np.True_), np.isfinite(f).all(axis=1))
    status = np.where([each.has_diverged for each in models], failure, Status.APPROXIMATE)
    weights = np.reshape([each.weights for each in models], (count, m))
    none = _floats(np.zeros((count, 0)))
    return Front(
        network.stack([each.arrays for each in models]), _floats(f), _floats(weights),
        _floats(np.full(count, np.nan)), _integers(status), Multipliers(none, none, None, None),
        network.names, Stats(*map(_integers, (steps, 0, 0, 0))), _integers(np.zeros(count)),
        _branch=_integers(np.arange(count)), _maximized=network.maximized, _values=none,
    )  # fmt: skip


def _floats(values: np.ndarray) -> jax.Array:
    with np.errstate(over="ignore"):
        return to_device(values.astype(working_dtype()))


def _integers(values: np.ndarray | int) -> jax.Array:
    return to_device(np.asarray(values, np.int32))
