"""Tables, read as people and spreadsheets really save them, and written so that text stays text."""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import charset_normalizer
import numpy as np

from ..errors import InputError

DELIMITERS = ",;\t|"
HEADER_WITHIN = 100  # rows from the top
TOTAL_LABELS = {"total", "totals", "grand_total", "sum"}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = [f"cp{page}" for page in (874, 932, 949, 950, *range(1250, 1259))] + ["gb18030"]
# A number with each decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d*)"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]  # the row's number as a spreadsheet shows it, and its cells


def key(name: str) -> str:
    """A name without its case and punctuation: `Vitamin A (kIU)` is `vitamin_a_kiu`."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold())) or name


@dataclass(frozen=True)
class Table:
    """The rows below a header. Columns are given by position, which `column` finds."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str

    def column(self, name: str) -> int:
        found = [j for j, cell in enumerate(self.header) if key(cell) == key(name)]
        if len(found) != 1:
            raise InputError(f"{self.path}: {'more than one' if found else 'no'} column {name!r}")
        return found[0]

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, row {self.rows[row][0]}, column {self.header[column]!r}"

    def names(self, column: int) -> list[str]:
        """A column of text that gives each row a name of its own."""
        seen: dict[str, int] = {}
        for i, (number, cells) in enumerate(self.rows):
            name = cells[column]
            if not name:
                raise InputError(f"{self.place(i, column)}: the name is missing")
            if (first := seen.setdefault(key(name), number)) != number:
                raise InputError(f"{self.place(i, column)}: {name!r} is in row {first} too")
        return [cells[column] for _, cells in self.rows]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Finite numbers, of shape (rows, columns)."""
        return np.array([[self._number(i, j) for j in columns] for i in range(len(self.rows))])

    def _number(self, row: int, column: int) -> float:
        cell = self.rows[row][1][column]
        values = self._values(cell)
        if len(values) == 1:
            return values[0]
        if values:
            problem = f"{cell!r} may mean {values[0]:g} or {values[1]:g}: "
            problem += "write it with no thousands mark, or with one more decimal"
        else:
            problem = f"{cell!r} is not a finite number" if cell else "the number is missing"
        raise InputError(f"{self.place(row, column)}: {problem}")

    def _values(self, cell: str) -> list[float]:
        """What a cell may mean. The rest of the table decides whether 1,411 has decimals."""
        readings = _readings(cell)
        if len(set(readings.values())) > 1 and len(self._decimal_marks) == 1:
            return [readings[mark] for mark in self._decimal_marks]
        return sorted(set(readings.values()))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        cells = {cell for _, row in self.rows for cell in row}
        # Where commas part the cells and no number holds one, a point is a decimal point.
        if self.delimiter == "," and not any("," in cell and _readings(cell) for cell in cells):
            return {"."}
        return {mark for reading in map(_readings, cells) if len(reading) == 1 for mark in reading}

    def _ends_with_totals(self) -> bool:
        *above, (_, last) = self.rows
        if any(key(cell) in TOTAL_LABELS for cell in last):
            return True
        matches = 0
        for j, cell in enumerate(last):
            if len(total := self._values(cell)) == 1 and total[0] != 0:
                added = sum(sum(self._values(cells[j])[:1]) for _, cells in above)
                if not math.isclose(added, total[0], rel_tol=1e-4):
                    return False
                matches += 1
        # A few rows of small whole numbers can add up by chance.
        return matches >= 3 and len(above) >= 3


def read_table(path: Path, expected: Sequence[str]) -> Table:
    """Read a CSV file whose header is the row with most names that begin as one of `expected`."""
    text = _decode(path).replace("\0", "")
    starts = tuple(map(key, expected))

    def merit(cells: list[str]) -> tuple[int, int]:
        keys = {key(cell) for cell in cells if cell}
        return sum(name.startswith(starts) for name in keys), len(keys)

    candidates = [
        (delimiter, number, cells)
        for delimiter in DELIMITERS
        for number, cells in _head(text, delimiter)
        if merit(cells)[0]
    ]
    if not candidates:
        wanted = ", ".join(map(repr, expected[:3]))
        problem = (
            f"no header row names a column such as {wanted}" if text.strip() else "it is empty"
        )
        raise InputError(f"{path}: {problem}")
    delimiter, start, header = max(candidates, key=lambda candidate: merit(candidate[2]))
    while not header[-1]:
        header.pop()

    table = Table(path, header, list(_body(path, text, delimiter, start, len(header))), delimiter)
    if len(table.rows) > 1 and table._ends_with_totals():
        warnings.warn(f"{path}, row {table.rows.pop()[0]}: left out as totals", stacklevel=2)
    if not table.rows:
        raise InputError(f"{path}: there are no rows below the header in row {start}")
    return table


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a new CSV file. Text that a spreadsheet would run as a formula gets a leading `'`."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell
            for cell in row
        ]
        for row in (header, *rows)
    )
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with path.open("x", encoding=encoding, newline="") as file:
        file.write(text.getvalue())


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not a table: save it as CSV")
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 4 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len((raw[: error.start] + b".").splitlines())
    guess = None if encoding else _code_page(raw)
    if guess is None:
        raise InputError(f"{path}, row {line}: unknown or mixed encoding: save it as UTF-8")
    text = raw.decode(guess)
    # The numbers read the same in every code page, so a wrong guess can only garble a name.
    warnings.warn(
        f"{path}, row {line}: not UTF-8, so read as {guess}; if a name looks wrong, save as UTF-8",
        stacklevel=2,
    )
    return text


def _code_page(raw: bytes) -> str | None:
    as_utf8 = re.findall(r"[^\0-\x7f]", raw.decode(errors="replace"))
    if 2 * as_utf8.count("\ufffd") < len(as_utf8):
        return None  # UTF-8 with some stray bytes, which no single encoding reads.
    # A few accents among ASCII letters are too little for a detector, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw))
    match = charset_normalizer.from_bytes(words, cp_isolation=CODE_PAGES).best()
    return match.encoding if match else None


def _rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return ([_tidy(cell) for cell in cells] for cells in reader)


def _head(text: str, delimiter: str) -> Iterator[Row]:
    rows = _rows(io.StringIO(text, newline=None), delimiter)
    with suppress(csv.Error):  # With the wrong delimiter, a long row is too large a cell.
        yield from enumerate(islice(rows, HEADER_WITHIN), start=1)


def _body(path: Path, text: str, delimiter: str, start: int, width: int) -> Iterator[Row]:
    """The rows that are not empty, after the first `start`."""
    lines = io.StringIO(re.sub(r'" +(?=[,;\t|\r\n])', '"', text), newline=None)
    number = len(list(islice(_rows(lines, delimiter), start)))
    try:
        # Strict, since a quotation mark left open would otherwise swallow the rows after it.
        for cells in _rows(lines, delimiter, strict=True):
            number += 1
            if not any(cells) or cells == ["```"]:
                continue
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{path}, row {number}: {len(cells)} cells, but the header has {width}; "
                    f"is a cell missing, or does one hold {delimiter!r} without quotes?"
                )
            yield number, cells[:width]
    except csv.Error as error:
        raise InputError(f"{path}, row {number + 1}: check its quotation marks ({error})") from None


def _tidy(cell: str) -> str:
    """A cell on one line, with single spaces, composed accents and no terminal codes."""
    cell = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]", "", cell)
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _readings(cell: str) -> dict[str, float]:
    """The cell's finite value under each decimal mark that makes it a number."""
    cell = cell.replace("−", "-")
    readings = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, pattern in NUMBERS.items()
        if pattern.fullmatch(cell)
    }
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}
