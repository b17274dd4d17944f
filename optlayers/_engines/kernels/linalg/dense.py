"""Small dense square matrices over lanes, stored row by row."""

from optlayers._engines.kernels.linalg.vectors import dot
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ROOT_TWO
from optlayers._engines.kernels.simd.lanes import Lanes, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Span

_MAX_SWEEPS = 30  # Jacobi's method converges quadratically, and takes about seven from cold


@kernel
def unpack(side: int, packed: Span, M: Span) -> None:
    k = 0
    for i in range(side):
        for j in range(i, side):
            M[i * side + j] = M[j * side + i] = packed[k] * (1.0 if i == j else 1 / ROOT_TWO)
            k += 1


@kernel
def pack(side: int, M: Span, packed: Span) -> None:
    k = 0
    for i in range(side):
        for j in range(i, side):
            packed[k] = M[i * side + j] * (1.0 if i == j else ROOT_TWO)
            k += 1


@kernel
def set_identity(side: int, M: Span) -> None:
    for i in range(side * side):
        M[i] = 0.0 if i % (side + 1) else 1.0


@kernel
def transpose(side: int, M: Span) -> None:
    for i in range(side):
        for j in range(i):
            M[i * side + j], M[j * side + i] = M[j * side + i], M[i * side + j]


@kernel
def product(side: int, A: Span, B: Span, out: Span) -> None:
    """out = AB', for A and B with rows of length `side`.

    It takes two rows by two at a time, so that each load serves two products.
    """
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


@kernel
def congruence(side: int, B: Span, M: Span, work: Span) -> None:
    """A symmetric M becomes BMB', which is smaller if B has fewer rows."""
    product(side, B, M, work)
    product(side, work[: len(B)], B, M)


@inline
def _rotate(side: int, M: Span, p: int, q: int, cosine: Lanes, sine: Lanes) -> None:
    for k in range(side):
        a, b = M[p * side + k], M[q * side + k]
        M[p * side + k], M[q * side + k] = cosine * a - sine * b, sine * a + cosine * b


@kernel
def diagonalize(side: int, M: Span, basis: Span) -> None:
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
