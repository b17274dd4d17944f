"""Tables, read as people and spreadsheets really save them."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ..errors import InputError, listing, warn
from .cells import (
    CURRENCY,
    MISSING,
    Quantity,
    decimal_marks,
    is_label,
    key,
    quantity,
    split_unit,
    tidy,
)
from .formats import TABLES, Source, open_source
from .grids import Grid, HeaderTest, read_grid
from .rows import SUBTOTAL, closes_group, data_rows, described_rows, sums_up

# A column that pandas left as text: a code for each row, the distinct cells, and their meanings.
Parsed = tuple[np.ndarray, list[object], list[Quantity]]


class Table:
    """The rows of data below a header. Columns are given by position, which `column` finds."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self.header, self.grid = path, grid.header, grid
        self.cells = data_rows(path, grid)
        self._parsed: dict[int, Parsed] = {}
        self._read: dict[int, np.ndarray] = {}
        self._quantity = cache(quantity)
        self._leave_out_totals()

    @property
    def rows(self) -> np.ndarray:
        """The number of each row, as a spreadsheet shows it."""
        return self.cells.index.to_numpy()

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that any has, with or without its unit."""
        for name in names:
            for header in (self.header, [split_unit(cell)[0] for cell in self.header]):
                found = [j for j, cell in enumerate(header) if key(cell) == key(name)]
                if len(found) > 1:
                    raise InputError(f"{self.path}: more than one column {name!r}")
                if found:
                    return found[0]
        return None

    def column(self, *names: str) -> int:
        if (found := self.find(*names)) is None:
            raise self.lacks(f"no column {names[0]!r}")
        return found

    def lacks(self, problem: str) -> InputError:
        names = listing(filter(None, self.header))
        found = (
            f"its columns are {names}" if names else f"{len(self.header)} columns, no header row"
        )
        return InputError(f"{self.path}: {problem}; {found}")

    def place(self, row: int | np.integer, column: int) -> str:
        return f"{self.path}, row {self.rows[row]}, column {self.header[column] or column + 1!r}"

    def is_text(self, column: int) -> bool:
        """Whether most of what the column holds is not numbers."""
        if is_numeric_dtype(self.cells[column]):
            return False
        values = self._values(column)
        missing = self._each(column, lambda cell, _: tidy(cell) in MISSING, True)
        return 2 * np.isfinite(values).sum() < (~missing).sum()

    def is_label(self, column: int) -> bool:
        """Whether the column dates or names the rows."""
        if self.is_empty(column):
            return False
        return (any(self.header) and is_label(self.header[column])) or self.is_text(column)

    def numbers_the_rows(self, column: int) -> bool:
        """Whether the column counts from 0 or 1, as the index of pandas and R's row names do."""
        values = self._values(column)
        return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def is_empty(self, column: int) -> bool:
        return bool((self.cells[column].isna() | (self.cells[column] == "")).all())

    def text(self, column: int) -> list[str]:
        return [tidy(cell) for cell in self.cells[column].tolist()]

    def names(self, column: int) -> list[str]:
        """A column of text that gives each row a name of its own."""
        names, seen = self.text(column), dict[str, int]()
        for i, (number, name) in enumerate(zip(self.rows, names, strict=True)):
            if not name:
                raise InputError(f"{self.place(i, column)}: the name is missing")
            if (first := seen.setdefault(key(name), number)) != number:
                raise InputError(f"{self.place(i, column)}: {name!r} is in row {first} too")
        return names

    def units(self, column: int) -> np.ndarray:
        """The unit of each number in a column: its own, or else the header's."""
        above = self.grid.units[column]
        if is_numeric_dtype(self.cells[column]):
            return np.full(len(self.cells), above, dtype=object)
        return self._each(column, lambda _, read: read.unit or above, above, object)

    def unit(self, column: int) -> str:
        """The one unit of a column."""
        read = [] if is_numeric_dtype(self.cells[column]) else self._parse(column)[2]
        if len(units := {unit for readings, unit in read if readings and unit}) > 1:
            name = self.header[column]
            raise InputError(f"{self.path}: column {name!r} mixes {listing(sorted(units))}")
        return units.pop() if units else self.grid.units[column]

    def numbers(
        self, columns: Sequence[int], gaps: bool = False, complex_: bool = False
    ) -> np.ndarray:
        """Finite numbers, of shape (rows, columns). With `gaps`, a missing one is NaN."""
        money = {unit for unit in map(self.unit, columns) if re.fullmatch(CURRENCY, unit)}
        if len(money) > 1:
            raise InputError(f"{self.path}: its columns mix {listing(sorted(money))}")
        allowed = MISSING if gaps else ()
        return np.stack([self.amounts(j, allowed, complex_) for j in columns]).T.copy()

    def amounts(
        self, column: int, gaps: Collection[str] = (), complex_: bool = False
    ) -> np.ndarray:
        """One column's numbers, whatever their units. A cell that is one of `gaps` is NaN."""
        values = self._values(column)
        wrong = ~np.isfinite(values) | (np.iscomplex(values) & (not complex_))
        for i in np.flatnonzero(wrong):
            cell = tidy(self.cells[column].iat[i])
            if cell not in gaps:
                raise InputError(f"{self.place(i, column)}: {_fault(cell)}")
        return np.where(wrong, np.nan, values) if wrong.any() else values

    def name_the_rest(self, used: Collection[int | None]) -> None:
        """Warn of the columns that hold something and are not `used`."""
        rest = [j for j in range(len(self.header)) if j not in used and not self.is_empty(j)]
        if rest:
            names = listing((self.header[j] or j + 1 for j in rest), 100)
            warn(f"{self.path}: columns left out: {names}")

    def _values(self, column: int) -> np.ndarray:
        """NaN where a cell is not one number. The whole table decides if 1,411 has decimals."""
        if is_numeric_dtype(self.cells[column]):
            return self.cells[column].to_numpy(float)

        def value(_: object, read: Quantity) -> complex:
            if len(read.readings) == 1:
                return next(iter(read.readings.values()))
            values = set(read.readings.values())
            if len(values) > 1 and len(self._marks) == 1:
                values = {read.readings[mark] for mark in self._marks}
            return values.pop() if len(values) == 1 else np.nan

        if column not in self._read:
            self._read[column] = self._each(column, value, np.nan)
        return self._read[column]

    def _each(
        self, column: int, function: Callable, empty: object, dtype: Any = None
    ) -> np.ndarray:
        """A function of each text cell and its quantity, computed once for equal cells."""
        codes, cells, read = self._parse(column)
        return np.array([*map(function, cells, read), empty], dtype)[codes]

    def _parse(self, column: int) -> Parsed:
        if column not in self._parsed:
            codes, cells = pd.factorize(self.cells[column].to_numpy(object))
            self._parsed[column] = codes, list(cells), list(map(self._quantity, cells))
        return self._parsed[column]

    @cached_property
    def _marks(self) -> set[str]:
        text = self.cells.select_dtypes(exclude=["number", "bool"])
        read = (cell for j in text for cell in self._parse(j)[2])
        plain = self.cells.select_dtypes("float")
        if self.grid.mark and (plain % 1 > 0).any(axis=None):
            return decimal_marks(read, point_by_default=False) | {self.grid.mark}
        return decimal_marks(read, point_by_default=self.grid.delimiter in (",", " "))

    def _leave_out_totals(self) -> None:
        columns = [j for j, name in enumerate(self.header) if not (name and is_label(name))]
        if len(columns) < 2:
            return
        values, kept = [self._values(j).real for j in columns], self.rows

        def leave_out(row: int) -> None:
            nonlocal values, kept
            warn(f"{self.path}, row {kept[row]}: left out, as the total or mean of others")
            values, kept = [np.delete(column, row) for column in values], np.delete(kept, row)

        if count := described_rows(values):
            warn(f"{self.path}, rows {kept[-count]}-{kept[-1]}: left out, as statistics of others")
            values, kept = [column[:-count] for column in values], kept[:-count]
        for number in self._named_like_totals():
            if number <= kept[-1] and closes_group(
                values, row := int(np.searchsorted(kept, number))
            ):
                leave_out(row)
        for end in (-1, -1, 0):  # A total and a mean may both stand below the data.
            if sums_up(values, end):
                leave_out(end)
        if len(kept) < len(self.cells):
            self.cells = self.cells.loc[kept]
            self._parsed.clear()
            self._read.clear()

    def _named_like_totals(self) -> list[int]:
        names = self.cells.iloc[:, :2].select_dtypes(exclude=["number", "bool"]).astype(str)
        found = (names.index[names[j].str.contains(SUBTOTAL, na=False)] for j in names)
        return sorted({number for numbers in found for number in numbers})


def read_table(file: Path | Source, expected: Sequence[str], is_header: HeaderTest = None) -> Table:
    """Read a table whose header has names that begin as those in `expected`.

    If `is_header` holds for one column and for no row, the table is transposed.
    """
    source = open_source(file) if isinstance(file, Path) else file
    if source.kind not in TABLES:
        raise InputError(f"{source.path} is not a table: give a CSV or xlsx file")
    return Table(source.path, read_grid(source, expected, is_header))


def _fault(cell: str) -> str:
    if cell in MISSING:
        return "the number is missing"
    values = sorted(value.real for value in quantity(cell).readings.values())
    if len(set(values)) < 2:
        return f"{cell!r} is not a finite, real number"
    return (
        f"{cell!r} may mean {values[0]:g} or {values[1]:g}: "
        "write it with no thousands mark, or with one more decimal"
    )
