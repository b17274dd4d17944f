"""The cone of positive semidefinite matrices. It is its own dual.

A matrix is stored as its upper triangle, row by row, with the entries off the diagonal multiplied
by √2, so that inner products are kept.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones.cone import Elementwise
from optlayers._support.torch_internals import is_tracked


class Semidefinite:
    def __init__(self, side: int, like: Tensor) -> None:
        rows, columns = np.triu_indices(side)
        places = np.empty((side, side), np.int64)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        self.side = side
        self.places = torch.as_tensor(places.ravel(), device=like.device)
        self.triangle = torch.as_tensor(rows * side + columns, device=like.device)
        self.weights = torch.as_tensor(np.where(rows == columns, 1, math.sqrt(2))).to(like)

    def unpack(self, v: Tensor) -> Tensor:
        entries = (v / self.weights).index_select(-1, self.places)
        return entries.reshape(*v.shape[:-1], self.side, self.side)

    def pack(self, matrix: Tensor) -> Tensor:
        entries = matrix.reshape(*matrix.shape[:-2], self.side**2)
        return entries.index_select(-1, self.triangle) * self.weights

    def project(self, v: Tensor) -> Tensor:
        """Q max(Λ, 0) Q'."""
        values, vectors = self._decompose(v)
        return self.pack((vectors * values.clamp(min=0)[..., None, :]) @ vectors.mT)

    def jacobian(self, v: Tensor) -> "SemidefiniteJacobian":
        """In the eigenbasis, D multiplies entry (i, j) by (λᵢ⁺ + λⱼ⁺) / (|λᵢ| + |λⱼ|)."""
        values, vectors = self._decompose(v.detach())
        sums = _pair_sums(values.abs())
        inverse_sums = torch.where(sums > torch.finfo(v.dtype).tiny, 1 / sums, 0)
        eigenvalues = (_pair_sums(values.clamp(min=0)) * inverse_sums).clamp(max=1)
        if not is_tracked(v):
            return SemidefiniteJacobian(self, vectors, eigenvalues)
        # |V|² = V² gives the change of |V| from that of V, to the first order and then the second.
        matrix = vectors.mT @ self.unpack(v - v.detach()) @ vectors
        absolute = (2 * eigenvalues - 1) * matrix
        absolute = absolute + inverse_sums * (matrix @ matrix - absolute @ absolute)
        motion = Motion(inverse_sums, matrix, absolute)
        return SemidefiniteJacobian(self, vectors, eigenvalues, motion)

    def _decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        # One matrix that is not finite would make `eigh` fail for the whole batch.
        finite = v.nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(self.unpack(finite))
        return values + (v - finite).sum(-1, keepdim=True), vectors


class Motion(NamedTuple):
    """The changes of V and of |V| in the eigenbasis: zero in value, but with their derivatives."""

    inverse_sums: Tensor
    matrix: Tensor
    absolute: Tensor


class SemidefiniteJacobian(NamedTuple):
    cone: Semidefinite
    vectors: Tensor
    eigenvalues: Tensor
    motion: Motion | None = None

    def __call__(self, z: Tensor) -> Tensor:
        Z = self.vectors.mT @ self.cone.unpack(z) @ self.vectors
        image = first = self.eigenvalues * Z
        if self.motion is not None:
            # X = 2DZ - Z solves |V|X + X|V| = VZ + ZV. Unlike the eigenvectors, that equation is
            # smooth at repeated eigenvalues. Each round makes one more derivative exact.
            inverse_sums, matrix, absolute = self.motion
            for _ in range(2):
                change = matrix @ Z - absolute @ (2 * image - Z)
                image = first + inverse_sums * (change + change.mT) / 2
        return self.cone.pack(self.vectors @ image @ self.vectors.mT)

    def map(self, f: Elementwise) -> "SemidefiniteJacobian":
        return SemidefiniteJacobian(self.cone, self.vectors, f(self.eigenvalues))


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]
