"""The linear system of the implicit gradient, solved to a residual that is checked.

The methods take g = (gx, gy) at a solution z, write (u, w), and return the relative residual.
"""

from optlayers._conic.constants import KKT_COMPONENTWISE, KKT_GOAL, KKT_TOLERANCE, REGULARIZATION
from optlayers._engines.kernels import accuracy, kinks, linearized
from optlayers._engines.kernels.cones import interior_point, product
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
from optlayers._engines.kernels.linearized import MAX_ROUNDS, Factors, Linearization
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import HUGE, ratio
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Arena, Span, take

_MOST_MISFIT = 1e5  # beyond this, rounding in x spoils D

# Each attempt is a regularization δ, a shift towards the cone's centre, and the residual that calls
# for it. A weakly active constraint (s = y = 0) has no unique derivative. First treat it as
# inactive, then with less regularization, then as active.
INACTIVE = -1e-12
_ATTEMPTS = (
    (REGULARIZATION, INACTIVE, 0.0),
    (1e-11, INACTIVE, 10 * KKT_GOAL),
    (REGULARIZATION, 1e-8, KKT_TOLERANCE),
)


@kernel
def linearize(
    problem: Problem, at: Linearization, z: Span, nudge: float, g: Span, right: Span, arena: Arena
) -> tuple[Lanes, Mask]:
    """Compute D and the right side. Return the length for residuals, and whether D can be right."""
    n, mark = len(problem.q), arena.used[0]
    v, y = right[n:], take(arena, len(problem.b))
    linearized.argument(problem, at, z, v)
    interior_point.unit_initialization(problem.cones, y)
    add_multiple(v, nudge * maximum(norm_inf(z[:n]), at.cost_scale * norm_inf(z[n:])), y)
    product.project(problem.cones, v, y, at.D)
    resolved = _is_resolved(problem, at, z, v, y, arena)
    if problem.strict:
        resolved &= ~kinks.is_at_tip(problem, z, v, arena)
    copy(right, g)
    linearized.to_right_side(problem, at, right)
    length = sqrt(dot(right[:n], right) + dot(g[n:], g[n:]))
    misfit = accuracy.misfit(problem, z, at.cost_scale, arena)
    arena.used[0] = mark
    return length / misfit, resolved & (misfit < _MOST_MISFIT)


@kernel
def error_of(
    problem: Problem, at: Linearization, uw: Span, sides: tuple, length: Lanes, arena: Arena
) -> Lanes:
    """The relative residual, by its length or componentwise, from g and the right side."""
    (g, right), n, mark = sides, len(problem.q), arena.used[0]
    residual = take(arena, len(uw))
    for i in range(problem.cones.zero, problem.cones.linear):
        uw[n + i] *= at.D.spectrum[i]  # an inactive row's noise could be large in the user's units
    for c in range(len(problem.cones.kinds)):
        rows = product.part(problem.cones.rows, c)
        rescale(uw[n:][rows], where(norm_inf(at.D.spectrum[rows]) > 0.0, 1.0, 0.0))
    linearized.left_side(problem, at, uw, residual, take(arena, n))
    add_multiple(residual, like(uw, -1.0), right)
    failed = like(uw, 0.0)
    if problem.strict:
        bound = KKT_COMPONENTWISE
        worst = accuracy.adjoint_error(problem, at.cost_scale, uw, g, residual, bound, arena)
        failed = where(worst > bound, worst * (KKT_TOLERANCE / bound), 0.0)
    arena.used[0] = mark
    return maximum(failed, ratio(sqrt(dot(residual, residual)), length))


@kernel
def _is_resolved(
    problem: Problem, at: Linearization, z: Span, v: Span, y: Span, arena: Arena
) -> Mask:
    """Whether y = Π(v), from which D was taken, is still the solution's multiplier.

    In units that do not suit the solution, small multipliers are lost in v, and D is wrong.
    """
    n, mark, changed = len(problem.q), arena.used[0], like(z, 0.0) > 0.0
    for i in range(problem.cones.zero, problem.cones.linear):
        changed |= (z[n + i] > 0.0) & (y[i] == 0.0)
    if not (problem.strict and (any_lane(changed) or len(problem.cones.kinds) > 0)):
        return changed | ~changed
    point, residual, s = take(arena, len(z)), take(arena, len(z)), take(arena, len(y))
    for i in range(len(y)):
        s[i], point[n + i] = y[i] - v[i], y[i] / at.cost_scale
    copy(point[: n + problem.cones.zero], z)
    multiply(problem.P, z, point[:n])
    multiply(problem.At, point[n:], residual[:n])
    for j in range(n):
        residual[j] += point[j] + problem.q[j]
    copy(point[:n], z)
    fill(residual[n:], 0.0)
    error = accuracy.backward_error(problem, point, s, residual, KKT_COMPONENTWISE, arena)
    resolved = (error <= KKT_COMPONENTWISE) & ~accuracy.is_lopsided(problem, point, s, True, arena)
    arena.used[0] = mark
    return resolved


@kernel
def by_factoring(
    problem: Problem, system: Factors, z: Span, g: Span, out: Span, arena: Arena
) -> Lanes:
    size, mark = len(z), arena.used[0]
    right, residual, trial = take(arena, size), take(arena, size), take(arena, size)
    at = linearized.new_linearization(problem, z, arena)
    fill(out, 0.0)
    error = where(norm_inf(g) > 0.0, HUGE, 0.0)
    trusted = error > 0.0
    for attempt in range(len(_ATTEMPTS)):
        shift, nudge, threshold = _ATTEMPTS[attempt]
        running = error > threshold
        if not any_lane(running):
            break
        length, resolved = linearize(problem, at, z, nudge, g, right, arena)
        if attempt == 0:
            trusted = resolved
        running &= trusted
        if not any_lane(running):
            break
        linearized.factor(problem, at, system, shift)
        fill(trial, 0.0)
        copy(residual, right)
        goals = (1e-4 * KKT_GOAL if attempt else KKT_GOAL) * length, KKT_TOLERANCE * length
        linearized.refine(problem, at, system, (trial, residual), goals, MAX_ROUNDS, running, arena)
        reached = error_of(problem, at, trial, (g, right), length, arena)
        better = running & (reached < error)
        copy_where(better & (reached <= KKT_TOLERANCE), out, trial)
        error = where(better, reached, error)

    unsolved = trusted & (error > KKT_TOLERANCE)
    if any_lane(unsolved):
        # No solution: the regularized one is of size 1/δ along the null space. Multiplying by the
        # matrix removes that part, and leaves the least-squares solution.
        copy(trial, right)
        for _ in range(2):
            linearized.precondition(problem, at, system, right, trial)
            linearized.left_side(problem, at, trial, right, residual)
        linearized.precondition(problem, at, system, right, trial)
        copy_where(unsolved & (0.0 * dot(trial, trial) == 0.0), out, trial)
    n = len(problem.q)
    if problem.strict:  # equalities that differ only by rounding may have been told apart
        is_runaway = accuracy.equalities_cancel(problem, out, g, accuracy.RUNAWAY_SINGLE, arena)
        error = where(is_runaway, maximum(error, KKT_TOLERANCE), error)
    rescale(out[n:], 1.0 / at.cost_scale)
    arena.used[0] = mark
    return error


@kernel
def verify(problem: Problem, z: Span, g: Span, uw: Span, arena: Arena) -> Lanes:
    """The relative residual of a (u, w) that another engine found."""
    n, mark = len(problem.q), arena.used[0]
    right, at = take(arena, len(z)), linearized.new_linearization(problem, z, arena)
    length, trusted = linearize(problem, at, z, INACTIVE, g, right, arena)
    rescale(uw[n:], at.cost_scale)
    error = where(trusted, error_of(problem, at, uw, (g, right), length, arena), HUGE)
    rescale(uw[n:], 1.0 / at.cost_scale)
    arena.used[0] = mark
    return error


@kernel
def _symmetric_side(problem: Problem, at: Linearization, v: Span, out: Span, work: Span) -> None:
    """out = [[P/ω, A'√D], [√D A, D - I]] v, with √D's spectrum in `at.inverse`."""
    n, cones, root = len(problem.q), problem.cones, at.inverse
    product.apply(cones, at.D, root, v[n:], work[n:])
    multiply(problem.P, v, work[:n])
    multiply(problem.At, work[n:], out[:n])
    add_multiple(out[:n], at.cost_scale, work)
    multiply(problem.A, v, out[n:])
    add_multiple(out[n:], like(v, 1.0), work[n:])
    product.apply(cones, at.D, root, out[n:], out[n:])
    add_multiple(out[n:], like(v, -1.0), v[n:])


@kernel
def by_minres(
    problem: Problem, z: Span, g: Span, out: Span, steps: int, interrupts: Interrupts, arena: Arena
) -> Lanes:
    """MINRES, which needs no factorization. Writing w = √D t makes the system symmetric."""
    n, size, mark = len(problem.q), len(z), arena.used[0]
    right, work = take(arena, size), take(arena, size)
    basis, earlier_basis, image = take(arena, size), take(arena, size), take(arena, size)
    step, earlier_step = take(arena, size), take(arena, size)
    at = linearized.new_linearization(problem, z, arena)
    length, trusted = linearize(problem, at, z, INACTIVE, g, right, arena)
    for i in range(size - n):
        at.inverse[i] = sqrt(at.D.spectrum[i])
    copy(basis[:n], right)
    product.apply(problem.cones, at.D, at.inverse, g[n:], basis[n:])
    for unused in (out, earlier_basis, step, earlier_step):
        fill(unused, 0.0)

    one = like(z, 1.0)
    residual = beta = sqrt(dot(basis, basis))
    cosine = earlier_cosine = one
    sine = earlier_sine = like(z, 0.0)
    running = trusted & (residual > 0.0)
    for _ in range(steps):
        running &= abs(residual) > 10 * KKT_GOAL * length
        if not any_lane(running) or should_stop(interrupts, 2 * len(problem.A.values) + 20 * size):
            break
        rescale(basis, ratio(one, beta))
        _symmetric_side(problem, at, basis, image, work)
        alpha = dot(basis, image)
        for i in range(size):
            image[i] -= alpha * basis[i] + beta * earlier_basis[i]
        next_beta = sqrt(dot(image, image))
        # The new column of the tridiagonal matrix, after the two rotations before it.
        far, near = earlier_sine * beta, sine * alpha + earlier_cosine * cosine * beta
        corner = cosine * alpha - earlier_cosine * sine * beta
        pivot = sqrt(corner * corner + next_beta * next_beta)
        running &= pivot > 1e-12  # below that the system has no solution
        inverse = 1.0 / pivot
        earlier_cosine, earlier_sine, cosine, sine = (
            cosine,
            sine,
            corner * inverse,
            next_beta * inverse,
        )
        for i in range(size):
            earlier_step[i] = (basis[i] - near * step[i] - far * earlier_step[i]) * inverse
            out[i] = where(running, out[i] + cosine * residual * earlier_step[i], out[i])
        residual, beta = -sine * residual, next_beta
        step, earlier_step = earlier_step, step
        earlier_basis, basis, image = basis, image, earlier_basis

    product.apply(problem.cones, at.D, at.inverse, out[n:], out[n:])
    error = where(trusted, error_of(problem, at, out, (g, right), length, arena), HUGE)
    rescale(out[n:], 1.0 / at.cost_scale)
    arena.used[0] = mark
    return error
