"""The optimality and infeasibility tests in lanes. `_conic.optimality` gives the reasons."""

from typing import NamedTuple

from optlayers._conic.constants import (
    COMPONENTWISE_SLACK,
    DOUBTFUL,
    DUAL_RESIDUAL,
    GAP,
    GAP_FLOOR,
    GROWTH_LIMIT,
    INFEASIBLE,
    ITERATIONS,
    OPTIMAL,
    PRIMAL_RESIDUAL,
    RAY_FLOOR,
    RAY_MARGIN,
    RAY_NOISE,
    RAY_TOLERANCE,
    SIZE_FLOOR,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._engines.kernels import accuracy
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import (
    copy,
    copy_where,
    dot,
    nan_unless_finite,
    norm_inf,
)
from optlayers._engines.kernels.problem import (
    LEAST_CURVATURE,
    LEAST_PRIMAL,
    MOST_CURVATURE,
    VIOLATION,
    Problem,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, TINY, ratio
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take


class BestIterate(NamedTuple):
    """The best point or ray so far in each lane, its status and residuals, and the limits."""

    z: Span
    info: Span
    tolerance: float
    distance: float  # how far each variable may be from the solution, as a fraction of its size
    max_iterations: float
    interrupts: Interrupts
    rounding: float  # constraints that agree up to this relative error are made to agree


@inline
def undecided(best: BestIterate) -> Mask:
    return best.info[STATUS] == UNCONVERGED


@inline
def _error_of(best: BestIterate) -> Lanes:
    info = best.info
    return maximum(maximum(info[PRIMAL_RESIDUAL], info[DUAL_RESIDUAL]), info[GAP])


@inline
def may_continue(best: BestIterate) -> Mask:
    return undecided(best) & (best.info[ITERATIONS] < best.max_iterations)


@inline
def forget_error(best: BestIterate, lanes: Mask) -> None:
    """Let the next candidate replace the answer, however good that is."""
    best.info[GAP] = where(lanes, HUGE, best.info[GAP])


@kernel
def sizes(problem: Problem, z: Span, Px: Span) -> tuple[Lanes, Lanes, Lanes]:
    """The sizes X and Y of the primal and dual sides at a point, and the least that Y can be."""
    n, cost = len(problem.q), norm_inf(problem.q)
    primal = maximum(norm_inf(z[:n]), problem.statistics[LEAST_PRIMAL])
    least = SIZE_FLOOR * primal * problem.statistics[LEAST_CURVATURE]
    least = where(least + cost > 0.0, least, primal)
    return primal, maximum(maximum(norm_inf(z[n:]), norm_inf(Px)), maximum(cost, least)), least


@inline
def _caps(problem: Problem) -> tuple[Lanes, Lanes]:
    """The most that primal and dual terms count for. With b or q zero there is no ray to fear."""
    bound, cost, curvature = (
        norm_inf(problem.b),
        norm_inf(problem.q),
        problem.statistics[MOST_CURVATURE],
    )
    primal, dual = maximum(bound, ratio(cost, curvature)), maximum(cost, curvature * bound)
    primal, dual = GROWTH_LIMIT * primal, GROWTH_LIMIT * dual
    return where(bound > 0.0, primal, HUGE), where(cost > 0.0, dual, HUGE)


@kernel
def _floored(v: Span, scale: Span, size: Lanes, least: Lanes, out: Span) -> None:
    """|v|, plus a fraction of its size in the scaled units or in the user's, whichever is less."""
    users = like(v, 0.0)
    for i in range(len(v)):
        users = maximum(abs(v[i] * scale[i]), users)
    users = where(users > 0.0, users, HUGE)
    for i in range(len(v)):
        out[i] = abs(v[i]) + SIZE_FLOOR * maximum(least, minimum(size, users / scale[i]))


@kernel
def _largest_ratio(residual: Span, terms: Span, cap: Lanes) -> Lanes:
    worst = like(terms, 0.0)
    for i in range(len(terms)):
        worst = maximum(abs(residual[i]) / (minimum(terms[i], cap) + TINY), worst)
    return worst


@kernel
def update(
    problem: Problem, best: BestIterate, z: Span, s: Span, residual: Span, lanes: Mask, arena: Arena
) -> Lanes:
    """Test a candidate with s in K and y in its dual, keep it if it is the best, return its error.

    `residual` receives Px + q + A'y and Ax + s - b.
    """
    q, b, n, mark = problem.q, problem.b, len(problem.q), arena.used[0]
    x, y = z[:n], z[n:]
    floored, terms, Px = take(arena, len(z)), take(arena, len(z)), take(arena, n)
    multiply(problem.P, x, Px)
    multiply(problem.At, y, residual[:n])
    multiply(problem.A, x, residual[n:])
    primal_size, dual_size, least_dual = sizes(problem, z, Px)
    _floored(x, problem.scale, primal_size, problem.statistics[LEAST_PRIMAL], floored)
    _floored(y, problem.scale[n:], dual_size, least_dual, floored[n:])
    multiply_magnitudes(problem.At, floored[n:], terms[:n])
    multiply_magnitudes(problem.A, floored, terms[n:])

    gap, (primal_cap, dual_cap) = dot(x, Px), _caps(problem)
    capped = minimum(primal_size, primal_cap) * minimum(dual_size, dual_cap)
    least = maximum(problem.statistics[LEAST_PRIMAL] / primal_size, least_dual / dual_size)
    gap_terms = abs(gap) + maximum(SIZE_FLOOR * least, GAP_FLOOR) * capped
    for j in range(n):
        residual[j] += Px[j] + q[j]
        gap, gap_terms = gap + q[j] * x[j], gap_terms + abs(q[j] * x[j])
    multiply_magnitudes(problem.P, floored, Px)
    for j in range(n):
        terms[j] += Px[j] + abs(q[j])
    for i in range(len(y)):
        residual[n + i] += s[i] - b[i]
        terms[n + i] += abs(b[i])
        gap, gap_terms = gap + b[i] * y[i], gap_terms + abs(b[i] * y[i])
    product.pool_max(problem.cones, terms[n:])
    dual = _largest_ratio(residual, terms[:n], dual_cap)
    primal = _largest_ratio(residual[n:], terms[n:], primal_cap)
    gap = abs(gap) / (gap_terms + TINY)
    # A maximum passes over NaN, and an overflow in the terms would hide any residual.
    nan_flag = nan_unless_finite(residual) + nan_unless_finite(terms) + 0.0 * gap_terms
    error = maximum(maximum(primal, dual), gap) + nan_flag

    lanes, info = lanes & undecided(best), best.info
    better, within = lanes & (error < _error_of(best)), lanes & (error <= best.tolerance)
    status = where(within, OPTIMAL, info[STATUS])
    if problem.strict and any_lane(within):
        arena.used[0], aim = mark, COMPONENTWISE_SLACK * best.tolerance
        excess = accuracy.backward_error(problem, z, s, residual, aim, arena) / aim
        error = where(within, maximum(error, excess * best.tolerance), error)
        status = where(excess <= 1.0, status, info[STATUS])
        status = where(within & accuracy.is_lopsided(problem, z, s, False, arena), DOUBTFUL, status)
        limit = accuracy.RUNAWAY_SINGLE if best.rounding else accuracy.RUNAWAY_DOUBLE
        cancels = within & accuracy.equalities_cancel(problem, z, q, limit, arena)
        if best.rounding:
            cancels |= within & accuracy.curvature_cancels(problem, z, best.rounding, arena)
        status = where(cancels, DOUBTFUL, status)
    better |= within & ~(status == UNCONVERGED)
    copy_where(better, best.z, z)
    info[STATUS] = status
    info[PRIMAL_RESIDUAL] = where(better, primal, info[PRIMAL_RESIDUAL])
    info[DUAL_RESIDUAL] = where(better, dual, info[DUAL_RESIDUAL])
    info[GAP] = where(better, gap, info[GAP])
    arena.used[0] = mark
    return error


@kernel
def _clear_noise(ray: Span) -> None:
    noise = RAY_NOISE * norm_inf(ray)
    for i in range(len(ray)):
        ray[i] = where(abs(ray[i]) <= noise, 0.0, ray[i])


@kernel
def _descends(cost: Span, ray: Span, natural: Lanes, magnitudes: Span) -> Mask:
    """Is cost'ray below zero by more than noise? Also writes |ray|."""
    size = norm_inf(ray)
    terms = RAY_FLOOR * size * natural
    for i in range(len(ray)):
        magnitudes[i] = abs(ray[i]) + 1e-30 * size  # the power cone's zeros are only that exact
        terms += abs(cost[i] * ray[i])
    return (-dot(cost, ray) > RAY_MARGIN * terms) & (natural > 0.0)


@kernel
def check_certificates(
    problem: Problem, best: BestIterate, direction: Span, lanes: Mask, arena: Arena
) -> None:
    """Keep a direction whose y proves infeasibility, or whose x is a ray of descent."""
    n, cones, mark = len(problem.q), problem.cones, arena.used[0]
    ray, magnitudes = take(arena, len(direction)), take(arena, len(direction))
    image, terms = take(arena, len(ray)), take(arena, len(ray))
    D, no_cap = product.new_operator(cones, arena), like(ray, HUGE)
    copy(ray, direction)
    _clear_noise(ray[:n])
    _clear_noise(ray[n:])
    product.project(cones, ray[n:], ray[n:], D)
    lanes = lanes & undecided(best) & (nan_unless_finite(ray) == 0.0)

    infeasible = lanes & _descends(
        problem.b, ray[n:], problem.statistics[VIOLATION], magnitudes[n:]
    )
    if any_lane(infeasible):
        multiply(problem.At, ray[n:], image[:n])
        multiply_magnitudes(problem.At, magnitudes[n:], terms[:n])
        infeasible &= _largest_ratio(image, terms[:n], no_cap) <= RAY_TOLERANCE
    unbounded = lanes & _descends(problem.q, ray[:n], norm_inf(problem.q), magnitudes)
    if any_lane(unbounded):
        multiply(problem.P, ray, image[:n])
        multiply(problem.A, ray, image[n:])
        product.project(cones, image[n:], image[n:], D)
        multiply_magnitudes(problem.P, magnitudes, terms[:n])
        multiply_magnitudes(problem.A, magnitudes, terms[n:])
        product.pool_max(cones, terms[n:])
        unbounded &= (
            _largest_ratio(image, terms, no_cap) + nan_unless_finite(image) <= RAY_TOLERANCE
        )

    copy_where(infeasible | unbounded, best.z, ray)
    status = where(unbounded, UNBOUNDED, best.info[STATUS])
    best.info[STATUS] = where(infeasible, INFEASIBLE, status)
    arena.used[0] = mark
