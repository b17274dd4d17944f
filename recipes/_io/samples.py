"""Samples in a user's file: CSV, `.npz` or `.npy`.

A file holds fields, each with one row of numbers a sample. The field `signals` is the array of that
name in an `.npz` file, or the columns `signal_0`, `signal_1`, ... of a table. An `.npy` file is a
single field.
"""

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..errors import InputError
from .tables import Table, key, read_table, write_table

# A field's columns: how many numbered ones there are, or the names that follow its own, as in
# `price_rice`. Zero and the empty list take whatever the file has.
Columns = int | list[str]
Layout = dict[str, Columns]


def width(columns: Columns) -> int:
    return columns if isinstance(columns, int) else len(columns)


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def read_samples(
    path: Path, layout: Layout, positive: Collection[str] = ()
) -> tuple[dict[str, np.ndarray], Layout]:
    """Each field as a finite float64 array of shape (samples, width), and the columns found."""
    if is_array_file(path):
        arrays = read_arrays(path, list(layout))
        fields = {name: _from_array(path, name, arrays, layout[name]) for name in layout}
    else:
        table = read_table(path, [name.removesuffix("s") for name in layout])
        fields = {name: _from_table(table, name, layout[name]) for name in layout}

    for name, (values, _, place) in fields.items():
        wrong = ~np.isfinite(values) | ((values <= 0) & (name in positive))
        for i, j in np.argwhere(wrong)[:1]:
            wanted = "positive" if name in positive else "finite"
            raise InputError(f"{place(i, j)}: {values[i, j]:g} is not a {wanted} number")
    counts = {name: len(values) for name, (values, _, _) in fields.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"{path}: its arrays differ in their number of samples: {counts}")
    return {name: f[0] for name, f in fields.items()}, {name: f[1] for name, f in fields.items()}


def read_arrays(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of the named arrays that the file has. Pickled objects are refused, never run."""
    try:
        content = np.load(path, allow_pickle=False)
        if isinstance(content, np.ndarray):
            arrays = {names[0]: content}
        else:
            with content:
                stored = {key(name).removesuffix("s"): name for name in content}
                found = {name: stored.get(name.removesuffix("s")) for name in names}
                arrays = {name: content[there] for name, there in found.items() if there}
    except (ValueError, EOFError, BadZipFile):
        raise InputError(f"{path} is damaged, or is not a NumPy file of numbers") from None
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
            raise InputError(
                f"{path}: {name!r} must be an array of real numbers, "
                f"not {array.dtype} of shape {array.shape}"
            )
    return {name: array.astype(np.float64, order="C") for name, array in arrays.items()}


def write_decisions(path: Path, decisions: np.ndarray, header: Sequence[str]) -> None:
    """Write a new file, in the format that its suffix names."""
    if not is_array_file(path) and path.suffix.lower() not in ("", ".csv", ".txt"):
        raise InputError(f"{path}: decisions are written as .csv, .npy or .npz")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not is_array_file(path):
        write_table(path, header, decisions.tolist())
        return
    with path.open("xb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, decisions)
        else:
            np.savez(file, decisions=decisions)


# The values, their columns, and where in the file a given entry stands.
_Field = tuple[np.ndarray, Columns, Callable[[int, int], str]]


def _from_array(path: Path, name: str, arrays: dict[str, np.ndarray], columns: Columns) -> _Field:
    if name not in arrays:
        hint = ": an .npy file has room for one, so use .npz" if path.suffix == ".npy" else ""
        raise InputError(f"{path} has no array {name!r}{hint}")
    array = arrays[name]
    one_sample = array.ndim == 1 and width(columns) > 1
    values = array.reshape(1 if one_sample else len(array), -1)
    if columns and values.shape[1] != width(columns):
        raise InputError(
            f"{path}: {name!r} has shape {array.shape}, "
            f"but needs one sample a row, of {width(columns)} numbers"
        )
    return values, columns or values.shape[1], lambda i, j: f"{path}, {name}[{i}], entry {j}"


def _from_table(table: Table, name: str, columns: Columns) -> _Field:
    stem = name.removesuffix("s")
    labels: dict[str, int] = {}
    for j, cell in enumerate(table.header):
        match = re.fullmatch(rf"{stem}s?(?:_|(?=\d)|$)(.*)", key(cell))
        if match and labels.setdefault(match[1], j) != j:
            raise InputError(f"{table.path}: more than one column {cell!r}")

    if isinstance(columns, int):
        order = _numbered(table.path, stem, labels, columns)
        columns = len(order)
    else:
        columns = columns or sorted(labels, key=_natural)
        order = [key(label) for label in columns]
        for label in columns or ["..."]:
            if key(label) not in labels:
                raise InputError(f"{table.path}: no column {f'{stem}_{label}'!r}")
    positions = [labels[label] for label in order]
    return table.numbers(positions), columns, lambda i, j: table.place(i, positions[j])


def _numbered(path: Path, stem: str, labels: Collection[str], count: int) -> list[str]:
    """The labels such as `3` or `1_2`, in row-major order."""
    order = sorted(filter(re.compile(r"\d+(_\d+)*").fullmatch, labels), key=_natural)
    if not order or count not in (0, len(order)):
        raise InputError(
            f"{path}: {len(order)} columns are named {stem}_0, {stem}_1, ..., "
            f"but {count or 'some'} are needed"
        )
    if all(label.isdecimal() for label in order):
        for expected, label in enumerate(order, start=min(int(order[0]), 1)):
            if int(label) != expected:
                raise InputError(f"{path}: no column '{stem}_{expected}'")
    return order


def _natural(label: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", label)]
