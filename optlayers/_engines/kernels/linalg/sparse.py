"""Sparse matrices whose pattern all lanes share, and which in one lane may have a dense block."""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.linalg import block
from optlayers._engines.kernels.linalg.block import Block, Outline
from optlayers._engines.kernels.linalg.lines import LARGEST, MAGNITUDES, PRODUCT
from optlayers._engines.kernels.linalg.vectors import nan_unless_finite, norm_inf
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, first_lane, like, maximum, where
from optlayers._engines.kernels.simd.spans import Indices, Numbers, Span, gather


class Rows(NamedTuple):
    """A pattern by rows. It points into the values, so that A and A' share one copy of them."""

    starts: Indices
    columns: Indices
    entries: Indices


class Outlines(NamedTuple):
    """The dense blocks of A and P, and how many values each matrix has with its block."""

    A: Outline | None
    P: Outline | None
    A_size: int
    P_size: int


class Matrix(NamedTuple):
    """`rows` has the entries outside the block, whose values come first.

    Where all lanes hold one matrix, `shared` has those again, as plain numbers in row order.
    """

    rows: Rows
    values: Span
    shared: Numbers
    block: Block | None


def by_rows(rows: np.ndarray, columns: np.ndarray, count: int) -> Rows:
    entries = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[entries], np.arange(count + 1))
    return Rows(*(part.astype(np.int32) for part in (starts, columns[entries], entries)))


@inline
def sparse_values(M: Matrix) -> Span:
    return M.values[: len(M.rows.entries)]


@kernel
def load(M: Matrix, table: np.ndarray, samples: Indices) -> None:
    if M.block is None:
        gather(M.values, table, samples)
    block.load(M.block, M.values, table, samples)


@kernel
def measure(M: Matrix, work: Span) -> tuple[Lanes, Lanes]:
    """The largest magnitude, and zero if all entries are finite or else NaN."""
    work[0], work[1] = norm_inf(sparse_values(M)), nan_unless_finite(sparse_values(M))
    block.measure(M.block, work)
    return work[0], work[1]


@kernel
def copy_shared(M: Matrix) -> None:
    for k in range(len(M.shared)):
        M.shared[k] = first_lane(M.values[M.rows.entries[k]])


@inline
def row_product(M: Matrix, i: int, x: Span) -> Lanes:
    """(Mx)_i without the block, in several sums, so that no addition waits for the last."""
    (starts, columns, entries), values, shared, _ = M
    k, end = np.intp(starts[i]), np.intp(starts[i + 1])
    first = second = third = fourth = like(x, 0.0)
    if len(shared):
        while k + 3 < end:
            first += shared[k] * x[columns[k]]
            second += shared[k + 1] * x[columns[k + 1]]
            third += shared[k + 2] * x[columns[k + 2]]
            fourth += shared[k + 3] * x[columns[k + 3]]
            k += 4
        first, second = first + third, second + fourth
        for last in range(k, end):
            first += shared[last] * x[columns[last]]
        return first + second
    while k + 1 < end:
        first += values[entries[k]] * x[columns[k]]
        second += values[entries[k + 1]] * x[columns[k + 1]]
        k += 2
    if k < end:
        first += values[entries[k]] * x[columns[k]]
    return first + second


@kernel
def multiply(M: Matrix, x: Span, out: Span) -> None:
    """out = Mx."""
    for i in range(len(out)):
        out[i] = row_product(M, i, x)
    block.fold(M.block, x, out, PRODUCT)


@kernel
def multiply_magnitudes(M: Matrix, x: Span, out: Span) -> None:
    """out = |M| x."""
    starts, columns, entries = M.rows
    for i in range(len(out)):
        total = like(x, 0.0)
        for k in range(starts[i], starts[i + 1]):
            total += abs(M.shared[k] if len(M.shared) else M.values[entries[k]]) * x[columns[k]]
        out[i] = total
    block.fold(M.block, x, out, MAGNITUDES)


@kernel
def largest_terms(M: Matrix, x: Span, out: Span) -> None:
    """out_i = max_j |M_ij| x_j."""
    starts, columns, entries = M.rows
    for i in range(len(out)):
        size = like(x, 0.0)
        for k in range(starts[i], starts[i + 1]):
            size = maximum(abs(M.values[entries[k]]) * x[columns[k]], size)
        out[i] = size
    block.fold(M.block, x, out, LARGEST)


@kernel
def count_above(M: Matrix, least: Lanes, out: Span) -> None:
    """How many entries of each row are larger in magnitude than `least`."""
    starts, _, entries = M.rows
    for i in range(len(out)):
        count = like(out, 0.0)
        for k in range(starts[i], starts[i + 1]):
            count += where(abs(M.values[entries[k]]) > least, 1.0, 0.0)
        out[i] = count
    block.count_above(M.block, least, out)


@kernel
def read_diagonal(M: Matrix, out: Span) -> None:
    starts, columns, entries = M.rows
    for i in range(len(out)):
        out[i] = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                out[i] = M.values[entries[k]]
    block.read_diagonal(M.block, out)


@kernel
def write_dense(M: Matrix, rows: Indices, columns: Indices, out: Span) -> None:
    """out[rows[i] + columns[j]] = M_ij, wherever neither offset is negative."""
    starts, places, entries = M.rows
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            if rows[i] >= 0 and columns[places[k]] >= 0:
                out[rows[i] + columns[places[k]]] = M.values[entries[k]]
    block.write_dense(M.block, rows, columns, out)


@kernel
def rescale_sides(M: Matrix, left: Span, right: Span) -> None:
    """M_ij becomes left_i M_ij right_j."""
    starts, columns, entries = M.rows
    for i in range(len(left)):
        for k in range(starts[i], starts[i + 1]):
            M.values[entries[k]] *= left[i] * right[columns[k]]
    block.rescale_sides(M.block, left, right)
