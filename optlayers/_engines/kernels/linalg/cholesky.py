"""S = U'ΣU for a dense quasi-definite S in one lane, with Σ a diagonal of signs.

LAPACK's routine gives up at the first pivot that rounding has spoiled, which an interior-point
method meets routinely. So the pivots are taken here, by the rule of `ldl`. The BLAS forms the large
products, but on small ones it would spend most of its time packing them.

S is the upper triangle of rows that lie `stride` apart, padded with zeros to whole vectors. U
overwrites it, with its diagonal inverted. The lower triangle is scratch.
"""

import math
from typing import NamedTuple

from optlayers._engines.kernels.linalg.blas import LOWER, PLAIN, TRANSPOSED, gemm, syrk
from optlayers._engines.kernels.linalg.lines import (
    Rows,
    add_line,
    add_product,
    add_transposed_product,
    copy_line,
    stride_of,
)
from optlayers._engines.kernels.linalg.tiles import HEIGHT, tile
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import WIDTH, first_lane
from optlayers._engines.kernels.simd.spans import Numbers, Span, as_vectors

_LEAF = 32  # rows that stay in the cache while they are factored
BLAS_WORK = 4_000_000  # multiply-adds, from which a product is left to the BLAS


class Square(NamedTuple):
    values: Span
    stride: int
    floors: Numbers  # each row's least pivot, with its sign; the signs change at most once


@inline
def _rows(square: Square, first: int, last: int) -> Rows:
    return Rows(square.values[first * square.stride : last * square.stride], square.stride)


@inline
def _tail(square: Square, i: int, column: int) -> Span:
    """Row i, from the vector that holds a column."""
    start = i * square.stride
    return square.values[start + column // WIDTH * WIDTH : start + stride_of(len(square.floors))]


@kernel
def _add_tiles(square: Square, first: int, last: int, sign: float, R: Rows) -> None:
    targets, step = as_vectors(square.values), square.stride // WIDTH
    depth = len(R.values) // R.stride
    for j in range(first // WIDTH, stride_of(len(square.floors)) // WIDTH):
        columns = Rows(R.values[j * WIDTH :], R.stride)
        for i in range(first, min(last, (j + 1) * WIDTH), HEIGHT):
            a, b, c, d = tile(R.values[i:], 1, R.stride, columns, depth)
            target = targets[i * step + j :]
            target[0] += sign * a
            if i + 1 < last:
                target[step] += sign * b
            if i + 2 < last:
                target[2 * step] += sign * c
            if i + 3 < last:
                target[3 * step] += sign * d


@kernel
def add_gram(square: Square, first: int, last: int, sign: float, R: Rows) -> None:
    """Add sign × R'R to the rows from first to last. It may read a tile past the end of R."""
    (S, stride, floors), height = square, last - first
    depth, width = len(R.values) // R.stride, len(floors) - last
    if depth * height * (height // 2 + width) < BLAS_WORK:
        _add_tiles(square, first, last, sign, R)
        return
    near, far = R.values[first:], R.values[last:]
    corner, beside = S[first * stride + first :], S[first * stride + last :]
    syrk((LOWER, PLAIN, height, depth, sign, near, R.stride, 1.0, corner, stride))
    shape = PLAIN, TRANSPOSED, width, height, depth
    gemm(shape + (sign, far, R.stride, near, R.stride, 1.0, beside, stride))  # noqa: RUF005


@kernel
def _factor_leaf(square: Square, first: int, last: int, sign: float) -> bool:
    (S, stride, floors), held = square, True
    for top in range(first, last, HEIGHT):
        if top > first:
            _add_tiles(square, top, min(top + HEIGHT, last), -sign, _rows(square, first, top))
        for i in range(top, min(top + HEIGHT, last)):
            row = _tail(square, i, i)
            for k in range(top, i):
                add_line(row, -sign * first_lane(S[k * stride + i]), _tail(square, k, i))
            pivot = sign * first_lane(S[i * stride + i])
            held &= pivot > abs(floors[i])
            inverse = 1.0 / math.sqrt(max(abs(pivot), abs(floors[i])))
            copy_line(row, sign * inverse, row)
            for k in range(WIDTH):
                row[k] = row[k] if k > i % WIDTH else 0.0
            S[i * stride + i] = inverse
    return held


@kernel
def eliminate(square: Square, start: int, end: int, interrupts: Interrupts) -> bool:
    """Take pivots of one sign, and leave the Schur complement below them.

    This is recursive Cholesky as a loop: after leaf k, as many leaves as its lowest bit update as
    many. Returns whether every pivot stayed above its floor.
    """
    floors, held = square.floors, True
    if start == end:
        return held
    sign = 1.0 if floors[start] > 0 else -1.0
    for first in range(start, end, _LEAF):
        last, leaves = min(first + _LEAF, end), (first - start) // _LEAF + 1
        held &= _factor_leaf(square, first, last, sign)
        reach = _LEAF * (leaves & -leaves)
        if last < end:
            add_gram(square, last, min(last + reach, end), -sign, _rows(square, last - reach, last))
        if should_stop(interrupts, reach * reach * (len(floors) - last) // 8):
            return False
    add_gram(square, end, len(floors), -sign, _rows(square, start, end))
    return held


@kernel
def factor(square: Square, interrupts: Interrupts) -> bool:
    """Take all pivots, and say whether each stayed above its floor."""
    floors, change = square.floors, 0
    while change < len(floors) and (floors[change] > 0) == (floors[0] > 0):
        change += 1
    held = eliminate(square, 0, change, interrupts)
    return eliminate(square, change, len(floors), interrupts) & held


@kernel
def forward(square: Square, pivots: int, v: Span) -> None:
    """Substitute forward through so many pivots. v is padded like a row."""
    (S, stride, floors), width = square, stride_of(len(square.floors))
    for top in range(0, pivots, WIDTH):
        last, edge = min(top + WIDTH, pivots), top + WIDTH
        for i in range(top, last):
            v[i] = value = -v[i] * S[i * stride + i]
            for k in range(i + 1, edge):
                v[k] += value * S[i * stride + k]
        add_transposed_product(v[edge:width], Rows(S[top * stride + edge :], stride), v[top:last])
    for i in range(pivots):
        v[i] = -v[i] if floors[i] > 0 else v[i]


@kernel
def backward(square: Square, pivots: int, v: Span) -> None:
    """Substitute backward, with the rest of v already solved for."""
    (S, stride, _), width = square, stride_of(len(square.floors))
    for i in range(pivots):
        v[i] = -v[i]
    for top in range(stride_of(pivots) - WIDTH, -1, -WIDTH):
        last, edge = min(top + WIDTH, pivots), top + WIDTH
        add_product(v[top:last], Rows(S[top * stride + edge :], stride), v[edge:width])
        for i in range(last - 1, top - 1, -1):
            total = v[i]
            for k in range(edge - 1, i, -1):
                total += S[i * stride + k] * v[k]
            v[i] = -total * S[i * stride + i]


@inline
def solve(square: Square, v: Span) -> None:
    """v becomes S⁻¹v."""
    forward(square, len(square.floors), v)
    backward(square, len(square.floors), v)
