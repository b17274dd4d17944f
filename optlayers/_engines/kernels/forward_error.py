"""How far a point with small residuals is from the solution.

On an ill-conditioned problem a residual of 1e-12 can leave x wrong in its fifth digit. Newton's
step from the point is its error, provided that the step's own residual is at rounding level. So a
point is settled if such a step is found, and is short in the user's units.
"""

from optlayers._conic.constants import NOISE_TO_ERROR, REGULARIZATION
from optlayers._engines.kernels import accuracy, linearized, saturation
from optlayers._engines.kernels.cones.product import Layout, curved_kernel
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import copy, dot, fill, norm_inf, rescale
from optlayers._engines.kernels.linearized import MAX_ROUNDS, Factors, Linearization
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.lanes import (
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_LEFT = 1e-7  # the step's residual, as a fraction of the distance allowed: by default, rounding
_LEAST_DUAL = 1e-13  # multipliers below this fraction of x are noise, as in a perfect fit
DRIFT = 10.0  # how far the multipliers' idle part may exceed the rest


@kernel
def _add_drift(
    problem: Problem,
    at: Linearization,
    system: Factors,
    z: Span,
    step: Span,
    lanes: Mask,
    arena: Arena,
) -> Mask:
    """Add to the step the part of y along which equalities repeat, where that is large.

    If they repeat only up to the inputs' rounding, that part moves x by as many times the rounding.
    """
    n, zero, mark = len(problem.q), problem.cones.zero, arena.used[0]
    idle, net = take(arena, len(z)), take(arena, n)
    fill(idle, 0.0)
    copy(idle[n : n + zero], z[n:])
    linearized.precondition(problem, at, system, idle, idle)
    rescale(idle, like(z, -REGULARIZATION))
    fill(idle[n + zero :], 0.0)
    multiply(problem.At, idle[n:], net)
    rest = like(z, 0.0)
    for i in range(n, n + zero):
        rest = maximum(abs(z[i] - idle[i]), rest)
    size = norm_inf(idle[n:])
    lanes &= (size > DRIFT * rest) & (norm_inf(net) < 1e-5 * size)
    for i in range(n, n + zero):
        step[i] += where(lanes, idle[i], 0.0)
    arena.used[0] = mark
    return lanes


@curved_kernel
def _doubt_saturated(
    cones: Layout,
    problem: Problem,
    best: BestIterate,
    linear: tuple[Linearization, Factors],
    z: Span,
    lanes: Mask,
    arena: Arena,
) -> None:
    (at, system), mark, probe = linear, arena.used[0], take(arena, len(z))
    faint = saturation.write_probe(problem, z, lanes, probe, arena)
    if any_lane(faint):
        rescale(probe, at.cost_scale)
        linearized.precondition(problem, at, system, probe, probe)
        saturation.doubt(problem, best, z, probe, faint, arena)
    arena.used[0] = mark


@kernel
def correct(
    problem: Problem,
    best: BestIterate,
    linear: tuple[Linearization, Factors],
    vectors: tuple[Span, Span, Span],
    lanes: Mask,
    arena: Arena,
) -> Mask:
    """Write Newton's step from z, given with its residual. Say in which lanes z is not settled."""
    (at, system), (z, residual, step), n, mark = linear, vectors, len(problem.q), arena.used[0]
    sizes, curvature = take(arena, n), take(arena, n)
    distance, x = maximum(like(z, best.distance), best.rounding), z[:n]
    for j in range(n):
        sizes[j] = abs(x[j])
    multiply_magnitudes(problem.P, sizes, curvature)
    primal = accuracy.primal_size(problem, x)
    dual = maximum(maximum(norm_inf(curvature), norm_inf(problem.q)), norm_inf(z[n:]))
    left = _LEFT * distance * maximum(minimum(at.cost_scale * dual, primal), _LEAST_DUAL * primal)

    linearized.to_right_side(problem, at, residual)
    fill(step, 0.0)
    goals = (
        left / accuracy.misfit(problem, z, at.cost_scale, arena),
        best.rounding * sqrt(dot(x, x)),
    )
    linearized.refine(problem, at, system, (step, residual), goals, MAX_ROUNDS, lanes, arena)
    rescale(step[n:], 1.0 / at.cost_scale)
    # What is left of the dual residual is a slope along a direction too flat to follow.
    far = norm_inf(residual[:n]) > maximum(left, _LEFT * distance * at.cost_scale * dual)
    accuracy.floor_primal(problem, x, primal, NOISE_TO_ERROR * best.distance, sizes)
    for j in range(n):
        far |= abs(step[j]) > distance * sizes[j]
    if best.rounding:
        cancel = lanes & accuracy.equalities_cancel(problem, z, problem.q, DRIFT, arena)
        if any_lane(cancel):
            far |= _add_drift(problem, at, system, z, step, cancel, arena)
    _doubt_saturated(problem.cones, problem, best, linear, z, lanes & ~far, arena)
    arena.used[0] = mark
    return lanes & far
