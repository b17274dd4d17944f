"""What a solver must offer to stand behind a layer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from optlayers.backends.products import ENTRIES_AT_ONCE, outer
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
        This and `pull_back` run under `no_grad`, on tensors that may still require a gradient.
        """

    def pull_back(
        self, data: ConeData, point: Point, u: Tensor, w: Tensor, wanted: Sequence[bool]
    ) -> tuple[Tensor | None, ...]:
        """`data_gradients`, with that of a shared matrix summed a few samples at a time."""
        entries = max(data.P.shape[1] * wanted[0], data.A.shape[1] * wanted[2], 1)
        rows = max(1, ENTRIES_AT_ONCE // entries)
        if len(u) <= rows:
            return data_gradients(self.pattern, data, point, u, w, wanted)
        totals = [
            part.new_zeros(part.shape) if want else None
            for part, want in zip(data, wanted, strict=True)
        ]
        for first in range(0, len(u), rows):
            at = slice(first, first + rows)
            some = Point(point.x[at], point.y[at])
            gradients = data_gradients(self.pattern, data.select(at), some, u[at], w[at], wanted)
            for total, gradient in zip(totals, gradients, strict=True):
                if total is not None and gradient is not None:
                    (total if len(total) == 1 else total[at]).add_(gradient)
        return tuple(totals)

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
    x, y = point
    P_at, A_at = (pattern.P_rows, pattern.P_columns), (pattern.A_rows, pattern.A_columns)
    gradients = (
        (outer(u, x, *P_at) + outer(x, u, *P_at)) / -2 if wanted[0] else None,
        -u if wanted[1] else None,
        -(outer(y, u, *A_at) + outer(w, x, *A_at)) if wanted[2] else None,
        w if wanted[3] else None,
    )
    return tuple(
        None if gradient is None else gradient.sum_to_size(part.shape)
        for gradient, part in zip(gradients, data, strict=True)
    )
