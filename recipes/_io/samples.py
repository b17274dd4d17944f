"""Samples in a user's file: a table, a file of arrays, or a folder of images.

A file holds fields, each with one row of numbers a sample. The field `signals` is the array or the
subfolder of that name, or the columns `signal_0`, `signal_1`, ... of a table. A bare matrix is a
single field.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError, listing, warn
from . import fields
from .arrays import UNNAMED, read_arrays
from .cells import decibel_unit, is_label, key
from .fields import Columns, stem, suffix, width
from .formats import TABLES, Source, open_source
from .tables import Table, read_table

Layout = dict[str, Columns]


@dataclass(frozen=True)
class Rules:
    """What a recipe asks of its fields. By default each must be there, real and finite."""

    positive: Collection[str] = ()
    optional: Collection[str] = ()
    gaps: Collection[str] = ()  # where a missing number is NaN
    channels: Collection[str] = ()  # square matrices, which may be complex or in decibels
    unused: Collection[str] = ()  # the recipe's other fields, which are passed over in silence
    # The order of an array's columns, where it is not that of the layout's names.
    array_order: Mapping[str, list[str]] = field(default_factory=dict)


@dataclass
class Samples:
    path: Path
    layout: Layout  # the columns that were found
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # each (samples, width)
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # each sample's date or name
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))  # in the file, from 1
    noun: str = "sample"  # what those numbers count
    headers: dict[str, list[str]] = field(default_factory=dict)  # of a table's fields
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of one sample in an array
    units: dict[str, set[str]] = field(default_factory=dict)
    file_order: dict[str, list[str]] = field(default_factory=dict)  # of names found in a table

    def take(self, rows: np.ndarray) -> Self:
        parts = ({name: v[rows] for name, v in d.items()} for d in (self.fields, self.labels))
        return replace(self, fields=next(parts), labels=next(parts), numbers=self.numbers[rows])

    def warn_if_transposed(self) -> None:
        """Numbers with no headings may hold one sample a column, and nothing else would show it."""
        count = len(self.numbers)
        lasts = {(self.shapes.get(name, v.shape) or (1,))[-1] for name, v in self.fields.items()}
        has_headings = self.labels or any(map(any, self.headers.values()))
        if len(lasts) == 1 and (last := lasts.pop()) > count and not has_headings:
            warn(f"{self.path} is read as {count} samples: if it has {last}, put one in each row")

    def which(self, chosen: np.ndarray) -> str:
        """Names samples for a message: `rows 2-5, 9`."""
        numbers = np.sort(self.numbers[chosen])
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
        shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
        more = f" and {sum(map(len, runs[100:]))} more" if len(runs) > 100 else ""
        return f"{self.noun}{'s' * (len(numbers) > 1)} {', '.join(shown[:100])}{more}"

    def refuse(self, name: str, wrong: np.ndarray, problem: str) -> None:
        """Raise an error for the first entry of a field that is `wrong`, if there is one."""
        for i, j in np.argwhere(wrong)[:1]:
            place = f"{name}[{self.numbers[i] - 1}], entry {j}"
            if name in self.headers:
                place = f"row {self.numbers[i]}, column {self.headers[name][j] or j + 1!r}"
            raise InputError(f"{self.path}, {place}: {self.fields[name][i, j]:g} {problem}")


def read_samples(path: Path, layout: Layout, rules: Rules | None = None) -> Samples:
    """The fields of `layout`, in double precision. What is left out is named in a warning."""
    source, samples, rules = open_source(path), Samples(path, dict(layout)), rules or Rules()
    if source.kind in TABLES:
        names = [key(name) for c in layout.values() if isinstance(c, list) for name in c]
        _from_table(samples, read_table(source, [*map(stem, layout), *names]), rules)
    else:
        _from_arrays(samples, source, rules)
    for name, values in samples.fields.items():
        allowed = np.isnan(values) & (name in rules.gaps)
        samples.refuse(name, ~np.isfinite(values) & ~allowed, "is not a finite number")
        if name in rules.positive:
            samples.refuse(name, values <= 0, "is not a positive number")
    return samples


def _sole_field(layout: Layout, rules: Rules) -> str | None:
    """The field that numbers with no name can only be."""
    needed = [name for name in layout if name not in rules.optional]
    return needed[0] if len(needed) == 1 else None


def _from_table(samples: Samples, table: Table, rules: Rules) -> None:
    found = _find_columns(samples, table, rules)
    used = {j for columns in found.values() for j in columns}
    for name in (name for name in samples.layout if name in found):
        columns = found[name]
        samples.fields[name] = table.numbers(columns, name in rules.gaps, name in rules.channels)
        samples.headers[name] = [table.header[j] for j in columns]
        samples.units[name] = {
            decibel_unit(table.header[j]) or table.unit(j).lower() for j in columns
        }
        samples.layout[name] = samples.layout[name] or len(columns)
    unused = {j for name in rules.unused for j in fields.prefixed_columns(table, name).values()}
    labels = [j for j in range(len(table.header)) if j not in used | unused and table.is_label(j)]
    samples.labels = {table.header[j] or "label": np.array(table.text(j)) for j in labels}
    samples.numbers, samples.noun = table.rows, "row"
    table.name_the_rest(used | unused | {j for j in labels if is_label(table.header[j])})


def _find_columns(samples: Samples, table: Table, rules: Rules) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    # A field that takes whatever the file has comes last, and gets what the others leave.
    for name, columns in sorted(samples.layout.items(), key=lambda item: item[1] == []):
        taken = {j for positions in found.values() for j in positions}
        if columns == []:
            positions = _discover(samples, table, name, taken)
        elif isinstance(columns, int):
            positions = fields.numbered_columns(table, name, columns)
        else:
            positions = _named(table, name, columns, rules)
        if not positions and name == _sole_field(samples.layout, rules):
            positions = _bare_matrix(table, name, columns, rules)
        if positions:
            found[name] = positions
        elif name not in rules.optional:
            example = columns[0] if columns and isinstance(columns, list) else 0
            raise table.lacks(f"no column such as '{stem(name)}_{example}'{_long(table, name)}")
    return found


def _named(table: Table, name: str, columns: list[str], rules: Rules) -> list[int]:
    found = fields.named_columns(table, name, columns)
    absent = [f"{stem(name)}_{label}" for label in columns if label not in found]
    if found and absent and name not in rules.optional:
        raise table.lacks(f"no column {listing(absent, 6)}{_long(table, name, *rules.unused)}")
    return [] if absent else [found[label] for label in columns]


def _discover(samples: Samples, table: Table, name: str, taken: set[int]) -> list[int]:
    """The columns that begin with the field's name, or else all numbers that are not `taken`."""
    if not (found := fields.prefixed_columns(table, name)):
        others = (fields.prefixed_columns(table, other) for other in samples.layout)
        taken = taken.union(*(columns.values() for columns in others))
        free = [j for j, cell in enumerate(table.header) if cell and j not in taken]
        free = [j for j in free if not (table.is_label(j) or table.is_empty(j))]
        found = {key(table.header[j]): table.column(table.header[j]) for j in free}
        if found:
            shown = listing(table.header[j] for j in free)
            warn(f"{table.path}: no column begins with '{stem(name)}_', so the {name} are {shown}")
    samples.layout[name] = order = fields.sort_names(found)
    samples.file_order[name] = list(found)
    return [found[label] for label in order]


def _bare_matrix(table: Table, name: str, columns: Columns, rules: Rules) -> list[int]:
    """All the columns of numbers, if they can only be this field."""
    named = any(table.header) and not all(cell.isdecimal() for cell in table.header if cell)
    other = any(fields.prefixed_columns(table, other) for other in rules.unused)
    numeric = [j for j in range(len(table.header)) if not (table.is_label(j) or table.is_empty(j))]
    if len(numeric) != width(columns) and table.numbers_the_rows(0) and numeric[:1] == [0]:
        numeric = numeric[1:]
    if other or (named and isinstance(columns, list)) or width(columns) not in (0, len(numeric)):
        return []
    if named and numeric:
        shown = listing(table.header[j] for j in numeric)
        warn(f"{table.path}: for the {name}, numbers are taken from {shown}")
    if isinstance(columns, list) and len(numeric) == len(columns):
        return [numeric[k] for k in _array_order(table.path, name, columns, rules)]
    return numeric


def _long(table: Table, *names: str) -> str:
    """A hint, if a field that needs many columns has just one."""
    if not (name := next((name for name in names if table.find(stem(name)) is not None), "")):
        return ""
    return (
        f". It seems to be in the long layout, with one {stem(name)} a row: pivot it to the wide "
        f"one, with a row for each sample and a column for each {stem(name)}"
    )


def _array_order(path: Path, name: str, columns: list[str], rules: Rules) -> list[int]:
    """Where each of the named columns stands in an array."""
    order = rules.array_order.get(name, columns)
    if order != columns:
        warn(f"{path}: the {name} are taken to be in the training file's order: {listing(order)}")
    return [order.index(label) for label in columns]


def _from_arrays(samples: Samples, source: Source, rules: Rules) -> None:
    path, layout, arrays = samples.path, samples.layout, read_arrays(source)
    stored = {name: _find_array(samples, arrays, name, rules) for name in layout}
    found = {name: there for name, there in stored.items() if there is not None}
    values = {}
    for name, there in found.items():
        array, is_channel = arrays[there], name in rules.channels
        if array.dtype.kind not in "biuf" + "c" * is_channel or array.ndim == 0 or array.size == 0:
            raise InputError(
                f"{path}: {name!r} must be an array of real numbers, "
                f"not {array.dtype} of shape {array.shape}"
            )
        values[name] = fields.as_rows(source, name, array, width(layout[name]), is_channel)
        samples.units[name] = {decibel_unit(there)}
    for name, array in _same_count(path, values, layout).items():
        rows = array.reshape(len(array), -1).astype(np.result_type(array, float), order="C")
        if (columns := layout[name]) and isinstance(columns, list):
            rows = np.ascontiguousarray(rows[:, _array_order(path, name, columns, rules)])
        samples.fields[name], samples.shapes[name] = rows, array.shape[1:]
        layout[name], samples.numbers = columns or rows.shape[1], np.arange(1, len(rows) + 1)
    rest = {name: array for name, array in arrays.items() if name not in found.values()}
    for name, array in rest.items():
        if is_label(name) and array.size == len(samples.numbers) and array.dtype != object:
            samples.labels[name] = array.ravel().astype(str)
    known = {name for name in rest for other in rules.unused if suffix(other, name) is not None}
    if left := [name for name in rest if name not in known and name not in samples.labels]:
        warn(f"{path}: arrays left out: {listing(left)}")


def _find_array(
    samples: Samples, arrays: dict[str, np.ndarray], name: str, rules: Rules
) -> str | None:
    for ending in ("", "db") if name in rules.channels else ("",):
        for there in arrays:
            if suffix(name, there) == ending:
                return there
    if name in rules.optional:
        return None
    known = [*samples.layout, *rules.unused]
    free = [a for a in arrays if a == UNNAMED or not is_label(a)]
    free = [a for a in free if all(suffix(other, a) is None for other in known)]
    if len(free) > 1:  # A workspace also has settings and notes.
        free = [a for a in free if arrays[a].size > 1 and arrays[a].dtype.kind in "biufc"]
    if len(free) == 1 and name == _sole_field(samples.layout, rules):
        if free != [UNNAMED]:
            warn(f"{samples.path}: for the {name}, numbers are taken from the array {free[0]!r}")
        return free[0]
    held = ", ".join(f"{there!r} of shape {array.shape}" for there, array in arrays.items())
    if UNNAMED in arrays:
        held = f"one array with no name, where {listing(samples.layout)} are needed: use .npz"
    raise InputError(f"{samples.path} has no array {name!r}; it holds {held or 'nothing'}")


def _same_count(path: Path, arrays: dict[str, np.ndarray], layout: Layout) -> dict[str, np.ndarray]:
    counts = {name: len(array) for name, array in arrays.items()}
    if len(set(counts.values())) == 1:
        return arrays
    # MATLAB's custom is one sample a column.
    most = max(max(array.shape) for array in arrays.values())
    if all(len(a) == most or (a.shape[-1] == most and not layout[n]) for n, a in arrays.items()):
        turned = {n: fields.samples_first(path, n, a) for n, a in arrays.items() if len(a) != most}
        return arrays | turned
    raise InputError(f"{path}: its arrays differ in their number of samples: {counts}")


def read_matrix(path: Path, name: str) -> np.ndarray:
    """One matrix or series: the array of that name, or all the numbers of a table."""
    others = ("signals", "measurements")  # which may share its file
    return read_samples(path, {name: 0}, Rules(unused=others)).fields[name]
