"""Notices a point that has run off until the slope of an exp is lost among the other terms.

A logistic loss on partly separable classes has no minimizer, yet far enough out every residual is
only rounding. What gives such a point away is that a small change of the slope moves it far.
"""

from optlayers._conic.constants import DOUBTFUL, FAINT_SLOPE, STATUS
from optlayers._engines.kernels import accuracy
from optlayers._engines.kernels.cones.product import EXPONENTIAL, Layout
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import fill, norm_inf
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_GOLDEN = 0.6180339887498949  # its multiples' fractional parts follow no pattern of a problem's
_MOST_MOVE = 1e5  # of exp's argument. Along a flat direction only δ limits it, to about 1/δ


@inline
def _is_faint(problem: Problem, cones: Layout, c: int, y: Span, sizes: tuple[Lanes, Lanes]) -> Mask:
    """Whether a cone is an active exp, with no perspective, whose slope hardly counts."""
    r, (energy, dual) = cones.rows[c], sizes
    width, is_active = problem.b[r + 1], y[r + 2] > FAINT_SLOPE * dual  # and not by noise alone
    return (width > 0.0) & is_active & (abs(y[r]) * width < FAINT_SLOPE * energy)


@inline
def _sizes(problem: Problem, z: Span, arena: Arena) -> tuple[Lanes, Lanes]:
    return accuracy.gap_terms(problem, z, len(problem.b), arena), norm_inf(z[len(problem.q) :])


@kernel
def write_probe(problem: Problem, z: Span, lanes: Mask, out: Span, arena: Arena) -> Mask:
    """Say which lanes have a faint exp. If any does, write a right side as large as the terms."""
    cones, n, mark, faint = problem.cones, len(problem.q), arena.used[0], lanes & ~lanes
    whole = _sizes(problem, z, arena)
    for c in range(len(cones.kinds)):
        if cones.kinds[c] == EXPONENTIAL:
            faint |= lanes & _is_faint(problem, cones, c, z[n:], whole)
    if any_lane(faint):
        sizes = take(arena, len(problem.b))
        for i in range(len(sizes)):
            sizes[i] = abs(z[n + i])
        fill(out, 0.0)
        multiply_magnitudes(problem.At, sizes, out[:n])
        for j in range(n):
            turns = (j + 1) * (j + 1) * _GOLDEN
            out[j] = (out[j] + abs(problem.q[j])) * (2.0 * (turns - int(turns)) - 1.0)
    arena.used[0] = mark
    return faint


@kernel
def doubt(
    problem: Problem, best: BestIterate, z: Span, response: Span, lanes: Mask, arena: Arena
) -> None:
    """Call doubtful the lanes in which the response to the probe moves a faint exp far."""
    cones, n, mark, adrift = problem.cones, len(problem.q), arena.used[0], lanes & ~lanes
    whole, moves = _sizes(problem, z, arena), take(arena, len(problem.b))
    multiply(problem.A, response, moves)
    for c in range(len(cones.kinds)):
        if cones.kinds[c] == EXPONENTIAL:
            r = cones.rows[c]
            far = abs(moves[r]) > _MOST_MOVE * problem.b[r + 1]
            adrift |= far & _is_faint(problem, cones, c, z[n:], whole)
    best.info[STATUS] = where(lanes & adrift, DOUBTFUL, best.info[STATUS])
    arena.used[0] = mark
