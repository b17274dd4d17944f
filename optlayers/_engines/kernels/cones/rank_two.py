"""The operator c I + (a - c) uu' + (b - c) ww', with u and w orthonormal.

The Jacobians of the second-order, exponential and power cones all have this form: u points along
the projection (a = 1), w along what it removes (b = 0), and curvature puts c between the two.
A cone's spectrum holds (a, b, c, c, ...).
"""

from optlayers._engines.kernels.linalg.triples import Triple, choose, store
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Span


@inline
def eigenvalues(spectrum: Span) -> Triple:
    # In fewer than three dimensions u and w span everything, and c does not matter.
    last = len(spectrum) - 1
    return spectrum[0], spectrum[min(1, last)], spectrum[last]


@inline
def set_eigenvalues(spectrum: Span, a: Lanes, b: Lanes, c: Lanes) -> None:
    for i in range(len(spectrum)):
        spectrum[i] = a if i == 0 else b if i == 1 else c


@inline
def set_jacobian(spectrum: Span, inside: Mask, polar: Mask, c: Lanes) -> None:
    """D is the identity inside the dual cone, zero inside its polar, and (1, 0, c) between."""
    c = where(polar, 0.0, where(inside, 1.0, c))
    set_eigenvalues(spectrum, where(polar, 0.0, 1.0), where(inside & ~polar, 1.0, 0.0), c)


@inline
def set_basis(u: Span, w: Span, curved: Mask, along: Triple, away: Triple) -> None:
    """Store u and w, and zeros where D is a multiple of the identity and they mean nothing."""
    zero = like(u, 0.0)
    store(u, choose(curved, along, (zero, zero, zero)))
    store(w, choose(curved, away, (zero, zero, zero)))


@kernel
def apply(values: Triple, u: Span, w: Span, v: Span, out: Span) -> None:
    """out = Mv; it may be v itself."""
    a, b, c = values
    along = away = like(v, 0.0)
    for i in range(len(v)):
        along += u[i] * v[i]
        away += w[i] * v[i]
    for i in range(len(v)):
        out[i] = c * v[i] + (a - c) * along * u[i] + (b - c) * away * w[i]


@kernel
def write_block(values: Triple, u: Span, w: Span, diagonal: Span, coupling: Span) -> None:
    """Write M, with a <= c <= b, as its strict upper triangle or as two extra columns."""
    a, b, c = values
    size = len(u)
    if len(coupling) < size * (size - 1) // 2:
        along, away = sqrt(maximum(c - a, 0.0)), sqrt(maximum(b - c, 0.0))
        for i in range(size):
            diagonal[i], coupling[i], coupling[size + i] = c, along * u[i], away * w[i]
        return
    k = 0
    for i in range(size):
        along, away = (a - c) * u[i], (b - c) * w[i]
        diagonal[i] = c + along * u[i] + away * w[i]
        for j in range(i + 1, size):
            coupling[k] = along * u[j] + away * w[j]
            k += 1
