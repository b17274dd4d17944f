"""What a solver must offer to stand behind a layer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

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
        """

    def pull_back(
        self, data: ConeData, point: Point, u: Tensor, w: Tensor, wanted: Sequence[bool]
    ) -> tuple[Tensor | None, ...]:
        """The gradients ∂P = -(ux' + xu')/2, ∂q = -u, ∂A = -(yu' + wx') and ∂b = w, if wanted."""
        pattern, (x, y) = self.pattern, point

        def outer(left: Tensor, right: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
            return left[:, rows] * right[:, columns]

        P_at = [torch.as_tensor(i, device=x.device) for i in (pattern.P_rows, pattern.P_columns)]
        A_at = [torch.as_tensor(i, device=x.device) for i in (pattern.A_rows, pattern.A_columns)]
        gradients = (
            -(outer(u, x, *P_at) + outer(x, u, *P_at)) / 2 if wanted[0] else None,
            -u if wanted[1] else None,
            -(outer(y, u, *A_at) + outer(w, x, *A_at)) if wanted[2] else None,
            w if wanted[3] else None,
        )
        return tuple(
            None if gradient is None else gradient.sum_to_size(part.shape)
            for gradient, part in zip(gradients, data, strict=True)
        )
