"""Writes new files, in which a user's text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .cells import key


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a new CSV file. Text that a spreadsheet would run as a formula gets a leading `'`."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with path.open("x", encoding=encoding, newline="") as file:
        file.write(text.getvalue())


def write_decisions(
    path: Path, decisions: np.ndarray, header: Sequence[str], labels: Mapping[str, np.ndarray]
) -> None:
    """Write a new file, in the format that its suffix names. An .npy file has no labels."""
    suffix = path.suffix.lower()
    if suffix not in ("", ".csv", ".txt", ".npy", ".npz"):
        raise InputError(f"{path}: decisions are written as .csv, .npy or .npz")
    path.parent.mkdir(parents=True, exist_ok=True)
    if suffix not in (".npy", ".npz"):
        rows = zip(*labels.values(), *decisions.T.tolist(), strict=True)
        write_table(path, [*labels, *header], rows)
        return
    with path.open("xb") as file:
        if suffix == ".npy":
            np.save(file, decisions)
        else:
            # `file` and `allow_pickle` are arguments of `savez`, and cannot name an array.
            names = {"file": "name", "allow_pickle": "label"}
            arrays = {names.get(key(name), key(name)): cells for name, cells in labels.items()}
            np.savez(file, allow_pickle=False, **arrays | {"decisions": decisions})


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(tuple("=+-@")) else value
    return "" if value != value else value
