"""The unrolled gradient of a solve to a tolerance: the reverse sweep of PDHG steps at the solution.

An iterate's derivative converges later than the iterate, so the steps must go on from the solution
until it has. There they all have one Jacobian, so nothing needs a tape, and their reverse sweep is
PDHG itself, with q = -gx, b = gy, and Π replaced by its Jacobian D. With w = √D t, a step T is

    u⁺ = u - τ(Pu + A'√D t - gx),    t⁺ = √D(√D t + σ(A(2u⁺ - u) - gy)).

That takes thousands of steps on an ill-conditioned problem. But T is affine, and self-adjoint in
the form u'(1/τ - 2P)u - t't/σ, so conjugate gradients can extrapolate its iterates to their limit,
in about as many steps as there are unknowns at most.
"""

from typing import NamedTuple

from optlayers._conic.constants import KKT_AIM
from optlayers._engines.kernels import accuracy, gradient, linearized
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import copy_where, fill, rescale
from optlayers._engines.kernels.linearized import Linearization
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, clamp
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, like, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

# Each pass starts from the true residual, which rounding parts from the one that is updated.
_PASSES = 3
_PROGRESS = 0.1  # a pass after the first must cut the error to this, or the sweep has no limit
_GOAL, _GAIN, _FLOOR = 1e-10, 1e-3, 1e-14  # a pass gains this much, within these relative residuals
_BREAKDOWN = 1e-10  # the form is indefinite, and this fraction of a squared length counts as zero


class _Sweep(NamedTuple):
    """The points here stack u and t."""

    at: Linearization  # `inverse` holds the spectrum of √D
    sigma: Lanes
    tau: Span
    point: Span
    residual: Span  # T(point) - point
    direction: Span
    change: Span  # what the direction adds to the residual
    curved_residual: Span  # P times the residual's u
    curved_direction: Span
    work: Span


@kernel
def _new_sweep(problem: Problem, at: Linearization, arena: Arena) -> _Sweep:
    """The scaling makes ‖A‖ at most one, so σ = ω and 1/τ = ω + 2|P|1 give stable steps."""
    n, size = len(problem.q), len(problem.scale)
    point, residual, direction = take(arena, size), take(arena, size), take(arena, size)
    change, work, tau = take(arena, size), take(arena, size), take(arena, n)
    omega = 1.0 / at.cost_scale
    fill(work, 1.0)
    multiply_magnitudes(problem.P, work, tau)
    for j in range(n):
        tau[j] = 1.0 / (omega + 2.0 * tau[j])
    for i in range(size - n):
        at.inverse[i] = sqrt(clamp(at.D.spectrum[i], like(omega, 0.0), like(omega, 1.0)))
    fill(point, 0.0)
    curved = take(arena, n), take(arena, n)
    return _Sweep(at, omega, tau, point, residual, direction, change, curved[0], curved[1], work)


@kernel
def _move(problem: Problem, sweep: _Sweep, z: Span, Pu: Span, g: Span, out: Span) -> None:
    """out = T(z) - z. An empty g stands for zeros, which gives the linear part."""
    n, D, root, work = len(Pu), sweep.at.D, sweep.at.inverse, sweep.work
    product.apply(problem.cones, D, root, z[n:], work[n:])
    multiply(problem.At, work[n:], work[:n])
    for j in range(n):
        out[j] = sweep.tau[j] * ((g[j] if len(g) else like(z, 0.0)) - Pu[j] - work[j])
        work[j] = z[j] + 2.0 * out[j]
    multiply(problem.A, work, out[n:])
    for i in range(n, len(z)):
        out[i] = work[i] + sweep.sigma * (out[i] - (g[i] if len(g) else like(z, 0.0)))
    product.apply(problem.cones, D, root, out[n:], out[n:])
    for i in range(n, len(z)):
        out[i] -= z[i]


@inline
def _form(sweep: _Sweep, a: Span, Pa: Span, b: Span) -> tuple[Lanes, Lanes]:
    """The form of a and b, over ω. Then the squared length of b, in the units of the error."""
    n, weight = len(Pa), sweep.at.cost_scale
    form = square = like(a, 0.0)
    for j in range(n):
        slope = b[j] / sweep.tau[j]
        form += a[j] * slope - 2.0 * Pa[j] * b[j]
        square += slope * slope
    dual = like(a, 0.0)
    for i in range(n, len(a)):
        dual += a[i] * b[i]
        square += b[i] * b[i]
    return weight * (form - weight * dual), weight * weight * square


@kernel
def _extrapolate(
    problem: Problem, sweep: _Sweep, length: Lanes, running: Mask, steps: int, stop: Interrupts
) -> None:
    """Conjugate gradients from the point and its residual. `length` is that of the right side."""
    z, r, p, change = sweep.point, sweep.residual, sweep.direction, sweep.change
    Pr, Pp = sweep.curved_residual, sweep.curved_direction
    fill(p, 0.0)
    fill(Pp, 0.0)
    goal = last = like(z, HUGE)
    for step in range(steps):
        multiply(problem.P, r, Pr)
        form, square = _form(sweep, r, Pr, r)
        if step == 0:
            goal = clamp(_GAIN * sqrt(square), _FLOOR * length, _GOAL * length)
        running &= (square > goal * goal) & (abs(form) > _BREAKDOWN * square)
        if not any_lane(running) or should_stop(stop, 2 * len(problem.A.values) + 10 * len(z)):
            return
        beta, last = form / last, form
        for i in range(len(p)):
            p[i] = r[i] + beta * p[i]
        for j in range(len(Pp)):
            Pp[j] = Pr[j] + beta * Pp[j]
        _move(problem, sweep, p, Pp, z[:0], change)
        alpha = -form / _form(sweep, p, Pp, change)[0]
        running &= abs(alpha) < 1.0 / _BREAKDOWN
        for i in range(len(z)):
            z[i] = where(running, z[i] + alpha * p[i], z[i])
            r[i] = where(running, r[i] + alpha * change[i], 0.0)


@kernel
def _take_plain_step(problem: Problem, sweep: _Sweep, g: Span) -> None:
    """Step once and leave the new residual, so that no pass starts where the last broke down."""
    z, r, Pu = sweep.point, sweep.residual, sweep.curved_residual
    for again in range(2):
        for i in range(len(z) * again):
            z[i] += r[i]
        multiply(problem.P, z, Pu)
        _move(problem, sweep, z, Pu, g, r)


@kernel
def run(
    problem: Problem, z: Span, g: Span, out: Span, steps: int, stop: Interrupts, arena: Arena
) -> Lanes:
    """Write (u, w) for the cotangent g at the solution z, and return its relative residual."""
    n, mark = len(problem.q), arena.used[0]
    right, at = take(arena, len(z)), linearized.new_linearization(problem, z, arena)
    length, trusted = gradient.linearize(problem, at, z, gradient.INACTIVE, g, right, arena)
    sweep, running, error = _new_sweep(problem, at, arena), trusted & (length > 0.0), like(z, HUGE)
    fill(out, 0.0)
    for _ in range(_PASSES):
        if not any_lane(running):
            break
        _take_plain_step(problem, sweep, g)
        _extrapolate(problem, sweep, length, running, steps // _PASSES, stop)
        trial = sweep.work
        copy_where(running, trial, sweep.point)
        product.apply(problem.cones, at.D, at.inverse, trial[n:], trial[n:])
        rescale(trial[n:], at.cost_scale)
        reached = gradient.error_of(problem, at, trial, (g, right), length, arena)
        better = running & (reached < error)
        copy_where(better, out, trial)
        running &= (reached > KKT_AIM) & (reached < _PROGRESS * error)
        error = where(better, reached, error)
    if problem.strict:  # equalities that differ only by rounding may have been told apart
        is_runaway = accuracy.equalities_cancel(problem, out, g, accuracy.RUNAWAY_SINGLE, arena)
        error = where(is_runaway, HUGE, error)
    rescale(out[n:], sweep.sigma)
    arena.used[0] = mark
    return error
