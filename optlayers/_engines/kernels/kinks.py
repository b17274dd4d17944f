"""Notices a kink that only the cone program has, such as that of |x| inside |x|².

At x = 0 both rows of t >= |x| are weakly active (s = y = 0). To take both as inactive gives a
derivative that belongs to neither side.
"""

from optlayers._engines.kernels import accuracy
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.linalg import sparse
from optlayers._engines.kernels.linalg.vectors import fill
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.lanes import Mask, any_lane, like, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_WEAK = 1e-11  # of the solution's size
_MARGIN = 1.01  # by which a sum must exceed its largest term, or fall short of its magnitudes


@kernel
def is_at_tip(problem: Problem, z: Span, v: Span, arena: Arena) -> Mask:
    """Whether a variable with a curved cost is at the tip of its epigraph, for v = y/ω + Ax - b."""
    n, linear, mark = len(problem.q), problem.cones.linear, arena.used[0]
    weak, count = take(arena, len(v)), like(z, 0.0)
    least = _WEAK * accuracy.primal_size(problem, z[:n])
    for i in range(len(v)):
        weak[i] = abs(v[i])
    product.pool_max(problem.cones, weak)
    fill(weak[: problem.cones.zero], 0.0)
    for i in range(problem.cones.zero, len(v)):
        weak[i] = where(weak[i] <= least, 1.0, 0.0)
        count += weak[i]
    at_tip = count > 1.0
    if any_lane(at_tip):
        net, terms, largest = take(arena, n), take(arena, n), take(arena, n)
        sparse.multiply(problem.At, weak, net)
        sparse.multiply_magnitudes(problem.At, weak, terms)
        sparse.largest_terms(problem.At, weak, largest)
        fill(weak[:linear], 0.0)
        in_weak_cone, in_active_cone, curvature = take(arena, n), take(arena, n), take(arena, n)
        sparse.multiply_magnitudes(problem.At, weak, in_weak_cone)
        for i in range(linear, len(v)):
            weak[i] = abs(z[n + i])
        product.pool_max(problem.cones, weak)
        sparse.multiply_magnitudes(problem.At, weak, in_active_cone)
        sparse.read_diagonal(problem.P, curvature)
        # The rows of a tip add up in t and cancel in x. Those of a repeated bound only add up.
        adds = cancels = apex = at_tip & ~at_tip
        for j in range(n):
            is_curved = curvature[j] + in_active_cone[j] > 0.0
            adds |= is_curved & (abs(net[j]) > _MARGIN * largest[j])
            cancels |= terms[j] > _MARGIN * abs(net[j])
            apex |= is_curved & (in_weak_cone[j] > 0.0)
        at_tip &= (adds & cancels) | apex
    arena.used[0] = mark
    return at_tip
