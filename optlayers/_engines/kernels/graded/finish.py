"""The finish from an interior point: Newton's method on the products of slacks and multipliers.

It takes full steps, and each entry keeps its sign by itself, so a small one can fall by many orders
at once and hold up no other. Whichever of a slack and its multiplier falls faster is taken for zero
(Tapia's indicator), which no change of units affects.
"""

from optlayers._conic.constants import (
    COMPONENTWISE_SLACK,
    ITERATIONS,
    NOISE_TO_ERROR,
    OPTIMAL,
    STATUS,
)
from optlayers._engines.kernels import accuracy, kkt, multipliers, newton, optimality, saturation
from optlayers._engines.kernels.cones.product import Layout, curved_kernel
from optlayers._engines.kernels.graded import frame as frames
from optlayers._engines.kernels.graded import model as models
from optlayers._engines.kernels.graded import rays
from optlayers._engines.kernels.graded.frame import size_of
from optlayers._engines.kernels.graded.model import SHIFT, Model, ray_of, rows_of
from optlayers._engines.kernels.graded.rays import Row
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import copy, fill, nan_unless_finite, rescale_each
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.lanes import (
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_MAX_STEPS = 20  # most samples take two to six
_AIM = 0.1 * COMPONENTWISE_SLACK  # the error at which a point is tested, in tolerances
_MAX_TRIES = 5  # at that test
_REACH = 10.0  # an entry's size in the frame, a harmonic sum, understates it about this much
_ROUNDS = 2  # proximal steps for each factorization
_LEAST = 1e-200  # of a linear row's slack or multiplier
_ROUNDING = 1e-14  # of a row's terms


@kernel
def _begin(problem: Problem, model: Model, arena: Arena) -> None:
    cones, m, mark = problem.cones, len(problem.b), arena.used[0]
    known_s, known_y = take(arena, m), take(arena, m)
    frames.write_known(problem, model.frame, known_s, known_y, arena)
    for c in range(model.frame.first, model.frame.last):
        point = rows_of(cones, c, model.s, model.z[len(problem.q) :])
        rays.start_inside(ray_of(model, c), point, rows_of(cones, c, known_s, known_y))
    arena.used[0] = mark


@kernel
def _solve(
    problem: Problem, model: Model, inner: Row, system: System, lanes: Mask, arena: Arena
) -> bool:
    """Replace z and s by the solution of the linearized conditions. False if told to stop."""
    (z, s, _, frame, D, _, centre), n, mark = model, len(problem.q), arena.used[0]
    unit, c = frame.unit, take(arena, len(z))
    for k in range(len(z)):
        z[k], c[k] = z[k] / unit[k], unit[k] * (problem.q[k] if k < n else -problem.b[k - n])
    copy(centre, z[n:])
    for i in range(problem.cones.zero, problem.cones.linear):
        centre[i] = inner.y[i] / unit[n + i]
        D.spectrum[i] = centre[i] / (centre[i] + inner.s[i] * unit[n + i])
    framed = frames.enter(problem, unit, arena)
    factored = models.factor(framed, model, system)
    for _ in range(_ROUNDS if factored else 0):
        models.improve(framed, model, system, z, c, lanes, arena)
    frames.leave(problem, unit, c)
    rescale_each(z, unit)
    multiply(problem.A, z, s)
    for i in range(len(s)):
        s[i] = 0.0 * s[i] if i < problem.cones.zero else problem.b[i] - s[i]
    arena.used[0] = mark
    return factored


@kernel
def _advance(problem: Problem, model: Model, inner: Row) -> None:
    """Move the positive pairs towards that solution, and make its linear rows complementary."""
    cones, n, s = problem.cones, len(problem.q), model.s
    y, terms, unit = model.z[n:], model.frame.terms[n:], model.frame.unit[n:]
    for i in range(cones.zero, cones.linear):
        # The ratios of s and y to their last values sum to one. The frame's larger is the surer.
        kept = where(model.D.spectrum[i] > 0.5, y[i] / inner.y[i], 1.0 - s[i] / inner.s[i])
        # A slack that is small beside δ lets its multiplier fall only a little in each round.
        unseen, fall = s[i] - inner.s[i] * (1.0 - kept), (inner.y[i] - y[i]) / (unit[i] * unit[i])
        is_free = (kept > 0.5) & (unseen > maximum(0.3 * SHIFT * fall, _ROUNDING * terms[i]))
        kept = where(is_free, 0.0, kept)
        inner.y[i] = maximum(inner.y[i] * rays.shrunk(kept), _LEAST)
        inner.s[i] = where(is_free, s[i], maximum(inner.s[i] * rays.shrunk(1.0 - kept), _LEAST))
        s[i], y[i] = where(kept > 0.5, 0.0, maximum(s[i], 0.0)), where(kept > 0.5, inner.y[i], 0.0)
    for c in range(model.frame.first, model.frame.last):
        rays.advance(ray_of(model, c), rows_of(cones, c, s, y), terms[cones.rows[c] :])


@kernel
def _next_step(problem: Problem, system: System, unit: Span, residual: Span, arena: Arena) -> Span:
    """Minus the proximal step for a residual, by the last factorization, and in its memory."""
    step, mark = system.work[: len(unit)], arena.used[0]
    fill(system.work, 0.0)
    copy(step, residual)
    rescale_each(step, unit)
    frames.enter(problem, unit, arena)
    kkt.solve(system, system.work)
    frames.leave(problem, unit, take(arena, len(unit)))
    rescale_each(step, unit)
    arena.used[0] = mark
    return step


@kernel
def _is_near(problem: Problem, best: BestIterate, model: Model, step: Span, arena: Arena) -> Mask:
    """The test of `forward_error`. A short step leaves δ times itself, which is only rounding."""
    n, mark = len(problem.q), arena.used[0]
    sizes, x, near = take(arena, n), model.z[:n], nan_unless_finite(step) == 0.0
    noise, distance = NOISE_TO_ERROR * best.distance, max(best.distance, best.rounding)
    accuracy.floor_primal(problem, x, accuracy.primal_size(problem, x), noise, sizes)
    for j in range(n):
        near &= abs(step[j]) <= distance * minimum(sizes[j], _REACH * size_of(model.frame, j))
    for k in range(n + problem.cones.zero, n + problem.cones.linear):
        near &= (model.z[k] == 0.0) | (abs(step[k]) <= distance * _REACH * size_of(model.frame, k))
    if best.rounding:
        near &= ~accuracy.equalities_cancel(problem, model.z, problem.q, multipliers.DRIFT, arena)
    arena.used[0] = mark
    return near


@kernel
def _test(
    problem: Problem,
    best: BestIterate,
    model: Model,
    factored: tuple[System, Span],
    residual: Span,
    lanes: Mask,
    arena: Arena,
) -> None:
    """Put a point with a small error through the tests that every other finish must pass."""
    (system, unit), z, mark = factored, model.z, arena.used[0]
    step = _next_step(problem, system, unit, residual, arena)
    lanes &= _is_near(problem, best, model, step, arena)
    optimality.update(frames.graded(problem), best, z, model.s, residual, lanes, arena)
    probe = take(arena, len(z))
    faint = saturation.write_probe(problem, z, lanes & (best.info[STATUS] == OPTIMAL), probe, arena)
    if any_lane(faint):
        response = _next_step(problem, system, unit, probe, arena)
        saturation.doubt(problem, best, z, response, faint, arena)
    arena.used[0] = mark


@kernel
def _iterate(
    problem: Problem,
    best: BestIterate,
    system: System,
    state: tuple[Model, Row, Span],
    running: Mask,
    arena: Arena,
) -> None:
    model, inner, residual = state
    z, s, unit = model.z, model.s, take(arena, len(residual))
    last_error, tries, shifted = like(z, HUGE), like(z, 0.0), running & ~running
    for _ in range(_MAX_STEPS):
        if not any_lane(running) or not _solve(problem, model, inner, system, running, arena):
            break
        best.info[ITERATIONS] += where(running, 1.0, 0.0)
        copy(unit, model.frame.unit)
        _advance(problem, model, inner)
        error = models.settle(problem, model, residual, arena)
        accurate = running & (error <= _AIM * best.tolerance)
        if any_lane(accurate):
            _test(problem, best, model, (system, unit), residual, accurate, arena)
        tries += where(accurate, 1.0, 0.0)
        running &= optimality.may_continue(best) & (error == error) & (tries < _MAX_TRIES)
        disagree = running & ~shifted & (error > 0.1 * last_error) & (error <= best.rounding)
        if any_lane(disagree):
            shifted |= newton.shift(problem, z, s, residual, best.rounding, disagree, arena)
        last_error = error


@curved_kernel
def run(
    cones: Layout,
    problem: Problem,
    best: BestIterate,
    system: System,
    start: tuple[Span, Span],
    running: Mask,
    arena: Arena,
) -> None:
    """Finish from an interior z and s, if the problem has exponential cones."""
    (first, last), (z, s), mark = frames.exponential_range(cones), start, arena.used[0]
    running &= optimality.may_continue(best)
    if first == last or not problem.strict or not any_lane(running):
        return
    model, residual = models.new_model(problem, z, arena), take(arena, len(z))
    inner = Row(take(arena, cones.linear), take(arena, cones.linear))
    copy(model.s, s)
    copy(inner.s, s)
    copy(inner.y, z[len(problem.q) :])
    _begin(problem, model, arena)
    models.settle(problem, model, residual, arena)
    _iterate(problem, best, system, (model, inner, residual), running, arena)
    arena.used[0] = mark
