"""The interior-point method, for where PDHG crawls and Newton's method needs a better start.

Mehrotra's predictor and corrector follow the central path of the homogeneous embedding

    Px + A'y + qτ = 0,    Ax + s - bτ = 0,    q'x + b'y + x'Px/τ + κ = 0,

as Goulart and Chen (2024) pose it for a quadratic objective. Either z/τ tends to a solution, which
Newton's method then takes to the boundary, or τ vanishes and z is a certificate. The costs, and
so y, are divided by ω.
"""

from typing import NamedTuple

from optlayers._conic.constants import ITERATIONS, OPTIMAL, STATUS, UNCONVERGED
from optlayers._engines.kernels import kkt, newton, optimality
from optlayers._engines.kernels.cones import interior_point, product
from optlayers._engines.kernels.cones.interior_point import ConeScaling, Pair
from optlayers._engines.kernels.graded import finish
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import (
    add_multiple,
    copy,
    copy_where,
    dot,
    fill,
    norm_inf,
    rescale,
)
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem, expected_sizes
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.interrupts import should_stop
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

# Newton's method is tried at each of these errors in turn, and most samples end at the first. Each
# comes with its rounds of refinement, which cost more than the solves and are needed only late.
_GOALS = ((1e-5, 0), (1e-7, 0), (1e-9, 4), (1e-12, 4), (0.0, 4))
_LAST_GRADED = 1e-9  # the last of them at which exponential cones get their own finish first
_MAX_STEPS = 100  # for each goal
_PATIENCE = 8  # steps in which the error must fall
_NEWTON_STEPS = 5
_SHIFT = 1e-9  # δ
_FRACTION, _CURVED_FRACTION = 0.99, 0.96  # of the way to the boundary; curved cones need more room
_VANISHING = 1e-4  # a τ at which certificates are worth testing
_STALLED = 1e-4  # a step length


class _Point(NamedTuple):
    """Also a direction. z has room for the extra nodes, and `ends` holds (κ, τ)."""

    z: Span
    s: Span
    ends: Span


class _State(NamedTuple):
    point: _Point
    step: _Point
    costs: Span  # (q/ω, b)
    residual: Span
    Px: Span
    ray: Span  # how z moves with τ: K⁻¹(-q/ω, b)
    offset: Span  # ds = -offset - H dy
    scaling: ConeScaling
    cost_scale: Lanes
    degree: int  # of the cones' barrier, with one for τ and κ


@kernel
def _new_point(nodes: int, m: int, arena: Arena) -> _Point:
    return _Point(take(arena, nodes), take(arena, m), take(arena, 2))


@kernel
def _begin(problem: Problem, nodes: int, arena: Arena) -> _State:
    """A central point at the sizes that the data suggests."""
    n, m, cones = len(problem.q), len(problem.b), problem.cones
    primal, dual = expected_sizes(problem)
    dual_bases = take(arena, cones.squares[len(cones.kinds)])
    scaling = ConeScaling(product.new_operator(cones, arena), dual_bases, take(arena, 1))
    point = _new_point(nodes, m, arena)
    state = _State(
        point,
        _new_point(nodes, m, arena),
        take(arena, n + m),
        take(arena, n + m),
        take(arena, n),
        take(arena, nodes),
        take(arena, m),
        scaling,
        primal / dual,
        interior_point.unit_initialization(cones, point.s) + 1,
    )
    copy(state.costs[:n], problem.q)
    rescale(state.costs[:n], state.cost_scale)
    copy(state.costs[n:], problem.b)
    z, s, ends = point
    rescale(s, primal)
    fill(z, 0.0)
    copy(z[n : n + m], s)
    for i in range(cones.zero, cones.linear):
        s[i] = maximum(problem.b[i], primal)  # a distant bound starts as slack as it will end
        z[n + i] = primal * primal / s[i]
    ends[0], ends[1] = primal * primal, 1.0
    return state


@kernel
def _measure(problem: Problem, state: _State) -> tuple[Lanes, Lanes]:
    """Write the residuals. Return that of the last equation, and a rough error of z/τ."""
    (z, s, ends), costs, residual, Px = state.point, state.costs, state.residual, state.Px
    n, tau = len(Px), ends[1]
    x, y = z[:n], z[n : len(costs)]
    multiply(problem.P, x, Px)
    rescale(Px, state.cost_scale)
    multiply(problem.At, y, residual[:n])
    multiply(problem.A, x, residual[n:])
    for j in range(n):
        residual[j] += Px[j] + tau * costs[j]
    for i in range(len(s)):
        residual[n + i] += s[i] - tau * costs[n + i]
    floor = tau * expected_sizes(problem)[0]
    primal, dual = maximum(norm_inf(x), 0.1 * floor), maximum(norm_inf(y), 0.1 * floor)
    error = maximum(norm_inf(residual[n:]) / primal, norm_inf(residual[:n]) / dual)
    return dot(costs, z) + dot(x, Px) / tau + ends[0], maximum(error, dot(s, y) / (primal * dual))


@kernel
def _solve(
    problem: Problem, state: _State, system: System, v: Span, rounds: int, arena: Arena
) -> None:
    """v becomes K⁻¹v, refined against the matrix without δ for as long as that helps."""
    n, size, mark = len(problem.q), len(state.costs), arena.used[0]
    fill(v[size:], 0.0)
    if rounds == 0:
        kkt.solve(system, v)
        return
    right, trial, residual = take(arena, len(v)), take(arena, len(v)), take(arena, len(v))
    copy(right, v)
    copy(residual, v)
    fill(v, 0.0)
    enough, work = 1e-12 * norm_inf(right), system.work
    running, least = enough >= 0.0, enough
    for k in range(rounds + 1):
        kkt.solve(system, residual)
        for i in range(len(v)):
            trial[i] = v[i] + residual[i]
        multiply(problem.P, trial, residual[:n])
        rescale(residual[:n], -state.cost_scale)
        kkt.multiply_blocks(system, trial[n:], residual[n:])
        multiply(problem.At, trial[n:], work[:n])
        multiply(problem.A, trial, work[n:size])
        for i in range(size):
            residual[i] += right[i] - work[i]
        error = norm_inf(residual)
        copy_where(running & (error < least) if k else running, v, trial)
        running = running & (error > enough) & (error < 0.5 * least) if k else error > enough
        least = error
        if not any_lane(running):
            break
    arena.used[0] = mark


@inline
def _fraction(problem: Problem) -> float:
    return _CURVED_FRACTION if len(problem.cones.kinds) else _FRACTION


@inline
def _slope(state: _State, v: Span) -> Lanes:
    """The derivative of q'x + b'y + x'Px/τ along v."""
    return dot(state.costs, v) + 2.0 * dot(state.Px, v) / state.point.ends[1]


@kernel
def _direction(
    problem: Problem, state: _State, system: System, aims: tuple, rounds: int, arena: Arena
) -> Lanes:
    """Write the step, and return how much of it stays in the cones.

    `aims` holds the fraction of the residuals to remove, the last equation's residual, and the
    excess in τ dκ + κ dτ = -excess.
    """
    fraction, last_residual, excess = aims
    (z, s, ends), (dz, ds, dends), n = state.point, state.step, len(state.Px)
    kappa, tau = ends[0], ends[1]
    for i in range(len(state.residual)):
        dz[i] = -fraction * state.residual[i]
    add_multiple(dz[n : n + len(s)], like(z, 1.0), state.offset)
    _solve(problem, state, system, dz, rounds, arena)
    resistance = kappa / tau + dot(state.Px, z) / (tau * tau) - _slope(state, state.ray)
    dends[1] = (fraction * last_residual - excess / tau + _slope(state, dz)) / resistance
    dends[0] = -(excess + kappa * dends[1]) / tau
    add_multiple(dz, dends[1], state.ray)
    kkt.multiply_blocks(system, dz[n:], system.work)
    for i in range(len(s)):
        ds[i] = -state.offset[i] - system.work[i]
    limit = 1.0 / maximum(_fraction(problem), maximum(-dends[0] / kappa, -dends[1] / tau))
    return interior_point.longest_step(
        problem.cones, Pair(s, z[n:]), Pair(ds, dz[n:]), state.scaling, limit
    )


@kernel
def _advance(
    problem: Problem,
    state: _State,
    system: System,
    last_residual: Lanes,
    rounds: int,
    running: Mask,
    arena: Arena,
) -> Mask:
    """Take one step, and say in which lanes it got somewhere."""
    (z, s, ends), (dz, ds, dends), n = state.point, state.step, len(state.Px)
    interior_point.update_scaling(problem.cones, Pair(s, z[n:]), state.scaling, system.H)
    if not kkt.factor(problem, system, state.cost_scale, _SHIFT):
        return running & ~running
    copy(state.ray[: len(state.costs)], state.costs)
    rescale(state.ray[:n], like(z, -1.0))
    _solve(problem, state, system, state.ray, rounds, arena)

    copy(state.offset, s)
    excess = ends[0] * ends[1]
    mu = (dot(s, z[n:]) + excess) / state.degree
    aims = like(z, 1.0), last_residual, excess
    length = _direction(problem, state, system, aims, rounds, arena)
    short = maximum(1.0 - length, 0.0)
    centring = short * short * short
    predictor, target = Pair(ds, dz[n:]), centring * mu
    interior_point.correct(problem.cones, z[n:], predictor, target, state.scaling, state.offset)
    add_multiple(state.offset, like(z, 1.0), s)
    aims = 1.0 - centring, last_residual, excess + dends[0] * dends[1] - target
    length = _direction(problem, state, system, aims, rounds, arena)
    length = minimum(1.0, _fraction(problem) * length)

    running &= length + 0.0 * (dot(dz, dz) + dot(ds, ds)) > _STALLED
    for now, change in ((z, dz), (s, ds), (ends, dends)):
        for i in range(len(now)):
            now[i] = where(running, now[i] + length * change[i], now[i])
    return running


@kernel
def _check_certificates(
    problem: Problem, best: BestIterate, state: _State, system: System, lanes: Mask, arena: Arena
) -> None:
    ray, n, size = state.step.z, len(problem.q), len(best.z)
    copy(ray, state.point.z)
    optimality.check_certificates(problem, best, ray[:size], lanes, arena)
    # With a quadratic objective z nears a ray only as √τ. A ray is a null vector of the matrix
    # last factored, so a step of inverse iteration finishes the job.
    rescale(ray[n:], like(ray, -1.0))
    _solve(problem, state, system, ray, 0, arena)
    rescale(ray, like(ray, _SHIFT))
    optimality.check_certificates(problem, best, ray[:size], lanes, arena)


@kernel
def _follow_path(
    problem: Problem,
    best: BestIterate,
    state: _State,
    system: System,
    goal: tuple[float, int],
    running: Mask,
    arena: Arena,
) -> Mask:
    """Step until the error is down to the goal, and say in which lanes the method stalled."""
    stalled, earlier = running & ~running, like(best.z, HUGE)
    for step in range(_MAX_STEPS):
        last_residual, error = _measure(problem, state)
        if any_lane(running & (state.point.ends[1] < _VANISHING)):
            vanishing = running & (state.point.ends[1] < _VANISHING)
            _check_certificates(problem, best, state, system, vanishing, arena)
        if step % _PATIENCE == 0:
            stalled, earlier = stalled | (running & ~(error < 0.7 * earlier)), error
        running &= ~stalled & (error > goal[0]) & optimality.may_continue(best)
        if not any_lane(running):
            break
        best.info[ITERATIONS] += where(running, 1.0, 0.0)
        advanced = _advance(problem, state, system, last_residual, goal[1], running, arena)
        stalled, running = stalled | (running & ~advanced), advanced
    return stalled


@kernel
def run(problem: Problem, best: BestIterate, system: System, arena: Arena) -> None:
    n, mark = len(problem.q), arena.used[0]
    state = _begin(problem, len(system.inverses), arena)
    z, s, ends = state.point
    candidate, slack = state.step.z[: len(best.z)], state.step.s
    running = optimality.may_continue(best)
    for goal in _GOALS:
        stalled = _follow_path(problem, best, state, system, goal, running, arena)
        copy(candidate, z)
        rescale(candidate, 1.0 / ends[1])
        rescale(candidate[n:], 1.0 / state.cost_scale)
        copy(slack, s)
        rescale(slack, 1.0 / ends[1])
        if goal[0] >= _LAST_GRADED:
            finish.run(problem.cones, problem, best, system, (candidate, slack), running, arena)
        left = running & optimality.undecided(best)
        if any_lane(left):
            newton.run(problem, best, system, candidate, _NEWTON_STEPS, left, arena)
        if any_lane(running & optimality.undecided(best)):
            inner = running & optimality.undecided(best)
            optimality.update(problem, best, candidate, slack, state.residual, inner, arena)
            if problem.strict:  # a small gap does not show that an inner point is near the solution
                inner &= best.info[STATUS] == OPTIMAL
                best.info[STATUS] = where(inner, UNCONVERGED, best.info[STATUS])
            optimality.check_certificates(problem, best, best.z, running, arena)
        running &= optimality.may_continue(best)
        running = running & ~stalled if goal[1] else running
        if not any_lane(running) or should_stop(best.interrupts, 0):
            break
    arena.used[0] = mark
