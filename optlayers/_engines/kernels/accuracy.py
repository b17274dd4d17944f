"""Whether an answer, or a gradient, is accurate in the user's units as well as in ours.

The test in `optimality` counts every entry as a part of its vector's largest, so a poor scaling can
hide a variable from it. Here each residual is compared with the terms that it sums, which no
diagonal scaling changes (Oettli and Prager's componentwise backward error). An entry counts for
more than itself only up to the largest entry of its own variable, or where it is rounding noise in
both sets of units. A sample that fails is solved again by `_engines.repair`.
"""

from optlayers._conic.constants import CONE_RANGE, NOISE_TO_ERROR, SIZE_FLOOR
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import EXPONENTIAL, POWER, part
from optlayers._engines.kernels.linalg.sparse import multiply, multiply_magnitudes
from optlayers._engines.kernels.linalg.vectors import (
    copy,
    dot,
    fill,
    least_positive,
    norm_inf,
    rescale,
)
from optlayers._engines.kernels.problem import LEAST_CURVATURE, MOST_CURVATURE, Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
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

# Multipliers this far above their net effect may be those of rows that repeat up to rounding.
RUNAWAY_SINGLE, RUNAWAY_DOUBLE = 1e3, 1e5
_RUNAWAY_UNSCALED = 1e7  # in the user's units, which may differ much from row to row
_NOISE_COLUMN = 1e-9  # of the largest column's terms in A'w, in the user's units
_NOISE = 1e-15  # the error of a sum or a projection, as a fraction of its largest entry
_ENERGY_RANGE = 1e3  # how far a cone's ‖s‖‖y‖ may exceed the terms of the objective
_LOST, _ZERO = 1e-11, 1e-26  # a side of a cone between these fractions has few digits left


@kernel
def _write_sizes(v: Span, scale: Span, size: Lanes, noise: float, out: Span) -> None:
    """The size of v beside each entry: the lesser of `size` and ‖v‖∞ in the user's units."""
    users = like(v, 0.0)
    for i in range(len(v)):
        users = maximum(abs(v[i] * scale[i]), users)
    users = where(norm_inf(v) > noise * size, users, HUGE)
    for i in range(len(v)):
        out[i] = minimum(size, users / scale[i])


@kernel
def floor_primal(problem: Problem, x: Span, size: Lanes, noise: float, out: Span) -> None:
    """|x|, plus the size of each entry's own variable, or an allowance if that is all noise."""
    scale, blocks = problem.scale, problem.blocks
    _write_sizes(x, scale, size, noise, out)
    for block in range(len(blocks) - 1):
        users = visible = like(x, 0.0)
        for j in range(blocks[block], blocks[block + 1]):
            users = maximum(abs(x[j] * scale[j]), users)
            visible = maximum(abs(x[j]) - noise * out[j], visible)
        for j in range(blocks[block], blocks[block + 1]):
            floor = minimum(out[j], users / scale[j])
            out[j] = abs(x[j]) + where(visible > 0.0, floor, NOISE_TO_ERROR * out[j])


@kernel
def _dual_ratio(
    problem: Problem, residual: Span, terms: Span, allowance: Span, anchors: Span, arena: Arena
) -> Lanes:
    """The worst ratio to the terms. Rows without an anchor may add |A'| times the allowance."""
    mark, worst, extra = arena.used[0], like(terms, 0.0), take(arena, len(terms))
    fill(extra, 0.0)
    if any_lane(norm_inf(allowance) > 0.0):
        multiply_magnitudes(problem.At, allowance, extra)
    for j in range(len(terms)):
        allowed = terms[j] + where(anchors[j] == 0.0, extra[j], 0.0)
        worst = maximum(abs(residual[j]) / (allowed + TINY), worst)
    arena.used[0] = mark
    return worst


@inline
def primal_size(problem: Problem, x: Span) -> Lanes:
    """‖x‖∞, or for a solution of zero, the least size that the data suggests."""
    by_cost = least_positive(problem.q) / (problem.statistics[MOST_CURVATURE] + TINY)
    least = minimum(by_cost, least_positive(problem.b))
    return maximum(norm_inf(x), where(least < 1e200, least, 1.0))


@kernel
def primal_error(
    problem: Problem, x: Span, s: Span, residual: Span, noise: float, sizes: Span, arena: Arena
) -> Lanes:
    """The largest entry of Ax + s - b, relative to its terms. Writes the floored |x| in `sizes`."""
    cones, mark, worst = problem.cones, arena.used[0], like(x, 0.0)
    terms, pooled = take(arena, len(s)), take(arena, len(s))
    floor_primal(problem, x, primal_size(problem, x), noise, sizes)
    multiply_magnitudes(problem.A, sizes, terms)
    for i in range(len(s)):
        terms[i] += abs(problem.b[i])
        pooled[i] = abs(s[i]) if i >= cones.linear else like(s, 0.0)
    product.pool_max(cones, pooled)
    for c in range(len(cones.kinds) if problem.is_graded else 0):
        if cones.kinds[c] == EXPONENTIAL:  # no projection has added an error, so forgive rounding
            rescale(pooled[part(cones.rows, c)], like(s, -10.0))
    for i in range(len(s)):
        error = (abs(residual[i]) + _NOISE * pooled[i]) / (terms[i] + TINY)
        worst = maximum(where(terms[i] > noise * pooled[i], error, 0.0), worst)
    arena.used[0] = mark
    return worst


@kernel
def backward_error(
    problem: Problem, z: Span, s: Span, residual: Span, aim: float, arena: Arena
) -> Lanes:
    """The componentwise error of a point, from its residuals, for a test against `aim`."""
    n, cones, noise, mark = len(problem.q), problem.cones, NOISE_TO_ERROR * aim, arena.used[0]
    x, y = z[:n], z[n:]
    sizes, terms, curvature = take(arena, len(z)), take(arena, n), take(arena, n)
    allowance = take(arena, len(y))
    primal = primal_error(problem, x, s, residual[n:], noise, sizes[:n], arena)

    by_curvature = problem.statistics[LEAST_CURVATURE] * primal_size(problem, x)
    size = maximum(maximum(norm_inf(y), norm_inf(problem.q)), by_curvature)
    _write_sizes(y, problem.scale[n:], where(size > 0.0, size, HUGE), noise, allowance)
    x_size = primal_size(problem, x)
    for i in range(cones.zero, cones.linear):  # an inner point must show which of s and y is zero
        slack = s[i] / (abs(problem.b[i]) + x_size)
        primal = maximum(minimum(slack, ratio(y[i], size)), primal)
    for i in range(len(y)):
        sizes[n + i] = abs(y[i])
        is_noise = (abs(y[i]) > 0.0) & (abs(y[i]) <= noise * allowance[i])
        allowance[i] = where(is_noise, NOISE_TO_ERROR * allowance[i], 0.0)
    product.pool_max(cones, sizes[n:])
    for i in range(cones.linear, len(y)):
        sizes[n + i] = abs(y[i]) + (0.1 * NOISE_TO_ERROR) * sizes[n + i]
    for c in range(len(cones.kinds)):
        if cones.kinds[c] == EXPONENTIAL:
            # This multiplier is the slope of exp. However small, it says where the argument goes.
            first = cones.rows[c]
            sizes[n + first], allowance[first] = abs(y[first]), 0.0
    multiply_magnitudes(problem.At, sizes[n:], terms)
    multiply_magnitudes(problem.P, sizes, curvature)
    for j in range(n):
        terms[j] += curvature[j] + abs(problem.q[j])
    dual = _dual_ratio(problem, residual, terms, allowance, problem.q, arena)
    # Multipliers that have run off, and cancel each other, would hide the objective in rounding.
    slope = norm_inf(problem.q) + problem.statistics[MOST_CURVATURE] * x_size
    arena.used[0] = mark
    return maximum(maximum(primal, dual), _NOISE * ratio(norm_inf(y), slope))


@kernel
def equalities_cancel(problem: Problem, uw: Span, right: Span, limit: float, arena: Arena) -> Mask:
    """Whether the equalities' part of w, or of y, is more than noise yet nearly vanishes in A'w."""
    n, zero, mark = len(problem.q), problem.cones.zero, arena.used[0]
    matters = norm_inf(uw[n : n + zero]) > CONE_RANGE * norm_inf(uw)
    if zero < 2:
        return matters & ~matters
    w, net, terms = take(arena, len(uw) - n), take(arena, n), take(arena, n)
    fill(w, 0.0)
    copy(w[:zero], uw[n:])
    multiply(problem.At, w, net)
    for i in range(zero):
        w[i] = abs(w[i])
    multiply_magnitudes(problem.At, w, terms)
    largest = norm_inf(terms)
    for j in range(n):  # a poor scaling can make w look small, but not beside its own right side
        matters |= (abs(right[j]) > 0.0) & (terms[j] > limit * abs(right[j]))
    cancel = matters & (largest > limit * norm_inf(net))
    # A scaling that lifts noise can hide that, so look in the user's units too.
    largest = effect = like(uw, 0.0)
    for j in range(n):
        largest = maximum(terms[j] / problem.scale[j], largest)
        effect = maximum((abs(net[j]) + abs(right[j])) / problem.scale[j], effect)
    cancel |= (largest > _RUNAWAY_UNSCALED * effect) & matters
    for j in range(n):  # and look again without the columns that hold only noise there
        is_noise = terms[j] / problem.scale[j] < _NOISE_COLUMN * largest
        terms[j], net[j] = where(is_noise, 0.0, terms[j]), where(is_noise, 0.0, net[j])
    cancel |= (norm_inf(terms) > RUNAWAY_DOUBLE * norm_inf(net)) & matters
    arena.used[0] = mark
    return cancel


@kernel
def curvature_cancels(problem: Problem, z: Span, rounding: float, arena: Arena) -> Mask:
    """Whether rounding in P could rival the objective. It adds stationary points far away."""
    n, mark = len(problem.q), arena.used[0]
    sizes, image = take(arena, n), take(arena, n)
    multiply(problem.P, z, image)
    objective = abs(dot(image, z))
    for j in range(n):
        sizes[j], objective = abs(z[j]), objective + abs(problem.q[j] * z[j])
    multiply_magnitudes(problem.P, sizes, image)
    arena.used[0] = mark
    return (rounding * dot(sizes, image) > 0.1 * objective) & (norm_inf(problem.q) > 0.0)


@kernel
def adjoint_error(
    problem: Problem, weight: Lanes, uw: Span, g: Span, residual: Span, aim: float, arena: Arena
) -> Lanes:
    """The same for a solution of the gradient's system, in which P and gx count by `weight`."""
    n, noise, mark = len(problem.q), NOISE_TO_ERROR * aim, arena.used[0]
    sizes, terms, anchors = take(arena, len(uw)), take(arena, len(uw)), take(arena, n)
    allowance, size = take(arena, len(uw) - n), norm_inf(uw)
    # Where P is stiff beside the weight, a u far below w is no noise.
    stiffness = maximum(SIZE_FLOOR * weight * problem.statistics[MOST_CURVATURE], 1.0)
    floor_primal(problem, uw[:n], size / stiffness, noise, sizes[:n])
    _write_sizes(uw[n:], problem.scale[n:], size, noise, allowance)
    for i in range(len(allowance)):
        sizes[n + i], allowance[i] = abs(uw[n + i]), NOISE_TO_ERROR * allowance[i]
    multiply_magnitudes(problem.A, sizes, terms[n:])
    for i in range(n, len(uw)):
        # Only (I - D)w is a term, which the others bound. All of w would hide an error in u.
        terms[i] += abs(g[i]) + noise * (sizes[i] + allowance[i - n]) / stiffness
    product.pool_max(problem.cones, terms[n:])
    product.pool_max(problem.cones, sizes[n:])
    multiply_magnitudes(problem.At, sizes[n:], terms[:n])
    multiply_magnitudes(problem.P, sizes, anchors)
    worst, blocks = like(uw, 0.0), problem.blocks
    for block in range(len(blocks) - 1):
        users = like(uw, 0.0)
        for j in range(blocks[block], blocks[block + 1]):
            users = maximum(abs(g[j] / problem.scale[j]), users)
        for j in range(blocks[block], blocks[block + 1]):
            terms[j] += weight * (anchors[j] + abs(g[j]))
            anchors[j] = where(abs(g[j]) > aim * users * problem.scale[j], 1.0, 0.0)
    for i in range(n, len(uw)):
        worst = maximum(abs(residual[i]) / (terms[i] + TINY), worst)
    worst = maximum(_dual_ratio(problem, residual, terms[:n], allowance, anchors, arena), worst)
    arena.used[0] = mark
    return worst


@kernel
def gap_terms(problem: Problem, z: Span, rows: int, arena: Arena) -> Lanes:
    """The terms of the duality gap, with so many of the rows. No change of units alters them."""
    n, mark = len(problem.q), arena.used[0]
    Px = take(arena, n)
    multiply(problem.P, z, Px)
    total = abs(dot(Px, z))
    for j in range(n):
        total += abs(problem.q[j] * z[j])
    for i in range(rows):
        total += abs(problem.b[i] * z[n + i])
    arena.used[0] = mark
    return total


@kernel
def misfit(problem: Problem, z: Span, cost_scale: Lanes, arena: Arena) -> Lanes:
    """By how much the product of the primal and dual sizes exceeds the objective's terms.

    It is about one if the scaling suits the solution. Otherwise a curved cone's s and y are out of
    proportion, and errors in its Jacobian and in the gradient grow by this factor.
    """
    n, one = len(problem.q), like(z, 1.0)
    if not (problem.strict and len(problem.cones.kinds) > 0):
        return one
    x, size = z[:n], primal_size(problem, z[:n])
    factor = ratio(norm_inf(x) * size, cost_scale * gap_terms(problem, z, len(problem.b), arena))
    matters = (norm_inf(x) > _LOST * size) & (norm_inf(z[n + problem.cones.linear :]) > 0.0)
    return where(matters, maximum(factor, one), one)


@inline
def _is_steep(y: Span, s: Span, b: Span, side: int, zero: float) -> Mask:
    """Whether a side has variables but a tiny multiplier, which magnifies their derivative."""
    fraction = ratio(abs(y[side]), norm_inf(y))
    has_variables = abs(s[side] - b[side]) > CONE_RANGE * abs(s[side])
    return has_variables & (fraction < CONE_RANGE) & (fraction > zero)


@kernel
def is_lopsided(problem: Problem, z: Span, s: Span, for_gradient: bool, arena: Arena) -> Mask:
    """Whether the entries of an active cone differ too much in size to share one scale factor."""
    n, cones, b, lopsided = len(problem.q), problem.cones, problem.b, like(z, 0.0) > 0.0
    if not len(cones.kinds):
        return lopsided
    y, zero = z[n:], 1e-13 * primal_size(problem, z[:n])
    energy = gap_terms(problem, z, cones.linear, arena)
    for c in range(len(cones.kinds)):
        at, kind = part(cones.rows, c), cones.kinds[c]
        if kind == EXPONENTIAL and problem.is_graded:
            continue
        slack = norm_inf(s[at])
        fault = slack * norm_inf(y[at]) > _ENERGY_RANGE * energy
        if kind == POWER or (kind == EXPONENTIAL and for_gradient):
            for side in range(2 if kind == POWER else 1):
                fault |= _is_steep(y[at], s[at], b[at], side, _ZERO if kind == POWER else 0.0)
        lopsided |= fault & (slack > zero)
        own = energy  # at the apex s is zero, and only b shows the sizes of the rows
        for i in range(cones.rows[c], cones.rows[c + 1]):
            own += abs(b[i] * y[i])
        lopsided |= (norm_inf(b[at]) * norm_inf(y[at]) > _ENERGY_RANGE * own) & (energy > zero)
    for k in range(len(problem.rotation.cones)):
        at = part(cones.rows, problem.rotation.cones[k])
        dual, slacks, sides = y[at], s[at], b[at]
        fraction = ratio(dot(dual[2:], dual[2:]), dual[0] * dual[0])
        constant = sides[0] + where(slacks[1] > 0.0, sides[1], -sides[1])
        has_variables = abs(slacks[0] + abs(slacks[1]) - constant) > CONE_RANGE * slacks[0]
        limit = where(has_variables, CONE_RANGE, _LOST)
        lopsided |= (fraction > _ZERO) & (fraction < limit) & (slacks[0] > zero)
    return lopsided
