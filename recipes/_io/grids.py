"""The cells of a table, as pandas reads them, and the header above them."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import pandas as pd
from python_calamine import CalamineError

from ..errors import InputError, listing, warn
from .aligned import aligned_as_csv
from .cells import (
    FORTRAN,
    MISSING,
    UNITS,
    decimal_marks,
    is_label,
    is_number,
    key,
    quantity,
    split_unit,
    tidy,
)
from .delimited import choose_delimiter, first_rows, offset_of_row, row_lengths, stream_from
from .floats import read_exactly
from .formats import Source, as_utf8
from .frames import read_frame
from .headers import HEADER_WITHIN, Head, counts_up, fit, locate, used_width

HeaderTest = Callable[[list[str]], bool] | None


@dataclass
class Grid:
    header: list[str]  # empty names, if the file has none
    units: list[str]
    cells: pd.DataFrame  # indexed by the row numbers that a spreadsheet shows
    lengths: pd.Series | None = None  # how many cells each row of a text file had
    delimiter: str = ""
    mark: str = ""  # the decimal mark with which pandas read the columns of plain numbers


def read_grid(source: Source, expected: Sequence[str], is_header: HeaderTest = None) -> Grid:
    """The header is the row with most names that begin as one of `expected`."""
    starts = tuple(map(key, expected))
    read = {"text": _from_text, "workbook": _from_workbook}.get(source.kind, _from_frame)
    return read(source, starts, is_header)


def _from_frame(source: Source, starts: tuple[str, ...], is_header: HeaderTest) -> Grid:
    header, cells = read_frame(source, starts)
    if is_header and not is_header(header):
        rows = [header, *cells.values.tolist()]
        if grid := _transposed(source.path, rows, is_header, ","):
            return grid
    return Grid(header, [split_unit(name)[1] for name in header], cells, delimiter=",")


def _transposed(path: Path, rows: list[list], is_header: Callable, delimiter: str) -> Grid | None:
    """The table turned over, if one of its columns is a header."""
    filled = [row for row in rows if any(map(tidy, row))]
    cells = pd.DataFrame(list(zip_longest(*filled)), dtype=object)
    cells = cells.where(cells.notna(), "")
    columns = cells.map(tidy).values.tolist()
    if len(names := [k for k, column in enumerate(columns) if is_header(column)]) != 1:
        return None
    warn(f"{path}: its headings run down a column, so its columns are read, and named, as rows")
    others = [k for k, column in enumerate(columns) if k != names[0] and any(column)]
    if others[:1] == [0] and not columns[0][0] and counts_up(columns[0][1:]):
        others = others[1:]  # the index of pandas
    text = [k for k in others if not any(map(is_number, columns[k]))]
    stated = [
        k
        for k in text
        if any(re.match(rf"({UNITS})($|/| per )", cell) for cell in _bare(columns[k]))
    ][:1]
    if notes := [columns[k][0] or k + 1 for k in text if k not in stated]:
        warn(f"{path}: columns left out, as without numbers: {listing(notes)}")
    header = columns[names[0]]
    units = [split_unit(name)[1] for name in header]
    for k in stated:
        units = [new or old for new, old in zip(_bare(columns[k]), units, strict=True)]
    cells = cells.loc[[k for k in others if k not in text]]
    return Grid(header, units, cells.set_axis(cells.index + 1), delimiter=delimiter)


def _bare(units: list[str]) -> list[str]:
    return [unit.strip("()[]-–") for unit in units]


def _from_workbook(source: Source, starts: tuple[str, ...], is_header: HeaderTest) -> Grid:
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
    if is_header and not any(map(is_header, heads[best])):
        rows = sheets[best].values.tolist()
        if grid := _transposed(path, rows, is_header, ""):
            return grid
    header, units, skipped = locate(path, heads[best], starts)
    cells = sheets[best][skipped:]
    blank = [""] * (cells.shape[1] - len(header))
    return Grid(header + blank, units + blank, cells.set_axis(cells.index + 1))


def _from_text(source: Source, starts: tuple[str, ...], is_header: HeaderTest) -> Grid:
    content = as_utf8(source)
    content = aligned_as_csv(content) or content
    if b'"' in content:
        content = re.sub(rb'" +(?=[,;\t|\n])', b'"', content)
    delimiter, head = choose_delimiter(content, starts)
    if is_header and not any(map(is_header, head)):
        whole = first_rows(content, delimiter, None)
        if grid := _transposed(source.path, whole, is_header, delimiter):
            row_lengths(source.path, io.BytesIO(content), delimiter, 0)  # Refuses an open quote.
            return grid
    return _below_header(source, content, delimiter, head, starts)


def _below_header(
    source: Source, content: bytes, delimiter: str, head: Head, starts: tuple[str, ...]
) -> Grid:
    header, units, skipped = locate(source.path, head, starts)
    offset = offset_of_row(content, delimiter, skipped)
    if _has_unheaded_names(header, head[skipped:], delimiter, content.startswith(b'"', offset)):
        warn(f"{source.path}: the header is one cell short, so each row begins with its name")
        header, units = ["", *header], ["", *units]

    lengths = row_lengths(source.path, stream_from(content, offset), delimiter, skipped)
    if not lengths:
        return Grid(header, units, pd.DataFrame(columns=range(len(header))))
    if not any(map(is_label, filter(None, header))) and _is_fortran(content, offset):
        content = content[:offset] + content[offset:].translate(FORTRAN)
    top = (quantity(cell) for cells in head[skipped:][:20] for cell in cells)
    marks = decimal_marks(top, point_by_default=delimiter in ", ")
    mark = marks.pop() if len(marks) == 1 and marks != {delimiter} else ""
    # A row may end in spaces, after which pandas finds one more cell.
    width = max(len(header), *lengths) + (delimiter == " ")
    read = partial(_parse, header=header, width=width, delimiter=delimiter, mark=mark)
    cells = read_exactly(read, content, offset, delimiter, mark)
    rows = pd.RangeIndex(skipped + 1, skipped + 1 + len(cells))
    return Grid(header, units, cells.set_axis(rows), pd.Series(lengths, rows), delimiter, mark)


def _is_fortran(content: bytes, offset: int) -> bool:
    """Whether there are only numbers such as 1.5D+03, which pandas reads quickly with an E."""
    is_double = re.search(rb"\.\d+[dD][-+]\d", content[offset : offset + 1000])
    return bool(is_double) and not content[offset:].translate(None, b"0123456789+-.dDeE,; \t\n")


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
