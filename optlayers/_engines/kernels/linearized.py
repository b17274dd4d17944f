"""The optimality conditions linearized at a point, which give Newton's step and the gradient:

    Pu/ω + A'w = gx,    DAu - (I - D)w = D gy,    with D the Jacobian of Π at y/ω + Ax - b.

The weight ω brings the dual side to the size of the primal; w and gx are in those units.
"""

from typing import NamedTuple

from optlayers._engines.kernels import kkt
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Operator
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import add_multiple, copy, dot, fill, rescale
from optlayers._engines.kernels.optimality import sizes
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur import range_space
from optlayers._engines.kernels.simd.compiler import inline, kernel, kernel_if
from optlayers._engines.kernels.simd.elementary import TINY, ratio
from optlayers._engines.kernels.simd.interrupts import should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

MAX_ROUNDS = 12  # of refinement; each keeps two vectors

Factors = System | range_space.RangeSpace  # either can factor these equations
_kkt_kernel = kernel_if(lambda system: system.instance_class is System)


class Linearization(NamedTuple):
    D: Operator
    inverse: Span  # the spectrum of (D + δ)⁻¹
    cost_scale: Lanes  # 1/ω


@kernel
def new_linearization(problem: Problem, z: Span, arena: Arena) -> Linearization:
    D, inverse = product.new_operator(problem.cones, arena), take(arena, len(problem.b))
    mark, Px = arena.used[0], take(arena, len(problem.q))
    multiply(problem.P, z, Px)
    primal, dual, _ = sizes(problem, z, Px)
    arena.used[0] = mark
    return Linearization(D, inverse, primal / dual)


@kernel
def argument(problem: Problem, at: Linearization, z: Span, v: Span) -> None:
    """v = y/ω + Ax - b."""
    multiply(problem.A, z, v)
    for i in range(len(v)):
        v[i] += at.cost_scale * z[len(problem.q) + i] - problem.b[i]


@_kkt_kernel
def _factor_kkt(system: System, problem: Problem, at: Linearization, shift: float) -> None:
    D, cones, spectrum = at.D, problem.cones, system.work
    for i in range(len(at.inverse)):
        spectrum[i] = (1.0 - D.spectrum[i]) * at.inverse[i]
    product.write_blocks(cones, D, spectrum, len(cones.kinds), system.H)
    kkt.factor(problem, system, at.cost_scale, shift)


@kernel
def factor(problem: Problem, at: Linearization, system: Factors, shift: float) -> bool:
    """Factor with H = (I - D)(D + δ)⁻¹, for δ = shift. False if singular, or told to stop."""
    for i in range(len(at.inverse)):
        at.inverse[i] = 1.0 / (at.D.spectrum[i] + shift)
    _factor_kkt(system, problem, at, shift)
    is_singular = range_space.factor(system, at.D.spectrum) is True  # None for a `System`
    return not (is_singular or should_stop(system.interrupts, 0))


@kernel
def has_changed(problem: Problem, at: Linearization, shift: float, lanes: Mask) -> bool:
    """Whether D differs from the one last factored, as it always does on a curved cone."""
    changed = lanes & ~lanes
    for i in range(problem.cones.linear):
        changed |= abs(at.inverse[i] * (at.D.spectrum[i] + shift) - 1.0) > 0.5
    return len(problem.cones.kinds) > 0 or any_lane(changed & lanes)


@_kkt_kernel
def _solve_kkt(system: System, problem: Problem, at: Linearization, r: Span, out: Span) -> None:
    n, v = len(problem.q), system.work
    copy(v[:n], r)
    product.apply(problem.cones, at.D, at.inverse, r[n:], v[n:])
    fill(v[len(r) :], 0.0)
    kkt.solve(system, v)
    copy(out, v)


@inline
def precondition(problem: Problem, at: Linearization, system: Factors, r: Span, out: Span) -> None:
    """Solve the regularized equations, which the system has factored, for any right side."""
    _solve_kkt(system, problem, at, r, out)
    range_space.solve(system, problem, at.cost_scale, r, out)


@kernel
def left_side(problem: Problem, at: Linearization, z: Span, out: Span, work: Span) -> None:
    n = len(problem.q)
    multiply(problem.P, z, work[:n])
    multiply(problem.At, z[n:], out[:n])
    add_multiple(out[:n], at.cost_scale, work)
    multiply(problem.A, z, out[n:])
    linear = n + problem.cones.linear
    add_multiple(out[linear:], like(z, 1.0), z[linear:])
    product.apply(problem.cones, at.D, at.D.spectrum, out[n:], out[n:])
    add_multiple(out[linear:], like(z, -1.0), z[linear:])
    for i in range(n, linear):  # a large w would round Au away if it were added and taken off
        out[i] -= (1.0 - at.D.spectrum[i - n]) * z[i]


@inline
def to_right_side(problem: Problem, at: Linearization, g: Span) -> None:
    """(gx, gy) becomes (gx/ω, D gy)."""
    n = len(problem.q)
    rescale(g[:n], at.cost_scale)
    product.apply(problem.cones, at.D, at.D.spectrum, g[n:], g[n:])


@kernel
def refine(
    problem: Problem,
    at: Linearization,
    system: Factors,
    solution: tuple[Span, Span],
    goals: tuple[Lanes, Lanes],
    rounds: int,
    running: Mask,
    arena: Arena,
) -> None:
    """Improve z, given with its residual, until that is no longer than the first goal.

    This is the generalized conjugate residual method: refinement that also recovers the few
    directions which the regularization damps, and never lets the residual grow. Below the second
    goal it leaves those directions alone, as they may come from constraints that agree only up to
    rounding.
    """
    (z, residual), (goal, tolerated), mark = solution, goals, arena.used[0]
    size = len(z)
    steps, images = take(arena, rounds * size), take(arena, rounds * size)
    for k in range(rounds):
        left = dot(residual, residual)
        running &= left > goal * goal
        if not any_lane(running):
            break
        step, image = steps[k * size : (k + 1) * size], images[k * size : (k + 1) * size]
        precondition(problem, at, system, residual, step)
        left_side(problem, at, step, image, system.work)
        before = dot(image, image)
        for earlier in range(0, k * size, size):
            overlap = -dot(image, images[earlier:])
            add_multiple(image, overlap, images[earlier:])
            add_multiple(step, overlap, steps[earlier:])
        after = dot(image, image)
        # An image that is only rounding noise would buy a smaller residual with a wild step.
        least_gain = where(left > tolerated * tolerated, 1e-28, 1e-10)
        running &= (after > 1e-20 * before) & (after > least_gain * dot(step, step))
        length = ratio(like(z, 1.0), sqrt(after + TINY))
        gain = length * dot(residual, image)
        for i in range(size):
            image[i], step[i] = length * image[i], length * step[i]
            z[i] = where(running, z[i] + gain * step[i], z[i])
            residual[i] = where(running, residual[i] - gain * image[i], residual[i])
    arena.used[0] = mark
