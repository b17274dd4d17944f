"""What a solver must offer to stand behind a layer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from optlayers.backends.products import outer_sum
from optlayers.standard_form import ConeData, Outcome, Pattern, Point


class Sensitivity(NamedTuple):
    """The solution (u, w) of the KKT system, and each sample's relative residual."""

    u: Tensor
    w: Tensor
    error: Tensor


class Engine(ABC):
    """Solves batches of one pattern. It keeps nothing of a call, so threads may share it."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @abstractmethod
    def solve(self, data: ConeData, start: Point | None = None) -> Outcome:
        """Solve a batch of at least one sample.

        A sample with data that is not finite is `INVALID`, with x and y zero. `UNBOUNDED` says
        only that x is a verified ray of descent: whether the sample is feasible is left open.
        """

    @abstractmethod
    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        """Solve Pu + A'w = gx and DAu - (I - D)w = D gy, with D the Jacobian of Π at y + Ax - b.

        The map from (gx, gy) to (u, w) is symmetric, so it serves both modes of differentiation.
        It runs under `no_grad`, on tensors that may still require a gradient.
        """

    def within(self, batch_shape: Sequence[int], samples: Tensor | slice = slice(None)) -> Self:
        """The engine for some samples of a flattened batch, which its warnings name as of that.

        An engine that gives no warnings is the same for all samples.
        """
        return self

    def bytes_needed(self, samples: int) -> int:
        """The working memory of `solve` or `solve_kkt` for so many samples, beyond their data.

        Batches are cut into pieces by this. The default suits an iterative method: a few scaled
        copies of the matrices, and some dozens of vectors.
        """
        pattern = self.pattern
        entries = len(pattern.P_rows) + len(pattern.A_rows)
        return 8 * samples * (6 * entries + 48 * (pattern.n + pattern.m))


def data_gradients(
    pattern: Pattern, data: ConeData, point: Point, u: Tensor, w: Tensor, wanted: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    """∂P = -(ux' + xu')/2, ∂q = -u, ∂A = -(yu' + wx') and ∂b = w if wanted, shaped as the data."""
    (x, y), minus_u = point, -u
    dP = dA = None
    if wanted[0]:
        left, right = torch.stack([minus_u, x], 1) / 2, torch.stack([x, minus_u], 1)
        dP = outer_sum(left, right, pattern.P_rows, pattern.P_columns, data.P.shape[0] == 1)
    if wanted[2]:
        left, right = torch.stack([y, w], 1), torch.stack([minus_u, -x], 1)
        dA = outer_sum(left, right, pattern.A_rows, pattern.A_columns, data.A.shape[0] == 1)
    dq = _summed_like(minus_u, data.q) if wanted[1] else None
    return dP, dq, dA, _summed_like(w, data.b) if wanted[3] else None


def _summed_like(gradient: Tensor, part: Tensor) -> Tensor:
    return gradient if gradient.shape[0] == part.shape[0] else gradient.sum(0, keepdim=True)
