"""A table as `DataFrame.to_string` prints it: an index on the left, and columns aligned right.

Its names may hold spaces, so only the alignment shows where a cell ends.
"""

import io
import re
from itertools import pairwise

import numpy as np
import pandas as pd

# What a wrong cut leaves, in a table that is aligned in another way or padded around its commas.
SEVERAL_CELLS = re.compile(r"  |^,|,$|^[-+.\deE]+[ ,][-+.,\deE ]+$")


def aligned_as_csv(content: bytes) -> bytes | None:
    """The same rows with commas, or None if the text is not such a table."""
    if not (start := re.match(rb'\n*([A-Za-z_]*)  [^\n;\t|"]+\n\S', content)):
        return None
    text = content.decode()
    header, *rows = (line.rstrip() for line in text.strip("\n").rstrip().split("\n"))
    # The name of the columns stands in the corner, and that of the index on a line of its own.
    title = start[1].decode()
    header = " " * len(title) + header[len(title) :]
    corner = rows.pop(0) if rows and len(rows[0]) < len(header) - len(header.lstrip()) else ""
    if not rows or any(len(row) != len(header) or row[0] == " " for row in rows):
        return None
    name = corner or title
    lines = [name + header[len(name) :], *rows]
    if not (ends := _column_ends(lines, len(header) - len(header.lstrip()))):
        return None
    spans = list(pairwise([0, *ends, len(header)]))
    if any(SEVERAL_CELLS.search(rows[0][a:b].strip()) for a, b in spans[1:]):
        return None
    body = io.StringIO("\n".join(lines))
    cells = pd.read_fwf(body, colspecs=spans, header=None, dtype=str, na_filter=False)
    first, rest = cells.to_csv(header=False, index=False, lineterminator="\n").split("\n", 1)
    above = "\n" * (len(text) - len(text.lstrip("\n")))  # Each row keeps its number.
    return (above + first + "\n" * (1 + bool(corner)) + rest).encode()


def _column_ends(lines: list[str], indent: int) -> list[int]:
    """Where the index and each column but the last end. The first heading starts at `indent`."""
    characters = np.frombuffer("".join(lines).encode("ascii", "replace"), "S1")
    blank = characters.reshape(len(lines), -1) == b" "
    gap, full = blank.all(axis=0), ~blank.any(axis=0)
    if not (gaps := np.flatnonzero(gap[:indent]).tolist()):
        return []
    # One space may lie within a name, or before a minus sign or a date.
    wide = [p for p in gaps if gap[p + 1]]
    index = gaps[0] if lines[1][: gaps[0]].strip().isdecimal() else (wide or gaps[::-1])[0]
    ends = (p for p in range(indent + 1, len(gap) - 1) if gap[p] and full[p - 1])
    return [index, *(p for p in ends if not _splits_names(lines[1:], p))]


def _splits_names(rows: list[str], position: int) -> bool:
    """A column of text has two spaces before it, so a word after just one goes on a name."""
    return all(row[position + 1].isalpha() and row[position + 1 :][:3] != "NaN" for row in rows)
