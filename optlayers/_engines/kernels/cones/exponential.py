"""The exponential cone s exp(r/s) <= t.

Its boundary is made of the rays (ρ, 1, e^ρ), whose outward normals are (1, 1 - ρ, -e^-ρ). A
projection finds the ρ whose ray and normal span the point (Friberg, 2023).
"""

from optlayers._engines.kernels.cones import rank_two, roots
from optlayers._engines.kernels.linalg.triples import (
    Triple,
    choose,
    inner,
    load,
    store,
    times,
    unit,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, TINY, clamp, exp, log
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

CENTRE = (-1.051383945322714, 0.556409619469370, 1.258967884768947)  # s = -∇f(s), f the barrier

_FAR = 1e30  # beyond this ρ, the ray and its normal no longer turn
_REACH = 80.0  # e^-ρ has vanished this far into an endless bracket


@inline
def contains(v: Triple) -> Mask:
    r, s, t = v
    return (s > 0.0) & (t > 0.0) & (s * log(t / s) > r)


@inline
def dual_contains(v: Triple) -> Mask:
    return contains((v[0] - v[1], -v[0], v[2]))


@inline
def _find_ray(r: Lanes, s: Lanes, t: Lanes, guess: Lanes, needed: Mask) -> Lanes:
    """Solve a e^ρ - b e^-ρ = t (ρ² - ρ + 1), with a = (ρ - 1) r + s and b = r - ρs positive."""
    low, high = clamp(1.0 - s / r, -_FAR, _FAR), clamp(r / s, -_FAR, _FAR)
    low = where(r > 0.0, low, minimum(high, 0.0) - _REACH)
    high = where(s > 0.0, high, maximum(low, 0.0) + _REACH)
    search = roots.begin(guess, low, high, needed)
    for _ in range(roots.MAX_STEPS):
        if not any_lane(search.running):
            break
        rho = search.root
        # Divided by e^|ρ|, the equation cannot overflow and is close to linear.
        decay, sign = exp(-abs(rho)), where(rho > 0.0, 1.0, -1.0)
        up, down = where(rho > 0.0, 1.0, decay * decay), where(rho > 0.0, decay * decay, 1.0)
        a, b, height = (rho - 1.0) * r + s, r - rho * s, t * decay
        quadratic = rho * (rho - 1.0) + 1.0
        value = a * up - b * down - height * quadratic
        slope = (r + a) * up + (s + b) * down - height * (2.0 * rho - 1.0) - sign * value
        search = roots.narrow(search, value, slope)
    return search.root


@kernel
def project(v: Span, out: Span, spectrum: Span, u: Span, w: Span, guess: Span) -> None:
    """out = Π(v), and its Jacobian if there is a spectrum. `guess` keeps ρ for the next call."""
    point = load(v)
    r, s, t = opposite = times(like(v, -1.0), point)
    inside, polar = dual_contains(point), contains(opposite)
    flat = (r <= 0.0) & (s <= 0.0) & ~inside  # -v projects onto the face s = 0
    curved = ~(inside | polar | flat)
    rho = _find_ray(r, s, t, guess[0], curved)
    guess[0] = where(curved, rho, 0.0)

    decay = exp(-abs(rho))
    up, down = where(rho > 0.0, 1.0, decay), where(rho > 0.0, decay, 1.0)
    ray, inward = (rho * down, down, up), (-up, (rho - 1.0) * up, down)
    along, away = unit(inward), unit(ray)
    length = maximum(inner(point, along), 0.0)
    zero = like(v, 0.0)
    on_face = zero, point[1], maximum(point[2], 0.0)
    projection = choose(curved, times(length, along), choose(inside, point, on_face))
    store(out, choose(polar, (zero, zero, zero), projection))
    if len(spectrum):
        # The distance from the cone times its curvature, in the direction normal to u and w.
        sizes = inner(ray, ray) / inner(inward, inward)
        rest = maximum(inner(opposite, away), TINY)
        bend = minimum(length * sizes * sqrt(sizes) * up / down / rest, HUGE)
        c = where(flat, where(t < 0.0, 1.0, 0.0), bend / (1.0 + bend))
        rank_two.set_jacobian(spectrum, inside, polar, c)
        along = choose(flat, (zero, zero + 1.0, zero), along)
        away = choose(flat, (zero + 1.0, zero, zero), away)
        rank_two.set_basis(u, w, ~(inside | polar), along, away)


@inline
def boundary(y: Triple) -> tuple:
    """ψ, ∇ψ, ∇²ψ, and the weights k of the dual cone's barrier -log ψ - Σ k_i log |y_i|."""
    r, s, t = y
    logarithm, zero = log(-t / r), like(r, 0.0)
    one = zero + 1.0
    hessian = (1.0 / r, zero, -1.0 / t), (zero, zero, zero), (-1.0 / t, zero, r / (t * t))
    return s - r - r * logarithm, (-logarithm, one, -r / t), hessian, (one, zero, one)


@inline
def third_derivative(y: Triple, a: Triple, b: Triple) -> Triple:
    """∇³ψ[a, b]."""
    r, square = y[0], 1.0 / (y[2] * y[2])
    last = (a[0] * b[2] + a[2] * b[0] - 2.0 * r * a[2] * b[2] / y[2]) * square
    return a[2] * b[2] * square - a[0] * b[0] / (r * r), like(r, 0.0), last


@inline
def conjugate(v: Triple) -> Triple:
    """The y at which the dual barrier's gradient is -v."""
    r, s, t = v
    logarithm = log(t / s)
    margin = logarithm - r / s
    # e + log(1 + e) = margin. The start is exact to second order, and as the margin grows.
    e = margin * (0.5 + margin / (16.0 + 2.0 * margin))
    for _ in range(2):
        whole = 1.0 + e
        excess = e + log(whole) + (e - (whole - 1.0)) / whole - margin
        e -= excess * whole / (1.0 + whole)
    first = -1.0 / (e * s)
    return first, first * (1.0 + margin - e - logarithm) + 1.0 / s, (1.0 + e) / (e * t)
