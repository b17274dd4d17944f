"""The second-order cone ‖v[1:]‖ <= v[0], which is its own dual."""

from optlayers._engines.kernels.cones import rank_two
from optlayers._engines.kernels.linalg.vectors import dot
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ROOT_TWO, TINY, ratio
from optlayers._engines.kernels.simd.lanes import Lanes, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Span


@inline
def _set_basis(u: Span, w: Span, factor: Lanes, v: Span) -> None:
    """u and w = (1, ±factor v[1:])/√2; v may be w itself."""
    for i in range(1, len(v)):
        u[i] = factor * (1 / ROOT_TWO) * v[i]
        w[i] = -u[i]
    u[0] = w[0] = 1 / ROOT_TWO


@kernel
def project(v: Span, out: Span, spectrum: Span, u: Span, w: Span) -> None:
    """out = Π(v), and its Jacobian if there is a spectrum to hold it."""
    height, radius = v[0], sqrt(dot(v[1:], v[1:]))
    inside, polar = radius <= height, radius <= -height
    inverse = ratio(like(v, 1.0), radius)
    fraction = where(polar, 0.0, where(inside, 1.0, 0.5 + 0.5 * height * inverse))
    if len(spectrum):
        rank_two.set_jacobian(spectrum, inside, polar, fraction)
        _set_basis(u, w, inverse, v)
    out[0] = where(inside, height, fraction * radius)
    for i in range(1, len(v)):
        out[i] = fraction * v[i]


@inline
def _hyperbolic(a: Span, b: Span) -> Lanes:
    return a[0] * b[0] - dot(a[1:], b[1:])


@kernel
def update_scaling(s: Span, y: Span, spectrum: Span, u: Span, w: Span) -> None:
    """The Nesterov-Todd scaling H, in the form of `rank_two`."""
    s_inverse = 1.0 / sqrt(maximum(_hyperbolic(s, s), TINY))
    y_inverse = 1.0 / sqrt(maximum(_hyperbolic(y, y), TINY))
    for i in range(1, len(s)):
        w[i] = s[i] * s_inverse - y[i] * y_inverse
    height, radius = s[0] * s_inverse + y[0] * y_inverse, sqrt(dot(w[1:], w[1:]))
    stretch = (
        (height + radius) * (height + radius) / (2.0 + 2.0 * dot(s, y) * s_inverse * y_inverse)
    )
    middle = y_inverse / s_inverse
    rank_two.set_eigenvalues(spectrum, middle / stretch, middle * stretch, middle)
    _set_basis(u, w, -ratio(like(s, 1.0), radius), w)


@kernel
def correct(
    y: Span, ds: Span, dy: Span, target: Lanes, spectrum: Span, u: Span, w: Span, out: Span
) -> None:
    """out = W(λ \\ (W⁻¹ds ∘ W dy - target e)), with W² = H and λ = Wy. Overwrites ds and dy."""
    a, b, c = rank_two.eigenvalues(spectrum)
    root = sqrt(a), sqrt(b), sqrt(c)
    rank_two.apply((1.0 / root[0], 1.0 / root[1], 1.0 / root[2]), u, w, ds, ds)
    rank_two.apply(root, u, w, dy, dy)
    out[0] = dot(ds, dy) - target
    for i in range(1, len(y)):
        out[i] = ds[0] * dy[i] + dy[0] * ds[i]
    point = ds
    rank_two.apply(root, u, w, y, point)
    out[0] = _hyperbolic(point, out) / _hyperbolic(point, point)
    inverse = 1.0 / point[0]
    for i in range(1, len(y)):
        out[i] = (out[i] - out[0] * point[i]) * inverse
    rank_two.apply(root, u, w, out, out)


@kernel
def inverse_max_step(v: Span, dv: Span) -> Lanes:
    """1/t for the t at which v + t dv leaves the cone; not positive if it never does."""
    a, b, c = _hyperbolic(dv, dv), _hyperbolic(v, dv), _hyperbolic(v, v)
    return (sqrt(maximum(b * b - a * c, 0.0)) - b) / maximum(c, TINY)
