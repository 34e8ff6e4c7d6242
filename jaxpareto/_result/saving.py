"""Write a front as one .npz file. docs/file-format.md describes it."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

from jaxpareto._result import structure
from jaxpareto._result.record import Rows, on_host

FORMAT = "jaxpareto.front"
VERSION = 3
OPTIONAL = {"slopes": 2, "error": 2, "values": 3, "branch": 3}  # With the version that added each.


def save(front: Rows, path: str | os.PathLike[str]) -> None:
    host = on_host(front)
    header = {"names": host.names, "maximize": host._maximized, "x": structure.describe(host._x)}
    header |= {"eq": host._labels[0], "ineq": host._labels[1], "metrics": host._metric_names}
    header |= {"floors": host._cuts[0], "ceilings": host._cuts[1], "discrete": host._discrete}
    entries = {
        "format": np.array(FORMAT),
        "version": np.array(VERSION),
        "header": np.array(json.dumps(header)),
        "f": host.f,
        "weights": host.weights,
        "residual": host.residual,
        "status": host.status,
        "piece": host._piece,
        "stats": np.array(host.stats),
        "eq": host.multipliers.eq,
        "ineq": host.multipliers.ineq,
    }
    entries |= {
        name: array for name in OPTIONAL if (array := getattr(host, f"_{name}")) is not None
    }
    trees = {"x": host._x, "lower": host.multipliers.lower, "upper": host.multipliers.upper}
    trees["metric"] = host._metrics
    for name, tree in trees.items():
        entries |= {f"{name}_{number}": leaf for number, leaf in enumerate(jax.tree.leaves(tree))}
    # NumPy's format has no bfloat16 or the like, and float32 holds their values exactly.
    entries |= {name: a.astype(np.float32) for name, a in entries.items() if is_foreign(a.dtype)}
    write_atomically(Path(path).expanduser(), lambda file: np.savez(file, **entries))


def is_foreign(dtype: np.dtype) -> bool:
    return dtype.type.__module__ != "numpy"


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    target = path.resolve()  # Write through a link, not over it.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):  # The rename would destroy it.
            raise OSError(errno.EINVAL, "A front is saved to a regular file, not a pipe or device")
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
