"""Read a stored front, and check it. docs/file-format.md describes the file."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpareto._problem.layout import flatten_start
from jaxpareto._result import structure
from jaxpareto._result.front import Front
from jaxpareto._result.record import Multipliers, Stats, to_device
from jaxpareto._result.saving import FORMAT, VERSION
from jaxpareto._result.status import Status


class _UnreadableError(Exception):
    """Says why, as the end of a sentence about the file."""


def load(path: str | os.PathLike[str], *, like: Any = None) -> Front:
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
            header, entries = _read(file)
            leaves = _checked_leaves(header, entries)
            trees = [
                structure.rebuild(header["x"], iter(each)) if each else None for each in leaves
            ]
            classes = structure.classes_in(header["x"])
        except _UnreadableError as error:
            raise ValueError(f"Cannot load {path}: {error}.") from None
        except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
            raise ValueError(f"Cannot load {path}: it is damaged ({error!r:.200}).") from error
    if like is not None:
        layout = _matching_layout(like, header["x"], leaves[0], path)
        trees = [layout.structure.unflatten(each) if each else None for each in leaves]
    elif classes:
        warnings.warn(
            f"x in {path} was saved from {', '.join(sorted(classes))}, which comes back as a dict. "
            "Pass like=x0 to get the class back.",
            stacklevel=2,
        )
    x, lower, upper = trees
    multipliers = Multipliers(entries["eq"], entries["ineq"], lower, upper)
    stats = Stats._make(map(np.asarray, entries["stats"]))
    front = Front(
        x, entries["f"], entries["weights"], entries["residual"], entries["status"], multipliers,
        tuple(header["names"]), stats, entries["piece"],
    )  # fmt: skip
    return jax.tree.map(to_device, front)


def _read(file: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    start = file.read(4)
    file.seek(0)
    if not start:
        raise _UnreadableError("it is empty")
    if not b"PK\x03\x04".startswith(start) and start != b"PK\x05\x06":
        raise _UnreadableError("it is not an .npz file, so not a saved front")
    if not zipfile.is_zipfile(file):
        raise _UnreadableError("it is truncated or damaged")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        if "format" not in archive or str(archive["format"]) != FORMAT:
            raise _UnreadableError("it is an archive, but not a front saved by jaxpareto")
        version = archive["version"].item()
        if type(version) is not int or version < 1:
            raise _UnreadableError(f"it is damaged: its format version is {version!r}")
        if version > VERSION:
            raise _UnreadableError(
                f"its format version, {version}, is newer than the {VERSION} that this jaxpareto "
                "reads. Upgrade jaxpareto"
            )
        if archive.zip.testzip() is not None:
            raise _UnreadableError("it is damaged: a checksum does not match")
        entries = dict(archive)
    return json.loads(str(entries["header"])), entries


def _checked_leaves(header: dict[str, Any], entries: dict[str, Any]) -> list[list[Any]]:
    """The leaves of x, `lower` and `upper`, once every entry has proved to be in shape."""

    def check(name: str, kind: str, shape: tuple[int, ...], ndim: int | None = None) -> Any:
        if name not in entries:
            raise _UnreadableError(f"it is damaged: the entry {name!r} is missing")
        array = entries[name]
        fits = array.shape[: len(shape)] == shape and ndim in (None, array.ndim)
        if array.dtype.kind != kind or not fits:
            raise _UnreadableError(
                f"it is damaged: {name!r} is {array.dtype} of shape {array.shape}"
            )
        entries[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        return entries[name]

    names = header["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise _UnreadableError("it is damaged: the objectives' names are not text")
    status = check("status", "i", (), 1)
    if not np.isin(status, list(Status)).all():
        raise _UnreadableError("it is damaged: it holds an unknown status")
    p, m = len(status), len(names)
    for name, kind, shape, ndim in [
        ("f", "f", (p, m), 2), ("weights", "f", (p, m), 2), ("residual", "f", (p,), 1),
        ("piece", "i", (p,), 1), ("stats", "i", (4,), 1),
        ("eq", "f", (p,), 2), ("ineq", "f", (p,), 2),
    ]:  # fmt: skip
        check(name, kind, shape, ndim)
    x = [
        check(f"x_{number}", "f", (p,)) for number in range(len(structure.leaf_paths(header["x"])))
    ]
    bounded = any(name.startswith(("lower_", "upper_")) for name in entries)
    sides = [
        [check(f"{side}_{number}", "f", a.shape, a.ndim) for number, a in enumerate(x) if bounded]
        for side in ("lower", "upper")
    ]
    return [x, *sides]


def _matching_layout(like: Any, saved: Any, leaves: list[Any], path: Any) -> Any:
    layout, flat = flatten_start(like)
    found = dict(zip(structure.leaf_paths(saved), (leaf.shape[1:] for leaf in leaves), strict=True))
    paths = structure.leaf_paths(structure.describe(layout.unflatten(flat)))
    given = dict(zip(paths, layout.shapes, strict=True))
    if list(found.items()) != list(given.items()):
        raise ValueError(f"like holds {given}, but x in {path} holds {found}.")
    return layout
