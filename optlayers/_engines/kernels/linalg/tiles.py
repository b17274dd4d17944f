"""Products of small matrices in one lane, a tile at a time, with its sums in registers.

At these sizes the BLAS spends about half of its time packing the operands.
"""

from optlayers._engines.kernels.linalg.blas import one_lane_kernel
from optlayers._engines.kernels.linalg.lines import Rows
from optlayers._engines.kernels.simd.compiler import inline
from optlayers._engines.kernels.simd.lanes import WIDTH, Lanes, like
from optlayers._engines.kernels.simd.spans import Span, as_vectors, numbers

HEIGHT = 4  # a tile has so many rows, of one vector each


@inline
def tile(X: Span, down: int, across: int, Y: Rows, depth: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The first tile of XY, where X's entry (i, k) lies at i × down + k × across."""
    a = b = c = d = like(as_vectors(X), 0.0)
    for k in range(depth):
        left, vector = numbers(X[k * across :]), as_vectors(Y.values[k * Y.stride :])[0]
        a, b = a + left[0] * vector, b + left[down] * vector
        c, d = c + left[2 * down] * vector, d + left[3 * down] * vector
    return a, b, c, d


@one_lane_kernel
def multiply(X: Span, Y: Span, out: Span, side: int, transposed: bool) -> None:
    """out = XY, or the upper triangle of X'Y, for squares at least a vector wide.

    They need no padding, as the last tiles overlap the ones before.
    """
    down, across = (1, side) if transposed else (side, 1)
    for left in range(0, side, WIDTH):
        j = min(left, side - WIDTH)
        for top in range(0, j + WIDTH if transposed else side, HEIGHT):
            i = min(top, side - HEIGHT)
            a, b, c, d = tile(X[i * down :], down, across, Rows(Y[j:], side), side)
            corner = out[i * side + j :]
            as_vectors(corner)[0], as_vectors(corner[side:])[0] = a, b
            as_vectors(corner[2 * side :])[0], as_vectors(corner[3 * side :])[0] = c, d
