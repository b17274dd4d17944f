"""The zero and nonnegative cones. Their duals are bounds from below, so one clamp serves both."""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.cone import Elementwise


class DiagonalJacobian(NamedTuple):
    eigenvalues: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return self.eigenvalues * z

    def map(self, f: Elementwise) -> "DiagonalJacobian":
        return DiagonalJacobian(f(self.eigenvalues))


class Polyhedral:
    """Equalities, whose multipliers are free, and then inequalities. A point is (..., rows)."""

    def __init__(self, zero: int, nonnegative: int, like: Tensor) -> None:
        self.floor = torch.zeros(zero + nonnegative, dtype=like.dtype, device=like.device)
        self.floor[:zero] = -torch.inf

    def project(self, v: Tensor) -> Tensor:
        return v.clamp(min=self.floor)

    def jacobian(self, v: Tensor) -> DiagonalJacobian:
        return DiagonalJacobian((v > self.floor).to(v.dtype))
