"""The second-order cone ‖u‖ <= t, stored as (t, u). It is its own dual."""

import math

import torch
from torch import Tensor

from optlayers._conic.cones.boundary import BoundaryJacobian, normalize, rescale


class SecondOrder:
    def project(self, v: Tensor) -> Tensor:
        """(t + ‖u‖)/2 · (1, u/‖u‖), unless v is in the cone or in its polar."""
        t, u = v[..., :1], v[..., 1:]
        norm = torch.linalg.vector_norm(u, dim=-1, keepdim=True)
        height = torch.lerp(t, norm, 0.5).clamp(min=0)
        shrink = torch.where(height < norm, height / norm, 1)
        return torch.cat([torch.maximum(t, height), shrink * u], -1)

    def jacobian(self, v: Tensor) -> BoundaryJacobian:
        v = rescale(v)
        t, u = v[..., :1], v[..., 1:]
        curved = torch.linalg.vector_norm(u.detach(), dim=-1, keepdim=True) > t.abs()
        direction, norm = normalize(torch.where(curved, u, 1))
        one = torch.ones_like(t)
        kept, dropped = (torch.cat([top, direction], -1) / math.sqrt(2) for top in (one, -one))
        shrink = (1 + t / torch.where(curved, norm, 1)) / 2
        return BoundaryJacobian.of(curved, kept, dropped, shrink, (t > 0).to(v.dtype))
