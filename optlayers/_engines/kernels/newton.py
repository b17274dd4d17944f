"""The Newton finish: full semismooth steps on Px + q + A'y = 0 and y = Π(y + Ax - b).

Near the solution one or two steps reach rounding level. Far from it they may cycle or fly off, so
nothing is kept but what the optimality test finds better.
"""

from optlayers._conic.constants import (
    DOUBTFUL,
    GROWTH_LIMIT,
    ITERATIONS,
    NOISE_TO_ERROR,
    OPTIMAL,
    REGULARIZATION,
    STATUS,
    UNCONVERGED,
)
from optlayers._engines.kernels import accuracy, forward_error, linearized, multipliers, optimality
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import (
    add_multiple,
    copy,
    dot,
    fill,
    norm_inf,
    rescale,
)
from optlayers._engines.kernels.linearized import Factors
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import VIOLATION, Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.lanes import Mask, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_ROUNDS = 3
_FORCING = 1e-5  # a step's residual, as a fraction of the one that it corrects
_NEAR = 1e-9  # below this error, a step that gains little has met rounding
_DIVERGED = 100.0  # a step this much longer than the point comes from a singular system
_EXTRA_STEPS = 4  # for a sample that is nearly done, or whose b has been moved


@kernel
def shift(
    problem: Problem, z: Span, s: Span, residual: Span, rounding: float, lanes: Mask, arena: Arena
) -> Mask:
    """Move b by the primal residual, in the lanes where that is only the inputs' rounding.

    What Newton's method leaves of the residual shows where the constraints disagree. The
    multipliers have been drifting along it, so that part of them is taken out.
    """
    n, mark = len(problem.q), arena.used[0]
    y, left, work = z[n:], residual[n:], take(arena, n)
    error = accuracy.primal_error(problem, z[:n], s, left, NOISE_TO_ERROR * rounding, work, arena)
    for i in range(len(left)):  # beside an x that has flown off, anything looks like rounding
        data = problem.statistics[VIOLATION] + abs(problem.b[i])
        lanes &= abs(left[i]) <= GROWTH_LIMIT * rounding * data
    multiply(problem.At, left, work)
    lanes, is_null = lanes & (error <= rounding), dot(work, work) < 1e-4 * dot(left, left)
    drift = where(lanes & is_null, dot(left, y) / dot(left, left), 0.0)
    add_multiple(residual[:n], -drift, work)
    for i in range(len(y)):
        y[i] -= drift * left[i]
    # Not in a curved cone, where rounding beside one side can be the whole of the other.
    for i in range(problem.cones.linear):
        problem.b[i] += where(lanes, left[i], 0.0)
        left[i] = where(lanes, 0.0, left[i])
    arena.used[0] = mark
    return lanes


@kernel
def run(
    problem: Problem,
    best: BestIterate,
    system: Factors,
    start: Span,
    steps: int,
    running: Mask,
    arena: Arena,
) -> None:
    n, size, mark = len(problem.q), len(start), arena.used[0]
    z, step, residual = take(arena, size), take(arena, size), take(arena, size)
    s, x, y = take(arena, size - n), z[:n], z[n:]
    copy(z, start)
    at = linearized.new_linearization(problem, z, arena)
    weight = 1.0 / at.cost_scale
    reach = _DIVERGED * (norm_inf(x) + norm_inf(y) * at.cost_scale + norm_inf(problem.b))
    last_error, shifted = like(z, HUGE), running & ~running
    unchecked = unsettled = released = shifted
    for taken in range(steps + _EXTRA_STEPS + 1):
        linearized.argument(problem, at, z, s)
        product.project(problem.cones, s, y, at.D)
        for i in range(size - n):
            s[i], y[i] = y[i] - s[i], weight * y[i]
        error = optimality.update(problem, best, z, s, residual, running, arena)
        if problem.strict:
            unchecked |= running & (best.info[STATUS] == OPTIMAL)
        running &= optimality.may_continue(best)
        stalled, slow, last_error = error > 0.5 * last_error, error > 0.1 * last_error, error
        if best.rounding and any_lane(running & slow & ~shifted):
            moved = shift(problem, z, s, residual, best.rounding, running & slow & ~shifted, arena)
            shifted, stalled = shifted | moved, stalled & ~moved
            last_error = where(moved, HUGE, error)
        running &= ~(stalled & (error <= _NEAR))
        if taken >= steps:
            running &= shifted | released | (error <= _NEAR)
        running &= like(z, taken) < steps + _EXTRA_STEPS
        if not any_lane(running | unchecked):
            break
        stale = any_lane(running) and linearized.has_changed(problem, at, REGULARIZATION, running)
        if (taken == 0 or stale) and not linearized.factor(problem, at, system, REGULARIZATION):
            break
        if any_lane(running):
            best.info[ITERATIONS] += where(running, 1.0, 0.0)
            linearized.to_right_side(problem, at, residual)
            goals = _FORCING * sqrt(dot(residual, residual)), best.rounding * sqrt(dot(x, x))
            fill(step, 0.0)
            linearized.refine(problem, at, system, (step, residual), goals, _ROUNDS, running, arena)
            running &= norm_inf(step) <= reach
            rescale(step[n:], weight)
        else:  # the lanes that have passed wait for each other, so that they are checked at once
            linear, vectors = (at, system), (z, residual, step)
            running = forward_error.correct(problem, best, linear, vectors, unchecked, arena)
            once = unchecked & ~released & (best.info[STATUS] == OPTIMAL)
            once = multipliers.release(problem, best, linear, (z, step), once, arena)
            running, released = running | once, released | once
            best.info[STATUS] = where(running, UNCONVERGED, best.info[STATUS])
            unchecked, unsettled = running & ~running, unsettled | running
        if not any_lane(running | unchecked):
            break
        add_multiple(z, like(z, -1.0), step)
    doubtful = unchecked | (unsettled & optimality.undecided(best))
    best.info[STATUS] = where(doubtful, DOUBTFUL, best.info[STATUS])
    arena.used[0] = mark
