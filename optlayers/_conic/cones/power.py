"""The power cone |t| <= r^α s^β with β = 1 - α, stored as (r, s, t).

The projection of v onto the dual cone is minus the polar part of -v. For t > 0,

    -v = a (exp βρ, exp -αρ, 1) + c (-α exp -βρ, -β exp αρ, 1)    with a, c >= 0,

where the first term lies in the cone and the second in its polar.
"""

import math
from collections.abc import Sequence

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

# |t| is taken to be at least eps² = exp(-72) of the point's size, so min(α, β)|ρ| stays below this.
SEARCH_LIMIT = 100.0


class Power:
    def __init__(self, exponents: Sequence[float], like: Tensor) -> None:
        alpha = torch.tensor(exponents, dtype=torch.float64)[:, None]
        self.alpha, self.beta = alpha, beta = alpha.to(like), (1 - alpha).to(like)
        one, zero = torch.ones_like(alpha), torch.zeros_like(alpha)
        self.rates = torch.cat([beta, -beta, -alpha, alpha, one, -one], -1)
        self.rates_above = torch.cat([zero, -one, -beta, -one, zero, -alpha], -1)
        self.rates_below = torch.cat([one, zero, alpha, zero, one, beta], -1)
        self.limit = SEARCH_LIMIT / torch.minimum(alpha, beta)
        smallest = min(min(exponents), 1 - max(exponents))
        self.halvings = math.ceil(math.log2(SEARCH_LIMIT / smallest / NEWTON_WIDTH))

    def project(self, v: Tensor) -> Tensor:
        curved, polar, point = self._classify(v)
        kept, _ = normalize(self._directions(self._ratio(point), v)[0])
        return torch.where(curved, kept * dot(kept, v).clamp(max=0), polar * v)

    def jacobian(self, v: Tensor) -> BoundaryJacobian:
        curved, polar, point = self._classify(v)
        rho = attach_root(self._ratio(point.detach()), point, self._equation)
        (kept, kept_length), (dropped, dropped_length) = map(normalize, self._directions(rho, v))
        point = -rescale(v)
        # Each part counts with the curvature of its boundary; `tilt` is a logarithm of their ratio.
        tilt = (self.alpha * self.beta).log() + (self.beta - self.alpha) * rho
        shrink = fraction(
            dot(kept, point) * dropped_length**3 * tilt.sigmoid(),
            dot(dropped, point) * kept_length**3 * (-tilt).sigmoid(),
        )
        return BoundaryJacobian.of(curved, kept, dropped, shrink, polar)

    def _classify(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where a root is needed, where -v is in the polar, and -v rescaled to have t > 0."""
        point = -rescale(v)
        r, s, t = point.split(1, -1)
        t = torch.where(t < 0, -t, t) + torch.finfo(v.dtype).eps ** 2
        alpha, beta, height = self.alpha, self.beta, t.log()
        inside = alpha * r.log() + beta * s.log() >= height
        polar = alpha * (-r / alpha).log() + beta * (-s / beta).log() >= height
        curved = ~(inside | polar | (point == 0).all(-1, keepdim=True))
        harmless = torch.arange(3, device=v.device) == 2
        return curved, polar.to(v.dtype), torch.where(curved, torch.cat([r, s, t], -1), harmless)

    def _ratio(self, point: Tensor) -> Tensor:
        """The ρ at which the point lies in the plane of the two directions, with a, c >= 0."""
        r, s, t = point.split(1, -1)
        alpha, beta, limit = self.alpha, self.beta, self.limit
        by_r = (torch.where(r < 0, -r / alpha, r) / t).log() / beta
        by_s = (torch.where(s < 0, -s / beta, s) / t).log() / alpha
        low = torch.maximum(by_r.where(r > 0, -limit), by_s.where(s < 0, -limit))
        high = torch.minimum((-by_r).where(r < 0, limit), (-by_s).where(s > 0, limit))
        weights = self._weights(point)
        slopes = weights * self.rates
        return find_root(
            lambda rho: dot(weights, self._terms(rho)),
            lambda rho: dot(slopes, self._terms(rho)),
            low.clamp(min=-limit),
            high.clamp(max=limit),
            self.halvings,
        )

    def _equation(self, rho: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        weights, terms = self._weights(point), self._terms(rho)
        return dot(weights, terms), dot(weights * self.rates, terms)

    def _weights(self, point: Tensor) -> Tensor:
        """The equation for ρ is a sum of six exponentials, with these weights and `rates`."""
        r, s, t = point.split(1, -1)
        return torch.cat(
            [s, self.alpha * s, -r, -self.beta * r, self.beta * t, -self.alpha * t], -1
        )

    def _terms(self, rho: Tensor) -> Tensor:
        return torch.addcmul(-rho.detach().abs(), self.rates, rho).exp()

    def _directions(self, rho: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The directions in the polar and in the cone, scaled so that no entry exceeds one."""
        rates = torch.where(rho > 0, self.rates_above, self.rates_below)
        r, s, t, polar_r, polar_s, polar_t = (rates * rho).exp().split(1, -1)
        sign = torch.where(v[..., 2:] > 0, -1, 1)
        polar = torch.cat([-self.alpha * polar_r, -self.beta * polar_s, sign * polar_t], -1)
        return polar, torch.cat([r, s, sign * t], -1)
