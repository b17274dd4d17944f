"""The dense matrix P + A'WA + εI that the Newton finish and the KKT system both factor."""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.cone import Jacobian
from optlayers._conic.scaled import Problem

# With more entries than this in one sample's dense [P; A], solving stays matrix-free.
DENSE_LIMIT = 2**23


def fits(n: int, m: int) -> bool:
    return n * (n + m) <= DENSE_LIMIT


class Factor(NamedTuple):
    """A Cholesky factor. It is NaN for a sample that rounding has made indefinite."""

    lower: Tensor

    @classmethod
    def of(cls, problem: Problem, W: Jacobian, sigma: Tensor, ridge: Tensor) -> "Factor":
        """Factor P + σA'WA + ridge · I."""
        A = problem.A.dense()
        matrix = torch.addcmul(problem.P.dense(), sigma[:, :, None], A.mT @ weigh(W, A, len(sigma)))
        matrix.diagonal(dim1=1, dim2=2).add_(ridge)
        lower, failed = torch.linalg.cholesky_ex(matrix)
        return cls(lower.masked_fill_(failed[:, None, None] != 0, torch.nan))

    def solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, right[:, :, None], upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)[:, :, 0]


def weigh(W: Jacobian, matrices: Tensor, batch: int) -> Tensor:
    """W times each sample's matrix, of shape (batch or 1, m, columns)."""
    return W(matrices.expand(batch, -1, -1).permute(2, 0, 1)).permute(1, 2, 0)
