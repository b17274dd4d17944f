"""Whole-vector operations on spans of lanes."""

from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, where
from optlayers._engines.kernels.simd.spans import Span


@kernel
def fill(target: Span, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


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
