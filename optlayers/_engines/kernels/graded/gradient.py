"""The gradient's system in the frame of a solution, with every entry tested at its own size."""

from optlayers._conic.constants import KKT_AIM, KKT_COMPONENTWISE, KKT_GOAL, KKT_TOLERANCE
from optlayers._engines.kernels import accuracy, gradient, kinks
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout, curved_kernel
from optlayers._engines.kernels.graded import frame as frames
from optlayers._engines.kernels.graded import model as models
from optlayers._engines.kernels.graded import rays
from optlayers._engines.kernels.graded.frame import Frame, size_of
from optlayers._engines.kernels.graded.model import Model, ray_of, rows_of
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.sparse import multiply
from optlayers._engines.kernels.linalg.vectors import (
    copy_where,
    fill,
    nan_unless_finite,
    rescale_each,
)
from optlayers._engines.kernels.problem import Problem, expected_sizes
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import HUGE, TINY, ratio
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

_ROUNDS = 3, 10  # the fewest proximal steps, and the most
_PASSES = 8  # each carries a size from the entries to the conditions beside them
_MOST_EFFECT, _LEAST_SHARE = 100.0, 1e-6
_FLOOR = 1e-4  # an entry that is zero but for rounding counts as this much of its own condition


@kernel
def _is_at_tip(problem: Problem, model: Model, arena: Arena) -> Mask:
    (primal, dual), rows, n = expected_sizes(problem), problem.cones.rows, len(problem.q)
    v = take(arena, len(model.s))
    for i in range(len(v)):
        v[i] = primal / dual * model.z[n + i] - model.s[i]
    fill(v[rows[model.frame.first] : rows[model.frame.last]], HUGE)  # small here is not weak
    return kinks.is_at_tip(problem, model.z, v, arena)


@kernel
def _linearize(problem: Problem, model: Model, arena: Arena) -> Mask:
    """Take the model at its z, and say in which lanes that meets every condition."""
    (z, s, _, frame, D, _, _), cones, n, mark = model, problem.cones, len(problem.q), arena.used[0]
    y, known_s, known_y = z[n:], take(arena, len(s)), take(arena, len(s))
    multiply(problem.A, z, s)
    for i in range(len(s)):
        s[i] = 0.0 * s[i] if i < cones.zero else problem.b[i] - s[i]
    for i in range(cones.zero, cones.linear):
        D.spectrum[i] = where(y[i] > 0.0, 1.0, 0.0)
        s[i], y[i] = where(y[i] > 0.0, 0.0, maximum(s[i], 0.0)), maximum(y[i], 0.0)
    frames.write_known(problem, frame, known_s, known_y, arena)
    frames.write_terms(problem, z, frame.terms, arena)
    for c in range(frame.first, frame.last):
        point, known = rows_of(cones, c, s, y), rows_of(cones, c, known_s, known_y)
        rays.start_at_solution(ray_of(model, c), point, known, frame.terms[n + cones.rows[c] :])
    resolved = models.settle(problem, model, take(arena, len(z)), arena) <= KKT_COMPONENTWISE
    resolved &= ~accuracy.is_lopsided(frames.graded(problem), z, s, True, arena)
    resolved &= ~_is_at_tip(problem, model, arena)
    arena.used[0] = mark
    return resolved


@kernel
def _spread_in_cones(cones: Layout, frame: Frame, n: int, sizes: Span) -> None:
    """Give each entry of an exponential cone's w the largest relative change among them."""
    for c in range(frame.first, frame.last):
        first, change = n + cones.rows[c], like(sizes, 0.0)
        for k in range(first, first + 3):
            change = maximum(ratio(sizes[k] * frame.unit[k], frame.entries[k]), change)
        for k in range(first, first + 3):
            sizes[k] = maximum(change * frame.entries[k] / frame.unit[k], sizes[k])


@kernel
def _measure(framed: Problem, frame: Frame, uw: Span, g: Span, arena: Arena) -> tuple[Span, Span]:
    """|uw| with a floor, and the terms of K uw - g with that.

    In the frame an entry is about as large as its condition. A few passes of that rule carry a
    size to the entries that have none.
    """
    sizes, terms, weights = take(arena, len(uw)), take(arena, len(uw)), take(arena, len(uw))
    work = take(arena, len(framed.q))
    fill(sizes, 1.0)
    frames.times_magnitudes(framed, sizes, weights, work)
    fill(terms, 0.0)
    for done in range(1, _PASSES + 1):
        share = _FLOOR if done == _PASSES else 1.0
        for k in range(len(uw)):
            sizes[k] = abs(uw[k]) + terms[k] / (1.0 + weights[k])
        _spread_in_cones(framed.cones, frame, len(work), sizes)
        for k in range(len(uw)):
            sizes[k] = maximum(abs(uw[k]), share * sizes[k])
        frames.times_magnitudes(framed, sizes, terms, work)
        for k in range(len(uw)):
            terms[k] += abs(g[k])
    return sizes, terms


@kernel
def _limit(model: Model, g: Span, sizes: Span, terms: Span) -> None:
    """Let nothing count for more than would change the loss by many times its own terms.

    That product is the same in any units, so it holds even where the frame fits badly.
    """
    frame, loss = model.frame, like(g, 0.0)
    for k in range(len(g)):
        loss += abs(g[k]) * (abs(model.z[k]) + _LEAST_SHARE * size_of(frame, k)) / frame.unit[k]
    for k in range(len(g)):
        most = _MOST_EFFECT * loss / (frame.terms[k] * frame.unit[k])
        sizes[k], terms[k] = minimum(sizes[k], most), minimum(terms[k], most)


@kernel
def _error_of(framed: Problem, model: Model, uw: Span, g: Span, arena: Arena) -> Lanes:
    """The componentwise residual, by our sizes and by those of `accuracy`."""
    cones, frame, n, mark = framed.cones, model.frame, len(framed.q), arena.used[0]
    residual, work = take(arena, len(uw)), take(arena, n)
    w, rows, worst = uw[n:], residual[n:], like(uw, 0.0)
    for i in range(cones.zero, cones.linear):
        w[i] *= model.D.spectrum[i]
    for c in range(frame.first, frame.last):
        rays.clear_if_inactive(ray_of(model, c), w[cones.rows[c] :])
    frames.times(framed, uw, residual, work)
    sizes, terms = _measure(framed, frame, uw, g, arena)
    _limit(model, g, sizes, terms)
    for k in range(len(uw)):
        residual[k] -= g[k]
    for c in range(frame.first, frame.last):
        change, within = rows_of(cones, c, rows, w), rows_of(cones, c, terms[n:], sizes[n:])
        worst = maximum(rays.adjoint_error(ray_of(model, c), change, within), worst)
    for i in range(cones.linear, len(w)):
        rows[i], terms[n + i] = rows[i] + w[i], terms[n + i] + sizes[n + i]
    product.apply(cones, model.D, model.D.spectrum, rows, rows)
    for i in range(cones.linear, len(w)):
        rows[i] -= w[i]
    fill(rows[cones.rows[frame.first] : cones.rows[frame.last]], 0.0)
    frames.pool_others(cones, frame, terms[n:])
    for k in range(len(uw)):
        worst = maximum(abs(residual[k]) / (terms[k] + TINY), worst)
    bound = KKT_COMPONENTWISE
    usual = accuracy.adjoint_error(framed, like(uw, 1.0), uw, g, residual, bound, arena)
    worst = maximum(worst, where(usual > bound, usual * (KKT_TOLERANCE / bound), 0.0))
    arena.used[0] = mark
    return worst + nan_unless_finite(uw) + nan_unless_finite(terms)


@kernel
def _solve(
    problem: Problem, model: Model, system: System, g: Span, uw: Span, running: Mask, arena: Arena
) -> Lanes:
    """Write (u, w), and return its error."""
    unit, right, c = model.frame.unit, take(arena, len(g)), take(arena, len(g))
    for k in range(len(g)):
        uw[k], right[k], c[k] = 0.0, g[k] * unit[k], -g[k] * unit[k]
    framed, error = frames.enter(problem, unit, arena), like(g, HUGE)
    factored = models.factor(framed, model, system)
    fill(model.centre, 0.0)
    for k in range(_ROUNDS[1] if factored else 0):
        models.improve(framed, model, system, uw, c, running, arena)
        if k + 1 >= _ROUNDS[0]:
            error = where(running, _error_of(framed, model, uw, right, arena), error)
            running &= error > KKT_GOAL
        if not any_lane(running):
            break
    frames.leave(problem, unit, c)
    rescale_each(uw, unit)
    # Equalities that differ only by rounding may have been told apart.
    is_runaway = accuracy.equalities_cancel(problem, uw, g, accuracy.RUNAWAY_SINGLE, arena)
    return where(is_runaway, HUGE, error)


@curved_kernel
def _attempt(
    cones: Layout, problem: Problem, system: System, vectors: tuple, error: Span, arena: Arena
) -> None:
    """From z and g, write (u, w) and its error, if the problem has exponential cones."""
    (first, last), (z, g, uw), mark = frames.exponential_range(cones), vectors, arena.used[0]
    # Rotated, semidefinite and power cones can be lopsided too, which only the repair undoes.
    is_alone = last == len(cones.kinds) and cones.widest == 0 and not len(problem.rotation.cones)
    if first < last and is_alone and problem.strict:
        model = models.new_model(problem, z, arena)
        resolved = _linearize(problem, model, arena)
        if any_lane(resolved):
            error[0] = _solve(problem, model, system, g, uw, resolved, arena)
    arena.used[0] = mark


@kernel
def by_factoring(
    problem: Problem, system: System, z: Span, g: Span, out: Span, arena: Arena
) -> Lanes:
    """As `gradient.by_factoring`, which is quicker, and leaves here the lanes that it fails."""
    mark, uw, error = arena.used[0], take(arena, len(z)), take(arena, 1)
    usual, error[0] = gradient.by_factoring(problem, system, z, g, out, arena), HUGE
    if any_lane(~(usual <= KKT_GOAL)):
        _attempt(problem.cones, problem, system, (z, g, uw), error, arena)
    solved = (error[0] <= KKT_AIM) & ~(usual <= KKT_GOAL)
    copy_where(solved, out, uw)
    arena.used[0] = mark
    return where(solved, error[0], usual)
