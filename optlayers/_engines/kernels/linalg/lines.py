"""Dense rows in one lane, padded with zeros so that they can be taken in whole vectors."""

from typing import NamedTuple

from optlayers._engines.kernels.linalg.vectors import dot
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    largest_lane,
    like,
    maximum,
    sum_of_lanes,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, as_vectors, numbers, take

# What a fold makes of the entries a and a vector x: Σ ax, Σ |a|x, max |a|x, or how many |a| > x.
PRODUCT, MAGNITUDES, LARGEST, COUNT = range(4)


class Rows(NamedTuple):
    values: Span
    stride: int


@inline
def stride_of(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


@inline
def stride_for(length: int) -> int:
    """For rows that are also read by columns: an odd number of cache lines uses all cache sets."""
    return stride_of(length) | WIDTH


@kernel
def take_lines(arena: Arena, size: int) -> Span:
    """As `take`, from the start of a cache line if the arena starts at one."""
    arena.used[0] = stride_of(arena.used[0])
    return take(arena, size)


@inline
def copy_line(target: Span, factor: float, source: Span) -> None:
    """target = factor source, for as long as the source is."""
    targets, sources = as_vectors(target), as_vectors(source)
    for k in range(len(sources)):
        targets[k] = factor * sources[k]


@inline
def add_line(target: Span, factor: float, source: Span) -> None:
    targets, sources = as_vectors(target), as_vectors(source)
    for k in range(len(sources)):
        targets[k] += factor * sources[k]


@inline
def line_product(line: Span, x: Span) -> Lanes:
    return like(line, sum_of_lanes(dot(as_vectors(line), as_vectors(x))))


@inline
def combine(how: int, a: Lanes, b: Lanes) -> Lanes:
    return maximum(a, b) if how == LARGEST else a + b


@inline
def _fold(how: int, a: Lanes, x: Lanes, total: Lanes) -> Lanes:
    if how == COUNT:
        return total + where(abs(a) > x, 1.0, 0.0)
    return total + a * x if how == PRODUCT else combine(how, abs(a) * x, total)


@inline
def _fold_lanes(how: int, lanes: Lanes, total: Lanes) -> Lanes:
    return maximum(largest_lane(lanes), total) if how == LARGEST else sum_of_lanes(lanes) + total


@inline
def fold_along(rows: Rows, x: Span, out: Span, how: int) -> None:
    """Fold each row into its entry of `out`. Four rows share each load of x."""
    lines, step = as_vectors(rows.values), rows.stride // WIDTH
    vectors, last = as_vectors(x), len(out) - 1
    for i in range(0, len(out), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = like(vectors, 0.0)
        for p in range(len(vectors)):
            column, factor = lines[p:], vectors[p]
            a, b = _fold(how, column[i * step], factor, a), _fold(how, column[j * step], factor, b)
            c, d = _fold(how, column[k * step], factor, c), _fold(how, column[m * step], factor, d)
        out[i], out[j], out[k], out[m] = (
            _fold_lanes(how, a, out[i]),
            _fold_lanes(how, b, out[j]),
            _fold_lanes(how, c, out[k]),
            _fold_lanes(how, d, out[m]),
        )


@inline
def fold_across(rows: Rows, x: Span, out: Span, how: int) -> None:
    """Fold each column into its entry of `out`, four rows at a time."""
    lines, step = as_vectors(rows.values), rows.stride // WIDTH
    totals, factors, whole = as_vectors(out), numbers(x), len(x) - len(x) % 4
    for i in range(0, whole, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        if how != COUNT and abs(a) + abs(b) + abs(c) + abs(d) == 0.0:
            continue
        for p in range(len(totals)):
            column = lines[i * step + p :]
            total = _fold(how, column[step], b, _fold(how, column[0], a, totals[p]))
            totals[p] = _fold(how, column[3 * step], d, _fold(how, column[2 * step], c, total))
    for i in range(whole, len(x)):
        for p in range(len(totals)):
            totals[p] = _fold(how, lines[i * step + p], factors[i], totals[p])


@kernel
def add_product(out: Span, rows: Rows, x: Span) -> None:
    """out += Rx."""
    fold_along(rows, x, out, PRODUCT)


@kernel
def add_transposed_product(out: Span, rows: Rows, x: Span) -> None:
    """out += R'x."""
    fold_across(rows, x, out, PRODUCT)
