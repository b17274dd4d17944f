"""Finds a field, such as `signals` or `prices`, among a table's columns or a file's arrays."""

import math
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from .arrays import natural
from .cells import key, split_unit
from .formats import Source
from .tables import Table

# A field's columns: how many numbered ones there are, or the names that follow its own, as in
# `price_rice`. Zero and the empty list take whatever the file has.
Columns = int | list[str]


def width(columns: Columns) -> int:
    return columns if isinstance(columns, int) else len(columns)


def stem(field: str) -> str:
    return field.removesuffix("s")


def suffix(field: str, name: str) -> str | None:
    """What follows the field's name in that of a column or an array, if it begins so."""
    match = re.fullmatch(rf"{stem(field)}s?(?:_|(?=\d)|$)(.*)", key(name))
    return match[1] if match else None


def sort_names(names: Collection[str]) -> list[str]:
    """The order in which a model holds named columns, whatever their order in the file."""
    return sorted(names, key=lambda name: natural(_without_marks(name)))


def numbered_columns(table: Table, field: str, count: int) -> list[int]:
    """The columns such as `signal_3` or `gain_1_2`, in row-major order. There may be none."""
    found: dict[str, int] = {}
    for j, cell in enumerate(table.header):
        labels = (suffix(field, name) or "" for name in (cell, split_unit(cell)[0]))
        labels = (re.sub("_dbm?$", "", label) for label in labels)
        label = next((label for label in labels if re.fullmatch(r"\d+(_\d+)*", label)), None)
        if label and found.setdefault(label, j) != j:
            raise InputError(f"{table.path}: more than one column {cell!r}")
    order, name = sorted(found, key=natural), stem(field)
    if order and count not in (0, len(order)):
        raise table.lacks(f"{len(order)} columns are named {name}_0, {name}_1, ..., not {count}")
    if order and all(label.isdecimal() for label in order):
        for expected, label in enumerate(order, start=min(int(order[0]), 1)):
            if int(label) != expected:
                raise table.lacks(f"no column '{name}_{expected}'")
    return [found[label] for label in order]


def prefixed_columns(table: Table, field: str) -> dict[str, int]:
    """The columns such as `feature_rain`, by what follows the field's name."""
    found: dict[str, int] = {}
    for j, cell in enumerate(table.header):
        if (label := suffix(field, cell)) is not None and found.setdefault(label, j) != j:
            raise InputError(f"{table.path}: more than one column {cell!r}")
    return found


def named_columns(table: Table, field: str, names: list[str]) -> dict[str, int]:
    """Those of `names` that have a column: `price_rice`, `rice_price` or `rice`, in any unit."""
    headers = (table.header, [split_unit(cell)[0] for cell in table.header])
    spellings = [[suffix(field, cell) for cell in header] for header in headers]
    spellings += [[key(cell).removesuffix(f"_{stem(field)}") for cell in h] for h in headers]
    # Checkpoints of format 1 hold names without their combining marks.
    spellings.append([label and _without_marks(label) for label in spellings[0]])
    found: dict[str, int] = {}
    for labels in spellings:
        for name in (name for name in names if name not in found):
            wanted = key(name)
            matches = [j for j, label in enumerate(labels) if label == wanted]
            matches = [j for j in matches if j not in found.values()]
            if len(matches) > 1:
                raise InputError(f"{table.path}: more than one column {table.header[matches[0]]!r}")
            if matches:
                found[name] = matches[0]
    return found


def as_rows(source: Source, field: str, array: np.ndarray, size: int, square: bool) -> np.ndarray:
    """The array with its samples along the first axis. A `size` of zero stands for any."""
    path = source.path
    if size > 1 and array.size == size and (array.ndim == 1 or len(array) > 1):
        return array[None]
    if array[0].size == size or (array.ndim == 1 and not size):
        return array
    if array[..., 0].size == size or (not size and _is_stacked_last(source, array.shape, square)):
        return samples_first(path, field, array)
    if size:
        raise InputError(
            f"{path}: {field!r} has shape {array.shape}, "
            f"but needs one sample a row, of {size} numbers"
        )
    return array


def _is_stacked_last(source: Source, shape: tuple[int, ...], square: bool) -> bool:
    """Whether the samples lie along the last axis, as is MATLAB's custom."""
    if len(shape) == 2:
        return square and [math.isqrt(n) ** 2 == n for n in shape] == [True, False]
    is_stack_of_squares = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    return is_stack_of_squares and (square or source.kind == "matlab")


def samples_first(path: Path, field: str, array: np.ndarray) -> np.ndarray:
    warn(f"{path}: {field!r} has shape {array.shape}, so its samples are read along the last axis")
    return np.moveaxis(array, -1, 0)


def _without_marks(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", name))
