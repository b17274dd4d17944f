"""S = LΣL' for a dense quasi-definite S in one lane, with Σ a diagonal of signs.

LAPACK's routine gives up at the first pivot that rounding has spoiled, which an interior-point
method meets routinely. So the pivots are taken here, by the rule of `ldl`, and the BLAS does the
rest. S is the lower triangle of rows that lie `stride` apart, and L overwrites it.
"""

import math
from typing import NamedTuple

from optlayers._engines.kernels.linalg.blas import (
    LEFT,
    NOT_UNIT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    gemm,
    syrk,
    trsm,
    trsv,
)
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.spans import Numbers

_LEAF = 16  # columns that are factored without the BLAS


class Square(NamedTuple):
    values: Numbers
    stride: int
    floors: Numbers  # each row's least pivot, with its sign; the signs change at most once


@kernel
def _factor_leaf(square: Square, first: int, last: int, sign: float) -> None:
    S, stride, floors = square
    for j in range(first, last):
        pivot = S[j * stride + j] = math.sqrt(max(abs(S[j * stride + j]), abs(floors[j])))
        factor = sign / pivot
        for i in range(j + 1, last):
            row = S[i * stride :]
            row[j] *= factor
            for k in range(j + 1, i + 1):
                row[k] -= sign * row[j] * S[k * stride + j]
    corner, below = S[first * stride + first :], S[last * stride + first :]
    width, height = last - first, len(floors) - last
    trsm((LEFT, UPPER, TRANSPOSED, NOT_UNIT, width, height, sign, corner, stride, below, stride))


@kernel
def _update(square: Square, first: int, middle: int, last: int, sign: float) -> None:
    """Subtract what the columns from first to middle give those from middle to last."""
    S, stride, floors = square
    depth, width, height = middle - first, last - middle, len(floors) - last
    near, far = S[middle * stride + first :], S[last * stride + first :]
    corner, below = S[middle * stride + middle :], S[last * stride + middle :]
    syrk((UPPER, TRANSPOSED, width, depth, -sign, near, stride, 1.0, corner, stride))
    shape = TRANSPOSED, PLAIN, width, height, depth
    gemm(shape + (-sign, near, stride, far, stride, 1.0, below, stride))  # noqa: RUF005


@kernel
def factor(square: Square, interrupts: Interrupts) -> None:
    """Recursive Cholesky, as a loop: after leaf k, as many leaves as its lowest bit update as many.

    Nearly all the work is then in a few large products.
    """
    size, floors, start = len(square.floors), square.floors, 0
    while start < size:
        end, sign = start, 1.0 if floors[start] > 0 else -1.0
        while end < size and floors[end] * sign > 0:
            end += 1
        for first in range(start, end, _LEAF):
            last, leaves = min(first + _LEAF, end), (first - start) // _LEAF + 1
            _factor_leaf(square, first, last, sign)
            reach = _LEAF * (leaves & -leaves)
            if last < end:
                _update(square, last - reach, last, min(last + reach, end), sign)
            if should_stop(interrupts, reach * reach * (size - last) // 8):
                return
        _update(square, start, end, size, sign)
        start = end


@kernel
def solve(square: Square, v: Numbers) -> None:
    """v becomes S⁻¹v."""
    L, stride, floors = square
    trsv((UPPER, TRANSPOSED, NOT_UNIT, len(floors), L, stride, v, 1))
    for i in range(len(floors)):
        v[i] = v[i] if floors[i] > 0 else -v[i]
    trsv((UPPER, PLAIN, NOT_UNIT, len(floors), L, stride, v, 1))
