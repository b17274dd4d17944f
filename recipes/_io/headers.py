"""Finds the header among the first rows of a table, below any title and above any units."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, listing, warn
from .cells import MISSING, is_number, key, split_unit

HEADER_WITHIN = 100  # rows from the top
COMMENT = re.compile(r"[#%](?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error

Head = list[list[str]]  # the first rows, as text


def fit(head: Head, starts: tuple[str, ...]) -> tuple[bool, int, int, int]:
    """How well these rows make the table that is wanted: to choose a delimiter, or a sheet."""
    last = [cell for cells in head[-5:] for cell in cells if cell]
    numbers = sum(map(is_number, last))
    names = max((_merit(cells, starts)[0] for cells in head), default=0)
    return numbers > 0, names, numbers, numbers - len(last)


def locate(path: Path, head: Head, starts: tuple[str, ...]) -> tuple[list[str], list[str], int]:
    """The header, its units, and how many rows stand above the first row of data.

    The header is the row with most names that begin as one of `starts`, or else the one above the
    first numbers. If there is none, the names are empty.
    """
    if not any(map(any, head)):
        raise InputError(f"{path}: it is empty")
    at, has_header = _header_row(path, head, starts)
    titles = (k for k in range(at) if any(head[k]) and not head[k][0].startswith(("sep=", "```")))
    if rows := [k + 1 for k in titles]:
        warn(f"{path}: left out, as above the table: row{'s' * (len(rows) > 1)} {listing(rows)}")
    if not has_header:
        width = max(map(used_width, head[at:]))
        return [""] * width, [""] * width, at
    header = head[at][: used_width(head[at]) or 1]
    units = [split_unit(name)[1] for name in header]
    if len(head) > at + 2 and _holds_units(head[at + 1], head[at + 2]):
        below = [cell.strip("()[]-–") for cell in head[at + 1]] + [""] * len(header)
        warn(f"{path}, row {at + 2}: read as units: {listing(filter(None, head[at + 1]), 8)}")
        return header, [new or old for new, old in zip(below, units, strict=False)], at + 2
    return header, units, at + 1


def used_width(cells: Sequence[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def counts_up(cells: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2, ... as pandas numbers things, or 1, 2, 3, ... as R does."""
    return any(list(cells) == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _merit(cells: Sequence[str], starts: tuple[str, ...]) -> tuple[int, int]:
    keys = {key(cell) for cell in cells if cell}
    return sum(name.startswith(starts) for name in keys), len(keys)


def _header_row(path: Path, head: Head, starts: tuple[str, ...]) -> tuple[int, bool]:
    """The row of the header and True, or else the first row of data and False."""
    at = max(range(len(head)), key=lambda k: _merit(head[k], starts))
    filled = [sum(map(bool, cells)) for cells in head]
    comment = [COMMENT.match(cells[0]) for cells in head]
    numeric = (k for k in range(len(head)) if 2 * sum(map(is_number, head[k])) >= filled[k] > 0)
    first = next((k for k in numeric if not comment[k]), None)
    named = _merit(head[at], starts)[0] and (first is None or at <= first or filled[at] > 2)
    is_prose = comment[at] and first is not None and filled[at] < filled[first]
    if named and not is_prose and 2 * filled[at] >= np.median(filled[at:]):
        return at, True
    if first is None:
        raise InputError(f"{path}: no row names a column such as {listing(starts[:3])}")
    if _numbers_the_columns(path, head, first):
        return first, True
    at = first - 1
    if at < 0 or filled[at] < filled[first] - 1 or comment[at]:
        return first, False
    if at > 0 and filled[at - 1] == filled[first] and _holds_units(head[at], head[first]):
        return at - 1, True
    return at, True


def _numbers_the_columns(path: Path, head: Head, row: int) -> bool:
    """Whether a first row such as 0, 1, 2 is a header. Either reading gets a warning."""
    cells, below = head[row], head[row + 1 : row + 6]
    names = [cell for cell in cells if cell]
    has_corner = not cells[0] and any(others[0] for others in below)  # above the rows' numbers
    has_fractions = any("." in cell or "," in cell for others in below for cell in others)
    if not counts_up(names) or not (has_corner or has_fractions or len(names) > 1):
        return False
    if has_corner or (len(names) > 1 if names[0] == "0" else has_fractions and len(names) > 2):
        warn(f"{path}, row {row + 1}: read as the numbers of the columns, not as a sample")
        return True
    warn(f"{path}, row {row + 1}: read as a sample. If it only numbers the columns, delete it")
    return False


def _holds_units(cells: list[str], following: list[str]) -> bool:
    above = [cell for cell, below in zip(cells, following, strict=False) if is_number(below)]
    if set(cells) - {""} in ({"-"}, {"–"}):  # "no unit", for every column
        return True
    return not any(map(is_number, cells)) and any(cell not in MISSING for cell in above)
