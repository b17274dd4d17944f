"""Has pandas read a table's numbers to their last bit, and quickly.

From version 3.1 it does so by itself. Before, its exact parser is six times as slow as its usual
one, which keeps about 15 digits. So a large table is read with the usual one, and the last digits
come from SciPy's Matrix Market reader, which is both exact and fast.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd
from scipy.io import mmread

from .delimited import stream_from

HAS_TWO_PARSERS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
LARGE = 2**20  # bytes
ROWS_AT_ONCE = 1000


def read_exactly(
    read: Callable[..., pd.DataFrame], content: bytes, offset: int, delimiter: str, mark: str
) -> pd.DataFrame:
    """The text from `offset` on, as read by `read`, which takes the arguments of `read_csv`."""
    if not HAS_TWO_PARSERS:
        return read(stream_from(content, offset))
    if len(content) > LARGE:
        cells = read(stream_from(content, offset), float_precision="high")
        with suppress(ValueError):
            return _with_every_digit(cells, stream_from(content, offset), delimiter, mark or ".")
    return read(stream_from(content, offset), float_precision="round_trip")


def _with_every_digit(
    cells: pd.DataFrame, lines: Iterator[bytes], delimiter: str, mark: str
) -> pd.DataFrame:
    """Reads the floats again. Raises ValueError unless they are one block of plain numbers."""
    floats = [j for j in cells.select_dtypes("float") if cells[j].notna().any()]
    if not floats:
        return cells
    block = range(floats[0], floats[-1] + 1)
    has_tail = cells.iloc[:, block.stop :].notna().any(axis=None)
    values = cells[block].to_numpy(float, copy=True)
    separator = None if delimiter == " " else delimiter.encode()
    one_a_line = bytes.maketrans(f"{delimiter}{mark}".encode(), b"\n.")

    def numbers(line: bytes) -> bytes:
        line = line.split(separator, block.start)[-1]
        return line.rsplit(separator, cells.shape[1] - block.stop)[0] if has_tail else line

    for start in range(0, len(values), ROWS_AT_ONCE):
        rough = values[start : start + ROWS_AT_ONCE]
        known = ~np.isnan(rough)
        # Without their letters, NA and NaN are blank lines, which are passed over.
        text = b"\n".join(map(numbers, islice(lines, len(rough)))).translate(one_a_line, b'NAna"')
        banner = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % known.sum()
        exact = mmread(io.BytesIO(banner + text + b"\n"))[:, 0] if known.any() else rough[known]
        if not np.allclose(exact, rough[known], rtol=1e-12, atol=1e-15):
            raise ValueError("the two parsers read different cells")
        rough[known] = exact
    exactly = pd.DataFrame(values, columns=block)
    return pd.concat([cells.iloc[:, : block.start], exactly, cells.iloc[:, block.stop :]], axis=1)
