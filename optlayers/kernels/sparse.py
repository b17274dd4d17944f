"""Sparse matrices whose pattern all lanes share."""

from typing import NamedTuple

import numpy as np

from optlayers.kernels.compiler import inline, kernel
from optlayers.kernels.lanes import Lanes, like, maximum, where
from optlayers.kernels.memory import Indices, Numbers, Span


class Rows(NamedTuple):
    """A pattern by rows. It points into the values, so that A and A' share one copy of them."""

    starts: Indices
    columns: Indices
    entries: Indices


class Matrix(NamedTuple):
    """Where all lanes hold one matrix, `shared` has it once more in an eighth of the memory."""

    rows: Rows
    values: Span
    shared: Numbers


def by_rows(rows: np.ndarray, columns: np.ndarray, count: int) -> Rows:
    entries = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[entries], np.arange(count + 1))
    return Rows(*(part.astype(np.int32) for part in (starts, columns[entries], entries)))


@inline
def _row_product(rows: Rows, values: Span, i: int, x: Span) -> Lanes:
    # Two sums, since one would wait for each addition before it began the next.
    even = odd = like(x, 0.0)
    k, end = np.intp(rows.starts[i]), np.intp(rows.starts[i + 1])
    while k + 1 < end:
        even += values[rows.entries[k]] * x[rows.columns[k]]
        odd += values[rows.entries[k + 1]] * x[rows.columns[k + 1]]
        k += 2
    if k < end:
        even += values[rows.entries[k]] * x[rows.columns[k]]
    return even + odd


@inline
def row_product(M: Matrix, i: int, x: Span) -> Lanes:
    """(Mx)_i."""
    if len(M.shared):
        return _row_product(M.rows, M.shared, i, x)
    return _row_product(M.rows, M.values, i, x)


@kernel
def multiply(M: Matrix, x: Span, out: Span) -> None:
    """out = Mx."""
    for i in range(len(out)):
        out[i] = row_product(M, i, x)


@kernel
def multiply_magnitudes(M: Matrix, x: Span, out: Span) -> None:
    """out = |M| x."""
    starts, columns, entries = M.rows
    for i in range(len(out)):
        total = like(x, 0.0)
        for k in range(starts[i], starts[i + 1]):
            total += abs(M.values[entries[k]]) * x[columns[k]]
        out[i] = total


@kernel
def largest_terms(M: Matrix, x: Span, out: Span) -> None:
    """out_i = max_j |M_ij| x_j."""
    starts, columns, entries = M.rows
    for i in range(len(out)):
        size = like(x, 0.0)
        for k in range(starts[i], starts[i + 1]):
            size = maximum(abs(M.values[entries[k]]) * x[columns[k]], size)
        out[i] = size


@kernel
def count_nonzeros(M: Matrix, out: Span) -> None:
    starts, _, entries = M.rows
    for i in range(len(out)):
        count = like(out, 0.0)
        for k in range(starts[i], starts[i + 1]):
            count += where(M.values[entries[k]] == 0.0, 0.0, 1.0)
        out[i] = count


@kernel
def read_diagonal(M: Matrix, out: Span) -> None:
    starts, columns, entries = M.rows
    for i in range(len(out)):
        out[i] = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                out[i] = M.values[entries[k]]


@kernel
def rescale_sides(M: Matrix, left: Span, right: Span) -> None:
    """M_ij becomes left_i M_ij right_j."""
    starts, columns, entries = M.rows
    for i in range(len(left)):
        for k in range(starts[i], starts[i + 1]):
            M.values[entries[k]] *= left[i] * right[columns[k]]
