"""The barriers of the self-dual cones, with Nesterov and Todd's scaling."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._conic.barriers.barrier import all_places
from optlayers._conic.cones.boundary import dot
from optlayers._conic.cones.rotated import FIRST_TWO, rotate
from optlayers._conic.cones.semidefinite import Semidefinite
from optlayers._conic.standard_form import entries_in
from optlayers._support.batches import norm_2


class NonnegativeBarrier:
    """F = -log s, for cones of one row."""

    def __init__(self, like: Tensor) -> None:
        self.centre, self.places = like.new_ones(1), all_places(1)

    def dual(self, s: Tensor) -> Tensor:
        return 1 / s

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        return (s / y).sqrt()

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        return -(step / v)[..., 0]


class SecondOrderBarrier:
    """F = -log √(t² - ‖u‖²). L is an arrow matrix, so a large cone stays sparse."""

    def __init__(self, size: int, like: Tensor) -> None:
        every, rest, first = np.arange(size), np.arange(1, size), np.zeros(size, int)
        self.places = np.r_[every, first[1:], rest], np.r_[first, rest, rest]
        self.centre = like.new_tensor(every == 0)
        self._signs = 2 * self.centre - 1

    def dual(self, s: Tensor) -> Tensor:
        return self._signs * s / _lorentz_norm(s).square()

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        """LL' = η²(2ww' - J), for the scaling point w = (t, u) of Lorentz norm one."""
        s_norm, y_norm = _lorentz_norm(s), _lorentz_norm(y)
        s, y = s / s_norm, y / y_norm
        w = (s + self._signs * y) / (2 + 2 * dot(s, y)).sqrt()
        t, u = w[..., :1], w[..., 1:]
        slope = 1 / (t + math.sqrt(0.5))
        entries = [(2 * t - slope) / math.sqrt(2), math.sqrt(2) * u, slope * u, torch.ones_like(u)]
        return (s_norm / y_norm).sqrt() * torch.cat(entries, -1)

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        """Minus the least eigenvalue of the step, after the map of the cone that takes v to e."""
        norm = _lorentz_norm(v)
        v, step = v / norm, step / norm
        height = dot(self._signs * v, step)
        across = step[..., 1:] - (height + step[..., :1]) / (v[..., :1] + 1) * v[..., 1:]
        return (norm_2(across) - height)[..., 0]


class RotatedBarrier:
    """The same barrier for a cone stored as (u, v, w), through the rotation of its first rows."""

    def __init__(self, size: int, like: Tensor) -> None:
        self._plain = plain = SecondOrderBarrier(size, like)
        rows, columns = plain.places
        self.places = np.r_[rows, np.ones(size - 2, int)], np.r_[columns, 2:size]
        self._pairs = entries_in(FIRST_TWO, *self.places)
        self.centre = rotate(plain.centre, FIRST_TWO)

    def dual(self, s: Tensor) -> Tensor:
        return rotate(self._plain.dual(rotate(s, FIRST_TWO)), FIRST_TWO)

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        plain = self._plain.factor(rotate(s, FIRST_TWO), rotate(y, FIRST_TWO))
        return rotate(pad(plain, (0, s.shape[-1] - 2)), self._pairs)

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        return self._plain.inverse_max_step(rotate(v, FIRST_TWO), rotate(step, FIRST_TWO), in_dual)


def _lorentz_norm(v: Tensor) -> Tensor:
    t, radius = v[..., :1], norm_2(v[..., 1:])
    return ((t - radius) * (t + radius)).sqrt()


class SemidefiniteBarrier:
    """F = -log det S."""

    def __init__(self, side: int, like: Tensor) -> None:
        self._cone = Semidefinite(side, like)
        self._identity = torch.eye(side).to(like)
        self._triangle = torch.triu_indices(side, side, device=like.device)
        self.centre = self._cone.pack(self._identity)
        self.places = all_places(len(self.centre))

    def dual(self, s: Tensor) -> Tensor:
        inverse = self._inverse_root(s)
        return self._cone.pack(inverse.mT @ inverse)

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        """L takes Z to RZR', where W = RR' solves WYW = S."""
        root = self._root(s)
        values, vectors = torch.linalg.eigh(_finite(root.mT @ self._cone.unpack(y) @ root))
        R = root @ vectors * values[..., None, :] ** -0.25
        i, j = self._triangle
        top, bottom = R[..., i, :], R[..., j, :]
        products = top[..., i] * bottom[..., j] + top[..., j] * bottom[..., i]
        return (products * torch.outer(self._cone.weights, self._cone.weights / 2)).flatten(-2)

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        inverse = self._inverse_root(v)
        relative = inverse @ self._cone.unpack(step) @ inverse.mT
        return -torch.linalg.eigvalsh(_finite(relative))[..., 0]

    def _root(self, v: Tensor) -> Tensor:
        root, info = torch.linalg.cholesky_ex(self._cone.unpack(v))
        return root.where(info[..., None, None] == 0, torch.nan)

    def _inverse_root(self, v: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root(v), self._identity, upper=False)


def _finite(matrix: Tensor) -> Tensor:
    """LAPACK would fail the whole batch for one NaN."""
    return matrix.nan_to_num(0, 0, 0)
