"""Small dense square matrices over lanes, stored row by row."""

import numpy as np

from optlayers._engines.kernels.linalg import tiles
from optlayers._engines.kernels.linalg.blas import (
    PLAIN,
    TRANSPOSED,
    UPPER,
    VECTORS,
    gemm,
    has_blas,
    one_lane_kernel,
    syevd,
)
from optlayers._engines.kernels.linalg.vectors import (
    add_multiple,
    copy,
    dot,
    fill,
    nan_unless_finite,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ROOT_TWO, TINY, ratio
from optlayers._engines.kernels.simd.lanes import Lanes, any_lane, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Span, integers

_MAX_SWEEPS = 30  # Jacobi's method converges quadratically, and takes about seven from cold
_BLAS_SIDE, _LAPACK_SIDE = 6, 10  # from these sides on, one lane is faster through the libraries
_TILED_SIDES = 8, 96  # between these, it is faster still in tiles
_BISECTIONS = 24


@kernel
def unpack(side: int, packed: Span, M: Span) -> None:
    for i in range(side):
        M[i * side + i] = packed[0]
        for j in range(i + 1, side):
            M[i * side + j] = M[j * side + i] = packed[j - i] * (1 / ROOT_TWO)
        packed = packed[side - i :]


@kernel
def pack(side: int, M: Span, packed: Span) -> None:
    for i in range(side):
        packed[0] = M[i * side + i]
        for j in range(i + 1, side):
            packed[j - i] = M[i * side + j] * ROOT_TWO
        packed = packed[side - i :]


@kernel
def set_identity(side: int, M: Span) -> None:
    for i in range(side * side):
        M[i] = 0.0 if i % (side + 1) else 1.0


@kernel
def transpose(side: int, M: Span) -> None:
    for i in range(side):
        for j in range(i):
            M[i * side + j], M[j * side + i] = M[j * side + i], M[i * side + j]


@one_lane_kernel
def _product_by_blas(A: Span, B: Span, out: Span, side: int) -> None:
    height, width = len(A) // side, len(B) // side
    gemm((TRANSPOSED, PLAIN, width, height, side, 1.0, B, side, A, side, 0.0, out, width))


@kernel
def product(side: int, A: Span, B: Span, out: Span) -> None:
    """out = AB', for A and B with rows of length `side`.

    It takes two rows by two at a time, so that each load serves two products.
    """
    if has_blas(A) and side >= _BLAS_SIDE:
        _product_by_blas(A, B, out, side)
        return
    height, width = len(A) // side, len(B) // side
    for i in range(0, height, 2):
        for j in range(0, width, 2):
            below, right = min(i + 1, height - 1), min(j + 1, width - 1)
            first = second = third = fourth = like(A, 0.0)
            for k in range(side):
                first += A[i * side + k] * B[j * side + k]
                second += A[i * side + k] * B[right * side + k]
                third += A[below * side + k] * B[j * side + k]
                fourth += A[below * side + k] * B[right * side + k]
            out[i * width + j], out[i * width + right] = first, second
            out[below * width + j], out[below * width + right] = third, fourth


@inline
def _is_tiled(side: int, B: Span) -> bool:
    return has_blas(B) and _TILED_SIDES[0] <= side <= _TILED_SIDES[1] and len(B) == side * side


@kernel
def congruence(side: int, B: Span, M: Span, work: Span) -> None:
    """A symmetric M becomes BMB', which is smaller if B has fewer rows."""
    if _is_tiled(side, B):
        tiles.multiply(B, M, work, side, False)
        transpose(side, work)
        tiles.multiply(B, work, M, side, False)
    else:
        product(side, B, M, work)
        product(side, work[: len(B)], B, M)


@kernel
def transposed_congruence(side: int, B: Span, M: Span, work: Span) -> None:
    """The upper triangle of a symmetric M becomes that of B'MB."""
    if _is_tiled(side, B):
        tiles.multiply(M, B, work, side, False)
        tiles.multiply(B, work, M, side, True)
    else:
        transpose(side, B)
        congruence(side, B, M, work)
        transpose(side, B)


@inline
def _rotate(side: int, M: Span, p: int, q: int, cosine: Lanes, sine: Lanes) -> None:
    for k in range(side):
        a, b = M[p * side + k], M[q * side + k]
        M[p * side + k], M[q * side + k] = cosine * a - sine * b, sine * a + cosine * b


@kernel
def _diagonalize(side: int, M: Span, basis: Span) -> None:
    """Rotate a symmetric M until it is diagonal, and the rows of `basis` along with it.

    Jacobi's method has no branch that lanes could disagree on, and is quick on a matrix that is
    nearly diagonal already.
    """
    negligible = 1e-31 * dot(M[: side * side], M) / side
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for p in range(side):
            for q in range(p + 1, side):
                corner, first, second = M[p * side + q], M[p * side + p], M[q * side + q]
                needed = corner * corner > negligible
                if not any_lane(needed):
                    continue
                rotated = True
                half = 0.5 * (second - first)
                radius = sqrt(half * half + corner * corner)
                tangent = where(needed, corner / (half + where(half < 0.0, -radius, radius)), 0.0)
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                _rotate(side, basis, p, q, cosine, tangent * cosine)
                _rotate(side, M, p, q, cosine, tangent * cosine)
                M[p * side + p] = first - tangent * corner
                M[q * side + q] = second + tangent * corner
                M[p * side + q] = M[q * side + p] = where(needed, 0.0, corner)
                for k in range(side):
                    M[k * side + p], M[k * side + q] = M[p * side + k], M[q * side + k]
        if not rotated:
            return


@one_lane_kernel
def _decompose_by_lapack(M: Span, basis: Span, values: Span, work: Span) -> None:
    side, counters = len(values), integers(M)
    copy(basis, M)
    fill(values, np.nan)
    if nan_unless_finite(basis) == 0.0:  # LAPACK prints a complaint about anything else
        counters[0], room = 0, 2 * len(M) - 2
        syevd((VECTORS, UPPER, side, basis, side, values, work, len(work), M[1:], room, counters))
        if counters[0]:
            fill(values, np.nan)


@kernel
def decompose(side: int, M: Span, basis: Span, values: Span, work: Span) -> None:
    """The eigenvalues of a symmetric M, and its eigenvectors as the rows of `basis`.

    `basis` holds an orthogonal guess, and `work` has room for three squares. Overwrites M.
    """
    if has_blas(M) and side >= _LAPACK_SIDE:
        _decompose_by_lapack(M, basis, values[:side], work[: 3 * len(M)])
        return
    congruence(side, basis, M, work)
    _diagonalize(side, M, basis)
    for i in range(side):
        values[i] = M[i * side + i]


@kernel
def cholesky(side: int, M: Span, inverse: Span) -> None:
    """M becomes the lower triangular L with LL' = M, and `inverse` the transpose of L⁻¹."""
    fill(inverse, 0.0)
    for i in range(side):
        row = M[i * side : (i + 1) * side]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], M[j * side :])) * inverse[j * side + j]
        row[i] = sqrt(maximum(row[i] - dot(row[:i], row), TINY))
        fill(row[i + 1 :], 0.0)
        inverse[i * side + i] = 1.0 / row[i]
        for j in range(i):
            inverse[j * side + i] = -dot(row[j:i], inverse[j * side + j :]) * inverse[i * side + i]


@kernel
def _tridiagonalize(side: int, M: Span, squares: Span, image: Span) -> None:
    """Householder's reduction, in M's lower triangle. Writes the squares of the subdiagonal."""
    for k in range(side - 1, 0, -1):
        u, w = M[k * side : k * side + k], image[:k]
        squares[k] = dot(u, u)
        length = where(u[k - 1] < 0.0, -sqrt(squares[k]), sqrt(squares[k]))
        u[k - 1] += length
        weight = ratio(like(M, 1.0), length * u[k - 1])
        for i in range(k):
            row, total = M[i * side :], M[i * side + i] * u[i]
            for j in range(i):
                total += row[j] * u[j]
                w[j] += row[j] * (weight * u[i])
            w[i] = weight * total
        add_multiple(w, -0.5 * weight * dot(w, u), u)
        for i in range(k):
            row, first, second = M[i * side :], u[i], w[i]
            for j in range(i + 1):
                row[j] = row[j] - first * w[j] - second * u[j]


@kernel
def negative_part(side: int, M: Span, work: Span) -> Lanes:
    """A close upper bound on max(0, -λ), for the least eigenvalue λ of M, which it overwrites."""
    low, high = like(M, 0.0), sqrt(dot(M, M))
    squares = work[:side]
    _tridiagonalize(side, M, squares, work[side:])
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        pivot = M[0] + middle
        definite = pivot > 0.0
        for k in range(1, side):
            pivot = M[k * side + k] + middle - squares[k] / pivot
            definite &= pivot > 0.0
        low, high = where(definite, low, middle), where(definite, middle, high)
    return high
