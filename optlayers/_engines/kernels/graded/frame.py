"""Units taken from a point, in which each entry is about as large as its own condition.

The factorization's δ is then small beside every entry, and not only beside the largest.
"""

from typing import NamedTuple

from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import EXPONENTIAL, Layout
from optlayers._engines.kernels.linalg import sparse
from optlayers._engines.kernels.linalg.sparse import Matrix, multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import (
    add_multiple,
    fill,
    nan_unless_finite,
    norm_inf,
)
from optlayers._engines.kernels.problem import LEAST_PRIMAL, Problem, expected_sizes
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import TINY
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    binary_exponent,
    like,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_PASSES = 3  # each carries a small size through one more constraint
_FURTHEST = 200.0  # a unit's binary exponent, with which no entry of a matrix is rounded


class Frame(NamedTuple):
    """Each span has an entry for each of z's. K is [[P, A'], [A, 0]]."""

    entries: Span  # the sizes that the exponential cones give their multipliers, and else zero
    slacks: Span  # likewise for their slacks
    weights: Span  # the sums of |K|'s rows
    terms: Span  # the size of each condition
    unit: Span  # powers of two
    first: int  # the range of the exponential cones
    last: int


@kernel
def times(problem: Problem, z: Span, out: Span, work: Span) -> None:
    """out = Kz."""
    n = len(problem.q)
    multiply(problem.P, z, work[:n])
    multiply(problem.At, z[n:], out[:n])
    multiply(problem.A, z, out[n:])
    add_multiple(out[:n], like(z, 1.0), work)


@kernel
def times_magnitudes(problem: Problem, z: Span, out: Span, work: Span) -> None:
    """out = |K|z."""
    n = len(problem.q)
    multiply_magnitudes(problem.P, z, work[:n])
    multiply_magnitudes(problem.At, z[n:], out[:n])
    multiply_magnitudes(problem.A, z, out[n:])
    add_multiple(out[:n], like(z, 1.0), work)


@inline
def exponential_range(cones: Layout) -> tuple[int, int]:
    first = last = 0
    for c in range(len(cones.kinds)):
        first += cones.kinds[c] < EXPONENTIAL
        last += cones.kinds[c] <= EXPONENTIAL
    return first, last


@kernel
def new_frame(problem: Problem, arena: Arena) -> Frame:
    size, (first, last) = len(problem.scale), exponential_range(problem.cones)
    entries, slacks, weights = take(arena, size), take(arena, size), take(arena, size)
    terms, unit = take(arena, size), take(arena, size)
    fill(entries, 0.0)
    fill(slacks, 0.0)
    fill(unit, 1.0)
    times_magnitudes(problem, unit, weights, terms)
    return Frame(entries, slacks, weights, terms, unit, first, last)


@inline
def other_cones(cones: Layout, frame: Frame) -> tuple[Layout, Layout]:
    count = len(cones.kinds)
    return product.select(cones, 0, frame.first), product.select(cones, frame.last, count)


@kernel
def pool_others(cones: Layout, frame: Frame, rows: Span) -> None:
    for others in other_cones(cones, frame):
        product.pool_max(others, rows)


@kernel
def write_known(problem: Problem, frame: Frame, s: Span, y: Span, arena: Arena) -> None:
    """The s of each row without variables, and the |y| of each with a variable of its own.

    The other entries are zero.
    """
    n, mark = len(problem.q), arena.used[0]
    costs, curvature = take(arena, n), take(arena, n)
    sparse.count_above(problem.At, like(s, 0.0), costs)
    sparse.read_diagonal(problem.P, curvature)
    for j in range(n):
        cost = abs(problem.q[j]) / (frame.weights[j] * frame.weights[j])
        costs[j] = where((costs[j] == 1.0) & (curvature[j] == 0.0), cost, 0.0)
    multiply_magnitudes(problem.A, costs, y)
    for i in range(len(s)):
        s[i] = where(frame.weights[n + i] == 0.0, problem.b[i], 0.0)
    arena.used[0] = mark


@kernel
def write_terms(problem: Problem, z: Span, out: Span, arena: Arena) -> None:
    """out = |K||z| + |(q, b)|."""
    n, mark = len(problem.q), arena.used[0]
    sizes = take(arena, len(z))
    for k in range(len(z)):
        sizes[k] = abs(z[k])
    times_magnitudes(problem, sizes, out, take(arena, n))
    for k in range(len(z)):
        out[k] += abs(problem.q[k] if k < n else problem.b[k - n])
    arena.used[0] = mark


@kernel
def measure(problem: Problem, frame: Frame, z: Span, arena: Arena) -> None:
    """Write the terms and the units.

    An entry is as large as it can be without outweighing a condition. A condition whose terms are
    all noise would make that zero, so each has a floor: the harmonic mean of its entries' sizes.
    Those begin at the size of the whole point, and only an exponential cone can bring them down.
    """
    (entries, slacks, weights, terms, unit, _, _), n, mark = frame, len(problem.q), arena.used[0]
    own, inverse, work = take(arena, len(z)), take(arena, len(z)), take(arena, n)
    primal = maximum(norm_inf(z[:n]), problem.statistics[LEAST_PRIMAL])
    dual = maximum(norm_inf(z[n:]), expected_sizes(problem)[1])
    write_terms(problem, z, own, arena)
    fill(inverse, 0.0)
    for _ in range(_PASSES):
        for k in range(len(z)):
            size = where(entries[k] > 0.0, entries[k], primal if k < n else dual)
            inverse[k] = maximum(inverse[k], 1.0 / size)
        times_magnitudes(problem, inverse, terms, work)
        for k in range(len(z)):
            mean = weights[k] * weights[k] / terms[k]
            floor = where(weights[k] > 0.0, mean, dual if k < n else primal)
            terms[k] = own[k] + where(slacks[k] > 0.0, slacks[k], floor)
            unit[k] = 1.0 / terms[k]
        times_magnitudes(problem, unit, inverse, work)
    for k in range(len(z)):
        reach = minimum(1.0 / inverse[k], primal if k < n else dual)
        unit[k] = where(entries[k] > 0.0, entries[k], reach)
    pool_others(problem.cones, frame, unit[n:])
    pool_others(problem.cones, frame, terms[n:])
    for k in range(len(z)):
        exponent = nearest_integer(0.5 * binary_exponent(maximum(unit[k] / terms[k], TINY)))
        unit[k] = power_of_two(minimum(maximum(exponent, -_FURTHEST), _FURTHEST))
    arena.used[0] = mark


@inline
def size_of(frame: Frame, k: int) -> Lanes:
    return frame.terms[k] * frame.unit[k] * frame.unit[k]


@kernel
def error_of(problem: Problem, frame: Frame, z: Span, s: Span, residual: Span, work: Span) -> Lanes:
    """The largest residual of a complementary pair, relative to its condition's size."""
    n, worst = len(problem.q), like(z, 0.0)
    times(problem, z, residual, work)
    for k in range(len(z)):
        residual[k] += problem.q[k] if k < n else s[k - n] - problem.b[k - n]
        worst = maximum(abs(residual[k]) / frame.terms[k], worst)
    return worst + nan_unless_finite(residual) + nan_unless_finite(frame.terms)


@inline
def _unshared(M: Matrix) -> Matrix:
    return Matrix(M.rows, M.values, M.shared[:0], M.block)


@inline
def _restated(problem: Problem, matrices: tuple, scale: Span) -> Problem:
    A, At, P = matrices
    _, _, _, q, b, _, statistics, cones, rotation, blocks, strict, _ = problem
    return Problem(A, At, P, q, b, scale, statistics, cones, rotation, blocks, strict, True)


@kernel
def graded(problem: Problem) -> Problem:
    """The problem, for a point whose exponential cones have been tested entry by entry."""
    return _restated(problem, (problem.A, problem.At, problem.P), problem.scale)


@kernel
def _rescale(problem: Problem, factors: Span) -> None:
    n = len(problem.q)
    sparse.rescale_sides(problem.A, factors[n:], factors[:n])
    sparse.rescale_sides(problem.P, factors[:n], factors[:n])


@kernel
def enter(problem: Problem, unit: Span, arena: Arena) -> Problem:
    """Put the matrices, but not q and b, in a frame's units until `leave`."""
    scale = take(arena, len(unit))
    for k in range(len(unit)):
        scale[k] = problem.scale[k] * unit[k]
    _rescale(problem, unit)
    return _restated(problem, (_unshared(problem.A), _unshared(problem.At), problem.P), scale)


@kernel
def leave(problem: Problem, unit: Span, work: Span) -> None:
    """Restore the matrices to the last bit, as other samples may share them."""
    for k in range(len(unit)):
        work[k] = 1.0 / unit[k]
    _rescale(problem, work)
