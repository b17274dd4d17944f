"""One convex step towards the best sum rate.

With gains G over the noise and cross gains X, the sum rate is Σ log(1 + Gp) - Σ log(1 + Xp), a
difference of concave functions. A step puts prices λ in place of the second, and maximizes
Σ log(1 + Gp) - λ'p over 0 ≤ p ≤ 1. Minimum rates are linear in p, and so are kept exactly.
"""

import cvxpy as cp
from torch import Tensor, nn

from optlayers import ConvexLayer

from .classical import rate_constraints, split, times


def tangent_prices(gains: Tensor, powers: Tensor) -> Tensor:
    """The slopes of Σ log(1 + Xp). A step at these prices cannot lower the sum rate."""
    cross = split(gains)[1]
    return times(cross.mT, 1 / (1 + times(cross, powers)))


class ConvexStep(nn.Module):
    """From gains and prices to powers, with which each link has at least the given `ratio`."""

    def __init__(self, links: int, ratio: float = 0.0, backend: str = "auto") -> None:
        super().__init__()
        self.ratio = ratio
        p, G = cp.Variable(links), cp.Parameter((links, links))
        noise, prices = cp.Parameter(links), cp.Parameter(links)
        constraints, limits = power_limits(p, minimum_rates=ratio > 0)
        objective = cp.Maximize(cp.sum(cp.log(noise + G @ p)) - prices @ p)
        problem = cp.Problem(objective, constraints)
        self.layer = ConvexLayer(problem, [G, noise, prices, *limits], [p], backend=backend)

    def forward(self, gains: Tensor, prices: Tensor) -> Tensor:
        # Dividing a logarithm's argument changes no power, and keeps it at most 1 in any units.
        most = 1 + gains.sum(2)
        limits = rate_constraints(gains, self.ratio) if self.ratio else ()
        (powers,) = self.layer(gains / most[..., None], 1 / most, prices, *limits)
        return powers.clamp(0, 1)


def power_limits(
    p: cp.Variable, minimum_rates: bool
) -> tuple[list[cp.Constraint], list[cp.Parameter]]:
    """The caps, and the minimum rates Mp ≥ v with their parameters."""
    if not minimum_rates:
        return [p >= 0, p <= 1], []
    M, v = cp.Parameter((p.size, p.size)), cp.Parameter(p.size)
    return [p >= 0, p <= 1, M @ p >= v], [M, v]
