"""An exponential cone's slack (r, s, t) and multiplier (-u, v, w), kept as logarithms.

With ρ = log(t/s), the boundary has the normal n = (-1, ρ - 1, s/t). The margin m = sρ - r and the
multiplier un are complementary if mu = 0 and su = tw. Newton's method on those products, as an
interior-point method takes it, gives the next slack s⁺ and multiplier y⁺ by

    y⁺ = un - (aa' + bb')s⁺,    a = √(u/m) n,    b = √(tw) (0, -1/s, 1/t).

A `ray` is the span that holds all this for one cone.
"""

from typing import NamedTuple

from optlayers._engines.kernels.cones import exponential
from optlayers._engines.kernels.linalg.triples import (
    Triple,
    choose,
    cross,
    each,
    inner,
    load,
    magnitudes,
    plus,
    store,
    times,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import TINY, exp, log
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, minimum, sqrt, where
from optlayers._engines.kernels.simd.spans import Span

# The places in a ray. Flags are zero or one, and the vectors a and b take three places each.
_LOG_S, _LOG_T, _LOG_U, _LOG_W, _S, _T, _U, _W = range(8)
_MARGIN, _ACTIVE, _KNOWN_S, _KNOWN_T, _KNOWN_U, _A = range(8, 14)
_B, LENGTH = _A + 3, _A + 6

_WIDEST = 230.0  # a logarithm: s and t, or u and w, are raised to within 1e-100 of each other
_NIL, _LOG_NIL = 1e-40, 92.0  # a side this far below the other counts as zero
_LOG_UNSEEN = 108.0  # and from here no test can tell it from zero
_LEAST_RATIO = 1e-20  # of an entry to its last value; anything less is rounding
_MOST_GROWTH = 8.0  # of a logarithm in one step, beyond what the linear step gives
_STIFFEST = 1e30  # ‖a‖² beside ‖b‖², at a margin of zero


class Row(NamedTuple):
    """The parts of a cone's three rows in two vectors, one primal and one dual."""

    s: Span
    y: Span


@kernel
def _set_values(ray: Span) -> None:
    # A constant t leaves w without a condition of its own.
    ray[_LOG_W] = where(ray[_KNOWN_T] > 0.0, ray[_LOG_U] + ray[_LOG_S] - ray[_LOG_T], ray[_LOG_W])
    for side in range(4):
        ray[_S + side] = exp(maximum(ray[side], ray[side ^ 1] - _WIDEST))


@inline
def _rho(ray: Span) -> Lanes:
    return ray[_LOG_T] - ray[_LOG_S]


@inline
def _normal(ray: Span) -> Triple:
    return like(ray, -1.0), _rho(ray) - 1.0, ray[_S] / ray[_T]


@inline
def _trusts_s(ray: Span, s: Lanes, t: Lanes, terms: Span) -> Mask:
    """Whether s has more correct digits than t, as a part of its row's terms."""
    return (ray[_KNOWN_S] > 0.0) | ((ray[_KNOWN_T] == 0.0) & (s * terms[2] > t * terms[1]))


@inline
def _note_known(ray: Span, known: Row) -> None:
    ray[_KNOWN_S] = where(known.s[1] > 0.0, 1.0, 0.0)
    ray[_KNOWN_T] = where(known.s[2] > 0.0, 1.0, 0.0)
    ray[_KNOWN_U] = where(known.y[0] > 0.0, 1.0, 0.0)


@kernel
def start_inside(ray: Span, point: Row, known: Row) -> None:
    """From an interior point, and the magnitudes that the data alone fixes, which are positive."""
    s, y = point
    _note_known(ray, known)
    for side in range(2):
        i, k = 1 + side, 2 * side
        ray[_LOG_S + side] = log(where(known.s[i] > 0.0, known.s[i], s[i]))
        ray[_LOG_U + side] = log(where(known.y[k] > 0.0, known.y[k], abs(y[k])))
    margin = maximum(s[1] * log(s[2] / s[1]) - s[0], 0.0)
    ray[_MARGIN], ray[_ACTIVE] = where(known.y[0] + known.y[2] > 0.0, 0.0, margin), 1.0
    _set_values(ray)


@kernel
def start_at_solution(ray: Span, point: Row, known: Row, terms: Span) -> None:
    """From a solution. An active cone's ρ is read from y, as b - Ax may have lost it."""
    s, y = point
    _note_known(ray, known)
    active, log_s, log_t = y[0] < 0.0, log(s[1]), log(s[2])
    rho, by_s = where(active, 1.0 - y[1] / y[0], log_t - log_s), _trusts_s(ray, s[1], s[2], terms)
    # An s that counts as zero may be held there by a bound too, and must then be just as stiff.
    rho = where(active & ~by_s & (rho > _LOG_UNSEEN), maximum(rho, _WIDEST), rho)
    ray[_LOG_S], ray[_LOG_T] = where(by_s, log_s, log_t - rho), where(by_s, log_s + rho, log_t)
    ray[_LOG_U] = where(rho > 0.0, log(-y[0]), log(y[2]) + rho)
    ray[_LOG_W] = ray[_LOG_U] - rho
    ray[_MARGIN], ray[_ACTIVE] = where(active, 0.0, 1.0), where(active, 1.0, 0.0)
    _set_values(ray)
    ray[_U], ray[_W] = where(active, ray[_U], 0.0), where(active, ray[_W], 0.0)


@kernel
def settle(ray: Span, point: Row, sizes: Row) -> None:
    """Replace a point by the ray's complementary pair, and write the size of each entry."""
    (s, y), rho, zero = point, _rho(ray), like(ray, 0.0)
    active, s_side, t_side, u = ray[_ACTIVE] > 0.0, ray[_S], ray[_T], ray[_U]
    # On a face r or v is free. But a cost that fixes u, however small, has a derivative.
    nil_t = where(ray[_KNOWN_U] > 0.0, 0.0, _NIL * s_side)
    r = where(t_side < nil_t, minimum(s[0], -_LOG_NIL * s_side), rho * s_side)
    v = where(rho > _LOG_NIL, maximum(y[1], (_LOG_NIL - 1.0) * u), (rho - 1.0) * u)
    # An inactive cone keeps a slack that lies inside it. The ray's was read from a vanishing y.
    is_kept = ~active & exponential.contains(load(s))
    store(s, choose(is_kept, load(s), (where(active, r, minimum(s[0], r)), s_side, t_side)))
    store(y, choose(active, (-u, v, u * s_side / t_side), (zero, zero, zero)))

    # An entry also counts for what a relative change in another would make of it.
    up, down = 1.0 + maximum(rho, 0.0), 1.0 + maximum(-rho, 0.0)
    size = maximum(s_side * up, _NIL * t_side)
    store(sizes.s, (size * up * down, size, t_side + nil_t))
    v = maximum(u * up * down * down, t_side * ray[_W] / s_side)
    store(sizes.y, (u * down, v, maximum(ray[_W], u * s_side / t_side)))


@kernel
def linearize(ray: Span, unit: Span, centre: Span) -> None:
    """Compute a and b, and write un, all with y in these units."""
    inverse = 1.0 / unit[0], 1.0 / unit[1], 1.0 / unit[2]
    normal, root = each(_normal(ray), inverse), sqrt(ray[_T] * ray[_W])
    b = each((like(ray, 0.0), -root / ray[_S], root / ray[_T]), inverse)
    stiffest = _STIFFEST * (1.0 + inner(b, b)) / inner(normal, normal)
    store(ray[_A:], times(sqrt(minimum(ray[_U] / ray[_MARGIN], stiffest)), normal))
    store(ray[_B:], b)
    store(centre, times(ray[_U], normal))


@kernel
def comply(ray: Span, shift: float, v: Triple) -> Triple:
    """(aa' + bb' + δI)⁻¹v by the adjugate, whose terms do not cancel."""
    a, b = load(ray[_A:]), load(ray[_B:])
    along = cross(a, b)
    total = plus(plus(cross(a, cross(v, a)), like(ray, 1.0), cross(b, cross(v, b))), shift, v)
    total = plus(times(inner(along, v), along), shift, total)
    determinant = shift * (inner(along, along) + shift * (inner(a, a) + inner(b, b) + shift))
    return times(1.0 / determinant, total)


@kernel
def shrunk(ratio: Lanes) -> Lanes:
    """The factor for a positive entry that a linear step would multiply by `ratio`."""
    factor = where(ratio > 0.0, ratio, minimum(-ratio, exp(ratio - 1.0)))
    return maximum(factor, _LEAST_RATIO)


@inline
def _log_ratio(ratio: Lanes) -> Lanes:
    return log(maximum(abs(ratio), _LEAST_RATIO))


@kernel
def _move_pair(ray: Span, places: tuple[int, int], ratios: tuple, even: Lanes) -> None:
    """Move the logarithms of t and u, or of s and w, by the ratios of a linear step.

    Where both move one way, with the second ratio times `even`, the rest of the problem has set ρ
    and they follow as its exponential. A fall that stays positive is taken as it is, since it may
    be exact. If it was too long, the next step is a rise, and exact.
    """
    first, second = ratios[0] - 1.0, ratios[1] * even - 1.0
    common = where(first * second > 0.0, where(abs(first) < abs(second), first, second), 0.0)
    excess = minimum(common, _MOST_GROWTH) - _log_ratio(1.0 + common)
    rise, fall = where(common > 0.0, maximum(excess, 0.0), 0.0), minimum(excess, 0.0)
    excess = where(common < -1.0, fall, rise)
    for k in range(2):
        change = _log_ratio(ratios[k]) + excess
        ray[places[k]] += where(ratios[k] < 0.0, minimum(change, 0.0), change)


@kernel
def advance(ray: Span, point: Row, terms: Span) -> None:
    """Move towards the solution of the linearized conditions, keeping s, t, u and w positive."""
    (s, y), s_side, t_side = point, ray[_S], ray[_T]
    imbalance, known_t = t_side * ray[_W] / (s_side * ray[_U]), ray[_KNOWN_T] > 0.0
    of_u = -y[0] / ray[_U]
    turn = of_u / imbalance - y[2] / ray[_W]  # the change in ρ
    of_s = where(_trusts_s(ray, s_side, t_side, terms), s[1] / s_side, s[2] / t_side - turn)
    of_t = of_s + turn
    of_w = where(known_t, of_s, (of_u + of_s - 1.0) / imbalance + 1.0 - of_t)
    _move_pair(ray, (_LOG_T, _LOG_U), (of_t, of_u), 1.0 / imbalance)
    _move_pair(ray, (_LOG_S, _LOG_W), (of_s, of_w), imbalance)
    active = (of_u > 0.5) | ((of_w > 0.5) & ~known_t)
    ray[_ACTIVE] = where(active, 1.0, 0.0)
    ray[_MARGIN] = where(active, 0.0, ray[_MARGIN] * shrunk(1.0 - of_u))
    _set_values(ray)


@inline
def clear_if_inactive(ray: Span, y: Span) -> None:
    store(y, times(ray[_ACTIVE], load(y)))


@inline
def _misfit(of_s: Triple, of_y: Triple, change: Row, sizes: Row) -> Lanes:
    total = inner(of_s, load(change.s)) + inner(of_y, load(change.y))
    terms = inner(magnitudes(of_s), load(sizes.s)) + inner(magnitudes(of_y), load(sizes.y))
    return abs(total) / (terms + TINY)


@kernel
def adjoint_error(ray: Span, change: Row, sizes: Row) -> Lanes:
    """How far y = (aa' + bb')s is from holding for a change in s and y, given their terms.

    The change keeps to the boundary in both cones, and gives ρ one change whichever entries that
    is read from.
    """
    a, b, zero, active = load(ray[_A:]), load(ray[_B:]), like(ray, 0.0), ray[_ACTIVE] > 0.0
    none, turn = (zero, zero, zero), (a[2] / (a[0] * b[2]), zero, -1.0 / b[2])
    worst = maximum(_misfit(a, none, change, sizes), _misfit(none, cross(a, b), change, sizes))
    worst = maximum(_misfit(b, turn, change, sizes), worst)
    without_t = a[0], a[1] - a[2] * b[1] / b[2], zero
    worst = maximum(_misfit(without_t, times(-a[2] / b[2], turn), change, sizes), worst)
    return where(active, worst, 0.0)
