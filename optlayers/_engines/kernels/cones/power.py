"""The power cone |t| <= r^α s^β, with β = 1 - α. The projection follows Hien (2015)."""

from optlayers._engines.kernels.cones import rank_two, roots
from optlayers._engines.kernels.linalg.triples import (
    Triple,
    choose,
    inner,
    load,
    plus,
    store,
    times,
    unit,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, TINY, exp, log
from optlayers._engines.kernels.simd.lanes import (
    Lanes,
    Mask,
    any_lane,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)
from optlayers._engines.kernels.simd.spans import Span

_LEAST = 1e-50  # the smallest |t| of a unit vector: keeps the face t = 0 in the general case
_REACH = 350.0  # the furthest logit at which nothing underflows


@inline
def _mean(r: Lanes, s: Lanes, alpha: float) -> Lanes:
    return exp(alpha * log(r) + (1 - alpha) * log(s))


@inline
def contains(v: Triple, alpha: float) -> Mask:
    return (v[0] > 0.0) & (v[1] > 0.0) & (_mean(v[0], v[1], alpha) > abs(v[2]))


@inline
def dual_contains(v: Triple, alpha: float) -> Mask:
    return contains((v[0] / alpha, v[1] / (1 - alpha), v[2]), alpha)


@inline
def _side(start: Lanes, pull: Lanes) -> tuple[Lanes, Lanes]:
    """The positive x with x (x - start) = pull, and x - start, both without cancellation."""
    larger = 0.5 * (abs(start) + sqrt(start * start + 4.0 * pull))
    smaller = pull / larger
    return where(start > 0.0, larger, smaller), where(start > 0.0, smaller, larger)


@kernel
def _split(v: Triple, alpha: float, logit: Lanes) -> tuple[Triple, Triple]:
    """The p and d, with p - d = v, that share v[2] >= 0 in the odds e^logit."""
    odds = exp(logit)
    removed = v[2] / (1.0 + odds)
    kept = odds * removed
    r, r_gain = _side(v[0], alpha * kept * removed)
    s, s_gain = _side(v[1], (1 - alpha) * kept * removed)
    return (r, s, kept), (r_gain, s_gain, -removed)


@kernel
def project(
    alpha: float, v: Span, out: Span, spectrum: Span, u: Span, w: Span, guess: Span
) -> None:
    """out = Π(v), and its Jacobian if there is a spectrum. `guess` keeps the root."""
    point, zero = load(v), like(v, 0.0)
    size = sqrt(inner(point, point))
    opposite = times(-1.0 / size, point)
    inside, polar = dual_contains(point, alpha), contains(opposite, alpha) | (size == 0.0)
    curved = ~(inside | polar)
    upper = opposite[0], opposite[1], maximum(abs(opposite[2]), _LEAST)

    search = roots.begin(guess[0], zero - _REACH, zero + _REACH, curved)
    for _ in range(roots.MAX_STEPS):
        p, d = _split(upper, alpha, search.root)
        if not any_lane(search.running):
            break
        value = alpha * log(p[2] / p[0]) + (1 - alpha) * log(p[2] / p[1])
        response = alpha * d[0] / (p[0] + d[0]) + (1 - alpha) * d[1] / (p[1] + d[1])
        search = roots.narrow(search, value, (response * (p[2] + d[2]) - d[2]) / upper[2])
    guess[0] = where(curved, search.root, 0.0)

    bend = (d[0] / p[1]) * (d[1] / p[0]) * (-d[2] / p[2]) * inner(p, p) / (inner(d, d) + TINY)
    sign = where(opposite[2] < 0.0, -1.0, 1.0)
    p, d = (p[0], p[1], sign * p[2]), (d[0], d[1], sign * d[2])
    store(out, choose(polar, (zero, zero, zero), choose(inside, point, times(size, d))))
    if len(spectrum):
        bend = minimum(bend, HUGE)
        rank_two.set_jacobian(spectrum, inside, polar, bend / (1.0 + bend))
        rank_two.set_basis(u, w, curved, unit(d), unit(p))


@inline
def _growth(y: Triple, alpha: float) -> tuple[Lanes, Triple, Triple]:
    """φ = (r/α)^2α (s/β)^2β, the gradient of log φ, and the diagonal of -∇² log φ."""
    mean, zero = _mean(y[0] / alpha, y[1] / (1 - alpha), alpha), like(y[0], 0.0)
    first, second = 2 * alpha / y[0], 2 * (1 - alpha) / y[1]
    return mean * mean, (first, second, zero), (first / y[0], second / y[1], zero)


@inline
def boundary(y: Triple, alpha: float) -> tuple:
    """ψ = φ - t², ∇ψ, ∇²ψ, and the weights k of the dual barrier -log ψ - Σ k_i log |y_i|."""
    phi, k, bend = _growth(y, alpha)
    zero, mixed = k[2], phi * k[0] * k[1]
    hessian = (
        (phi * (k[0] * k[0] - bend[0]), mixed, zero),
        (mixed, phi * (k[1] * k[1] - bend[1]), zero),
        (zero, zero, zero - 2.0),
    )
    gradient = phi * k[0], phi * k[1], -2.0 * y[2]
    return phi - y[2] * y[2], gradient, hessian, (zero + (1 - alpha), zero + alpha, zero)


@inline
def third_derivative(y: Triple, alpha: float, a: Triple, b: Triple) -> Triple:
    """∇³ψ[a, b]."""
    phi, k, bend = _growth(y, alpha)
    bent_a, bent_b = (bend[0] * a[0], bend[1] * a[1], k[2]), (bend[0] * b[0], bend[1] * b[1], k[2])
    total = 2.0 * bent_a[0] * b[0] / y[0], 2.0 * bent_a[1] * b[1] / y[1], k[2]
    total = plus(total, inner(k, a) * inner(k, b) - inner(bent_a, b), k)
    return times(phi, plus(plus(total, -inner(k, b), bent_a), -inner(k, a), bent_b))


@inline
def conjugate(v: Triple, alpha: float) -> Triple:
    """The y at which the dual barrier's gradient is -v."""
    beta, fraction = 1 - alpha, v[2] / _mean(v[0], v[1], alpha)
    # e = ψ/φ at that y solves 1 - e = fraction² (1 + βe/2α)^2α (1 + αe/2β)^2β.
    e = (1.0 - fraction * fraction) / (1.0 + fraction * fraction)
    for _ in range(4):
        left, right = 1.0 + e * (beta / (2 * alpha)), 1.0 + e * (alpha / (2 * beta))
        root = fraction * _mean(left, right, alpha)
        e += (1.0 - e - root * root) / (1.0 + root * root * (beta / left + alpha / right))
    r, s = (2 * alpha / e + beta) / v[0], (2 * beta / e + alpha) / v[1]
    return r, s, -0.5 * v[2] * e * _growth((r, s, e), alpha)[0]
