"""The cells of a text file or a workbook, as pandas reads them, and the header above them."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
from python_calamine import CalamineError

from ..errors import InputError, listing, warn
from .cells import MISSING, decimal_marks, is_label, key, quantity, tidy
from .delimited import choose_delimiter, offset_of_row, row_lengths, stream_from
from .floats import read_exactly
from .formats import Source, as_utf8
from .headers import HEADER_WITHIN, Head, counts_up, fit, locate, used_width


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
    fits = {name: fit(head, starts)[:2] for name, head in heads.items()}
    best, *equals = (name for name in fits if fits[name] == max(fits.values()))
    if equals:
        raise InputError(
            f"{path}: the table may be in any of the sheets {listing([best, *equals])}"
        )
    if others := [name for name in sheets if name != best]:
        warn(f"{path}: read the sheet {best!r}, and left out {listing(others)}")
    header, units, skipped = locate(path, heads[best], starts)
    cells = sheets[best][skipped:]
    blank = [""] * (cells.shape[1] - len(header))
    return Grid(header + blank, units + blank, cells.set_axis(cells.index + 1))


def _from_text(source: Source, starts: tuple[str, ...]) -> Grid:
    content = as_utf8(source)
    if b'"' in content:
        content = re.sub(rb'" +(?=[,;\t|\n])', b'"', content)
    delimiter, head = choose_delimiter(content, starts)
    header, units, skipped = locate(source.path, head, starts)
    offset = offset_of_row(content, delimiter, skipped)
    if _has_unheaded_names(header, head[skipped:], delimiter, content.startswith(b'"', offset)):
        warn(f"{source.path}: the header is one cell short, so each row begins with its name")
        header, units = ["", *header], ["", *units]

    lengths = row_lengths(source.path, stream_from(content, offset), delimiter, skipped)
    if not lengths:
        return Grid(header, units, pd.DataFrame(columns=range(len(header))))
    top = (quantity(cell) for cells in head[skipped:][:20] for cell in cells)
    marks = decimal_marks(top, point_by_default=delimiter in ", ")
    mark = marks.pop() if len(marks) == 1 and marks != {delimiter} else ""
    # A row may end in spaces, after which pandas finds one more cell.
    width = max(len(header), *lengths) + (delimiter == " ")
    read = partial(_parse, header=header, width=width, delimiter=delimiter, mark=mark)
    cells = read_exactly(read, content, offset, delimiter, mark)
    rows = pd.RangeIndex(skipped + 1, skipped + 1 + len(cells))
    return Grid(header, units, cells.set_axis(rows), pd.Series(lengths, rows), delimiter, mark)


def _has_unheaded_names(header: list[str], rows: Head, delimiter: str, is_quoted: bool) -> bool:
    """R's `write.table` starts each row with its name, in quotes, and gives that no heading."""
    rows = [cells for cells in rows if any(cells)]
    if not all(header) or max(map(used_width, rows), default=0) != len(header) + 1:
        return False
    if any(len(cells) <= len(header) for cells in rows):
        return False
    if len(rows) > 2 and counts_up([cells[0] for cells in rows]):
        return is_quoted or not is_label(header[0])
    return is_quoted and delimiter != ","  # A decimal comma would also make one cell more.


def _parse(
    body: io.BytesIO, header: list[str], width: int, delimiter: str, mark: str, **options: str
) -> pd.DataFrame:
    """Columns of plain numbers as floats, and the rest as text. With no `mark`, all is text."""
    labels = [j for j, name in enumerate(header) if name and is_label(name)]
    read = partial(
        pd.read_csv,
        sep=delimiter,
        names=range(width),
        dtype=dict.fromkeys(labels, object) if mark else object,
        decimal=mark or ".",
        na_values={j: [""] if j in labels else MISSING for j in range(width)},
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        **options,
    )
    start = body.tell()
    try:  # A part at a time is faster, but needs each column to be of one kind in every part.
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            return read(body)
    except pd.errors.DtypeWarning:
        body.seek(start)
        return read(body, low_memory=False)
