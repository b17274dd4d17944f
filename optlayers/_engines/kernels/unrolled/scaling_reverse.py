"""What autograd would do with `scaling.py`, written out by hand.

The factors' cotangents are those of their logarithms, since every pass multiplies them.
"""

from typing import NamedTuple

from optlayers._conic.constants import NORM_MARGIN, POWER_ITERATIONS, RUIZ_PASSES
from optlayers._engines.kernels.cones.product import pool_sum
from optlayers._engines.kernels.linalg.sparse import Matrix
from optlayers._engines.kernels.linalg.vectors import copy, dot
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ratio
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, like, maximum, where
from optlayers._engines.kernels.simd.spans import Span
from optlayers._engines.kernels.simd.team import alone
from optlayers._engines.kernels.unrolled.panels import Paneled, Terms, add_outers, multiply
from optlayers._engines.kernels.unrolled.scaling import Passes, pool, power_step, slot

_TIE = 1.0 - 1e-12  # a term above this fraction of a maximum ties with it, up to rounding
_SAME = 1e-9  # the relative difference of two gradients that rounding can explain


class Cotangents(NamedTuple):
    P: Span
    A: Span
    logs: Span  # of the factors
    shares: Span  # this and the next are work space, of the same length
    ties: Span
    bias: float  # zero shares a maximum's cotangent evenly among the terms that tie


@inline
def _signed(size: Lanes, entry: Lanes) -> Lanes:
    return where(entry > 0.0, size, where(entry < 0.0, -size, 0.0))


@kernel
def reverse_sums(M: Matrix, x: Span, seeds: Span, of_M: Span, of_log_x: Span) -> None:
    """Back through |M|x."""
    starts, columns, entries = M.rows
    for i in range(len(seeds)):
        for k in range(starts[i], starts[i + 1]):
            j, entry = columns[k], M.values[entries[k]]
            weight = seeds[i] * x[j]
            of_M[entries[k]] += _signed(weight, entry)
            of_log_x[j] += weight * abs(entry)


@kernel
def _reverse_maxima(
    M: Matrix, x: Span, maxima: Span, shares: Span, bias: float, of_M: Span, of_log_x: Span
) -> None:
    """Back through max_j |M_ij| x_j, whose logarithms have the cotangents `shares`."""
    starts, columns, entries = M.rows
    for i in range(len(shares)):
        least, count = _TIE * maxima[i], like(x, 0.0)
        for k in range(starts[i], starts[i + 1]):
            is_largest = abs(M.values[entries[k]]) * x[columns[k]] > least
            count += where(is_largest, 1.0 + bias * (k - starts[i]), 0.0)
        unit = ratio(shares[i], count)
        for k in range(starts[i], starts[i + 1]):
            j, entry = columns[k], M.values[entries[k]]
            is_largest = abs(entry) * x[j] > least
            if any_lane(is_largest):
                share = unit * (1.0 + bias * (k - starts[i]))
                of_M[entries[k]] += where(is_largest, share / entry, 0.0)
                of_log_x[j] += where(is_largest, share, 0.0)


@inline
def _is_tied(size: Lanes, largest: Lanes) -> Mask:
    return size > _TIE * largest


@kernel
def _reverse_roots(passes: Passes, d: Cotangents, k: int, is_ruiz: bool) -> None:
    (P, A, At), (old, sizes), n = passes.given, slot(passes, k), len(passes.curvatures)
    pooled, curvatures, shares, ties = passes.pooled, passes.curvatures, d.shares, d.ties
    pool(passes, k, is_ruiz)
    for i in range(len(old)):
        shares[i] = where(pooled[i] > 0.0, -0.5 * d.logs[i], 0.0)
        d.logs[i] += shares[i]
        ties[i] = where(_is_tied(sizes[i], pooled[i]), 1.0 + d.bias * (i + 1), 0.0)
    pool_sum(passes.cones, shares[n:])
    pool_sum(passes.cones, ties[n:])
    of_curvatures = ties[:n]
    for j in range(n):
        is_tied = _is_tied(curvatures[j], pooled[j])
        shares[j] = ratio(shares[j], ties[j] + where(is_tied, 1.0, 0.0))
        of_curvatures[j] = where(is_tied, shares[j], 0.0)
    for i in range(len(old)):
        share = (1.0 + d.bias * (i + 1)) * (shares[i] if i < n else ratio(shares[i], ties[i]))
        shares[i] = where(_is_tied(sizes[i], pooled[i]), share, 0.0)
    if is_ruiz:
        _reverse_maxima(P, old, curvatures, of_curvatures, d.bias, d.P, d.logs)
        _reverse_maxima(At, old[n:], sizes, shares[:n], d.bias, d.A, d.logs[n:])
        _reverse_maxima(A, old, sizes[n:], shares[n:], d.bias, d.A, d.logs)
        return
    for i in range(len(old)):
        shares[i] = ratio(shares[i], sizes[i])
    reverse_sums(At, old[n:], shares[:n], d.A, d.logs[n:])
    reverse_sums(A, old, shares[n:], d.A, d.logs)


@kernel
def _reverse_trade(passes: Passes, d: Cotangents, k: int) -> None:
    diagonal, n = slot(passes, k)[1], len(passes.curvatures)
    total = count = like(diagonal, 0.0)
    for i in range(len(d.logs)):
        total += -d.logs[i] if i < n else d.logs[i]
    for j in range(n):
        count += where(diagonal[j] > 0.0, 1.0, 0.0)
    share, (starts, columns, entries) = ratio(total, count), passes.given.P.rows
    for j in range(n):
        d.logs[j] += where(diagonal[j] > 0.0, share, 0.0)
        for at in range(starts[j], starts[j + 1]):
            if columns[at] == j:
                d.P[entries[at]] += ratio(0.5 * share, diagonal[j])


@kernel
def _reverse_means(logs: Span, sums: Span, running: Mask, seeds: Span) -> None:
    """Back from factors = counts / sums to the sums. The factors before them drop out."""
    for i in range(len(logs)):
        seeds[i] = where(running, ratio(-logs[i], sums[i]), 0.0)
        logs[i] = where(running, 0.0, logs[i])


@kernel
def _reverse_passes(passes: Passes, d: Cotangents, last: int) -> None:
    (_, A, At), n = passes.given, len(passes.curvatures)
    for back in range(RUIZ_PASSES + 1):
        _reverse_roots(passes, d, last - 1 - back, back > 0)
    balanced = last - RUIZ_PASSES - 2
    _reverse_trade(passes, d, balanced)
    for k in range(balanced - 1, -1, -1):
        (old, sums), new, running = slot(passes, k), slot(passes, k + 1)[0], passes.running[k] > 0.0
        _reverse_means(d.logs[:n], sums, running, d.shares)
        reverse_sums(At, new[n:], d.shares[:n], d.A, d.logs[n:])
        _reverse_means(d.logs[n:], sums[n:], running, d.shares[n:])
        pool_sum(passes.cones, d.shares[n:])
        reverse_sums(A, old, d.shares[n:], d.A, d.logs)


@kernel
def _differ(values: Span, first: Span, second: Span) -> Mask:
    """Whether two cotangents of these values do, beyond rounding."""
    size = gap = like(values, 0.0)
    for i in range(len(values)):
        size = maximum(abs(values[i] * first[i]), size)
        gap = maximum(abs(values[i] * (first[i] - second[i])), gap)
    return gap > _SAME * size


@kernel
def reverse_passes(passes: Passes, d: Cotangents, last: int, spare: tuple[Span, Span]) -> Mask:
    """Back from the factors in slot `last` to P and A. Returns where the scaling has a kink.

    Most ties are harmless, as between terms that an earlier pass has made one. The others are
    kinks, and show in that the gradient depends on how they share.
    """
    logs = slot(passes, last)[1]
    biased = Cotangents(spare[0], spare[1], logs, d.shares, d.ties, 1.0)
    copy(biased.P, d.P)
    copy(biased.A, d.A)
    copy(biased.logs, d.logs)
    _reverse_passes(passes, biased, last)
    _reverse_passes(passes, d, last)
    P, A, _ = passes.given
    return _differ(P.values, d.P, biased.P) | _differ(A.values, d.A, biased.A)


@kernel
def reverse_rescale(M: Matrix, sides: tuple[Span, Span], of_M: Span, logs: tuple) -> None:
    """Back from M, whose entries are left_i G_ij right_j, to G and the logarithms of both sides."""
    (starts, columns, entries), (left, right) = M.rows, sides
    for i in range(len(left)):
        total = like(left, 0.0)
        for k in range(starts[i], starts[i + 1]):
            j, at = columns[k], entries[k]
            share = of_M[at] * M.values[at]
            total += share
            logs[1][j] += share
            of_M[at] *= left[i] * right[j]
        logs[0][i] += total


@kernel
def reverse_norm(
    A: Paneled, At: Paneled, tapes: tuple[Span, Span], norm: Lanes, seed: Lanes, of_A: Span
) -> None:
    """Back through `estimate_norm`. The second tape gets the cotangents of A'Ax and Ax."""
    (powers, of_powers), n, team = tapes, len(At.matrix.rows.starts) - 1, alone()
    last, of_last = power_step(powers, POWER_ITERATIONS), power_step(of_powers, POWER_ITERATIONS)
    stride, end = len(last), len(last) - 1
    gain = where(norm < 1.0, seed * NORM_MARGIN * NORM_MARGIN / norm, 0.0)
    for i in range(n, end):
        of_last[i] = gain * last[i]
    for k in range(POWER_ITERATIONS - 1, -1, -1):
        after, of_step = power_step(powers, k + 1), power_step(of_powers, k)
        multiply(team, At, power_step(of_powers, k + 1)[n:], of_step[:n], False)
        along, length = dot(of_step[:n], after), power_step(powers, k)[end]
        for j in range(n):
            of_step[j] = ratio(of_step[j] - along * after[j], length)
        multiply(team, A, of_step, of_step[n:end], False)
    add_outers(team, A, Terms(of_powers[n:], powers, POWER_ITERATIONS + 1, stride), of_A)
    add_outers(team, A, Terms(powers[n:], of_powers, POWER_ITERATIONS, stride), of_A)
