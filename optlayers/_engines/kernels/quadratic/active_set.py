"""The dual active-set method of Goldfarb and Idnani (1983), on the matrix M of `range_space`.

It finds y ≥ 0 with the slack s = s₀ + My ≥ 0 and s'y = 0. A violated inequality enters at each
step, after any whose multiplier would turn negative has left. The dual objective rises every time,
so the method does not cycle, whatever the condition of M.

The active rows W are kept as Z = U⁻ᵀM[W, :], for U'U = M[W, W]: the rows of a pivoted Cholesky
factor. What they leave of M's diagonal gives each candidate's gain (the steepest edge).
"""

import math
from typing import NamedTuple

from optlayers._engines.kernels.linalg.lines import (
    Rows,
    add_line,
    add_transposed_product,
    copy_line,
    stride_of,
    take_lines,
)
from optlayers._engines.kernels.linalg.vectors import clear, copy, dot
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur import range_space
from optlayers._engines.kernels.schur.range_space import RangeSpace
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.interrupts import should_stop
from optlayers._engines.kernels.simd.lanes import first_lane, maximum
from optlayers._engines.kernels.simd.spans import Arena, Indices, Span, as_vectors, numbers, take

_STEPS = 5  # for each inequality; fewer than one is usual
_NOISE = 1e-16  # times a row's floor and the objective, the square of a slack that is only rounding


class _State(NamedTuple):
    Z: Span
    W: Indices
    y: Span  # in the order of W
    direction: Span  # likewise, how fast each multiplier falls as the entering one rises
    slack: Span
    diagonal: Span


@inline
def _row(state: _State, i: int) -> Span:
    return state.Z[i * len(state.slack) : (i + 1) * len(state.slack)]


@kernel
def _choose(space: RangeSpace, state: _State, noise: float) -> int:
    """The violated row with the greatest gain, or -1."""
    floors, slack = space.K.floors[space.reduction.pivots :], numbers(state.slack)
    chosen, gain = -1, 0.0
    for j in range(len(floors)):
        square, curvature = -slack[j] * abs(slack[j]), maximum(state.diagonal[j], -floors[j])
        if square > gain * curvature and square > -noise * floors[j]:
            chosen, gain = j, square / first_lane(curvature)
    return chosen


@kernel
def _follow(space: RangeSpace, state: _State, count: int, j: int) -> None:
    """Write how y and the slack move with y_j. The latter goes in Z's next row."""
    (Z, W, _, direction, slack, _), z, first = state, _row(state, count), space.reduction.pivots
    for i in range(count):
        direction[i] = Z[i * len(slack) + j]
    copy_line(z, 1.0, space.K.values[(first + j) * space.K.stride + first :][: len(z)])
    add_transposed_product(z, Rows(Z, len(z)), direction[:count])
    copy_line(z, -1.0, z)
    for i in range(count - 1, -1, -1):
        row, even, odd, k = _row(state, i), direction[i], 0.0, count - 1
        while k > i + 1:  # from the far end, so that the entry computed last is needed last
            even, odd = even - row[W[k]] * direction[k], odd - row[W[k - 1]] * direction[k - 1]
            k -= 2
        if k > i:
            even -= row[W[k]] * direction[k]
        direction[i], z[W[i]] = (even + odd) * (1.0 / row[W[i]]), 0.0


@kernel
def _add_squares(target: Span, sign: float, row: Span) -> None:
    targets, vectors = as_vectors(target), as_vectors(row)
    for k in range(len(vectors)):
        targets[k] += sign * vectors[k] * vectors[k]


@kernel
def _drop(state: _State, count: int, leaving: int) -> None:
    """Givens rotations make U triangular again, and its last row falls out."""
    for i in range(leaving, count - 1):
        j = state.W[i] = state.W[i + 1]
        state.y[i], upper, lower = state.y[i + 1], _row(state, i), _row(state, i + 1)
        a, b = first_lane(upper[j]), first_lane(lower[j])
        cosine, sine = a / math.sqrt(a * a + b * b), b / math.sqrt(a * a + b * b)
        above, below = as_vectors(upper), as_vectors(lower)
        for k in range(len(above)):
            u, v = above[k], below[k]
            above[k], below[k] = cosine * u + sine * v, cosine * v - sine * u
        lower[j] = 0.0
    _add_squares(state.diagonal, 1.0, _row(state, count - 1))


@kernel
def _move(state: _State, count: int, longest: float) -> tuple[float, int]:
    """Step, but stop where a multiplier vanishes. Return the length, and its place or -1."""
    length, leaving = longest, -1
    for i in range(count):
        if state.y[i] < length * state.direction[i] and state.direction[i] > 0.0:
            length, leaving = first_lane(state.y[i] / state.direction[i]), i
    if length < HUGE:
        for i in range(count):
            state.y[i] -= length * state.direction[i]
        add_line(state.slack, length, _row(state, count))
    return length, leaving


@kernel
def _pivot(space: RangeSpace, state: _State, objective: float) -> int:
    """Step until nothing is violated or can be mended, and return how many rows are active."""
    floors, count, j, entering = space.K.floors[space.reduction.pivots :], 0, -1, 0.0
    for _ in range(_STEPS * len(floors)):
        if j < 0:
            j, entering = _choose(space, state, _NOISE * objective), 0.0
        if j < 0 or should_stop(space.interrupts, count * len(floors)):
            break
        _follow(space, state, count, j)
        z = _row(state, count)
        pivot = first_lane(z[j])
        longest = -first_lane(state.slack[j]) / pivot if pivot > -floors[j] else HUGE
        length, leaving = _move(state, count, longest)
        if not length < HUGE:  # the row depends on the active ones, and contradicts them
            break
        entering, objective = entering + length, objective + length * length * abs(pivot)
        if leaving >= 0:
            _drop(state, count, leaving)
            count -= 1
        else:
            copy_line(z, 1.0 / math.sqrt(pivot), z)
            _add_squares(state.diagonal, -1.0, z)
            state.W[count], state.y[count], state.slack[j] = j, entering, 0.0
            count, j = count + 1, -1
    return count


@kernel
def run(problem: Problem, space: RangeSpace, z: Span, arena: Arena) -> None:
    """Write the solution, as far as M's rounding allows, or the point where the method stopped."""
    n, first, v, mark = len(problem.q), space.reduction.pivots, space.v, arena.used[0]
    size, right = len(space.floors), space.right
    slack, diagonal = take_lines(arena, stride_of(size)), take_lines(arena, stride_of(size))
    state = _State(space.factor, space.active, take(arena, size), space.y, slack, diagonal)
    for j in range(n):
        right[j] = -problem.q[j]
    copy(right[n:], problem.b)
    clear(z)
    range_space.reduce(space, problem, right, z)
    copy(slack, v[first:])
    clear(diagonal)
    for i in range(size):
        diagonal[i] = -space.K.values[(first + i) * (space.K.stride + 1)]
    count = _pivot(space, state, first_lane(dot(v[:first], v)))
    clear(v[first:])
    for i in range(count):
        v[first + state.W[i]] = state.y[i]
    range_space.expand(space, problem, right, z)
    arena.used[0] = mark
