"""A batch of matrices with one pattern, stored in the way that multiplies fastest.

`values` has one row if the samples share the matrix. Only plain dense tensors are used, so that
autograd, `torch.compile` and every device can follow.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.matvec import gather, scatter_add

# How many entries of a dense product cost as much as one stored entry of a sparse one. A shared
# matrix meets the whole batch in one matrix product, which is far more efficient.
SHARED_FILL = 40
PRIVATE_FILL = 8
ALWAYS_DENSE = 1024  # entries: one operation in place of three


class Dense(NamedTuple):
    """`values` has shape (batch, rows, columns)."""

    values: Tensor

    @property
    def T(self) -> "Dense":
        return Dense(self.values.mT)

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        """Ax + plus. If `plus` is given, x has a row for every sample."""
        if len(self.values) == 1:
            return torch.nn.functional.linear(x, self.values.squeeze(0), plus)
        product = (x.unsqueeze(1) @ self.values.mT).squeeze(1)
        return product if plus is None else product + plus

    def scaled(self, row: Tensor, column: Tensor) -> "Dense":
        return Dense(self.values * row[:, :, None] * column[:, None, :])

    def row_maxima(self) -> Tensor:
        return self.values.amax(2) if self.values.shape[2] else self.values.sum(2)

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=1, dim2=2)

    def dense(self) -> Tensor:
        return self.values


class Sparse(NamedTuple):
    """`values` has shape (batch, entries)."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    height: int
    width: int

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values, self.columns, self.rows, self.width, self.height)

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        terms = gather(x, self.columns) * self.values
        base = terms.new_zeros(1, self.height) if plus is None else plus
        return scatter_add(base, self.rows, terms)

    def scaled(self, row: Tensor, column: Tensor) -> "Sparse":
        factors = gather(row, self.rows) * gather(column, self.columns)
        return self._replace(values=self.values * factors)

    def row_maxima(self) -> Tensor:
        base = self.values.new_zeros(len(self.values), self.height)
        return base.scatter_reduce(1, self.rows.expand_as(self.values), self.values, "amax")

    def diagonal(self) -> Tensor:
        part = self._replace(values=self.values * (self.rows == self.columns))
        return part.times(self.values.new_ones(1, self.width))

    def dense(self) -> Tensor:
        base = self.values.new_zeros(len(self.values), self.height * self.width)
        places = (self.rows * self.width + self.columns).expand_as(self.values)
        return base.scatter(1, places, self.values).unflatten(1, (self.height, self.width))


class Diagonal(NamedTuple):
    """`values` has shape (batch, rows)."""

    values: Tensor

    @property
    def T(self) -> "Diagonal":
        return self

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        return self.values * x if plus is None else torch.addcmul(plus, self.values, x)

    def scaled(self, row: Tensor, column: Tensor) -> "Diagonal":
        return Diagonal(self.values * row * column)

    def row_maxima(self) -> Tensor:
        return self.values

    def diagonal(self) -> Tensor:
        return self.values

    def dense(self) -> Tensor:
        return self.values.diag_embed()


Operator = Dense | Sparse | Diagonal


def operator(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], shared: bool, values: Tensor
) -> Operator:
    """The matrices that have `values`, of shape (batch, entries), at (rows, columns).

    `shared` says that one matrix will serve all samples, even after scaling.
    """
    height, width = shape
    at = (torch.as_tensor(i, dtype=torch.int64, device=values.device) for i in (rows, columns))
    sparse = Sparse(values, next(at), next(at), height, width)
    if height == width and np.array_equal(rows, columns):
        return Diagonal(sparse.diagonal())
    fill = SHARED_FILL if shared else PRIVATE_FILL
    return Dense(sparse.dense()) if height * width <= ALWAYS_DENSE + fill * len(rows) else sparse


def absolute(matrix: Operator) -> Operator:
    return matrix._replace(values=matrix.values.abs())
