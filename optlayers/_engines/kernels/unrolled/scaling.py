"""The scaling of `_conic/scaling.py` and the estimate of ‖A‖, in lanes, for matrices that vary.

This is part of the map of `steps=K`, so it differs from the solver's own scaling, which is free to
change. Every pass leaves on a tape what `scaling_reverse.py` needs.
"""

from typing import NamedTuple

from optlayers._conic.constants import (
    BALANCE_PASSES,
    BALANCED,
    NORM_MARGIN,
    POWER_ITERATIONS,
    RUIZ_PASSES,
)
from optlayers._engines.kernels.cones.product import Layout, pool_max, pool_sum
from optlayers._engines.kernels.linalg.sparse import (
    Matrix,
    largest_terms,
    multiply_magnitudes,
    read_diagonal,
)
from optlayers._engines.kernels.linalg.vectors import copy, dot, fill, rescale
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import exp, log, ratio
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)
from optlayers._engines.kernels.simd.spans import Span
from optlayers._engines.kernels.simd.team import alone
from optlayers._engines.kernels.unrolled.panels import Paneled, multiply

# The tape has the factors before each pass and after the last.
TAPE_SLOTS = BALANCE_PASSES + 1 + RUIZ_PASSES + 2
_CLOSE_CALL = 1e-9  # so near to BALANCED, rounding decides whether another pass is taken


class Matrices(NamedTuple):
    P: Matrix
    A: Matrix
    At: Matrix


class Passes(NamedTuple):
    """A vector here has a value for each column, and then for each row."""

    given: Matrices
    cones: Layout
    tape: Span  # see `slot`
    running: Span  # for each pass of the balancing, one in the lanes that took it
    pooled: Span
    curvatures: Span  # a value for each column


@inline
def slot(passes: Passes, k: int) -> tuple[Span, Span]:
    """The factors before pass k, and that pass's sums or maxima of |A| times the other side's."""
    size = len(passes.pooled)
    rest = passes.tape[2 * k * size :]
    return rest[:size], rest[size : 2 * size]


@kernel
def _set_means(new: Span, old: Span, sums: Span, counts: Span, running: Mask) -> Lanes:
    """Bring each mean magnitude to one, and return the most that a factor changed."""
    change = like(new, 1.0)
    for i in range(len(new)):
        new[i] = where(running, where(sums[i] > 0.0, counts[i] / sums[i], 1.0), old[i])
        change = maximum(maximum(new[i] / old[i], old[i] / new[i]), change)
    return change


@kernel
def _balance(passes: Passes) -> tuple[int, Mask]:
    """Returns the number of passes, and where that was a close call."""
    (_, A, At), n, counts = passes.given, len(passes.curvatures), passes.pooled
    for j in range(n):
        counts[j] = At.rows.starts[j + 1] - At.rows.starts[j]
    for i in range(len(counts) - n):
        counts[n + i] = A.rows.starts[i + 1] - A.rows.starts[i]
    pool_sum(passes.cones, counts[n:])
    fill(slot(passes, 0)[0], 1.0)
    running = like(counts, 0.0) == 0.0
    doubtful, k = ~running, 0
    while k < BALANCE_PASSES and any_lane(running):
        (old, sums), new = slot(passes, k), slot(passes, k + 1)[0]
        multiply_magnitudes(A, old, sums[n:])
        pool_sum(passes.cones, sums[n:])
        change = _set_means(new[n:], old[n:], sums[n:], counts[n:], running)
        multiply_magnitudes(At, new[n:], sums[:n])
        change = maximum(_set_means(new[:n], old, sums, counts, running), change)
        passes.running[k] = where(running, 1.0, 0.0)
        doubtful |= abs(change - BALANCED) < _CLOSE_CALL
        running &= change > BALANCED
        k += 1
    return k, doubtful


@kernel
def _trade(passes: Passes, k: int) -> None:
    """The tape gets P's diagonal."""
    (old, diagonal), new, n = slot(passes, k), slot(passes, k + 1)[0], len(passes.curvatures)
    read_diagonal(passes.given.P, diagonal[:n])
    total = count = like(old, 0.0)
    for j in range(n):
        total += where(diagonal[j] > 0.0, 0.5 * log(diagonal[j]) + log(old[j]), 0.0)
        count += where(diagonal[j] > 0.0, 1.0, 0.0)
    factor = exp(ratio(total, count))
    for i in range(len(old)):
        new[i] = old[i] / factor if i < n else old[i] * factor


@kernel
def pool(passes: Passes, k: int, is_ruiz: bool) -> None:
    """Write the sizes by whose roots pass k divides: a cone's largest, and with P's for Ruiz."""
    (old, sizes), pooled, curvatures = slot(passes, k), passes.pooled, passes.curvatures
    copy(pooled, sizes)
    pool_max(passes.cones, pooled[len(curvatures) :])
    fill(curvatures, 0.0)
    if is_ruiz:
        largest_terms(passes.given.P, old, curvatures)
    for j in range(len(curvatures)):
        pooled[j] = maximum(pooled[j], curvatures[j])


@kernel
def _divide_by_roots(passes: Passes, k: int, is_ruiz: bool) -> None:
    """A pass of Ruiz's, by maxima, or of Pock and Chambolle's, by sums."""
    (_, A, At), n = passes.given, len(passes.curvatures)
    (old, sizes), new = slot(passes, k), slot(passes, k + 1)[0]
    if is_ruiz:
        largest_terms(At, old[n:], sizes[:n])
        largest_terms(A, old, sizes[n:])
    else:
        multiply_magnitudes(At, old[n:], sizes[:n])
        multiply_magnitudes(A, old, sizes[n:])
    pool(passes, k, is_ruiz)
    for i in range(len(old)):
        size = old[i] * passes.pooled[i]
        new[i] = where(size > 0.0, old[i] / sqrt(size), old[i])


@kernel
def equilibrate(passes: Passes) -> tuple[int, Mask]:
    """Returns the slot with the final factors, and the lanes where torch's could be others."""
    balanced, doubtful = _balance(passes)
    _trade(passes, balanced)
    for k in range(RUIZ_PASSES + 1):
        _divide_by_roots(passes, balanced + 1 + k, k < RUIZ_PASSES)
    return balanced + RUIZ_PASSES + 2, doubtful


@inline
def power_step(powers: Span, k: int) -> Span:
    """The power iteration's x after k steps, then Ax, then ‖A'Ax‖."""
    size = len(powers) // (POWER_ITERATIONS + 1)
    return powers[k * size : (k + 1) * size]


@kernel
def estimate_norm(A: Paneled, At: Paneled, powers: Span) -> Lanes:
    """‖A‖ by power iteration, from the x that `powers` starts with."""
    n = len(At.matrix.rows.starts) - 1
    end = len(power_step(powers, 0)) - 1
    for k in range(POWER_ITERATIONS):
        step, after = power_step(powers, k), power_step(powers, k + 1)[:n]
        multiply(alone(), A, step, step[n:end], False)
        multiply(alone(), At, step[n:], after, False)
        step[end] = sqrt(dot(after, after))
        rescale(after, ratio(like(after, 1.0), step[end]))
    last = power_step(powers, POWER_ITERATIONS)
    multiply(alone(), A, last, last[n:end], False)
    norm = NORM_MARGIN * sqrt(dot(last[n:end], last[n:]))
    return where(norm > 0.0, minimum(norm, 1.0), 1.0)
