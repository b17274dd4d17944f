"""Delimited text: which delimiter it has, its first rows, and the length of every row.

The text stays one string of UTF-8 bytes, since copying a large file is as slow as parsing it.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ..errors import InputError
from .cells import tidy
from .headers import HEADER_WITHIN, Head, fit

DELIMITERS = ";\t|,"  # Of equal fits the first wins, and 1,5;2,5 should be cut at the semicolon.
DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
NO_TWO_INTEGERS = re.compile(r"^-0,|,0\d")


def choose_delimiter(content: bytes, starts: tuple[str, ...]) -> tuple[str, Head]:
    """The delimiter that best makes the wanted table, and the first rows as it cuts them.

    A space stands for any run of spaces, as NumPy, R and MATLAB write them.
    """
    first = content[: content.find(b"\n")].decode()
    heads = {delimiter: first_rows(content, delimiter) for delimiter in DELIMITERS}
    if _is_one_column_with_commas(heads[";"]):
        return ";", heads[";"]
    best = max(heads, key=lambda name: (fit(heads[name], starts), name in first))
    if best == "," or all(len(cells) == 1 for cells in heads[best][-5:]):
        spaced = first_rows(content, " ")
        if fit(spaced, starts) > fit(heads[best], starts):
            return " ", spaced
    return best, heads[best]


def offset_of_row(content: bytes, delimiter: str, row: int) -> int:
    stream = io.BytesIO(content)
    list(islice(_rows(map(bytes.decode, stream), delimiter), row))
    return stream.tell()


def stream_from(content: bytes, offset: int) -> io.BytesIO:
    stream = io.BytesIO(content)
    stream.seek(offset)
    return stream


def row_lengths(path: Path, lines: Iterable[bytes], delimiter: str, skipped: int) -> list[int]:
    """The cells in each row. Pandas pads a short row, which would pass for one with a gap."""
    separator, plain_cells = delimiter.encode(), 0

    def quoted_parts() -> Iterator[str]:
        """Each line through its last quoted cell. The cells after it need only be counted."""
        nonlocal plain_cells
        for line in lines:
            cut = line.find(separator, line.rfind(b'"') + 1)
            cut = len(line) if cut < 0 else cut
            if delimiter == " ":
                plain_cells = len(line[cut:].split()) - (not line[:cut].strip())
            else:
                plain_cells = line.count(separator, cut)
            yield line[:cut].decode()

    lengths: list[int] = []
    try:
        # Strict, since a quotation mark left open would otherwise swallow the rows after it.
        for cells in _rows(quoted_parts(), delimiter, strict=True):
            lengths.append(max(len(cells), 1) + plain_cells)
    except csv.Error as error:
        row = skipped + len(lengths) + 1
        raise InputError(f"{path}, row {row}: check its quotation marks ({error})") from None
    return lengths


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def first_rows(content: bytes, delimiter: str, most: int | None = HEADER_WITHIN) -> Head:
    lines: Iterable[str] = map(bytes.decode, io.BytesIO(content))
    if delimiter == " ":  # The mark that opens a comment is no cell of its own.
        lines = (re.sub(r"^([#%]) +", r"\1", line) for line in lines)
    head: Head = []
    with suppress(csv.Error):  # With the wrong delimiter, a long row is too large a cell.
        for cells in islice(_rows(lines, delimiter), most):
            head.append([tidy(cell) for cell in cells] or [""])
    while head and not any(head[-1]):
        head.pop()
    return head


def _is_one_column_with_commas(head: Head) -> bool:
    """Lines such as 0,346 hold one number if they have one name, or if no integers look so."""
    if not head or any(len(cells) > 1 for cells in head):
        return False
    first, *rest = (cell for (cell,) in head if cell)
    if not rest or not all(map(DECIMAL_COMMA.fullmatch, rest)):
        return False
    return "," not in first or any(map(NO_TWO_INTEGERS.search, [first, *rest]))
