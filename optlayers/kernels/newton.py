"""The Newton finish: full semismooth steps on Px + q + A'y = 0 and y = Π(y + Ax - b).

Near the solution one or two steps reach rounding level. Far from it they may cycle or fly off, so
nothing is kept but what the optimality test finds better.
"""

from optlayers.constants import ITERATIONS, REGULARIZATION
from optlayers.kernels import linearized, optimality
from optlayers.kernels.compiler import kernel
from optlayers.kernels.cones import product
from optlayers.kernels.elementary import HUGE
from optlayers.kernels.kkt import System
from optlayers.kernels.lanes import Mask, any_lane, like, sqrt, where
from optlayers.kernels.memory import Arena, Span, take
from optlayers.kernels.optimality import Answer
from optlayers.kernels.problem import Problem
from optlayers.kernels.vectors import add_multiple, copy, dot, fill, largest, rescale

_ROUNDS = 3
_FORCING = 1e-5  # a step's residual, as a share of the one that it corrects
_NEAR = 1e-9  # below this error, a step that gains little has met rounding
_WILD = 100.0  # a step this much longer than the point comes from a singular system


@kernel
def run(
    problem: Problem,
    answer: Answer,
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
    reach = _WILD * (largest(x) + largest(y) * at.cost_scale + largest(problem.b))
    last_error = like(z, HUGE)
    for taken in range(steps + 1):
        linearized.argument(problem, at, z, s)
        product.project(problem.cones, s, y, at.D)
        for i in range(size - n):
            s[i], y[i] = y[i] - s[i], weight * y[i]
        error = optimality.offer(problem, answer, z, s, residual, running, arena)
        at_rounding = (error <= _NEAR) & (error > 0.5 * last_error)
        running, last_error = running & optimality.may_continue(answer) & ~at_rounding, error
        if taken == steps or not any_lane(running):
            break
        stale = taken == 0 or linearized.has_changed(problem, at, REGULARIZATION, running)
        if stale and not linearized.factor(problem, at, system, REGULARIZATION):
            break
        answer.evidence[ITERATIONS] += where(running, 1.0, 0.0)
        linearized.to_right_side(problem, at, residual)
        goal = _FORCING * sqrt(dot(residual, residual))
        fill(step, 0.0)
        linearized.refine(problem, at, system, (step, residual), goal, _ROUNDS, running, arena)
        running &= largest(step) <= reach
        if not any_lane(running):
            break
        rescale(step[n:], weight)
        add_multiple(z, like(z, -1.0), step)
    arena.used[0] = mark
