"""Reflected Halpern PDHG with restarts, with every lane on steps and restarts of its own.

    x⁺ = x - (Px + q + A'y) / (1/τ + d),    y⁺ = Π(y + σ(A(2x⁺ - x) - b))

Here d holds the row sums of |P|, so the step in x is an exact proximal step when P is diagonal, and
otherwise a linearized one that is just as stable. τ = η/ω and σ = ηω.

It has the steps and constants of `unrolled/`. Being free to change, which that map is not, it takes
its first ω from the expected sizes of x and y, and decides restarts in PDHG's own norm.
"""

from typing import NamedTuple

from optlayers._conic.constants import (
    CHECK_EVERY,
    ITERATIONS,
    LOOSE_RELAXATION,
    LOOSE_STEPS,
    LOOSE_STRENGTH,
    NORM_MARGIN,
    POWER_ITERATIONS,
    RESTART_ARTIFICIAL,
    RESTART_NECESSARY,
    RESTART_SUFFICIENT,
    SIZE_FLOOR,
    STEP_MARGIN,
    WEIGHT_SMOOTHING,
)
from optlayers._engines.kernels import optimality
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Operator
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import copy, copy_where, dot, fill, rescale
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import LEAST_CURVATURE, NORM, Problem, expected_sizes
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import TINY, clamp, exp, log, ratio
from optlayers._engines.kernels.simd.interrupts import should_stop
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    any_lane,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_WEIGHT_RANGE = 1e8  # how far ω may drift from its first guess
_RAY_EVERY = 10  # blocks


class _Iterate(NamedTuple):
    z: Span
    anchor: Span  # where this epoch began
    stepped: Span  # T(z)
    reflected: Span  # 2x⁺ - x, and what y⁺ is the projection of
    primal_steps: Span


@kernel
def estimate_norm(problem: Problem, x: Span, y: Span) -> Lanes:
    for j in range(len(x)):
        x[j] = j * 0.6180339887 % 1.0 - 0.4  # no pattern, so no singular vector is missed
    for _ in range(POWER_ITERATIONS):
        rescale(x, 1.0 / sqrt(dot(x, x) + TINY))
        multiply(problem.A, x, y)
        multiply(problem.At, y, x)
    norm = NORM_MARGIN * sqrt(ratio(dot(x, x), dot(y, y)))
    return where(norm > 0.0, minimum(norm, 1.0), 1.0)


@kernel
def _step(problem: Problem, iterate: _Iterate, sigma: Lanes, D: Operator) -> None:
    """stepped = T(z)."""
    z, _, stepped, reflected, primal_steps = iterate
    n, cones = len(problem.q), problem.cones
    multiply(problem.At, z[n:], stepped[:n])
    multiply(problem.P, z, reflected[:n])
    for j in range(n):
        stepped[j] = z[j] - primal_steps[j] * (stepped[j] + reflected[j] + problem.q[j])
        reflected[j] = 2.0 * stepped[j] - z[j]
    multiply(problem.A, reflected, reflected[n:])
    for i in range(len(problem.b)):
        v = z[n + i] + sigma * (reflected[n + i] - problem.b[i])
        reflected[n + i], stepped[n + i] = v, v if i < cones.zero else maximum(0.0, v)
    product.project_curved(cones, reflected[n:], stepped[n:], D, D.spectrum[:0])


@kernel
def _pull_to_anchor(iterate: _Iterate, epoch: Lanes, loose: bool) -> None:
    z, anchor, stepped, _, _ = iterate
    relaxation, strength = (LOOSE_RELAXATION, LOOSE_STRENGTH) if loose else (2.0, 1.0)
    pull = strength / (epoch + 1.0)
    for i in range(len(z)):
        z[i] = (1.0 - pull) * (z[i] + relaxation * (stepped[i] - z[i])) + pull * anchor[i]


@kernel
def _movement(
    problem: Problem, iterate: _Iterate, tau: Lanes, sigma: Lanes, move: Span, image: Span
) -> tuple[Lanes, Lanes]:
    """Write T(z) - z. Return its length in PDHG's own norm, and a lower bound on ‖A‖."""
    n = len(problem.q)
    for i in range(len(move)):
        move[i] = iterate.stepped[i] - iterate.z[i]
    multiply(problem.A, move, image)
    primal = dot(move[:n], move)
    square = primal / tau + dot(move[n:], move[n:]) / sigma - 2.0 * dot(image, move[n:])
    return sqrt(abs(square)), sqrt(ratio(dot(image, image), primal))


@kernel
def _drift(iterate: _Iterate, out: Span) -> None:
    """How far this epoch has moved. Without a solution, that tends to a certificate."""
    for i in range(len(out)):
        out[i] = iterate.stepped[i] - iterate.anchor[i]


@kernel
def _reweigh(iterate: _Iterate, n: int, weight: Lanes, work: Span) -> Lanes:
    _drift(iterate, work)
    estimate = sqrt(ratio(dot(work[n:], work[n:]), dot(work[:n], work)))
    moved = weight * exp(WEIGHT_SMOOTHING * log(estimate / weight))
    return where(estimate > 0.0, moved, weight)


@kernel
def run(problem: Problem, best: BestIterate, steps: int, weight: Lanes, arena: Arena) -> Lanes:
    """Step from the answer so far. Takes ω, or zero for a first guess, and returns the last."""
    n, size, mark = len(problem.q), len(best.z), arena.used[0]
    iterate = _Iterate(
        take(arena, size), take(arena, size), take(arena, size), take(arena, size), take(arena, n)
    )
    move, slack, curvature = take(arena, size), take(arena, size - n), take(arena, n)
    D = product.new_operator(problem.cones, arena)
    copy(iterate.z, best.z)
    copy(iterate.anchor, best.z)
    fill(move, 1.0)
    multiply_magnitudes(problem.P, move, curvature)
    if any_lane(problem.statistics[NORM] == 0.0):
        problem.statistics[NORM] = estimate_norm(problem, move[:n], slack)
    primal_size, dual_size = expected_sizes(problem)
    guess, norm = dual_size / primal_size, problem.statistics[NORM]
    weight = where(weight > 0.0, weight, guess)
    # Once P limits the step in x, a lower ω only freezes y.
    least_weight = maximum(guess / _WEIGHT_RANGE, SIZE_FLOOR * problem.statistics[LEAST_CURVATURE])
    epoch = first_error = last_error = like(weight, 0.0)

    for done in range(0, steps, CHECK_EVERY):
        running, count = optimality.undecided(best), min(CHECK_EVERY, steps - done)
        loose = len(problem.P.values) > 0 and done < LOOSE_STEPS
        tau, sigma = STEP_MARGIN / (norm * weight), STEP_MARGIN * weight / norm
        for j in range(n):
            iterate.primal_steps[j] = tau / (1.0 + tau * curvature[j])
        for k in range(count):
            if k:
                _pull_to_anchor(iterate, epoch, loose)
            _step(problem, iterate, sigma, D)
            epoch += 1.0
            if k == count - 1 or any_lane(epoch == 1.0):
                error, stretch = _movement(problem, iterate, tau, sigma, move, slack)
                first_error = where(epoch == 1.0, error, first_error)
        best.info[ITERATIONS] += where(running, count, 0.0)

        work = count * (
            2 * len(problem.A.values) + 8 * size + 20 * len(D.work) * problem.cones.widest
        )
        last = should_stop(best.interrupts, work) or done + count == steps
        if last or done // CHECK_EVERY % _RAY_EVERY == _RAY_EVERY - 1:
            _drift(iterate, move)
            optimality.check_certificates(problem, best, move, running, arena)
        # Judging costs three steps, so wait until the iterate has nearly come to rest.
        x, y = iterate.stepped[:n], iterate.stepped[n:]
        length = sqrt((dot(x, x) + primal_size * primal_size) / tau + dot(y, y) / sigma)
        judged = running & (error <= 10.0 * best.tolerance * length)
        if last or any_lane(judged):
            judged = running if last else judged
            for i in range(size - n):
                slack[i] = (y[i] - iterate.reflected[n + i]) / sigma
            optimality.forget_error(best, judged & optimality.undecided(best))
            optimality.update(problem, best, iterate.stepped, slack, move, judged, arena)
        if last or not any_lane(optimality.undecided(best)):
            break

        restart = (
            (error <= RESTART_SUFFICIENT * first_error)
            | ((error <= RESTART_NECESSARY * first_error) & (error > last_error))
            | (epoch >= RESTART_ARTIFICIAL * (done + count))
            | (stretch > norm)
        )
        _pull_to_anchor(iterate, epoch, loose)
        if any_lane(restart):
            moved = _reweigh(iterate, n, weight, move)
            moved = clamp(moved, least_weight, guess * _WEIGHT_RANGE)
            weight, epoch = where(restart, moved, weight), where(restart, 0.0, epoch)
            norm = where(stretch > norm, minimum(NORM_MARGIN * stretch, 1.0), norm)
            copy_where(restart, iterate.z, iterate.stepped)
            copy_where(restart, iterate.anchor, iterate.stepped)
        last_error = error
    arena.used[0] = mark
    return weight
