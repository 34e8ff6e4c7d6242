"""Objectives as users name them: by name or by index."""

import difflib
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Objective = str | int


def column_of(names: tuple[str, ...], objective: Objective, where: str = "") -> int:
    if isinstance(objective, str):
        if objective in names:
            return names.index(objective)
    elif hasattr(objective, "__index__") and -len(names) <= operator.index(objective) < len(names):
        return operator.index(objective) % len(names)
    similar = did_you_mean(objective, names) if isinstance(objective, str) else ""
    raise ValueError(
        f"There is no objective {objective!r}{where and f' for {where}'}. "
        f"{similar}Give one of {list(names)}, or an index below {len(names)}."
    )


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence and the space after it, or nothing if no known name is close."""
    return "".join(f"Did you mean {each!r}? " for each in difflib.get_close_matches(name, known, 1))


def columns_of(names: tuple[str, ...], chosen: Any, where: str) -> tuple[int, ...]:
    """From True, False or None, one objective, or several."""
    if chosen is None or isinstance(chosen, bool | np.bool_):
        return tuple(range(len(names) if chosen else 0))
    several = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
    if isinstance(chosen, Mapping) or any(isinstance(each, bool | np.bool_) for each in several):
        raise TypeError(
            f"{where} takes names or indices, as in {where}=[{names[-1]!r}], not {chosen!r:.60}."
        )
    return tuple(sorted({column_of(names, each, where) for each in several}))


def by_column(names: tuple[str, ...], given: object, where: str, example: str) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{where} must be a dict such as {{{names[-1]!r}: {example}}}, not {given!r:.60}."
        )
    found = {column_of(names, objective, where): value for objective, value in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{where} names an objective twice: {list(given)}. Give each once.")
    return found
