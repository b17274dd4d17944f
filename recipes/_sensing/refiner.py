"""Rounds in which a network proposes a signal, and says how freely the data may correct it.

The network reads the last estimate, and gives a proposal c and a weight for every difference of
the correction d. The new estimate is c + d, where d minimizes

    ‖Ad - (b - Ac)‖² + w₁'(Dd)² + w₂'|D²d| + w₃'(D³d)².
"""

from collections.abc import Callable

import cvxpy as cp
import torch
from torch import Tensor, nn

from optlayers import ConvexLayer

ORDERS = (1, 2, 3)
DILATIONS, KERNEL = (1, 2, 4, 1), 5
RANGE = 5  # of a log weight about its base, either way
# The log weights of an untrained network, for signals of unit mean square.
LAYER_BASES, SQUARES_BASES = (-5.0, -5.5, -3.0), (-5.0, -4.0, -3.0)

Corrector = Callable[..., tuple[Tensor, ...]]  # from b - Ac and the three weights to (d,)


def correcting_layer(matrix: Tensor, backend: str) -> ConvexLayer:
    m, n = matrix.shape
    d, residual = cp.Variable(n), cp.Parameter(m)
    w1, w2, w3 = (cp.Parameter(n - order, nonneg=True) for order in ORDERS)
    cost = cp.sum_squares(matrix.numpy() @ d - residual) + w1 @ cp.square(cp.diff(d))
    cost += w2 @ cp.abs(cp.diff(d, 2)) + w3 @ cp.square(cp.diff(d, 3))
    return ConvexLayer(cp.Problem(cp.Minimize(cost)), [residual, w1, w2, w3], [d], backend=backend)


def correcting_squares(matrix: Tensor) -> Corrector:
    """The same with a square for the absolute value, so that it is one linear solve."""
    eye = torch.eye(matrix.shape[1], dtype=matrix.dtype)
    D = torch.cat([eye.diff(order, dim=0) for order in ORDERS])

    def correct(residual: Tensor, *weights: Tensor) -> tuple[Tensor]:
        curvature = matrix.T @ matrix + (D.T * torch.cat(weights, 1)[:, None]) @ D
        return (torch.linalg.solve(curvature, residual @ matrix),)

    return correct


class Refiner(nn.Module):
    """With no `correct`, each estimate is the network's proposal."""

    bases: Tensor

    def __init__(
        self, correct: Corrector | None, rounds: int, width: int, bases: tuple[float, ...]
    ) -> None:
        super().__init__()
        self.correct = correct
        self.networks = nn.ModuleList(_network(width) for _ in range(rounds))
        self.register_buffer("bases", torch.tensor(bases)[:, None], persistent=False)

    def forward(self, estimate: Tensor, matrix: Tensor, measurements: Tensor) -> Tensor:
        for network in self.networks:
            output = network(_features(estimate))
            estimate = estimate + output[:, 0] / 5
            if self.correct is not None:
                weights = (self.bases + RANGE * (output[:, 1:] / 2).tanh()).exp()
                # A difference of order k stands at the middle of the k + 1 samples that make it.
                n = estimate.shape[1]
                placed = (weights[:, k - 1, (k + 1) // 2 : n - k // 2] for k in ORDERS)
                estimate = estimate + self.correct(measurements - estimate @ matrix.T, *placed)[0]
        return estimate


def _features(signal: Tensor) -> Tensor:
    """The signal, its slope and its curvature, compressed so that no beat drowns the rest."""
    slope = signal.diff(prepend=signal[:, :1])
    curvature = slope.diff(append=slope[:, -1:])
    return torch.stack([signal, (5 * slope).asinh(), (10 * curvature).asinh()], 1)


def _network(width: int) -> nn.Sequential:
    """A CNN that starts by proposing no change, at the base weights."""
    sizes = [3, *[width] * (len(DILATIONS) - 1), 1 + len(ORDERS)]
    *hidden, last = (
        nn.Conv1d(inputs, outputs, KERNEL, padding="same", dilation=dilation)
        for inputs, outputs, dilation in zip(sizes, sizes[1:], DILATIONS, strict=False)
    )
    for weight in last.parameters():
        nn.init.zeros_(weight)
    return nn.Sequential(*(part for layer in hidden for part in (layer, nn.SiLU())), last)
