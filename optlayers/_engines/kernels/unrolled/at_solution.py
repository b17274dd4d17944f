"""The unrolled gradient of a solve to a tolerance: the reverse sweep of PDHG steps at the solution.

An iterate's derivative converges later than the iterate, so the steps must go on from the solution
until it has. There they all have one Jacobian, so nothing needs a tape, and their reverse sweep is
PDHG itself, with q = -gx, b = gy, and Π replaced by its Jacobian D. Its limit (u, w) solves

    Pu + A'w = gx,    w = D(w + σ(Au - gy)).
"""

from optlayers._conic.constants import CHECK_EVERY, KKT_TOLERANCE
from optlayers._engines.kernels import gradient, linearized, pdhg
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import copy, copy_where, dot, fill, rescale
from optlayers._engines.kernels.linearized import Linearization
from optlayers._engines.kernels.problem import NORM, Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, clamp
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take
from optlayers._engines.kernels.simd.team import alone
from optlayers._engines.kernels.unrolled.steps import (
    Block,
    Control,
    Steps,
    block_at,
    finish_step,
    first_control,
    pull_of,
    restart_where,
    set_step_sizes,
    slot,
    steer,
    step_in_x,
)

# What a sample carries from one run to the next, beside (u, w). All start at zero.
STATE_COLUMNS = 3
WEIGHT, MOTION, ERROR = range(STATE_COLUMNS)  # MOTION is the last step's residual, relative
CONVERGED = 1e-2 * KKT_TOLERANCE  # the ERROR of a finished sample is at most this

_STILL = 1e-9  # the motion below which the full test of the residual is worth its cost
_WEIGHT_RANGE = 1e6  # how far ω may drift from ‖y‖/‖x‖


@kernel
def _new_steps(problem: Problem, g: Span, start: Span, arena: Arena) -> Steps:
    n, size = len(problem.q), len(g)
    sides, anchor, image = take(arena, size), take(arena, size), take(arena, size)
    curvature, sizes, reflected = take(arena, n), take(arena, n), take(arena, n)
    tape = take(arena, 4 * size)
    copy(sides, g)
    rescale(sides[:n], like(g, -1.0))
    fill(reflected, 1.0)
    multiply_magnitudes(problem.P, reflected, curvature)
    if any_lane(problem.statistics[NORM] == 0.0):
        problem.statistics[NORM] = pdhg.estimate_norm(problem, reflected, image[n:])
    copy(anchor, start)
    copy(tape[:size], start)
    A, At, P = problem.A, problem.At, problem.P
    return Steps(A, At, P, sides, curvature, sizes, reflected, anchor, image, tape, 2, tape[:0])


@kernel
def _advance(
    problem: Problem, at: Linearization, steps: Steps, control: Control, block: Block
) -> Lanes:
    """Take a block of steps, and return the length of the last one's residual."""
    n, image, sigma = len(problem.q), steps.image, set_step_sizes(alone(), steps, control)
    # D was taken at y + ω(Ax - b). With σ for ω it has the same eigenvectors, and these values.
    for i in range(len(at.inverse)):
        value = at.D.spectrum[i]
        at.inverse[i] = value / (value + sigma * at.cost_scale * (1.0 - value))
    for k in range(block.steps):
        (z, slopes), pull = slot(steps, k), pull_of(control, block, k)
        multiply(problem.At, z[n:], slopes[:n])
        multiply(problem.P, z, image[:n])
        for j in range(n):
            step_in_x(steps, k, j, slopes[j] + image[j] + steps.sides[j], block, pull)
        multiply(problem.A, steps.reflected, image[n:])
        for i in range(n, len(z)):
            image[i] = z[i] + sigma * (image[i] - steps.sides[i])
        product.apply(problem.cones, at.D, at.inverse, image[n:], image[n:])
        finish_step(alone(), steps, k, (0, 0), block, pull)
    z, slopes = slot(steps, block.steps - 1)
    rescale(slopes[:n], at.cost_scale)
    for i in range(n, len(z)):
        slopes[i] = (image[i] - z[i]) / sigma
    return sqrt(dot(slopes, slopes))


@inline
def _next_control(steps: Steps, control: Control, block: Block, balance: Lanes) -> Control:
    n, (source, work) = len(steps.curvature), slot(steps, block.steps - 1)
    for j in range(n):
        work[j] = steps.image[j] - source[j]
    multiply(steps.A, work, work[n:])
    new, decision = steer(alone(), steps, control, block, sqrt(dot(work[n:], work[n:])))
    restart_where(alone(), steps, decision.restart, block)
    weight = clamp(new.weight, balance / _WEIGHT_RANGE, balance * _WEIGHT_RANGE)
    return Control(weight, new.norm, new.age, new.restart_error, new.last_error)


@kernel
def run(
    problem: Problem,
    vectors: tuple[Span, Span, Span],
    state: Span,
    limits: tuple[int, int],
    interrupts: Interrupts,
    arena: Arena,
) -> None:
    """Take a range of the steps. `vectors` are the solution, g, and the (u, w) to improve."""
    (z, g, uw), n, mark = vectors, len(problem.q), arena.used[0]
    right, trial = take(arena, len(z)), take(arena, len(z))
    at = linearized.new_linearization(problem, z, arena)
    length, trusted = gradient.linearize(problem, at, z, gradient.INACTIVE, g, right, arena)
    steps, balance = _new_steps(problem, g, uw, arena), 1.0 / at.cost_scale
    weight = where(state[WEIGHT] > 0.0, state[WEIGHT], balance)
    control, running = first_control(weight, problem.statistics[NORM]), trusted & (length > 0.0)
    state[MOTION] = state[ERROR] = like(z, HUGE)
    for done in range(limits[0], limits[1], CHECK_EVERY):
        work = CHECK_EVERY * (2 * len(problem.A.values) + 10 * len(z))
        if not any_lane(running) or should_stop(interrupts, work):
            break
        block = block_at(steps, done, limits[1])
        motion = _advance(problem, at, steps, control, block) / length
        state[MOTION] = where(running, motion, state[MOTION])
        copy_where(running, uw, steps.image)
        still = running & (motion <= _STILL)
        if any_lane(still):
            copy(trial, steps.image)
            rescale(trial[n:], at.cost_scale)
            error = gradient.error_of(problem, at, trial, (g, right), length, arena)
            rescale(trial[n:], balance)
            copy_where(still, uw, trial)
            state[ERROR] = where(still, error, state[ERROR])
        running &= (state[ERROR] > CONVERGED) & (motion < HUGE)
        control = _next_control(steps, control, block, balance)
    state[WEIGHT] = control.weight
    arena.used[0] = mark
