"""The Newton finish: full semismooth steps on Px + q + A'y = 0 and y = Π(y + Ax - b).

Near the solution one or two steps reach rounding level. Far from it they may cycle or fly off, so
nothing is kept but what the optimality test finds better.
"""

from optlayers._conic.constants import ITERATIONS, REGULARIZATION
from optlayers._engines.kernels import linearized, optimality
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.vectors import (
    add_multiple,
    copy,
    dot,
    fill,
    norm_inf,
    rescale,
)
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.lanes import Mask, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_ROUNDS = 3
_FORCING = 1e-5  # a step's residual, as a fraction of the one that it corrects
_NEAR = 1e-9  # below this error, a step that gains little has met rounding
_DIVERGED = 100.0  # a step this much longer than the point comes from a singular system


@kernel
def run(
    problem: Problem,
    best: BestIterate,
    system: System,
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
    last_error = like(z, HUGE)
    for taken in range(steps + 1):
        linearized.argument(problem, at, z, s)
        product.project(problem.cones, s, y, at.D)
        for i in range(size - n):
            s[i], y[i] = y[i] - s[i], weight * y[i]
        error = optimality.update(problem, best, z, s, residual, running, arena)
        at_rounding = (error <= _NEAR) & (error > 0.5 * last_error)
        running, last_error = running & optimality.may_continue(best) & ~at_rounding, error
        if taken == steps or not any_lane(running):
            break
        stale = taken == 0 or linearized.has_changed(problem, at, REGULARIZATION, running)
        if stale and not linearized.factor(problem, at, system, REGULARIZATION):
            break
        best.info[ITERATIONS] += where(running, 1.0, 0.0)
        linearized.to_right_side(problem, at, residual)
        goal = _FORCING * sqrt(dot(residual, residual))
        fill(step, 0.0)
        linearized.refine(problem, at, system, (step, residual), goal, _ROUNDS, running, arena)
        running &= norm_inf(step) <= reach
        if not any_lane(running):
            break
        rescale(step[n:], weight)
        add_multiple(z, like(z, -1.0), step)
    arena.used[0] = mark
