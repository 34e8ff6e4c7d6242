"""Named columns in one array, for rows that are copied, indexed and sent to a device very often."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxpareto._numerics.arrays import Values

Columns = dict[str, int | slice]


def columns_of(**widths: int | None) -> Columns:
    """A width of None makes a column of single numbers."""
    columns: Columns = {}
    start = 0
    for name, width in widths.items():
        columns[name] = start if width is None else slice(start, start + width)
        start += 1 if width is None else width
    return columns


def width_of(columns: Columns) -> int:
    last = next(reversed(columns.values()))
    return last + 1 if isinstance(last, int) else last.stop


@dataclass(frozen=True)
class Table:
    """A column whose name starts with `is_` reads as truth values."""

    array: Values
    columns: Columns

    @classmethod
    def of(cls, columns: Columns, count: int, **values: Values) -> Self:
        """With zeros where no `values` are given."""
        return cls(np.zeros((count, width_of(columns))), columns).replace(**values)

    def __len__(self) -> int:
        return len(self.array)

    def __getattr__(self, name: str) -> Values:
        column = self.array[..., self.columns[name]]
        vars(self)[name] = column = column > 0 if name.startswith("is_") else column
        return column

    def take(self, rows: Values) -> Self:
        return type(self)(self.array[rows], self.columns)

    def then(self, *others: Self) -> Self:
        arrays = [self.array, *(each.array for each in others)]
        return type(self)(np.concatenate(arrays), self.columns)

    def put(self, rows: Values, others: Self) -> Self:
        """With the rows of `others`, in turn, at `rows`."""
        array = self.array.copy()
        array[rows] = others.array
        return type(self)(array, self.columns)

    def unless(self, replaced: np.ndarray, others: Self) -> Self:
        """With the same rows of `others` where `replaced`."""
        return self.put(replaced, others.take(replaced))

    def replace(self, **values: Values) -> Self:
        array = self.array.copy()
        for name, value in values.items():
            array[:, self.columns[name]] = value
        return type(self)(array, self.columns)
