"""The rotated second-order cone ‖w‖² <= 2uv, stored as (u, v, w).

As an ordinary second-order cone it is ((u + v)/√2, (u - v)/√2, w). That form loses the smaller of u
and v to rounding, and with it the slope of a square or a reciprocal far from one.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones.cone import Elementwise, Jacobian
from optlayers._conic.cones.second_order import SecondOrder

FIRST_TWO = np.array([[0], [1]])


def rotate(v: Tensor, pairs: np.ndarray) -> Tensor:
    """v with each pair (a, b) of its last axis as (a + b, a - b)/√2. This is its own inverse."""
    if not pairs.size:
        return v
    partners, signs = np.arange(v.shape[-1]), np.zeros(v.shape[-1])
    partners[pairs], signs[pairs] = pairs[::-1], [[1], [-1]]
    swapped = v.index_select(-1, torch.as_tensor(partners, device=v.device))
    sign = torch.as_tensor(signs, dtype=v.dtype, device=v.device)
    return torch.where(sign != 0, (swapped + sign * v) * math.sqrt(0.5), v)


class Rotated:
    def project(self, v: Tensor) -> Tensor:
        return rotate(SecondOrder().project(rotate(v, FIRST_TWO)), FIRST_TWO)

    def jacobian(self, v: Tensor) -> "RotatedJacobian":
        return RotatedJacobian(SecondOrder().jacobian(rotate(v, FIRST_TWO)))


class RotatedJacobian(NamedTuple):
    plain: Jacobian

    def __call__(self, z: Tensor) -> Tensor:
        return rotate(self.plain(rotate(z, FIRST_TWO)), FIRST_TWO)

    def map(self, f: Elementwise) -> "RotatedJacobian":
        return RotatedJacobian(self.plain.map(f))
