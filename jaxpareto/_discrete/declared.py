"""Read `integrality=` and `choices=`."""

from collections.abc import Iterator, Mapping, Set

import jax
import numpy as np

from jaxpareto._discrete.lattice import Lattice
from jaxpareto._numerics.arrays import PyTree, is_staged_out, is_traced
from jaxpareto._problem.layout import key_of, real_array
from jaxpareto._problem.problem import Problem


def declared_lattice(problem: Problem, integrality: PyTree, choices: object) -> Lattice | None:
    """None if they make no variable discrete. A catalogue overrules `integrality`."""
    if integrality is None and choices is None:
        return None
    if is_traced(problem) or is_staged_out():
        raise ValueError(
            "integrality= and choices= search as they go, so they cannot run under jit, vmap or "
            "grad. Trace outside, and pass the discrete values that you chose in args."
        )
    layout, dtype = problem.layout, problem.start.dtype
    numbered: PyTree = np.arange(layout.size)
    numbered = layout.unflatten(numbered)
    catalogues = _catalogues(choices, numbered, dtype)
    marked = np.concatenate([list(catalogues), *_integers(integrality, numbered, "integrality")])
    if not len(columns := np.unique(marked).astype(int)):
        return None
    sides = problem.bounds or (-np.inf, np.inf)
    low, high = (np.broadcast_to(side, layout.size).astype(np.float64) for side in sides)
    least, most = np.ceil(low) + 0.0, np.floor(high)  # The sum turns -0 into 0.
    counts = most - least + 1
    for column in columns:
        if column in catalogues:
            values = catalogues[column]
            catalogues[column] = values = values[(values >= low[column]) & (values <= high[column])]
            least[column], counts[column] = 0, len(values)
        elif not np.isfinite(counts[column]):
            raise ValueError(
                f"{layout.label(column)} is an integer, so it needs a finite lower and upper "
                f"bound, but has ({low[column]:g}, {high[column]:g}). Pass bounds=(lower, upper)."
            )
        elif max(-least[column], most[column], counts[column]) > 2 / np.finfo(dtype).eps:
            raise ValueError(
                f"{layout.label(column)} is an integer between {low[column]:g} and "
                f"{high[column]:g}, but {dtype} cannot tell all of those apart. Narrow its bounds."
            )
        if not counts[column]:
            what = "value in choices" if column in catalogues else "integer"
            raise ValueError(
                f"No {what} lies within the bounds of {layout.label(column)}, "
                f"({low[column]:g}, {high[column]:g})."
            )
    return Lattice(layout.size, columns, counts[columns].astype(int), least[columns], catalogues)


def _columns(numbered: PyTree) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *map(np.ravel, jax.tree.leaves(numbered))])


def _children(tree: PyTree) -> dict[object, PyTree]:
    pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {key_of(path[0]): child for path, child in pairs if path}


def _part(numbered: PyTree, key: object, what: str) -> PyTree:
    """What x0 holds under a key, or an array at an index."""
    if isinstance(numbered, np.ndarray | np.generic):
        count = len(rows := np.atleast_1d(numbered))
        if (
            isinstance(key, int | np.integer)
            and not isinstance(key, bool)
            and -count <= key < count
        ):
            return rows[key]
        known = f"it is an array there, with the indices 0 to {count - 1}"
    elif key in (children := _children(numbered)):
        return children[key]
    else:
        known = f"its keys are {list(children)!r:.200}"
    raise ValueError(f"{what} has the key {key!r:.60}, which x0 does not: {known}.")


def _integers(marks: PyTree, numbered: PyTree, what: str) -> Iterator[np.ndarray]:
    """The columns that are marked. A part of x0 that is not named is continuous."""
    if marks is None or not len(columns := _columns(numbered)):
        return
    if isinstance(marks, list | tuple | Set) and any(isinstance(each, str) for each in marks):
        raise TypeError(
            f"{what} takes True or False for each part of x0, not a list of keys. Write "
            f"{dict.fromkeys(marks, True)!r:.200}."
        )
    is_array = isinstance(numbered, np.ndarray | np.generic) and not isinstance(marks, Mapping)
    if not is_array and not jax.tree_util.all_leaves([marks]):
        for key, child in _children(marks).items():
            yield from _integers(child, _part(numbered, key, what), f"{what}[{key!r}]")
        return
    flags = np.asarray(marks, object)
    if not all(np.ndim(flag) == 0 and flag in (0, 1) for flag in flags.flat):
        raise TypeError(f"{what} must hold True or False, or 1 or 0, not {marks!r:.60}.")
    shape = numbered.shape if is_array else columns.shape
    try:
        yield columns[np.broadcast_to(flags.astype(bool), shape).ravel()]
    except ValueError:
        raise ValueError(f"{what} has shape {flags.shape} where x0 has {shape}.") from None


def _catalogues(choices: object, numbered: PyTree, dtype: np.dtype) -> dict[int, np.ndarray]:
    if choices is None:
        return {}
    if not isinstance(choices, Mapping):
        raise TypeError(
            "choices must be a dict from a key or index of x0 to the values allowed there, as in "
            f"choices={{'gauge': [0.5, 0.8, 1.2]}}, not {choices!r:.60}."
        )
    catalogues: dict[int, np.ndarray] = {}
    for key, given in choices.items():
        columns, what = _columns(_part(numbered, key, "choices")), f"choices[{key!r}]"
        try:
            values = real_array(list(given) if isinstance(given, Set) else given, what, dtype)
        except TypeError as error:
            raise TypeError(
                f"{error} For named options, make the variable an integer, and index a table of "
                "their properties with it."
            ) from None
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            fault = "is empty" if not values.size else f"is {given!r:.60}"
            raise ValueError(f"{what} {fault}, but must be a flat list of finite numbers.")
        catalogues |= dict.fromkeys(columns.tolist(), np.unique(values).astype(np.float64))
    return catalogues
