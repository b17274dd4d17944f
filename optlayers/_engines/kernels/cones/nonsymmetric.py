"""Interior-point steps on the exponential (alpha = 0) and power cones.

The scaling and the corrector are those of Dahl and Andersen (2022), from the dual cone's barrier
f(y) = -log ψ(y) - Σ k_i log |y_i|.
"""

from typing import NamedTuple

from optlayers._engines.kernels.cones import exponential, power
from optlayers._engines.kernels.linalg.triples import (
    Triple,
    choose,
    cross,
    each,
    inner,
    load,
    plus,
    store,
    times,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ratio
from optlayers._engines.kernels.simd.lanes import Lanes, any_lane, like, where
from optlayers._engines.kernels.simd.spans import Span

_BACKTRACK, _MAX_BACKTRACKS = 0.92, 120
_CENTRAL = 1e-6  # this close to the central path, the secant equations coincide


class _Derivatives(NamedTuple):
    inverse: Lanes  # 1/ψ
    normal: Triple  # ∇ψ/ψ
    curvature: tuple  # the rows of ∇²ψ
    poles: Triple  # k/y
    reciprocals: Triple  # 1/y, where k is not zero


@inline
def _times_rows(rows: tuple, v: Triple) -> Triple:
    return inner(rows[0], v), inner(rows[1], v), inner(rows[2], v)


@kernel
def _derivatives(alpha: float, y: Triple) -> _Derivatives:
    psi, gradient, curvature, k = power.boundary(y, alpha) if alpha else exponential.boundary(y)
    reciprocals = (
        1.0 / y[0],
        where(k[1] > 0.0, 1.0 / y[1], 0.0),
        where(k[2] > 0.0, 1.0 / y[2], 0.0),
    )
    inverse = 1.0 / psi
    return _Derivatives(
        inverse, times(inverse, gradient), curvature, each(k, reciprocals), reciprocals
    )


@inline
def _hessian(f: _Derivatives) -> tuple:
    """The rows of ∇²f."""
    g, d = f.normal, each(f.poles, f.reciprocals)
    first = plus(times(g[0], g), -f.inverse, f.curvature[0])
    second = plus(times(g[1], g), -f.inverse, f.curvature[1])
    third = plus(times(g[2], g), -f.inverse, f.curvature[2])
    return (
        (first[0] + d[0], first[1], first[2]),
        (second[0], second[1] + d[1], second[2]),
        (third[0], third[1], third[2] + d[2]),
    )


@inline
def _outer(weight: Lanes, a: Triple) -> tuple[Triple, Triple]:
    """The diagonal and the strict upper triangle of weight aa'."""
    b = times(weight, a)
    return each(a, b), (a[0] * b[1], a[0] * b[2], a[1] * b[2])


@inline
def _plus_outer(H: tuple[Triple, Triple], weight: Lanes, a: Triple) -> tuple[Triple, Triple]:
    diagonal, upper = _outer(like(weight, 1.0), a)
    return plus(H[0], weight, diagonal), plus(H[1], weight, upper)


@kernel
def write_scaling(alpha: float, slack: Span, dual: Span, diagonal: Span, coupling: Span) -> None:
    """Write an H near μ∇²f(y) that takes y to s, and the conjugate of s to that of y."""
    s, y = load(slack), load(dual)
    f = _derivatives(alpha, y)
    hessian = _hessian(f)
    s_shadow = plus(f.normal, like(slack, 1.0), f.poles)
    y_shadow = power.conjugate(s, alpha) if alpha else exponential.conjugate(s)
    mu, mu_shadow = inner(s, y) * (1 / 3), inner(s_shadow, y_shadow) * (1 / 3)
    s_off, y_off = plus(s, -mu, s_shadow), plus(y, -mu, y_shadow)

    # What is left of the Hessian once both secant directions are taken out acts along `axis`.
    axis, bent = cross(y, y_shadow), _times_rows(hessian, y_shadow)
    spread = inner(y_shadow, bent) - 3.0 * mu_shadow * mu_shadow
    first, second = inner(axis, s_shadow), inner(axis, plus(bent, -mu_shadow, s_shadow))
    rest = inner(axis, _times_rows(hessian, axis)) - first * first / 3 - second * second / spread
    weights = 1.0 / (3.0 * mu), 1.0 / inner(s_off, y_off), mu * abs(rest)
    weights = weights[0], weights[1], weights[2] / (inner(axis, axis) * inner(axis, axis))
    secant = (mu * mu_shadow > 1.0 + _CENTRAL) & (spread > 0.0) & (weights[1] > 0.0)

    H = _plus_outer(_plus_outer(_outer(weights[0], s), weights[1], s_off), weights[2], axis)
    plain = (
        (hessian[0][0], hessian[1][1], hessian[2][2]),
        (hessian[0][1], hessian[0][2], hessian[1][2]),
    )
    store(diagonal, choose(secant, H[0], times(mu, plain[0])))
    store(coupling, choose(secant, H[1], times(mu, plain[1])))


@inline
def _solve(rows: tuple, v: Triple) -> Triple:
    """rows⁻¹ v by elimination, leaving out any pivot that rounding has wiped out."""
    one = like(v[0], 1.0)
    first = 1.0 / rows[0][0]
    l10, l20 = rows[0][1] * first, rows[0][2] * first
    second = ratio(one, rows[1][1] - l10 * rows[0][1])
    corner = rows[1][2] - l10 * rows[0][2]
    l21 = corner * second
    middle = v[1] - l10 * v[0]
    c = ratio(v[2] - l20 * v[0] - l21 * middle, rows[2][2] - l20 * rows[0][2] - l21 * corner)
    b = middle * second - l21 * c
    return v[0] * first - l10 * b - l20 * c, b, c


@kernel
def correct(alpha: float, dual: Span, ds: Span, dy: Span, target: Lanes, out: Span) -> None:
    """out = target ∇f(y) - ∇³f(y)[dy, ∇²f(y)⁻¹ds] / 2."""
    y = load(dual)
    f = _derivatives(alpha, y)
    a, b = load(dy), _solve(_hessian(f), load(ds))
    third = (
        power.third_derivative(y, alpha, a, b) if alpha else exponential.third_derivative(y, a, b)
    )
    bent_a, bent_b = _times_rows(f.curvature, a), _times_rows(f.curvature, b)
    rise_a, rise_b = inner(f.normal, a), inner(f.normal, b)
    total = times(0.5 * f.inverse, plus(plus(third, -rise_b, bent_a), -rise_a, bent_b))
    along = rise_a * rise_b - 0.5 * f.inverse * inner(a, bent_b) - target
    total = plus(plus(total, along, f.normal), -target, f.poles)
    poles = each(f.poles, each(each(a, f.reciprocals), each(b, f.reciprocals)))
    store(out, plus(total, like(out, 1.0), poles))


@kernel
def backtrack(alpha: float, s: Span, y: Span, ds: Span, dy: Span, step: Lanes) -> Lanes:
    """A step, no longer than the given one, that keeps s and y inside their cones."""
    for _ in range(_MAX_BACKTRACKS):
        slack, dual = plus(load(s), step, load(ds)), plus(load(y), step, load(dy))
        if alpha:
            inside = power.contains(slack, alpha) & power.dual_contains(dual, alpha)
        else:
            inside = exponential.contains(slack) & exponential.dual_contains(dual)
        outside = ~inside & (step > 0.0)
        if not any_lane(outside):
            return step
        step = where(outside, _BACKTRACK * step, step)
    return where(outside, 0.0, step)
