"""Whole-vector operations on spans of lanes."""

from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, ROOT_TWO
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, minimum, where
from optlayers._engines.kernels.simd.spans import Indices, Span


@kernel
def fill(target: Span, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel
def clear(target: Span) -> None:
    """As `fill` with zero, which LLVM turns into one `memset`."""
    for i in range(len(target)):
        target[i] = 0.0


@kernel
def copy(target: Span, source: Span) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def add_multiple(target: Span, factor: Lanes, source: Span) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel
def rescale(target: Span, factor: Lanes) -> None:
    for i in range(len(target)):
        target[i] *= factor


@inline
def dot(a: Span, b: Span) -> Lanes:
    total = like(a, 0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def norm_inf(a: Span) -> Lanes:
    """‖a‖∞, passing over any NaN."""
    size = like(a, 0.0)
    for i in range(len(a)):
        size = maximum(abs(a[i]), size)
    return size


@kernel
def rescale_each(target: Span, factors: Span) -> None:
    for i in range(len(target)):
        target[i] *= factors[i]


@kernel
def copy_where(mask: Mask, target: Span, source: Span) -> None:
    for i in range(len(target)):
        target[i] = where(mask, source[i], target[i])


@kernel
def nan_unless_finite(a: Span) -> Lanes:
    """Zero in the lanes where every entry is finite."""
    total = like(a, 0.0)
    for i in range(len(a)):
        total += 0.0 * a[i]
    return total


@kernel
def least_positive(v: Span) -> Lanes:
    """The smallest magnitude that is not zero, or a huge number."""
    least = like(v, HUGE)
    for i in range(len(v)):
        least = where(abs(v[i]) > 0.0, minimum(abs(v[i]), least), least)
    return least


@kernel
def rotate(v: Span, pairs: Indices) -> None:
    """Each pair (a, b), at pairs[2k] and pairs[2k + 1], becomes (a + b, a - b)/√2."""
    for k in range(0, len(pairs), 2):
        a, b = v[pairs[k]] * (1 / ROOT_TWO), v[pairs[k + 1]] * (1 / ROOT_TWO)
        v[pairs[k]], v[pairs[k + 1]] = a + b, a - b
