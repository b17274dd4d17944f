"""The exponential cone s exp(r/s) <= t, stored as (r, s, t).

The projection of v onto the dual cone is minus the polar part of -v. Following Friberg,
"Projection onto the exponential cone: a univariate root-finding problem" (2023),

    -v = a (ρ, 1, exp ρ) + c (1, 1 - ρ, -exp -ρ)    with a, c >= 0,

where the first term lies in the cone and the second in its polar.
"""

import math

import torch
from torch import Tensor

from optlayers._conic.cones.boundary import (
    NEWTON_WIDTH,
    BoundaryJacobian,
    attach_root,
    dot,
    find_root,
    fraction,
    normalize,
    rescale,
)

# Beyond this, exp(-|ρ|) is lost to rounding, and ρ is where a or c vanishes.
SEARCH_LIMIT = 45.0
HALVINGS = math.ceil(math.log2(SEARCH_LIMIT / NEWTON_WIDTH))


class Exponential:
    def project(self, v: Tensor) -> Tensor:
        curved, diagonal, point = _classify(v)
        kept, _ = normalize(_polar_direction(_ratio(point)))
        return torch.where(curved, kept * dot(kept, v).clamp(max=0), diagonal * v)

    def jacobian(self, v: Tensor) -> BoundaryJacobian:
        curved, diagonal, point = _classify(v)
        rho = attach_root(_ratio(point.detach()), point, _damped_equation)
        rising, falling = _exponentials(rho)
        kept, kept_length = normalize(_polar_direction(rho))
        dropped, dropped_length = normalize(torch.cat([rho * falling, falling, rising], -1))
        shrink = fraction(
            dot(kept, point) * dropped_length**3 * rising,
            dot(dropped, point) * kept_length**3 * falling,
        )
        return BoundaryJacobian.of(curved, kept, dropped, shrink, diagonal)


def _classify(v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where a root is needed, D's diagonal elsewhere, and -v rescaled (harmless elsewhere)."""
    point = -rescale(v)
    r, s, t = point.detach().split(1, -1)
    inside = (s > 0) & (r <= s * (t.log() - s.log()))
    polar = (r > 0) & (s <= r * (1 + (-t).log() - r.log()))
    face = (r <= 0) & (s <= 0)
    diagonal = polar | torch.cat([polar, face, face & (t < 0)], -1)
    curved = ~(inside | polar | face)
    return curved, diagonal.to(v.dtype), torch.where(curved, point, 1)


def _ratio(point: Tensor) -> Tensor:
    """The ρ at which the point lies in the plane of the two directions, with a, c >= 0."""
    r, s, t = (part.contiguous() for part in point.split(1, -1))
    far = 1 / torch.finfo(point.dtype).eps
    low = torch.where(r > 0, 1 - s / r, -far).clamp(-far, far)
    high = torch.where(s > 0, r / s, far).clamp(-far, far)
    difference, total = s - r, s + r

    def value(rho: Tensor) -> Tensor:
        a, c, growth = torch.addcmul(difference, rho, r), r - rho * s, rho.exp()
        rest = torch.addcmul(t, rho * t, rho - 1)
        return torch.addcdiv(a * growth - rest, c, growth, value=-1)

    def slope(rho: Tensor) -> Tensor:
        a, c, growth = torch.addcmul(s, rho, r), total - rho * s, rho.exp()
        return torch.addcdiv(a * growth, c, growth).addcmul(t, rho - 0.5, value=-2)

    bracket = (end.clamp(-SEARCH_LIMIT, SEARCH_LIMIT) for end in (low, high))
    return find_root(value, slope, next(bracket), next(bracket), HALVINGS).clamp(low, high)


def _damped_equation(rho: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """The equation of `_ratio` and its slope, times a constant that keeps them finite for any ρ."""
    r, s, t = point.split(1, -1)
    damping = -rho.detach().abs()
    up, level, down = (damping + rho).exp(), damping.exp(), (damping - rho).exp()
    value = ((rho - 1) * r + s) * up - (r - rho * s) * down - t * (rho * (rho - 1) + 1) * level
    slope = (rho * r + s) * up + (r + s - rho * s) * down - t * (2 * rho - 1) * level
    return value, slope


def _exponentials(rho: Tensor) -> tuple[Tensor, Tensor]:
    """Two numbers with the ratio exp ρ, of which the larger is one."""
    positive = rho > 0
    return torch.where(positive, 0, rho).exp(), torch.where(positive, -rho, 0).exp()


def _polar_direction(rho: Tensor) -> Tensor:
    rising, falling = _exponentials(rho)
    return torch.cat([rising, (1 - rho) * rising, -falling], -1)
