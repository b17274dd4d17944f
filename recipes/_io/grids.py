"""Finds the header in a text file or a workbook, and has pandas read the cells below it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import CalamineError

from ..errors import InputError, listing, warn
from .cells import MISSING, decimal_marks, is_label, is_number, key, quantity, split_unit, tidy
from .formats import Source, decode

DELIMITERS = ",;\t|"
HEADER_WITHIN = 100  # rows from the top
EXACT_DIGITS, EXACT_POWER = 15, 22

Head = list[list[str]]  # the first rows, as text


@dataclass
class Grid:
    header: list[str]  # empty names, if the file has none
    units: list[str]
    cells: pd.DataFrame  # indexed by the row numbers that a spreadsheet shows
    lengths: pd.Series | None = None  # how many cells each row of a text file had
    delimiter: str = ""
    mark: str = ""  # the decimal mark with which pandas read the columns of plain numbers


def read_grid(source: Source, expected: Sequence[str]) -> Grid:
    """The header is the row with most names that begin as one of `expected`."""
    starts = tuple(map(key, expected))
    return (_from_workbook if source.kind == "workbook" else _from_text)(source, starts)


def _merit(cells: Sequence[str], starts: tuple[str, ...]) -> tuple[int, int]:
    keys = {key(cell) for cell in cells if cell}
    return sum(name.startswith(starts) for name in keys), len(keys)


def _fit(head: Head, starts: tuple[str, ...]) -> tuple[bool, int, int]:
    """How well these rows make the table that is wanted: to choose a delimiter, or a sheet."""
    numbers = sum(is_number(cell) for cells in head[-5:] for cell in cells)
    names = max((_merit(cells, starts)[0] for cells in head), default=0)
    return numbers > 0, names, numbers


def _locate(path: Path, head: Head, starts: tuple[str, ...]) -> tuple[list[str], list[str], int]:
    """The header, its units, and how many rows stand above the first row of data."""
    if not any(map(any, head)):
        raise InputError(f"{path}: it is empty")
    at = max(range(len(head)), key=lambda k: _merit(head[k], starts))
    filled = [sum(map(bool, cells)) for cells in head]
    numeric = (k for k in range(len(head)) if 2 * sum(map(is_number, head[k])) >= filled[k] > 0)
    first = next(numeric, None)
    named = _merit(head[at], starts)[0] and (first is None or at <= first or filled[at] > 2)
    if not named or 2 * filled[at] < np.median(filled[at:]):
        if first is None:
            raise InputError(f"{path}: no row names a column such as {listing(starts[:3])}")
        at = first - 1
        counting = [cell for cell in head[first] if cell] == list(map(str, range(filled[first])))
        if counting and filled[first] > 1:  # as pandas heads a bare matrix
            warn(f"{path}, row {first + 1}: read as the numbers of the columns, not as a sample")
            at = first
        elif at < 0 or filled[at] < filled[first] - 1 or head[at][0].startswith("#"):
            width = max(j + 1 for cells in head[first:] for j, cell in enumerate(cells) if cell)
            return [""] * width, [""] * width, first
        elif at > 0 and filled[at - 1] == filled[first] and _holds_units(head[at], head[first]):
            at -= 1
    header = head[at][: max((j + 1 for j, cell in enumerate(head[at]) if cell), default=1)]
    units = [split_unit(name)[1] for name in header]
    if len(head) > at + 2 and _holds_units(head[at + 1], head[at + 2]):
        below = [cell.strip("()[]-–") for cell in head[at + 1]] + [""] * len(header)
        warn(f"{path}, row {at + 2}: read as units: {listing(filter(None, head[at + 1]), 8)}")
        return header, [new or old for new, old in zip(below, units, strict=False)], at + 2
    return header, units, at + 1


def _holds_units(cells: list[str], following: list[str]) -> bool:
    above = [cell for cell, below in zip(cells, following, strict=False) if is_number(below)]
    if set(cells) - {""} in ({"-"}, {"–"}):  # "no unit", for every column
        return True
    return not any(map(is_number, cells)) and any(cell not in MISSING for cell in above)


def _from_workbook(source: Source, starts: tuple[str, ...]) -> Grid:
    path, content = source.path, io.BytesIO(source.content)
    try:
        sheets = pd.read_excel(
            content, None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    except (CalamineError, ValueError):
        raise InputError(f"{path} is a damaged or locked workbook") from None
    sheets = {name: cells for name, cells in sheets.items() if cells.size} or sheets
    heads = {
        name: cells[:HEADER_WITHIN].map(tidy).values.tolist() for name, cells in sheets.items()
    }
    fits = {name: _fit(head, starts)[:2] for name, head in heads.items()}
    best, *equals = (name for name in fits if fits[name] == max(fits.values()))
    if equals:
        raise InputError(
            f"{path}: the table may be in any of the sheets {listing([best, *equals])}"
        )
    if others := [name for name in sheets if name != best]:
        warn(f"{path}: read the sheet {best!r}, and left out {listing(others)}")
    header, units, skipped = _locate(path, heads[best], starts)
    cells = sheets[best][skipped:]
    blank = [""] * (cells.shape[1] - len(header))
    return Grid(header + blank, units + blank, cells.set_axis(cells.index + 1))


def _from_text(source: Source, starts: tuple[str, ...]) -> Grid:
    text = decode(source)
    if '" ' in text:
        text = re.sub(r'" +(?=[,;\t|\n])', '"', text)
    lines = text.split("\n")
    heads = {delimiter: _head(lines, delimiter) for delimiter in DELIMITERS}
    spaced = _head(_tabs_for_spaces(lines[:HEADER_WITHIN]), "\t")
    # Of equal fits the first wins, and 1,5;2,5 should be cut at the semicolon.
    delimiter = max(";\t|,", key=lambda name: (_fit(heads[name], starts), name in lines[0]))
    widest = max(map(len, heads[delimiter]), default=0)
    if widest == 1 and _fit(spaced, starts) > _fit(heads[delimiter], starts):
        delimiter, heads[" "], lines = " ", spaced, _tabs_for_spaces(lines)
    header, units, skipped = _locate(source.path, heads[delimiter], starts)

    separator = delimiter.replace(" ", "\t")
    remaining = iter(lines)
    list(islice(_rows(remaining, separator), skipped))
    body = list(remaining)
    lengths = _lengths(source.path, body, separator, skipped)
    top = (quantity(cell) for cells in heads[delimiter][skipped:][:20] for cell in cells)
    marks = decimal_marks(top, point_by_default=delimiter in ", ")
    mark = marks.pop() if len(marks) == 1 and marks != {separator} else ""
    cells = _parse(body, separator, mark, header, max(len(header), *lengths))[: len(lengths)]
    rows = pd.RangeIndex(skipped + 1, skipped + 1 + len(cells))
    return Grid(header, units, cells.set_axis(rows), pd.Series(lengths, rows), delimiter, mark)


def _parse(
    lines: list[str], separator: str, mark: str, header: list[str], width: int
) -> pd.DataFrame:
    """Columns of plain numbers as floats, and the rest as text. With no `mark`, all is text."""
    content = "\n".join([*lines, "", ""]).encode()
    labels = [j for j, name in enumerate(header) if name and is_label(name)]
    return pd.read_csv(
        io.BytesIO(content),
        sep=separator,
        names=range(width),
        dtype=dict.fromkeys(labels, object) if mark else object,
        decimal=mark or ".",
        na_values={j: [""] if j in labels else MISSING for j in range(width)},
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **_exact_parser(content, mark),
    )


def _exact_parser(content: bytes, mark: str) -> dict[str, str]:
    """From 3.1, pandas has only one parser of floats, and it is exact."""
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1):
        return {}
    return {"float_precision": "high" if _has_short_numbers(content, mark) else "round_trip"}


def _has_short_numbers(content: bytes, mark: str) -> bool:
    """Whether pandas' fast parser, four times as quick as its other, gives every last bit.

    It does if both the digits and their power of ten are exact in a double.
    """
    digits = content.translate(bytes.maketrans(b"123456789", b"0" * 9), mark.encode())
    if b"0" * (EXACT_DIGITS + 1) in digits:
        return False
    longest = EXACT_DIGITS if b"0" * 11 in digits else 10
    small = b"|".join(b"%d" % power for power in range(EXACT_POWER - longest + 1))
    return not any(re.search(rb"%b[-+]?(?!0*(%b)\b)\d" % (e, small), content) for e in (b"e", b"E"))


def _tabs_for_spaces(lines: list[str]) -> list[str]:
    """Columns parted by runs of spaces, as `numpy.savetxt` and MATLAB write them."""
    return ["\t".join(line.removeprefix("# ").split()) for line in lines]


def _rows(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _head(lines: list[str], delimiter: str) -> Head:
    head: Head = []
    with suppress(csv.Error):  # With the wrong delimiter, a long row is too large a cell.
        for cells in islice(_rows(iter(lines), delimiter), HEADER_WITHIN):
            head.append([tidy(cell) for cell in cells] or [""])
    while head and not any(head[-1]):
        head.pop()
    return head


def _lengths(path: Path, lines: list[str], delimiter: str, skipped: int) -> list[int]:
    """The cells in each row. Pandas pads a short row, which would pass for one with a gap."""
    if not any('"' in line for line in lines):
        return [line.count(delimiter) + 1 for line in lines] or [0]
    lengths: list[int] = []
    try:
        # Strict, since a quotation mark left open would otherwise swallow the rows after it.
        lengths.extend(map(len, _rows(iter(lines), delimiter, strict=True)))
    except csv.Error as error:
        row = skipped + len(lengths) + 1
        raise InputError(f"{path}, row {row}: check its quotation marks ({error})") from None
    return lengths
