"""Takes out of y a part that cancels in A'y, where constraints repeat or oppose each other."""

from optlayers._conic.constants import REGULARIZATION
from optlayers._engines.kernels import accuracy, linearized
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import copy, fill, norm_inf, rescale
from optlayers._engines.kernels.linearized import Factors, Linearization
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.lanes import (
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

DRIFT = 10.0  # how far the equalities' idle part may exceed the rest
_PINCH = 1e-3  # the least idle part that counts, as a fraction of y


@kernel
def _write_idle(
    problem: Problem, linear: tuple[Linearization, Factors], z: Span, rows: int, idle: Span
) -> None:
    """The part of the first rows' y that cancels in A'y. Only δ limits the response to it."""
    (at, system), n = linear, len(problem.q)
    fill(idle, 0.0)
    copy(idle[n : n + rows], z[n:])
    linearized.precondition(problem, at, system, idle, idle)
    rescale(idle, like(z, -REGULARIZATION))
    fill(idle[:n], 0.0)
    fill(idle[n + rows :], 0.0)


@kernel
def _has_drifted(problem: Problem, z: Span, idle: Span, arena: Arena) -> Mask:
    """Whether most of the equalities' multipliers is idle.

    If the rows repeat only up to the inputs' rounding, that moves x by as many times the rounding.
    """
    n, mark, rest = len(problem.q), arena.used[0], like(z, 0.0)
    net, size = take(arena, n), norm_inf(idle)
    multiply(problem.At, idle[n:], net)
    for i in range(n, n + problem.cones.zero):
        rest = maximum(abs(z[i] - idle[i]), rest)
    arena.used[0] = mark
    return (size > DRIFT * rest) & (norm_inf(net) < 1e-5 * size)


@kernel
def _is_pinched(problem: Problem, z: Span, idle: Span) -> Mask:
    """Whether inequalities press against each other, as in 0 <= x <= u for a tiny u.

    The residual cannot show which of them is slack, but the least multipliers do.
    """
    n, cones = len(problem.q), problem.cones
    most = least = like(z, 0.0)
    for i in range(n + cones.zero, len(z)):
        most = maximum(idle[i], most)
    for i in range(n + cones.zero, n + cones.linear):
        least = minimum(idle[i], least)
    return (most > _PINCH * norm_inf(z[n:])) & (least > -_PINCH * most)


@kernel
def release(
    problem: Problem,
    best: BestIterate,
    linear: tuple[Linearization, Factors],
    vectors: tuple[Span, Span],
    lanes: Mask,
    arena: Arena,
) -> Mask:
    """Add to the step from z the idle part of y, in the lanes where that does harm."""
    (z, step), zero, m, mark = vectors, problem.cones.zero, len(problem.b), arena.used[0]
    idle, pinched, drifted = take(arena, len(z)), lanes & ~lanes, lanes & ~lanes
    if m - zero > 1:
        _write_idle(problem, linear, z, m, idle)
        pinched = lanes & _is_pinched(problem, z, idle)
        for i in range(len(z)):
            step[i] += where(pinched, idle[i], 0.0)
    if best.rounding:
        drifted = lanes & ~pinched & accuracy.equalities_cancel(problem, z, problem.q, DRIFT, arena)
    if any_lane(drifted):
        _write_idle(problem, linear, z, zero, idle)
        drifted &= _has_drifted(problem, z, idle, arena)
        for i in range(len(z)):
            step[i] += where(drifted, idle[i], 0.0)
    arena.used[0] = mark
    return pinched | drifted
