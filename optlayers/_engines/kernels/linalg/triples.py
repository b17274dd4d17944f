"""Vectors of size three, held in registers."""

from typing import TypeAlias

from optlayers._engines.kernels.simd.compiler import inline
from optlayers._engines.kernels.simd.elementary import TINY
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, sqrt, where
from optlayers._engines.kernels.simd.spans import Span

Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]


@inline
def load(span: Span) -> Triple:
    return span[0], span[1], span[2]


@inline
def store(span: Span, a: Triple) -> None:
    span[0], span[1], span[2] = a


@inline
def inner(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def times(factor: Lanes, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def each(a: Triple, b: Triple) -> Triple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inline
def magnitudes(a: Triple) -> Triple:
    return abs(a[0]), abs(a[1]), abs(a[2])


@inline
def plus(a: Triple, factor: Lanes, b: Triple) -> Triple:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def choose(mask: Mask, a: Triple, b: Triple) -> Triple:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inline
def unit(a: Triple) -> Triple:
    return times(1.0 / sqrt(inner(a, a) + TINY), a)
