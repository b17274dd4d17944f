"""Row and column factors that take the user's units out of P and A."""

from optlayers._conic.constants import BALANCE_PASSES, BALANCED, NEGLIGIBLE_ENTRY, RUIZ_PASSES
from optlayers._engines.kernels.cones.product import Layout, pool_max, pool_sum
from optlayers._engines.kernels.linalg import sparse
from optlayers._engines.kernels.linalg.sparse import Matrix
from optlayers._engines.kernels.linalg.vectors import fill, rescale
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import exp, log, ratio
from optlayers._engines.kernels.simd.lanes import Mask, any_lane, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_LEAST_COLUMN = 1e-2


@kernel
def _set_means(factors: Span, sums: Span, counts: Span, running: Mask) -> Mask:
    """Bring each mean magnitude to one, and say in which lanes that moved a factor far."""
    moved = running & ~running
    for i in range(len(factors)):
        old = factors[i]
        factors[i] = new = where(running & (counts[i] > 0.0), counts[i] / sums[i], old)
        moved |= (new > BALANCED * old) | (old > BALANCED * new)
    return moved


@kernel
def _normalize_curvature(P: Matrix, column: Span, row: Span, work: Span) -> None:
    """Make the geometric mean of P's positive diagonal one, leaving the scaled A as it is."""
    sparse.read_diagonal(P, work)
    total = count = like(work, 0.0)
    for j in range(len(work)):
        if any_lane(work[j] > 0.0):
            total += where(work[j] > 0.0, log(work[j] * column[j] * column[j]), 0.0)
            count += where(work[j] > 0.0, 1.0, 0.0)
    factor = exp(0.5 * ratio(total, count))
    rescale(column, 1.0 / factor)
    rescale(row, factor)


@kernel
def _divide_by_roots(factors: Span, norms: Span) -> None:
    for i in range(len(factors)):
        factors[i] = where(norms[i] > 0.0, sqrt(factors[i] / norms[i]), factors[i])


@kernel
def _balance(A: Matrix, At: Matrix, cones: Layout, scale: Span, norms: Span, counts: Span) -> None:
    """Bring the mean entry of each row and column to one."""
    n, noise = len(At.rows.starts) - 1, NEGLIGIBLE_ENTRY * sparse.measure(A, norms)[0]
    column, row = scale[:n], scale[n:]
    sparse.count_above(At, noise, counts[:n])
    sparse.count_above(A, noise, counts[n:])
    pool_sum(cones, counts[n:])
    running = like(scale, 0.0) == 0.0
    for _ in range(BALANCE_PASSES):
        sparse.multiply_magnitudes(A, column, norms[n:])
        pool_sum(cones, norms[n:])
        moved = _set_means(row, norms[n:], counts[n:], running)
        sparse.multiply_magnitudes(At, row, norms[:n])
        running = moved | _set_means(column, norms[:n], counts[:n], running)
        if not any_lane(running):
            break


@kernel
def equilibrate(
    A: Matrix, At: Matrix, P: Matrix, cones: Layout, balance: bool, scale: Span, arena: Arena
) -> None:
    """Scale the matrices in place, and write the factors of the columns and then of the rows.

    Without `balance` only Ruiz's passes are taken, which stay near the units that are given.
    """
    n, mark = len(At.rows.starts) - 1, arena.used[0]
    norms, counts = take(arena, len(scale)), take(arena, len(scale))
    column, row, curvature = scale[:n], scale[n:], counts[:n]
    fill(scale, 1.0)
    if balance:
        _balance(A, At, cones, scale, norms, counts)
        _normalize_curvature(P, column, row, curvature)

    for _ in range(RUIZ_PASSES):
        sparse.largest_terms(At, row, norms[:n])
        sparse.largest_terms(P, column, curvature)
        for j in range(n):
            norms[j] = maximum(norms[j], curvature[j])
        sparse.largest_terms(A, column, norms[n:])
        pool_max(cones, norms[n:])
        _divide_by_roots(scale, norms)

    # Pock and Chambolle's pass leaves ‖A‖ <= 1.
    sparse.multiply_magnitudes(At, row, norms[:n])
    sparse.multiply_magnitudes(A, column, norms[n:])
    pool_max(cones, norms[n:])
    for j in range(n):  # a column that P holds in place must not be lifted by its noise in A
        norms[j] = where(norms[j] > 0.0, maximum(norms[j], _LEAST_COLUMN / column[j]), 0.0)
    _divide_by_roots(scale, norms)

    sparse.rescale_sides(A, row, column)
    sparse.rescale_sides(P, column, column)
    arena.used[0] = mark
