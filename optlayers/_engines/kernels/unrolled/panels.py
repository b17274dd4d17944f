"""Products with a sparse matrix, four rows at a time where they have columns in common.

A row alone loads an index and an x for every multiply-add. The rows of a panel share those loads,
which halves the time of a dense block. On a GPU each thread keeps to rows of its own.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.linalg.sparse import Matrix, Rows, by_rows, row_product
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, like
from optlayers._engines.kernels.simd.spans import Indices, Span
from optlayers._engines.kernels.simd.team import Team, each, members

HEIGHT = 4  # as the code below is written out


class Paneled(NamedTuple):
    """The rows of panel p all begin with the same `common[p]` columns."""

    matrix: Matrix
    common: Indices


class Terms(NamedTuple):
    """Pairs of vectors. Each lies `stride` places after the one before."""

    left: Span
    right: Span
    pairs: int
    stride: int


def by_panels(rows: np.ndarray, columns: np.ndarray, count: int) -> tuple[Rows, np.ndarray]:
    """`by_rows` with each panel's common columns first, and their number for each panel."""
    places = (rows // HEIGHT).astype(np.int64) * (int(columns.max(initial=0)) + 1) + columns
    _, which, repeats = np.unique(places, return_inverse=True, return_counts=True)
    is_common = repeats[which] == HEIGHT
    plain = by_rows(rows, columns, count)
    order = np.lexsort((~is_common[plain.entries], rows[plain.entries]))
    common = np.bincount(rows[is_common] // HEIGHT, minlength=-(-count // HEIGHT)) // HEIGHT
    return Rows(plain.starts, plain.columns[order], plain.entries[order]), common.astype(np.int32)


@inline
def _is_panel(team: Team, M: Paneled, i: int) -> bool:
    """Whether a panel starts at row i that is worth taking as one."""
    return members(team) == 1 and i % HEIGHT == 0 and M.common[i // HEIGHT] >= HEIGHT


@inline
def _firsts(rows: Rows, i: int) -> tuple[int, int, int, int]:
    return rows.starts[i], rows.starts[i + 1], rows.starts[i + 2], rows.starts[i + 3]


@inline
def _common_sums(M: Matrix, i: int, common: int, x: Span) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    (_, columns, entries), values, shared = M.rows, M.values, M.shared
    a, b, c, d = _firsts(M.rows, i)
    first = second = third = fourth = like(x, 0.0)
    if len(shared):
        for k in range(common):
            factor = x[columns[a + k]]
            first += shared[a + k] * factor
            second += shared[b + k] * factor
            third += shared[c + k] * factor
            fourth += shared[d + k] * factor
    else:
        for k in range(common):
            factor = x[columns[a + k]]
            first += values[entries[a + k]] * factor
            second += values[entries[b + k]] * factor
            third += values[entries[c + k]] * factor
            fourth += values[entries[d + k]] * factor
    return first, second, third, fourth


@inline
def _finish_row(M: Matrix, i: int, common: int, x: Span, total: Lanes) -> Lanes:
    starts, columns, entries = M.rows
    for k in range(starts[i] + common, starts[i + 1]):
        total += (like(x, M.shared[k]) if len(M.shared) else M.values[entries[k]]) * x[columns[k]]
    return total


@inline
def _store(out: Span, i: int, value: Lanes, adds: bool) -> None:
    out[i] = out[i] + value if adds else value


@kernel
def multiply(team: Team, M: Paneled, x: Span, out: Span, adds: bool) -> None:
    """out = Mx, or out += Mx. A member writes the places that `each` gives it."""
    matrix, done = M.matrix, 0
    for i in each(team, 0 if adds and not len(matrix.rows.columns) else len(out)):
        if i < done:
            continue
        if _is_panel(team, M, i):
            common, done = M.common[i // HEIGHT], i + HEIGHT
            sums = _common_sums(matrix, i, common, x)
            _store(out, i, _finish_row(matrix, i, common, x, sums[0]), adds)
            _store(out, i + 1, _finish_row(matrix, i + 1, common, x, sums[1]), adds)
            _store(out, i + 2, _finish_row(matrix, i + 2, common, x, sums[2]), adds)
            _store(out, i + 3, _finish_row(matrix, i + 3, common, x, sums[3]), adds)
        else:
            _store(out, i, row_product(matrix, i, x), adds)


@inline
def _add_common_outers(rows: Rows, i: int, common: int, terms: Terms, gradient: Span) -> None:
    (a, b, c, d), left, entries = _firsts(rows, i), terms.left[i:], rows.entries
    for k in range(common):
        right = terms.right[rows.columns[a + k] :]
        first = second = third = fourth = like(left, 0.0)
        for term in range(terms.pairs):
            at = term * terms.stride
            factor = right[at]
            first += left[at] * factor
            second += left[at + 1] * factor
            third += left[at + 2] * factor
            fourth += left[at + 3] * factor
        gradient[entries[a + k]] += first
        gradient[entries[b + k]] += second
        gradient[entries[c + k]] += third
        gradient[entries[d + k]] += fourth


@kernel
def add_outers(team: Team, M: Paneled, terms: Terms, gradient: Span) -> None:
    """Add the sum of left right' to a gradient with M's pattern, unless that is empty."""
    rows, (left, right, pairs, stride), done, common = M.matrix.rows, terms, 0, 0
    for i in each(team, len(rows.starts) - 1 if len(gradient) else 0):
        if _is_panel(team, M, i):
            common, done = M.common[i // HEIGHT], i + HEIGHT
            _add_common_outers(rows, i, common, terms, gradient)
        for k in range(rows.starts[i] + (common if i < done else 0), rows.starts[i + 1]):
            total, j = like(left, 0.0), rows.columns[k]
            for term in range(pairs):
                total += left[term * stride + i] * right[term * stride + j]
            gradient[rows.entries[k]] += total
