"""Read a stored front, and check it. docs/file-format.md describes the file."""

import json
import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._problem.layout import flatten_start, only_arrays
from jaxpareto._result import structure
from jaxpareto._result.archive import Archive, UnreadableError
from jaxpareto._result.front import Front
from jaxpareto._result.record import Multipliers, Stats, to_device
from jaxpareto._result.saving import FORMAT, OPTIONAL, VERSION, is_foreign
from jaxpareto._result.status import Status

_MAX_TEXT = 2**24  # Bytes beyond the file's own size. No other entry bounds the size of a text.
# The header's lists, and the version that added each.
_LISTS = {"maximize": 2, "eq": 3, "ineq": 3, "metrics": 3, "floors": 3, "ceilings": 3}


def load(path: str | os.PathLike[str], *, like: PyTree = None) -> Front:
    """Read a front that `Front.save` wrote.

    Args:
        path: The file.
        like: A pytree shaped like the `x0` of that front. It is needed only to get back classes
            other than dict, list and tuple; without it they come as dicts, with a warning.

    Raises:
        ValueError: If the file is damaged, foreign or newer than this library.
    """
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = Archive(file)
            header = _header(archive)
            leaf_names = _leaf_names(archive, header)
            entries = _arrays(archive, header, leaf_names)
            leaves = {tree: [entries[name] for name in names] for tree, names in leaf_names.items()}
            trees = {
                tree: structure.rebuild(header["x"], iter(each)) if each else None
                for tree, each in leaves.items()
            }
            classes = structure.classes_in(header["x"])
        except UnreadableError as error:
            raise ValueError(f"Cannot load {path}: {error}.") from None
        except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
            raise ValueError(f"Cannot load {path}: it is damaged ({error!r:.200}).") from error
    if like is not None:
        trees = _trees_like(_matching_arrays(like, header["x"], leaves["x"], path), leaves)
    elif classes:
        warnings.warn(
            f"x in {path} was saved from {', '.join(sorted(classes))}, which comes back as a dict. "
            "Pass like=x0 to get the class back.",
            stacklevel=2,
        )
    return jax.tree.map(to_device, _as_front(header, entries, trees))


def _trees_like(model: PyTree, leaves: dict[str, list[np.ndarray]]) -> dict[str, PyTree]:
    """In the classes of `model`. x also gets back the dtypes that the file could not hold."""
    given, shape = jax.tree.flatten(model)
    x = list(leaves["x"])
    for number, leaf in enumerate(given):
        if is_foreign(dtype := getattr(leaf, "dtype", np.dtype(float))):
            x[number] = x[number].astype(dtype)
    leaves = leaves | {"x": x}
    return {k: jax.tree.unflatten(shape, each) if each else None for k, each in leaves.items()}


def _as_front(header: dict[str, Any], entries: dict[str, Any], trees: dict[str, PyTree]) -> Front:
    return Front(
        x=trees["x"],
        **{name: entries[name] for name in ("f", "weights", "residual", "status")},
        multipliers=Multipliers(entries["eq"], entries["ineq"], trees["lower"], trees["upper"]),
        names=tuple(header["names"]),
        stats=Stats._make(map(np.asarray, entries["stats"])),
        _piece=entries["piece"],
        **{f"_{name}": entries[name] for name in OPTIONAL if name in entries},
        _maximized=tuple(header["maximize"]),
        _labels=(tuple(map(tuple, header["eq"])), tuple(map(tuple, header["ineq"]))),
        _metrics=tuple(entries[f"metric_{number}"] for number in range(len(header["metrics"]))),
        _metric_names=tuple(header["metrics"]),
        _cuts=(tuple(header["floors"]), tuple(header["ceilings"])),
        _discrete=tuple(header["discrete"]),
    )


def _scalar(archive: Archive, name: str) -> object:
    """None if the entry is not one value of a sensible size."""
    entry = archive.entry(name)
    is_sound = entry.shape == () and entry.nbytes <= archive.size + _MAX_TEXT
    return archive.read(name).item() if is_sound else None


def _header(archive: Archive) -> dict[str, Any]:
    if "format" not in archive or _scalar(archive, "format") != FORMAT:
        raise UnreadableError("it is an archive, but not a front saved by jaxpareto")
    version = _scalar(archive, "version")
    if type(version) is not int or version < 1:
        raise UnreadableError(f"it is damaged: its format version is {version!r:.60}")
    if version > VERSION:
        raise UnreadableError(
            f"its format version, {version}, is newer than the {VERSION} that this jaxpareto "
            "reads. Upgrade jaxpareto"
        )
    if not isinstance(text := _scalar(archive, "header"), str):
        raise UnreadableError("it is damaged: 'header' is not a text, or is far too long")
    header = {"discrete": []} | json.loads(text)
    header |= {name: [] for name, since in _LISTS.items() if version < since}
    names = header["names"]
    for what, texts in [("objectives", names), ("metrics", header["metrics"])]:
        if not isinstance(texts, list) or not all(isinstance(name, str) for name in texts):
            raise UnreadableError(f"it is damaged: the {what}' names are not text")
    for key in ("maximize", "floors", "ceilings"):
        if not _are_indices(header[key], len(names)):
            raise UnreadableError(f"it is damaged: {key!r} does not list objectives")
    return header | {"version": version}


def _are_indices(given: object, count: int) -> bool:
    """Whether it lists some of so many things, in order."""
    if not isinstance(given, list) or not all(type(i) is int and 0 <= i < count for i in given):
        return False
    return given == sorted(set(given))


def _leaf_names(archive: Archive, header: dict[str, Any]) -> dict[str, list[str]]:
    """The entries that make up x, `lower` and `upper`."""
    numbers = range(len(structure.leaf_paths(header["x"])))
    x, lower, upper = ([f"{tree}_{i}" for i in numbers] for tree in ("x", "lower", "upper"))
    if not any(name in archive for name in lower + upper):
        lower = upper = []
    return {"x": x, "lower": lower, "upper": upper}


def _arrays(
    archive: Archive, header: dict[str, Any], leaf_names: dict[str, list[str]]
) -> dict[str, Any]:
    """The front's entries. None is unpacked until all have proved to be in shape."""
    checked, m = [], len(header["names"])

    def check(name: str, kinds: str, start: tuple[int, ...], ndim: int | None) -> tuple[int, ...]:
        entry = archive.entry(name)
        fits = entry.shape[: len(start)] == start and ndim in (None, len(entry.shape))
        if entry.dtype.kind not in kinds or not fits:
            raise UnreadableError(
                f"it is damaged: {name!r} is {entry.dtype} of shape {entry.shape}"
            )
        checked.append(name)
        return entry.shape

    (p,) = check("status", "i", (), 1)
    for name, kind, shape, ndim in [
        ("f", "f", (p, m), 2), ("weights", "f", (p, m), 2), ("residual", "f", (p,), 1),
        ("piece", "i", (p,), 1), ("stats", "i", (len(Stats._fields),), 1),
    ]:  # fmt: skip
        check(name, kind, shape, ndim)
    counts = {kind: check(kind, "f", (p,), 2)[1] for kind in ("eq", "ineq")}
    for kind, count in counts.items():
        if header[kind] != [] and _count_named(header[kind]) != count:
            raise UnreadableError(f"it is damaged: the names in {kind!r} do not fit its columns")
    for name, kind, start, ndim in [
        ("slopes", "f", (p,), 2), ("error", "f", (p,), 1), ("branch", "i", (p,), 1),
        ("values", "f", (p, sum(counts.values())), 2),
    ]:  # fmt: skip
        if header["version"] >= OPTIONAL[name] and name in archive:
            check(name, kind, start, ndim)
    for number in range(len(header["metrics"])):
        check(f"metric_{number}", "biuf", (p,), None)
    shapes = [check(name, "biufc", (p,), None) for name in leaf_names["x"]]
    if not _are_indices(header["discrete"], sum(math.prod(shape[1:]) for shape in shapes)):
        raise UnreadableError("it is damaged: 'discrete' does not list variables")
    for side in ("lower", "upper"):
        for name, shape in zip(leaf_names[side], shapes, strict=False):
            check(name, "f", shape, len(shape))
    arrays = {name: archive.read(name) for name in checked}
    if not np.isin(arrays["status"], list(Status)).all():
        raise UnreadableError("it is damaged: it holds an unknown status")
    return arrays


def _count_named(labels: Any) -> int | None:
    """The constraints that pairs of a name and a size stand for, or None if they are not such."""
    sizes = [1 if size is None else size for _, size in labels]
    are_names = all(isinstance(name, str) for name, _ in labels) and len(dict(labels)) == len(sizes)
    return sum(sizes) if are_names and all(type(n) is int and n >= 0 for n in sizes) else None


def _matching_arrays(like: PyTree, saved: object, leaves: list[np.ndarray], path: object) -> PyTree:
    """`like` with arrays where the file has them. `train` holds numbers that `trace` varies."""

    def shapes(x: PyTree) -> list[tuple[str, tuple[int, ...]]]:
        paths = structure.leaf_paths(structure.describe(x))
        return list(zip(paths, map(np.shape, jax.tree.leaves(x)), strict=True))

    found = list(zip(structure.leaf_paths(saved), (a.shape[1:] for a in leaves), strict=True))
    if (given := shapes(x := only_arrays(like))) == found:
        return x
    with suppress(TypeError, ValueError):  # A network may be no start for `trace`.
        layout, flat = flatten_start(like)
        if (given := shapes(x := layout.unflatten(flat))) == found:
            return x
    raise ValueError(f"like holds {dict(given)}, but x in {path} holds {dict(found)}.")
