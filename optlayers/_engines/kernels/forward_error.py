"""How far a point with small residuals is from the solution.

On an ill-conditioned problem a residual of 1e-12 can leave x wrong in its fifth digit. Newton's
step from the point is its error, provided that the step's own residual is at rounding level. So a
point is settled if such a step is found, and is short in the user's units.
"""

from optlayers._conic.constants import NOISE_TO_ERROR
from optlayers._engines.kernels import accuracy, linearized, saturation
from optlayers._engines.kernels.cones.product import Layout, curved_kernel
from optlayers._engines.kernels.linalg.sparse import multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import dot, fill, norm_inf, rescale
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
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_LEFT = 1e-7  # the step's residual, as a fraction of the distance allowed: by default, rounding
_LEAST_DUAL = 1e-13  # multipliers below this fraction of x are noise, as in a perfect fit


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
    _doubt_saturated(problem.cones, problem, best, linear, z, lanes & ~far, arena)
    arena.used[0] = mark
    return lanes & far
